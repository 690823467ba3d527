//! Tracking a connection's transactions from its statements, and the expiries that are due when they commit. No I/O
//! happens here.

mod activity;
mod overheard;

use std::collections::{HashSet, VecDeque};
use std::time::Instant;

pub(crate) use activity::{Activity, LocalSettings, ResolvedSettings};
use diesel::result::{DatabaseErrorKind, Error as DieselError};

use super::{Isolation, Verb};
use crate::capture::Changes;
use crate::capture::feed::TransactionContext;
use crate::dialect::{Settings, TransactionRules};
use crate::error::is_rollback_by_database;
use crate::key::{TableName, Values};

/// How many prepared transactions a connection remembers. The limit is needed because another connection may commit
/// them, and this one would never find out.
const MOST_PREPARED: usize = 64;

/// What the application has asked to have run after a commit.
pub(crate) type Callback = Box<dyn FnOnce() + Send>;

/// How a statement went.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Done,
    /// The database, or the connection to it, failed.
    Failed,
    /// The driver gave up, maybe before it had sent anything.
    Unclear,
    /// The statement failed in this process, and left the transaction as it was.
    Unsent,
}

impl Outcome {
    pub(crate) fn of<T>(result: &Result<T, DieselError>) -> Self {
        match result {
            Ok(_) => Self::Done,
            Err(DieselError::DatabaseError(DatabaseErrorKind::UnableToSendCommand, _)) => Self::Unclear,
            Err(DieselError::DatabaseError(..)) => Self::Failed,
            Err(error) if is_rollback_by_database(error) => Self::Failed,
            Err(_) => Self::Unsent,
        }
    }
}

/// The database must be asked whether a transaction is open, after statements that did not make it plain.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct UnknownTransactionState {
    /// The statements succeeded and none was a rollback, so a transaction that has ended was committed.
    committed: bool,
    /// If a transaction is open, it may be a different one from before.
    may_be_new: bool,
    wrote: bool,
    /// The statements commit writes, whether or not they leave a transaction open.
    commits_writes: bool,
}

/// The transaction that is open.
#[derive(Default)]
struct Transaction {
    changes: Changes,
    callbacks: Vec<Callback>,
    wrote: bool,
    /// A statement has run in it, so it may hold a snapshot or locks.
    used: bool,
    /// Autocommit is off, and no statement began it.
    automatic: bool,
    /// PostgreSQL will answer COMMIT with a rollback.
    aborted: bool,
    /// Each savepoint's name, with the number of callbacks that were registered before it.
    savepoints: Vec<(String, usize)>,
    /// SQLite began it for a savepoint, and ends it with that savepoint.
    of_savepoint: bool,
    /// A test transaction, which the cache treats as if no transaction were open.
    transparent: bool,
    /// The transaction is only assumed: it may not exist, and the database cannot be asked.
    is_assumed: bool,
    /// Some of its statements were not seen.
    is_partly_unseen: bool,
    /// The rows that were read for `expire_by_id`.
    read: HashSet<(TableName, Values)>,
}

impl Transaction {
    /// A transaction whose statements were not seen, and which may have done anything.
    fn unknown() -> Self {
        Self { wrote: true, used: true, is_partly_unseen: true, ..Self::default() }
    }
}

/// The expiries and callbacks of committed transactions that have not yet been sent or run.
#[derive(Default)]
pub(crate) struct PendingInvalidations {
    pub(crate) changes: Changes,
    pub(crate) callbacks: Vec<Callback>,
    pub(crate) outbox: Option<Undrained>,
    pub(crate) namespace: bool,
}

/// Commits whose outbox rows are yet to be read.
#[derive(Clone, Copy)]
pub(crate) struct Undrained {
    /// When the first of them began.
    pub(crate) since: Instant,
    /// A caller has been, or will be, told that the write succeeded.
    pub(crate) succeeded: bool,
    /// One of the commits was of a prepared transaction, whose rows another connection may have written, so every
    /// writer's rows must be read.
    pub(crate) everyones: bool,
}

impl PendingInvalidations {
    pub(crate) fn has_expiries(&self) -> bool {
        !self.changes.is_empty() || self.outbox.is_some() || self.namespace
    }
}

