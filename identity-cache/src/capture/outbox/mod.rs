//! Capture's side of the database: triggers write changed keys to an outbox, and we expire them.
//!
//! A row is deleted only after the store has confirmed its expiry.

mod alarm;
mod commits;
mod confirmed;
mod drain;
mod install;
mod relay;
mod stored_plan;
mod survey;
mod verify;
mod writer;

use alarm::Alarms;
pub(crate) use commits::{Commit, CommitLog, Drained, Streaming};
pub(crate) use confirmed::{ConfirmedRows, Outboxes};
pub(crate) use drain::Drain;
pub use install::Migration;
pub(crate) use install::{Goal, apply, migration};
pub(crate) use relay::{Pass, RelayProgress};
pub(crate) use verify::{Verification, check_rights, incomplete_outbox, is_installed, stored_registry, verify};
pub(crate) use writer::TransactionContext;
#[cfg(fuzzing)]
pub(crate) use {drain::decode, stored_plan::read as read_plan};
