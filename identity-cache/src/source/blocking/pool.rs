use std::fmt;
use std::sync::Arc;

use diesel::r2d2::{self, R2D2Connection};

use super::{CachedConnection, Driver};
use crate::cache::Cache;
use crate::capture::Relay;
use crate::error::{Error, Result, hide_password};
use crate::front::Blocking;
use crate::inspect::SourceState;
use crate::io_mode::{BoxFuture, IoMode};
use crate::loader::{DynSource, Source, sealed};
use crate::session::{Checkout, SessionConnection};
use crate::source::pooled::{Connections, Pooled};

/// A connection that is checked out of a [`Pool`].
pub type PooledConnection<C> = r2d2::PooledConnection<ConnectionManager<C>>;

/// r2d2's builder for a pool of cached connections.
type Builder<C> = r2d2::Builder<ConnectionManager<C>>;
/// Opens a plain connection.
type Connect<C> = dyn Fn() -> Result<C> + Send + Sync;

/// Makes [`CachedConnection`]s for r2d2, for those who set up their own pool.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// use identity_cache::{ConnectionManager, Pool};
///
/// let manager = ConnectionManager::with_connector(&Cache::in_memory(), plain_connection);
/// let pool = Pool::new(manager, |pool| pool.max_size(1))?;
/// assert_eq!(Product::fetch(&pool, 1)?.title, "Mug");
/// # Ok(()) }
/// ```
pub struct ConnectionManager<C> {
    connect: Arc<Connect<C>>,
    cache: Cache,
    state: Arc<SourceState>,
}

impl<C: Driver> ConnectionManager<C> {
    /// Connects to `url`.
    pub fn new(cache: &Cache, url: impl Into<String>) -> Self {
        let url = url.into();
        Self::with_connector(cache, move || C::establish(&url).map_err(|error| hide_password(&error, &url)))
    }

    /// Gets its plain connections from `connect`, which can set a tenant's `search_path` or SQLite's
    /// pragmas. The relay's connection comes from there too.
    pub fn with_connector(cache: &Cache, connect: impl Fn() -> Result<C> + Send + Sync + 'static) -> Self {
        Self { connect: Arc::new(connect), cache: cache.clone(), state: Arc::default() }
    }

    fn open(&self) -> Result<CachedConnection<C>> {
        CachedConnection::open((self.connect)()?, self.cache.clone(), Some(&self.state))
    }
}

impl<C: Driver + R2D2Connection> r2d2::ManageConnection for ConnectionManager<C> {
    type Connection = CachedConnection<C>;
    type Error = Error;

    fn connect(&self) -> Result<CachedConnection<C>> {
        self.open()
    }

    fn is_valid(&self, connection: &mut CachedConnection<C>) -> Result<()> {
        Ok(connection.ping()?)
    }

    fn has_broken(&self, connection: &mut CachedConnection<C>) -> bool {
        std::thread::panicking() || connection.is_broken()
    }
}

impl<C> Clone for ConnectionManager<C> {
    fn clone(&self) -> Self {
        Self { connect: self.connect.clone(), cache: self.cache.clone(), state: self.state.clone() }
    }
}

impl<C> fmt::Debug for ConnectionManager<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ConnectionManager").field("cache", &self.cache).finish_non_exhaustive()
    }
}

/// An r2d2 pool of [`CachedConnection`]s. A hit through it checks out no connection. Cheap to clone.
///
/// With capture on it runs a [`Relay`], on one more connection, until its last clone is dropped.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # let (_folder, url) = database_file()?;
/// let pool = Cache::in_memory().pool::<SqliteConnection>(&url)?;
/// Product::update_and_expire(&pool, 1, products::title.eq("Big mug"))?;
/// assert_eq!(Product::fetch(&pool, 1)?.title, "Big mug");
/// assert_eq!(products::table.count().get_result::<i64>(&mut pool.get()?)?, 2);
/// # Ok(()) }
/// ```
pub struct Pool<C: Driver + R2D2Connection>(Pooled<r2d2::Pool<ConnectionManager<C>>>);

impl Cache {
    /// A pool of up to 10 connections to the database at `url`.
    ///
    /// # Errors
    /// As [`Pool::new`].
    #[cfg(any(feature = "postgres", feature = "mysql", feature = "mariadb", feature = "sqlite"))]
    pub fn pool<C: Driver + R2D2Connection>(&self, url: impl Into<String>) -> Result<Pool<C>> {
        Pool::new(ConnectionManager::new(self, url), |pool| pool)
    }

