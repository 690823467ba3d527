//! Checking the database. It only reads.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{Report, Severity, Topic};
use crate::cache::Cache;
use crate::capture::feed::stored_cursor;
use crate::capture::installation;
use crate::capture::installation::Verification;
use crate::clock::millis;
use crate::dialect::{Dialect, Executor, Format, LogReader, OutboxRowId, OutboxState, Settings, Tables, VIEW};
use crate::error::{Error, Result};
use crate::inspect::Listed;
use crate::io_mode::IoMode;
use crate::registry::Registry;

/// A write is overdue once it has waited for a relay this long, or for twenty of the relay's intervals if that is
/// longer.
const OVERDUE: Duration = Duration::from_secs(5);

/// A long transaction's rows are already old when they become visible. So a relay is given this long to expire them
/// before the lag is measured again.
const SECOND_LOOK: Duration = Duration::from_millis(500);

pub(super) async fn check(
    cache: &Cache,
    db: &mut dyn Executor,
    dialect: &'static dyn Dialect,
    io_mode: IoMode,
    report: &mut Report,
) -> Result<()> {
    let stored;
    // The error is ignored here: if the role may not read the list of named tables, `check_rights` reports that below.
    let listed = Listed::read(db, dialect, cache.warnings()).await.ok().filter(|_| cache.policy().capture);
    let mut registry = listed.map_or(cache.registry(), |listed| listed.registry);
    let mut is_hidden = false;
    if registry.models().is_empty() {
        stored = installation::stored_registry(db, dialect).await;
        is_hidden = stored.is_err();
        registry = stored.as_ref().unwrap_or(registry);
    }
    if registry.tables().is_empty() && !is_hidden {
        let problem = "this program links no model, and the database captures no table";
        report.error(Topic::Tables, problem, "run the check from a program that links the models, or name tables with `identity_cache::capture::install_tables`");
    }
    let settings = dialect.settings(db, registry.tables(), &[]).await?;
    check_session(cache, &settings, report);
    if let Some(cure) = dialect.unseen_truncation_cure(db).await? {
        report.warning(Topic::Durability, "this user cannot see that a table has been truncated", cure);
    }
    check_tables(cache, registry, &dialect.describe(db, &registry.tables().iter().cloned().collect()).await?, report);

    let is_installed = installation::is_installed(db, dialect).await;
    if !cache.policy().capture {
        let cure = "build the cache with `capture(true)`";
        match is_installed {
            true => {
                report.error(Topic::Triggers, "capture is installed but off, so nothing reads what it records", cure)
            }
            false => report.warning(
                Topic::Triggers,
                "capture is off, so only write helpers and calls to `expire` keep the cache fresh",
                &format!("run `identity_cache::capture::install`, and {cure}"),
            ),
        }
        return Ok(());
    }
    match installation::check_rights(db, dialect, registry, cache.entries().namespace.name()).await {
        Err(Error::Capture(text)) => {
            report.logged(Severity::Error, Topic::Rights, &text);
            return Ok(());
        }
        other => other?,
    }
    let verification = installation::verify(db, dialect, registry).await?;
    let (gone, owners): (Vec<_>, Vec<_>) = dialect.trigger_owners(db).await?.into_iter().partition(|one| one.is_gone);
    for owner in gone {
        let problem = format!("writes to the cached tables fail, since the triggers' user `{}` is gone", owner.account);
        report.error(
            Topic::Triggers,
            problem,
            "run `identity_cache::capture::install` as a user that is there to stay",
        );
    }
    check_triggers(&verification, report);
    for owner in owners {
        report.ok(Topic::Triggers, format!("they run as `{}`, and writes fail if that user is dropped", owner.account));
    }
    if verification.outbox == OutboxState::Incomplete {
        return Ok(());
    }
    report.ok(Topic::Rights, "this role has what capture needs");
    for hazard in verification.hazards(db, dialect).await? {
        report.logged(Severity::Warning, Topic::Publication, &hazard);
    }
    check_relay(cache, db, dialect, verification.format, &settings, io_mode, report).await
}

fn check_session(cache: &Cache, settings: &Settings, report: &mut Report) {
    if let Some(why) = settings.unfit {
        report.error(Topic::Session, format!("nothing is cached on this connection: {why}"), "change that setting");
    }
    if settings.standby && !cache.is_for_replica() {
        let cure = "connect to the primary, and give the replica to `Attached::with_replica`";
        report.warning(Topic::Session, "this connection leads to a standby, and so can store nothing", cure);
    }
    report.ok_otherwise(Topic::Session, "its settings are fit for caching");
    if settings.maybe_pooled {
        report.ok(Topic::Pooler, "a pooler in transaction mode may be in use, and writes are expired accordingly");
    }
}

