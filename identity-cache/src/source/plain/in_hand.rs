//! Fetching through a plain connection that the caller has in hand.

use std::fmt;
use std::marker::PhantomData;
use std::sync::{Arc, LazyLock, OnceLock};

use async_lock::{Mutex, MutexGuard};

use super::instrumentation::{cache_of, record_of};
use super::loan::Loan;
use super::record::{ConnectionRecord, SharedRecord};
use crate::cache::Cache;
use crate::database::{Backend, Bare, PlainConnection};
use crate::entry::Keyspace;
use crate::error::Result;
use crate::front::{Blocking, Replies};
use crate::inspect::{Permit, Profile, SourceState};
use crate::io_mode::{BoxFuture, IoMode};
use crate::loader::{DynSource, Source, catch_up, sealed};
use crate::session::{Checkout, LocalSettings, SessionConnection};

/// The borrowed connection.
type Borrowed<'c, DB> = &'c mut (dyn PlainConnection<DB> + 'c);

/// A plain connection as a [`Source`]. [`Cache::on`] and [`cached`](crate::InHand::cached) make it.
// It has no `Drop`, so that it can be a temporary in the last expression of the block that owns the connection.
pub struct OnConnection<'c, DB: Backend, F = Blocking> {
    cache: Cache,
    connection: Mutex<Borrowed<'c, DB>>,
    /// The instrumentation's record, or else one that lasts as long as this borrow.
    record: SharedRecord,
    source: OnceLock<Arc<SourceState>>,
    in_transaction: bool,
    front: PhantomData<fn() -> F>,
}

impl Cache {
    /// Fetches through a plain connection, blocking or async, or one that is checked out of your own pool. Inside a
    /// transaction, fetches read the database, unless [`reads_in_transactions`](crate::CacheBuilder::reads_in_transactions) is on.
    ///
    /// Give the connection the cache's [`instrumentation`](Self::instrumentation). Without that, each `on` has to
    /// ask the database about the session, and the connection's writes show only once the relay has seen them.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let mut conn = plain_connection()?;
    /// let cache = Cache::in_memory();
    /// conn.set_instrumentation(cache.instrumentation());
    /// Product::fetch(&cache.on(&mut conn), 1)?;
    /// Product::fetch(&cache.on(&mut conn), 1)?;
    /// assert_eq!(cache.stats().hits, 1);
    /// # Ok(()) }
    /// ```
    pub fn on<'c, F: Replies, B: Bare<F>>(&self, connection: &'c mut B) -> OnConnection<'c, B::Backend, F> {
        let connection = connection.as_plain();
        let record = record_of(self, connection).unwrap_or_else(|| {
            let message = "a connection given to `Cache::on` lacks `cache.instrumentation()`, so each fetch asks the \
                           database about its session, and its writes are expired only by the relay";
            self.warnings().once(message.into());
            let record = SharedRecord::default();
            record.lock().is_stand_in = connection.is_shared();
            record
        });
        OnConnection::new(self.clone(), connection, record)
    }
}

impl<'c, DB: Backend, F: Replies> OnConnection<'c, DB, F> {
    fn new(cache: Cache, connection: Borrowed<'c, DB>, record: SharedRecord) -> Self {
        let known = record.lock();
        let source = match known.transactions.followed_activity().map(|activity| &activity.settings) {
            Some(LocalSettings::Read(standing)) => Some((standing.view, &standing.source)),
            _ => known.memory.as_ref().map(|memory| (memory.view, &memory.source)),
        };
        let source = source.filter(|(view, _)| *view == cache.view_id());
        let source = source.map_or_else(OnceLock::new, |(_, source)| source.clone().into());
        let in_transaction = known.is_stand_in || connection.in_transaction() || known.transactions.is_surely_open();
        drop(known);
        Self { cache, connection: Mutex::new(connection), record, source, in_transaction, front: PhantomData }
    }

    /// A source that reads through the cache whose instrumentation `connection` has. If it has none, the source reads
    /// the database.
    pub(super) fn of_instrumented(connection: Borrowed<'c, DB>) -> Self {
        static STAND_IN: LazyLock<Cache> = LazyLock::new(Cache::in_memory);
        let (cache, record) = cache_of(connection).unwrap_or_else(|| {
            let message = "a connection lacks `cache.instrumentation()`, so it knows no cache, and reads the database";
            STAND_IN.warnings().once(message.into());
            let record = SharedRecord::default();
            record.lock().is_stand_in = true;
            (STAND_IN.clone(), record)
        });
        Self::new(cache, connection, record)
    }

