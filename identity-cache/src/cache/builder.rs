use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::tiers::{Recipe, Tiers};
use super::{Cache, SharedState, View};
use crate::capture::barrier::{Barriers, LagBound};
use crate::clock::{Clock, TestClock};
use crate::entry::{Entries, LONGEST_TTL, Lease, Settings, Shared, Watch};
use crate::error::{Error, Result};
use crate::local::{DecodedRows, Local};
use crate::model::Model;
use crate::policy::Policy;
use crate::registry::Registry;
use crate::stats::Meter;
use crate::store::{FailedExpiry, Location, RouterOptions, Store, StoreOptions, StoreRouter};

const HINTS: usize = 16_384;
const DEFAULT_MAX_LAG: Duration = Duration::from_millis(500);

/// The settings of a [`Cache`]. Every process that writes to a database must name the same stores.
///
/// ```
/// use identity_cache::Cache;
/// use std::time::Duration;
///
/// let cache = Cache::builder()
///     .store("memcache://127.0.0.1:11211")
///     .namespace("shop-production")
///     .timeout(Duration::from_millis(100))
///     .on_failed_expiry(|failed| eprintln!("{} missed {} keys", failed.server, failed.keys.len()))
///     .build()?;
/// # Ok::<(), identity_cache::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct CacheBuilder {
    router: RouterOptions,
    settings: Settings,
    policy: Policy,
    lease: Lease,
    namespace: String,
    tiers: Vec<Recipe>,
    in_process: Option<usize>,
    #[cfg(feature = "redis")]
    channel: Option<String>,
}

impl Default for CacheBuilder {
    fn default() -> Self {
        Self {
            router: RouterOptions {
                default: Location::memory(),
                by_table: Vec::new(),
                store: StoreOptions::default(),
                pending_expiry_limit: 100_000,
                on_failure: None,
            },
            settings: Settings::default(),
            policy: Policy {
                capture: false,
                repairs_capture: false,
                relay: true,
                relay_interval: Duration::from_millis(50),
                relay_timeout: Duration::from_secs(10),
                check_interval: Duration::from_secs(1),
                max_lag: None,
                tenant_settings: None,
                reads_in_transactions: false,
                test_transactions: false,
            },
            lease: Lease::new(),
            namespace: String::new(),
            tiers: Vec::new(),
            in_process: None,
            #[cfg(feature = "redis")]
            channel: None,
        }
    }
}

impl CacheBuilder {
    /// Where entries go:
    ///
    /// - `memory://`, the default
    /// - `memcache://[user:password@]host:port,host:port`
    /// - `redis://[user:password@]host:port[/db]`
    /// - `redis+cluster://[user:password@]host:port,host:port`
    /// - `redis+sentinel://[user:password@]host:port,host:port/master[/db][?sentinel_password=…]`
    /// - `memcache+unix:///path/to/socket` or `redis+unix://[user:password@]/path/to/socket[?db=…]`
    ///
    /// `valkey` may stand for `redis`. Write `memcaches` or `rediss` for TLS, and add `?ca_file=/path` to trust a
    /// private authority.
    pub fn store(mut self, url: impl Into<String>) -> Self {
        self.router.default = Location::Url(url.into());
        self
    }

    /// Keeps entries in a [`Store`] of your own.
    pub fn custom_store(mut self, store: impl Store) -> Self {
        self.router.default = Location::Custom(Arc::new(store));
        self
    }

    /// Keeps entries in an [`AsyncStore`](crate::store::AsyncStore) of your own.
    #[cfg(feature = "async")]
    pub fn async_store(mut self, store: impl crate::store::AsyncStore) -> Self {
        self.router.default = Location::AsyncCustom(Arc::new(store));
        self
    }

    /// Gives the table of `M` a store of its own.
    pub fn model_store<M: Model>(mut self, url: impl Into<String>) -> Self {
        self.router.by_table.push(((M::description().table)(), Location::Url(url.into())));
        self
    }

