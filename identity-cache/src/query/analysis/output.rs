//! The output of a subquery, as the enclosing query sees it: which of its columns hold the values of a table's column.

use sqlparser::ast::{Expr, SelectItem, SelectItemQualifiedWildcardKind, Value as Literal};

use super::Walk;
use super::names::{ColumnRef, Columns, NameScope};
use crate::dialect::{ColumnInfo, Grammar};

/// One column of a result.
#[derive(Clone)]
pub(super) struct OutputColumn {
    pub(super) name: Option<String>,
    /// The table column that the values come from. Each value is NULL, or is that column's value in a row which meets
    /// the query's conditions.
    pub(super) source: Option<ColumnRef>,
}

#[derive(Clone, Default)]
pub(super) struct Output {
    /// The query's block. `None` unless the query is a single `SELECT`.
    pub(super) block: Option<usize>,
    /// `None` if some of the columns are not known.
    pub(super) columns: Option<Vec<OutputColumn>>,
    /// `columns` is in the order of the result. That is not so if the query has a `*`.
    pub(super) is_in_order: bool,
}

impl Output {
    /// Keeps only the columns' names. A `UNION` or other set operation has the names of its first operand, but not only
    /// its values.
    pub(super) fn into_names(mut self) -> Self {
        self.columns.iter_mut().flatten().for_each(|column| column.source = None);
        Self { block: None, ..self }
    }

    /// This output with its columns renamed to `names`, if any are given.
    pub(super) fn renamed(mut self, names: &[String]) -> Self {
        self.columns.take_if(|_| !names.is_empty() && !self.is_in_order);
        self.columns.iter_mut().flatten().zip(names).for_each(|(column, name)| column.name = Some(name.clone()));
        self
    }

    pub(super) fn only_source(&self) -> Option<ColumnRef> {
        let [column] = self.columns.as_deref()? else { return None };
        column.source
    }

    pub(super) fn sources(&self) -> impl Iterator<Item = ColumnRef> {
        self.columns.iter().flatten().filter_map(|column| column.source)
    }
}

impl Walk<'_> {
    /// The output of `projection`, before `GROUP BY` or `DISTINCT` merges any rows.
    pub(super) fn projected(&self, block: usize, projection: &[SelectItem], scope: &NameScope<'_>) -> Output {
        let own = |expr: &Expr| {
            self.as_column(expr, Some(scope)).filter(|column| column.read >= self.blocks[block].mentions.start)
        };
        let mut is_in_order = true;
        let mut columns_of = |item: &SelectItem| match item {
            SelectItem::UnnamedExpr(expr) => Some(vec![OutputColumn { name: self.name_of(expr), source: own(expr) }]),
            SelectItem::ExprWithAlias { expr, alias } => {
                Some(vec![OutputColumn { name: Some(self.normalize(alias)), source: own(expr) }])
            }
            SelectItem::Wildcard(_) if !scope.merges_columns => {
                is_in_order = false;
                let all: Option<Vec<_>> = scope.items.iter().map(|item| self.all_columns(&item.columns)).collect();
                Some(all?.concat())
            }
            SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), _)
                if !scope.merges_columns =>
            {
                is_in_order = false;
                let name = self.table_name(name).ok()?;
                let mut named = scope.items.iter().filter(|item| item.name.name.eq_ignore_ascii_case(&name.name));
                let item = named.next().filter(|item| item.name == name && named.next().is_none())?;
                self.all_columns(&item.columns)
            }
            _ => None,
        };
        let columns = projection.iter().map(&mut columns_of).collect::<Option<Vec<_>>>().map(|all| all.concat());
        Output { block: Some(block), columns, is_in_order }
    }

    fn name_of(&self, expr: &Expr) -> Option<String> {
        match expr {
            Expr::Identifier(name) => Some(self.normalize(name)),
            Expr::CompoundIdentifier(path) => Some(self.normalize(path.last()?)),
            Expr::Nested(inner) | Expr::Collate { expr: inner, .. } => self.name_of(inner),
            _ => None,
        }
    }

    fn all_columns(&self, columns: &Columns) -> Option<Vec<OutputColumn>> {
        match columns {
            Columns::OfTable(read) => {
                let all = self.mentions[*read].info.columns.iter().enumerate();
                let output = |(column, info): (usize, &ColumnInfo)| OutputColumn {
                    name: Some(info.name.clone()),
                    source: Some(ColumnRef { read: *read, column }),
                };
                Some(all.map(output).collect())
            }
            Columns::OfQuery(output) => output.columns.clone(),
            Columns::Unknown => None,
        }
    }

    /// Clears the source of each output column whose value can differ within a group. A source is kept if its column is
    /// in `groups`, or its table's whole primary key is.
    pub(super) fn keep_grouped(&self, output: &mut Output, groups: &[Expr], scope: &NameScope<'_>) {
        let by_position = |digits: String| {
            let columns = output.columns.as_ref().filter(|_| output.is_in_order)?;
            columns.get(digits.parse::<usize>().ok()?.checked_sub(1)?)?.source
        };
        let grouped = Vec::from_iter(groups.iter().filter_map(|group| match group {
            Expr::Value(literal) if let Literal::Number(digits, false) = &literal.value => {
                by_position(digits.to_string())
            }
            _ => self.as_column(group, Some(scope)),
        }));
        // SQLite allows NULLs in most primary keys.
        let has_grouped_key = |read: usize| {
            let columns = self.mentions[read].info.columns.iter().enumerate();
            let mut key = columns.filter(|(_, column)| column.in_primary_key).peekable();
            self.dialect.grammar() != Grammar::Sqlite
                && key.peek().is_some()
                && key.all(|(column, _)| grouped.contains(&ColumnRef { read, column }))
        };
        for column in output.columns.iter_mut().flatten() {
            column.source.take_if(|source| !grouped.contains(source) && !has_grouped_key(source.read));
        }
    }

    /// Clears the source of each output column whose equality is not exact, if the block has several tables. Under a
    /// case-insensitive collation, `DISTINCT` and `GROUP BY` may return 'A' for a row that holds 'a'. So an outer
    /// condition on such a column cannot be used to find the rows of the block's other tables.
    pub(super) fn keep_exact(&self, output: &mut Output, block: usize) {
        let has_one_table = self.blocks[block].mentions.len() == 1;
        for column in output.columns.iter_mut().flatten() {
            column.source.take_if(|source| !has_one_table && !self.column_info(*source).is_exact);
        }
    }
}
