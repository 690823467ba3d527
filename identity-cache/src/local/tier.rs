//! The local tier of one model or computed value.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use quick_cache::{DefaultHashBuilder, Lifecycle, UnitWeighter};

use super::key::LocalKey;
use super::options::Local;
use crate::clock::millis;
use crate::entry::{Entries, Keyspace, Lookup, Shared, Ticket};
use crate::stats::{Count, Gauge, Meter};

const FIRST_RETRY: Duration = Duration::from_millis(250);

/// What was true just before an entry was read.
#[derive(Debug, Clone)]
pub(crate) struct FillToken {
    key: LocalKey,
    ticket: Ticket,
    read_at: Duration,
}

impl FillToken {
    pub(crate) fn take(entries: &Entries, keyspace: &Keyspace, lookup: &Lookup, key: LocalKey) -> Self {
        Self { key, ticket: entries.ticket(keyspace, lookup), read_at: entries.shared.clock.steady() }
    }
}

/// A value in a tier. The map hands out clones, so `V` must be cheap to clone.
#[derive(Clone)]
struct Kept<V> {
    value: V,
    ticket: Ticket,
    /// The steady time, in nanoseconds, just before its entry was read.
    read_at: u64,
    /// The steady time, in milliseconds, at which it reaches its age limit.
    expires_at: u64,
    /// `None` if the tier does not refresh its values.
    refresh: Option<Arc<RefreshSchedule>>,
}

/// When a value is next to be refreshed.
struct RefreshSchedule {
    /// In milliseconds. Whoever starts a refresh moves it on, further each time: if it comes round
    /// again, that refresh has failed.
    due_at: AtomicU64,
    tries: AtomicU32,
}

/// A hit in a tier.
pub(crate) struct Found<V> {
    pub(crate) value: V,
    /// The caller is to start a refresh.
    pub(crate) due: bool,
}

/// Counts the values that a tier drops to make room, under its model's name.
#[derive(Clone)]
struct Evictions(Arc<Meter>, &'static str);

impl<V> Lifecycle<LocalKey, V> for Evictions {
    type RequestState = ();

    fn on_evict(&self, (): &mut (), _: LocalKey, _: V) {
        self.0.count(Count::LocalEviction, self.1, 1);
    }
}

/// A [`Tier`], without the type of its map.
pub(crate) trait Keeper<V>: Send + Sync {
    /// The value, if it is within its age and no write is known to have ended it.
    fn get(&self, key: &LocalKey) -> Option<Found<V>>;

    /// The value and its age, whatever has been written since.
    fn last_known(&self, key: &LocalKey) -> Option<(V, Duration)>;

    fn put(&self, fill_token: FillToken, value: V);

    /// Brings the gauge up to date after a batch of puts. It visits every shard of the map.
    fn report(&self);
}

/// A bounded map of decoded values, each of which is good until its age limit or an expiry of its entry.
pub(crate) struct Tier<V> {
    map: quick_cache::sync::Cache<LocalKey, Kept<V>, UnitWeighter, DefaultHashBuilder, Evictions>,
    options: Local,
    shared: Arc<Shared>,
    model: &'static str,
    reported_len: AtomicUsize,
}

impl<V: Clone> Tier<V> {
    pub(crate) fn new(options: Local, shared: Arc<Shared>, model: &'static str) -> Self {
        let evictions = Evictions(shared.meter.clone(), model);
        let capacity = options.capacity;
        let hasher = DefaultHashBuilder::default();
        Self {
            map: quick_cache::sync::Cache::with(capacity, capacity as u64, UnitWeighter, hasher, evictions),
            options,
            shared,
            model,
            reported_len: AtomicUsize::new(0),
        }
    }

    fn claim_refresh(&self, schedule: &RefreshSchedule) -> bool {
        let due_at = schedule.due_at.load(Ordering::Relaxed);
        if self.shared.clock.is_before(due_at) {
            return false;
        }
        let now = self.shared.clock.steady();
        let tries = schedule.tries.load(Ordering::Relaxed).min(16);
        let retry_at = millis(now.saturating_add(self.options.batch_delay).saturating_add(FIRST_RETRY * (1 << tries)));
        let claimed = schedule.due_at.compare_exchange(due_at, retry_at, Ordering::Relaxed, Ordering::Relaxed);
        schedule.tries.fetch_add(claimed.is_ok().into(), Ordering::Relaxed);
        claimed.is_ok()
    }
}

impl<V: Clone + Send + Sync> Keeper<V> for Tier<V> {
    fn get(&self, key: &LocalKey) -> Option<Found<V>> {
        match self.map.get(key) {
            Some(Kept { value, ref ticket, expires_at, ref refresh, .. })
                if !self.options.pass_through
                    && self.shared.clock.is_before(expires_at)
                    && self.shared.watch.holds(ticket) =>
            {
                self.shared.meter.count(Count::LocalHit, self.model, 1);
                Some(Found { value, due: refresh.as_ref().is_some_and(|schedule| self.claim_refresh(schedule)) })
            }
            _ => None,
        }
    }

    fn last_known(&self, key: &LocalKey) -> Option<(V, Duration)> {
        let kept = self.map.get(key)?;
        let age = self.shared.clock.steady().saturating_sub(Duration::from_nanos(kept.read_at));
        (age <= self.options.stale_for?).then_some((kept.value, age))
    }

    fn put(&self, FillToken { key, ticket, read_at }: FillToken, value: V) {
        let after = |age| millis(read_at.saturating_add(age));
        let read_at = u64::try_from(read_at.as_nanos()).unwrap_or(u64::MAX);
        // A slow reader must not push out what a later one found.
        let later = |kept: Kept<V>| kept.read_at >= read_at && self.shared.watch.holds(&kept.ticket);
        let overtaken = |kept: &Kept<V>| kept.read_at > read_at || !self.shared.watch.holds(&ticket);
        if self.map.peek(&key).filter(overtaken).is_some_and(later) {
            return;
        }
        let schedule =
            |_| Arc::new(RefreshSchedule { due_at: after(self.options.refresh_delay()).into(), tries: 0.into() });
        let refresh = self.options.refresh_after.map(schedule);
        self.map.insert(key, Kept { value, ticket, read_at, expires_at: after(self.options.max_age), refresh });
    }

    fn report(&self) {
        let len = self.map.len();
        self.shared.meter.shift(Gauge::LocalEntries, self.reported_len.swap(len, Ordering::Relaxed), len);
    }
}

impl<V> Drop for Tier<V> {
    fn drop(&mut self) {
        self.shared.meter.shift(Gauge::LocalEntries, *self.reported_len.get_mut(), 0);
    }
}
