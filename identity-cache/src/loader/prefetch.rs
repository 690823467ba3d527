//! Associations of many records, fetched level by level.

use std::fmt;

use super::request::Request;
use super::{Reply, Source, Via};
use crate::database::Backend;
use crate::model::{Cached, Model, Record};

/// A record whose associations are wanted.
pub struct Owner<'a, M: Model> {
    pub(super) row: &'a M,
    pub(super) cached: Option<&'a Cached<M>>,
    /// The record was fetched by this same call, so its lists of ids are fresh.
    pub(super) current: bool,
}

fn owners<R: Record>(records: &[R], current: bool) -> Vec<Owner<'_, R::Model>> {
    records.iter().map(Record::parts).map(|(row, cached)| Owner { row, cached, current }).collect()
}

/// Makes the request for an association, once its owners are known.
type Build<DB, M, T> = dyn FnOnce(&[Owner<'_, M>]) -> Request<DB, Vec<T>> + Send;

/// Associations of the model `M` to fetch, from its `include_*` functions. Each record gets a `T`.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # let mut conn = connect(&Cache::in_memory())?;
/// let products = Product::fetch_multi(&mut conn, [1, 2])?;
/// let counts = Product::include_reviews().map(|reviews| reviews.len()).request(&products);
/// let (counts, shops) = identity_cache::batch(&mut conn, (counts, Shop::request_all()))?;
/// assert_eq!((counts, shops.len()), (vec![2, 0], 1));
/// # Ok(()) }
/// ```
#[must_use = "nothing is fetched until this is given to `prefetch`"]
pub struct Prefetch<DB, M: Model, T>(pub(super) Box<Build<DB, M, T>>);

/// Fetches associations for each of `records`, which are cached or were loaded by Diesel.
///
/// `include` is one [`Prefetch`] or a tuple of them. Each depth takes one round trip to the store
/// and, for its misses, one query for each model.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # let mut conn = connect(&Cache::in_memory())?;
/// let products = Product::fetch_multi(&mut conn, [1, 2])?;
/// let include = (Product::include_shop(), Product::include_reviews().with(Review::include_product()));
/// for (shop, reviews) in identity_cache::prefetch(&mut conn, &products, include)? {
///     assert_eq!(shop.unwrap().name, "Acme");
///     assert!(reviews.iter().all(|(review, product)| product.as_ref().unwrap().id == review.product_id));
/// }
/// # Ok(()) }
/// ```
///
/// To fetch an association beside other things in one [`batch`](crate::batch), use `Product::include_shop().request(&products)`.
pub fn prefetch<'a, S: Source, R: Record, T: Send + 'static>(
    source: Via<'a, S>,
    records: impl IntoIterator<Item = R>,
    include: impl Into<Prefetch<S::Backend, R::Model, T>>,
) -> Reply<'a, S, Vec<T>> {
    include.into().request(records).fetch::<S>(source)
}

impl<DB: Backend, M: Model, T: Send + 'static> Prefetch<DB, M, T> {
    /// The request that fetches these associations for `records`, to run in a [`batch`](crate::batch).
    pub fn request<R: Record<Model = M>>(self, records: impl IntoIterator<Item = R>) -> Request<DB, Vec<T>> {
        (self.0)(&owners(&Vec::from_iter(records), false))
    }

    /// Changes what each record gets.
    pub fn map<U: Send + 'static>(self, change: impl FnMut(T) -> U + Send + 'static) -> Prefetch<DB, M, U> {
        Prefetch(Box::new(|owners| (self.0)(owners).map(|found| found.into_iter().map(change).collect())))
    }

    #[doc(hidden)]
    pub fn of_one(self, record: &impl Record<Model = M>) -> Request<DB, T>
    where
        T: Default,
    {
        self.request([record]).map(|mut found| found.pop().unwrap_or_default())
    }
}

impl<DB: Backend, M: Model, C: Record + Send + 'static> Prefetch<DB, M, Vec<C>> {
    /// Pairs each associated record with associations of its own.
    pub fn with<U: Send + 'static>(self, inner: impl Into<Prefetch<DB, C::Model, U>>) -> Prefetch<DB, M, Vec<(C, U)>> {
        let inner = inner.into();
        Prefetch(Box::new(|outer| {
            (self.0)(outer).then(|lists: Vec<Vec<C>>| {
                let below = (inner.0)(&owners(&Vec::from_iter(lists.iter().flatten()), true));
                Ok(below.map(|below| {
                    let mut below = below.into_iter();
                    lists.into_iter().map(|list| list.into_iter().zip(below.by_ref()).collect()).collect()
                }))
            })
        }))
    }
}

impl<DB: Backend, M: Model, C: Record + Send + 'static> Prefetch<DB, M, Option<C>> {
    /// Pairs the associated record with associations of its own.
    pub fn with<U: Send + 'static>(
        self,
        inner: impl Into<Prefetch<DB, C::Model, U>>,
    ) -> Prefetch<DB, M, Option<(C, U)>> {
        self.map(Vec::from_iter).with(inner).map(|mut list| list.pop())
    }
}

impl<DB: Backend, M: Model, T: Send + 'static> Prefetch<DB, M, Option<T>> {
    /// Whichever of `self` and `other` finds a record. It is for a polymorphic association, where each looks for one
    /// type of parent.
    #[doc(hidden)]
    pub fn or(self, other: Self) -> Self {
        Prefetch::<DB, M, (_, _)>::from((self, other)).map(|(one, other)| one.or(other))
    }
}

impl<DB, M: Model, T> fmt::Debug for Prefetch<DB, M, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Prefetch").finish_non_exhaustive()
    }
}

macro_rules! together {
    ($($part:ident $at:tt)+) => {
        impl<DB: Backend, M: Model, $($part: Send + 'static),+> From<($(Prefetch<DB, M, $part>,)+)>
            for Prefetch<DB, M, ($($part,)+)>
        {
            fn from(parts: ($(Prefetch<DB, M, $part>,)+)) -> Self {
                Self(Box::new(move |owners| {
                    Request::<DB, ($(Vec<$part>,)+)>::from(($((parts.$at.0)(owners),)+)).map(|columns| {
                        let mut columns = ($(columns.$at.into_iter(),)+);
                        std::iter::from_fn(|| Some(($(columns.$at.next()?,)+))).collect()
                    })
                }))
            }
        }
    };
}

together!(A 0 B 1);
together!(A 0 B 1 C 2);
together!(A 0 B 1 C 2 D 3);
together!(A 0 B 1 C 2 D 3 E 4);
together!(A 0 B 1 C 2 D 3 E 4 F 5);
