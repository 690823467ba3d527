//! The commands that change capture: `install`, `migration`, `upgrade`, `uninstall` and `clear`.

use std::path::Path;

use identity_cache::admin::Status;
use identity_cache::capture::{self, Table};
use serde_json::json;

use crate::arguments::Tables;
use crate::database::{Database, on_connection};
use crate::failure::{Failure, Result};
use crate::output::Output;

pub fn not_installed() -> Failure {
    Failure::new("capture is not installed in this database", "run `identity-cache install TABLE…`")
}

pub fn installed_status(database: &mut Database) -> Result<Status> {
    database.admin().status()?.ok_or_else(not_installed)
}

/// What `arguments` ask for: the tables, and the statements that give the rights.
fn request(database: &mut Database, arguments: &Tables) -> Result<(Vec<Table>, Vec<String>)> {
    let tables = arguments.described()?;
    if tables.is_empty() {
        installed_status(database)?;
    }
    let mut grants = Vec::new();
    for role in &arguments.grant {
        grants.extend(database.admin().grants(role, tables.clone())?);
    }
    Ok((tables, grants))
}

fn as_script(statements: &[String]) -> String {
    statements.iter().map(|statement| format!("{statement};\n")).collect()
}

fn quoted<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    Vec::from_iter(names.into_iter().map(|name| format!("`{name}`"))).join(", ")
}

pub fn install(database: &mut Database, arguments: &Tables, is_dry_run: bool, output: Output) -> Result {
    let (tables, grants) = output.while_waiting("reading the catalog", || request(database, arguments))?;
    if is_dry_run {
        let sql = database.admin().pending_sql(tables)? + &as_script(&grants);
        return output.show(json!({ "sql": sql }), if sql.is_empty() { "-- All is in place." } else { &sql });
    }
    output.while_waiting("installing the triggers", || {
        on_connection!(database, |conn| capture::install_tables(conn, tables))
    })?;
    for grant in &grants {
        database.run(grant).map_err(|failure| {
            let cause = format!("capture is installed, but the rights are not granted: {failure}");
            Failure::new(cause, "see that the role exists and that you may grant it rights, and run this again")
        })?;
    }
    let status = installed_status(database)?;
    let captured =
        Vec::from_iter(status.tables.iter().filter(|table| table.problem.is_none()).map(|table| &table.name));
    let mut text =
        format!("Captured: {}.", if captured.is_empty() { "no table".into() } else { quoted(captured.clone()) });
    if !arguments.grant.is_empty() {
        text += &format!("\nRights granted to {}.", quoted(&arguments.grant));
    }
    output.show(json!({ "captured": captured, "granted_to": arguments.grant }), &text)
}

pub fn migration(database: &mut Database, arguments: &Tables, migrations: &Path, output: Output) -> Result {
    if !migrations.is_dir() {
        let cause = format!("there is no folder `{}`", migrations.display());
        return Err(Failure::new(cause, "run this beside the application's migrations, or pass `--migration-dir`"));
    }
    let (migration, grants) = output.while_waiting("reading the catalog", || {
        let (tables, grants) = request(database, arguments)?;
        Result::Ok((database.admin().migration(tables)?, grants))
    })?;
    let folder = migrations.join(format!("{}-0000_identity_cache", jiff::Timestamp::now().strftime("%Y-%m-%d-%H%M%S")));
    let written = std::fs::create_dir(&folder)
        .and_then(|()| std::fs::write(folder.join("up.sql"), migration.up + &as_script(&grants)))
        .and_then(|()| std::fs::write(folder.join("down.sql"), migration.down));
    let folder = folder.display().to_string();
    written.map_err(|error| {
        Failure::new(format!("`{folder}` cannot be written: {error}"), "mend that, and run this again")
    })?;
    output.show(json!({ "migration": folder }), &format!("Wrote {folder}. Its down.sql removes all of capture."))
}

pub fn upgrade(database: &mut Database, output: Output) -> Result {
    let has_outbox = installed_status(database)?.has_outbox;
    if has_outbox {
        output.confirm("Builds with identity-cache 0.1.1 or earlier will no longer start on this database.")?;
    }
    // This also finishes an upgrade that was cut off after readers had turned to the log.
    output.while_waiting("moving to the change log", || database.admin().upgrade())?;
    let text =
        if has_outbox { "Capture now writes to the change log." } else { "Capture already has the newest format." };
    output.show(json!({ "upgraded": has_outbox }), text)
}

pub fn uninstall(database: &mut Database, tables: &[String], output: Output) -> Result {
    if tables.is_empty() {
        output.confirm(
            "This drops every trigger of the cache, and its log. Running processes will read the database, and one with \
             `capture(true)` will no longer start.",
        )?;
        output.while_waiting("removing capture", || on_connection!(database, |conn| capture::uninstall(conn)))?;
        return output.show(json!({ "uninstalled": "all" }), "Capture is removed.");
    }
    let status = installed_status(database)?;
    for name in tables {
        match status.tables.iter().find(|table| table.is_called(name)) {
            None => {
                return Err(Failure::new(
                    format!("`{name}` is not captured"),
                    "spell it as `identity-cache status` does",
                ));
            }
            Some(table) if table.has_model && !table.is_named => {
                let cure = "take the model out and call `capture::prune` from that build, or uninstall all of capture";
                return Err(Failure::new(
                    format!("`{name}` is captured for a model, whose build needs it to start"),
                    cure,
                ));
            }
            Some(_) => {}
        }
    }
    output.confirm(&format!("Queries on {} will read the database.", quoted(tables)))?;
    output.while_waiting("removing the triggers", || {
        on_connection!(database, |conn| capture::uninstall_tables(conn, tables))
    })?;
    let with_models =
        status.tables.iter().filter(|table| table.has_model && tables.iter().any(|name| table.is_called(name)));
    let kept = Vec::from_iter(with_models.map(|table| &table.name));
    let mut text = format!("No longer named: {}.", quoted(tables));
    if !kept.is_empty() {
        text += &format!("\nModels keep the triggers of {}.", quoted(kept.clone()));
    }
    output.show(json!({ "uninstalled": tables, "kept_for_models": kept }), &text)
}

pub fn clear(database: &mut Database, tables: &[String], output: Output) -> Result {
    let subject = if tables.is_empty() { "every table".into() } else { quoted(tables) };
    output.confirm(&format!("Every process and store will drop its entries of {subject}, and load them again."))?;
    let cleared = output.while_waiting("clearing", || database.admin().clear(tables))?;
    output.show(json!({ "cleared": cleared }), &format!("Cleared: {}.", quoted(&cleared)))
}
