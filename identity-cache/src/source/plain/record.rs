//! What is known of one plain connection. Its instrumentation keeps this up to date, and a loan reads it.
//! No I/O happens here.
//!
//! The instrumentation cannot ask the database. So wherever it is in doubt it reports a commit, which costs one
//! read of the outbox, and has the next loan find out the rest.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::effect::{Effect, Statement};
use super::loan::SessionMemory;
use crate::capture::outbox::{Commit, Streaming};

/// Where a connection stands.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Standing {
    OutsideTransaction,
    InsideTransaction,
    #[default]
    Unknown,
}

/// A [`Record`] that an instrumentation shares with the loans of its connection.
pub(super) type SharedRecord = Arc<Mutex<Record>>;

/// The state of one plain connection.
#[derive(Default)]
pub(super) struct Record {
    pub(super) standing: Standing,
    /// What the last loan learned. `None` once a statement may have changed the settings.
    pub(super) memory: Option<SessionMemory>,
    /// A setting has been changed for the next transaction.
    pub(super) altered: bool,
    /// The library has the connection and sends its own expiries, so statements are not followed.
    pub(super) is_silenced: bool,
    /// A write may be waiting for a commit.
    dirty: bool,
    /// How many statements have started and not finished. They are pipelined, or their futures were dropped.
    unfinished: usize,
    /// The effects of those that are not reads, each with its start.
    unfinished_effects: Vec<(Effect, Instant)>,
    /// The one unfinished statement is a read, so its finish need not be looked at.
    lone_read: bool,
}

impl Record {
    pub(super) fn start(&mut self, effect: Effect) {
        self.lone_read = effect == Effect::Read && self.unfinished == 0;
        self.unfinished += 1;
        if effect != Effect::Read {
            self.unfinished_effects.push((effect, Instant::now()));
        }
    }

    /// Takes in a statement's end, and returns the commit that it may have made.
    pub(super) fn finish(&mut self, statement: impl FnOnce() -> Statement, succeeded: bool) -> Option<Commit> {
        self.unfinished = self.unfinished.saturating_sub(1);
        self.altered = false;
        if std::mem::take(&mut self.lone_read) && succeeded {
            return None;
        }
        let Statement { effect, streaming_prefix } = statement();
        let started = self.unfinished_effects.iter().position(|(known, _)| *known == effect);
        let began = started.map_or_else(Instant::now, |at| self.unfinished_effects.remove(at).1);
        let abandoned = self.abandon_unfinished();
        let commits = self.apply(effect, succeeded);
        if abandoned.is_some() {
            // Pipelined statements may run in another order than they were started in.
            self.standing = Standing::Unknown;
        }
        let streaming =
            streaming_prefix.filter(|_| succeeded).map(|prefix| Streaming { prefix, reported: Instant::now() });
        (commits || abandoned.is_some()).then(|| Commit {
            began: began.min(abandoned.unwrap_or(began)),
            succeeded,
            streaming,
        })
    }

    /// Takes the unfinished statements to have run, with any outcome. If they may have committed a write, it
    /// returns the start of the first.
    pub(super) fn abandon_unfinished(&mut self) -> Option<Instant> {
        let began = self.unfinished_effects.first()?.1;
        let only_writes = self.unfinished_effects.drain(..).all(|(effect, _)| effect == Effect::Write);
        self.dirty = true;
        if only_writes && self.standing == Standing::InsideTransaction {
            return None;
        }
        self.standing = Standing::Unknown;
        self.memory.take_if(|_| !only_writes);
        Some(began)
    }

    /// Whether a statement that is not a read may still be running.
    pub(super) fn has_unfinished_effects(&self) -> bool {
        !self.unfinished_effects.is_empty()
    }

    /// Returns whether the statement may have committed a write.
    fn apply(&mut self, effect: Effect, succeeded: bool) -> bool {
        use Standing::{InsideTransaction, OutsideTransaction, Unknown};

        let was = self.standing;
        let is_inside = was == InsideTransaction;
        let writes = matches!(effect, Effect::Write | Effect::Call | Effect::Unknown);
        self.dirty |= writes;
        if matches!(effect, Effect::Setting | Effect::TransactionSetting | Effect::Call | Effect::Unknown) {
            self.memory = None;
        }
        self.altered = effect == Effect::TransactionSetting && !is_inside;
        let commits = match effect {
            Effect::Read | Effect::Setting | Effect::TransactionSetting | Effect::Rollback => false,
            Effect::Write | Effect::Call => !is_inside,
            // MySQL's BEGIN commits what is open, and so does the release of SQLite's outermost savepoint.
            Effect::Begin => self.dirty,
            Effect::Savepoint => self.dirty && !is_inside,
            Effect::Commit => self.dirty || !is_inside,
            Effect::Unknown => true,
        };
        self.standing = match effect {
            Effect::Begin if succeeded => InsideTransaction,
            Effect::Commit | Effect::Rollback if succeeded => OutsideTransaction,
            Effect::Begin | Effect::Commit | Effect::Rollback | Effect::Unknown => Unknown,
            Effect::Savepoint if !is_inside => Unknown,
            // A failed statement may have taken its transaction with it.
            _ if is_inside && !succeeded => Unknown,
            _ => was,
        };
        let ends_writes = matches!(effect, Effect::Commit | Effect::Rollback)
            || (effect == Effect::Begin && was == OutsideTransaction);
        self.dirty &= !(ends_writes && succeeded);
        commits
    }
}
