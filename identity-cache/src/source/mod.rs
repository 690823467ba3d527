//! The connections and pools that fetches read through: wrapped or plain, blocking or async.

#[cfg(feature = "async")]
pub(crate) mod asynchronous;
pub(crate) mod blocking;
pub(crate) mod plain;
mod pooled;
pub(crate) mod relay;
