//! SQLite's change log.
//!
//! SQLite has one writer at a time, so ids are in commit order. A write by a reader of the log could make another
//! client's transaction fail, so the writers trim the log themselves, in a trigger. Of the old rows, it keeps the last
//! for each table and turns it into a whole-table change.

use diesel::QueryResult;
use xxhash_rust::xxh3::xxh3_64;

use super::triggers;
use crate::dialect::installation::create_registries;
use crate::dialect::log::Answer;
use crate::dialect::{
    BIND, CapturedTable, ChangeLog, Executor, ForeignKey, Format, Home, LOG, LogCursor, LogPage, LogReader, NAMESPACES,
    OUTBOX, OutboxState, PLANS, Trigger,
};
use crate::io_mode::BoxFuture;
use crate::key::Value;

/// How many of the newest rows a trim leaves untouched.
const KEPT_ROWS: usize = 10_000;
const TRIM_EVERY: usize = 1000;
const TRIM: &str = "identity_cache_trim";

/// When a row was written, in milliseconds.
const WRITTEN: &str = "CAST(created * 86400000 AS INTEGER)";

pub(super) struct Log;

async fn read(db: &mut dyn Executor, database: &str, from: Option<&LogCursor>) -> QueryResult<LogPage> {
    let sql = format!(
        "SELECT NULL, coalesce((SELECT id || ' ' || {WRITTEN} FROM {LOG} ORDER BY id DESC LIMIT 1), '0 0')
             || coalesce((SELECT ' ' || {WRITTEN} FROM {LOG} WHERE id = {BIND} - 1), ''),
           (SELECT group_concat(name || ',', '') FROM {NAMESPACES}), 0
         UNION ALL SELECT plan, old_keys, new_keys, CAST((julianday('now') - created) * 86400000 AS INTEGER)
         FROM {LOG} WHERE id >= {BIND}"
    );
    let start = Value::Int(from.map_or(i64::MAX, |from| from.end.cast_signed()));
    let Answer { state, changes, namespaces } = Answer::of(db.prepared(&sql, &[start.clone(), start]).await?)?;
    let numbers = Vec::from_iter(state.split(' ').filter_map(|number| number.parse::<u64>().ok()));
    let (&[last, last_written], written_before) = numbers.split_first_chunk().ok_or(diesel::NotFound)?;
    let cursor = LogCursor {
        log: xxh3_64(database.as_bytes()),
        last_written,
        end: last.saturating_add(1),
        ..LogCursor::default()
    };
    let is_kept = |from: &LogCursor| {
        from.log == cursor.log
            && from.end <= cursor.end
            && written_before.iter().all(|written| *written == from.last_written)
    };
    Ok(LogPage { is_complete: from.is_some_and(is_kept), is_trim_due: false, cursor, changes, namespaces })
}

impl ChangeLog for Log {
    fn state<'a>(&self, db: &'a mut dyn Executor, _: &'a Home) -> BoxFuture<'a, QueryResult<OutboxState>> {
        let sql = format!(
            "SELECT sum(name IN ('{LOG}', '{PLANS}', '{NAMESPACES}')), sum(name = '{TRIM}') FROM sqlite_master"
        );
        Box::pin(async move {
            Ok(match db.text_row(&sql).await?.each_ref().map(String::as_str) {
                ["3", "1"] => OutboxState::Current,
                ["3", _] => OutboxState::Dated,
                _ => OutboxState::Incomplete,
            })
        })
    }

    /// The newest row is never deleted, so no id is used twice. A new log starts with a row that has no plan, and that
    /// every cursor is already past. Its timestamp distinguishes this log from an earlier one with the same ids.
    fn create(&self, _: &Home) -> Vec<String> {
        let mut statements = create_registries(str::to_owned, "TEXT", "");
        let is_old = format!("id <= NEW.id - {KEPT_ROWS}");
        statements.extend([
            format!(
                "CREATE TABLE IF NOT EXISTS {LOG} (id INTEGER PRIMARY KEY, plan TEXT NOT NULL, old_keys TEXT, new_keys TEXT,
  created REAL NOT NULL DEFAULT (julianday('now')))"
            ),
            format!("INSERT INTO {LOG} (plan) SELECT '' WHERE NOT EXISTS (SELECT 1 FROM {LOG})"),
            format!(
                "CREATE TRIGGER IF NOT EXISTS {TRIM} AFTER INSERT ON {LOG} WHEN NEW.id % {TRIM_EVERY} = 0
BEGIN
  DELETE FROM {LOG} WHERE {is_old} AND id NOT IN (SELECT max(id) FROM {LOG} WHERE {is_old} GROUP BY plan);
  UPDATE {LOG} SET old_keys = NULL, new_keys = NULL WHERE {is_old};
END"
            ),
        ]);
        statements
    }

    /// The outbox's triggers are dropped in the same transaction.
    fn open(&self, _: &Home, replaces_outbox: bool) -> Vec<String> {
        Vec::from_iter(replaces_outbox.then(|| format!("DROP TABLE IF EXISTS {OUTBOX}")))
    }

    fn triggers(&self, _: &Home, tables: &[CapturedTable], _: &[ForeignKey]) -> Vec<Trigger> {
        tables.iter().flat_map(|table| triggers::triggers(table, Format::Log)).collect()
    }

    fn record_whole_table(&self, _: &Home, plan: &str) -> String {
        format!("INSERT INTO {LOG} (plan) VALUES ('{plan}')")
    }

    fn read<'a>(&self, reader: LogReader<'a>, from: Option<&'a LogCursor>) -> BoxFuture<'a, QueryResult<LogPage>> {
        Box::pin(read(reader.db, reader.database, from))
    }
}
