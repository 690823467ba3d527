//! memcached, on one server or several.

mod dial;
mod dump;
mod text;

use std::time::Duration;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use self::dial::MemcachedDialer;
use self::text::Share;
use super::command::{Command, Driver, Fault, Reply};
use super::net::{Endpoint, Introspection, Pool, send_to_each};
use super::server_url::ServerUrl;
use crate::error::BoxError;
use crate::front::{BoxFuture, Front, block_on};

struct Server {
    address: String,
    seed: u64,
    pool: Pool,
}

pub(super) struct Memcached {
    servers: Vec<Server>,
}

impl Memcached {
    pub(super) fn open(url: &ServerUrl, timeout: Duration) -> Result<Self, &'static str> {
        if !url.mode.is_empty() {
            return Err("the scheme is memcache, memcaches or memcache+unix");
        }
        if !url.path.is_empty() || !url.options.is_empty() {
            return Err("a server is `host:port`, with no path, and the only option is `ca_file`, for memcaches");
        }
        if url.login.as_ref().is_some_and(|login| login.user.is_empty() || login.user.contains(' ')) {
            return Err("memcached needs a user with no blank in it, as in `user:password@`");
        }
        let server = |address: String| {
            let endpoint = Endpoint::new(&address, url.security.clone());
            let dialer =
                MemcachedDialer { endpoint, login: url.login.clone(), introspection: Introspection::default() };
            Server { seed: xxh3_64(address.as_bytes()), pool: Pool::new(dialer, timeout), address }
        };
        Ok(Self { servers: url.addresses(11211)?.into_iter().map(server).collect() })
    }

    /// Sends each server its share of the commands, and puts the replies in their order.
    async fn send_shares(&self, front: Front, commands: &[Command]) -> Vec<Reply> {
        let mut shares = vec![Vec::new(); self.servers.len()];
        commands.iter().for_each(|command| shares[command.key.shard].push(command.clone()));
        let shards: Vec<usize> = (0..shares.len()).filter(|shard| !shares[*shard].is_empty()).collect();
        let requests: Vec<_> =
            shards.iter().map(|shard| (&self.servers[*shard].pool, Share(&shares[*shard]))).collect();
        let mut by_shard: Vec<_> = shares.iter().map(|_| Err(Fault::Unreachable)).collect();
        for (shard, replies) in shards.into_iter().zip(send_to_each(front, &requests).await) {
            by_shard[shard] = replies.map(Vec::into_iter);
        }
        let next = |command: &Command| match &mut by_shard[command.key.shard] {
            Ok(replies) => replies.next().unwrap_or(Reply::Failed(Fault::Malformed)),
            Err(fault) => Reply::Failed(*fault),
        };
        commands.iter().map(next).collect()
    }

    /// Sends again the commands whose server had closed an idle connection.
    async fn retry(&self, front: Front, commands: &[Command], replies: &mut [Reply]) {
        let places: Vec<usize> = (0..replies.len()).filter(|at| is_closed(&replies[*at])).collect();
        let again: Vec<_> = places.iter().map(|at| commands[*at].again()).collect();
        for (at, reply) in places.into_iter().zip(self.send_shares(front, &again).await) {
            replies[at] = reply;
        }
    }
}

fn is_closed(reply: &Reply) -> bool {
    matches!(reply, Reply::Failed(Fault::Closed))
}

impl Driver for Memcached {
    fn servers(&self) -> Vec<String> {
        self.servers.iter().map(|server| server.address.clone()).collect()
    }

    fn shards(&self) -> usize {
        self.servers.len()
    }

    /// Rendezvous hashing. The `memcache` crate's own rests on `DefaultHasher`, so two builds could
    /// disagree about where a key lives, and miss each other's expiries.
    fn shard_of(&self, key: &str) -> usize {
        if self.servers.len() == 1 {
            return 0;
        }
        let score = |at: &usize| xxh3_64_with_seed(key.as_bytes(), self.servers[*at].seed);
        (0..self.servers.len()).max_by_key(score).unwrap_or(0)
    }

    fn server_of(&self, shard: usize) -> usize {
        shard
    }

    fn exchange<'a>(&'a self, front: Front, commands: &'a [Command]) -> BoxFuture<'a, Vec<Reply>> {
        Box::pin(async move {
            let mut replies = match &self.servers[..] {
                [only] => match only.pool.send(front, &Share(commands)).await {
                    Ok(replies) => return replies,
                    Err(fault) => vec![Reply::Failed(fault); commands.len()],
                },
                _ => Box::pin(self.send_shares(front, commands)).await,
            };
            if replies.iter().any(is_closed) {
                Box::pin(self.retry(front, commands, &mut replies)).await;
            }
            replies
        })
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn redial(&self, server: usize) -> Result<(), Fault> {
        block_on(self.servers[server].pool.dial(Front::Blocking)).map(drop)
    }

    fn moves(&self, server: usize) -> u64 {
        self.servers[server].pool.moves()
    }

    fn is_slow(&self, server: usize) -> bool {
        self.servers[server].pool.is_slow()
    }

    fn scan(&self, prefix: &str, each: &mut dyn FnMut(String) -> bool) -> Result<(), BoxError> {
        for server in &self.servers {
            let ours = &mut |key: String| !key.starts_with(prefix) || each(key);
            let listed = block_on(async { dump::list(&mut *server.pool.dial(Front::Blocking).await?, ours).await });
            listed
                .map_err(|fault| format!("{}{} did not list its keys: {fault:?}", server.address, server.version()))?;
        }
        Ok(())
    }
}

impl Server {
    /// ` (version 1.5.22)` for a message, or nothing if the server does not tell a client with no TLS or login.
    fn version(&self) -> String {
        let timeout = self.pool.timeout;
        let ask = || {
            let builder =
                memcache::Client::builder().add_server(format!("memcache://{}?protocol=ascii", self.address)).ok()?;
            let builder =
                builder.with_connection_timeout(timeout).with_read_timeout(timeout).with_write_timeout(timeout);
            builder.build().ok()?.version().ok()?.pop()
        };
        ask().map(|(_, version)| format!(" (version {version})")).unwrap_or_default()
    }
}
