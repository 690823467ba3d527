//! The handle that ties stores, settings and tiers together.

mod builder;
mod parts;
mod tiers;

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub use builder::CacheBuilder;
use bytes::Bytes;
use parking_lot::Mutex;
pub(crate) use tiers::LocalValue;

use self::tiers::Tiers;
use crate::capture::barrier::{Barriers, Position};
use crate::capture::feed::Outboxes;
use crate::entry::{Entries, Invalidation};
use crate::error::{Error, Result};
use crate::inspect::KnownSources;
use crate::io_mode::{IoMode, block_on};
use crate::key::is_generation;
use crate::local::{DecodedRows, LocalKey, Memo};
use crate::policy::Policy;
use crate::registry::Registry;
use crate::stats::Stats;
use crate::warnings::Warnings;

/// What all the handles of one cache share.
struct SharedState {
    policy: Policy,
    registry: &'static Registry,
    /// No other process uses its stores.
    private: bool,
    tiers: Tiers,
    /// `None` unless all of its stores are in memory.
    decoded_rows: Option<DecodedRows>,
    /// The ids that index lookups last found, so that their rows can be asked for alongside.
    hints: quick_cache::sync::Cache<LocalKey, Bytes>,
    /// The statements that were lately loaded, for the audit, by a hash of their entries' keys. One cache can serve
    /// several backends, and each has a type of statement of its own.
    #[cfg(feature = "queries")]
    recent_queries: RecentQueries,
    #[cfg(feature = "queries")]
    tally: crate::tally::Tally,
    outboxes: Outboxes,
    barriers: Arc<Barriers>,
    sources: KnownSources,
    warnings: Warnings,
    reads: AtomicBool,
    namespaces: Mutex<HashMap<String, u32>>,
    #[cfg(feature = "redis")]
    _channel: Option<crate::local::Channel>,
}

/// One handle's view of a cache: its namespace, and whether it is for a replica or memoized.
#[derive(Clone)]
struct View {
    entries: Entries,
    shared: Arc<SharedState>,
    /// A short name for the namespace, within this cache.
    namespace: u32,
    replica: bool,
    memo: Option<Arc<Memo>>,
}

#[cfg(feature = "queries")]
type RecentQueries = std::sync::OnceLock<quick_cache::sync::Cache<u64, Arc<dyn std::any::Any + Send + Sync>>>;

/// A handle to the stores and settings that connections and pools read through. Cheap to clone.
///
/// ```
/// use identity_cache::Cache;
///
/// let embedded = Cache::in_memory();
/// let shared = Cache::connect("memcache://127.0.0.1:11211,127.0.0.1:11212")?;
/// let tuned = Cache::builder().ttl(std::time::Duration::from_secs(600)).build()?;
/// # Ok::<(), identity_cache::Error>(())
/// ```
#[derive(Clone)]
pub struct Cache(Arc<View>);

impl Cache {
    /// A cache of up to 64 MiB inside this process. Other processes' writes do not expire it.
    #[must_use]
    #[expect(clippy::missing_panics_doc, reason = "the defaults are valid")]
    pub fn in_memory() -> Self {
        Self::builder().build().expect("the default settings are valid")
    }

    /// A cache on the store at `url`; see [`CacheBuilder::store`]. No connection is made yet.
    ///
    /// # Errors
    /// [`Error::Invalid`] if the URL is malformed, or needs a feature that is off.
    pub fn connect(url: &str) -> Result<Self> {
        Self::builder().store(url).build()
    }

    /// Starts a cache with settings of your own.
    pub fn builder() -> CacheBuilder {
        CacheBuilder::default()
    }

