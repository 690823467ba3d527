//! A cluster: one pipeline to each node, and redirects followed.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use redis::Value;

use super::dial::{Credentials, NodeDialer, join};
use super::pipeline::{Layout, push_responses, unsent, write};
use super::resp::{query, read_value};
use crate::io_mode::IoMode;
use crate::store::command::{Command, Fault, Response};
use crate::store::net::{Connection, Pool, Request, send_to_each};

/// Enough to follow a slot that moves while it is being followed.
const MOST_HOPS: usize = 4;

/// A node's `host:port`.
type Address = Arc<str>;

/// The nodes of a cluster, and which of them serves each hash slot.
#[derive(Default)]
struct Known {
    nodes: HashMap<Address, Arc<Pool>>,
    /// The node that each shard was last said to be on.
    homes: HashMap<usize, Address>,
    /// The seed that takes the commands whose home is not known.
    seed: Option<Address>,
}

/// Sends each command to the node of a Redis Cluster that has its key.
pub(super) struct Cluster {
    seeds: Vec<String>,
    credentials: Arc<Credentials>,
    timeout: Duration,
    known: Mutex<Known>,
}

/// A command's index in its exchange, and whether it was redirected by `ASK` and so must follow an `ASKING`.
type Routed = (usize, bool);

/// The commands for one node. Each has one key, since a node refuses several while their slot is moving.
struct Share<'a> {
    commands: &'a [Command],
    routed: Vec<Routed>,
    node: Address,
}

/// A node's answer to a command, which may be to ask another node.
enum Answer {
    Response(Response),
    /// Where to send it, and whether only this once.
    Redirect(Address, bool),
}

impl Request for Share<'_> {
    type Response = Vec<Answer>;

    fn write(&self, connection: &mut Connection) {
        for (at, asking) in &self.routed {
            let run = &self.commands[*at..=*at];
            if *asking && unsent(run, connection).is_none() {
                redis::cmd("ASKING").write_packed_command(&mut connection.out);
            }
            write(run, Layout::Cluster, connection);
        }
    }

    async fn read(&self, connection: &mut Connection) -> Result<Vec<Answer>, Fault> {
        let mut answers = Vec::with_capacity(self.routed.len());
        let mut responses = Vec::new();
        for (at, asking) in &self.routed {
            let run = &self.commands[*at..=*at];
            if let Some(fault) = unsent(run, connection) {
                answers.push(Answer::Response(Response::Failed(fault)));
                continue;
            }
            if *asking {
                read_value(connection).await?;
            }
            let value = read_value(connection).await?;
            match redirect(&value, &self.node) {
                Some(redirect) => answers.push(redirect),
                None => push_responses(run, value, Layout::Cluster, connection, &mut responses),
            }
            answers.extend(responses.pop().map(Answer::Response));
        }
        Ok(answers)
    }
}

impl Cluster {
    pub(super) fn new(seeds: Vec<String>, credentials: Arc<Credentials>, timeout: Duration) -> Self {
        Self { seeds, credentials, timeout, known: Mutex::default() }
    }

    pub(super) fn node(&self, address: &Address) -> Arc<Pool> {
        let pool = || Pool::new(NodeDialer::new(address, &self.credentials), self.timeout).trusted_for_good().into();
        self.known.lock().nodes.entry(address.clone()).or_insert_with(pool).clone()
    }

    pub(super) fn is_slow(&self) -> bool {
        self.known.lock().nodes.values().any(|node| node.is_slow())
    }

    /// A seed node that answers. The search starts at a random seed, so that one which hangs is not tried first every
    /// time.
    async fn seed(&self, io_mode: IoMode) -> Result<Address, Fault> {
        let mut found = self.known.lock().seed.clone().ok_or(Fault::Unreachable);
        for seed in self.seeds.iter().cycle().skip(fastrand::usize(..self.seeds.len())).take(self.seeds.len()) {
            if matches!(found, Err(fault) if fault != Fault::TimedOut) {
                let seed = seed.as_str().into();
                found = self.node(&seed).dial(io_mode).await.map(|_| seed);
            }
        }
        self.known.lock().seed = found.clone().ok();
        found
    }

