//! Reading computed values: the tier, the store, the function, and the last known value.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::spelling::{loses_a_some, spell};
use super::{Inner, Portable, values_of};
use crate::entry::{Encoded, EntryRead, Lookup, MOST_KEYS, Mode, Scope, ValueLoader};
use crate::error::{Error, Result};
use crate::io_mode::BoxFuture;
use crate::local::{Answer, Keeper, LocalKey, Note, Partition, Runner};
use crate::model::{Decoder, Encoder, Optional, Plain, Stored};
use crate::stats::Count;

struct Item<K, V> {
    key: K,
    lookup: Lookup,
    note: Option<Note>,
    value: Option<Option<V>>,
    /// When the store's copy was written, if that is where the value came from.
    written: Option<u64>,
}

struct Reading<'a, K, V, O> {
    inner: &'a Inner<K, V, O>,
    options: &'a O,
    items: Vec<Item<K, V>>,
    /// The items behind the wants of the read that is under way.
    wanted: Vec<usize>,
}

fn decode<V: Portable>(payload: &[u8]) -> Option<Option<V>> {
    Optional::<Plain>::take(&mut Decoder::new(payload)).ok()
}

fn encode<V: Portable>(value: Option<&Option<V>>, out: &mut Vec<u8>) -> Encoded {
    let value = value.filter(|value| !value.as_ref().is_some_and(loses_a_some));
    match value.filter(|value| Optional::<Plain>::put(value, &mut Encoder::new(out)).is_ok()) {
        Some(Some(_)) => Encoded::Present,
        Some(None) => Encoded::Absent,
        None => Encoded::Unfit,
    }
}

impl<K: Portable, V: Portable, O: Portable> Inner<K, V, O> {
    fn local_key(&self, options: &O, key: &K) -> Option<LocalKey> {
        self.tier.as_ref().and_then(|_| self.local_name(&(options, key)))
    }

    fn local_name(&self, parts: &impl Serialize) -> Option<LocalKey> {
        LocalKey::of_bytes(Partition::default(), &self.keyspace, &spell(parts)?)
    }

    pub(super) async fn read(
        self: &Arc<Self>,
        options: O,
        keys: Vec<K>,
        or_stale: bool,
    ) -> Result<Answer<Vec<Option<V>>>> {
        if keys.len() <= MOST_KEYS {
            return self.read_piece(options, keys, or_stale).await;
        }
        let mut whole = Answer { value: Vec::with_capacity(keys.len()), stale_age: None };
        for piece in keys.chunks(MOST_KEYS) {
            let answer = Box::pin(self.read_piece(options.clone(), piece.to_vec(), or_stale)).await?;
            whole.value.extend(answer.value);
            whole.stale_age = whole.stale_age.max(answer.stale_age);
        }
        Ok(whole)
    }

    async fn read_piece(self: &Arc<Self>, options: O, keys: Vec<K>, or_stale: bool) -> Result<Answer<Vec<Option<V>>>> {
        let enabled = self.cache.reads_enabled();
        let mut values = Vec::with_capacity(keys.len());
        let mut lacking = Vec::new();
        for (at, key) in keys.into_iter().enumerate() {
            let tier = self.tier.as_ref().filter(|_| enabled);
            let found = tier.zip(self.local_key(&options, &key)).and_then(|(tier, local)| tier.get(&local));
            values.push(found.as_ref().and_then(|found| found.kept.value.clone()));
            match found {
                Some(found) if found.due => self.refresh_later(&options, key),
                Some(_) => {}
                None => lacking.push((at, key)),
            }
        }
        let (places, keys): (Vec<_>, Vec<_>) = lacking.into_iter().unzip();
        let (mut reading, items_of) = Reading::new(self, &options, keys)?;
        let mut stale_age = None;
        let mut outcome = Ok(());
        if !enabled || self.options.pass_through {
            reading.wanted = (0..reading.items.len()).collect();
            outcome = reading.load(&reading.wanted.clone()).await;
        } else if let Some(retry) = self.patience.filter(|_| or_stale) {
            outcome = reading.read(Mode::FillOrSkip).await;
            if outcome.is_ok() && reading.is_lacking() && !retry.is_zero() {
                self.io_mode.sleep(retry).await;
                outcome = reading.read(Mode::FillOrSkip).await;
            }
            stale_age = reading.fall_back().await;
        }
        if outcome.is_ok() {
            outcome = reading.read(Mode::Fill).await;
        }
        if let Err(error) = outcome {
            if or_stale && enabled {
                stale_age = stale_age.max(reading.fall_back().await);
            }
            if reading.is_lacking() {
                return Err(error);
            }
        }
        let now = self.entries.shared.clock.wall();
        for item in &reading.items {
            if item.written.is_some_and(|written| {
                Duration::from_millis(now.saturating_sub(written)) >= self.options.refresh_delay()
            }) {
                self.refresh_later(&options, item.key.clone());
            }
        }
        for (place, item) in places.into_iter().zip(items_of) {
            values[place] = reading.items[item].value.clone().flatten();
        }
        reading.keep();
        Ok(Answer { value: values, stale_age })
    }

    fn refresh_later(self: &Arc<Self>, options: &O, key: K) {
        let runner = || -> Runner<K> {
            let inner = Arc::downgrade(self);
            let options = options.clone();
            Box::new(move |keys| {
                Box::pin(async move {
                    let Some(inner) = inner.upgrade() else { return Ok(()) };
                    let (mut reading, _) = Reading::new(&inner, &options, keys)?;
                    reading.read(Mode::Refresh(inner.options.reload_age())).await?;
                    reading.keep();
                    Ok(())
                })
            })
        };
        if let Some(group) = self.local_name(options) {
            self.refresher.ask(self.io_mode, group, key, runner);
        }
    }
}

