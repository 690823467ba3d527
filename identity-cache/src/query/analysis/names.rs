//! What the names in a statement refer to.
//!
//! A column's name is resolved only where that is certain. An unresolved one pins nothing, which is always safe.

use std::ops::Range;

use sqlparser::ast::{Expr, Ident, ObjectName};

use super::conditions::Condition;
use super::{Refusal, TableRead, Walk};
use crate::dialect::{ColumnInfo, Grammar};
use crate::key::TableName;

/// One item of a `FROM`.
pub(super) struct Item {
    /// What its columns are qualified with: its alias, or else its name as it was written.
    pub(super) name: TableName,
    /// Its position in [`Walk::reads`]. `None` for an item whose columns are not a table's own.
    pub(super) read: Option<usize>,
}

/// The items of one `SELECT`, and those of the queries around it.
#[derive(Clone, Copy)]
pub(super) struct NameScope<'s> {
    pub(super) items: &'s [Item],
    /// The items that a name here can refer to. In an `ON` these are the two sides of its join.
    pub(super) visible: (usize, usize),
    /// `USING` or `NATURAL` makes some bare names stand for the columns of two tables.
    pub(super) merges_columns: bool,
    pub(super) outer: Option<&'s NameScope<'s>>,
}

impl NameScope<'_> {
    pub(super) fn within(self, items: &Range<usize>) -> Self {
        Self { visible: (items.start, items.end), ..self }
    }
}

/// Where an expression or a subquery stands.
#[derive(Clone, Copy, Default)]
pub(super) struct Context<'s> {
    pub(super) scope: Option<&'s NameScope<'s>>,
    /// What is true of the outer rows for which its value matters.
    pub(super) condition: Option<&'s Condition>,
}

impl Context<'_> {
    pub(super) fn none() -> Self {
        Self::default()
    }
}

/// A column of one mention of a table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct ColumnRef {
    pub(super) read: usize,
    /// Its position among the catalog's columns of that table.
    pub(super) column: usize,
}

/// What came of resolving a name.
pub(super) enum Resolved {
    Column(ColumnRef),
    /// It is qualified by a table that has no such column.
    NoSuchColumn,
    Uncertain,
}

impl<'a> Walk<'a> {
    /// A name as the database compares it.
    pub(super) fn normalize(&self, name: &Ident) -> String {
        match (self.dialect.grammar(), name.quote_style) {
            (Grammar::Postgres, None) | (Grammar::Sqlite, _) => name.value.to_ascii_lowercase(),
            _ => name.value.clone(),
        }
    }

    pub(super) fn table_name(&self, written: &ObjectName) -> Result<TableName, Refusal> {
        let parts: Option<Vec<_>> = written.0.iter().map(|part| Some(self.normalize(part.as_ident()?))).collect();
        match parts.as_deref() {
            Some([name]) => Ok(TableName { schema: None, name: name.clone() }),
            Some([schema, name]) => Ok(TableName { schema: Some(schema.clone()), name: name.clone() }),
            _ => Err(Refusal::Unsupported("a table's name")),
        }
    }

    /// Notes a mention of a table, as yet unpinned, and returns its position in [`Walk::reads`].
    pub(super) fn read_table(&mut self, written: &TableName) -> Result<usize, Refusal> {
        let ignores_case = self.dialect.grammar() == Grammar::Sqlite;
        let is_written = |name: &TableName| {
            name == written || (ignores_case && name.to_string().eq_ignore_ascii_case(&written.to_string()))
        };
        let catalog = self.catalog;
        let mut tables = catalog.opted_in.iter().map(|table| (table, catalog.tables.get(&table.name)));
        let found =
            tables.find(|(table, info)| is_written(&table.name) || info.is_some_and(|info| is_written(&info.name)));
        match found {
            None => Err(Refusal::NotOptedIn(written.to_string())),
            Some((_, None)) => Err(Refusal::MissingTable(written.to_string())),
            Some((_, Some(info))) if info.is_view() => {
                Err(Refusal::View(written.to_string(), "nothing reports its changes"))
            }
            Some((table, Some(info))) => {
                self.reads.push((TableRead { table, pins: None }, info));
                Ok(self.reads.len() - 1)
            }
        }
    }

    pub(super) fn column_info(&self, column: ColumnRef) -> &'a ColumnInfo {
        &self.reads[column.read].1.columns[column.column]
    }

    pub(super) fn column_of(&self, read: usize, name: &str) -> Option<ColumnRef> {
        let mut columns = self.reads[read].1.columns.iter();
        Some(ColumnRef { read, column: columns.position(|column| self.dialect.same_column(&column.name, name))? })
    }

    /// The column that `expr` is, if it is certain to be nothing else.
    pub(super) fn as_column(&self, expr: &Expr, scope: Option<&NameScope<'_>>) -> Option<ColumnRef> {
        let resolved = match expr {
            Expr::Nested(inner) => return self.as_column(inner, scope),
            Expr::Identifier(name) => self.resolve(std::slice::from_ref(name), scope),
            Expr::CompoundIdentifier(path) => self.resolve(path, scope),
            _ => return None,
        };
        if let Resolved::Column(column) = resolved { Some(column) } else { None }
    }

    pub(super) fn resolve(&self, path: &[Ident], scope: Option<&NameScope<'_>>) -> Resolved {
        let path: Vec<String> = path.iter().map(|part| self.normalize(part)).collect();
        match (&path[..], scope) {
            ([column], Some(scope)) => self.resolve_bare(column, scope).map_or(Resolved::Uncertain, Resolved::Column),
            ([table, column], Some(scope)) => self.resolve_qualified(None, table, column, scope),
            ([schema, table, column], Some(scope)) => self.resolve_qualified(Some(schema), table, column, scope),
            _ => Resolved::Uncertain,
        }
    }

    /// A bare name is never followed into an outer query, since a column that was added lately could capture it.
    fn resolve_bare(&self, name: &str, scope: &NameScope<'_>) -> Option<ColumnRef> {
        let mut found = None;
        for (position, item) in scope.items.iter().enumerate() {
            if let Some(column) = self.column_of(item.read?, name)
                && (found.replace(column).is_some() || !is_visible(scope, position))
            {
                return None;
            }
        }
        found.filter(|_| !scope.merges_columns)
    }

    fn resolve_qualified(&self, schema: Option<&String>, table: &str, column: &str, scope: &NameScope<'_>) -> Resolved {
        // Whether MySQL tells names apart by case depends on its file system.
        let mut named = scope.items.iter().enumerate().filter(|(_, item)| item.name.name.eq_ignore_ascii_case(table));
        match (named.next(), named.next(), scope.outer) {
            (None, _, Some(outer)) => self.resolve_qualified(schema, table, column, outer),
            (Some((position, Item { name, read: Some(read) })), None, _)
                if name.name == table
                    && schema.is_none_or(|schema| name.schema.as_ref() == Some(schema))
                    && is_visible(scope, position) =>
            {
                self.column_of(*read, column).map_or(Resolved::NoSuchColumn, Resolved::Column)
            }
            _ => Resolved::Uncertain,
        }
    }
}

fn is_visible(scope: &NameScope<'_>, position: usize) -> bool {
    (scope.visible.0..scope.visible.1).contains(&position)
}
