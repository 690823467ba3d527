//! MessagePack values, one after the other.

use diesel::QueryResult;
use rmp::Marker;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::database::{AnyRow, Backend, RawRow, replay};
use crate::key::{Spelling, spell};

/// Deeper values are not cached, since decoding them could exhaust the stack.
const DEEPEST: usize = 130;

/// The value cannot be written so that it comes back the same, or the bytes are not such a value.
#[derive(Debug)]
#[doc(hidden)]
pub struct Unfit;

/// Writes a record's fields as MessagePack.
#[doc(hidden)]
pub struct Encoder<'a> {
    pub(super) bytes: &'a mut Vec<u8>,
    /// Set if the bytes are to be compared, and not stored.
    spell_raw_row: Option<SpellRawRow>,
}

/// Gives a raw row's values in a form that can be compared.
type SpellRawRow = fn(&[u8]) -> Option<Spelling>;

/// Reads what an [`Encoder`] wrote.
#[doc(hidden)]
pub struct Decoder<'a>(&'a [u8]);

impl<'a> Encoder<'a> {
    pub(crate) fn new(bytes: &'a mut Vec<u8>) -> Self {
        Self { bytes, spell_raw_row: None }
    }

    /// An encoder that gives equal values equal bytes, whichever of the drivers of `DB` loaded them.
    pub(crate) fn for_comparison<DB: Backend>(bytes: &'a mut Vec<u8>) -> Self {
        let spell_raw_row = |raw: &[u8]| replay::<DB, _>(raw, |row| Ok(spell(&row.values(0..row.len()))));
        Self { bytes, spell_raw_row: Some(spell_raw_row) }
    }

    /// Writes what `content` does as one value, which a reader can pass over.
    pub(crate) fn nested(&mut self, content: impl FnOnce(&mut Encoder<'_>) -> Result<(), Unfit>) -> Result<(), Unfit> {
        let mut bytes = Vec::new();
        content(&mut Encoder::new(&mut bytes))?;
        rmp::encode::write_bin(self.bytes, &bytes).map_err(|_| Unfit)
    }

    /// Starts an array of two, as serde writes a pair.
    pub(crate) fn pair(&mut self) {
        self.bytes.push(Marker::FixArray(2).to_u8());
    }

    pub(crate) fn raw_row(&mut self, row: &RawRow) -> Result<(), Unfit> {
        let raw = row.as_bytes().ok_or(Unfit)?;
        let spelling = self.spell_raw_row.map(|spell| spell(raw).ok_or(Unfit)).transpose()?;
        rmp::encode::write_bin(self.bytes, spelling.as_deref().unwrap_or(raw)).map_err(|_| Unfit)
    }

    pub fn plain<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Unfit> {
        // Nested structs are written as maps. As arrays, a field left out by `skip_serializing_if` would shift the
        // later ones.
        let mut serializer = rmp_serde::Serializer::new(&mut *self.bytes).with_struct_map();
        value.serialize(&mut serializer).map_err(|_| Unfit)
    }

    pub fn list<T>(
        &mut self,
        items: &[T],
        each: impl Fn(&T, &mut Encoder<'_>) -> Result<(), Unfit>,
    ) -> Result<(), Unfit> {
        self.plain(&items.len())?;
        items.iter().try_for_each(|item| each(item, self))
    }
}

impl<'a> Decoder<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn plain<T: DeserializeOwned>(&mut self) -> Result<T, Unfit> {
        let mut deserializer = rmp_serde::Deserializer::from_read_ref(self.value()?);
        deserializer.set_max_depth(DEEPEST);
        T::deserialize(&mut deserializer).map_err(|_| Unfit)
    }

    pub fn list<T>(&mut self, each: impl Fn(&mut Self) -> Result<T, Unfit>) -> Result<Vec<T>, Unfit> {
        let count = usize::try_from(self.whole()?).ok().filter(|count| *count <= self.0.len()).ok_or(Unfit)?;
        let mut items = Vec::with_capacity(count.min(256));
        for _ in 0..count {
            items.push(each(self)?);
        }
        Ok(items)
    }

    /// A list of at most one.
    #[inline]
    pub fn option<T>(&mut self, each: impl Fn(&mut Self) -> Result<T, Unfit>) -> Result<Option<T>, Unfit> {
        match self.take(1)? {
            [0] => Ok(None),
            [1] => each(self).map(Some),
            _ => Err(Unfit),
        }
    }