/// The state of one connection's transactions.
pub(crate) struct Transactions {
    rules: TransactionRules,
    /// Writes leave rows in the outbox.
    captures: bool,
    open: Option<Transaction>,
    /// The activity of the open transaction, or of the next one.
    pub(crate) activity: Activity,
    prepared: VecDeque<(String, Transaction)>,
    pub(crate) pending: PendingInvalidations,
    pub(crate) unknown_state: Option<UnknownTransactionState>,
    /// A setting has been changed for this transaction or the next one.
    pub(crate) altered: bool,
    /// The session can use no table but those that it has locked.
    pub(crate) holds_table_locks: bool,
    manual_commit: bool,
    chains: bool,
    sent_at: Option<Instant>,
}

impl Transactions {
    pub(crate) fn new(rules: TransactionRules, captures: bool, in_transaction: bool) -> Self {
        Self {
            rules,
            captures,
            open: in_transaction.then(Transaction::unknown),
            activity: Activity::default(),
            prepared: VecDeque::new(),
            pending: PendingInvalidations::default(),
            unknown_state: (!in_transaction).then(UnknownTransactionState::default),
            altered: false,
            holds_table_locks: false,
            manual_commit: false,
            chains: false,
            sent_at: None,
        }
    }

    pub(crate) fn follow_settings(&mut self, settings: &Settings) {
        if self.manual_commit != settings.manual_commit {
            self.unknown_state
                .get_or_insert(UnknownTransactionState { committed: true, ..UnknownTransactionState::default() });
        }
        self.manual_commit = settings.manual_commit;
        self.chains = settings.chains;
    }

    pub(crate) fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// Whether one is open that a statement began, and that the session's next user would not expect.
    #[cfg(any(feature = "r2d2", feature = "async"))]
    pub(crate) fn is_left_open(&self) -> bool {
        self.is_open() && !self.manual_commit
    }

    /// The transaction whose commit an expiry has to wait for.
    fn uncommitted(&mut self) -> Option<&mut Transaction> {
        self.open.as_mut().filter(|open| !open.transparent || !open.savepoints.is_empty())
    }

    /// Whether expiries can be sent at once: no transaction is open, or only a test transaction with no savepoint.
    pub(crate) fn is_outside(&self) -> bool {
        self.open.as_ref().is_none_or(|open| open.transparent && open.savepoints.is_empty())
    }

    /// What the open transaction has done, if all of that is known and the database would answer its next query.
    pub(crate) fn followed_activity(&self) -> Option<&Activity> {
        let is_followed =
            |open: &Transaction| !(open.is_assumed || open.is_partly_unseen || open.aborted || open.transparent);
        (self.open.as_ref().is_some_and(is_followed) && !self.holds_table_locks).then_some(&self.activity)
    }

    /// Takes over what `other` knows of the same open transaction.
    pub(crate) fn adopt_activity(&mut self, other: &Self) {
        if let Some(activity) = other.followed_activity() {
            self.activity = activity.clone();
            self.open.get_or_insert_with(Transaction::unknown).is_partly_unseen = false;
            self.unknown_state = None;
        }
    }

    /// To be called after the statements that name `isolation` have been answered.
    pub(crate) fn note_isolation(&mut self, isolation: Option<Isolation>, outcome: Outcome) {
        if let Some(isolation) = isolation {
            self.activity.note_isolation(isolation, outcome == Outcome::Done && self.is_surely_open());
        }
    }

    /// Where our own queries would run now. `None` inside a transaction of the application's, where they
    /// would take its snapshot or its locks, or abort it, and under `LOCK TABLES`.
    pub(crate) fn context(&self) -> Option<TransactionContext> {
        match &self.open {
            _ if self.holds_table_locks => None,
            None => Some(TransactionContext::Outside),
            Some(_) if self.is_outside() => Some(TransactionContext::InTest),
            Some(open) if open.used => None,
            Some(open) if open.automatic => Some(TransactionContext::Outside),
            Some(_) => self.rules.restart.map(|_| TransactionContext::JustBegun),
        }
    }

    pub(crate) fn queue(&mut self, changes: Changes) {
        match self.uncommitted() {
            Some(open) => open.changes.absorb(changes),
            None => self.pending.changes.absorb(changes),
        }
    }

