//! Finding out what is safe to cache: when a connection opens, and again as time passes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use diesel::QueryResult;

use super::{SessionConnection, is_rechecked};
use crate::capture::outbox::{TransactionContext, Verification};
use crate::capture::{Changes, VisibleTables, outbox};
use crate::database::Backend;
use crate::dialect::{Dialect, TableInfo, Tables, VIEW};
use crate::entry::Invalidation;
use crate::error::Result;
use crate::expiry_plan::ExpiryPlan;
use crate::inspect::{Findings, Profile, QueryCatalog};
use crate::key::TableName;
use crate::registry::plans;
use crate::stats::Gauge;

static MODEL_TABLES: LazyLock<Vec<TableName>> = LazyLock::new(|| plans().map(|plan| plan.table.clone()).collect());

const ROW_SECURITY: &str =
    "it has row-level security, so each role or tenant sees other rows; see `CacheBuilder::row_security_by`";
const UNREADABLE: &str = "this role may not select all of it";

impl<DB: Backend> SessionConnection<'_, DB> {
    /// Readies a new connection. The first of a source also inspects the database.
    pub(crate) async fn open(&mut self, pooled: bool) -> Result<()> {
        let settings = self.learn_session(pooled).await?;
        if self.session.source.home.get().is_none() {
            self.admit_source(settings).await?;
        }
        self.join_source();
        self.settle().await;
        Ok(())
    }

    /// Reads the settings of a connection that is new to us, and whether it is in a transaction.
    pub(crate) async fn learn_session(&mut self, pooled: bool) -> Result<Arc<crate::dialect::Settings>> {
        if self.session.cache.0.captures() || pooled {
            DB::DIALECT.share(&mut self.executor).await?;
        }
        let settings = self.read_settings().await?;
        if self.session.transactions.unknown_state.is_some() {
            let is_open = DB::DIALECT.in_transaction(&mut self.executor).await;
            self.session.transactions.resolve(is_open);
        }
        self.session.confirmed = self.session.cache.0.common.outboxes.of(&settings.database);
        Ok(settings)
    }

    /// Inspects the database for the first time, and makes `settings` those of the source.
    pub(crate) async fn admit_source(&mut self, settings: Arc<crate::dialect::Settings>) -> Result<()> {
        self.session.home = settings.clone();
        self.inspect(true).await?;
        self.confirm_keys().await?;
        self.session.source.mark_inspected();
        let _ = self.session.source.home.set(settings);
        Ok(())
    }

    pub(crate) fn join_source(&mut self) {
        if let Some(home) = self.session.source.home.get() {
            self.session.home = home.clone();
        }
        self.apply_settings();
    }

    pub(crate) async fn read_settings(&mut self) -> QueryResult<Arc<crate::dialect::Settings>> {
        self.session.settings_read_at = Instant::now();
        let tenant_settings = self.session.cache.policy().tenant_settings.as_deref().unwrap_or_default();
        let settings = Arc::new(DB::DIALECT.settings(&mut self.executor, &MODEL_TABLES, tenant_settings).await?);
        self.session.transactions.follow_settings(&settings);
        self.session.settings = Some(settings.clone());
        Ok(settings)
    }

    /// Tells the source what this session may now do with the cache, and the operator why not more.
    pub(crate) fn apply_settings(&mut self) {
        let session = &mut *self.session;
        let Some(now) = session.settings.clone() else { return session.set_profile(Profile::UNKNOWN) };
        let warnings = &session.cache.0.common.warnings;
        let warn = |why: &&str| warnings.once(format!("a connection, and so its pool, reads past the cache: {why}"));
        let profile = Profile::of(&now, &session.home).inspect_err(warn).unwrap_or(Profile::UNKNOWN);
        if now.standby && !session.cache.0.replica {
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
        session.set_profile(profile);
        if session.source.sessions_disagree() {
            let message = "a pool's connections differ in their role, time zone or formats, and while they do, \
                           fetches through the pool read past the cache; fetch through a connection";
            session.cache.0.common.warnings.once(message.into());
        }
    }

    /// Reads the settings and inspects the database again, where that is due.
    pub(crate) async fn recheck(&mut self) {
        self.recheck_after(self.session.cache.policy().check_interval).await;
    }

    /// As [`recheck`](Self::recheck), for what is older than `age`. If the database cannot be reached,
    /// what is known stands, and hits go on.
    pub(crate) async fn recheck_after(&mut self, age: Duration) {
        let is_admitted = self.session.source.home.get().is_some();
        if !is_admitted || !is_rechecked(&self.session.cache, DB::DIALECT) || !self.is_free_for_upkeep() {
            return;
        }
        if self.session.settings_read_at.elapsed() >= age {
            self.save_diagnostics(false).await;
            let _ = self.read_settings().await;
            self.apply_settings();
        }
        if !self.session.source.is_older_than(age) {
            return;
        }
        self.session.source.mark_inspected();
        self.save_diagnostics(false).await;
        if let Err(error) = self.inspect(false).await
            && self.executor.script("SELECT 1").await.is_ok()
        {
            let reason = format!("the database could not be inspected: {}", error.cause());
            let reasons = MODEL_TABLES.iter().map(|table| (table, reason.clone())).collect();
            self.publish(Findings::clone(&self.session.source.findings()), &reasons);
        }
    }

    async fn inspect(&mut self, opening: bool) -> Result<()> {
        let outside = self.session.transactions.context() == Some(TransactionContext::Outside);
        let inspected = match self.enter(self.session_override().filter(|_| outside)).await {
            Err(error) => Err(error.into()),
            Ok(()) if self.session.cache.0.captures() => self.inspect_capture(opening).await,
            Ok(()) => self.inspect_tables(opening).await,
        };
        self.clean_up().await;
        inspected
    }

    async fn inspect_tables(&mut self, opening: bool) -> Result<()> {
        let cache = self.session.cache.clone();
        let unexplained = opening && !cache.policy().capture && !cache.0.replica;
        if unexplained
            && !cache.0.common.looked_for_triggers.swap(true, Ordering::Relaxed)
            && outbox::is_installed(&mut self.executor, DB::DIALECT).await
        {
            tracing::warn!(
                "capture is installed but not turned on, so plain writes are not expired; call `capture(true)`"
            );
        }
        let mut tables = DB::DIALECT.describe(&mut self.executor, &MODEL_TABLES.iter().cloned().collect()).await?;
        if !is_rechecked(&cache, DB::DIALECT) {
            // With hooks, nothing else about such a database's tables bears on caching them.
            tables.retain(|_, table| table.is_view());
        }
        self.adopt(&tables, None).await;
        Ok(())
    }

    async fn inspect_capture(&mut self, opening: bool) -> Result<()> {
        let cache = self.session.cache.clone();
        let entries = &cache.0.entries;
        if opening {
            outbox::check_rights(&mut self.executor, DB::DIALECT, entries.namespace.name()).await?;
        }
        let verification = outbox::verify(&mut self.executor, DB::DIALECT).await?;
        if opening {
            for warning in verification.admit(&mut self.executor, DB::DIALECT).await? {
                cache.0.common.warnings.once(warning);
            }
        }
        let standby = self.session.is_on_standby();
        if !standby && verification.register(&mut self.executor, DB::DIALECT, entries.namespace.name()).await? {
            // Until now, no write to this outbox was expired in this namespace.
            entries.expire(self.session.io_mode, &[Invalidation::Namespace]).await;
        }
        self.adopt(&verification.tables, Some(&verification)).await;
        Ok(())
    }

    /// Drops the entries that may be stale, and only then lets fetches follow the new findings.
    async fn adopt(&mut self, tables: &Tables, capture: Option<&Verification>) {
        let cache = self.session.cache.clone();
        let per_tenant = cache.policy().tenant_settings.is_some();
        let mut findings = findings_of(DB::DIALECT, tables, capture);
        let suspect = suspect_tables(&self.session.source.findings(), &findings);
        let mut changes = Changes::default();
        let all_plans = plans().cloned().chain(capture.iter().flat_map(|capture| capture.plans.clone()));
        all_plans.filter(|plan| suspect.contains(&plan.table)).for_each(|plan| changes.table(&plan));
        let invalidations = changes.resolve(self.executor, VisibleTables::None).await;
        let mut namespaces = BTreeSet::from([cache.0.entries.namespace.name()]);
        namespaces.extend(capture.iter().flat_map(|capture| &capture.namespaces).map(String::as_str));
        for namespace in namespaces {
            cache.0.entries.in_namespace(namespace).expire(self.session.io_mode, &invalidations).await;
        }

        let mut reasons = BTreeMap::new();
        for plan in plans() {
            let table = tables.get(&plan.table);
            let lapse = capture.and_then(|capture| capture.lapses.get(&plan.table)).map(|lapse| lapse.message.as_str());
            let hidden = table.filter(|table| table.row_security && !per_tenant).map(|_| ROW_SECURITY);
            let unreadable = table.filter(|table| !table.readable).map(|_| UNREADABLE);
            let view = table.filter(|table| table.is_view()).map(|_| VIEW);
            reasons.extend(lapse.or(view).or(hidden).or(unreadable).map(|reason| (&plan.table, reason.to_owned())));
            for target in &plan.targets {
                let restriction = findings.restrictions.entry(target.keyspace.stem()).or_default();
                // A table that is made later has no triggers at first.
                restriction.uncached |= table.is_none() && capture.is_some();
                restriction.per_tenant |= findings.row_security.contains(&plan.table);
                restriction.utc_only |= findings.zoned.contains(&plan.table);
            }
        }
        self.publish(findings, &reasons);
    }

    /// `reasons` say why tables are not to be cached. Nor is any keyspace that holds their rows.
    fn publish(&self, mut findings: Findings, reasons: &BTreeMap<&TableName, String>) {
        let view = &self.session.cache.0;
        for plan in plans() {
            let reason = reasons.get(&plan.table);
            for target in plan.targets.iter().filter(|_| reason.is_some()) {
                findings.restrictions.entry(target.keyspace.stem()).or_default().uncached = true;
            }
            // A table of another database is no news, and must not take back what that one's source has said.
            if findings.table_versions.contains_key(&plan.table) {
                let uncached = view.common.warnings.table(view.namespace, &plan.table, reason.map(String::as_str));
                view.entries.shared.meter.set(Gauge::UncachedTables, uncached as u64);
            }
        }
        self.session.source.publish(findings);
    }
}

