//! The stamp of a SQLite database.

use diesel::QueryResult;

use crate::dialect::{Executor, LOG, OUTBOX, StampQuery};

/// The position is the id of the last change that was ever recorded. A database without capture has none.
pub(super) async fn query(db: &mut dyn Executor, named: &str) -> QueryResult<StampQuery> {
    let listing = format!("SELECT max(name) FROM main.sqlite_master WHERE name IN ('{LOG}', '{OUTBOX}')");
    let [table] = db.text_row(&listing).await?;
    let position = match table.as_str() {
        OUTBOX => format!("(SELECT seq FROM main.sqlite_sequence WHERE name = '{OUTBOX}')"),
        LOG => format!("(SELECT max(id) FROM main.{LOG})"),
        _ => "0".into(),
    };
    Ok(StampQuery(format!("SELECT schema_version, '', 'file', {position}, {named} FROM pragma_schema_version")))
}
