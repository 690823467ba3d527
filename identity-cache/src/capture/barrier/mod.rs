//! The barrier between this process's writes and its reads.
//!
//! A plain connection cannot read the outbox after its own commit. Its instrumentation only numbers the commit
//! here, under each table that it may have changed. A pass over the outbox that begins later covers that commit,
//! and until one has, no read of any kind gets an entry that depends on such a table.

mod commits;
mod lag;
mod mentions;
mod pass;
mod position;
mod reach;
mod streaming;
mod tables;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

pub(crate) use commits::{Barriers, Commit};
use event_listener::Event;
use lag::Lag;
pub(crate) use lag::LagBound;
pub(crate) use mentions::Mentions;
use parking_lot::{Mutex, RwLock};
pub use position::Position;
pub(crate) use reach::Reach;
use reach::Reached;
pub(crate) use streaming::Streaming;
use streaming::Unfinished;
use tables::CachedTables;

use super::Alarms;
use super::feed::{Follower, Progress};
use crate::dialect::{ForeignKey, SideEffects, Tables};
use crate::entry::Keyspace;
use crate::io_mode::IoMode;
use crate::registry::Registry;

/// A read waits this long for a pass, and then goes to the database.
const PATIENCE: Duration = Duration::from_millis(100);

/// More commits than this are merged until a pass covers them.
const MOST_OWED: usize = 64;

/// The commits that a read must wait for: those up to the last that may have changed a table which the read depends on.
/// Commits are numbered from 1.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Debt {
    last: u64,
    /// As `last`, but without the writes that reported failure. Reads wait for a failed write only while passes
    /// succeed. Otherwise the writes that fail in an outage of the database would stop all hits.
    last_succeeded: u64,
}

impl Debt {
    pub(crate) fn last(self) -> u64 {
        self.last
    }

    pub(crate) fn and(self, other: Self) -> Self {
        Self { last: self.last.max(other.last), last_succeeded: self.last_succeeded.max(other.last_succeeded) }
    }

    /// This debt without the commits after `commit`, which a read that began before them need not see.
    pub(crate) fn up_to(self, commit: u64) -> Self {
        Self { last: self.last.min(commit), last_succeeded: self.last_succeeded.min(commit) }
    }
}

/// The commits that no pass has covered.
#[derive(Default)]
struct Owed {
    /// The number of each, and when it began.
    commits: Vec<(u64, Instant)>,
    unfinished: Vec<Unfinished>,
}

/// What this process has written to one database, and how much of that has been expired.
pub(crate) struct Barrier {
    tables: RwLock<CachedTables>,
    reach: RwLock<Option<Arc<Reach>>>,
    is_reach_current: AtomicBool,
    is_inspection_claimed: AtomicBool,
    /// Commits are numbered under this lock.
    owed: Mutex<Owed>,
    last: AtomicU64,
    /// Every commit up to this one has been expired.
    covered: AtomicU64,
    /// `reported` is the last commit that calls for a relay's pass, and `awaited` is the last that a read is waiting
    /// for.
    reported: AtomicU64,
    awaited: AtomicU64,
    /// The last pass failed or took too long, so reads do not wait for the next.
    is_overdue: AtomicBool,
    is_passing: AtomicBool,
    changed: Event,
    /// Wakes the workers when there is work for them.
    pub(crate) alarms: Alarms,
    workers: AtomicUsize,
    relays: AtomicUsize,
    pub(crate) follower: Follower,
    /// `None` without `in_process`.
    lag: Option<Lag>,
    /// How far the passes have got where the database has an outbox.
    progress: Mutex<Progress>,
}

impl Barrier {
    fn new(registry: &Registry, bound: Option<LagBound>) -> Self {
        let mut tables = CachedTables::default();
        tables.learn(registry, &Tables::new());
        Self {
            tables: tables.into(),
            reach: RwLock::default(),
            is_reach_current: false.into(),
            is_inspection_claimed: false.into(),
            owed: Mutex::default(),
            last: 0.into(),
            covered: 0.into(),
            reported: 0.into(),
            awaited: 0.into(),
            is_overdue: false.into(),
            is_passing: false.into(),
            changed: Event::new(),
            alarms: Alarms::default(),
            workers: 0.into(),
            relays: 0.into(),
            follower: Follower::new(bound.is_some()),
            lag: bound.map(Lag::new),
            progress: Mutex::default(),
        }
    }

