use std::cell::Cell;
use std::num::NonZeroU32;

use diesel::QueryResult;
use diesel::expression::QueryMetadata;
use diesel::internal::derives::multiconnection::AstPassHelper;
use diesel::pg::{Pg, PgMetadataLookup, PgTypeMetadata, PgValue};
use diesel::query_builder::bind_collector::RawBytesBindCollector;
use diesel::query_builder::{AstPass, QueryFragment};
use diesel::sql_types::{Array, BigInt, Binary, Text};
use smallvec::SmallVec;

use super::backend::{Backend, foreign_value};
use super::column_types::ExpectedColumns;
use super::raw::{RawCell, RawRow, ReadRow, unknown_kind};
use super::replayed::OwnedCells;
use super::row::{self, visit_cells};
use crate::dialect::{self, Dialect};
use crate::key::{PgDatum, PgType, Value};

/// Gives custom types placeholder OIDs, so that bound values can be collected without a connection to look up the real
/// ones.
struct Unresolved {
    first: u32,
    types: Vec<(Option<String>, String)>,
}

/// The first placeholder OID. It is far above any built-in one, and leaves room to count up.
const MADE_UP: u32 = 0xf000_0000;

impl PgMetadataLookup for Unresolved {
    fn lookup_type(&mut self, name: &str, schema: Option<&str>) -> PgTypeMetadata {
        let wanted = (schema.map(String::from), name.to_owned());
        let nth = self.types.iter().position(|known| *known == wanted).unwrap_or_else(|| {
            self.types.push(wanted);
            self.types.len() - 1
        });
        let oid = self.first + 2 * nth as u32;
        PgTypeMetadata::new(oid, oid + 1)
    }
}

impl Unresolved {
    fn collect(fragment: &dyn QueryFragment<Pg>, first: u32) -> QueryResult<(Self, RawBytesBindCollector<Pg>)> {
        let mut lookup = Self { first, types: Vec::new() };
        let mut binds = RawBytesBindCollector::new();
        fragment.collect_binds(&mut binds, &mut lookup, &Pg)?;
        Ok((lookup, binds))
    }

    /// The type behind a made-up id, and whether the id is that of its array.
    fn meaning(&self, oid: u32) -> Option<(Option<&str>, &str, bool)> {
        let offset = oid.checked_sub(self.first)?;
        let (schema, name) = self.types.get(offset as usize / 2)?;
        Some((schema.as_deref(), name, offset % 2 == 1))
    }
}

impl QueryMetadata<ExpectedColumns> for Pg {
    fn row_metadata(_: &mut Self::MetadataLookup, _: &mut Vec<Option<PgTypeMetadata>>) {}
}

impl Backend for Pg {
    const DIALECT: &'static dyn Dialect = &dialect::postgres::Postgres;
    const PLACE: usize = 0;

    fn binds(fragment: &dyn QueryFragment<Self>, each: &mut dyn FnMut(Value)) -> QueryResult<()> {
        // Each key of a batch comes through here, so the collector's lists are kept.
        thread_local!(static SPARE: Cell<RawBytesBindCollector<Pg>> = Cell::default());
        let mut collected = SPARE.try_with(Cell::take).unwrap_or_default();
        let mut lookup = Unresolved { first: MADE_UP, types: Vec::new() };
        fragment.collect_binds(&mut collected, &mut lookup, &Pg)?;
        for (metadata, bytes) in collected.metadata.drain(..).zip(collected.binds.drain(..)) {
            let oid = metadata.oid().unwrap_or(0);
            let ty = match lookup.meaning(oid) {
                Some((schema, name, false)) => PgType::Named { schema: schema.map(Into::into), name: name.into() },
                _ => PgType::Oid(oid),
            };
            each(bytes.map_or(Value::Null, |bytes| Value::pg(ty, bytes)));
        }
        let _ = SPARE.try_with(|spare| spare.set(collected));
        Ok(())
    }

