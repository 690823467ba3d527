//! memcached, on one server or several.

mod meta;
mod reader;

use std::time::Duration;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::command::{Action, Command, Driver, Fault, Reply};
use crate::error::BoxError;
use crate::front::{BoxFuture, Front};

struct Server {
    address: String,
    seed: u64,
    meta: meta::Client,
    reader: reader::Reader,
}

pub(super) struct Memcached {
    servers: Vec<Server>,
}

impl Memcached {
    pub(super) fn new(addresses: Vec<String>, timeout: Duration) -> Self {
        let server = |address: String| Server {
            seed: xxh3_64(address.as_bytes()),
            meta: meta::Client::new(address.clone(), timeout),
            reader: reader::Reader::new(address.clone(), timeout),
            address,
        };
        Self { servers: addresses.into_iter().map(server).collect() }
    }

    /// Each server that has a share of the commands, with their places.
    fn shares(&self, commands: &[Command]) -> Vec<(&Server, Vec<usize>)> {
        let share = |shard| (0..commands.len()).filter(|at| commands[*at].key.shard == shard).collect();
        let shares = self.servers.iter().enumerate().map(|(shard, server)| (server, share(shard)));
        shares.filter(|(_, places): &(_, Vec<usize>)| !places.is_empty()).collect()
    }

    fn read(&self, commands: &[Command], replies: &mut [Reply]) {
        // Every server is asked before any is read, so that they work at the same time.
        let shares = self.shares(commands);
        let asked: Vec<_> = shares.iter().map(|(server, places)| server.reader.ask(commands, places)).collect();
        for ((server, places), asked) in shares.iter().zip(asked) {
            if let Err(fault) = server.reader.collect(asked, commands, places, replies) {
                places.iter().for_each(|at| replies[*at] = Reply::Failed(fault));
            }
        }
    }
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
            let mut replies = vec![Reply::Missing; commands.len()];
            let only_reads = commands.iter().all(|command| matches!(command.action, Action::Get));
            if front == Front::Blocking && only_reads {
                self.read(commands, &mut replies);
                return replies;
            }
            let shares = self.shares(commands);
            let answers: Vec<Vec<Reply>> = match front {
                Front::Blocking => shares.iter().map(|(server, places)| server.meta.run(commands, places)).collect(),
                #[cfg(feature = "async")]
                Front::Async => {
                    let mut runs = Vec::new();
                    for (server, places) in &shares {
                        runs.push(server.meta.run_async(commands, places));
                    }
                    Box::pin(futures_util::future::join_all(runs)).await
                }
            };
            for ((_, places), answers) in shares.iter().zip(answers) {
                places.iter().zip(answers).for_each(|(at, reply)| replies[*at] = reply);
            }
            replies
        })
    }

    fn scan(&self, prefix: &str, each: &mut dyn FnMut(String) -> bool) -> Result<(), BoxError> {
        for server in &self.servers {
            let listed = server.reader.list(&mut |key| !key.starts_with(prefix) || each(key));
            listed.map_err(|error| format!("{} did not list its keys: {error}", server.address))?;
        }
        Ok(())
    }
}

fn fault_of(error: &std::io::Error) -> Fault {
    match error.kind() {
        std::io::ErrorKind::TimedOut | std::io::ErrorKind::WouldBlock => Fault::TimedOut,
        _ => Fault::Unreachable,
    }
}
