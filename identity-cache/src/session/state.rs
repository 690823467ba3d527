//! All that is known of one connection: its transaction, its settings and its place in the outbox.
//! No I/O happens here.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use async_lock::RwLockReadGuardArc;

use super::{LocalSettings, Outcome, Script, Transactions, Verb};
use crate::cache::Cache;
use crate::capture::Changes;
use crate::capture::barrier::Mentions;
use crate::capture::feed::ConfirmedRows;
use crate::dialect::{Bookmark, Diagnostics, Dialect, ForeignKey, Question, Settings};
use crate::entry::{Keyspace, Scope};
use crate::inspect::{CacheUse, Permit, Profile, SourceState};
use crate::io_mode::IoMode;
use crate::key::{PgType, TableName, Values};

/// A table's name in the catalog, and the foreign keys that lead from it to cached tables.
pub(crate) type Cascades = (TableName, Vec<ForeignKey>);

/// The state of one connection.
pub struct Session {
    pub(crate) cache: Cache,
    pub(crate) io_mode: IoMode,
    pub(crate) dialect: &'static dyn Dialect,
    pub(crate) source: Arc<SourceState>,
    pub(crate) transactions: Transactions,
    pub(crate) deferring: usize,
    /// What was sent and has not been answered.
    pub(crate) in_flight: Option<Script>,
    /// How to undo a write helper, should it be abandoned half way.
    pub(crate) undo: Option<&'static str>,
    /// Statements to run, in reverse order, to undo what our own queries have changed on this connection.
    pub(crate) cleanup_sql: Vec<String>,

    /// `None` if they could not be read.
    pub(crate) settings: Option<Arc<Settings>>,
    /// The settings that our own queries run under.
    pub(crate) home: Arc<Settings>,
    /// A statement may have changed the settings since they were read.
    pub(crate) settings_outdated: bool,
    pub(crate) settings_read_at: Instant,
    /// The session has changed a schema, and has not checked the database since.
    pub(crate) has_changed_schema: bool,
    /// `None` until the session has opened.
    pub(crate) profile: Option<Profile>,
    /// Fetches through the pool may use this connection, so its profile counts among the source's sessions.
    serves_fetches: bool,
    /// The connection is a plain one, inside a transaction whose commit this session will not see.
    pub(crate) is_in_untracked_transaction: bool,
    /// The connection's owner may drop our work half way and go on using it, so a fetch must not alter the session.
    pub(crate) must_stay_unaltered: bool,
    /// The connection leads to a replica that has replayed all that its primary had when the current misses were
    /// leased.
    pub(crate) is_caught_up_replica: bool,
    /// The current load reads a table with row-level security.
    pub(crate) loads_under_policies: bool,

    /// The row counts and warnings of the application's last statements, saved because our queries have run since.
    pub(crate) diagnostics: Diagnostics,
    /// The last statement was the application's.
    pub(crate) diagnostics_unsaved: bool,

    pub(crate) bookmark: Bookmark,
    pub(crate) confirmed: Arc<ConfirmedRows>,
    /// Held through each transaction on a database with one writer.
    pub(crate) deletes_held_off: Option<RwLockReadGuardArc<()>>,

    /// The named types that are known to be fit for keys.
    pub(crate) key_types: HashSet<PgType>,
    pub(crate) cascades: HashMap<TableName, (Instant, Arc<Cascades>)>,
}

impl Session {
    pub(crate) fn new(
        cache: Cache,
        io_mode: IoMode,
        dialect: &'static dyn Dialect,
        source: Arc<SourceState>,
        in_transaction: bool,
    ) -> Self {
        Self {
            transactions: Transactions::new(dialect.transaction_rules(), cache.captures(), in_transaction),
            cache,
            io_mode,
            dialect,
            source,
            deferring: 0,
            in_flight: None,
            undo: None,
            cleanup_sql: Vec::new(),
            settings: None,
            home: Arc::default(),
            settings_outdated: false,
            settings_read_at: Instant::now(),
            has_changed_schema: false,
            profile: None,
            serves_fetches: true,
            is_in_untracked_transaction: false,
            must_stay_unaltered: false,
            is_caught_up_replica: false,
            loads_under_policies: false,
            diagnostics: Diagnostics::default(),
            diagnostics_unsaved: false,
            bookmark: Bookmark::default(),
            confirmed: Arc::default(),
            deletes_held_off: None,
            key_types: HashSet::new(),
            cascades: HashMap::new(),
        }
    }

