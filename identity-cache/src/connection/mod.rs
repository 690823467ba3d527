//! The sources of fetches: connections and pools, wrapped or plain, and what their commits owe the cache.

#[cfg(feature = "async")]
pub(crate) mod asynchronous;
pub(crate) mod blocking;
mod catch_up;
mod cold_start;
mod inspection;
mod key_types;
mod own_transaction;
mod permit;
pub(crate) mod plain;
mod pooled;
mod query_catalog;
pub(crate) mod relay;
mod session;
mod session_connection;
mod settlement;
mod source;
mod source_state;
mod statement;
mod transaction;
mod unique_keys;

pub(crate) use catch_up::{catch_up, is_behind};
pub use permit::{CacheUse, Permit};
pub(crate) use plain::KnownSources;
pub(crate) use query_catalog::QueryCatalog;
pub(crate) use session::Cascades;
pub use session_connection::{Checkout, SessionConnection};
pub use source::{Bare, DynSource, Reply, Source, Via};
pub(crate) use source::{hide_password, sealed};
use source_state::SourceState;