    fn typed_binds(fragment: &dyn QueryFragment<Self>, each: &mut dyn FnMut(Value)) -> QueryResult<()> {
        let (lookup, collected) = Unresolved::collect(fragment, MADE_UP)?;
        for (metadata, bytes) in collected.metadata.into_iter().zip(collected.binds) {
            let oid = metadata.oid().unwrap_or(0);
            let ty = match lookup.meaning(oid) {
                Some((schema, name, false)) => PgType::Named { schema: schema.map(Into::into), name: name.into() },
                Some((schema, name, true)) => PgType::ArrayOf { schema: schema.map(Into::into), name: name.into() },
                None => PgType::Oid(oid),
            };
            each(bytes.map_or(Value::Null, |bytes| Value::Pg(Box::new(PgDatum { ty, bytes }))));
        }
        Ok(())
    }

    fn read(raw: PgValue<'_>) -> Value {
        Value::pg(PgType::Oid(raw.get_oid().get()), raw.as_bytes().into())
    }

    const RAW_FORMAT: u8 = b'p';

    fn keep(raw: PgValue<'_>, row: &mut RawRow) {
        row.push(Some(RawCell { kind: raw.get_oid().get(), bytes: raw.as_bytes() }));
    }

    fn keep_binds(fragment: &dyn QueryFragment<Self>, row: &mut RawRow) -> QueryResult<()> {
        let (_, collected) = Unresolved::collect(fragment, MADE_UP)?;
        for (metadata, bytes) in collected.metadata.iter().zip(&collected.binds) {
            let kind = metadata.oid().ok().filter(|oid| *oid != 0).unwrap_or(MADE_UP);
            row.push(bytes.as_deref().map(|bytes| RawCell { kind, bytes }));
        }
        Ok(())
    }

    fn replay(cells: &[Option<RawCell<'_>>], read: &mut ReadRow<'_, Self>) -> QueryResult<()> {
        let mut typed = SmallVec::<[_; 16]>::new();
        for cell in cells {
            let with_oid = |cell: RawCell<'_>| NonZeroU32::new(cell.kind).ok_or_else(unknown_kind);
            typed.push(cell.map(|cell| cell.bytes).zip(cell.map(with_oid).transpose()?));
        }
        visit_cells(&typed, read)
    }

    fn null_types(fragment: &dyn QueryFragment<Self>, out: &mut Vec<u8>) -> QueryResult<()> {
        let (_, collected) = Unresolved::collect(fragment, MADE_UP)?;
        let nulls = collected.metadata.iter().zip(&collected.binds).filter(|(_, bytes)| bytes.is_none());
        out.extend(nulls.flat_map(|(metadata, _)| metadata.oid().unwrap_or(0).to_le_bytes()));
        Ok(())
    }

    type RevivedRow = OwnedCells<Option<(Vec<u8>, NonZeroU32)>>;

    fn revive(cells: &[Option<RawCell<'_>>]) -> QueryResult<Self::RevivedRow> {
        let own = |cell: RawCell<'_>| Ok((cell.bytes.into(), NonZeroU32::new(cell.kind).ok_or_else(unknown_kind)?));
        cells.iter().map(|cell| cell.map(own).transpose()).collect::<QueryResult<_>>().map(OwnedCells)
    }

    fn bind<'b>(value: &'b Value, mut pass: AstPass<'_, 'b, Self>) -> QueryResult<()> {
        let (ty, bytes) = match value {
            Value::Int(number) => return pass.push_bind_param::<BigInt, _>(number),
            Value::Text(text) => return pass.push_bind_param::<Text, _>(text),
            Value::Bytes(bytes) => return pass.push_bind_param::<Binary, _>(bytes),
            Value::Real(bits) => (&PgType::Oid(701), &bits.to_be_bytes()[..]),
            Value::Pg(datum) => (&datum.ty, &datum.bytes[..]),
            _ => return Err(foreign_value()),
        };
        // Diesel cannot bind a value whose type is chosen at run time, so a dummy value is bound and then replaced.
        pass.push_bind_param::<Binary, [u8]>(&[])?;
        if let Some((collected, lookup)) = pass.bind_collector() {
            collected.metadata.pop();
            collected.binds.pop();
            let mut bytes = bytes.to_vec();
            collected.metadata.push(match ty {
                PgType::Oid(oid) => PgTypeMetadata::new(*oid, 0),
                PgType::Named { schema, name } => lookup.lookup_type(name, schema.as_deref()),
                PgType::ArrayOf { schema, name } => {
                    let element = lookup.lookup_type(name, schema.as_deref());
                    // An array's third word is the id of its elements' type.
                    if let (Some(word), Ok(oid)) = (bytes.get_mut(8..12), element.oid()) {
                        word.copy_from_slice(&oid.to_be_bytes());
                    }
                    PgTypeMetadata::new(element.array_oid().unwrap_or(0), 0)
                }
            });
            collected.binds.push(Some(bytes));
        }
        Ok(())
    }

    fn among<'b>(numbers: &'b [i64], mut pass: AstPass<'_, 'b, Self>) -> QueryResult<()> {
        pass.push_sql(" = ANY(");
        pass.push_bind_param::<Array<BigInt>, _>(numbers)?;
        pass.push_sql(")");
        Ok(())
    }

