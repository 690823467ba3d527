use diesel::QueryResult;
use diesel::deserialize::FromSql;
use diesel::expression::QueryMetadata;
use diesel::internal::derives::multiconnection::AstPassHelper;
// Diesel 2.3 has these types only under `mysql`.
#[cfg(feature = "mysql")]
use diesel::mysql::{MysqlType, MysqlValue, data_types::MysqlTime};
#[cfg(not(feature = "mysql"))]
use diesel::mysql_like::{MysqlType, MysqlValue, data_types::MysqlTime};
use diesel::query_builder::bind_collector::RawBytesBindCollector;
use diesel::query_builder::{AstPass, QueryFragment};
use diesel::serialize::ToSql;
use diesel::sql_types::{Binary, Timestamp};
use smallvec::SmallVec;

use super::backend::{Backend, foreign_value};
use super::column_types::{ColumnTypes, DescribeColumns, EXPECTED, ExpectedColumns};
use super::raw::{RawCell, RawRow, ReadRow, unknown_kind};
use super::replayed::OwnedCells;
use super::row::{Cell, visit_cells};
use crate::dialect::{self, Dialect};
use crate::key::Value;

/// A type's index in this list is stored as the `kind` of its [`RawCell`]s, so the order must not change.
const TYPES: [MysqlType; 20] = {
    use MysqlType::*;
    [
        Tiny,
        UnsignedTiny,
        Short,
        UnsignedShort,
        Long,
        UnsignedLong,
        LongLong,
        UnsignedLongLong,
        Float,
        Double,
        Numeric,
        Time,
        Date,
        DateTime,
        Timestamp,
        String,
        Blob,
        Bit,
        Set,
        Enum,
    ]
};

/// What Diesel's backends for MySQL and MariaDB have in common.
trait MysqlLike:
    for<'a> diesel::backend::Backend<RawValue<'a> = MysqlValue<'a>, BindCollector<'a> = RawBytesBindCollector<Self>>
    + diesel::sql_types::TypeMetadata<TypeMetadata = MysqlType, MetadataLookup = ()>
    + Default
{
}