    /// Keeps these entries apart from those of other databases that share the store.
    pub fn namespace(mut self, name: impl Into<String>) -> Self {
        self.namespace = name.into();
        self
    }

    /// Expires what the [triggers](crate::capture) record, so that no write needs a call.
    pub fn capture(mut self, capture: bool) -> Self {
        self.policy.capture = capture;
        self
    }

    /// Keeps up to `bytes` of rows, lists, queries and computed values in this process, already decoded. It needs
    /// [`capture`](Self::capture), and no server: any number of processes can each follow the database's change log.
    /// With a [`store`](Self::store) as well, misses are looked for there.
    ///
    /// This process's own writes show at once, and any other as a rule within 100 ms. No hit is ever staler than
    /// [`max_lag`](Self::max_lag). The least is 1 MiB.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let (_folder, url) = database_file()?;
    /// identity_cache::capture::install(&mut SqliteConnection::establish(&url)?)?;
    /// let cache = Cache::builder().capture(true).in_process(256 << 20).build()?;
    /// let pool = cache.pool::<SqliteConnection>(&url)?;
    /// Product::fetch(&pool, 1)?;
    /// Product::fetch(&pool, 1)?;
    /// assert_eq!(cache.stats().local_hits, 1);
    /// # Ok(()) }
    /// ```
    pub fn in_process(mut self, bytes: usize) -> Self {
        self.in_process = Some(bytes);
        self
    }

    /// With [`in_process`](Self::in_process), a hit is served only while the process knows that it has applied every
    /// change that was committed up to `lag` ago. Otherwise a fetch reads the database. The default is 500 ms, and the
    /// least 10 ms. Below 400 ms, the log is read more often.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let builder = identity_cache::Cache::builder().capture(true).in_process(64 << 20);
    /// let cache = builder.max_lag(Duration::from_millis(200)).build()?;
    /// # Ok::<(), identity_cache::Error>(())
    /// ```
    pub fn max_lag(mut self, lag: Duration) -> Self {
        self.policy.max_lag = Some(lag);
        self
    }

    /// Has the cache run [`install`](crate::capture::install) itself, whenever it finds triggers missing or outdated:
    /// when it opens, and after a migration. It is off by default, and needs a role that owns the tables.
    ///
    /// Such a process also undoes an `uninstall`, and a `prune` by a newer build.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// let cache = Cache::builder().capture(true).repair_capture(true).build()?;
    /// assert!(CachedConnection::new(plain_connection()?, cache).is_ok());
    /// # Ok(()) }
    /// ```
    pub fn repair_capture(mut self, repair: bool) -> Self {
        self.policy.repairs_capture = repair;
        self
    }

    /// Whether, with capture, each pool runs a [relay](crate::capture::Relay). It does by default.
    pub fn relay(mut self, run: bool) -> Self {
        self.policy.relay = run;
        self
    }

    /// How often a busy relay looks for changes. The default is 50 ms. An idle one waits a
    /// quarter longer.
    pub fn relay_interval(mut self, interval: Duration) -> Self {
        self.policy.relay_interval = interval;
        self
    }

    /// How long a relay waits for the database to answer before it takes a new connection. The default
    /// is 10 seconds. It doubles while that goes on happening, up to eight times as long.
    pub fn relay_timeout(mut self, timeout: Duration) -> Self {
        self.policy.relay_timeout = timeout;
        self
    }

    /// How soon a running process notices a change that fires no trigger: a migration, a revoked right, a failover.
    /// The default is 1 second. While nothing has changed, a check is one statement.
    ///
    /// A pool checks in the background. A lone connection checks before a fetch, when this time has passed.
    pub fn check_interval(mut self, interval: Duration) -> Self {
        self.policy.check_interval = interval;
        self
    }

