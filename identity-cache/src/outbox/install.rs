//! Bringing the triggers in line with the models, and checking that they are.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use diesel::QueryResult;

use super::NAMESPACES;
use super::catalog::{Purpose, Survey, describe};
use super::triggers::{Captured, Trigger, UniqueKey};
use crate::clock::jitter;
use crate::database::{Backend, Engine, Wire, foreign_keys, locate_table, query_texts};
use crate::error::{Error, Result};
use crate::expiry::{Plan, plans};
use crate::front::Front;
use crate::key::TableName;

const LOCK_TRIES: usize = 30;
const LONGEST_NAMESPACE: usize = 255;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    /// Serve this build's models, and go on serving what is served now.
    Add,
    /// Serve this build's models and nothing else.
    Exact,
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

struct Layout {
    tables: Vec<Captured>,
    triggers: Vec<Trigger>,
}

impl Layout {
    async fn of<DB: Backend>(wire: &mut dyn Wire<DB>, survey: &Survey, plans: Vec<&Arc<Plan>>) -> Result<Self> {
        let mut merged: BTreeMap<&TableName, BTreeSet<_>> = BTreeMap::new();
        for plan in plans {
            merged.entry(&plan.table).or_default().extend(plan.targets.iter().cloned());
        }
        let mut tables = Vec::new();
        for (table, targets) in merged {
            tables.extend(describe(wire, Arc::new(Plan::new(table.clone(), targets))).await?);
        }
        let mut keys = Vec::new();
        if DB::DIALECT.engine() == Engine::Mysql {
            let schemas = tables.iter().filter_map(|table| table.table.schema.clone()).collect();
            keys = foreign_keys(wire, &schemas).await?;
        }
        Ok(Self { triggers: survey.home.triggers(&tables, &keys), tables })
    }

    async fn for_goal<DB: Backend>(wire: &mut dyn Wire<DB>, survey: &Survey, goal: Goal) -> Result<Self> {
        let unknown =
            survey.triggers.iter().find(|one| one.name.has_plan() && !survey.plans.contains_key(&one.name.plan));
        if let Some(trigger) = unknown.filter(|_| goal == Goal::Add) {
            return Err(Error::Capture(format!(
                "the triggers on `{}` follow a plan that is missing or from a later release of identity-cache; \
                 upgrade, or replace them with `identity_cache::capture::prune`",
                trigger.table
            )));
        }
        let mut wanted: Vec<&Arc<Plan>> = Vec::new();
        if goal != Goal::Remove {
            plans().for_each(|plan| wanted.push(plan));
        }
        if goal == Goal::Add {
            wanted.extend(survey.active_plans());
        }
        Self::of(wire, survey, wanted).await
    }

    /// The statements for each table. New triggers come before old ones go, so no write slips
    /// between. With `all`, they also do for a database that has none of this yet.
    fn steps(&self, survey: &Survey, all: bool) -> Vec<Vec<String>> {
        let home = &survey.home;
        let mut steps: BTreeMap<&TableName, Vec<String>> = BTreeMap::new();
        for trigger in self.triggers.iter().filter(|one| all || !survey.has(&one.table, &one.name)) {
            let step = steps.entry(&trigger.table).or_default();
            // It may be there but disabled, or be left behind in part by a table that was dropped.
            step.push(home.drop_trigger(&trigger.table, &trigger.name));
            step.extend(trigger.create.iter().cloned());
        }
        for old in &survey.triggers {
            if !self.triggers.iter().any(|new| new.name == old.name) {
                steps.entry(&old.table).or_default().push(home.drop_trigger(&old.table, &old.name));
            }
        }
        for table in self.tables.iter().filter(|table| !all && self.lapsed(survey, table)) {
            steps.entry(&table.table).or_default().push(home.record_whole_table(&table.id));
        }
        steps.into_values().collect()
    }

    /// Whether the table was captured once and has lost triggers since, so that writes went unseen.
    fn lapsed(&self, survey: &Survey, table: &Captured) -> bool {
        let working =
            survey.triggers.iter().filter(|old| old.table == table.table && old.enabled && old.name.has_plan());
        let new = |one: &&Trigger| one.name.plan == table.id;
        survey.plans.values().any(|plan| plan.table == table.plan.table)
            && working.count() < self.triggers.iter().filter(new).count()
    }

    fn foundation(&self, survey: &Survey, all: bool) -> Vec<String> {
        let tables = if all || !survey.has_outbox { survey.home.create_tables() } else { Vec::new() };
        let new = self.tables.iter().filter(|table| all || !survey.plans.contains_key(&table.id));
        tables.into_iter().chain(new.map(|table| survey.home.store_plan(&table.plan))).collect()
    }
}

pub(crate) async fn migration<DB: Backend>(wire: &mut dyn Wire<DB>) -> Result<Migration> {
    let survey = Survey::take(wire, Purpose::Add).await?;
    let layout = Layout::for_goal(wire, &survey, Goal::Add).await?;
    let file = |statements: Vec<String>| statements.join(";\n\n") + ";\n";
    let drops = layout.triggers.iter().map(|trigger| survey.home.drop_trigger(&trigger.table, &trigger.name));
    Ok(Migration {
        up: file([layout.foundation(&survey, true), layout.steps(&survey, true).concat()].concat()),
        down: file(drops.chain(survey.home.drop_tables()).collect()),
    })
}

