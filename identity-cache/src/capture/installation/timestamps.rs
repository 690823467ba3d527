//! What `install` records about each table, so that the next `install` can tell whether a migration has run in between.
//!
//! On MySQL a migration can change rows and leave no trace in the catalog except a timestamp, which adding an index
//! changes too. That timestamp therefore enters a table's fingerprint only once `install` has recorded it. The recorded
//! timestamps are rows in the table of plans, under ids that no trigger refers to.

use std::collections::BTreeMap;

use diesel::QueryResult;
use xxhash_rust::xxh3::xxh3_64;

use crate::dialect::Executor;
use crate::key::TableName;

/// The recorded timestamps, by their rows' ids.
#[derive(Default)]
pub(super) struct InstalledTimestamps(BTreeMap<String, String>);

/// The id of the row that holds the timestamp of `table`, which must be spelled as in the catalog.
pub(super) fn id_of(table: &TableName) -> String {
    format!("~{:015x}", xxh3_64(table.to_string().as_bytes()) >> 4)
}

impl InstalledTimestamps {
    pub(super) async fn load(db: &mut dyn Executor, plans_table: &str) -> QueryResult<Self> {
        let rows = db.texts(&format!("SELECT p.id, p.body FROM {plans_table} p WHERE p.id LIKE '~%'")).await?;
        Ok(Self(rows.into_iter().map(Into::into).collect()))
    }

    pub(super) fn of(&self, table: &TableName) -> Option<&str> {
        self.0.get(&id_of(table)).map(String::as_str)
    }
}