    /// Caches tables that have row-level security, apart for each role and each value of `settings`.
    /// Without this they are read from the database.
    ///
    /// Name every setting that the policies read. A policy must depend on nothing else but the row: not
    /// on the time, and not on another table.
    ///
    /// ```
    /// // CREATE POLICY own_rows ON products USING (shop_id = current_setting('app.shop')::int)
    /// let cache = identity_cache::Cache::builder().row_security_by(["app.shop"]).build()?;
    /// # Ok::<(), identity_cache::Error>(())
    /// ```
    pub fn row_security_by(mut self, settings: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.policy.tenant_settings = Some(settings.into_iter().map(Into::into).collect());
        self
    }

    /// How long entries live, unless their model says otherwise. Each entry's time is shortened at random by up to a
    /// tenth. The default is 6 hours, and the limit 30 days.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.settings.ttl = ttl;
        self
    }

    /// When two builds of the application store different versions of a model, the one that finds the other's entry
    /// keeps its own value under a second key. After this time it replaces the other build's entry. The default is 5
    /// minutes.
    pub fn take_over_after(mut self, time: Duration) -> Self {
        self.settings.take_over = time;
        self
    }

    /// How callers share a load.
    pub fn lease(mut self, lease: Lease) -> Self {
        self.lease = lease;
        self
    }

    /// How long to wait for a store to connect or to answer. The default is 500 ms.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.router.store.timeout = timeout;
        self
    }

    /// The size of a memory store, in bytes. The default is 64 MiB. If all the stores are in memory, an eighth of this
    /// holds the rows that `fetch` has lately hit, already decoded. If all are in memory and
    /// [`in_process`](Self::in_process) is set, that sets the size instead.
    pub fn memory_limit(mut self, bytes: usize) -> Self {
        self.router.store.memory_bytes = bytes;
        self
    }

    /// Values larger than this many bytes are compressed. The default is 16 KiB.
    pub fn compress_above(mut self, bytes: usize) -> Self {
        self.settings.compress_above = bytes;
        self
    }

    /// The most bytes under one key; larger values are split. The default is 1,000,000, and the
    /// least 64 KiB.
    pub fn item_limit(mut self, bytes: usize) -> Self {
        self.settings.item_limit = bytes;
        self
    }

    /// Values larger than this many bytes, before compression, are served from the database with a
    /// warning. The default is 32 MiB, and the most 1 GiB.
    pub fn value_limit(mut self, bytes: usize) -> Self {
        self.settings.value_limit = bytes;
        self
    }

    /// How many unsent expiries are kept for each server; 100,000 by default. Past that, the server
    /// loses all entries of their namespaces when it comes back.
    pub fn pending_expiry_limit(mut self, keys: usize) -> Self {
        self.router.pending_expiry_limit = keys;
        self
    }

    /// Calls `hook` for each expiry that failed and had to be queued. It runs on the writer's thread.
    pub fn on_failed_expiry(mut self, hook: impl Fn(&FailedExpiry) + Send + Sync + 'static) -> Self {
        self.router.on_failure = Some(Arc::new(hook));
        self
    }

    /// Lets a transaction under `READ COMMITTED` use and fill the entries of tables that it has not written or locked.
    /// Under a stricter level, which is MySQL's default and all that SQLite has, fetches still read the database.
    ///
    /// A hit may lack another process's write for as long as it may outside a transaction. So read what decides a write
    /// with `FOR UPDATE`, or from the database. Without capture a transaction gets hits until its first write, and fills nothing.
    ///
    /// ```
    /// let cache = identity_cache::Cache::builder().capture(true).reads_in_transactions(true).build()?;
    /// # Ok::<(), identity_cache::Error>(())
    /// ```
    pub fn reads_in_transactions(mut self, allow: bool) -> Self {
        self.policy.reads_in_transactions = allow;
        self
    }

    /// For tests: inside `test_transaction` or after `begin_test_transaction` the cache works as if
    /// that transaction were not there, and is cleared when it ends. It needs the memory store.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// let cache = Cache::builder().test_transactions(true).build()?;
    /// let mut conn = connect(&cache)?;
    /// conn.test_transaction(|conn| {
    ///     Product::update_and_expire(conn, 1, products::title.eq("Test"))?;
    ///     Product::fetch(conn, 1)?;
    ///     assert_eq!(Product::fetch(conn, 1)?.title, "Test");
    ///     assert_eq!((cache.stats().misses, cache.stats().hits), (1, 1));
    ///     Ok::<_, identity_cache::Error>(())
    /// });
    /// assert_eq!(Product::fetch(&mut conn, 1)?.title, "Mug");
    /// # Ok(()) }
    /// ```
    pub fn test_transactions(mut self, cache: bool) -> Self {
        self.policy.test_transactions = cache;
        self
    }

    /// For tests: reads the time from `clock`.
    pub fn clock(mut self, clock: &TestClock) -> Self {
        self.router.store.clock = Clock::Test(clock.clone());
        self
    }

    /// Puts a [`Local`] tier in front of the store for `M`.
    pub fn local<M: Model>(mut self, tier: Local) -> Self {
        self.tiers.push(Recipe::of::<M>(tier));
        self
    }

    /// Announces expiries on this Redis server, and listens there for those of other processes, to
    /// keep local tiers fresh. Set it in every process that writes or relays.
    #[cfg(feature = "redis")]
    pub fn channel(mut self, url: impl Into<String>) -> Self {
        self.channel = Some(url.into());
        self
    }

    /// Builds the cache. It connects to no store, so it succeeds while they are down.
    ///
    /// # Errors
    /// [`Error::Invalid`], naming the setting.
    pub fn build(mut self) -> Result<Cache> {
        let own_stores = self.router.by_table.iter().map(|(_, location)| location);
        let private = own_stores.chain([&self.router.default]).all(Location::is_memory);
        self.check(private)?;
        let watch = Arc::new(self.watch());
        let decoded_bytes = (private && self.in_process.is_none()).then_some(self.router.store.memory_bytes / 8);
        self.router.store.memory_bytes -= decoded_bytes.unwrap_or(0);
        let tier_bytes = self.in_process.map(|bytes| {
            // The memory store gets a small share: it holds the leases, and passes a loaded value to the readers that
            // waited for it.
            let for_store = if private { bytes / 16 } else { 0 };
            self.router.store.memory_bytes = if private { for_store } else { self.router.store.memory_bytes };
            (bytes - for_store).saturating_sub(watch.bytes()).max(bytes / 2)
        });
        // A test transaction sees only its own writes and cannot read the change log, so `max_lag` does not apply.
        let bounds_lag = self.in_process.is_some() && !self.policy.test_transactions;
        self.policy.max_lag = bounds_lag.then(|| self.policy.max_lag.unwrap_or(DEFAULT_MAX_LAG));
        let meter = Arc::new(Meter::default());
        let clock = self.router.store.clock.clone();
        let _timeout = self.router.store.timeout;
        let told = watch.clone();
        let router = StoreRouter::open(self.router, meter.clone(), Box::new(move |keys| drop(told.expired(keys))))?;
        #[cfg(feature = "redis")]
        let open = |url: String| crate::local::Channel::open(&url, _timeout, &watch, meter.clone());
        #[cfg(feature = "redis")]
        let channel = self.channel.map(open).transpose()?;
        let shared = Arc::new(Shared {
            router,
            settings: self.settings,
            clock,
            meter,
            watch,
            seen_generations: Default::default(),
            model_of: |table| Registry::of_models().model_of(table),
        });
        let poll_interval = self.policy.poll_interval();
        let lag_bound =
            self.policy.max_lag.map(|max_lag| LagBound { clock: shared.clock.clone(), max_lag, poll_interval });
        let barriers = Arc::new(Barriers::new(lag_bound));
        if self.policy.reads_in_transactions && self.policy.capture {
            barriers.start_using();
        }
        let state = SharedState {
            policy: self.policy,
            registry: Registry::of_models(),
            private,
            tiers: Tiers::new(&self.tiers, tier_bytes, &shared),
            decoded_rows: decoded_bytes.map(|bytes| DecodedRows::new(bytes, shared.clone())),
            hints: quick_cache::sync::Cache::new(HINTS),
            #[cfg(feature = "queries")]
            recent_queries: Default::default(),
            #[cfg(feature = "queries")]
            tally: Default::default(),
            outboxes: crate::capture::feed::Outboxes::default(),
            barriers,
            sources: Default::default(),
            warnings: Default::default(),
            reads: true.into(),
            namespaces: std::collections::HashMap::from([(self.namespace.clone(), 0)]).into(),
            #[cfg(feature = "redis")]
            _channel: channel,
        };
        let entries = Entries::new(shared, &self.namespace, self.lease);
        let view = View { entries, shared: Arc::new(state), namespace: 0, replica: false, memo: None };
        Ok(Cache(Arc::new(view)))
    }

    fn watch(&self) -> Watch {
        #[cfg(feature = "redis")]
        if self.channel.is_some() {
            return Watch::default();
        }
        self.in_process.map_or_else(Watch::default, Watch::for_tier)
    }

    fn check(&self, private: bool) -> Result<()> {
        let settings = &self.settings;
        let store = &self.router.store;
        let sensible = Duration::from_millis(1)..=Duration::from_secs(3600);
        let rules = [
            (
                (Duration::from_secs(1)..=LONGEST_TTL).contains(&settings.ttl),
                "`ttl` must be between 1 second and 30 days",
            ),
            (sensible.contains(&store.timeout), "`timeout` must be between 1 ms and 1 hour"),
            (sensible.contains(&self.policy.relay_interval), "`relay_interval` must be between 1 ms and 1 hour"),
            (sensible.contains(&self.policy.relay_timeout), "`relay_timeout` must be between 1 ms and 1 hour"),
            (sensible.contains(&self.policy.check_interval), "`check_interval` must be between 1 ms and 1 hour"),
            (
                self.policy.tenant_settings.iter().flatten().all(|name| !name.is_empty() && !name.contains('\0')),
                "`row_security_by` takes the names of settings, such as `app.tenant`",
            ),
            (
                self.in_process.is_none() || self.policy.capture,
                "`in_process` follows the change log, so it needs `capture(true)`",
            ),
            (self.in_process.is_none_or(|bytes| bytes >= 1 << 20), "`in_process` takes bytes, and at least 1 MiB"),
            (self.policy.max_lag.is_none() || self.in_process.is_some(), "`max_lag` needs `in_process`"),
            (
                self.policy.max_lag.is_none_or(|lag| lag >= Duration::from_millis(10) && sensible.contains(&lag)),
                "`max_lag` must be between 10 ms and 1 hour",
            ),
            (store.memory_bytes >= 64 << 10, "`memory_limit` must be at least 64 KiB"),
            (settings.item_limit >= 64 << 10, "`item_limit` must be at least 64 KiB"),
            (settings.value_limit <= 1 << 30, "`value_limit` must be at most 1 GiB"),
            (
                private || !self.policy.test_transactions,
                "`test_transactions` caches uncommitted rows, so it needs the memory store",
            ),
        ];
        match rules.into_iter().find(|(holds, _)| !holds) {
            Some((_, rule)) => Err(Error::Invalid(rule.into())),
            None => self.tiers.iter().try_for_each(|recipe| recipe.options.check(recipe.description.name)),
        }
    }
}

/// Leaves out the URLs, which may hold passwords.
impl fmt::Debug for CacheBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBuilder")
            .field("namespace", &self.namespace)
            .field("settings", &self.settings)
            .field("policy", &self.policy)
            .finish_non_exhaustive()
    }
}
