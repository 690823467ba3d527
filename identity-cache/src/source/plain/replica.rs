//! Loading misses from a replica.
//!
//! A miss takes its lease before it asks the primary for its log position. A write before that position is on the
//! replica once the replica has replayed that far. A write after it deletes the lease when it is expired, so the fill
//! is refused.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::lender::{Lender, Lent};
use crate::database::Backend;
use crate::dialect::LogPosition;
use crate::error::{Error, Result};
use crate::session::Checkout;

/// A miss waits this long for a connection to the replica.
const CHECKOUT_TIMEOUT: Duration = Duration::from_millis(250);
/// A replica that has failed is left alone for this long.
const RETRY_AFTER: Duration = Duration::from_secs(5);
/// A busy primary is always a moment ahead, so a miss looks again after each of these pauses.
const PAUSES: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(3)];

/// An attached pool of connections to a replica.
pub(super) struct Replica<DB: Backend> {
    lender: Lender<DB>,
    failed_at: Mutex<Option<Instant>>,
    /// The last miss found the replica behind, so the next miss does not pause for it to catch up.
    is_lagging: AtomicBool,
}

impl<DB: Backend> Replica<DB> {
    pub(super) fn new(lender: Lender<DB>) -> Self {
        Self { lender, failed_at: Mutex::default(), is_lagging: false.into() }
    }

    /// A connection that sees all that `primary` has committed by now, and that may fill the cache as the primary's do.
    pub(super) async fn lend_if_caught_up(&self, primary: &Lender<DB>) -> Option<Lent<DB>> {
        if self.failed_at.lock().is_some_and(|failed| failed.elapsed() < RETRY_AFTER) {
            return None;
        }
        let mut on_primary = primary.lend(None).await.ok()?;
        if on_primary.connection().session.is_in_untracked_transaction {
            return None;
        }
        let position = DB::DIALECT.log_position(&mut on_primary.connection().executor).await;
        drop(on_primary);
        let lent = match position {
            Ok(position) => self.lend_at(&position).await,
            Err(error) => Err(error.into()),
        };
        let mut lent = lent.inspect_err(|error| self.note_failure(error)).ok()??;
        lent.connection().session.is_caught_up_replica = true;
        Some(lent)
    }

    async fn lend_at(&self, position: &LogPosition) -> Result<Option<Lent<DB>>> {
        let mut lent = self.lender.lend(Some(CHECKOUT_TIMEOUT)).await?;
        let mut conn = lent.connection();
        if conn.session.is_in_untracked_transaction {
            return Ok(None);
        }
        conn.recheck().await;
        let mut pauses = PAUSES.into_iter().filter(|_| !self.is_lagging.load(Ordering::Relaxed));
        let has_replayed = loop {
            let answer = DB::DIALECT.has_replayed(&mut conn.executor, position).await?;
            let has_replayed =
                answer.ok_or_else(|| Error::Invalid("it is not a standby of the attached primary".into()))?;
            match pauses.next().filter(|_| !has_replayed) {
                Some(pause) => self.lender.io_mode.sleep(pause).await,
                None => break has_replayed,
            }
        };
        self.is_lagging.store(!has_replayed, Ordering::Relaxed);
        Ok(has_replayed.then_some(lent))
    }

    fn note_failure(&self, error: &Error) {
        *self.failed_at.lock() = Some(Instant::now());
        let message = format!("misses are loaded from the primary while the replica cannot be used: {}", error.cause());
        self.lender.cache.warnings().once(message);
    }
}
