//! Redis and Valkey: one server, Sentinel or Cluster.

mod cluster;
mod dial;
mod facts;
mod pipeline;
mod pubsub;
mod resp;

use std::sync::Arc;
use std::time::{Duration, Instant};

use xxhash_rust::xxh3::xxh3_64;

use self::cluster::Cluster;
use self::dial::{Credentials, NodeDialer, SentinelDialer};
use self::pipeline::Pipeline;
pub(crate) use self::pubsub::PubSub;
use super::command::{Command, Fault, Response, StoreClient};
use super::net::{Endpoint, Pool};
use super::server_url::{Login, ServerUrl, decode};
use super::url::{Kind, kind_of};
use crate::error::BoxError;
use crate::io_mode::{BoxFuture, IoMode, block_on};

/// A cluster's keys carry one of this many hash tags. An entry and its generations then share a
/// slot, and no one node has to answer for the generations of every read.
const CLUSTER_SHARDS: usize = 128;

/// Whether Redis is one server or a cluster.
enum Topology {
    /// One server, or whichever the sentinels call the master.
    Single(Arc<Pool>),
    Cluster(Box<Cluster>),
}

/// The client for Redis and servers like it.
pub(crate) struct Redis {
    /// What logs call this store. It holds no secret.
    name: String,
    topology: Topology,
}

impl Redis {
    pub(crate) fn at(url: &str, timeout: Duration) -> Result<Self, &'static str> {
        let (scheme, rest) = url.trim().split_once("://").unwrap_or(("", url));
        let scheme = scheme.to_ascii_lowercase();
        match kind_of(&scheme) {
            Some(Kind::Redis) => Self::open(&ServerUrl::parse(&scheme, rest)?, timeout),
            _ => Err("the scheme is redis, rediss or valkey"),
        }
    }

    pub(super) fn open(url: &ServerUrl, timeout: Duration) -> Result<Self, &'static str> {
        let is_watched = url.mode == "sentinel";
        let hosts = url.addresses(if is_watched { 26379 } else { 6379 })?;
        let (master, mut database) =
            if is_watched { url.path.split_once('/').unwrap_or((&url.path, "")) } else { ("", &*url.path) };
        let mut sentinel_login = None;
        for (name, value) in &url.options {
            match name.as_str() {
                "sentinel_password" => sentinel_login = Some(Login { user: String::new(), password: value.clone() }),
                "db" => database = value,
                _ => return Err("the options are `db`, `sentinel_password` and, for rediss, `ca_file`"),
            }
        }
        let database = match database.trim_matches('/') {
            "" => 0,
            number => number.parse().map_err(|_| "the user, password or database number is malformed")?,
        };
        let security = url.security.clone();
        let login = url.login.clone();
        let credentials = Arc::new(Credentials {
            security,
            login,
            database,
            is_cluster: url.mode == "cluster",
            has_warned: false.into(),
        });
        let topology = match (url.mode.as_str(), &hosts[..]) {
            ("", [host]) => Topology::Single(Pool::new(NodeDialer::new(host, &credentials), timeout).into()),
            ("", _) => return Err("several hosts need +cluster or +sentinel"),
            ("cluster", _) => Topology::Cluster(Cluster::new(hosts.clone(), credentials, timeout).into()),
            ("sentinel", _) if master.is_empty() => return Err("name the master: …:26379/mymaster"),
            ("sentinel", _) => {
                let sentinels = hosts.iter().map(|host| Endpoint::new(host, url.security.clone())).collect();
                let dialer = SentinelDialer { sentinels, sentinel_login, master: decode(master), credentials };
                Topology::Single(Pool::new(dialer, timeout).into())
            }
            _ => return Err("the scheme is redis or rediss, alone or with +cluster, +sentinel or +unix"),
        };
        Ok(Self { name: hosts.join(","), topology })
    }

    /// A connection of the caller's own to a server that takes writes. It blocks.
    pub(crate) fn pub_sub(&self) -> Result<PubSub, Fault> {
        let pool = block_on(self.primaries())?.pop().ok_or(Fault::Unreachable)?;
        Ok(PubSub { connection: block_on(pool.dial(IoMode::Blocking))?, timeout: pool.timeout })
    }

    async fn primaries(&self) -> Result<Vec<Arc<Pool>>, Fault> {
        match &self.topology {
            Topology::Single(pool) => Ok(vec![pool.clone()]),
            Topology::Cluster(cluster) => cluster.primaries(IoMode::Blocking).await,
        }
    }

    fn is_cluster(&self) -> bool {
        matches!(self.topology, Topology::Cluster(_))
    }

    async fn send(&self, io_mode: IoMode, commands: &[Command]) -> Result<Vec<Response>, Fault> {
        match &self.topology {
            Topology::Single(pool) => pool.send(io_mode, &Pipeline(commands)).await,
            Topology::Cluster(cluster) => Box::pin(cluster.send(io_mode, commands)).await,
        }
    }

    async fn list(&self, prefix: &str, each: &mut dyn FnMut(String) -> bool) -> Result<(), Fault> {
        let pattern = format!("{}{prefix}*", if self.is_cluster() { "{*}" } else { "" });
        for pool in self.primaries().await? {
            let mut connection = pool.dial(IoMode::Blocking).await?;
            let mut cursor = 0u64;
            loop {
                let mut scan = redis::cmd("SCAN");
                scan.arg(cursor).arg("MATCH").arg(&pattern).arg("COUNT").arg(1000);
                connection.deadline = Instant::now() + pool.timeout;
                let (next, keys): (u64, Vec<Vec<u8>>) = resp::query(&mut connection, "SCAN", &scan).await?;
                let untagged = |key: &Vec<u8>| {
                    let key = key.rsplit(|byte| *byte == b'}').next().unwrap_or_default();
                    String::from_utf8_lossy(key).into_owned()
                };
                cursor = next;
                if !keys.iter().map(untagged).all(&mut *each) || cursor == 0 {
                    break;
                }
            }
        }
        Ok(())
    }
}

