use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use async_lock::{Mutex, MutexGuard};
use diesel::connection::{
    AnsiTransactionManager, CacheSize, Connection, ConnectionSealed, Instrumentation, LoadConnection, SimpleConnection,
    TransactionManager,
};
use diesel::expression::QueryMetadata;
use diesel::query_builder::{Query, QueryFragment, QueryId};
use diesel::result::Error as DieselError;
use diesel::{ConnectionError, ConnectionResult, QueryResult};

use super::cursor::Either;
use super::driver::sealed::Supported;
use super::driver::{BlockingExecutor, Driver, in_transaction};
use crate::cache::Cache;
use crate::database::{Backend, Owned, ReplayedRow, render};
use crate::dialect::Question;
use crate::entry::Keyspace;
use crate::error::Result;
use crate::front::Blocking;
use crate::inspect::{Permit, SourceState};
use crate::io_mode::{BoxFuture, IoMode, block_on};
use crate::loader::{DynSource, Source, sealed};
use crate::precompiled::Precompiled;
#[cfg(feature = "queries")]
use crate::query;
use crate::session::{Checkout, Classifier, Errand, Outcome, Purpose, Script, Session, SessionConnection, Verb, scan};
use crate::source::plain::silence;

/// A Diesel connection, with the session that follows its statements.
pub(super) struct Tracked<C> {
    pub(super) session: Session,
    pub(super) executor: BlockingExecutor<C>,
}

impl<C: Driver> Checkout<C::Backend> for Tracked<C> {
    fn connection(&mut self) -> SessionConnection<'_, C::Backend> {
        SessionConnection { session: &mut self.session, executor: &mut self.executor }
    }
}

impl<C: Driver> Tracked<C> {
    fn recover(&mut self) {
        if !self.session.is_at_rest() {
            block_on(self.connection().recover());
        }
    }

    /// The SQL to send in place of a statement that asks for the diagnostics of the previous one, which the cache's own
    /// statements may have overwritten. `None` if the statement is to be sent as it is.
    fn answer_diagnostics(&mut self, script: &Script, question: impl FnOnce() -> Option<Question>) -> Option<String> {
        self.recover();
        self.session.answer_diagnostics(script, question)
    }

    /// Runs one of the application's statements, and then sends any expiries and runs any callbacks that have become
    /// due.
    pub(super) fn run<T, E>(
        &mut self,
        script: Script,
        statement: impl FnOnce(&mut C) -> Result<T, E>,
        outcome: fn(&Result<T, E>) -> Outcome,
    ) -> Result<T, E> {
        self.recover();
        self.session.sending(script);
        let result = statement(&mut self.executor.0);
        self.session.answered(outcome(&result));
        self.recover();
        result
    }

    /// As [`run`](Self::run), for a statement that counts the rows that it changes.
    fn execute<T: QueryFragment<C::Backend> + QueryId>(&mut self, script: Script, query: &T) -> QueryResult<usize> {
        self.recover();
        self.session.sending(script);
        let count =
            self.executor.0.execute_returning_count(query).inspect(|count| self.session.note_changed_rows(*count));
        self.session.answered(Outcome::of(&count));
        self.recover();
        count
    }
}

fn as_question<DB: Backend>(query: &dyn QueryFragment<DB>) -> Option<Question> {
    Some(Question::new(&render(query).ok()?))
}

/// A Diesel connection that expires the cache after each commit, and that fetches read through.
///
/// It stands in wherever a Diesel connection does. Inside a transaction, fetches go to the database
/// and expiries wait for the outermost `COMMIT`.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// let mut conn = CachedConnection::new(plain_connection()?, Cache::in_memory())?;
/// let old = Product::fetch(&mut conn, 1)?;
/// conn.transaction(|conn| {
///     diesel::update(products::table.find(1)).set(products::title.eq("Big mug")).execute(conn)?;
///     old.expire(conn)
/// })?;
/// assert_eq!(Product::fetch(&mut conn, 1)?.title, "Big mug");
/// # Ok(()) }
/// ```
///
/// - Expiries wait for the outermost `COMMIT`, raw `BEGIN` and savepoints included. A commit whose outcome is unknown
///   expires too. Callbacks given to `conn.after_commit` run after the expiry.
/// - The writes of an XA or prepared transaction are expired when a wrapped connection commits it. With hooks, only the
///   connection that prepared it knows what changed. If another connection commits it, that one clears the whole namespace.
/// - After a commit, the cache reads tables to learn what to expire, but it never does so inside a transaction of yours. A
///   script such as `COMMIT; BEGIN; SELECT …` commits a write and leaves a new transaction open, so the cache clears the
///   whole namespace instead. It does the same for a write under MySQL's `LOCK TABLES`.
/// - `conn.defer_expiry(|conn| …)` sends the expiries of many commits as one batch, at its end.
/// - A pool's connections must have autocommit on. A fetch fails if the pool hands it one with an open transaction.
///
/// `PgMetadataLookup` works on it. For `COPY TO`, and whatever else Diesel offers only on its own type, use
/// [`with_inner`](Self::with_inner).
pub struct CachedConnection<C> {
    /// Locked only by fetches and helpers, which take a shared reference.
    pub(super) tracked: Mutex<Tracked<C>>,
    cache: Cache,
    source: Arc<SourceState>,
    classifier: Classifier,
    /// Set inside `cache_queries`.
    #[cfg(feature = "queries")]
    caches_queries: bool,
}