impl<'a, K: Portable, V: Portable, O: Portable> Reading<'a, K, V, O> {
    /// Also returns the item of each key, since keys may repeat.
    fn new(inner: &'a Inner<K, V, O>, options: &'a O, keys: Vec<K>) -> Result<(Self, Vec<usize>)> {
        let mut items = Vec::new();
        let mut items_of = Vec::new();
        let mut seen = HashMap::new();
        for key in keys {
            let values = values_of(options, &key)?;
            items_of.push(*seen.entry(values.clone()).or_insert(items.len()));
            if items_of.last() == Some(&items.len()) {
                let mut generations = Vec::new();
                for dependency in &inner.dependencies {
                    dependency(&inner.entries, &key, &mut generations)?;
                }
                let lookup = Lookup {
                    generations: generations.into(),
                    ..inner.entries.locator(&inner.keyspace).lookup(values, Scope::default())
                };
                let note = inner
                    .local_key(options, &key)
                    .map(|local| Note::take(&inner.entries, &inner.keyspace, &lookup, local));
                items.push(Item { key, lookup, note, value: None, written: None });
            }
        }
        Ok((Self { inner, options, items, wanted: Vec::new() }, items_of))
    }

    fn is_lacking(&self) -> bool {
        self.items.iter().any(|item| item.value.is_none())
    }

    /// Notes which items have no value yet, and returns their lookups.
    fn lacking(&mut self) -> Vec<Lookup> {
        self.wanted = (0..self.items.len()).filter(|at| self.items[*at].value.is_none()).collect();
        self.wanted.iter().map(|at| self.items[*at].lookup.clone()).collect()
    }

    fn wants<'w>(&self, lookups: &'w [Lookup], mode: Mode) -> Vec<EntryRead<'w>>
    where
        'a: 'w,
    {
        lookups.iter().map(|lookup| EntryRead { keyspace: &self.inner.keyspace, lookup, mode }).collect()
    }

    async fn read(&mut self, mode: Mode) -> Result<()> {
        let lookups = self.lacking();
        let wants = self.wants(&lookups, mode);
        self.inner.entries.read(self.inner.io_mode, &wants, self).await
    }

    /// Fills what is lacking with last known values, and returns the age of the oldest.
    async fn fall_back(&mut self) -> Option<Duration> {
        let inner = self.inner;
        let lookups = self.lacking();
        let mut oldest = None;
        let limit = inner.options.stale_for?;
        let stored = inner.entries.last_known(inner.io_mode, &self.wants(&lookups, Mode::Peek)).await;
        for (at, stored) in self.wanted.iter().zip(stored) {
            let item = &mut self.items[*at];
            let stored =
                stored.and_then(|(payload, age)| Some((decode(&payload)?, age))).filter(|(_, age)| *age <= limit);
            let local = || {
                let (kept, age) = inner.tier.as_ref()?.last_known(&inner.local_key(self.options, &item.key)?)?;
                Some((kept.value.clone(), age))
            };
            if let Some((value, age)) = stored.or_else(local) {
                inner.entries.shared.meter.count(Count::StaleAnswer, inner.keyspace.model, 1);
                (item.value, item.note, oldest) = (Some(value), None, oldest.max(Some(age)));
            }
        }
        oldest
    }

    fn keep(self) {
        let Some(tier) = self.inner.tier.as_ref().filter(|_| !self.items.is_empty()) else { return };
        for Item { note, value, .. } in self.items {
            if let Some((note, value)) = note.zip(value) {
                tier.put(note, value);
            }
        }
        tier.report();
    }
}

impl<K: Portable, V: Portable, O: Portable> ValueLoader for Reading<'_, K, V, O> {
    fn accept(&mut self, want: usize, payload: &[u8], written: u64) -> bool {
        let item = &mut self.items[self.wanted[want]];
        item.value = decode(payload);
        item.written = item.value.is_some().then_some(written);
        item.value.is_some()
    }

    fn load<'a>(&'a mut self, wants: &'a [usize]) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            if wants.is_empty() {
                return Ok(());
            }
            let inner = self.inner;
            let began = self.inner.entries.shared.clock.wall();
            let keys = wants.iter().map(|want| self.items[self.wanted[*want]].key.clone()).collect();
            let mut computed = HashMap::new();
            for (key, value) in (inner.compute)(keys, self.options.clone()).await.map_err(Error::Compute)? {
                computed.insert(values_of(self.options, &key)?, value);
            }
            for want in wants {
                let item = &mut self.items[self.wanted[*want]];
                item.value = Some(computed.remove(&item.lookup.values));
            }
            if let Some(ttl) = inner.options.stale_for {
                let mut copies = Vec::new();
                for want in wants {
                    let item = &self.items[self.wanted[*want]];
                    let mut payload = Vec::new();
                    if encode(item.value.as_ref(), &mut payload) != Encoded::Unfit {
                        copies.push((
                            EntryRead { keyspace: &inner.keyspace, lookup: &item.lookup, mode: Mode::Fill },
                            payload,
                        ));
                    }
                }
                inner.entries.keep_last(inner.io_mode, &copies, began, ttl).await;
            }
            Ok(())
        })
    }

    fn encode(&self, want: usize, out: &mut Vec<u8>) -> Encoded {
        encode(self.items[self.wanted[want]].value.as_ref(), out)
    }
}
