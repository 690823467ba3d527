//! Connections and pools that know when a transaction has committed.

#[cfg(feature = "async")]
pub(crate) mod asynchronous;
pub(crate) mod blocking;
mod inspection;
mod key_types;
mod own_transaction;
mod permit;
#[cfg(any(feature = "r2d2", feature = "bb8", feature = "deadpool"))]
mod pooled;
pub(crate) mod relay;
mod session;
mod session_connection;
mod settlement;
mod source;
mod source_state;
mod statement;
mod transaction;
mod unique_keys;

pub use permit::{CacheUse, Permit};
pub(crate) use session::Cascades;
pub use session_connection::{Checkout, SessionConnection};
pub use source::{Bare, DynSource, Reply, Source, Via};
pub(crate) use source::{hide_password, sealed};
use source_state::SourceState;
