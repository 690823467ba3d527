//! What is known of one plain connection. Its instrumentation keeps this up to date, and a loan reads it.
//! No I/O happens here.
//!
//! The instrumentation cannot ask the database. So wherever it is in doubt it reports a commit, which costs one
//! read of the outbox, and has the next loan find out the rest.

use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::Mutex;

use super::loan::SessionMemory;
use super::statement::Statement;
use crate::capture::barrier::{Barrier, Barriers, Commit, Mentions, Streaming};
use crate::inspect::SourceState;
use crate::session::{Outcome, Transactions, Verb};

/// A [`ConnectionRecord`] that an instrumentation shares with the loans of its connection.
pub(super) type SharedRecord = Arc<Mutex<ConnectionRecord>>;

/// The state of one plain connection.
pub(super) struct ConnectionRecord {
    pub(super) transactions: Transactions,
    /// What the last loan learned. `None` once a statement may have changed the settings.
    pub(super) memory: Option<SessionMemory>,
    /// The barrier of its database, once a loan has found that out.
    pub(super) home: Weak<Barrier>,
    /// The source that its last transaction was found to belong to.
    pub(super) last_source: Option<Arc<SourceState>>,
    /// Counts the starts and ends of statements whose effect only this connection can see, such as a change of setting
    /// or an uncommitted write. If it changes during a loan, what the loan has read must not be cached.
    pub(super) disturbances: u64,
    /// A setting has been changed for the next transaction.
    pub(super) altered: bool,
    /// The library has the connection and sends its own expiries, so statements are not followed.
    pub(super) is_silenced: bool,
    /// This record is a placeholder: the connection has no instrumentation and its state cannot be learned otherwise,
    /// so fetches read the database.
    pub(super) is_stand_in: bool,
    /// The names in the SQL of the writes that may still be uncommitted.
    uncommitted: Mentions,
    /// One of the uncommitted statements has changed a schema.
    has_changed_schema: bool,
    /// The connection has temporary triggers or routines, or attached databases, which an inspection on another
    /// connection cannot see.
    has_private_objects: bool,
    /// How many statements have started and not finished. They are pipelined, or their futures were dropped.
    unfinished: usize,
    /// The unfinished statements that are not reads, each with the time at which it started.
    unfinished_effects: Vec<(Statement, Instant)>,
    /// The one unfinished statement is a read, so its finish need not be looked at.
    lone_read: bool,
}

impl Default for ConnectionRecord {
    fn default() -> Self {
        Self {
            transactions: Transactions::overheard(),
            memory: None,
            home: Weak::new(),
            last_source: None,
            disturbances: 0,
            altered: false,
            is_silenced: false,
            is_stand_in: false,
            uncommitted: Mentions::default(),
            has_changed_schema: false,
            has_private_objects: false,
            unfinished: 0,
            unfinished_effects: Vec::new(),
            lone_read: false,
        }
    }
}

impl ConnectionRecord {
    pub(super) fn start(&mut self, statement: Statement) {
        self.lone_read = statement.is_read() && self.unfinished == 0;
        self.unfinished += 1;
        if let Some(mentions) = statement.read_mentions.as_ref().filter(|_| self.transactions.is_open()) {
            self.transactions.activity.note_read(mentions);
        }
        self.note_disturbance(&statement);
        if !statement.is_read() {
            self.unfinished_effects.push((statement, Instant::now()));
        }
    }

    fn note_disturbance(&mut self, statement: &Statement) {
        let commits_itself = statement.verb == Verb::Write && !self.transactions.is_surely_open();
        self.disturbances += u64::from(!statement.is_read() && !commits_itself);
    }

