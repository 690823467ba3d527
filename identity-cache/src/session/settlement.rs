//! The work done after the database has answered a statement and before the call returns to the application: learning
//! what the statement did to the session, and sending the expiries that are now due.
//!
//! The application must not notice this work. It reads no table inside the application's transaction, runs under
//! settings of its own, and first saves the diagnostics (row counts and warnings) of the application's last statement.

use std::sync::Arc;

use diesel::QueryResult;
use tracing::Instrument;

use super::{Errand, Outcome, SessionConnection, Undrained};
use crate::cache::Cache;
use crate::capture::feed::{ConfirmedRows, Cursor, CursorPosting, Feed, Follower, Pass, Progress, TransactionContext};
use crate::capture::{VisibleTables, installation};
use crate::database::{Backend, SqlExecutor, Unprepared};
use crate::dialect::{Format, OutboxState, SessionOverride, Settings};
use crate::entry::Invalidation;
use crate::error::cause;
use crate::inspect::Findings;
use crate::io_mode::IoMode;

const NO_LOG: &str = "`in_process` serves no hits, since this database has an outbox in place of a change log; fetches read \
                      a shared store, or else the database. Once no earlier release runs, call `capture::prune`";

/// What a [`Feed`] borrows besides the connection.
pub(crate) struct FeedContext {
    cache: Cache,
    io_mode: IoMode,
    findings: Arc<Findings>,
    home: Arc<Settings>,
    confirmed: Arc<ConfirmedRows>,
}

impl FeedContext {
    pub(crate) fn on<'a, DB: Backend>(
        &'a self,
        executor: &'a mut dyn SqlExecutor<DB>,
        cleanup_sql: &'a mut Vec<String>,
    ) -> Feed<'a, DB> {
        Feed {
            executor,
            cleanup_sql,
            entries: self.cache.entries(),
            io_mode: self.io_mode,
            shares_stores: !self.cache.has_private_stores(),
            leaves_outbox: self.cache.has_private_stores() && self.cache.policy().max_lag.is_some(),
            database: &self.home.database,
            log: (self.findings.format == Format::Log).then(|| DB::DIALECT.change_log()),
            state: self.findings.outbox,
            confirmed: &self.confirmed,
            row_security: &self.findings.row_security,
        }
    }
}

