//! What a database says about the application's tables.

use std::collections::{BTreeMap, BTreeSet};

use diesel::QueryResult;

use super::SideEffects;
use super::{Definitions, Dialect, Equality, Executor, Fingerprint, StampQuery};
use crate::io_mode::BoxFuture;
use crate::key::TableName;

/// What a foreign key does to its rows when their parent is deleted or its key changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OnChange {
    Nothing,
    Cascade,
    SetNull,
    SetDefault,
}

/// A foreign key, with its tables named as the catalog names them.
#[derive(Debug, Clone)]
pub struct ForeignKey {
    pub(crate) child: TableName,
    pub(crate) columns: Vec<String>,
    pub(crate) parent: TableName,
    pub(crate) references: Vec<String>,
    pub(crate) on_delete: OnChange,
    pub(crate) on_update: OnChange,
    /// The child's index on `columns`, where a trigger has to name it.
    pub(crate) index: Option<String>,
}

/// A column, with what a trigger must know to record it.
#[derive(Debug, Clone, Default)]
pub struct ColumnInfo {
    pub(crate) name: String,
    /// MySQL's name for its type, or the id of PostgreSQL's base type, with 0 for a custom one.
    pub(crate) base_type: String,
    /// PostgreSQL's name for the type as it was declared.
    pub(crate) declared_type: String,
    /// The function that gives a PostgreSQL value's binary form. Empty where that is its text.
    pub(crate) send: String,
    /// The expression of a virtual generated column. Triggers are not given such a column's value, and must compute it.
    pub(crate) computed_by: Option<String>,
    /// The database computes it from other columns. Only MySQL's and SQLite's triggers need to know.
    pub(crate) is_generated: bool,
    /// It is `NOT NULL` with a default, which SQLite's `REPLACE` stores in the place of a NULL.
    pub(crate) defaults_null: bool,
    pub(crate) in_primary_key: bool,
    /// The session's time zone can change how its values are read or compared.
    pub(crate) zoned: bool,
    /// How the column's values compare. `None` if equal values may have different cache keys, so that a query which
    /// filters on the column cannot be tied to the key of one value.
    #[cfg_attr(not(feature = "queries"), allow(dead_code))]
    pub(crate) equality: Option<Equality>,
    /// Two equal values of this column behave the same in every comparison, whatever the other side's type or
    /// collation.
    #[cfg_attr(not(feature = "queries"), allow(dead_code))]
    pub(crate) is_exact: bool,
    /// Its type is a date, with or without a time.
    #[cfg_attr(not(feature = "queries"), allow(dead_code))]
    pub(crate) is_dated: bool,
    /// The name or the id of its collation, where the catalog gives one.
    pub(crate) collation: String,
    /// For a virtual column, a function in its expression that may depend on the clock or the session. MariaDB allows
    /// that.
    pub(crate) mutable_function: Option<String>,
}

/// A unique index of SQLite, through which `REPLACE` deletes rows without firing a trigger.
#[derive(Debug, Clone)]
pub struct UniqueIndex {
    pub(crate) name: String,
    /// Each part's column, which is empty for an expression, and its collation.
    pub(crate) parts: Vec<(String, String)>,
    pub(crate) partial: bool,
    /// Its `CREATE INDEX` statement. Empty for the index of a constraint.
    pub(crate) sql: String,
}

/// What the catalog says of one table.
#[derive(Debug, Clone)]
pub struct TableInfo {
    /// Its name in the catalog, with its schema.
    pub(crate) name: TableName,
    /// Why triggers would miss some of its writes, if they would.
    pub(crate) uncapturable: Option<&'static str>,
    /// In the order of their names.
    pub(crate) columns: Vec<ColumnInfo>,
    pub(crate) unique_indexes: Vec<UniqueIndex>,
    /// It has partitions or a parent, so a statement that names another table can write its rows.
    pub(crate) has_relatives: bool,
    pub(crate) row_security: bool,
    /// The session's role may select all of it.
    pub(crate) readable: bool,
    pub(crate) fingerprint: Fingerprint,
}

pub(crate) const VIEW: &str =
    "it is a view or a foreign table, whose changes nothing reports; derive `IdentityCache` on the tables behind it";

impl TableInfo {
    pub(super) fn named(schema: String, name: String) -> Self {
        Self {
            name: TableName { schema: Some(schema), name },
            uncapturable: None,
            columns: Vec::new(),
            unique_indexes: Vec::new(),
            has_relatives: false,
            row_security: false,
            readable: true,
            fingerprint: Fingerprint::default(),
        }
    }

    pub(crate) fn is_view(&self) -> bool {
        self.uncapturable == Some(VIEW)
    }

    pub(crate) fn column(&self, dialect: &dyn Dialect, name: &str) -> Option<&ColumnInfo> {
        self.columns.iter().find(|column| dialect.same_column(&column.name, name))
    }
}

