//! A cached query's stored rows, with the names of their columns, as Diesel takes them from a connection.

#![cfg_attr(not(feature = "queries"), allow(dead_code))]

use std::ops::Range;
use std::sync::Arc;

use diesel::row::{Field, PartialRow, Row, RowIndex, RowSealed};
use smallvec::SmallVec;

use super::Backend;
use super::raw::{ReadRow, cells_of, replay_into};
use super::row::{AnyField, Cell, visit_cells};

/// The name of each column of a result, where it has one.
pub(crate) type ColumnNames<'a> = SmallVec<[Option<&'a str>; 16]>;

/// A cell or a field, with the name of its column.
pub struct Named<'a, T>(Option<&'a str>, T);

impl<DB: Backend> Cell<DB> for Named<'_, &dyn Cell<DB>> {
    fn name(&self) -> Option<&str> {
        self.0
    }

    fn raw(&self) -> Option<DB::RawValue<'_>> {
        self.1.raw()
    }
}

impl<'a, DB: Backend, F: Field<'a, DB>> Field<'a, DB> for Named<'a, F> {
    fn field_name(&self) -> Option<&str> {
        self.0
    }

    fn value(&self) -> Option<DB::RawValue<'_>> {
        self.1.value()
    }
}

/// Hands `read` the row that `bytes` hold. `None` if they hold no such row, or `read` fails.
pub(crate) fn replay_named<DB: Backend>(
    bytes: &[u8],
    names: &[Option<&str>],
    read: &mut ReadRow<'_, DB>,
) -> Option<()> {
    replay_into(bytes, &mut |row| {
        let cells: SmallVec<[_; 16]> = names.iter().zip(row.0).map(|(name, cell)| Named(*name, *cell)).collect();
        visit_cells(&cells, read)
    })
}

/// A stored row that borrows nothing.
pub struct ReplayedRow<DB: Backend> {
    names: Arc<[Option<String>]>,
    row: DB::RevivedRow,
}

impl<DB: Backend> ReplayedRow<DB> {
    pub(crate) fn new(bytes: &[u8], names: Arc<[Option<String>]>) -> Option<Self> {
        let cells = cells_of::<DB>(bytes).filter(|cells| cells.len() == names.len())?;
        Some(Self { names, row: DB::revive(&cells).ok()? })
    }
}

impl<DB: Backend> RowSealed for ReplayedRow<DB> {}

impl<DB: Backend> RowIndex<usize> for ReplayedRow<DB> {
    fn idx(&self, at: usize) -> Option<usize> {
        (at < self.names.len()).then_some(at)
    }
}

impl<DB: Backend> RowIndex<&str> for ReplayedRow<DB> {
    fn idx(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|own| own.as_deref() == Some(name))
    }
}

impl<'r, DB: Backend> Row<'r, DB> for ReplayedRow<DB> {
    type Field<'f>
        = Named<'f, <DB::RevivedRow as Row<'r, DB>>::Field<'f>>
    where
        'r: 'f;
    type InnerPartialRow = Self;

    fn field_count(&self) -> usize {
        self.names.len()
    }

    fn get<'f, I>(&'f self, index: I) -> Option<Self::Field<'f>>
    where
        'r: 'f,
        Self: RowIndex<I>,
    {
        let at = self.idx(index)?;
        Some(Named(self.names.get(at)?.as_deref(), Row::<'r, DB>::get::<usize>(&self.row, at)?))
    }

    fn partial_row(&self, range: Range<usize>) -> PartialRow<'_, Self> {
        PartialRow::new::<DB>(self, range)
    }
}

/// The cells of a row, for a backend whose values are bytes with a type. They have no names.
#[allow(dead_code, reason = "SQLite has a row of its own")]
pub struct OwnedCells<C>(pub(super) Vec<C>);

impl<C> RowSealed for OwnedCells<C> {}

impl<C> RowIndex<usize> for OwnedCells<C> {
    fn idx(&self, at: usize) -> Option<usize> {
        (at < self.0.len()).then_some(at)
    }
}

impl<C> RowIndex<&str> for OwnedCells<C> {
    fn idx(&self, _: &str) -> Option<usize> {
        None
    }
}

impl<'r, DB: Backend, C: Cell<DB> + 'static> Row<'r, DB> for OwnedCells<C> {
    type Field<'f>
        = AnyField<'f, DB>
    where
        'r: 'f;
    type InnerPartialRow = Self;

    fn field_count(&self) -> usize {
        self.0.len()
    }

    fn get<'f, I>(&'f self, index: I) -> Option<AnyField<'f, DB>>
    where
        'r: 'f,
        Self: RowIndex<I>,
    {
        Some(AnyField(self.0.get(self.idx(index)?)?))
    }

    fn partial_row(&self, range: Range<usize>) -> PartialRow<'_, Self> {
        PartialRow::new::<DB>(self, range)
    }
}