impl<DB: Backend> SessionConnection<'_, DB> {
    /// Does all of the session's pending work. Each step clears its pending state only when it is done, so the future
    /// can be dropped and the call repeated.
    pub(crate) async fn settle(&mut self) {
        if !self.session.is_settled() {
            let _ = DB::run_errand(self, Errand::Settle).await;
        }
    }

    pub(super) async fn settle_now(&mut self) {
        if self.session.in_flight.is_some() {
            let outcome = self.executor.resume().await.map_or(Outcome::Unsent, |result| Outcome::of(&result));
            self.session.answered(outcome);
        }
        self.clean_up().await;
        self.update_settings().await;
        if self.session.transactions.unknown_state.is_some() {
            self.save_diagnostics(false).await;
            let is_open = DB::DIALECT.in_transaction(&mut self.executor).await;
            self.session.transactions.resolve(is_open);
            self.update_settings().await;
        }
        if !self.session.should_hold_off_deletes() {
            self.session.deletes_held_off = None;
        } else if self.session.deletes_held_off.is_none() {
            self.session.deletes_held_off = Some(self.session.confirmed.hold_off_deletes().await);
        }
        if self.session.owes_check() {
            self.recheck().await;
            self.session.has_changed_schema = false;
        }
        if self.session.deferring > 0 {
            return;
        }
        if self.session.transactions.pending.has_expiries() {
            self.expire().instrument(tracing::debug_span!("identity_cache.expire")).await;
        }
        std::mem::take(&mut self.session.transactions.pending.callbacks).into_iter().for_each(|callback| callback());
    }

    async fn update_settings(&mut self) {
        if self.session.needs_settings() {
            self.save_diagnostics(false).await;
            if let Err(error) = self.read_settings().await {
                tracing::debug!(cause = cause(&error), "the session's settings could not be read");
                self.session.settings = None;
            }
            self.session.settings_outdated = false;
            self.apply_settings();
        }
    }

    /// Saves the row counts and warnings of the application's last statement, which our queries would overwrite. Call
    /// it before our first query after that statement.
    pub(crate) async fn save_diagnostics(&mut self, may_write: bool) {
        if self.session.diagnostics_unsaved && (may_write || DB::DIALECT.reads_reset_diagnostics()) {
            let found = DB::DIALECT.diagnostics(&mut self.executor, &self.session.home).await.unwrap_or_default();
            // A value that is already saved wins: our earlier queries have overwritten it on the server.
            let saved = &mut self.session.diagnostics;
            saved.changed_rows = saved.changed_rows.or(found.changed_rows);
            saved.found_rows = saved.found_rows.or(found.found_rows);
            saved.warnings = saved.warnings.take().or(found.warnings);
            self.session.diagnostics_unsaved = false;
        }
    }

    /// The settings that must be overridden while our own queries run on this session. `None` if it needs no override.
    pub(crate) fn session_override(&self) -> Option<SessionOverride> {
        DB::DIALECT.session_override(&self.session.home, self.session.settings.as_deref())
    }

    /// Whether a fetch may run our own queries here: outside the application's transactions, and with no lasting
    /// effect on the session.
    pub(crate) fn is_free_for_upkeep(&self) -> bool {
        let session = &*self.session;
        // A query would use up what has been set for the next transaction.
        matches!(session.transactions.context(), Some(TransactionContext::Outside | TransactionContext::InTest))
            && !session.transactions.altered
            && !(session.must_stay_unaltered && self.session_override().is_some())
    }

    /// Applies `session_override`, if there is one. [`clean_up`](Self::clean_up) undoes it.
    pub(crate) async fn enter(&mut self, session_override: Option<SessionOverride>) -> QueryResult<()> {
        let Some(SessionOverride { enter, leave }) = session_override else { return Ok(()) };
        self.session.cleanup_sql.push(leave);
        self.executor.script(&enter).await
    }

    pub(crate) async fn clean_up(&mut self) {
        while let Some(statement) = self.session.cleanup_sql.last() {
            let _ = self.executor.script(statement).await;
            self.session.cleanup_sql.pop();
        }
    }

    pub(crate) fn feed_context(&self) -> FeedContext {
        let session = &*self.session;
        let findings = session.source.findings();
        FeedContext {
            cache: session.cache.clone(),
            io_mode: session.io_mode,
            findings,
            home: session.home.clone(),
            confirmed: session.confirmed.clone(),
        }
    }

    /// Prepares the connection for our own queries, and returns the transaction context that they will run in. `None`
    /// if no query may run.
    async fn prepare_for_own_queries(&mut self) -> Option<TransactionContext> {
        let session_override = self.session_override();
        let transaction = self.session.transactions.context()?;
        self.save_diagnostics(self.session.cache.captures()).await;
        match transaction {
            TransactionContext::Outside => self.enter(session_override).await.ok()?,
            TransactionContext::JustBegun if session_override.is_some() => return None,
            TransactionContext::JustBegun => {
                self.session.cleanup_sql.extend(DB::DIALECT.transaction_rules().restart.map(String::from))
            }
            TransactionContext::InTest => {}
        }
        Some(transaction)
    }

    async fn expire(&mut self) {
        let context = self.feed_context();
        let settings = self.session.settings.clone();
        let at_home = self.session.is_at_home();
        let undrained = self.session.transactions.pending.outbox;
        if undrained.is_some() && !at_home && self.session.transactions.context() == Some(TransactionContext::Outside) {
            self.drain_other_outbox().await;
        }
        // What hooks have read through this session's settings may not be what other sessions read.
        let changes = &mut self.session.transactions.pending.changes;
        changes.widen(|table| match &settings {
            Some(now) => now.unfit.is_some() || (!now.utc && context.findings.zoned.contains(table)),
            None => true,
        });
        let must_query = undrained.is_some() || (at_home && changes.needs_queries());
        let transaction = if must_query { self.prepare_for_own_queries().await } else { None };

        let pending = &mut self.session.transactions.pending;
        let visible = if transaction.is_some() && at_home {
            VisibleTables::AllBut(&context.findings.row_security)
        } else {
            VisibleTables::None
        };
        let mut invalidations = pending.changes.resolve(self.executor, visible).await;
        invalidations.extend(pending.namespace.then_some(Invalidation::Namespace));
        if let Some(undrained) = undrained {
            let drained = match transaction {
                Some(transaction) => {
                    let mut pass = Pass::new(Some(undrained.since), transaction);
                    pass.also = invalidations;
                    let drained = match context.findings.format {
                        Format::Log => self.follow_log(&context, undrained, transaction, &mut pass).await,
                        Format::Outbox => self.drain(&context, undrained, transaction, &mut pass).await,
                    };
                    invalidations = pass.also;
                    // The outbox may have been replaced by a log.
                    drained.inspect_err(|_| self.session.source.ask_for_check()).map_err(|error| cause(&error))
                }
                None => Err("the connection is inside another transaction or `LOCK TABLES`, or has failed".into()),
            };
            // If the write itself failed, its expiry is left to the relay. Clearing the cache after each failed write
            // would turn an outage of the database into an outage of the cache.
            if let Some(cause) = drained.err().filter(|_| undrained.succeeded) {
                tracing::warn!(cause, "the outbox could not be read after a write, so the whole namespace expires");
                invalidations.push(Invalidation::Namespace);
            }
        }
        self.clean_up().await;
        context.cache.entries().expire(context.io_mode, &invalidations).await;
        let pending = &mut self.session.transactions.pending;
        (pending.changes, pending.outbox, pending.namespace) = Default::default();
    }

    /// Expires this connection's committed writes by reading the log. Writers that commit together share one pass.
    async fn follow_log(
        &mut self,
        context: &FeedContext,
        undrained: Undrained,
        transaction: TransactionContext,
        pass: &mut Pass,
    ) -> QueryResult<()> {
        let barrier = self.session.source.barrier.get().ok_or(diesel::NotFound)?;
        let mut feed = context.on(self.executor, &mut self.session.cleanup_sql);
        pass.cursor_posting = barrier.callers_cursor_posting();
        match feed.log {
            // No other connection sees a test's changes.
            Some(log) if transaction == TransactionContext::InTest => feed.follow(log, &barrier.follower, pass).await,
            _ => barrier.pass(&mut feed, pass, Some(barrier.number_awaited(undrained.since)), usize::MAX).await,
        }
    }

    /// Has the source start following its database's log, if it has one.
    pub(super) async fn join_log(&mut self) -> QueryResult<()> {
        let context = self.feed_context();
        let Some(barrier) = self.session.source.barrier.get() else { return Ok(()) };
        let transaction = self.session.transactions.context().unwrap_or(TransactionContext::InTest);
        let mut feed = context.on(self.executor, &mut self.session.cleanup_sql);
        barrier.note_outbox(feed.log.is_none());
        if barrier.cannot_bound_lag() {
            context.cache.warnings().once(NO_LOG.into());
        }
        let Some(log) = feed.log.filter(|_| feed.state != OutboxState::Incomplete && !barrier.follower.has_joined())
        else {
            return Ok(());
        };
        feed.join(log, &barrier.follower, &mut Pass::new(None, transaction)).await?;
        // Make a pass now, so that the first fetch does not have to wait for one.
        if barrier.bounds_lag() && transaction == TransactionContext::Outside {
            barrier.pass(&mut feed, &mut Pass::default(), None, usize::MAX).await?;
        }
        Ok(())
    }

    async fn drain(
        &mut self,
        context: &FeedContext,
        undrained: Undrained,
        transaction: TransactionContext,
        pass: &mut Pass,
    ) -> QueryResult<()> {
        let maybe_pooled = self.session.settings.as_ref().is_some_and(|settings| settings.maybe_pooled);
        let (mut progress, mut bookmark_in_test);
        let cursor = if transaction == TransactionContext::InTest {
            bookmark_in_test = self.session.bookmark.clone();
            Cursor::Own(&mut bookmark_in_test)
        } else if undrained.everyones || maybe_pooled {
            progress = Progress::default();
            Cursor::Everyones(&mut progress)
        } else {
            Cursor::Own(&mut self.session.bookmark)
        };
        let mut feed = context.on(self.executor, &mut self.session.cleanup_sql);
        let passed = feed.run(cursor, pass, usize::MAX).await;
        if passed.is_ok() && transaction == TransactionContext::Outside {
            feed.delete_as_writer().await;
        }
        passed
    }

    /// After the session has switched to other schemas, its write may have gone to another tenant's log or outbox. This
    /// expires those changes, but leaves the rows for that tenant's relay, which may have other stores.
    async fn drain_other_outbox(&mut self) {
        let Some(now) = self.session.settings.clone() else { return };
        let context = FeedContext { confirmed: Arc::default(), home: now.clone(), ..self.feed_context() };
        self.save_diagnostics(true).await;
        if self.enter(DB::DIALECT.session_override(&now, Some(&now))).await.is_ok()
            && let Ok(format) = installation::format_in_sight(&mut self.executor, DB::DIALECT).await
        {
            let executor = &mut Unprepared(self.executor);
            let mut feed = Feed { state: OutboxState::Dated, ..context.on(executor, &mut self.session.cleanup_sql) };
            // `JustBegun` is used for an outbox because no row is deleted in that context.
            let context =
                if format == Format::Log { TransactionContext::Outside } else { TransactionContext::JustBegun };
            let mut pass = Pass::new(None, context);
            pass.cursor_posting = CursorPosting::AsCaller;
            pass.is_foreign = true;
            let (mut progress, mut bookmark) = Default::default();
            let cursor = if now.maybe_pooled { Cursor::Everyones(&mut progress) } else { Cursor::Own(&mut bookmark) };
            let _ = match format {
                Format::Log => {
                    let (log, follower) = (DB::DIALECT.change_log(), Follower::default());
                    feed.join(log, &follower, &mut pass).await.and(feed.follow(log, &follower, &mut pass).await)
                }
                Format::Outbox => feed.run(cursor, &mut pass, usize::MAX).await,
            };
        }
        self.clean_up().await;
    }
}
