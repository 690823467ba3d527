//! The `identity-cache` command. It links no model, and learns what it needs from the database.

#![forbid(unsafe_code)]

mod advise;
mod arguments;
mod database;
mod failure;
mod inspect;
mod install;
mod output;
mod watch;

use std::process::ExitCode;

use clap::Parser;

use crate::arguments::{Arguments, Command};
use crate::database::Database;
use crate::failure::{Failure, Result};
use crate::output::Output;

fn main() -> ExitCode {
    // The parser's own error would quote the line, which may hold a password.
    if dotenvy::dotenv().is_err_and(|error| !error.not_found()) {
        return Failure::new("`.env` cannot be read", "give it only lines of NAME=value, or remove it").report(false);
    }
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) if error.use_stderr() => return failure::report_usage(&error),
        Err(help) => help.exit(),
    };
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).init();
    let output = Output { is_json: arguments.json, is_confirmed: arguments.yes };
    run(arguments, output).unwrap_or_else(|failure| failure.report(output.is_json))
}

fn run(arguments: Arguments, output: Output) -> Result<ExitCode> {
    let no_url =
        || Failure::new("no database is named", "pass `--database-url`, or set `DATABASE_URL`, here or in `.env`");
    let url = arguments.database_url.filter(|url| !url.is_empty()).ok_or_else(no_url)?;
    let mut database = output.while_waiting("connecting", || Database::open(&url))?;
    let database = &mut database;
    match arguments.command {
        Command::Install { tables, dry_run } => install::install(database, &tables, dry_run, output)?,
        Command::Migration { tables, migration_dir } => install::migration(database, &tables, &migration_dir, output)?,
        Command::Upgrade => install::upgrade(database, output)?,
        Command::Uninstall { tables } => install::uninstall(database, &tables, output)?,
        Command::Clear { tables } => install::clear(database, &tables, output)?,
        Command::Check { store } => return inspect::check(database, &store, output),
        Command::Status { store } => inspect::status(database, &store, output)?,
        Command::Explain { sql } => inspect::explain(database, &sql, output)?,
        Command::Tail { tables } => watch::tail(database, &tables, output)?,
        Command::Relay { store } => watch::relay(database, &store, output)?,
        Command::Advise { limit } => advise::advise(database, limit, output)?,
    }
    Ok(ExitCode::SUCCESS)
}
