//! Giving a worker its source and its connections.

use std::sync::Arc;

use super::blocking::{CachedConnection, Driver};
use super::pooled::Connections;
use crate::cache::Cache;
use crate::capture::barrier::Barrier;
use crate::capture::feed::ConfirmedRows;
use crate::capture::relay::{CatalogDigest, Chore, Host, Link, Pulse, Relay, Watched};
use crate::database::Backend;
use crate::entry::Entries;
use crate::error::{Error, Result, hide_password};
use crate::inspect::{SourceState, cold_start};
use crate::io_mode::{BoxFuture, IoMode};
use crate::policy::Policy;
use crate::session::{Checkout, SessionConnection};

/// Where a worker gets its connections.
pub(super) trait Supply<DB>: Send + Sync + 'static {
    fn connect(&self) -> BoxFuture<'_, Result<Box<dyn Checkout<DB> + '_>>>;

    /// Whether the pool that it borrows from has others to give. `None` if the connections are its own.
    fn has_idle(&self) -> Option<bool>;
}

/// Opens connections that a relay has to itself.
pub(super) struct Opener<F>(pub(super) F);

impl<DB: Backend, F> Supply<DB> for Opener<F>
where
    F: Fn() -> BoxFuture<'static, Result<Box<dyn Checkout<DB>>>> + Send + Sync + 'static,
{
    fn connect(&self) -> BoxFuture<'_, Result<Box<dyn Checkout<DB> + '_>>> {
        Box::pin(async {
            let mut connection = self.0().await?;
            connection.connection().session.stop_serving_fetches();
            Ok(connection)
        })
    }

    fn has_idle(&self) -> Option<bool> {
        None
    }
}

impl<P: Connections> Supply<P::Backend> for Arc<P> {
    fn connect(&self) -> BoxFuture<'_, Result<Box<dyn Checkout<P::Backend> + '_>>> {
        self.checkout()
    }

    fn has_idle(&self) -> Option<bool> {
        Some(P::has_idle(self))
    }
}

/// A source that a worker is to work for.
pub(crate) struct WorkedSource<DB> {
    pub(super) cache: Cache,
    pub(super) io_mode: IoMode,
    pub(super) state: Arc<SourceState>,
    pub(super) supply: Box<dyn Supply<DB>>,
}

/// What a worker is started for.
pub(crate) enum Duty<DB> {
    /// It polls for changes, on this connection if the caller has made one already.
    Relay(Option<Box<dyn Checkout<DB>>>),
    /// It inspects the database, and makes a pass over the changes only for a read that cannot make one itself.
    Inspect,
}

impl<DB: Backend> WorkedSource<DB> {
    pub(super) fn start_relay(self, first: Option<Box<dyn Checkout<DB>>>) -> Result<Relay> {
        DB::start_worker(self, Duty::Relay(first))
    }

    pub(super) fn start_without_polling(self) -> Result<Relay> {
        DB::start_worker(self, Duty::Inspect)
    }

    pub(crate) fn start(self, duty: Duty<DB>) -> Result<Relay> {
        let Duty::Relay(first) = duty else { return Relay::supervise(self.io_mode, Box::new(self), false, None) };
        let first = first.map(|mut first| {
            first.connection().session.stop_serving_fetches();
            Box::new(first) as _
        });
        Relay::supervise(self.io_mode, Box::new(self), true, first)
    }
}

impl<DB: Backend> Host for WorkedSource<DB> {
    fn entries(&self) -> &Entries {
        self.cache.entries()
    }

    fn policy(&self) -> &Policy {
        self.cache.policy()
    }

    fn shares_stores(&self) -> bool {
        !self.cache.has_private_stores()
    }

    fn barrier(&self) -> Option<&Arc<Barrier>> {
        self.state.barrier.get()
    }

    fn connect(&self) -> BoxFuture<'_, Result<Box<dyn Link + '_>>> {
        Box::pin(async { Ok(Box::new(self.supply.connect().await?) as _) })
    }

    fn can_spare_connection(&self) -> Option<bool> {
        // A source that has not passed its first inspection is retried at checkout, so until then the worker must not
        // keep its connection.
        self.supply.has_idle().map(|has_idle| has_idle && self.state.home.get().is_some())
    }

