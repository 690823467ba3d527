//! The statements by which an operator changes capture, besides installing it.

use std::collections::BTreeSet;

use super::install::record_whole_table;
use super::naming::{Naming, readings};
use super::survey::{Survey, SurveyPurpose};
use crate::dialect::{Dialect, Executor, Format, NAMESPACES, OUTBOX, OutboxState, PLANS, Privilege};
use crate::error::{Error, Result};
use crate::key::TableName;
use crate::registry::Registry;

/// Records that any row of `tables` may have changed, or of every captured table if none is named. Returns those tables.
pub(crate) async fn clear(
    db: &mut dyn Executor,
    dialect: &'static dyn Dialect,
    tables: &[String],
) -> Result<Vec<TableName>> {
    let survey = Survey::take(db, dialect, &Registry::default(), SurveyPurpose::Use).await?;
    if survey.outbox == OutboxState::Incomplete {
        return Err(Error::Capture(
            "capture is not installed, so there is no log to expire through; install it".into(),
        ));
    }
    let ids: BTreeSet<_> = survey.triggers.iter().filter(|one| one.table.is_some()).map(|one| &one.name.plan).collect();
    let mut plans = Vec::from_iter(ids.into_iter().filter_map(|id| Some((id, &survey.plans.get(id)?.as_ref()?.table))));
    // A plan may name its table without the schema, or with it.
    let is_called = |table: &TableName, name: &str| {
        readings(name)
            .any(|reading| reading == *table || survey.tables.get(table).is_some_and(|info| info.name == reading))
    };
    if let Some(stranger) = tables.iter().find(|name| !plans.iter().any(|(_, table)| is_called(table, name))) {
        return Err(Error::Invalid(format!(
            "`{stranger}` is not captured, so nothing has been cleared; check its spelling"
        )));
    }
    plans.retain(|(_, table)| tables.is_empty() || tables.iter().any(|name| is_called(table, name)));
    for (id, _) in &plans {
        db.script(&record_whole_table(&survey, id)).await?;
    }
    Ok(Vec::from_iter(plans.into_iter().map(|(_, table)| table.clone()).collect::<BTreeSet<_>>()))
}

/// The statements that give `role` what an application needs of capture, once `naming` has been installed.
pub(crate) async fn grants(
    db: &mut dyn Executor,
    dialect: &'static dyn Dialect,
    naming: &Naming,
    role: &str,
) -> Result<Vec<String>> {
    let no_roles = || Error::Invalid("this database has no roles, and needs no grant; leave the role out".into());
    let grantee = dialect.grantee(role).ok_or_else(no_roles)?;
    if role.is_empty() || role.contains('\0') {
        return Err(Error::Invalid("a role's name cannot be empty, or hold a NUL".into()));
    }
    let named = naming.applied_to(Survey::named_tables(db, dialect).await?, db, dialect).await?;
    let registry = Registry::describing(&named);
    let survey = Survey::take(db, dialect, &registry, SurveyPurpose::Add).await?;

    let mut needs = Vec::from([OUTBOX, PLANS, NAMESPACES].map(|table| (table, Privilege::Select)));
    needs.push((NAMESPACES, Privilege::Insert));
    let deletes = dialect.change_log().takes_outboxs_place() || survey.format == Format::Outbox;
    needs.extend(deletes.then_some((OUTBOX, Privilege::Delete)));
    let grant = |right: &str, table: String| format!("GRANT {right} ON {table} TO {grantee}");
    let on_own = needs.into_iter().map(|(table, right)| grant(right.keyword(), dialect.own_table(&survey.home, table)));

    let plans = Vec::from_iter(registry.plans().cloned().chain(survey.active_plans()));
    let with_triggers: BTreeSet<_> = survey.layout(&plans).triggers.into_iter().map(|trigger| trigger.table).collect();
    let hidden = with_triggers.into_iter().filter(|_| dialect.hides_triggers());
    Ok(on_own.chain(hidden.map(|table| grant("TRIGGER", dialect.table(&table)))).collect())
}
