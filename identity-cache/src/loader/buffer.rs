//! The typed end of a fetch. It is compiled for each model and index, so it is kept small, and all
//! that can be said without types is said through the two traits here.

use std::time::Duration;

use diesel::QueryResult;

use crate::cache::{LocalValue, ModelTier};
use crate::database::{Backend, SqlExecutor};
use crate::entry::{Encoded, Keyspace};
use crate::error::Result;
use crate::io_mode::BoxFuture;
use crate::key::{Value, Values, spell};
use crate::local::{LocalKey, Note, Partition};
use crate::model::{AccessPath, Columns, Decoder, Encoder, KeyCodec, Model, Schema, Unfit, Write};

/// Loads, encodes and decodes the entries of one keyspace: rows, an index, an attribute or a table.
pub(super) trait Loader<DB: Backend>: Copy + Send + Sync + 'static {
    type Model: Model;
    type Key: Write<DB>;
    type Value: Clone + Send + Sync;

    fn access_path(self) -> &'static AccessPath;

    fn key_codec(self) -> KeyCodec<KeyOf<DB, Self>>;

    #[inline]
    fn keyspace(self) -> &'static Keyspace {
        &self.access_path().keyspace
    }

    #[inline]
    fn local_key(self, partition: Partition, key: &KeyOf<DB, Self>) -> Option<LocalKey> {
        let AccessPath { keyspace, has_raw_key, .. } = self.access_path();
        match has_raw_key {
            true => LocalKey::of_bytes(partition, keyspace, &spell(&Self::Key::values(key).ok()?)),
            false => (self.key_codec().local_key)(partition, keyspace, key),
        }
    }

    /// A model with no entry of its own is always read from the database.
    fn is_stored(self) -> bool {
        true
    }

    /// One value for each lookup.
    fn load<'a>(
        self,
        executor: &'a mut dyn SqlExecutor<DB>,
        lookups: &'a [&'a [Value]],
    ) -> BoxFuture<'a, Result<Vec<Self::Value>>>;

    /// Returns whether it holds any row.
    fn encode(self, value: &Self::Value, out: &mut Encoder<'_>) -> Result<bool, Unfit>;

    fn decode(self, from: &mut Decoder<'_>) -> Result<Self::Value, Unfit>;

    /// False for a value that is only the head of a list, which `encode` does not take.
    fn is_whole(self, _value: &Self::Value) -> bool {
        true
    }

    /// Writes the head of a value, and returns whether it has a list that is longer than that.
    fn encode_head(self, _value: &Self::Value, _out: &mut Encoder<'_>) -> Result<bool, Unfit> {
        Ok(false)
    }

    /// Fails unless a head is all that this loader needs.
    fn decode_head(self, _from: &mut Decoder<'_>) -> Result<Self::Value, Unfit> {
        Err(Unfit)
    }

    fn keep(self, value: &Self::Value) -> Option<LocalValue<Self::Model>>;

    fn restore(self, local: &LocalValue<Self::Model>) -> Option<Self::Value>;
}

pub(super) type KeyOf<DB, L> = <<L as Loader<DB>>::Key as Columns>::Value;

/// Places for the values of one keyspace.
pub trait ResultBuffer<DB>: Send {
    /// That of the model whose values they are.
    fn schema(&self) -> &'static Schema;

    fn add(&mut self) -> usize;

    fn accept(&mut self, slot: usize, payload: &[u8]) -> bool;

    fn encode(&self, slot: usize, out: &mut Vec<u8>) -> Encoded;

    fn accept_head(&mut self, slot: usize, head: &[u8]) -> bool;

    /// Empty if the value holds no long list.
    fn head(&self, slot: usize) -> Vec<u8>;

    /// Whether `payload` holds the same database values as the slot does.
    fn agrees_with(&self, slot: usize, payload: &[u8]) -> bool;

    fn load<'a>(
        &'a mut self,
        executor: &'a mut dyn SqlExecutor<DB>,
        slots: &'a [usize],
        lookups: &'a [&'a [Value]],
    ) -> BoxFuture<'a, Result<()>>;
}

/// Slots, of which the first each have a key.
pub(super) trait Keyed<DB>: ResultBuffer<DB> + Sync {
    fn is_known(&self, slot: usize) -> bool;

    fn copy(&mut self, from: usize, to: usize);

    fn values(&self, slot: usize) -> QueryResult<Values>;

    fn local_key(&self, slot: usize, partition: Partition) -> Option<LocalKey>;

    /// Takes the local tier's value, and says whether a refresh of it is due.
    fn recall(&mut self, slot: usize, tier: &ModelTier, key: &LocalKey) -> Option<bool>;

    /// Takes what the local tier last knew, and gives its age.
    fn recall_stale(&mut self, slot: usize, tier: &ModelTier, key: &LocalKey) -> Option<Duration>;

    fn keep(&self, tier: &ModelTier, notes: Vec<(usize, Note)>);

