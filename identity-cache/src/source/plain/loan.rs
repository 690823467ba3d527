//! Borrowing a plain connection for one fetch, write or pass.

use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use diesel::QueryResult;

use super::record::SharedRecord;
use crate::cache::Cache;
use crate::capture::barrier::Commit;
use crate::database::{Backend, PlainConnection};
use crate::dialect::{Bookmark, Settings};
use crate::error::{Error, Result};
use crate::inspect::{Profile, SourceState, ViewId};
use crate::io_mode::IoMode;
use crate::key::PgType;
use crate::session::{Errand, LocalSettings, Session, SessionConnection, Verb};

/// A source that failed its first inspection is inspected again after this long.
const RETRY_AFTER: Duration = Duration::from_secs(1);

const UNINSPECTED: &str = "a transaction reads past the cache, since its database cannot be inspected from inside it; \
                           call `attach`";

/// What a loan leaves in a connection's record, so that the next need not ask the database again.
pub(super) struct SessionMemory {
    /// The handle of the cache that it was learned through.
    pub(super) view: ViewId,
    pub(super) source: Arc<SourceState>,
    pub(super) profile: Option<Profile>,
    pub(super) settings: Arc<Settings>,
    settings_read_at: Instant,
    bookmark: Bookmark,
    key_types: HashSet<PgType>,
}

impl SessionMemory {
    /// `None` if the session's settings are not known.
    fn of(session: &mut Session) -> Option<Self> {
        Some(Self {
            view: session.cache.view_id(),
            source: session.source.clone(),
            profile: session.profile,
            settings: session.settings.clone()?,
            settings_read_at: session.settings_read_at,
            bookmark: std::mem::take(&mut session.bookmark),
            key_types: std::mem::take(&mut session.key_types),
        })
    }
}

/// The session of a borrowed connection. It is made anew for each loan, from the connection's record.
pub(super) struct Loan {
    pub(super) session: Session,
    record: SharedRecord,
    has_source: bool,
    /// The record's `disturbances` when the loan began. `None` unless the application can go on using the connection
    /// meanwhile.
    disturbances: Option<u64>,
    /// The commit that the application's statements may have made, if their futures were dropped.
    abandoned: Option<Commit>,
    /// Why the source failed its first inspection, if that was during this loan.
    pub(super) refusal: Option<Error>,
}

impl Loan {
    /// Starts a loan. With no `source`, `prepare` finds one from the connection's settings.
    pub(super) fn begin<DB: Backend>(
        cache: &Cache,
        io_mode: IoMode,
        connection: &mut dyn PlainConnection<DB>,
        shared: SharedRecord,
        source: Option<&Arc<SourceState>>,
    ) -> Self {
        let mut record = shared.lock();
        let is_shared = connection.is_shared();
        // On a shared connection an unfinished statement may still be on its way, and may begin a transaction.
        let is_contended = is_shared && record.has_unfinished_effects();
        let abandoned = if is_contended { None } else { record.abandon_unfinished(cache.barriers()) };
        let is_inside =
            is_contended || record.is_stand_in || connection.in_transaction() || record.transactions.is_surely_open();
        let mut session =
            Session::new(cache.clone(), io_mode, DB::DIALECT, source.cloned().unwrap_or_default(), is_inside);
        session.stop_serving_fetches();
        session.is_in_untracked_transaction = is_inside;
        session.transactions.altered = record.altered;
        if !is_contended {
            session.transactions.adopt_activity(&record.transactions);
        }
        let is_outside = !record.transactions.is_open();
        if let Some(memory) = &mut record.memory {
            if is_outside && !memory.settings.chains {
                session.transactions.unknown_state = None;
            }
            if !is_inside {
                session.transactions.follow_settings(&memory.settings);
            } else if source.is_some_and(|source| Arc::ptr_eq(source, &memory.source)) {
                session.profile = memory.profile;
            }
            session.settings = Some(memory.settings.clone());
            session.settings_read_at = memory.settings_read_at;
            session.home = memory.settings.clone();
            session.bookmark = std::mem::take(&mut memory.bookmark);
            session.key_types = std::mem::take(&mut memory.key_types);
        }
        // Inside the application's transaction, the instrumentation has to hear of a helper's writes.
        record.is_silenced = !is_inside && !is_shared;
        let disturbances = is_shared.then_some(record.disturbances);
        drop(record);
        Self { session, record: shared, has_source: source.is_some(), disturbances, abandoned, refusal: None }
    }

