//! The commits that this process's plain connections have reported, and how far each source has drained them.
//!
//! A plain connection cannot read the outbox after its own commit. Its instrumentation only numbers the commit
//! here. A pass over the outbox that begins later covers that commit, and no fetch gets a hit before one has.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use event_listener::Event;
use parking_lot::Mutex;

use crate::capture::Alarms;
use crate::capture::feed::{Cursor, Feed, Pass, Progress, TransactionContext};
use crate::database::Backend;
use crate::io_mode::IoMode;

/// The details of this many commits are kept.
const RECENT: usize = 1024;

/// A fetch waits this long for a pass, and then reads the database.
const PATIENCE: Duration = Duration::from_millis(100);

/// A statement that may have committed writes.
pub(crate) struct Commit {
    pub(crate) began: Instant,
    /// The application is told that it succeeded.
    pub(crate) succeeded: bool,
    pub(crate) streaming: Option<Streaming>,
}

/// A write that was reported when its first rows arrived. If it returns many, it had not yet committed.
#[derive(Clone)]
pub(crate) struct Streaming {
    /// The start of its SQL, by which the server's list of running statements is searched.
    pub(crate) prefix: String,
    pub(crate) reported: Instant,
}

/// The commits that a source has not drained.
pub(crate) struct Owed {
    /// The number of the last.
    pub(super) last: u64,
    /// When the earliest began, or a time before that.
    pub(super) since: Instant,
    pub(super) streaming: Vec<Streaming>,
}

/// The commits of all the plain connections of one cache, numbered from 1.
#[derive(Default)]
pub(crate) struct CommitLog {
    last: AtomicU64,
    last_succeeded: AtomicU64,
    recent: Mutex<VecDeque<Commit>>,
    pub(crate) alarms: Alarms,
    /// The sources on a primary whose relays have worked. A replica's fetches wait for these.
    primaries: Mutex<Vec<Weak<Drained>>>,
    /// The application has asked for an instrumentation.
    pub(crate) is_in_use: AtomicBool,
}

impl CommitLog {
    pub(crate) fn add(&self, commit: Commit) {
        let mut recent = self.recent.lock();
        let number = self.last() + 1;
        if commit.succeeded {
            self.last_succeeded.store(number, Ordering::SeqCst);
        }
        if recent.len() == RECENT {
            recent.pop_front();
        }
        recent.push_back(commit);
        self.last.store(number, Ordering::SeqCst);
        drop(recent);
        self.alarms.ring();
    }

    #[inline]
    pub(crate) fn last(&self) -> u64 {
        self.last.load(Ordering::SeqCst)
    }

    pub(crate) fn last_succeeded(&self) -> u64 {
        self.last_succeeded.load(Ordering::SeqCst)
    }

    /// What a pass that begins now will cover.
    pub(crate) fn owed_by(&self, drained: &Drained) -> Option<Owed> {
        let recent = self.recent.lock();
        let last = self.last();
        let count = usize::try_from(last.checked_sub(drained.up_to.load(Ordering::SeqCst))?).unwrap_or(usize::MAX);
        let newest_first = || recent.iter().rev().take(count);
        let earliest = newest_first().map(|commit| commit.began).min()?;
        let mut streaming: Vec<Streaming> = Vec::new();
        for one in newest_first().filter_map(|commit| commit.streaming.as_ref()) {
            if streaming.iter().all(|later| later.prefix != one.prefix) {
                streaming.push(one.clone());
            }
        }
        Some(Owed {
            last,
            since: if count <= recent.len() { earliest } else { earliest.checked_sub(PATIENCE).unwrap_or(earliest) },
            streaming,
        })
    }

    pub(crate) fn add_primary(&self, drained: &Arc<Drained>) {
        let mut primaries = self.primaries.lock();
        primaries.retain(|known| known.strong_count() > 0 && !std::ptr::eq(known.as_ptr(), Arc::as_ptr(drained)));
        primaries.push(Arc::downgrade(drained));
    }

    pub(crate) fn primaries(&self) -> Vec<Arc<Drained>> {
        self.primaries.lock().iter().filter_map(Weak::upgrade).filter(|drained| drained.has_relay()).collect()
    }
}

