//! What one connection knows of its transaction, and what it owes the cache. No I/O happens here.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use diesel::result::{DatabaseErrorKind, Error as DieselError};

use super::statement::{Script, Verb};
use crate::cache::Cache;
use crate::database::Engine;
use crate::dialect::ForeignKey;
use crate::expiry::Changes;
use crate::front::Front;
use crate::key::{PgType, TableName, Values};
use crate::outbox::Tried;

pub(super) type Callback = Box<dyn FnOnce() + Send>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Fill,
    ReadOnly,
    Bypass,
}

impl Access {
    /// For a connection that is outside any transaction and owes nothing.
    pub(crate) fn at_rest(cache: &Cache) -> Self {
        match (cache.reads_enabled(), cache.0.replica) {
            (false, _) => Self::Bypass,
            (true, true) => Self::ReadOnly,
            (true, false) => Self::Fill,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Done,
    /// The database, or the way to it, failed.
    Failed,
    /// The driver gave up, maybe before it had sent anything.
    Unclear,
    /// It went wrong on our side, and left the transaction as it was.
    Unsent,
}

impl Outcome {
    pub(super) fn of<T>(result: &Result<T, DieselError>) -> Self {
        match result {
            Ok(_) => Self::Done,
            Err(DieselError::DatabaseError(DatabaseErrorKind::UnableToSendCommand, _)) => Self::Unclear,
            Err(DieselError::DatabaseError(..) | DieselError::TransactionRolledBackByDatabase) => Self::Failed,
            Err(_) => Self::Unsent,
        }
    }
}

/// Why the database must be asked whether a transaction is open.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Doubt {
    /// A failed statement may have taken its transaction with it.
    RolledBack,
    /// Some of it may have been committed.
    Unknown,
    /// If the transaction has ended, it was committed.
    Committed,
}

#[derive(Default)]
struct Transaction {
    changes: Changes,
    callbacks: Vec<Callback>,
    wrote: bool,
    /// PostgreSQL will answer COMMIT with a rollback.
    aborted: bool,
    /// Each with the number of callbacks that came before it.
    savepoints: Vec<(String, usize)>,
    /// SQLite began it for a savepoint, and ends it with that savepoint.
    implicit: bool,
    /// A test transaction that the cache is to look through.
    transparent: bool,
    /// The rows that were read for `expire_by_id`.
    read: HashSet<(TableName, Values)>,
}

/// What has been committed and not yet sent.
#[derive(Default)]
pub(super) struct Debt {
    pub(super) changes: Changes,
    pub(super) callbacks: Vec<Callback>,
    pub(super) outbox: Option<Undrained>,
    pub(super) namespace: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Undrained {
    /// When the first of its commits began.
    pub(super) since: Instant,
    /// A caller has been, or will be, told that the write succeeded.
    pub(super) succeeded: bool,
}

pub(crate) type Cascades = (TableName, Vec<ForeignKey>);

pub struct Session {
    pub(super) cache: Cache,
    pub(super) front: Front,
    dialect: Engine,
    transaction: Option<Transaction>,
    pub(super) debt: Debt,
    pub(super) doubt: Option<Doubt>,
    /// MySQL with autocommit off: the end of one transaction is the start of the next.
    pub(super) manual: bool,
    pub(super) deferring: usize,
    /// What was sent and has not been answered.
    pub(super) in_flight: Option<Script>,
    /// How to undo a write helper, should it be abandoned half way.
    pub(super) undo: Option<&'static str>,
    sent_at: Option<Instant>,
    pub(super) tried: Tried,
    /// The named types that are known to be fit for keys.
    pub(crate) key_types: HashSet<PgType>,
    pub(crate) cascades: HashMap<TableName, (Instant, Arc<Cascades>)>,
}

impl Session {
    pub(super) fn new(cache: Cache, front: Front, dialect: Engine, in_transaction: bool) -> Self {
        Self {
            cache,
            front,
            dialect,
            // What it did before we saw it is unknown.
            transaction: in_transaction.then(|| Transaction { wrote: true, ..Transaction::default() }),
            debt: Debt::default(),
            doubt: None,
            manual: false,
            deferring: 0,
            in_flight: None,
            undo: None,
            sent_at: None,
            tried: Tried::default(),
            key_types: HashSet::new(),
            cascades: HashMap::new(),
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.transaction.is_some()
    }

    /// The transaction whose commit an expiry has to wait for.
    fn pending(&mut self) -> Option<&mut Transaction> {
        self.transaction.as_mut().filter(|open| !open.transparent || !open.savepoints.is_empty())
    }

    /// Whether there is such a transaction, and whether it has written.
    pub(super) fn inside(&mut self) -> Option<bool> {
        self.pending().map(|open| open.wrote || !open.changes.is_empty())
    }

    pub(super) fn owes_expiry(&self) -> bool {
        !self.debt.changes.is_empty() || self.debt.outbox.is_some() || self.debt.namespace
    }

    pub(super) fn is_settled(&self) -> bool {
        let owes = self.owes_expiry() || !self.debt.callbacks.is_empty();
        self.in_flight.is_none() && self.doubt.is_none() && (self.deferring > 0 || !owes)
    }

    pub(super) fn is_at_rest(&self) -> bool {
        self.undo.is_none() && self.is_settled()
    }

    pub(super) fn access(&mut self) -> Access {
        let at_rest = Access::at_rest(&self.cache);
        if at_rest == Access::Bypass || !self.is_at_rest() || self.owes_expiry() {
            return Access::Bypass;
        }
        match self.inside() {
            None => at_rest,
            Some(false) if self.cache.policy().reads_in_transactions => Access::ReadOnly,
            Some(_) => Access::Bypass,
        }
    }

    pub(crate) fn queue(&mut self, changes: Changes) {
        match self.pending() {
            Some(open) => open.changes.absorb(changes),
            None => self.debt.changes.absorb(changes),
        }
    }

    pub(super) fn after_commit(&mut self, callback: Callback) {
        match self.pending() {
            Some(open) => open.callbacks.push(callback),
            None => self.debt.callbacks.push(callback),
        }
    }

    /// Notes that a row was looked for, and says whether this transaction had found it before.
    pub(crate) fn looked_for(&mut self, table: &TableName, id: &Values, found: bool) -> bool {
        let row = (table.clone(), id.clone());
        self.pending().is_some_and(|open| if found { !open.read.insert(row) } else { open.read.contains(&row) })
    }

    /// The transaction that has just begun is a test's.
    pub(super) fn enter_test(&mut self) {
        if let Some(open) = self.transaction.as_mut().filter(|open| open.savepoints.is_empty()) {
            open.transparent = self.cache.policy().test_transactions;
        }
    }

    /// To be called just before `script` goes out.
    pub(super) fn sending(&mut self, script: Script) {
        if self.cache.policy().capture && script[..] != [Verb::Read] {
            self.sent_at = Some(Instant::now());
        }
        self.in_flight = Some(script);
    }

    pub(super) fn answered(&mut self, outcome: Outcome) {
        let script = self.in_flight.take().unwrap_or_default();
        let (postgres, done) = (self.dialect == Engine::Postgres, outcome == Outcome::Done);
        let steers = |verb: &Verb| match verb {
            Verb::Read | Verb::Write => false,
            Verb::Opaque => self.dialect == Engine::Mysql,
            _ => true,
        };
        let steering = script.iter().any(steers);
        if script.contains(&Verb::Opaque) {
            self.cascades.clear();
        }
        if done && (postgres || !steering || (script.len() == 1 && script[0] != Verb::Opaque)) {
            script.iter().for_each(|verb| self.apply(verb));
            return;
        }
        if script.iter().any(|verb| matches!(verb, Verb::Write | Verb::Opaque)) {
            self.wrote(done);
        }
        let rolls_back = script.iter().any(|verb| matches!(verb, Verb::Rollback | Verb::RollbackTo(_)));
        match &mut self.transaction {
            _ if outcome == Outcome::Unsent => {}
            _ if steering && done && !rolls_back => self.doubt = Some(Doubt::Committed),
            _ if steering => self.doubt = Some(Doubt::Unknown),
            Some(open) if postgres => open.aborted |= outcome == Outcome::Failed,
            Some(_) => self.doubt = Some(Doubt::RolledBack),
            None => {}
        }
    }

    /// For a read that went straight to the connection.
    pub(super) fn read_failed(&mut self, outcome: Outcome) {
        self.sending([Verb::Read].into());
        self.answered(outcome);
    }

    /// Takes the database's word on whether a transaction is open.
    pub(super) fn resolve(&mut self, doubt: Doubt, open: bool) {
        self.doubt = None;

        match (self.transaction.as_mut(), open) {
            (None, false) => {}
            (None, true) => self.transaction = Some(Transaction { wrote: true, ..Transaction::default() }),
            (Some(_), true) if doubt == Doubt::RolledBack => {}
            // It may be a new one. What the old one owed is sent now, and again when this ends.
            (Some(transaction), true) => {
                transaction.aborted = self.dialect == Engine::Postgres;
                let (changes, wrote) = (transaction.changes.clone(), transaction.wrote);
                self.owe(changes, wrote, doubt == Doubt::Committed);
            }
            // A commit whose outcome is unknown expires, but is not announced.
            (Some(transaction), false) => {
                if doubt != Doubt::Committed {
                    transaction.callbacks.clear();
                }
                self.commit(doubt == Doubt::Committed);
                self.end();
            }
        }
    }

    fn apply(&mut self, verb: &Verb) {
        let dialect = self.dialect;
        match (verb, &mut self.transaction) {
            (Verb::Write | Verb::Opaque, _) => self.wrote(true),
            (Verb::Begin, Some(_)) if dialect == Engine::Mysql => {
                self.apply(&Verb::Commit);
                self.transaction = Some(Transaction::default());
            }
            (Verb::Begin, None) => self.transaction = Some(Transaction::default()),
            // Even an aborted one expires: an expiry too many is harmless, if we are wrong about it.
            (Verb::Commit, Some(open)) => {
                let committed = !open.aborted;
                open.callbacks.retain(|_| committed);
                self.commit(committed);
                self.end();
            }
            (Verb::Rollback, Some(_)) => self.end(),
            (Verb::Savepoint(name), Some(open)) => open.savepoints.push((name.clone(), open.callbacks.len())),
            (Verb::Savepoint(name), None) if dialect == Engine::Sqlite => {
                let savepoints = vec![(name.clone(), 0)];
                self.transaction = Some(Transaction { savepoints, implicit: true, ..Transaction::default() });
            }
            (Verb::Release(name) | Verb::RollbackTo(name), Some(open)) => {
                let Some(at) = open.savepoints.iter().rposition(|(known, _)| known == name) else {
                    // One that a script made may be what holds SQLite's transaction open.
                    self.doubt = (dialect == Engine::Sqlite).then_some(Doubt::Committed);
                    return;
                };
                let released = matches!(verb, Verb::Release(_));
                if !released {
                    // Its expiries stay, which is harmless.
                    open.callbacks.truncate(open.savepoints[at].1);
                    open.aborted = false;
                }
                // Diesel never releases a savepoint that it has rolled back to.
                let kept = !released && !name.starts_with("diesel_savepoint_");
                open.savepoints.truncate(at + usize::from(kept));
                let ends = open.savepoints.is_empty() && open.implicit && released;
                if ends || (open.savepoints.is_empty() && open.transparent) {
                    self.commit(true);
                }
                if ends {
                    self.end();
                }
            }
            _ => {}
        }
    }

    fn wrote(&mut self, succeeded: bool) {
        match self.pending() {
            Some(open) => open.wrote = true,
            None => self.owe(Changes::default(), true, succeeded),
        }
    }

    fn commit(&mut self, succeeded: bool) {
        let Some(open) = &mut self.transaction else { return };
        open.read.clear();
        self.debt.callbacks.append(&mut open.callbacks);
        let (changes, wrote) = (std::mem::take(&mut open.changes), std::mem::take(&mut open.wrote));
        self.owe(changes, wrote, succeeded);
    }

    fn end(&mut self) {
        self.debt.namespace |= self.transaction.take().is_some_and(|ended| ended.transparent);
        self.transaction = self.manual.then(Transaction::default);
    }

    fn owe(&mut self, changes: Changes, wrote: bool, succeeded: bool) {
        self.debt.changes.absorb(changes);
        if wrote && self.cache.policy().capture && !self.cache.0.replica {
            let since = self.sent_at.unwrap_or_else(Instant::now);
            self.debt.outbox.get_or_insert(Undrained { since, succeeded }).succeeded |= succeeded;
        }
    }
}
