//! The walk over queries, their clauses and their joins.
//!
//! The parser's structs are taken apart field by field, so that a field which it gains later is a compile error here.

use std::ops::Range;

use sqlparser::ast::{
    Distinct, Expr, GroupByExpr, GroupByWithModifier, Join, JoinConstraint, JoinOperator, LimitClause, NamedWindowExpr,
    OrderBy, OrderByExpr, OrderByKind, Query, Select, SelectFlavor, SelectItem, SelectItemQualifiedWildcardKind,
    SetExpr, TableAlias, TableFactor, TableWithJoins, With,
};

use super::conditions::Condition;
use super::names::{Context, Item, NameScope};
use super::refusal::require;
use super::{Refusal, Walk};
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
#[derive(Default)]
struct From<'q> {
    items: Vec<Item>,
    joins: Vec<Joined<'q>>,
    merges_columns: bool,
}

impl Walk<'_> {
    pub(super) fn query(&mut self, query: &Query, context: Context<'_>) -> Result<(), Refusal> {
        let Query {
            with,
            body,
            order_by,
            limit_clause,
            fetch,
            locks,
            for_clause,
            settings,
            format_clause,
            pipe_operators,
        } = query;
        if !locks.is_empty() {
            return Err(Refusal::Lock);
        }
        let is_standard = for_clause.is_none() && settings.is_none() && format_clause.is_none();
        require(is_standard && pipe_operators.is_empty(), "a clause")?;
        let visible = self.with_names.len();
        with.iter().try_for_each(|with| self.with(with))?;
        let order = match order_by {
            None => &[][..],
            Some(OrderBy { kind: OrderByKind::Expressions(order), interpolate: None }) => order,
            Some(_) => return Err(Refusal::Unsupported("an order")),
        };
        match &**body {
            SetExpr::Select(select) => self.nested(|walk| walk.select(select, order, context))?,
            _ => self.body(body, context).and_then(|()| self.order(order, Context::none()))?,
        }
        let limits = match limit_clause {
            None => [None, None],
            Some(LimitClause::LimitOffset { limit, offset, limit_by }) => {
                require(limit_by.is_empty(), "a limit")?;
                [limit.as_ref(), offset.as_ref().map(|offset| &offset.value)]
            }
            Some(LimitClause::OffsetCommaLimit { offset, limit }) => [Some(limit), Some(offset)],
        };
        self.all(limits.into_iter().flatten().chain(fetch.iter().flat_map(|fetch| &fetch.quantity)), Context::none())?;
        self.with_names.truncate(visible);
        Ok(())
    }

    fn with(&mut self, with: &With) -> Result<(), Refusal> {
        let names: Vec<_> = with.cte_tables.iter().map(|cte| self.normalize(&cte.alias.name)).collect();
        // The databases differ in where such a name means the table.
        let hides_table =
            |name: &String| self.catalog.opted_in.iter().any(|table| table.name.name.eq_ignore_ascii_case(name));
        if let Some(name) = names.iter().find(|name| hides_table(name)) {
            return Err(Refusal::HidesTable(name.clone()));
        }
        if with.recursive {
            self.with_names.extend(names.iter().cloned());
        }
        for (cte, name) in with.cte_tables.iter().zip(names) {
            require(cte.from.is_none(), "a `WITH` query")?;
            self.define_columns(&cte.alias);
            self.nested(|walk| walk.query(&cte.query, Context::none()))?;
            self.with_names.push(name);
        }
        Ok(())
    }

    fn body(&mut self, body: &SetExpr, context: Context<'_>) -> Result<(), Refusal> {
        self.nested(|walk| match body {
            SetExpr::Select(select) => walk.select(select, &[], context),
            SetExpr::Query(query) => walk.query(query, context),
            SetExpr::SetOperation { left, right, op: _, set_quantifier: _ } => {
                walk.body(left, context).and_then(|()| walk.body(right, context))
            }
            SetExpr::Values(values) => walk.all(values.rows.iter().flat_map(|row| &row.content), context),
            _ => Err(Refusal::NotAQuery),
        })
    }

    fn select(&mut self, select: &Select, order: &[OrderByExpr], outer: Context<'_>) -> Result<(), Refusal> {
        let Select {
            distinct,
            projection,
            from: tables,
            selection,
            group_by: GroupByExpr::Expressions(groups, group_modifiers),
            having,
            named_window,
            select_modifiers,
            lateral_views,
            connect_by,
            cluster_by,
            distribute_by,
            sort_by,
            top: None,
            exclude: None,
            into: None,
            prewhere: None,
            qualify: None,
            value_table_mode: None,
            flavor: SelectFlavor::Standard,
            select_token: _,
            optimizer_hints: _,
            top_before_distinct: _,
            window_before_qualify: _,
        } = select
        else {
            return Err(Refusal::Unsupported("a clause"));
        };
        let foreign_clauses =
            lateral_views.len() + connect_by.len() + cluster_by.len() + distribute_by.len() + sort_by.len();
        let asks_server = select_modifiers.as_ref().is_some_and(|asks| asks.sql_calc_found_rows || asks.sql_no_cache);
        let has_plain_groups = group_modifiers.iter().all(|modifier| *modifier == GroupByWithModifier::Rollup);
        require(foreign_clauses == 0 && !asks_server && has_plain_groups, "a clause")?;

        let mut from = From::default();
        tables.iter().try_for_each(|table| self.joins(table, &mut from))?;
        let From { items, joins, merges_columns } = &from;
        let scope = NameScope { items, visible: (0, items.len()), merges_columns: *merges_columns, outer: outer.scope };
        let unconditional = Context { scope: Some(&scope), condition: None };

        let mut condition = selection.as_ref().map_or_else(Condition::always, |test| self.condition(test, &scope));
        if let Some(outer) = outer.condition {
            condition = condition.and(outer);
        }
        self.pin_tables(&from, &scope, &condition);

        for join in joins {
            self.expression(join.on, Context { scope: Some(&scope.within(&join.items)), condition: None })?;
        }
        // A subquery here matters only for the rows that pass the condition.
        let conditional = Context { scope: Some(&scope), condition: Some(&condition) };
        self.all(selection, conditional)?;
        projection.iter().try_for_each(|item| self.select_item(item, conditional))?;
        self.all(groups.iter().chain(having), unconditional)?;
        self.order(order, unconditional)?;
        if let Some(Distinct::On(keys)) = distinct {
            self.all(keys, unconditional)?;
        }
        named_window.iter().try_for_each(|window| match &window.1 {
            NamedWindowExpr::WindowSpec(window) => self.window(window, unconditional),
            NamedWindowExpr::NamedWindow(_) => Ok(()),
        })
    }

    /// A row of a table matters only if it can meet `condition`, and the `ON` of each join that filters it.
    ///
    /// That holds under outer joins too. There a row also decides whether the other side's row is padded with NULLs,
    /// but no equality holds for NULL: if the padded row meets a weakened condition, so does the joined one.
    fn pin_tables(&mut self, from: &From<'_>, scope: &NameScope<'_>, condition: &Condition) {
        let ons: Vec<_> = from.joins.iter().map(|join| self.condition(join.on, &scope.within(&join.items))).collect();
        for (position, item) in from.items.iter().enumerate() {
            let Some(read) = item.read else { continue };
            let filters = from.joins.iter().zip(&ons).filter(|(join, _)| join.filtered.contains(&position));
            self.pin(read, &filters.fold(condition.clone(), |all, (_, on)| all.and(on)));
        }
    }

    fn select_item(&mut self, item: &SelectItem, context: Context<'_>) -> Result<(), Refusal> {
        match item {
            SelectItem::UnnamedExpr(expr) => self.output(expr, context),
            SelectItem::ExprWithAlias { expr, alias } => {
                self.defined_names.insert(self.normalize(alias));
                self.expression(expr, context)
            }
            SelectItem::Wildcard(options)
            | SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(_), options) => {
                self.has_wildcard = true;
                require(options.to_string().is_empty(), "a wildcard")
            }
            _ => Err(Refusal::Unsupported("a selection")),
        }
    }

    fn joins<'q>(&mut self, table: &'q TableWithJoins, from: &mut From<'q>) -> Result<(), Refusal> {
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
            match constraint {
                JoinConstraint::On(on) => from.joins.push(Joined { items: first..end, on, filtered }),
                JoinConstraint::Using(_) | JoinConstraint::Natural => from.merges_columns = true,
                JoinConstraint::None => {}
                JoinConstraint::UsingAlias(..) => return Err(Refusal::Unsupported("a join")),
            }
        }
        Ok(())
    }

    fn item<'q>(&mut self, factor: &'q TableFactor, from: &mut From<'q>) -> Result<(), Refusal> {
        let (name, read, alias) = match factor {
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
                let is_with_query = name.schema.is_none() && self.with_names.contains(&name.name);
                let read = if is_with_query { None } else { Some(self.read_table(&name)?) };
                (name, read, alias)
            }
            TableFactor::Derived { subquery, alias, sample: None, lateral: _ } => {
                self.nested(|walk| walk.query(subquery, Context::none()))?;
                (TableName { schema: None, name: String::new() }, None, alias)
            }
            TableFactor::NestedJoin { table_with_joins, alias: None } => {
                return self.nested(|walk| walk.joins(table_with_joins, from));
            }
            TableFactor::Table { name, args: Some(_), .. } | TableFactor::Function { name, .. } => {
                return Err(Refusal::Function(name.to_string()));
            }
            _ => return Err(Refusal::Unsupported("an item in its `FROM`")),
        };
        self.item_names.insert(alias.as_ref().map_or_else(|| name.name.clone(), |alias| self.normalize(&alias.name)));
        from.items.push(match alias {
            None => Item { name, read },
            Some(alias) => {
                self.define_columns(alias);
                // Renamed columns could pass for others, and one of them could be secret.
                self.has_wildcard |= !alias.columns.is_empty();
                let name = TableName { schema: None, name: self.normalize(&alias.name) };
                Item { name, read: read.filter(|_| alias.columns.is_empty()) }
            }
        });
        Ok(())
    }

    fn define_columns(&mut self, alias: &TableAlias) {
        for column in &alias.columns {
            self.defined_names.insert(self.normalize(&column.name));
        }
    }
}
