//! Diesel's blocking connections and pools.

mod connection;
pub(super) mod cursor;
mod driver;
mod extensions;
#[cfg(feature = "r2d2")]
mod pool;

pub use connection::CachedConnection;
pub use driver::Driver;
#[cfg(feature = "r2d2")]
pub use pool::{ConnectionManager, Pool, PooledConnection};
