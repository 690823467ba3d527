use std::fmt;
use std::sync::Arc;

use diesel_async::pooled_connection::PoolableConnection;
use diesel_async::{AnsiTransactionManager, TransactionManager};

use super::{AsyncCachedConnection, AsyncDriver};
use crate::cache::Cache;
use crate::capture::Relay;
use crate::error::{Result, hide_password};
use crate::inspect::SourceState;
use crate::io_mode::{BoxFuture, IoMode};
use crate::session::Checkout;
use crate::source::relay::{Opener, WorkedSource};

/// Opens a plain connection.
type Connect<C> = dyn Fn() -> BoxFuture<'static, Result<C>> + Send + Sync;

/// Makes [`AsyncCachedConnection`]s, for bb8, deadpool or a [`Relay`].
///
/// ```
/// # use identity_cache_doc_models::*;
/// use diesel_async::sync_connection_wrapper::SyncConnectionWrapper;
/// use identity_cache::{AsyncConnectionManager, Bb8Pool, DeadPool};
///
/// # #[tokio::main] async fn main() -> identity_cache::Result<()> {
/// # let (_folder, url) = database_file()?;
/// let manager = AsyncConnectionManager::<SyncConnectionWrapper<SqliteConnection>>::new(&Cache::in_memory(), url);
/// let one = Bb8Pool::new(manager.clone(), |pool| pool.max_size(2)).await?;
/// let other = DeadPool::new(manager, |pool| pool.max_size(2)).await?;
/// assert_eq!(Product::fetch(&one, 1).await?.title, Product::fetch(&other, 1).await?.title);
/// assert_eq!(one.cache().stats().hits, 1);
/// # Ok(()) }
/// ```
pub struct AsyncConnectionManager<C> {
    connect: Arc<Connect<C>>,
    pub(super) cache: Cache,
    pub(super) state: Arc<SourceState>,
}

impl<C: AsyncDriver> AsyncConnectionManager<C> {
    /// Connects to `url`.
    pub fn new(cache: &Cache, url: impl Into<String>) -> Self {
        let url: Arc<str> = url.into().into();
        Self::with_connector(cache, move || {
            let url = url.clone();
            async move { C::establish(&url).await.map_err(|error| hide_password(&error, &url)) }
        })
    }

    /// Gets its plain connections from `connect`, which can set up TLS or a tenant's `search_path`.
    pub fn with_connector<F>(cache: &Cache, connect: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<C>> + Send + 'static,
    {
        Self { connect: Arc::new(move || Box::pin(connect())), cache: cache.clone(), state: Arc::default() }
    }

    pub(super) async fn open(&self) -> Result<AsyncCachedConnection<C>> {
        AsyncCachedConnection::open((self.connect)().await?, self.cache.clone(), Some(&self.state)).await
    }
}

impl<C> Clone for AsyncConnectionManager<C> {
    fn clone(&self) -> Self {
        Self { connect: self.connect.clone(), cache: self.cache.clone(), state: self.state.clone() }
    }
}

impl<C> fmt::Debug for AsyncConnectionManager<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncConnectionManager").field("cache", &self.cache).finish_non_exhaustive()
    }
}

impl Relay {
    /// Starts a relay as a tokio task, with a connection of its own.
    ///
    /// # Errors
    /// As [`start`](Self::start).
    pub async fn spawn<C: AsyncDriver>(manager: AsyncConnectionManager<C>) -> Result<Self> {
        let cache = Self::check(&manager.cache)?;
        let state = manager.state.clone();
        let connect = move || -> BoxFuture<'static, Result<Box<dyn Checkout<C::Backend>>>> {
            let manager = manager.clone();
            Box::pin(async move { Ok(Box::new(manager.open().await?.lock().await) as _) })
        };
        let first = connect().await?;
        WorkedSource { cache, io_mode: IoMode::Async, state, supply: Box::new(Opener(connect)) }
            .start_relay(Some(first))
    }
}

/// Lets diesel-async's own pools hold the wrapper. Their `custom_setup` has to make it.
impl<C: AsyncDriver> PoolableConnection for AsyncCachedConnection<C> {
    /// A connection that a task is still finishing leaves the pool. The task keeps it alive until it is done.
    fn is_broken(&mut self) -> bool {
        let depth = AnsiTransactionManager::transaction_manager_status_mut(self).transaction_depth();
        // A raw BEGIN is unknown to Diesel, and must not be handed to the next user either.
        let is_unfit =
            self.at_rest().is_none_or(|(session, _)| session.transactions.is_left_open() && depth == Ok(None));
        is_unfit || AnsiTransactionManager::is_broken_transaction_manager(self)
    }
}