    pub(crate) fn after_commit(&mut self, callback: Callback) {
        match self.uncommitted() {
            Some(open) => open.callbacks.push(callback),
            None => self.pending.callbacks.push(callback),
        }
    }

    /// Records a lookup of a row, and returns whether this transaction had found the row before.
    pub(crate) fn looked_for(&mut self, table: &TableName, id: &Values, found: bool) -> bool {
        let row = (table.clone(), id.clone());
        self.uncommitted().is_some_and(|open| if found { !open.read.insert(row) } else { open.read.contains(&row) })
    }

    /// Marks the transaction that has just begun as a test's, which the cache treats as if no transaction were open.
    pub(crate) fn make_transparent(&mut self) {
        if let Some(open) = self.open.as_mut().filter(|open| open.savepoints.is_empty()) {
            open.transparent = true;
        }
    }

    /// To be called just before `verbs` go out.
    pub(crate) fn sending(&mut self, verbs: &[Verb]) {
        if self.captures && verbs != [Verb::Read] {
            self.sent_at = Some(Instant::now());
        }
    }

    pub(crate) fn note_use(&mut self) {
        if let Some(open) = &mut self.open {
            open.used = true;
        }
    }

    /// Records that untracked code has used the connection, and may have written or begun a transaction.
    pub(crate) fn wrote_out_of_sight(&mut self) {
        match &mut self.open {
            Some(open) => {
                open.is_partly_unseen = true;
                self.apply_all(&[Verb::Write]);
            }
            None => {
                self.unknown_state =
                    Some(UnknownTransactionState { committed: true, wrote: true, ..UnknownTransactionState::default() })
            }
        }
    }

    pub(crate) fn answered(&mut self, verbs: &[Verb], outcome: Outcome) {
        let done = outcome == Outcome::Done;
        let opaque = verbs.contains(&Verb::Opaque);
        let is_transaction_control = verbs.iter().any(Verb::is_transaction_control);
        let unclear = opaque && (self.rules.implicit_commits || (is_transaction_control && !self.rules.errors_abort));
        if done && !unclear {
            return self.apply_all(verbs);
        }
        self.note_use();
        self.altered |= verbs.contains(&Verb::SetLocal);
        let wrote = opaque || verbs.contains(&Verb::Write);
        if outcome != Outcome::Unsent && (is_transaction_control || unclear) {
            let rolls_back =
                |verb: &Verb| matches!(verb, Verb::Rollback | Verb::RollbackTo(_) | Verb::RollbackPrepared(_));
            let committed = done && !verbs.iter().any(rolls_back);
            self.unknown_state = Some(UnknownTransactionState {
                committed,
                may_be_new: true,
                wrote,
                commits_writes: self.commits_writes(verbs),
            });
            // What a prepared transaction changed is expired whether or not its commit is known to have worked.
            if self.open.is_none() && verbs.iter().any(|verb| matches!(verb, Verb::CommitPrepared(_))) {
                self.owe_prepared(None, done);
            }
            return;
        }
        if wrote {
            self.wrote(false);
        }
        match &mut self.open {
            Some(_) if outcome == Outcome::Unsent => {}
            Some(open) if self.rules.errors_abort => open.aborted |= outcome == Outcome::Failed,
            // A failed statement may have taken its transaction with it.
            Some(_) => self.unknown_state = Some(UnknownTransactionState::default()),
            None => {}
        }
    }

    /// Whether `verbs`, taken at their word, commit a write.
    fn commits_writes(&self, verbs: &[Verb]) -> bool {
        let mut open = self.is_open();
        let mut dirty = self.open.as_ref().is_some_and(|open| open.wrote);
        for verb in verbs {
            let commits = matches!(verb, Verb::Commit | Verb::CommitPrepared(_))
                || (*verb == Verb::Begin && self.rules.implicit_commits);
            match verb {
                Verb::Write if !open => return true,
                _ if commits && dirty => return true,
                Verb::Write | Verb::Opaque => dirty = open,
                Verb::Begin | Verb::Savepoint(_) => open = true,
                Verb::Commit | Verb::Rollback => {
                    open = self.manual_commit || self.chains;
                    dirty = false;
                }
                _ => {}
            }
            // An opaque statement may have turned autocommit off, and then a later write does not commit by itself.
            open |= *verb == Verb::Opaque;
        }
        false
    }

