//! Connections to a store's servers, for blocking and async callers alike.
//!
//! The drivers of memcached and Redis say what to write and how to read the response. Dialing, TLS, deadlines,
//! pooling and noticing that a name leads to another server are done here, once.

mod connection;
mod endpoint;
mod fan_out;
mod pool;
mod resolver;
mod socket;
#[cfg(any(feature = "memcached-tls", feature = "redis-tls"))]
mod tls;

pub(super) use connection::wait_for;
pub(crate) use connection::{Connection, Identity};
pub(super) use endpoint::{Endpoint, Security};
pub(super) use fan_out::send_to_each;
pub(super) use pool::{Dialer, Introspection, Pool, Request};
