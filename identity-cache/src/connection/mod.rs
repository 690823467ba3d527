//! Connections and pools that know when a transaction has committed.

#[cfg(feature = "async")]
pub(crate) mod asynchronous;
pub(crate) mod blocking;
mod inspection;
mod line;
mod permit;
#[cfg(any(feature = "r2d2", feature = "bb8", feature = "deadpool"))]
mod pooled;
pub(crate) mod relay;
mod session;
mod settlement;
mod source;
mod source_state;
mod statement;
mod transaction;
mod unique_keys;

pub use line::{Checkout, Line};
pub use permit::{Access, Permit};
pub(crate) use session::Cascades;
pub use source::{Bare, Link, Reply, Source, Via};
pub(crate) use source::{hide_password, sealed};
use source_state::SourceState;
