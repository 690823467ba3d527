//! A pass through a database's changes: what it is to cover, and how far it has got.

use std::collections::BTreeMap;
use std::time::Instant;

use super::CursorPosting;
use crate::dialect::OutboxRowId;
use crate::entry::Invalidation;

/// The transaction from which changes are read.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum TransactionContext {
    #[default]
    Outside,
    /// A transaction that has only just begun, and that is restarted after the read. Nothing can be deleted in it.
    JustBegun,
    /// A test's transaction. Its rows will be rolled back, and their ids may be used again.
    InTest,
}

/// One pass, as far as it has got.
#[derive(Default)]
pub(crate) struct Pass {
    /// The start time of the earliest of this process's commits that the pass is to cover.
    pub(crate) owed_since: Option<Instant>,
    pub(super) transaction: TransactionContext,
    pub(crate) cursor_posting: CursorPosting,
    /// The log is another tenant's, so what is missing from it says nothing about this namespace.
    pub(crate) is_foreign: bool,
    /// Further invalidations to send with the first page. They are left here if that page cannot be read.
    pub(crate) also: Vec<Invalidation>,
    /// The last outbox row read. This field and the next two are only for an outbox, which is read a page at a time.
    pub(super) after: Option<OutboxRowId>,
    /// How many rows of each plan have been expired or queued.
    pub(super) rows_by_plan: BTreeMap<String, usize>,
    /// The plans whose tables have been expired whole.
    pub(super) backlogs: Vec<String>,
    /// Every write that was committed before the pass began has been expired, or queued for a store that is down.
    pub(crate) is_complete: bool,
    pub(crate) expired: usize,
    /// Rows that this release cannot read, or whose expiry the store did not confirm.
    pub(crate) left: usize,
    /// The age of the oldest row that was still to be expired.
    pub(crate) lag_milliseconds: u64,
}

impl Pass {
    pub(crate) fn new(owed_since: Option<Instant>, transaction: TransactionContext) -> Self {
        Self { owed_since, transaction, ..Self::default() }
    }

    /// Whether the pass has skipped the rows of a table with a backlog. Later passes will delete them.
    pub(crate) fn met_backlog(&self) -> bool {
        !self.backlogs.is_empty()
    }
}