    /// Decodes the next value, which is a [`RawRow`], with `read`. Also returns the row's bytes.
    pub(crate) fn raw_row<DB: Backend, T>(
        &mut self,
        read: fn(&AnyRow<'_, DB>) -> QueryResult<T>,
    ) -> Result<(T, &'a [u8]), Unfit> {
        let bytes = self.bytes()?;
        Ok((replay(bytes, read).ok_or(Unfit)?, bytes))
    }

    /// Passes over the next value if it is nil.
    pub(super) fn nil(&mut self) -> bool {
        self.0.first() == Some(&Marker::Null.to_u8()) && self.take(1).is_ok()
    }

    pub(super) fn whole(&mut self) -> Result<i64, Unfit> {
        Ok(match self.marker()? {
            Marker::FixPos(number) => number.into(),
            Marker::FixNeg(number) => number.into(),
            Marker::U8 => u8::from_be_bytes(self.array()?).into(),
            Marker::U16 => u16::from_be_bytes(self.array()?).into(),
            Marker::U32 => u32::from_be_bytes(self.array()?).into(),
            Marker::U64 => u64::from_be_bytes(self.array()?).try_into().map_err(|_| Unfit)?,
            Marker::I8 => i8::from_be_bytes(self.array()?).into(),
            Marker::I16 => i16::from_be_bytes(self.array()?).into(),
            Marker::I32 => i32::from_be_bytes(self.array()?).into(),
            Marker::I64 => i64::from_be_bytes(self.array()?),
            _ => return Err(Unfit),
        })
    }

    /// The next value, which [`Encoder::nested`] wrote.
    pub(crate) fn nested(&mut self) -> Result<Self, Unfit> {
        self.bytes().map(Self)
    }

    pub(crate) fn unsigned(&mut self) -> Result<u64, Unfit> {
        rmp::decode::read_int(&mut self.0).map_err(|_| Unfit)
    }

    /// Passes over the start of an array of two, as serde writes a pair.
    pub(crate) fn pair(&mut self) -> Result<(), Unfit> {
        (self.marker()? == Marker::FixArray(2)).then_some(()).ok_or(Unfit)
    }

    pub(super) fn text(&mut self) -> Result<&'a str, Unfit> {
        let length = rmp::decode::read_str_len(&mut self.0).map_err(|_| Unfit)?;
        std::str::from_utf8(self.take(length as usize)?).map_err(|_| Unfit)
    }

    pub(super) fn bytes(&mut self) -> Result<&'a [u8], Unfit> {
        let length = rmp::decode::read_bin_len(&mut self.0).map_err(|_| Unfit)?;
        self.take(length as usize)
    }

    /// The bytes of the next value. serde's reader would not say where it ends.
    fn value(&mut self) -> Result<&'a [u8], Unfit> {
        let whole = self.0;
        let mut pending = 1usize;
        while pending > 0 {
            let (bytes, items) = self.extent()?;
            self.take(bytes)?;
            pending = (pending - 1).checked_add(items).ok_or(Unfit)?;
        }
        Ok(&whole[..whole.len() - self.0.len()])
    }

    /// Reads the start of a value, and returns how many bytes and how many other values are in the rest of it.
    #[inline]
    fn extent(&mut self) -> Result<(usize, usize), Unfit> {
        Ok(match self.marker()? {
            Marker::FixPos(_) | Marker::FixNeg(_) | Marker::Null | Marker::True | Marker::False => (0, 0),
            Marker::U8 | Marker::I8 => (1, 0),
            Marker::U16 | Marker::I16 | Marker::FixExt1 => (2, 0),
            Marker::FixExt2 => (3, 0),
            Marker::U32 | Marker::I32 | Marker::F32 => (4, 0),
            Marker::FixExt4 => (5, 0),
            Marker::U64 | Marker::I64 | Marker::F64 => (8, 0),
            Marker::FixExt8 => (9, 0),
            Marker::FixExt16 => (17, 0),
            Marker::FixStr(length) => (length.into(), 0),
            Marker::Str8 | Marker::Bin8 => (self.length(1)?, 0),
            Marker::Str16 | Marker::Bin16 => (self.length(2)?, 0),
            Marker::Str32 | Marker::Bin32 => (self.length(4)?, 0),
            Marker::Ext8 => (self.length(1)? + 1, 0),
            Marker::Ext16 => (self.length(2)? + 1, 0),
            Marker::Ext32 => (self.length(4)? + 1, 0),
            Marker::FixArray(count) => (0, count.into()),
            Marker::Array16 => (0, self.length(2)?),
            Marker::Array32 => (0, self.length(4)?),
            Marker::FixMap(count) => (0, 2 * usize::from(count)),
            Marker::Map16 => (0, 2 * self.length(2)?),
            Marker::Map32 => (0, 2 * self.length(4)?),
            Marker::Reserved => return Err(Unfit),
        })
    }

    /// A count of bytes or items, which cannot be more than there are bytes left.
    fn length(&mut self, width: usize) -> Result<usize, Unfit> {
        let length = self.take(width)?.iter().fold(0, |length, byte| length << 8 | usize::from(*byte));
        if length <= self.0.len() { Ok(length) } else { Err(Unfit) }
    }

    #[inline]
    fn marker(&mut self) -> Result<Marker, Unfit> {
        self.array().map(|[byte]| Marker::from_u8(byte))
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N], Unfit> {
        self.take(N)?.try_into().map_err(|_| Unfit)
    }

    #[inline]
    fn take(&mut self, length: usize) -> Result<&'a [u8], Unfit> {
        self.0.split_off(..length).ok_or(Unfit)
    }
}

