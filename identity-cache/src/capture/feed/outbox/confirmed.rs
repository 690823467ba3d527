//! The outbox rows that this process has expired and not yet deleted.
//!
//! A writer does not wait to delete its rows. It leaves them here, for the relay to delete a moment
//! later or for a later write to delete in a batch. Until then nobody in this process expires them again.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_lock::{RwLock, RwLockReadGuardArc, RwLockWriteGuard};
use parking_lot::Mutex;

use super::Quiet;
use crate::capture::Alarms;
use crate::dialect::{OutboxRow, OutboxRowId, PAGE};

/// More rows than this are not remembered, and will be expired a second time.
pub(super) const MOST_ROWS: usize = 200_000;

/// After a delete has failed, none is tried for this long.
const RETRY_AFTER: Duration = Duration::from_millis(500);

/// Shared by all the connections of one cache to one outbox.
#[derive(Default)]
pub(crate) struct ConfirmedRows {
    /// The position of each row, with the time from which the row may be deleted.
    rows: Mutex<BTreeMap<OutboxRowId, Instant>>,
    /// Wakes the relays when a writer adds rows.
    pub(crate) alarms: Alarms,
    /// Locked exclusively for a delete. On a single-writer database, open transactions hold it shared, since a delete
    /// between their read and their write would make that write fail.
    deleting: Arc<RwLock<()>>,
    failed_at: Mutex<Option<Instant>>,
    /// How long the database has been idle, as seen by the fetches that delete rows where no relay runs.
    pub(super) quiet_for_fetches: Mutex<Quiet>,
}

impl ConfirmedRows {
    pub(super) fn add(&self, rows: impl IntoIterator<Item = OutboxRowId>, delete_from: Instant) {
        let mut known = self.rows.lock();
        let room = MOST_ROWS.saturating_sub(known.len());
        known.extend(rows.into_iter().take(room).map(|row| (row, delete_from)));
    }

    pub(crate) fn len(&self) -> usize {
        self.rows.lock().len()
    }

    /// Whether any row may be deleted now.
    pub(crate) fn has_due(&self) -> bool {
        let now = Instant::now();
        self.rows.lock().values().any(|from| *from <= now)
    }

    /// The outbox rows among `rows` that are still to be expired.
    pub(crate) fn unconfirmed<'a>(&self, rows: &'a [OutboxRow]) -> Vec<&'a OutboxRow> {
        let known = self.rows.lock();
        rows.iter().filter(|row| !known.contains_key(&row.position)).collect()
    }

    /// Keeps this process from deleting, and waits if it is deleting now.
    pub(crate) async fn hold_off_deletes(&self) -> RwLockReadGuardArc<()> {
        self.deleting.read_arc().await
    }

    /// The right to delete, unless someone else has it or it is too soon after a failure.
    pub(super) fn begin_deleting(&self) -> Option<RwLockWriteGuard<'_, ()>> {
        self.deleting.try_write().filter(|_| self.failed_at.lock().is_none_or(|failed| failed.elapsed() >= RETRY_AFTER))
    }

    pub(super) fn next_batch(&self) -> Vec<OutboxRowId> {
        let now = Instant::now();
        self.rows.lock().iter().filter(|(_, from)| **from <= now).map(|(row, _)| *row).take(PAGE).collect()
    }

    pub(super) fn deleted(&self, rows: &[OutboxRowId]) {
        *self.failed_at.lock() = None;
        let mut known = self.rows.lock();
        rows.iter().for_each(|row| _ = known.remove(row));
    }

    /// Forgets all rows. Called when the outbox has been replaced by a log.
    pub(crate) fn clear(&self) {
        self.rows.lock().clear();
        *self.failed_at.lock() = None;
    }

    /// Whether the last delete failed.
    pub(crate) fn is_stuck(&self) -> bool {
        self.failed_at.lock().is_some()
    }

    pub(super) fn delete_failed(&self) {
        *self.failed_at.lock() = Some(Instant::now());
    }
}

/// The [`ConfirmedRows`] of each outbox that a cache's connections use.
#[derive(Default)]
pub(crate) struct Outboxes(Mutex<HashMap<String, Arc<ConfirmedRows>>>);

impl Outboxes {
    /// Finds or creates the confirmed rows of `database`. The name is empty for a database that no other connection can
    /// reach, and such a database shares its rows with no other.
    pub(crate) fn of(&self, database: &str) -> Arc<ConfirmedRows> {
        let mut known = self.0.lock();
        if let Some(found) = known.get(database) {
            return found.clone();
        }
        known.retain(|_, rows| Arc::strong_count(rows) > 1 || rows.len() > 0);
        let new = Arc::<ConfirmedRows>::default();
        known.extend((!database.is_empty()).then(|| (database.into(), new.clone())));
        new
    }
}
