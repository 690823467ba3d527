//! Fetching through the application's own pool.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;

use super::lender::Lender;
use super::pools::{Attachable, DynPool};
use super::replica::Replica;
use crate::cache::Cache;
use crate::database::Backend;
use crate::entry::{Keyspace, Scope};
use crate::error::Result;
use crate::front::{Blocking, Replies};
use crate::inspect::{CacheUse, Permit, SourceState, cold_start};
use crate::io_mode::{BoxFuture, IoMode};
use crate::loader::{DynSource, ReplicaCheckout, Source, catch_up, sealed};
use crate::session::Checkout;
use crate::source::pooled::{Connections, Pooled};

/// `attach` waits this long for its first connection, and then starts without the database.
const START_TIMEOUT: Duration = Duration::from_secs(2);

/// `attach` sets a busy timeout on at most this many of a SQLite pool's connections.
const MOST_READIED: usize = 64;

/// The application's own pool of plain connections, as a [`Source`]. [`Cache::attach`] makes it. A hit through it
/// checks out no connection. Cheap to clone.
///
/// With capture on it runs a [`Relay`](crate::capture::Relay) until its last clone is dropped.
///
/// # Starting while the database is down
///
/// If `attach` gets no connection within 2 seconds, it logs a warning and returns. With `in_process` every fetch then
/// fails. With only a shared store, fetches get hits and misses fail. When
/// the database is back the triggers are verified, and if they are missing, fetches read the database. Hits need a note
/// that running processes leave in the store, which says what settings their sessions have. If processes of one namespace
/// disagree on those, there are no hits until the database is back.
pub struct Attached<DB: Backend, F: Replies = Blocking>(Pooled<AttachedPool<DB, F>>);

/// The pools behind an [`Attached`].
struct AttachedPool<DB: Backend, F> {
    primary: Arc<Lender<DB>>,
    replica: RwLock<Option<Arc<Replica<DB>>>>,
    /// The session scope that other processes have posted in the store. Hits use it until the database has been
    /// reached.
    posted_scope: Option<Scope>,
    front: PhantomData<fn() -> F>,
}

impl Cache {
    /// Fetches through a pool that the application already has: r2d2's, bb8's, deadpool's or
    /// [another](crate::PlainPool). With an async pool, this returns a future.
    ///
    /// Give the pool's connections the cache's [`instrumentation`](Self::instrumentation). Without that, their
    /// writes show only once the relay has seen them. The relay borrows a connection, and gives it back whenever the
    /// pool has no other.
    ///
    /// If no connection can be had within 2 seconds, it starts without the database: it serves hits, and verifies
    /// the triggers when it can connect.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let (_folder, url) = database_file()?;
    /// use diesel::r2d2::{ConnectionManager, Pool};
    ///
    /// let pool = Pool::new(ConnectionManager::<SqliteConnection>::new(url))?;
    /// identity_cache::capture::install(&mut pool.get()?)?;
    /// let cache = Cache::builder().capture(true).build()?;
    /// let cached = cache.attach(pool.clone())?;
    /// assert_eq!(Product::fetch(&cached, 1)?.title, "Mug");
    ///
    /// let mut conn = pool.get()?;
    /// conn.set_instrumentation(cache.instrumentation()); // usually in the pool's set-up
    /// diesel::update(products::table).set(products::title.eq("Big mug")).execute(&mut conn)?;
    /// assert_eq!(Product::fetch(&cached, 1)?.title, "Big mug");
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// With capture on, [`Error::Capture`](crate::Error::Capture) if the database answers and its triggers are
    /// missing or outdated.
    pub fn attach<F: Replies, P: Attachable<F>>(&self, pool: P) -> F::Reply<'static, Attached<P::Backend, F>> {
        F::reply(attach(self.clone(), pool.erase()))
    }
}

async fn attach<DB: Backend, F: Replies>(cache: Cache, pool: Arc<dyn DynPool<DB>>) -> Result<Attached<DB, F>> {
    let primary = Arc::new(Lender::new(cache.clone(), F::IO_MODE, pool));
    let source = primary.source.clone();
    let mut posted_scope = None;
    match primary.lend_keeping_refusal(Some(START_TIMEOUT)).await {
        Ok(mut first) => {
            first.take_refusal().map_or(Ok(()), Err)?;
            if cache.captures() && !first.is_instrumented() {
                let message = "a connection of the attached pool lacks `cache.instrumentation()`, so a fetch just \
                               after its write can return the older row until the relay's next pass";
                cache.warnings().once(message.into());
            }
            if cache.captures() && DB::DIALECT.has_one_writer() {
                ready_idle_connections(&primary).await;
            }
            cold_start::post_scope(cache.entries(), &source, F::IO_MODE).await;
        }
        Err(error) => {
            tracing::warn!(cause = error.cause(), "the database cannot be reached, so the cache starts without it");
            posted_scope = cold_start::posted_scope(cache.entries(), F::IO_MODE).await;
        }
    }
    let pools = AttachedPool { primary, replica: RwLock::default(), posted_scope, front: PhantomData };
    Pooled::new(pools, cache, source, None).map(Attached)
}

