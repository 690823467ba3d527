use std::fmt;
use std::sync::Arc;

use async_lock::{Mutex, MutexGuardArc};
use diesel::connection::{CacheSize, Instrumentation};
use diesel::query_builder::{AsQuery, QueryFragment, QueryId};
use diesel::result::{DatabaseErrorKind, Error as DieselError};
use diesel::{ConnectionError, ConnectionResult, QueryResult};
use diesel_async::{
    AnsiTransactionManager, AsyncConnection, AsyncConnectionCore, SimpleAsyncConnection, TransactionManager,
};
use futures_util::StreamExt;

use super::driver::{AsyncDriver, AsyncExecutor, Output, OwnedStatement, Rows, in_transaction};
use crate::cache::Cache;
use crate::database::{Backend, Owned, ReplayedRow};
use crate::entry::Keyspace;
use crate::error::{Error, Result};
use crate::front::Async;
use crate::inspect::{Permit, SourceState};
use crate::io_mode::{BoxFuture, IoMode};
use crate::loader::{DynSource, Source, sealed};
use crate::precompiled::Precompiled;
#[cfg(feature = "queries")]
use crate::query;
use crate::session::{Checkout, Classifier, Errand, Outcome, Purpose, Script, Session, SessionConnection, Verb, scan};
use crate::source::blocking::cursor::Either;
use crate::source::plain::silence;

/// A diesel-async connection, with the session that follows its statements.
pub(super) struct Tracked<C: AsyncDriver> {
    pub(super) session: Session,
    executor: AsyncExecutor<C>,
}

impl<C: AsyncDriver> Tracked<C> {
    fn connection(&mut self) -> SessionConnection<'_, C::Backend> {
        SessionConnection { session: &mut self.session, executor: &mut self.executor }
    }
}

/// Exclusive use of the connection. If it is dropped with work unfinished, the lock goes to a task
/// that waits for the statement and sends its expiries.
pub(super) struct Guard<C: AsyncDriver> {
    tracked: Option<MutexGuardArc<Tracked<C>>>,
}

impl<C: AsyncDriver> Guard<C> {
    async fn take(shared: &Arc<Mutex<Tracked<C>>>, deferring: usize) -> Self {
        let mut guard = Self { tracked: Some(shared.lock_arc().await) };
        guard.tracked().session.deferring = deferring;
        guard.connection().recover().await;
        guard
    }

    pub(super) fn tracked(&mut self) -> &mut Tracked<C> {
        self.tracked.as_mut().expect("it is taken only on drop")
    }
}

impl<C: AsyncDriver> Checkout<C::Backend> for Guard<C> {
    fn connection(&mut self) -> SessionConnection<'_, C::Backend> {
        self.tracked().connection()
    }
}

impl<C: AsyncDriver> Drop for Guard<C> {
    fn drop(&mut self) {
        if let Some(mut tracked) = self.tracked.take().filter(|tracked| !tracked.session.is_at_rest()) {
            IoMode::Async.spawn(async move { tracked.connection().recover().await });
        }
    }
}

/// A diesel-async connection that expires the cache after each commit, and that fetches read
/// through. It is [`CachedConnection`](crate::CachedConnection) for tokio.
///
/// A write or a commit whose future is dropped runs on in a task, which then sends its expiries.
///
/// ```
/// # use identity_cache_doc_models::*;
/// use diesel_async::{AsyncConnection, sync_connection_wrapper::SyncConnectionWrapper};
/// use identity_cache::AsyncCachedConnection;
///
/// # #[tokio::main] async fn main() -> identity_cache::Result<()> {
/// let plain: SyncConnectionWrapper<_> = SyncConnectionWrapper::new(plain_connection()?);
/// let mut conn = AsyncCachedConnection::new(plain, Cache::in_memory()).await?;
/// conn.transaction(async |conn| Product::update_and_expire(conn, 1, products::title.eq("Big mug")).await)
///     .await?;
/// assert_eq!(Product::fetch(&mut conn, 1).await?.title, "Big mug");
/// # Ok(()) }
/// ```
///
/// `after_commit` must be awaited. `with_inner` and `exclusive_transaction` have no async form. diesel-async's own pools can hold
/// these connections, made in `ManagerConfig::custom_setup`; start a [`Relay`](crate::capture::Relay) beside such a pool.
///
/// # Cancellation
///
/// Any future may be dropped at any point.
///
/// - A dropped fetch frees its leases.
/// - A write or a `COMMIT` that is under way runs on in a task, which then sends its expiries. The pool does not hand that
///   connection out meanwhile.
/// - If the future of a write helper, such as `update_and_expire`, is dropped before its commit, the write is rolled back.
/// - With hooks, a plain write outside a transaction and the `expire` after it are two steps, and a drop can come between
///   them. Put both in a transaction, or use a helper or capture.
pub struct AsyncCachedConnection<C: AsyncDriver> {
    shared: Arc<Mutex<Tracked<C>>>,
    cache: Cache,
    source: Arc<SourceState>,
    /// A transaction manager of our own, so that `BEGIN` and `COMMIT` pass through this wrapper even for SQLite's
    /// `SyncConnectionWrapper`.
    transactions: AnsiTransactionManager,
    classifier: Classifier,
    deferring: usize,
    /// Set inside `cache_queries`.
    caches_queries: bool,
    /// A no-op instrumentation, which `instrumentation()` returns while a background task has the connection.
    unheard: Option<fn(diesel::connection::InstrumentationEvent<'_>)>,
}

impl<C: AsyncDriver> AsyncCachedConnection<C> {
    /// Wraps `connection`.
    ///
    /// # Errors
    /// [`Error::Invalid`] if it is in a transaction. With capture on, [`Error::Capture`] if the
    /// triggers are missing or outdated.
    pub async fn new(connection: C, cache: Cache) -> Result<Self> {
        Self::open(connection, cache, None).await
    }

