//! All the stores of one cache: which holds a key, and which can be used now.
//!
//! This file finds the place of a key. `dispatch.rs` sends commands there, and `expiry.rs` sends the deletes that
//! must not be lost. `health.rs` and `recovery.rs` look after a server that fails. `merge.rs` joins the reads of
//! concurrent tasks.

mod dispatch;
mod examine;
mod expiry;
mod health;
#[cfg(feature = "async")]
mod merge;
mod recovery;
mod scan;

use std::collections::HashMap;
use std::sync::Arc;

pub(crate) use self::examine::{Examination, Trouble};
pub use self::expiry::FailedExpiry;
use self::expiry::FailureHook;
use self::health::Health;
use self::recovery::{DeliveryHook, Server, Surroundings};
use super::command::{Key, StoreClient, StoreId};
use super::location::{Location, StoreOptions};
use crate::error::Result;
use crate::key::{KeyText, Namespace, TableName};
use crate::stats::Meter;

/// The stores that a cache was built with, and their settings.
#[derive(Clone)]
pub(crate) struct RouterOptions {
    pub(crate) default: Location,
    pub(crate) by_table: Vec<(TableName, Location)>,
    pub(crate) store: StoreOptions,
    pub(crate) pending_expiry_limit: usize,
    pub(crate) on_failure: Option<FailureHook>,
}

/// One open store, and the state of each of its servers.
struct Mounted {
    client: Arc<dyn StoreClient>,
    servers: Vec<Arc<Server>>,
    /// One for each server, if they are on a network.
    #[cfg(feature = "async")]
    mergers: Vec<Arc<merge::Merger>>,
    /// The store is inside this process.
    is_private: bool,
}

/// Sends each command to the store and the server that hold its key, and passes over servers that are down.
pub(crate) struct StoreRouter {
    stores: Vec<Mounted>,
    by_table: HashMap<TableName, StoreId>,
    on_failure: Option<FailureHook>,
    meter: Arc<Meter>,
    surroundings: Arc<Surroundings>,
}

impl StoreRouter {
    /// `on_delivered` is called with the keys that are deleted outside [`expire`](Self::expire): queued expiries, and
    /// the generations that are dropped when a server is replaced.
    pub(crate) fn open(options: RouterOptions, meter: Arc<Meter>, on_delivered: DeliveryHook) -> Result<Self> {
        let surroundings = Arc::new(Surroundings::new(meter.clone(), options.store.timeout, on_delivered));
        let mount = |location: &Location, store: StoreId| -> Result<Mounted> {
            let client = location.open(&options.store)?;
            let server = |(nth, name)| {
                let health = Health::new(name, options.pending_expiry_limit, meter.clone());
                Server::new(health, client.clone(), store, nth, surroundings.clone())
            };
            Ok(Mounted {
                servers: client.servers().into_iter().enumerate().map(server).collect(),
                #[cfg(feature = "async")]
                mergers: (client.servers().iter().filter(|_| client.is_remote()))
                    .map(|_| merge::Merger::new(client.clone(), meter.clone(), options.store.timeout))
                    .collect(),
                client,
                is_private: location.is_memory(),
            })
        };
        let mut stores = vec![mount(&options.default, StoreId::DEFAULT)?];
        let mut by_table = HashMap::new();
        for (table, location) in &options.by_table {
            by_table.insert(table.clone(), StoreId(stores.len()));
            stores.push(mount(location, StoreId(stores.len()))?);
        }
        Ok(Self { stores, by_table, on_failure: options.on_failure, meter, surroundings })
    }

    /// Records a namespace that this process uses, so that its entries can be dropped if a server restarts or is
    /// replaced.
    pub(crate) fn register(&self, namespace: &Namespace) {
        self.surroundings.register(namespace.generation(""));
    }

    pub(crate) fn stores(&self) -> impl Iterator<Item = StoreId> + use<> {
        (0..self.stores.len()).map(StoreId)
    }

    pub(crate) fn any_down(&self) -> bool {
        self.stores.iter().flat_map(|store| &store.servers).any(|server| server.health.is_down())
    }

    pub(crate) fn store_of(&self, table: &TableName) -> StoreId {
        self.by_table.get(table).copied().unwrap_or(StoreId::DEFAULT)
    }

    pub(crate) fn is_private(&self, store: StoreId) -> bool {
        self.stores[store.0].is_private
    }

    /// Whether no store is inside this process, so that another process can expire all that this one would.
    pub(crate) fn shares_all_stores(&self) -> bool {
        !self.stores.iter().any(|store| store.is_private)
    }

    /// Differs between caches that send some table to different shared stores. It is zero if all go to the default one.
    pub(crate) fn routing_hash(&self) -> u64 {
        let shared = self.by_table.iter().filter(|(_, store)| !self.is_private(**store));
        let route = |(table, store): (&TableName, &StoreId)| {
            format!("{table} {}", self.stores[store.0].client.servers().join(" "))
        };
        shared.map(route).fold(0, |hash, route| hash ^ xxhash_rust::xxh3::xxh3_64(route.as_bytes()))
    }

    pub(crate) fn locate(&self, store: StoreId, text: &str) -> Key {
        Key { shard: self.stores[store.0].client.shard_of(text), text: text.into(), store }
    }

    /// The copies of a key that each shard holds for itself.
    pub(crate) fn on_every_shard(&self, store: StoreId, text: KeyText) -> impl Iterator<Item = Key> {
        let shards = 0..self.stores[store.0].client.shards();
        shards.map(move |shard| Key { text: text.clone(), store, shard })
    }

    fn server_of(&self, key: &Key) -> usize {
        self.stores[key.store.0].client.server_of(key.shard)
    }

    fn server(&self, key: &Key) -> &Arc<Server> {
        &self.stores[key.store.0].servers[self.server_of(key)]
    }

    fn health(&self, key: &Key) -> &Health {
        &self.server(key).health
    }
}
