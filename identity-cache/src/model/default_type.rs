//! The Rust type of a column that a model names but has no field for.

use diesel::{Expression, sql_types};

/// The usual Rust type of the column `C`.
#[doc(hidden)]
pub type DefaultFor<C> = <<C as Expression>::SqlType as HasDefaultType>::Rust;

#[diagnostic::on_unimplemented(
    message = "this column is no field of the struct, and its type `{Self}` has no one Rust type",
    note = "give it one, as in `#[identity_cache(columns(expires_at: NaiveDateTime))]`"
)]
pub trait HasDefaultType {
    type Rust;
}

impl<T: HasDefaultType> HasDefaultType for sql_types::Nullable<T> {
    type Rust = Option<T::Rust>;
}

macro_rules! default_types {
    ($($sql:ty => $rust:ty),* $(,)?) => {$(
        #[diagnostic::do_not_recommend]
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
