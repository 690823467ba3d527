use std::fmt;
use std::ops::DerefMut;

use diesel_async::pooled_connection::PoolableConnection;

use super::connection::Guard;
use super::{AsyncCachedConnection, AsyncConnectionManager, AsyncDriver};
use crate::cache::Cache;
use crate::capture::Relay;
use crate::error::{Error, Result};
use crate::front::Async;
use crate::io_mode::{BoxFuture, IoMode};
use crate::loader::{DynSource, Source, sealed};
use crate::session::{Checkout, SessionConnection};
use crate::source::pooled::{Connections, Pooled};

/// A bb8 or deadpool pool of [`AsyncCachedConnection`]s; name it as `Bb8Pool<C>` or `DeadPool<C>`. A
/// hit through it checks out no connection. Cheap to clone.
///
/// With capture on it runs a [`Relay`], on one more connection, until its last clone is dropped.
///
/// ```
/// # use identity_cache_doc_models::*;
/// use diesel_async::sync_connection_wrapper::SyncConnectionWrapper;
///
/// # #[tokio::main] async fn main() -> identity_cache::Result<()> {
/// # let (_folder, url) = database_file()?;
/// let pool = Cache::in_memory().bb8_pool::<SyncConnectionWrapper<SqliteConnection>>(&url).await?;
/// let task = tokio::spawn(async move { Product::fetch(&pool, 1).await });
/// assert_eq!(task.await.unwrap()?.title, "Mug");
/// # Ok(()) }
/// ```
pub struct AsyncPool<P>(Pooled<P>);

impl<P: Connections> AsyncPool<P> {
    async fn start<C: AsyncDriver>(connections: P, manager: AsyncConnectionManager<C>) -> Result<Self> {
        let cache = manager.cache.clone();
        let state = manager.state.clone();
        let relay = if Relay::wanted(&cache) { Some(Relay::spawn(manager).await?) } else { None };
        Pooled::new(connections, cache, state, relay).map(Self)
    }

    /// The cache that it reads through.
    #[must_use]
    pub fn cache(&self) -> &Cache {
        &self.0.cache
    }

    /// The bb8 or deadpool pool inside.
    #[must_use]
    pub fn inner(&self) -> &P {
        self.0.connections()
    }

    /// A handle for one request, which remembers what is fetched through it so that fetching it
    /// again costs no I/O. This process's writes show at once; those of others do not.
    #[must_use]
    pub fn memoized(&self) -> Self {
        Self(self.0.memoized())
    }
}

impl<P> Clone for AsyncPool<P> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<P> fmt::Debug for AsyncPool<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncPool").field("cache", &self.0.cache).finish_non_exhaustive()
    }
}

impl<P> sealed::Sealed for AsyncPool<P> {}

impl<P: Connections> Source for AsyncPool<P> {
    type Backend = P::Backend;
    type Front = Async;

    fn as_dyn(&self) -> &dyn DynSource<P::Backend> {
        &self.0
    }
}

/// A pooled connection that is checked out and locked for one fetch or write.
struct LockedConnection<C: AsyncDriver, P> {
    /// First, so that it is dropped before the pool looks at the connection.
    guard: Guard<C>,
    _pooled: P,
}

impl<C: AsyncDriver, P: Send> Checkout<C::Backend> for LockedConnection<C, P> {
    fn connection(&mut self) -> SessionConnection<'_, C::Backend> {
        self.guard.connection()
    }
}

async fn lend<'a, C: AsyncDriver>(
    pooled: impl DerefMut<Target = AsyncCachedConnection<C>> + Send + 'a,
) -> Box<dyn Checkout<C::Backend> + 'a> {
    Box::new(LockedConnection { guard: pooled.lock().await, _pooled: pooled })
}

async fn ping<C: AsyncDriver>(connection: &mut AsyncCachedConnection<C>) -> Result<()> {
    Ok(diesel_async::SimpleAsyncConnection::batch_execute(connection, "SELECT 1").await?)
}

/// An [`AsyncPool`] on bb8.
#[cfg(feature = "bb8")]
pub type Bb8Pool<C> = AsyncPool<bb8::Pool<AsyncConnectionManager<C>>>;

#[cfg(feature = "bb8")]
mod with_bb8 {
    use super::*;

    type Manager<C> = AsyncConnectionManager<C>;

    impl Cache {
        /// A bb8 pool of up to 10 connections to the database at `url`.
        ///
        /// # Errors
        /// As [`Bb8Pool::new`].
        pub async fn bb8_pool<C: AsyncDriver>(&self, url: impl Into<String>) -> Result<Bb8Pool<C>> {
            Bb8Pool::new(Manager::new(self, url), |pool| pool).await
        }
    }

