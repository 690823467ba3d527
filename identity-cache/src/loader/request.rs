//! Fetches as values, which can be combined before they are run.

use std::fmt;

use super::batch::KeyBatch;
use super::buffer::{KeyOf, KeyspaceLoader};
use super::drive::{Context, Options, Rounds, drive_boxed};
use super::round::Jobs;
use super::{Reply, Source, Via};
use crate::cache::Cache;
use crate::database::Backend;
use crate::entry::{Lease, Mode};
use crate::error::{Error, Result};
use crate::front::Replies;
use crate::local::Answer;

/// The rounds of a fetch, and how its result is put together after the last.
pub(crate) trait FetchPlan<DB, T>: Rounds<DB> {
    /// Builds the result. It is called once, when the plan needs no more rounds.
    fn finish(&mut self) -> Result<T>;
}

/// A fetch that has not run yet, from one of a model's `request_*` functions.
///
/// Requests that are run together by [`batch`] share their round trips to the store and, model by
/// model, their queries.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # let mut conn = connect(&Cache::in_memory())?;
/// let title = Product::request_by_id(1).map(|product| product.map(|product| product.title.clone()));
/// assert_eq!(title.fetch(&mut conn)?.as_deref(), Some("Mug"));
/// # Ok(()) }
/// ```
#[must_use = "a request does nothing until it is fetched"]
pub struct Request<DB, T>(pub(crate) Box<dyn FetchPlan<DB, T>>);

/// Runs a tuple or a `Vec` of [`Request`]s together, whatever their models.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # let mut conn = connect(&Cache::in_memory())?;
/// let requests = || (Shop::request_by_id(1), Product::request_multi([1, 2]));
/// identity_cache::batch(&mut conn, requests())?;
///
/// let before = conn.cache().stats();
/// let (shop, products) = identity_cache::batch(&mut conn, requests())?;
/// assert_eq!((shop.is_some(), products.len()), (true, 2));
/// assert_eq!(conn.cache().stats().since(&before).round_trips, 1);
/// # Ok(()) }
/// ```
pub fn batch<'a, S: Source, T: Send + 'static>(
    source: Via<'a, S>,
    requests: impl Into<Request<S::Backend, T>>,
) -> Reply<'a, S, T> {
    requests.into().fetch::<S>(source)
}

impl<DB: Backend, T: Send + 'static> Request<DB, T> {
    /// Runs it.
    pub fn fetch<'a, S: Source<Backend = DB>>(self, source: Via<'a, S>) -> Reply<'a, S, T> {
        self.run::<S, _>(source, Options::default(), |answer| answer.value)
    }

    /// Runs it with its own [`Lease`] settings in place of the cache's.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let mut conn = connect(&Cache::in_memory())?;
    /// let impatient = identity_cache::Lease::new().wait(std::time::Duration::ZERO);
    /// assert!(Product::request_by_id(1).fetch_with_lease(&mut conn, impatient)?.is_some());
    /// # Ok(()) }
    /// ```
    pub fn fetch_with_lease<'a, S: Source<Backend = DB>>(self, source: Via<'a, S>, lease: Lease) -> Reply<'a, S, T> {
        self.run::<S, _>(source, Options { lease: Some(lease), or_stale: false }, |answer| answer.value)
    }

    /// Runs it and, if the database fails, answers with what the local tier last knew. See
    /// [`Local::stale_on_error`](crate::Local::stale_on_error).
    pub fn fetch_or_stale<'a, S: Source<Backend = DB>>(self, source: Via<'a, S>) -> Reply<'a, S, Answer<T>> {
        self.run::<S, _>(source, Options { lease: None, or_stale: true }, |answer| answer)
    }

    /// Changes its result.
    pub fn map<U: Send + 'static>(self, change: impl FnOnce(T) -> U + Send + 'static) -> Request<DB, U> {
        Request(Box::new(Map { request: self, change: Some(change) }))
    }

    fn run<'a, S: Source<Backend = DB>, U: Send + 'a>(
        mut self,
        source: &'a S,
        options: Options,
        to_result: fn(Answer<T>) -> U,
    ) -> Reply<'a, S, U> {
        let source = source.as_dyn();
        S::Front::reply(async move {
            let stale_age = drive_boxed(source, &mut *self.0, options).await?;
            Ok(to_result(Answer { value: self.0.finish()?, stale_age }))
        })
    }

    /// A request that fails with `error` when it is run.
    #[cfg(feature = "queries")]
    pub(crate) fn failed(error: Error) -> Self {
        with_cache(|_| Err(error))
    }

    /// Chains a second request, which `next` builds from this one's result. The chaining itself costs no round.
    pub(super) fn then<U: Send + 'static>(
        self,
        next: impl FnOnce(T) -> Result<Request<DB, U>> + Send + 'static,
    ) -> Request<DB, U> {
        Request(Box::new(Then { first: self, next: Some(next), second: None }))
    }
}

/// The keys, and their values. A value is `None` only after a miss in `Mode::Peek`, which loads nothing.
pub(super) type Answered<DB, L> = (Vec<KeyOf<DB, L>>, Vec<Option<<L as KeyspaceLoader<DB>>::Value>>);

pub(super) fn entries<DB: Backend, L: KeyspaceLoader<DB>>(
    loader: L,
    keys: Vec<KeyOf<DB, L>>,
    wish: Mode,
) -> Request<DB, Answered<DB, L>> {
    Request(Box::new(KeyBatch::new(loader, keys, wish)))
}

/// The request that `make` builds once it is known which cache it runs on.
pub(super) fn with_cache<DB: Backend, T: Send + 'static>(
    make: impl FnOnce(Cache) -> Result<Request<DB, T>> + Send + 'static,
) -> Request<DB, T> {
    Request(Box::new(FindCache(None))).then(make)
}

