//! Keeping SQLite's values, and reading them again.
//!
//! Only SQLite itself can make the value that `FromSql` takes. So each thread has an empty database in
//! memory, and selects the kept values from it as bound parameters.

use std::cell::Cell;

use diesel::connection::{Instrumentation, LoadConnection};
use diesel::query_builder::{AstPass, Query, QueryFragment, QueryId};
use diesel::row::IntoOwnedRow;
use diesel::sql_types::{BigInt, Binary, Double, Nullable, Text, Untyped};
use diesel::sqlite::{Sqlite, SqliteType, SqliteValue};
use diesel::{Connection, QueryResult, SqliteConnection};
use smallvec::SmallVec;

use crate::database::raw::{RawCell, RawRow, ReadRow, unknown_kind};
use crate::database::visit;
use crate::key::Value;

type LiveRow<'connection, 'query> = <SqliteConnection as LoadConnection>::Row<'connection, 'query>;
pub(super) type OwnedRow = <LiveRow<'static, 'static> as IntoOwnedRow<'static, Sqlite>>::OwnedRow;

// SQLite's own numbers for its storage classes.
const INTEGER: u32 = 1;
const REAL: u32 = 2;
const TEXT: u32 = 3;
const BLOB: u32 = 4;

pub(super) fn keep(mut raw: SqliteValue<'_, '_, '_>, row: &mut RawRow) {
    match raw.value_type() {
        None => row.push(None),
        Some(SqliteType::Binary) => row.push(Some(RawCell { kind: BLOB, bytes: raw.read_blob() })),
        Some(SqliteType::Text) => {
            // Diesel can bind only valid UTF-8, and replaces invalid bytes when it reads text, so such a value cannot
            // be replayed.
            let is_mended = raw.read_text().contains('\u{fffd}') && std::str::from_utf8(raw.read_blob()).is_err();
            match is_mended {
                true => row.spoil(),
                false => row.push(Some(RawCell { kind: TEXT, bytes: raw.read_text().as_bytes() })),
            }
        }
        Some(SqliteType::Float | SqliteType::Double) => {
            row.push(Some(RawCell { kind: REAL, bytes: &raw.read_double().to_le_bytes() }));
        }
        Some(_) => row.push(Some(RawCell { kind: INTEGER, bytes: &raw.read_long().to_le_bytes() })),
    }
}

pub(super) fn keep_bound(value: &Value, row: &mut RawRow) {
    match value {
        Value::Null => row.push(None),
        Value::Int(number) => row.push(Some(RawCell { kind: INTEGER, bytes: &number.to_le_bytes() })),
        Value::Real(bits) => row.push(Some(RawCell { kind: REAL, bytes: &bits.to_le_bytes() })),
        Value::LooseText(text) => row.push(Some(RawCell { kind: TEXT, bytes: text.as_bytes() })),
        Value::Bytes(bytes) => row.push(Some(RawCell { kind: BLOB, bytes })),
        Value::Decimal(_) | Value::Text(_) | Value::Pg(_) => row.spoil(),
    }
}

pub(super) fn replay(cells: &[Option<RawCell<'_>>], read: &mut ReadRow<'_, Sqlite>) -> QueryResult<()> {
    select(cells, |row| visit(&row, read))
}

pub(super) fn revive(cells: &[Option<RawCell<'_>>]) -> QueryResult<OwnedRow> {
    select(cells, |row| Ok(row.into_owned(&mut None)))
}

fn select<T>(cells: &[Option<RawCell<'_>>], read: impl FnOnce(LiveRow<'_, '_>) -> QueryResult<T>) -> QueryResult<T> {
    let query = SelectParameters(cells.iter().map(Parameter::of).collect::<Option<_>>().ok_or_else(unknown_kind)?);
    with_scratch(|connection| read(connection.load(&query)?.next().ok_or(diesel::NotFound)??))
}

/// Lends out this thread's empty database.
pub(super) fn with_scratch<T>(work: impl FnOnce(&mut SqliteConnection) -> QueryResult<T>) -> QueryResult<T> {
    thread_local!(static SCRATCH: Cell<Option<SqliteConnection>> = const { Cell::new(None) });
    // The connection is taken out while in use, since an application's `FromSql` may itself fetch.
    let mut connection = SCRATCH.try_with(Cell::take).ok().flatten().map_or_else(open_scratch, Ok)?;
    let outcome = work(&mut connection);
    let _ = SCRATCH.try_with(|scratch| scratch.set(Some(connection)));
    outcome
}

fn open_scratch() -> QueryResult<SqliteConnection> {
    let mut connection = SqliteConnection::establish(":memory:")
        .map_err(|error| diesel::result::Error::DeserializationError(error.into()))?;
    // The application's default instrumentation would log the values, and count a hit as a query.
    connection.set_instrumentation(None::<Box<dyn Instrumentation>>);
    Ok(connection)
}

/// A bound value, in one of SQLite's storage classes.
enum Parameter<'a> {
    Null,
    Integer(i64),
    Real(f64),
    Text(&'a str),
    Blob(&'a [u8]),
}

impl<'a> Parameter<'a> {
    fn of(cell: &Option<RawCell<'a>>) -> Option<Self> {
        let Some(RawCell { kind, bytes }) = *cell else { return Some(Self::Null) };
        Some(match kind {
            INTEGER => Self::Integer(i64::from_le_bytes(bytes.try_into().ok()?)),
            REAL => Self::Real(f64::from_le_bytes(bytes.try_into().ok()?)),
            TEXT => Self::Text(std::str::from_utf8(bytes).ok()?),
            BLOB => Self::Blob(bytes),
            _ => return None,
        })
    }
}

/// `SELECT ?, ?, …`, which is prepared once for each width of row.
struct SelectParameters<'a>(SmallVec<[Parameter<'a>; 16]>);

impl QueryFragment<Sqlite> for SelectParameters<'_> {
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, Sqlite>) -> QueryResult<()> {
        for (position, parameter) in self.0.iter().enumerate() {
            pass.push_sql(if position == 0 { "SELECT " } else { "," });
            match parameter {
                Parameter::Null => pass.push_bind_param::<Nullable<BigInt>, _>(&None::<i64>),
                Parameter::Integer(number) => pass.push_bind_param::<BigInt, _>(number),
                Parameter::Real(number) => pass.push_bind_param::<Double, _>(number),
                Parameter::Text(text) => pass.push_bind_param::<Text, _>(text),
                Parameter::Blob(bytes) => pass.push_bind_param::<Binary, _>(bytes),
            }?;
        }
        Ok(())
    }
}

impl QueryId for SelectParameters<'_> {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl Query for SelectParameters<'_> {
    type SqlType = Untyped;
}