/// About how much of the heap the values in `payload` take once they are decoded. It errs on the high side.
pub(crate) fn decoded_size(payload: &[u8]) -> usize {
    // A `String` or a `Vec`, with what the allocator adds; a number, with its share of the record's own allocation;
    // and a node of the tree that holds a JSON object.
    const POINTER: usize = 24 + 24;
    const NUMBER: usize = 12;
    const OBJECT: usize = 640;
    // The payload does not show each embedded record's own allocation, nor the gaps that evicted values leave in the
    // heap. This share was measured by the `footprint` benchmark.
    const UNSEEN_PERCENT: usize = 40;

    let mut rest = Decoder(payload);
    let mut size = POINTER;
    while let Some(first) = rest.0.first().copied().map(Marker::from_u8) {
        let Ok((content, items)) = rest.extent().and_then(|(bytes, items)| Ok((rest.take(bytes)?, items))) else {
            break;
        };
        size += match first {
            Marker::Null => 24,
            Marker::FixStr(_) | Marker::Str8 | Marker::Str16 | Marker::Str32 => POINTER + content.len(),
            // A raw row is kept beside what it decodes to, and may hold JSON.
            Marker::Bin8 | Marker::Bin16 | Marker::Bin32 => {
                let parsed = content.iter().map(|byte| match byte {
                    b'{' => OBJECT,
                    b',' | b'[' => POINTER,
                    _ => 0,
                });
                2 * POINTER + 2 * content.len() + 2 * content.len().min(256) + parsed.sum::<usize>()
            }
            Marker::FixMap(_) | Marker::Map16 | Marker::Map32 => OBJECT,
            _ if items > 0 => POINTER + items * NUMBER,
            _ => NUMBER,
        };
    }
    size + size * UNSEEN_PERCENT / 100
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn random_value(random: &mut fastrand::Rng, depth: u8) -> Value {
        let count = random.choice([0, 1, 3, 17]).unwrap();
        match random.u8(..if depth == 0 { 5 } else { 7 }) {
            0 => json!(random.choice([None, Some(true), Some(false)])),
            1 => json!(random.i64(..) >> random.u8(..64)),
            2 => json!(random.u64(..)),
            3 => json!(random.f64()),
            4 => json!("é".repeat(random.choice([0, 15, 16, 128, 128, 128, 33_000]).unwrap())),
            5 => (0..count).map(|_| random_value(random, depth - 1)).collect(),
            _ => (0..count).map(|nth| (nth.to_string(), random_value(random, depth - 1))).collect(),
        }
    }

    #[test]
    fn each_value_ends_where_the_next_begins() {
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..300 {
            let value = random_value(&mut random, 2);
            let number = random.i64(..) >> random.u8(..64);
            let mut bytes = Vec::new();
            Encoder::new(&mut bytes).plain(&value).unwrap();
            assert!(Decoder::new(&bytes[..random.usize(..bytes.len())]).plain::<Value>().is_err());
            Encoder::new(&mut bytes).plain(&number).unwrap();
            let mut from = Decoder::new(&bytes);
            assert_eq!((from.plain::<Value>().unwrap(), from.whole().unwrap(), from.0), (value, number, &[][..]));
        }
    }
}
