//! The bytes that stand for the key or the options of a computed value.
//!
//! Equal keys need equal bytes, and different keys different ones. MessagePack fails at that in two ways: it
//! has one nil for `None` and `Some(None)`, and it writes a hash set or a hash map in whatever order that
//! iterates. A value with neither keeps its MessagePack, which is what the first release stores. Any other is
//! spelled here.

use std::any::type_name;
use std::fmt;

use serde::{Serialize, ser};

/// Starts the custom encoding. MessagePack never uses this byte, so the two encodings cannot collide.
const OWN_SPELLING: u8 = 0xc1;

/// `None` if it does not serialize.
pub(super) fn spell(value: &impl Serialize) -> Option<Vec<u8>> {
    let mut speller = Speller { bytes: vec![OWN_SPELLING], ..Speller::default() };
    value.serialize(&mut speller).ok()?;
    match speller.has_some_nil || speller.has_unordered {
        true => Some(speller.bytes),
        false => rmp_serde::to_vec_named(value).ok(),
    }
}

/// Whether MessagePack would bring back some `Some` inside it as `None`.
pub(super) fn loses_a_some(value: &impl Serialize) -> bool {
    let mut speller = Speller::default();
    value.serialize(&mut speller).is_err() || speller.has_some_nil
}

/// Writes each part as a letter for its kind, and then its content.
#[derive(Default)]
struct Speller {
    bytes: Vec<u8>,
    has_some_nil: bool,
    has_unordered: bool,
}

const NONE: u8 = b'n';
const SOME: u8 = b'o';
const UNIT: u8 = b'u';
const START: u8 = b'(';
const END: u8 = b')';

impl Speller {
    fn mark(&mut self, kind: u8) -> Result<(), Failed> {
        self.bytes.push(kind);
        Ok(())
    }

    fn content(&mut self, kind: u8, content: &[u8]) -> Result<(), Failed> {
        self.bytes.push(kind);
        self.bytes.extend((content.len() as u64).to_le_bytes());
        self.bytes.extend(content);
        Ok(())
    }

    fn start(&mut self, variant: &str) -> Result<&mut Self, Failed> {
        self.content(START, variant.as_bytes()).map(|()| self)
    }

    /// serde's collections pass themselves to `collect_seq` or `collect_map`, and only their type's name says
    /// whether their order means anything.
    fn collection<I: IntoIterator<Item: Serialize>>(&mut self, name: &str, items: I) -> Result<(), Failed> {
        let outer = name.split('<').next().unwrap_or_default();
        let is_unordered = ["HashSet", "HashMap"].iter().any(|kind| outer.ends_with(kind));
        self.start("")?;
        let mut spelled = Vec::new();
        for item in items {
            let start = self.bytes.len();
            item.serialize(&mut *self)?;
            spelled.extend(is_unordered.then(|| self.bytes.split_off(start)));
        }
        self.has_unordered |= spelled.len() > 1;
        spelled.sort_unstable();
        self.bytes.extend(spelled.concat());
        self.mark(END)
    }
}

macro_rules! numbers {
    ($($method:ident $ty:ty, $kind:literal;)*) => {$(
        fn $method(self, number: $ty) -> Result<(), Failed> {
            self.bytes.push($kind);
            self.bytes.extend(number.to_le_bytes());
            Ok(())
        }
    )*};
}

impl ser::Serializer for &mut Speller {
    type Ok = ();
    type Error = Failed;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    numbers! {
        serialize_i8 i8, b'a'; serialize_i16 i16, b'b'; serialize_i32 i32, b'c'; serialize_i64 i64, b'd';
        serialize_i128 i128, b'e'; serialize_f32 f32, b'f'; serialize_u8 u8, b'A'; serialize_u16 u16, b'B';
        serialize_u32 u32, b'C'; serialize_u64 u64, b'D'; serialize_u128 u128, b'E'; serialize_f64 f64, b'F';
    }

    fn is_human_readable(&self) -> bool {
        false
    }

    fn serialize_bool(self, truth: bool) -> Result<(), Failed> {
        self.mark(if truth { b'1' } else { b'0' })
    }

    fn serialize_char(self, letter: char) -> Result<(), Failed> {
        self.serialize_str(letter.encode_utf8(&mut [0; 4]))
    }

