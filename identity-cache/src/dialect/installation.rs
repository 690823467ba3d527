//! Creating, finding and removing the outbox and its triggers.

use std::collections::BTreeSet;

use diesel::QueryResult;
use xxhash_rust::xxh3::xxh3_64;

use super::{CapturedTable, Executor, ForeignKey, Format, InstalledTrigger, TableInfo, Tables, Trigger, TriggerName};
use crate::error::Result;
use crate::io_mode::BoxFuture;
use crate::key::TableName;

pub(crate) const OUTBOX: &str = "identity_cache_outbox";
pub(crate) const PLANS: &str = "identity_cache_plans";
pub(crate) const NAMESPACES: &str = "identity_cache_namespaces";

/// The schema that holds the outbox, the plans and the namespaces.
#[derive(Debug, Clone)]
pub struct Home {
    pub(crate) schema: String,
}

/// The part of a trigger's name that identifies the outbox it writes to. `schema` is the outbox's schema, or empty if
/// the trigger's SQL names the outbox without one.
pub(super) fn outbox_tag(schema: &str) -> String {
    format!("{:08x}", xxh3_64(schema.as_bytes()) >> 32)
}

/// The state of capture's own tables and functions, from worst to best.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum OutboxState {
    Incomplete,
    /// The outbox and its functions work, in the form in which an earlier release made them.
    Dated,
    Current,
}

/// A right on one of capture's tables.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Privilege {
    Select,
    Insert,
    Delete,
}

impl Privilege {
    pub(crate) fn keyword(self) -> &'static str {
        match self {
            Self::Select => "SELECT",
            Self::Insert => "INSERT",
            Self::Delete => "DELETE",
        }
    }
}

/// A user whose rights triggers run with.
pub struct TriggerOwner {
    pub(crate) account: String,
    /// The user is known to have been dropped. Only an administrator can see that.
    pub(crate) is_gone: bool,
}

/// The statements around a change to capture, which keep two installers apart.
pub struct InstallLock {
    pub(crate) enter: String,
    pub(crate) commit: String,
    pub(crate) abort: String,
    /// Set if table locks are held until `commit`. The installer then commits after each table, so that it cannot
    /// deadlock with the application's transactions. This query's result changes if another installer has run between
    /// two of those transactions.
    pub(crate) between_tables: Option<&'static str>,
    /// A step that found a table busy can be tried again after `abort`.
    pub(crate) can_retry: bool,
}

