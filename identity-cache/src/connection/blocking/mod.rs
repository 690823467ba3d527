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

use super::sealed::Replies;
use crate::error::Result;
use crate::io_mode::{IoMode, block_on};

/// The front of sources whose calls return their result.
#[derive(Debug, Clone, Copy)]
pub enum Blocking {}

impl Replies for Blocking {
    type Reply<'a, T: Send + 'a> = Result<T>;
    const IO_MODE: IoMode = IoMode::Blocking;

    fn reply<'a, T: Send + 'a>(work: impl Future<Output = Result<T>> + Send + 'a) -> Result<T> {
        block_on(work)
    }

    #[inline]
    fn ready<'a, T: Send + 'a>(result: Result<T>) -> Result<T> {
        result
    }
}