impl<C, P> CachedConnection<C>
where
    P: Supported<Itself = C>,
    C: Supported<Itself = P>,
{
    /// Wraps `connection`, which is a [`Driver`]. `P` and `C` are the same type.
    ///
    /// # Errors
    /// With capture on, [`Error::Capture`](crate::Error::Capture) if the triggers are missing or
    /// outdated.
    pub fn new(connection: P, cache: Cache) -> Result<Self> {
        wrap(connection, cache)
    }
}

fn wrap<P: Supported>(connection: P, cache: Cache) -> Result<CachedConnection<P::Itself>> {
    CachedConnection::open(connection.itself(), cache, None)
}

impl<C: Driver> CachedConnection<C> {
    pub(crate) fn open(mut connection: C, cache: Cache, pool: Option<&Arc<SourceState>>) -> Result<Self> {
        silence(&cache, connection.plain());
        let open = in_transaction(&mut connection);
        let source = pool.cloned().unwrap_or_default();
        let session = Session::new(cache.clone(), IoMode::Blocking, C::Backend::DIALECT, source.clone(), open);
        let mut tracked = Tracked { session, executor: BlockingExecutor(connection) };
        block_on(C::Backend::run_errand(&mut tracked.connection(), Errand::Open { is_pooled: pool.is_some() }))?;
        Ok(Self {
            tracked: Mutex::new(tracked),
            cache,
            source,
            classifier: Classifier::default(),
            #[cfg(feature = "queries")]
            caches_queries: false,
        })
    }

    /// The cache that it reads through.
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    /// Runs `callback` after the outermost commit and its expiry, or at once outside a transaction.
    /// It is dropped if its transaction or savepoint is rolled back.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let mut conn = connect(&Cache::in_memory())?;
    /// let (sender, receiver) = std::sync::mpsc::channel();
    /// conn.transaction(|conn| {
    ///     conn.after_commit(move || sender.send("committed").unwrap());
    ///     assert!(receiver.try_recv().is_err());
    ///     Ok::<_, identity_cache::Error>(())
    /// })?;
    /// assert_eq!(receiver.try_recv(), Ok("committed"));
    /// # Ok(()) }
    /// ```
    pub fn after_commit(&mut self, callback: impl FnOnce() + Send + 'static) {
        let tracked = self.tracked.get_mut();
        tracked.recover();
        tracked.session.transactions.after_commit(Box::new(callback));
        tracked.recover();
    }

