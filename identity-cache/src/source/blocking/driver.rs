//! Diesel's own connections.

use diesel::QueryResult;
use diesel::connection::{AnsiTransactionManager, InstrumentationEvent, LoadConnection, TransactionManager};
use diesel::expression::QueryMetadata;
use diesel::query_builder::{Query, QueryFragment, QueryId};
use diesel::row::Row;

use crate::database::{Backend, Bare, GREETING, PlainConnection, Sink, Sql, SqlExecutor, expecting, visit};
use crate::front::Blocking;
use crate::io_mode::BoxFuture;

pub(super) mod sealed {
    /// A connection that this build supports.
    ///
    /// A constructor that returns `Itself` has no type for any other connection. So the compiler reports that
    /// one call, and not each later use of what it returned.
    #[diagnostic::on_unimplemented(
        message = "identity-cache cannot wrap `{Self}` in this build",
        note = "turn on its `postgres`, `mysql`, `mariadb` or `sqlite` feature, as for Diesel",
        note = "an async connection goes in `AsyncCachedConnection`, with the `async` feature"
    )]
    pub trait Supported: Sized {
        /// `Self`.
        type Itself: super::Driver;

        fn itself(self) -> Self::Itself;
    }
}

/// A connection that [`CachedConnection`](crate::CachedConnection) can wrap: `PgConnection`,
/// `MysqlConnection`, `MariadbConnection` or `SqliteConnection`. It is sealed.
#[diagnostic::on_unimplemented(
    message = "identity-cache cannot wrap `{Self}` in this build",
    note = "turn on its `postgres`, `mysql`, `mariadb` or `sqlite` feature, as for Diesel",
    note = "an async connection goes in `AsyncCachedConnection`, with the `async` feature"
)]
pub trait Driver:
    LoadConnection<Backend: Backend, TransactionManager = AnsiTransactionManager>
    + sealed::Supported<Itself = Self>
    + 'static
{
    #[doc(hidden)]
    type OwnedRow: for<'a> Row<'a, Self::Backend>;

    #[doc(hidden)]
    fn plain(&mut self) -> &mut (dyn PlainConnection<Self::Backend> + 'static);

    /// Runs a query to its end, and leaves the connection free.
    #[doc(hidden)]
    fn load_owned<T>(&mut self, query: T) -> QueryResult<Vec<Self::OwnedRow>>
    where
        T: Query + QueryFragment<Self::Backend> + QueryId,
        Self::Backend: QueryMetadata<T::SqlType>;
}

/// The backend of a connection.
type BackendOf<C> = <C as diesel::Connection>::Backend;

#[allow(unused_macros, reason = "no database need be turned on")]
macro_rules! driver {
    ($connection:ty, $row:ty, |$rows:ident| $collect:expr) => {
        impl sealed::Supported for $connection {
            type Itself = Self;

            fn itself(self) -> Self {
                self
            }
        }

        impl SqlExecutor<BackendOf<Self>> for $connection {
            fn script<'a>(&'a mut self, sql: &'a str) -> BoxFuture<'a, QueryResult<()>> {
                Box::pin(std::future::ready(diesel::connection::SimpleConnection::batch_execute(self, sql)))
            }

            fn execute<'a>(&'a mut self, sql: &'a Sql<'_, BackendOf<Self>>) -> BoxFuture<'a, QueryResult<usize>> {
                Box::pin(std::future::ready(diesel::Connection::execute_returning_count(self, sql)))
            }

            fn query<'a>(
                &'a mut self,
                sql: &'a Sql<'_, BackendOf<Self>>,
                sink: &'a mut Sink<'_, BackendOf<Self>>,
            ) -> BoxFuture<'a, QueryResult<()>> {
                Box::pin(std::future::ready(read(self, sql, sink)))
            }
        }

        impl PlainConnection<BackendOf<Self>> for $connection {
            fn in_transaction(&mut self) -> bool {
                in_transaction(self)
            }

            fn greet(&mut self) {
                diesel::Connection::instrumentation(self)
                    .on_connection_event(InstrumentationEvent::cache_query(GREETING));
            }

            fn mark_broken(&mut self) {
                AnsiTransactionManager::transaction_manager_status_mut(self).set_in_error();
            }
        }

        impl Driver for $connection {
            type OwnedRow = $row;

            fn plain(&mut self) -> &mut (dyn PlainConnection<Self::Backend> + 'static) {
                self
            }

            fn load_owned<T>(&mut self, query: T) -> QueryResult<Vec<Self::OwnedRow>>
            where
                T: Query + QueryFragment<Self::Backend> + QueryId,
                Self::Backend: QueryMetadata<T::SqlType>,
            {
                let $rows = <Self as LoadConnection>::load(self, query)?;
                $collect
            }
        }
    };
    ($connection:ty) => {
        driver!($connection, <Self as LoadConnection>::Row<'static, 'static>, |rows| rows.collect());
    };
}

#[cfg(feature = "postgres")]
driver!(diesel::PgConnection);
#[cfg(feature = "mysql")]
driver!(diesel::MysqlConnection);
#[cfg(feature = "mariadb")]
driver!(diesel::mariadb::MariadbConnection);
#[cfg(feature = "sqlite")]
driver!(
    diesel::SqliteConnection,
    <<Self as LoadConnection>::Row<'static, 'static> as diesel::row::IntoOwnedRow<'static, Self::Backend>>::OwnedRow,
    |rows| {
        let mut names = None;
        rows.map(|row| Ok(diesel::row::IntoOwnedRow::into_owned(row?, &mut names))).collect()
    }
);

pub(super) fn in_transaction<C: Driver>(connection: &mut C) -> bool {
    !matches!(AnsiTransactionManager::transaction_manager_status_mut(connection).transaction_depth(), Ok(None))
}

/// Runs statements on a Diesel connection that it owns.
pub(super) struct BlockingExecutor<C>(pub(super) C);

impl<C: Driver> SqlExecutor<C::Backend> for BlockingExecutor<C> {
    fn script<'a>(&'a mut self, sql: &'a str) -> BoxFuture<'a, QueryResult<()>> {
        Box::pin(std::future::ready(self.0.batch_execute(sql)))
    }

    fn execute<'a>(&'a mut self, sql: &'a Sql<'_, C::Backend>) -> BoxFuture<'a, QueryResult<usize>> {
        Box::pin(std::future::ready(self.0.execute_returning_count(sql)))
    }

    fn query<'a>(
        &'a mut self,
        sql: &'a Sql<'_, C::Backend>,
        sink: &'a mut Sink<'_, C::Backend>,
    ) -> BoxFuture<'a, QueryResult<()>> {
        Box::pin(std::future::ready(read(&mut self.0, sql, sink)))
    }
}

fn read<C: Driver>(connection: &mut C, sql: &Sql<'_, C::Backend>, sink: &mut Sink<'_, C::Backend>) -> QueryResult<()> {
    expecting(sql.column_types, || connection.load(sql))?.try_for_each(|row| visit(&row?, sink))
}

impl<C: Driver> Bare<Blocking> for C {
    type Backend = C::Backend;

    fn as_plain(&mut self) -> &mut (dyn PlainConnection<C::Backend> + '_) {
        self.plain()
    }
}

#[cfg(feature = "r2d2")]
impl<M: diesel::r2d2::ManageConnection<Connection: Driver>> Bare<Blocking> for diesel::r2d2::PooledConnection<M> {
    type Backend = <M::Connection as diesel::Connection>::Backend;

    fn as_plain(&mut self) -> &mut (dyn PlainConnection<Self::Backend> + '_) {
        (**self).plain()
    }
}