    /// Resolves the unknown state with the database's answer to whether a transaction is open.
    pub(crate) fn resolve(&mut self, is_open: bool) {
        let Some(unknown_state) = self.unknown_state.take() else { return };
        match (self.open.as_mut(), is_open) {
            (None, false) => {
                self.owe(Changes::default(), unknown_state.wrote, unknown_state.committed);
                self.open = self.manual_commit.then(Self::automatic);
            }
            (None, true) => {
                self.owe(Changes::default(), unknown_state.commits_writes, unknown_state.committed);
                self.open = Some(Transaction::unknown());
            }
            (Some(_), true) if !unknown_state.may_be_new => {}
            // The open transaction may be a new one. So the changes that hooks have queued are expired now, and again
            // when it commits.
            (Some(open), true) => {
                open.aborted = self.rules.errors_abort;
                open.is_partly_unseen = true;
                open.wrote |= unknown_state.wrote;
                let changes = open.changes.clone();
                self.owe(changes, unknown_state.commits_writes, unknown_state.committed);
            }
            // If the outcome of the commit is unknown, its expiries are sent, but its callbacks are not run.
            (Some(open), false) => {
                open.wrote |= unknown_state.wrote;
                open.callbacks.retain(|_| unknown_state.committed);
                self.commit(unknown_state.committed);
                self.end();
            }
        }
    }

    fn automatic() -> Transaction {
        Transaction { automatic: true, ..Transaction::default() }
    }

    fn apply_all(&mut self, verbs: &[Verb]) {
        for (at, verb) in verbs.iter().enumerate() {
            let leads_to_begin = || verbs[at..].iter().find(|verb| verb.is_transaction_control()) == Some(&Verb::Begin);
            if self.rules.scripts_are_transactions && self.open.is_none() && leads_to_begin() {
                self.open = Some(Transaction::default());
            }
            // Where a rollback undoes settings, a `SET` counts as use, since restarting the transaction after our own
            // queries would lose the setting.
            if *verb != Verb::Begin && !(*verb == Verb::Set && self.rules.settings_readable_inside) {
                self.note_use();
            }
            self.apply(verb);
        }
    }

    fn apply(&mut self, verb: &Verb) {
        match (verb, &mut self.open) {
            (Verb::Write | Verb::Opaque, _) => self.wrote(true),
            (Verb::SetLocal, _) => self.altered = true,
            (Verb::Begin, Some(open)) if self.rules.implicit_commits => {
                let altered = self.altered && !open.used;
                self.apply(&Verb::Commit);
                self.open = Some(Transaction::default());
                self.altered = altered;
            }
            (Verb::Begin, None) => self.open = Some(Transaction::default()),
            // Expire even for an aborted transaction, in case we are wrong about the abort. An extra expiry is
            // harmless.
            (Verb::Commit, Some(open)) => {
                let committed = !open.aborted;
                open.callbacks.retain(|_| committed);
                self.commit(committed);
                self.end();
                self.chain();
            }
            (Verb::Rollback, Some(_)) => {
                self.end();
                self.chain();
            }
            (Verb::Commit | Verb::Rollback, None) => self.chain(),
            (Verb::Prepare(id), Some(_)) => self.prepare(id),
            // An XA transaction stays with its connection to the end.
            (Verb::CommitPrepared(_), Some(open)) if !open.automatic => {
                self.commit(true);
                self.end();
            }
            (Verb::RollbackPrepared(_), Some(open)) if !open.automatic => self.end(),
            (Verb::CommitPrepared(id), _) => {
                let known = self.take_prepared(id);
                self.owe_prepared(known, true);
                self.end();
            }
            (Verb::RollbackPrepared(id), _) => _ = self.take_prepared(id),
            (Verb::Savepoint(name), Some(open)) => open.savepoints.push((name.clone(), open.callbacks.len())),
            (Verb::Savepoint(name), None) if self.rules.savepoints_begin => {
                let savepoints = vec![(name.clone(), 0)];
                self.open = Some(Transaction { savepoints, of_savepoint: true, used: true, ..Transaction::default() });
            }
            (Verb::Release(name), Some(_)) => self.leave_savepoint(name, true),
            (Verb::RollbackTo(name), Some(_)) => self.leave_savepoint(name, false),
            _ => {}
        }
    }

