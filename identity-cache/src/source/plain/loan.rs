//! Borrowing a plain connection for one fetch, write or pass.

use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::record::SharedRecord;
use crate::cache::Cache;
use crate::capture::barrier::Commit;
use crate::database::{Backend, PlainConnection};
use crate::dialect::{Bookmark, Settings};
use crate::error::{Error, Result};
use crate::inspect::{Profile, SourceState, ViewId};
use crate::io_mode::IoMode;
use crate::key::PgType;
use crate::session::{Session, SessionConnection, Verb};

/// A source that failed its first inspection has another after this long.
const RETRY_AFTER: Duration = Duration::from_secs(1);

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

/// The session of a borrowed connection. It is made anew for each loan, from the connection's record.
pub(super) struct Loan {
    pub(super) session: Session,
    record: SharedRecord,
    has_source: bool,
    /// The commit that the application's statements may have made, if their futures were dropped.
    abandoned: Option<Commit>,
    /// Why the source failed its first inspection, if that was during this loan.
    pub(super) refusal: Option<Error>,
}

impl Loan {
    /// With no `source`, the connection's settings will decide it.
    pub(super) fn begin<DB: Backend>(
        cache: &Cache,
        io_mode: IoMode,
        connection: &mut dyn PlainConnection<DB>,
        shared: SharedRecord,
        source: Option<&Arc<SourceState>>,
    ) -> Self {
        let mut record = shared.lock();
        let abandoned = record.abandon_unfinished(cache.barriers());
        let is_inside = connection.in_transaction() || record.transactions.is_surely_open();
        let mut session =
            Session::new(cache.clone(), io_mode, DB::DIALECT, source.cloned().unwrap_or_default(), is_inside);
        session.stop_serving_fetches();
        session.commit_unseen = is_inside;
        session.transactions.altered = record.altered;
        let is_outside = !record.transactions.is_open();
        if let Some(memory) = &mut record.memory {
            if is_outside && !memory.settings.chains {
                session.transactions.unknown_state = None;
            }
            if !is_inside {
                session.transactions.follow_settings(&memory.settings);
            }
            session.settings = Some(memory.settings.clone());
            session.settings_read_at = memory.settings_read_at;
            session.home = memory.settings.clone();
            session.bookmark = std::mem::take(&mut memory.bookmark);
            session.key_types = std::mem::take(&mut memory.key_types);
        }
        // Inside the application's transaction, the instrumentation has to hear of a helper's writes.
        record.is_silenced = !is_inside;
        drop(record);
        Self { session, record: shared, has_source: source.is_some(), abandoned, refusal: None }
    }

    pub(super) fn on<'a, DB: Backend>(
        &'a mut self,
        connection: &'a mut dyn PlainConnection<DB>,
    ) -> SessionConnection<'a, DB> {
        SessionConnection { session: &mut self.session, executor: connection }
    }

    /// Asks the database what the record does not say. A session that this leaves with no profile reads past the cache.
    pub(super) async fn prepare<DB: Backend>(&mut self, connection: &mut dyn PlainConnection<DB>) -> Result<()> {
        if self.session.commit_unseen {
            return Ok(());
        }
        let cache = self.session.cache.clone();
        let settings = match self.session.settings.clone().filter(|_| self.session.transactions.unknown_state.is_none())
        {
            Some(settings) => settings,
            None => self.on(connection).learn_session(false).await?,
        };
        // The answer has come after those of the abandoned statements.
        self.report_abandoned();
        self.session.confirmed = cache.outboxes().of(&settings.database);
        self.session.home = settings.clone();
        if self.session.transactions.context().is_none() {
            self.session.commit_unseen = true;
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
        let Err(error) = self.on(connection).admit_source(settings.clone()).await else {
            cache.sources().add(cache.view_id(), &settings, &source);
            return Ok(());
        };
        // If the connection has failed, nothing has been learned.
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
        if session.commit_unseen {
            return;
        }
        let is_outside = session.is_at_rest() && !session.transactions.is_open();
        match is_outside {
            true => record.set_outside(),
            false => record.transactions.lose_track(),
        }
        record.home = session.source.barrier.get().map_or_else(Weak::new, Arc::downgrade);
        record.altered = session.transactions.altered;
        record.memory =
            session.settings.clone().filter(|_| is_outside && self.has_source).map(|settings| SessionMemory {
                view: session.cache.view_id(),
                source: session.source.clone(),
                profile: session.profile,
                settings,
                settings_read_at: session.settings_read_at,
                bookmark: std::mem::take(&mut session.bookmark),
                key_types: std::mem::take(&mut session.key_types),
            });
    }
}
