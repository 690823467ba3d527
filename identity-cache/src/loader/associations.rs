//! Loading a record's associations with it, and following them afterwards.

use diesel::QueryResult;

use super::head::{AssociationHead, Head, OwnerOrHead};
use super::page::{Page, Paged};
use super::prefetch::{Owner, Prefetch};
use super::request::{Request, entries};
use super::rows::{Extent, load_lists, rows};
use crate::database::{AnyRow, Backend, Pick, SqlExecutor};
use crate::entry::Mode;
use crate::io_mode::BoxFuture;
use crate::key::{Value, Values};
use crate::model::{Cached, Description, Id, Load, Model, Read, Record, Write, digest_of_id};

#[doc(hidden)]
pub fn owner_keys<DB: Backend, M: Model<Key: Write<DB>>>(rows: &[M]) -> QueryResult<Vec<Values>> {
    rows.iter().map(|row| M::Key::values(&row.primary_key_value())).collect()
}

fn slices(owners: &[Values]) -> Vec<&[Value]> {
    owners.iter().map(Values::as_slice).collect()
}

/// For each owner, the records of the `nth` association of `model`.
#[doc(hidden)]
pub fn load_embedded<'a, DB: Backend, C: Load<DB>>(
    executor: &'a mut dyn SqlExecutor<DB>,
    model: &'static Description,
    nth: usize,
    owners: &'a [Values],
) -> BoxFuture<'a, QueryResult<Vec<Vec<Cached<C>>>>> {
    let (selection, _) = &model.schema().associations[nth];
    let extent = if model.associations[nth].one { Extent::First } else { Extent::All };
    Box::pin(async move { load_lists::<DB, C>(executor, selection, &slices(owners), extent).await })
}

/// For each owner, the ids of the `nth` association of `model`.
#[doc(hidden)]
pub fn load_ids<'a, DB: Backend, C: Model<Key: Read<DB>>>(
    executor: &'a mut dyn SqlExecutor<DB>,
    model: &'static Description,
    nth: usize,
    owners: &'a [Values],
) -> BoxFuture<'a, QueryResult<Vec<Vec<Id<C>>>>> {
    let (selection, columns) = &model.schema().associations[nth];
    Box::pin(async move {
        let mut lists = vec![Vec::new(); owners.len()];
        let mut sink = |owner: usize, row: &AnyRow<'_, DB>| C::Key::read(row, 0).map(|id| lists[owner].push(id));
        selection.run(executor, &Pick::columns(columns), &slices(owners), &mut sink).await?;
        Ok(lists)
    })
}

/// Prefetches the parent of each row. `id_of` gives the id that a row refers to, if any.
#[doc(hidden)]
pub fn belongs_to<DB: Backend, M: Model, P: Load<DB>>(
    id_of: fn(&M) -> Option<Id<P>>,
) -> Prefetch<DB, M, Option<Cached<P>>> {
    Prefetch(Box::new(move |owners| {
        let lists = owners.iter().map(|owner| Vec::from_iter(id_of(owner.row))).collect();
        lists_of::<DB, P>(lists).map(|lists| lists.into_iter().map(|mut list| list.pop()).collect())
    }))
}

/// Fetches the records for each list of ids, leaving out those that no longer exist.
fn lists_of<DB: Backend, C: Load<DB>>(lists: Vec<Vec<Id<C>>>) -> Request<DB, Vec<Vec<Cached<C>>>> {
    let lengths: Vec<usize> = lists.iter().map(Vec::len).collect();
    rows::<DB, C>(lists.into_iter().flatten().collect()).map(|rows| {
        let mut rows = rows.into_iter();
        lengths.into_iter().map(|length| rows.by_ref().take(length).flatten().collect()).collect()
    })
}

