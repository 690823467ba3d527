//! Values as the driver handed them over, kept so that Diesel's `FromSql` can read them again on a hit.

use diesel::QueryResult;
use rmp::Marker;
use smallvec::SmallVec;

use super::{AnyRow, Backend};

/// One value that is not NULL, in its driver's own form.
#[derive(Debug, Clone, Copy)]
pub struct RawCell<'a> {
    /// PostgreSQL's id of its type, the number of a MySQL type, or a storage class of SQLite.
    pub(super) kind: u32,
    pub(super) bytes: &'a [u8],
}

/// Reads a row that was put together from [`RawCell`]s.
pub type ReadRow<'a, DB> = dyn FnMut(&AnyRow<'_, DB>) -> QueryResult<()> + 'a;

/// The cells of one row: a byte for the kind of database, then for each cell nil, or its kind and bytes.
#[derive(Debug, Clone)]
pub struct RawRow(Vec<u8>);

impl RawRow {
    pub(crate) fn new<DB: Backend>() -> Self {
        Self(vec![DB::RAW_FORMAT])
    }

    /// The first `width` cells of `row`.
    pub(crate) fn of<DB: Backend>(row: &AnyRow<'_, DB>, width: usize) -> Self {
        let mut raw_row = Self::new::<DB>();
        for at in 0..width {
            match row.raw(at) {
                Some(value) => DB::keep(value, &mut raw_row),
                None => raw_row.push(None),
            }
        }
        raw_row
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }

    /// `None` if one of its cells could not be kept.
    pub(crate) fn as_bytes(&self) -> Option<&[u8]> {
        (!self.0.is_empty()).then_some(&self.0)
    }

    pub(super) fn push(&mut self, cell: Option<RawCell<'_>>) {
        match cell {
            _ if self.0.is_empty() => {}
            None => self.0.push(Marker::Null.to_u8()),
            Some(RawCell { kind, bytes }) => {
                let written = rmp::encode::write_uint(&mut self.0, kind.into());
                if written.and_then(|_| rmp::encode::write_bin(&mut self.0, bytes)).is_err() {
                    self.spoil();
                }
            }
        }
    }

    /// Notes that a cell could not be kept as it is, so that the row is never stored.
    pub(super) fn spoil(&mut self) {
        self.0.clear();
    }
}

/// What `read` makes of the bytes of a [`RawRow`]. `None` if they are not such a row of `DB`, or `read` fails.
pub(crate) fn replay<DB: Backend, T>(bytes: &[u8], read: fn(&AnyRow<'_, DB>) -> QueryResult<T>) -> Option<T> {
    let mut value = None;
    replay_into(bytes, &mut |row| read(row).map(|read| value = Some(read)))?;
    value
}

pub(super) fn replay_into<DB: Backend>(bytes: &[u8], read: &mut ReadRow<'_, DB>) -> Option<()> {
    DB::replay(&cells_of::<DB>(bytes)?, read).ok()
}

pub(super) fn cells_of<DB: Backend>(bytes: &[u8]) -> Option<SmallVec<[Option<RawCell<'_>>; 16]>> {
    let mut rest = bytes.strip_prefix(&[DB::RAW_FORMAT])?;
    let mut cells = SmallVec::new();
    while let [first, others @ ..] = rest {
        if *first == Marker::Null.to_u8() {
            rest = others;
            cells.push(None);
            continue;
        }
        let kind = rmp::decode::read_int(&mut rest).ok()?;
        let length = rmp::decode::read_bin_len(&mut rest).ok()?;
        cells.push(Some(RawCell { kind, bytes: rest.split_off(..length as usize)? }));
    }
    Some(cells)
}

#[cfg(any(feature = "postgres", feature = "mysql", feature = "mariadb", feature = "sqlite"))]
pub(super) fn unknown_kind() -> diesel::result::Error {
    diesel::result::Error::DeserializationError("a stored value is of no type that this database has".into())
}
