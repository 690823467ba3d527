mod binds;
mod raw;

use diesel::QueryResult;
use diesel::expression::QueryMetadata;
use diesel::query_builder::{AstPass, QueryFragment};
use diesel::serialize::{self, IsNull, Output, ToSql};
use diesel::sql_types::{BigInt, Binary, Double, Text};
use diesel::sqlite::{Sqlite, SqliteType, SqliteValue};

use super::backend::{Backend, foreign_value};
use super::column_types::ExpectedColumns;
use super::raw::{RawCell, RawRow, ReadRow};
use crate::dialect::{self, Dialect};
use crate::key::Value;

impl QueryMetadata<ExpectedColumns> for Sqlite {
    fn row_metadata((): &mut (), _: &mut Vec<Option<SqliteType>>) {}
}

impl Backend for Sqlite {
    const DIALECT: &'static dyn Dialect = &dialect::sqlite::Sqlite;
    const PLACE: usize = 3;

    fn binds(fragment: &dyn QueryFragment<Self>, each: &mut dyn FnMut(Value)) -> QueryResult<()> {
        binds::visit_values(fragment, each)
    }

    fn read(mut raw: SqliteValue<'_, '_, '_>) -> Value {
        match raw.value_type() {
            None => Value::Null,
            Some(SqliteType::Text) => Value::LooseText(String::from_utf8_lossy(raw.read_blob()).into()),
            Some(SqliteType::Binary) => Value::Bytes(raw.read_blob().into()),
            Some(SqliteType::Float | SqliteType::Double) => Value::real(raw.read_double()),
            Some(_) => Value::Int(raw.read_long()),
        }
    }

    const RAW_FORMAT: u8 = b's';

    fn keep(raw: SqliteValue<'_, '_, '_>, row: &mut RawRow) {
        raw::keep(raw, row);
    }

    fn keep_binds(fragment: &dyn QueryFragment<Self>, row: &mut RawRow) -> QueryResult<()> {
        Self::binds(fragment, &mut |value| raw::keep_bound(&value, row))
    }

    fn replay(cells: &[Option<RawCell<'_>>], read: &mut ReadRow<'_, Self>) -> QueryResult<()> {
        raw::replay(cells, read)
    }

    type RevivedRow = raw::OwnedRow;

    fn revive(cells: &[Option<RawCell<'_>>]) -> QueryResult<Self::RevivedRow> {
        raw::revive(cells)
    }

    fn bind<'b>(value: &'b Value, mut pass: AstPass<'_, 'b, Self>) -> QueryResult<()> {
        match value {
            Value::Int(number) => pass.push_bind_param::<BigInt, _>(number),
            Value::Real(_) => pass.push_bind_param::<Double, _>(value),
            Value::Text(text) | Value::LooseText(text) => pass.push_bind_param::<Text, _>(text),
            Value::Bytes(bytes) => pass.push_bind_param::<Binary, _>(bytes),
            _ => Err(foreign_value()),
        }
    }

    fn detach(fragment: &dyn QueryFragment<Self>) -> QueryResult<Box<super::Fragment<'static, Self>>> {
        use diesel::query_builder::{CollectedQuery, MoveableBindCollector};
        Ok(Box::new(CollectedQuery::new(String::new(), true, binds::collect(fragment)?.moveable())))
    }
}

impl ToSql<Double, Sqlite> for Value {
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Sqlite>) -> serialize::Result {
        let Self::Real(bits) = self else { return Err(foreign_value().into()) };
        out.set_value(f64::from_bits(*bits));
        Ok(IsNull::No)
    }
}
