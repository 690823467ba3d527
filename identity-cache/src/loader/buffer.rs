//! The typed end of a fetch: the caller's keys and values. It is compiled for each model and index, so it is kept
//! small. The rest of the library sees it without its types, through the traits here.

use std::any::Any;
use std::time::Duration;

use crate::cache::LocalValue;
use crate::database::{Backend, SqlExecutor};
use crate::entry::{Encoded, Keyspace};
use crate::error::Result;
use crate::io_mode::BoxFuture;
use crate::key::{Value, Values, spell};
use crate::local::{AnyValue, FillToken, KeyedValues, LocalKey, Offer, Partition, Tier};
use crate::model::{AccessPath, Columns, Decoder, Encoder, KeyCodec, Model, Schema, Unfit, Write, decoded_size};

/// Loads, encodes and decodes the entries of one keyspace: rows, an index, an attribute or a table.
pub(super) trait KeyspaceLoader<DB: Backend>: Copy + Send + Sync + 'static {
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

    /// Writes `value`, and returns whether it holds any row.
    fn encode(self, value: &Self::Value, out: &mut Encoder<'_>) -> Result<bool, Unfit>;

    fn decode(self, from: &mut Decoder<'_>) -> Result<Self::Value, Unfit>;

    /// False for a value that is only the head of a list, which `encode` does not take.
    fn is_whole(self, _value: &Self::Value) -> bool {
        true
    }

    /// Writes the head of each list in `value`, and returns whether any list is longer than its head.
    fn encode_head(self, _value: &Self::Value, _out: &mut Encoder<'_>) -> Result<bool, Unfit> {
        Ok(false)
    }

    /// Decodes the head of a list. Fails if this loader needs the whole list.
    fn decode_head(self, _from: &mut Decoder<'_>) -> Result<Self::Value, Unfit> {
        Err(Unfit)
    }

    /// The value as the local tier holds it.
    fn keep(self, value: &Self::Value) -> Option<LocalValue<Self::Model>>;

    /// The reverse of `keep`.
    fn restore(self, local: &LocalValue<Self::Model>) -> Option<Self::Value>;
}

/// The Rust type of the keys that `L` is asked for.
pub(super) type KeyOf<DB, L> = <<L as KeyspaceLoader<DB>>::Key as Columns>::Value;

/// Places for the values of one keyspace, each known by its position.
pub trait ResultBuffer<DB>: Send {
    /// The schema of the model whose values they are, if they are one model's.
    fn schema(&self) -> Option<&'static Schema>;

    /// Whether its query must not go to a replica.
    fn needs_primary(&self) -> bool {
        false
    }

    /// Makes room for one more value, and returns its position.
    fn add(&mut self) -> usize;

    /// Decodes `payload` into `position`, and returns whether that succeeded. For a payload from the store, `written`
    /// is the time at which it was stored.
    fn accept(&mut self, position: usize, payload: &[u8], written: Option<u64>) -> bool;

    fn encode(&self, position: usize, out: &mut Vec<u8>) -> Encoded;

    /// Decodes the head of a long list. False if the caller needs more than that.
    fn accept_head(&mut self, position: usize, head: &[u8]) -> bool;

    /// The encoded head of the value at `position`. Empty if the value holds no long list.
    fn head(&self, position: usize) -> Vec<u8>;

    /// Whether `payload` holds the same database values as the value at `position`.
    fn agrees_with(&self, position: usize, payload: &[u8]) -> bool;

    /// Runs the query for `lookups`, and puts the value of each at its position.
    fn load<'a>(
        &'a mut self,
        executor: &'a mut dyn SqlExecutor<DB>,
        positions: &'a [usize],
        lookups: &'a [&'a [Value]],
    ) -> BoxFuture<'a, Result<()>>;
}

/// About how much of the heap the value at `position` holds. `None` if the store would not keep it.
pub(super) fn size_if_storable<DB>(
    buffer: &dyn ResultBuffer<DB>,
    keyspace: &Keyspace,
    position: usize,
) -> Option<usize> {
    let mut payload = Vec::new();
    keyspace.stores(buffer.encode(position, &mut payload)).then(|| decoded_size(&payload))
}

