//! Diesel's `load` and `first`, through the cache that the connection knows.

use diesel::QueryResult;
use diesel::query_builder::AsQuery;

use super::InHand;
use crate::error::Result;
use crate::front::Replies;
use crate::io_mode::BoxFuture;
use crate::loader::Source;
use crate::query::{Extent, LoadsAs, plan_of, rows_of, sealed};

/// A connection that can run the query `Q` through its cache, and read the rows as `U`.
#[doc(hidden)]
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot read the rows of this query as `{U}` through a cache",
    note = "the same types are needed as for Diesel's `load`, which gives a fuller error",
    note = "for a `MultiConnection`, add `#[derive(identity_cache::CachedMultiConnection)]`"
)]
pub trait RunsQuery<F: Replies, Q, U> {
    fn run<'a>(&'a mut self, query: Q, extent: Extent) -> BoxFuture<'a, Result<Vec<U>>>
    where
        U: 'a;
}

#[diagnostic::do_not_recommend]
impl<F: Replies, C: InHand<F>, Q: LoadsAs<C::Backend, U>, U: Send> RunsQuery<F, Q, U> for C {
    fn run<'a>(&'a mut self, query: Q, extent: Extent) -> BoxFuture<'a, Result<Vec<U>>>
    where
        U: 'a,
    {
        let plan = plan_of(query, extent);
        let source = self.cached();
        Box::pin(async move {
            let source = source;
            let erased = source.as_dyn();
            rows_of(erased, plan?).await
        })
    }
}

/// Variants of Diesel's `load` and `first` that read through the cache of a connection [in hand](InHand). Their
/// arguments and their results are the same as Diesel's. [`FetchQuery`](crate::FetchQuery) says what is cached. It is
/// sealed.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # let mut conn = plain_connection()?;
/// let cache = Cache::in_memory();
/// conn.set_instrumentation(cache.instrumentation());
///
/// let titles = products::table.select(products::title).order(products::id);
/// assert_eq!(titles.load_cached::<String>(&mut conn)?, ["Mug", "Cap"]);
/// assert_eq!(titles.load_cached::<String>(&mut conn)?, ["Mug", "Cap"]);
/// assert_eq!(cache.stats().hits, 1);
/// assert_eq!(titles.filter(products::id.eq(404)).first_cached::<String>(&mut conn).optional()?, None);
/// # Ok(()) }
/// ```
pub trait LoadCached<C, F: Replies>: AsQuery + Sized + sealed::Sealed {
    /// In place of `load` and `get_results`. It gives a `QueryResult`, or with an async connection a future of one.
    fn load_cached<'a, U: Send + 'a>(self, connection: &'a mut C) -> F::QueryReply<'a, Vec<U>>
    where
        C: RunsQuery<F, Self, U>,
    {
        let rows = connection.run(self, Extent::All);
        F::query_reply(async { Ok(rows.await?) })
    }

    /// In place of `first` and `get_result`. A query that has no limit is given `LIMIT 1`.
    fn first_cached<'a, U: Send + 'a>(self, connection: &'a mut C) -> F::QueryReply<'a, U>
    where
        C: RunsQuery<F, Self, U>,
    {
        let rows = connection.run(self, Extent::First);
        F::query_reply(async { first(rows.await?) })
    }
}

fn first<U>(mut rows: Vec<U>) -> QueryResult<U> {
    rows.pop().ok_or(diesel::NotFound)
}

impl<Q: AsQuery, C, F: Replies> LoadCached<C, F> for Q {}
