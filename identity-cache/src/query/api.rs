//! The calls that users make on a query.

use diesel::QueryResult;
use diesel::deserialize::FromSqlRow;
use diesel::expression::QueryMetadata;
use diesel::query_builder::{AsQuery, QueryFragment, QueryId};
use diesel::query_dsl::CompatibleType;

use super::explain::{QueryExplanation, explain};
use super::plan::QueryPlan;
use super::rows::Decoded;
use super::statement::{Extent, Statement};
use crate::database::{AnyRow, Backend};
use crate::error::{Error, Result};
use crate::front::Replies;
use crate::loader::{DynSource, FetchPlan, Options, Reply, Request, Source, Via, drive};

pub(crate) mod sealed {
    /// Keeps other crates from implementing this module's traits.
    pub trait Sealed {}

    impl<Q: diesel::query_builder::AsQuery> Sealed for Q {}
}

/// A Diesel query whose rows can be read as `U` on the backend `DB`, as `load` would read them. It is sealed.
#[diagnostic::on_unimplemented(
    message = "the rows of this query cannot be read as `{U}`",
    note = "the same types are needed as for Diesel's `load`, which gives a fuller error"
)]
pub trait LoadsAs<DB: Backend, U>: AsQuery<Query: QueryFragment<DB> + QueryId> + sealed::Sealed {
    #[doc(hidden)]
    fn decode(row: &AnyRow<'_, DB>) -> QueryResult<U>;

    #[doc(hidden)]
    fn statement(self, extent: Extent) -> QueryResult<Statement<DB>>;
}

impl<DB: Backend, U, Q> LoadsAs<DB, U> for Q
where
    Q: AsQuery<Query: QueryFragment<DB> + QueryId, SqlType: CompatibleType<U, DB>>,
    U: FromSqlRow<<Q::SqlType as CompatibleType<U, DB>>::SqlType, DB>,
    DB: QueryMetadata<Q::SqlType>,
{
    fn decode(row: &AnyRow<'_, DB>) -> QueryResult<U> {
        row.build(0)
    }

    fn statement(self, extent: Extent) -> QueryResult<Statement<DB>> {
        Ok(Statement::of(&self.as_query(), Q::Query::query_id(), extent)?.typed::<Q::SqlType>())
    }
}

/// Reads any Diesel query through the cache. Its rows are stored under its SQL and its bound values, and a write
/// to a row that can change them expires them.
///
/// Each table that it reads must have been named to [`install_tables`](crate::capture::install_tables), or have a model with
/// `#[identity_cache(queries)]`. A query that is not known to be safe to cache
/// is read from the database, with one warning that gives the reason. It is sealed.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # let mut conn = connect(&Cache::in_memory())?;
/// let titles = products::table.filter(products::shop_id.eq(1)).order(products::title).select(products::title);
/// assert_eq!(titles.fetch_cached::<String>(&conn)?, ["Cap", "Mug"]);
/// assert_eq!(titles.fetch_cached::<String>(&conn)?, ["Cap", "Mug"]);
/// assert_eq!(conn.cache().stats().hits, 1);
///
/// Product::update_and_expire(&mut conn, 1, products::title.eq("Bowl"))?;
/// assert_eq!(titles.fetch_cached::<String>(&conn)?, ["Bowl", "Cap"]);
/// # Ok(()) }
/// ```
///
#[doc = include_str!("reference.md")]
pub trait FetchQuery<S: Source>: AsQuery + Sized + sealed::Sealed {
    /// Its rows, as Diesel's `load` gives them.
    fn fetch_cached<'a, U: Send + 'a>(self, source: Via<'a, S>) -> Reply<'a, S, Vec<U>>
    where
        Self: LoadsAs<S::Backend, U>,
    {
        fetch::<S, U, _>(source, plan_of(self, Extent::All), Ok)
    }

    /// Its first row. A query that has no limit is given `LIMIT 1`. With no row it fails with [`Error::NotFound`], which
    /// [`optional`](crate::OptionalFetch::optional) turns into `None`.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let conn = connect(&Cache::in_memory())?;
    /// let count: i64 = products::table.filter(products::shop_id.eq(1)).count().fetch_cached_first(&conn)?;
    /// assert_eq!(count, 2);
    /// # Ok(()) }
    /// ```
    fn fetch_cached_first<'a, U: Send + 'a>(self, source: Via<'a, S>) -> Reply<'a, S, U>
    where
        Self: LoadsAs<S::Backend, U>,
    {
        fetch::<S, U, _>(source, plan_of(self, Extent::First), |mut rows| rows.pop().ok_or(Error::NotFound))
    }

    /// Says whether it would be cached through `source` now, and what would expire it. The query is not run, but
    /// the small ones that follow its joins are.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let conn = connect(&Cache::in_memory())?;
    /// let explanation = products::table.find(1).explain_cached(&conn)?;
    /// assert_eq!(explanation.to_string(), "cached until a write to `products` where id = 1");
    /// assert!(!variants::table.explain_cached(&conn)?.is_cached());
    /// # Ok(()) }
    /// ```
    fn explain_cached<'a>(self, source: Via<'a, S>) -> Reply<'a, S, QueryExplanation>
    where
        Self::Query: QueryFragment<S::Backend> + QueryId,
    {
        let statement = Statement::of(&self.as_query(), Self::Query::query_id(), Extent::All);
        let source = source.as_dyn();
        S::Front::reply(async move { explain(source, &statement?).await })
    }
}

impl<Q: AsQuery, S: Source> FetchQuery<S> for Q {}

impl<DB: Backend, U: Send + 'static> Request<DB, Vec<U>> {
    /// [`FetchQuery::fetch_cached`] as a request, which can share a round trip with others in a [`batch`](crate::batch).
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let conn = connect(&Cache::in_memory())?;
    /// let ids = identity_cache::Request::query(products::table.select(products::id).order(products::id));
    /// let (ids, shop): (Vec<i32>, _) = identity_cache::batch(&conn, (ids, Shop::request_by_id(1)))?;
    /// assert_eq!((ids, shop.is_some()), (vec![1, 2], true));
    /// # Ok(()) }
    /// ```
    pub fn query(query: impl LoadsAs<DB, U>) -> Self {
        plan_of(query, Extent::All).map_or_else(Self::failed, |plan| Self(Box::new(plan.0)))
    }
}

/// The plan of a query whose rows are read as `U`.
pub(crate) struct Plan<DB: Backend, U>(QueryPlan<DB, Decoded<DB, U>>);

pub(crate) fn plan_of<DB: Backend, U: Send, Q: LoadsAs<DB, U>>(query: Q, extent: Extent) -> Result<Plan<DB, U>> {
    Ok(Plan(QueryPlan::new(query.statement(extent)?, Decoded { values: Vec::new(), decode: Q::decode })))
}

fn fetch<'a, S: Source, U: Send + 'a, T: Send + 'a>(
    source: &'a S,
    plan: Result<Plan<S::Backend, U>>,
    to_result: fn(Vec<U>) -> Result<T>,
) -> Reply<'a, S, T> {
    let source = source.as_dyn();
    S::Front::reply(async move { to_result(rows_of(source, plan?).await?) })
}

pub(crate) async fn rows_of<DB: Backend, U: Send>(source: &dyn DynSource<DB>, mut plan: Plan<DB, U>) -> Result<Vec<U>> {
    drive(source, &mut plan.0, Options::default()).await?;
    plan.0.finish()
}
