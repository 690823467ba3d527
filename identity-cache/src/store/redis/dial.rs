//! Opening a connection to Redis: finding the master, logging in, and learning which server it is.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use redis::{Value, cmd};
use xxhash_rust::xxh3::xxh3_64;

use super::resp::{ask, fault_of, is_forbidden, query};
use crate::io_mode::{BoxFuture, IoMode};
use crate::store::command::{Fault, PROBE_KEY};
use crate::store::net::{Connection, Dialer, Endpoint, Identity, Introspection, Security};
use crate::store::server_url::Login;

/// How to get into any server of one deployment.
pub(super) struct Credentials {
    pub(super) security: Security,
    pub(super) login: Option<Login>,
    pub(super) database: u32,
    /// The URL says that the servers are a cluster.
    pub(super) is_cluster: bool,
    /// The operator has been told that `INFO` does not work.
    pub(super) has_warned: AtomicBool,
}

/// Dials one address.
pub(super) struct NodeDialer {
    endpoint: Endpoint,
    credentials: Arc<Credentials>,
    introspection: Introspection,
}

impl NodeDialer {
    pub(super) fn new(address: &str, credentials: &Arc<Credentials>) -> Self {
        let endpoint = Endpoint::new(address, credentials.security.clone());
        Self { endpoint, credentials: credentials.clone(), introspection: Introspection::default() }
    }

    async fn open(&self, io_mode: IoMode, deadline: Instant, ask_identity: bool) -> Result<Connection, Fault> {
        let Credentials { login, database, is_cluster, has_warned, .. } = &*self.credentials;
        let mut connection = log_in(&self.endpoint, login.as_ref(), io_mode, deadline).await?;
        if *database != 0 {
            query::<()>(&mut connection, "SELECT", cmd("SELECT").arg(database)).await?;
        }
        let run = if ask_identity { run_of(&mut connection, *is_cluster).await? } else { None };
        connection.identity = run.unwrap_or(connection.identity);
        // Find out whether `EVAL` is allowed. Without it a lease could be neither filled nor released, and would keep
        // other readers waiting, so none is then taken.
        let script = ask(&mut connection, cmd("EVAL").arg("return 1").arg(1).arg(PROBE_KEY)).await?;
        connection.refuses_fills = Some(fault_of(&script, "EVAL")).filter(|fault| is_forbidden(*fault));
        if run.is_none() && !has_warned.swap(true, Ordering::Relaxed) {
            tracing::warn!(
                server = self.endpoint.address,
                "`INFO` is forbidden or unknown here, so expired entries that a snapshot or a lagging replica brings \
                 back would be hits; allow it, or turn persistence off and call `cache.clear()` after a failover"
            );
        }
        Ok(connection)
    }
}

impl Dialer for NodeDialer {
    fn dial(&self, io_mode: IoMode, timeout: Duration) -> BoxFuture<'_, Result<Connection, Fault>> {
        let deadline = Instant::now() + timeout;
        Box::pin(self.introspection.dial(move |ask| self.open(io_mode, deadline, ask)))
    }
}

async fn log_in(
    endpoint: &Endpoint,
    login: Option<&Login>,
    io_mode: IoMode,
    deadline: Instant,
) -> Result<Connection, Fault> {
    let mut connection = endpoint.connect(io_mode, deadline).await?;
    if let Some(Login { user, password }) = login.filter(|login| !login.password.is_empty()) {
        let user = Some(user).filter(|user| !user.is_empty());
        if ask(&mut connection, cmd("AUTH").arg(user).arg(password)).await? != Value::Okay {
            return Err(Fault::Unauthorized);
        }
    }
    Ok(connection)
}

/// The server's `run_id`, or `None` if `INFO` is forbidden or lacks it. A server that is only busy or loading fails the
/// dial. So does a cluster node when the URL names no cluster, since it would refuse every read of several keys.
async fn run_of(connection: &mut Connection, is_cluster: bool) -> Result<Option<Identity>, Fault> {
    match query::<String>(connection, "INFO", cmd("INFO").arg("server")).await {
        // Valkey calls the field `server_mode`.
        Ok(info) if !is_cluster && info.lines().any(|line| line.ends_with("_mode:cluster")) => Err(Fault::IS_CLUSTER),
        Ok(info) => Ok(info
            .lines()
            .find_map(|line| line.strip_prefix("run_id:"))
            .map(|id| Identity::Run(xxh3_64(id.as_bytes())))),
        Err(fault) if is_forbidden(fault) => Ok(None),
        Err(fault) => Err(fault),
    }
}

/// Dials whichever server the sentinels call the master.
pub(super) struct SentinelDialer {
    pub(super) sentinels: Vec<Endpoint>,
    pub(super) sentinel_login: Option<Login>,
    pub(super) master: String,
    pub(super) credentials: Arc<Credentials>,
}

impl SentinelDialer {
    async fn dial_through(&self, sentinel: &Endpoint, io_mode: IoMode, timeout: Duration) -> Result<Connection, Fault> {
        let mut watcher = log_in(sentinel, self.sentinel_login.as_ref(), io_mode, Instant::now() + timeout).await?;
        let question = cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(&self.master).clone();
        let (host, port): (String, u16) = query(&mut watcher, "SENTINEL", &question).await?;
        let mut master = NodeDialer::new(&join(&host, port), &self.credentials).dial(io_mode, timeout).await?;
        let role: Vec<Value> = query(&mut master, "ROLE", &cmd("ROLE")).await?;
        match role.first() == Some(&Value::BulkString(b"master".into())) {
            true => Ok(master),
            false => Err(Fault::Refused { command: "ROLE", reason: "it is no master" }),
        }
    }
}

impl Dialer for SentinelDialer {
    fn dial(&self, io_mode: IoMode, timeout: Duration) -> BoxFuture<'_, Result<Connection, Fault>> {
        Box::pin(async move {
            let mut dialed = Err(Fault::Unreachable);
            for sentinel in &self.sentinels {
                if dialed.is_err() {
                    dialed = self.dial_through(sentinel, io_mode, timeout).await;
                }
            }
            dialed
        })
    }
}

pub(super) fn join(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}
