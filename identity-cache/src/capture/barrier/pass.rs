//! The pass that covers a barrier's commits.

use std::sync::OnceLock;
use std::sync::atomic::Ordering;
use std::time::Instant;

use diesel::QueryResult;

use super::{Barrier, Debt, Unfinished};
use crate::capture::feed::{Cursor, CursorPosting, Feed, Pass};
use crate::database::Backend;

/// The right to run a database's next pass.
struct Turn<'a>(&'a Barrier);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.is_passing.store(false, Ordering::SeqCst);
        self.0.changed.notify(usize::MAX);
    }
}

/// What a pass has to cover, as it stood when the pass began.
struct Outset {
    last: u64,
    since: Option<Instant>,
    unfinished: Vec<Unfinished>,
    /// The new commit number given to the `unfinished` writes. This pass covers it too, if they all turn out to have
    /// ended.
    next_number: u64,
}

impl Barrier {
    /// Runs `pass` over all clients' changes, and releases the reads that were waiting for it. Does nothing if another
    /// caller's pass has covered `awaited` meanwhile.
    pub(crate) async fn pass<DB: Backend>(
        &self,
        feed: &mut Feed<'_, DB>,
        pass: &mut Pass,
        awaited: Option<Debt>,
        most_pages: usize,
    ) -> QueryResult<()> {
        // Two passes at once are correct, but expire the same rows twice.
        let is_covered = || awaited.is_some_and(|debt| self.covers(debt.last));
        let turn = OnceLock::new();
        let takes_turn = || !self.is_passing.swap(true, Ordering::SeqCst) && turn.set(Turn(self)).is_ok();
        self.wait_until(feed.io_mode, || is_covered() || takes_turn()).await;
        if is_covered() {
            return Ok(());
        }
        let began = feed.log.and_then(|_| self.now());
        let mut outset = self.outset();
        let mut ended = Vec::new();
        if !outset.unfinished.is_empty() {
            let asked = Instant::now();
            let running = DB::DIALECT.running_writes(&mut feed.executor).await.ok();
            ended.extend(outset.unfinished.extract_if(.., |write| !write.is_among(running.as_deref(), asked)));
        }
        pass.owed_since = outset.since;
        let passed = match feed.log {
            Some(log) => {
                feed.confirmed.clear();
                feed.follow(log, &self.follower, pass).await
            }
            None => {
                let mut progress = std::mem::take(&mut *self.progress.lock());
                let passed = feed.run(Cursor::Everyones(&mut progress), pass, most_pages).await;
                *self.progress.lock() = progress;
                passed
            }
        };
        match pass.is_complete {
            true => {
                self.prove(began);
                self.cover(outset, &ended);
            }
            false => self.pass_failed(),
        }
        passed
    }

    /// Numbers a commit whose own connection will wait for its pass. No read is held up for it.
    pub(crate) fn number_awaited(&self, began: Instant) -> Debt {
        Debt { last: self.number(&mut self.owed.lock(), began, true, []), last_succeeded: 0 }
    }

    /// Whether a pass on one of the application's connections must post the cursor and trim the log. It must if no
    /// relay runs.
    pub(crate) fn callers_cursor_posting(&self) -> CursorPosting {
        if self.has_relay() { CursorPosting::None } else { CursorPosting::AsCaller }
    }

    /// Takes a snapshot of what the pass must cover. A write that is still running can end at any moment, and reads
    /// that begin after its end must wait for a later pass. So such a write gets a new commit number before the server
    /// is asked which statements are running.
    fn outset(&self) -> Outset {
        let mut owed = self.owed.lock();
        let last = self.last();
        let since = owed.commits.iter().map(|(_, began)| *began).min();
        let unfinished = owed.unfinished.clone();
        if !unfinished.is_empty() {
            self.number(&mut owed, Instant::now(), true, unfinished.iter().map(|write| &write.reached));
        }
        Outset { last, since, unfinished, next_number: self.last() }
    }

    fn cover(&self, outset: Outset, ended: &[Unfinished]) {
        let covered = if outset.unfinished.is_empty() { outset.next_number } else { outset.last };
        let mut owed = self.owed.lock();
        owed.commits.retain(|(number, _)| *number > covered);
        owed.unfinished.retain(|write| !ended.iter().any(|one| one.is_same_write(write)));
        for looked_at in outset.unfinished {
            if let Some(write) = owed.unfinished.iter_mut().find(|write| write.is_same_write(&looked_at)) {
                *write = looked_at;
            }
        }
        self.covered.fetch_max(covered, Ordering::SeqCst);
        drop(owed);
        self.is_overdue.store(false, Ordering::SeqCst);
        self.changed.notify(usize::MAX);
    }

    /// Stops reads from waiting for passes, until one succeeds.
    pub(crate) fn pass_failed(&self) {
        self.is_overdue.store(true, Ordering::SeqCst);
        self.changed.notify(usize::MAX);
    }

    /// Whether the last pass found a write of this process still running.
    pub(crate) fn has_running_write(&self) -> bool {
        self.owed.lock().unfinished.iter().any(|write| write.is_certain)
    }
}
