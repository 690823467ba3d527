//! Counting the changes of schema that may have changed rows. SQLite keeps no trace of which table they were for.

use diesel::QueryResult;

use crate::dialect::{Executor, PLANS};

/// Each schema change adds one to `schema_version`. Creating an object makes no cache entry stale, so the number of
/// existing objects is subtracted.
const ALL_EDITS: &str = "(SELECT schema_version - (SELECT count(sql) FROM main.sqlite_master
    WHERE name NOT IN ('sqlite_sequence', 'sqlite_stat4')) FROM pragma_schema_version)";

/// The row, in the table of plans, that says how many of the edits were made by `install`.
const OWN_EDITS: &str = "'~edits'";

pub(super) async fn count(db: &mut dyn Executor) -> QueryResult<u64> {
    let has_plans = !db.rows(&format!("SELECT 1 FROM main.sqlite_master WHERE name = '{PLANS}'")).await?.is_empty();
    let own = match has_plans {
        true => format!("(SELECT CAST(total(body) AS INTEGER) FROM main.{PLANS} WHERE id = {OWN_EDITS})"),
        false => "0".into(),
    };
    let [edits] = db.text_row(&format!("SELECT {ALL_EDITS} - {own}")).await?;
    Ok(edits.parse::<i64>().unwrap_or(0).cast_unsigned())
}

/// The statement that brings the count back to what it was `before` an installation.
pub(super) fn discount_since(before: u64) -> String {
    format!("INSERT OR REPLACE INTO main.{PLANS} VALUES ({OWN_EDITS}, {ALL_EDITS} - ({}))", before.cast_signed())
}
