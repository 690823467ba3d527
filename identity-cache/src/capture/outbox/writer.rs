//! A connection's expiry of its own outbox rows, between its commit and its return.

use std::time::{Duration, Instant};

use diesel::QueryResult;

use super::drain::{Drain, GRACE};
use super::relay::{Pass, RelayProgress};
use crate::database::Backend;
use crate::dialect::{Bookmark, Deleter, PAGE};
use crate::entry::Invalidation;
use crate::error::cause;

/// A writer deletes confirmed rows once this many have gathered, which a relay seldom lets happen.
pub(super) const DELETE_AT: usize = 128;

/// Where ids can restart, a bookmark hides new rows from their writer for this long at most.
const BOOKMARK_LIFETIME: Duration = Duration::from_secs(5);

/// Where a writer reads the outbox from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TransactionContext {
    Outside,
    /// A transaction that has just begun, and that will be begun again. Nothing can be deleted in it.
    JustBegun,
    /// A test's transaction. Its rows will be rolled back, and their ids may be used again.
    InTest,
}

impl<DB: Backend> Drain<'_, DB> {
    /// Expires the rows past `bookmark`, whose commit began at `since`. `also` goes along with the first
    /// page, and is left to the caller if that cannot be read.
    ///
    /// It goes on while every store is down, to queue the keys. Their rows stay for a relay.
    pub(crate) async fn own_rows(
        &mut self,
        bookmark: &mut Bookmark,
        since: Option<Instant>,
        transaction: TransactionContext,
        also: &mut Vec<Invalidation>,
    ) -> QueryResult<()> {
        // While a store is down, reading from the beginning would queue the same keys again.
        if DB::DIALECT.ids_can_restart() && !self.entries.shared.router.any_down() {
            bookmark.forget_after(BOOKMARK_LIFETIME);
        }
        let mut scratch;
        let bookmark = match transaction {
            TransactionContext::InTest => {
                scratch = bookmark.clone();
                &mut scratch
            }
            TransactionContext::Outside | TransactionContext::JustBegun => bookmark,
        };
        loop {
            let page = DB::DIALECT.read_own(&mut self.executor, bookmark, self.state).await?;
            if since.is_some_and(Self::may_have_missed_rows) {
                also.push(Invalidation::Kept);
            }
            let sent = self.send(&page, &self.confirmed.unconfirmed(&page.rows), also).await?;
            bookmark.advance(&page.rows);
            if sent.confirmed && transaction != TransactionContext::InTest && !sent.understood.is_empty() {
                self.confirmed.add(sent.understood, Instant::now());
                self.confirmed.alarms.ring();
            }
            if transaction == TransactionContext::Outside {
                self.delete_if_many().await;
            }
            if page.rows.len() < PAGE {
                return Ok(());
            }
        }
    }

    /// As [`own_rows`](Self::own_rows), for a writer that cannot tell its rows from the others'.
    pub(crate) async fn everyones_rows(
        &mut self,
        since: Option<Instant>,
        transaction: TransactionContext,
        also: &mut Vec<Invalidation>,
    ) -> QueryResult<()> {
        let mut progress = RelayProgress::default();
        let mut pass = Pass::default();
        while !pass.is_whole {
            self.relay_page(&mut progress, &mut pass).await?;
        }
        if since.is_some_and(Self::may_have_missed_rows) {
            also.push(Invalidation::Kept);
        }
        if transaction == TransactionContext::Outside {
            self.delete_if_many().await;
        }
        Ok(())
    }

    /// Whether another process may have deleted rows of a commit that began at `since`, unseen by our local tiers:
    /// its relay after the grace, and where there is one writer at a time, any of its writers at once.
    pub(super) fn may_have_missed_rows(since: Instant) -> bool {
        DB::DIALECT.has_one_writer() || since.elapsed() >= GRACE
    }

    async fn delete_if_many(&mut self) {
        if self.confirmed.len() >= DELETE_AT
            && let Err(error) = self.delete_confirmed(Deleter::Urgent).await
        {
            tracing::warn!(cause = cause(&error), "expired outbox rows could not be deleted");
        }
    }
}