    /// Whether the settings are to be read now. On some databases that waits until no transaction is open, since the
    /// query could make the transaction take its snapshot.
    pub(crate) fn needs_settings(&self) -> bool {
        let outside = || self.transactions.unknown_state.is_none() && self.transactions.is_outside();
        self.settings_outdated && (self.dialect.transaction_rules().settings_readable_inside || outside())
    }

    /// Whether the session is known to have the schemas that the source opened with, so that names resolve to the same
    /// tables.
    pub(crate) fn is_at_home(&self) -> bool {
        self.settings.as_ref().is_some_and(|now| Arc::ptr_eq(now, &self.home) || now.schemas == self.home.schemas)
    }

    pub(crate) fn is_on_standby(&self) -> bool {
        self.settings.as_ref().is_some_and(|settings| settings.standby)
    }

    pub(crate) fn should_hold_off_deletes(&self) -> bool {
        self.transactions.is_open() && self.dialect.has_one_writer() && self.cache.captures()
    }

    /// Whether the session has committed a schema change and must now check the database, so that the affected entries
    /// are expired before the call returns, as they are after a write.
    pub(crate) fn owes_check(&self) -> bool {
        self.has_changed_schema && self.transactions.is_outside()
    }

    pub(crate) fn is_settled(&self) -> bool {
        let pending = &self.transactions.pending;
        self.in_flight.is_none()
            && self.transactions.unknown_state.is_none()
            && self.cleanup_sql.is_empty()
            && !self.needs_settings()
            && !self.owes_check()
            && self.deletes_held_off.is_some() == self.should_hold_off_deletes()
            && (self.deferring > 0 || (!pending.has_expiries() && pending.callbacks.is_empty()))
    }

    pub(crate) fn is_at_rest(&self) -> bool {
        self.undo.is_none() && self.is_settled()
    }

    /// Whether it is time to read the settings again. A server can become a standby, and a function can
    /// change a setting, with no statement to show it.
    pub(crate) fn is_recheck_due(&self) -> bool {
        let are_dated = || self.settings_read_at.elapsed() >= self.cache.policy().check_interval;
        (self.cache.is_rechecked(self.dialect) && are_dated())
            || self.cache.is_check_due(&self.source, self.dialect)
            || self.is_on_unchecked_server()
            || self.has_unknown_relations()
    }

    /// Whether tables or views have become cacheable since its settings were read.
    pub(crate) fn has_unknown_relations(&self) -> bool {
        self.settings.as_ref().is_some_and(|settings| self.source.has_relations_unknown_to(settings))
    }

    /// Whether this connection leads to a different server than the last check did. After a failover, a pool may still
    /// have connections to the former primary, and nothing may be filled from one until its server has been checked.
    pub(crate) fn is_on_unchecked_server(&self) -> bool {
        let is_elsewhere = |now: &Arc<Settings>| !now.standby && !self.source.was_checked_on(now);
        self.settings.as_ref().is_some_and(is_elsewhere) && self.is_at_home() && !self.cache.is_for_replica()
    }

    pub(crate) fn set_profile(&mut self, profile: Profile) {
        let old = self.profile.replace(profile);
        if self.serves_fetches && old != self.profile {
            self.source.replace_session(old, self.profile);
        }
    }

    /// Removes this session from those whose settings must agree before a pool gets hits. A relay's connection, for
    /// example, may have other settings, since the pool's customizer has not run on it.
    pub(crate) fn stop_serving_fetches(&mut self) {
        if std::mem::take(&mut self.serves_fetches) && self.profile.is_some() {
            self.source.replace_session(self.profile, None);
        }
    }

    /// Fails if an expiry that is queued now would be lost. `is_captured` says that triggers record the write, so that
    /// with capture on it is expired anyway.
    pub(crate) fn check_can_expire(&self, is_captured: bool) -> crate::Result<()> {
        if self.is_in_untracked_transaction && !(is_captured && self.cache.captures()) {
            let message = "an expiry cannot wait for the commit of a plain connection; call this after the transaction, on \
                           a connection that has the cache's instrumentation, or use a `CachedConnection`";
            return Err(crate::Error::Invalid(message.into()));
        }
        Ok(())
    }

    pub(crate) fn scope(&self, keyspace: &Keyspace) -> Scope {
        self.permit(keyspace).scope
    }

