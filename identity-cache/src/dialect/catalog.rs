//! What a database says about the application's tables.

use std::collections::BTreeSet;

use diesel::QueryResult;

use super::Executor;
use crate::front::BoxFuture;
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
}

/// The queries that describe tables.
pub trait Catalog {
    /// A query for the schema and the name that `table` resolves to, and whether that is a view.
    fn locate(&self, table: &TableName) -> String;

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
