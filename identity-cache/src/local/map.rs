//! The bounded map behind every tier. One map can hold values of all types, so that they share one budget and no model
//! compiles a map of its own.

use std::any::Any;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64};

use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};
use quick_cache::{DefaultHashBuilder, Lifecycle, OptionsBuilder, Weighter};

use super::key::LocalKey;
use crate::entry::{Shared, Ticket};
use crate::stats::{Count, Gauge};

/// What an entry takes besides its value: its slot, its box, and its share of the slots that remember evicted keys.
const ENTRY_BYTES: usize = 320;

/// A shard has at least this much room, in entries or in bytes.
const SMALLEST_SHARD_ENTRIES: usize = 32;
const SMALLEST_SHARD_BYTES: usize = 2 << 20;

/// The share of the capacity for hot entries, which have been read again since they were inserted. The rest holds new
/// entries on probation.
const HOT_SHARE: f64 = 0.9;

/// How much a map may hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Limit {
    Entries(usize),
    Bytes(usize),
}

/// A value of any type. No one type can name the records of an open set of models.
pub(crate) type AnyValue = Box<dyn Any + Send + Sync>;

/// A value in a map.
pub(super) struct Kept {
    pub(super) value: AnyValue,
    pub(super) ticket: Ticket,
    /// The steady time, in nanoseconds, just before its entry was read.
    pub(super) read_at: u64,
    /// The steady time, in milliseconds, at which it reaches its age limit.
    pub(super) expires_at: u64,
    /// `None` if its tier does not refresh its values.
    pub(super) refresh: Option<Box<RefreshSchedule>>,
    /// About how much of the heap the value holds.
    pub(super) bytes: usize,
}

/// When a value is next to be refreshed.
pub(super) struct RefreshSchedule {
    /// The steady time, in milliseconds, at which a refresh is due. Starting a refresh postpones it, with exponential
    /// backoff. A refresh that succeeds replaces the value, so reaching this time again means that the last one failed.
    pub(super) due_at: AtomicU64,
    pub(super) tries: AtomicU32,
}

/// A value, under the lock of its shard. Other readers share that lock.
pub(super) type Borrowed<'a> = MappedRwLockReadGuard<'a, Kept>;

impl Weighter<LocalKey, Kept> for Limit {
    fn weight(&self, key: &LocalKey, kept: &Kept) -> u64 {
        match self {
            Self::Entries(_) => 1,
            Self::Bytes(_) => (ENTRY_BYTES + key.heap_bytes() + kept.ticket.heap_bytes() + kept.bytes) as u64,
        }
    }
}

/// Hands the evicted values to the caller, who drops them once the lock is free.
struct CollectEvicted;

impl Lifecycle<LocalKey, Kept> for CollectEvicted {
    type RequestState = Vec<AnyValue>;

    fn on_evict(&self, evicted: &mut Vec<AnyValue>, _: LocalKey, kept: Kept) {
        evicted.push(kept.value);
    }
}

/// quick_cache's concurrent map hands out clones. With its plain map behind a lock, a hit looks at the value in place.
#[repr(align(128))]
struct Shard(RwLock<quick_cache::unsync::Cache<LocalKey, Kept, Limit, DefaultHashBuilder, CollectEvicted>>);

/// A concurrent map that drops the values which are least worth keeping. Those that a scan brings in go first.
pub(crate) struct Map {
    /// Their number is a power of two.
    shards: Box<[Shard]>,
    hasher: DefaultHashBuilder,
    pub(super) limit: Limit,
    pub(super) shared: Arc<Shared>,
    /// The label under which its entries and evictions are counted. `None` if they are not.
    label: Option<&'static str>,
}

impl Map {
    pub(crate) fn new(limit: Limit, shared: Arc<Shared>, label: Option<&'static str>) -> Arc<Self> {
        let (room, smallest_shard, room_for_one) = match limit {
            Limit::Entries(entries) => (entries, SMALLEST_SHARD_ENTRIES, 1),
            Limit::Bytes(bytes) => (bytes, SMALLEST_SHARD_BYTES, 4 * ENTRY_BYTES),
        };
        let wanted = 16 * std::thread::available_parallelism().map_or(1, usize::from);
        let count = 1 << wanted.min(room / smallest_shard).max(1).ilog2();
        let shard = |_| {
            let room = room.div_ceil(count);
            let mut options = OptionsBuilder::new();
            options
                .weight_capacity(room as u64)
                .estimated_items_capacity(room / room_for_one)
                .hot_allocation(HOT_SHARE);
            let options = options.build().expect("both capacities are set");
            Shard(quick_cache::unsync::Cache::with_options(options, limit, Default::default(), CollectEvicted).into())
        };
        Arc::new(Self { shards: (0..count).map(shard).collect(), hasher: Default::default(), limit, shared, label })
    }

    #[inline]
    fn shard(&self, key: &LocalKey) -> &Shard {
        &self.shards[self.hasher.hash_one(key) as usize & (self.shards.len() - 1)]
    }

    /// The value, even if it has been expired or is past its age limit.
    #[inline]
    pub(super) fn get(&self, key: &LocalKey) -> Option<Borrowed<'_>> {
        RwLockReadGuard::try_map(self.shard(key).0.read(), |shard| shard.get(key)).ok()
    }

    /// Whether `kept` is within its age limit, and no write is known to have expired it.
    #[inline]
    pub(super) fn is_fresh(&self, kept: &Kept) -> bool {
        self.shared.watch.holds(&kept.ticket) && self.shared.clock.is_before(kept.expires_at)
    }

    pub(super) fn put(&self, key: LocalKey, new: Kept) {
        let mut shard = self.shard(&key).0.write();
        // A slow reader must not push out what a later one found.
        let holds = |kept: &Kept| self.shared.watch.holds(&kept.ticket);
        let is_later =
            |old: &Kept| holds(old) && (old.read_at > new.read_at || (old.read_at == new.read_at && !holds(&new)));
        let old = shard.peek(&key);
        if old.is_some_and(is_later) {
            return;
        }
        let replaced = usize::from(old.is_some());
        let before = shard.len();
        let mut evicted = Vec::new();
        shard.insert_with_lifecycle(key, new, &mut evicted);
        let after = shard.len();
        if let Some(label) = self.label {
            self.shared.meter.shift(Gauge::LocalEntries, before, after);
            self.shared.meter.count(Count::LocalEviction, label, (before + 1 - replaced).saturating_sub(after));
        }
        drop(shard);
    }
}

impl Drop for Map {
    fn drop(&mut self) {
        if self.label.is_some() {
            let entries = self.shards.iter_mut().map(|shard| shard.0.get_mut().len()).sum();
            self.shared.meter.shift(Gauge::LocalEntries, entries, 0);
        }
    }
}