/// How far one source has drained the [`CommitLog`].
#[derive(Default)]
pub(crate) struct Drained {
    up_to: AtomicU64,
    /// The last pass failed or was too long in coming, so fetches do not wait for the next.
    overdue: AtomicBool,
    /// A pass is under way.
    busy: AtomicBool,
    changed: Event,
    relays: AtomicUsize,
    /// What the passes of fetches carry from one to the next. A relay has its own.
    pub(crate) progress: Mutex<Progress>,
}

impl Drained {
    #[inline]
    pub(crate) fn covers(&self, commit: u64) -> bool {
        self.up_to.load(Ordering::SeqCst) >= commit
    }

    pub(crate) fn is_overdue(&self) -> bool {
        self.overdue.load(Ordering::SeqCst)
    }

    pub(crate) fn has_relay(&self) -> bool {
        self.relays.load(Ordering::SeqCst) > 0
    }

    /// Counts a relay for as long as the result lives.
    pub(crate) fn count_relay(self: &Arc<Self>) -> CountedRelay {
        self.relays.fetch_add(1, Ordering::SeqCst);
        CountedRelay(self.clone())
    }

    /// Records the end of a pass: the last commit that it covered, or `None` if it fell short.
    pub(crate) fn passed(&self, covered: Option<u64>) {
        self.up_to.fetch_max(covered.unwrap_or(0), Ordering::SeqCst);
        self.overdue.store(covered.is_none(), Ordering::SeqCst);
        self.changed.notify(usize::MAX);
    }

    /// Waits a short time for someone else's pass to cover `commit`.
    pub(crate) async fn wait_for(&self, commit: u64, io_mode: IoMode) {
        self.wait_until(io_mode, || self.covers(commit)).await;
    }

    /// Waits a short time for the pass that is under way. Two at once are correct, but expire the same rows twice.
    pub(crate) async fn take_turn(self: &Arc<Self>, io_mode: IoMode) -> Option<Turn> {
        self.wait_until(io_mode, || !self.busy.swap(true, Ordering::SeqCst)).await.then(|| Turn(self.clone()))
    }

    async fn wait_until(&self, io_mode: IoMode, holds: impl Fn() -> bool) -> bool {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let changed = self.changed.listen();
            if holds() {
                return true;
            }
            if self.is_overdue() {
                return false;
            }
            if !io_mode.wait(changed, deadline.saturating_duration_since(Instant::now())).await {
                self.overdue.store(true, Ordering::SeqCst);
            }
        }
    }
}

/// The right to run a source's next pass.
pub(crate) struct Turn(Arc<Drained>);

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.busy.store(false, Ordering::SeqCst);
        self.0.changed.notify(usize::MAX);
    }
}

/// Tells a source's fetches that a relay will drain for them.
pub(crate) struct CountedRelay(Arc<Drained>);

impl Drop for CountedRelay {
    fn drop(&mut self) {
        self.0.relays.fetch_sub(1, Ordering::SeqCst);
    }
}

impl<DB: Backend> Feed<'_, DB> {
    /// One pass over everyone's rows, and the last of the `owed` commits if it has covered them.
    pub(crate) async fn cover(
        &mut self,
        owed: Option<Owed>,
        progress: &mut Progress,
        most_pages: usize,
    ) -> diesel::QueryResult<(Pass, Option<u64>)> {
        let mut is_early = false;
        for write in owed.iter().flat_map(|owed| &owed.streaming) {
            is_early = is_early || !self.wait_for_end(write).await;
        }
        let mut pass = Pass::new(owed.as_ref().map(|owed| owed.since), TransactionContext::Outside);
        self.run(Cursor::Everyones(progress), &mut pass, most_pages).await?;
        let covered = (pass.is_whole && !is_early).then(|| owed.map_or(0, |owed| owed.last));
        Ok((pass, covered))
    }

    async fn wait_for_end(&mut self, write: &Streaming) -> bool {
        for _ in 0..20 {
            let running = DB::DIALECT.is_running(&mut self.executor, &write.prefix, write.reported.elapsed()).await;
            if !running.unwrap_or(false) {
                return true;
            }
            self.io_mode.sleep(Duration::from_millis(1)).await;
        }
        false
    }
}
