//! Installing capture on MySQL and MariaDB, and finding what is installed.

use std::collections::BTreeSet;

use diesel::QueryResult;

use super::catalog::name_indexes;
use super::triggers::{beside, tag};
use super::{Mysql, log, triggers};
use crate::dialect::installation::{TriggerOwner, create_registries, drop_tables, state_by_count};
use crate::dialect::trigger::PREFIX;
use crate::dialect::{
    Aspect, CapturedTable, Catalog, Condition, Executor, ForeignKey, Format, Home, InstallLock, Installation,
    InstalledTrigger, OUTBOX, OutboxState, Privilege, Syntax, TableInfo, Trigger, TriggerName,
};
use crate::error::{Error, Result};
use crate::io_mode::BoxFuture;
use crate::key::TableName;

pub(super) const TABLE_OPTIONS: &str = " ENGINE = InnoDB DEFAULT CHARSET = ascii";

/// A trigger keeps the `sql_mode` that it was created under, and ours are written for this one.
const SET_MODE: &str = "SET @identity_cache_mode = @@sql_mode, SESSION sql_mode = 'STRICT_ALL_TABLES'";
const RESTORE_MODE: &str = "SET SESSION sql_mode = @identity_cache_mode";

const NEEDS_SUPER: &str = "this server keeps a binary log, and so lets only a user with `SUPER` create triggers. Nothing \
    has been changed; install as such a user, or have one run `SET PERSIST log_bin_trust_function_creators = 1` (on MariaDB, \
    `SET GLOBAL`; on a managed server, set it among its parameters)";

const LOCK_NAME: &str = "SHA2(CONCAT('identity_cache', DATABASE()), 224)";

pub(super) fn create_plans_and_namespaces() -> Vec<String> {
    create_registries(str::to_owned, "LONGTEXT CHARACTER SET utf8mb4", TABLE_OPTIONS)
}

/// `user@host`, as the catalog and `GRANT` spell it.
fn quoted_account(account: &str) -> String {
    let (user, host) = account.rsplit_once('@').unwrap_or((account, ""));
    format!("{}@{}", Mysql.literal(user), Mysql.literal(host))
}

fn schema_list<'a>(schemas: impl IntoIterator<Item = &'a String>) -> String {
    schemas.into_iter().map(|schema| Mysql.literal(schema)).collect::<Vec<_>>().join(", ")
}

/// Whether `account` has been granted `TRIGGER` on all of `schema`, other than through a role.
pub(super) async fn holds_trigger_right(db: &mut dyn Executor, account: &str, schema: &str) -> QueryResult<bool> {
    let grantee = Mysql.literal(&quoted_account(account));
    let schema = Mysql.literal(schema);
    let holds = format!("grantee = {grantee} AND privilege_type = 'TRIGGER'");
    let granted = format!(
        "SELECT 1 FROM information_schema.user_privileges WHERE {holds} UNION ALL
         SELECT 1 FROM information_schema.schema_privileges WHERE {holds} AND {schema} LIKE table_schema"
    );
    Ok(!db.rows(&granted).await?.is_empty())
}

/// Whether a trigger on `table` can run as `definer`, who is another user than this session's.
async fn can_run_as(db: &mut dyn Executor, definer: &str, table: &TableName) -> QueryResult<bool> {
    if holds_trigger_right(db, definer, table.schema.as_deref().unwrap_or_default()).await? {
        return Ok(true);
    }
    // An administrator sees everyone's rights, and is fit to take the trigger over in any case.
    if db.rows("SELECT 1 FROM mysql.user LIMIT 0").await.is_ok() {
        return Ok(false);
    }
    // Anyone else can only try the trigger, by an update that changes nothing and is rolled back.
    let described = Mysql.describe(db, &BTreeSet::from([table.clone()])).await?;
    let columns = described.values().flat_map(|table| &table.columns);
    let Some(column) = columns.max_by_key(|column| column.in_primary_key) else { return Ok(true) };
    let column = Mysql.quote(&column.name);
    let tried = db.script(&format!("BEGIN; UPDATE {} SET {column} = {column} LIMIT 1", Mysql.table(table))).await;
    db.script("ROLLBACK AND NO CHAIN").await?;
    let complaint = tried.err().map(|error| error.to_string()).unwrap_or_default();
    Ok(!complaint.contains("definer") && !complaint.contains("TRIGGER command denied"))
}