    /// Remembers what `work` fetches, so that fetching it again costs no I/O. This process's writes
    /// show at once; those of other processes show after `work`.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let mut conn = connect(&Cache::in_memory())?;
    /// conn.memoized(|conn| Product::fetch(conn, 1).and(Product::fetch(conn, 1)))?;
    /// assert_eq!(conn.cache().stats().memo_hits, 1);
    /// # Ok(()) }
    /// ```
    pub fn memoized<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let outer = self.cache.clone();
        self.cache = outer.memoized();
        self.finally(work, |connection| connection.cache = outer)
    }

    /// Answers the `load`s, `first`s and `get_result`s in `work` from the cache, where that is safe. See
    /// [`FetchQuery`](crate::FetchQuery).
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let mut conn = connect(&Cache::in_memory())?;
    /// for _ in 0..2 {
    ///     assert_eq!(conn.cache_queries(|conn| products::table.count().get_result(conn)), Ok(2i64));
    /// }
    /// assert_eq!(conn.cache().stats().hits, 1);
    /// # Ok(()) }
    /// ```
    #[cfg(feature = "queries")]
    pub fn cache_queries<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.caches_queries, true);
        self.finally(work, |connection| connection.caches_queries = outer)
    }

    /// Holds back the expiries of all the commits in `work`, and sends them as one batch when it
    /// returns or panics. Until then, others may read what it has overwritten.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let mut conn = connect(&Cache::in_memory())?;
    /// conn.defer_expiry(|conn| {
    ///     Product::update_and_expire(conn, 1, products::title.eq("One"))?;
    ///     Product::update_and_expire(conn, 2, products::title.eq("Two"))
    /// })?;
    /// assert_eq!(conn.cache().stats().round_trips, 1);
    /// # Ok(()) }
    /// ```
    pub fn defer_expiry<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        self.tracked.get_mut().session.deferring += 1;
        self.finally(work, |connection| {
            let tracked = connection.tracked.get_mut();
            tracked.session.deferring -= 1;
            tracked.recover();
        })
    }

    /// Lends out the wrapped connection, for what Diesel offers only on that: `COPY TO`,
    /// notifications, SQLite's functions. It counts as a write. It must not end a transaction that
    /// was begun outside it.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let mut conn = connect(&Cache::in_memory())?;
    /// assert!(conn.with_inner(|sqlite| sqlite.last_insert_rowid()).is_some());
    /// # Ok(()) }
    /// ```
    pub fn with_inner<T>(&mut self, work: impl FnOnce(&mut C) -> T) -> T {
        let tracked = self.tracked.get_mut();
        tracked.recover();
        tracked.session.sending(Script::of(Verb::Write));
        let value = work(&mut tracked.executor.0);
        tracked.session.answered_out_of_sight();
        tracked.recover();
        value
    }

    fn finally<T>(&mut self, work: impl FnOnce(&mut Self) -> T, last: impl FnOnce(&mut Self)) -> T {
        let outcome = catch_unwind(AssertUnwindSafe(|| work(self)));
        last(self);
        outcome.unwrap_or_else(|panic| resume_unwind(panic))
    }

    pub(crate) fn into_checkout(self) -> Box<dyn Checkout<C::Backend>> {
        Box::new(self.tracked.into_inner())
    }

    fn inner(&mut self) -> &mut C {
        &mut self.tracked.get_mut().executor.0
    }
}

impl<C> fmt::Debug for CachedConnection<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CachedConnection").field("cache", &self.cache).finish_non_exhaustive()
    }
}

impl<C: Driver> SimpleConnection for CachedConnection<C> {
    fn batch_execute(&mut self, sql: &str) -> QueryResult<()> {
        let script = scan(sql, C::Backend::DIALECT, Purpose::Effects).naming(sql, &self.cache);
        let tracked = self.tracked.get_mut();
        let answered =
            tracked.answer_diagnostics(&script, || Some(Question { switches_mode: true, ..Question::new(sql) }));
        tracked.run(script, |inner| inner.batch_execute(answered.as_deref().unwrap_or(sql)), Outcome::of)
    }
}

impl<C> ConnectionSealed for CachedConnection<C> {}

/// The wrapper shares the wrapped connection's transaction state, so Diesel sends `BEGIN` and `COMMIT`
/// through `batch_execute` here.
impl<C: Driver> Connection for CachedConnection<C> {
    type Backend = C::Backend;
    type TransactionManager = AnsiTransactionManager;

    /// Always fails: a connection with a cache of its own would not expire anyone else's.
    fn establish(_: &str) -> ConnectionResult<Self> {
        let mend = "a cached connection needs its cache: use `CachedConnection::new` or `Cache::pool`";
        Err(ConnectionError::BadConnection(mend.into()))
    }

    fn begin_test_transaction(&mut self) -> QueryResult<()> {
        AnsiTransactionManager::begin_transaction_sql(self, "BEGIN")?;
        AnsiTransactionManager::transaction_manager_status_mut(self).set_test_transaction_flag();
        self.tracked.get_mut().session.enter_test();
        Ok(())
    }

    fn test_transaction<T, E: fmt::Debug, F>(&mut self, test: F) -> T
    where
        F: FnOnce(&mut Self) -> Result<T, E>,
    {
        let mut outcome = None;
        let ended = self.transaction::<(), _, _>(|connection| {
            connection.tracked.get_mut().session.enter_test();
            outcome = Some(test(connection));
            Err(DieselError::RollbackTransaction)
        });
        // Diesel's contract for this method is to panic.
        match outcome {
            Some(Ok(value)) => value,
            Some(Err(error)) => panic!("the test transaction failed: {error:?}"),
            None => panic!("the test transaction did not begin: {ended:?}"),
        }
    }

    fn execute_returning_count<T>(&mut self, query: &T) -> QueryResult<usize>
    where
        T: QueryFragment<C::Backend> + QueryId,
    {
        let tracked = self.tracked.get_mut();
        let script = self.classifier.of(query, Purpose::Effects, &self.cache);
        if let Some(sql) = tracked.answer_diagnostics(&script, || as_question(query)) {
            let query = Owned::<C::Backend>::of(query)?.with_sql(sql);
            return tracked.execute(script, &query);
        }
        tracked.execute(script, query)
    }

