//! What every store client understands.

use std::time::Duration;

use bytes::Bytes;

use crate::error::BoxError;
use crate::io_mode::{BoxFuture, IoMode};
use crate::key::KeyText;

/// Names one of a cache's stores: the default one, or one that a table has for itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct StoreId(pub(super) usize);

impl StoreId {
    pub(crate) const DEFAULT: Self = Self(0);
}

/// A key's text, with the store and the shard that hold it.
///
/// Everything that an entry needs lives on the entry's shard, so a server that dies takes only its
/// own entries with it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    pub(crate) text: KeyText,
    pub(crate) store: StoreId,
    pub(crate) shard: usize,
}

impl Key {
    pub(crate) fn beside(&self, text: KeyText) -> Self {
        Self { text, store: self.store, shard: self.shard }
    }

    pub(crate) fn suffixed(&self, suffix: std::fmt::Arguments<'_>) -> Self {
        self.beside(format!("{}#{suffix}", self.text).as_str().into())
    }
}

/// A value that was read, with what a compare-and-swap needs to replace it.
#[derive(Debug, Clone)]
pub(crate) struct Item {
    pub(crate) value: Bytes,
    /// memcached's CAS token for this value. The other stores compare the value itself.
    #[cfg_attr(not(feature = "memcached"), expect(dead_code))]
    pub(crate) cas: u64,
}

impl From<Bytes> for Item {
    fn from(value: Bytes) -> Self {
        Self { value, cas: 0 }
    }
}

/// The condition under which a write to the store takes effect.
#[derive(Debug, Clone)]
pub(crate) enum When {
    Always,
    Absent,
    Unchanged(Box<Item>),
}

impl When {
    pub(crate) fn unchanged(item: &Item) -> Self {
        Self::Unchanged(Box::new(item.clone()))
    }
}

/// A value to store, with its lifetime and its condition.
#[derive(Debug, Clone)]
pub(crate) struct Put {
    pub(super) value: Bytes,
    pub(super) ttl: Duration,
    pub(super) when: When,
    #[cfg_attr(not(any(feature = "memcached", feature = "redis")), expect(dead_code))]
    once: bool,
}

/// Writes are boxed, so that a batch of reads stays small.
#[derive(Debug, Clone)]
pub(crate) enum Action {
    Get,
    Put(Box<Put>),
    Delete,
    DeleteUnchanged(Box<Item>),
}

/// One operation on one key.
#[derive(Debug, Clone)]
pub(crate) struct Command {
    pub(crate) key: Key,
    pub(crate) action: Action,
}

impl Command {
    pub(crate) fn get(key: Key) -> Self {
        Self { key, action: Action::Get }
    }

    pub(crate) fn put(key: Key, value: Bytes, ttl: Duration, when: When) -> Self {
        Self { key, action: Action::Put(Box::new(Put { value, ttl, when, once: false })) }
    }

    /// A put that is never resent after a broken connection, for a lease or a generation. If one were put, expired and
    /// then put again, it would revive the entries that were made under it.
    pub(crate) fn put_once(key: Key, value: Bytes, ttl: Duration, when: When) -> Self {
        Self { key, action: Action::Put(Box::new(Put { value, ttl, when, once: true })) }
    }

    pub(crate) fn delete(key: Key) -> Self {
        Self { key, action: Action::Delete }
    }

    pub(crate) fn delete_unchanged(key: Key, item: Item) -> Self {
        Self { key, action: Action::DeleteUnchanged(Box::new(item)) }
    }

    /// The value that it writes.
    #[cfg(test)]
    pub(crate) fn value(&self) -> Option<&Bytes> {
        if let Action::Put(put) = &self.action { Some(&put.value) } else { None }
    }

    /// Whether the key is a generation, which is stored with no TTL: losing it turns all of its entries into misses.
    pub(super) fn is_lasting(&self) -> bool {
        self.key.text.is_generation()
    }

    /// The command to retry with after a connection broke, when this one may already have run. A `put_once` becomes a
    /// get.
    #[cfg(any(feature = "memcached", feature = "redis"))]
    pub(super) fn again(&self) -> Self {
        match &self.action {
            Action::Put(put) if put.once => Self::get(self.key.clone()),
            _ => self.clone(),
        }
    }
}

