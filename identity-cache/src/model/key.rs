//! Primary keys and lookup values in their Rust form: storing them, and telling them apart.
//!
//! serde is used for both if it is known to bring the key's type back unchanged. Otherwise the key is represented by
//! what `ToSql` writes for it.

use std::any::type_name;

use serde::Serialize;
use xxhash_rust::xxh3::xxh3_64;

use super::adapter::{Probe, Stored};
use super::column::{Read, Write};
use super::faithful::{DECIMAL, is_faithful};
use super::pack::{Decoder, Encoder, Unfit};
use super::record::{Id, Model};
use crate::database::{Backend, RawRow};
use crate::entry::Keyspace;
use crate::key::{Value, spell};
use crate::local::{LocalKey, Partition};

/// The serde-based functions for a key of type `T`. They may be used only if `is_faithful` returns true.
#[doc(hidden)]
pub struct KeyCodec<T> {
    pub is_faithful: fn() -> bool,
    put: fn(&T, &mut Encoder<'_>) -> Result<(), Unfit>,
    take: fn(&mut Decoder<'_>) -> Result<T, Unfit>,
    pub(crate) digest: fn(&T) -> u64,
    pub(crate) local_key: fn(Partition, &Keyspace, &T) -> Option<LocalKey>,
}

impl<T> KeyCodec<T> {
    pub(crate) const NONE: Self = Self {
        is_faithful: || false,
        put: |_, _| Err(Unfit),
        take: |_| Err(Unfit),
        digest: |_| 0,
        local_key: |_, _, _| None,
    };
}

impl<T: Serialize, A: Stored<T>> Probe<A, T> {
    pub const KEY_CODEC: KeyCodec<T> = KeyCodec {
        // All that serde loses of a decimal is the scale of zero (0.00 comes back as 0), which no lookup depends on.
        is_faithful: || is_faithful(type_name::<T>(), Some(DECIMAL)),
        put: A::put,
        take: A::take,
        digest,
        local_key: LocalKey::new,
    };
}

fn digest(key: &impl Serialize) -> u64 {
    let mut bytes = smallvec::SmallVec::<[u8; 128]>::new();
    rmp_serde::encode::write(&mut bytes, key).map_or(0, |()| xxh3_64(&bytes))
}

pub(crate) fn digest_of_values(values: &[Value]) -> u64 {
    xxh3_64(&spell(values))
}

/// Equal for equal ids, within one process.
pub(crate) fn digest_of_id<DB, M: Model<Key: Write<DB>>>(id: &Id<M>) -> u64 {
    match M::description().schema().has_raw_ids {
        true => M::Key::values(id).map_or(0, |values| digest_of_values(&values)),
        false => (M::KEY_CODEC.digest)(id),
    }
}

#[doc(hidden)]
pub fn put_id<DB: Backend, M: Model<Key: Write<DB>>>(id: &Id<M>, out: &mut Encoder<'_>) -> Result<(), Unfit> {
    if !M::description().schema().has_raw_ids {
        return (M::KEY_CODEC.put)(id, out);
    }
    let mut row = RawRow::new::<DB>();
    M::Key::keep(id, &mut row).map_err(|_| Unfit)?;
    out.raw_row(&row)
}

#[inline]
#[doc(hidden)]
pub fn take_id<DB: Backend, M: Model<Key: Read<DB>>>(from: &mut Decoder<'_>) -> Result<Id<M>, Unfit> {
    match M::description().schema().has_raw_ids {
        true => from.raw_row::<DB, _>(|row| M::Key::read(row, 0)).map(|(id, _)| id),
        false => (M::KEY_CODEC.take)(from),
    }
}

impl<T> Clone for KeyCodec<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for KeyCodec<T> {}
