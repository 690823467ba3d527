//! Lets values that are kept in the process notice that their entries were expired.
//!
//! Each key hashes to a counter, and expiring the key increments that counter. A reader notes the counters of its keys
//! before it reads, and its value is valid while they are unchanged. So a value whose load races with a write is
//! already invalid when it is kept, and an expiry never has to find and remove values.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use event_listener::EventListener;
use xxhash_rust::xxh3::xxh3_64;

use super::journal::{Expired, Journals};
use super::{Entries, Keyspace, Lookup};
use crate::store::Key;

/// The number of counters in a process that uses a channel. It is the same in all of them, because they announce
/// expiries to each other by counter index.
const CHANNEL_COUNTERS: u32 = 1 << 18;

/// How many counters the generations have, where they do not share the entries'.
const GENERATION_COUNTERS: u32 = 1 << 12;

/// A local tier that is bounded in bytes gets about one counter for this many bytes, which makes several for each
/// entry.
const BYTES_PER_COUNTER: usize = 128;

/// What decides a key's counter: 31 bits of its hash, and above them whether it is a generation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct KeyHash(pub(crate) u32);

impl KeyHash {
    const IS_GENERATION: u32 = 1 << 31;

    pub(super) fn of(key: &Key) -> Self {
        let hash = xxh3_64(key.text.as_bytes()) as u32 & !Self::IS_GENERATION;
        Self(if key.text.is_generation() { hash | Self::IS_GENERATION } else { hash })
    }
}

/// Tells other processes which counters this one has incremented. Returns `None` if the caller need not wait for the
/// message to be sent.
pub(crate) type Listener = Box<dyn Fn(&[u32]) -> Option<Announcement> + Send + Sync>;

/// A message to other processes that is on its way.
pub(crate) struct Announcement {
    /// Fires when the message has been sent, or has failed.
    pub(crate) attempted: EventListener,
    pub(crate) timeout: Duration,
}

/// The counters that expiries raise, for all the keys of one cache.
pub(crate) struct Watch {
    /// A power of two.
    entry_counters: u32,
    /// A power of two, or zero if generations share the entries' counters. When they share, expiring an entry whose key
    /// collides with a generation's invalidates a whole keyspace in this process.
    generation_counters: u32,
    /// Made when the first value is kept.
    counters: OnceLock<Box<[AtomicU32]>>,
    /// Incremented to invalidate every value that is kept in the process.
    epoch: AtomicU64,
    pub(crate) listener: OnceLock<Listener>,
    pub(crate) journals: Journals,
}

/// The values that an entry's counters had before the entry was read. What was read is valid while they are unchanged.
#[derive(Debug, Clone)]
pub(crate) struct Ticket {
    epoch: u64,
    /// The readings for the entry, its namespace and its keyspace.
    usual: [Reading; 3],
    /// The readings for the marks of a query or a computed value.
    further: Option<Arc<Vec<Reading>>>,
}

impl Ticket {
    /// A ticket that holds only while this one and all of `others` do.
    #[cfg(feature = "queries")]
    pub(crate) fn and(self, others: &[Self]) -> Self {
        if others.is_empty() {
            return self;
        }
        let all = others.iter().chain([&self]);
        let readings =
            all.clone().flat_map(|one| one.usual.iter().chain(one.further.iter().flat_map(|further| further.iter())));
        let readings: std::collections::BTreeSet<_> = readings.copied().collect();
        let epoch = all.map(|one| one.epoch).min().unwrap_or(self.epoch);
        Self { epoch, further: Some(Arc::new(readings.into_iter().collect())), ..self }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.further.as_ref().map_or(0, |further| 64 + size_of_val(&further[..]))
    }
}

/// A counter's index, and the value that the counter had.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(align(8))]
struct Reading {
    counter: u32,
    value: u32,
}

impl Default for Watch {
    fn default() -> Self {
        Self::with_counters(CHANNEL_COUNTERS, 0)
    }
}