    /// What this cache has done, in all its namespaces.
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.0.entries.shared.meter.stats()
    }

    /// The hits, misses and bypasses of each query text, the most often run first. It keeps about a thousand texts.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let conn = connect(&Cache::in_memory())?;
    /// for id in [1, 1, 2] {
    ///     products::table.find(id).select(products::title).fetch_cached::<String>(&conn)?;
    /// }
    /// let stats = &conn.cache().query_stats()[0];
    /// assert_eq!((stats.hits, stats.misses, stats.bypasses.len()), (1, 2, 0));
    /// # Ok(()) }
    /// ```
    #[cfg(feature = "queries")]
    #[must_use]
    pub fn query_stats(&self) -> Vec<crate::tally::QueryStats> {
        self.tally().stats()
    }

    /// A handle to the same stores whose entries are apart from all others, for one tenant. Give it
    /// to that tenant's connections or pool. The name replaces this handle's own.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// let cache = Cache::in_memory();
    /// let mut acme = connect(&cache.namespace("acme"))?;
    /// let mut zenith = connect(&cache.namespace("zenith"))?;
    /// Product::update_and_expire(&mut acme, 1, products::title.eq("Acme mug"))?;
    /// assert_eq!(Product::fetch(&mut acme, 1)?.title, "Acme mug");
    /// assert_eq!(Product::fetch(&mut zenith, 1)?.title, "Mug");
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn namespace(&self, name: &str) -> Self {
        let mut known = self.0.shared.namespaces.lock();
        let next = known.len() as u32;
        let namespace = *known.entry(name.into()).or_insert(next);
        self.with(|view| (view.entries, view.namespace) = (view.entries.in_namespace(name), namespace))
    }

    /// A handle for connections to a read replica. They get hits, and never fill the cache with
    /// what may be behind the primary.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// let cache = Cache::in_memory();
    /// let mut replica = connect(&cache.replica())?;
    /// Product::fetch(&mut replica, 1)?;
    /// assert_eq!(cache.stats().fills, 0);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn replica(&self) -> Self {
        self.with(|view| view.replica = true)
    }

    /// Turns reading the cache off or on, for every handle. Writes go on expiring, so that it is
    /// fresh when it is turned on again.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// let cache = Cache::in_memory();
    /// cache.set_reads_enabled(false);
    /// Product::fetch(&mut connect(&cache)?, 1)?;
    /// assert_eq!(cache.stats().bypasses, 1);
    /// # Ok(()) }
    /// ```
    pub fn set_reads_enabled(&self, enabled: bool) {
        self.0.shared.reads.store(enabled, Ordering::Relaxed);
    }

    /// Has every fetch that starts after this call see the writes before `position`, which another process has given. It
    /// does not block: if this process has not got that far, those fetches wait for a read of the change log, or else
    /// read the database. [`Position`] has an example.
    pub fn catch_up_to(&self, position: Position) {
        if self.policy().capture {
            self.barriers().require(position);
        }
    }

    /// Drops every entry of this namespace, and nothing else on the servers. It blocks for one
    /// round trip, and waits for no transaction.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// let cache = Cache::in_memory();
    /// let mut conn = connect(&cache)?;
    /// Product::fetch(&mut conn, 1)?;
    /// cache.clear()?;
    /// Product::fetch(&mut conn, 1)?;
    /// assert_eq!(cache.stats().hits, 0);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`Error::Store`] if a server did not confirm it. It is then queued like any expiry.
    pub fn clear(&self) -> Result<()> {
        confirmed(block_on(self.0.entries.expire(IoMode::Blocking, &[Invalidation::Namespace])))
    }

    /// [`clear`](Self::clear), for async code.
    ///
    /// # Errors
    /// As [`clear`](Self::clear).
    #[cfg(feature = "async")]
    pub async fn clear_async(&self) -> Result<()> {
        confirmed(self.0.entries.expire(IoMode::Async, &[Invalidation::Namespace]).await)
    }

    /// Replays the keys of a [`FailedExpiry`](crate::FailedExpiry). It blocks for one round trip.
    ///
    /// ```
    /// let cache = identity_cache::Cache::in_memory().namespace("acme");
    /// cache.expire_keys(["ic:acme:products:r:id:1"])?;
    /// assert!(cache.expire_keys(["ic:zenith:products:r:id:1"]).is_err());
    /// # Ok::<(), identity_cache::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::Invalid`] if one is not a key of this namespace; else as [`clear`](Self::clear).
    pub fn expire_keys(&self, keys: impl IntoIterator<Item = impl Into<String>>) -> Result<()> {
        confirmed(block_on(self.0.entries.expire_keys(IoMode::Blocking, self.locate(keys)?)))
    }

    /// [`expire_keys`](Self::expire_keys), for async code.
    ///
    /// # Errors
    /// As [`expire_keys`](Self::expire_keys).
    #[cfg(feature = "async")]
    pub async fn expire_keys_async(&self, keys: impl IntoIterator<Item = impl Into<String>>) -> Result<()> {
        confirmed(self.0.entries.expire_keys(IoMode::Async, self.locate(keys)?).await)
    }

    fn locate(&self, keys: impl IntoIterator<Item = impl Into<String>>) -> Result<Vec<crate::store::Key>> {
        let entries = &self.0.entries;
        let router = &entries.shared.router;
        let prefix = entries.namespace.prefix("");
        let mut invalidations = Vec::new();
        for key in keys.into_iter().map(Into::into) {
            if !key.starts_with(&prefix) || !crate::key::is_sound(&key) {
                return Err(Error::Invalid("`expire_keys` takes only keys of its own namespace".into()));
            }
            for store in router.stores() {
                if is_generation(&key) {
                    invalidations.extend(router.on_every_shard(store, key.as_str().into()));
                } else {
                    invalidations.push(router.locate(store, &key));
                }
            }
        }
        Ok(invalidations)
    }

    fn with(&self, change: impl FnOnce(&mut View)) -> Self {
        let mut view = View::clone(&self.0);
        change(&mut view);
        Self(Arc::new(view))
    }
}

pub(crate) fn confirmed(all: bool) -> Result<()> {
    all.then_some(()).ok_or_else(|| Error::Store("a server did not confirm the expiry, which is queued".into()))
}

impl Default for Cache {
    fn default() -> Self {
        Self::in_memory()
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("namespace", &self.0.entries.namespace.name())
            .field("replica", &self.0.replica)
            .field("capture", &self.policy().capture)
            .finish_non_exhaustive()
    }
}
