//! The state of capture in one database, and the triggers that given plans need there.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::naming::{LATER_LIST, read_list};
use super::stored_plan;
use super::stored_plan::PlanId;
use super::timestamps::InstalledTimestamps;
use crate::dialect::{
    Aspect, CapturedTable, ChangeLog, ColumnInfo, Condition, Dialect, Executor, ForeignKey, Format, Home,
    InstalledTrigger, OUTBOX, OutboxState, PLANS, TableInfo, Tables, Trigger,
};
use crate::error::{Error, Result};
use crate::expiry_plan::{ExpiryPlan, Target};
use crate::key::TableName;
use crate::registry::{NamedTables, Registry};

/// What a survey is taken for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SurveyPurpose {
    /// Looks at the installation that the session's search path finds. The other purposes look in the current schema.
    Use,
    Add,
    /// Looks for triggers in every schema, which can be slow. The foreign key that once led to a trigger's schema may
    /// have been dropped.
    Remove,
}

/// What the catalog and capture's own tables say.
pub(super) struct Survey {
    pub(super) dialect: &'static dyn Dialect,
    pub(super) home: Home,
    pub(super) format: Format,
    /// As [`ChangeLog::objection`].
    pub(super) objection: Option<&'static str>,
    pub(super) outbox: OutboxState,
    /// The installed triggers that belong to `format`.
    pub(super) triggers: Vec<InstalledTrigger>,
    /// The installed triggers of the other format, which exist while an upgrade is incomplete.
    pub(super) strays: Vec<InstalledTrigger>,
    /// The stored plans, with `None` for one that a later release wrote.
    pub(super) plans: BTreeMap<PlanId, Option<Arc<ExpiryPlan>>>,
    pub(super) tables: Tables,
    pub(super) timestamps: InstalledTimestamps,
    cascades: Vec<ForeignKey>,
}

/// The triggers that some plans need.
#[derive(Default)]
pub(super) struct Layout {
    pub(super) tables: Vec<CapturedTable>,
    pub(super) triggers: Vec<Trigger>,
    /// The tables that cannot be captured, each with the reason.
    pub(super) refused: BTreeMap<TableName, String>,
}

async fn has_plans(db: &mut dyn Executor, dialect: &dyn Dialect, home: &Home) -> Result<bool> {
    let plans_table = TableName { schema: Some(home.schema.clone()), name: PLANS.into() };
    Ok(!db.rows(&dialect.locate(&plans_table)).await?.is_empty())
}

/// Whether `table`, which has the outbox's name, really is an outbox, and not a view or the log under that name.
pub(super) fn is_outbox(log: &dyn ChangeLog, table: &TableInfo) -> bool {
    !table.is_view() && !log.has_taken_place_of(table)
}

impl Survey {
    /// The named tables of the current schema.
    pub(super) async fn named_tables(db: &mut dyn Executor, dialect: &dyn Dialect) -> Result<NamedTables> {
        let home = Home { schema: dialect.current_schema(db).await? };
        if !has_plans(db, dialect, &home).await? {
            return Ok(NamedTables::default());
        }
        let text = read_list(db, &dialect.own_table(&home, PLANS)).await?;
        NamedTables::from_text(&text).ok_or_else(|| Error::Capture(format!("{LATER_LIST}; upgrade")))
    }

