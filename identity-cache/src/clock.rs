//! Time, as the cache reads it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

/// A clock that moves only when it is told to, for testing what happens as entries age.
///
/// It governs leases, take-over, the local tier and the memory store. A memcached or Redis server
/// keeps its own time.
///
/// ```
/// # include!("doctest_setup.rs");
/// # fn main() -> identity_cache::Result<()> {
/// use identity_cache::testing::TestClock;
///
/// let clock = TestClock::new();
/// let cache = Cache::builder().clock(&clock).build()?;
/// let mut conn = connect(&cache)?;
/// Product::fetch(&mut conn, 1)?;
/// clock.advance(std::time::Duration::from_secs(7 * 3600));
/// Product::fetch(&mut conn, 1)?;
/// assert_eq!(cache.stats().misses, 2);
/// # Ok(()) }
/// ```
#[derive(Debug, Clone, Default)]
pub struct TestClock(Arc<AtomicU64>);

impl TestClock {
    /// A clock that stands still.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// Moves the clock, and its clones, forward.
    pub fn advance(&self, time: Duration) {
        let step = |now: u64| Some(now.saturating_add(millis(time)));
        let _ = self.0.fetch_update(Ordering::SeqCst, Ordering::SeqCst, step);
    }

    fn now(&self) -> Duration {
        Duration::from_millis(self.0.load(Ordering::SeqCst))
    }
}

#[derive(Debug, Clone)]
pub(crate) enum Clock {
    System(Instant),
    Test(TestClock),
}

impl Clock {
    pub(crate) fn system() -> Self {
        Self::System(Instant::now())
    }

    /// Never goes back, and means nothing to another process.
    #[inline]
    pub(crate) fn steady(&self) -> Duration {
        match self {
            Self::System(start) => start.elapsed(),
            Self::Test(clock) => clock.now(),
        }
    }

    /// Milliseconds that other processes can compare with theirs. Clocks disagree, so no rule of
    /// freshness may rest on this.
    pub(crate) fn wall(&self) -> u64 {
        millis(match self {
            Self::System(_) => SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            Self::Test(clock) => clock.now(),
        })
    }
}

pub(crate) fn millis(time: Duration) -> u64 {
    u64::try_from(time.as_millis()).unwrap_or(u64::MAX)
}

/// Takes up to `share` off `time`, so that things that began together do not end together.
pub(crate) fn jitter(time: Duration, share: f64) -> Duration {
    Duration::try_from_secs_f64(time.as_secs_f64() * (1.0 - share * fastrand::f64())).unwrap_or(time)
}