    fn serialize_str(self, text: &str) -> Result<(), Failed> {
        self.content(b't', text.as_bytes())
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Result<(), Failed> {
        self.content(b'x', bytes)
    }

    fn serialize_none(self) -> Result<(), Failed> {
        self.mark(NONE)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Failed> {
        self.mark(SOME)?;
        let start = self.bytes.len();
        value.serialize(&mut *self)?;
        self.has_some_nil |= matches!(self.bytes[start..], [NONE | UNIT]);
        Ok(())
    }

    fn serialize_unit(self) -> Result<(), Failed> {
        self.mark(UNIT)
    }

    fn serialize_unit_struct(self, _: &'static str) -> Result<(), Failed> {
        self.start("")?.mark(END)
    }

    fn serialize_unit_variant(self, _: &'static str, _: u32, variant: &'static str) -> Result<(), Failed> {
        self.start(variant)?.mark(END)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &'static str, value: &T) -> Result<(), Failed> {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Result<(), Failed>
    where
        T: Serialize + ?Sized,
    {
        value.serialize(self.start(variant)?)?;
        self.mark(END)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Self, Failed> {
        self.start("")
    }

    fn serialize_tuple(self, _: usize) -> Result<Self, Failed> {
        self.start("")
    }

    fn serialize_tuple_struct(self, _: &'static str, _: usize) -> Result<Self, Failed> {
        self.start("")
    }

    fn serialize_tuple_variant(self, _: &'static str, _: u32, variant: &'static str, _: usize) -> Result<Self, Failed> {
        self.start(variant)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Self, Failed> {
        self.start("")
    }

    fn serialize_struct(self, _: &'static str, _: usize) -> Result<Self, Failed> {
        self.start("")
    }

    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Self, Failed> {
        self.start(variant)
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<(), Failed> {
        self.collection(type_name::<I>(), items)
    }

    fn collect_map<K: Serialize, V: Serialize, I: IntoIterator<Item = (K, V)>>(self, pairs: I) -> Result<(), Failed> {
        self.collection(type_name::<I>(), pairs)
    }
}

macro_rules! compounds {
    ($($compound:ident { $($method:ident($($name:ident)?)),+ })*) => {$(
        impl ser::$compound for &mut Speller {
            type Ok = ();
            type Error = Failed;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &T) -> Result<(), Failed> {
                $($name.serialize(&mut **self)?;)?
                value.serialize(&mut **self)
            })+

            fn end(self) -> Result<(), Failed> {
                self.mark(END)
            }
        }
    )*};
}

compounds! {
    SerializeSeq { serialize_element() }
    SerializeTuple { serialize_element() }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeMap { serialize_key(), serialize_value() }
    SerializeStruct { serialize_field(name) }
    SerializeStructVariant { serialize_field(name) }
}

/// The value's own `Serialize` failed. Its message is dropped, as it may quote the value.
#[derive(Debug, thiserror::Error)]
#[error("it does not serialize")]
struct Failed;

impl ser::Error for Failed {
    fn custom<T: fmt::Display>(_: T) -> Self {
        Self
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{HashMap, HashSet};

    use super::*;

    #[test]
    fn an_ordinary_key_keeps_its_messagepack() {
        let key = (7, Some("a"), None::<i32>, vec![2, 1], HashSet::from([1]));
        assert_eq!(spell(&key), rmp_serde::to_vec_named(&key).ok());
    }

    #[test]
    fn equal_collections_are_spelled_alike_and_different_values_differently() {
        let nested = |last| HashMap::<_, HashSet<_>>::from_iter((0..9).map(|key| (key, (key..last).collect())));
        assert_eq!(HashSet::<_>::from_iter((0..20).map(|_| spell(&nested(20)))).len(), 1);
        assert_ne!(spell(&nested(20)), spell(&nested(21)));
        let nils = [None, Some(None), Some(Some(None)), Some(Some(Some(())))];
        assert_eq!(HashSet::<_>::from_iter(nils.iter().map(spell)).len(), 4);
        assert_eq!(nils.map(|nil| loses_a_some(&[nil])), [false, true, true, true]);
    }
}
