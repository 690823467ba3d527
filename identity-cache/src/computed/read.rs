//! Reading computed values: from the tier, the store or the function, or else the last known value.

use std::sync::Arc;
use std::time::Duration;

use super::buffer::{ComputedBuffer, decode};
use super::{Inner, Portable};
use crate::entry::{Destination, EntryRead, MOST_KEYS, Mode, ValueLoader};
use crate::error::Result;
use crate::local::{Answer, KeyedValues, Misses, Partition, Route, Runner};
use crate::stats::Count;

/// One call's read of some computed values.
struct ComputedRead<'a, K, V, O> {
    inner: &'a Inner<K, V, O>,
    route: Route<'a>,
    buffer: ComputedBuffer<'a, K, V, O>,
    misses: Misses,
    /// The age of the oldest stale value in the answer.
    stale_age: Option<Duration>,
}

impl<K: Portable, V: Portable, O: Portable> Inner<K, V, O> {
    pub(super) async fn read(
        self: &Arc<Self>,
        options: O,
        keys: Vec<K>,
        or_stale: bool,
    ) -> Result<Answer<Vec<Option<V>>>> {
        let is_enabled = self.cache.reads_enabled();
        let uses_cache = is_enabled && self.pass_barrier().await;
        let count = keys.len();
        let mut read = ComputedRead::new(self, &options, keys, uses_cache);
        for start in (0..count).step_by(MOST_KEYS) {
            let due = read.misses.find(&mut read.buffer, start..count.min(start + MOST_KEYS), &read.route)?;
            for (position, _) in due {
                self.refresh_later(&options, read.buffer.keys[position].clone());
            }
            if !read.misses.lookups.is_empty() {
                read.answer_misses(uses_cache, or_stale && is_enabled).await?;
            }
        }
        for position in &read.buffer.due_for_refresh {
            self.refresh_later(&options, read.buffer.keys[*position].clone());
        }
        Ok(Answer { value: read.buffer.values.into_iter().map(Option::flatten).collect(), stale_age: read.stale_age })
    }

    /// Waits until pending writes to the tables that the values depend on are expired. Returns false if that is not
    /// assured, in which case the cache must be bypassed.
    async fn pass_barrier(&self) -> bool {
        let barriers = self.cache.barriers();
        if self.marks.is_empty() || (!barriers.has_commits() && self.cache.policy().max_lag.is_none()) {
            return true;
        }
        let all = barriers.all();
        // Bypass the cache just after a schema change. Within `check_interval` a pool's worker checks the database, and
        // expires what the change has made stale.
        if barriers.has_changed_schema_within(self.cache.policy().check_interval)
            && all.iter().any(|barrier| barrier.needs_reach() && self.marks.iter().any(|mark| barrier.concerns(mark)))
        {
            return false;
        }
        if !self.marks.iter().all(|mark| all.iter().any(|barrier| barrier.concerns(mark))) {
            let message =
                "a computed value is not cached, since no pool for its tables is attached to follow their writes";
            self.cache.warnings().once(message.into());
            return false;
        }
        for barrier in all {
            let marks = Vec::from_iter(self.marks.iter().copied().filter(|mark| barrier.concerns(mark)));
            if marks.is_empty() {
                continue;
            }
            if barrier.cannot_bound_lag() && !self.entries.shared.router.shares_all_stores() {
                return false;
            }
            let debt = barrier.debt(&marks).and(barrier.lag_debt(false));
            barrier.wait_for(debt, self.io_mode).await;
            if !barrier.covers_succeeded(debt) {
                return false;
            }
        }
        true
    }

    fn refresh_later(self: &Arc<Self>, options: &O, key: K) {
        let runner = || -> Runner<K> {
            let inner = Arc::downgrade(self);
            let options = options.clone();
            Box::new(move |keys| {
                Box::pin(async move {
                    let Some(inner) = inner.upgrade() else { return Ok(()) };
                    let positions = 0..keys.len();
                    let mut read = ComputedRead::new(&inner, &options, keys, false);
                    read.misses.find(&mut read.buffer, positions, &read.route)?;
                    read.read_store(Mode::Refresh(inner.options.reload_age())).await?;
                    read.misses.keep(&read.buffer, &read.route);
                    Ok(())
                })
            })
        };
        if let Some(group) = self.local_key(options) {
            self.refresher.ask(self.io_mode, group, key, runner);
        }
    }
}