fn check_tables(cache: &Cache, registry: &Registry, tables: &Tables, report: &mut Report) {
    let mut missing = Vec::new();
    for name in registry.tables() {
        let uncached = |why: &str| format!("`{name}` is not cached: {why}");
        match tables.get(name) {
            None => missing.push(format!("`{name}`")),
            Some(table) if table.is_view() => report.logged(Severity::Warning, Topic::Tables, &uncached(VIEW)),
            Some(table) if !table.readable => {
                let cure = format!("GRANT SELECT ON {} TO this role", table.name);
                report.warning(Topic::Tables, uncached("this role may not select all of it"), &cure);
            }
            Some(table) if table.row_security && cache.policy().tenant_settings.is_none() => {
                let cure = "name the settings that its policies read in `CacheBuilder::row_security_by`";
                report.warning(Topic::Tables, uncached("it has row-level security"), cure);
            }
            Some(_) => {}
        }
    }
    if !missing.is_empty() {
        let severity = if tables.is_empty() { Severity::Error } else { Severity::Warning };
        let problem = format!("this connection does not see {}", missing.join(", "));
        report.problem(severity, Topic::Tables, problem, "run the migrations, unless these are another database's");
    }
    let hazards = registry.models().iter().filter(|model| tables.contains_key(&model.schema().table));
    let mut warnings: Vec<_> =
        hazards.flat_map(|model| &model.schema().rows.keyspace.hazards).filter_map(|hazard| hazard.warning()).collect();
    warnings.sort_unstable();
    warnings.dedup();
    for warning in warnings {
        report.warning(Topic::Tables, warning, "have the model read only its own row, with constant values");
    }
    let keeps_secrets_nowhere = !cache.has_private_stores() && cache.tiers().for_all().is_none();
    for table in
        registry.query_tables().iter().filter(|table| keeps_secrets_nowhere && tables.contains_key(&table.name))
    {
        if !table.secret_columns.is_empty() {
            let problem =
                format!("queries that read a secret column of `{}`, or all its columns, are not cached", table.name);
            report.warning(
                Topic::Tables,
                problem,
                "build the cache with `in_process`, or select only the other columns",
            );
        }
    }
    for warning in undeclared_secrets(registry, tables) {
        report.logged(Severity::Warning, Topic::Tables, &warning);
    }
    report.ok_otherwise(Topic::Tables, format!("all {} are safe to cache", tables.len()));
}

fn undeclared_secrets(registry: &Registry, tables: &Tables) -> BTreeSet<String> {
    let models = registry.models().iter().filter(|model| tables.contains_key(&model.schema().table));
    let of_queries = registry.query_tables().iter().flat_map(|table| {
        let columns = tables.get(&table.name).into_iter().flat_map(|info| &info.columns);
        columns.filter_map(|column| table.warning_of_secret(&column.name))
    });
    models.flat_map(|model| model.undeclared_secrets()).chain(of_queries).collect()
}

fn check_triggers(verification: &Verification, report: &mut Report) {
    for lapse in verification.lapses.values() {
        report.logged(Severity::Error, Topic::Triggers, &lapse.message);
    }
    if let Some(warning) = verification.datedness() {
        report.logged(Severity::Warning, Topic::Triggers, &warning);
    }
    if verification.outbox == OutboxState::Incomplete && verification.lapses.is_empty() {
        report.logged(Severity::Error, Topic::Triggers, &installation::incomplete_outbox());
    }
    report.ok_otherwise(Topic::Triggers, "they are all in place and current");
}

async fn check_relay(
    cache: &Cache,
    db: &mut dyn Executor,
    dialect: &'static dyn Dialect,
    format: Format,
    settings: &Settings,
    io_mode: IoMode,
    report: &mut Report,
) -> Result<()> {
    let limit = millis(OVERDUE.max(cache.policy().relay_interval * 20));
    let confirmed = cache.outboxes().of(&settings.database);
    let (log, database) = (dialect.change_log(), &settings.database);
    if format == Format::Log
        && let Some(rows) = log.overgrowth(db).await?
    {
        let cure =
            "run a pool or a `Relay`, end the transaction that has been writing for minutes, or `uninstall` capture";
        report.warning(
            Topic::Relay,
            format!("the change log has grown to about {rows} rows, and is not being trimmed"),
            cure,
        );
    }
    let mut lag = 0;
    for pause in [Duration::ZERO, SECOND_LOOK] {
        io_mode.sleep(pause).await;
        let oldest = if format == Format::Log {
            let Some(lag) = store_lag(cache, db, dialect, database, io_mode).await? else {
                report.ok(
                    Topic::Relay,
                    match cache.has_private_stores() {
                        true => "no shared store has to follow the log",
                        false => "the store has not followed the log yet, and will be cleared when it begins to",
                    },
                );
                return Ok(());
            };
            Some(lag)
        } else {
            let page = dialect.read_all(db, OutboxRowId::default(), &[]).await?;
            confirmed.unconfirmed(&page.rows).iter().map(|row| row.age_milliseconds).max()
        };
        lag = oldest.unwrap_or(0);
        if lag < limit {
            report.ok(Topic::Relay, format!("no write has waited for the relay for longer than {lag} ms"));
            return Ok(());
        }
    }
    // With one writer at a time, another process may have expired the rows and be waiting to delete them.
    let severity =
        if dialect.has_one_writer() && format == Format::Outbox { Severity::Warning } else { Severity::Error };
    let cure = "see that some process has a pool or a `Relay` running, and read its log; a store may be down";
    report.problem(severity, Topic::Relay, format!("a write has waited for the relay for {} s", lag / 1000), cure);
    Ok(())
}

/// The age in milliseconds of the oldest change whose expiry the cache's stores have not confirmed. `None` if the
/// stores have no cursor.
pub(crate) async fn store_lag(
    cache: &Cache,
    db: &mut dyn Executor,
    dialect: &dyn Dialect,
    database: &str,
    io_mode: IoMode,
) -> Result<Option<u64>> {
    let log = dialect.change_log();
    let id = log.id(LogReader { db, database, cleanup_sql: None }).await?;
    let Some(stored) = stored_cursor(cache.entries(), io_mode, id).await else { return Ok(None) };
    let page = log.read(LogReader { db, database, cleanup_sql: None }, Some(&stored)).await?;
    Ok(Some(page.changes.iter().map(|change| change.age_milliseconds).max().unwrap_or(0)))
}
