//! Checking that capture serves this build's models, and that the session's role can use it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::naming::{LATER_LIST, read_list};
use super::survey::{Survey, SurveyPurpose, is_outbox};
use crate::dialect::{
    Aspect, Condition, Dialect, Executor, Format, Home, NAMESPACES, OUTBOX, OutboxState, PLANS, Privilege, Tables,
};
use crate::error::{Error, Result};
use crate::expiry_plan::ExpiryPlan;
use crate::key::TableName;
use crate::registry::{NamedTables, Registry};

const LONGEST_NAMESPACE: usize = 255;
const RUN_INSTALL: &str = "run `identity_cache::capture::install` as the tables' owner, after the migrations";

/// Why the writes to a table may go unrecorded.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Lapse {
    /// The cause and the cure.
    pub(crate) message: String,
    /// Whether opening a connection fails because of this lapse. Otherwise the table is only left uncached.
    pub(crate) prevents_opening: bool,
}

/// The result of verifying a database's capture installation.
pub(crate) struct Verification {
    home: Home,
    pub(crate) format: Format,
    pub(crate) outbox: OutboxState,
    pub(crate) tables: Tables,
    /// The tables whose writes may go unrecorded, by the names that the models give them.
    pub(crate) lapses: BTreeMap<TableName, Lapse>,
    /// Every stored plan, other builds' included.
    pub(crate) plans: Vec<Arc<ExpiryPlan>>,
    /// The namespaces in which writes are expired.
    pub(crate) namespaces: Vec<String>,
    /// Some part of capture works, but is still as an earlier release installed it, or has rights that are too wide.
    pub(crate) dated: bool,
}

fn own(name: &str) -> TableName {
    TableName { schema: None, name: name.into() }
}

/// Whether the session can see capture's tables.
pub(crate) async fn is_installed(db: &mut dyn Executor, dialect: &dyn Dialect) -> bool {
    db.rows(&dialect.locate(&own(PLANS))).await.is_ok_and(|found| !found.is_empty())
}

/// The format of the capture that the session can see, if it can see any.
pub(crate) async fn format_in_sight(db: &mut dyn Executor, dialect: &dyn Dialect) -> Result<Format> {
    let log = dialect.change_log();
    let has_outbox = match log.takes_outboxs_place() {
        true => dialect.describe(db, &[own(OUTBOX)].into()).await?.values().any(|table| is_outbox(log, table)),
        false => db.texts::<3>(&dialect.locate(&own(OUTBOX))).await?.iter().any(|[.., is_view]| is_view != "1"),
    };
    Ok(if has_outbox { Format::Outbox } else { Format::Log })
}

async fn require(db: &mut dyn Executor, dialect: &dyn Dialect, needs: &[(TableName, Privilege)]) -> Result<()> {
    let grants = dialect.missing_grants(db, needs).await?;
    if grants.is_empty() {
        return Ok(());
    }
    Err(Error::Capture(format!(
        "this role lacks rights that capture needs; as their owner, run: {};",
        grants.join("; ")
    )))
}

/// Checks every right that a writer and a relay need: on the outbox, and on the tables that lead to ancestors.
pub(crate) async fn check_rights(
    db: &mut dyn Executor,
    dialect: &dyn Dialect,
    registry: &Registry,
    namespace: &str,
) -> Result<()> {
    let mut needs = Vec::from([OUTBOX, PLANS, NAMESPACES].map(|table| (own(table), Privilege::Select)));
    if dialect.change_log().takes_outboxs_place() || format_in_sight(db, dialect).await? == Format::Outbox {
        needs.push((own(OUTBOX), Privilege::Delete));
    }
    let hops = registry.plans().flat_map(|plan| &plan.targets).flat_map(|target| &target.hops);
    let on_the_way: BTreeSet<_> = hops.map(|hop| hop.table.clone()).collect();
    // MySQL denies access to a missing table just as it does to a hidden one, so only the tables that this role can see
    // are checked.
    let in_sight = dialect.describe(db, &on_the_way).await?;
    needs.extend(in_sight.into_keys().map(|table| (table, Privilege::Select)));
    let lacks_any = require(db, dialect, &needs).await.is_err();
    let exists = !lacks_any && !db.rows(&dialect.locate(&own(NAMESPACES))).await?.is_empty();
    if lacks_any || (exists && !namespaces(db, NAMESPACES).await?.iter().any(|known| known == namespace)) {
        needs.push((own(NAMESPACES), Privilege::Insert));
        return require(db, dialect, &needs).await;
    }
    Ok(())
}

async fn namespaces(db: &mut dyn Executor, table: &str) -> Result<Vec<String>> {
    let names = db.texts(&format!("SELECT name FROM {table}")).await?;
    Ok(names.into_iter().filter_map(|[name]| String::from_utf8(hex::decode(name).ok()?).ok()).collect())
}

/// The named tables, and the plans of the triggers that are installed, as a program with no model finds them.
pub(crate) async fn registered(
    db: &mut dyn Executor,
    dialect: &'static dyn Dialect,
) -> Result<(NamedTables, Vec<Arc<ExpiryPlan>>)> {
    let survey = Survey::take(db, dialect, &Registry::default(), SurveyPurpose::Use).await?;
    let text = if survey.plans.is_empty() { String::new() } else { read_list(db, PLANS).await? };
    let named = NamedTables::from_text(&text).ok_or_else(|| Error::Capture(format!("{LATER_LIST}; upgrade")))?;
    Ok((named, survey.active_plans()))
}

/// A registry of the database's named tables and of its installed triggers' plans.
pub(crate) async fn stored_registry(db: &mut dyn Executor, dialect: &'static dyn Dialect) -> Result<Registry> {
    let (named, plans) = registered(db, dialect).await?;
    Ok(Registry::describing(&named).with_other_tables(plans))
}

