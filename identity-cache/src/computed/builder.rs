use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use super::{Compute, Computed, Dependency, Group, Inner, Portable};
use crate::cache::Cache;
use crate::database::Backend;
use crate::entry::{Keyspace, LONGEST_TTL, Lease};
use crate::error::{BoxError, Error, Result};
use crate::front::Replies;
use crate::key::{KeyspaceName, Kind, TableName};
use crate::local::{Local, Refresher, Tier};
use crate::model::{HasDependents, Id, Load, Model, Write};

/// The settings of a [`Computed`].
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # let mut conn = connect(&Cache::in_memory())?;
/// use std::time::Duration;
///
/// let length = identity_cache::Computed::builder(conn.cache(), "length")
///     .version(2)
///     .ttl(Duration::from_secs(600))
///     .local(100, Duration::from_secs(5))
///     .depends_on::<Product>()
///     .build(|words: Vec<String>, ()| Ok(words.into_iter().map(|word| (word.clone(), word.len())).collect()))?;
/// assert_eq!([length.get("mug".into())?, length.get("mug".into())?], [Some(3); 2]);
/// assert_eq!(conn.cache().stats().local_hits, 1);
/// # Ok(()) }
/// ```
#[must_use]
pub struct ComputedBuilder<K, V, O = ()> {
    cache: Cache,
    name: &'static str,
    version: u64,
    ttl: Option<Duration>,
    lease: Option<Lease>,
    local: Option<(usize, Duration)>,
    options: Local,
    patience: Option<Duration>,
    foreign_group: bool,
    dependencies: Vec<Box<Dependency<K>>>,
    marks: Vec<&'static Keyspace>,
    types: PhantomData<fn() -> (V, O)>,
}

impl<K: Portable, V: Portable, O: Portable> ComputedBuilder<K, V, O> {
    pub(super) fn new(cache: &Cache, name: &'static str) -> Self {
        Self {
            cache: cache.clone(),
            name,
            version: 0,
            ttl: None,
            lease: None,
            local: None,
            options: Local::new(1, Duration::MAX),
            patience: None,
            foreign_group: false,
            dependencies: Vec::new(),
            marks: Vec::new(),
            types: PhantomData,
        }
    }

    /// Raise it when the value's type or meaning changes. Two versions can run side by side.
    pub fn version(mut self, version: u64) -> Self {
        self.version = version;
        self
    }