/// All but the restrictions.
fn findings_of(dialect: &dyn Dialect, tables: &Tables, capture: Option<&Verification>) -> Findings {
    let those = |test: &dyn Fn(&ExpiryPlan, &TableInfo) -> bool| {
        let passes = |plan: &&Arc<ExpiryPlan>| tables.get(&plan.table).is_some_and(|table| test(plan, table));
        plans().filter(passes).map(|plan| plan.table.clone()).collect()
    };
    let mut findings = Findings {
        row_security: tables.iter().filter(|(_, table)| table.row_security).map(|(name, _)| name.clone()).collect(),
        zoned: those(&|plan, table| {
            plan.keys().iter().filter_map(|key| table.column(dialect, key)).any(|key| key.zoned)
        }),
        table_versions: tables.iter().map(|(name, table)| (name.clone(), table.version.clone())).collect(),
        query_catalog: Some(Arc::new(QueryCatalog::of(tables))),
        ..Findings::default()
    };
    if let Some(capture) = capture {
        findings.outbox = capture.outbox;
        findings.lapsed = capture.lapses.keys().cloned().collect();
        findings.trigger_versions = capture.trigger_versions.clone();
    }
    findings
}

/// The tables that may have been written unseen between two inspections. One that stays lapsed is
/// among them each time, which bounds how stale other readers of it can be.
fn suspect_tables(before: &Findings, now: &Findings) -> BTreeSet<TableName> {
    let replaced =
        before.table_versions.iter().filter(|(table, version)| now.table_versions.get(table) != Some(version));
    let retriggered = before.trigger_versions.iter().filter(|(table, versions)| {
        let changed = |(name, version)| versions.get(name).is_some_and(|earlier| earlier != version);
        now.trigger_versions.get(table).is_some_and(|current| current.iter().any(changed))
    });
    let changed = replaced.map(|(table, _)| table).chain(retriggered.map(|(table, _)| table));
    changed.chain(&before.lapsed).chain(&now.lapsed).cloned().collect()
}