async fn ownerless_triggers(db: &mut dyn Executor, installed: &[InstalledTrigger]) -> QueryResult<Vec<TriggerName>> {
    let schemas: BTreeSet<_> = installed.iter().filter_map(|trigger| trigger.table.as_ref()?.schema.as_ref()).collect();
    if schemas.is_empty() {
        return Ok(Vec::new());
    }
    let listing = format!(
        "SELECT definer, event_object_schema, event_object_table, trigger_name FROM information_schema.triggers
         WHERE trigger_schema IN ({}) AND trigger_name LIKE '{PREFIX}%' AND definer <> CURRENT_USER() ORDER BY 1, 2, 3",
        schema_list(schemas)
    );
    let foreign: Vec<[String; 4]> = db.texts(&listing).await?;
    let mut ownerless = Vec::new();
    for definer in foreign.iter().map(|[definer, ..]| definer.clone()).collect::<BTreeSet<_>>() {
        let theirs: Vec<_> = foreign.iter().filter(|[owner, ..]| *owner == definer).collect();
        let tables =
            theirs.iter().map(|[_, schema, name, _]| TableName { schema: Some(schema.clone()), name: name.clone() });
        // The trial update fires no trigger on an empty table, so a failure on one table counts for all of this
        // definer's triggers.
        for table in tables.collect::<BTreeSet<_>>() {
            if !can_run_as(db, &definer, &table).await? {
                ownerless.extend(theirs.iter().filter_map(|[.., name]| TriggerName::parse(name)));
                break;
            }
        }
    }
    Ok(ownerless)
}

/// MySQL has no function that tells a user's rights, so each is tried on a statement that does nothing.
async fn missing_grants(db: &mut dyn Executor, needs: &[(TableName, Privilege)]) -> QueryResult<Vec<String>> {
    let mut grants = Vec::new();
    for (table, privilege) in needs {
        let name = Mysql.table(table);
        let statement = match privilege {
            Privilege::Select => format!("SELECT 1 FROM {name} LIMIT 0"),
            Privilege::Insert => format!("INSERT INTO {name} SELECT * FROM {name} LIMIT 0"),
            Privilege::Delete => format!("DELETE FROM {name} LIMIT 0"),
        };
        let denied = format!("{} command denied", privilege.keyword());
        if db.script(&statement).await.is_err_and(|error| error.to_string().contains(&denied)) {
            let [account, current] = db.text_row("SELECT CURRENT_USER(), DATABASE() LIMIT 1").await?;
            let table = TableName { schema: table.schema.clone().or(Some(current)), name: table.name.clone() };
            grants.push(format!(
                "GRANT {} ON {} TO {}",
                privilege.keyword(),
                Mysql.table(&table),
                quoted_account(&account)
            ));
        }
    }
    Ok(grants)
}

/// Any `ALTER TABLE` updates a table's `create_time`, and `TRUNCATE` changes its storage id. The time is in whole
/// seconds, so if a table was altered in the current second, this waits for that second to end. Otherwise a further
/// change within it would go unnoticed.
async fn last_alterations(db: &mut dyn Executor, tables: &[&TableInfo]) -> QueryResult<Vec<String>> {
    let mut alterations = Vec::new();
    for TableInfo { name, fingerprint, .. } in tables {
        let listing = format!(
            "SELECT CAST(UNIX_TIMESTAMP(create_time) AS SIGNED), UNIX_TIMESTAMP(create_time) = UNIX_TIMESTAMP()
             FROM information_schema.tables WHERE table_schema = {} AND table_name = {} LIMIT 1",
            Mysql.literal(name.schema.as_deref().unwrap_or_default()),
            Mysql.literal(&name.name)
        );
        let [altered, is_this_second] = db.text_row(&listing).await?;
        if is_this_second == "1" {
            db.script(&format!("DO SLEEP(GREATEST(0, {altered} + 1.02 - UNIX_TIMESTAMP(NOW(6))))")).await?;
        }
        alterations.push(format!("{altered} {:x}", fingerprint.get(&Aspect::Storage).unwrap_or(0)));
    }
    Ok(alterations)
}

