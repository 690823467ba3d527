//! PostgreSQL's change log.
//!
//! Each row has the id of its transaction, and a cursor is a snapshot. A read returns the rows of the transactions that
//! have ended since that snapshot was taken.
//!
//! The log is unlogged, so it adds nothing to the write-ahead log. A crash or a failover empties it, and readers then
//! drop everything, as they must for the commits that may be lost.

mod objects;
mod triggers;

use diesel::QueryResult;
use xxhash_rust::xxh3::xxh3_64;

pub(super) use objects::{FUNCTIONS, READ, SEGMENTS, TRIM, drop_tables};
pub(super) use triggers::INSTALLED;

use super::own;
use crate::dialect::cursor::Gap;
use crate::dialect::log::Answer;
use crate::dialect::outbox::list;
use crate::dialect::{
    BIND, CapturedTable, ChangeLog, Executor, ForeignKey, Home, LogCursor, LogPage, LogReader, OutboxState, Trigger,
};
use crate::io_mode::BoxFuture;
use crate::key::Value;

pub(super) struct Log;

async fn read(db: &mut dyn Executor, from: Option<&LogCursor>) -> QueryResult<LogPage> {
    let end = from.map_or(i64::MAX, |from| from.end.cast_signed());
    let gaps = list(from.iter().flat_map(|from| &from.gaps).map(|gap| gap.first.cast_signed()));
    let sql = format!("SELECT * FROM {READ}({BIND}::xid8, {BIND}::xid8[])");
    let rows = db.prepared(&sql, &[end.to_string(), format!("{{{gaps}}}")].map(Value::Text)).await?;
    let Answer { state, changes, namespaces } = Answer::of(rows)?;
    let [snapshot, id, epoch, is_recording, is_trim_due] = Vec::from_iter(state.split(' '))[..] else {
        return Err(diesel::NotFound);
    };
    // A snapshot is its oldest transaction, its end, and the transactions in progress.
    let mut numbers = snapshot.split([':', ',']).filter_map(|number| number.parse().ok()).skip(1);
    let end = numbers.next().ok_or(diesel::NotFound)?;
    let epoch = epoch.parse().unwrap_or(0);
    let gaps = numbers.map(|transaction| Gap::new(transaction, transaction, 0)).collect();
    let cursor = LogCursor { log: xxh3_64(id.as_bytes()), epoch, last_written: 0, end, gaps };
    // A cursor is good in its own epoch and in the next. A trim that this statement cannot see yet may have removed
    // what was committed before the previous epoch began.
    let is_kept = |from: &LogCursor| {
        from.log == cursor.log && from.end <= end && (from.epoch..=from.epoch.saturating_add(1)).contains(&epoch)
    };
    let is_complete = is_recording == "t" && from.is_some_and(is_kept);
    Ok(LogPage { cursor, is_complete, is_trim_due: is_trim_due == "t" || is_recording != "t", changes, namespaces })
}

impl ChangeLog for Log {
    fn state<'a>(&self, db: &'a mut dyn Executor, home: &'a Home) -> BoxFuture<'a, QueryResult<OutboxState>> {
        Box::pin(objects::state(db, home))
    }

    fn create(&self, home: &Home) -> Vec<String> {
        objects::create(home)
    }

    fn open(&self, home: &Home, replaces_outbox: bool) -> Vec<String> {
        objects::open(home, replaces_outbox)
    }

    fn triggers(&self, home: &Home, tables: &[CapturedTable], _: &[ForeignKey]) -> Vec<Trigger> {
        tables.iter().map(|table| triggers::trigger(home, table)).collect()
    }

    fn record_whole_table(&self, home: &Home, plan: &str) -> String {
        format!("INSERT INTO {} (plan) VALUES ('{plan}')", own(home, SEGMENTS[0]))
    }

    fn read<'a>(&self, reader: LogReader<'a>, from: Option<&'a LogCursor>) -> BoxFuture<'a, QueryResult<LogPage>> {
        Box::pin(read(reader.db, from))
    }

    fn trim<'a>(&self, db: &'a mut dyn Executor, _: &'a LogCursor) -> BoxFuture<'a, QueryResult<bool>> {
        Box::pin(async { db.script("SELECT identity_cache_trim()").await.map(|()| false) })
    }
}
