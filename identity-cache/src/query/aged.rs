//! Queries whose cached answers are served only up to a maximum age.
//!
//! The maximum age is written as a comment at the start of the SQL. That makes it part of the entry's key, and lets
//! every function that takes a query take one with a maximum age too.

use std::time::Duration;

use diesel::QueryResult;
use diesel::backend::Backend;
use diesel::query_builder::{AsQuery, AstPass, Query, QueryFragment, QueryId};

use super::api::sealed;
use crate::clock::millis;

const BEFORE_AGE: &str = "/* cache_for ";
const AFTER_AGE: &str = " ms */ ";

/// Lets a query be cached even though it reads the clock or a materialized view. This trait is in the prelude, and is
/// sealed.
pub trait CacheFor: AsQuery + Sized + sealed::Sealed {
    /// Says that an answer may be up to `max_age` old. Writes to its tables still expire it at once.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let conn = connect(&Cache::in_memory())?;
    /// use diesel::dsl::sql;
    /// use diesel::sql_types::Bool;
    ///
    /// let recent = || products::table.filter(sql::<Bool>("date('now') > '2020'")).count();
    /// assert!(!recent().explain_cached(&conn)?.is_cached());
    ///
    /// let minute = std::time::Duration::from_secs(60);
    /// assert!(recent().cache_for(minute).explain_cached(&conn)?.is_cached());
    /// assert_eq!(recent().cache_for(minute).fetch_cached_first::<i64>(&conn)?, 2);
    /// # Ok(()) }
    /// ```
    fn cache_for(self, max_age: Duration) -> AgedQuery<Self::Query> {
        AgedQuery { query: self.as_query(), max_age }
    }
}

impl<Q: AsQuery> CacheFor for Q {}

/// What [`cache_for`](CacheFor::cache_for) returns. Read it with [`FetchQuery`](crate::FetchQuery).
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct AgedQuery<Q> {
    query: Q,
    max_age: Duration,
}

impl<Q: Query> Query for AgedQuery<Q> {
    type SqlType = Q::SqlType;
}

/// Its text depends on its age, and so not on its type alone.
impl<Q> QueryId for AgedQuery<Q> {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl<DB: Backend, Q: QueryFragment<DB>> QueryFragment<DB> for AgedQuery<Q> {
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        // The age may be computed at run time, and each distinct age would otherwise be cached as another prepared
        // statement.
        pass.unsafe_to_cache_prepared();
        pass.push_sql(BEFORE_AGE);
        pass.push_sql(itoa::Buffer::new().format(millis(self.max_age)));
        pass.push_sql(AFTER_AGE);
        self.query.walk_ast(pass)
    }
}

/// The maximum age in the comment at the start of `sql`, if there is one.
pub(super) fn max_age_in(sql: &str) -> Option<Duration> {
    let (digits, _) = sql.strip_prefix(BEFORE_AGE)?.split_once(AFTER_AGE)?;
    digits.parse().ok().map(Duration::from_millis)
}
