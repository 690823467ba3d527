//! The stores that the suite runs on.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use identity_cache::store::{Expected, Store, StoreError, Write};
use identity_cache::{Cache, CacheBuilder};

use crate::{Proxy, Server, server_url};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StoreKind {
    Memory,
    Memcached,
    Redis,
}

/// So long that a busy machine does not trip a breaker by chance.
pub const PATIENT: Duration = Duration::from_secs(20);

/// A cache in which nothing happens by the clock on the wall, so that queries can be counted.
pub fn builder() -> CacheBuilder {
    Cache::builder().timeout(PATIENT).check_interval(Duration::from_secs(3600))
}

impl StoreKind {
    /// The server that all tests share.
    pub fn url(self) -> String {
        match self {
            Self::Memory => "memory://".into(),
            Self::Memcached => server_url("IDENTITY_CACHE_MEMCACHED"),
            Self::Redis => server_url("IDENTITY_CACHE_REDIS"),
        }
    }
}

/// A [`Store`] whose contents a test can see and change.
#[derive(Clone, Default)]
pub struct Map {
    pub items: Arc<Mutex<BTreeMap<String, Vec<u8>>>>,
    pub ttls: Arc<Mutex<BTreeMap<String, Duration>>>,
    pub deleted: Arc<Mutex<Vec<String>>>,
    cut: Arc<AtomicBool>,
}

impl Map {
    /// All keys but those that describe the database.
    pub fn entry_keys(&self) -> Vec<String> {
        self.items
            .lock()
            .unwrap()
            .keys()
            .filter(|key| ![":~tables", ":~history:", ":~log:"].iter().any(|name| key.contains(name)))
            .cloned()
            .collect()
    }

    fn reachable(&self) -> Result<(), StoreError> {
        if self.cut.load(Ordering::SeqCst) { Err("cut off".into()) } else { Ok(()) }
    }
}

impl Store for Map {
    fn read(&self, keys: &[&str]) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
        self.reachable()?;
        let items = self.items.lock().unwrap();
        Ok(keys.iter().map(|key| items.get(*key).cloned()).collect())
    }

    fn write(&self, writes: &[Write<'_>]) -> Result<Vec<bool>, StoreError> {
        self.reachable()?;
        let mut items = self.items.lock().unwrap();
        let apply = |write: &Write<'_>| {
            let held = items.get(write.key).map_or(Expected::Nothing, |held| Expected::Value(held));
            if ![Expected::Anything, held].contains(&write.expected) {
                return false;
            }
            if let Some(value) = write.value {
                items.insert(write.key.into(), value.into());
                self.ttls.lock().unwrap().insert(write.key.into(), write.ttl);
            } else {
                items.remove(write.key);
                self.deleted.lock().unwrap().push(write.key.into());
            }
            true
        };
        Ok(writes.iter().map(apply).collect())
    }

    fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        Ok(self.items.lock().unwrap().keys().filter(|key| key.starts_with(prefix)).cloned().collect())
    }
}

/// A store that one test owns. A [`Map`] stands in for the memory store, which nothing can reach.
pub enum OwnStore {
    Map(Map),
    Memcached(Server, Proxy),
    Redis(Server, Proxy),
}

impl OwnStore {
    pub fn start(kind: StoreKind) -> Self {
        let proxied = |server: Server, variant: fn(Server, Proxy) -> Self| {
            let proxy = Proxy::to(&server.address());
            variant(server, proxy)
        };
        match kind {
            StoreKind::Memory => Self::Map(Map::default()),
            StoreKind::Memcached => proxied(Server::memcached(&[]), Self::Memcached),
            StoreKind::Redis => proxied(Server::redis(""), Self::Redis),
        }
    }

    /// Each cache that is built from it stands for one process.
    pub fn builder(&self) -> CacheBuilder {
        let builder = builder();
        match self {
            Self::Map(map) => builder.custom_store(map.clone()),
            Self::Memcached(_, proxy) => builder.store(format!("memcache://{}", proxy.address)),
            Self::Redis(_, proxy) => builder.store(format!("redis://{}", proxy.address)),
        }
    }

    pub fn set_cut(&self, cut: bool) {
        match self {
            Self::Map(map) => map.cut.store(cut, Ordering::SeqCst),
            Self::Memcached(_, proxy) | Self::Redis(_, proxy) => proxy.set_cut(cut),
        }
    }

    pub fn flush(&self) {
        match self {
            Self::Map(map) => map.items.lock().unwrap().clear(),
            Self::Memcached(server, _) => assert_eq!(server.tell(b"flush_all\r\n"), "OK\r\n"),
            Self::Redis(server, _) => server.ask("FLUSHALL"),
        }
    }

    pub fn get(&self, key: &str) -> Option<Vec<u8>> {
        match self {
            Self::Map(map) => map.items.lock().unwrap().get(key).cloned(),
            Self::Memcached(server, _) => {
                memcache::exp::MetaClient::connect(server.address()).unwrap().get(key).send().unwrap().value
            }
            Self::Redis(server, _) => server.ask(&format!("GET {key}")),
        }
    }

    pub fn put(&self, key: &str, value: &[u8]) {
        match self {
            Self::Map(map) => drop(map.items.lock().unwrap().insert(key.into(), value.into())),
            Self::Memcached(server, _) => {
                let request = [format!("set {key} 0 0 {}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat();
                assert_eq!(server.tell(&request), "STORED\r\n");
            }
            Self::Redis(server, _) => redis::cmd("SET").arg(key).arg(value).exec(&mut server.connect()).unwrap(),
        }
    }
}
