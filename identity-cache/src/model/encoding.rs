//! Fields as MessagePack, one after the other.
//!
//! The derive picks an adapter for each field from its type as written. Left to serde, `Some(null)`
//! in a JSON column would come back as `None`, and bytes would be a list of numbers.

use std::marker::PhantomData;

use rmp_serde::decode::ReadRefReader;
use serde::Serialize;
use serde::de::{DeserializeOwned, Visitor};

/// Deeper values are not cached, since decoding them could exhaust the stack.
const DEEPEST: usize = 130;
const NIL: u8 = 0xc0;

/// The value cannot be written so that it comes back the same, or the bytes are not such a value.
#[derive(Debug)]
#[doc(hidden)]
pub struct Unfit;

#[doc(hidden)]
pub struct Encoder<'a>(pub(crate) &'a mut Vec<u8>);

#[doc(hidden)]
pub struct Decoder<'a>(rmp_serde::Deserializer<ReadRefReader<'a, [u8]>>, usize);

impl Encoder<'_> {
    pub fn plain<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Unfit> {
        // Nested structs go by field name, or one with `skip_serializing_if` would shift.
        let mut serializer = rmp_serde::Serializer::new(&mut *self.0).with_struct_map();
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
        let mut deserializer = rmp_serde::Deserializer::from_read_ref(bytes);
        deserializer.set_max_depth(DEEPEST);
        Self(deserializer, bytes.len())
    }

    pub fn plain<T: DeserializeOwned>(&mut self) -> Result<T, Unfit> {
        T::deserialize(&mut self.0).map_err(|_| Unfit)
    }

    pub fn list<T>(&mut self, each: impl Fn(&mut Self) -> Result<T, Unfit>) -> Result<Vec<T>, Unfit> {
        let count: usize = self.plain()?;
        if count > self.1 {
            return Err(Unfit);
        }
        let mut items = Vec::with_capacity(count.min(256));
        for _ in 0..count {
            items.push(each(self)?);
        }
        Ok(items)
    }

    /// A list of at most one.
    pub fn option<T>(&mut self, each: impl Fn(&mut Self) -> Result<T, Unfit>) -> Result<Option<T>, Unfit> {
        match self.plain::<u8>()? {
            0 => Ok(None),
            1 => each(self).map(Some),
            _ => Err(Unfit),
        }
    }
}

#[diagnostic::on_unimplemented(
    message = "`{T}` cannot be stored in the cache",
    label = "this field's type is unusable",
    note = "a cached field must be `Serialize + DeserializeOwned + Send + Sync`",
    note = "derive serde's traits for it, or turn on the `serde` feature of the crate that defines it"
)]
pub trait Stored<T> {
    fn put(value: &T, out: &mut Encoder<'_>) -> Result<(), Unfit>;
    fn take(from: &mut Decoder<'_>) -> Result<T, Unfit>;
}

#[doc(hidden)]
pub struct Plain;
#[doc(hidden)]
pub struct Blob;
#[doc(hidden)]
pub struct Optional<A>(PhantomData<A>);
#[doc(hidden)]
pub struct List<A>(PhantomData<A>);
#[doc(hidden)]
pub struct Decimal<P>(PhantomData<P>);

/// Takes a `BigDecimal` apart. Its serde form would bring 0.00 back as 0, and is slow to read.
#[doc(hidden)]
pub trait DecimalParts<T> {
    /// The digits and the scale, if the digits fit.
    fn split(value: &T) -> Option<(i64, i64)>;
    fn join(digits: i64, scale: i64) -> T;
}

impl<T, P: DecimalParts<T>> Stored<T> for Decimal<P>
where
    Plain: Stored<T>,
{
    fn put(value: &T, out: &mut Encoder<'_>) -> Result<(), Unfit> {
        match P::split(value) {
            Some((digits, scale)) => out.plain(&Some(digits)).and_then(|()| out.plain(&scale)),
            None => out.plain(&None::<i64>).and_then(|()| Plain::put(value, out)),
        }
    }

    fn take(from: &mut Decoder<'_>) -> Result<T, Unfit> {
        match from.plain()? {
            Some(digits) => Ok(P::join(digits, from.plain()?)),
            None => Plain::take(from),
        }
    }
}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned + Send + Sync> Stored<T> for Plain {
    fn put(value: &T, out: &mut Encoder<'_>) -> Result<(), Unfit> {
        let start = out.0.len();
        out.plain(value)?;
        // Behind an alias there may still be an `Option` whose `Some` was just written as `None`.
        if out.0[start..] == [NIL] {
            let back: T = Decoder::new(&[NIL]).plain()?;
            if std::mem::discriminant(&back) != std::mem::discriminant(value) {
                return Err(Unfit);
            }
        }
        Ok(())
    }

    fn take(from: &mut Decoder<'_>) -> Result<T, Unfit> {
        from.plain()
    }
}

impl Stored<Vec<u8>> for Blob {
    fn put(value: &Vec<u8>, out: &mut Encoder<'_>) -> Result<(), Unfit> {
        rmp::encode::write_bin(out.0, value).map_err(|_| Unfit)
    }

    fn take(from: &mut Decoder<'_>) -> Result<Vec<u8>, Unfit> {
        serde::Deserializer::deserialize_bytes(&mut from.0, Self).map_err(|_| Unfit)
    }
}

impl Visitor<'_> for Blob {
    type Value = Vec<u8>;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("bytes")
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Vec<u8>, E> {
        Ok(bytes.into())
    }
}

impl<T, A: Stored<T>> Stored<Option<T>> for Optional<A> {
    fn put(value: &Option<T>, out: &mut Encoder<'_>) -> Result<(), Unfit> {
        out.list(value.as_slice(), A::put)
    }

    fn take(from: &mut Decoder<'_>) -> Result<Option<T>, Unfit> {
        from.option(A::take)
    }
}

impl<T, A: Stored<T>> Stored<Vec<T>> for List<A> {
    fn put(value: &Vec<T>, out: &mut Encoder<'_>) -> Result<(), Unfit> {
        out.list(value, A::put)
    }

    fn take(from: &mut Decoder<'_>) -> Result<Vec<T>, Unfit> {
        from.list(A::take)
    }
}

/// An adapter as a value, so that the derive names it once and an unusable type gives one error.
#[doc(hidden)]
pub struct Codec<T> {
    pub put: fn(&T, &mut Encoder<'_>) -> Result<(), Unfit>,
    pub take: fn(&mut Decoder<'_>) -> Result<T, Unfit>,
}

impl<T> Codec<T> {
    #[must_use]
    pub const fn of<A: Stored<T>>() -> Self {
        Self { put: A::put, take: A::take }
    }
}

impl<T> Clone for Codec<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Codec<T> {}