impl Watch {
    fn with_counters(entry_counters: u32, generation_counters: u32) -> Self {
        Self {
            entry_counters,
            generation_counters,
            counters: OnceLock::new(),
            epoch: 0.into(),
            listener: OnceLock::new(),
            journals: Journals::default(),
        }
    }

    /// Sizes the counters for a local tier of `bytes`, in a cache that has no channel to other processes.
    pub(crate) fn for_tier(bytes: usize) -> Self {
        Self::with_counters(1 << (bytes / BYTES_PER_COUNTER).clamp(1, 1 << 26).ilog2(), GENERATION_COUNTERS)
    }

    pub(crate) fn bytes(&self) -> usize {
        (self.entry_counters + self.generation_counters) as usize * size_of::<AtomicU32>()
    }

    fn counter_of(&self, KeyHash(hash): KeyHash) -> u32 {
        match hash & KeyHash::IS_GENERATION != 0 && self.generation_counters > 0 {
            true => self.entry_counters + hash % self.generation_counters,
            false => hash % self.entry_counters,
        }
    }

    pub(crate) fn expired(&self, keys: &[Key]) -> Option<Announcement> {
        self.journals.record(Some(keys.iter().map(KeyHash::of)));
        if self.counters.get().is_none() && self.listener.get().is_none() {
            return None;
        }
        let counters: Vec<u32> = keys.iter().map(|key| self.counter_of(KeyHash::of(key))).collect();
        self.raise(&counters);
        self.listener.get()?(&counters)
    }

    pub(crate) fn raise(&self, counters: &[u32]) {
        let Some(all) = self.counters.get() else { return };
        for counter in counters.iter().filter_map(|counter| all.get(*counter as usize)) {
            counter.fetch_add(1, Ordering::SeqCst);
        }
    }

    /// Invalidates every kept value, and says so in the journals. It is for when this process has skipped changes that
    /// another has expired in the stores, and so does not know their keys.
    pub(super) fn skipped(&self) {
        self.journals.record(None::<std::iter::Empty<KeyHash>>);
        self.forget_all();
    }

    /// Invalidates the kept values of the keys that another process has expired in the stores.
    pub(crate) fn hear(&self, expired: &Expired) {
        match expired {
            Expired::Keys(keys) => self.raise(&Vec::from_iter(keys.iter().map(|key| self.counter_of(*key)))),
            Expired::Anything => self.forget_all(),
        }
    }

    /// Ends every kept value, for when an expiry may have gone unseen.
    pub(crate) fn forget_all(&self) {
        self.epoch.fetch_add(1, Ordering::SeqCst);
    }

    #[inline]
    pub(crate) fn holds(&self, ticket: &Ticket) -> bool {
        let Some(all) = self.counters.get() else { return false };
        let still = |seen: &Reading| all[seen.counter as usize].load(Ordering::SeqCst) == seen.value;
        self.epoch.load(Ordering::SeqCst) == ticket.epoch
            && ticket.usual.iter().all(still)
            && ticket.further.as_ref().is_none_or(|further| further.iter().all(still))
    }
}

impl Entries {
    /// Reads the counters of an entry. Call this before reading the entry itself.
    pub(crate) fn ticket(&self, keyspace: &Keyspace, lookup: &Lookup) -> Ticket {
        let watch = &self.shared.watch;
        let all = watch
            .counters
            .get_or_init(|| (0..watch.entry_counters + watch.generation_counters).map(|_| AtomicU32::new(0)).collect());
        let read = |key: &Key| {
            let counter = watch.counter_of(KeyHash::of(key));
            Reading { counter, value: all[counter as usize].load(Ordering::SeqCst) }
        };
        let [of_namespace, of_keyspace] = self.generations(keyspace, &lookup.key);
        Ticket {
            epoch: watch.epoch.load(Ordering::SeqCst),
            usual: [&lookup.key, &of_namespace, &of_keyspace].map(read),
            further: (!lookup.generations.is_empty()).then(|| Arc::new(lookup.generations.iter().map(read).collect())),
        }
    }
}
