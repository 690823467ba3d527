//! The pools that can be attached.

use std::sync::Arc;
use std::time::Duration;

use crate::database::{Backend, PlainConnection};
use crate::error::Result;
use crate::front::{Blocking, Replies};
use crate::io_mode::BoxFuture;
use crate::source::blocking::Driver;

/// A pool of plain, blocking connections. r2d2's is one; implement this to [attach](crate::Cache::attach) another.
///
/// ```
/// # use identity_cache_doc_models::*;
/// /// Opens a connection for each use.
/// struct Unpooled(String);
///
/// impl identity_cache::PlainPool for Unpooled {
///     type Connection = SqliteConnection;
///     type Guard = SqliteConnection;
///
///     fn check_out(&self, _timeout: Option<std::time::Duration>) -> identity_cache::Result<SqliteConnection> {
///         Ok(SqliteConnection::establish(&self.0)?)
///     }
///
///     fn connection(guard: &mut SqliteConnection) -> &mut SqliteConnection {
///         guard
///     }
/// }
/// # fn main() -> identity_cache::Result<()> {
/// # let (_folder, url) = database_file()?;
/// let cached = Cache::in_memory().attach(Unpooled(url))?;
/// assert_eq!(Product::fetch(&cached, 1)?.title, "Mug");
/// # Ok(()) }
/// ```
pub trait PlainPool: Send + Sync + 'static {
    /// One of Diesel's connections.
    type Connection: Driver;
    /// Holds a connection, and gives it back when it is dropped.
    type Guard: Send + 'static;

    /// Waits for a connection: no longer than `timeout`, or with none, as long as the pool usually does.
    ///
    /// # Errors
    /// [`Error::Connection`](crate::Error::Connection) if none can be had.
    fn check_out(&self, timeout: Option<Duration>) -> Result<Self::Guard>;

    /// The connection inside `guard`.
    fn connection(guard: &mut Self::Guard) -> &mut Self::Connection;

    /// Whether a checkout would get a connection without waiting for one to come back. The relay keeps its
    /// connection while this is true, and otherwise checks one out for each pass.
    fn has_idle(&self) -> bool {
        false
    }
}

/// A pool that [`Cache::attach`](crate::Cache::attach) takes: a [`PlainPool`] or an `AsyncPlainPool`. `Front`
/// tells which, and is inferred. It is sealed.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a pool of plain Diesel connections",
    note = "`attach` takes r2d2's, bb8's or deadpool's pool by value, with identity-cache's feature of that name",
    note = "for another pool, implement `identity_cache::PlainPool` or `AsyncPlainPool`"
)]
pub trait Attachable<Front: Replies>: Send + 'static {
    /// Diesel's backend.
    type Backend: Backend;

    #[doc(hidden)]
    fn erase(self) -> Arc<dyn DynPool<Self::Backend>>;
}

/// An attached pool, with its type erased.
pub trait DynPool<DB: Backend>: Send + Sync {
    fn check_out(&self, timeout: Option<Duration>) -> BoxFuture<'_, Result<Box<dyn CheckedOut<DB>>>>;
    fn has_idle(&self) -> bool;
}

/// A connection that goes back to its pool when this is dropped.
pub trait CheckedOut<DB: Backend>: Send {
    fn plain(&mut self) -> &mut dyn PlainConnection<DB>;
}

/// The backend of a blocking pool.
type BackendOf<P> = <<P as PlainPool>::Connection as diesel::Connection>::Backend;

/// A [`PlainPool`] as a [`DynPool`].
struct BlockingPool<P>(P);

/// A [`PlainPool`]'s guard as a [`CheckedOut`].
struct BlockingGuard<P: PlainPool>(P::Guard);

impl<P: PlainPool> Attachable<Blocking> for P {
    type Backend = BackendOf<P>;

    fn erase(self) -> Arc<dyn DynPool<BackendOf<P>>> {
        Arc::new(BlockingPool(self))
    }
}

impl<P: PlainPool> DynPool<BackendOf<P>> for BlockingPool<P> {
    fn check_out(&self, timeout: Option<Duration>) -> BoxFuture<'_, Result<Box<dyn CheckedOut<BackendOf<P>>>>> {
        Box::pin(async move { Ok(Box::new(BlockingGuard::<P>(self.0.check_out(timeout)?)) as _) })
    }

    fn has_idle(&self) -> bool {
        self.0.has_idle()
    }
}

impl<P: PlainPool> CheckedOut<BackendOf<P>> for BlockingGuard<P> {
    fn plain(&mut self) -> &mut dyn PlainConnection<BackendOf<P>> {
        P::connection(&mut self.0).plain()
    }
}

#[cfg(feature = "r2d2")]
impl<M: diesel::r2d2::ManageConnection<Connection: Driver>> PlainPool for diesel::r2d2::Pool<M> {
    type Connection = M::Connection;
    type Guard = diesel::r2d2::PooledConnection<M>;