    fn transaction_state(&mut self) -> &mut AnsiTransactionManager {
        self.inner().transaction_state()
    }

    fn instrumentation(&mut self) -> &mut dyn Instrumentation {
        self.inner().instrumentation()
    }

    fn set_instrumentation(&mut self, instrumentation: impl Instrumentation) {
        let inner = &mut self.tracked.get_mut().executor.0;
        inner.set_instrumentation(instrumentation);
        silence(&self.cache, inner.plain());
    }

    fn set_prepared_statement_cache_size(&mut self, size: CacheSize) {
        self.inner().set_prepared_statement_cache_size(size);
        // Applications change this setting to work behind a pooler such as PgBouncer, so the session's settings are
        // read again.
        self.tracked.get_mut().session.settings_outdated = true;
    }
}

/// A row that was read ahead from the database, or that comes from the cache.
type BufferedRow<C> = Either<<C as Driver>::OwnedRow, ReplayedRow<<C as Connection>::Backend>>;

impl<B, C: Driver + LoadConnection<B>> LoadConnection<B> for CachedConnection<C> {
    type Cursor<'conn, 'query> =
        Either<<C as LoadConnection<B>>::Cursor<'conn, 'query>, std::vec::IntoIter<BufferedRow<C>>>;
    type Row<'conn, 'query> = Either<<C as LoadConnection<B>>::Row<'conn, 'query>, BufferedRow<C>>;

    fn load<'conn, 'query, T>(&'conn mut self, query: T) -> QueryResult<Self::Cursor<'conn, 'query>>
    where
        T: Query + QueryFragment<C::Backend> + QueryId + 'query,
        C::Backend: QueryMetadata<T::SqlType>,
    {
        let script = self.classifier.of(&query, Purpose::Rows, &self.cache);
        #[cfg(feature = "queries")]
        if self.caches_queries
            && self.tracked.get_mut().session.is_plain_read(&script)
            && let Some(rows) = block_on(query::replay(
                &*self,
                query::Statement::of(&query, T::query_id(), query::Extent::All)?.typed::<T::SqlType>(),
            ))?
        {
            return Ok(Either::Buffered(Vec::from_iter(rows.into_iter().map(Either::Buffered)).into_iter()));
        }
        let tracked = self.tracked.get_mut();
        if !tracked.session.is_plain_read(&script) {
            let rows = match tracked.answer_diagnostics(&script, || as_question(&query)) {
                Some(sql) => {
                    let query = Owned::<C::Backend, T::SqlType>::of(&query)?.with_sql(sql);
                    tracked.run(script, |inner| inner.load_owned(query), Outcome::of)
                }
                None => tracked.run(script, |inner| inner.load_owned(query), Outcome::of),
            };
            return Ok(Either::Buffered(Vec::from_iter(rows?.into_iter().map(Either::Live)).into_iter()));
        }
        tracked.recover();
        tracked.session.reading(&script);
        let rows = <C as LoadConnection<B>>::load(&mut tracked.executor.0, query);
        if rows.is_err() {
            tracked.session.read_failed(Outcome::of(&rows));
        }
        rows.map(Either::Live)
    }
}

impl<C> sealed::Sealed for CachedConnection<C> {}

impl<C: Driver> Source for CachedConnection<C> {
    type Backend = C::Backend;
    type Front = Blocking;

    fn as_dyn(&self) -> &dyn DynSource<C::Backend> {
        self
    }
}

impl<C: Driver> DynSource<C::Backend> for CachedConnection<C> {
    fn cache(&self) -> &Cache {
        &self.cache
    }

    fn io_mode(&self) -> IoMode {
        IoMode::Blocking
    }

    fn permit(&self, keyspace: &Keyspace) -> Permit {
        self.tracked.lock_blocking().session.permit_without_worker(keyspace)
    }

    fn state(&self) -> Option<&SourceState> {
        Some(&self.source)
    }

    fn is_check_due(&self) -> bool {
        self.cache.is_check_due(&self.source, C::Backend::DIALECT)
            || (self.cache.policy().reads_in_transactions
                && self.tracked.lock_blocking().session.needs_local_settings())
    }

    fn checkout(&self) -> BoxFuture<'_, Result<Box<dyn Checkout<C::Backend> + '_>>> {
        Box::pin(async {
            let mut tracked = self.tracked.lock().await;
            tracked.recover();
            Ok(Box::new(tracked) as _)
        })
    }
}

impl<C: Driver> Checkout<C::Backend> for MutexGuard<'_, Tracked<C>> {
    fn connection(&mut self) -> SessionConnection<'_, C::Backend> {
        Tracked::connection(self)
    }
}
