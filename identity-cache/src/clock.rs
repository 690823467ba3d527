//! Time, as the cache reads it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

/// A clock that moves only when it is told to, for testing what happens as entries age.
///
/// It governs leases, take-over, local tiers, `max_lag` and the memory store. A memcached or Redis server
/// keeps its own time.
///
/// ```
/// # use identity_cache_doc_models::*;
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

/// The cache's source of time.
#[derive(Debug, Clone)]
pub(crate) enum Clock {
    /// The system's clocks. The steady time counts from `start`, and `coarse_start` is the same moment by the coarse
    /// clock.
    System {
        start: Instant,
        coarse_start: Option<u64>,
    },
    Test(TestClock),
}

impl Clock {
    pub(crate) fn system() -> Self {
        Self::System { start: Instant::now(), coarse_start: coarse_millis() }
    }

    /// Monotonic time. It cannot be compared with another process's.
    #[inline]
    pub(crate) fn steady(&self) -> Duration {
        match self {
            Self::System { start, .. } => start.elapsed(),
            Self::Test(clock) => clock.now(),
        }
    }

    /// Whether the [`steady`](Self::steady) time, in milliseconds, has yet to reach `deadline`.
    ///
    /// Reading the precise clock would take a quarter of the time of a local hit, so the coarse clock is used except
    /// close to the deadline.
    #[inline]
    pub(crate) fn is_before(&self, deadline: u64) -> bool {
        if let Self::System { coarse_start: Some(start), .. } = self
            && coarse_millis().is_some_and(|now| now.saturating_sub(*start) + COARSE_LAG_MILLIS < deadline)
        {
            return true;
        }
        millis(self.steady()) < deadline
    }

    pub(crate) fn now(&self) -> Moment {
        Moment { steady: millis(self.steady()), wall: self.wall() }
    }

    /// Whether `deadline` is still to come by both of its clocks.
    #[inline]
    pub(crate) fn is_surely_before(&self, deadline: Moment) -> bool {
        let coarse_wall = if let Self::System { .. } = self { coarse_wall_millis() } else { None };
        self.is_before(deadline.steady) && coarse_wall.unwrap_or_else(|| self.wall()) < deadline.wall
    }

    /// Milliseconds that other processes can compare with theirs. Clocks disagree, so no rule of
    /// freshness may rest on this.
    pub(crate) fn wall(&self) -> u64 {
        millis(match self {
            Self::System { .. } => SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            Self::Test(clock) => clock.now(),
        })
    }
}

/// A time by both clocks, in milliseconds. The steady clock stands still while the machine is suspended, and the wall
/// clock can be set back.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Moment {
    pub(crate) steady: u64,
    pub(crate) wall: u64,
}

/// The most that the coarse clock is taken to be behind. The kernel moves it on every 1 to 10 ms.
const COARSE_LAG_MILLIS: u64 = 100;

/// The steady time as of the kernel's last tick, where the system has such a clock.
#[inline]
fn coarse_millis() -> Option<u64> {
    #[cfg(target_os = "linux")]
    return read_millis(rustix::time::ClockId::MonotonicCoarse);
    #[cfg(not(target_os = "linux"))]
    None
}

/// As [`coarse_millis`], by the wall clock.
#[inline]
fn coarse_wall_millis() -> Option<u64> {
    #[cfg(target_os = "linux")]
    return read_millis(rustix::time::ClockId::RealtimeCoarse);
    #[cfg(not(target_os = "linux"))]
    None
}

#[cfg(target_os = "linux")]
#[inline]
fn read_millis(clock: rustix::time::ClockId) -> Option<u64> {
    let now = Duration::try_from(rustix::time::clock_gettime(clock)).ok()?;
    Some(now.as_secs() * 1000 + u64::from(now.subsec_millis()))
}

#[inline]
pub(crate) fn millis(time: Duration) -> u64 {
    u64::try_from(time.as_millis()).unwrap_or(u64::MAX)
}

/// Shortens `time` by a random fraction of up to `share`, so that things that began together do not end together.
pub(crate) fn jitter(time: Duration, share: f64) -> Duration {
    Duration::try_from_secs_f64(time.as_secs_f64() * (1.0 - share * fastrand::f64())).unwrap_or(time)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_that_has_passed_is_never_taken_for_a_later_one() {
        let clock = Clock::system();
        assert!(clock.is_before(u64::MAX));
        for _ in 0..50 {
            std::thread::sleep(Duration::from_micros(300));
            assert!(!clock.is_before(millis(clock.steady())));
        }
    }

    #[test]
    fn a_deadline_has_passed_once_either_clock_says_so() {
        let clock = Clock::system();
        let Moment { steady, wall } = clock.now();
        let is_before = |steady, wall| clock.is_surely_before(Moment { steady, wall });
        assert!(is_before(steady + 60_000, wall + 60_000));
        assert!(!is_before(steady + 60_000, wall - 1000), "the machine was suspended");
        assert!(!is_before(steady, wall + 60_000), "the wall clock was set back");
    }
}