impl Installation for Mysql {
    fn current_schema<'a>(&self, db: &'a mut dyn Executor) -> BoxFuture<'a, Result<String>> {
        Box::pin(async {
            let [schema] = db.text_row("SELECT DATABASE() LIMIT 1").await?;
            let none = || Error::Capture("capture needs a connection with a current database".into());
            (!schema.is_empty()).then_some(schema).ok_or_else(none)
        })
    }

    fn own_table(&self, _: &Home, name: &str) -> String {
        name.into()
    }

    fn outbox_state<'a>(&self, db: &'a mut dyn Executor, _: &'a Home) -> BoxFuture<'a, QueryResult<OutboxState>> {
        let count = "SELECT count(*) FROM information_schema.tables WHERE table_schema = DATABASE() AND table_name";
        Box::pin(state_by_count(db, count))
    }

    fn create_outbox(&self, _: &Home) -> Vec<String> {
        let mut statements = create_plans_and_namespaces();
        statements.push(format!(
            "CREATE TABLE IF NOT EXISTS {OUTBOX} (
  id BIGINT NOT NULL AUTO_INCREMENT PRIMARY KEY,
  writer BIGINT NOT NULL,
  plan VARCHAR(16) NOT NULL,
  old_keys LONGTEXT,
  new_keys LONGTEXT,
  record BIGINT,
  created TIMESTAMP(3) NOT NULL DEFAULT CURRENT_TIMESTAMP(3),
  KEY by_writer (writer, id),
  KEY by_record (record)
){TABLE_OPTIONS}"
        ));
        // Ids start at the time, so that they are above those of any outbox before this one, which open
        // connections still have in their bookmarks.
        statements.extend([
            "SET @identity_cache_id = FLOOR(UNIX_TIMESTAMP(NOW(6)) * 1000000)".into(),
            format!("INSERT IGNORE INTO {OUTBOX} (id, writer, plan) VALUES (@identity_cache_id, 0, 'none')"),
            format!("DELETE FROM {OUTBOX} WHERE id = @identity_cache_id AND plan = 'none'"),
        ]);
        statements
    }

    /// A trigger that outlives the outbox does nothing.
    fn drop_outbox(&self, _: &Home) -> Vec<String> {
        [drop_tables(str::to_owned), vec![format!("DROP TABLE IF EXISTS {}", log::IN_TRANSIT.join(", "))]].concat()
    }

    fn insert_if_absent(&self, table: &str, values: &str) -> String {
        format!("INSERT IGNORE INTO {table} VALUES ({values})")
    }

    fn silent_cascades<'a>(
        &self,
        db: &'a mut dyn Executor,
        schemas: &'a BTreeSet<String>,
    ) -> BoxFuture<'a, QueryResult<Vec<ForeignKey>>> {
        Box::pin(async {
            let mut keys = Mysql.foreign_keys(db, schemas).await?;
            name_indexes(db, &mut keys).await?;
            Ok(keys)
        })
    }

    fn hides_migrations(&self) -> bool {
        true
    }

    fn last_alterations<'a>(
        &self,
        db: &'a mut dyn Executor,
        tables: &'a [&'a TableInfo],
    ) -> BoxFuture<'a, QueryResult<Vec<String>>> {
        Box::pin(last_alterations(db, tables))
    }

    fn triggers(&self, home: &Home, tables: &[CapturedTable], keys: &[ForeignKey]) -> Vec<Trigger> {
        triggers::all(home, tables, keys, Format::Outbox)
    }

    fn installed_triggers<'a>(
        &self,
        db: &'a mut dyn Executor,
        home: &'a Home,
        schemas: Option<&'a BTreeSet<String>>,
    ) -> BoxFuture<'a, QueryResult<Vec<InstalledTrigger>>> {
        let trigger = move |[schema, table, name, timing, event, body, created]: [String; 7]| {
            let table = TableName { schema: Some(schema), name: table };
            Some(InstalledTrigger {
                name: TriggerName::parse(&name).filter(|name| name.outbox == tag(home, &table))?,
                table: Some(table),
                text: (!body.is_empty()).then(|| format!("{timing} {event}\n{body}")),
                condition: Condition::Current,
                version: created,
            })
        };
        // Only an equality keeps the server from opening the tables of every database.
        let equality = |schema: &String| format!("event_object_schema = {}", self.literal(schema));
        let filters: Vec<_> = schemas.map_or(vec!["TRUE".into()], |schemas| schemas.iter().map(equality).collect());
        Box::pin(async move {
            let mut triggers = Vec::new();
            for filter in filters {
                let listing = format!(
                    "SELECT event_object_schema, event_object_table, trigger_name, action_timing, event_manipulation,
                       action_statement, CAST(UNIX_TIMESTAMP(created) AS CHAR)
                     FROM information_schema.triggers WHERE {filter} AND trigger_name LIKE '{PREFIX}%'"
                );
                triggers.extend(db.texts(&listing).await?.into_iter().filter_map(trigger));
            }
            Ok(triggers)
        })
    }

    fn ownerless_triggers<'a>(
        &self,
        db: &'a mut dyn Executor,
        installed: &'a [InstalledTrigger],
    ) -> BoxFuture<'a, QueryResult<Vec<TriggerName>>> {
        Box::pin(ownerless_triggers(db, installed))
    }

    fn trigger_owners<'a>(&self, db: &'a mut dyn Executor) -> BoxFuture<'a, QueryResult<Vec<TriggerOwner>>> {
        Box::pin(async {
            let listing = format!(
                "SELECT DISTINCT definer FROM information_schema.triggers
                 WHERE event_object_schema = DATABASE() AND trigger_name LIKE '{PREFIX}%' AND definer <> '' ORDER BY 1"
            );
            let mut owners = Vec::new();
            for [account] in db.texts(&listing).await? {
                let (user, host) = account.rsplit_once('@').unwrap_or((&account, ""));
                let [user, host] = [user, host].map(|part| Mysql.literal(part));
                let found = db.rows(&format!("SELECT 1 FROM mysql.user WHERE user = {user} AND host = {host}")).await;
                owners.push(TriggerOwner { account, is_gone: found.is_ok_and(|rows| rows.is_empty()) });
            }
            Ok(owners)
        })
    }

    /// Privileges can come through roles, so this tries to create a trigger on a table that does not exist. The server
    /// checks privileges before it looks for the table.
    fn check_can_create_triggers<'a>(&self, db: &'a mut dyn Executor) -> BoxFuture<'a, Result<()>> {
        Box::pin(async {
            let probe =
                "CREATE TRIGGER identity_cache_probe BEFORE INSERT ON identity_cache_no_table FOR EACH ROW DO 0";
            match db.script(probe).await {
                Err(error) if error.to_string().contains("log_bin_trust_function_creators") => {
                    Err(Error::Capture(NEEDS_SUPER.into()))
                }
                _ => Ok(()),
            }
        })
    }

    /// DDL is not transactional on MySQL, so a temporary copy of the trigger records writes between the drop and the
    /// create.
    fn replace_trigger(&self, home: &Home, trigger: &Trigger, working: bool) -> Vec<String> {
        let drop = |name| vec![self.drop_trigger(home, Some(&trigger.table), name)];
        let replace = [drop(&trigger.name), trigger.create.clone()].concat();
        if !working {
            return replace;
        }
        let twin = trigger.name.suffixed('t');
        let create_twin =
            trigger.create.iter().map(|sql| sql.replacen(&trigger.name.to_string(), &twin.to_string(), 1));
        [drop(&twin), create_twin.collect(), replace, drop(&twin)].concat()
    }

    fn drop_trigger(&self, home: &Home, table: Option<&TableName>, name: &TriggerName) -> String {
        let name = name.to_string();
        format!("DROP TRIGGER IF EXISTS {}", table.map_or_else(|| name.clone(), |table| beside(home, table, &name)))
    }

    fn install_lock(&self, in_transaction: bool) -> InstallLock {
        let leave = format!(
            "DO RELEASE_LOCK({LOCK_NAME}); {RESTORE_MODE}; SET SESSION lock_wait_timeout = @identity_cache_wait"
        );
        InstallLock {
            enter: format!(
                "{SET_MODE}; SET @identity_cache_wait = @@lock_wait_timeout, SESSION lock_wait_timeout = 1; \
                 DO GET_LOCK({LOCK_NAME}, 600)"
            ),
            // Autocommit may be off.
            commit: if in_transaction { leave.clone() } else { format!("COMMIT AND NO CHAIN NO RELEASE; {leave}") },
            abort: leave,
            between_tables: None,
            can_retry: true,
        }
    }

    fn migration_file(&self, statements: &[String]) -> String {
        format!("{SET_MODE};\n\n{};\n\n{RESTORE_MODE};\n", statements.join(";\n\n"))
    }

    fn missing_grants<'a>(
        &self,
        db: &'a mut dyn Executor,
        needs: &'a [(TableName, Privilege)],
    ) -> BoxFuture<'a, QueryResult<Vec<String>>> {
        Box::pin(missing_grants(db, needs))
    }

    /// A role without `@host` is taken to mean `role@%`.
    fn grantee(&self, role: &str) -> Option<String> {
        Some(quoted_account(&if role.contains('@') { role.into() } else { format!("{role}@%") }))
    }

    fn hides_triggers(&self) -> bool {
        true
    }

    fn changes_and_their_age(&self, format: Format) -> (&'static str, &'static str) {
        match format {
            Format::Log => (OUTBOX, "CAST(UNIX_TIMESTAMP() - UNIX_TIMESTAMP(logged) AS SIGNED)"),
            Format::Outbox => (OUTBOX, "CAST(UNIX_TIMESTAMP() - UNIX_TIMESTAMP(created) AS SIGNED)"),
        }
    }

    fn hidden_triggers_hint(&self, table: &TableName) -> String {
        format!(". If that has been done, this user cannot see them: GRANT TRIGGER ON {} TO it", self.table(table))
    }
}
