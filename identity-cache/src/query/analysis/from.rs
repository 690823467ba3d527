//! The walk over a `FROM`: its joins, and its tables, subqueries, `WITH` queries and views.
//!
//! A `WITH` query or a view is walked anew wherever it is used, as the subquery that it stands for.

use std::ops::Range;
use std::rc::Rc;

use sqlparser::ast::{
    Expr, FunctionArg, Join, JoinConstraint, JoinOperator, ObjectName, Query, TableAlias, TableFactor,
    TableFunctionArgs, TableWithJoins, With,
};

use super::conditions::Condition;
use super::names::{Columns, Context, Item, NameScope};
use super::output::Output;
use super::refusal::require;
use super::{Mention, Refusal, Walk, parse};
use crate::dialect::{Grammar, View, ViewBody};
use crate::key::TableName;

/// A join of some consecutive items of a `FROM`.
struct Joined<'q> {
    items: Range<usize>,
    on: &'q Expr,
    /// The items whose rows count only if they meet `on`. An outer join keeps the rows of one side, or of both,
    /// whether they meet it or not.
    filtered: Range<usize>,
}

/// The `FROM` of one `SELECT`.
pub(super) struct From<'q> {
    block: usize,
    outer: Option<&'q NameScope<'q>>,
    items: Vec<Item>,
    joins: Vec<Joined<'q>>,
    merges_columns: bool,
}

impl<'q> From<'q> {
    pub(super) fn within(block: usize, outer: Option<&'q NameScope<'q>>) -> Self {
        Self { block, outer, items: Vec::new(), joins: Vec::new(), merges_columns: false }
    }

    /// The scope of its items so far.
    pub(super) fn scope(&self) -> NameScope<'_> {
        NameScope {
            items: &self.items,
            visible: (0, self.items.len()),
            merges_columns: self.merges_columns,
            outer: self.outer,
        }
    }
}

/// One query of a `WITH`.
#[derive(Clone)]
pub(super) struct WithQuery {
    name: String,
    /// `None` under `WITH RECURSIVE`, where it is walked only once.
    definition: Option<Rc<Definition>>,
}

struct Definition {
    query: Query,
    column_names: Vec<String>,
    /// The mentions that were added when the definition itself was walked. They count only if the query is never used.
    mentions: Range<usize>,
}

impl<'a> Walk<'a> {
    pub(super) fn with(&mut self, with: &With) -> Result<(), Refusal> {
        let names: Vec<_> = with.cte_tables.iter().map(|cte| self.normalize(&cte.alias.name)).collect();
        // Refuse a `WITH` query that is named like a table or view: the databases differ in where the name then means
        // which.
        let tables = self.catalog.registry.query_tables().iter().map(|table| &table.name);
        let relations = tables.chain(self.catalog.definitions.views.iter().map(|view| &view.name));
        let hides_table = |name: &&String| relations.clone().any(|table| table.name.eq_ignore_ascii_case(name));
        if let Some(name) = names.iter().find(hides_table) {
            return Err(Refusal::HidesTable(name.clone()));
        }
        // On SQLite, a `WITH` query can refer to itself or to a later one without `RECURSIVE`. If an outer `WITH` query
        // had the same name, this walk would resolve the reference to the outer one.
        let is_taken = |name: &String| self.with_queries.iter().any(|outer| outer.name == *name);
        require(self.dialect.grammar() != Grammar::Sqlite || !names.iter().any(is_taken), "a `WITH` query")?;
        if with.recursive {
            self.with_queries.extend(names.iter().map(|name| WithQuery { name: name.clone(), definition: None }));
        }
        for (cte, name) in with.cte_tables.iter().zip(names) {
            require(cte.from.is_none(), "a `WITH` query")?;
            let column_names = self.define_columns(&cte.alias);
            let first = self.mentions.len();
            self.nested(|walk| walk.query(&cte.query, Context::none()))?;
            if !with.recursive {
                let definition =
                    Definition { query: (*cte.query).clone(), column_names, mentions: first..self.mentions.len() };
                self.with_queries.push(WithQuery { name, definition: Some(definition.into()) });
            }
        }
        Ok(())
    }

