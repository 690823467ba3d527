//! Reading and deleting outbox rows on SQLite.

use diesel::QueryResult;

use super::Sqlite;
use crate::dialect::outbox::{list, skipping};
use crate::dialect::{
    BIND, Bookmark, Deleter, Deletion, Executor, NAMESPACES, OUTBOX, Outbox, OutboxRowId, OutboxState, PAGE, Page,
};
use crate::io_mode::BoxFuture;
use crate::key::Value;

/// When a row was written, in milliseconds. Ids start again when the outbox is made anew or the file is
/// restored, and this tells such a row from the one that had its id.
const WRITTEN: &str = "CAST(created * 86400000 AS INTEGER)";

/// Starts from the beginning if the row at `after` is no longer there.
async fn read(db: &mut dyn Executor, after: OutboxRowId, skipped: &[String]) -> QueryResult<Page> {
    let skipping = skipping(&Sqlite, skipped);
    let sql = format!(
        "SELECT * FROM (SELECT id, {WRITTEN}, plan, old_keys, new_keys, CAST((julianday('now') - created) * 86400000 AS INTEGER) \
         FROM {OUTBOX} WHERE {skipping}id > coalesce((SELECT id FROM {OUTBOX} WHERE id = {BIND} AND {WRITTEN} = {BIND}), 0) \
         ORDER BY id LIMIT {PAGE}) UNION ALL SELECT NULL, 0, name, NULL, NULL, 0 FROM {NAMESPACES}"
    );
    Ok(Page::by_id(db.prepared(&sql, &[Value::Int(after.id), Value::Int(after.writer)]).await?))
}

impl Outbox for Sqlite {
    fn has_one_writer(&self) -> bool {
        true
    }

    fn read_own<'a>(
        &self,
        db: &'a mut dyn Executor,
        from: &'a Bookmark,
        _: OutboxState,
    ) -> BoxFuture<'a, QueryResult<Page>> {
        Box::pin(read(db, from.last, &[]))
    }

    fn read_all<'a>(
        &self,
        db: &'a mut dyn Executor,
        after: OutboxRowId,
        skipped: &'a [String],
    ) -> BoxFuture<'a, QueryResult<Page>> {
        Box::pin(read(db, after, skipped))
    }

    fn activity_query(&self) -> Option<&'static str> {
        Some("PRAGMA data_version")
    }

    /// The delete never waits for the database's lock. With a rollback journal, `BEGIN EXCLUSIVE` fails while another
    /// connection is reading. In WAL mode it succeeds, so a `Patient` deleter first runs a checkpoint, which reports
    /// busy if there are readers.
    fn deletion<'a>(
        &self,
        db: &'a mut dyn Executor,
        rows: &'a [OutboxRowId],
        deleter: Deleter,
    ) -> BoxFuture<'a, QueryResult<Option<Deletion>>> {
        Box::pin(async move {
            let [timeout] = db.text_row("PRAGMA busy_timeout").await?;
            let restore = format!("PRAGMA busy_timeout = {timeout}");
            if deleter == Deleter::Patient {
                db.script("PRAGMA busy_timeout = 0").await?;
                let checkpoint = db.text_row("PRAGMA main.wal_checkpoint(RESTART)").await;
                db.script(&restore).await?;
                if !checkpoint.is_ok_and(|[busy]| busy == "0") {
                    return Ok(None);
                }
            }
            let exact: Vec<_> = rows.iter().map(|row| format!("({}, {})", row.id, row.writer)).collect();
            let exact = exact.join(",");
            let script = format!(
                "PRAGMA busy_timeout = 0; BEGIN EXCLUSIVE; DELETE FROM {OUTBOX} WHERE id IN ({}) AND (id, {WRITTEN}) IN (VALUES {exact}); \
                 COMMIT; {restore}",
                list(rows.iter().map(|row| row.id))
            );
            Ok(Some(Deletion { script, cleanup_sql: vec![restore, "ROLLBACK".into()] }))
        })
    }
}
