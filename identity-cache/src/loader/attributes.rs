//! One column of the rows that match a lookup, in an entry of its own.

use std::marker::PhantomData;

use super::audit::Auditor;
use super::buffer::KeyspaceLoader;
use super::request::{Request, entries};
use crate::cache::LocalValue;
use crate::database::{AnyRow, Backend, Pick, RawRow, SqlExecutor};
use crate::entry::Mode;
use crate::error::Result;
use crate::io_mode::BoxFuture;
use crate::key::Value;
use crate::model::{AccessPath, Codec, Columns, Decoder, Encoder, Key, KeyCodec, Model, Read, Unfit};

/// The `nth` index of `M`, which finds column `A` by the columns `K`.
#[doc(hidden)]
pub struct AttributeOf<M, K: Columns, A: Columns> {
    nth: usize,
    key_codec: KeyCodec<K::Value>,
    codec: Codec<A::Value>,
    types: PhantomData<fn() -> M>,
}

impl<M, K: Columns, A: Columns> Clone for AttributeOf<M, K, A> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<M, K: Columns, A: Columns> Copy for AttributeOf<M, K, A> {}

/// The values that one lookup found.
#[derive(Clone)]
pub(super) struct Attributes<T> {
    values: Vec<T>,
    /// The same values as the database sent them, if that is how they are stored.
    raw: Vec<RawRow>,
}

impl<T> Default for Attributes<T> {
    fn default() -> Self {
        Self { values: Vec::new(), raw: Vec::new() }
    }
}

/// Each key, with the attribute's values in the rows that match it.
type Lists<K, A> = Vec<(<K as Columns>::Value, Vec<<A as Columns>::Value>)>;

impl<M: Model, K: Columns, A: Columns<Value: Clone>> AttributeOf<M, K, A> {
    #[must_use]
    pub const fn new(nth: usize, key_codec: KeyCodec<K::Value>, codec: Codec<A::Value>) -> Self {
        Self { nth, key_codec, codec, types: PhantomData }
    }

    pub fn values<DB: Backend>(self, keys: Vec<K::Value>) -> Request<DB, Lists<K, A>>
    where
        K: Key<DB>,
        A: Read<DB>,
    {
        let lists = |(keys, found): (Vec<_>, Vec<Option<Attributes<_>>>)| {
            keys.into_iter().zip(found.into_iter().map(|found| found.unwrap_or_default().values)).collect()
        };
        entries(self, keys, Mode::Fill).map(lists)
    }

    #[must_use]
    pub fn auditor<DB: Backend>(self) -> Auditor<DB>
    where
        K: Key<DB>,
        A: Read<DB>,
    {
        Auditor::of(self)
    }
}

impl<DB: Backend, M: Model, K: Key<DB>, A: Read<DB> + Columns<Value: Clone>> KeyspaceLoader<DB>
    for AttributeOf<M, K, A>
{
    type Model = M;
    type Key = K;
    type Value = Attributes<A::Value>;

    fn access_path(self) -> &'static AccessPath {
        &M::description().schema().indexes[self.nth]
    }

    fn key_codec(self) -> KeyCodec<K::Value> {
        self.key_codec
    }

    fn load<'a>(
        self,
        executor: &'a mut dyn SqlExecutor<DB>,
        lookups: &'a [&'a [Value]],
    ) -> BoxFuture<'a, Result<Vec<Self::Value>>> {
        let AccessPath { selection, columns, has_raw_values, .. } = KeyspaceLoader::<DB>::access_path(self);
        Box::pin(async move {
            let mut lists = vec![Attributes::default(); lookups.len()];
            let mut sink = |lookup: usize, row: &AnyRow<'_, DB>| {
                lists[lookup].raw.extend(has_raw_values.then(|| RawRow::of(row, 1)));
                A::read(row, 0).map(|value| lists[lookup].values.push(value))
            };
            selection.run(executor, &Pick::columns(columns), lookups, &mut sink).await?;
            Ok(lists)
        })
    }

    fn encode(self, found: &Self::Value, out: &mut Encoder<'_>) -> Result<bool, Unfit> {
        match KeyspaceLoader::<DB>::access_path(self).has_raw_values {
            true => out.list(&found.raw, |row, out| out.raw_row(row))?,
            false => out.list(&found.values, self.codec.put)?,
        }
        Ok(!found.values.is_empty())
    }

    fn decode(self, from: &mut Decoder<'_>) -> Result<Self::Value, Unfit> {
        if !KeyspaceLoader::<DB>::access_path(self).has_raw_values {
            return Ok(Attributes { values: from.list(self.codec.take)?, raw: Vec::new() });
        }
        let both = from.list(|from| from.raw_row::<DB, _>(|row| A::read(row, 0)))?;
        let (values, raw) = both.into_iter().map(|(value, bytes)| (value, RawRow::from_bytes(bytes))).unzip();
        Ok(Attributes { values, raw })
    }

    fn keep(self, found: &Self::Value) -> Option<LocalValue<M>> {
        let mut bytes = Vec::new();
        KeyspaceLoader::<DB>::encode(self, found, &mut Encoder::new(&mut bytes)).ok()?;
        Some(LocalValue::Encoded(bytes.into()))
    }

    fn restore(self, local: &LocalValue<M>) -> Option<Self::Value> {
        let LocalValue::Encoded(bytes) = local else { return None };
        KeyspaceLoader::<DB>::decode(self, &mut Decoder::new(bytes)).ok()
    }
}
