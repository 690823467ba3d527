//! Tracking the transactions of a plain connection, whose statements are seen only through Diesel's instrumentation.
//!
//! Where a wrapped connection would ask the database whether a transaction is open, this tracker assumes that one is. A
//! write in an assumed transaction counts as committed twice: at once, and again at any statement that could end the
//! transaction.

use super::{Changes, Outcome, Transaction, Transactions, Verb};
use crate::dialect::TransactionRules;

/// The most cautious rules, for a connection whose database is not known. [`Transactions::overhear`] handles `BEGIN`
/// and savepoints itself, since the databases disagree on those.
const ANY_DATABASE: TransactionRules = TransactionRules {
    errors_abort: false,
    scripts_are_transactions: false,
    implicit_commits: true,
    savepoints_begin: false,
    settings_readable_inside: false,
    begin_writing: "BEGIN",
    restart: None,
};

impl Transactions {
    /// For a connection of which nothing is known.
    pub(crate) fn overheard() -> Self {
        let mut transactions = Self::new(ANY_DATABASE, true, false);
        transactions.lose_track();
        transactions
    }

    pub(crate) fn lose_track(&mut self) {
        let wrote = self.unknown_state.take().is_some_and(|unknown| unknown.wrote) || self.has_uncommitted_writes();
        self.open = Some(Transaction { wrote, is_assumed: true, ..Transaction::default() });
    }

    pub(crate) fn set_outside(&mut self) {
        self.open = None;
        self.activity.forget_statements();
    }

    pub(crate) fn is_assumed(&self) -> bool {
        self.open.as_ref().is_some_and(|open| open.is_assumed)
    }

    pub(crate) fn is_surely_open(&self) -> bool {
        self.is_open() && !self.is_assumed()
    }

    pub(crate) fn has_uncommitted_writes(&self) -> bool {
        self.open.as_ref().is_some_and(|open| open.wrote)
    }

    /// Tracks one statement, and returns whether it may have committed a write. With `may_chain`, the end of one
    /// transaction can begin the next.
    pub(crate) fn overhear(&mut self, verb: Verb, outcome: Outcome, may_chain: bool) -> bool {
        self.chains = may_chain;
        let had_written = self.has_uncommitted_writes();
        let is_done = outcome == Outcome::Done;
        match &verb {
            Verb::Read if is_done => return false,
            // On MySQL, `BEGIN` commits the open transaction. On the other databases that transaction continues.
            Verb::Begin if is_done => {
                self.open = Some(Transaction { wrote: had_written, ..Transaction::default() });
                return had_written;
            }
            // On SQLite alone, savepoints begin and end a transaction.
            Verb::Savepoint(_) | Verb::Release(_) | Verb::RollbackTo(_) if !self.is_surely_open() => {
                self.lose_track();
                return had_written;
            }
            Verb::Commit | Verb::Prepare(_) | Verb::CommitPrepared(_) if self.is_assumed() => self.wrote(is_done),
            _ => {}
        }
        self.answered(std::slice::from_ref(&verb), outcome);
        let is_two_phase = matches!(verb, Verb::Prepare(_) | Verb::CommitPrepared(_) | Verb::RollbackPrepared(_));
        if self.unknown_state.is_some() || self.is_assumed() || is_two_phase {
            self.lose_track();
            let may_commit = !matches!(verb, Verb::Read | Verb::Rollback);
            self.owe(Changes::default(), may_commit && self.has_uncommitted_writes(), is_done);
        }
        self.pending.outbox.take().is_some()
    }
}
