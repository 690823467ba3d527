//! Pooled connections for blocking callers.

use std::time::Duration;

use parking_lot::Mutex;
use redis::cluster::{ClusterConnection, ClusterPipeline};
use redis::{Cmd, ConnectionLike, RedisResult, Value};

use super::address::{Topology, connect};
use super::{Run, demoted};

const IDLE_CONNECTIONS: usize = 64;

enum Connection {
    Node(Box<redis::Connection>, Vec<u8>),
    Cluster(Box<ClusterConnection>),
}

#[derive(Default)]
pub(super) struct Connections(Mutex<Vec<(Connection, Run)>>);

impl Connections {
    pub(super) fn send(&self, topology: &Topology, timeout: Duration, cmds: &[Cmd]) -> RedisResult<(Vec<Value>, Run)> {
        let idle = self.0.lock().pop();
        let (mut connection, run) = match (idle, topology) {
            (Some(connection), _) => connection,
            (None, Topology::Cluster { client, .. }) => {
                (Connection::Cluster(Box::new(client.get_connection()?)), Run::default())
            }
            (None, _) => {
                let mut node = connect(&topology.primary(timeout)?, timeout)?;
                let run = Run::from_answer(node.req_command(&Run::question())?);
                (Connection::Node(Box::new(node), Vec::new()), run)
            }
        };
        let values = match &mut connection {
            Connection::Node(node, packed) => {
                packed.clear();
                packed.shrink_to(64 << 10);
                cmds.iter().for_each(|cmd| cmd.write_packed_command(packed));
                let sent = node.send_packed_command(packed);
                sent.and_then(|()| cmds.iter().map(|_| node.recv_response()).collect())
            }
            Connection::Cluster(cluster) => send_to_cluster(cluster, cmds),
        };
        let mut idle = self.0.lock();
        if !values.as_ref().is_ok_and(|values: &Vec<Value>| !demoted(values)) {
            idle.clear();
        } else if idle.len() < IDLE_CONNECTIONS {
            idle.push((connection, run));
        }
        Ok((values?, run))
    }
}

fn send_to_cluster(cluster: &mut ClusterConnection, cmds: &[Cmd]) -> RedisResult<Vec<Value>> {
    let mut pipeline = ClusterPipeline::with_capacity(cmds.len());
    for cmd in cmds {
        pipeline.add_command(cmd.clone());
    }
    match pipeline.query(cluster) {
        // A pipeline does not follow a slot that has moved; single commands do. Sending one of ours
        // twice does no harm.
        Err(error) if !error.is_io_error() => cmds.iter().map(|cmd| cluster.req_command(cmd)).collect(),
        values => values,
    }
}
