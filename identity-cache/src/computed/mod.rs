//! Values that are not rows, on the same entries, leases and tiers as those that are.

mod buffer;
mod builder;
mod group;
mod read;
mod spelling;

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

pub use builder::ComputedBuilder;
pub use group::Group;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::cache::{Cache, confirmed};
use crate::entry::{Entries, Invalidation, Keyspace};
use crate::error::{BoxError, Error, Result};
use crate::front::{Blocking, Replies};
use crate::io_mode::{BoxFuture, IoMode};
use crate::key::{Value, Values};
use crate::local::{Answer, Local, Refresher, Tier};
use crate::store::Key;

/// What the key, the value and the options of a [`Computed`] must be.
///
/// They are stored and compared as serde writes them, so a field with `#[serde(skip)]` counts for nothing.
pub trait Portable: Serialize + DeserializeOwned + Clone + Send + Sync + 'static {}

impl<T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static> Portable for T {}

/// The user's function, which computes the values of a batch of keys.
type Compute<K, V, O> = dyn Fn(Vec<K>, O) -> BoxFuture<'static, Result<Vec<(K, V)>, BoxError>> + Send + Sync;

/// Adds the marks that the value under a key depends on.
type Dependency<K> = dyn Fn(&Entries, &K, &mut Vec<Key>) -> Result<()> + Send + Sync;

/// What all the handles of one computed value share.
struct Inner<K, V, O> {
    cache: Cache,
    entries: Entries,
    io_mode: IoMode,
    keyspace: Keyspace,
    compute: Box<Compute<K, V, O>>,
    dependencies: Vec<Box<Dependency<K>>>,
    /// The keyspaces of the marks by which it depends on tables and records.
    marks: Vec<&'static Keyspace>,
    options: Local,
    /// How long to wait for another caller's computation before answering with the last known value.
    patience: Option<Duration>,
    /// It holds an `Option<V>` for each key.
    tier: Option<Tier>,
    refresher: Arc<Refresher<K>>,
}

/// A cached function from keys `K`, and options `O`, to values `V`: a count, a report, the reply of
/// an API. One caller computes a value, among all the processes that share a store. Cheap to clone.
///
/// With `F` as `Async`, its calls return futures.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # let (_folder, url) = database_file()?;
/// let pool = Cache::in_memory().pool::<SqliteConnection>(&url)?;
/// let source = pool.clone();
/// let review_count = identity_cache::Computed::builder(pool.cache(), "review_count")
///     .depends_on_record::<Product, diesel::sqlite::Sqlite>(|id: &i32| *id)
///     .build(move |ids: Vec<i32>, ()| {
///         let counts = reviews::table
///             .filter(reviews::product_id.eq_any(ids))
///             .group_by(reviews::product_id)
///             .select((reviews::product_id, diesel::dsl::count_star()));
///         Ok(counts.load::<(i32, i64)>(&mut source.get()?)?)
///     })?;
///
/// assert_eq!(review_count.get_multi([1, 2])?, [Some(2), None]);
/// Review::delete_and_expire(&pool, 1)?;
/// assert_eq!(review_count.get(1)?, Some(1));
/// # Ok(()) }
/// ```
///
/// The function takes a batch of keys and returns pairs of key and value. Each value is cached under its own key. If the
/// function returns nothing for a key, that absence is cached too. The function's second argument is its *options*,
/// which the caller sets through `with_options`. Values are cached separately for each set of
/// options. If you need no options, write `|ids, ()|`.
///
/// Two keys, or two sets of options, are the same if serde writes them the same. The order of the items in a `HashSet` or a
/// `HashMap` does not count, and `Some(None)` differs from `None`. A field with `#[serde(skip)]` is no part of a key or of
/// a stored value. The stored form of a value cannot tell `Some(None)` from `None`, so a value that holds `Some(None)` is
/// kept only in the local tier, with a warning.
///
/// Take care with `depends_on_record` when the record holds only its children's ids. That list changes when a child joins
/// it, leaves it or changes its place, but not when the child's other columns change. If your function reads those columns,
/// embed the children, or add `depends_on` for their model.
///
/// If the process writes through plain connections, attach a pool to their database. Without one, nothing can
/// expire those writes in time, and values that depend on a model are computed at each call.
///
/// `expire(key)` and `expire_all()` expire values by hand, at once. They give `Error::Store` if the store did not confirm
/// it, and the expiry is then queued. The function must read the primary, outside any transaction. `stale_on_error` keeps
/// no copy in the store of a value that is larger than `item_limit`.
pub struct Computed<K, V, O = (), F = Blocking> {
    inner: Arc<Inner<K, V, O>>,
    options: O,
    io_mode: PhantomData<F>,
}

