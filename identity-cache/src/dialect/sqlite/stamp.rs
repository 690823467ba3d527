//! The stamp of a SQLite database.

use diesel::QueryResult;

use crate::dialect::{Executor, OUTBOX, StampQuery};

/// The number of the last row that was ever written to the outbox is the position. A database without one has none.
pub(super) async fn query(db: &mut dyn Executor) -> QueryResult<StampQuery> {
    let has_outbox = !db.rows(&format!("SELECT 1 FROM main.sqlite_master WHERE name = '{OUTBOX}'")).await?.is_empty();
    let position = match has_outbox {
        true => format!("(SELECT seq FROM main.sqlite_sequence WHERE name = '{OUTBOX}')"),
        false => "0".into(),
    };
    Ok(StampQuery(format!("SELECT schema_version, '', 'file', {position} FROM pragma_schema_version")))
}
