//! What Diesel offers for one connection type at a time, offered again for the wrapper.

use diesel::QueryResult;
use diesel::connection::MultiConnectionHelper;
use diesel::migration::MigrationConnection;
use diesel::query_dsl::UpdateAndFetchResults;
use diesel::sql_types::TypeMetadata;

use super::{CachedConnection, Driver};
use crate::session::{Outcome, Script, Verb};

impl<C: Driver + MigrationConnection> MigrationConnection for CachedConnection<C> {
    fn setup(&mut self) -> QueryResult<usize> {
        self.tracked.get_mut().run(Script::of(Verb::Opaque), C::setup, Outcome::of)
    }
}

impl<C, Changes, Output> UpdateAndFetchResults<Changes, Output> for CachedConnection<C>
where
    C: Driver + UpdateAndFetchResults<Changes, Output>,
{
    fn update_and_fetch(&mut self, changes: Changes) -> QueryResult<Output> {
        self.tracked.get_mut().run(Script::of(Verb::Write), |inner| inner.update_and_fetch(changes), Outcome::of)
    }
}

/// Lets the wrapper be a variant of a `MultiConnection`. The signatures are Diesel's.
impl<C: Driver + MultiConnectionHelper> MultiConnectionHelper for CachedConnection<C> {
    fn to_any<'a>(lookup: &mut <C::Backend as TypeMetadata>::MetadataLookup) -> &mut (dyn std::any::Any + 'a) {
        C::to_any(lookup)
    }

    fn from_any(lookup: &mut dyn std::any::Any) -> Option<&mut <C::Backend as TypeMetadata>::MetadataLookup> {
        C::from_any(lookup)
    }
}

#[cfg(feature = "postgres")]
mod postgres {
    use diesel::PgConnection;
    use diesel::pg::{CopyFromQuery, GetPgMetadataCache, PgMetadataCache, TransactionBuilder};
    use diesel::prelude::ExecuteCopyFromDsl;

    use super::{CachedConnection, Outcome, Script, Verb};

    impl CachedConnection<PgConnection> {
        /// As [`PgConnection::build_transaction`].
        pub fn build_transaction(&mut self) -> TransactionBuilder<'_, Self> {
            TransactionBuilder::new(self)
        }
    }

    /// With this, Diesel makes the wrapper a `PgMetadataLookup`.
    impl GetPgMetadataCache for CachedConnection<PgConnection> {
        fn get_metadata_cache(&mut self) -> &mut PgMetadataCache {
            self.tracked.get_mut().executor.0.get_metadata_cache()
        }
    }

    impl<T, A> ExecuteCopyFromDsl<CachedConnection<PgConnection>> for CopyFromQuery<T, A>
    where
        Self: ExecuteCopyFromDsl<PgConnection>,
    {
        type Error = <Self as ExecuteCopyFromDsl<PgConnection>>::Error;

        fn execute(self, connection: &mut CachedConnection<PgConnection>) -> Result<usize, Self::Error> {
            let copy = |inner: &mut PgConnection| ExecuteCopyFromDsl::execute(self, inner);
            let outcome = |result: &Result<_, _>| if result.is_ok() { Outcome::Done } else { Outcome::Failed };
            connection.tracked.get_mut().run(Script::of(Verb::Write), copy, outcome)
        }
    }
}

#[cfg(feature = "sqlite")]
mod sqlite {
    use diesel::SqliteConnection;
    use diesel::connection::{AnsiTransactionManager as Manager, TransactionManager};
    use diesel::result::Error;

    use super::CachedConnection;

    impl CachedConnection<SqliteConnection> {
        /// As [`SqliteConnection::immediate_transaction`].
        ///
        /// # Errors
        /// The closure's, or the database's.
        pub fn immediate_transaction<T, E: From<Error>>(
            &mut self,
            work: impl FnOnce(&mut Self) -> Result<T, E>,
        ) -> Result<T, E> {
            self.transaction_from("BEGIN IMMEDIATE", work)
        }

        /// As [`SqliteConnection::exclusive_transaction`].
        ///
        /// # Errors
        /// The closure's, or the database's.
        pub fn exclusive_transaction<T, E: From<Error>>(
            &mut self,
            work: impl FnOnce(&mut Self) -> Result<T, E>,
        ) -> Result<T, E> {
            self.transaction_from("BEGIN EXCLUSIVE", work)
        }

        fn transaction_from<T, E: From<Error>>(
            &mut self,
            begin: &str,
            work: impl FnOnce(&mut Self) -> Result<T, E>,
        ) -> Result<T, E> {
            Manager::begin_transaction_sql(self, begin)?;
            let result = work(self);
            if result.is_ok() { Manager::commit_transaction(self) } else { Manager::rollback_transaction(self) }?;
            result
        }
    }
}

#[cfg(feature = "r2d2")]
impl<C: Driver + diesel::r2d2::R2D2Connection> diesel::r2d2::R2D2Connection for CachedConnection<C> {
    fn ping(&mut self) -> QueryResult<()> {
        self.tracked.get_mut().executor.0.ping()
    }

    fn is_broken(&mut self) -> bool {
        let tracked = self.tracked.get_mut();
        // A raw BEGIN is unknown to Diesel, and must not be handed to the next user either.
        let raw =
            tracked.session.transactions.is_left_open() && !super::driver::in_transaction(&mut tracked.executor.0);
        raw || tracked.executor.0.is_broken()
    }
}
