//! What callers may pass where a key is wanted.

use super::column::{Col, Columns, Converted};
use super::record::{Id, Model};

/// A value for a column whose field has type `T`: a `T` or a `&T`, a `&str` for a `String`, a
/// `&[u8]` for a `Vec<u8>`. A nullable column takes those too, and an `Option` of `T`, `&str` or `&[u8]`.
///
/// Implement it to let another type stand for a key.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # let mut conn = connect(&Cache::in_memory())?;
/// struct Slug(&'static str);
///
/// impl identity_cache::IntoValue<String> for Slug {
///     fn into_value(self) -> String {
///         self.0.to_lowercase()
///     }
/// }
///
/// assert!(Product::fetch_by_handle(&mut conn, Slug("MUG"))?.is_some());
/// # Ok(()) }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a value for a column of type `{T}`",
    label = "pass a `{T}`, or a reference to one"
)]
pub trait IntoValue<T> {
    /// The value to look up.
    fn into_value(self) -> T;
}

impl<T> IntoValue<T> for T {
    fn into_value(self) -> T {
        self
    }
}

impl<T: Clone> IntoValue<T> for &T {
    fn into_value(self) -> T {
        self.clone()
    }
}

impl<T> IntoValue<Option<T>> for T {
    fn into_value(self) -> Option<T> {
        Some(self)
    }
}

impl<T: Clone> IntoValue<Option<T>> for &T {
    fn into_value(self) -> Option<T> {
        Some(self.clone())
    }
}

macro_rules! borrowed {
    ($($from:ty => $to:ty),*) => {$(
        impl IntoValue<$to> for &$from {
            fn into_value(self) -> $to {
                self.into()
            }
        }

        impl IntoValue<$to> for &&$from {
            fn into_value(self) -> $to {
                (*self).into()
            }
        }

        impl IntoValue<Option<$to>> for &$from {
            fn into_value(self) -> Option<$to> {
                Some(self.into())
            }
        }

        impl IntoValue<Option<$to>> for Option<&$from> {
            fn into_value(self) -> Option<$to> {
                self.map(Into::into)
            }
        }
    )*};
}

borrowed!(str => String, [u8] => Vec<u8>);

/// A primary key of the model `M`: an [`IntoValue`] or, for a composite key, a tuple of them. It is sealed.
///
/// `Key` is always [`Id<M>`], and is there so that an error can name it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a primary key of `{M}`, whose key is `{Key}`",
    label = "pass a `{Key}`, or a reference to one"
)]
pub trait IntoId<M: Model, Key = Id<M>>: Fits<M::Key> {
    #[doc(hidden)]
    fn into_id(self) -> Id<M>;
}

#[diagnostic::do_not_recommend]
impl<M: Model, A: Fits<M::Key>> IntoId<M> for A {
    fn into_id(self) -> Id<M> {
        self.fit()
    }
}

/// An argument that can stand for the value of the columns `K`.
pub trait Fits<K: Columns> {
    fn fit(self) -> K::Value;
}

impl<C, T, N, A: IntoValue<T>> Fits<Col<C, T, N>> for A
where
    Col<C, T, N>: Columns<Value = T>,
{
    fn fit(self) -> T {
        self.into_value()
    }
}

impl<C, T, De, Ser, A: IntoValue<T>> Fits<Converted<C, T, De, Ser>> for A
where
    Converted<C, T, De, Ser>: Columns<Value = T>,
{
    fn fit(self) -> T {
        self.into_value()
    }
}

macro_rules! composite {
    ($($key:ident $given:ident $at:tt)+) => {
        impl<$($key: Columns, $given: Fits<$key>),+> Fits<($($key,)+)> for ($($given,)+) {
            fn fit(self) -> ($($key::Value,)+) {
                ($(self.$at.fit(),)+)
            }
        }

        impl<'a, $($key: Columns, $given),+> Fits<($($key,)+)> for &'a ($($given,)+)
        where
            $($given: Fits<$key> + Clone),+
        {
            fn fit(self) -> ($($key::Value,)+) {
                ($(self.$at.clone().fit(),)+)
            }
        }
    };
}

composite!(A U 0 B V 1);
composite!(A U 0 B V 1 C W 2);
composite!(A U 0 B V 1 C W 2 D X 3);
composite!(A U 0 B V 1 C W 2 D X 3 E Y 4);
composite!(A U 0 B V 1 C W 2 D X 3 E Y 4 F Z 5);

/// Lets generated code treat a field alike whether or not its column is nullable: the derive names
/// the type without its `Option` as `T`.
#[doc(hidden)]
pub trait Nullable<T> {
    fn present(&self) -> Option<&T>;
}

impl<T> Nullable<T> for T {
    fn present(&self) -> Option<&T> {
        Some(self)
    }
}

impl<T> Nullable<T> for Option<T> {
    fn present(&self) -> Option<&T> {
        self.as_ref()
    }
}