/// Each owner's cached record: the one that the caller already holds if it passes `good`, and otherwise one fetched
/// now.
fn cached<DB: Backend, M: Load<DB>>(
    owners: &[Owner<'_, M>],
    good: fn(&Owner<'_, M>) -> bool,
) -> Request<DB, Vec<Option<Cached<M>>>> {
    let local: Vec<_> = owners.iter().map(|owner| owner.cached.filter(|_| good(owner)).cloned()).collect();
    let lacking = owners.iter().zip(&local).filter(|(_, local)| local.is_none());
    rows::<DB, M>(lacking.map(|(owner, _)| owner.row.primary_key_value()).collect()).map(|fetched| {
        let mut fetched = fetched.into_iter();
        local.into_iter().map(|local| local.or_else(|| fetched.next()?)).collect()
    })
}

#[doc(hidden)]
pub fn embedded<DB: Backend, M: Load<DB>, C: Clone + Send + 'static>(
    of: fn(&Cached<M>) -> &[C],
) -> Prefetch<DB, M, Vec<C>> {
    Prefetch(Box::new(move |owners| {
        let list = move |owner: Option<Cached<M>>| owner.map(|owner| of(&owner).to_vec()).unwrap_or_default();
        cached(owners, |_| true).map(move |owners| owners.into_iter().map(list).collect())
    }))
}

#[doc(hidden)]
pub fn referenced<DB: Backend, M: Load<DB>, C: Load<DB>>(
    ids_of: fn(&Cached<M>) -> &[Id<C>],
) -> Prefetch<DB, M, Vec<Cached<C>>> {
    Prefetch(Box::new(move |owners| follow::<DB, M, C>(owners, ids_of)))
}

#[doc(hidden)]
pub fn page_of_referenced<DB: Backend, M: Load<DB>, C: Load<DB>>(
    record: &impl Record<Model = M>,
    nth: usize,
    ids_of: fn(&Cached<M>) -> &[Id<C>],
    page: Page<Id<C>>,
) -> Request<DB, Paged<Cached<C>>> {
    let by_id = C::description().lists_by_key(M::description().associations[nth].order);
    let loader = AssociationHead::<M, C> { nth, ids_of };
    let (row, local) = record.parts();
    // As in `follow`: the page is guessed from the ids in the caller's record, and its rows are fetched in the same
    // round as the owner's current entry.
    let guess = |head: Head<Id<C>>| Some(head.items[page.within::<DB, C, _>(&head, |id| id, by_id).ok()??].to_vec());
    let guessed = guess(loader.head::<DB>(OwnerOrHead::Owner(local.cloned()))).unwrap_or_default();
    let digests = digests_of::<DB, C>(&guessed);
    let both = (rows::<DB, C>(guessed), entries(loader, vec![row.primary_key_value()], Mode::Fill));
    Request::<DB, (_, _)>::from(both).then(move |(guessed, (owner_ids, mut found))| {
        let head = loader.head::<DB>(found.pop().flatten().unwrap_or(OwnerOrHead::Owner(None)));
        let total = head.total;
        let Some(window) = page.within::<DB, C, _>(&head, |id| id, by_id)? else {
            return page.beyond_head::<DB, C>(loader.selection(), M::Key::values(&owner_ids[0])?, by_id, total);
        };
        let ids = &head.items[window];
        let (known, lacking) = match digests_of::<DB, C>(ids) == digests {
            true => (guessed, Vec::new()),
            false => (Vec::new(), ids.to_vec()),
        };
        let records = move |fetched| known.into_iter().chain(fetched).flatten().collect();
        Ok(rows::<DB, C>(lacking).map(move |fetched| Paged { records: records(fetched), total }))
    })
}

fn digests_of<DB: Backend, C: Load<DB>>(ids: &[Id<C>]) -> Vec<u64> {
    ids.iter().map(digest_of_id::<DB, C>).collect()
}

/// The ids in a record that the caller holds are as old as that record. So its entry is read again,
/// and in the same round the old ids are fetched on the chance that they are still right.
fn follow<DB: Backend, M: Load<DB>, C: Load<DB>>(
    owners: &[Owner<'_, M>],
    ids_of: fn(&Cached<M>) -> &[Id<C>],
) -> Request<DB, Vec<Vec<Cached<C>>>> {
    let guessed: Vec<_> = owners.iter().map(|owner| owner.cached.map(ids_of).unwrap_or_default().to_vec()).collect();
    let digests: Vec<_> = guessed.iter().map(|ids| digests_of::<DB, C>(ids)).collect();
    let both = (cached(owners, |owner| owner.current), lists_of::<DB, C>(guessed));
    Request::<DB, (_, _)>::from(both).then(move |(owners, mut lists)| {
        let mut places = Vec::new();
        let mut changed = Vec::new();
        for (at, owner) in owners.iter().enumerate() {
            let ids = owner.as_ref().map(ids_of).unwrap_or_default();
            if digests_of::<DB, C>(ids) != digests[at] {
                places.push(at);
                changed.push(ids.to_vec());
            }
        }
        Ok(lists_of::<DB, C>(changed).map(move |fetched| {
            places.into_iter().zip(fetched).for_each(|(at, list)| lists[at] = list);
            lists
        }))
    })
}
