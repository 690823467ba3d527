use std::ops::Range;

use crate::database::Backend;
use crate::error::{Error, Result};
use crate::key::Value;
use crate::model::{Id, Load, Write, digest_of_id};

#[derive(Debug, Clone, PartialEq, Eq)]
enum Start<I> {
    Offset(usize),
    After(I),
}

/// Which part of a list to fetch. `I` is the type of its records' primary key.
///
/// ```
/// # include!("../doctest_setup.rs");
/// # fn main() -> identity_cache::Result<()> {
/// # let mut conn = connect(&Cache::in_memory())?;
/// use identity_cache::Page;
///
/// let first = Product::fetch_page_by_shop_id(&mut conn, 1, Page::offset(0, 1))?;
/// let next = Product::fetch_page_by_shop_id(&mut conn, 1, Page::after(first.records[0].id, 10))?;
/// assert_eq!((first.total, next.records.len()), (2, 1));
/// # Ok(()) }
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Page<I> {
    start: Start<I>,
    limit: usize,
}

/// One [`Page`] of a list.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Paged<T> {
    /// The records of the page.
    pub records: Vec<T>,
    /// The length of the whole list.
    pub total: usize,
}

impl<I> Page<I> {
    /// Up to `limit` records, after skipping `offset`.
    pub const fn offset(offset: usize, limit: usize) -> Self {
        Self { start: Start::Offset(offset), limit }
    }

    /// Up to `limit` records that follow the one with this id.
    ///
    /// If that record has left the list, a list in the order of integer ids goes on from where it
    /// was. Any other gives [`Error::PageStartGone`].
    pub const fn after(id: I, limit: usize) -> Self {
        Self { start: Start::After(id), limit }
    }

    pub(super) fn window<DB: Backend, M: Load<DB>, T>(
        &self,
        list: &[T],
        id_of: fn(&T) -> &I,
        by_id: bool,
    ) -> Result<Range<usize>>
    where
        M::Key: crate::model::Columns<Value = I>,
    {
        let number = |id: &Id<M>| match M::Key::values(id).as_deref() {
            Ok([Value::Int(number)]) if by_id => Some(*number),
            _ => None,
        };
        let start = match &self.start {
            Start::Offset(offset) => list.len().min(*offset),
            Start::After(id) => match (number(id), digest_of_id::<DB, M>(id)) {
                (Some(last), _) => list.partition_point(|item| number(id_of(item)).is_some_and(|one| one <= last)),
                (None, wanted) => {
                    list.iter()
                        .position(|item| digest_of_id::<DB, M>(id_of(item)) == wanted)
                        .ok_or(Error::PageStartGone)?
                        + 1
                }
            },
        };
        Ok(start..list.len().min(start.saturating_add(self.limit)))
    }
}
