//! The cached tables that a barrier knows, and the last commit that may have changed each.
//!
//! Tables are only ever added, so an index into this list stays valid while tables are named and dropped.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};

use super::Debt;
use super::reach::Reached;
use crate::dialect::Tables;
use crate::entry::Keyspace;
use crate::key::TableName;
use crate::registry::Registry;

struct Table {
    name: TableName,
    /// Its name in the catalog, once the database has been seen to have it.
    name_here: Option<String>,
    last: AtomicU64,
    last_succeeded: AtomicU64,
}

#[derive(Default)]
pub(super) struct CachedTables {
    all: Vec<Table>,
    /// For each keyspace, by the stem of its keys: the indexes in `all` of the tables whose writes expire it.
    writers: HashMap<String, Vec<usize>>,
}

impl CachedTables {
    /// Adds the tables of `registry`. `found` holds those that exist in the database. Returns whether any table is new.
    pub(super) fn learn(&mut self, registry: &Registry, found: &Tables) -> bool {
        let before = self.all.len();
        for plan in registry.plans() {
            let place = self.all.iter().position(|table| table.name == plan.table).unwrap_or_else(|| {
                let name = plan.table.clone();
                self.all.push(Table { name, name_here: None, last: 0.into(), last_succeeded: 0.into() });
                self.all.len() - 1
            });
            if let Some(info) = found.get(&plan.table) {
                self.all[place].name_here = Some(info.name.name.clone());
            }
            for target in &plan.targets {
                let writers = self.writers.entry(target.keyspace.stem()).or_default();
                writers.extend((!writers.contains(&place)).then_some(place));
            }
        }
        self.all.len() > before
    }

    /// The index and the catalog name of each table that exists in the database.
    pub(super) fn here(&self) -> impl Iterator<Item = (usize, &str)> {
        self.all.iter().enumerate().filter_map(|(place, table)| Some((place, table.name_here.as_deref()?)))
    }

    /// The tables that the entries of `keyspace` depend on, or every table if the keyspace is not known.
    fn under(&self, keyspace: &Keyspace) -> impl Iterator<Item = &Table> {
        let marks = &keyspace.restricted_as;
        marks.iter().copied().chain(marks.is_empty().then_some(keyspace)).flat_map(|part| {
            let known = self.writers.get(&part.stem);
            let in_doubt = if known.is_some() { &[][..] } else { &self.all };
            known.into_iter().flatten().map(|place| &self.all[*place]).chain(in_doubt)
        })
    }

    pub(super) fn has_any_under(&self, keyspace: &Keyspace) -> bool {
        self.under(keyspace).any(|table| table.name_here.is_some())
    }

    /// Whether `keyspace` depends on any of the tables that were `reached`.
    pub(super) fn has_reached(&self, reached: &Reached, keyspace: &Keyspace) -> bool {
        let Reached::Tables(places) = reached else { return true };
        self.under(keyspace).any(|table| places.iter().any(|place| std::ptr::eq(&self.all[*place], table)))
    }

    pub(super) fn note_commit(&self, number: u64, succeeded: bool, reached: &Reached) {
        let note = |table: &Table| {
            table.last.store(number, Ordering::SeqCst);
            table.last_succeeded.fetch_max(if succeeded { number } else { 0 }, Ordering::SeqCst);
        };
        match reached {
            Reached::Tables(places) => places.iter().for_each(|place| note(&self.all[*place])),
            Reached::All => self.all.iter().for_each(note),
        }
    }

    pub(super) fn debt(&self, keyspaces: &[&Keyspace]) -> Debt {
        let of = |table: &Table| Debt {
            last: table.last.load(Ordering::SeqCst),
            last_succeeded: table.last_succeeded.load(Ordering::SeqCst),
        };
        keyspaces.iter().flat_map(|keyspace| self.under(keyspace)).map(of).fold(Debt::default(), Debt::and)
    }
}