macro_rules! backend {
    ($backend:ty, $place:literal) => {
        impl MysqlLike for $backend {}

        impl QueryMetadata<ExpectedColumns> for $backend {
            fn row_metadata((): &mut (), out: &mut Vec<Option<MysqlType>>) {
                let type_of = |kind: &u8| TYPES.get(usize::from(*kind)).copied();
                let _ = EXPECTED.try_with(|expected| out.extend(expected.borrow().iter().map(type_of)));
            }
        }

        impl Backend for $backend {
            const DIALECT: &'static dyn Dialect = &dialect::mysql::Mysql;
            const PLACE: usize = $place;

            fn binds(fragment: &dyn QueryFragment<Self>, each: &mut dyn FnMut(Value)) -> QueryResult<()> {
                let collected = collect(fragment)?;
                for (ty, bytes) in collected.metadata.into_iter().zip(collected.binds) {
                    each(bytes.map_or(Value::Null, |bytes| Self::read(MysqlValue::new(&bytes, ty))));
                }
                Ok(())
            }

            fn inexact_binds(fragment: &dyn QueryFragment<Self>) -> QueryResult<Vec<usize>> {
                let collected = collect(fragment)?;
                let binds = collected.metadata.into_iter().zip(collected.binds).enumerate();
                let inexact = binds.filter(|(_, (ty, bytes))| bytes.as_ref().is_some_and(|one| !is_exact(*ty, one)));
                Ok(inexact.map(|(position, _)| position).collect())
            }

            fn read(raw: MysqlValue<'_>) -> Value {
                typed::<Self>(&raw).unwrap_or_else(|| Value::string(raw.as_bytes().into()))
            }

            /// An `ENUM` sorts by the place of its label, and compares as text.
            fn compares_as_it_sorts(raw: MysqlValue<'_>) -> bool {
                !matches!(raw.value_type(), MysqlType::Enum | MysqlType::Set)
            }

            const ALWAYS_COMPARES_AS_IT_SORTS: bool = false;

            // The drivers hand over numbers and times as they lie in memory, which differs between machines.
            const RAW_FORMAT: u8 = b'0' + size_of::<std::ffi::c_ulong>() as u8 + cfg!(target_endian = "big") as u8;

            fn keep(raw: MysqlValue<'_>, row: &mut RawRow) {
                keep(raw.value_type(), raw.as_bytes(), row);
            }

            fn keep_binds(fragment: &dyn QueryFragment<Self>, row: &mut RawRow) -> QueryResult<()> {
                let collected = collect(fragment)?;
                for (ty, bytes) in collected.metadata.into_iter().zip(collected.binds) {
                    match bytes {
                        Some(bytes) => keep(ty, &bytes, row),
                        None => row.push(None),
                    }
                }
                Ok(())
            }

            fn replay(cells: &[Option<RawCell<'_>>], read: &mut ReadRow<'_, Self>) -> QueryResult<()> {
                visit_cells(&values_of(cells)?, read)
            }

            fn column_types(describe: DescribeColumns<Self>) -> ColumnTypes {
                let mut types = Vec::new();
                describe(&mut (), &mut types);
                let kind_of =
                    |ty| (0..).zip(TYPES).find(|(_, known)| Some(*known) == ty).map_or(u8::MAX, |(kind, _)| kind);
                types.into_iter().map(kind_of).collect()
            }

            type RevivedRow = OwnedCells<Option<(Vec<u8>, MysqlType)>>;

            fn revive(cells: &[Option<RawCell<'_>>]) -> QueryResult<Self::RevivedRow> {
                let own = |value: MysqlValue<'_>| (value.as_bytes().into(), value.value_type());
                Ok(OwnedCells(values_of(cells)?.into_iter().map(|value| value.map(own)).collect()))
            }

            fn bind<'b>(value: &'b Value, pass: AstPass<'_, 'b, Self>) -> QueryResult<()> {
                bind(value, pass)
            }

            fn detach(fragment: &dyn QueryFragment<Self>) -> QueryResult<Box<super::Fragment<'static, Self>>> {
                let binds = collect(fragment)?;
                Ok(Box::new(diesel::query_builder::CollectedQuery::new(String::new(), true, binds)))
            }
        }

        impl Cell<$backend> for Option<(Vec<u8>, MysqlType)> {
            fn raw(&self) -> Option<MysqlValue<'_>> {
                self.as_ref().map(|(bytes, ty)| MysqlValue::new(bytes, *ty))
            }
        }

        impl Cell<$backend> for Option<MysqlValue<'_>> {
            fn raw(&self) -> Option<MysqlValue<'_>> {
                self.clone()
            }
        }
    };
}

#[cfg(feature = "mysql")]
backend!(diesel::mysql::Mysql, 1);
#[cfg(feature = "mariadb")]
backend!(diesel::mariadb::Mariadb, 2);

fn collect<DB: MysqlLike>(fragment: &dyn QueryFragment<DB>) -> QueryResult<RawBytesBindCollector<DB>> {
    let mut collected = RawBytesBindCollector::new();
    fragment.collect_binds(&mut collected, &mut (), &DB::default())?;
    Ok(collected)
}

/// Whether a bound value matches only the rows that hold exactly that value. MariaDB rounds 1.4 to compare it with a
/// `BIGINT`, and converts any text that is compared with a date or a time.
fn is_exact(ty: MysqlType, bytes: &[u8]) -> bool {
    use MysqlType::*;
    match ty {
        Tiny | UnsignedTiny | Short | UnsignedShort | Long | UnsignedLong | LongLong | UnsignedLongLong => true,
        String | Blob | Enum | Set => true,
        Numeric => std::str::from_utf8(bytes).is_ok_and(|digits| digits.parse::<i64>().is_ok()),
        _ => false,
    }
}

fn keep(ty: MysqlType, bytes: &[u8], row: &mut RawRow) {
    match (0..).zip(TYPES).find(|(_, known)| *known == ty) {
        Some((kind, _)) => row.push(Some(RawCell { kind, bytes })),
        None => row.spoil(),
    }
}