    pub(super) async fn take(
        db: &mut dyn Executor,
        dialect: &'static dyn Dialect,
        registry: &Registry,
        purpose: SurveyPurpose,
    ) -> Result<Self> {
        let mut home = Home { schema: dialect.current_schema(db).await? };
        if purpose == SurveyPurpose::Use {
            let visible = db.texts(&dialect.locate(&TableName { schema: None, name: PLANS.into() })).await?;
            home.schema = visible.into_iter().next().map_or(home.schema, |[schema]| schema);
        }
        let has_plans = has_plans(db, dialect, &home).await?;
        let stored =
            if has_plans { stored_plan::load(db, &dialect.own_table(&home, PLANS)).await? } else { BTreeMap::new() };

        let mut names: BTreeSet<_> = registry.tables().iter().cloned().collect();
        names.extend(stored.values().flatten().map(|plan| plan.table.clone()));
        let outbox_name = TableName { schema: Some(home.schema.clone()), name: OUTBOX.into() };
        names.insert(outbox_name.clone());
        let mut tables = dialect.describe(db, &names).await?;
        let outbox_table = tables.remove(&outbox_name);
        if let Some(storage) = outbox_table.as_ref().and_then(|outbox| outbox.fingerprint.get(&Aspect::Storage)) {
            tables.values_mut().for_each(|table| table.fingerprint.set(Aspect::Outbox, storage));
        }
        let mut timestamps = InstalledTimestamps::default();
        if has_plans && dialect.hides_migrations() {
            timestamps = InstalledTimestamps::load(db, &dialect.own_table(&home, PLANS)).await?;
        }
        for table in tables.values_mut() {
            table.fingerprint.set_text(Aspect::Installed, timestamps.of(&table.name).unwrap_or_default());
        }
        let mut schemas: BTreeSet<_> = tables.values().filter_map(|table| table.name.schema.clone()).collect();
        schemas.insert(home.schema.clone());
        let cascades = dialect.silent_cascades(db, &schemas).await?;
        // A cascade may start in a schema that has no model.
        schemas.extend(cascades.iter().filter_map(|key| key.parent.schema.clone()));
        let triggers =
            dialect.installed_triggers(db, &home, (purpose != SurveyPurpose::Remove).then_some(&schemas)).await?;
        // If the outbox has been dropped but its triggers remain, the format is still the outbox: processes of an
        // earlier release may be running.
        let has_outbox_triggers = triggers.iter().any(|one| one.name.format() == Format::Outbox && one.table.is_some());
        let log = dialect.change_log();
        let objection = log.objection(db).await?;
        let has_outbox =
            outbox_table.map_or(has_outbox_triggers || objection.is_some(), |table| is_outbox(log, &table));
        let (format, outbox) = match has_outbox {
            true => (Format::Outbox, dialect.outbox_state(db, &home).await?),
            false => (Format::Log, log.state(db, &home).await?),
        };
        let (triggers, strays) = triggers.into_iter().partition(|trigger| trigger.name.format() == format);
        Ok(Self {
            dialect,
            home,
            format,
            objection,
            outbox,
            triggers,
            strays,
            plans: stored,
            tables,
            timestamps,
            cascades,
        })
    }