    fn detach(fragment: &dyn QueryFragment<Self>) -> QueryResult<Box<super::Fragment<'static, Self>>> {
        let (types, binds) = Unresolved::collect(fragment, MADE_UP)?;
        // Arrays and records embed type OIDs in their bytes. To find those, the values are encoded again with
        // placeholder OIDs that differ only in their first byte. Each byte that changes is then the start of an OID.
        let mut embedded = Vec::new();
        if !types.types.is_empty() {
            let (_, again) = Unresolved::collect(fragment, MADE_UP + (1 << 24))?;
            for (bind, pair) in binds.binds.iter().zip(&again.binds).enumerate() {
                if let (Some(one), Some(other)) = pair {
                    let changed = one.iter().zip(other).enumerate().filter(|(_, (a, b))| a != b);
                    embedded.extend(changed.map(|(offset, _)| (bind, offset)));
                }
            }
        }
        Ok(Box::new(Detached { types, binds, embedded }))
    }
}

impl<B: AsRef<[u8]>> row::Cell<Pg> for Option<(B, NonZeroU32)> {
    fn raw(&self) -> Option<PgValue<'_>> {
        self.as_ref().map(|(bytes, oid)| PgValue::new(bytes.as_ref(), oid))
    }
}

/// The bound values of a query, copied out of it, with custom types still to be looked up.
struct Detached {
    types: Unresolved,
    binds: RawBytesBindCollector<Pg>,
    embedded: Vec<(usize, usize)>,
}

impl QueryFragment<Pg> for Detached {
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, Pg>) -> QueryResult<()> {
        pass.push_bind_collector_data(&self.binds)?;
        let Some((collected, lookup)) = pass.bind_collector() else { return Ok(()) };
        let mut resolve = |oid| {
            let (schema, name, array) = self.types.meaning(oid)?;
            let real = lookup.lookup_type(name, schema);
            if array { real.array_oid().ok() } else { real.oid().ok() }
        };
        for metadata in &mut collected.metadata {
            if let Some(oid) = metadata.oid().ok().and_then(&mut resolve) {
                *metadata = PgTypeMetadata::new(oid, 0);
            }
        }
        for (bind, offset) in &self.embedded {
            let bytes = collected.binds.get_mut(*bind).and_then(|bytes| bytes.as_mut());
            if let Some(place) = bytes.and_then(|bytes| bytes.get_mut(*offset..)?.first_chunk_mut())
                && let Some(oid) = resolve(u32::from_be_bytes(*place))
            {
                *place = oid.to_be_bytes();
            }
        }
        Ok(())
    }
}
