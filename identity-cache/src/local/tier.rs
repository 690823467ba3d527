//! A local tier: a map, and the rules by which its values are served.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::key::LocalKey;
use super::map::{AnyValue, Borrowed, Kept, Limit, Map, RefreshSchedule};
use super::options::Local;
use crate::clock::millis;
use crate::entry::{Entries, Keyspace, Lookup, Shared, Ticket};
use crate::stats::Count;

const FIRST_RETRY: Duration = Duration::from_millis(250);

/// The expiry counters and the time, taken just before an entry is read. A value is put into a tier with this token, so
/// an expiry that comes during the read invalidates it.
#[derive(Debug, Clone)]
pub(crate) struct FillToken {
    key: LocalKey,
    ticket: Ticket,
    read_at: Duration,
    ttl: Duration,
    /// The longest that the value may be served, whatever the tier allows.
    life: Duration,
}

impl FillToken {
    pub(crate) fn take(entries: &Entries, keyspace: &Keyspace, lookup: &Lookup, key: LocalKey) -> Self {
        let (ticket, ttl) = (entries.ticket(keyspace, lookup), entries.shortest_ttl(keyspace));
        Self { key, ticket, read_at: entries.shared.clock.steady(), ttl, life: Duration::MAX }
    }

    /// Makes the value expire also when any of `tickets` no longer holds, or once `life` has passed.
    #[cfg(feature = "queries")]
    pub(crate) fn narrowed(self, tickets: &[Ticket], life: Duration) -> Self {
        Self { ticket: self.ticket.and(tickets), life, ..self }
    }
}

/// A value that is to be kept. Only a tier that [stands for the store](Tier::stands_for_store) needs more than the value.
pub(crate) struct Offer {
    pub(crate) value: AnyValue,
    /// About how much of the heap it holds.
    pub(crate) bytes: usize,
    /// When it was written to the store, by the wall clock. `None` if it did not come from the store.
    pub(crate) written: Option<u64>,
}

/// A hit in a tier.
pub(crate) struct Found<T> {
    pub(crate) value: T,
    /// The caller is to start a refresh.
    pub(crate) due: bool,
}

/// Decoded values, each of which is good until its age limit or an expiry of its entry.
pub(crate) struct Tier {
    map: Arc<Map>,
    pub(crate) options: Local,
}

impl Tier {
    /// A tier with room of its own, for the model or computed value that is called `label`.
    pub(crate) fn new(options: Local, shared: Arc<Shared>, label: &'static str) -> Self {
        Self::within(Map::new(Limit::Entries(options.capacity), shared, Some(label)), options)
    }

    pub(crate) fn within(map: Arc<Map>, options: Local) -> Self {
        Self { map, options }
    }

    /// A tier with other options that shares this one's map, and so its capacity.
    pub(crate) fn with_options(&self, options: Local) -> Self {
        Self::within(self.map.clone(), options)
    }

    /// Whether the tier is bounded in bytes. Such a tier mirrors the store: it keeps only values that the store would
    /// accept, and no longer than their TTL there.
    pub(crate) fn stands_for_store(&self) -> bool {
        matches!(self.map.limit, Limit::Bytes(_))
    }

    /// Applies `read` to the value, if it is a `V`, is within its age limit, and no write is known to have expired it.
    #[inline]
    pub(crate) fn get<V: Any, T>(
        &self,
        key: &LocalKey,
        model: &'static str,
        read: impl FnOnce(&V) -> Option<T>,
    ) -> Option<Found<T>> {
        let kept = self.fresh(key)?;
        let value = read(kept.value.downcast_ref()?)?;
        Some(Found { value, due: self.note_hit(kept, model) })
    }

    /// As [`get`](Self::get), compiled once for all types. Returns whether a refresh is due, if `read` took the value.
    pub(crate) fn recall(
        &self,
        key: &LocalKey,
        model: &'static str,
        read: &mut dyn FnMut(&dyn Any) -> bool,
    ) -> Option<bool> {
        let kept = self.fresh(key)?;
        read(&*kept.value).then(|| self.note_hit(kept, model))
    }

    /// As [`recall`](Self::recall), but accepts an expired value that is no older than `stale_for`. Returns the value's
    /// age.
    pub(crate) fn recall_stale(&self, key: &LocalKey, read: &mut dyn FnMut(&dyn Any) -> bool) -> Option<Duration> {
        let kept = self.map.get(key)?;
        let age = self.map.shared.clock.steady().saturating_sub(Duration::from_nanos(kept.read_at));
        (self.options.stale_for.is_some_and(|limit| age <= limit) && read(&*kept.value)).then_some(age)
    }

    pub(super) fn fresh(&self, key: &LocalKey) -> Option<Borrowed<'_>> {
        self.map.get(key).filter(|kept| !self.options.pass_through && self.map.is_fresh(kept))
    }

    /// Returns whether a refresh is due.
    fn note_hit(&self, kept: Borrowed<'_>, model: &'static str) -> bool {
        let is_due = kept.refresh.as_ref().is_some_and(|schedule| self.claim_refresh(schedule));
        drop(kept);
        self.map.shared.meter.count(Count::LocalHit, model, 1);
        is_due
    }

    fn claim_refresh(&self, schedule: &RefreshSchedule) -> bool {
        let clock = &self.map.shared.clock;
        let due_at = schedule.due_at.load(Ordering::Relaxed);
        if clock.is_before(due_at) {
            return false;
        }
        let tries = schedule.tries.load(Ordering::Relaxed).min(16);
        let pause = self.options.batch_delay.saturating_add(FIRST_RETRY * (1 << tries));
        let retry_at = millis(clock.steady().saturating_add(pause));
        let claimed = schedule.due_at.compare_exchange(due_at, retry_at, Ordering::Relaxed, Ordering::Relaxed);
        schedule.tries.fetch_add(claimed.is_ok().into(), Ordering::Relaxed);
        claimed.is_ok()
    }

    /// As [`get`](Self::get), but accepts an expired value that is no older than `stale_for`, and also returns its age.
    pub(crate) fn last_known<V: Any, T>(
        &self,
        key: &LocalKey,
        read: impl FnOnce(&V) -> Option<T>,
    ) -> Option<(T, Duration)> {
        let (mut read, mut found) = (Some(read), None);
        let age = self.recall_stale(key, &mut |kept| {
            found = kept.downcast_ref().zip(read.take()).and_then(|(value, read)| read(value));
            found.is_some()
        });
        found.zip(age)
    }

    pub(crate) fn put(&self, fill_token: FillToken, offer: Offer) {
        self.put_for(self.options.max_age, fill_token, offer);
    }

    pub(super) fn put_for(&self, mut life: Duration, fill_token: FillToken, Offer { value, bytes, written }: Offer) {
        let FillToken { key, ticket, read_at, ttl, life: longest_life } = fill_token;
        life = life.min(longest_life);
        if self.stands_for_store() {
            let age = written.map_or(0, |written| self.map.shared.clock.wall().saturating_sub(written));
            life = life.min(ttl.saturating_sub(Duration::from_millis(age)));
        }
        let after = |age| millis(read_at.saturating_add(age));
        let schedule =
            |_| Box::new(RefreshSchedule { due_at: after(self.options.refresh_delay()).into(), tries: 0.into() });
        let refresh = self.options.refresh_after.map(schedule);
        let read_at = u64::try_from(read_at.as_nanos()).unwrap_or(u64::MAX);
        self.map.put(key, Kept { value, ticket, read_at, expires_at: after(life), refresh, bytes });
    }
}