    pub(super) async fn send(&self, io_mode: IoMode, commands: &[Command]) -> Result<Vec<Response>, Fault> {
        let seed = self.seed(io_mode).await?;
        let mut hop: BTreeMap<Address, Vec<Routed>> = BTreeMap::new();
        {
            let known = self.known.lock();
            for (at, command) in commands.iter().enumerate() {
                hop.entry(known.homes.get(&command.key.shard).unwrap_or(&seed).clone()).or_default().push((at, false));
            }
        }
        let endless = Fault::Refused { command: "a command", reason: "it was redirected again and again" };
        let mut responses = vec![Response::Failed(endless); commands.len()];
        for _ in 0..MOST_HOPS {
            if !hop.is_empty() {
                // A node that fails may have left the cluster, so all is learned anew.
                let forget = |_: &Fault| *self.known.lock() = Known::default();
                hop = self.take_hop(io_mode, commands, hop, &mut responses).await.inspect_err(forget)?;
            }
        }
        Ok(responses)
    }

    /// Sends each node its commands, and returns those that were redirected.
    async fn take_hop(
        &self,
        io_mode: IoMode,
        commands: &[Command],
        hop: BTreeMap<Address, Vec<Routed>>,
        responses: &mut [Response],
    ) -> Result<BTreeMap<Address, Vec<Routed>>, Fault> {
        let pools: Vec<_> = hop.keys().map(|address| self.node(address)).collect();
        let mut shares = Vec::with_capacity(pools.len());
        for (pool, (node, routed)) in pools.iter().zip(hop) {
            shares.push((&**pool, Share { commands, routed, node }));
        }
        let answers = send_to_each(io_mode, &shares).await;
        let mut next: BTreeMap<Address, Vec<Routed>> = BTreeMap::new();
        for ((_, share), answers) in shares.iter().zip(answers) {
            for ((at, _), answer) in share.routed.iter().zip(answers?) {
                match answer {
                    Answer::Response(response) => responses[*at] = response,
                    Answer::Redirect(node, asking) => {
                        if !asking {
                            self.known.lock().homes.insert(commands[*at].key.shard, node.clone());
                        }
                        next.entry(node).or_default().push((*at, asking));
                    }
                }
            }
        }
        Ok(next)
    }

    /// The nodes that hold keys.
    pub(super) async fn primaries(&self, io_mode: IoMode) -> Result<Vec<Arc<Pool>>, Fault> {
        let seed = self.seed(io_mode).await?;
        let dialed = self.node(&seed).dial(io_mode).await;
        let mut connection = dialed.inspect_err(|_| self.known.lock().seed = None)?;
        let nodes: String = query(&mut connection, "CLUSTER NODES", redis::cmd("CLUSTER").arg("NODES")).await?;
        // A line is `id ip:port@bus flags master ping pong epoch as_dyn slots…`.
        let with_slots = nodes.lines().filter(|line| line.split(' ').count() > 8);
        let address = |line: &str| address_in(line.split(' ').nth(1)?.split('@').next()?, &seed);
        Ok(with_slots.filter_map(address).map(|address| self.node(&address)).collect())
    }
}

/// Reads `host:port`. No host means that of `from`.
fn address_in(text: &str, from: &str) -> Option<Address> {
    let (host, port) = text.rsplit_once(':')?;
    let host = if host.is_empty() { from.rsplit_once(':')?.0 } else { host };
    // A leading slash would make it the path of a Unix socket.
    (!host.starts_with('/')).then_some(join(host.trim_matches(['[', ']']), port.parse().ok()?).into())
}

/// Reads `MOVED <slot> <host>:<port>`, or the same with `ASK`.
fn redirect(value: &Value, from: &str) -> Option<Answer> {
    let Value::ServerError(error) = value else { return None };
    let address = address_in(error.details()?.split(' ').nth(1)?, from)?;
    matches!(error.code(), "MOVED" | "ASK").then(|| Answer::Redirect(address, error.code() == "ASK"))
}
