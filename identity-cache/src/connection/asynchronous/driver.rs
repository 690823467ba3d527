//! diesel-async's own connections.
//!
//! A dropped future does not stop its statement, which may yet commit. So a statement runs as a
//! future that owns the connection and is kept here, for whoever comes next to finish.

use diesel::QueryResult;
use diesel::query_builder::{Query, QueryFragment, QueryId};
use diesel::row::Row;
use diesel_async::{AsyncConnection, AsyncConnectionCore, TransactionManager};
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;

use super::Async;
use crate::connection::Bare;
use crate::database::{Backend, Owned, Sink, Sql, SqlExecutor, visit};
use crate::dialect::Question;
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

#[allow(unused_macros, reason = "no database need be turned on")]
macro_rules! driver {
    ($connection:ty, streams: $streams:literal) => {
        impl sealed::Sealed for $connection {}

        impl AsyncDriver for $connection {
            type OwnedRow = <Self as AsyncConnectionCore>::Row<'static, 'static>;
            const STREAMS: bool = $streams;

            fn stream<T>(&mut self, query: T) -> BoxFuture<'_, QueryResult<Rows<'_, Self::OwnedRow>>>
            where
                T: Query + QueryFragment<Self::Backend> + QueryId,
            {
                let rows = AsyncConnectionCore::load(self, query);
                Box::pin(async move { Ok(rows.await? as Rows<'_, _>) })
            }

            fn count(&mut self, query: Owned<Self::Backend>) -> BoxFuture<'_, QueryResult<usize>> {
                self.execute_returning_count(query)
            }
        }
    };
}

#[cfg(feature = "postgres")]
driver!(diesel_async::AsyncPgConnection, streams: true);
#[cfg(feature = "mysql")]
driver!(diesel_async::AsyncMysqlConnection, streams: true);
#[cfg(feature = "mariadb")]
driver!(diesel_async::AsyncMariadbConnection, streams: true);
// This wrapper panics on the query after one that was dropped.
#[cfg(feature = "sqlite")]
driver!(diesel_async::sync_connection_wrapper::SyncConnectionWrapper<diesel::SqliteConnection>, streams: false);

pub(super) fn in_transaction<C: AsyncDriver>(connection: &mut C) -> bool {
    !matches!(C::TransactionManager::transaction_manager_status_mut(connection).transaction_depth(), Ok(None))
}

/// A statement that owns its text and its values, so that it can outlive its caller.
pub(super) enum Statement<DB> {
    Script(String),
    Count(Owned<DB>),
    Rows(Owned<DB>),
}

impl<DB: Backend> Statement<DB> {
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

async fn perform<C: AsyncDriver>(connection: &mut C, statement: Statement<C::Backend>) -> Output<C> {
    Ok(match statement {
        Statement::Script(sql) => (connection.batch_execute(&sql).await.map(|()| 0)?, Vec::new()),
        Statement::Count(query) => (connection.count(query).await?, Vec::new()),
        Statement::Rows(query) => (0, connection.stream(query).await?.try_collect().await?),
    })
}

/// Owns a connection, and keeps a statement whose caller has gone away until it is finished.
pub(super) struct AsyncExecutor<C: AsyncDriver> {
    pub(super) idle: Option<C>,
    busy: Option<BoxFuture<'static, (C, Output<C>)>>,
}

impl<C: AsyncDriver> AsyncExecutor<C> {
    pub(super) fn new(connection: C) -> Self {
        Self { idle: Some(connection), busy: None }
    }

    async fn finish(&mut self) -> Option<Output<C>> {
        let (connection, output) = self.busy.as_mut()?.await;
        *self = Self::new(connection);
        Some(output)
    }

    pub(super) async fn run(&mut self, statement: Statement<C::Backend>) -> Output<C> {
        self.finish().await;
        if let Some(mut connection) = self.idle.take() {
            self.busy = Some(Box::pin(async move {
                let output = perform(&mut connection, statement).await;
                (connection, output)
            }));
        }
        self.finish().await.unwrap_or(Err(diesel::result::Error::BrokenTransactionManager))
    }

    async fn resume_any(&mut self) -> Option<QueryResult<()>> {
        Some(self.finish().await?.map(drop))
    }
}

/// Runs statements on a plain connection that its owner has lent.
struct Borrowed<'a, C>(&'a mut C);

impl<C: AsyncDriver> Borrowed<'_, C> {
    async fn run(&mut self, statement: Statement<C::Backend>) -> Output<C> {
        perform(self.0, statement).await
    }

    async fn resume_any(&mut self) -> Option<QueryResult<()>> {
        None
    }
}

macro_rules! executor {
    ($holder:ty) => {
        impl<C: AsyncDriver> SqlExecutor<C::Backend> for $holder {
            fn script<'a>(&'a mut self, sql: &'a str) -> BoxFuture<'a, QueryResult<()>> {
                Box::pin(async move { self.run(Statement::Script(sql.into())).await.map(drop) })
            }

            fn execute<'a>(&'a mut self, sql: &'a Sql<'_, C::Backend>) -> BoxFuture<'a, QueryResult<usize>> {
                let query = Owned::of(sql);
                Box::pin(async move { Ok(self.run(Statement::Count(query?)).await?.0) })
            }

            fn query<'a>(
                &'a mut self,
                sql: &'a Sql<'_, C::Backend>,
                sink: &'a mut Sink<'_, C::Backend>,
            ) -> BoxFuture<'a, QueryResult<()>> {
                let query = Owned::of(sql);
                Box::pin(async move {
                    self.run(Statement::Rows(query?)).await?.1.iter().try_for_each(|row| visit(row, sink))
                })
            }

            fn resume(&mut self) -> BoxFuture<'_, Option<QueryResult<()>>> {
                Box::pin(self.resume_any())
            }
        }
    };
}

executor!(AsyncExecutor<C>);
executor!(Borrowed<'_, C>);

impl<C: AsyncDriver> Bare<Async> for C {
    type Backend = C::Backend;

    fn executor(&mut self) -> (Box<dyn SqlExecutor<C::Backend> + '_>, bool) {
        let open = in_transaction(self);
        (Box::new(Borrowed(self)), open)
    }
}
