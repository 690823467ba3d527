//! The state of each captured table, and of the log.

use std::collections::HashMap;
use std::time::Duration;

use super::Admin;
use crate::cache::Cache;
use crate::capture::installation::{self, readings, serves_a_model, stored_plan};
use crate::check::store_lag;
use crate::dialect::{Format, LogReader, OutboxState};
use crate::error::{Error, Result};
use crate::io_mode::{IoMode, block_on};
use crate::key::TableName;
use crate::registry::Registry;

/// What [`Admin::status`] found.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The registered tables, sorted by name.
    pub tables: Vec<TableStatus>,
    /// The database has the outbox of releases up to 0.1.1, in place of the change log.
    pub has_outbox: bool,
    /// False while the triggers have stopped recording because nobody reads the log. The next reader then clears its
    /// cache.
    pub is_recording: bool,
    /// How many rows the log or the outbox has.
    pub log_rows: u64,
    /// The age of the oldest row in the log or the outbox.
    pub log_age: Option<Duration>,
}

/// One table that the database has registered.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableStatus {
    /// The table's name, as it was given for queries or as its model spells it.
    pub name: String,
    /// It has been named for queries.
    pub is_named: bool,
    /// Its triggers serve some program's model.
    pub has_model: bool,
    /// Why its writes may go unrecorded, if they may.
    pub problem: Option<String>,
    /// How many log rows this table has produced in the last minute. A log row stands for one row of the table, or on
    /// PostgreSQL usually for one statement. `None` with an outbox, whose rows are deleted once they are read.
    pub changes_per_minute: Option<u64>,
    table: TableName,
}

impl TableStatus {
    /// Whether [`install_tables`](crate::capture::install_tables) would take `name` for this table.
    #[must_use]
    pub fn is_called(&self, name: &str) -> bool {
        readings(name).any(|reading| reading == self.table)
    }
}

/// What the log holds.
#[derive(Default)]
struct Contents {
    rows: u64,
    oldest_seconds: Option<u64>,
    last_minute: HashMap<TableName, u64>,
}

impl Admin<'_> {
    /// Reads the state of the captured tables and of the log, and changes nothing. `None` if capture is not installed.
    pub fn status(&mut self) -> Result<Option<Status>> {
        block_on(self.read_status())
    }

    async fn read_status(&mut self) -> Result<Option<Status>> {
        let (db, dialect) = (&mut *self.db, self.dialect);
        if !installation::is_installed(db, dialect).await {
            return Ok(None);
        }
        let (named, plans) = installation::registered(db, dialect).await?;
        let registry = Registry::describing(&named).with_other_tables(plans.clone());
        let found = installation::verify(db, dialect, &registry).await?;
        let (has_outbox, is_whole) = (found.format == Format::Outbox, found.outbox != OutboxState::Incomplete);
        let contents = if is_whole { self.contents(found.format).await? } else { Contents::default() };
        let table = |table: &TableName| TableStatus {
            name: table.to_string(),
            is_named: named.get(table).is_some(),
            has_model: plans.iter().any(|plan| plan.table == *table && serves_a_model(plan)),
            problem: match found.lapses.get(table) {
                Some(lapse) => lapse.message.split("; ").next().map(String::from),
                None => (!found.tables.contains_key(table)).then(|| "the table does not exist".into()),
            },
            changes_per_minute: (!has_outbox).then(|| contents.last_minute.get(table).copied().unwrap_or(0)),
            table: table.clone(),
        };
        Ok(Some(Status {
            tables: registry.tables().iter().map(table).collect(),
            has_outbox,
            is_recording: is_whole && (has_outbox || self.is_log_recording().await?),
            log_rows: contents.rows,
            log_age: contents.oldest_seconds.map(Duration::from_secs),
        }))
    }

    async fn contents(&mut self, format: Format) -> Result<Contents> {
        let (table, age) = self.dialect.changes_and_their_age(format);
        let sql = format!(
            "SELECT plan, count(*), max({age}), count(CASE WHEN {age} < 60 THEN 1 END) FROM {table} WHERE plan <> '' GROUP BY plan"
        );
        let mut contents = Contents::default();
        for [plan, numbers @ ..] in self.db.texts::<4>(&sql).await? {
            let [rows, oldest, recent] = numbers.map(|number| number.parse().unwrap_or(0));
            contents.rows += rows;
            contents.oldest_seconds = contents.oldest_seconds.max(Some(oldest));
            if let Some(plan) = stored_plan::known(&plan) {
                *contents.last_minute.entry(plan.table.clone()).or_default() += recent;
            }
        }
        Ok(contents)
    }

    /// Whether the triggers are recording. If they are, a read from a cursor taken a moment ago finds no gap.
    async fn is_log_recording(&mut self) -> Result<bool> {
        let database = &self.name_of_log().await?;
        let (db, log) = (&mut *self.db, self.dialect.change_log());
        let end = log.read(LogReader { db, database, cleanup_sql: None }, None).await?.cursor;
        Ok(log.read(LogReader { db, database, cleanup_sql: None }, Some(&end)).await?.is_complete)
    }

    /// The age of the oldest change that the shared stores of `cache` have not expired, which is zero if there is none.
    /// `None` if no relay has followed the log for them.
    ///
    /// # Errors
    /// [`Error::Store`] if they cannot be reached, and [`Error::Capture`] if the database has no log.
    pub fn store_lag(&mut self, cache: &Cache) -> Result<Option<Duration>> {
        let database = block_on(self.name_of_log())?;
        let lag = block_on(store_lag(cache, &mut *self.db, self.dialect, &database, IoMode::Blocking))?;
        if lag.is_none() && block_on(cache.entries().read_notice(IoMode::Blocking, "probe")).is_none() {
            return Err(Error::Store("it cannot be reached".into()));
        }
        Ok(lag.map(Duration::from_millis))
    }
}
