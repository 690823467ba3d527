//! How each kind of field is encoded.
//!
//! The derive picks an adapter for each field from its type as written. Left to serde, `Some(null)`
//! in a JSON column would come back as `None`, and bytes would be a list of numbers.

use std::any::type_name;
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::faithful::{DECIMAL, is_faithful};
use super::key::KeyCodec;
use super::pack::{Decoder, Encoder, Unfit};

const NIL: u8 = 0xc0;

/// A way to encode a `T`.
pub trait Stored<T> {
    /// Whether `take` is known to bring back whatever `put` was given.
    fn is_faithful() -> bool {
        is_faithful(type_name::<T>(), None)
    }

    fn put(value: &T, out: &mut Encoder<'_>) -> Result<(), Unfit>;
    fn take(from: &mut Decoder<'_>) -> Result<T, Unfit>;
}

/// Encodes a field through its own serde implementation.
#[doc(hidden)]
pub struct Plain;
/// Encodes a field as one string of bytes.
#[doc(hidden)]
pub struct Blob;
/// Encodes an integer in the same bytes as [`Plain`] does, but decodes it faster.
#[doc(hidden)]
pub struct Whole;
/// As [`Whole`], for a `String`.
#[doc(hidden)]
pub struct Text;
/// Encodes an `Option`, with `A` for its content.
#[doc(hidden)]
pub struct Optional<A>(PhantomData<A>);
/// Encodes a `Vec`, with `A` for each item.
#[doc(hidden)]
pub struct List<A>(PhantomData<A>);
/// Encodes a decimal number so that its scale is kept.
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
    fn is_faithful() -> bool {
        type_name::<T>() == DECIMAL
    }

    fn put(value: &T, out: &mut Encoder<'_>) -> Result<(), Unfit> {
        match P::split(value) {
            Some((digits, scale)) => out.plain(&Some(digits)).and_then(|()| out.plain(&scale)),
            None => out.plain(&None::<i64>).and_then(|()| Plain::put(value, out)),
        }
    }

    fn take(from: &mut Decoder<'_>) -> Result<T, Unfit> {
        if from.nil() { Plain::take(from) } else { Ok(P::join(from.whole()?, from.whole()?)) }
    }
}

impl<T: Serialize + DeserializeOwned + Send + Sync> Stored<T> for Plain {
    fn put(value: &T, out: &mut Encoder<'_>) -> Result<(), Unfit> {
        let start = out.bytes.len();
        out.plain(value)?;
        // A type alias may hide an `Option` from the derive. If serde wrote its `Some` as nil, it would come back as
        // `None`.
        if out.bytes[start..] == [NIL] {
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
        rmp::encode::write_bin(out.bytes, value).map_err(|_| Unfit)
    }

    fn take(from: &mut Decoder<'_>) -> Result<Vec<u8>, Unfit> {
        from.bytes().map(Vec::from)
    }
}

impl<T: Copy + Into<i64> + TryFrom<i64>> Stored<T> for Whole {
    fn put(value: &T, out: &mut Encoder<'_>) -> Result<(), Unfit> {
        out.plain::<i64>(&(*value).into())
    }

    #[inline]
    fn take(from: &mut Decoder<'_>) -> Result<T, Unfit> {
        from.whole()?.try_into().map_err(|_| Unfit)
    }
}

impl<T: AsRef<str> + for<'a> From<&'a str>> Stored<T> for Text {
    fn put(value: &T, out: &mut Encoder<'_>) -> Result<(), Unfit> {
        out.plain(value.as_ref())
    }

    #[inline]
    fn take(from: &mut Decoder<'_>) -> Result<T, Unfit> {
        from.text().map(T::from)
    }
}

impl<T, A: Stored<T>> Stored<Option<T>> for Optional<A> {
    fn is_faithful() -> bool {
        A::is_faithful()
    }

    fn put(value: &Option<T>, out: &mut Encoder<'_>) -> Result<(), Unfit> {
        out.list(value.as_slice(), A::put)
    }

    #[inline]
    fn take(from: &mut Decoder<'_>) -> Result<Option<T>, Unfit> {
        from.option(A::take)
    }
}

impl<T, A: Stored<T>> Stored<Vec<T>> for List<A> {
    fn is_faithful() -> bool {
        A::is_faithful()
    }

    fn put(value: &Vec<T>, out: &mut Encoder<'_>) -> Result<(), Unfit> {
        out.list(value, A::put)
    }

    fn take(from: &mut Decoder<'_>) -> Result<Vec<T>, Unfit> {
        from.list(A::take)
    }
}

/// An adapter as function pointers. `put` and `take` may be used only if `is_faithful` returns true.
#[doc(hidden)]
pub struct Codec<T> {
    pub is_faithful: fn() -> bool,
    pub put: fn(&T, &mut Encoder<'_>) -> Result<(), Unfit>,
    pub take: fn(&mut Decoder<'_>) -> Result<T, Unfit>,
}

/// Finds out whether the adapter `A` fits the type `T`, which need not have serde's traits.
///
/// `Probe::<A, T>::CODEC` is the inherent constant if the bound on it holds, and else that of [`Unstored`].
#[doc(hidden)]
pub struct Probe<A, T>(PhantomData<(A, T)>);

impl<T, A: Stored<T>> Probe<A, T> {
    pub const CODEC: Codec<T> = Codec { is_faithful: A::is_faithful, put: A::put, take: A::take };
}

/// What a [`Probe`] gives for a type that its adapter does not fit.
#[doc(hidden)]
pub trait Unstored<T> {
    const CODEC: Codec<T> = Codec { is_faithful: || false, put: |_, _| Err(Unfit), take: |_| Err(Unfit) };
    const KEY_CODEC: KeyCodec<T> = KeyCodec::NONE;
    const HAS_DEFAULT_TYPE: bool = false;
}

impl<A, T> Unstored<T> for Probe<A, T> {}

impl<T> Clone for Codec<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Codec<T> {}
