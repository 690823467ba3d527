//! A relay's pass over everyone's outbox rows.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use diesel::QueryResult;

use super::commits::Owed;
use super::confirmed::MOST_ROWS;
use super::drain::{Drain, GRACE};
use super::writer::DELETE_AT;
use crate::database::Backend;
use crate::dialect::{Deleter, Executor, OUTBOX, PAGE, Position};
use crate::entry::Invalidation;
use crate::key::Values;

/// On a database with one writer, a relay deletes only after nobody has written for this long.
const QUIET: Duration = Duration::from_secs(1);

/// A pass looks this many times, a millisecond apart, for the end of a write that is still sending rows.
const STREAMING_LOOKS: usize = 20;

/// What a relay carries from one pass to the next.
#[derive(Default)]
pub(crate) struct RelayProgress {
    /// The last row of each writer that has been queued while a store is down. Those rows stay in the
    /// outbox, and sending them again would make each pass slower than the last.
    queued: HashMap<i64, i64>,
    /// Where ids are in commit order, every row up to here is confirmed.
    done_up_to: Position,
    /// The last answer to the dialect's activity query, and since when it has been that.
    activity: Option<(Vec<Values>, Instant)>,
}

/// One pass through the outbox, as far as it has got.
#[derive(Default)]
pub(crate) struct Pass {
    after: Option<Position>,
    /// The plain connections' commits that it is to cover.
    owed: Option<Owed>,
    /// One of those may have committed only after the pass began.
    is_early: bool,
    pub(crate) finished: bool,
    /// It has read the outbox to its end. It finishes sooner if every store is down.
    pub(super) is_whole: bool,
    pub(crate) expired: usize,
    /// Rows that this release cannot read, or whose expiry the store did not confirm.
    pub(crate) left: usize,
    /// The age of the oldest row that was still to be expired.
    pub(crate) lag_milliseconds: u64,
}

impl Pass {
    pub(crate) fn covering(owed: Option<Owed>) -> Self {
        Self { owed, ..Self::default() }
    }

    /// The number of the last commit that it has covered, or `None` if it fell short.
    pub(crate) fn covered(&self) -> Option<u64> {
        (self.is_whole && !self.is_early).then(|| self.owed.as_ref().map_or(0, |owed| owed.last))
    }
}

impl<DB: Backend> Drain<'_, DB> {
    /// Expires the next page of `pass`.
    pub(crate) async fn relay_page(&mut self, progress: &mut RelayProgress, pass: &mut Pass) -> QueryResult<()> {
        let router = &self.entries.shared.router;
        if pass.after.is_none() && !router.any_down() {
            progress.queued.clear();
        }
        for write in pass.owed.iter_mut().flat_map(|owed| std::mem::take(&mut owed.streaming)) {
            pass.is_early = pass.is_early || !self.wait_for_end(&write).await;
        }
        let page = DB::DIALECT.read_all(&mut self.executor, pass.after.unwrap_or(progress.done_up_to)).await?;
        let seen_at = Instant::now();
        let mut rows = self.confirmed.unconfirmed(&page.rows);
        let unconfirmed = rows.len();
        pass.lag_milliseconds = rows.iter().map(|row| row.age_milliseconds).fold(pass.lag_milliseconds, u64::max);
        rows.retain(|row| progress.queued.get(&row.position.writer).is_none_or(|last| row.position.id > *last));

        let sent = self.send(&page, &rows, &mut Vec::new()).await?;
        let expired = if sent.confirmed { sent.understood.len() } else { 0 };
        if expired > 0 {
            self.confirmed.add(sent.understood, seen_at + GRACE);
        } else {
            progress.queued.extend(sent.understood.iter().map(|row| (row.writer, row.id)));
        }
        pass.expired += expired;
        pass.left += unconfirmed - expired;
        pass.after = page.rows.last().map(|row| row.position);
        pass.is_whole = page.rows.len() < PAGE;
        pass.finished = pass.is_whole || router.all_down();
        if let Some(owed) = pass.owed.as_ref().filter(|_| pass.is_whole && self.shares_stores)
            && owed.since.is_none_or(Self::may_have_missed_rows)
        {
            self.entries.expire(self.io_mode, &[Invalidation::Kept]).await;
        }
        if let Some(last) = pass.after.filter(|_| DB::DIALECT.has_one_writer() && pass.left == 0) {
            progress.done_up_to = last;
        }
        Ok(())
    }

    /// Returns whether the write has ended. A server that cannot be asked is taken to have no such writes.
    async fn wait_for_end(&mut self, write: &super::Streaming) -> bool {
        for _ in 0..STREAMING_LOOKS {
            let running = DB::DIALECT.is_running(&mut self.executor, &write.prefix, write.reported.elapsed()).await;
            if !running.unwrap_or(false) {
                return true;
            }
            self.io_mode.sleep(Duration::from_millis(1)).await;
        }
        false
    }

    /// For a process that has no relay to delete its confirmed rows.
    pub(crate) async fn relay_delete_if_many(&mut self, progress: &mut RelayProgress) -> QueryResult<()> {
        if self.confirmed.len() < DELETE_AT { Ok(()) } else { self.relay_delete(progress).await }
    }

    /// Deletes the confirmed rows, at a moment when that harms nobody.
    pub(crate) async fn relay_delete(&mut self, progress: &mut RelayProgress) -> QueryResult<()> {
        if !self.confirmed.has_due() {
            return Ok(());
        }
        if self.confirmed.len() >= MOST_ROWS / 2 {
            return self.delete_confirmed(Deleter::Urgent).await;
        }
        if let Some(query) = DB::DIALECT.activity_query() {
            let answer = self.executor.rows(query).await?;
            let unchanged_since = progress.activity.take().filter(|(last, _)| *last == answer).map(|(_, since)| since);
            let since = unchanged_since.unwrap_or_else(Instant::now);
            let quiet = since.elapsed() >= QUIET;
            // After one try, the next waits for another quiet spell.
            progress.activity = (!quiet).then_some((answer, since));
            if !quiet {
                return Ok(());
            }
        }
        self.delete_confirmed(Deleter::Patient).await
    }

    /// The number of rows in the outbox, less those that are expired and soon to be deleted.
    pub(crate) async fn backlog(&mut self) -> QueryResult<u64> {
        let [count] = <dyn Executor>::text_row(&mut self.executor, &format!("SELECT count(*) FROM {OUTBOX}")).await?;
        let going = if self.confirmed.is_stuck() { 0 } else { self.confirmed.len() };
        Ok(count.parse().unwrap_or(0u64).saturating_sub(going as u64))
    }
}