    pub(crate) fn permit(&self, keyspace: &Keyspace) -> Permit {
        let unsettled = !self.is_at_rest() || self.transactions.pending.has_expiries();
        if !unsettled && let Some(permit) = self.permit_in_transaction(keyspace) {
            return permit;
        }
        let is_usual = self.transactions.is_outside() && !self.settings_outdated && !self.transactions.altered;
        let most = if is_usual && !unsettled { CacheUse::Fill } else { CacheUse::Bypass };
        let by_settings = self.source.permit(self.profile.unwrap_or(Profile::UNKNOWN), keyspace);
        let permit = self.cache.limit(by_settings, &self.source, keyspace);
        match permit.cache_use {
            CacheUse::ReadOnly if self.is_caught_up_replica => Permit { cache_use: most, ..by_settings },
            _ => permit.at_most(most),
        }
    }

    /// As [`permit`](Self::permit), for a connection that has to check its database itself.
    pub(crate) fn permit_without_worker(&self, keyspace: &Keyspace) -> Permit {
        let is_check_due = self.transactions.is_outside() && self.cache.is_check_due(&self.source, self.dialect);
        if is_check_due { Permit::BYPASS } else { self.permit(keyspace) }
    }

    /// `None` outside a transaction, and in one whose statements or settings are not known.
    fn permit_in_transaction(&self, keyspace: &Keyspace) -> Option<Permit> {
        let activity = self.transactions.followed_activity()?;
        let standing = match &activity.settings {
            LocalSettings::Read(local) => (&*local.source, &*local.settings, local.profile),
            LocalSettings::Unchanged if !self.settings_outdated => {
                (&*self.source, self.settings.as_deref()?, self.profile?)
            }
            LocalSettings::Unchanged | LocalSettings::Changed => return None,
        };
        Some(activity.permit(&self.cache, self.dialect, standing, keyspace))
    }

    /// Whether its transaction could get hits, if the settings that are in force there were read.
    pub(crate) fn needs_local_settings(&self) -> bool {
        self.lacks_local_settings(self.profile.is_none() || self.has_unknown_relations())
    }

    /// As [`needs_local_settings`](Self::needs_local_settings), before a load. The server's defaults can change, and a
    /// transaction that is no longer under `READ COMMITTED` would store what its snapshot holds.
    pub(crate) fn needs_local_settings_to_fill(&self) -> bool {
        self.needs_local_settings()
            || self.lacks_local_settings(self.settings_read_at.elapsed() >= self.cache.policy().check_interval)
    }

    fn lacks_local_settings(&self, distrusts_session: bool) -> bool {
        let activity = self.transactions.followed_activity();
        activity.is_some_and(|one| {
            one.lacks_settings(&self.cache, self.dialect, self.settings.as_deref(), distrusts_session)
        })
    }

    /// Adds statements to the activity of the transaction that is open after them.
    fn note_activity(&mut self, script: &Script) {
        if !self.cache.policy().reads_in_transactions || !self.transactions.is_open() {
            return;
        }
        let has = |verb| script.verbs.contains(&verb);
        let sets = has(Verb::Set) || has(Verb::SetLocal) || self.may_change_tenant(script);
        let activity = &mut self.transactions.activity;
        match &script.mentions {
            _ if has(Verb::Opaque) => activity.note_write(&Mentions::anything()),
            Some(mentions) if has(Verb::Write) => activity.note_write(mentions),
            None if has(Verb::Write) => activity.note_write(&Mentions::anything()),
            Some(mentions) if has(Verb::Read) => activity.note_read(mentions),
            Some(_) | None => {}
        }
        if sets {
            activity.note_setting();
        }
    }

    pub(crate) fn queue(&mut self, changes: Changes) {
        self.transactions.queue(changes);
    }

    /// Records a lookup of a row, and returns whether this transaction had found the row before.
    pub(crate) fn looked_for(&mut self, table: &TableName, id: &Values, found: bool) -> bool {
        self.transactions.looked_for(table, id, found)
    }

    pub(crate) fn is_in_transaction(&self) -> bool {
        self.transactions.is_open()
    }

    /// Whether a read without a lock can make a later locking read fail.
    pub(crate) fn locks_check_snapshot(&self) -> bool {
        self.settings.as_ref().is_some_and(|settings| settings.locks_check_snapshot)
    }

