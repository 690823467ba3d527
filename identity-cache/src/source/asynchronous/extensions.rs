//! What diesel-async offers for one connection type at a time, offered again for the wrapper.

use diesel::associations::HasTable;
use diesel::dsl::{Find, Update};
use diesel::query_builder::{AsChangeset, IntoUpdateTarget, QueryFragment, QueryId};
use diesel::query_dsl::methods::FindDsl;
use diesel::{Identifiable, QueryResult};
use diesel_async::methods::LoadQuery;
use diesel_async::{AsyncConnectionCore, RunQueryDsl, UpdateAndFetchResults};

use super::{AsyncCachedConnection, AsyncDriver};
use crate::io_mode::BoxFuture;

impl<'q, C, Changes, Output> UpdateAndFetchResults<Changes, Output> for AsyncCachedConnection<C>
where
    C: AsyncDriver,
    Output: Send + 'static,
    Changes: Copy + Send + Identifiable + IntoUpdateTarget + AsChangeset<Target = <Changes as HasTable>::Table>,
    Changes::Table: FindDsl<Changes::Id>,
    Update<Changes, Changes>: diesel::query_builder::AsQuery + QueryFragment<C::Backend> + QueryId,
    Find<Changes::Table, Changes::Id>: LoadQuery<'q, Self, Output> + RunQueryDsl<Self> + Send + 'q,
{
    fn update_and_fetch<'conn, 'changes>(&'conn mut self, changes: Changes) -> BoxFuture<'changes, QueryResult<Output>>
    where
        Changes: 'changes,
        'conn: 'changes,
        Self: 'changes,
    {
        Box::pin(async move {
            let update = self.execute_returning_count(diesel::update(changes).set(changes));
            update.await?;
            let find = Changes::table().find(changes.id());
            find.get_result(self).await
        })
    }
}

#[cfg(any(feature = "postgres", feature = "sqlite"))]
async fn transaction_from<C: AsyncDriver, T, E: From<diesel::result::Error>>(
    connection: &mut AsyncCachedConnection<C>,
    begin: &str,
    work: impl AsyncFnOnce(&mut AsyncCachedConnection<C>) -> Result<T, E>,
) -> Result<T, E> {
    use diesel_async::{AnsiTransactionManager as Manager, TransactionManager};
    Manager::begin_transaction_sql(connection, begin).await?;
    let result = work(connection).await;
    if result.is_ok() {
        Manager::commit_transaction(connection).await?;
    } else {
        Manager::rollback_transaction(connection).await?;
    }
    result
}

#[cfg(feature = "sqlite")]
impl AsyncCachedConnection<diesel_async::sync_connection_wrapper::SyncConnectionWrapper<diesel::SqliteConnection>> {
    /// A transaction that starts with `BEGIN IMMEDIATE`.
    ///
    /// # Errors
    /// The closure's, or the database's.
    pub async fn immediate_transaction<T, E: From<diesel::result::Error>>(
        &mut self,
        work: impl AsyncFnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<T, E> {
        transaction_from(self, "BEGIN IMMEDIATE", work).await
    }
}

#[cfg(feature = "postgres")]
pub use postgres::AsyncTransactionBuilder;

#[cfg(feature = "postgres")]
mod postgres {
    type Connection = super::AsyncCachedConnection<diesel_async::AsyncPgConnection>;

    /// The options of a PostgreSQL transaction, as in diesel-async's own builder.
    #[derive(Debug)]
    #[must_use = "nothing happens until `run` is called"]
    pub struct AsyncTransactionBuilder<'a> {
        connection: &'a mut Connection,
        /// The isolation level, the access mode, and whether it is deferrable.
        options: [&'static str; 3],
    }

    impl Connection {
        /// Starts a transaction with options.
        pub fn build_transaction(&mut self) -> AsyncTransactionBuilder<'_> {
            AsyncTransactionBuilder { connection: self, options: [""; 3] }
        }
    }

    macro_rules! options {
        ($($method:ident $place:literal $sql:literal,)*) => {$(
            #[doc = concat!("Adds `", $sql, "`.")]
            pub fn $method(mut self) -> Self {
                self.options[$place] = $sql;
                self
            }
        )*};
    }

    impl AsyncTransactionBuilder<'_> {
        options! {
            read_committed 0 "ISOLATION LEVEL READ COMMITTED",
            repeatable_read 0 "ISOLATION LEVEL REPEATABLE READ",
            serializable 0 "ISOLATION LEVEL SERIALIZABLE",
            read_only 1 "READ ONLY",
            read_write 1 "READ WRITE",
            deferrable 2 "DEFERRABLE",
            not_deferrable 2 "NOT DEFERRABLE",
        }

        /// Runs `work` in the transaction.
        ///
        /// # Errors
        /// The closure's, or the database's.
        pub async fn run<T, E: From<diesel::result::Error>>(
            self,
            work: impl AsyncFnOnce(&mut Connection) -> Result<T, E>,
        ) -> Result<T, E> {
            super::transaction_from(self.connection, &format!("BEGIN {}", self.options.join(" ")), work).await
        }
    }
}
