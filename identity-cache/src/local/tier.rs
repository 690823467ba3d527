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
pub(crate) struct Note {
    key: LocalKey,
    ticket: Ticket,
    read_at: Duration,
}

impl Note {
    pub(crate) fn take(entries: &Entries, keyspace: &Keyspace, lookup: &Lookup, key: LocalKey) -> Self {
        Self { key, ticket: entries.ticket(keyspace, lookup), read_at: entries.shared.clock.steady() }
    }
}

pub(crate) struct Kept<V> {
    pub(crate) value: V,
    ticket: Ticket,
    read_at: Duration,
    /// In milliseconds. Whoever starts a refresh moves it on, further each time: if it comes round
    /// again, that refresh has failed.
    refresh_at: AtomicU64,
    refreshes: AtomicU32,
}

pub(crate) struct Found<V> {
    pub(crate) kept: Arc<Kept<V>>,
    /// The caller is to start a refresh.
    pub(crate) due: bool,
}

#[derive(Clone)]
struct Evictions(Arc<Meter>, &'static str);

impl<V> Lifecycle<LocalKey, V> for Evictions {
    type RequestState = ();

    fn on_evict(&self, (): &mut (), _: LocalKey, _: V) {
        self.0.count(Count::LocalEviction, self.1, 1);
    }
}

pub(crate) trait Keeper<V>: Send + Sync {
    /// The value, if it is within its age and no write is known to have ended it.
    fn get(&self, key: &LocalKey) -> Option<Found<V>>;

    /// The value and its age, whatever has been written since.
    fn last_known(&self, key: &LocalKey) -> Option<(Arc<Kept<V>>, Duration)>;

    fn put(&self, note: Note, value: V);

    /// Brings the gauge up to date after a batch of puts. It visits every shard of the map.
    fn report(&self);
}

pub(crate) struct Tier<V> {
    map: quick_cache::sync::Cache<LocalKey, Arc<Kept<V>>, UnitWeighter, DefaultHashBuilder, Evictions>,
    options: Local,
    shared: Arc<Shared>,
    model: &'static str,
    reported_len: AtomicUsize,
}

impl<V> Tier<V> {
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

    fn claim_refresh(&self, kept: &Kept<V>, now: Duration) -> bool {
        let due_at = kept.refresh_at.load(Ordering::Relaxed);
        if millis(now) < due_at {
            return false;
        }
        let tries = kept.refreshes.load(Ordering::Relaxed).min(16);
        let retry_at = millis(now.saturating_add(self.options.batch_delay).saturating_add(FIRST_RETRY * (1 << tries)));
        let claimed = kept.refresh_at.compare_exchange(due_at, retry_at, Ordering::Relaxed, Ordering::Relaxed);
        kept.refreshes.fetch_add(claimed.is_ok().into(), Ordering::Relaxed);
        claimed.is_ok()
    }
}

impl<V: Send + Sync> Keeper<V> for Tier<V> {
    fn get(&self, key: &LocalKey) -> Option<Found<V>> {
        let kept = self.map.get(key).filter(|_| !self.options.pass_through)?;
        let now = self.shared.clock.steady();
        if now.saturating_sub(kept.read_at) >= self.options.max_age || !self.shared.watch.holds(&kept.ticket) {
            return None;
        }
        self.shared.meter.count(Count::LocalHit, self.model, 1);
        let due = self.options.refresh_after.is_some() && self.claim_refresh(&kept, now);
        Some(Found { kept, due })
    }

    fn last_known(&self, key: &LocalKey) -> Option<(Arc<Kept<V>>, Duration)> {
        let kept = self.map.get(key)?;
        let age = self.shared.clock.steady().saturating_sub(kept.read_at);
        (age <= self.options.stale_for?).then_some((kept, age))
    }

    fn put(&self, Note { key, ticket, read_at }: Note, value: V) {
        // A slow reader must not push out what a later one found.
        let later = |kept: Arc<Kept<V>>| kept.read_at >= read_at && self.shared.watch.holds(&kept.ticket);
        let overtaken = |kept: &Arc<Kept<V>>| kept.read_at > read_at || !self.shared.watch.holds(&ticket);
        if self.map.peek(&key).filter(overtaken).is_some_and(later) {
            return;
        }
        let wait = self.options.refresh_delay();
        let refresh_at = AtomicU64::new(millis(read_at.saturating_add(wait)));
        self.map.insert(key, Arc::new(Kept { value, ticket, read_at, refresh_at, refreshes: 0.into() }));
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