/// Borrows each idle SQLite connection once, which sets its busy timeout. The relay reads right after each write, and
/// without a timeout the application's next write could fail on the relay's lock.
async fn ready_idle_connections<DB: Backend>(primary: &Lender<DB>) {
    let mut held = Vec::new();
    while held.len() < MOST_READIED
        && primary.pool.has_idle()
        && let Ok(lent) = primary.lend(Some(Duration::from_millis(100))).await
    {
        held.push(lent);
    }
}

impl<DB: Backend, F: Replies> Attached<DB, F> {
    /// The cache that it reads through.
    #[must_use]
    pub fn cache(&self) -> &Cache {
        &self.0.cache
    }

    /// Waits until every write that was committed before this call is expired, here and in the shared store. Call it
    /// before telling another process of a write, and before a short job exits. Other processes with
    /// [`in_process`](crate::CacheBuilder::in_process) keep their own copies, so send those a [`Position`](crate::Position).
    ///
    /// It checks out a connection. If you hold one, call [`OnConnection::settle`](crate::OnConnection::settle).
    ///
    /// # Errors
    /// The database's, or [`Error::Store`](crate::Error::Store) if a server did not confirm the expiries.
    pub fn settle(&self) -> F::Reply<'_, ()> {
        F::reply(catch_up::settle(&self.0))
    }

    /// Loads misses from a PostgreSQL streaming replica, when that has replayed all that the primary had at the
    /// time of the miss, and otherwise from the primary. On other databases every miss goes to the primary.
    ///
    /// All of the pool's connections must lead to the same server for as long as they are open. This holds for all
    /// clones, and replaces an earlier replica.
    ///
    /// On a miss, the cache asks the primary for its position in the write-ahead log. A replica that is down, promoted or of
    /// another cluster is passed over.
    #[must_use]
    pub fn with_replica(self, pool: impl Attachable<F, Backend = DB>) -> Self {
        if DB::DIALECT.has_log_positions() {
            let replica = Replica::new(Lender::new(self.cache().replica(), F::IO_MODE, pool.erase()));
            *self.0.connections().replica.write() = Some(Arc::new(replica));
        }
        self
    }

    /// A handle for one request, which remembers what is fetched through it so that fetching it
    /// again costs no I/O. This process's writes show at once; those of others do not.
    #[must_use]
    pub fn memoized(&self) -> Self {
        Self(self.0.memoized())
    }
}

impl<DB: Backend, F: Replies> Clone for Attached<DB, F> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<DB: Backend, F: Replies> fmt::Debug for Attached<DB, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Attached").field("cache", self.cache()).finish_non_exhaustive()
    }
}

impl<DB: Backend, F: Replies> sealed::Sealed for Attached<DB, F> {}

impl<DB: Backend, F: Replies> Source for Attached<DB, F> {
    type Backend = DB;
    type Front = F;

    fn as_dyn(&self) -> &dyn DynSource<DB> {
        &self.0
    }
}

impl<DB: Backend, F: Replies> Connections for AttachedPool<DB, F> {
    type Backend = DB;
    const IO_MODE: IoMode = F::IO_MODE;
    const IS_PLAIN: bool = true;

    fn checkout(&self) -> BoxFuture<'_, Result<Box<dyn Checkout<DB> + '_>>> {
        Box::pin(async { Ok(Box::new(self.primary.lend(None).await?) as _) })
    }

    fn has_idle(&self) -> bool {
        self.primary.pool.has_idle()
    }

    fn permit(&self, state: &SourceState, keyspace: &Keyspace) -> Permit {
        if let Some(permit) = state.permit_if_unrestricted(&self.primary.usual_scope, keyspace) {
            return permit;
        }
        match (self.primary.usual_profile(), self.posted_scope) {
            // The tenant is a session setting, so it is unknown without a connection.
            (Some(_), _) if state.is_per_tenant(keyspace) => Permit::BYPASS,
            (Some(profile), _) => state.permit(profile, keyspace),
            (None, Some(scope)) if state.refused_at.lock().is_none() => Permit { cache_use: CacheUse::ReadOnly, scope },
            (None, _) => Permit::BYPASS,
        }
    }

    fn checkout_replica(&self) -> Option<ReplicaCheckout<'_, DB>> {
        let replica = self.replica.read().clone()?;
        Some(Box::pin(async move { Some(Box::new(replica.lend_if_caught_up(&self.primary).await?) as _) }))
    }
}
