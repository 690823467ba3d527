use std::ops::Range;

use super::deep_page::{DeepStart, deep_page};
use super::head::Head;
use super::request::Request;
use crate::database::{self, Backend, Selection};
use crate::error::{Error, Result};
use crate::key::{Value, Values};
use crate::model::{Cached, Columns, Id, Load, Write, digest_of_id};

/// Where a page begins.
#[derive(Debug, Clone, PartialEq, Eq)]
enum Start<I> {
    Offset(usize),
    After(I),
}

/// Which part of a list to fetch. `I` is the type of its records' primary key.
///
/// At least the first 256 records of a list are paged from the cache. Later pages may be read from the
/// database, so that a list of any length costs little more than its query.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # let mut conn = connect(&Cache::in_memory())?;
/// use identity_cache::Page;
///
/// let first = Product::fetch_page_by_shop_id(&mut conn, 1, Page::offset(0, 1))?;
/// let next = Product::fetch_page_by_shop_id(&mut conn, 1, Page::after(first.records[0].id, 10))?;
/// assert_eq!((first.total, next.records.len()), (2, 1));
/// # Ok(()) }
/// ```
///
/// For a later page, `Page::after` must also find where the given record stands in the list. That takes a second query
/// if the list is ordered by a nullable column or, on MySQL, by any column but the id. It reads all of the list's ids in
/// only two cases: the order comes from a base query, or it is by a MySQL `ENUM`.
///
/// On a miss, a page of an index loads only the list's first ids and its length. A page of an association loads the
/// parent's whole entry, with every id in the list. So for a list that is long and often written, page through a
/// `cache_index` on the child's foreign key.
///
/// `Page::after` takes the id of the last record seen. That record may have left the list since. If the list is ordered by
/// an integer id, the page then starts where the record used to be. With any other order the fetch gives
/// `Error::PageStartGone`.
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

    /// A hash that tells this page from the other pages of its list, for the key of a hint. A collision only costs a
    /// wrong guess.
    pub(super) fn digest<DB: Backend, M: Load<DB>>(&self) -> u64
    where
        M::Key: Columns<Value = I>,
    {
        let start = match &self.start {
            Start::Offset(offset) => *offset as u64,
            Start::After(id) => digest_of_id::<DB, M>(id),
        };
        start ^ (self.limit as u64).rotate_left(32)
    }

    /// The range of `head` that this page covers, or `None` if the page reaches beyond the head. `by_id` says that the
    /// list is in the order of its ids.
    pub(super) fn within<DB: Backend, M: Load<DB>, T>(
        &self,
        head: &Head<T>,
        id_of: fn(&T) -> &I,
        by_id: bool,
    ) -> Result<Option<Range<usize>>>
    where
        M::Key: Columns<Value = I>,
    {
        let Head { items, total } = head;
        let number = |id: &I| integer::<DB, M>(id).filter(|_| by_id);
        let start = match &self.start {
            Start::Offset(offset) => *offset.min(total),
            Start::After(id) => match (number(id), digest_of_id::<DB, M>(id)) {
                (Some(last), _) => items.partition_point(|item| number(id_of(item)).is_some_and(|one| one <= last)),
                (None, wanted) => match items.iter().position(|item| digest_of_id::<DB, M>(id_of(item)) == wanted) {
                    Some(at) => at + 1,
                    None if items.len() == *total => return Err(Error::PageStartGone),
                    None => return Ok(None),
                },
            },
        };
        let end = start.saturating_add(self.limit).min(*total);
        Ok(if start == end { Some(0..0) } else { (end <= items.len()).then_some(start..end) })
    }

    /// Reads this page from the database, out of the list that `selection` gives for `lookup`.
    pub(super) fn beyond_head<DB: Backend, M: Load<DB>>(
        &self,
        selection: &'static Selection,
        lookup: Values,
        by_id: bool,
        total: usize,
    ) -> Result<Request<DB, Paged<Cached<M>>>>
    where
        M::Key: Columns<Value = I>,
    {
        let start = match &self.start {
            Start::Offset(offset) => DeepStart::Known(database::Start::Offset(*offset)),
            Start::After(id) if by_id && integer::<DB, M>(id).is_some() => {
                DeepStart::Known(database::Start::After(M::Key::values(id)?))
            }
            Start::After(id) => DeepStart::AfterId(M::Key::values(id)?),
        };
        Ok(deep_page::<DB, M>(selection, lookup, start, self.limit).map(move |records| Paged { records, total }))
    }
}

fn integer<DB: Backend, M: Load<DB>>(id: &Id<M>) -> Option<i64> {
    match M::Key::values(id).as_deref() {
        Ok([Value::Int(number)]) => Some(*number),
        _ => None,
    }
}