    pub(super) fn joins<'q>(&mut self, table: &'q TableWithJoins, from: &mut From<'q>) -> Result<(), Refusal> {
        let first = from.items.len();
        self.item(&table.relation, from)?;
        for Join { relation, join_operator, global: _ } in &table.joins {
            let right = from.items.len();
            self.item(relation, from)?;
            let end = from.items.len();
            let (constraint, filtered) = match join_operator {
                JoinOperator::Join(constraint)
                | JoinOperator::Inner(constraint)
                | JoinOperator::CrossJoin(constraint)
                | JoinOperator::StraightJoin(constraint) => (constraint, first..end),
                JoinOperator::Left(constraint) | JoinOperator::LeftOuter(constraint) => (constraint, right..end),
                JoinOperator::Right(constraint) | JoinOperator::RightOuter(constraint) => (constraint, first..right),
                JoinOperator::FullOuter(constraint) => (constraint, first..first),
                _ => return Err(Refusal::Unsupported("a join")),
            };
            let padded = match join_operator {
                JoinOperator::FullOuter(_) => first..end,
                _ if filtered == (first..end) => first..first,
                _ => filtered.clone(),
            };
            for read in from.items[padded].iter().filter_map(Item::table) {
                self.mentions[read].may_be_padded = true;
            }
            match constraint {
                JoinConstraint::On(on) => from.joins.push(Joined { items: first..end, on, filtered }),
                JoinConstraint::Using(names) => {
                    from.merges_columns = true;
                    for name in names {
                        self.used_names.insert(self.table_name(name)?.name);
                    }
                }
                JoinConstraint::Natural => {
                    from.merges_columns = true;
                    for read in from.items[first..end].iter().filter_map(Item::table) {
                        self.mentions[read].is_read_whole = true;
                    }
                }
                JoinConstraint::None => {}
                JoinConstraint::UsingAlias(..) => return Err(Refusal::Unsupported("a join")),
            }
        }
        Ok(())
    }

    /// Walks each `ON`, and records on each item the `ON` conditions that filter it. Returns the condition that holds
    /// for every row of the `FROM`: wherever an item has a real row, and not an outer join's NULLs, that row has met
    /// the item's conditions.
    pub(super) fn join_conditions(&mut self, from: &From<'_>) -> Result<Condition, Refusal> {
        let mut ons = Vec::new();
        for join in &from.joins {
            let scope = from.scope().within(&join.items);
            self.expression(join.on, Context { scope: Some(&scope), block: None })?;
            ons.push(self.condition(join.on, &scope));
        }
        let mut of_rows = Condition::always();
        for (position, item) in from.items.iter().enumerate() {
            let filtering = from.joins.iter().zip(&ons).filter(|(join, _)| join.filtered.contains(&position));
            let filters = filtering.fold(Condition::always(), |all, (_, on)| all.and(on));
            match &item.columns {
                Columns::OfTable(read) => {
                    of_rows = of_rows.and(&filters.if_present([*read]));
                    self.mentions[*read].filters = filters;
                }
                Columns::OfQuery(output @ Output { block: Some(block), .. }) => {
                    let block = &mut self.blocks[*block];
                    let reads = || output.sources().map(|source| source.read);
                    of_rows = of_rows.and(&filters.if_present(reads())).and(&block.condition.if_present(reads()));
                    block.filters = filters;
                }
                Columns::OfQuery(_) | Columns::Unknown => {}
            }
        }
        Ok(of_rows)
    }

    fn item<'q>(&mut self, factor: &'q TableFactor, from: &mut From<'q>) -> Result<(), Refusal> {
        let unnamed = || TableName { schema: None, name: String::new() };
        let scope = from.scope();
        let lateral = Context { scope: Some(&scope), block: None };
        let (name, columns, alias) = match factor {
            TableFactor::Table {
                name,
                alias,
                with_hints,
                partitions,
                args: None,
                version: None,
                with_ordinality: false,
                json_path: None,
                sample: None,
                inheritance: None,
                index_directives: _,
            } if with_hints.is_empty() && partitions.is_empty() => {
                let name = self.table_name(name)?;
                let columns = self.relation(&name, from.block)?;
                (name, columns, alias)
            }
            TableFactor::Derived { subquery, alias, sample: None, lateral: is_lateral } => {
                self.has_new_marks |= is_lateral;
                let context = Context { scope: lateral.scope.filter(|_| *is_lateral), block: Some(from.block) };
                (unnamed(), Columns::OfQuery(self.nested(|walk| walk.query(subquery, context))?), alias)
            }
            TableFactor::NestedJoin { table_with_joins, alias: None } => {
                return self.nested(|walk| walk.joins(table_with_joins, from));
            }
            TableFactor::Table { name, alias, args: Some(TableFunctionArgs { args, settings: None }), .. }
            | TableFactor::Function { name, alias, args, .. } => {
                (self.table_function(name, args, alias, lateral)?, Columns::Unknown, alias)
            }
            TableFactor::UNNEST {
                alias,
                array_exprs,
                with_offset: false,
                with_offset_alias: None,
                with_ordinality: _,
            } => {
                let name = ObjectName::from(vec!["unnest".into()]);
                self.all(array_exprs, lateral)?;
                (self.table_function(&name, &[], alias, lateral)?, Columns::Unknown, alias)
            }
            _ => return Err(Refusal::Unsupported("an item in its `FROM`")),
        };
        // In a view's definition, MySQL puts the schema before an alias too.
        let schema =
            name.schema.clone().filter(|_| self.open_view.is_some() && self.dialect.grammar() == Grammar::Mysql);
        let name = alias.as_ref().map_or(name, |alias| TableName { schema, name: self.normalize(&alias.name) });
        self.item_names.push((name.name.clone(), if let Columns::OfTable(read) = columns { Some(read) } else { None }));
        let column_names = alias.as_ref().map_or_else(Vec::new, |alias| self.define_columns(alias));
        let columns = match columns {
            // The catalog does not list a table's columns in their order, so it is unknown which columns the alias
            // renames. Any of them could be secret, so all count as read.
            Columns::OfTable(read) if !column_names.is_empty() => {
                self.mentions[read].is_read_whole = true;
                Columns::Unknown
            }
            Columns::OfQuery(output) => Columns::OfQuery(output.renamed(&column_names)),
            columns => columns,
        };
        from.items.push(Item { name, columns });
        Ok(())
    }

    /// Walks a function in a `FROM`. Returns the name that its rows have if there is no alias.
    fn table_function(
        &mut self,
        name: &ObjectName,
        arguments: &[FunctionArg],
        alias: &Option<TableAlias>,
        context: Context<'_>,
    ) -> Result<TableName, Refusal> {
        if self.dialect.grammar() != Grammar::Postgres {
            return Err(Refusal::Function(name.to_string()));
        }
        self.check_function(name)?;
        self.arguments(arguments, context)?;
        let name = self.table_name(name)?;
        // These are the default names of the columns that such functions return, for example `json_each`.
        self.defined_names.extend(["key", "value", "ordinality", &name.name].map(String::from));
        self.defined_names.extend(alias.as_ref().map(|alias| self.normalize(&alias.name)));
        Ok(TableName { schema: None, ..name })
    }

    /// What a name in the `FROM` of `block` stands for.
    fn relation(&mut self, written: &TableName, block: usize) -> Result<Columns, Refusal> {
        let is_with_query = |query: &WithQuery| written.schema.is_none() && query.name == written.name;
        if let Some(place) = self.with_queries.iter().rposition(is_with_query) {
            let Some(definition) = self.with_queries[place].definition.clone() else { return Ok(Columns::Unknown) };
            self.mentions[definition.mentions.clone()].iter_mut().for_each(|mention| mention.is_superseded = true);
            let output = self.stand_in(&definition.query, place, block)?;
            return Ok(Columns::OfQuery(output.renamed(&definition.column_names)));
        }
        let ignores_case = self.dialect.grammar() == Grammar::Sqlite;
        let is_written = |name: &TableName| {
            name == written || (ignores_case && name.to_string().eq_ignore_ascii_case(&written.to_string()))
        };
        let catalog = self.catalog;
        let is_this_view = |view: &&View| {
            is_written(&view.name)
                || (view.is_visible && is_written(&TableName { schema: None, name: view.name.name.clone() }))
        };
        if let Some(view) = catalog.definitions.views.iter().find(is_this_view) {
            return self.view(view, block);
        }
        let mut tables = catalog.registry.query_tables().iter().map(|table| (table, catalog.tables.get(&table.name)));
        let found =
            tables.find(|(table, info)| is_written(&table.name) || info.is_some_and(|info| is_written(&info.name)));
        match (found, self.open_view) {
            (None, _) => Err(Refusal::NotOptedIn(written.to_string())),
            (Some((_, None)), _) => Err(Refusal::MissingTable(written.to_string())),
            (Some((_, Some(info))), _) if info.is_view() => {
                Err(Refusal::View(written.to_string(), "nothing reports its changes"))
            }
            // The table's policies would apply to the view's owner, so a probe would see other rows than the view does.
            (Some((_, Some(info))), Some(view)) if info.row_security => {
                Err(Refusal::View(view.name.clone(), "one of its tables has row-level security"))
            }
            (Some((table, Some(info))), _) => {
                let filters = Condition::always();
                self.mentions.push(Mention {
                    table,
                    info,
                    block,
                    filters,
                    is_superseded: false,
                    is_read_whole: false,
                    may_be_padded: false,
                });
                Ok(Columns::OfTable(self.mentions.len() - 1))
            }
        }
    }

    fn view(&mut self, view: &'a View, block: usize) -> Result<Columns, Refusal> {
        let name = &view.name.name;
        self.views.push(view);
        self.defined_names.extend(view.columns.iter().cloned());
        let sql = match &view.body {
            ViewBody::Sql(sql) => sql,
            ViewBody::Materialized(_) => {
                self.note_ageing(Refusal::Materialized(name.clone()));
                return Ok(Columns::Unknown);
            }
            ViewBody::Closed => {
                return Err(Refusal::View(name.clone(), "this role lacks `SELECT` on it, or on MySQL `SHOW VIEW`"));
            }
        };
        let (query, column_names) = parse::parse_view(sql, self.dialect.grammar())
            .map_err(|_| Refusal::View(name.clone(), "its definition has syntax that the cache does not understand"))?;
        let column_names = column_names.iter().map(|name| self.normalize(name)).chain(view.columns.iter().cloned());
        let column_names = Vec::from_iter(column_names);
        self.defined_names.extend(column_names.iter().cloned());
        let outer_view = self.open_view.replace(&view.name);
        let output = self.stand_in(&query, 0, block)?;
        self.open_view = outer_view;
        Ok(Columns::OfQuery(output.renamed(&column_names)))
    }

    /// Walks `query` as an item of the `FROM` of `block`. It sees only the first `visible` of the `WITH` queries.
    fn stand_in(&mut self, query: &Query, visible: usize, block: usize) -> Result<Output, Refusal> {
        let hidden = self.with_queries.split_off(visible);
        let output = self.nested(|walk| walk.query(query, Context { scope: None, block: Some(block) }))?;
        self.with_queries.extend(hidden);
        Ok(output)
    }

    /// Returns the names that `alias` gives to columns.
    fn define_columns(&mut self, alias: &TableAlias) -> Vec<String> {
        let names = Vec::from_iter(alias.columns.iter().map(|column| self.normalize(&column.name)));
        self.defined_names.extend(names.iter().cloned());
        names
    }
}
