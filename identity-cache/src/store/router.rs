//! All the stores of one cache: which holds a key, and which can be used now.

use std::collections::HashMap;
use std::sync::Arc;

use smallvec::SmallVec;

use super::command::{Action, Command, Fault, Key, MOST_COMMANDS, Response, StoreClient};
use super::health::Health;
use super::recovery::{DeliveryHook, Server, Surroundings};
use super::url::{Location, StoreOptions};
use crate::error::{Error, Result};
use crate::io_mode::IoMode;
use crate::key::{KeyText, Namespace, TableName, is_generation};
use crate::stats::{Count, Meter};

/// As [`MOST_COMMANDS`], for the values that are written.
const MOST_BYTES: usize = 4 << 20;

/// Expiries that a server did not confirm. The cache keeps trying for as long as it lives; save the
/// keys to have them outlast the process, and replay them with
/// [`Cache::expire_keys`](crate::Cache::expire_keys).
///
/// ```
/// # include!("../doctest_setup.rs");
/// # fn main() -> identity_cache::Result<()> {
/// # struct Down;
/// # impl identity_cache::store::Store for Down {
/// #     fn read(&self, _: &[&str]) -> Result<Vec<Option<Vec<u8>>>, identity_cache::store::StoreError> { Err("down".into()) }
/// #     fn write(&self, _: &[identity_cache::store::Write<'_>]) -> Result<Vec<bool>, identity_cache::store::StoreError> { Err("down".into()) }
/// # }
/// let (save, saved) = std::sync::mpsc::channel();
/// let builder = Cache::builder().custom_store(Down).on_failed_expiry(move |failed| drop(save.send(failed.clone())));
/// Review::delete_and_expire(&connect(&builder.build()?)?, 1)?;
/// assert!(saved.recv().unwrap().keys.contains(&"ic::reviews:r:id:1".into()));
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct FailedExpiry {
    /// The server's address.
    pub server: String,
    /// The namespace that the keys belong to.
    pub namespace: String,
    /// The keys. They hold folded column values, so keep them out of logs.
    pub keys: Vec<String>,
}

pub(crate) type FailureHook = Arc<dyn Fn(&FailedExpiry) + Send + Sync>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct StoreId(usize);

impl StoreId {
    pub(crate) const DEFAULT: Self = Self(0);
}

#[derive(Clone)]
pub(crate) struct RouterOptions {
    pub(crate) default: Location,
    pub(crate) by_table: Vec<(TableName, Location)>,
    pub(crate) store: StoreOptions,
    pub(crate) pending_expiry_limit: usize,
    pub(crate) on_failure: Option<FailureHook>,
}

struct Mounted {
    client: Arc<dyn StoreClient>,
    servers: Vec<Arc<Server>>,
    /// It is inside this process.
    is_private: bool,
}

pub(crate) struct StoreRouter {
    stores: Vec<Mounted>,
    by_table: HashMap<TableName, StoreId>,
    on_failure: Option<FailureHook>,
    meter: Arc<Meter>,
    surroundings: Arc<Surroundings>,
}

impl StoreRouter {
    /// `on_delivered` hears of the keys that are deleted later than by [`expire`](Self::expire) itself.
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

    /// Notes a namespace that this process uses, to be dropped from a server that takes another's place.
    pub(crate) fn register(&self, namespace: &Namespace) {
        self.surroundings.register(namespace.generation(""));
    }

    pub(crate) fn stores(&self) -> impl Iterator<Item = StoreId> + use<> {
        (0..self.stores.len()).map(StoreId)
    }

    pub(crate) fn any_down(&self) -> bool {
        self.stores.iter().flat_map(|store| &store.servers).any(|server| server.health.is_down())
    }

    pub(crate) fn all_down(&self) -> bool {
        self.stores.iter().flat_map(|store| &store.servers).all(|server| server.health.is_down())
    }

    pub(crate) fn store_of(&self, table: &TableName) -> StoreId {
        self.by_table.get(table).copied().unwrap_or(StoreId::DEFAULT)
    }

    pub(crate) fn is_private(&self, store: StoreId) -> bool {
        self.stores[store.0].is_private
    }

    pub(crate) fn locate(&self, store: StoreId, text: &str) -> Key {
        Key { shard: self.stores[store.0].client.shard_of(text), text: text.into(), store }
    }

    /// The copies of a key that each shard holds for itself.
    pub(crate) fn on_every_shard(&self, store: StoreId, text: KeyText) -> impl Iterator<Item = Key> {
        let shards = 0..self.stores[store.0].client.shards();
        shards.map(move |shard| Key { text: text.clone(), store, shard })
    }

    /// Sends the commands whose servers are up, and fails the others at once.
    pub(crate) async fn exchange(&self, io_mode: IoMode, commands: &[Command]) -> Vec<Response> {
        self.send(io_mode, commands, Health::is_down).await
    }

