//! Bringing the triggers in line with the models and the named tables.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::naming::{Naming, write_list};
use super::survey::{Layout, Survey, SurveyPurpose};
use super::{stored_plan, timestamps};
use crate::clock::jitter;
use crate::dialect::{Condition, Dialect, Executor, Format, Home, InstallLock, OUTBOX, OutboxState, PLANS};
use crate::error::{Error, Result};
use crate::expiry_plan::ExpiryPlan;
use crate::io_mode::{BoxFuture, IoMode};
use crate::key::{Kind, TableName, Values};
use crate::registry::{NamedTables, Registry};

/// How many times to try for the lock on a busy table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Patience {
    /// For a caller that has other work waiting, and comes back later.
    OneTry = 1,
    ManyTries = 30,
}

/// What the triggers are to serve after a change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    /// Serve this build's models and the named tables, and go on serving what is served now.
    Add,
    /// Serve this build's models and the named tables, and nothing else.
    Exact,
    /// As `Add`, and in the newest format.
    #[cfg_attr(not(feature = "queries"), allow(dead_code, reason = "only the `admin` module asks for it"))]
    Upgrade,
    Remove,
}

/// The SQL of capture, as the two files of a Diesel migration.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Migration {
    /// For `up.sql`: what [`install`](crate::capture::install) would do.
    pub up: String,
    /// For `down.sql`: what [`uninstall`](crate::capture::uninstall) would do after it.
    pub down: String,
}

/// One indivisible part of an installation. The variants are in the order in which they run.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    CreateOutbox,
    /// Taking tables off the list of named ones, before their triggers go.
    Unname,
    Table(TableName),
    /// Switching readers to the log, whose triggers are all in place by now.
    OpenLog,
    /// Dropping a table's triggers of the other format.
    Retire(TableName),
    /// Storing the list of named tables, whose triggers are all in place by now.
    Name,
    /// Recording each table's state, so that a later migration can be told apart from this installation.
    RecordTimestamps,
    /// Dropping the functions that dropped tables have left behind.
    Orphans,
    DropOutbox,
}

/// The statements of a migration, in the order in which they must run.
type Steps = BTreeMap<Step, Vec<String>>;

/// Whether some build has a model that holds rows of the table of `plan`. Queries need only marks.
pub(crate) fn serves_a_model(plan: &ExpiryPlan) -> bool {
    plan.targets.iter().any(|target| target.keyspace.kind != Kind::Mark)
}

fn layout_for(survey: &Survey, registry: &Registry, goal: Goal, naming: &Naming) -> Result<Layout> {
    let has_any_of = |registry: &Registry| registry.tables().iter().any(|table| survey.tables.contains_key(table));
    let serves_only_named_tables = has_any_of(registry) && !survey.all_active_plans().any(|plan| serves_a_model(plan));
    if goal == Goal::Exact && !has_any_of(Registry::of_models()) && !serves_only_named_tables {
        return Err(Error::Capture(
            "this program links no model of any table in this database, so pruning would drop every trigger; \
             prune from a program that links the models, or call `identity_cache::capture::uninstall`"
                .into(),
        ));
    }
    let mut wanted: Vec<Arc<ExpiryPlan>> = Vec::new();
    if goal != Goal::Remove {
        wanted.extend(registry.plans().cloned());
    }
    if matches!(goal, Goal::Add | Goal::Upgrade) {
        let is_later = |id| survey.plans.get(id).is_some_and(Option::is_none);
        let later = survey.triggers.iter().filter(|trigger| is_later(&trigger.name.plan));
        if let Some(table) = later.filter_map(|trigger| trigger.table.as_ref()).next() {
            return Err(Error::Capture(format!(
                "the triggers on `{table}` follow a plan from a later release of identity-cache; \
                 upgrade, or replace them with `identity_cache::capture::prune`"
            )));
        }
        // An upgrade finds the plans under the triggers of the format that it is leaving.
        let active =
            if goal == Goal::Add { survey.active_plans() } else { survey.all_active_plans().cloned().collect() };
        let kept = active.into_iter().filter(|plan| serves_a_model(plan) || !naming.removes(&plan.table));
        wanted.extend(kept.map(|plan| survey.without_lost_columns(&plan)));
    }
    let layout = survey.layout(&wanted);
    // A table that only another build has a model for is that build's concern.
    match registry.plans().find_map(|plan| layout.refused.get(&plan.table)) {
        Some(why) => Err(Error::Capture(why.clone())),
        None => Ok(layout),
    }
}

