//! Where entries live: in memory, in memcached, in Redis, or in a [`Store`] of your own.
//!
#![doc = include_str!("reference.md")]

mod command;
pub mod contract;
mod custom;
#[cfg(feature = "async")]
mod custom_async;
mod location;
#[cfg(feature = "memcached")]
mod memcached;
mod memory;
#[cfg(any(feature = "memcached", feature = "redis"))]
mod net;
#[cfg(feature = "redis")]
mod redis;
mod router;
#[cfg(any(feature = "memcached", feature = "redis"))]
mod server_url;
mod url;

pub(crate) use command::{Command, Fault, Item, Key, RedisFacts, Response, StoreId, When};
pub use custom::{Expected, Store, StoreError, Write};
#[cfg(feature = "async")]
pub use custom_async::AsyncStore;
pub(crate) use location::{Location, StoreOptions};
pub use router::FailedExpiry;
pub(crate) use router::{Examination, RouterOptions, StoreRouter, Trouble};
#[cfg(feature = "redis")]
pub(crate) use {
    redis::{PubSub, Redis},
    url::redact,
};
