//! Capture's side of the database: triggers write changed keys to an outbox, and we expire them.

mod drain;
mod install;
mod stored_plan;
mod survey;
mod table;
mod verify;

pub(crate) use drain::{Reader, Tried, drain};
pub use install::Migration;
pub(crate) use install::{Goal, apply, migration};
pub(crate) use table::{backlog, exists};
pub(crate) use verify::{Lapse, Verification, check_rights, verify};
#[cfg(fuzzing)]
pub(crate) use {drain::decode, stored_plan::read as read_plan};

use crate::dialect::{NAMESPACES, OUTBOX};