/// The statements that turn what `survey` found into `layout`. New triggers are created before old ones are dropped, so
/// no write goes unrecorded in between. With `from_nothing`, the statements also work on a database where capture has
/// never been installed.
fn steps(survey: &Survey, layout: &Layout, from_nothing: bool) -> Steps {
    let Survey { dialect, home, .. } = survey;
    let mut steps = Steps::new();
    let mut add = |table: Option<&TableName>, statements: Vec<String>| {
        steps.entry(table.cloned().map_or(Step::Orphans, Step::Table)).or_default().extend(statements);
    };
    for trigger in &layout.triggers {
        let condition = trigger.condition_among(&survey.triggers);
        // A row that names a plan must not be written before the plan is.
        for table in layout.tables.iter().filter(|table| trigger.serves.contains(&table.plan_id)) {
            if from_nothing || !survey.plans.contains_key(&table.plan_id) {
                let (id, text) = stored_plan::write(&table.plan);
                let values = format!("'{id}', {}", dialect.literal(&text));
                add(Some(&trigger.table), vec![dialect.insert_if_absent(&dialect.own_table(home, PLANS), &values)]);
            }
        }
        if from_nothing || condition != Condition::Current {
            add(Some(&trigger.table), dialect.replace_trigger(home, trigger, condition < Condition::Missing));
        }
    }
    for old in survey.triggers.iter().filter(|old| layout.triggers.iter().all(|new| new.name != old.name)) {
        add(old.table.as_ref(), vec![dialect.drop_trigger(home, old.table.as_ref(), &old.name)]);
    }
    for stray in &survey.strays {
        let step = stray.table.clone().map_or(Step::Orphans, Step::Retire);
        steps.entry(step).or_default().push(dialect.drop_trigger(home, stray.table.as_ref(), &stray.name));
    }
    for statements in steps.values_mut() {
        let mut plans_stored = BTreeSet::new();
        statements.retain(|sql| !sql.starts_with("INSERT") || plans_stored.insert(sql.clone()));
    }
    steps
}

/// Adds a whole-table expiry for each table that was captured once, and whose writes may have gone unrecorded since,
/// even if only for one key. The expiry comes after the last step that repairs one of the table's triggers.
fn record_lapses(survey: &Survey, layout: &Layout, steps: &mut Steps) {
    let active = survey.active_plans();
    let installed = survey.layout(&active);
    for table in &layout.tables {
        let was_captured = survey.plans.values().flatten().any(|plan| plan.table == table.plan.table)
            || survey.triggers.iter().any(|trigger| trigger.table.as_ref() == Some(&table.table));
        let is_sound = survey.outbox > OutboxState::Incomplete
            && survey.worst_trigger(&installed, &table.plan.table).is_some_and(|(worst, _)| worst <= Condition::Dated);
        let is_in = |plan: &ExpiryPlan, target| plan.table == table.plan.table && plan.targets.contains(target);
        let is_regained = |target| {
            !active.iter().any(|plan| is_in(plan, target))
                && survey.plans.values().flatten().any(|plan| is_in(plan, target))
        };
        if (was_captured && !is_sound) || table.plan.targets.iter().any(is_regained) {
            let serving = layout.triggers.iter().filter(|trigger| trigger.serves.contains(&table.plan_id));
            let last = serving.map(|trigger| &trigger.table).max().unwrap_or(&table.table);
            steps.entry(Step::Table(last.clone())).or_default().push(record_whole_table(survey, &table.plan_id));
        }
    }
}

pub(super) fn record_whole_table(survey: &Survey, plan_id: &str) -> String {
    if let Some(log) = survey.log() {
        return log.record_whole_table(&survey.home, plan_id);
    }
    let outbox = survey.dialect.own_table(&survey.home, OUTBOX);
    format!("INSERT INTO {outbox} (writer, plan) VALUES (0, '{plan_id}')")
}

/// The statements that record each table's timestamp, and expire the tables that have been altered since the last
/// `install`. This is for databases where nothing else may reveal such a migration.
async fn record_timestamps(db: &mut dyn Executor, survey: &Survey, layout: &Layout) -> Result<Vec<String>> {
    let described = Vec::from_iter(layout.tables.iter().filter_map(|table| survey.tables.get(&table.plan.table)));
    let alterations = survey.dialect.last_alterations(db, &described).await?;
    let plans = survey.dialect.own_table(&survey.home, PLANS);
    let mut statements = Vec::new();
    for (table, now) in layout.tables.iter().zip(alterations) {
        let id = timestamps::id_of(&table.table);
        let text = survey.dialect.literal(&now);
        match survey.timestamps.of(&table.table) {
            None => statements.push(survey.dialect.insert_if_absent(&plans, &format!("'{id}', {text}"))),
            Some(before) if before == now => {}
            Some(_) => statements.extend([
                record_whole_table(survey, &table.plan_id),
                format!("UPDATE {plans} p SET p.body = {text} WHERE p.id = '{id}'"),
            ]),
        }
    }
    Ok(statements)
}