    /// Works out which statements can change this barrier's cached tables, from the foreign keys and side effects that
    /// an inspection has found.
    pub(crate) fn trace_reach(&self, keys: &[ForeignKey], side_effects: SideEffects) -> Reach {
        Reach::new(self.tables.read().here(), keys, side_effects)
    }

    /// Whether the database has any of the tables that `keyspace` depends on.
    pub(crate) fn concerns(&self, keyspace: &Keyspace) -> bool {
        self.tables.read().has_any_under(keyspace)
    }

    /// Whether statements that named `mentions` can have changed a table that `keyspace` depends on. `None` until the
    /// database has been inspected for that.
    pub(crate) fn may_have_changed(&self, mentions: [&Mentions; 2], keyspace: &Keyspace) -> Option<bool> {
        let reach = self.current_reach()?;
        let tables = self.tables.read();
        Some(mentions.into_iter().any(|mentions| tables.has_reached(&reach.of(mentions), keyspace)))
    }

    /// A hash that changes when a trigger, a cascade or a routine does. `None` before the first inspection.
    pub(crate) fn digest_of_side_effects(&self) -> Option<u64> {
        self.reach().map(|reach| reach.digest_of_side_effects)
    }

    /// A hash of all that the last inspection has found about the statements' reach, or zero if it has not looked.
    pub(crate) fn digest_of_reach(&self) -> u64 {
        self.reach().map_or(0, |reach| reach.digest_of_side_effects ^ reach.digest_of_known_tables)
    }

    fn reach(&self) -> Option<Arc<Reach>> {
        self.reach.read().clone()
    }

    /// The reach, unless it is out of date. `is_reach_current` is read first: in the other order, an inspection could
    /// replace the reach and set the flag between the two reads, and the old reach would be taken for current.
    fn current_reach(&self) -> Option<Arc<Reach>> {
        if self.needs_reach() { None } else { self.reach() }
    }

    /// Whether the database has to be inspected before a statement's reach can be told.
    pub(crate) fn needs_reach(&self) -> bool {
        !self.is_reach_current.load(Ordering::SeqCst)
    }

    /// Returns true to one caller after each schema change. That caller is to inspect the database now.
    pub(crate) fn claim_inspection(&self) -> bool {
        self.needs_reach() && !self.is_inspection_claimed.swap(true, Ordering::SeqCst)
    }

    fn set_reach(&self, reach: Reach) {
        *self.reach.write() = Some(Arc::new(reach));
        self.is_reach_current.store(true, Ordering::SeqCst);
    }

    fn outdate_reach(&self) {
        self.is_reach_current.store(false, Ordering::SeqCst);
        self.is_inspection_claimed.store(false, Ordering::SeqCst);
    }

    fn owe_everything(&self) {
        self.owe(&Commit { succeeded: true, ..Commit::unseen(Instant::now()) }, None);
    }

    fn owe(&self, commit: &Commit, reach: Option<&Reach>) {
        let reached = reach.map_or(Reached::All, |reach| reach.of(&commit.mentions));
        if matches!(&reached, Reached::Tables(places) if places.is_empty()) {
            return;
        }
        let mut owed = self.owed.lock();
        let number = self.number(&mut owed, commit.began, commit.succeeded, [&reached]);
        let previous = self.reported.swap(number, Ordering::SeqCst);
        if let Some(write) = &commit.streaming {
            let mut new = Unfinished::new(write.clone(), reached);
            if owed.unfinished.len() >= MOST_OWED {
                owed.unfinished.clear();
                new = Unfinished::new(Streaming { prefix: String::new(), ..new.write }, Reached::All);
            }
            owed.unfinished.retain(|known| known.write.prefix != new.write.prefix || known.reached != new.reached);
            owed.unfinished.push(new);
        }
        drop(owed);
        // While an earlier commit is uncovered, the relay already has a pass scheduled, and waking it would only slow
        // the writer down.
        if self.covers(previous) || !self.has_relay() {
            self.alarms.ring();
        }
    }

