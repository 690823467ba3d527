//! Inspecting a database's tables and triggers, and dropping the entries that they can no longer vouch for.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use diesel::QueryResult;

use super::fingerprints::PostedFingerprints;
use super::{Findings, QueryCatalog, SourceState};
use crate::capture::barrier::{Barrier, Barriers, Reach};
use crate::capture::outbox::{self, Verification};
use crate::capture::{Changes, VisibleTables};
use crate::database::{Backend, SqlExecutor};
use crate::dialect::{Dialect, Settings, TableInfo, Tables, VIEW};
use crate::entry::{Entries, Invalidation};
use crate::error::{Result, cause};
use crate::expiry_plan::ExpiryPlan;
use crate::io_mode::IoMode;
use crate::key::TableName;
use crate::policy::Policy;
use crate::registry::Registry;
use crate::stats::Gauge;
use crate::warnings::Warnings;

const ROW_SECURITY: &str =
    "it has row-level security, so each role or tenant sees other rows; see `CacheBuilder::row_security_by`";
const UNREADABLE: &str = "this role may not select all of it";

/// A connection that is ready for our own queries, with all that an inspection needs.
pub(crate) struct Inspector<'a, DB> {
    pub(crate) executor: &'a mut dyn SqlExecutor<DB>,
    /// Takes the findings.
    pub(crate) source: &'a SourceState,
    pub(crate) io_mode: IoMode,
    pub(crate) entries: &'a Entries,
    pub(crate) registry: &'static Registry,
    pub(crate) policy: &'a Policy,
    pub(crate) warnings: &'a Warnings,
    pub(crate) barriers: &'a Barriers,
    /// The settings under which the inspection runs.
    pub(crate) home: &'a Settings,
    /// The application has said that the connection leads to a replica.
    pub(crate) is_for_replica: bool,
    /// The server has said that it is one.
    pub(crate) is_on_standby: bool,
    /// This inspection will be followed by others.
    pub(crate) is_rechecked: bool,
}

