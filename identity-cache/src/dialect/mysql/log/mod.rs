//! The change log of MySQL and MariaDB.
//!
//! Rows are numbered by `AUTO_INCREMENT`, which is not the order of their commits, and there is no snapshot to ask for.
//! So a cursor has a gap for each id that it has passed without seeing a row, and `read.rs` looks there again.
//!
//! The log table reuses the outbox's name, since MySQL's grants are tied to a table's name and cannot be copied.

mod gaps;
mod read;

use diesel::QueryResult;
use xxhash_rust::xxh3::xxh3_64;

use super::installation::{TABLE_OPTIONS, create_plans_and_namespaces};
use super::{Mysql, triggers};
use crate::dialect::{
    CapturedTable, ChangeLog, Executor, ForeignKey, Format, Home, Installation, LogCursor, LogPage, LogReader, OUTBOX,
    OutboxState, TableInfo, Trigger,
};
use crate::io_mode::BoxFuture;

/// The names that the log and the outbox have for a moment, while the one replaces the other.
pub(super) const IN_TRANSIT: [&str; 2] = ["identity_cache_incoming", "identity_cache_outgoing"];

/// The newest rows stay whatever their age. A session can set its own clock, and its rows then look old at once.
const KEPT_ROWS: u64 = 10_000;
const KEPT_SECONDS: u32 = 120;

/// One trim deletes this many rows at most, since a pass is waiting for it.
const TRIMMED_AT_ONCE: u64 = 4000;

/// A log whose first row is this old is not being trimmed.
const OVERGROWN_SECONDS: u64 = 600;

const SEVERAL_WRITERS: &str = "several servers may take its writes, since `auto_increment_increment` is above 1 or \
                               Galera is on, and their rows would reach the change log out of order";

pub(super) struct Log;

/// The log table keeps a `record` column, so that the old outbox's triggers can still write to it. It has no `created`
/// column, so that readers which expect an outbox fail.
fn create_table(name: &str) -> String {
    format!(
        "CREATE TABLE IF NOT EXISTS {name} (id BIGINT NOT NULL AUTO_INCREMENT PRIMARY KEY, writer BIGINT NOT NULL,
  plan VARCHAR(16) NOT NULL, old_keys LONGTEXT, new_keys LONGTEXT, record BIGINT,
  logged TIMESTAMP(3) NOT NULL DEFAULT CURRENT_TIMESTAMP(3)){TABLE_OPTIONS}"
    )
}

/// Deletes from the start of the log, and stops before any row that is not committed. So no writer is waited for, and a
/// reader that finds one row knows that all the later ones are there too.
async fn trim(db: &mut dyn Executor, seen: &LogCursor) -> QueryResult<bool> {
    let limit = seen.gaps.iter().map(|gap| gap.first).fold(seen.end.saturating_sub(KEPT_ROWS), u64::min);
    if limit <= 1 {
        return Ok(false);
    }
    let oldest = format!(
        "SELECT MAX(id), COUNT(*) FROM (SELECT id, logged FROM {OUTBOX} FORCE INDEX (PRIMARY)
           WHERE id < {limit} ORDER BY id LIMIT {TRIMMED_AT_ONCE}) oldest
         WHERE ABS(UNIX_TIMESTAMP(SYSDATE()) - UNIX_TIMESTAMP(logged)) > {KEPT_SECONDS} LIMIT 1"
    );
    let [last, count] = db.text_row(&oldest).await?.map(|number| number.parse().unwrap_or(0u64));
    if count < 2 {
        return Ok(false);
    }
    db.script(&format!("DELETE l FROM {OUTBOX} l FORCE INDEX (PRIMARY) WHERE l.id < {last}")).await?;
    Ok(count > TRIMMED_AT_ONCE / 2)
}

async fn overgrowth(db: &mut dyn Executor) -> QueryResult<Option<u64>> {
    let first = format!(
        "SELECT (SELECT MAX(id) FROM {OUTBOX}) - id, CAST(UNIX_TIMESTAMP(SYSDATE()) - UNIX_TIMESTAMP(logged) AS SIGNED)
         FROM {OUTBOX} ORDER BY id LIMIT 1"
    );
    let found = db.texts::<2>(&first).await?.pop().unwrap_or_default();
    let [rows, age] = found.map(|number| number.parse().unwrap_or(0u64));
    Ok((rows > 2 * KEPT_ROWS && age > OVERGROWN_SECONDS).then_some(rows))
}

impl ChangeLog for Log {
    fn state<'a>(&self, db: &'a mut dyn Executor, home: &'a Home) -> BoxFuture<'a, QueryResult<OutboxState>> {
        Mysql.outbox_state(db, home)
    }

    fn create(&self, _: &Home) -> Vec<String> {
        [create_plans_and_namespaces(), vec![create_table(OUTBOX)]].concat()
    }

    /// A new log starts with a row that has no plan. Its timestamp distinguishes this log from an earlier one with the
    /// same ids.
    fn open(&self, _: &Home, replaces_outbox: bool) -> Vec<String> {
        let begin = |name: &str| format!("INSERT INTO {name} (writer, plan) VALUES (0, '')");
        if !replaces_outbox {
            return vec![begin(OUTBOX)];
        }
        let [incoming, outgoing] = IN_TRANSIT;
        vec![
            format!("DROP TABLE IF EXISTS {incoming}, {outgoing}"),
            create_table(incoming),
            begin(incoming),
            format!("RENAME TABLE {OUTBOX} TO {outgoing}, {incoming} TO {OUTBOX}"),
            format!("DROP TABLE {outgoing}"),
        ]
    }

    fn objection<'a>(&self, db: &'a mut dyn Executor) -> BoxFuture<'a, QueryResult<Option<&'static str>>> {
        Box::pin(async {
            let signs = "SHOW GLOBAL VARIABLES WHERE Variable_name = 'auto_increment_increment' AND Value <> '1'
                         OR Variable_name = 'wsrep_on' AND Value = 'ON'";
            Ok(db.rows(signs).await?.first().map(|_| SEVERAL_WRITERS))
        })
    }

    fn has_taken_place_of(&self, outbox: &TableInfo) -> bool {
        outbox.column(&Mysql, "logged").is_some()
    }

    fn takes_outboxs_place(&self) -> bool {
        true
    }

    fn triggers(&self, home: &Home, tables: &[CapturedTable], cascades: &[ForeignKey]) -> Vec<Trigger> {
        triggers::all(home, tables, cascades, Format::Log)
    }

    fn record_whole_table(&self, _: &Home, plan: &str) -> String {
        format!("INSERT INTO {OUTBOX} (writer, plan) VALUES (0, '{plan}')")
    }

    /// The default would read the log, and finding its end scans every row. Here the id follows from the database
    /// alone.
    fn id<'a>(&'a self, reader: LogReader<'a>) -> BoxFuture<'a, QueryResult<u64>> {
        Box::pin(std::future::ready(Ok(id_of(reader.database))))
    }

    fn read<'a>(&self, reader: LogReader<'a>, from: Option<&'a LogCursor>) -> BoxFuture<'a, QueryResult<LogPage>> {
        Box::pin(read::read(reader, from))
    }

    fn trim<'a>(&self, db: &'a mut dyn Executor, seen: &'a LogCursor) -> BoxFuture<'a, QueryResult<bool>> {
        Box::pin(trim(db, seen))
    }

    fn overgrowth<'a>(&self, db: &'a mut dyn Executor) -> BoxFuture<'a, QueryResult<Option<u64>>> {
        Box::pin(overgrowth(db))
    }
}

fn id_of(database: &str) -> u64 {
    xxh3_64(database.as_bytes())
}