    /// As [`Checkout::is_disturbed`](crate::session::Checkout::is_disturbed).
    pub(super) fn is_disturbed(&self) -> bool {
        self.disturbances.is_some_and(|before| before != self.record.lock().disturbances)
    }

    pub(super) fn on<'a, DB: Backend>(
        &'a mut self,
        connection: &'a mut dyn PlainConnection<DB>,
    ) -> SessionConnection<'a, DB> {
        SessionConnection { session: &mut self.session, executor: connection }
    }

    /// Queries the database for whatever the record does not say about the session. If the session still has no profile
    /// afterwards, it bypasses the cache.
    pub(super) async fn prepare<DB: Backend>(&mut self, connection: &mut dyn PlainConnection<DB>) -> Result<()> {
        if self.session.is_in_untracked_transaction {
            return self.prepare_in_transaction(connection).await;
        }
        let cache = self.session.cache.clone();
        let settings = match self.session.settings.clone().filter(|_| self.session.transactions.unknown_state.is_none())
        {
            Some(settings) => settings,
            None => self.on(connection).learn_session(false).await?,
        };
        // A connection answers in order, so any abandoned statements have finished by now and their commit can be
        // reported.
        self.report_abandoned();
        self.session.confirmed = cache.outboxes().of(&settings.database);
        self.session.home = settings.clone();
        if self.session.transactions.context().is_none() {
            self.session.is_in_untracked_transaction = true;
            self.record.lock().is_silenced = false;
            return Ok(());
        }
        if !self.has_source {
            self.session.source = cache.sources().find_or_add(cache.view_id(), &settings);
            self.has_source = true;
        }
        if self.session.source.home.get().is_none() {
            self.admit(connection, settings).await?;
        }
        if self.session.source.home.get().is_some() {
            self.on(connection).join_source().await?;
        }
        Ok(())
    }

    /// Reads the settings that are in force in the application's transaction, if that could let it use the cache.
    async fn prepare_in_transaction<DB: Backend>(&mut self, connection: &mut dyn PlainConnection<DB>) -> Result<()> {
        if !self.session.needs_local_settings_to_fill() {
            return Ok(());
        }
        if self.session.cache.sources().is_empty() {
            self.session.cache.warnings().once(UNINSPECTED.into());
            return Ok(());
        }
        self.record.lock().is_silenced = !connection.is_shared();
        let settings = self.find_source_in_transaction(connection).await;
        self.record.lock().is_silenced = false;
        let settings = settings.inspect_err(|_| self.record.lock().transactions.lose_track())?;
        if self.is_disturbed() {
            return Ok(());
        }
        let standing = self.on(connection).adopt_local_settings(settings).await;
        let mut record = self.record.lock();
        if self.disturbances.is_none_or(|before| before == record.disturbances) {
            record.transactions.activity.settings = LocalSettings::Read(standing);
            if self.has_source && record.transactions.activity.has_session_defaults() {
                record.home = self.session.source.barrier.get().map_or_else(Weak::new, Arc::downgrade);
                record.memory = SessionMemory::of(&mut self.session);
            }
        }
        Ok(())
    }

    /// Finds the connection's source, and returns the session's settings. The query for the settings names the source's
    /// tables, so it first assumes the last source, and is repeated if that was wrong.
    async fn find_source_in_transaction<DB: Backend>(
        &mut self,
        connection: &mut dyn PlainConnection<DB>,
    ) -> QueryResult<Arc<Settings>> {
        if self.has_source {
            return self.on(connection).query_settings().await;
        }
        self.session.source = self.record.lock().last_source.clone().unwrap_or_default();
        let settings = self.on(connection).query_settings().await?;
        let cache = &self.session.cache;
        let Some(source) = cache.sources().find_inspected(cache.view_id(), &settings) else {
            cache.warnings().once(UNINSPECTED.into());
            self.session.source = Arc::default();
            return Ok(settings);
        };
        self.record.lock().last_source = Some(source.clone());
        self.session.source = source;
        self.has_source = true;
        match self.session.source.has_relations_unknown_to(&settings) {
            true => self.on(connection).query_settings().await,
            false => Ok(settings),
        }
    }

    async fn admit<DB: Backend>(
        &mut self,
        connection: &mut dyn PlainConnection<DB>,
        settings: Arc<Settings>,
    ) -> Result<()> {
        let cache = self.session.cache.clone();
        let source = self.session.source.clone();
        if source.refused_at.lock().is_some_and(|refused| refused.elapsed() < RETRY_AFTER) {
            return Ok(());
        }
        if !self.on(connection).is_free_for_upkeep() {
            let message = "an async connection in hand reads past the cache: under its settings the database can \
                           only be inspected through a pool; call `attach`";
            cache.warnings().once(message.into());
            return Ok(());
        }
        let Err(error) = DB::run_errand(&mut self.on(connection), Errand::AdmitSource(settings.clone())).await else {
            cache.sources().add(cache.view_id(), &settings, &source);
            return Ok(());
        };
        // If the connection itself has failed, return that error and record no refusal: the inspection proved nothing.
        connection.script("SELECT 1").await?;
        *source.refused_at.lock() = Some(Instant::now());
        self.refusal = Some(error);
        Ok(())
    }

    /// Logs the refusal, for a caller that goes on without the cache.
    pub(super) fn warn_of_refusal(&mut self) {
        if let Some(error) = self.refusal.take() {
            self.session.cache.warnings().once(format!("fetches read past the cache: {}", error.cause()));
        }
    }

    /// The source that the connection is known to belong to.
    pub(super) fn source(&self) -> Option<&Arc<SourceState>> {
        self.has_source.then_some(&self.session.source)
    }

    fn report_abandoned(&mut self) {
        if let Some(commit) = self.abandoned.take().filter(|_| self.session.cache.policy().capture) {
            self.session.cache.barriers().report(&commit);
        }
    }

    /// Gives the connection back to its instrumentation.
    pub(super) fn end<DB: Backend>(&mut self, connection: &mut dyn PlainConnection<DB>) {
        let session = &self.session;
        if session.undo.is_some() || !session.cleanup_sql.is_empty() {
            // Our transaction or our settings are still in force, unknown to the application.
            connection.mark_broken();
        }
        let may_write = session.in_flight.as_ref().is_some_and(|script| script.verbs[..] != [Verb::Read]);
        if may_write || session.transactions.pending.has_expiries() {
            let began = self.abandoned.as_ref().map_or(session.settings_read_at, |earlier| earlier.began);
            self.abandoned = Some(Commit::unseen(began));
        }
        self.report_abandoned();

        let session = &mut self.session;
        let mut record = self.record.lock();
        record.is_silenced = false;
        if session.is_in_untracked_transaction || self.disturbances.is_some_and(|before| before != record.disturbances)
        {
            return;
        }
        let is_outside = session.is_at_rest() && !session.transactions.is_open();
        match is_outside {
            true => record.set_outside(),
            false => record.transactions.lose_track(),
        }
        record.home = session.source.barrier.get().map_or_else(Weak::new, Arc::downgrade);
        record.altered = session.transactions.altered;
        record.memory = SessionMemory::of(session).filter(|_| is_outside && self.has_source);
    }
}
