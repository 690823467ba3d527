//! A relay's pass over everyone's outbox rows.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use diesel::QueryResult;

use super::confirmed::MOST_ROWS;
use super::drain::{Drain, GRACE};
use crate::database::Backend;
use crate::dialect::{Deleter, Executor, OUTBOX, PAGE, Position};
use crate::key::Values;

/// On a database with one writer, a relay deletes only after nobody has written for this long.
const QUIET: Duration = Duration::from_secs(1);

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
    pub(crate) finished: bool,
    pub(crate) expired: usize,
    /// Rows that this release cannot read, or whose expiry the store did not confirm.
    pub(crate) left: usize,
    /// The age of the oldest row that was still to be expired.
    pub(crate) lag_milliseconds: u64,
}

impl<DB: Backend> Drain<'_, DB> {
    /// Expires the next page of `pass`.
    pub(crate) async fn relay_page(&mut self, progress: &mut RelayProgress, pass: &mut Pass) -> QueryResult<()> {
        let router = &self.entries.shared.router;
        if pass.after.is_none() && !router.any_down() {
            progress.queued.clear();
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
            self.io_mode.sleep(GRACE.saturating_sub(seen_at.elapsed())).await;
            self.confirmed.add(sent.understood);
        } else {
            progress.queued.extend(sent.understood.iter().map(|row| (row.writer, row.id)));
        }
        pass.expired += expired;
        pass.left += unconfirmed - expired;
        pass.after = page.rows.last().map(|row| row.position);
        pass.finished = page.rows.len() < PAGE || router.all_down();
        if let Some(last) = pass.after.filter(|_| DB::DIALECT.has_one_writer() && pass.left == 0) {
            progress.done_up_to = last;
        }
        Ok(())
    }

    /// Deletes the confirmed rows, at a moment when that harms nobody.
    pub(crate) async fn relay_delete(&mut self, progress: &mut RelayProgress) -> QueryResult<()> {
        if self.confirmed.len() == 0 {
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
