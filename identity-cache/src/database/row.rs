//! One row type for the rows of every kind of connection.

use std::ops::Range;

use diesel::QueryResult;
use diesel::deserialize::FromSqlRow;
use diesel::result::Error::DeserializationError;
use diesel::row::{Field, PartialRow, Row, RowIndex, RowSealed};
use smallvec::SmallVec;

use super::Backend;
use super::raw::ReadRow;
use crate::key::{Value, Values};

/// One column of a row. Its value is `None` if it is NULL.
pub(super) trait Cell<DB: Backend> {
    fn name(&self) -> Option<&str> {
        None
    }

    fn raw(&self) -> Option<DB::RawValue<'_>>;
}

/// A driver's field, as a [`Cell`].
struct FieldCell<'f, F>(F, std::marker::PhantomData<&'f ()>);

impl<'f, DB: Backend, F: Field<'f, DB>> Cell<DB> for FieldCell<'f, F> {
    fn name(&self) -> Option<&str> {
        self.0.field_name()
    }

    fn raw(&self) -> Option<DB::RawValue<'_>> {
        self.0.value()
    }
}

/// A row from any driver of `DB`, so that a model's decoding is compiled once for each backend.
pub struct AnyRow<'r, DB: Backend>(pub(super) &'r [&'r dyn Cell<DB>]);

/// One field of an [`AnyRow`].
pub struct AnyField<'r, DB: Backend>(pub(super) &'r dyn Cell<DB>);

/// Hands one of Diesel's rows to `sink`.
pub(crate) fn visit<'a, DB: Backend>(row: &impl Row<'a, DB>, sink: &mut ReadRow<'_, DB>) -> QueryResult<()> {
    let fields = (0..row.field_count()).filter_map(|at| row.get(at));
    let fields: SmallVec<[_; 16]> = fields.map(|field| FieldCell(field, std::marker::PhantomData)).collect();
    visit_cells(&fields, sink)
}

pub(super) fn visit_cells<DB: Backend>(cells: &[impl Cell<DB>], sink: &mut ReadRow<'_, DB>) -> QueryResult<()> {
    let cells: SmallVec<[&dyn Cell<DB>; 16]> = cells.iter().map(|cell| cell as _).collect();
    sink(&AnyRow(&cells))
}

impl<DB: Backend> AnyRow<'_, DB> {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn raw(&self, at: usize) -> Option<DB::RawValue<'_>> {
        self.0.get(at)?.raw()
    }

    #[cfg(feature = "queries")]
    pub(crate) fn name(&self, at: usize) -> Option<&str> {
        self.0.get(at)?.name()
    }

    pub(crate) fn value(&self, at: usize) -> Value {
        self.raw(at).map_or(Value::Null, DB::read)
    }

    pub(crate) fn values(&self, range: Range<usize>) -> Values {
        range.map(|at| self.value(at)).collect()
    }

    /// The first `width` columns.
    pub(crate) fn first(&self, width: usize) -> AnyRow<'_, DB> {
        AnyRow(self.0.get(..width).unwrap_or(self.0))
    }

    /// The columns that start at `first`.
    pub(crate) fn from(&self, first: usize) -> AnyRow<'_, DB> {
        AnyRow(self.0.get(first..).unwrap_or_default())
    }

    pub(crate) fn build<ST, T: FromSqlRow<ST, DB>>(&self, first: usize) -> QueryResult<T> {
        T::build_from_row(&self.from(first)).map_err(DeserializationError)
    }
}

impl<DB: Backend> RowSealed for AnyRow<'_, DB> {}

impl<DB: Backend> RowIndex<usize> for AnyRow<'_, DB> {
    fn idx(&self, at: usize) -> Option<usize> {
        (at < self.0.len()).then_some(at)
    }
}

impl<DB: Backend> RowIndex<&str> for AnyRow<'_, DB> {
    fn idx(&self, name: &str) -> Option<usize> {
        self.0.iter().position(|cell| cell.name() == Some(name))
    }
}

impl<'r, DB: Backend> Row<'r, DB> for AnyRow<'r, DB> {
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
        Some(AnyField(*self.0.get(self.idx(index)?)?))
    }

    fn partial_row(&self, range: Range<usize>) -> PartialRow<'_, Self> {
        PartialRow::new(self, range)
    }
}

impl<'f, DB: Backend> Field<'f, DB> for AnyField<'f, DB> {
    fn field_name(&self) -> Option<&str> {
        self.0.name()
    }

    fn value(&self) -> Option<DB::RawValue<'_>> {
        self.0.raw()
    }
}
