//! Inspecting a database's tables and triggers, and expiring the entries that may have gone stale since the last
//! inspection.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use diesel::QueryResult;
use xxhash_rust::xxh3::xxh3_64;

use super::agreement::SUPERSEDED;
use super::check::Baseline;
use super::restrictions::{Evidence, Reasons};
use super::{Findings, Listed, QueryCatalog, Relations, SourceState};
use crate::capture::barrier::{Barrier, Barriers, Reach};
use crate::capture::installation::{self, Verification};
use crate::capture::{Changes, VisibleTables};
use crate::database::{Backend, SqlExecutor};
use crate::dialect::{Aspect, Definitions, Settings, Tables};
use crate::entry::{Entries, Invalidation};
use crate::error::{Result, cause};
use crate::io_mode::IoMode;
use crate::key::TableName;
use crate::policy::Policy;
use crate::registry::Registry;
use crate::stats::Gauge;
use crate::warnings::Warnings;

/// A connection that is ready for our own queries, with all that an inspection needs.
pub(crate) struct Inspector<'a, DB> {
    pub(crate) executor: &'a mut dyn SqlExecutor<DB>,
    /// The source to which the findings are published.
    pub(crate) source: &'a SourceState,
    pub(crate) io_mode: IoMode,
    pub(crate) entries: &'a Entries,
    /// The last inspection's registry, until this inspection has read the named tables.
    pub(crate) registry: &'static Registry,
    pub(crate) policy: &'a Policy,
    pub(crate) warnings: &'a Warnings,
    pub(crate) barriers: &'a Barriers,
    /// The settings under which the inspection runs.
    pub(crate) home: &'a Settings,
    /// The application has said that the connection leads to a replica.
    pub(crate) is_for_replica: bool,
    /// The server itself reports that it is a standby or read-only.
    pub(crate) is_on_standby: bool,
    /// The connection is inside a transaction of the application's.
    pub(crate) is_in_transaction: bool,
    /// False once this inspection has found a reason to cache no query at all.
    pub(crate) caches_queries: bool,
    /// The database will be checked again periodically.
    pub(crate) is_rechecked: bool,
}

