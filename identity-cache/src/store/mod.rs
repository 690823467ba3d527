//! Where entries live: in memory, in memcached, in Redis, or in a [`Store`] of your own.

mod command;
pub mod contract;
mod custom;
#[cfg(feature = "async")]
mod custom_async;
mod fleet;
mod health;
#[cfg(feature = "memcached")]
mod memcached;
mod memory;
#[cfg(any(feature = "memcached", feature = "redis"))]
mod net;
mod recovery;
#[cfg(feature = "redis")]
mod redis;
#[cfg(any(feature = "memcached", feature = "redis"))]
mod server_url;
mod url;

pub(crate) use command::{Command, Item, Key, Reply, When};
pub use custom::{Expected, Store, StoreError, Write};
#[cfg(feature = "async")]
pub use custom_async::AsyncStore;
pub use fleet::FailedExpiry;
pub(crate) use fleet::{Fleet, FleetOptions, StoreId};
pub(crate) use url::{Location, StoreOptions};
#[cfg(feature = "redis")]
pub(crate) use {
    command::Fault,
    redis::{PubSub, Redis},
    url::redact,
};
