//! The change log, which is format 3 of capture. Triggers append to it, any number of readers follow it by position,
//! and none of them deletes what it has read.

use diesel::QueryResult;

use super::{CapturedTable, Executor, ForeignKey, Home, LogCursor, OutboxState, TableInfo, Trigger};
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

/// One row of the log.
pub struct LoggedChange {
    pub(crate) plan: String,
    /// The encoded values of the changed rows before the write, with `;` between rows. If both `old` and `new` are
    /// `None`, any row of the table may have changed.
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
    /// The number of changes is bounded: past a limit, a single whole-table change replaces the rest of that table's
    /// changes.
    pub(crate) changes: Vec<LoggedChange>,
    /// The namespaces that read this database. One that is added later has cached nothing that is older than this page.
    pub(crate) namespaces: Vec<String>,
}

/// A connection on which a log is read.
pub struct LogReader<'a> {
    pub(crate) db: &'a mut dyn Executor,
    /// As [`Settings::database`](super::Settings::database).
    pub(crate) database: &'a str,
    /// The session's list of statements to run before its next use. `Some` only if no transaction is open, in which
    /// case the read may start one of its own and register the rollback here.
    pub(crate) cleanup_sql: Option<&'a mut Vec<String>>,
}

/// The answer to a dialect's query for a page.
pub(super) struct Answer {
    /// The log's state, in a format that only the dialect understands.
    pub(super) state: String,
    pub(super) changes: Vec<LoggedChange>,
    pub(super) namespaces: Vec<String>,
}

impl Answer {
    /// Parses rows of plan id, old keys, new keys and age. One row has a NULL plan and is the header: its second column
    /// is the state, and its third lists the namespaces in hex, each followed by a comma.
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

    /// Makes the log available to readers, once its triggers are in place. If `replaces_outbox` is set, every read of
    /// the old outbox fails from then on, while writes by its triggers still succeed.
    fn open(&self, home: &Home, replaces_outbox: bool) -> Vec<String>;

    /// Why this server cannot keep a log, and needs an outbox.
    fn objection<'a>(&self, _db: &'a mut dyn Executor) -> BoxFuture<'a, QueryResult<Option<&'static str>>> {
        Box::pin(async { Ok(None) })
    }

    /// Whether the given table, which has the outbox's name, is really the change log. On MySQL the log reuses that
    /// name.
    fn has_taken_place_of(&self, _outbox: &TableInfo) -> bool {
        false
    }

    /// Whether the log can [take the outbox's place](Self::has_taken_place_of). Readers then trim it with `DELETE`.
    fn takes_outboxs_place(&self) -> bool {
        false
    }

    /// As [`Installation::triggers`](super::Installation::triggers).
    fn triggers(&self, home: &Home, tables: &[CapturedTable], cascades: &[ForeignKey]) -> Vec<Trigger>;

    /// The statement that records that any row of a plan's table may have changed.
    fn record_whole_table(&self, home: &Home, plan: &str) -> String;

    /// The [`LogCursor::log`] of the cursors that a read would give now.
    fn id<'a>(&'a self, reader: LogReader<'a>) -> BoxFuture<'a, QueryResult<u64>> {
        Box::pin(async { Ok(self.read(reader, None).await?.cursor.log) })
    }

    /// Reads what has been committed since `from`, and what the open transaction has written, as a rule in one
    /// statement. With no cursor, it only finds the end.
    fn read<'a>(&self, reader: LogReader<'a>, from: Option<&'a LogCursor>) -> BoxFuture<'a, QueryResult<LogPage>>;

    /// Removes old rows, unless the triggers do that themselves, and returns whether more are left to remove. It never
    /// blocks a writer. `seen` is the cursor of a read that has just been made.
    fn trim<'a>(&self, _db: &'a mut dyn Executor, _seen: &'a LogCursor) -> BoxFuture<'a, QueryResult<bool>> {
        Box::pin(async { Ok(false) })
    }

    /// The approximate number of rows in the log, if it has grown because no reader has trimmed it for a long time.
    fn overgrowth<'a>(&self, _db: &'a mut dyn Executor) -> BoxFuture<'a, QueryResult<Option<u64>>> {
        Box::pin(async { Ok(None) })
    }
}