    pub(super) async fn open(mut connection: C, cache: Cache, pool: Option<&Arc<SourceState>>) -> Result<Self> {
        if in_transaction(&mut connection) {
            return Err(Error::Invalid("wrap an async connection first, and then begin its transaction".into()));
        }
        silence(&cache, connection.plain());
        let source = pool.cloned().unwrap_or_default();
        let session = Session::new(cache.clone(), IoMode::Async, C::Backend::DIALECT, source.clone(), false);
        let mut tracked = Tracked { session, executor: AsyncExecutor::new(connection) };
        C::Backend::run_errand(&mut tracked.connection(), Errand::Open { is_pooled: pool.is_some() }).await?;
        Ok(Self {
            shared: Arc::new(Mutex::new(tracked)),
            cache,
            source,
            transactions: AnsiTransactionManager::default(),
            classifier: Classifier::default(),
            deferring: 0,
            caches_queries: false,
            unheard: None,
        })
    }

    /// The cache that it reads through.
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    /// As [`CachedConnection::after_commit`](crate::CachedConnection::after_commit).
    pub async fn after_commit(&mut self, callback: impl FnOnce() + Send + 'static) {
        let mut guard = self.lock().await;
        guard.tracked().session.transactions.after_commit(Box::new(callback));
        guard.connection().settle().await;
    }

    /// As [`CachedConnection::memoized`](crate::CachedConnection::memoized).
    pub async fn memoized<T>(&mut self, work: impl AsyncFnOnce(&mut Self) -> T) -> T {
        let scope = BlockGuard::begin(self);
        scope.connection.cache = scope.cache.memoized();
        work(scope.connection).await
    }

    /// As [`CachedConnection::cache_queries`](crate::CachedConnection::cache_queries).
    #[cfg(feature = "queries")]
    pub async fn cache_queries<T>(&mut self, work: impl AsyncFnOnce(&mut Self) -> T) -> T {
        let scope = BlockGuard::begin(self);
        scope.connection.caches_queries = true;
        work(scope.connection).await
    }

    /// As [`CachedConnection::defer_expiry`](crate::CachedConnection::defer_expiry). If this future
    /// is dropped, a task sends the expiries.
    pub async fn defer_expiry<T>(&mut self, work: impl AsyncFnOnce(&mut Self) -> T) -> T {
        let scope = BlockGuard::begin(self);
        scope.connection.deferring += 1;
        let value = work(scope.connection).await;
        drop(Guard::take(&scope.connection.shared, scope.deferring).await);
        scope.connection.deferring = scope.deferring;
        value
    }

    pub(super) fn lock(&self) -> impl Future<Output = Guard<C>> + Send + use<C> {
        let shared = self.shared.clone();
        let deferring = self.deferring;
        async move { Guard::take(&shared, deferring).await }
    }

    /// The connection, unless a task has it or something is left to finish.
    pub(super) fn at_rest(&mut self) -> Option<(&mut Session, &mut C)> {
        let Tracked { session, executor } = Arc::get_mut(&mut self.shared)?.get_mut();
        session.is_at_rest().then_some(session).zip(executor.idle.as_mut())
    }