fn values_of<'a>(cells: &[Option<RawCell<'a>>]) -> QueryResult<SmallVec<[Option<MysqlValue<'a>>; 16]>> {
    let value = |cell: RawCell<'a>| {
        TYPES.get(cell.kind as usize).map(|ty| MysqlValue::new(cell.bytes, *ty)).ok_or_else(unknown_kind)
    };
    cells.iter().map(|cell| cell.map(value).transpose()).collect()
}

/// Decodes a number, a date or a time. `None` for other types. Dates and times are formatted as the triggers format
/// them.
fn typed<DB: MysqlLike>(raw: &MysqlValue<'_>) -> Option<Value>
where
    MysqlTime: FromSql<Timestamp, DB>,
{
    let bytes = raw.as_bytes();
    // diesel-async hands over every integer as eight bytes, the lowest first.
    macro_rules! number {
        ($ty:ty) => {
            <$ty>::from_ne_bytes(*bytes.first_chunk()?)
        };
    }
    let time = || <MysqlTime as FromSql<Timestamp, DB>>::from_sql(raw.clone()).ok();
    let clock = |t: &MysqlTime| format!("{:02}:{:02}:{:02}.{:06}", t.hour, t.minute, t.second, t.second_part);
    Some(match raw.value_type() {
        MysqlType::Tiny => Value::Int(number!(i8).into()),
        MysqlType::UnsignedTiny => Value::Int(number!(u8).into()),
        MysqlType::Short => Value::Int(number!(i16).into()),
        MysqlType::UnsignedShort => Value::Int(number!(u16).into()),
        MysqlType::Long => Value::Int(number!(i32).into()),
        MysqlType::UnsignedLong => Value::Int(number!(u32).into()),
        MysqlType::LongLong => Value::Int(number!(i64)),
        MysqlType::UnsignedLongLong => {
            let number = number!(u64);
            number.try_into().map_or_else(|_| Value::Decimal(number.to_string()), Value::Int)
        }
        MysqlType::Bit => Value::Int(bytes.iter().fold(0, |number, byte| number << 8 | i64::from(*byte))),
        MysqlType::Float => Value::real(number!(f32).into()),
        MysqlType::Double => Value::real(number!(f64)),
        MysqlType::Numeric => Value::Decimal(std::str::from_utf8(bytes).ok()?.into()),
        MysqlType::Time => {
            let mut time = time()?;
            time.hour += 24 * time.day;
            Value::Text(format!("{}{}", if time.neg { "-" } else { "" }, clock(&time)))
        }
        MysqlType::Date | MysqlType::DateTime | MysqlType::Timestamp => {
            let time = time()?;
            Value::Text(format!("{:04}-{:02}-{:02} {}", time.year, time.month, time.day, clock(&time)))
        }
        _ => return None,
    })
}

fn bind<'b, DB: MysqlLike>(value: &'b Value, mut pass: AstPass<'_, 'b, DB>) -> QueryResult<()>
where
    [u8]: ToSql<Binary, DB>,
{
    let (ty, bytes) = match value {
        Value::Int(number) => (MysqlType::LongLong, &number.to_ne_bytes()[..]),
        Value::Real(bits) => (MysqlType::Double, &bits.to_ne_bytes()[..]),
        Value::Decimal(text) => (MysqlType::Numeric, text.as_bytes()),
        Value::Text(text) => (MysqlType::String, text.as_bytes()),
        Value::Bytes(bytes) => (MysqlType::Blob, bytes.as_slice()),
        _ => return Err(foreign_value()),
    };
    // Diesel cannot bind a value whose type is chosen at run time, so a dummy value is bound and then replaced.
    pass.push_bind_param::<Binary, [u8]>(&[])?;
    if let Some((collected, ())) = pass.bind_collector() {
        collected.metadata.pop();
        collected.binds.pop();
        collected.metadata.push(ty);
        collected.binds.push(Some(bytes.into()));
    }
    Ok(())
}