    fn needs_check(&self) -> bool {
        self.state.is_older_than(self.policy().worker_check_age())
    }

    fn ask_for_check(&self) {
        self.state.ask_for_check();
    }

    fn catalog_digest(&self) -> CatalogDigest {
        self.state.digest_to_share(self.policy(), self.cache.barriers()).unwrap_or_default()
    }

    fn rely_on(&self, theirs: CatalogDigest) -> bool {
        self.state.rely_on(theirs, self.policy(), self.cache.barriers())
    }

    fn post_scope(&self) -> BoxFuture<'_, ()> {
        Box::pin(cold_start::post_scope(self.cache.entries(), &self.state, self.io_mode))
    }
}

impl<DB: Backend> Link for Box<dyn Checkout<DB> + '_> {
    fn outbox(&mut self) -> (Option<String>, Arc<ConfirmedRows>) {
        let session = self.connection().session;
        (session.settings.as_ref().map(|settings| settings.database.clone()), session.confirmed.clone())
    }

    fn is_on_standby(&mut self) -> bool {
        self.connection().session.is_on_standby()
    }

    fn check<'a>(&'a mut self, pulse: &'a Pulse) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let SessionConnection { session, executor } = self.connection();
            let policy = session.cache.policy();
            let check_age = policy.worker_check_age();
            // A worker fills nothing, so its settings matter only while it waits for a standby's promotion.
            let settings_age = if session.is_on_standby() { check_age } else { policy.check_interval * 60 };
            let mut conn = SessionConnection { session, executor: &mut Watched(executor, pulse) };
            conn.recheck_after(settings_age, check_age).await;
        })
    }

    fn work<'a>(&'a mut self, pulse: &'a Pulse, chore: Chore<'a>) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let SessionConnection { session, executor } = self.connection();
            if session.transactions.context().is_none() {
                return Err(Error::Capture("its connection is inside a transaction".into()));
            }
            let mut conn = SessionConnection { session, executor: &mut Watched(executor, pulse) };
            let context = conn.feed_context();
            let mut done = conn.enter(conn.session_override()).await;
            if done.is_ok() {
                done = chore.run(&mut context.on(conn.executor, &mut conn.session.cleanup_sql)).await;
            }
            conn.clean_up().await;
            Ok(done?)
        })
    }
}

impl Relay {
    /// Starts a relay on a thread, with a connection of its own to `url`.
    ///
    /// # Errors
    /// If it cannot connect, or the triggers are missing or outdated.
    pub fn start<C: Driver>(cache: &Cache, url: impl Into<String>) -> Result<Self> {
        let url = url.into();
        Self::start_with(cache, move || C::establish(&url).map_err(|error| hide_password(&error, &url)))
    }

    /// As [`start`](Self::start), with plain connections from `connect`.
    ///
    /// # Errors
    /// As [`start`](Self::start).
    pub fn start_with<C: Driver>(
        cache: &Cache,
        connect: impl Fn() -> Result<C> + Send + Sync + 'static,
    ) -> Result<Self> {
        Self::start_for(Arc::default(), cache, connect)
    }

    /// A relay that also inspects the database for the pool with this `state`.
    pub(super) fn start_for<C: Driver>(
        state: Arc<SourceState>,
        cache: &Cache,
        connect: impl Fn() -> Result<C> + Send + Sync + 'static,
    ) -> Result<Self> {
        let cache = Self::check(cache)?;
        let (owner, source) = (cache.clone(), state.clone());
        let open = move || Ok(CachedConnection::open(connect()?, owner.clone(), Some(&source))?.into_checkout());
        let first = open()?;
        let supply = Box::new(Opener(move || Box::pin(std::future::ready(open())) as _));
        WorkedSource { cache, io_mode: IoMode::Blocking, state, supply }.start_relay(Some(first))
    }

    pub(super) fn wanted(cache: &Cache) -> bool {
        cache.policy().relay && Self::check(cache).is_ok()
    }

    pub(super) fn check(cache: &Cache) -> Result<Cache> {
        cache
            .captures()
            .then(|| cache.clone())
            .ok_or_else(|| Error::Invalid("a relay needs a cache with `capture(true)`, on the primary".into()))
    }
}