    async fn run(&mut self, script: Script, statement: OwnedStatement<C::Backend>) -> Output<C> {
        let commits = script.verbs[..] == [Verb::Commit];
        let mut guard = self.lock().await;
        let statement = match guard.tracked().session.answer_diagnostics(&script, || Some(statement.as_question())) {
            Some(sql) => statement.with_sql(sql),
            None => statement,
        };
        guard.tracked().session.sending(script);
        let output = guard.tracked().executor.run(statement).await;
        let output = guard.connection().conclude(output).await;
        let must_roll_back = match &output {
            Err(_) if commits => guard.tracked().session.transactions.is_open(),
            Err(DieselError::DatabaseError(kind, _)) => matches!(kind, DatabaseErrorKind::SerializationFailure),
            _ => false,
        };
        if must_roll_back {
            AnsiTransactionManager::transaction_manager_status_mut(self)
                .set_requires_rollback_maybe_up_to_top_level(true);
        }
        output
    }

    fn configure(&mut self, change: impl FnOnce(&mut C) + Send + 'static) {
        if let Some((_, connection)) = self.at_rest() {
            return change(connection);
        }
        let guard = self.lock();
        IoMode::Async.spawn(async move { guard.await.tracked().executor.idle.as_mut().map_or((), change) });
    }
}

/// Ends a block of `memoized`, `defer_expiry` or `cache_queries`, however it ends.
struct BlockGuard<'a, C: AsyncDriver> {
    connection: &'a mut AsyncCachedConnection<C>,
    cache: Cache,
    deferring: usize,
    caches_queries: bool,
}

impl<'a, C: AsyncDriver> BlockGuard<'a, C> {
    fn begin(connection: &'a mut AsyncCachedConnection<C>) -> Self {
        let AsyncCachedConnection { deferring, caches_queries, .. } = *connection;
        Self { cache: connection.cache.clone(), deferring, caches_queries, connection }
    }
}

impl<C: AsyncDriver> Drop for BlockGuard<'_, C> {
    fn drop(&mut self) {
        self.connection.caches_queries = self.caches_queries;
        self.connection.cache = self.cache.clone();
        if std::mem::replace(&mut self.connection.deferring, self.deferring) != self.deferring {
            let guard = self.connection.lock();
            IoMode::Async.spawn(async move { drop(guard.await) });
        }
    }
}

impl<C: AsyncDriver> fmt::Debug for AsyncCachedConnection<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncCachedConnection").field("cache", &self.cache).finish_non_exhaustive()
    }
}

impl<C: AsyncDriver> SimpleAsyncConnection for AsyncCachedConnection<C> {
    async fn batch_execute(&mut self, sql: &str) -> QueryResult<()> {
        let script = scan(sql, C::Backend::DIALECT, Purpose::Effects).naming(sql, &self.cache);
        self.run(script, OwnedStatement::Script(sql.into())).await.map(drop)
    }
}

/// A row from the database, or from the cache.
type LoadedRow<C> = Either<<C as AsyncDriver>::OwnedRow, ReplayedRow<<C as AsyncConnectionCore>::Backend>>;

impl<C: AsyncDriver> AsyncConnectionCore for AsyncCachedConnection<C> {
    type ExecuteFuture<'conn, 'query> = BoxFuture<'conn, QueryResult<usize>>;
    type LoadFuture<'conn, 'query> = BoxFuture<'conn, QueryResult<Rows<'conn, LoadedRow<C>>>>;
    type Stream<'conn, 'query> = Rows<'conn, LoadedRow<C>>;
    type Row<'conn, 'query> = LoadedRow<C>;
    type Backend = C::Backend;

