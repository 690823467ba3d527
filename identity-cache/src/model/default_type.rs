//! The Rust type of a column that a model names but has no field for.

use diesel::{Expression, sql_types};

use super::adapter::Probe;

/// The usual Rust type of the column `C` if it has one, as `FOUND` says, and otherwise `()`. The derive then reports
/// the missing type once, whereas an unresolved type would give an error at each use.
#[doc(hidden)]
pub type DefaultFor<C, const FOUND: bool> = <Found<FOUND> as Choose<<C as Expression>::SqlType>>::Rust;

/// Whether an SQL type has a default Rust type, as a type to dispatch on.
pub struct Found<const FOUND: bool>;

/// Gives the Rust type to use for `SqlType`.
pub trait Choose<SqlType> {
    type Rust;
}

impl<SqlType: HasDefaultType> Choose<SqlType> for Found<true> {
    type Rust = SqlType::Rust;
}

impl<SqlType> Choose<SqlType> for Found<false> {
    type Rust = ();
}

impl<C: Expression<SqlType: HasDefaultType>> Probe<(), C> {
    pub const HAS_DEFAULT_TYPE: bool = true;
}

/// An SQL type that applications nearly always read as one Rust type.
pub trait HasDefaultType {
    type Rust;
}

impl<T: HasDefaultType> HasDefaultType for sql_types::Nullable<T> {
    type Rust = Option<T::Rust>;
}

macro_rules! default_types {
    ($($sql:ty => $rust:ty),* $(,)?) => {$(
        impl HasDefaultType for $sql {
            type Rust = $rust;
        }
    )*};
}

default_types! {
    sql_types::Bool => bool,
    sql_types::TinyInt => i8,
    sql_types::SmallInt => i16,
    sql_types::Integer => i32,
    sql_types::BigInt => i64,
    sql_types::Float => f32,
    sql_types::Double => f64,
    sql_types::Text => String,
    sql_types::Binary => Vec<u8>,
}

#[cfg(feature = "postgres")]
default_types! {
    sql_types::Citext => String,
    sql_types::Uuid => uuid::Uuid,
}

#[cfg(any(feature = "mysql", feature = "mariadb"))]
default_types! {
    sql_types::Unsigned<sql_types::TinyInt> => u8,
    sql_types::Unsigned<sql_types::SmallInt> => u16,
    sql_types::Unsigned<sql_types::Integer> => u32,
    sql_types::Unsigned<sql_types::BigInt> => u64,
}
