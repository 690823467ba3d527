//! One multiplexed connection for all async callers. It pairs replies with requests by itself, so a
//! dropped caller leaves nothing half read.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster_async::ClusterConnection;
use redis::{Arg, AsyncConnectionConfig, Cmd, Pipeline, RedisResult, Value};

use super::address::Topology;
use super::{Run, demoted};
use crate::front::Front;

#[derive(Clone)]
enum Connection {
    Node(MultiplexedConnection),
    Cluster(ClusterConnection),
}

#[derive(Default)]
pub(super) struct Connections(Mutex<Option<(Connection, Run)>>);

impl Connections {
    pub(super) async fn send(
        &self,
        topology: &Arc<Topology>,
        timeout: Duration,
        cmds: &[Cmd],
    ) -> RedisResult<(Vec<Value>, Run)> {
        let values = async {
            let known = self.0.lock().clone();
            let (connection, run) = match known {
                Some(connection) => connection,
                None => {
                    let dialed = dial(topology, timeout).await?;
                    self.0.lock().get_or_insert(dialed).clone()
                }
            };
            Ok((within(timeout, send(connection, cmds)).await?, run))
        };
        let values: RedisResult<(Vec<Value>, Run)> = values.await;
        if !values.as_ref().is_ok_and(|(values, _)| !demoted(values)) {
            self.0.lock().take();
        }
        values
    }
}

async fn within<T>(timeout: Duration, work: impl Future<Output = RedisResult<T>>) -> RedisResult<T> {
    tokio::time::timeout(timeout, work).await.map_err(std::io::Error::from)?
}

async fn dial(topology: &Arc<Topology>, timeout: Duration) -> RedisResult<(Connection, Run)> {
    if let Topology::Cluster { client, .. } = &**topology {
        return Ok((Connection::Cluster(client.get_async_connection().await?), Run::default()));
    }
    let topology = topology.clone();
    let client = Front::Async.unblock(move || topology.primary(timeout)).await;
    let client = client.ok_or(std::io::Error::other("the runtime is shutting down"))??;
    let config = AsyncConnectionConfig::new().set_connection_timeout(Some(timeout)).set_response_timeout(None);
    let mut node = client.get_multiplexed_async_connection_with_config(&config).await?;
    let run = Run::from_answer(within(timeout, node.req_packed_command(&Run::question())).await?);
    Ok((Connection::Node(node), run))
}

async fn send(connection: Connection, cmds: &[Cmd]) -> RedisResult<Vec<Value>> {
    match connection {
        Connection::Node(mut node) => {
            let mut pipeline = Pipeline::with_capacity(cmds.len());
            for cmd in cmds {
                pipeline.add_command(cmd.clone());
            }
            node.req_packed_commands(&pipeline, 0, cmds.len()).await
        }
        Connection::Cluster(mut cluster) => {
            // Commands that are sent together may overtake each other, so reads wait for the writes before them.
            let is_read = |cmd: &Cmd| matches!(cmd.args_iter().next(), Some(Arg::Simple(b"GET")));
            let runs: Vec<&[Cmd]> = cmds.chunk_by(|one, next| is_read(one) == is_read(next)).collect();
            let mut values = Vec::with_capacity(cmds.len());
            for run in runs {
                let mut sent = Vec::with_capacity(run.len());
                for cmd in run {
                    let mut cluster = cluster.clone();
                    sent.push(async move { cluster.req_packed_command(cmd).await });
                }
                for (cmd, answer) in run.iter().zip(futures_util::future::join_all(sent).await) {
                    values.push(match answer {
                        // While a slot moves, commands that are sent together spoil each other's `ASKING`.
                        Err(error) if !error.is_io_error() => cluster.req_packed_command(cmd).await?,
                        Ok(Value::ServerError(_)) => cluster.req_packed_command(cmd).await?,
                        answer => answer?,
                    });
                }
            }
            Ok(values)
        }
    }
}