impl StoreClient for Redis {
    fn servers(&self) -> Vec<String> {
        vec![self.name.clone()]
    }

    fn shards(&self) -> usize {
        if self.is_cluster() { CLUSTER_SHARDS } else { 1 }
    }

    fn shard_of(&self, key: &str) -> usize {
        if self.is_cluster() { (xxh3_64(key.as_bytes()) % CLUSTER_SHARDS as u64) as usize } else { 0 }
    }

    fn exchange<'a>(&'a self, io_mode: IoMode, commands: &'a [Command]) -> BoxFuture<'a, Vec<Response>> {
        Box::pin(async move {
            let mut responses = self.send(io_mode, commands).await;
            if matches!(responses, Err(Fault::Closed)) {
                responses = Box::pin(self.send(io_mode, &Vec::from_iter(commands.iter().map(Command::again)))).await;
            }
            responses.unwrap_or_else(|fault| vec![Response::Failed(fault); commands.len()])
        })
    }

    fn is_remote(&self) -> bool {
        true
    }

    /// A cluster's nodes say themselves when a key has moved.
    fn redial(&self, _: usize) -> Result<(), Fault> {
        match &self.topology {
            Topology::Single(pool) => block_on(pool.dial(IoMode::Blocking)).map(drop),
            Topology::Cluster(_) => Ok(()),
        }
    }

    fn moves(&self, _: usize) -> u64 {
        match &self.topology {
            Topology::Single(pool) => pool.moves(),
            Topology::Cluster(_) => 0,
        }
    }

    fn is_slow(&self, _: usize) -> bool {
        match &self.topology {
            Topology::Single(pool) => pool.is_slow(),
            Topology::Cluster(cluster) => cluster.is_slow(),
        }
    }

    fn facts(&self, _: usize) -> super::command::ServerFacts {
        block_on(async { facts::ask(&self.primaries().await.unwrap_or_default()).await })
    }

    fn scan(&self, prefix: &str, each: &mut dyn FnMut(String) -> bool) -> Result<(), BoxError> {
        let failed = |fault| format!("{} did not list its keys: {fault:?}", self.name);
        Ok(block_on(self.list(prefix, each)).map_err(failed)?)
    }
}
