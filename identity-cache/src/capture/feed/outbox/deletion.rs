//! Deleting the outbox rows whose expiry is confirmed, at a moment when that harms nobody.

use std::time::{Duration, Instant};

use diesel::QueryResult;

use super::confirmed::MOST_ROWS;
use crate::capture::feed::Feed;
use crate::database::Backend;
use crate::dialect::{Deleter, Executor, OUTBOX, OutboxRowId, PAGE};
use crate::error::cause;
use crate::key::Values;

/// Writers and fetches delete confirmed rows once this many have gathered, which a relay seldom lets happen.
const DELETE_AT: usize = 128;

/// The most pages deleted in one call, since the caller has other work waiting.
const PAGES_AT_ONCE: usize = 2;

/// On a database with one writer, a relay deletes only after nobody has written for this long.
const QUIET: Duration = Duration::from_secs(1);

/// The last result of the dialect's activity query, and the time since which it has not changed.
pub(crate) type Quiet = Option<(Vec<Values>, Instant)>;

impl<DB: Backend> Feed<'_, DB> {
    /// Deletes confirmed rows if enough have accumulated. It is for a connection that has just committed, and so does
    /// not wait for the database to be idle.
    pub(crate) async fn delete_as_writer(&mut self) {
        if self.confirmed.len() >= DELETE_AT {
            warn_of(self.delete_confirmed(Deleter::Urgent).await);
        }
    }

    /// Deletes confirmed rows as a relay would, if enough have accumulated. It is for a process that has no relay.
    pub(crate) async fn delete_without_relay(&mut self) {
        if self.confirmed.len() >= DELETE_AT {
            let mut quiet = self.confirmed.quiet_for_fetches.lock().take();
            warn_of(self.delete_as_relay(&mut quiet).await);
            *self.confirmed.quiet_for_fetches.lock() = quiet;
        }
    }

    pub(crate) async fn delete_as_relay(&mut self, quiet: &mut Quiet) -> QueryResult<()> {
        if !self.confirmed.has_due() {
            return Ok(());
        }
        if self.confirmed.len() >= MOST_ROWS / 2 {
            return self.delete_confirmed(Deleter::Urgent).await;
        }
        if let Some(query) = DB::DIALECT.activity_query() {
            let answer = self.executor.rows(query).await?;
            let unchanged_since = quiet.take().filter(|(last, _)| *last == answer).map(|(_, since)| since);
            let since = unchanged_since.unwrap_or_else(Instant::now);
            *quiet = Some((answer, since));
            if since.elapsed() < QUIET {
                return Ok(());
            }
        }
        let before = self.confirmed.len();
        let deleted = self.delete_confirmed(Deleter::Patient).await;
        // If nothing was deleted, the next attempt waits for another idle period.
        quiet.take_if(|_| self.confirmed.len() >= before);
        deleted
    }

    /// The number of rows in the outbox, less those that are expired and soon to be deleted.
    pub(crate) async fn backlog(&mut self) -> QueryResult<u64> {
        let [count] = <dyn Executor>::text_row(&mut self.executor, &format!("SELECT count(*) FROM {OUTBOX}")).await?;
        let going = if self.confirmed.is_stuck() { 0 } else { self.confirmed.len() };
        Ok(count.parse().unwrap_or(0u64).saturating_sub(going as u64))
    }

    /// Deletes the rows that are confirmed by now, unless that would be in anyone's way.
    async fn delete_confirmed(&mut self, deleter: Deleter) -> QueryResult<()> {
        let confirmed = self.confirmed;
        let Some(_deleting) = confirmed.begin_deleting() else { return Ok(()) };
        for _ in 0..confirmed.len().div_ceil(PAGE).min(PAGES_AT_ONCE) {
            let rows = confirmed.next_batch();
            if rows.is_empty() {
                break;
            }
            match self.delete(&rows, deleter).await {
                Ok(true) => confirmed.deleted(&rows),
                Ok(false) => break,
                // Another connection is using the file.
                Err(error) if error.to_string().contains("is locked") => break,
                Err(error) => {
                    confirmed.delete_failed();
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    async fn delete(&mut self, rows: &[OutboxRowId], deleter: Deleter) -> QueryResult<bool> {
        let Some(deletion) = DB::DIALECT.deletion(&mut self.executor, rows, deleter).await? else { return Ok(false) };
        // The cleanup statements are recorded first, in case this future is dropped.
        let earlier = self.cleanup_sql.len();
        self.cleanup_sql.extend(deletion.cleanup_sql);
        let deleted = self.executor.script(&deletion.script).await;
        while deleted.is_err() && self.cleanup_sql.len() > earlier {
            let _ = self.executor.script(&self.cleanup_sql[self.cleanup_sql.len() - 1]).await;
            self.cleanup_sql.pop();
        }
        self.cleanup_sql.truncate(earlier);
        deleted.map(|()| true)
    }
}

fn warn_of(deleted: QueryResult<()>) {
    if let Err(error) = deleted {
        tracing::warn!(cause = cause(&error), "expired outbox rows could not be deleted");
    }
}