    /// As [`Attached::settle`](crate::Attached::settle), on this connection. It fails inside a transaction.
    pub fn settle(&self) -> F::Reply<'_, ()> {
        F::reply(catch_up::settle(self))
    }

    /// What the session may do with the cache, if that is known without asking the database.
    fn profile(&self) -> Option<(&SourceState, Profile)> {
        let source = self.source.get()?;
        let record = self.record.lock();
        let is_at_rest = !record.transactions.is_open() && !record.altered && !record.has_unfinished_effects();
        let memory = record.memory.as_ref().filter(|memory| is_at_rest && Arc::ptr_eq(&memory.source, source))?;
        let is_dated = self.cache.is_check_due(source, DB::DIALECT);
        Some((source, memory.profile.filter(|_| !is_dated)?))
    }

    /// `None` if the transaction's statements or settings are not known.
    fn permit_in_transaction(&self, keyspace: &Keyspace) -> Option<Permit> {
        let record = self.record.lock();
        let activity = record.transactions.followed_activity().filter(|_| !record.has_unfinished_effects())?;
        let (source, settings, profile) = match &activity.settings {
            LocalSettings::Read(local) => (&local.source, &local.settings, local.profile),
            LocalSettings::Unchanged => {
                let memory = record.memory.as_ref()?;
                (&memory.source, &memory.settings, memory.profile?)
            }
            LocalSettings::Changed => return None,
        };
        Arc::ptr_eq(source, self.source.get()?)
            .then(|| activity.permit(&self.cache, DB::DIALECT, (source, settings, profile), keyspace))
    }

    fn lacks_local_settings(&self, record: &ConnectionRecord) -> bool {
        let memory = record.memory.as_ref().filter(|memory| memory.view == self.cache.view_id());
        let is_sound =
            memory.is_some_and(|one| one.profile.is_some() && !one.source.has_relations_unknown_to(&one.settings));
        let settings = memory.map(|memory| &*memory.settings);
        let activity = record.transactions.followed_activity();
        activity.is_some_and(|activity| activity.lacks_settings(&self.cache, DB::DIALECT, settings, !is_sound))
    }
}

impl<DB: Backend, F> fmt::Debug for OnConnection<'_, DB, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OnConnection").field("cache", &self.cache).finish_non_exhaustive()
    }
}

impl<DB: Backend, F> sealed::Sealed for OnConnection<'_, DB, F> {}

impl<DB: Backend, F: Replies> Source for OnConnection<'_, DB, F> {
    type Backend = DB;
    type Front = F;

    fn as_dyn(&self) -> &dyn DynSource<DB> {
        self
    }
}

impl<DB: Backend, F: Replies> DynSource<DB> for OnConnection<'_, DB, F> {
    fn cache(&self) -> &Cache {
        &self.cache
    }

    fn io_mode(&self) -> IoMode {
        F::IO_MODE
    }

    fn permit(&self, keyspace: &Keyspace) -> Permit {
        let permit = match self.in_transaction {
            true => self.permit_in_transaction(keyspace),
            false => (self.profile())
                .map(|(source, profile)| self.cache.limit(source.permit(profile, keyspace), source, keyspace)),
        };
        permit.unwrap_or(Permit::BYPASS)
    }

    fn state(&self) -> Option<&SourceState> {
        let may_use_cache = !self.in_transaction || self.cache.policy().reads_in_transactions;
        self.source.get().filter(|_| may_use_cache).map(|source| &**source)
    }

    fn is_check_due(&self) -> bool {
        if self.in_transaction { self.lacks_local_settings(&self.record.lock()) } else { self.profile().is_none() }
    }

    fn checkout(&self) -> BoxFuture<'_, Result<Box<dyn Checkout<DB> + '_>>> {
        Box::pin(async {
            let mut connection = self.connection.lock().await;
            let mut loan = Loan::begin(&self.cache, F::IO_MODE, *connection, self.record.clone(), self.source.get());
            loan.session.must_stay_unaltered = F::IO_MODE != IoMode::Blocking;
            let mut lent = BorrowedConnection { connection, loan };
            lent.loan.prepare(*lent.connection).await?;
            lent.loan.warn_of_refusal();
            if let Some(source) = lent.loan.source() {
                self.source.get_or_init(|| source.clone());
            }
            Ok(Box::new(lent) as _)
        })
    }
}

/// The connection while a fetch or a write has it.
struct BorrowedConnection<'a, 'c, DB: Backend> {
    connection: MutexGuard<'a, Borrowed<'c, DB>>,
    loan: Loan,
}

impl<DB: Backend> Checkout<DB> for BorrowedConnection<'_, '_, DB> {
    fn connection(&mut self) -> SessionConnection<'_, DB> {
        self.loan.on(*self.connection)
    }

    fn is_disturbed(&self) -> bool {
        self.loan.is_disturbed()
    }
}

impl<DB: Backend> Drop for BorrowedConnection<'_, '_, DB> {
    fn drop(&mut self) {
        self.loan.end(*self.connection);
    }
}
