//! Installing capture on SQLite, and finding what is installed.

use std::collections::BTreeSet;

use diesel::QueryResult;

use super::{Sqlite, schema_edits, triggers};
use crate::dialect::installation::{create_registries, drop_tables, state_by_count};
use crate::dialect::trigger::PREFIX;
use crate::dialect::{
    Aspect, CapturedTable, Condition, Executor, ForeignKey, Format, Home, InstallLock, Installation, InstalledTrigger,
    LOG, OUTBOX, OutboxState, Privilege, Tables, Token, Trigger, TriggerName, tokens,
};
use crate::error::{Error, Result};
use crate::io_mode::BoxFuture;
use crate::key::TableName;

/// Whether `sql` creates an `AFTER` trigger with `RAISE(IGNORE)` or `RAISE(FAIL)`. Those skip the remaining triggers
/// without undoing the write.
fn cuts_short(sql: &str) -> bool {
    let words: Vec<Token<'_>> = tokens(sql, &Sqlite).collect();
    let raises = |three: &[Token<'_>]| three[0].is("RAISE") && (three[2].is("IGNORE") || three[2].is("FAIL"));
    words.iter().take_while(|word| !word.is("ON")).any(|word| word.is("AFTER")) && words.windows(3).any(raises)
}

async fn installed_triggers(db: &mut dyn Executor) -> QueryResult<Vec<InstalledTrigger>> {
    let listing = "SELECT name, tbl_name, sql FROM sqlite_master WHERE type = 'trigger' ORDER BY rowid DESC";
    let mut ours = Vec::new();
    // SQLite fires the newest trigger first, so these tables' older triggers may never run.
    let mut cut_short = BTreeSet::new();
    for [name, table, sql] in db.texts(listing).await? {
        let Some(name) = TriggerName::parse(&name) else {
            cut_short.extend(cuts_short(&sql).then(|| table.to_lowercase()));
            continue;
        };
        ours.push(InstalledTrigger {
            condition: if cut_short.contains(&table.to_lowercase()) { Condition::Weakened } else { Condition::Current },
            table: Some(TableName { schema: Some("main".into()), name: table }),
            text: Some(sql),
            version: String::new(),
            name,
        });
    }
    Ok(ours)
}

impl Installation for Sqlite {
    fn current_schema<'a>(&self, db: &'a mut dyn Executor) -> BoxFuture<'a, Result<String>> {
        Box::pin(async {
            let [encoding] = db.text_row("SELECT encoding FROM pragma_encoding").await?;
            (encoding == "UTF-8")
                .then(|| "main".into())
                .ok_or_else(|| Error::Capture("capture needs a UTF-8 database".into()))
        })
    }

    fn own_table(&self, _: &Home, name: &str) -> String {
        name.into()
    }

    fn outbox_state<'a>(&self, db: &'a mut dyn Executor, _: &'a Home) -> BoxFuture<'a, QueryResult<OutboxState>> {
        Box::pin(state_by_count(db, "SELECT count(*) FROM sqlite_master WHERE type = 'table' AND name"))
    }

    /// Without `AUTOINCREMENT` an id would be used again, and a slow relay delete the wrong row.
    fn create_outbox(&self, _: &Home) -> Vec<String> {
        let mut statements = create_registries(str::to_owned, "TEXT", "");
        statements.push(format!(
            "CREATE TABLE IF NOT EXISTS {OUTBOX} (
  id INTEGER PRIMARY KEY AUTOINCREMENT,
  writer INTEGER NOT NULL,
  plan TEXT NOT NULL,
  old_keys TEXT,
  new_keys TEXT,
  created REAL NOT NULL DEFAULT (julianday('now'))
)"
        ));
        statements
    }

    /// A trigger that outlived the outbox would fail every write, so this fails first if one is left.
    /// A check constraint is the one way for a script to raise an error of its own.
    fn drop_outbox(&self, _: &Home) -> Vec<String> {
        let mut statements = vec![
            "DROP TABLE IF EXISTS temp.identity_cache_guard".into(),
            "CREATE TEMP TABLE identity_cache_guard (triggers INTEGER CONSTRAINT
  `later triggers still write to the outbox; run identity_cache::capture::uninstall` CHECK (triggers = 0))"
                .into(),
            format!(
                "INSERT INTO temp.identity_cache_guard\nSELECT count(*) FROM sqlite_master WHERE type = 'trigger' AND name GLOB '{PREFIX}*_*_*'"
            ),
            "DROP TABLE temp.identity_cache_guard".into(),
        ];
        statements.push(format!("DROP TABLE IF EXISTS {LOG}"));
        statements.extend(drop_tables(str::to_owned));
        statements
    }

    fn insert_if_absent(&self, table: &str, values: &str) -> String {
        format!("INSERT INTO {table} VALUES ({values}) ON CONFLICT DO NOTHING")
    }

    fn silent_cascades<'a>(
        &self,
        _: &'a mut dyn Executor,
        _: &'a BTreeSet<String>,
    ) -> BoxFuture<'a, QueryResult<Vec<ForeignKey>>> {
        Box::pin(async { Ok(Vec::new()) })
    }

    fn discount_installation(&self, tables: &Tables) -> Option<String> {
        tables.values().find_map(|table| table.fingerprint.get(&Aspect::SchemaEdits)).map(schema_edits::discount_since)
    }

    fn triggers(&self, _: &Home, tables: &[CapturedTable], _: &[ForeignKey]) -> Vec<Trigger> {
        tables.iter().flat_map(|table| triggers::triggers(table, Format::Outbox)).collect()
    }

    fn installed_triggers<'a>(
        &self,
        db: &'a mut dyn Executor,
        _: &'a Home,
        _: Option<&'a BTreeSet<String>>,
    ) -> BoxFuture<'a, QueryResult<Vec<InstalledTrigger>>> {
        Box::pin(installed_triggers(db))
    }

    fn drop_trigger(&self, _: &Home, _: Option<&TableName>, name: &TriggerName) -> String {
        format!("DROP TRIGGER IF EXISTS `{name}`")
    }

    fn changes_and_their_age(&self, format: Format) -> (&'static str, &'static str) {
        (if format == Format::Log { LOG } else { OUTBOX }, "CAST((julianday('now') - created) * 86400 AS INTEGER)")
    }

    fn install_lock(&self, in_transaction: bool) -> InstallLock {
        let [enter, commit, abort] =
            if in_transaction { [""; 3] } else { ["BEGIN IMMEDIATE", "COMMIT", "ROLLBACK"] }.map(String::from);
        InstallLock { enter, commit, abort, between_tables: None, can_retry: true }
    }

    fn missing_grants<'a>(
        &self,
        _: &'a mut dyn Executor,
        _: &'a [(TableName, Privilege)],
    ) -> BoxFuture<'a, QueryResult<Vec<String>>> {
        Box::pin(async { Ok(Vec::new()) })
    }
}
