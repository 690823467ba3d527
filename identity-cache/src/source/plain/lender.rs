//! Borrowing connections from one attached pool.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::RwLock;

use super::instrumentation::record_of;
use super::loan::Loan;
use super::pools::{CheckedOut, DynPool};
use crate::cache::Cache;
use crate::database::Backend;
use crate::error::{Error, Result};
use crate::inspect::{Profile, SharedScope, SourceState};
use crate::io_mode::IoMode;
use crate::session::{Checkout, SessionConnection};

/// One attached pool, with what is known of its database.
pub(super) struct Lender<DB: Backend> {
    pub(super) cache: Cache,
    pub(super) io_mode: IoMode,
    pub(super) pool: Arc<dyn DynPool<DB>>,
    pub(super) source: Arc<SourceState>,
    usual_profile: RwLock<Option<Profile>>,
    /// The scope of `usual_profile`, if that profile is unrestricted and may fill the cache. A hit reads this without
    /// taking a lock.
    pub(super) usual_scope: SharedScope,
}

impl<DB: Backend> Lender<DB> {
    pub(super) fn new(cache: Cache, io_mode: IoMode, pool: Arc<dyn DynPool<DB>>) -> Self {
        Self {
            cache,
            io_mode,
            pool,
            source: Arc::default(),
            usual_profile: RwLock::default(),
            usual_scope: SharedScope::default(),
        }
    }

    /// The profile of a connection with the same settings as the pool's first connection. Hits through the pool use it,
    /// since they check out no connection. `None` until the database has passed its first inspection.
    #[inline]
    pub(super) fn usual_profile(&self) -> Option<Profile> {
        *self.usual_profile.read()
    }

    /// Checks out a connection. If the database fails its first inspection, this logs why, and the connection bypasses
    /// the cache.
    pub(super) async fn lend(&self, timeout: Option<Duration>) -> Result<Lent<DB>> {
        let mut lent = self.lend_keeping_refusal(timeout).await?;
        lent.parts().loan.warn_of_refusal();
        Ok(lent)
    }

    /// As [`lend`](Self::lend), but leaves a failed inspection to [`Lent::take_refusal`].
    pub(super) async fn lend_keeping_refusal(&self, timeout: Option<Duration>) -> Result<Lent<DB>> {
        let mut connection = self.pool.check_out(timeout).await?;
        let record = record_of(&self.cache, connection.plain()).unwrap_or_default();
        let loan = Loan::begin(&self.cache, self.io_mode, connection.plain(), record, Some(&self.source));
        let mut lent = Lent(Some(Box::new(Parts { connection, loan })));
        let Parts { connection, loan } = lent.parts();
        if loan.session.is_in_untracked_transaction {
            // The pool handed out a connection inside a transaction, as with test transactions. Nothing that such a
            // pool reads or writes is committed.
            *self.source.refused_at.lock() = Some(Instant::now());
            let message = "a connection of an attached pool is inside a transaction, and reads past the cache";
            self.cache.warnings().once(message.into());
        }
        loan.prepare(connection.plain()).await?;
        if let Some(profile) = loan.session.profile {
            self.note_profile(profile);
        }
        Ok(lent)
    }

    /// Sets the usual profile, or updates it from a session with the same scope. It can change, since a standby can be
    /// promoted.
    fn note_profile(&self, profile: Profile) {
        let usual = match self.usual_profile() {
            Some(usual) if usual == profile || usual.scope != profile.scope || profile == Profile::UNKNOWN => return,
            Some(_) => Some(profile),
            None => self.source.home.get().map(|home| Profile::of(home, home).unwrap_or(Profile::UNKNOWN)),
        };
        let mut known = self.usual_profile.write();
        self.usual_scope.set(usual.and_then(Profile::scope_if_unrestricted));
        *known = usual;
    }
}

/// A checked-out connection and its session.
struct Parts<DB: Backend> {
    connection: Box<dyn CheckedOut<DB>>,
    loan: Loan,
}

impl<DB: Backend> Drop for Parts<DB> {
    fn drop(&mut self) {
        self.loan.end(self.connection.plain());
    }
}

/// A connection of an attached pool, while a fetch, a write or the relay has it. If it is dropped with work
/// unfinished, that is finished before the pool gets the connection back.
pub(super) struct Lent<DB: Backend>(Option<Box<Parts<DB>>>);

impl<DB: Backend> Lent<DB> {
    fn parts(&mut self) -> &mut Parts<DB> {
        self.0.as_mut().expect("it is taken only on drop")
    }

    pub(super) fn is_instrumented(&mut self) -> bool {
        let Parts { connection, loan } = self.parts();
        record_of(&loan.session.cache, connection.plain()).is_some()
    }

    /// Why the database failed its first inspection, if that was during this loan.
    pub(super) fn take_refusal(&mut self) -> Option<Error> {
        self.parts().loan.refusal.take()
    }
}

impl<DB: Backend> Checkout<DB> for Lent<DB> {
    fn connection(&mut self) -> SessionConnection<'_, DB> {
        let Parts { connection, loan } = self.parts();
        loan.on(connection.plain())
    }
}

impl<DB: Backend> Drop for Lent<DB> {
    fn drop(&mut self) {
        let Some(mut parts) = self.0.take() else { return };
        let session = &parts.loan.session;
        let has_work = session.in_flight.is_some()
            || session.undo.is_some()
            || !session.cleanup_sql.is_empty()
            || session.transactions.pending.has_expiries();
        if has_work || parts.connection.plain().is_busy() {
            parts.loan.session.io_mode.complete(async move {
                let Parts { connection, loan } = &mut *parts;
                if loan.session.in_flight.is_none() {
                    connection.plain().resume().await;
                }
                loan.on(connection.plain()).recover().await;
            });
        }
    }
}
