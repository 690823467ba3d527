//! Counting what the cache does, for `Cache::stats` and the `metrics` facade.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

macro_rules! measures {
    (
        counters { $($(#[$count_doc:meta])* $count:ident $count_field:ident,)* }
        gauges { $($(#[$gauge_doc:meta])* $gauge:ident $gauge_field:ident,)* }
    ) => {
        /// What a cache has done since it was built. Reads count entries, not calls: a batch of
        /// three warm rows is three hits.
        ///
        /// ```
        /// # use identity_cache_doc_models::*;
        /// # fn main() -> identity_cache::Result<()> {
        /// let cache = Cache::in_memory();
        /// let mut conn = connect(&cache)?;
        /// Product::fetch(&mut conn, 1)?;
        /// let before = cache.stats();
        /// Product::fetch_multi(&mut conn, [1, 2])?;
        /// let change = cache.stats().since(&before);
        /// assert_eq!((change.hits, change.misses), (1, 1));
        /// # Ok(()) }
        /// ```
        #[derive(Debug, Clone, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Stats {
            $($(#[$count_doc])* pub $count_field: u64,)*
            $($(#[$gauge_doc])* pub $gauge_field: u64,)*
        }

        impl Stats {
            /// What happened after `earlier` was taken. Current levels are left as they are.
            #[must_use]
            pub fn since(&self, earlier: &Self) -> Self {
                Self {
                    $($count_field: self.$count_field.saturating_sub(earlier.$count_field),)*
                    $($gauge_field: self.$gauge_field,)*
                }
            }
        }

        /// Names one of the counters.
        #[derive(Debug, Clone, Copy)]
        pub(crate) enum Count { $($count,)* }

        /// Names one of the gauges.
        #[derive(Debug, Clone, Copy)]
        pub(crate) enum Gauge { $($gauge,)* }

        const COUNTERS: &[&str] =
            &[$(concat!("identity_cache_", stringify!($count_field), "_total"),)*];
        const GAUGES: &[&str] = &[$(concat!("identity_cache_", stringify!($gauge_field)),)*];

        impl Meter {
            pub(crate) fn stats(&self) -> Stats {
                Stats {
                    $($count_field: self.total(Count::$count),)*
                    $($gauge_field: self.gauges[Gauge::$gauge as usize].load(Ordering::Relaxed),)*
                }
            }
        }
    };
}

measures! {
    counters {
        /// Entries that the store answered.
        Hit hits,
        /// Entries that were looked for in the store and then loaded.
        Miss misses,
        /// Hits that said that there is no such row.
        Absence absences,
        /// Entries loaded without asking the store: in a transaction, with reads off, or where caching is unsafe.
        Bypass bypasses,
        /// Entries that a request's memo answered.
        MemoHit memo_hits,
        /// Entries that the local tier answered.
        LocalHit local_hits,
        /// Entries that the local tier dropped to make room.
        LocalEviction local_evictions,
        /// Entries refreshed ahead of their age limit.
        Refresh refreshes,
        /// Stale values that were served to callers who accept them, through the `_or_stale` calls.
        StaleAnswer stale_answers,
        /// Entries written to the store.
        Fill fills,
        /// Fills that the store refused because the entry had been expired meanwhile.
        RefusedFill refused_fills,
        /// Entries for which a caller waited on another's lease.
        Wait waits,
        /// Entries that held the value of another version of the struct, or of a lookup that is spelled differently but
        /// has the same key.
        SchemaMismatch schema_mismatches,
        /// Stored values that could not be read, and were replaced.
        Corrupt corrupt_entries,
        /// Values too large, or unfit, to store.
        Unstorable unstorable_values,
        /// Keys whose expiry the store confirmed.
        ExpirySent expiries_sent,
        /// Keys whose expiry had to be queued for another try.
        ExpiryFailed expiries_failed,
        /// Exchanges with a store that failed.
        StoreError store_errors,
        /// Passes of a relay that failed on the database.
        RelayError relay_errors,
        /// Exchanges with a store. One that goes to several servers, or serves several tasks, counts once.
        RoundTrip round_trips,
    }
    gauges {
        /// Keys whose expiry is queued now.
        ExpiriesPending expiries_pending,
        /// Store servers that are marked down now, and so are not read.
        ServersDown servers_down,
        /// Entries in the local tier now.
        LocalEntries local_entries,
        /// 1 while the local tier's channel is subscribed, else 0.
        ChannelConnected channel_connected,
        /// Tables that are read from the database now, because caching them is not safe.
        UncachedTables uncached_tables,
        /// Models that have been read from the database because their selection or base query is not safe to cache.
        UncachedModels uncached_models,
        /// Changes whose expiry the relay's last pass could not finish. Of several relays, the worst counts.
        RelayBacklog relay_backlog,
        /// The age, in milliseconds, of the oldest change that the relay's last pass saw. While
        /// no pass succeeds, it grows with the time since the last one that did.
        RelayLag relay_lag_milliseconds,
    }
}

/// One measurement for a histogram.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Sample {
    ValueBytes(usize),
    FetchTime(Duration),
    LoadTime(Duration),
    RefreshBatch(usize),
}

/// Threads count in separate cache lines, or a local hit would spend most of its time here.
const LANES: usize = 8;

/// One copy of all the counters. Threads are spread over several, so that they seldom share a cache line.
#[derive(Debug, Default)]
#[repr(align(128))]
struct Lane([AtomicU64; COUNTERS.len()]);

/// How far behind one relay is.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct RelayLevels {
    pub(crate) lag_milliseconds: u64,
    pub(crate) backlog: u64,
}

/// A cache's counters and gauges.
#[derive(Debug, Default)]
pub(crate) struct Meter {
    lanes: [Lane; LANES],
    gauges: [AtomicU64; GAUGES.len()],
    relays: Mutex<HashMap<u64, RelayLevels>>,
}

impl Meter {
    /// `model` labels the metric. It is empty for what belongs to no one model.
    #[inline]
    pub(crate) fn count(&self, what: Count, model: &'static str, amount: usize) {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static LANE: usize = NEXT.fetch_add(1, Ordering::Relaxed) % LANES);
        if amount == 0 {
            return;
        }
        let lane = &self.lanes[LANE.with(|lane| *lane)];
        lane.0[what as usize].fetch_add(amount as u64, Ordering::Relaxed);
        #[cfg(feature = "metrics")]
        facade::with(COUNTERS[what as usize], model, |recorder, key, at| {
            recorder.register_counter(key, at).increment(amount as u64)
        });
        let _ = model;
    }

    /// Counts a query that is read from the database, under the label of its reason.
    #[cfg(feature = "queries")]
    pub(crate) fn count_refusal(reason: &'static str) {
        #[cfg(feature = "metrics")]
        metrics::counter!("identity_cache_query_refusals_total", "reason" => reason).increment(1);
        let _ = reason;
    }

    pub(crate) fn set(&self, what: Gauge, level: u64) {
        self.gauges[what as usize].store(level, Ordering::Relaxed);
        Self::publish(what, level);
    }

    /// Records the levels of one relay, or with `None` that it has stopped. A healthy relay must not hide
    /// another's trouble, so the gauges show the worst.
    pub(crate) fn set_relay(&self, relay: u64, levels: Option<RelayLevels>) {
        let mut relays = self.relays.lock();
        match levels {
            Some(levels) => relays.insert(relay, levels),
            None => relays.remove(&relay),
        };
        self.set(Gauge::RelayLag, relays.values().map(|levels| levels.lag_milliseconds).max().unwrap_or(0));
        self.set(Gauge::RelayBacklog, relays.values().map(|levels| levels.backlog).max().unwrap_or(0));
    }

    /// Records that one contributor's share of a level went from `before` to `after`.
    pub(crate) fn shift(&self, what: Gauge, before: usize, after: usize) {
        let step = (after as u64).wrapping_sub(before as u64);
        let old = self.gauges[what as usize].fetch_add(step, Ordering::Relaxed);
        Self::publish(what, old.wrapping_add(step));
    }

    fn publish(what: Gauge, level: u64) {
        #[cfg(feature = "metrics")]
        metrics::gauge!(GAUGES[what as usize]).set(level as f64);
        let _ = (what, level);
    }

    pub(crate) fn sample(sample: Sample, model: &'static str) {
        let (name, value) = match sample {
            Sample::ValueBytes(size) => ("identity_cache_value_bytes", size as f64),
            Sample::FetchTime(time) => ("identity_cache_fetch_seconds", time.as_secs_f64()),
            Sample::LoadTime(time) => ("identity_cache_load_seconds", time.as_secs_f64()),
            Sample::RefreshBatch(size) => ("identity_cache_refresh_batch_size", size as f64),
        };
        #[cfg(feature = "metrics")]
        facade::with(name, model, |recorder, key, at| recorder.register_histogram(key, at).record(value));
        let _ = (name, value, model);
    }

    fn total(&self, what: Count) -> u64 {
        let of = |lane: &Lane| lane.0[what as usize].load(Ordering::Relaxed);
        self.lanes.iter().map(of).sum()
    }
}

/// The `metrics` macros allocate for a label that is not a literal, which a local hit cannot afford.
#[cfg(feature = "metrics")]
mod facade {
    use std::cell::RefCell;

    use metrics::{Key, Label, Level, Metadata, Recorder};
    use parking_lot::Mutex;

    type Labels = Vec<(&'static str, &'static [Label])>;

    fn labels(model: &'static str) -> &'static [Label] {
        static ALL: Mutex<Labels> = Mutex::new(Vec::new());
        thread_local!(static SEEN: RefCell<Labels> = const { RefCell::new(Vec::new()) });
        let find = |known: &mut Labels, make: &dyn Fn() -> &'static [Label]| {
            let found = known.iter().find(|(name, _)| *name == model).map(|(_, labels)| *labels);
            found.unwrap_or_else(|| known.push_mut((model, make())).1)
        };
        let shared = || find(&mut ALL.lock(), &|| vec![Label::from_static_parts("model", model)].leak());
        SEEN.try_with(|seen| find(&mut seen.borrow_mut(), &shared)).unwrap_or_else(|_| shared())
    }

    pub(super) fn with(
        name: &'static str,
        model: &'static str,
        record: impl FnOnce(&dyn Recorder, &Key, &Metadata<'_>),
    ) {
        static ORIGIN: Metadata<'static> = Metadata::new("identity_cache", Level::INFO, None);
        metrics::with_recorder(|recorder| record(recorder, &Key::from_static_parts(name, labels(model)), &ORIGIN));
    }
}