    fn check_out(&self, timeout: Option<Duration>) -> Result<Self::Guard> {
        let timeout = timeout.unwrap_or(Duration::MAX).min(self.connection_timeout());
        self.get_timeout(timeout).map_err(|error| crate::Error::Connection(error.into()))
    }

    fn connection(guard: &mut Self::Guard) -> &mut M::Connection {
        guard
    }

    fn has_idle(&self) -> bool {
        let state = self.state();
        state.idle_connections > 0 || state.connections < self.max_size()
    }
}

#[cfg(feature = "async")]
pub use asynchronous::AsyncPlainPool;

#[cfg(feature = "async")]
mod asynchronous {
    use super::*;
    use crate::error::Error;
    use crate::front::Async;
    use crate::source::asynchronous::AsyncDriver;
    use crate::source::asynchronous::driver::{AsyncExecutor, BackendOf, Holder};

    /// The longest wait for a connection. deadpool by default sets no limit, and tasks that each hold a connection
    /// and fetch through the pool would wait for each other for good.
    const LONGEST_CHECKOUT: Duration = Duration::from_secs(30);

    /// A pool of plain diesel-async connections. bb8's and deadpool's are such; implement this to
    /// [attach](crate::Cache::attach) another. It is [`PlainPool`] for tokio.
    pub trait AsyncPlainPool: Send + Sync + 'static {
        /// One of diesel-async's connections.
        type Connection: AsyncDriver;
        /// Holds a connection, and gives it back when it is dropped.
        type Guard: Send + 'static;

        /// Waits for a connection. The future is dropped if that takes over 30 seconds, and sometimes sooner.
        fn check_out(&self) -> impl Future<Output = Result<Self::Guard>> + Send;

        /// The connection inside `guard`.
        fn connection(guard: &mut Self::Guard) -> &mut Self::Connection;

        /// As [`PlainPool::has_idle`].
        fn has_idle(&self) -> bool {
            false
        }
    }

    /// An [`AsyncPlainPool`] as a [`DynPool`].
    struct TokioPool<P>(P);

    /// An [`AsyncPlainPool`]'s guard as a [`Holder`].
    struct AsyncGuard<P: AsyncPlainPool>(P::Guard);

    impl<P: AsyncPlainPool> Attachable<Async> for P {
        type Backend = BackendOf<P::Connection>;

        fn erase(self) -> Arc<dyn DynPool<Self::Backend>> {
            Arc::new(TokioPool(self))
        }
    }

    impl<P: AsyncPlainPool> DynPool<BackendOf<P::Connection>> for TokioPool<P> {
        fn check_out(
            &self,
            timeout: Option<Duration>,
        ) -> BoxFuture<'_, Result<Box<dyn CheckedOut<BackendOf<P::Connection>>>>> {
            Box::pin(async move {
                let guard = tokio::time::timeout(timeout.unwrap_or(LONGEST_CHECKOUT), self.0.check_out()).await;
                let guard =
                    guard.map_err(|_| Error::Connection("timed out waiting for one from the pool".into()))??;
                Ok(Box::new(AsyncExecutor::new(AsyncGuard::<P>(guard))) as _)
            })
        }

        fn has_idle(&self) -> bool {
            self.0.has_idle()
        }
    }

    impl<P: AsyncPlainPool> Holder for AsyncGuard<P> {
        type Connection = P::Connection;

        fn held(&mut self) -> &mut P::Connection {
            P::connection(&mut self.0)
        }
    }

    impl<P: AsyncPlainPool> CheckedOut<BackendOf<P::Connection>> for AsyncExecutor<AsyncGuard<P>> {
        fn plain(&mut self) -> &mut dyn PlainConnection<BackendOf<P::Connection>> {
            self
        }
    }

    #[cfg(feature = "bb8")]
    impl<M: bb8::ManageConnection<Connection: AsyncDriver, Error: std::error::Error + Sync>> AsyncPlainPool
        for bb8::Pool<M>
    {
        type Connection = M::Connection;
        type Guard = bb8::PooledConnection<'static, M>;

        async fn check_out(&self) -> Result<Self::Guard> {
            self.get_owned().await.map_err(|error| Error::Connection(error.into()))
        }

        fn connection(guard: &mut Self::Guard) -> &mut M::Connection {
            guard
        }

        fn has_idle(&self) -> bool {
            let state = self.state();
            state.idle_connections > 0 || state.connections < self.config().max_size
        }
    }

    #[cfg(feature = "deadpool")]
    impl<M> AsyncPlainPool for deadpool::managed::Pool<M>
    where
        M: deadpool::managed::Manager<Type: AsyncDriver, Error: std::error::Error + Sync> + 'static,
    {
        type Connection = M::Type;
        type Guard = deadpool::managed::Object<M>;

        async fn check_out(&self) -> Result<Self::Guard> {
            self.get().await.map_err(|error| Error::Connection(error.into()))
        }

        fn connection(guard: &mut Self::Guard) -> &mut M::Type {
            guard
        }

        fn has_idle(&self) -> bool {
            let status = self.status();
            status.available > 0 || status.size < status.max_size
        }
    }
}
