//! Finding out what is safe to cache, from a database's catalog and its sessions' settings.

mod agreement;
mod check;
pub(crate) mod cold_start;
mod database;
mod fingerprints;
mod history;
mod known_sources;
mod named;
mod permit;
pub(crate) mod presence;
mod query_catalog;
mod restricted;
mod restrictions;
mod source_state;

pub(crate) use database::Inspector;
pub(crate) use known_sources::{KnownSources, ViewId};
pub(crate) use named::{Listed, Relations};
pub use permit::{CacheUse, Permit};
pub(crate) use permit::{Profile, SharedScope};
pub(crate) use query_catalog::QueryCatalog;
pub(crate) use source_state::Findings;
pub use source_state::SourceState;
