//! Lookups by other columns than the primary key.
//!
//! An index entry holds ids, so that a row is stored once. A cold lookup returns the rows of its one
//! query but does not store them, because their leases would be younger than their data.

use bytes::Bytes;
use serde::Serialize;
use xxhash_rust::xxh3::xxh3_64;

use super::audit::Auditor;
use super::batch::Loader;
use super::page::{Page, Paged};
use super::request::{Request, entries};
use super::rows::{Rows, load_records, rows};
use crate::cache::Held;
use crate::database::{AnyRow, Backend, Pick, Wire};
use crate::entry::{Family, Mode};
use crate::error::Result;
use crate::front::BoxFuture;
use crate::key::Value;
use crate::local::LocalKey;
use crate::model::{Access, Cached, Columns, Decoder, Encoder, Id, Key, Load, Model, Read, Unfit};

/// Each lookup, with what it found.
type Grouped<L, T> = Vec<(L, Vec<T>)>;

/// Longer lists are not worth asking for on a guess.
const LONGEST_HINT: usize = 16;

/// The `nth` index of `M`, whose columns are `K`.
#[doc(hidden)]
pub struct IndexOf<M, K: Columns> {
    nth: usize,
    key_of: fn(&M) -> K::Value,
    with_rows: bool,
}

impl<M, K: Columns> Clone for IndexOf<M, K> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<M, K: Columns> Copy for IndexOf<M, K> {}

pub(super) struct Matches<M: Model> {
    /// Each with a digest of its indexed columns, to tell whether the row still belongs here.
    ids: Vec<(Id<M>, u64)>,
    /// There when they were loaded just now.
    rows: Option<Vec<Cached<M>>>,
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

pub(super) fn digest(key: &impl Serialize) -> u64 {
    let mut bytes = smallvec::SmallVec::<[u8; 128]>::new();
    rmp_serde::encode::write(&mut bytes, key).map_or(0, |()| xxh3_64(&bytes))
}

impl<M: Model, K: Columns> IndexOf<M, K> {
    pub const fn new(nth: usize, key_of: fn(&M) -> K::Value) -> Self {
        Self { nth, key_of, with_rows: false }
    }

    fn access(self) -> &'static Access {
        &M::description().schema().indexes[self.nth]
    }

    fn with_rows(self, with_rows: bool) -> Self {
        Self { with_rows, ..self }
    }
}

impl<DB: Backend, M: Load<DB>, K: Key<DB>> Loader<DB> for IndexOf<M, K> {
    type Model = M;
    type Key = K;
    type Value = Matches<M>;

    fn family(self) -> &'static Family {
        &self.access().family
    }

    fn load<'a>(
        self,
        wire: &'a mut dyn Wire<DB>,
        lookups: &'a [&'a [Value]],
    ) -> BoxFuture<'a, Result<Vec<Matches<M>>>> {
        let Access { selection, columns, .. } = self.access();
        Box::pin(async move {
            if self.with_rows {
                let id = |record: &Cached<M>| (record.primary_key_value(), digest(&(self.key_of)(record)));
                let matches = |rows: Vec<_>| Matches { ids: rows.iter().map(id).collect(), rows: Some(rows) };
                let lists = load_records::<DB, M>(wire, selection, lookups, false).await?;
                return Ok(lists.into_iter().map(matches).collect());
            }
            let mut lists = vec![Matches::default(); lookups.len()];
            let mut sink = |lookup: usize, row: &AnyRow<'_, DB>| {
                lists[lookup].ids.push((M::Key::read(row, 0)?, digest(&K::read(row, M::Key::WIDTH)?)));
                Ok(())
            };
            selection.run(wire, &Pick::Columns(columns), lookups, &mut sink).await?;
            Ok(lists)
        })
    }

    fn encode(self, matches: &Matches<M>, out: &mut Encoder<'_>) -> Result<bool, Unfit> {
        out.list(&matches.ids, |id, out| out.plain(id)).map(|()| !matches.ids.is_empty())
    }

    fn decode(self, from: &mut Decoder<'_>) -> Result<Matches<M>, Unfit> {
        Ok(Matches { ids: from.list(Decoder::plain)?, rows: None })
    }

    fn keep(self, matches: &Matches<M>) -> Option<Held<M>> {
        Some(Held::Ids(matches.ids.clone()))
    }

    fn restore(self, held: &Held<M>) -> Option<Matches<M>> {
        if let Held::Ids(ids) = held { Some(Matches { ids: ids.clone(), rows: None }) } else { None }
    }
}

type Lists<K, T> = Vec<(<K as Columns>::Value, Vec<T>)>;

