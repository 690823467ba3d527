//! The head of a list: its length, and the ids of its first pages.
//!
//! A page within the head costs the same whatever the list's length. A later one is read from the database.

use super::buffer::KeyspaceLoader;
use super::index::{IndexOf, put_match, take_match};
use super::rows::Rows;
use crate::cache::LocalValue;
use crate::database::{AnyRow, Backend, Pick, Selection, SqlExecutor, Start, Window};
use crate::error::Result;
use crate::io_mode::BoxFuture;
use crate::key::Value;
use crate::model::{
    AccessPath, Cached, Columns, Decoder, Encoder, Id, Key, KeyCodec, Load, Model, Unfit, Write, put_id, take_id,
};

/// How many ids a stored head holds.
const HEAD_LENGTH: usize = 256;
/// When the whole list has been loaded, this many of its items count as its head. Searching more of them for an id
/// costs more than a query.
const LONGEST_HEAD: usize = 1024;

/// The first items of a list, and the length of the whole list.
#[derive(Clone)]
pub(super) struct Head<T> {
    pub(super) items: Vec<T>,
    /// The length of the whole list.
    pub(super) total: usize,
}

impl<T: Clone> Head<T> {
    /// The head of `list`, which `selection` loads. If that query cannot be run for a range of rows, the whole list is
    /// kept.
    pub(super) fn of<DB: Backend>(list: &[T], selection: &Selection) -> Self {
        let is_cut = list.len() > LONGEST_HEAD && selection.has_windows::<DB>().unwrap_or(false);
        Self { items: if is_cut { &list[..LONGEST_HEAD] } else { list }.into(), total: list.len() }
    }

    fn take<DB: Backend>(
        from: &mut Decoder<'_>,
        selection: &Selection,
        each: fn(&mut Decoder<'_>) -> Result<T, Unfit>,
    ) -> Result<Self, Unfit> {
        let total = usize::try_from(from.unsigned()?).map_err(|_| Unfit)?;
        let items = from.list(each)?;
        let will_do = items.len() == total || (items.len() < total && selection.has_windows::<DB>().unwrap_or(false));
        will_do.then_some(Self { items, total }).ok_or(Unfit)
    }
}

/// Writes the head of a list of `total` items that starts with `items`. Returns whether that leaves any out.
pub(super) fn put_head<T>(
    items: &[T],
    total: usize,
    out: &mut Encoder<'_>,
    each: fn(&T, &mut Encoder<'_>) -> Result<(), Unfit>,
) -> Result<bool, Unfit> {
    out.plain(&total)?;
    out.list(&items[..items.len().min(HEAD_LENGTH)], each)?;
    Ok(total > HEAD_LENGTH)
}

/// As [`put_head`], for one of a record's lists of ids.
#[doc(hidden)]
pub fn put_head_of_ids<DB: Backend, C: Model<Key: Write<DB>>>(
    ids: &[Id<C>],
    out: &mut Encoder<'_>,
) -> Result<bool, Unfit> {
    out.nested(|out| put_head(ids, ids.len(), out, put_id::<DB, C>).map(drop))?;
    Ok(ids.len() > HEAD_LENGTH)
}

/// A loader for an index's entries that needs only the head of each list. On a miss it loads only the head of a long
/// list.
pub(super) struct IndexHead<M, K: Columns>(pub(super) IndexOf<M, K>);

impl<M, K: Columns> Clone for IndexHead<M, K> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<M, K: Columns> Copy for IndexHead<M, K> {}

impl<DB: Backend, M: Load<DB>, K: Key<DB>> KeyspaceLoader<DB> for IndexHead<M, K> {
    type Model = M;
    type Key = K;
    type Value = Head<(Id<M>, u64)>;

    fn access_path(self) -> &'static AccessPath {
        self.0.access_path()
    }

    fn key_codec(self) -> KeyCodec<K::Value> {
        self.0.key_codec()
    }

    fn load<'a>(
        self,
        executor: &'a mut dyn SqlExecutor<DB>,
        lookups: &'a [&'a [Value]],
    ) -> BoxFuture<'a, Result<Vec<Self::Value>>> {
        let AccessPath { selection, columns, .. } = self.access_path();
        Box::pin(async move {
            if !selection.has_windows::<DB>()? {
                let lists = self.0.load(executor, lookups).await?;
                return Ok(lists.into_iter().map(|list| Head { total: list.ids.len(), items: list.ids }).collect());
            }
            let first = Window { start: Start::Offset(0), limit: HEAD_LENGTH + 1 };
            let mut heads = Vec::new();
            for lookup in lookups {
                let mut items = Vec::new();
                let mut sink = |row: &AnyRow<'_, DB>| self.0.read(row).map(|found| items.push(found));
                selection.run_window(executor, &Pick::columns(columns), lookup, &first, &mut sink).await?;
                let mut total = items.len();
                if total > HEAD_LENGTH {
                    // A write may come between the two queries. Its expiry deletes the lease, so the inconsistent head
                    // is not stored.
                    total = total.max(selection.count(executor, lookup).await?);
                }
                heads.push(Head { items, total });
            }
            Ok(heads)
        })
    }

    fn is_whole(self, head: &Self::Value) -> bool {
        head.items.len() == head.total
    }

    fn encode(self, head: &Self::Value, out: &mut Encoder<'_>) -> Result<bool, Unfit> {
        out.list(&head.items, put_match::<DB, M>).map(|()| head.total > 0)
    }

    fn decode(self, from: &mut Decoder<'_>) -> Result<Self::Value, Unfit> {
        from.list(take_match::<DB, M>).map(|items| Head { total: items.len(), items })
    }

    fn encode_head(self, head: &Self::Value, out: &mut Encoder<'_>) -> Result<bool, Unfit> {
        put_head(&head.items, head.total, out, put_match::<DB, M>)
    }

    fn decode_head(self, from: &mut Decoder<'_>) -> Result<Self::Value, Unfit> {
        Head::take::<DB>(from, &self.access_path().selection, take_match::<DB, M>)
    }

    fn keep(self, head: &Self::Value) -> Option<LocalValue<M>> {
        let items = head.items[..].into();
        Some(if self.is_whole(head) { LocalValue::Ids(items) } else { LocalValue::Head(items, head.total) })
    }

    fn restore(self, local: &LocalValue<M>) -> Option<Self::Value> {
        match local {
            LocalValue::Ids(ids) => Some(Head::of::<DB>(ids, &self.access_path().selection)),
            LocalValue::Head(ids, total) => Some(Head { items: ids.to_vec(), total: *total }),
            _ => None,
        }
    }
}