    impl<C: AsyncDriver> Bb8Pool<C> {
        /// Builds a pool, whose settings `configure` makes on bb8's builder.
        ///
        /// # Errors
        /// [`Error::Connection`] if the database cannot be reached, or [`Error::Capture`] if capture
        /// is on and its triggers are missing or outdated.
        pub async fn new(
            manager: Manager<C>,
            configure: impl FnOnce(bb8::Builder<Manager<C>>) -> bb8::Builder<Manager<C>>,
        ) -> Result<Self> {
            let _first = manager.open().await?;
            Self::start(configure(bb8::Pool::builder()).build(manager.clone()).await?, manager).await
        }

        /// Checks out a connection.
        ///
        /// # Errors
        /// [`Error::Connection`] if none comes free within the pool's timeout.
        pub async fn get(&self) -> Result<bb8::PooledConnection<'static, Manager<C>>> {
            self.inner().get_owned().await.map_err(|error| Error::Connection(error.into()))
        }
    }

    impl<C: AsyncDriver> bb8::ManageConnection for Manager<C> {
        type Connection = AsyncCachedConnection<C>;
        type Error = Error;

        async fn connect(&self) -> Result<Self::Connection> {
            self.open().await
        }

        async fn is_valid(&self, connection: &mut Self::Connection) -> Result<()> {
            ping(connection).await
        }

        fn has_broken(&self, connection: &mut Self::Connection) -> bool {
            std::thread::panicking() || PoolableConnection::is_broken(connection)
        }
    }

    impl<C: AsyncDriver> Connections for bb8::Pool<Manager<C>> {
        type Backend = C::Backend;
        const IO_MODE: IoMode = IoMode::Async;

        fn checkout(&self) -> BoxFuture<'_, Result<Box<dyn Checkout<C::Backend> + '_>>> {
            Box::pin(async { Ok(lend(self.get().await.map_err(|error| Error::Connection(error.into()))?).await) })
        }
    }
}

/// An [`AsyncPool`] on deadpool.
#[cfg(feature = "deadpool")]
pub type DeadPool<C> = AsyncPool<deadpool::managed::Pool<AsyncConnectionManager<C>>>;

#[cfg(feature = "deadpool")]
mod with_deadpool {
    use deadpool::managed::{self, Metrics, Object, PoolBuilder, RecycleError, RecycleResult};

    use super::*;

    type Manager<C> = AsyncConnectionManager<C>;

    impl Cache {
        /// A deadpool pool, of its default size, of connections to the database at `url`.
        ///
        /// # Errors
        /// As [`DeadPool::new`].
        pub async fn deadpool_pool<C: AsyncDriver>(&self, url: impl Into<String>) -> Result<DeadPool<C>> {
            DeadPool::new(Manager::new(self, url), |pool| pool).await
        }
    }

    impl<C: AsyncDriver> DeadPool<C> {
        /// Builds a pool, whose settings `configure` makes on deadpool's builder.
        ///
        /// # Errors
        /// [`Error::Connection`] if the database cannot be reached, or [`Error::Capture`] if capture
        /// is on and its triggers are missing or outdated.
        pub async fn new(
            manager: Manager<C>,
            configure: impl FnOnce(PoolBuilder<Manager<C>>) -> PoolBuilder<Manager<C>>,
        ) -> Result<Self> {
            let _first = manager.open().await?;
            let built = configure(managed::Pool::builder(manager.clone()).runtime(deadpool::Runtime::Tokio1)).build();
            Self::start(built.map_err(|error| Error::Invalid(error.to_string()))?, manager).await
        }

        /// Checks out a connection.
        ///
        /// # Errors
        /// [`Error::Connection`] if none can be had.
        pub async fn get(&self) -> Result<Object<Manager<C>>> {
            self.inner().get().await.map_err(|error| Error::Connection(error.into()))
        }
    }

    impl<C: AsyncDriver> managed::Manager for Manager<C> {
        type Type = AsyncCachedConnection<C>;
        type Error = Error;

        async fn create(&self) -> Result<Self::Type> {
            self.open().await
        }

        async fn recycle(&self, connection: &mut Self::Type, _: &Metrics) -> RecycleResult<Error> {
            if PoolableConnection::is_broken(connection) {
                return Err(RecycleError::message("it was returned in the middle of a transaction"));
            }
            Ok(ping(connection).await?)
        }
    }

    impl<C: AsyncDriver> Connections for managed::Pool<Manager<C>> {
        type Backend = C::Backend;
        const IO_MODE: IoMode = IoMode::Async;

        fn checkout(&self) -> BoxFuture<'_, Result<Box<dyn Checkout<C::Backend> + '_>>> {
            Box::pin(async { Ok(lend(self.get().await.map_err(|error| Error::Connection(error.into()))?).await) })
        }
    }
}