    /// Takes in a statement's end, and returns the commit that it may have made.
    pub(super) fn finish(
        &mut self,
        barriers: &Barriers,
        read: impl FnOnce() -> (Statement, Option<Streaming>),
        succeeded: bool,
    ) -> Option<Commit> {
        self.unfinished = self.unfinished.saturating_sub(1);
        self.altered = false;
        if std::mem::take(&mut self.lone_read) && succeeded {
            return None;
        }
        let (statement, streaming) = read();
        let started = self.unfinished_effects.iter().position(|(known, _)| *known == statement);
        let began = started.map_or_else(Instant::now, |at| self.unfinished_effects.remove(at).1);
        let abandoned = self.abandon_unfinished(barriers);
        self.altered = statement.alters_next_transaction && !self.transactions.is_surely_open();
        let own = self.follow(barriers, statement, began, if succeeded { Outcome::Done } else { Outcome::Failed });
        let mut commit = match (own, abandoned) {
            (own, None) => own?,
            (own, Some(mut commit)) => {
                // Pipelined statements may run in another order than they were started in.
                self.transactions.lose_track();
                own.iter().for_each(|own| commit.mentions.add(&own.mentions));
                Commit { began: began.min(commit.began), succeeded, ..commit }
            }
        };
        commit.streaming = streaming.filter(|_| succeeded);
        Some(commit)
    }

    /// Assumes that the unfinished statements have run, with an unknown outcome, and returns the commit that they may
    /// have made.
    pub(super) fn abandon_unfinished(&mut self, barriers: &Barriers) -> Option<Commit> {
        let mut unfinished = std::mem::take(&mut self.unfinished_effects).into_iter();
        let (first, began) = unfinished.next()?;
        let all = unfinished.fold(first, |all, (next, _)| all.and(&next));
        if all.verb == Verb::Write && self.transactions.is_surely_open() {
            return self.follow(barriers, all, began, Outcome::Done);
        }
        self.transactions.lose_track();
        let verb = if all.verb == Verb::Write { Verb::Write } else { Verb::Opaque };
        self.follow(barriers, Statement { verb, ..all }, began, Outcome::Failed)
    }

    /// Whether a statement that is not a read may still be running.
    pub(super) fn has_unfinished_effects(&self) -> bool {
        !self.unfinished_effects.is_empty()
    }

    fn follow(
        &mut self,
        barriers: &Barriers,
        statement: Statement,
        began: Instant,
        outcome: Outcome,
    ) -> Option<Commit> {
        self.note_disturbance(&statement);
        let Statement { verb, mut mentions, .. } = statement;
        self.memory.take_if(|_| statement.may_change_settings || verb == Verb::Opaque);
        self.has_private_objects |= statement.makes_private_objects;
        self.has_changed_schema |= statement.changes_schema;
        // The writes being committed may be unknown: a prepared transaction may come from another connection, and a
        // transaction whose `BEGIN` was not seen may predate the instrumentation.
        let ends_unseen_work =
            matches!(verb, Verb::CommitPrepared(_)) || (verb == Verb::Commit && self.transactions.is_assumed());
        if ends_unseen_work || self.has_private_objects {
            mentions = Mentions::anything();
        }
        let commits_only_itself = verb == Verb::Write && outcome == Outcome::Done;
        let may_chain = self.memory.as_ref().is_none_or(|memory| memory.settings.chains);
        let is_end = matches!(verb, Verb::Commit | Verb::Rollback);
        let commits = self.transactions.overhear(verb, outcome, may_chain);
        self.transactions.note_isolation(statement.isolation, outcome);
        if self.transactions.is_open() && !is_end {
            self.transactions.activity.note_write(&mentions);
            if statement.may_change_settings {
                self.transactions.activity.note_setting();
            }
        }

        let stays_uncommitted = self.transactions.has_uncommitted_writes();
        if stays_uncommitted {
            self.uncommitted.add(&mentions);
        }
        if commits && !commits_only_itself {
            mentions.add(&self.uncommitted);
        }
        if statement.changes_schema || (self.has_changed_schema && commits && !commits_only_itself) {
            barriers.note_schema_change();
        }
        if !stays_uncommitted {
            self.forget_writes();
        }
        let home = if self.has_private_objects { Weak::new() } else { self.home.clone() };
        commits.then(|| Commit { began, succeeded: outcome == Outcome::Done, mentions, home, streaming: None })
    }

    /// A loan has found the connection outside any transaction.
    pub(super) fn set_outside(&mut self) {
        self.transactions.set_outside();
        self.forget_writes();
    }

    fn forget_writes(&mut self) {
        self.uncommitted = Mentions::default();
        self.has_changed_schema = false;
    }
}
