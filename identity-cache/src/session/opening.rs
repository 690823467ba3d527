//! Reading a session's settings and having its database inspected: when it opens, and again as time passes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use diesel::QueryResult;

use super::{Errand, LocalSettings, Outcome, ResolvedSettings, Session, SessionConnection, Verb};
use crate::capture::feed::TransactionContext;
use crate::capture::installation::Patience;
use crate::database::Backend;
use crate::dialect::Settings;
use crate::entry::Invalidation;
use crate::error::{Error, Result};
use crate::inspect::{Inspector, Profile, presence};

impl<DB: Backend> SessionConnection<'_, DB> {
    /// Readies a new connection. The first of a source also inspects the database.
    pub(super) async fn open(&mut self, pooled: bool) -> Result<()> {
        let settings = self.learn_session(pooled).await?;
        if self.session.source.home.get().is_none() {
            self.admit_source(settings).await?;
        }
        self.join_source().await?;
        self.settle().await;
        Ok(())
    }

    /// Reads the settings of a connection that is new to us, and whether it is in a transaction.
    pub(crate) async fn learn_session(&mut self, pooled: bool) -> Result<Arc<Settings>> {
        if self.session.cache.captures() || pooled {
            DB::DIALECT.prepare_for_sharing(&mut self.executor).await?;
        }
        let settings = self.read_settings().await?;
        if self.session.transactions.unknown_state.is_some() {
            let is_open = DB::DIALECT.in_transaction(&mut self.executor).await;
            self.session.transactions.resolve(is_open);
        }
        self.session.confirmed = self.session.cache.outboxes().of(&settings.database);
        if self.must_be_alone(&settings) {
            presence::announce(&mut self.executor, DB::DIALECT).await;
        }
        Ok(settings)
    }

    /// Inspects the database for the first time, and makes `settings` those of the source.
    pub(super) async fn admit_source(&mut self, settings: Arc<Settings>) -> Result<()> {
        self.session.home = settings.clone();
        let schema_changes = self.session.source.begin_check(self.session.cache.barriers(), Some(&settings));
        self.inspect(true).await?;
        self.confirm_keys().await?;
        self.look_for_clear(Duration::ZERO).await;
        if self.must_be_alone(&settings)
            && presence::finds_another(&mut self.executor, DB::DIALECT, &settings, &self.session.source.file_claim)
                .await
        {
            self.session.cache.warnings().error_once(presence::SHARED_DATABASE);
        }
        self.session.source.end_check(schema_changes);
        let _ = self.session.source.home.set(settings);
        Ok(())
    }

    /// Whether the cache is correct only if no other process caches this database, and this session can take the lock
    /// that announces it. Behind a pooler it cannot, since the lock would outlive this process.
    fn must_be_alone(&self, settings: &Settings) -> bool {
        let cache = &self.session.cache;
        let is_plain_memory = cache.has_private_stores() && cache.tiers().for_all().is_none();
        is_plain_memory && !cache.policy().test_transactions && !settings.maybe_pooled && self.is_outside_transactions()
    }

    pub(crate) async fn join_source(&mut self) -> QueryResult<()> {
        if let Some(home) = self.session.source.home.get() {
            self.session.home = home.clone();
        }
        if self.session.has_unknown_relations() {
            self.save_diagnostics(false).await;
            self.read_settings().await?;
        }
        self.apply_settings();
        Ok(())
    }

    pub(crate) async fn read_settings(&mut self) -> QueryResult<Arc<Settings>> {
        self.session.settings_read_at = Instant::now();
        let settings = self.query_settings().await?;
        self.session.transactions.follow_settings(&settings);
        self.session.settings = Some(settings.clone());
        Ok(settings)
    }

    pub(crate) async fn query_settings(&mut self) -> QueryResult<Arc<Settings>> {
        let tenant_settings = self.session.cache.policy().tenant_settings.as_deref().unwrap_or_default();
        let relations = &self.session.source.findings().relations;
        let tables = [self.session.cache.registry().tables(), &relations.names].concat();
        let mut settings = DB::DIALECT.settings(&mut self.executor, &tables, tenant_settings).await?;
        settings.relations = relations.hash;
        Ok(Arc::new(settings))
    }

    /// Makes the open transaction use `settings`, which have been read inside it.
    pub(crate) async fn adopt_local_settings(&mut self, settings: Arc<Settings>) -> ResolvedSettings {
        let Session { cache, source, transactions, .. } = &mut *self.session;
        let profile = source.home.get().and_then(|home| Profile::of(&settings, home).ok()).unwrap_or(Profile::UNKNOWN);
        let standing =
            ResolvedSettings { view: cache.view_id(), source: source.clone(), settings: settings.clone(), profile };
        transactions.activity.settings = LocalSettings::Read(standing.clone());
        if transactions.activity.has_session_defaults() {
            self.expire_if_changed_unseen(self.session.settings.clone(), &settings).await;
            self.session.settings = Some(settings);
            self.session.settings_read_at = Instant::now();
            self.session.set_profile(profile);
        }
        standing
    }

    /// Reads the settings inside the open transaction. That is harmless: the query reads none of the application's
    /// tables, and the fetch that needs the settings would take a snapshot in any case.
    async fn read_local_settings(&mut self) {
        self.save_diagnostics(false).await;
        let settings = self.query_settings().await;
        self.session.transactions.answered(&[Verb::Read], Outcome::of(&settings));
        if let Ok(settings) = settings {
            self.adopt_local_settings(settings).await;
        }
    }

    /// Tells the source what this session may now do with the cache, and logs a warning for each setting that limits
    /// it.
    pub(crate) fn apply_settings(&mut self) {
        let session = &mut *self.session;
        let Some(now) = session.settings.clone() else { return session.set_profile(Profile::UNKNOWN) };
        let warnings = session.cache.warnings();
        let warn = |why: &&str| warnings.once(format!("a connection, and so its pool, reads past the cache: {why}"));
        let profile = Profile::of(&now, &session.home).inspect_err(warn).unwrap_or(Profile::UNKNOWN);
        if now.standby && !session.cache.is_for_replica() {
            warnings.once(
                "a connection leads to a standby or read-only server, and fills nothing; give it `cache.replica()`"
                    .into(),
            );
        }
        if !now.utc {
            for table in &session.source.findings().zoned {
                warnings.once(format!(
                    "a connection whose time zone is not UTC reads `{table}` past the cache: a key of it is a time"
                ));
            }
        }
        if profile.has_other_role && session.source.findings().grants.is_none() {
            warn(&"its role has changed since it was opened, and this database does not show that role's rights");
        }
        session.set_profile(profile);
        if session.source.sessions_disagree() {
            let message = "a pool's connections differ in their role, time zone or formats, and while they do, \
                           fetches through the pool read past the cache; fetch through a connection";
            session.cache.warnings().once(message.into());
        }
    }

    /// Reads the settings and checks the database again, where that is due.
    pub(crate) async fn recheck(&mut self) {
        let _ = DB::run_errand(self, Errand::Recheck).await;
    }

    pub(super) async fn recheck_now(&mut self) {
        if self.session.needs_local_settings_to_fill() {
            return self.read_local_settings().await;
        }
        let interval = self.session.cache.policy().check_interval;
        self.recheck_after(interval, interval).await;
    }

    /// As [`recheck`](Self::recheck), but reads the settings if they are older than `settings_age`, and checks the
    /// database if the last check is older than `check_age`. If the database cannot be reached, the last findings stay
    /// in force, and hits continue.
    pub(crate) async fn recheck_after(&mut self, settings_age: Duration, check_age: Duration) {
        if self.session.source.home.get().is_none() || !self.is_free_for_upkeep() {
            return;
        }
        let began = Instant::now();
        let is_rechecked = self.session.cache.is_rechecked(DB::DIALECT);
        if is_rechecked && self.session.settings_read_at.elapsed() >= settings_age {
            self.reread_settings().await;
        }
        let Session { source, cache, .. } = &*self.session;
        let barriers = cache.barriers();
        let lacks_reach =
            barriers.is_in_use() && source.barrier.get().is_some_and(|barrier| barrier.claim_inspection());
        if lacks_reach
            || cache.is_check_due_after(source, DB::DIALECT, check_age)
            || self.session.is_on_unchecked_server()
        {
            let schema_changes =
                source.begin_check(barriers, self.session.settings.as_deref().filter(|_| self.session.is_at_home()));
            self.save_diagnostics(false).await;
            if (!lacks_reach && self.is_database_unchanged().await) || self.reinspect(began).await {
                self.session.source.end_check(schema_changes);
            }
            self.look_for_clear(check_age / 2).await;
        }
        if self.session.has_unknown_relations() {
            self.reread_settings().await;
        }
    }

    async fn look_for_clear(&mut self, pause: Duration) {
        if self.session.cache.policy().max_lag.is_some() {
            self.session.cache.entries().look_for_clear(self.session.io_mode, pause).await;
        }
    }

    /// Inspects the database again. If that fails although the database is reachable, every table becomes uncached.
    /// Returns whether the database was reachable.
    async fn reinspect(&mut self, check_began: Instant) -> bool {
        // The server may have become a standby or been promoted, which only the settings show.
        if self.session.settings_read_at < check_began {
            self.reread_settings().await;
        }
        let Err(error) = self.inspect(false).await else { return true };
        let answers = self.executor.script("SELECT 1").await.is_ok();
        if answers {
            self.inspector().distrust_all(&format!("the database could not be inspected: {}", error.cause()));
        }
        answers
    }

    /// Reads the settings again, although no statement has been seen to change them.
    async fn reread_settings(&mut self) {
        let before = self.session.settings.clone();
        self.save_diagnostics(false).await;
        let now = self.read_settings().await;
        self.apply_settings();
        if let Ok(now) = now {
            self.expire_if_changed_unseen(before, &now).await;
        }
    }

    /// Expires the namespace if the settings have changed with no statement to show it, as a function or the server's
    /// configuration can cause. What the session has loaded since then may be stored under the wrong scope, or come
    /// from an old snapshot.
    async fn expire_if_changed_unseen(&mut self, before: Option<Arc<Settings>>, now: &Settings) {
        let Session { cache, io_mode, settings_outdated, .. } = &*self.session;
        let has_left_read_committed = |before: &Settings| before.reads_committed && !now.reads_committed;
        let matters = |before: Arc<Settings>| {
            !now.reads_like(&before) || (cache.policy().reads_in_transactions && has_left_read_committed(&before))
        };
        if !settings_outdated && before.is_some_and(matters) {
            let message = "a session's settings changed with no statement to show it, so the whole namespace expires";
            cache.warnings().once(message.into());
            cache.entries().expire(*io_mode, &[Invalidation::Namespace]).await;
        }
    }

    async fn is_database_unchanged(&mut self) -> bool {
        let is_unchanged = self.enter_for_inspection().await.is_ok() && self.inspector().is_unchanged().await;
        self.clean_up().await;
        is_unchanged
    }

    async fn inspect(&mut self, opening: bool) -> Result<()> {
        let inspected = self.inspect_once(opening).await;
        let needs_install = match &inspected {
            Ok(()) => self.session.source.findings().needs_install,
            Err(error) => matches!(error, Error::Capture(_)),
        };
        let patience = if opening { Patience::ManyTries } else { Patience::OneTry };
        if needs_install && Box::pin(self.repair_capture(patience)).await {
            return self.inspect_once(opening).await;
        }
        inspected
    }

    async fn inspect_once(&mut self, opening: bool) -> Result<()> {
        let inspected = async {
            self.enter_for_inspection().await?;
            self.inspector().inspect(opening).await?;
            Ok(self.join_log().await?)
        }
        .await;
        self.clean_up().await;
        inspected
    }

    async fn enter_for_inspection(&mut self) -> QueryResult<()> {
        self.enter(self.session_override().filter(|_| self.is_outside_transactions())).await
    }

    pub(super) fn is_outside_transactions(&self) -> bool {
        self.session.transactions.context() == Some(TransactionContext::Outside)
    }

    fn inspector(&mut self) -> Inspector<'_, DB> {
        let Session { cache, source, io_mode, home, .. } = &*self.session;
        Inspector {
            is_in_transaction: !self.is_outside_transactions(),
            executor: self.executor,
            source,
            io_mode: *io_mode,
            entries: cache.entries(),
            registry: source.findings().registry,
            policy: cache.policy(),
            warnings: cache.warnings(),
            barriers: cache.barriers(),
            home,
            is_for_replica: cache.is_for_replica(),
            is_on_standby: self.session.is_on_standby(),
            caches_queries: true,
            is_rechecked: cache.is_rechecked(DB::DIALECT),
        }
    }
}