    /// The transaction that has just begun is a test's.
    pub(crate) fn enter_test(&mut self) {
        if self.cache.policy().test_transactions {
            self.transactions.make_transparent();
        }
    }

    /// Whether a function that `script` calls could change the tenant.
    fn may_change_tenant(&self, script: &Script) -> bool {
        script.only_calls && self.cache.policy().tenant_settings.is_some()
    }

    /// Whether `script` can go straight to the connection, and its rows straight to the caller.
    pub(crate) fn is_plain_read(&self, script: &Script) -> bool {
        script.verbs[..] == [Verb::Read] && !script.asks_diagnostics && !self.may_change_tenant(script)
    }

    /// If `script` asks for the row count or the warnings of a statement that our queries have since followed, returns
    /// SQL to send instead, which gives the saved answer.
    pub(crate) fn answer_diagnostics(
        &self,
        script: &Script,
        question: impl FnOnce() -> Option<Question>,
    ) -> Option<String> {
        self.dialect.answer_from(&script.asks_diagnostics.then(question)??, &self.diagnostics)
    }

    /// Forgets the saved diagnostics that `script` replaces.
    fn replace_diagnostics(&mut self, script: &Script) {
        let has = |wanted: &[Verb]| script.verbs.iter().any(|verb| wanted.contains(verb));
        let saved = &mut self.diagnostics;
        saved.changed_rows.take_if(|_| self.dialect.reads_reset_diagnostics() || has(&[Verb::Write]));
        saved.found_rows.take_if(|_| has(&[Verb::Read]));
        saved.warnings.take_if(|warnings| !script.tableless || warnings.count == 0 || self.home.has_fleeting_warnings);
        self.diagnostics_unsaved = true;
    }

    /// Saves the driver's count of the rows that the last statement changed, since the query that saves the warnings
    /// may reset the server's own count.
    pub(crate) fn note_changed_rows(&mut self, count: usize) {
        if self.home.has_fleeting_warnings
            && self.in_flight.as_ref().is_some_and(|script| script.verbs[..] == [Verb::Write])
        {
            self.diagnostics.changed_rows = count.try_into().ok();
        }
    }

    /// To be called just before a plain read goes straight to the connection.
    pub(crate) fn reading(&mut self, script: &Script) {
        self.replace_diagnostics(script);
        self.transactions.note_use();
        self.note_activity(script);
    }

    pub(crate) fn read_failed(&mut self, outcome: Outcome) {
        self.transactions.answered(&[Verb::Read], outcome);
    }

    /// To be called just before `script` goes out.
    pub(crate) fn sending(&mut self, script: Script) {
        self.replace_diagnostics(&script);
        self.transactions.sending(&script.verbs);
        self.in_flight = Some(script);
    }

    /// As [`answered`](Self::answered), for statements that were not seen and may have begun a transaction.
    pub(crate) fn answered_out_of_sight(&mut self) {
        self.in_flight = None;
        self.settings_outdated = true;
        self.transactions.wrote_out_of_sight();
    }

    pub(crate) fn answered(&mut self, outcome: Outcome) {
        let script = self.in_flight.take().unwrap_or_default();
        let opaque = script.verbs.contains(&Verb::Opaque);
        self.settings_outdated |= opaque || script.verbs.contains(&Verb::Set) || self.may_change_tenant(&script);
        if opaque {
            self.cascades.clear();
            if self.dialect.ids_can_restart() && script.truncates {
                self.bookmark = Bookmark::default();
            }
        }
        // Other sessions see the change when it is committed, which may be now or with any later end of a transaction.
        self.has_changed_schema |= script.changes_schema;
        if script.changes_schema
            || (self.has_changed_schema && (opaque || script.verbs.iter().any(Verb::is_transaction_control)))
        {
            self.cache.barriers().note_schema_change();
        }
        // A script that failed may have run its `LOCK TABLES` but not its `UNLOCK TABLES`.
        if let Some(locks) = script.locks_tables.filter(|_| outcome == Outcome::Done || script.verbs.len() > 1) {
            self.transactions.holds_table_locks = locks || (outcome != Outcome::Done && opaque);
        }
        if outcome != Outcome::Done {
            self.diagnostics.warnings = None;
        }
        self.transactions.answered(&script.verbs, outcome);
        self.transactions.note_isolation(script.isolation, outcome);
        self.note_activity(&script);
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.stop_serving_fetches();
    }
}
