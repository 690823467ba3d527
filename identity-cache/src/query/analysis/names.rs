//! What the names in a statement refer to.
//!
//! A column's name is resolved only where that is certain. An unresolved one pins nothing, which is always safe.

use std::ops::Range;

use sqlparser::ast::{Expr, Ident, ObjectName};

use super::output::Output;
use super::{Refusal, Walk};
use crate::dialect::{ColumnInfo, Grammar};
use crate::key::TableName;

/// One item of a `FROM`.
pub(super) struct Item {
    /// What its columns are qualified with: its alias, or else its name as it was written.
    pub(super) name: TableName,
    pub(super) columns: Columns,
}

impl Item {
    /// Its place in [`Walk::mentions`], if it is a table.
    pub(super) fn table(&self) -> Option<usize> {
        if let Columns::OfTable(read) = self.columns { Some(read) } else { None }
    }
}

pub(super) enum Columns {
    /// Those of the mention at this place in [`Walk::mentions`].
    OfTable(usize),
    OfQuery(Output),
    Unknown,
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

    /// Whether the mention at `read` is itself an item, here or further out, and not behind a subquery.
    pub(super) fn has_table(&self, read: usize) -> bool {
        self.items.iter().any(|item| item.table() == Some(read))
            || self.outer.is_some_and(|outer| outer.has_table(read))
    }
}

/// Where in the statement an expression or a subquery occurs.
#[derive(Clone, Copy, Default)]
pub(super) struct Context<'s> {
    pub(super) scope: Option<&'s NameScope<'s>>,
    /// The expression's value matters only for the rows that meet the condition of this block.
    pub(super) block: Option<usize>,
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

    /// Notes that `item.*` is read.
    pub(super) fn whole_row(&mut self, item: &ObjectName) -> Result<(), Refusal> {
        let item = self.table_name(item)?;
        let named = self.item_names.iter().filter(|(name, _)| name.eq_ignore_ascii_case(&item.name));
        named.filter_map(|(_, read)| *read).for_each(|read| self.mentions[read].is_read_whole = true);
        Ok(())
    }

    pub(super) fn column_info(&self, column: ColumnRef) -> &'a ColumnInfo {
        &self.mentions[column.read].info.columns[column.column]
    }

    pub(super) fn column_of(&self, read: usize, name: &str) -> Option<ColumnRef> {
        let mut columns = self.mentions[read].info.columns.iter();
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

    /// `None` if it is not known whether `item` has such a column.
    fn find_in(&self, item: &Item, name: &str) -> Option<Resolved> {
        Some(match &item.columns {
            Columns::OfTable(read) => self.column_of(*read, name).map_or(Resolved::NoSuchColumn, Resolved::Column),
            Columns::OfQuery(output) => {
                let columns = output.columns.as_ref()?.iter();
                let mut named = columns
                    .filter(|column| column.name.as_ref().is_some_and(|own| self.dialect.same_column(own, name)));
                match (named.next(), named.next()) {
                    (None, _) => Resolved::NoSuchColumn,
                    (Some(only), None) => only.source.map_or(Resolved::Uncertain, Resolved::Column),
                    (Some(_), Some(_)) => Resolved::Uncertain,
                }
            }
            Columns::Unknown => return None,
        })
    }

    /// Resolves an unqualified name. It is never looked up in an outer query, since a column that was recently added to
    /// an inner table could shadow the outer one.
    fn resolve_bare(&self, name: &str, scope: &NameScope<'_>) -> Option<ColumnRef> {
        let mut found = None;
        for (position, item) in scope.items.iter().enumerate() {
            match self.find_in(item, name)? {
                Resolved::Column(column) if found.is_none() && is_visible(scope, position) => found = Some(column),
                Resolved::NoSuchColumn => {}
                Resolved::Column(_) | Resolved::Uncertain => return None,
            }
        }
        found.filter(|_| !scope.merges_columns)
    }

    fn resolve_qualified(&self, schema: Option<&String>, table: &str, column: &str, scope: &NameScope<'_>) -> Resolved {
        // Whether MySQL tells names apart by case depends on its file system.
        let mut named = scope.items.iter().enumerate().filter(|(_, item)| item.name.name.eq_ignore_ascii_case(table));
        match (named.next(), named.next(), scope.outer) {
            (None, _, Some(outer)) => self.resolve_qualified(schema, table, column, outer),
            (Some((position, item)), None, _)
                if item.name.name == table
                    && schema.is_none_or(|schema| item.name.schema.as_ref() == Some(schema))
                    && is_visible(scope, position) =>
            {
                match (self.find_in(item, column), &item.columns) {
                    // The database makes up a name for an expression that has none.
                    (Some(Resolved::NoSuchColumn), Columns::OfQuery(_)) | (None, _) => Resolved::Uncertain,
                    (Some(resolved), _) => resolved,
                }
            }
            _ => Resolved::Uncertain,
        }
    }
}

fn is_visible(scope: &NameScope<'_>, position: usize) -> bool {
    (scope.visible.0..scope.visible.1).contains(&position)
}
