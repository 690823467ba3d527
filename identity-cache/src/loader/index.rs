//! Lookups by other columns than the primary key.
//!
//! An index entry holds ids, so that a row is stored once. A lookup that misses returns the rows of its one query but
//! does not store them: their leases could only be taken after the rows were read, too late to guard the fill.

use diesel::QueryResult;

use super::audit::Auditor;
use super::buffer::KeyspaceLoader;
use super::head::put_head;
use super::listing::Listing;
use super::request::{Request, entries};
use super::rows::{Extent, load_records};
use crate::cache::LocalValue;
use crate::database::{AnyRow, Backend, Pick, SqlExecutor};
use crate::entry::Mode;
use crate::error::Result;
use crate::io_mode::BoxFuture;
use crate::key::Value;
use crate::model::{
    AccessPath, Cached, Columns, Decoder, Encoder, Id, Key, KeyCodec, Load, Model, Read, Unfit, digest_of_values,
    put_id, take_id,
};

/// Each lookup, with what it found.
type Grouped<L, T> = Vec<(L, Vec<T>)>;

/// The `nth` index of `M`, whose columns are `K`.
#[doc(hidden)]
pub struct IndexOf<M, K: Columns> {
    nth: usize,
    key_codec: KeyCodec<K::Value>,
    /// Gives `None` if some column of the index is no field.
    key_of: fn(&M) -> Option<K::Value>,
    /// A miss loads whole rows, and not only their ids.
    pub(super) with_rows: bool,
}

impl<M, K: Columns> Clone for IndexOf<M, K> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<M, K: Columns> Copy for IndexOf<M, K> {}

/// The rows that match one index key.
pub(super) struct Matches<M: Model> {
    /// Each with a digest of its indexed columns, to tell whether the row still belongs here.
    pub(super) ids: Vec<(Id<M>, u64)>,
    /// The records themselves, once they have been loaded or fetched. The stored entry holds only `ids`.
    pub(super) rows: Option<Vec<Cached<M>>>,
}

impl<M: Model> Clone for Matches<M> {
    fn clone(&self) -> Self {
        Self { ids: self.ids.clone(), rows: self.rows.clone() }
    }
}

impl<M: Model> Default for Matches<M> {
    fn default() -> Self {
        Self { ids: Vec::new(), rows: None }
    }
}

impl<M: Model, K: Columns> IndexOf<M, K> {
    pub const fn new(nth: usize, key_codec: KeyCodec<K::Value>, key_of: fn(&M) -> Option<K::Value>) -> Self {
        Self { nth, key_codec, key_of, with_rows: false }
    }

    fn index(self) -> &'static AccessPath {
        &M::description().schema().indexes[self.nth]
    }

    pub(super) fn is_in_key_order(self) -> bool {
        M::description().lists_by_key(M::description().indexes[self.nth].order)
    }

    /// The digest that a list holds for `record`, if the record has not changed since it was listed.
    pub(super) fn digest_of(self, record: &Cached<M>) -> u64 {
        let digest = match self.index().record_digest {
            Some(nth) => M::extras(record).digest(nth),
            None => (self.key_of)(record).map(|key| (self.key_codec.digest)(&key)),
        };
        digest.unwrap_or(0)
    }

    /// The id and the digest in a row of the index's columns.
    pub(super) fn read<DB: Backend>(self, row: &AnyRow<'_, DB>) -> QueryResult<(Id<M>, u64)>
    where
        M: Load<DB>,
        K: Key<DB>,
    {
        let digest = match self.index().record_digest {
            Some(_) => digest_of_values(&row.values(M::Key::WIDTH..row.len())),
            None => (self.key_codec.digest)(&K::read(row, M::Key::WIDTH)?),
        };
        Ok((M::Key::read(row, 0)?, digest))
    }
}

pub(super) fn put_match<DB: Backend, M: Load<DB>>(
    (id, digest): &(Id<M>, u64),
    out: &mut Encoder<'_>,
) -> Result<(), Unfit> {
    out.pair();
    put_id::<DB, M>(id, out)?;
    out.plain(digest)
}

pub(super) fn take_match<DB: Backend, M: Load<DB>>(from: &mut Decoder<'_>) -> Result<(Id<M>, u64), Unfit> {
    from.pair()?;
    Ok((take_id::<DB, M>(from)?, from.unsigned()?))
}

impl<DB: Backend, M: Load<DB>, K: Key<DB>> KeyspaceLoader<DB> for IndexOf<M, K> {
    type Model = M;
    type Key = K;
    type Value = Matches<M>;