/// Adds the steps that create capture's own tables and functions, or bring them up to date.
fn add_creation(survey: &Survey, steps: &mut Steps, is_upgrade: bool) {
    let Some(log) = survey.log() else {
        steps.insert(Step::CreateOutbox, survey.dialect.create_outbox(&survey.home));
        return;
    };
    steps.insert(Step::CreateOutbox, log.create(&survey.home));
    steps.insert(Step::OpenLog, log.open(&survey.home, is_upgrade));
}

pub(crate) async fn migration(
    db: &mut dyn Executor,
    dialect: &'static dyn Dialect,
    naming: &Naming,
) -> Result<Migration> {
    let named = naming.applied_to(Survey::named_tables(db, dialect).await?, db, dialect).await?;
    let registry = &Registry::describing(&named);
    let survey = Survey::take(db, dialect, registry, SurveyPurpose::Add).await?;
    let layout = layout_for(&survey, registry, Goal::Add, &Naming::Keep)?;
    let mut steps = steps(&survey, &layout, true);
    if !named.0.is_empty() {
        steps.insert(Step::Name, write_list(dialect, &dialect.own_table(&survey.home, PLANS), &named));
    }
    add_creation(&survey, &mut steps, false);
    let up = Vec::from_iter(steps.into_values().flatten());
    let drop =
        |trigger: &crate::dialect::Trigger| dialect.drop_trigger(&survey.home, Some(&trigger.table), &trigger.name);
    let down: Vec<_> = layout.triggers.iter().map(drop).chain(dialect.drop_outbox(&survey.home)).collect();
    Ok(Migration { up: dialect.migration_file(&up), down: dialect.migration_file(&down) })
}

/// One call of `install`, `prune` or `uninstall`.
struct Installer<'a> {
    db: &'a mut dyn Executor,
    dialect: &'static dyn Dialect,
    naming: &'a Naming,
    goal: Goal,
    lock: InstallLock,
    done: BTreeSet<Step>,
    /// The work that the last round left, and the result of the `between_tables` query at that time. The work is
    /// planned again if that result has changed.
    left: Option<(Work, Vec<Values>)>,
}

/// The steps that are to be done, for the outbox in `home`.
struct Work {
    home: Home,
    steps: Steps,
}

/// Changes the installation to meet `goal`. It waits for a lock only briefly and then tries again, since the
/// application's statements queue up behind a waiting change of schema.
#[inline(never)]
pub(crate) fn apply<'a>(
    db: &'a mut dyn Executor,
    dialect: &'static dyn Dialect,
    naming: &'a Naming,
    io_mode: IoMode,
    goal: Goal,
    lock: InstallLock,
    patience: Patience,
) -> BoxFuture<'a, Result<()>> {
    let installer = Installer { db, dialect, naming, goal, lock, done: BTreeSet::new(), left: None };
    Box::pin(run_rounds(installer, io_mode, patience))
}

async fn run_rounds(mut installer: Installer<'_>, io_mode: IoMode, patience: Patience) -> Result<()> {
    let mut tries = 1;
    loop {
        match installer.locked_round().await {
            Ok(true) => return Ok(()),
            Ok(false) => tries = 1,
            Err(error) if installer.lock.can_retry && is_busy(&error) && tries < patience as usize => {
                tries += 1;
                io_mode.sleep(jitter(Duration::from_millis(400), 0.9)).await;
            }
            Err(error) => return Err(error),
        }
    }
}

/// The statements that [`apply`] would run now to add `naming`, as one file. It changes nothing.
#[cfg(feature = "queries")]
pub(crate) async fn pending_sql(
    db: &mut dyn Executor,
    dialect: &'static dyn Dialect,
    naming: &Naming,
) -> Result<String> {
    let lock = dialect.install_lock(false);
    let mut installer = Installer { db, dialect, naming, goal: Goal::Add, lock, done: BTreeSet::new(), left: None };
    let statements = Vec::from_iter(installer.plan().await?.steps.into_values().flatten());
    Ok(if statements.is_empty() { String::new() } else { dialect.migration_file(&statements) })
}

