//! The part of a read that happens in the process, for models and computed values alike: asking the local tier before
//! the store, and afterwards keeping what was read, or serving stale values for what could not be read.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use quick_cache::DefaultHashBuilder;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use super::key::{LocalKey, Partition};
use super::tier::{FillToken, Tier};
use crate::entry::{Entries, Keyspace, Lookup};
use crate::error::Result;
use crate::key::Values;
use crate::stats::Count;
use crate::store::Key;

/// A caller's keys, each with a place for its value, seen without their types.
pub(crate) trait KeyedValues: Send + Sync {
    /// Whether the value at `position` has been found.
    fn is_known(&self, position: usize) -> bool;

    fn copy(&mut self, from: usize, to: usize);

    /// The key, as the values that name its entry.
    fn key_values(&self, position: usize) -> Result<Values>;

    /// The generations that the key's entry depends on, besides those of its namespace and keyspace.
    fn generations(&self, _position: usize) -> Result<Box<[Key]>> {
        Ok(Box::default())
    }

    /// `None` for a key that a local tier cannot hold.
    fn local_key(&self, position: usize, partition: Partition) -> Option<LocalKey>;

    /// Copies the tier's value to `position`, and returns whether it is due for a refresh. `None` if the tier has no
    /// fresh value.
    fn recall(&mut self, position: usize, tier: &Tier, key: &LocalKey) -> Option<bool>;

    /// Copies the tier's last known value to `position`, even if it is stale, and returns its age.
    fn recall_stale(&mut self, position: usize, tier: &Tier, key: &LocalKey) -> Option<Duration>;

    /// Puts the values at these positions into the tier.
    fn keep(&self, tier: &Tier, fill_tokens: Vec<(usize, FillToken)>);
}

/// Where the values of one keyspace are looked for.
pub(crate) struct Route<'a> {
    pub(crate) entries: &'a Entries,
    pub(crate) keyspace: &'a Keyspace,
    pub(crate) partition: Partition,
    pub(crate) tier: Option<&'a Tier>,
    /// Whether the tier may answer.
    pub(crate) reads_tier: bool,
    /// Whether what is read may go into the tier.
    pub(crate) fills_tier: bool,
}

/// The keys that the local tier could not answer. Each is known by its position among the caller's keys.
#[derive(Default)]
pub(crate) struct Misses {
    /// The entries to read. No two are the same.
    pub(crate) lookups: SmallVec<[(usize, Lookup); 1]>,
    /// The keys that repeat an earlier one, each with the position of that one.
    repeats: Vec<(usize, usize)>,
    /// What the tier needs in order to keep a value once it has been read.
    fill_tokens: Vec<(usize, FillToken)>,
}

impl Misses {
    /// Answers what the tier can of the keys at `positions`, and lists the rest in place of any earlier misses.
    /// Returns the tier's hits that are due for a refresh.
    pub(crate) fn find(
        &mut self,
        values: &mut dyn KeyedValues,
        positions: Range<usize>,
        route: &Route<'_>,
    ) -> Result<Vec<(usize, LocalKey)>> {
        self.lookups.clear();
        self.repeats.clear();
        self.fill_tokens.clear();
        let may_repeat = positions.len() > 1;
        let mut listed = HashMap::with_hasher(DefaultHashBuilder::default());
        if may_repeat && route.tier.is_none() {
            self.lookups.reserve_exact(positions.len());
            listed.reserve(positions.len());
        }
        let mut locator = None;
        let mut due = Vec::new();
        for position in positions {
            let local = route.tier.and_then(|_| values.local_key(position, route.partition));
            if let (Some(tier), Some(local), true) = (route.tier, &local, route.reads_tier)
                && values.recall(position, tier, local) == Some(true)
            {
                due.push((position, local.clone()));
            }
            if values.is_known(position) {
                continue;
            }
            let locator = locator.get_or_insert_with(|| route.entries.locator(route.keyspace));
            let mut lookup = locator.lookup(values.key_values(position)?, route.partition.scope);
            if may_repeat {
                let first = *listed.entry(xxh3_64(&lookup.spelling)).or_insert(self.lookups.len());
                if let Some((first, _)) = self.lookups.get(first).filter(|(_, one)| one.spelling == lookup.spelling) {
                    self.repeats.push((position, *first));
                    continue;
                }
            }
            lookup.generations = values.generations(position)?;
            self.add(position, lookup, local.filter(|_| route.fills_tier), route);
        }
        Ok(due)
    }

    /// Adds one entry to read. If `local` is given, the value will be kept in the tier under that key.
    #[inline]
    pub(crate) fn add(&mut self, position: usize, lookup: Lookup, local: Option<LocalKey>, route: &Route<'_>) {
        if let Some(local) = local {
            self.fill_tokens.push((position, FillToken::take(route.entries, route.keyspace, &lookup, local)));
        }
        self.lookups.push((position, lookup));
    }

    /// Whether any value is to be kept in the tier.
    pub(crate) fn fills_tier(&self) -> bool {
        !self.fill_tokens.is_empty()
    }

    /// Whether any of the entries still has no value.
    pub(crate) fn is_lacking(&self, values: &dyn KeyedValues) -> bool {
        self.lookups.iter().any(|(position, _)| !values.is_known(*position))
    }

    /// Puts the values that have been read so far into the tier.
    pub(crate) fn keep(&mut self, values: &dyn KeyedValues, route: &Route<'_>) {
        if let Some(tier) = route.tier.filter(|_| self.fills_tier()) {
            values.keep(tier, self.fill_tokens.extract_if(.., |(position, _)| values.is_known(*position)).collect());
        }
    }

    /// Gives each entry that has no value the tier's last known one, and returns the age of the oldest such value. Call
    /// [`keep`](Self::keep) first. This drops the fill token of every entry that has a value, so that a stale value
    /// cannot be put back into the tier as fresh.
    pub(crate) fn stand_in(&mut self, values: &mut dyn KeyedValues, route: &Route<'_>) -> Option<Duration> {
        let mut oldest = None;
        for (position, _) in &self.lookups {
            if let Some(tier) = route.tier
                && !values.is_known(*position)
                && let Some(local) = values.local_key(*position, route.partition)
                && let Some(age) = values.recall_stale(*position, tier, &local)
            {
                route.entries.shared.meter.count(Count::StaleAnswer, route.keyspace.model, 1);
                oldest = oldest.max(Some(age));
            }
        }
        self.fill_tokens.retain(|(position, _)| !values.is_known(*position));
        oldest
    }

    /// Gives each repeated key the value of the first that was like it.
    pub(crate) fn copy_to_repeats(&self, values: &mut dyn KeyedValues) {
        self.repeats.iter().for_each(|(position, first)| values.copy(*first, *position));
    }
}