    /// Slots of the same kind, with no keys.
    fn blank(&self) -> Box<dyn Keyed<DB>>;
}

pub(super) struct Results<DB: Backend, L: Loader<DB>> {
    pub(super) loader: L,
    pub(super) keys: Vec<KeyOf<DB, L>>,
    /// Empty where nothing has been found out. Other jobs of a round may add some past the keys.
    pub(super) values: Vec<Option<L::Value>>,
}

impl<DB: Backend, L: Loader<DB>> Results<DB, L> {
    pub(super) fn new(loader: L, keys: Vec<KeyOf<DB, L>>) -> Self {
        let mut values = Vec::with_capacity(keys.len());
        for _ in 0..keys.len() {
            values.push(None);
        }
        Self { loader, keys, values }
    }
}

impl<DB: Backend, L: Loader<DB>> ResultBuffer<DB> for Results<DB, L> {
    fn schema(&self) -> &'static Schema {
        L::Model::description().schema()
    }

    fn add(&mut self) -> usize {
        self.values.push(None);
        self.values.len() - 1
    }

    fn accept(&mut self, slot: usize, payload: &[u8]) -> bool {
        let Ok(value) = self.loader.decode(&mut Decoder::new(payload)) else { return false };
        self.values[slot] = Some(value);
        true
    }

    fn encode(&self, slot: usize, out: &mut Vec<u8>) -> Encoded {
        let Some(value) = &self.values[slot] else { return Encoded::Unfit };
        if !self.loader.is_whole(value) {
            let head = self.head(slot);
            out.extend(&head);
            return if head.is_empty() { Encoded::Unfit } else { Encoded::Head };
        }
        match self.loader.encode(value, &mut Encoder::new(out)) {
            Ok(true) => Encoded::Present,
            Ok(false) => Encoded::Absent,
            Err(Unfit) => Encoded::Unfit,
        }
    }

    fn accept_head(&mut self, slot: usize, head: &[u8]) -> bool {
        let Ok(value) = self.loader.decode_head(&mut Decoder::new(head)) else { return false };
        self.values[slot] = Some(value);
        true
    }

    fn head(&self, slot: usize) -> Vec<u8> {
        let mut head = Vec::new();
        let encoded =
            self.values[slot].as_ref().map(|value| self.loader.encode_head(value, &mut Encoder::new(&mut head)));
        if matches!(encoded, Some(Ok(true))) { head } else { Vec::new() }
    }

    fn agrees_with(&self, slot: usize, payload: &[u8]) -> bool {
        let comparable = |value: &L::Value| {
            let mut bytes = Vec::new();
            self.loader.encode(value, &mut Encoder::for_comparison::<DB>(&mut bytes)).ok().map(|_| bytes)
        };
        let stored = self.loader.decode(&mut Decoder::new(payload)).ok().as_ref().and_then(comparable);
        stored.is_some() && stored == self.values[slot].as_ref().and_then(comparable)
    }

    fn load<'a>(
        &'a mut self,
        executor: &'a mut dyn SqlExecutor<DB>,
        slots: &'a [usize],
        lookups: &'a [&'a [Value]],
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let mut loaded = self.loader.load(executor, lookups).await?;
            for slot in slots.iter().rev() {
                self.values[*slot] = loaded.pop();
            }
            Ok(())
        })
    }
}

impl<DB: Backend, L: Loader<DB>> Keyed<DB> for Results<DB, L> {
    fn is_known(&self, slot: usize) -> bool {
        self.values[slot].is_some()
    }

    fn copy(&mut self, from: usize, to: usize) {
        self.values[to] = self.values[from].clone();
    }

    fn values(&self, slot: usize) -> QueryResult<Values> {
        L::Key::values(&self.keys[slot])
    }

    fn local_key(&self, slot: usize, partition: Partition) -> Option<LocalKey> {
        self.loader.local_key(partition, &self.keys[slot])
    }

    fn recall(&mut self, slot: usize, tier: &ModelTier, key: &LocalKey) -> Option<bool> {
        let found = tier.kept::<L::Model>()?.get(key)?;
        self.values[slot] = self.loader.restore(&found.kept.value);
        Some(found.due)
    }

    fn recall_stale(&mut self, slot: usize, tier: &ModelTier, key: &LocalKey) -> Option<Duration> {
        let (kept, age) = tier.kept::<L::Model>()?.last_known(key)?;
        self.values[slot] = Some(self.loader.restore(&kept.value)?);
        Some(age)
    }

    fn keep(&self, tier: &ModelTier, notes: Vec<(usize, Note)>) {
        let Some(kept) = tier.kept::<L::Model>() else { return };
        for (slot, note) in notes {
            if let Some(local) = self.values[slot].as_ref().and_then(|value| self.loader.keep(value)) {
                kept.put(note, local);
            }
        }
        kept.report();
    }

    fn blank(&self) -> Box<dyn Keyed<DB>> {
        Box::new(Self { loader: self.loader, keys: Vec::new(), values: Vec::new() })
    }
}