impl<M: Model, K: Columns<Value: Serialize>> IndexOf<M, K> {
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
        Request::later(move |cache| {
            let (view, tier) = (&cache.0, cache.0.common.tiers.of::<M>());
            let hint_key = match &keys[..] {
                [key] if tier.is_none() => LocalKey::new(view.namespace, &self.access().family, key),
                _ => None,
            };
            let hint = hint_key.as_ref().and_then(|key| view.common.hints.get(key));
            let guess = hint.as_ref().and_then(|hint| Decoder::new(hint).list(Decoder::plain).ok());
            // Rows can stand in during an outage only if they went through their own entries.
            let falls_back = tier.is_some_and(|tier| tier.kept.options.stale_for.is_some());
            let both = (
                entries(self.with_rows(!falls_back), keys, Mode::Fill),
                entries(Rows::<M>::LOADER, guess.unwrap_or_default(), Mode::Peek),
            );
            Request::<DB, (_, _)>::from(both).then(move |((keys, found), (_, peeked)), cache| {
                let mut found: Vec<Matches<M>> = found.into_iter().map(Option::unwrap_or_default).collect();
                if let (Some(key), [only]) = (hint_key, &mut found[..]) {
                    let actual = hint_of(&only.ids);
                    if actual != hint {
                        match actual {
                            Some(actual) => cache.0.common.hints.insert(key, actual),
                            None => _ = cache.0.common.hints.remove(&key),
                        }
                    } else if only.rows.is_none() && hint.is_some() {
                        only.rows = self.verified(&only.ids, peeked.into_iter().map(Option::flatten));
                    }
                }
                Ok(self.complete(keys, found))
            })
        })
    }

    /// As [`records`](Self::records), for lookups that stand for keys. One with no key finds nothing.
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

    pub fn page<DB: Backend>(self, key: K::Value, page: Page<Id<M>>) -> Request<DB, Paged<Cached<M>>>
    where
        M: Load<DB>,
        K: Key<DB>,
    {
        let by_id = M::description().indexes[self.nth].order.is_empty();
        entries(self, vec![key], Mode::Fill).then(move |(_, mut found), _| {
            let mut ids = found.pop().flatten().unwrap_or_default().ids;
            let (total, window) = (ids.len(), page.window::<DB, M, _>(&ids, |(id, _)| id, by_id)?);
            let (ids, digests): (Vec<_>, Vec<_>) = ids.drain(window).unzip();
            Ok(rows::<DB, M>(ids).map(move |rows| {
                // A row that has just left the list is dropped, and the page is that much shorter.
                let belongs =
                    |(row, sum): (Option<Cached<M>>, u64)| row.filter(|row| digest(&(self.key_of)(row)) == sum);
                Paged { records: rows.into_iter().zip(digests).filter_map(belongs).collect(), total }
            }))
        })
    }

    pub fn auditor<DB: Backend>(self) -> Auditor<DB>
    where
        M: Load<DB>,
        K: Key<DB>,
    {
        Auditor::of(self)
    }

    /// The rows, if each is there and still has the values that it was listed for. An index and its
    /// rows are read at different moments, and a write may fall between them.
    fn verified(self, ids: &[(Id<M>, u64)], rows: impl Iterator<Item = Option<Cached<M>>>) -> Option<Vec<Cached<M>>> {
        let rows: Vec<_> = rows.take(ids.len()).collect();
        let belongs =
            |(row, (_, sum)): (Option<Cached<M>>, &(_, u64))| row.filter(|row| digest(&(self.key_of)(row)) == *sum);
        (rows.len() == ids.len()).then(|| rows.into_iter().zip(ids).map(belongs).collect())?
    }

    /// Fetches the rows that are not in hand, and asks the database about lists that they belie.
    fn complete<DB: Backend>(self, keys: Vec<K::Value>, found: Vec<Matches<M>>) -> Request<DB, Lists<K, Cached<M>>>
    where
        M: Load<DB>,
        K: Key<DB>,
    {
        if found.iter().all(|matches| matches.rows.is_some() || matches.ids.is_empty()) {
            return Request::ready(
                keys.into_iter().zip(found.into_iter().map(|one| one.rows.unwrap_or_default())).collect(),
            );
        }
        let lacking = found.iter().filter(|matches| matches.rows.is_none());
        let ids = lacking.flat_map(|matches| &matches.ids).map(|(id, _)| id.clone()).collect();
        rows::<DB, M>(ids).then(move |rows, _| {
            let (mut rows, mut sure, mut doubted) = (rows.into_iter(), Vec::new(), Vec::new());
            for (key, matches) in keys.into_iter().zip(found) {
                match matches.rows.or_else(|| self.verified(&matches.ids, rows.by_ref())) {
                    Some(list) => sure.push(Some((key, list))),
                    None => {
                        sure.push(None);
                        doubted.push(key);
                    }
                }
            }
            Ok(entries(self.with_rows(true), doubted, Mode::Replace).map(|(keys, found)| {
                let lists =
                    found.into_iter().map(|matches| matches.and_then(|matches| matches.rows).unwrap_or_default());
                let mut asked = keys.into_iter().zip(lists);
                sure.into_iter().filter_map(|list| list.or_else(|| asked.next())).collect()
            }))
        })
    }
}

fn hint_of<I: Serialize>(ids: &[(I, u64)]) -> Option<Bytes> {
    let mut hint = Vec::new();
    let useful =
        (1..=LONGEST_HINT).contains(&ids.len()) && Encoder(&mut hint).list(ids, |(id, _), out| out.plain(id)).is_ok();
    useful.then(|| hint.into())
}
