//! Our commands as Redis commands, and its responses as ours.

use redis::{Cmd, Value};

use super::resp::{fault_of, read_value};
use crate::clock::millis;
use crate::store::command::{Action, Command, Fault, Put, Response, When};
use crate::store::net::{Connection, Identity, Request};

/// The compare-and-swap script. It is sent whole each time, not by `EVALSHA`: it is short, and nothing then depends on
/// a script cache that a restart or failover empties.
const SWAP: &str = "if redis.call('GET',KEYS[1])~=ARGV[1] then return false end \
    if ARGV[2] then return redis.call('SET',KEYS[1],ARGV[2],'PX',ARGV[3]) end \
    return redis.call('DEL',KEYS[1])";

/// The random bytes of a generation.
const GENERATION_BYTES: usize = 16;

/// How a server holds our keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Layout {
    Single,
    /// Each key has its shard as a hash tag.
    Cluster,
}

/// The commands for a server that is no cluster.
pub(super) struct Pipeline<'a>(pub(super) &'a [Command]);

impl Pipeline<'_> {
    /// Groups the commands into runs that each become one Redis command: consecutive gets, consecutive deletes, or a
    /// single other write.
    fn runs(&self) -> impl Iterator<Item = &[Command]> + Send {
        self.0.chunk_by(|one, next| {
            matches!((&one.action, &next.action), (Action::Get, Action::Get) | (Action::Delete, Action::Delete))
        })
    }
}

impl Request for Pipeline<'_> {
    type Response = Vec<Response>;

    fn write(&self, connection: &mut Connection) {
        self.runs().for_each(|run| write(run, Layout::Single, connection));
    }

    async fn read(&self, connection: &mut Connection) -> Result<Vec<Response>, Fault> {
        let mut responses = Vec::with_capacity(self.0.len());
        for run in self.runs() {
            match unsent(run, connection) {
                Some(fault) => responses.push(Response::Failed(fault)),
                None => {
                    let value = read_value(connection).await?;
                    push_responses(run, value, Layout::Single, connection, &mut responses);
                }
            }
        }
        Ok(responses)
    }
}

/// Why `run` is not sent on this connection, if it is not.
pub(super) fn unsent(run: &[Command], connection: &Connection) -> Option<Fault> {
    connection.refuses_fills.filter(|_| matches!(run[0].action, Action::Put(_)))
}

fn name_of(run: &[Command]) -> &'static str {
    match &run[0].action {
        Action::Get if run.len() == 1 => "GET",
        Action::Get => "MGET",
        Action::Delete => "DEL",
        Action::Put(put) if !matches!(put.when, When::Unchanged(_)) => "SET",
        Action::Put(_) | Action::DeleteUnchanged(_) => "EVAL",
    }
}

/// Appends the one Redis command that stands for `run`.
pub(super) fn write(run: &[Command], layout: Layout, connection: &mut Connection) {
    if unsent(run, connection).is_some() {
        return;
    }
    let name = name_of(run);
    let mut cmd = Cmd::with_capacity(run.len() + 6, 48 * run.len() + 16);
    cmd.arg(name);
    if name == "EVAL" {
        cmd.arg(SWAP).arg(1);
    }
    for Command { key, .. } in run {
        match layout {
            Layout::Single => cmd.arg(key.text.as_bytes()),
            Layout::Cluster => cmd.arg(format!("{{{}}}{}", key.shard, key.text)),
        };
    }
    match &run[0].action {
        Action::Get | Action::Delete => {}
        Action::DeleteUnchanged(item) => _ = cmd.arg(&*item.value),
        Action::Put(put) => {
            let Put { value, ttl, when, .. } = &**put;
            let ttl = millis(*ttl).max(1);
            match (when, run[0].is_lasting()) {
                (When::Unchanged(item), _) => cmd.arg(&*item.value).arg(&**value).arg(ttl),
                (_, true) => cmd.arg(signed(value, layout, connection.identity)),
                (_, false) => cmd.arg(&**value).arg("PX").arg(ttl),
            };
            cmd.arg(matches!(when, When::Absent).then_some("NX"));
        }
    }
    cmd.write_packed_command(&mut connection.out);
}

/// Appends a response for each of `run`, which Redis answered with `value`.
pub(super) fn push_responses(
    run: &[Command],
    value: Value,
    layout: Layout,
    connection: &mut Connection,
    responses: &mut Vec<Response>,
) {
    let identity = connection.identity;
    let failed = |value: &Value| Response::Failed(fault_of(value, name_of(run)));
    let found = |(value, command): (Value, &Command)| match value {
        Value::BulkString(mut bytes) => {
            if command.key.text.is_generation() {
                tie_to_run(&mut bytes, layout, identity);
            }
            Response::found(Some(bytes))
        }
        Value::Nil => Response::Missing,
        // A list or a hash under our key counts as a miss, as it does with `MGET`.
        Value::ServerError(error) if error.code() == "WRONGTYPE" => Response::Missing,
        other => failed(&other),
    };
    let response = match (&run[0].action, value) {
        (Action::Get, Value::Array(values)) if values.len() == run.len() => {
            return responses.extend(values.into_iter().zip(run).map(found));
        }
        (Action::Get, value) if run.len() == 1 => found((value, &run[0])),
        (Action::Get, other) => failed(&other),
        (_, Value::Okay | Value::Int(_)) => Response::Done,
        (_, Value::Nil) => Response::Refused,
        (_, other) => failed(&other),
    };
    // After a failover the old master still answers reads, which are stale from then on.
    connection.is_reusable &= !matches!(response, Response::Failed(Fault::Refused { .. } | Fault::Unauthorized));
    responses.extend(std::iter::repeat_n(response, run.len()));
}

/// A new generation as it is stored. On a cluster, a hash of the node's `run_id` is appended to it.
fn signed(generation: &[u8], layout: Layout, identity: Identity) -> Vec<u8> {
    match (layout, identity) {
        (Layout::Cluster, Identity::Run(run)) => [generation, &run.to_le_bytes()].concat(),
        _ => generation.into(),
    }
}

/// Mixes a hash of the server's `run_id` into a generation that was read. The generation then changes with each restart
/// or failover, which invalidates any entries that a snapshot or a lagging replica brings back.
///
/// On a cluster, the library's first release reads generations unchanged. To go on sharing entries with it, a
/// generation is changed there only if it was signed with a different `run_id`.
fn tie_to_run(generation: &mut [u8], layout: Layout, identity: Identity) {
    let Identity::Run(run) = identity else { return };
    let is_from_another_run = |signature: &[u8]| !signature.is_empty() && *signature != run.to_le_bytes();
    if layout == Layout::Single || generation.get(GENERATION_BYTES..).is_some_and(is_from_another_run) {
        generation.iter_mut().zip(run.to_le_bytes()).for_each(|(byte, salt)| *byte ^= salt);
    }
}
