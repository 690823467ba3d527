//! The feed of a database's changes: reading them from the outbox by position, applying them to the stores, and
//! deleting them afterwards. Writers, fetches and relays all go through it.
//!
//! A row is deleted only after the store has confirmed its expiry.

mod apply;
mod confirmed;
mod deletion;
mod follower;
mod pass;

use std::collections::BTreeSet;
use std::time::Duration;

#[cfg(fuzzing)]
pub(crate) use apply::decode;
pub(crate) use confirmed::{ConfirmedRows, Outboxes};
pub(crate) use deletion::Quiet;
pub(crate) use follower::{Follower, Upkeep, stored_cursor};
pub(crate) use pass::{Cursor, Pass, Progress, TransactionContext};

use crate::database::SqlExecutor;
use crate::dialect::{ChangeLog, OutboxState};
use crate::entry::Entries;
use crate::io_mode::IoMode;
use crate::key::TableName;

/// A relay leaves a row in place for this long after it has seen it. So a writer that reads the
/// outbox sooner after its commit has seen all its own rows, and knows what to drop from its local
/// tiers.
const GRACE: Duration = Duration::from_millis(50);

/// A connection that is ready to work on the outbox, with all that the work needs.
pub(crate) struct Feed<'a, DB> {
    pub(crate) executor: &'a mut dyn SqlExecutor<DB>,
    pub(crate) entries: &'a Entries,
    pub(crate) io_mode: IoMode,
    /// Other processes use the same stores, and may take rows from the outbox.
    pub(crate) shares_stores: bool,
    /// As [`Settings::database`](crate::dialect::Settings::database).
    pub(crate) database: &'a str,
    /// `None` if the database has an outbox.
    pub(crate) log: Option<&'static dyn ChangeLog>,
    pub(crate) state: OutboxState,
    pub(crate) confirmed: &'a ConfirmedRows,
    /// The tables in which row-level security may hide an ancestor.
    pub(crate) row_security: &'a BTreeSet<TableName>,
    /// Statements that the session runs, last first, before it is used again.
    pub(crate) cleanup_sql: &'a mut Vec<String>,
}
