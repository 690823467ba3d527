//! Where a server listens, and how to open a connection to it.

use std::time::Instant;

use xxhash_rust::xxh3::xxh3_64;

use super::connection::{Connection, Identity};
use super::resolver::Resolver;
use super::socket::Socket;
use crate::io_mode::IoMode;
use crate::store::command::Fault;

/// Whether connections are encrypted, and whom they trust.
#[derive(Clone)]
pub(in crate::store) enum Security {
    Plain,
    #[cfg(any(feature = "memcached-tls", feature = "redis-tls"))]
    Tls(std::sync::Arc<rustls::ClientConfig>),
}

impl Security {
    /// Trusts the authorities in `ca_file`, or else the system's.
    pub(in crate::store) fn tls(_ca_file: Option<&str>) -> Result<Self, &'static str> {
        #[cfg(any(feature = "memcached-tls", feature = "redis-tls"))]
        return super::tls::config(_ca_file).map(Self::Tls);
        #[cfg(not(any(feature = "memcached-tls", feature = "redis-tls")))]
        Err("this build has no TLS")
    }
}

/// A server's address, and how to reach it.
pub(in crate::store) struct Endpoint {
    /// `host:port`, or the path of a Unix socket.
    pub(in crate::store) address: String,
    resolver: Resolver,
    security: Security,
}

impl Endpoint {
    pub(in crate::store) fn new(address: &str, security: Security) -> Self {
        Self { address: address.into(), resolver: Resolver::new(address), security }
    }

    /// Opens a connection. Its identity is the address that it reached, until the dialer replaces that with what the
    /// server says of itself.
    pub(in crate::store) async fn connect(&self, io_mode: IoMode, deadline: Instant) -> Result<Connection, Fault> {
        if self.address.starts_with('/') {
            return Ok(Connection::new(
                Socket::unix(io_mode, &self.address, deadline).await?,
                Identity::Address(0),
                deadline,
            ));
        }
        let addresses = self.resolver.resolve(io_mode, deadline).await?;
        let mut fault = Fault::Unreachable;
        for (nth, address) in addresses.iter().enumerate() {
            // Each address gets its share of the time, so that one that is silent leaves some for the next.
            let now = Instant::now();
            let share = deadline.saturating_duration_since(now) / (addresses.len() - nth) as u32;
            match Socket::tcp(io_mode, *address, now + share).await {
                Ok(socket) => {
                    let identity = Identity::Address(xxh3_64(address.to_string().as_bytes()));
                    return self.secure(Connection::new(socket, identity, deadline)).await;
                }
                Err(error) => fault = error.into(),
            }
        }
        Err(fault)
    }

    async fn secure(&self, connection: Connection) -> Result<Connection, Fault> {
        match &self.security {
            Security::Plain => Ok(connection),
            #[cfg(any(feature = "memcached-tls", feature = "redis-tls"))]
            Security::Tls(config) => {
                let host = self.address.rsplit_once(':').map_or("", |(host, _)| host);
                Box::pin(connection.start_tls(config.clone(), host)).await
            }
        }
    }
}