impl<DB: Backend> Inspector<'_, DB> {
    /// Inspects the database and publishes the findings. With `opening`, this is the source's first inspection, and it
    /// fails if the source must not be used.
    pub(crate) async fn inspect(&mut self, opening: bool) -> Result<()> {
        let schema_changes = self.barriers.schema_changes();
        let verifies_capture = self.policy.capture && !self.is_for_replica;
        if opening && verifies_capture {
            let namespace = self.entries.namespace.name();
            installation::check_rights(&mut self.executor, DB::DIALECT, self.registry, namespace).await?;
        }
        let listed = self.read_named_tables().await?;
        self.registry = listed.registry;
        self.caches_queries = !listed.is_unusable;
        let baseline = self.take_baseline(listed.version).await?;
        if verifies_capture {
            let mut verification = self.verify_capture(opening).await?;
            let tables = std::mem::take(&mut verification.tables);
            self.source.barrier.get().inspect(|barrier| self.barriers.add_tables(barrier, self.registry, &tables));
            let tables = self.adopt(tables, Some(&verification), baseline).await?;
            if let Some(barrier) = self.source.barrier.get() {
                self.trace_reach(barrier, &tables, schema_changes).await;
            }
        } else {
            if opening && !self.is_for_replica {
                self.warn_of_unused_triggers().await;
            }
            let names = self.registry.tables().iter().cloned().collect();
            let tables = DB::DIALECT.describe(&mut self.executor, &names).await?;
            self.adopt(tables, None, baseline).await?;
        }
        Ok(())
    }

    async fn read_named_tables(&mut self) -> Result<Listed> {
        if !self.policy.capture {
            return Ok(Listed::models_only());
        }
        match Listed::read(&mut self.executor, DB::DIALECT, self.warnings).await {
            // A replica's role needs no right on capture's tables, unless it is to cache named ones.
            Err(error) if self.is_for_replica && !self.is_in_transaction => {
                self.executor.script("SELECT 1").await?;
                tracing::debug!(cause = error.cause(), "a replica's list of named tables cannot be read");
                Ok(Listed::models_only())
            }
            read => read,
        }
    }

    /// Makes every fetch bypass the cache until the next inspection.
    pub(crate) fn distrust_all(&self, reason: &str) {
        self.source.baseline.lock().take();
        self.source.is_distrusted.store(true, Ordering::Relaxed);
        let findings = Findings::clone(&self.source.findings());
        let reasons = for_all_tables(findings.registry, reason);
        self.publish(findings, &reasons);
    }

    async fn warn_of_unused_triggers(&mut self) {
        if !self.warnings.has_looked_for_triggers.swap(true, Ordering::Relaxed)
            && installation::is_installed(&mut self.executor, DB::DIALECT).await
        {
            tracing::warn!(
                "capture is installed but not turned on, so plain writes are not expired; call `capture(true)`"
            );
        }
    }

    async fn verify_capture(&mut self, opening: bool) -> Result<Verification> {
        let entries = self.entries;
        let verification = installation::verify(&mut self.executor, DB::DIALECT, self.registry).await?;
        if opening {
            for warning in verification.admit(&mut self.executor, DB::DIALECT).await? {
                self.warnings.once(warning);
            }
        }
        if !self.is_on_standby {
            if verification.register(&mut self.executor, DB::DIALECT, entries.namespace.name()).await? {
                // Until now, no write to this outbox was expired in this namespace.
                entries.expire(self.io_mode, &[Invalidation::Namespace]).await;
            }
            self.source.barrier.get_or_init(|| self.barriers.of(&self.home.database, self.registry));
        }
        Ok(verification)
    }

    /// Tells the barrier which of `tables` each statement can change. The result is valid until this process next
    /// changes a schema. `schema_changes` is the count of such changes when the inspection began.
    async fn trace_reach(&mut self, barrier: &Barrier, tables: &Tables, schema_changes: u64) {
        if !self.barriers.is_in_use() {
            return;
        }
        let schemas = tables.values().filter_map(|table| table.name.schema.clone()).collect();
        let db = &mut self.executor;
        let found = async {
            QueryResult::Ok((
                DB::DIALECT.foreign_keys(db, &schemas).await?,
                DB::DIALECT.side_effects(db, &schemas).await?,
            ))
        };
        let reach = match found.await {
            Ok((keys, side_effects)) => barrier.trace_reach(&keys, side_effects),
            Err(error) => {
                let cause = cause(&error);
                self.warnings.once(format!(
                    "each write holds up all fetches, since triggers and routines cannot be listed: {cause}"
                ));
                Reach::unknown()
            }
        };
        let before = barrier.digest_of_side_effects();
        self.barriers.publish(barrier, reach, schema_changes);
        // A trigger, a cascade or a routine has changed. Until now a transaction could write through it unnoticed, and
        // then cache rows that it had not committed.
        if self.policy.reads_in_transactions && before.is_some() && before != barrier.digest_of_side_effects() {
            self.entries.expire(self.io_mode, &[Invalidation::Namespace]).await;
        }
    }

    /// Expires the entries that may be stale, and only then publishes the new findings to fetches.
    async fn adopt(
        &mut self,
        mut tables: Tables,
        capture: Option<&Verification>,
        mut baseline: Baseline,
    ) -> Result<Tables> {
        if let Some(history) = baseline.stamp.history {
            tables.values_mut().for_each(|table| table.fingerprint.set(Aspect::Lineage, history.lineage));
        }
        if self.is_for_replica || self.is_on_standby {
            tables.values_mut().for_each(|table| table.fingerprint.keep_what_replicas_share());
        }
        let (mut findings, mut reasons) = self.findings_of(&tables, capture).await?;
        findings.grants = baseline.stamp.grants;
        baseline.findings_hash = hash_of_findings(&tables, &findings, &reasons);
        let before = self.source.findings();
        if has_redefined_columns(&before, &findings) {
            self.source.redefinitions.fetch_add(1, Ordering::Relaxed);
        }
        let mut suspect = suspect_tables(&before, &findings);
        if baseline.earlier.zip(baseline.stamp.history).is_some_and(|(last, now)| !now.continues(last)) {
            suspect.extend(tables.keys().cloned());
        }
        // Do not compare with the store: a replica's catalog may be behind, and a database with no name is private to
        // this connection.
        if self.is_for_replica || self.is_on_standby || self.home.database.is_empty() {
            self.expire(&suspect, capture).await;
        } else {
            findings.agreement = self.agree_with_store(&tables, suspect, capture, &baseline).await?;
        }
        if findings.agreement.is_superseded {
            reasons = for_all_tables(self.registry, SUPERSEDED);
        }
        let mut latest = self.source.baseline.lock();
        // An inspection that began later may have ended sooner.
        if latest.as_ref().is_none_or(|latest| latest.inspected_at <= baseline.inspected_at) {
            self.publish(findings, &reasons);
            *latest = Some(baseline);
            self.source.is_distrusted.store(false, Ordering::Relaxed);
        }
        drop(latest);
        Ok(tables)
    }

    async fn findings_of(&mut self, tables: &Tables, capture: Option<&Verification>) -> Result<(Findings, Reasons)> {
        let mut query_tables = QueryCatalog::tables_among(self.registry, tables);
        query_tables.retain(|_, _| self.caches_queries);
        let mut definitions = Definitions::default();
        if cfg!(feature = "queries") && !query_tables.is_empty() {
            let names = Vec::from_iter(query_tables.values().map(|table| table.name.clone()));
            definitions = DB::DIALECT.definitions(&mut self.executor, &names, self.is_in_transaction).await?;
        }
        let catalog = QueryCatalog::new(self.registry, query_tables, definitions);
        let relations = Relations::of(self.registry.tables().iter().cloned().chain(catalog.view_names()));
        let mut findings = Findings {
            fingerprints: tables.iter().map(|(name, table)| (name.clone(), table.fingerprint.clone())).collect(),
            query_catalog: Some(Arc::new(catalog)),
            registry: self.registry,
            relations,
            ..Findings::default()
        };
        if let Some(capture) = capture {
            findings.format = capture.format;
            findings.outbox = capture.outbox;
            findings.lapsed = capture.lapses.keys().cloned().collect();
            findings.needs_install = capture.dated || !capture.lapses.is_empty();
        }
        let evidence = Evidence {
            dialect: DB::DIALECT,
            registry: self.registry,
            tables,
            capture,
            caches_per_tenant: self.policy.tenant_settings.is_some(),
            is_rechecked: self.is_rechecked,
        };
        let reasons = evidence.restrict(&mut findings);
        Ok((findings, reasons))
    }

    /// Expires every entry that holds rows of `tables`, for every build and namespace. Returns whether the stores
    /// confirmed the expiry.
    pub(super) async fn expire(&mut self, tables: &BTreeSet<TableName>, capture: Option<&Verification>) -> bool {
        let mut changes = Changes::default();
        let all_plans = self.registry.plans().cloned().chain(capture.iter().flat_map(|capture| capture.plans.clone()));
        all_plans.filter(|plan| tables.contains(&plan.table)).for_each(|plan| changes.table(&plan));
        let invalidations = changes.resolve(self.executor, VisibleTables::None).await;
        let mut namespaces = BTreeSet::from([self.entries.namespace.name()]);
        namespaces.extend(capture.iter().flat_map(|capture| &capture.namespaces).map(String::as_str));
        let mut is_confirmed = true;
        for namespace in namespaces {
            is_confirmed &= self.entries.in_namespace(namespace).expire(self.io_mode, &invalidations).await;
        }
        is_confirmed
    }

    /// Publishes `findings` to the source. Every keyspace that holds rows of a table in `reasons` is marked as
    /// uncached.
    fn publish(&self, mut findings: Findings, reasons: &Reasons) {
        let registry = findings.registry;
        for plan in registry.plans().filter(|plan| reasons.contains_key(&plan.table)) {
            for target in &plan.targets {
                findings.restrictions.entry(target.keyspace.stem()).or_default().uncached = true;
            }
        }
        // Report only the tables that this database has. A missing one may belong to another database, whose source's
        // warning about it must not be cleared here.
        let found = Vec::from_iter(registry.plans().filter(|plan| findings.fingerprints.contains_key(&plan.table)));
        let before = self.source.findings().registry;
        self.source.publish(findings);
        for unnamed in before.tables().iter().filter(|table| registry.plan_of(table).is_none()) {
            let uncached = self.warnings.forget_table(self.entries.namespace.name(), unnamed);
            self.entries.shared.meter.set(Gauge::UncachedTables, uncached as u64);
        }
        for plan in found {
            let reason = reasons.get(&plan.table).map(String::as_str);
            let uncached = self.warnings.table(self.entries.namespace.name(), &plan.table, reason);
            self.entries.shared.meter.set(Gauge::UncachedTables, uncached as u64);
        }
    }
}

