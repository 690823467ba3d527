//! Between a field's Rust type and its column. A tuple of columns is a composite key.

use std::any::TypeId;
use std::marker::PhantomData;

use diesel::deserialize::FromSqlRow;
use diesel::result::Error::DeserializationError;
use diesel::serialize::ToSql;
use diesel::sql_types::{BigInt, HasSqlType, Integer, SmallInt, SqlType, is_nullable};
use diesel::{Expression, QueryResult};

use super::adapter::{Plain, Whole};
use crate::database::{AnyRow, Backend, RawRow, keep_bound, value_of};
use crate::error::BoxError;
use crate::key::{Value, Values};

/// Column `C`, held in a field of type `T`. `N` is [`Whole`] if that is an integer.
#[doc(hidden)]
pub struct Col<C, T, N = Plain>(PhantomData<fn(N) -> (C, T)>);

/// Converts an integer key directly, without going through Diesel's bind collector, which allocates.
pub trait Number<T>: 'static {
    fn of(value: &T) -> Option<i64>;
}

impl<T> Number<T> for Plain {
    fn of(_: &T) -> Option<i64> {
        None
    }
}

impl<T: Copy + Into<i64>> Number<T> for Whole {
    fn of(value: &T) -> Option<i64> {
        Some((*value).into())
    }
}

/// As [`Col`], for a field with `deserialize_as = De` or `serialize_as = Ser`.
#[doc(hidden)]
pub struct Converted<C, T, De, Ser>(Col<C, T>, Col<De, Ser>);

/// One column or a tuple of columns, with the Rust type of their values.
#[doc(hidden)]
pub trait Columns: 'static {
    type Value: Send + Sync + 'static;
    const WIDTH: usize = 1;
}

/// Columns whose values can be sent to `DB` as a key.
#[doc(hidden)]
pub trait Write<DB>: Columns {
    fn write(value: &Self::Value, out: &mut Values) -> QueryResult<()>;

    /// Appends the value exactly as `ToSql` writes it, so that `FromSql` can read it back.
    fn keep(value: &Self::Value, out: &mut RawRow) -> QueryResult<()>;

    fn values(value: &Self::Value) -> QueryResult<Values> {
        let mut values = Values::new();
        Self::write(value, &mut values)?;
        Ok(values)
    }
}

/// Columns whose values can be read from a row of `DB`.
#[doc(hidden)]
pub trait Read<DB: Backend>: Columns {
    fn read(row: &AnyRow<'_, DB>, first: usize) -> QueryResult<Self::Value>;
}

impl<C: 'static, T: Send + Sync + 'static, N: 'static> Columns for Col<C, T, N> {
    type Value = T;
}

impl<DB, C, T, N: Number<T>> Write<DB> for Col<C, T, N>
where
    DB: Backend + HasSqlType<C::SqlType>,
    C: Expression + 'static,
    T: ToSql<C::SqlType, DB> + Send + Sync + 'static,
{
    fn write(value: &T, out: &mut Values) -> QueryResult<()> {
        let integers = [TypeId::of::<SmallInt>(), TypeId::of::<Integer>(), TypeId::of::<BigInt>()];
        out.push(match N::of(value).filter(|_| integers.contains(&TypeId::of::<C::SqlType>())) {
            Some(number) => Value::Int(number),
            None => value_of::<DB, C::SqlType, T>(value)?,
        });
        Ok(())
    }

    fn keep(value: &T, out: &mut RawRow) -> QueryResult<()> {
        keep_bound::<DB, C::SqlType, T>(value, out)
    }
}

impl<DB, C, T, N: 'static> Read<DB> for Col<C, T, N>
where
    DB: Backend,
    C: Expression + 'static,
    T: FromSqlRow<C::SqlType, DB> + Send + Sync + 'static,
{
    fn read(row: &AnyRow<'_, DB>, first: usize) -> QueryResult<T> {
        row.build::<C::SqlType, T>(first)
    }
}