    fn access_path(self) -> &'static AccessPath {
        self.index()
    }

    fn key_codec(self) -> KeyCodec<K::Value> {
        self.key_codec
    }

    fn load<'a>(
        self,
        executor: &'a mut dyn SqlExecutor<DB>,
        lookups: &'a [&'a [Value]],
    ) -> BoxFuture<'a, Result<Vec<Matches<M>>>> {
        let AccessPath { selection, columns, .. } = self.index();
        Box::pin(async move {
            let mut lists = Vec::with_capacity(lookups.len());
            for _ in lookups {
                lists.push(Matches { ids: Vec::new(), rows: None });
            }
            if self.with_rows {
                let mut list = |at: usize, row: Cached<M>| {
                    lists[at].ids.push((row.primary_key_value(), self.digest_of(&row)));
                    lists[at].rows.get_or_insert_default().push(row);
                };
                load_records::<DB, M>(executor, selection, lookups, Extent::All, &mut list).await?;
                lists.iter_mut().for_each(|list| _ = list.rows.get_or_insert_default());
                return Ok(lists);
            }
            let mut sink =
                |lookup: usize, row: &AnyRow<'_, DB>| self.read(row).map(|found| lists[lookup].ids.push(found));
            selection.run(executor, &Pick::columns(columns), lookups, &mut sink).await?;
            Ok(lists)
        })
    }

    fn encode(self, matches: &Matches<M>, out: &mut Encoder<'_>) -> Result<bool, Unfit> {
        out.list(&matches.ids, put_match::<DB, M>).map(|()| !matches.ids.is_empty())
    }

    fn decode(self, from: &mut Decoder<'_>) -> Result<Matches<M>, Unfit> {
        Ok(Matches { ids: from.list(take_match::<DB, M>)?, rows: None })
    }

    fn encode_head(self, matches: &Matches<M>, out: &mut Encoder<'_>) -> Result<bool, Unfit> {
        put_head(&matches.ids, matches.ids.len(), out, put_match::<DB, M>)
    }

    fn keep(self, matches: &Matches<M>) -> Option<LocalValue<M>> {
        Some(LocalValue::Ids(matches.ids[..].into()))
    }

    fn restore(self, local: &LocalValue<M>) -> Option<Matches<M>> {
        if let LocalValue::Ids(ids) = local { Some(Matches { ids: ids.to_vec(), rows: None }) } else { None }
    }
}

/// Each key, with the items that match it.
pub(super) type Lists<K, T> = Vec<(<K as Columns>::Value, Vec<T>)>;

impl<M: Model, K: Columns> IndexOf<M, K> {
    pub fn ids<DB: Backend>(self, keys: Vec<K::Value>) -> Request<DB, Lists<K, Id<M>>>
    where
        M: Load<DB>,
        K: Key<DB>,
    {
        let ids = |matches: Option<Matches<M>>| matches.unwrap_or_default().ids.into_iter().map(|(id, _)| id).collect();
        entries(self, keys, Mode::Fill)
            .map(move |(keys, found)| keys.into_iter().zip(found.into_iter().map(ids)).collect())
    }

    pub fn records<DB: Backend>(self, keys: Vec<K::Value>) -> Request<DB, Lists<K, Cached<M>>>
    where
        M: Load<DB>,
        K: Key<DB>,
    {
        Request(Box::new(Listing::new(self, keys)))
    }

    /// As [`records`](Self::records), with `key_of` to turn each lookup into a key. A lookup that gives no key finds
    /// nothing.
    pub fn records_of<DB: Backend, L: Send + 'static>(
        self,
        lookups: impl IntoIterator<Item = L>,
        key_of: fn(&L) -> Option<K::Value>,
    ) -> Request<DB, Grouped<L, Cached<M>>>
    where
        M: Load<DB>,
        K: Key<DB>,
    {
        let lookups = Vec::from_iter(lookups);
        self.records(lookups.iter().filter_map(key_of).collect()).map(move |lists| {
            let mut lists = lists.into_iter().map(|(_, list)| list);
            let answer = |lookup| {
                let list = key_of(&lookup).and_then(|_| lists.next());
                (lookup, list.unwrap_or_default())
            };
            lookups.into_iter().map(answer).collect()
        })
    }

    pub fn auditor<DB: Backend>(self) -> Auditor<DB>
    where
        M: Load<DB>,
        K: Key<DB>,
    {
        Auditor::of(self)
    }
}