/// A plan of no rounds, whose result is the cache.
struct FindCache(Option<Cache>);

impl<DB> Rounds<DB> for FindCache {
    fn advance(&mut self, context: &mut Context<'_, DB>) -> Result<bool> {
        self.0 = Some(context.cache.clone());
        Ok(false)
    }

    fn jobs<'a>(&'a mut self, _: &mut Jobs<'a, DB>) {}
}

impl<DB> FetchPlan<DB, Cache> for FindCache {
    fn finish(&mut self) -> Result<Cache> {
        self.0.take().ok_or_else(spent)
    }
}

impl<DB, T> fmt::Debug for Request<DB, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request").finish_non_exhaustive()
    }
}

fn spent() -> Error {
    Error::Invalid("a request was run twice".into())
}

impl<DB: Backend, L: KeyspaceLoader<DB>> FetchPlan<DB, Answered<DB, L>> for KeyBatch<DB, L> {
    fn finish(&mut self) -> Result<Answered<DB, L>> {
        self.buffer.values.truncate(self.buffer.keys.len());
        Ok((std::mem::take(&mut self.buffer.keys), std::mem::take(&mut self.buffer.values)))
    }
}

/// A request whose result goes through a function.
struct Map<DB, T, F> {
    request: Request<DB, T>,
    change: Option<F>,
}

impl<DB, T, F: Send> Rounds<DB> for Map<DB, T, F> {
    fn advance(&mut self, context: &mut Context<'_, DB>) -> Result<bool> {
        self.request.0.advance(context)
    }

    fn jobs<'a>(&'a mut self, jobs: &mut Jobs<'a, DB>) {
        self.request.0.jobs(jobs);
    }
}

impl<DB, T, U, F: FnOnce(T) -> U + Send> FetchPlan<DB, U> for Map<DB, T, F> {
    fn finish(&mut self) -> Result<U> {
        let Some(change) = self.change.take() else { return Err(spent()) };
        self.request.0.finish().map(change)
    }
}

/// A request whose result decides what a second one asks for.
struct Then<DB, T, U, F> {
    first: Request<DB, T>,
    next: Option<F>,
    second: Option<Request<DB, U>>,
}

impl<DB, T, U, F: FnOnce(T) -> Result<Request<DB, U>> + Send> Rounds<DB> for Then<DB, T, U, F> {
    fn advance(&mut self, context: &mut Context<'_, DB>) -> Result<bool> {
        if self.second.is_none() && self.first.0.advance(context)? {
            return Ok(true);
        }
        if let Some(next) = self.next.take() {
            self.second = Some(next(self.first.0.finish()?)?);
        }
        self.second.as_mut().ok_or_else(spent)?.0.advance(context)
    }

    fn jobs<'a>(&'a mut self, jobs: &mut Jobs<'a, DB>) {
        match &mut self.second {
            Some(second) => second.0.jobs(jobs),
            None => self.first.0.jobs(jobs),
        }
    }
}

impl<DB, T, U, F: FnOnce(T) -> Result<Request<DB, U>> + Send> FetchPlan<DB, U> for Then<DB, T, U, F> {
    fn finish(&mut self) -> Result<U> {
        self.second.as_mut().ok_or_else(spent)?.0.finish()
    }
}

impl<DB, T> Rounds<DB> for Vec<Request<DB, T>> {
    fn advance(&mut self, context: &mut Context<'_, DB>) -> Result<bool> {
        self.iter_mut().try_fold(false, |more, request| Ok(request.0.advance(context)? | more))
    }

    fn jobs<'a>(&'a mut self, jobs: &mut Jobs<'a, DB>) {
        self.iter_mut().for_each(|request| request.0.jobs(jobs));
    }
}

impl<DB, T> FetchPlan<DB, Vec<T>> for Vec<Request<DB, T>> {
    fn finish(&mut self) -> Result<Vec<T>> {
        self.iter_mut().map(|request| request.0.finish()).collect()
    }
}

impl<DB: 'static, T: 'static> From<Vec<Request<DB, T>>> for Request<DB, Vec<T>> {
    fn from(requests: Vec<Request<DB, T>>) -> Self {
        Self(Box::new(requests))
    }
}

macro_rules! together {
    ($($part:ident $at:tt)+) => {
        impl<DB, $($part),+> Rounds<DB> for ($(Request<DB, $part>,)+) {
            fn advance(&mut self, context: &mut Context<'_, DB>) -> Result<bool> {
                Ok($(self.$at.0.advance(context)?)|+)
            }

            fn jobs<'a>(&'a mut self, jobs: &mut Jobs<'a, DB>) {
                $(self.$at.0.jobs(jobs);)+
            }
        }

        impl<DB, $($part),+> FetchPlan<DB, ($($part,)+)> for ($(Request<DB, $part>,)+) {
            fn finish(&mut self) -> Result<($($part,)+)> {
                Ok(($(self.$at.0.finish()?,)+))
            }
        }

        impl<DB: 'static, $($part: 'static),+> From<($(Request<DB, $part>,)+)> for Request<DB, ($($part,)+)> {
            fn from(requests: ($(Request<DB, $part>,)+)) -> Self {
                Self(Box::new(requests))
            }
        }
    };
}

together!(A 0 B 1);
together!(A 0 B 1 C 2);
together!(A 0 B 1 C 2 D 3);
together!(A 0 B 1 C 2 D 3 E 4);
together!(A 0 B 1 C 2 D 3 E 4 F 5);
together!(A 0 B 1 C 2 D 3 E 4 F 5 G 6);
together!(A 0 B 1 C 2 D 3 E 4 F 5 G 6 H 7);