/// The SQL that installs capture, and the queries that inspect it.
pub trait Installation {
    /// The schema that new tables go to.
    fn current_schema<'a>(&self, db: &'a mut dyn Executor) -> BoxFuture<'a, Result<String>>;

    /// How a statement names one of capture's own tables.
    fn own_table(&self, home: &Home, name: &str) -> String;

    fn outbox_state<'a>(&self, db: &'a mut dyn Executor, home: &'a Home) -> BoxFuture<'a, QueryResult<OutboxState>>;

    /// Creates capture's own tables and functions, or brings them up to date from any state.
    fn create_outbox(&self, home: &Home) -> Vec<String>;

    /// Drops what `create_outbox` made, once the triggers that are known are gone.
    fn drop_outbox(&self, home: &Home) -> Vec<String>;

    /// Inserts a row into one of capture's own tables, unless there is one with its key.
    fn insert_if_absent(&self, table: &str, values: &str) -> String;

    /// The foreign keys in or referred to from `schemas` whose cascades fire no trigger. Only MySQL has any.
    fn silent_cascades<'a>(
        &self,
        db: &'a mut dyn Executor,
        schemas: &'a BTreeSet<String>,
    ) -> BoxFuture<'a, QueryResult<Vec<ForeignKey>>>;

    /// Whether a migration can change a table's rows, and leave its fingerprint as it was.
    fn hides_migrations(&self) -> bool {
        false
    }

    /// For each of `tables`, a string that any later migration of the table will change. Only needed where the database
    /// [hides migrations](Self::hides_migrations).
    fn last_alterations<'a>(
        &self,
        _db: &'a mut dyn Executor,
        _tables: &'a [&'a TableInfo],
    ) -> BoxFuture<'a, QueryResult<Vec<String>>> {
        Box::pin(async { Ok(Vec::new()) })
    }

    /// The statement that keeps the installer's own schema changes from being taken for a migration of `tables`. `None`
    /// if they would not be.
    fn discount_installation(&self, _tables: &Tables) -> Option<String> {
        None
    }

    /// The triggers that record every write to `tables`.
    fn triggers(&self, home: &Home, tables: &[CapturedTable], cascades: &[ForeignKey]) -> Vec<Trigger>;

    /// The triggers that write to this outbox. Where it is slow to look everywhere, only `schemas`
    /// are searched if they are given.
    fn installed_triggers<'a>(
        &self,
        db: &'a mut dyn Executor,
        home: &'a Home,
        schemas: Option<&'a BTreeSet<String>>,
    ) -> BoxFuture<'a, QueryResult<Vec<InstalledTrigger>>>;

    /// The triggers that fail because the user whose rights they run with has gone, or has lost them.
    fn ownerless_triggers<'a>(
        &self,
        _db: &'a mut dyn Executor,
        _installed: &'a [InstalledTrigger],
    ) -> BoxFuture<'a, QueryResult<Vec<TriggerName>>> {
        Box::pin(async { Ok(Vec::new()) })
    }

    /// The users whose rights the triggers run with, where the server lets such a user be dropped.
    fn trigger_owners<'a>(&self, _db: &'a mut dyn Executor) -> BoxFuture<'a, QueryResult<Vec<TriggerOwner>>> {
        Box::pin(async { Ok(Vec::new()) })
    }

    /// Fails if this session will not be allowed to create triggers, where that would leave the work half done.
    fn check_can_create_triggers<'a>(&self, _db: &'a mut dyn Executor) -> BoxFuture<'a, Result<()>> {
        Box::pin(async { Ok(()) })
    }

    /// Creates a trigger, replacing any that has the same name. If the old one is `working`, no write may go unrecorded
    /// between its removal and the creation of the new one.
    fn replace_trigger(&self, home: &Home, trigger: &Trigger, _working: bool) -> Vec<String> {
        let drop = self.drop_trigger(home, Some(&trigger.table), &trigger.name);
        [vec![drop], trigger.create.clone()].concat()
    }

    fn drop_trigger(&self, home: &Home, table: Option<&TableName>, name: &TriggerName) -> String;

    fn install_lock(&self, in_transaction: bool) -> InstallLock;

    /// The lock for a caller outside a transaction that must not wait for another installer's.
    fn impatient_install_lock(&self) -> InstallLock {
        self.install_lock(false)
    }

    /// A migration file that runs `statements` as they are meant, whatever the session's settings.
    fn migration_file(&self, statements: &[String]) -> String {
        statements.join(";\n\n") + ";\n"
    }

    /// The `GRANT` statements that this session's role lacks for `needs`, or to use the outbox at all.
    /// A table that does not exist needs none.
    fn missing_grants<'a>(
        &self,
        db: &'a mut dyn Executor,
        needs: &'a [(TableName, Privilege)],
    ) -> BoxFuture<'a, QueryResult<Vec<String>>>;

    /// How a `GRANT` names `role`. `None` if the database has no roles.
    fn grantee(&self, _role: &str) -> Option<String> {
        None
    }

    /// Whether a role sees a table's triggers only with the right to make them.
    fn hides_triggers(&self) -> bool {
        false
    }

    /// The table that holds the recorded changes, with an expression for the age of one in seconds.
    fn changes_and_their_age(&self, format: Format) -> (&'static str, &'static str);

    /// What to add to a complaint about missing triggers, where a role may be unable to see them.
    fn hidden_triggers_hint(&self, _table: &TableName) -> String {
        String::new()
    }

    /// Warnings about how the database is set up around the outbox.
    fn hazards<'a>(&self, _db: &'a mut dyn Executor, _home: &'a Home) -> BoxFuture<'a, QueryResult<Vec<String>>> {
        Box::pin(async { Ok(Vec::new()) })
    }
}

/// Creates the tables of plans and of namespaces. They are created before the outbox, since a process that finds the
/// outbox assumes that they exist.
pub(super) fn create_registries(name: impl Fn(&str) -> String, text: &str, options: &str) -> Vec<String> {
    let create = "CREATE TABLE IF NOT EXISTS";
    vec![
        format!("{create} {} (id VARCHAR(16) NOT NULL PRIMARY KEY, body {text} NOT NULL){options}", name(PLANS)),
        format!("{create} {} (name VARCHAR(510) NOT NULL PRIMARY KEY){options}", name(NAMESPACES)),
    ]
}

pub(super) fn drop_tables(name: impl Fn(&str) -> String) -> Vec<String> {
    [OUTBOX, NAMESPACES, PLANS].map(|table| format!("DROP TABLE IF EXISTS {}", name(table))).into()
}

/// The outbox's state on a database where its layout has never changed: current if all three tables exist. `count` is a
/// query that counts tables, ending in the column that holds their names.
pub(super) async fn state_by_count(db: &mut dyn Executor, count: &str) -> QueryResult<OutboxState> {
    let [found] = db.text_row(&format!("{count} IN ('{OUTBOX}', '{PLANS}', '{NAMESPACES}') LIMIT 1")).await?;
    Ok(if found == "3" { OutboxState::Current } else { OutboxState::Incomplete })
}
