use std::time::Duration;

use crate::clock::jitter;
use crate::error::{Error, Result};

const REFRESH_JITTER: f64 = 0.25;

/// A tier of decoded values inside the process.
///
/// This process's own writes show at once. Other processes' writes show within `max_age` or, with a
/// [channel](crate::CacheBuilder::channel), within milliseconds.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// use identity_cache::Local;
/// use std::time::Duration;
///
/// let tier = Local::new(10_000, Duration::from_secs(5)).refresh_after(Duration::from_secs(3));
/// let cache = Cache::builder().local::<Product>(tier).build()?;
/// let mut conn = connect(&cache)?;
/// Product::fetch(&mut conn, 1)?;
/// Product::fetch(&mut conn, 1)?;
/// assert_eq!(cache.stats().local_hits, 1);
/// # Ok(()) }
/// ```
///
/// With capture, prefer [`in_process`](crate::CacheBuilder::in_process), which covers every model and needs no age limit or
/// channel. A tier keeps rows, absences and index lookups, and a hit by integer key allocates nothing.
///
/// - **Early refresh.** When a fetch reads an entry that is older than `refresh_after`, it gets that entry, and the tier
///   refreshes it in the background. For each entry the threshold is up to a quarter lower, so 6 seconds means between 4.5
///   and 6. Refreshes are sent together once 100 have gathered or the first has waited 50 ms (`refresh_batch`), and back
///   off when they fail. They need a pool as the source, and stop with the cache.
/// - **The channel** announces expiries over Redis pub/sub, and needs the `redis` feature. Set it in every process that
///   writes or relays. A write waits until its expiry has been announced, unless the channel is down. When the channel
///   reconnects the tier is emptied, since it may have missed announcements. While it is down, `max_age` is the bound.
///   A lookup of over 1 KiB is not kept in the
///   tier.
/// - **Stale on error.** Only `fetch_or_stale` serves a last known value; `fetch` returns the error. With `pass_through`
///   every call goes to the source, and the tier is only the fallback.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub struct Local {
    pub(crate) capacity: usize,
    pub(crate) max_age: Duration,
    pub(crate) refresh_after: Option<Duration>,
    pub(crate) batch_size: usize,
    pub(crate) batch_delay: Duration,
    pub(crate) stale_for: Option<Duration>,
    pub(crate) pass_through: bool,
}

impl Local {
    /// Keeps up to `capacity` entries, and answers with none that was read over `max_age` ago.
    pub const fn new(capacity: usize, max_age: Duration) -> Self {
        Self {
            capacity,
            max_age,
            refresh_after: None,
            batch_size: 100,
            batch_delay: Duration::from_millis(50),
            stale_for: None,
            pass_through: false,
        }
    }

    /// An entry that is read after this age is refreshed in the background, while the reader gets the current value.
    /// For each entry the age is shortened at random by up to a quarter. A model's tier refreshes only when the source
    /// is a pool.
    pub const fn refresh_after(mut self, age: Duration) -> Self {
        self.refresh_after = Some(age);
        self
    }

    /// Refreshes go out once `size` have gathered or the first has waited `delay`. The defaults are
    /// 100 and 50 ms.
    pub const fn refresh_batch(mut self, size: usize, delay: Duration) -> Self {
        self.batch_size = size;
        self.batch_delay = delay;
        self
    }

    /// Lets [`Request::fetch_or_stale`](crate::Request::fetch_or_stale) answer with a value that
    /// was read up to `age` ago when the database fails. No other call serves a stale value.
    pub const fn stale_on_error(mut self, age: Duration) -> Self {
        self.stale_for = Some(age);
        self
    }

    /// Always asks the source, and keeps its answers only to fall back on.
    pub const fn pass_through(mut self, always_ask: bool) -> Self {
        self.pass_through = always_ask;
        self
    }

    /// The age at which one entry is due for a refresh.
    pub(crate) fn refresh_delay(&self) -> Duration {
        self.refresh_after.map_or(Duration::MAX, |age| jitter(age, REFRESH_JITTER))
    }

    /// How old a stored entry must be for a refresh to load it anew. A younger one was just loaded
    /// by another process.
    pub(crate) fn reload_age(&self) -> Duration {
        self.refresh_after.unwrap_or_default().mul_f64(1.0 - REFRESH_JITTER - 0.01)
    }

    pub(crate) fn check(&self, owner: &str) -> Result<()> {
        let mistake = if !(1..=1 << 30).contains(&self.capacity) {
            "its capacity must be between 1 and 2^30"
        } else if self.batch_size == 0 {
            "a refresh batch must hold at least one entry"
        } else if self.refresh_after.is_some_and(|age| age >= self.max_age) {
            "`refresh_after` must be shorter than its maximum age"
        } else {
            return Ok(());
        };
        Err(Error::Invalid(format!("the local tier of `{owner}` is unusable: {mistake}")))
    }
}

/// A value, and whether it is stale.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # let mut conn = connect(&Cache::in_memory())?;
/// let answer = Product::request_by_id(1).fetch_or_stale(&mut conn)?;
/// assert!(answer.value.is_some() && !answer.is_stale());
/// # Ok(()) }
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer<T> {
    /// The value.
    pub value: T,
    /// If any part of it is a last known value: how long ago the oldest such part was read.
    pub stale_age: Option<Duration>,
}

impl<T> Answer<T> {
    /// Whether any part of it is a last known value.
    pub fn is_stale(&self) -> bool {
        self.stale_age.is_some()
    }
}