impl<K: Portable, V: Portable, O: Portable> Computed<K, V, O> {
    /// Starts building a computed value. `name` is part of its keys in the store, and labels its metrics.
    pub fn builder(cache: &Cache, name: &'static str) -> ComputedBuilder<K, V, O> {
        ComputedBuilder::new(cache, name)
    }
}

impl<K: Portable, V: Portable, O: Portable, F: Replies> Computed<K, V, O, F> {
    /// A handle whose values are computed with, and kept apart by, these options.
    #[must_use]
    pub fn with_options(&self, options: O) -> Self {
        Self { inner: self.inner.clone(), options, io_mode: PhantomData }
    }

    /// The value under `key`, or `None` if the function gave none. That is remembered too.
    pub fn get(&self, key: K) -> F::Reply<'static, Option<V>> {
        self.read(vec![key], false, |mut answer| answer.value.pop().flatten())
    }

    /// The value under each key. Those that are not cached are computed in one call.
    pub fn get_multi(&self, keys: impl IntoIterator<Item = K>) -> F::Reply<'static, Vec<Option<V>>> {
        self.read(keys.into_iter().collect(), false, |answer| answer.value)
    }

    /// As [`get`](Self::get), but may answer with the last known value; see
    /// [`stale_on_error`](ComputedBuilder::stale_on_error).
    pub fn get_or_stale(&self, key: K) -> F::Reply<'static, Answer<Option<V>>> {
        self.read(vec![key], true, |Answer { mut value, stale_age }| Answer { value: value.pop().flatten(), stale_age })
    }

    /// As [`get_multi`](Self::get_multi), but may answer with last known values.
    pub fn get_multi_or_stale(&self, keys: impl IntoIterator<Item = K>) -> F::Reply<'static, Answer<Vec<Option<V>>>> {
        self.read(keys.into_iter().collect(), true, |answer| answer)
    }

    /// Expires the value under `key` and this handle's options.
    pub fn expire(&self, key: K) -> F::Reply<'static, ()> {
        let name = self.inner.keyspace.name.clone();
        self.invalidate(values_of(&self.options, &key).map(|values| Invalidation::Lookups(name, vec![values])))
    }

    /// Expires the values under all keys and options.
    pub fn expire_all(&self) -> F::Reply<'static, ()> {
        self.invalidate(Ok(Invalidation::Keyspace(self.inner.keyspace.name.clone())))
    }

    fn invalidate(&self, invalidation: Result<Invalidation>) -> F::Reply<'static, ()> {
        let inner = self.inner.clone();
        F::reply(async move { confirmed(inner.entries.expire(inner.io_mode, &[invalidation?]).await) })
    }

    fn read<T: Send + 'static>(
        &self,
        keys: Vec<K>,
        or_stale: bool,
        to_result: fn(Answer<Vec<Option<V>>>) -> T,
    ) -> F::Reply<'static, T> {
        let inner = self.inner.clone();
        let options = self.options.clone();
        F::reply(async move { inner.read(options, keys, or_stale).await.map(to_result) })
    }
}

fn bytes_of(part: &impl Serialize) -> Result<Vec<u8>> {
    spelling::spell(part)
        .ok_or_else(|| Error::Invalid("the key or options of a computed value do not serialize".into()))
}

fn values_of(options: &impl Serialize, key: &impl Serialize) -> Result<Values> {
    Ok([Value::Bytes(bytes_of(options)?), Value::Bytes(bytes_of(key)?)].into_iter().collect())
}

impl<K, V, O: Clone, F> Clone for Computed<K, V, O, F> {
    fn clone(&self) -> Self {
        Self { inner: self.inner.clone(), options: self.options.clone(), io_mode: PhantomData }
    }
}

impl<K, V, O, F> fmt::Debug for Computed<K, V, O, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Computed").field("name", &self.inner.keyspace.model).finish_non_exhaustive()
    }
}