/// A buffer whose first positions each have a key.
pub(super) trait KeyedBuffer<DB>: ResultBuffer<DB> + KeyedValues {
    /// A buffer of the same kind, with no keys.
    fn blank(&self) -> Box<dyn KeyedBuffer<DB>>;
}

/// The keys that one loader is asked for, each with a place for its value.
pub(super) struct TypedBuffer<DB: Backend, L: KeyspaceLoader<DB>> {
    pub(super) loader: L,
    pub(super) keys: Vec<KeyOf<DB, L>>,
    /// `None` where the value is not known yet. Other jobs of the round may append values that have no key in `keys`.
    pub(super) values: Vec<Option<L::Value>>,
    /// When the oldest of the values that came from the store was written there.
    pub(super) written: Option<u64>,
}

impl<DB: Backend, L: KeyspaceLoader<DB>> TypedBuffer<DB, L> {
    #[inline(never)]
    pub(super) fn new(loader: L, keys: Vec<KeyOf<DB, L>>) -> Self {
        let mut buffer = Self { loader, values: Vec::with_capacity(keys.len()), keys, written: None };
        for _ in 0..buffer.keys.len() {
            buffer.add();
        }
        buffer
    }

    /// The one place where a value is replaced, so that the code which drops the old one is compiled once.
    #[inline(never)]
    fn set(&mut self, position: usize, value: Option<L::Value>) -> bool {
        let is_some = value.is_some();
        self.values[position] = value;
        is_some
    }

    #[inline(never)]
    fn restore(&mut self, position: usize, kept: &dyn Any) -> bool {
        let value = kept.downcast_ref().and_then(|kept| self.loader.restore(kept));
        value.is_some() && self.set(position, value)
    }

    #[inline(never)]
    fn decode(&self, payload: &[u8]) -> Option<L::Value> {
        self.loader.decode(&mut Decoder::new(payload)).ok()
    }

    #[inline(never)]
    fn encode_value(&self, value: &L::Value, out: &mut Encoder<'_>) -> Result<bool, Unfit> {
        self.loader.encode(value, out)
    }
}

impl<DB: Backend, L: KeyspaceLoader<DB>> ResultBuffer<DB> for TypedBuffer<DB, L> {
    fn schema(&self) -> Option<&'static Schema> {
        Some(L::Model::description().schema())
    }

    #[inline(never)]
    fn add(&mut self) -> usize {
        self.values.push(None);
        self.values.len() - 1
    }

    fn accept(&mut self, position: usize, payload: &[u8], written: Option<u64>) -> bool {
        let Some(value) = self.decode(payload) else { return false };
        self.written = older(self.written, written);
        self.set(position, Some(value))
    }

    fn encode(&self, position: usize, out: &mut Vec<u8>) -> Encoded {
        match &self.values[position] {
            None => Encoded::Unfit,
            Some(value) if self.loader.is_whole(value) => encoding(self.encode_value(value, &mut Encoder::new(out))),
            Some(_) => append_head(self.head(position), out),
        }
    }

    #[cold]
    fn accept_head(&mut self, position: usize, head: &[u8]) -> bool {
        let Ok(value) = self.loader.decode_head(&mut Decoder::new(head)) else { return false };
        self.set(position, Some(value))
    }

    #[cold]
    fn head(&self, position: usize) -> Vec<u8> {
        let mut head = Vec::new();
        let encoded =
            self.values[position].as_ref().map(|value| self.loader.encode_head(value, &mut Encoder::new(&mut head)));
        if matches!(encoded, Some(Ok(true))) { head } else { Vec::new() }
    }

    #[cold]
    fn agrees_with(&self, position: usize, payload: &[u8]) -> bool {
        let (Some(stored), Some(own)) = (self.decode(payload), &self.values[position]) else { return false };
        encode_alike::<DB>(&|out, is_own| self.encode_value(if is_own { own } else { &stored }, out))
    }

    fn load<'a>(
        &'a mut self,
        executor: &'a mut dyn SqlExecutor<DB>,
        positions: &'a [usize],
        lookups: &'a [&'a [Value]],
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let mut loaded = self.loader.load(executor, lookups).await?;
            for position in positions.iter().rev() {
                self.set(*position, loaded.pop());
            }
            Ok(())
        })
    }
}

