//! The rows of a query: straight from the connection, or buffered.
//!
//! A cursor borrows its connection, and SQLite commits a write only when its last row is read. So a
//! write's rows are read to the end first, and handed out once its entries have expired.

use std::ops::Range;

use diesel::QueryResult;
use diesel::backend::Backend;
use diesel::row::{Field, PartialRow, Row, RowIndex, RowSealed};

/// A cursor, row or field that is the driver's own (`Live`), or was read ahead or taken from the cache.
#[derive(Debug)]
pub enum Either<L, B> {
    Live(L),
    Buffered(B),
}

macro_rules! either {
    ($value:expr, $inner:ident => $use:expr) => {
        match $value {
            Either::Live($inner) => $use,
            Either::Buffered($inner) => $use,
        }
    };
}

impl<Live, Buffered, L: Iterator<Item = QueryResult<Live>>> Iterator for Either<L, std::vec::IntoIter<Buffered>> {
    type Item = QueryResult<Either<Live, Buffered>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        match self {
            Self::Live(rows) => Some(rows.next()?.map(Either::Live)),
            Self::Buffered(rows) => Some(Ok(Either::Buffered(rows.next()?))),
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        either!(self, rows => rows.size_hint())
    }
}

impl<L, B> RowSealed for Either<L, B> {}

impl<I, L: RowIndex<I>, B: RowIndex<I>> RowIndex<I> for Either<L, B> {
    #[inline]
    fn idx(&self, index: I) -> Option<usize> {
        either!(self, row => row.idx(index))
    }
}

impl<'a, DB: Backend, L: Row<'a, DB>, B: Row<'a, DB>> Row<'a, DB> for Either<L, B> {
    type Field<'f>
        = Either<L::Field<'f>, B::Field<'f>>
    where
        'a: 'f,
        Self: 'f;
    type InnerPartialRow = Self;

    #[inline]
    fn field_count(&self) -> usize {
        either!(self, row => row.field_count())
    }

    #[inline]
    fn get<'f, I>(&'f self, index: I) -> Option<Self::Field<'f>>
    where
        'a: 'f,
        Self: RowIndex<I>,
    {
        let at = self.idx(index)?;
        match self {
            Self::Live(row) => row.get::<usize>(at).map(Either::Live),
            Self::Buffered(row) => row.get::<usize>(at).map(Either::Buffered),
        }
    }

    fn partial_row(&self, range: Range<usize>) -> PartialRow<'_, Self> {
        PartialRow::new(self, range)
    }
}

impl<'a, DB: Backend, L: Field<'a, DB>, B: Field<'a, DB>> Field<'a, DB> for Either<L, B> {
    fn field_name(&self) -> Option<&str> {
        either!(self, field => field.field_name())
    }

    #[inline]
    fn value(&self) -> Option<DB::RawValue<'_>> {
        either!(self, field => field.value())
    }

    fn is_null(&self) -> bool {
        either!(self, field => field.is_null())
    }
}
