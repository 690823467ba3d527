//! memcached, on one server or several.

mod dial;
mod dump;
mod text;

use std::time::Duration;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use self::dial::MemcachedDialer;
use self::text::Share;
use super::command::{Command, Fault, Response, StoreClient};
use super::net::{Endpoint, Introspection, Pool, send_to_each};
use super::server_url::ServerUrl;
use crate::error::BoxError;
use crate::io_mode::{BoxFuture, IoMode, block_on};

/// One memcached server, with the seed by which keys are assigned to it.
struct Server {
    address: String,
    seed: u64,
    pool: Pool,
}

/// The client for a set of memcached servers.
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

    /// Sends each server its share of the commands, and puts the responses in their order.
    async fn send_shares(&self, io_mode: IoMode, commands: &[Command]) -> Vec<Response> {
        let mut shares = vec![Vec::new(); self.servers.len()];
        commands.iter().for_each(|command| shares[command.key.shard].push(command.clone()));
        let shards: Vec<usize> = (0..shares.len()).filter(|shard| !shares[*shard].is_empty()).collect();
        let requests: Vec<_> =
            shards.iter().map(|shard| (&self.servers[*shard].pool, Share(&shares[*shard]))).collect();
        let mut by_shard: Vec<_> = shares.iter().map(|_| Err(Fault::Unreachable)).collect();
        for (shard, responses) in shards.into_iter().zip(send_to_each(io_mode, &requests).await) {
            by_shard[shard] = responses.map(Vec::into_iter);
        }
        let next = |command: &Command| match &mut by_shard[command.key.shard] {
            Ok(responses) => responses.next().unwrap_or(Response::Failed(Fault::Malformed)),
            Err(fault) => Response::Failed(*fault),
        };
        commands.iter().map(next).collect()
    }

    /// Sends again the commands whose server had closed an idle connection.
    async fn retry(&self, io_mode: IoMode, commands: &[Command], responses: &mut [Response]) {
        let places: Vec<usize> = (0..responses.len()).filter(|at| is_closed(&responses[*at])).collect();
        let again: Vec<_> = places.iter().map(|at| commands[*at].again()).collect();
        for (at, response) in places.into_iter().zip(self.send_shares(io_mode, &again).await) {
            responses[at] = response;
        }
    }
}

fn is_closed(response: &Response) -> bool {
    matches!(response, Response::Failed(Fault::Closed))
}

impl StoreClient for Memcached {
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

    fn exchange<'a>(&'a self, io_mode: IoMode, commands: &'a [Command]) -> BoxFuture<'a, Vec<Response>> {
        Box::pin(async move {
            let mut responses = match &self.servers[..] {
                [only] => match only.pool.send(io_mode, &Share(commands)).await {
                    Ok(responses) => return responses,
                    Err(fault) => vec![Response::Failed(fault); commands.len()],
                },
                _ => Box::pin(self.send_shares(io_mode, commands)).await,
            };
            if responses.iter().any(is_closed) {
                Box::pin(self.retry(io_mode, commands, &mut responses)).await;
            }
            responses
        })
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn redial(&self, server: usize) -> Result<(), Fault> {
        block_on(self.servers[server].pool.dial(IoMode::Blocking)).map(drop)
    }

    fn moves(&self, server: usize) -> u64 {
        self.servers[server].pool.moves()
    }

    fn is_slow(&self, server: usize) -> bool {
        self.servers[server].pool.is_slow()
    }

    fn facts(&self, server: usize) -> super::command::ServerFacts {
        super::command::ServerFacts { version: self.servers[server].version(), redis: None }
    }

    fn scan(&self, prefix: &str, each: &mut dyn FnMut(String) -> bool) -> Result<(), BoxError> {
        for server in &self.servers {
            let ours = &mut |key: String| !key.starts_with(prefix) || each(key);
            let listed = block_on(async { dump::list(&mut *server.pool.dial(IoMode::Blocking).await?, ours).await });
            let version = || server.version().map(|version| format!(" (version {version})")).unwrap_or_default();
            listed.map_err(|fault| format!("{}{} did not list its keys: {fault:?}", server.address, version()))?;
        }
        Ok(())
    }
}

impl Server {
    /// The server's version. It is asked without TLS or a login, so this is `None` if the server requires either.
    fn version(&self) -> Option<String> {
        let timeout = self.pool.timeout;
        let ask = || {
            let builder =
                memcache::Client::builder().add_server(format!("memcache://{}?protocol=ascii", self.address)).ok()?;
            let builder =
                builder.with_connection_timeout(timeout).with_read_timeout(timeout).with_write_timeout(timeout);
            builder.build().ok()?.version().ok()?.pop()
        };
        ask().map(|(_, version)| version)
    }
}