impl<DB: Backend, L: KeyspaceLoader<DB>> KeyedValues for TypedBuffer<DB, L> {
    fn is_known(&self, position: usize) -> bool {
        self.values[position].is_some()
    }

    #[cold]
    fn copy(&mut self, from: usize, to: usize) {
        self.set(to, self.values[from].clone());
    }

    fn key_values(&self, position: usize) -> Result<Values> {
        Ok(L::Key::values(&self.keys[position])?)
    }

    fn local_key(&self, position: usize, partition: Partition) -> Option<LocalKey> {
        self.loader.local_key(partition, &self.keys[position])
    }

    fn recall(&mut self, position: usize, tier: &Tier, key: &LocalKey) -> Option<bool> {
        tier.recall(key, self.loader.keyspace().model, &mut |kept| self.restore(position, kept))
    }

    #[cold]
    fn recall_stale(&mut self, position: usize, tier: &Tier, key: &LocalKey) -> Option<Duration> {
        tier.recall_stale(key, &mut |kept| self.restore(position, kept))
    }

    fn keep(&self, tier: &Tier, fill_tokens: Vec<(usize, FillToken)>) {
        let local = |position: usize| Some(Box::new(self.loader.keep(self.values[position].as_ref()?)?) as _);
        keep_all(self, self.loader.keyspace(), self.written, tier, fill_tokens, &local);
    }
}

fn older(one: Option<u64>, other: Option<u64>) -> Option<u64> {
    one.into_iter().chain(other).min()
}

fn encoding(holds_rows: Result<bool, Unfit>) -> Encoded {
    match holds_rows {
        Ok(true) => Encoded::Present,
        Ok(false) => Encoded::Absent,
        Err(Unfit) => Encoded::Unfit,
    }
}

fn append_head(head: Vec<u8>, out: &mut Vec<u8>) -> Encoded {
    out.extend(&head);
    if head.is_empty() { Encoded::Unfit } else { Encoded::Head }
}

/// Whether `encode` writes the same database values for `true` as for `false`.
#[inline(never)]
fn encode_alike<DB: Backend>(encode: &dyn Fn(&mut Encoder<'_>, bool) -> Result<bool, Unfit>) -> bool {
    let [one, other] = [true, false].map(|which| {
        let mut bytes = Vec::new();
        encode(&mut Encoder::for_comparison::<DB>(&mut bytes), which).ok().map(|_| bytes)
    });
    one.is_some() && one == other
}

/// For each fill token, puts into the tier the value that `local` returns for the token's position.
#[inline(never)]
fn keep_all<DB>(
    buffer: &dyn ResultBuffer<DB>,
    keyspace: &Keyspace,
    written: Option<u64>,
    tier: &Tier,
    fill_tokens: Vec<(usize, FillToken)>,
    local: &dyn Fn(usize) -> Option<AnyValue>,
) {
    for (position, fill_token) in fill_tokens {
        let bytes = if tier.stands_for_store() { size_if_storable(buffer, keyspace, position) } else { Some(0) };
        if let Some(bytes) = bytes
            && let Some(value) = local(position)
        {
            tier.put(fill_token, Offer { value, bytes, written });
        }
    }
}

impl<DB: Backend, L: KeyspaceLoader<DB>> KeyedBuffer<DB> for TypedBuffer<DB, L> {
    #[cold]
    fn blank(&self) -> Box<dyn KeyedBuffer<DB>> {
        Box::new(Self::new(self.loader, Vec::new()))
    }
}