pub(crate) async fn apply<DB: Backend>(
    wire: &mut dyn Wire<DB>,
    front: Front,
    goal: Goal,
    in_transaction: bool,
) -> Result<()> {
    // Instances that start together would otherwise trip over each other's triggers.
    let (lock, unlock) = match DB::DIALECT.engine() {
        Engine::Postgres if in_transaction => ("SELECT pg_advisory_xact_lock(hashtext('identity_cache'))", None),
        Engine::Postgres => (
            "SELECT pg_advisory_lock(hashtext('identity_cache'))",
            Some("SELECT pg_advisory_unlock(hashtext('identity_cache'))"),
        ),
        Engine::Mysql => (
            "DO GET_LOCK(SHA2(CONCAT('identity_cache', DATABASE()), 224), 600); \
             SET @identity_cache_wait = @@lock_wait_timeout, lock_wait_timeout = 1",
            Some(
                "DO RELEASE_LOCK(SHA2(CONCAT('identity_cache', DATABASE()), 224)); \
                 SET lock_wait_timeout = @identity_cache_wait",
            ),
        ),
        Engine::Sqlite if in_transaction => ("SELECT 1", None),
        Engine::Sqlite => ("BEGIN IMMEDIATE", Some("COMMIT")),
    };
    patiently(wire, front, &[lock.into()], false).await?;
    let applied = apply_locked(wire, front, goal, DB::DIALECT.engine() == Engine::Postgres && !in_transaction).await;
    let unlocked = match unlock {
        Some("COMMIT") if applied.is_err() => wire.script("ROLLBACK").await,
        Some(unlock) => patiently(wire, front, &[unlock.into()], false).await,
        None => Ok(()),
    };
    applied.and(unlocked.map_err(Error::from))
}

async fn apply_locked<DB: Backend>(wire: &mut dyn Wire<DB>, front: Front, goal: Goal, wrap: bool) -> Result<()> {
    let survey = Survey::take(wire, if goal == Goal::Add { Purpose::Add } else { Purpose::Remove }).await?;
    let layout = Layout::for_goal(wire, &survey, goal).await?;
    let mut steps = layout.steps(&survey, false);
    match goal {
        Goal::Remove => steps.push(survey.home.drop_tables()),
        Goal::Add | Goal::Exact => steps.insert(0, layout.foundation(&survey, false)),
    }
    for step in steps.iter().filter(|step| !step.is_empty()) {
        if wrap {
            patiently(wire, front, step, true).await?;
        } else {
            for statement in step {
                patiently(wire, front, std::slice::from_ref(statement), false).await?;
            }
        }
    }
    Ok(())
}

/// Waits for a lock only briefly and then tries again, since the application's statements queue up
/// behind a waiting change of schema. One table at a time, so that it cannot deadlock with them.
async fn patiently<DB: Backend>(
    wire: &mut dyn Wire<DB>,
    front: Front,
    statements: &[String],
    wrap: bool,
) -> QueryResult<()> {
    let mut script = statements.join(";\n");
    if wrap {
        script = format!(
            "BEGIN; SET LOCAL lock_timeout = '500ms'; SET LOCAL client_min_messages = warning;\n{script};\nCOMMIT"
        );
    }
    let mut tries = 1;
    loop {
        let Err(error) = wire.script(&script).await else { return Ok(()) };
        if wrap {
            wire.script("ROLLBACK").await?;
        }
        let text = error.to_string().to_ascii_lowercase();
        let busy = ["lock timeout", "lock wait timeout", "is locked"].iter().any(|sign| text.contains(sign));
        if !busy || tries == LOCK_TRIES {
            return Err(error);
        }
        tries += 1;
        front.sleep(jitter(Duration::from_millis(400), 0.9)).await;
    }
}

/// Checks that the triggers serve this build, and has them serve `namespace`.
pub(crate) async fn verify<DB: Backend>(wire: &mut dyn Wire<DB>, namespace: &str) -> Result<()> {
    let mend = |table: &TableName, what: &str| {
        Err(Error::Capture(format!(
            "capture is on, but the triggers on `{table}` are {what}; run `identity_cache::capture::install` \
             on a plain connection, after the migrations"
        )))
    };
    if namespace.len() > LONGEST_NAMESPACE {
        return Err(Error::Invalid(format!("with capture, a namespace has at most {LONGEST_NAMESPACE} bytes")));
    }
    let survey = Survey::take(wire, Purpose::Verify).await?;
    let ours: Vec<&Arc<Plan>> = plans().collect();
    for ours in ours {
        let installed: Vec<_> = survey.active_plans().filter(|plan| plan.table == ours.table).collect();
        if !installed.iter().any(|plan| plan.targets.is_superset(&ours.targets))
            && locate_table(wire, &ours.table).await?.is_some()
        {
            return mend(&ours.table, if installed.is_empty() { "missing" } else { "outdated" });
        }
    }
    if !survey.has_outbox {
        return mend(&TableName { schema: None, name: super::OUTBOX.into() }, "missing, and so is that table");
    }
    let layout = Layout::of(wire, &survey, survey.active_plans().collect()).await?;
    if let Some(trigger) = layout.triggers.iter().find(|trigger| !survey.has(&trigger.table, &trigger.name)) {
        let table = TableName { schema: None, name: trigger.table.name.clone() };
        return mend(&table, "incomplete, disabled or older than its columns and keys");
    }
    // Our triggers cannot foresee a conflict on an expression; this makes REPLACE's delete fire.
    if layout.tables.iter().flat_map(|table| &table.unique_keys).any(|key| matches!(key, UniqueKey::Expression)) {
        wire.script("PRAGMA recursive_triggers = ON").await?;
    }
    let known: Vec<[String; 1]> = query_texts(wire, &format!("SELECT name FROM {NAMESPACES}")).await?;
    if !known.contains(&[hex::encode(namespace)]) {
        wire.script(&survey.home.store_namespace(namespace)).await?;
    }
    Ok(())
}