impl<'a, K: Portable, V: Portable, O: Portable> ComputedRead<'a, K, V, O> {
    fn new(inner: &'a Inner<K, V, O>, options: &'a O, keys: Vec<K>, reads_tier: bool) -> Self {
        let route = Route {
            entries: &inner.entries,
            keyspace: &inner.keyspace,
            partition: Partition::default(),
            tier: inner.tier.as_ref(),
            reads_tier,
            fills_tier: true,
        };
        let buffer = ComputedBuffer::new(inner, options, keys);
        Self { inner, route, buffer, misses: Misses::default(), stale_age: None }
    }

    async fn answer_misses(&mut self, uses_cache: bool, or_stale: bool) -> Result<()> {
        if let Err(error) = self.read_or_compute(uses_cache, or_stale).await {
            if or_stale {
                self.fall_back().await;
            }
            if self.misses.is_lacking(&self.buffer) {
                return Err(error);
            }
        }
        self.misses.keep(&self.buffer, &self.route);
        self.misses.copy_to_repeats(&mut self.buffer);
        Ok(())
    }

    async fn read_or_compute(&mut self, uses_cache: bool, or_stale: bool) -> Result<()> {
        if !uses_cache || self.inner.options.pass_through {
            let reads = lacking(&self.misses, &self.buffer, Mode::ReadOnly);
            return self.buffer.load(&reads).await;
        }
        // A caller that takes stale values need not wait for a value that another caller is computing.
        if let Some(patience) = self.inner.patience.filter(|_| or_stale) {
            self.read_store(Mode::FillOrSkip).await?;
            if self.misses.is_lacking(&self.buffer) && !patience.is_zero() {
                self.inner.io_mode.sleep(patience).await;
                self.read_store(Mode::FillOrSkip).await?;
            }
            self.fall_back().await;
        }
        self.read_store(Mode::Fill).await
    }

    async fn read_store(&mut self, mode: Mode) -> Result<()> {
        let reads = lacking(&self.misses, &self.buffer, mode);
        self.inner.entries.read(self.inner.io_mode, &reads, &mut self.buffer).await
    }

    /// Gives the entries that have no value their last known one: the store's copy, or else the tier's.
    async fn fall_back(&mut self) {
        let inner = self.inner;
        let Some(limit) = inner.options.stale_for else { return };
        self.misses.keep(&self.buffer, &self.route);
        let reads = lacking(&self.misses, &self.buffer, Mode::Peek);
        for (read, copy) in reads.iter().zip(inner.entries.last_known(inner.io_mode, &reads).await) {
            if let Some((payload, age)) = copy.filter(|(_, age)| *age <= limit)
                && let Some(value) = decode(&payload)
            {
                inner.entries.shared.meter.count(Count::StaleAnswer, inner.keyspace.model, 1);
                self.buffer.values[read.destination.position] = Some(value);
                self.stale_age = self.stale_age.max(Some(age));
            }
        }
        self.stale_age = self.stale_age.max(self.misses.stand_in(&mut self.buffer, &self.route));
    }
}

/// A read in `mode` for each of `misses` that has no value yet.
fn lacking<'r, K: Portable, V: Portable, O: Portable>(
    misses: &'r Misses,
    buffer: &ComputedBuffer<'r, K, V, O>,
    mode: Mode,
) -> Vec<EntryRead<'r>> {
    let keyspace = &buffer.inner.keyspace;
    let lacking = misses.lookups.iter().filter(|(position, _)| !buffer.is_known(*position));
    lacking
        .map(|(position, lookup)| EntryRead { keyspace, lookup, mode, destination: Destination::at(*position) })
        .collect()
}