    fn load<'conn, 'query, T>(&'conn mut self, source: T) -> Self::LoadFuture<'conn, 'query>
    where
        T: AsQuery + 'query,
        T::Query: QueryFragment<C::Backend> + QueryId + 'query,
    {
        let query = source.as_query();
        let script = self.classifier.of(&query, Purpose::Rows, &self.cache);
        if !C::STREAMS
            || self.caches_queries
            || !self.at_rest().is_some_and(|(session, _)| session.is_plain_read(&script))
        {
            #[cfg(feature = "queries")]
            let cacheable = (self.caches_queries && script.verbs[..] == [Verb::Read])
                .then(|| query::Statement::of(&query, T::Query::query_id(), query::Extent::All));
            let query = Owned::of(&query);
            return Box::pin(async move {
                #[cfg(feature = "queries")]
                if let Some(statement) = cacheable
                    && let Some(rows) = query::replay(&*self, statement?).await?
                {
                    return Ok(futures_util::stream::iter(rows).map(|row| Ok(Either::Buffered(row))).boxed());
                }
                let (_, rows) = self.run(script, OwnedStatement::Rows(query?)).await?;
                Ok(futures_util::stream::iter(rows).map(|row| Ok(Either::Live(row))).boxed())
            });
        }
        let streaming = self.at_rest().map(|(session, connection)| (session, connection.stream(query)));
        Box::pin(async move {
            let (session, rows) = streaming.ok_or(DieselError::BrokenTransactionManager)?;
            session.reading(&script);
            let rows = rows.await;
            if rows.is_err() {
                session.read_failed(Outcome::of(&rows));
            }
            let noting = move |row: &QueryResult<_>| {
                if row.is_err() {
                    session.read_failed(Outcome::of(row));
                }
            };
            Ok(rows?.inspect(noting).map(|row| row.map(Either::Live)).boxed())
        })
    }

    fn execute_returning_count<'conn, 'query, T>(&'conn mut self, source: T) -> Self::ExecuteFuture<'conn, 'query>
    where
        T: QueryFragment<C::Backend> + QueryId + 'query,
    {
        let script = self.classifier.of(&source, Purpose::Effects, &self.cache);
        let query = Owned::of(&source);
        Box::pin(async move { Ok(self.run(script, OwnedStatement::Count(query?)).await?.0) })
    }
}

impl<C: AsyncDriver> AsyncConnection for AsyncCachedConnection<C> {
    type TransactionManager = AnsiTransactionManager;

    /// Always fails: a connection with a cache of its own would not expire anyone else's.
    async fn establish(_: &str) -> ConnectionResult<Self> {
        let mend = "a cached connection needs its cache: use `AsyncCachedConnection::new` or an `AsyncPool`";
        Err(ConnectionError::BadConnection(mend.into()))
    }

    async fn begin_test_transaction(&mut self) -> QueryResult<()> {
        AnsiTransactionManager::begin_transaction_sql(self, "BEGIN").await?;
        AnsiTransactionManager::transaction_manager_status_mut(self).set_test_transaction_flag();
        self.lock().await.tracked().session.enter_test();
        Ok(())
    }

    fn transaction_state(&mut self) -> &mut AnsiTransactionManager {
        &mut self.transactions
    }

    fn instrumentation(&mut self) -> &mut dyn Instrumentation {
        match Arc::get_mut(&mut self.shared).and_then(|shared| shared.get_mut().executor.idle.as_mut()) {
            Some(connection) => connection.instrumentation(),
            None => &mut self.unheard,
        }
    }

    fn set_instrumentation(&mut self, instrumentation: impl Instrumentation) {
        let cache = self.cache.clone();
        self.configure(move |connection| {
            connection.set_instrumentation(instrumentation);
            silence(&cache, connection.plain());
        });
    }

    fn set_prepared_statement_cache_size(&mut self, size: CacheSize) {
        self.configure(move |connection| connection.set_prepared_statement_cache_size(size));
        // Applications change this setting to work behind a pooler such as PgBouncer, so the session's settings are
        // read again.
        if let Some((session, _)) = self.at_rest() {
            session.settings_outdated = true;
        }
    }
}

impl<C: AsyncDriver> sealed::Sealed for AsyncCachedConnection<C> {}

impl<C: AsyncDriver> Source for AsyncCachedConnection<C> {
    type Backend = C::Backend;
    type Front = Async;

    fn as_dyn(&self) -> &dyn DynSource<C::Backend> {
        self
    }
}

impl<C: AsyncDriver> DynSource<C::Backend> for AsyncCachedConnection<C> {
    fn cache(&self) -> &Cache {
        &self.cache
    }

    fn io_mode(&self) -> IoMode {
        IoMode::Async
    }

    /// Bypasses the cache while the connection is locked, since the holder may be in the middle of a write.
    fn permit(&self, keyspace: &Keyspace) -> Permit {
        self.shared.try_lock().map_or(Permit::BYPASS, |tracked| tracked.session.permit_without_worker(keyspace))
    }

    fn state(&self) -> Option<&SourceState> {
        Some(&self.source)
    }

    fn is_check_due(&self) -> bool {
        let needs_local_settings =
            || self.shared.try_lock().is_some_and(|tracked| tracked.session.needs_local_settings());
        self.cache.is_check_due(&self.source, C::Backend::DIALECT)
            || (self.cache.policy().reads_in_transactions && needs_local_settings())
    }

    fn checkout(&self) -> BoxFuture<'_, Result<Box<dyn Checkout<C::Backend> + '_>>> {
        Box::pin(async { Ok(Box::new(self.lock().await) as _) })
    }
}