pub(crate) fn is_busy(error: &Error) -> bool {
    let text = error.to_string().to_ascii_lowercase();
    ["lock timeout", "lock wait timeout", "is locked", "deadlock"].iter().any(|sign| text.contains(sign))
}

async fn run(db: &mut dyn Executor, sql: &str) -> Result<()> {
    if !sql.is_empty() {
        db.script(sql).await?;
    }
    Ok(())
}

impl Installer<'_> {
    /// Runs as many steps as can be done while the lock is held once, and returns whether the installation is complete.
    async fn locked_round(&mut self) -> Result<bool> {
        let done_before = self.done.clone();
        let mut outcome = self.round().await;
        if outcome.is_ok() {
            outcome = run(self.db, &self.lock.commit).await.and(outcome);
        }
        if outcome.is_err() {
            // The abort's own error is ignored, since the first error is the one to report. The abort also fails if the
            // lock was never taken.
            let _ = run(self.db, &self.lock.abort).await;
            self.done = done_before;
            self.left = None;
        }
        outcome
    }

    async fn plan(&mut self) -> Result<Work> {
        let purpose = if self.goal == Goal::Add { SurveyPurpose::Add } else { SurveyPurpose::Remove };
        let listed = match self.goal {
            Goal::Remove => NamedTables::default(),
            Goal::Add | Goal::Exact | Goal::Upgrade => Survey::named_tables(self.db, self.dialect).await?,
        };
        let mut named = self.naming.applied_to(listed.clone(), self.db, self.dialect).await?;
        let registry = &Registry::describing(&named);
        let mut survey = Survey::take(self.db, self.dialect, registry, purpose).await?;
        if self.goal == Goal::Exact {
            named.0.retain(|named| survey.tables.contains_key(&named.table));
        }
        if self.goal != Goal::Remove {
            let ownerless = self.dialect.ownerless_triggers(self.db, &survey.triggers).await?;
            // Triggers whose owner is gone have made writes fail, but have missed none.
            for trigger in survey.triggers.iter_mut().filter(|trigger| ownerless.contains(&trigger.name)) {
                trigger.condition = trigger.condition.max(Condition::Dated);
            }
        }
        // These goals mean that no earlier release is still running, so the outbox can be replaced by the log.
        let is_upgrade = matches!(self.goal, Goal::Exact | Goal::Upgrade) && survey.begin_upgrade();
        if self.goal == Goal::Add && survey.format == Format::Outbox {
            // Leave the log's triggers alone: they may belong to a `prune` that is still in progress.
            survey.strays.clear();
        }
        let layout = layout_for(&survey, registry, self.goal, self.naming)?;
        let mut steps = steps(&survey, &layout, false);
        if named != listed {
            let step = if matches!(self.naming, Naming::Remove(_)) { Step::Unname } else { Step::Name };
            steps.insert(step, write_list(self.dialect, &self.dialect.own_table(&survey.home, PLANS), &named));
        }
        record_lapses(&survey, &layout, &mut steps);
        let mut recording = record_timestamps(self.db, &survey, &layout).await?;
        if self.goal != Goal::Remove && !steps.is_empty() {
            recording.extend(self.dialect.discount_installation(&survey.tables));
        }
        steps.extend((!recording.is_empty()).then_some((Step::RecordTimestamps, recording)));
        if self.goal == Goal::Remove {
            steps.insert(Step::DropOutbox, self.dialect.drop_outbox(&survey.home));
        } else if survey.outbox != OutboxState::Current {
            add_creation(&survey, &mut steps, is_upgrade);
        }
        steps.retain(|step, _| !self.done.contains(step));
        Ok(Work { home: survey.home, steps })
    }

    async fn round(&mut self) -> Result<bool> {
        run(self.db, &self.lock.enter).await?;
        let mut work = match self.left.take().zip(self.lock.between_tables) {
            Some(((work, state), query)) if self.db.rows(query).await? == state => work,
            _ => self.plan().await?,
        };
        if self.goal != Goal::Remove && work.steps.keys().any(|step| matches!(step, Step::Table(_))) {
            self.dialect.check_can_create_triggers(self.db).await?;
        }
        while let Some((step, statements)) = work.steps.pop_first() {
            for statement in statements {
                run(self.db, &statement).await?;
            }
            self.done.insert(step);
            if let Some(query) = self.lock.between_tables.filter(|_| !work.steps.is_empty()) {
                self.left = Some((work, self.db.rows(query).await?));
                return Ok(false);
            }
        }
        for hazard in self.dialect.hazards(self.db, &work.home).await? {
            tracing::warn!("{hazard}");
        }
        Ok(true)
    }
}