    /// How long values live in the store, in place of the cache's setting.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = Some(ttl);
        self
    }

    /// How callers share a computation, in place of the cache's setting.
    pub fn lease(mut self, lease: Lease) -> Self {
        self.lease = Some(lease);
        self
    }

    /// Expires every value whenever any record of `M` is expired.
    pub fn depends_on<M: Model + HasDependents>(mut self) -> Self {
        self.marks.push(&M::description().schema().table_mark);
        self.dependencies.push(Box::new(|entries, _, generations| {
            entries.add_mark(&M::description().schema().table_mark, &[], generations);
            Ok(())
        }));
        self
    }

    /// Expires a value whenever the record of `M` that `id_of` names for its key is expired, be it
    /// for a change of its own, of an embedded row or of a list of ids. Other changes to the rows
    /// behind those ids do not count. `DB` is Diesel's backend.
    pub fn depends_on_record<M: Load<DB> + HasDependents, DB: Backend>(
        mut self,
        id_of: impl Fn(&K) -> Id<M> + Send + Sync + 'static,
    ) -> Self {
        self.marks.push(&M::description().schema().record_marks);
        self.dependencies.push(Box::new(move |entries, key, generations| {
            entries.add_mark(&M::description().schema().record_marks, &M::Key::values(&id_of(key))?, generations);
            Ok(())
        }));
        self
    }

    /// Expires every value when `group` is expired. It must be of the same cache and namespace.
    pub fn in_group(mut self, group: &Group) -> Self {
        let keyspace = group.keyspace.clone();
        let ours = self.cache.entries();
        let theirs = group.cache.entries();
        self.foreign_group |= !Arc::ptr_eq(&ours.shared, &theirs.shared) || ours.namespace != theirs.namespace;
        self.dependencies.push(Box::new(move |entries, _, generations| {
            entries.add_mark(&keyspace, &[], generations);
            Ok(())
        }));
        self
    }

    /// Keeps up to `capacity` values in the process too, each for at most `max_age`.
    pub fn local(mut self, capacity: usize, max_age: Duration) -> Self {
        self.local = Some((capacity, max_age));
        self
    }

    /// A value that is read after this age is computed again in the background, by one of the processes that read it.
    /// The age is shortened at random by up to a quarter.
    pub fn refresh_after(mut self, age: Duration) -> Self {
        self.options = self.options.refresh_after(age);
        self
    }

    /// As [`Local::refresh_batch`]. Each set of options has batches of its own.
    pub fn refresh_batch(mut self, size: usize, delay: Duration) -> Self {
        self.options = self.options.refresh_batch(size, delay);
        self
    }

    /// Keeps a copy of each value in the store for `age`, even after the value is expired. The `_or_stale` calls answer
    /// with the copy when the function fails.
    pub fn stale_on_error(mut self, age: Duration) -> Self {
        self.options = self.options.stale_on_error(age);
        self
    }

    /// While another caller computes a value, the `_or_stale` calls look once more after `retry`,
    /// unless that is zero, and then answer with the copy. It needs
    /// [`stale_on_error`](Self::stale_on_error), whose age holds here too.
    pub fn stale_while_busy(mut self, retry: Duration) -> Self {
        self.patience = Some(retry);
        self
    }

    /// Always calls the function, and keeps its values only to fall back on.
    pub fn pass_through(mut self, always_compute: bool) -> Self {
        self.options = self.options.pass_through(always_compute);
        self
    }

    /// Builds the computed value from a blocking function, which gets keys and options and returns the values that it
    /// has, each with its key. The function must not read a replica or an open transaction.
    ///
    /// # Errors
    /// [`Error::Invalid`], naming the setting.
    pub fn build(
        self,
        compute: impl Fn(Vec<K>, O) -> Result<Vec<(K, V)>, BoxError> + Send + Sync + 'static,
    ) -> Result<Computed<K, V, O>>
    where
        O: Default,
    {
        self.finish(Box::new(move |keys, options| Box::pin(std::future::ready(compute(keys, options)))))
    }

    /// As [`build`](Self::build), with an async function.
    ///
    /// # Errors
    /// As [`build`](Self::build).
    #[cfg(feature = "async")]
    pub fn build_async<Work>(
        self,
        compute: impl Fn(Vec<K>, O) -> Work + Send + Sync + 'static,
    ) -> Result<Computed<K, V, O, crate::Async>>
    where
        Work: Future<Output = Result<Vec<(K, V)>, BoxError>> + Send + 'static,
        O: Default,
    {
        self.finish(Box::new(move |keys, options| Box::pin(compute(keys, options))))
    }

    fn finish<F: Replies>(self, compute: Box<Compute<K, V, O>>) -> Result<Computed<K, V, O, F>>
    where
        O: Default,
    {
        let name = self.name;
        let options = self.options;
        let (capacity, max_age) = self.local.unwrap_or((1, Duration::MAX));
        Local { capacity, ..options }.check(name)?;
        if self.foreign_group {
            return Err(Error::Invalid(format!("a group of `{name}` was made from another cache or namespace")));
        }
        let lifetimes = Duration::from_secs(1)..=LONGEST_TTL;
        if !self.ttl.iter().chain(&options.stale_for).all(|time| lifetimes.contains(time)) {
            return Err(Error::Invalid(format!(
                "`ttl` and `stale_on_error` of `{name}` must be between 1 second and 30 days"
            )));
        }
        if self.patience.is_some() && options.stale_for.is_none() {
            return Err(Error::Invalid(format!(
                "`stale_while_busy` of `{name}` needs `stale_on_error`, to say how stale"
            )));
        }
        let entries = self.cache.entries().with_lease(self.lease.unwrap_or(self.cache.entries().lease));
        let table = TableName { schema: None, name: name.into() };
        let keyspace = KeyspaceName { table, kind: Kind::Computed, columns: Vec::new() };
        let mut keyspace = Keyspace::new(keyspace, self.version, name);
        keyspace.ttl = self.ttl;
        let own_tier =
            self.local.map(|_| Tier::new(Local { capacity, max_age, ..options }, entries.shared.clone(), name));
        // Another process's `expire` deletes from the shared store but leaves nothing in the change log. So with a
        // shared store, only an age limit keeps the local copy within `max_lag`.
        let max_age = self.cache.policy().max_lag.filter(|_| !self.cache.has_private_stores()).unwrap_or(Duration::MAX);
        let tier = own_tier.or_else(|| Some(self.cache.tiers().for_all()?.with_options(Local { max_age, ..options })));
        let inner = Inner {
            tier,
            refresher: Arc::new(Refresher::new(options, entries.shared.clone(), name)),
            cache: self.cache,
            entries,
            io_mode: F::IO_MODE,
            keyspace,
            compute,
            dependencies: self.dependencies,
            marks: self.marks,
            options,
            patience: self.patience,
        };
        Ok(Computed { inner: Arc::new(inner), options: O::default(), io_mode: PhantomData })
    }
}

impl<K, V, O> fmt::Debug for ComputedBuilder<K, V, O> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ComputedBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}
