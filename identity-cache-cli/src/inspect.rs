//! The commands that only look: `check`, `status` and `explain`.

use std::process::ExitCode;

use identity_cache::Cache;
use identity_cache::admin::{Dependency, TableStatus};
use identity_cache::capture::{self, Finding};
use serde_json::{Value, json};

use crate::arguments::Store;
use crate::database::{Database, on_connection};
use crate::failure::{Result, in_our_words};
use crate::install::installed_status;
use crate::output::{Output, table};

pub fn check(database: &mut Database, store: &Store, output: Output) -> Result<ExitCode> {
    let cache = store.cache()?;
    let report = output.while_waiting("checking", || on_connection!(database, |conn| capture::check(&cache, conn)))?;
    let finding = |finding: &Finding| {
        json!({
            "severity": format!("{:?}", finding.severity).to_lowercase(),
            "topic": format!("{:?}", finding.topic).to_lowercase(),
            "message": in_our_words(&finding.message),
            "cure": finding.cure.as_deref().map(in_our_words),
        })
    };
    let json = json!({ "ok": report.is_ok(), "findings": Vec::from_iter(report.findings().iter().map(finding)) });
    output.show(json, &in_our_words(&report.to_string()))?;
    Ok(if report.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

pub fn status(database: &mut Database, stores: &[String], output: Output) -> Result {
    let status = output.while_waiting("reading the catalog and the log", || installed_status(database))?;
    let problem = |table: &TableStatus| table.problem.as_deref().map(in_our_words);
    let row = |table: &TableStatus| {
        let serves = [(table.is_named, "queries"), (table.has_model, "a model")].into_iter().filter(|(does, _)| *does);
        let serves = Vec::from_iter(serves.map(|(_, what)| what)).join(", ");
        [
            table.name.clone(),
            if serves.is_empty() { "a model's queries".into() } else { serves },
            table.changes_per_minute.map_or("unknown".into(), |count| count.to_string()),
            problem(table).unwrap_or("captured".into()),
        ]
    };
    let mut text = table(["table", "serves", "changes/min", "state"], status.tables.iter().map(row));
    let format = if status.has_outbox { "outbox" } else { "log" };
    text += &format!("\n\nThe {format} has {} rows", status.log_rows);
    text += &status.log_age.map_or(".".into(), |age| format!(", and the oldest is {} s old.", age.as_secs()));
    if !status.is_recording {
        text += " It is not recording now, and starts again with its next reader or `install`.";
    }
    let mut lags = Vec::new();
    for url in stores {
        let (json, line) = store_status(database, url)?;
        lags.push(json);
        text += &format!("\n{line}");
    }
    let table_json = |table: &TableStatus| {
        json!({
            "name": table.name,
            "named": table.is_named,
            "has_model": table.has_model,
            "problem": problem(table),
            "changes_per_minute": table.changes_per_minute,
        })
    };
    let log = json!({
        "format": format,
        "recording": status.is_recording,
        "rows": status.log_rows,
        "oldest_seconds": status.log_age.map(|age| age.as_secs()),
    });
    output.show(
        json!({ "tables": Vec::from_iter(status.tables.iter().map(table_json)), "log": log, "stores": lags }),
        &text,
    )
}

fn store_status(database: &mut Database, url: &str) -> Result<(Value, String)> {
    let cache = Cache::builder().capture(true).store(url).build()?;
    // Credentials stand before the host, and options after it.
    let after_scheme = url.split_once("://").map_or(url, |(_, rest)| rest);
    let name = after_scheme.rsplit('@').next().and_then(|rest| rest.split('?').next()).unwrap_or_default();
    let name =
        if after_scheme.split_once('?').is_some_and(|(_, options)| options.contains('@')) { "…" } else { name };
    let (behind, problem) = match database.admin().store_lag(&cache) {
        Ok(Some(lag)) => (Some(u64::try_from(lag.as_millis()).unwrap_or(u64::MAX)), None),
        Ok(None) => (None, Some("no relay has followed the log for it".into())),
        Err(error) => (None, Some(error.to_string())),
    };
    let state = problem.clone().or(behind.map(|behind| format!("{behind} ms behind"))).unwrap_or_default();
    Ok((json!({ "store": name, "behind_milliseconds": behind, "problem": problem }), format!("Store {name}: {state}.")))
}

pub fn dependencies_json(dependencies: &[Dependency]) -> Value {
    let json = |one: &Dependency| json!({ "table": one.table, "columns": one.columns, "joined": one.is_joined });
    dependencies.iter().map(json).collect()
}

pub fn explain(database: &mut Database, sql: &str, output: Output) -> Result {
    let outline = output.while_waiting("reading the catalog", || database.admin().analyzer([""; 0]))?.outline(sql);
    // A table with a problem is read from the database, whatever the statement.
    let tables = database.admin().status()?.map(|status| status.tables).unwrap_or_default();
    let mut its_tables = tables.iter().filter(|table| outline.dependencies.iter().any(|one| one.table == table.name));
    let lapse = its_tables.find_map(|table| table.problem.clone());
    let refusal = outline.refusal.or(lapse.map(|why| (identity_cache::QueryRefusal::TableNotCached, why)));
    let reason = refusal.as_ref().map(|(_, words)| in_our_words(words));

    let row = |one: &Dependency| {
        let rows = match (one.columns.join(" and "), one.is_joined) {
            (columns, _) if columns.is_empty() => "any row".into(),
            (columns, false) => format!("the rows whose {columns} the query gives"),
            (columns, true) => format!("the rows whose {columns} a join leads to"),
        };
        [one.table.clone(), rows]
    };
    let place = if outline.reads_secret { " inside the process only, since it reads a secret column," } else { "" };
    let text = match &reason {
        Some(reason) => format!("Not cached, because {reason}."),
        None => format!(
            "Cached{place} until a write to:\n\n{}",
            table(["table", "rows"], outline.dependencies.iter().map(row))
        ),
    };
    let json = json!({
        "cached": refusal.is_none(),
        "refusal": refusal.map(|(kind, _)| kind.label()),
        "reason": reason,
        "reads_secret": outline.reads_secret,
        "dependencies": dependencies_json(&outline.dependencies),
    });
    output.show(json, &text)
}