/// A store's answer to one [`Command`].
#[derive(Debug, Clone)]
pub(crate) enum Response {
    Found(Item),
    Missing,
    Done,
    /// The command's condition did not hold.
    Refused,
    Failed(Fault),
}

impl Response {
    pub(crate) fn found(value: Option<impl Into<Bytes>>) -> Self {
        value.map_or(Self::Missing, |value| Self::Found(value.into().into()))
    }

    pub(crate) fn done_if(applied: bool) -> Self {
        if applied { Self::Done } else { Self::Refused }
    }
}

/// Why a command failed. It carries none of the server's own text, which may quote keys or passwords.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(all(feature = "memcached", feature = "redis")), allow(dead_code))]
pub(crate) enum Fault {
    Unreachable,
    /// The server closed a connection that had lain idle. Another may work.
    Closed,
    TimedOut,
    /// Its response made no sense.
    Malformed,
    /// The server did not take the password, or its certificate is not trusted.
    Unauthorized,
    /// The server has no room for this value. It still serves hits and takes expiries.
    Full,
    /// The server will not run this command. `reason` is its code for that, such as `NOPERM`.
    Refused {
        command: &'static str,
        reason: &'static str,
    },
    /// The server was not asked: it is known to be down, or too many others are waiting for it.
    Skipped,
}

impl Fault {
    /// What memcached gives when it was started with `-C`.
    pub(super) const CAS_IS_OFF: Self =
        Self::Refused { command: "gets", reason: "CAS is off, so no fill can be guarded" };

    /// Redis runs as a cluster, and the URL does not say so.
    pub(crate) const IS_CLUSTER: Self =
        Self::Refused { command: "MGET", reason: "it is in cluster mode, which needs the scheme redis+cluster" };
}

/// A timeout covers one exchange, so a large batch is cut into exchanges of at most this many commands.
pub(super) const MOST_COMMANDS: usize = 2048;

/// How often a server that is in use gets a new connection, to check that its host name still leads to the same server
/// and that it accepts deletes.
pub(super) const VERIFY_INTERVAL: Duration = Duration::from_secs(2);

/// The key that checks of a server use. An ACL that allows `ic:*` covers it.
pub(super) const PROBE_KEY: &str = "ic:probe";

/// What a server says of itself.
#[derive(Default)]
pub(crate) struct ServerFacts {
    pub(crate) version: Option<String>,
    pub(crate) redis: Option<RedisFacts>,
}

/// What matters of a Redis server's configuration. On a cluster, the worst of its primaries counts.
#[derive(Default)]
pub(crate) struct RedisFacts {
    /// It gives its `run_id`, by which a restart is noticed.
    pub(crate) tells_its_run: bool,
    pub(crate) is_persistent: bool,
    pub(crate) never_evicts: bool,
}

/// Sends batches of commands to one store, which may be several servers.
pub(crate) trait StoreClient: Send + Sync {
    /// A name for each part that can fail by itself.
    fn servers(&self) -> Vec<String>;

    fn shards(&self) -> usize {
        1
    }

    fn shard_of(&self, _key: &str) -> usize {
        0
    }

    fn server_of(&self, _shard: usize) -> usize {
        0
    }

    /// One response for each command. The commands for one shard run in order.
    fn exchange<'a>(&'a self, io_mode: IoMode, commands: &'a [Command]) -> BoxFuture<'a, Vec<Response>>;

    /// Whether the server is on a network, where its name may move and [`redial`](Self::redial) is needed.
    fn is_remote(&self) -> bool {
        false
    }

    /// Opens a new connection to the server, and so finds out whether it has moved. It blocks.
    fn redial(&self, _server: usize) -> Result<(), Fault> {
        Ok(())
    }

    /// How often the server's name has turned out to lead to another server.
    fn moves(&self, _server: usize) -> u64 {
        0
    }

    /// Whether the server has lately been answering only just within the timeout.
    fn is_slow(&self, _server: usize) -> bool {
        false
    }

    /// Asks the server about itself. It blocks.
    fn facts(&self, _server: usize) -> ServerFacts {
        ServerFacts::default()
    }

    /// Hands over each key that starts with `prefix` until `each` returns false. It blocks.
    fn scan(&self, prefix: &str, each: &mut dyn FnMut(String) -> bool) -> Result<(), BoxError>;
}