impl<C: 'static, T: Send + Sync + 'static, De: 'static, Ser: 'static> Columns for Converted<C, T, De, Ser> {
    type Value = T;
}

impl<DB, C, T, De: 'static, Ser> Write<DB> for Converted<C, T, De, Ser>
where
    DB: Backend + HasSqlType<C::SqlType>,
    C: Expression + 'static,
    T: Clone + Into<Ser> + Send + Sync + 'static,
    Ser: ToSql<C::SqlType, DB> + 'static,
{
    fn write(value: &T, out: &mut Values) -> QueryResult<()> {
        out.push(value_of::<DB, C::SqlType, Ser>(&value.clone().into())?);
        Ok(())
    }

    fn keep(value: &T, out: &mut RawRow) -> QueryResult<()> {
        keep_bound::<DB, C::SqlType, Ser>(&value.clone().into(), out)
    }
}

impl<DB, C, T, De, Ser: 'static> Read<DB> for Converted<C, T, De, Ser>
where
    DB: Backend,
    C: Expression + 'static,
    T: Send + Sync + 'static,
    De: FromSqlRow<C::SqlType, DB> + TryInto<T, Error: Into<BoxError>> + 'static,
{
    fn read(row: &AnyRow<'_, DB>, first: usize) -> QueryResult<T> {
        row.build::<C::SqlType, De>(first)?.try_into().map_err(|error| DeserializationError(error.into()))
    }
}

/// Diesel's marker for whether an SQL type is `Nullable`, as a constant.
pub trait Nullability {
    const IS_NULLABLE: bool;
}

impl Nullability for is_nullable::NotNull {
    const IS_NULLABLE: bool = false;
}

impl Nullability for is_nullable::IsNullable {
    const IS_NULLABLE: bool = true;
}

#[must_use]
#[doc(hidden)]
pub const fn is_nullable<C: Expression<SqlType: SqlType<IsNull: Nullability>>>() -> bool {
    <C::SqlType as SqlType>::IsNull::IS_NULLABLE
}

/// The key of a whole table.
impl Columns for () {
    type Value = ();
    const WIDTH: usize = 0;
}

impl<DB> Write<DB> for () {
    fn write((): &(), _: &mut Values) -> QueryResult<()> {
        Ok(())
    }

    fn keep((): &(), _: &mut RawRow) -> QueryResult<()> {
        Ok(())
    }
}

/// Columns that entries can be looked up by.
#[doc(hidden)]
pub trait Key<DB: Backend>: Read<DB> + Write<DB> {}

impl<DB: Backend, K: Read<DB> + Write<DB>> Key<DB> for K {}

macro_rules! composite {
    ($($part:ident $at:tt)+) => {
        impl<$($part: Columns),+> Columns for ($($part,)+) {
            type Value = ($($part::Value,)+);
            const WIDTH: usize = [$($at),+].len();
        }

        impl<DB, $($part: Write<DB>),+> Write<DB> for ($($part,)+) {
            fn write(value: &Self::Value, out: &mut Values) -> QueryResult<()> {
                $($part::write(&value.$at, out)?;)+
                Ok(())
            }

            fn keep(value: &Self::Value, out: &mut RawRow) -> QueryResult<()> {
                $($part::keep(&value.$at, out)?;)+
                Ok(())
            }
        }

        impl<DB: Backend, $($part: Read<DB>),+> Read<DB> for ($($part,)+) {
            fn read(row: &AnyRow<'_, DB>, first: usize) -> QueryResult<Self::Value> {
                Ok(($($part::read(row, first + $at)?,)+))
            }
        }
    };
}

composite!(A 0 B 1);
composite!(A 0 B 1 C 2);
composite!(A 0 B 1 C 2 D 3);
composite!(A 0 B 1 C 2 D 3 E 4);
composite!(A 0 B 1 C 2 D 3 E 4 F 5);