    /// Deletes keys of one namespace. What is not confirmed is queued.
    pub(crate) async fn expire(
        &self,
        io_mode: IoMode,
        keys: &[Key],
        models: &[&'static str],
        namespace: &Namespace,
    ) -> bool {
        let commands: Vec<_> = keys.iter().cloned().map(Command::delete).collect();
        // A failed read does not keep a delete from being tried: other processes may be reading.
        let responses = self.send(io_mode, &commands, Health::is_hanging).await;
        let mut failed: HashMap<(StoreId, usize), (Vec<Key>, Vec<Fault>)> = HashMap::new();
        for ((key, model), response) in keys.iter().zip(models).zip(responses) {
            let sent = matches!(response, Response::Done);
            self.meter.count(if sent { Count::ExpirySent } else { Count::ExpiryFailed }, model, 1);
            if !sent {
                let (keys, faults) = failed.entry((key.store, self.server_of(key))).or_default();
                keys.push(key.clone());
                if let Response::Failed(fault) = response
                    && !faults.contains(&fault)
                {
                    faults.push(fault);
                }
            }
        }
        for (&(store, server), (keys, faults)) in &failed {
            self.stores[store.0].servers[server].queue(
                keys,
                &namespace.generation(""),
                faults.contains(&Fault::TimedOut),
            );
        }
        for (&(store, server), (keys, faults)) in &failed {
            let server = self.stores[store.0].servers[server].health.name.clone();
            tracing::warn!(server, keys = keys.len(), ?faults, "an expiry failed and was queued");

            if let Some(hook) = &self.on_failure {
                let keys = keys.iter().map(|key| key.text.to_string()).collect();
                hook(&FailedExpiry { server, namespace: namespace.name().into(), keys });
            }
        }
        failed.is_empty()
    }

    /// Up to `limit` keys of entries that start with `prefix`, drawn evenly from all that there are.
    pub(crate) async fn scan(
        &self,
        io_mode: IoMode,
        store: StoreId,
        prefix: String,
        limit: usize,
    ) -> Result<Vec<String>> {
        let client = self.stores[store.0].client.clone();
        let scan = move || {
            let mut keys = Vec::new();
            let mut seen = 0;
            let scanned = client.scan(&prefix, &mut |key| {
                if is_generation(&key) {
                    return true;
                }
                seen += 1;
                if keys.len() < limit {
                    keys.push(key);
                } else if let Some(place) = keys.get_mut(fastrand::usize(..seen)) {
                    *place = key;
                }
                true
            });
            scanned.map(|()| keys)
        };
        let keys = io_mode.unblock(scan).await.unwrap_or_else(|| Err("it panicked".into()));
        keys.map_err(Error::Store)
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

    async fn send(&self, io_mode: IoMode, commands: &[Command], skip: fn(&Health) -> bool) -> Vec<Response> {
        let whole = self.stores.len() == 1
            && piece_of(commands) == commands.len()
            && !self.stores[0].servers.iter().any(|server| skip(&server.health));
        if whole {
            return self.send_piece(io_mode, StoreId::DEFAULT, commands).await;
        }
        let mut responses = vec![Response::Failed(Fault::Skipped); commands.len()];
        // A server that fails one piece is spared the rest, which would each wait as long.
        let mut failed: Vec<&Health> = Vec::new();
        let mut start = 0;
        while start < commands.len() {
            let piece = start..start + piece_of(&commands[start..]);
            start = piece.end;
            for store in self.stores() {
                let usable = |at: &usize| {
                    let key = &commands[*at].key;
                    let health = self.health(&commands[*at].key);
                    key.store == store && !skip(health) && !failed.iter().any(|other| std::ptr::eq(*other, health))
                };
                let places: Vec<usize> = piece.clone().filter(usable).collect();
                let share: Vec<_> = places.iter().map(|at| commands[*at].clone()).collect();
                for (at, response) in places.into_iter().zip(self.send_piece(io_mode, store, &share).await) {
                    if matches!(response, Response::Failed(Fault::TimedOut)) {
                        failed.push(self.health(&commands[at].key));
                        failed.dedup_by(|one, other| std::ptr::eq(*one, *other));
                    }
                    responses[at] = response;
                }
            }
        }
        responses
    }

    async fn send_piece(&self, io_mode: IoMode, store: StoreId, commands: &[Command]) -> Vec<Response> {
        if commands.is_empty() {
            return Vec::new();
        }
        self.meter.count(Count::RoundTrip, "", 1);
        let Mounted { client, servers, .. } = &self.stores[store.0];
        let made_up: SmallVec<[u64; 4]> = servers.iter().map(|server| server.moves_made_up()).collect();
        let mut responses = client.exchange(io_mode, commands).await;
        responses.resize(commands.len(), Response::Failed(Fault::Unreachable));
        for (server, made_up) in servers.iter().zip(made_up) {
            if server.has_moved_since(made_up) {
                Box::pin(server.void_after_move(io_mode, commands, &mut responses)).await;
            }
            server.note_use();
        }
        let mut any_failed = false;
        for (command, response) in commands.iter().zip(&responses) {
            let Response::Failed(fault) = response else { continue };
            any_failed = true;
            // A full server still serves hits and takes deletes. Any other that refuses a write may have refused
            // another process's expiry, and then its entries are stale.
            if !matches!(fault, Fault::Full | Fault::Skipped) {
                self.server(&command.key).fail(*fault);
            }
        }
        self.meter.count(Count::StoreError, "", any_failed.into());
        responses
    }
}

fn piece_of(commands: &[Command]) -> usize {
    let mut bytes = 0;
    let fits = |command: &&Command| {
        let before = bytes;
        if let Action::Put(put) = &command.action {
            bytes += put.value.len();
        }
        before < MOST_BYTES
    };
    commands.iter().take(MOST_COMMANDS).take_while(fits).count()
}
