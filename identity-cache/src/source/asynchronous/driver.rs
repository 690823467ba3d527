//! diesel-async's own connections.
//!
//! A dropped future does not stop its statement, which may yet commit. So a statement runs as a
//! future that owns the connection and is kept here, for whoever comes next to finish.

use diesel::QueryResult;
use diesel::connection::InstrumentationEvent;
use diesel::query_builder::{Query, QueryFragment, QueryId};
use diesel::row::Row;
use diesel_async::{AsyncConnection, AsyncConnectionCore, TransactionManager};
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;

use crate::database::{Backend, Bare, GREETING, Owned, PlainConnection, Sink, Sql, SqlExecutor, visit};
use crate::dialect::Question;
use crate::front::Async;
use crate::io_mode::BoxFuture;

mod sealed {
    /// Keeps other crates from implementing [`AsyncDriver`](super::AsyncDriver).
    pub trait Sealed {}
}

/// The rows of a query, as they arrive.
pub(super) type Rows<'a, R> = BoxStream<'a, QueryResult<R>>;

/// A connection that [`AsyncCachedConnection`](crate::AsyncCachedConnection) can wrap:
/// `AsyncPgConnection`, `AsyncMysqlConnection`, `AsyncMariadbConnection` or
/// `SyncConnectionWrapper<SqliteConnection>`. It is sealed.
#[diagnostic::on_unimplemented(
    message = "identity-cache cannot wrap `{Self}` in this build",
    note = "turn on its `postgres`, `mysql`, `mariadb` or `sqlite` feature, as for Diesel"
)]
pub trait AsyncDriver: AsyncConnection<Backend: Backend> + sealed::Sealed + 'static {
    #[doc(hidden)]
    type OwnedRow: for<'a> Row<'a, Self::Backend> + Send + 'static;

    #[doc(hidden)]
    fn plain(&mut self) -> &mut (dyn PlainConnection<Self::Backend> + 'static);

    /// Whether a stream of rows can be dropped half read.
    #[doc(hidden)]
    const STREAMS: bool;

    #[doc(hidden)]
    fn stream<T>(&mut self, query: T) -> BoxFuture<'_, QueryResult<Rows<'_, Self::OwnedRow>>>
    where
        T: Query + QueryFragment<Self::Backend> + QueryId;

    #[doc(hidden)]
    fn count(&mut self, query: Owned<Self::Backend>) -> BoxFuture<'_, QueryResult<usize>>;
}

/// The backend of a connection.
pub(in crate::source) type BackendOf<C> = <C as AsyncConnectionCore>::Backend;

/// The methods of an [`SqlExecutor`] that hands each [`OwnedStatement`] to the function `$run`.
macro_rules! statements {
    ($backend:ty, $run:path) => {
        fn script<'a>(&'a mut self, sql: &'a str) -> BoxFuture<'a, QueryResult<()>> {
            Box::pin(async move { $run(self, OwnedStatement::Script(sql.into())).await.map(drop) })
        }

        fn execute<'a>(&'a mut self, sql: &'a Sql<'_, $backend>) -> BoxFuture<'a, QueryResult<usize>> {
            let query = Owned::of(sql);
            Box::pin(async move { Ok($run(self, OwnedStatement::Count(query?)).await?.0) })
        }

        fn query<'a>(
            &'a mut self,
            sql: &'a Sql<'_, $backend>,
            sink: &'a mut Sink<'_, $backend>,
        ) -> BoxFuture<'a, QueryResult<()>> {
            let query = Owned::of(sql);
            Box::pin(async move {
                $run(self, OwnedStatement::Rows(query?)).await?.1.iter().try_for_each(|row| visit(row, sink))
            })
        }
    };
}