/// The tables that exist, by the names that were asked for.
pub(crate) type Tables = BTreeMap<TableName, TableInfo>;

/// The queries that describe tables.
pub trait Catalog {
    /// A query for the schema and the name that `table` resolves to, and whether that is a view.
    fn locate(&self, table: &TableName) -> String;

    /// Describes those of `tables` that exist. A program may have models for several databases.
    fn describe<'a>(
        &self,
        db: &'a mut dyn Executor,
        tables: &'a BTreeSet<TableName>,
    ) -> BoxFuture<'a, QueryResult<Tables>>;

    /// Builds the query for a stamp of `tables`, using only what this role is allowed to read. `named` is the SQL
    /// expression for [`Stamp::named`](super::Stamp::named).
    fn stamp_query<'a>(
        &self,
        db: &'a mut dyn Executor,
        tables: &'a [TableName],
        named: &'a str,
    ) -> BoxFuture<'a, QueryResult<StampQuery>>;

    /// Advice for the operator if this role cannot detect that a table has been truncated. `None` if it can.
    fn unseen_truncation_cure<'a>(
        &self,
        _db: &'a mut dyn Executor,
    ) -> BoxFuture<'a, QueryResult<Option<&'static str>>> {
        Box::pin(async { Ok(None) })
    }

    /// A query for the parts of the unique indexes that cover all rows of `table`: the index, then the column.
    /// An expression has no column. The parts of one index come together.
    fn unique_keys(&self, table: &TableName) -> String;

    /// As [`unique_keys`](Self::unique_keys), for the foreign keys of `table`.
    fn referring_keys(&self, table: &TableName) -> String;

    /// A query for SQL text that holds the expressions which `table` has indexes on.
    fn indexed_expressions(&self, table: &TableName) -> String;

    /// Reads the triggers, rules, views and routines that a statement can set off. A database whose catalog is slow to
    /// search reads only those in `schemas`.
    fn side_effects<'a>(
        &self,
        db: &'a mut dyn Executor,
        schemas: &'a BTreeSet<String>,
    ) -> BoxFuture<'a, QueryResult<SideEffects>>;

    /// Reads the views, functions and operators that queries on `tables` can use. `tables` must be named as in the
    /// catalog.
    fn definitions<'a>(
        &self,
        db: &'a mut dyn Executor,
        tables: &'a [TableName],
        is_in_transaction: bool,
    ) -> BoxFuture<'a, QueryResult<Definitions>>;

    /// Whether the catalog leaves out the columns on which the role has no right.
    fn hides_columns(&self) -> bool {
        false
    }

    /// Whether two spellings name one column.
    fn same_column(&self, one: &str, other: &str) -> bool;

    /// Every foreign key that acts on a delete or an update. A database where that is slow to ask
    /// gives only those of the current schema, of `schemas`, and of the schemas that these refer to.
    fn foreign_keys<'a>(
        &self,
        db: &'a mut dyn Executor,
        schemas: &'a BTreeSet<String>,
    ) -> BoxFuture<'a, QueryResult<Vec<ForeignKey>>>;
}

/// Builds foreign keys from a row for each pair of columns, in order: the key's id; the schema, table
/// and column of the child; those of the parent; and the actions on delete and on update.
pub(super) fn foreign_keys_from(rows: &[[String; 9]]) -> Vec<ForeignKey> {
    let action = |rule: &str| match rule {
        "c" | "CASCADE" => OnChange::Cascade,
        "n" | "SET NULL" => OnChange::SetNull,
        "d" | "SET DEFAULT" => OnChange::SetDefault,
        _ => OnChange::Nothing,
    };
    let key = |pairs: &[[String; 9]]| {
        let first = &pairs[0];
        let table = |at: usize| TableName { schema: Some(first[at].clone()), name: first[at + 1].clone() };
        let columns = |at: usize| pairs.iter().map(|pair| pair[at].clone()).collect();
        ForeignKey {
            child: table(1),
            columns: columns(3),
            parent: table(4),
            references: columns(6),
            on_delete: action(&first[7]),
            on_update: action(&first[8]),
            index: None,
        }
    };
    let acts = |key: &ForeignKey| (key.on_delete, key.on_update) != (OnChange::Nothing, OnChange::Nothing);
    rows.chunk_by(|one, next| one[..3] == next[..3]).map(key).filter(acts).collect()
}

/// `table`, and every table that a change to it can cascade to.
pub(crate) fn reachable<'a>(keys: &'a [ForeignKey], table: &'a TableName) -> Vec<&'a TableName> {
    let mut tables = vec![table];
    let mut next = 0;
    while let Some(parent) = tables.get(next).copied() {
        for key in keys.iter().filter(|key| key.parent == *parent) {
            if !tables.contains(&&key.child) {
                tables.push(&key.child);
            }
        }
        next += 1;
    }
    tables
}