    /// Gives a commit the next number, and records the number under each table that the commit may have changed.
    fn number<'a>(
        &self,
        owed: &mut Owed,
        began: Instant,
        succeeded: bool,
        reached: impl IntoIterator<Item = &'a Reached>,
    ) -> u64 {
        let number = self.last() + 1;
        let tables = self.tables.read();
        reached.into_iter().for_each(|reached| tables.note_commit(number, succeeded, reached));
        let is_full = owed.commits.len() >= MOST_OWED;
        let began = owed.commits.pop_if(|_| is_full).map_or(began, |(_, earlier)| earlier.min(began));
        owed.commits.push((number, began));
        self.last.store(number, Ordering::SeqCst);
        number
    }

    /// The number of the last commit.
    #[inline]
    pub(crate) fn last(&self) -> u64 {
        self.last.load(Ordering::SeqCst)
    }

    #[inline]
    pub(crate) fn covers(&self, commit: u64) -> bool {
        self.covered.load(Ordering::SeqCst) >= commit
    }

    /// The commits that a pass must cover before an entry of one of `keyspaces` can be used.
    pub(crate) fn debt(&self, keyspaces: &[&Keyspace]) -> Debt {
        // With no worker, only fetches keep the outbox from growing.
        let upkeep = Debt {
            last: if self.has_many_uncovered() && !self.has_worker() { self.last() } else { 0 },
            last_succeeded: 0,
        };
        self.tables.read().debt(keyspaces).and(upkeep)
    }

    fn has_many_uncovered(&self) -> bool {
        !self.covers(self.last().saturating_sub(MOST_OWED as u64))
    }

    pub(crate) fn needs_no_wait(&self, debt: Debt) -> bool {
        self.covers(debt.last) || (self.is_overdue.load(Ordering::SeqCst) && self.covers_succeeded(debt))
    }

    /// Whether a read that has waited may use the cache.
    pub(crate) fn covers_succeeded(&self, debt: Debt) -> bool {
        self.covers(debt.last_succeeded)
    }

    /// Whether a read is waiting for a pass.
    pub(crate) fn is_awaited(&self) -> bool {
        !self.covers(self.awaited.load(Ordering::SeqCst))
    }

    /// Whether a worker should make a pass now. A worker that is not a relay does so only for a read that is waiting,
    /// or once many commits have accumulated.
    pub(crate) fn wants_pass(&self, relays: bool) -> bool {
        self.is_awaited()
            || ((relays || self.has_many_uncovered()) && !self.covers(self.reported.load(Ordering::SeqCst)))
    }

    /// Asks a worker for a pass that covers `debt`, and waits a short time for it. Returns at once if there is no
    /// worker.
    pub(crate) async fn wait_for(&self, debt: Debt, io_mode: IoMode) {
        if self.ask_for_pass(debt) {
            self.wait_until(io_mode, || self.covers(debt.last)).await;
        }
    }

    /// Asks a worker for a pass if `debt` needs one. Returns whether there is a pass to wait for.
    pub(crate) fn ask_for_pass(&self, debt: Debt) -> bool {
        let is_needed = !self.needs_no_wait(debt) && self.has_worker();
        if is_needed && self.awaited.fetch_max(debt.last, Ordering::SeqCst) < debt.last {
            self.alarms.ring();
        }
        is_needed
    }

    async fn wait_until(&self, io_mode: IoMode, holds: impl Fn() -> bool) -> bool {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let changed = self.changed.listen();
            if holds() {
                return true;
            }
            if self.is_overdue.load(Ordering::SeqCst) {
                return false;
            }
            if !io_mode.wait(changed, deadline.saturating_duration_since(Instant::now())).await {
                self.is_overdue.store(true, Ordering::SeqCst);
            }
        }
    }

    pub(crate) fn has_worker(&self) -> bool {
        self.workers.load(Ordering::SeqCst) > 0
    }

    pub(crate) fn has_relay(&self) -> bool {
        self.relays.load(Ordering::SeqCst) > 0
    }

    /// Registers a worker until the returned guard is dropped.
    pub(crate) fn count_worker(self: &Arc<Self>, relays: bool) -> CountedWorker {
        self.workers.fetch_add(1, Ordering::SeqCst);
        self.relays.fetch_add(relays.into(), Ordering::SeqCst);
        CountedWorker { barrier: self.clone(), relays }
    }
}

/// A guard that tells a database's reads, while it lives, that a worker will make passes for them.
pub(crate) struct CountedWorker {
    barrier: Arc<Barrier>,
    relays: bool,
}

impl Drop for CountedWorker {
    fn drop(&mut self) {
        self.barrier.workers.fetch_sub(1, Ordering::SeqCst);
        self.barrier.relays.fetch_sub(self.relays.into(), Ordering::SeqCst);
    }
}