pub(crate) async fn verify(
    db: &mut dyn Executor,
    dialect: &'static dyn Dialect,
    registry: &Registry,
) -> Result<Verification> {
    let mut survey = Survey::take(db, dialect, registry, SurveyPurpose::Use).await?;
    let active = survey.active_plans();
    let layout = survey.layout(&active);
    let mut lapses = BTreeMap::new();
    let mut dated = survey.outbox == OutboxState::Dated;
    for ours in registry.plans().filter(|plan| survey.tables.get(&plan.table).is_some_and(|table| !table.is_view())) {
        let complaint = |table: &TableName, what: &str| {
            format!("capture is on, but the triggers on `{}` are {what}; {RUN_INSTALL}", table.name)
        };
        let installed: Vec<_> = active.iter().filter(|plan| plan.table == ours.table).collect();
        let worst = survey.worst_trigger(&layout, &ours.table);
        // A process may have no use for a table that is only named.
        let mut prevents_opening = Registry::of_models().plan_of(&ours.table).is_some();
        let message = match worst {
            _ if installed.is_empty() => complaint(&ours.table, "missing") + &dialect.hidden_triggers_hint(&ours.table),
            _ if !installed.iter().any(|plan| plan.targets.is_superset(&ours.targets)) => {
                let of_models = Registry::of_models().plan_of(&ours.table);
                prevents_opening &= !installed
                    .iter()
                    .any(|plan| of_models.is_some_and(|of_models| plan.targets.is_superset(&of_models.targets)));
                complaint(&ours.table, "outdated")
            }
            _ if survey.outbox == OutboxState::Incomplete => incomplete_outbox(),
            _ if let Some(why) = survey.objection.filter(|_| survey.format == Format::Log) => {
                prevents_opening = false;
                format!("{why}; run `identity_cache::capture::uninstall` and then `install`, which makes an outbox")
            }
            None => layout.refused.get(&ours.table).cloned().unwrap_or_default(),
            Some((Condition::Missing, table)) => {
                complaint(table, "incomplete, disabled or older than its columns and keys")
            }
            Some((Condition::Weakened, table)) => {
                prevents_opening = false;
                complaint(table, "altered, or do not fire for every write")
            }
            Some((condition, _)) => {
                dated |= condition == Condition::Dated;
                continue;
            }
        };
        lapses.insert(ours.table.clone(), Lapse { message, prevents_opening });
    }
    for captured in &layout.tables {
        let Some(table) = survey.tables.get_mut(&captured.plan.table) else { continue };
        let serving = layout.triggers.iter().filter(|trigger| trigger.serves.contains(&captured.plan_id));
        // Dated triggers are left out of the fingerprint: `install` replaces them without missing a write, so the table
        // need not expire then.
        let current = serving.filter(|trigger| trigger.condition_among(&survey.triggers) == Condition::Current);
        for installed in current.filter_map(|trigger| trigger.find_among(&survey.triggers)) {
            table.fingerprint.set_text(Aspect::Trigger(installed.name.clone()), &installed.version);
        }
    }
    let namespaces = match survey.outbox {
        OutboxState::Incomplete => Vec::new(),
        _ => namespaces(db, &dialect.own_table(&survey.home, NAMESPACES)).await?,
    };
    let Survey { home, format, outbox, tables, plans, .. } = survey;
    let plans = plans.into_values().flatten().collect();
    Ok(Verification { home, format, outbox, tables, lapses, plans, namespaces, dated })
}

pub(crate) fn incomplete_outbox() -> String {
    format!("capture is on, but one of its tables or functions, such as `{OUTBOX}`, is missing; {RUN_INSTALL}")
}

impl Verification {
    /// Fails if a connection must not open, and else returns what the operator should be warned of.
    pub(crate) async fn admit(&self, db: &mut dyn Executor, dialect: &dyn Dialect) -> Result<Vec<String>> {
        if let Some(lapse) = self.lapses.values().find(|lapse| lapse.prevents_opening) {
            return Err(Error::Capture(lapse.message.clone()));
        }
        if self.outbox == OutboxState::Incomplete {
            return Err(Error::Capture(incomplete_outbox()));
        }
        let mut warnings = self.hazards(db, dialect).await?;
        warnings.extend(self.datedness());
        Ok(warnings)
    }

    /// Warnings about how the database is set up around the outbox.
    pub(crate) async fn hazards(&self, db: &mut dyn Executor, dialect: &dyn Dialect) -> Result<Vec<String>> {
        Ok(dialect.hazards(db, &self.home).await?)
    }

    /// The warning for capture that an earlier release has installed.
    pub(crate) fn datedness(&self) -> Option<String> {
        self.dated
            .then(|| format!("capture works, but is not as this release installs it, and is less safe; {RUN_INSTALL}"))
    }

    /// Registers `namespace`, so that writes are expired in it from now on. Returns whether it was newly registered.
    pub(crate) async fn register(&self, db: &mut dyn Executor, dialect: &dyn Dialect, namespace: &str) -> Result<bool> {
        if namespace.len() > LONGEST_NAMESPACE {
            return Err(Error::Invalid(format!("with capture, a namespace has at most {LONGEST_NAMESPACE} bytes")));
        }
        if self.outbox == OutboxState::Incomplete || self.namespaces.iter().any(|known| known == namespace) {
            return Ok(false);
        }
        // In hex, so that no collation makes two names one.
        let name = format!("'{}'", hex::encode(namespace));
        db.script(&dialect.insert_if_absent(&dialect.own_table(&self.home, NAMESPACES), &name)).await?;
        Ok(true)
    }
}
