use std::any::TypeId;
use std::marker::PhantomData;

use diesel::QueryResult;
use diesel::backend::DieselReserveSpecialization;
use diesel::expression::QueryMetadata;
use diesel::query_builder::{AstPass, QueryFragment};
use diesel::serialize::ToSql;
use diesel::sql_types::{HasSqlType, Nullable, Numeric};

use super::column_types::{ColumnTypes, DescribeColumns, ExpectedColumns};
use super::raw::{RawCell, RawRow, ReadRow};
use crate::dialect::Dialect;
use crate::key::Value;
use crate::precompiled::Precompiled;

/// A piece of a Diesel query, with its type erased.
pub type Fragment<'a, DB> = dyn QueryFragment<DB> + Send + Sync + 'a;

/// One of Diesel's backends that the cache works on: `Pg`, `Mysql`, `Mariadb` or `Sqlite`.
///
/// It is sealed. Name it to write code that is generic over the database.
#[diagnostic::on_unimplemented(
    message = "identity-cache has no support for `{Self}` in this build",
    note = "turn on its `postgres`, `mysql`, `mariadb` or `sqlite` feature, as for Diesel"
)]
#[allow(private_bounds, reason = "the trait is sealed")]
pub trait Backend:
    diesel::backend::Backend<QueryBuilder: Default>
    + DieselReserveSpecialization
    + QueryMetadata<ExpectedColumns>
    + Precompiled
    + Default
    + Send
    + Sync
    + 'static
{
    #[doc(hidden)]
    const DIALECT: &'static dyn Dialect;

    /// The backend's index in arrays that have an element for each of the four backends.
    #[doc(hidden)]
    const PLACE: usize;

    /// The values that `fragment` binds.
    #[doc(hidden)]
    fn binds(fragment: &dyn QueryFragment<Self>, each: &mut dyn FnMut(Value)) -> QueryResult<()>;

    /// As [`binds`](Self::binds), in a form that the server takes as the same types when it is bound again.
    #[doc(hidden)]
    fn typed_binds(fragment: &dyn QueryFragment<Self>, each: &mut dyn FnMut(Value)) -> QueryResult<()> {
        Self::binds(fragment, each)
    }

    /// The positions of the bound values that the server may convert before it compares, so that they can match a
    /// row which holds another value.
    #[doc(hidden)]
    fn inexact_binds(_fragment: &dyn QueryFragment<Self>) -> QueryResult<Vec<usize>> {
        Ok(Vec::new())
    }

    #[doc(hidden)]
    fn read(raw: Self::RawValue<'_>) -> Value;

    /// Whether `<` and `ORDER BY` agree on the order of the column that the given value came from.
    #[doc(hidden)]
    fn compares_as_it_sorts(_raw: Self::RawValue<'_>) -> bool {
        true
    }

    /// Whether `compares_as_it_sorts` is true for every type of column.
    #[doc(hidden)]
    const ALWAYS_COMPARES_AS_IT_SORTS: bool = true;

    /// The first byte of this database's [`RawRow`]s, which distinguishes them from other databases'. It is part of the
    /// stored format.
    #[doc(hidden)]
    const RAW_FORMAT: u8;

    /// Adds a value of a result to `row`, exactly as `FromSql` is given it.
    #[doc(hidden)]
    fn keep(raw: Self::RawValue<'_>, row: &mut RawRow);

    /// Adds the values that `fragment` binds to `row`, exactly as `ToSql` wrote them.
    #[doc(hidden)]
    fn keep_binds(fragment: &dyn QueryFragment<Self>, row: &mut RawRow) -> QueryResult<()>;

    /// Hands `read` a row that holds `cells`, as if a query had returned it.
    #[doc(hidden)]
    fn replay(cells: &[Option<RawCell<'_>>], read: &mut ReadRow<'_, Self>) -> QueryResult<()>;

    /// The types that a blocking driver converts a query's columns to.
    #[doc(hidden)]
    fn column_types(_describe: DescribeColumns<Self>) -> ColumnTypes {
        ColumnTypes::new()
    }

    /// Adds to `out` the types of the NULLs that `fragment` binds, if the server is told them.
    #[doc(hidden)]
    fn null_types(_fragment: &dyn QueryFragment<Self>, _out: &mut Vec<u8>) -> QueryResult<()> {
        Ok(())
    }

    /// A row that owns its values.
    #[doc(hidden)]
    type RevivedRow: for<'a> diesel::row::Row<'a, Self> + Send + 'static;

    /// As [`replay`](Self::replay), for a caller that keeps the row.
    #[doc(hidden)]
    fn revive(cells: &[Option<RawCell<'_>>]) -> QueryResult<Self::RevivedRow>;

    /// Binds a value that is not NULL.
    #[doc(hidden)]
    fn bind<'b>(value: &'b Value, pass: AstPass<'_, 'b, Self>) -> QueryResult<()>;

    /// Completes `column …` to a test for being among `numbers`.
    #[doc(hidden)]
    fn among<'b>(numbers: &'b [i64], mut pass: AstPass<'_, 'b, Self>) -> QueryResult<()> {
        pass.unsafe_to_cache_prepared();
        let mut digits = itoa::Buffer::new();
        for (position, number) in numbers.iter().enumerate() {
            pass.push_sql(if position == 0 { " IN (" } else { "," });
            pass.push_sql(digits.format(*number));
        }
        pass.push_sql(")");
        Ok(())
    }

    /// An owned fragment that binds the same values as `fragment`, and writes no SQL.
    #[doc(hidden)]
    fn detach(fragment: &dyn QueryFragment<Self>) -> QueryResult<Box<Fragment<'static, Self>>>;
}

/// A borrowed value, bound as a parameter of the SQL type `ST`.
struct Bound<'a, ST, T: ?Sized>(&'a T, PhantomData<ST>);

impl<DB, ST, T> QueryFragment<DB> for Bound<'_, ST, T>
where
    DB: Backend + HasSqlType<ST>,
    T: ToSql<ST, DB> + ?Sized,
{
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        pass.push_bind_param::<ST, T>(self.0)
    }
}

pub(crate) fn keep_bound<DB, ST, T>(value: &T, row: &mut RawRow) -> QueryResult<()>
where
    DB: Backend + HasSqlType<ST>,
    T: ToSql<ST, DB> + ?Sized,
{
    DB::keep_binds(&Bound(value, PhantomData), row)
}

/// What the database receives for a Rust value.
pub(crate) fn value_of<DB, ST: 'static, T>(value: &T) -> QueryResult<Value>
where
    DB: Backend + HasSqlType<ST>,
    T: ToSql<ST, DB> + ?Sized,
{
    let mut found = Value::Null;
    DB::binds(&Bound(value, PhantomData), &mut |value| found = value)?;
    // Diesel sends MySQL a decimal as text.
    let decimal = [TypeId::of::<Numeric>(), TypeId::of::<Nullable<Numeric>>()].contains(&TypeId::of::<ST>());
    Ok(match found {
        Value::Text(digits) if decimal => Value::Decimal(digits),
        other => other,
    })
}

#[cfg(any(feature = "postgres", feature = "mysql", feature = "mariadb", feature = "sqlite"))]
pub(super) fn foreign_value() -> diesel::result::Error {
    diesel::result::Error::QueryBuilderError("a key's value is from another kind of database".into())
}
