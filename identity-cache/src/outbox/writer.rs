//! A connection's expiry of its own outbox rows, between its commit and its return.

use std::time::{Duration, Instant};

use diesel::QueryResult;

use super::drain::{Drain, GRACE};
use crate::database::Backend;
use crate::dialect::{Bookmark, Deleter, PAGE};
use crate::entry::Invalidation;
use crate::error::cause;

/// A writer deletes confirmed rows once this many have gathered, which a relay seldom lets happen.
const DELETE_AT: usize = 128;

/// Where ids can restart, a bookmark hides new rows from their writer for this long at most.
const BOOKMARK_LIFETIME: Duration = Duration::from_secs(5);

/// Where a writer reads the outbox from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Vantage {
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
        vantage: Vantage,
        also: &mut Vec<Invalidation>,
    ) -> QueryResult<()> {
        // While a store is down, reading from the beginning would queue the same keys again.
        if DB::DIALECT.ids_can_restart() && !self.entries.shared.router.any_down() {
            bookmark.forget_after(BOOKMARK_LIFETIME);
        }
        let mut scratch;
        let bookmark = match vantage {
            Vantage::InTest => {
                scratch = bookmark.clone();
                &mut scratch
            }
            Vantage::Outside | Vantage::JustBegun => bookmark,
        };
        loop {
            let page = DB::DIALECT.read_own(&mut self.executor, bookmark, self.state).await?;
            // Another process may have taken some of our rows, unseen by our local tiers: its relay after
            // the grace, and where writers take everyone's rows, any of its writers at once.
            if since.is_some_and(|since| DB::DIALECT.has_one_writer() || since.elapsed() >= GRACE) {
                also.push(Invalidation::Kept);
            }
            let sent = self.send(&page, &self.confirmed.unconfirmed(&page.rows), also).await?;
            bookmark.advance(&page.rows);
            if sent.confirmed && vantage != Vantage::InTest && !sent.understood.is_empty() {
                self.confirmed.add(sent.understood);
            }
            if vantage == Vantage::Outside
                && self.confirmed.len() >= DELETE_AT
                && let Err(error) = self.delete_confirmed(Deleter::Urgent).await
            {
                tracing::warn!(cause = cause(&error), "expired outbox rows could not be deleted");
            }
            if page.rows.len() < PAGE {
                return Ok(());
            }
        }
    }
}
