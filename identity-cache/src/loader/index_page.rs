//! One page of an index's list.

use std::any::TypeId;

use super::buffer::KeyspaceLoader;
use super::head::{Head, IndexHead};
use super::hint::Hint;
use super::index::IndexOf;
use super::page::{Page, Paged};
use super::request::{Request, entries, with_cache};
use super::rows::{Rows, rows};
use crate::database::Backend;
use crate::entry::{Mode, Scope};
use crate::key::spell;
use crate::local::LocalKey;
use crate::model::{Cached, Columns, Id, Key, Load, Model};

/// The most ids in a page's hint. The rows of a longer page are not worth fetching speculatively.
const LONGEST_HINT: usize = 100;

impl<M: Model, K: Columns> IndexOf<M, K> {
    pub fn page<DB: Backend>(self, key: K::Value, page: Page<Id<M>>) -> Request<DB, Paged<Cached<M>>>
    where
        M: Load<DB>,
        K: Key<DB>,
    {
        let access_path = self.access_path();
        let by_id = self.is_in_key_order();
        with_cache(move |cache| {
            let lookup = K::values(&key)?;
            let name = [&spell(&lookup)[..], &page.digest::<DB, M>().to_le_bytes()].concat();
            let name = LocalKey::of_bytes(cache.partition(Scope::NONE), &access_path.keyspace, &name);
            let mut hint = Hint::under(name.filter(|_| cache.tiers().of(TypeId::of::<M>()).is_none()), &cache);
            let guess = entries(Rows::<M>::LOADER, hint.ids::<DB, M>().unwrap_or_default(), Mode::Peek);
            let both = Request::<DB, (_, _)>::from((entries(IndexHead(self), vec![key], Mode::Fill), guess));
            Ok(both.then(move |((_, mut found), (_, guessed))| {
                let mut head = found.pop().flatten().unwrap_or(Head { items: Vec::new(), total: 0 });
                let total = head.total;
                let Some(window) = page.within::<DB, M, _>(&head, |(id, _)| id, by_id)? else {
                    return page.beyond_head::<DB, M>(&access_path.selection, lookup, by_id, total);
                };
                let is_right = hint.holds::<DB, M>(&head.items[window.clone()], LONGEST_HINT, &cache);
                let in_hand: Option<Vec<_>> = guessed.into_iter().collect::<Option<_>>().filter(|_| is_right);
                let (ids, digests): (Vec<_>, Vec<_>) = head.items.drain(window).unzip();
                Ok(rows::<DB, M>(if in_hand.is_some() { Vec::new() } else { ids }).map(move |fetched| {
                    // A row that has just left the list is dropped, and the page is that much shorter.
                    let belongs = |(row, sum): (Option<Cached<M>>, u64)| row.filter(|row| self.digest_of(row) == sum);
                    let records = in_hand.unwrap_or(fetched).into_iter().zip(digests).filter_map(belongs).collect();
                    Paged { records, total }
                }))
            }))
        })
    }
}