impl<DB: Backend> Inspector<'_, DB> {
    /// The first inspection of a source, when it is `opening`, fails if the source must not be used.
    pub(crate) async fn inspect(&mut self, opening: bool) -> Result<()> {
        if self.policy.capture && !self.is_for_replica {
            self.inspect_capture(opening).await
        } else {
            self.inspect_tables(opening).await
        }
    }

    /// Has every table read from the database, until the next inspection.
    pub(crate) fn distrust_all(&self, reason: &str) {
        let reasons = self.registry.tables().iter().map(|table| (table, reason.to_owned())).collect();
        self.publish(Findings::clone(&self.source.findings()), &reasons);
    }

    async fn inspect_tables(&mut self, opening: bool) -> Result<()> {
        let unexplained = opening && !self.policy.capture && !self.is_for_replica;
        if unexplained
            && !self.warnings.has_looked_for_triggers.swap(true, Ordering::Relaxed)
            && outbox::is_installed(&mut self.executor, DB::DIALECT).await
        {
            tracing::warn!(
                "capture is installed but not turned on, so plain writes are not expired; call `capture(true)`"
            );
        }
        let mut tables =
            DB::DIALECT.describe(&mut self.executor, &self.registry.tables().iter().cloned().collect()).await?;
        if !self.is_rechecked {
            // With hooks, nothing else about such a database's tables bears on caching them.
            tables.retain(|_, table| {
                table.is_view() || table.columns.iter().any(|column| column.mutable_function.is_some())
            });
        }
        self.adopt(&tables, None).await
    }

    async fn inspect_capture(&mut self, opening: bool) -> Result<()> {
        let entries = self.entries;
        if opening {
            outbox::check_rights(&mut self.executor, DB::DIALECT, self.registry, entries.namespace.name()).await?;
        }
        let verification = outbox::verify(&mut self.executor, DB::DIALECT, self.registry).await?;
        if opening {
            for warning in verification.admit(&mut self.executor, DB::DIALECT).await? {
                self.warnings.once(warning);
            }
        }
        if !self.is_on_standby
            && verification.register(&mut self.executor, DB::DIALECT, entries.namespace.name()).await?
        {
            // Until now, no write to this outbox was expired in this namespace.
            entries.expire(self.io_mode, &[Invalidation::Namespace]).await;
        }
        if !self.is_on_standby {
            let barrier = self.source.barrier.get_or_init(|| self.barriers.of(&self.home.database, self.registry));
            self.trace_reach(barrier, &verification.tables).await;
        }
        self.adopt(&verification.tables, Some(&verification)).await
    }

    /// Tells the barrier which of `tables` each statement can change.
    async fn trace_reach(&mut self, barrier: &Barrier, tables: &Tables) {
        let in_registry = self.registry.tables().iter().enumerate();
        let cached = in_registry.filter_map(|(place, name)| Some((place, tables.get(name)?.name.name.as_str())));
        cached.clone().for_each(|(place, _)| barrier.add_table(place));
        if !self.barriers.is_in_use() {
            return;
        }
        let schema_changes = self.barriers.schema_changes();
        let schemas = tables.values().filter_map(|table| table.name.schema.clone()).collect();
        let db = &mut self.executor;
        let found = async {
            QueryResult::Ok((
                DB::DIALECT.foreign_keys(db, &schemas).await?,
                DB::DIALECT.side_effects(db, &schemas).await?,
            ))
        };
        let reach = match found.await {
            Ok((keys, side_effects)) => Reach::new(cached, &keys, side_effects),
            Err(error) => {
                let cause = cause(&error);
                self.warnings.once(format!(
                    "each write holds up all fetches, since triggers and routines cannot be listed: {cause}"
                ));
                Reach::unknown()
            }
        };
        self.barriers.publish(barrier, reach, schema_changes);
    }

    /// Drops the entries that may be stale, and only then lets fetches follow the new findings.
    async fn adopt(&mut self, tables: &Tables, capture: Option<&Verification>) -> Result<()> {
        let per_tenant = self.policy.tenant_settings.is_some();
        let mut findings = findings_of(DB::DIALECT, self.registry, tables, capture);
        let routines = match self.registry.query_tables() {
            [] => BTreeSet::new(),
            _ => DB::DIALECT.mutable_routines(&mut self.executor).await?,
        };
        findings.query_catalog = Some(Arc::new(QueryCatalog::of(self.registry, tables, routines)));
        let mut suspect = suspect_tables(&self.source.findings(), &findings);
        // A replica's catalog may be behind, and a source that is inspected only once has not looked at every table.
        let mut posted = None;
        if self.is_rechecked && !self.is_for_replica && !self.is_on_standby {
            let posted = posted.insert(PostedFingerprints::read(self.entries, self.io_mode, self.home).await);
            suspect.extend(posted.update(tables));
        }
        let mut changes = Changes::default();
        let all_plans = self.registry.plans().cloned().chain(capture.iter().flat_map(|capture| capture.plans.clone()));
        all_plans.filter(|plan| suspect.contains(&plan.table)).for_each(|plan| changes.table(&plan));
        let invalidations = changes.resolve(self.executor, VisibleTables::None).await;
        let mut namespaces = BTreeSet::from([self.entries.namespace.name()]);
        namespaces.extend(capture.iter().flat_map(|capture| &capture.namespaces).map(String::as_str));
        let mut is_confirmed = true;
        for namespace in namespaces {
            is_confirmed &= self.entries.in_namespace(namespace).expire(self.io_mode, &invalidations).await;
        }
        if let Some(posted) = posted.filter(|_| is_confirmed) {
            posted.post(self.entries, self.io_mode).await;
        }

        let mut reasons = BTreeMap::new();
        for plan in self.registry.plans() {
            let table = tables.get(&plan.table);
            let lapse = capture.and_then(|capture| capture.lapses.get(&plan.table)).map(|lapse| lapse.message.as_str());
            let hidden = table.filter(|table| table.row_security && !per_tenant).map(|_| ROW_SECURITY);
            let unreadable = table.filter(|table| !table.readable).map(|_| UNREADABLE);
            let view = table.filter(|table| table.is_view()).map(|_| VIEW);
            let reason = lapse.or(view).or(hidden).or(unreadable).map(str::to_owned);
            let reason = reason.or_else(|| mutable_column(DB::DIALECT, self.registry, plan, table?));
            reasons.extend(reason.map(|reason| (&plan.table, reason)));
            for target in &plan.targets {
                let restriction = findings.restrictions.entry(target.keyspace.stem()).or_default();
                // A table that is made later has no triggers at first.
                restriction.uncached |= table.is_none() && capture.is_some();
                restriction.per_tenant |= findings.row_security.contains(&plan.table);
                restriction.utc_only |= findings.zoned.contains(&plan.table);
            }
        }
        self.publish(findings, &reasons);
        Ok(())
    }

    /// `reasons` say why tables are not to be cached. Nor is any keyspace that holds their rows.
    fn publish(&self, mut findings: Findings, reasons: &BTreeMap<&TableName, String>) {
        for plan in self.registry.plans() {
            let reason = reasons.get(&plan.table);
            for target in plan.targets.iter().filter(|_| reason.is_some()) {
                findings.restrictions.entry(target.keyspace.stem()).or_default().uncached = true;
            }
            // A table of another database is no news, and must not take back what that one's source has said.
            if findings.fingerprints.contains_key(&plan.table) {
                let uncached =
                    self.warnings.table(self.entries.namespace.name(), &plan.table, reason.map(String::as_str));
                self.entries.shared.meter.set(Gauge::UncachedTables, uncached as u64);
            }
        }
        self.source.publish(findings);
    }
}