fn hash_of_findings(tables: &Tables, findings: &Findings, reasons: &Reasons) -> u64 {
    let Findings { format, outbox, query_catalog, .. } = findings;
    let definitions = query_catalog.as_ref().map(|catalog| &catalog.definitions);
    xxh3_64(format!("{tables:?} {reasons:?} {format:?} {outbox:?} {definitions:?}").as_bytes())
}

fn for_all_tables(registry: &Registry, reason: &str) -> Reasons {
    registry.tables().iter().map(|table| (table.clone(), reason.to_owned())).collect()
}

fn has_redefined_columns(before: &Findings, now: &Findings) -> bool {
    let is_of_columns = |aspect: &Aspect| matches!(aspect, Aspect::Definition | Aspect::Column(_));
    let mut pairs =
        before.fingerprints.iter().filter_map(|(table, earlier)| Some((earlier, now.fingerprints.get(table)?)));
    pairs.any(|(earlier, now)| now.differs(|aspect| earlier.get(aspect).filter(|_| is_of_columns(aspect))))
}

/// The tables that may have had unrecorded writes between two inspections. A table whose capture stays broken is
/// included every time, which bounds how stale it can be for processes that still cache it.
fn suspect_tables(before: &Findings, now: &Findings) -> BTreeSet<TableName> {
    let replaced = before.fingerprints.iter().filter(|(table, earlier)| {
        now.fingerprints.get(table).is_none_or(|now| now.differs(|aspect| earlier.get(aspect)))
    });
    // If a view has been redefined, rows of the new definition were cached under the old one until now. They would be
    // served if the old definition came back.
    let catalogs = now.query_catalog.as_ref().zip(before.query_catalog.as_ref());
    let redefined = catalogs.filter(|(now, before)| now.definitions.has_redefined_view(&before.definitions));
    let under_views = redefined.into_iter().flat_map(|(now, _)| now.tables.keys());
    replaced.map(|(table, _)| table).chain(under_views).chain(&before.lapsed).chain(&now.lapsed).cloned().collect()
}
