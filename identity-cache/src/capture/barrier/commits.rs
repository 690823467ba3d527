//! The commits that plain connections report, and the barriers of the databases that they may have changed.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;

use super::mentions::Word;
use super::{Barrier, LagBound, Mentions, Position, Reach, Streaming};
use crate::dialect::Tables;
use crate::registry::Registry;

/// A statement that may have committed writes.
pub(crate) struct Commit {
    pub(crate) began: Instant,
    /// The statement's success is reported to the application.
    pub(crate) succeeded: bool,
    pub(crate) mentions: Mentions,
    /// The barrier of the connection's own database, where that is known.
    pub(crate) home: Weak<Barrier>,
    pub(crate) streaming: Option<Streaming>,
}

impl Commit {
    /// A commit that may have changed any table, and whose outcome is reported to nobody.
    pub(crate) fn unseen(began: Instant) -> Self {
        Self { began, succeeded: false, mentions: Mentions::anything(), home: Weak::new(), streaming: None }
    }
}

/// The [`Barrier`] of each database that a cache's sources use.
#[derive(Default)]
pub(crate) struct Barriers {
    lag_bound: Option<LagBound>,
    /// The positions that have already been passed to `require`, so that a repeated one costs no further pass.
    pub(super) required: OnceLock<quick_cache::sync::Cache<Position, ()>>,
    by_database: RwLock<Vec<(String, Weak<Barrier>)>>,
    /// The application has asked for an instrumentation or for reads in transactions, so statements' reach is traced.
    is_in_use: AtomicBool,
    has_commits: AtomicBool,
    /// False while no query can write through a function, so that the application's queries need not be scanned for
    /// one.
    queries_can_write: AtomicBool,
    /// How many times this process has changed a schema. A [`Reach`] is valid only until the next change.
    schema_changes: AtomicU64,
    schema_changed_at: Mutex<Option<Instant>>,
}

impl Barriers {
    pub(crate) fn new(lag_bound: Option<LagBound>) -> Self {
        Self { lag_bound, ..Self::default() }
    }

    /// Finds or creates the barrier of `database`. The name is empty for a database that no other connection can reach,
    /// and such a database always gets a new barrier.
    pub(crate) fn of(&self, database: &str, registry: &Registry) -> Arc<Barrier> {
        let mut known = self.by_database.write();
        known.retain(|(_, barrier)| barrier.strong_count() > 0);
        let same = known.iter().filter(|(name, _)| !name.is_empty() && name == database);
        if let Some(found) = same.filter_map(|(_, barrier)| barrier.upgrade()).next() {
            return found;
        }
        let new = Arc::new(Barrier::new(registry, self.lag_bound.clone()));
        if self.is_in_use() {
            // Nothing has kept track of what was written to this database until now.
            new.owe_everything();
        }
        known.push((database.into(), Arc::downgrade(&new)));
        new
    }

    /// Adds the tables of `registry` to `barrier`. `found` holds those that exist in its database. Must be called
    /// before any of the tables is cached.
    pub(crate) fn add_tables(&self, barrier: &Barrier, registry: &Registry, found: &Tables) {
        let _publishing = self.by_database.write();
        let has_new_tables = barrier.tables.write().learn(registry, found);
        if has_new_tables && self.is_in_use() {
            // Writes to the new tables were not tracked until now, so reads must wait for a pass.
            self.queries_can_write.store(true, Ordering::SeqCst);
            barrier.outdate_reach();
            barrier.owe_everything();
        }
    }

    pub(crate) fn all(&self) -> SmallVec<[Arc<Barrier>; 2]> {
        self.by_database.read().iter().filter_map(|(_, barrier)| barrier.upgrade()).collect()
    }

    pub(crate) fn start_using(&self) {
        if !self.is_in_use.swap(true, Ordering::SeqCst) {
            self.outdate_reaches(0);
        }
    }

    #[inline]
    pub(crate) fn is_in_use(&self) -> bool {
        self.is_in_use.load(Ordering::SeqCst)
    }

    pub(crate) fn has_commits(&self) -> bool {
        self.has_commits.load(Ordering::SeqCst)
    }

    pub(super) fn note_commit(&self) {
        self.has_commits.store(true, Ordering::SeqCst);
    }

    /// Makes reads wait for `commit`, in each database and table that it may have changed.
    pub(crate) fn report(&self, commit: &Commit) {
        self.note_commit();
        let home = commit.home.upgrade().and_then(|home| home.reach());
        let server = home.as_ref().map_or("", |home| home.server.as_str());
        for barrier in self.all() {
            let is_elsewhere = |other: &str| !server.is_empty() && !other.is_empty() && other != server;
            if !barrier.reach().is_some_and(|reach| is_elsewhere(&reach.server)) {
                barrier.owe(commit, barrier.current_reach().as_deref());
            }
        }
    }

    /// Whether a query may change a cached table, by way of a function.
    #[inline]
    pub(crate) fn query_can_write(&self, sql: &str) -> bool {
        self.queries_can_write.load(Ordering::SeqCst)
            && self.all().iter().any(|barrier| match barrier.current_reach() {
                Some(reach) => reach.query_can_write(sql),
                None => sql.contains('('),
            })
    }

    /// Whether `sql` calls a function that is neither a common built-in one nor known from an inspection.
    pub(crate) fn calls_unknown_function(&self, sql: &str) -> bool {
        let reaches = Vec::from_iter(self.all().iter().filter_map(|barrier| barrier.reach()));
        Word::called_in(sql).any(|name| !reaches.iter().any(|reach| reach.knows(name)))
    }

    /// Records that this process has changed a schema. No source gets a hit until it has checked its database again.
    pub(crate) fn note_schema_change(&self) {
        *self.schema_changed_at.lock() = Some(Instant::now());
        self.outdate_reaches(1);
    }

    pub(crate) fn has_changed_schema_within(&self, time: Duration) -> bool {
        self.schema_changes() > 0 && self.schema_changed_at.lock().is_some_and(|changed| changed.elapsed() < time)
    }

    /// Until the databases have been inspected again, any statement may reach any table.
    fn outdate_reaches(&self, schema_changes: u64) {
        let known = self.by_database.write();
        self.schema_changes.fetch_add(schema_changes, Ordering::SeqCst);
        self.queries_can_write.store(true, Ordering::SeqCst);
        known.iter().filter_map(|(_, barrier)| barrier.upgrade()).for_each(|barrier| barrier.outdate_reach());
    }

    /// The number of schema changes so far. An inspection reads it before the catalog, and gives it to
    /// [`publish`](Self::publish).
    #[inline]
    pub(crate) fn schema_changes(&self) -> u64 {
        self.schema_changes.load(Ordering::SeqCst)
    }

    /// Gives `barrier` the `reach` that an inspection has traced, unless a schema has been changed or a table added
    /// since the inspection began.
    pub(crate) fn publish(&self, barrier: &Barrier, reach: Reach, schema_changes: u64) {
        let known = self.by_database.write();
        if schema_changes == self.schema_changes() && reach.covers(barrier.tables.read().here().count()) {
            barrier.set_reach(reach);
        }
        let mut all = known.iter().filter_map(|(_, barrier)| barrier.upgrade());
        let can_write = all.any(|one| one.needs_reach() || one.reach().is_some_and(|reach| reach.has_writing_names()));
        self.queries_can_write.store(can_write, Ordering::SeqCst);
    }
}
