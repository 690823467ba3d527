//! The keys and values of one read of computed values, and how those values are encoded and computed.

use std::collections::HashMap;
use std::time::Duration;

use serde::Serialize;

use super::spelling::{loses_a_some, spell};
use super::{Inner, Portable, values_of};
use crate::entry::{Destination, Encoded, EntryRead, ValueLoader};
use crate::error::{Error, Result};
use crate::io_mode::BoxFuture;
use crate::key::Values;
use crate::local::{FillToken, KeyedValues, LocalKey, Offer, Partition, Tier};
use crate::model::{Decoder, Encoder, Optional, Plain, Stored, decoded_size};
use crate::store::Key;

/// The caller's keys, each with a place for its value.
pub(super) struct ComputedBuffer<'a, K, V, O> {
    pub(super) inner: &'a Inner<K, V, O>,
    options: &'a O,
    pub(super) keys: Vec<K>,
    /// `None` until the value is found. `Some(None)` if the function has no value for the key.
    pub(super) values: Vec<Option<Option<V>>>,
    /// The positions of the values that came from the store and are old enough to refresh.
    pub(super) due_for_refresh: Vec<usize>,
    /// When the oldest of the values that came from the store was written there.
    written: Option<u64>,
}

pub(super) fn decode<V: Portable>(payload: &[u8]) -> Option<Option<V>> {
    Optional::<Plain>::take(&mut Decoder::new(payload)).ok()
}

impl<K, V, O> Inner<K, V, O> {
    pub(super) fn local_key(&self, parts: &impl Serialize) -> Option<LocalKey> {
        LocalKey::of_bytes(Partition::default(), &self.keyspace, &spell(parts)?)
    }
}

impl<'a, K: Portable, V: Portable, O: Portable> ComputedBuffer<'a, K, V, O> {
    pub(super) fn new(inner: &'a Inner<K, V, O>, options: &'a O, keys: Vec<K>) -> Self {
        Self { inner, options, values: vec![None; keys.len()], keys, due_for_refresh: Vec::new(), written: None }
    }

    /// Leaves copies of the values of `reads` in the store, for callers who will take a stale value.
    async fn keep_last_known(&self, reads: &[EntryRead<'_>], computed_at: u64, ttl: Duration) {
        let mut copies = Vec::new();
        for read in reads {
            let mut payload = Vec::new();
            if self.encode(read.destination, &mut payload) != Encoded::Unfit {
                copies.push((*read, payload));
            }
        }
        self.inner.entries.keep_last(self.inner.io_mode, &copies, computed_at, ttl).await;
    }
}

impl<K: Portable, V: Portable, O: Portable> KeyedValues for ComputedBuffer<'_, K, V, O> {
    fn is_known(&self, position: usize) -> bool {
        self.values[position].is_some()
    }

    fn copy(&mut self, from: usize, to: usize) {
        self.values[to] = self.values[from].clone();
    }

    fn key_values(&self, position: usize) -> Result<Values> {
        values_of(self.options, &self.keys[position])
    }

    fn generations(&self, position: usize) -> Result<Box<[Key]>> {
        let mut generations = Vec::new();
        for dependency in &self.inner.dependencies {
            dependency(&self.inner.entries, &self.keys[position], &mut generations)?;
        }
        Ok(generations.into())
    }

    fn local_key(&self, position: usize, _: Partition) -> Option<LocalKey> {
        self.inner.local_key(&(self.options, &self.keys[position]))
    }

    fn recall(&mut self, position: usize, tier: &Tier, key: &LocalKey) -> Option<bool> {
        let found = tier.get(key, self.inner.keyspace.model, |kept: &Option<V>| Some(kept.clone()))?;
        self.values[position] = Some(found.value);
        Some(found.due)
    }

    fn recall_stale(&mut self, position: usize, tier: &Tier, key: &LocalKey) -> Option<Duration> {
        let (value, age) = tier.last_known(key, |kept: &Option<V>| Some(kept.clone()))?;
        self.values[position] = Some(value);
        Some(age)
    }

    fn keep(&self, tier: &Tier, fill_tokens: Vec<(usize, FillToken)>) {
        for (position, fill_token) in fill_tokens {
            let mut payload = Vec::new();
            if let Some(value) = &self.values[position]
                && (!tier.stands_for_store() || self.encode(Destination::at(position), &mut payload) != Encoded::Unfit)
            {
                let bytes = size_of::<V>() + decoded_size(&payload);
                tier.put(fill_token, Offer { value: Box::new(value.clone()), bytes, written: self.written });
            }
        }
    }
}

impl<K: Portable, V: Portable, O: Portable> ValueLoader for ComputedBuffer<'_, K, V, O> {
    fn accept(&mut self, Destination { position, .. }: Destination, payload: &[u8], written: u64) -> bool {
        let Some(value) = decode(payload) else { return false };
        self.values[position] = Some(value);
        self.written = self.written.into_iter().chain([written]).min();
        let age = Duration::from_millis(self.inner.entries.shared.clock.wall().saturating_sub(written));
        if age >= self.inner.options.refresh_delay() {
            self.due_for_refresh.push(position);
        }
        true
    }

    fn load<'a>(&'a mut self, misses: &'a [EntryRead<'_>]) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let inner = self.inner;
            let began = inner.entries.shared.clock.wall();
            let keys = misses.iter().map(|read| self.keys[read.destination.position].clone()).collect();
            let mut computed = HashMap::new();
            for (key, value) in (inner.compute)(keys, self.options.clone()).await.map_err(Error::Compute)? {
                computed.insert(values_of(self.options, &key)?, value);
            }
            for read in misses {
                self.values[read.destination.position] = Some(computed.remove(&read.lookup.values));
            }
            if let Some(ttl) = inner.options.stale_for {
                self.keep_last_known(misses, began, ttl).await;
            }
            Ok(())
        })
    }

    fn encode(&self, destination: Destination, out: &mut Vec<u8>) -> Encoded {
        let value =
            self.values[destination.position].as_ref().filter(|value| !value.as_ref().is_some_and(loses_a_some));
        match value.filter(|value| Optional::<Plain>::put(value, &mut Encoder::new(out)).is_ok()) {
            Some(Some(_)) => Encoded::Present,
            Some(None) => Encoded::Absent,
            None => Encoded::Unfit,
        }
    }
}
