//! Capture's objects in the database: the log or the outbox, the triggers that write changed keys to it, and the
//! plans that say what those keys expire.

mod install;
mod naming;
#[cfg(feature = "queries")]
pub(crate) mod operator;
pub(crate) mod stored_plan;
mod survey;
mod timestamps;
mod verify;

pub use install::Migration;
pub(crate) use install::{Goal, Patience, apply, is_busy, migration};
pub(crate) use naming::{LATER_LIST, Naming, list_version, read_list};
#[cfg(fuzzing)]
pub(crate) use stored_plan::read as read_plan;
pub(crate) use verify::{
    Verification, check_rights, format_in_sight, incomplete_outbox, is_installed, stored_registry, verify,
};
#[cfg(feature = "queries")]
pub(crate) use {
    install::{pending_sql, serves_a_model},
    naming::readings,
    verify::registered,
};
