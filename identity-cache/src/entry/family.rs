use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::Entries;
use crate::key::{FamilyName, Spelling, Values, spell};
use crate::store::Key;

/// One build's way of filling and reading the entries of a [`FamilyName`].
#[derive(Debug)]
pub struct Family {
    pub(crate) name: FamilyName,
    pub(crate) stem: String,
    /// The schema hash: builds that agree on it can read each other's values.
    pub(crate) shape: u64,
    /// The label of its metrics.
    pub(crate) model: &'static str,
    pub(crate) ttl: Option<Duration>,
    pub(crate) cache_absence: bool,
    /// The last read found nothing, so the next one asks for its lease straight away.
    pub(super) cold: AtomicBool,
}

impl Family {
    pub(crate) fn new(name: FamilyName, shape: u64, model: &'static str) -> Self {
        let (stem, cold) = (name.stem(), AtomicBool::new(false));
        Self { name, stem, shape, model, ttl: None, cache_absence: true, cold }
    }
}

/// One entry of a family.
#[derive(Debug, Clone)]
pub struct Lookup {
    pub(crate) values: Values,
    pub(crate) key: Key,
    /// Tells apart the lookups that fold to one key.
    pub(crate) spelling: Spelling,
    /// Keys, besides its generations, whose deletion ends the entry.
    pub(crate) marks: Vec<Key>,
}

impl Entries {
    pub(crate) fn lookup(&self, family: &Family, values: Values) -> Lookup {
        Lookup { key: self.key(family, &values), spelling: spell(&values), values, marks: Vec::new() }
    }

    /// The generations that govern the entries of `family` on the shard of `key`.
    pub(crate) fn generations(&self, family: &Family, key: &Key) -> [Key; 2] {
        let namespace = Key { text: self.generation.clone(), store: key.store, shard: key.shard };
        [namespace, key.beside(self.namespace.generation(&family.stem))]
    }
}