/// Why a table's entries could go stale without a write, if a model or a key has a column that can.
fn mutable_column(dialect: &dyn Dialect, registry: &Registry, plan: &ExpiryPlan, table: &TableInfo) -> Option<String> {
    let models = registry.models().iter().filter(|model| model.schema().table == plan.table);
    let fields = models.flat_map(|model| model.fields).filter(|field| !field.column.is_empty());
    let keys = plan.keys();
    fields.map(|field| field.column).chain(keys.iter().map(|key| key.as_str())).find_map(|name| {
        let function = table.column(dialect, name)?.mutable_function.as_ref()?;
        Some(format!("its virtual column `{name}` calls `{function}`, which is not known to be immutable"))
    })
}

/// All but the restrictions and the catalog for queries.
fn findings_of(
    dialect: &dyn Dialect,
    registry: &Registry,
    tables: &Tables,
    capture: Option<&Verification>,
) -> Findings {
    let those = |test: &dyn Fn(&ExpiryPlan, &TableInfo) -> bool| {
        let passes = |plan: &&Arc<ExpiryPlan>| tables.get(&plan.table).is_some_and(|table| test(plan, table));
        registry.plans().filter(passes).map(|plan| plan.table.clone()).collect()
    };
    let mut findings = Findings {
        row_security: tables.iter().filter(|(_, table)| table.row_security).map(|(name, _)| name.clone()).collect(),
        zoned: those(&|plan, table| {
            plan.keys().iter().filter_map(|key| table.column(dialect, key)).any(|key| key.zoned)
        }),
        fingerprints: tables.iter().map(|(name, table)| (name.clone(), table.fingerprint.clone())).collect(),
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
    let replaced = before.fingerprints.iter().filter(|(table, earlier)| now.fingerprints.get(table) != Some(earlier));
    let retriggered = before.trigger_versions.iter().filter(|(table, versions)| {
        let changed = |(name, version)| versions.get(name).is_some_and(|earlier| earlier != version);
        now.trigger_versions.get(table).is_some_and(|current| current.iter().any(changed))
    });
    let changed = replaced.map(|(table, _)| table).chain(retriggered.map(|(table, _)| table));
    changed.chain(&before.lapsed).chain(&now.lapsed).cloned().collect()
}
