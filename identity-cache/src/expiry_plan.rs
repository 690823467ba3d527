//! What a write to one table must expire, in terms of tables and columns alone.
//!
//! Capture stores plans in the database, so their JSON is part of the stored format and must stay compatible.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::key::{KeyspaceName, TableName};

/// One step from a changed row towards an ancestor: find the rows of `table` whose `by` columns hold the current
/// values, and go on with the values of their `take` columns.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Hop {
    pub(crate) table: TableName,
    pub(crate) by: Vec<String>,
    pub(crate) take: Vec<String>,
}

/// One path from a changed row to the entries of one keyspace that it expires.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Target {
    #[serde(rename = "family")]
    pub(crate) keyspace: KeyspaceName,
    /// The columns of the changed row whose values start the path. With no `hops`, they are the entries' key.
    pub(crate) from: Vec<String>,
    pub(crate) hops: Vec<Hop>,
    /// An update counts only if it changes one of these, or of `from`. `None` counts any update.
    pub(crate) watch: Option<BTreeSet<String>>,
    /// For a polymorphic association: the column that names the owner's type, and the value that it must have for a row
    /// to count.
    pub(crate) only: Option<(String, String)>,
    /// `from` is a foreign key, so a NULL in it leads to no entry.
    pub(crate) refers: bool,
}

/// What a write to one table must expire, and which of its columns the keys are made from.
#[derive(Debug)]
pub(crate) struct ExpiryPlan {
    pub(crate) table: TableName,
    pub(crate) targets: BTreeSet<Target>,
    /// What a changed row consists of: the key columns, then those that are only watched.
    pub(crate) columns: Vec<String>,
    pub(crate) key_count: usize,
    pub(crate) places: Vec<Places>,
}

/// Where a target's columns stand in a changed row.
#[derive(Debug)]
pub(crate) struct Places {
    pub(crate) from: Vec<usize>,
    pub(crate) watch: Option<Vec<usize>>,
    pub(crate) only: Option<usize>,
}

impl Target {
    pub(crate) fn key_columns(&self) -> impl Iterator<Item = &String> {
        self.from.iter().chain(self.only.iter().map(|(column, _)| column))
    }
}

impl ExpiryPlan {
    pub(crate) fn new(table: TableName, targets: BTreeSet<Target>) -> Self {
        let keys: BTreeSet<&String> = targets.iter().flat_map(Target::key_columns).collect();
        let watched: BTreeSet<&String> = targets.iter().flat_map(|target| &target.watch).flatten().collect();
        let columns: Vec<String> = keys.iter().chain(watched.difference(&keys)).map(|name| (*name).clone()).collect();
        let place = |name: &String| columns.iter().position(|column| column == name).unwrap_or(0);
        let places = |target: &Target| Places {
            from: target.from.iter().map(place).collect(),
            watch: target.watch.as_ref().map(|watch| watch.iter().chain(target.key_columns()).map(place).collect()),
            only: target.only.as_ref().map(|(column, _)| place(column)),
        };
        let key_count = keys.len();
        let places = targets.iter().map(places).collect();
        Self { table, targets, columns, key_count, places }
    }

    pub(crate) fn keys(&self) -> &[String] {
        &self.columns[..self.key_count]
    }
}
