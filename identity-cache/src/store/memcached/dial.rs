//! Opening a connection to memcached: logging in, and learning which server it is.

use std::io::Write;
use std::time::{Duration, Instant};

use xxhash_rust::xxh3::xxh3_64;

use super::text::refusal;
use crate::io_mode::{BoxFuture, IoMode};
use crate::store::command::{Fault, PROBE_KEY};
use crate::store::net::{Connection, Dialer, Endpoint, Identity, Introspection};
use crate::store::server_url::Login;

/// More lines than any server's `stats` has.
const MOST_STATS: usize = 1000;

/// Opens connections to one memcached server, and logs in.
pub(super) struct MemcachedDialer {
    pub(super) endpoint: Endpoint,
    pub(super) login: Option<Login>,
    pub(super) introspection: Introspection,
}

impl Dialer for MemcachedDialer {
    fn dial(&self, io_mode: IoMode, timeout: Duration) -> BoxFuture<'_, Result<Connection, Fault>> {
        let deadline = Instant::now() + timeout;
        Box::pin(self.introspection.dial(move |ask| self.open(io_mode, deadline, ask)))
    }
}

impl MemcachedDialer {
    async fn open(&self, io_mode: IoMode, deadline: Instant, ask_identity: bool) -> Result<Connection, Fault> {
        let mut connection = self.endpoint.connect(io_mode, deadline).await?;
        if let Some(Login { user, password }) = &self.login {
            // A server with an auth file treats a connection's first `set` as the login.
            let length = user.len() + 1 + password.len();
            let _ = write!(connection.out, "set {PROBE_KEY} 0 1 {length}\r\n{user} {password}\r\n");
            // A server without one has just stored the password as a value, which must not stay where other clients can
            // read it.
            let _ = write!(connection.out, "delete {PROBE_KEY}\r\n");
            connection.flush().await?;
            if connection.line().await? != b"STORED" {
                return Err(Fault::Unauthorized);
            }
            connection.line().await?;
        }
        if ask_identity {
            connection.identity = identity(&mut connection).await?.unwrap_or(connection.identity);
        } else {
            // Check that the server answers something. One that closes the connection on every command is down, and not
            // a proxy that only rejects `stats`.
            let _ = write!(connection.out, "delete {PROBE_KEY}\r\n");
            connection.flush().await?;
            connection.line().await?;
        }
        connection.forget_read();
        Ok(connection)
    }
}

/// A server's process id and the second in which it started. `None` if it does not say.
async fn identity(connection: &mut Connection) -> Result<Option<Identity>, Fault> {
    connection.out.extend_from_slice(b"stats\r\n");
    connection.flush().await?;
    let mut pid = None;
    let mut time = None;
    let mut uptime = None;
    for _ in 0..MOST_STATS {
        let line = connection.line().await?;
        let text = String::from_utf8_lossy(line);
        match text.split(' ').collect::<Vec<_>>()[..] {
            ["STAT", "pid", number] => pid = number.parse::<u64>().ok(),
            ["STAT", "time", number] => time = number.parse::<u64>().ok(),
            ["STAT", "uptime", number] => uptime = number.parse::<u64>().ok(),
            ["STAT", ..] => {}
            ["END"] => {
                let run = pid.zip(time.zip(uptime).and_then(|(time, uptime)| time.checked_sub(uptime)));
                return Ok(run.map(|(pid, start)| Identity::Run(xxh3_64(format!("{pid} {start}").as_bytes()))));
            }
            _ => {
                return match refusal(line, "stats") {
                    Fault::Refused { .. } => Ok(None),
                    fault => Err(fault),
                };
            }
        }
    }
    Err(Fault::Malformed)
}
