//! The change log, which is format 3 of capture. Triggers append to it, any number of readers follow it by position,
//! and none of them deletes what it has read.

use diesel::QueryResult;

use super::{CapturedTable, Executor, Home, OutboxState, Trigger};
use crate::io_mode::BoxFuture;
use crate::key::Value;

pub(crate) const LOG: &str = "identity_cache_log";

/// Where a database's triggers record its changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    /// Formats 1 and 2: a table whose rows are deleted by the first to expire them.
    Outbox,
    Log,
}

/// The changes that a reader has seen: those that are numbered below `end`, but for the `gaps`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LogCursor {
    /// Tells the log from all others, and from what it was before a crash or a new installation.
    pub(crate) log: u64,
    /// By this the log can tell whether it still has all that comes after the cursor. On PostgreSQL it counts trims,
    /// and on SQLite it is the time of the last row.
    pub(super) epoch: u64,
    pub(super) end: u64,
    /// The transactions that had not ended, in order.
    pub(super) gaps: Vec<u64>,
}

impl LogCursor {
    /// Whether it has seen changes of the same log that `other` has not, or stands in a later epoch.
    pub(crate) fn is_ahead_of(&self, other: &Self) -> bool {
        let progress = |cursor: &Self| (cursor.end, std::cmp::Reverse(cursor.gaps.len()), cursor.epoch);
        self.log == other.log && progress(self) > progress(other)
    }

    /// Its stored form.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        [self.log, self.epoch, self.end].iter().chain(&self.gaps).flat_map(|number| number.to_be_bytes()).collect()
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (numbers, []) = bytes.as_chunks() else { return None };
        let numbers = Vec::from_iter(numbers.iter().copied().map(u64::from_be_bytes));
        let (&[log, epoch, end], gaps) = numbers.split_first_chunk()?;
        let is_sound = [end].iter().chain(gaps).all(|number| i64::try_from(*number).is_ok());
        is_sound.then(|| Self { log, epoch, end, gaps: gaps.to_vec() })
    }
}

/// One row of the log.
pub struct LoggedChange {
    pub(crate) plan: String,
    /// The images of the changed rows as they were, with `;` between them. With neither side, any row may have changed.
    pub(crate) old: Option<String>,
    pub(crate) new: Option<String>,
    pub(crate) age_milliseconds: u64,
}

/// What one read of the log gives.
pub struct LogPage {
    /// Where the next read starts.
    pub(crate) cursor: LogCursor,
    /// `changes` are all that were committed since the cursor which was given. If not, anything may have changed.
    pub(crate) is_complete: bool,
    pub(crate) is_trim_due: bool,
    /// Their number is bounded: past a limit, one change stands for the rest of its table's.
    pub(crate) changes: Vec<LoggedChange>,
    /// The namespaces that read this database. One that is added later has cached nothing that is older than this page.
    pub(crate) namespaces: Vec<String>,
}

/// The answer to a dialect's query for a page.
pub(super) struct Answer {
    /// The dialect's own account of the log's state.
    pub(super) state: String,
    pub(super) changes: Vec<LoggedChange>,
    pub(super) namespaces: Vec<String>,
}

impl Answer {
    /// Takes rows of a plan, its old keys, its new keys and their age. One row has no plan. It holds the state, and the
    /// namespaces in hex, each followed by a comma.
    pub(super) fn of(rows: Vec<crate::key::Values>) -> QueryResult<Self> {
        let text = |value: &Value| (!value.is_null()).then(|| value.as_text().unwrap_or("?").to_owned());
        let mut header = None;
        let mut changes = Vec::with_capacity(rows.len());
        for row in rows {
            let [plan, old, new, age] = row.as_slice() else { continue };
            let age_milliseconds = age.as_int().and_then(|age| age.try_into().ok()).unwrap_or(0);
            match text(plan) {
                Some(plan) => changes.push(LoggedChange { plan, old: text(old), new: text(new), age_milliseconds }),
                None => header = Some((text(old).unwrap_or_default(), text(new).unwrap_or_default())),
            }
        }
        let (state, names) = header.ok_or(diesel::NotFound)?;
        let namespaces = names.split_terminator(',').filter_map(|name| String::from_utf8(hex::decode(name).ok()?).ok());
        Ok(Self { state, changes, namespaces: namespaces.collect() })
    }
}

/// The SQL that installs a change log, and the queries on it.
pub trait ChangeLog: Sync {
    fn state<'a>(&self, db: &'a mut dyn Executor, home: &'a Home) -> BoxFuture<'a, QueryResult<OutboxState>>;

    /// Creates what triggers write to, or brings it up to date from any state.
    fn create(&self, home: &Home) -> Vec<String>;

    /// Opens the log to readers, once its triggers are in place. If it `replaces_outbox`, every read of that fails
    /// from then on, and every write to it still succeeds.
    fn open(&self, home: &Home, replaces_outbox: bool) -> Vec<String>;

    fn triggers(&self, home: &Home, table: &CapturedTable) -> Vec<Trigger>;

    /// The statement that records that any row of a plan's table may have changed.
    fn record_whole_table(&self, home: &Home, plan: &str) -> String;

    /// Reads in one statement what has been committed since `from`, and what the open transaction has written. With no
    /// cursor, it only finds the end. `database` is as [`Settings::database`](super::Settings::database).
    fn read<'a>(
        &self,
        db: &'a mut dyn Executor,
        database: &'a str,
        from: Option<&'a LogCursor>,
    ) -> BoxFuture<'a, QueryResult<LogPage>>;

    /// The statement that removes old rows, where the triggers do not see to that. It waits for no lock.
    fn trim(&self) -> Option<&'static str> {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_is_ahead_by_its_end_and_then_by_the_gaps_that_have_closed() {
        let cursor = |end, gaps: &[u64]| LogCursor { log: 1, epoch: 1, end, gaps: gaps.into() };
        let in_order = [cursor(5, &[2, 3]), cursor(5, &[3]), cursor(9, &[3, 6, 7]), cursor(9, &[])];
        for (at, one) in in_order.iter().enumerate() {
            assert_eq!(in_order.iter().filter(|other| one.is_ahead_of(other)).count(), at);
            assert_eq!(LogCursor::from_bytes(&one.to_bytes()).as_ref(), Some(one));
        }
        let stored = "0000000000000001000000000000000100000000000000050000000000000003";
        assert_eq!(hex::encode(in_order[1].to_bytes()), stored);
        assert!(!LogCursor { log: 2, ..cursor(99, &[]) }.is_ahead_of(&in_order[0]));
        assert_eq!([&[0; 23][..], &[0; 25], &[255; 24]].map(LogCursor::from_bytes), [None, None, None]);
    }
}
