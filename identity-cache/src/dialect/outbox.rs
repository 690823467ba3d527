//! Reading and deleting the outbox's rows.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use diesel::QueryResult;

use super::{Dialect, Executor, OutboxState};
use crate::io_mode::BoxFuture;
use crate::key::{Value, Values};

/// Rows are taken this many at a time, which bounds the memory that any backlog needs.
pub(crate) const PAGE: usize = 4000;

/// How many records a [`Bookmark`] remembers.
const RECENT_RECORDS: usize = 16;

/// Names one outbox row. One writer's ids rise in the order of its commits; those of several do not.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct OutboxRowId {
    /// Identifies the connection that wrote the row. On databases that can reuse ids, it also encodes the row's
    /// creation time. On SQLite it is only that time.
    pub(crate) writer: i64,
    pub(crate) id: i64,
}

/// One change, as a trigger recorded it.
pub struct OutboxRow {
    pub(crate) position: OutboxRowId,
    pub(crate) plan: String,
    pub(crate) old: Option<String>,
    pub(crate) new: Option<String>,
    pub(crate) age_milliseconds: u64,
    /// A hash of the changed row's table and primary key.
    pub(crate) record: Option<i64>,
}

/// What one read of the outbox gives.
#[derive(Default)]
pub struct Page {
    /// In the order in which they are read, so that the next page starts after the last.
    pub(crate) rows: Vec<OutboxRow>,
    /// *Moves*: other writers' changes to the key columns of the same records. Until those are expired, a record may
    /// still be cached in an index list that it has left, which expiring this writer's rows would not reach.
    pub(crate) moves: Vec<OutboxRow>,
    /// The namespaces that read this database. One that is added later has cached nothing that is
    /// older than these rows.
    pub(crate) namespaces: Vec<String>,
}

impl Page {
    /// Adds rows of id, writer, plan, old keys, new keys, age and, optionally, record. A move has its id negated, or
    /// zero. A row with a NULL id carries a namespace, in hex, in the plan column.
    pub(super) fn add(&mut self, rows: Vec<Values>) {
        let text = |value: &Value| (!value.is_null()).then(|| value.as_text().unwrap_or("?").to_owned());
        for values in rows {
            let [id, writer, name, old, new, age, record @ ..] = values.as_slice() else { continue };
            let name = text(name).unwrap_or_default();
            let Some(id) = id.as_int() else {
                self.namespaces.extend(hex::decode(name).ok().and_then(|name| String::from_utf8(name).ok()));
                continue;
            };
            let list = if id > 0 { &mut self.rows } else { &mut self.moves };
            list.push(OutboxRow {
                position: OutboxRowId { writer: writer.as_int().unwrap_or(0), id: id.saturating_abs() },
                plan: name,
                old: text(old),
                new: text(new),
                age_milliseconds: age.as_int().and_then(|age| age.try_into().ok()).unwrap_or(0),
                record: record.first().and_then(Value::as_int),
            });
        }
    }

    /// A page whose rows are read in the order of their ids.
    pub(super) fn by_id(rows: Vec<Values>) -> Self {
        let mut page = Self::default();
        page.add(rows);
        page.rows.sort_by_key(|row| row.position.id);
        page
    }
}

/// How far a connection has read the outbox rows that it wrote. Starting here skips the rows that are deleted but not
/// yet vacuumed, of which an old snapshot can keep any number alive.
#[derive(Debug, Clone, Default)]
pub struct Bookmark {
    pub(super) last: OutboxRowId,
    /// The most recently written records, each with the id of its outbox row. Row locks serialize the writers of a
    /// record, so any move of that record with a lower id has already been handled.
    pub(super) recent: VecDeque<(i64, i64)>,
    /// When it last read from the beginning.
    begun_at: Option<Instant>,
}

impl Bookmark {
    pub(crate) fn forget_after(&mut self, lifetime: Duration) {
        if self.begun_at.is_some_and(|begun| begun.elapsed() >= lifetime) {
            *self = Self::default();
        }
    }

    pub(crate) fn advance(&mut self, rows: &[OutboxRow]) {
        self.begun_at.get_or_insert_with(Instant::now);
        for row in &rows[rows.len().saturating_sub(RECENT_RECORDS)..] {
            self.last = row.position;
            let Some(record) = row.record else { continue };
            self.recent.retain(|(known, _)| *known != record);
            self.recent.push_front((record, row.position.id));
            self.recent.truncate(RECENT_RECORDS);
        }
    }
}

/// Who deletes expired rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Deleter {
    /// A connection that has just committed a write, or a relay that can wait no longer.
    Urgent,
    /// A relay that can wait. It skips the deletion whenever that could make another client's write fail.
    Patient,
}

/// The SQL that deletes some rows, in a transaction of its own.
pub struct Deletion {
    pub(crate) script: String,
    /// Statements that restore the session if the script stops half way. Each of them is allowed to fail.
    pub(crate) cleanup_sql: Vec<String>,
}

/// The queries on the outbox. Each runs outside any transaction of the application's.
pub trait Outbox {
    /// Whether the database has one writer at a time. Ids are then in commit order, and a transaction
    /// that has read fails to write if anyone else has written since.
    fn has_one_writer(&self) -> bool;

    /// The next page of the rows that this connection wrote, or of everyone's if it cannot tell.
    fn read_own<'a>(
        &self,
        db: &'a mut dyn Executor,
        from: &'a Bookmark,
        state: OutboxState,
    ) -> BoxFuture<'a, QueryResult<Page>>;

    /// Whether ids can start again with no sign of it, as they do when the outbox is truncated.
    fn ids_can_restart(&self) -> bool {
        false
    }

    /// The next page of everyone's rows, but for those of the `skipped` plans.
    fn read_all<'a>(
        &self,
        db: &'a mut dyn Executor,
        after: OutboxRowId,
        skipped: &'a [String],
    ) -> BoxFuture<'a, QueryResult<Page>>;

    /// A query whose result changes when another connection commits. The relay uses it to delete only while the
    /// database is idle. `None` if deletions need not wait for that.
    fn activity_query(&self) -> Option<&'static str> {
        None
    }

    /// The SQL that deletes `rows` without waiting for a lock on any other row. `None` if the deletion should be put
    /// off.
    fn deletion<'a>(
        &self,
        db: &'a mut dyn Executor,
        rows: &'a [OutboxRowId],
        deleter: Deleter,
    ) -> BoxFuture<'a, QueryResult<Option<Deletion>>>;
}

/// Numbers with commas between them.
pub(super) fn list(numbers: impl Iterator<Item = i64>) -> String {
    let mut text = String::new();
    for number in numbers {
        text.push_str(if text.is_empty() { "" } else { "," });
        text.push_str(itoa::Buffer::new().format(number));
    }
    text
}

/// The start of a condition that leaves out the rows of `plans`.
pub(super) fn skipping(dialect: &dyn Dialect, plans: &[String]) -> String {
    plans.iter().map(|plan| format!("plan <> {} AND ", dialect.literal(plan))).collect()
}
