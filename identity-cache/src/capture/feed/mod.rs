//! The feed of a database's changes: reading them by position, and applying them to the stores. Writers, fetches and
//! relays all go through it.
//!
//! `follower.rs` follows a change log, and `outbox/` drains an outbox.

mod apply;
mod follower;
mod outbox;
mod pass;

use std::collections::BTreeSet;
use std::time::Duration;

#[cfg(fuzzing)]
pub(crate) use apply::decode;
#[cfg(feature = "queries")]
pub(crate) use follower::unpack;
pub(crate) use follower::{CursorPosting, Follower, stored_cursor};
pub(crate) use outbox::{ConfirmedRows, Cursor, Outboxes, Progress, Quiet};
pub(crate) use pass::{Pass, TransactionContext};

use crate::database::SqlExecutor;
use crate::dialect::{ChangeLog, OutboxState};
use crate::entry::Entries;
use crate::io_mode::IoMode;
use crate::key::TableName;

/// A relay waits this long before it deletes an outbox row, or skips to another relay's cursor. So a writer that reads
/// the changes within this time of its commit sees all of its own, and knows what to drop from its local tiers.
const GRACE: Duration = Duration::from_millis(50);

/// A connection that is ready to read changes, with the stores and the state needed to expire them.
pub(crate) struct Feed<'a, DB> {
    pub(crate) executor: &'a mut dyn SqlExecutor<DB>,
    pub(crate) entries: &'a Entries,
    pub(crate) io_mode: IoMode,
    /// Other processes use the same stores, and may take rows from the outbox.
    pub(crate) shares_stores: bool,
    /// Do not read or delete outbox rows, since they may be meant for stores that this process does not have.
    pub(crate) leaves_outbox: bool,
    /// As [`Settings::database`](crate::dialect::Settings::database).
    pub(crate) database: &'a str,
    /// `None` if the database has an outbox.
    pub(crate) log: Option<&'static dyn ChangeLog>,
    pub(crate) state: OutboxState,
    pub(crate) confirmed: &'a ConfirmedRows,
    /// The tables in which row-level security may hide an ancestor.
    pub(crate) row_security: &'a BTreeSet<TableName>,
    /// Statements that the session must run, in reverse order, before it is used again.
    pub(crate) cleanup_sql: &'a mut Vec<String>,
}