    /// A pool of connections, once a database's feature is on.
    ///
    /// # Errors
    /// As [`Pool::new`].
    // This return type gives a single compiler error when no database feature is on. It is used only then, since `C`
    // cannot be inferred from it.
    #[cfg(not(any(feature = "postgres", feature = "mysql", feature = "mariadb", feature = "sqlite")))]
    pub fn pool<C>(&self, url: impl Into<String>) -> Result<Pool<C::Itself>>
    where
        C: super::driver::sealed::Supported<Itself: R2D2Connection>,
    {
        Pool::new(ConnectionManager::new(self, url), |pool| pool)
    }
}

impl<C: Driver + R2D2Connection> Pool<C> {
    /// Builds a pool, whose settings `configure` makes on r2d2's builder.
    ///
    /// # Errors
    /// [`Error::Connection`] if the database cannot be reached, or [`Error::Capture`] if capture is
    /// on and its triggers are missing or outdated.
    pub fn new(manager: ConnectionManager<C>, configure: impl FnOnce(Builder<C>) -> Builder<C>) -> Result<Self> {
        // Connect once first, to fail early. r2d2 would retry for half a minute, and then keep only the text of the
        // error.
        let first = manager.open()?;
        let cache = manager.cache.clone();
        let connect = manager.connect.clone();
        let state = manager.state.clone();
        let connections =
            configure(r2d2::Pool::builder()).build(manager).map_err(|error| Error::Connection(error.into()))?;
        drop(first);
        let relay = Relay::wanted(&cache).then(|| Relay::start_for(state.clone(), &cache, move || connect()));
        Pooled::new(connections, cache, state, relay.transpose()?).map(Self)
    }

    /// Checks out a connection.
    ///
    /// # Errors
    /// [`Error::Connection`] if none comes free within the pool's timeout.
    pub fn get(&self) -> Result<PooledConnection<C>> {
        self.inner().get().map_err(|error| Error::Connection(error.into()))
    }

    /// The cache that it reads through.
    #[must_use]
    pub fn cache(&self) -> &Cache {
        &self.0.cache
    }

    /// The r2d2 pool inside.
    #[must_use]
    pub fn inner(&self) -> &r2d2::Pool<ConnectionManager<C>> {
        self.0.connections()
    }

    /// A handle for one request, which remembers what is fetched through it so that fetching it
    /// again costs no I/O. This process's writes show at once; those of others do not.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let (_folder, url) = database_file()?;
    /// # let pool = Cache::in_memory().pool::<SqliteConnection>(&url)?;
    /// let request = pool.memoized();
    /// Product::fetch(&request, 1)?;
    /// Product::fetch(&request, 1)?;
    /// assert_eq!(pool.cache().stats().memo_hits, 1);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn memoized(&self) -> Self {
        Self(self.0.memoized())
    }
}

impl<C: Driver + R2D2Connection> Clone for Pool<C> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<C: Driver + R2D2Connection> fmt::Debug for Pool<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool").field("cache", self.cache()).field("state", &self.inner().state()).finish()
    }
}

impl<C: Driver + R2D2Connection> sealed::Sealed for Pool<C> {}

impl<C: Driver + R2D2Connection> Source for Pool<C> {
    type Backend = C::Backend;
    type Front = Blocking;

    fn as_dyn(&self) -> &dyn DynSource<C::Backend> {
        &self.0
    }
}

impl<C: Driver + R2D2Connection> Connections for r2d2::Pool<ConnectionManager<C>> {
    type Backend = C::Backend;
    const IO_MODE: IoMode = IoMode::Blocking;

    fn checkout(&self) -> BoxFuture<'_, Result<Box<dyn Checkout<C::Backend> + '_>>> {
        Box::pin(async {
            let mut connection = self.get().map_err(|error| Error::Connection(error.into()))?;
            connection.connection().recover().await;
            Ok(Box::new(connection) as _)
        })
    }
}

impl<C: Driver + R2D2Connection> Checkout<C::Backend> for PooledConnection<C> {
    fn connection(&mut self) -> SessionConnection<'_, C::Backend> {
        self.tracked.get_mut().connection()
    }
}