/// A loader for the entries of `M`'s records that needs only the head of the list of ids of their `nth` association.
pub(super) struct AssociationHead<M: Model, C: Model> {
    pub(super) nth: usize,
    pub(super) ids_of: fn(&Cached<M>) -> &[Id<C>],
}

/// What an [`AssociationHead`] found.
#[derive(Clone)]
pub(super) enum OwnerOrHead<R, I> {
    Owner(Option<R>),
    Head(Head<I>),
}

impl<M: Model, C: Model> AssociationHead<M, C> {
    pub(super) fn selection(self) -> &'static Selection {
        &M::description().schema().associations[self.nth].0
    }

    pub(super) fn head<DB: Backend>(self, found: OwnerOrHead<Cached<M>, Id<C>>) -> Head<Id<C>> {
        match found {
            OwnerOrHead::Owner(owner) => Head::of::<DB>(owner.as_ref().map_or(&[], self.ids_of), self.selection()),
            OwnerOrHead::Head(head) => head,
        }
    }
}

impl<M: Model, C: Model> Clone for AssociationHead<M, C> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<M: Model, C: Model> Copy for AssociationHead<M, C> {}

impl<DB: Backend, M: Load<DB>, C: Load<DB>> KeyspaceLoader<DB> for AssociationHead<M, C> {
    type Model = M;
    type Key = M::Key;
    type Value = OwnerOrHead<Cached<M>, Id<C>>;

    fn access_path(self) -> &'static AccessPath {
        Rows::<M>::LOADER.access_path()
    }

    fn key_codec(self) -> KeyCodec<Id<M>> {
        M::KEY_CODEC
    }

    fn is_stored(self) -> bool {
        Rows::<M>::LOADER.is_stored()
    }

    fn load<'a>(
        self,
        executor: &'a mut dyn SqlExecutor<DB>,
        lookups: &'a [&'a [Value]],
    ) -> BoxFuture<'a, Result<Vec<Self::Value>>> {
        Box::pin(async move {
            Ok(Rows::<M>::LOADER.load(executor, lookups).await?.into_iter().map(OwnerOrHead::Owner).collect())
        })
    }

    fn encode(self, found: &Self::Value, out: &mut Encoder<'_>) -> Result<bool, Unfit> {
        let OwnerOrHead::Owner(owner) = found else { return Err(Unfit) };
        Rows::<M>::LOADER.encode(owner, out)
    }

    fn decode(self, from: &mut Decoder<'_>) -> Result<Self::Value, Unfit> {
        Rows::<M>::LOADER.decode(from).map(OwnerOrHead::Owner)
    }

    fn encode_head(self, found: &Self::Value, out: &mut Encoder<'_>) -> Result<bool, Unfit> {
        let OwnerOrHead::Owner(owner) = found else { return Err(Unfit) };
        Rows::<M>::LOADER.encode_head(owner, out)
    }

    fn decode_head(self, from: &mut Decoder<'_>) -> Result<Self::Value, Unfit> {
        for _ in M::description().associations[..self.nth].iter().filter(|earlier| !earlier.embed && !earlier.one) {
            from.nested()?;
        }
        Head::take::<DB>(&mut from.nested()?, self.selection(), take_id::<DB, C>).map(OwnerOrHead::Head)
    }

    fn keep(self, found: &Self::Value) -> Option<LocalValue<M>> {
        let OwnerOrHead::Owner(owner) = found else { return None };
        Rows::<M>::LOADER.keep(owner)
    }

    fn restore(self, local: &LocalValue<M>) -> Option<Self::Value> {
        Rows::<M>::LOADER.restore(local).map(OwnerOrHead::Owner)
    }
}
