//! Notices: small values that processes leave in the store for each other. Losing one costs only speed.

use std::time::Duration;

use bytes::Bytes;

use super::{Entries, LONGEST_TTL, generation};
use crate::io_mode::IoMode;
use crate::store::{Command, Item, Key, Response, StoreId, When};

/// A shared notice is kept on this many shards, so that it outlasts the loss of one server.
const SHARED_COPIES: usize = 2;

/// A notice as it was read, or its absence.
pub(crate) struct Posted {
    key: Key,
    item: Option<Item>,
}

impl Posted {
    pub(crate) fn value(&self) -> Option<&Bytes> {
        self.item.as_ref().map(|item| &item.value)
    }
}

impl Entries {
    /// This cannot collide with a table's keys, because `~` is escaped in table names.
    fn notice_key(&self, name: &str) -> Key {
        self.shared.router.locate(StoreId::DEFAULT, &self.namespace.prefix(&format!("~{name}")))
    }

    /// `None` if there is no such notice, or the store cannot be reached.
    pub(crate) async fn notice(&self, io_mode: IoMode, name: &str) -> Option<Bytes> {
        self.read_notice(io_mode, name).await?.item.map(|item| item.value)
    }

    /// `None` if the store cannot be reached.
    pub(crate) async fn read_notice(&self, io_mode: IoMode, name: &str) -> Option<Posted> {
        self.read_key(io_mode, self.notice_key(name)).await
    }

    async fn read_key(&self, io_mode: IoMode, key: Key) -> Option<Posted> {
        match self.shared.router.send_aside(io_mode, Command::get(key.clone())).await {
            Response::Found(item) => Some(Posted { key, item: Some(item) }),
            Response::Missing => Some(Posted { key, item: None }),
            _ => None,
        }
    }

    pub(crate) async fn post_notice(&self, io_mode: IoMode, name: &str, value: Bytes, ttl: Duration) {
        self.shared.router.send_aside(io_mode, Command::put(self.notice_key(name), value, ttl, When::Always)).await;
    }

    /// Does nothing if another process has posted since `old` was read.
    pub(crate) async fn replace_notice(&self, io_mode: IoMode, old: Posted, value: Bytes, ttl: Duration) {
        let when = old.item.as_ref().map_or(When::Absent, When::unchanged);
        self.shared.router.send_aside(io_mode, Command::put(old.key, value, ttl, when)).await;
    }

    /// The keys of the copies of a notice that belongs to no namespace. They cannot collide with a namespace's keys,
    /// because `~` is escaped in namespace names.
    fn shared_notice_keys(&self, name: &str) -> impl Iterator<Item = Key> {
        self.shared.router.on_every_shard(StoreId::DEFAULT, format!("ic:~{name}").as_str().into()).take(SHARED_COPIES)
    }

    /// As [`notice`](Self::notice), for one that all namespaces share.
    pub(crate) async fn shared_notice(&self, io_mode: IoMode, name: &str) -> Option<Bytes> {
        for key in self.shared_notice_keys(name) {
            if let Some(item) = self.read_key(io_mode, key).await.and_then(|posted| posted.item) {
                return Some(item.value);
            }
        }
        None
    }

    /// As [`read_notice`](Self::read_notice), for one that all namespaces share and that has a single copy.
    pub(crate) async fn read_shared_notice(&self, io_mode: IoMode, name: &str) -> Option<Posted> {
        self.read_key(io_mode, self.shared.router.locate(StoreId::DEFAULT, &format!("ic:~{name}"))).await
    }

    pub(crate) async fn post_shared_notice(&self, io_mode: IoMode, name: &str, value: Bytes) {
        for key in self.shared_notice_keys(name) {
            self.shared.router.send_aside(io_mode, Command::put(key, value.clone(), LONGEST_TTL, When::Always)).await;
        }
    }

    /// Whether this namespace may have entries from a release that posts the fingerprints of its tables.
    pub(crate) async fn has_fingerprinted_entries(&self, io_mode: IoMode) -> bool {
        let router = &self.shared.router;
        let keys = router.stores().flat_map(|store| router.on_every_shard(store, self.namespace.generation("")));
        for key in Vec::from_iter(keys) {
            match router.send_aside(io_mode, Command::get(key)).await {
                Response::Found(item) if !generation::comes_with_fingerprints(&item.value) => {}
                Response::Missing => {}
                _ => return true,
            }
        }
        false
    }
}