#[allow(unused_macros, reason = "no database need be turned on")]
macro_rules! driver {
    ($connection:ty, streams: $streams:literal, sends: $to_send:expr) => {
        impl sealed::Sealed for $connection {}

        impl SqlExecutor<BackendOf<Self>> for $connection {
            statements!(BackendOf<Self>, perform);
        }

        impl PlainConnection<BackendOf<Self>> for $connection {
            fn in_transaction(&mut self) -> bool {
                in_transaction(self)
            }

            fn greet(&mut self) {
                AsyncConnection::instrumentation(self).on_connection_event(InstrumentationEvent::cache_query(GREETING));
            }

            fn mark_broken(&mut self) {
                <Self as AsyncConnection>::TransactionManager::transaction_manager_status_mut(self).set_in_error();
            }
        }

        impl AsyncDriver for $connection {
            type OwnedRow = <Self as AsyncConnectionCore>::Row<'static, 'static>;
            const STREAMS: bool = $streams;

            fn plain(&mut self) -> &mut (dyn PlainConnection<Self::Backend> + 'static) {
                self
            }

            fn stream<T>(&mut self, query: T) -> BoxFuture<'_, QueryResult<Rows<'_, Self::OwnedRow>>>
            where
                T: Query + QueryFragment<Self::Backend> + QueryId,
            {
                let rows = $to_send(query).map(|query| AsyncConnectionCore::load(self, query));
                Box::pin(async move { Ok(rows?.await? as Rows<'_, _>) })
            }

            fn count(&mut self, query: Owned<Self::Backend>) -> BoxFuture<'_, QueryResult<usize>> {
                self.execute_returning_count(query)
            }
        }
    };
}

#[cfg(feature = "postgres")]
driver!(diesel_async::AsyncPgConnection, streams: true, sends: QueryResult::Ok);
#[cfg(feature = "mysql")]
driver!(diesel_async::AsyncMysqlConnection, streams: true, sends: QueryResult::Ok);
#[cfg(feature = "mariadb")]
driver!(diesel_async::AsyncMariadbConnection, streams: true, sends: QueryResult::Ok);
// This wrapper panics on the query after one that was dropped. Before diesel-async 0.10, its future borrows the query.
#[cfg(feature = "sqlite")]
driver!(diesel_async::sync_connection_wrapper::SyncConnectionWrapper<diesel::SqliteConnection>, streams: false, sends: |query| Owned::<diesel::sqlite::Sqlite>::of(&query));

pub(super) fn in_transaction<C: AsyncDriver>(connection: &mut C) -> bool {
    !matches!(C::TransactionManager::transaction_manager_status_mut(connection).transaction_depth(), Ok(None))
}

/// A statement that owns its text and its values, so that it can outlive its caller.
pub(super) enum OwnedStatement<DB> {
    Script(String),
    Count(Owned<DB>),
    Rows(Owned<DB>),
}

impl<DB: Backend> OwnedStatement<DB> {
    pub(super) fn as_question(&self) -> Question {
        match self {
            Self::Script(sql) => Question::new(sql),
            Self::Count(query) | Self::Rows(query) => query.as_question(),
        }
    }

    pub(super) fn with_sql(self, sql: String) -> Self {
        match self {
            Self::Script(_) => Self::Script(sql),
            Self::Count(query) => Self::Count(query.with_sql(sql)),
            Self::Rows(query) => Self::Rows(query.with_sql(sql)),
        }
    }
}

/// How many rows changed, or the rows that came back.
pub(super) type Output<C> = QueryResult<(usize, Vec<<C as AsyncDriver>::OwnedRow>)>;

async fn perform<C: AsyncDriver>(connection: &mut C, statement: OwnedStatement<C::Backend>) -> Output<C> {
    Ok(match statement {
        OwnedStatement::Script(sql) => (connection.batch_execute(&sql).await.map(|()| 0)?, Vec::new()),
        OwnedStatement::Count(query) => (connection.count(query).await?, Vec::new()),
        OwnedStatement::Rows(query) => (0, connection.stream(query).await?.try_collect().await?),
    })
}

/// Owns a diesel-async connection: the connection itself, or a pool's guard around one.
pub(in crate::source) trait Holder: Send + 'static {
    type Connection: AsyncDriver;

    fn held(&mut self) -> &mut Self::Connection;
}

impl<C: AsyncDriver> Holder for C {
    type Connection = C;

    fn held(&mut self) -> &mut C {
        self
    }
}

/// Owns a connection, and keeps a statement whose caller has gone away until it is finished.
pub(in crate::source) struct AsyncExecutor<H: Holder> {
    pub(super) idle: Option<H>,
    busy: Option<BoxFuture<'static, (H, Output<H::Connection>)>>,
}

impl<H: Holder> AsyncExecutor<H> {
    pub(in crate::source) fn new(holder: H) -> Self {
        Self { idle: Some(holder), busy: None }
    }

    async fn finish(&mut self) -> Option<Output<H::Connection>> {
        let (holder, output) = self.busy.as_mut()?.await;
        *self = Self::new(holder);
        Some(output)
    }

    pub(super) async fn run(&mut self, statement: OwnedStatement<BackendOf<H::Connection>>) -> Output<H::Connection> {
        self.finish().await;
        if let Some(mut holder) = self.idle.take() {
            self.busy = Some(Box::pin(async move {
                let output = perform(holder.held(), statement).await;
                (holder, output)
            }));
        }
        self.finish().await.unwrap_or(Err(diesel::result::Error::BrokenTransactionManager))
    }
}

impl<H: Holder> SqlExecutor<BackendOf<H::Connection>> for AsyncExecutor<H> {
    statements!(BackendOf<H::Connection>, Self::run);

    fn resume(&mut self) -> BoxFuture<'_, Option<QueryResult<()>>> {
        Box::pin(async { Some(self.finish().await?.map(drop)) })
    }
}

impl<H: Holder> PlainConnection<BackendOf<H::Connection>> for AsyncExecutor<H> {
    fn in_transaction(&mut self) -> bool {
        self.idle.as_mut().is_none_or(|holder| in_transaction(holder.held()))
    }

    fn greet(&mut self) {
        if let Some(holder) = &mut self.idle {
            holder.held().plain().greet();
        }
    }

    fn mark_broken(&mut self) {
        if let Some(holder) = &mut self.idle {
            holder.held().plain().mark_broken();
        }
    }

    fn is_busy(&self) -> bool {
        self.busy.is_some()
    }
}

impl<C: AsyncDriver> Bare<Async> for C {
    type Backend = C::Backend;

    fn as_plain(&mut self) -> &mut (dyn PlainConnection<C::Backend> + '_) {
        self.plain()
    }
}

#[cfg(feature = "bb8")]
impl<M: bb8::ManageConnection<Connection: AsyncDriver>> Bare<Async> for bb8::PooledConnection<'_, M> {
    type Backend = BackendOf<M::Connection>;

    fn as_plain(&mut self) -> &mut (dyn PlainConnection<Self::Backend> + '_) {
        (**self).plain()
    }
}

#[cfg(feature = "deadpool")]
impl<M: deadpool::managed::Manager<Type: AsyncDriver>> Bare<Async> for deadpool::managed::Object<M> {
    type Backend = BackendOf<M::Type>;

    fn as_plain(&mut self) -> &mut (dyn PlainConnection<Self::Backend> + '_) {
        (**self).plain()
    }
}