    /// With `completion_type = CHAIN`, a commit or a rollback begins a transaction unless it says otherwise.
    fn chain(&mut self) {
        if self.chains {
            self.open = Some(Transaction::default());
            self.unknown_state =
                Some(UnknownTransactionState { committed: true, ..UnknownTransactionState::default() });
        }
    }

    fn leave_savepoint(&mut self, name: &str, released: bool) {
        let Some(open) = &mut self.open else { return };
        let Some(at) = open.savepoints.iter().rposition(|(known, _)| known == name) else {
            // The savepoint is unknown, so a script may have made it. Where savepoints begin transactions, it may be
            // the one that held this transaction open.
            self.unknown_state = self
                .rules
                .savepoints_begin
                .then(|| UnknownTransactionState { committed: true, ..UnknownTransactionState::default() });
            return;
        };
        if !released {
            // The savepoint's expiries stay, which is harmless.
            open.callbacks.truncate(open.savepoints[at].1);
            open.aborted = false;
            self.activity.note_partial_rollback();
        }
        // Diesel never releases a savepoint that it has rolled back to.
        let kept = !released && !name.starts_with("diesel_savepoint_");
        open.savepoints.truncate(at + usize::from(kept));
        let ends = open.savepoints.is_empty() && open.of_savepoint && released;
        if ends || (open.savepoints.is_empty() && open.transparent) {
            self.commit(true);
        }
        if ends {
            self.end();
        }
    }

    /// Handles `PREPARE TRANSACTION`. The changes that hooks have queued are expired now as well as at the commit, in
    /// case no cached connection commits the transaction.
    fn prepare(&mut self, id: &str) {
        let Some(open) = self.open.take().filter(|open| !open.aborted) else { return self.end() };
        self.pending.changes.absorb(open.changes.clone());
        self.prepared.push_front((id.into(), open));
        self.prepared.truncate(MOST_PREPARED);
        self.end();
    }

    fn take_prepared(&mut self, id: &str) -> Option<Transaction> {
        let at = self.prepared.iter().position(|(known, _)| known == id)?;
        self.prepared.remove(at).map(|(_, transaction)| transaction)
    }

    /// Queues the expiries of a prepared transaction that has been committed. Without capture, the changes of one that
    /// another connection prepared are unknown, so the whole namespace expires.
    fn owe_prepared(&mut self, known: Option<Transaction>, succeeded: bool) {
        self.pending.namespace |= known.is_none() && !self.captures;
        let Transaction { changes, callbacks, .. } = known.unwrap_or_default();
        self.pending.callbacks.extend(callbacks);
        self.owe(changes, true, succeeded);
        if let Some(undrained) = &mut self.pending.outbox {
            undrained.everyones = true;
        }
    }

    fn wrote(&mut self, succeeded: bool) {
        match self.uncommitted() {
            Some(open) => open.wrote = true,
            None => self.owe(Changes::default(), true, succeeded),
        }
    }

    fn commit(&mut self, succeeded: bool) {
        let Some(open) = &mut self.open else { return };
        open.read.clear();
        self.pending.callbacks.append(&mut open.callbacks);
        let changes = std::mem::take(&mut open.changes);
        let wrote = std::mem::take(&mut open.wrote);
        self.owe(changes, wrote, succeeded);
    }

    fn end(&mut self) {
        self.pending.namespace |= self.open.take().is_some_and(|ended| ended.transparent);
        self.open = self.manual_commit.then(Self::automatic);
        self.activity = Activity::default();
        self.altered = false;
    }

    fn owe(&mut self, changes: Changes, wrote: bool, succeeded: bool) {
        self.pending.changes.absorb(changes);
        if wrote && self.captures {
            let since = self.sent_at.unwrap_or_else(Instant::now);
            self.pending.outbox.get_or_insert(Undrained { since, succeeded, everyones: false }).succeeded |= succeeded;
        }
    }
}
