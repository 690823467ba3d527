//! What `install` notes of each table, so that it can tell when a migration has come before it.
//!
//! On MySQL a migration can change rows and leave the catalog as it was, but for a time that a new index moves too.
//! That time is therefore no part of a fingerprint until `install` has marked it. The marks are rows in the table of
//! plans, whose ids no trigger names.

use std::collections::BTreeMap;

use diesel::QueryResult;
use xxhash_rust::xxh3::xxh3_64;

use crate::dialect::Executor;
use crate::key::TableName;

/// The marks, by their ids.
#[derive(Default)]
pub(super) struct Marks(BTreeMap<String, String>);

/// `table` is named as in the catalog.
pub(super) fn id_of(table: &TableName) -> String {
    format!("~{:015x}", xxh3_64(table.to_string().as_bytes()) >> 4)
}

impl Marks {
    pub(super) async fn load(db: &mut dyn Executor, plans_table: &str) -> QueryResult<Self> {
        let rows = db.texts(&format!("SELECT p.id, p.body FROM {plans_table} p WHERE p.id LIKE '~%'")).await?;
        Ok(Self(rows.into_iter().map(Into::into).collect()))
    }

    pub(super) fn of(&self, table: &TableName) -> Option<&str> {
        self.0.get(&id_of(table)).map(String::as_str)
    }
}