    /// `None` if the database records its changes in an outbox.
    pub(super) fn log(&self) -> Option<&'static dyn ChangeLog> {
        (self.format == Format::Log).then(|| self.dialect.change_log())
    }

    /// If the database has an outbox and can keep a log, makes this survey describe a log that is still to be created.
    /// Returns whether it did.
    pub(super) fn begin_upgrade(&mut self) -> bool {
        let can_upgrade = self.format == Format::Outbox && self.objection.is_none();
        if can_upgrade {
            std::mem::swap(&mut self.triggers, &mut self.strays);
            self.format = Format::Log;
            self.outbox = OutboxState::Incomplete;
        }
        can_upgrade
    }

    /// The plans that triggers follow now.
    pub(super) fn active_plans(&self) -> Vec<Arc<ExpiryPlan>> {
        let attached = self.triggers.iter().filter(|trigger| trigger.table.is_some());
        let ids: BTreeSet<_> = attached.map(|trigger| &trigger.name.plan).collect();
        ids.into_iter().filter_map(|id| self.plans.get(id)?.clone()).collect()
    }

    /// As [`active_plans`](Self::active_plans), for the triggers of both formats.
    pub(super) fn all_active_plans(&self) -> impl Iterator<Item = &Arc<ExpiryPlan>> {
        let attached = self.triggers.iter().chain(&self.strays).filter(|trigger| trigger.table.is_some());
        attached.filter_map(|trigger| self.plans.get(&trigger.name.plan)?.as_ref())
    }

    /// `plan` without the targets that name a column which is gone, and so can serve no build.
    pub(super) fn without_lost_columns(&self, plan: &ExpiryPlan) -> Arc<ExpiryPlan> {
        let has = |table: &TableName, column: &String| {
            self.tables.get(table).is_some_and(|table| table.column(self.dialect, column).is_some())
        };
        let whole = |target: &&Target| {
            target.key_columns().chain(target.watch.iter().flatten()).all(|column| has(&plan.table, column))
                && target.hops.iter().all(|hop| hop.by.iter().chain(&hop.take).all(|column| has(&hop.table, column)))
        };
        Arc::new(ExpiryPlan::new(plan.table.clone(), plan.targets.iter().filter(whole).cloned().collect()))
    }

    /// Each table gets one set of triggers, for all of its plans together.
    pub(super) fn layout(&self, plans: &[Arc<ExpiryPlan>]) -> Layout {
        let mut merged: BTreeMap<&TableName, BTreeSet<Target>> = BTreeMap::new();
        for plan in plans.iter().filter(|plan| !plan.targets.is_empty()) {
            merged.entry(&plan.table).or_default().extend(plan.targets.iter().cloned());
        }
        let mut layout = Layout::default();
        for (table, targets) in merged {
            match self.capture(Arc::new(ExpiryPlan::new(table.clone(), targets))) {
                Ok(captured) => layout.tables.extend(captured),
                Err(why) => _ = layout.refused.insert(table.clone(), format!("`{table}` cannot be captured: {why}")),
            }
        }
        layout.triggers = match self.log() {
            Some(log) => log.triggers(&self.home, &layout.tables, &self.cascades),
            None => self.dialect.triggers(&self.home, &layout.tables, &self.cascades),
        };
        layout
    }

    /// `None` if the table is not in this database or is a view, which is never cached. The error says why
    /// it cannot be captured.
    fn capture(&self, plan: Arc<ExpiryPlan>) -> Result<Option<CapturedTable>, String> {
        let Some(table) = self.tables.get(&plan.table).filter(|table| !table.is_view()) else { return Ok(None) };
        if let Some(why) = table.uncapturable {
            return Err(why.into());
        }
        let column = |name: &String| match table.column(self.dialect, name) {
            Some(column) => Ok(ColumnInfo { name: name.clone(), ..column.clone() }),
            None => Err(format!(
                "it has no column `{name}`; run its migrations or, if the column is gone for good, take it out of \
                 the models and run `identity_cache::capture::install`"
            )),
        };
        Ok(Some(CapturedTable {
            plan_id: stored_plan::write(&plan).0,
            table: table.name.clone(),
            columns: plan.columns.iter().map(column).collect::<Result<_, _>>()?,
            primary_key: table.columns.iter().filter(|column| column.in_primary_key).cloned().collect(),
            unique_indexes: table.unique_indexes.clone(),
            has_relatives: table.has_relatives,
            all_columns: table.columns.clone(),
            plan,
        }))
    }

    /// The worst condition among the triggers in `layout` that record `table`, and the table that this trigger is
    /// defined on.
    pub(super) fn worst_trigger<'a>(
        &self,
        layout: &'a Layout,
        table: &TableName,
    ) -> Option<(Condition, &'a TableName)> {
        let captured = layout.tables.iter().find(|captured| captured.plan.table == *table)?;
        let serving = layout.triggers.iter().filter(|trigger| trigger.serves.contains(&captured.plan_id));
        // Among equals, the table's own trigger is the one to name.
        let judged = serving.rev().map(|trigger| (trigger.condition_among(&self.triggers), &trigger.table));
        judged.max_by_key(|(condition, _)| *condition)
    }
}
