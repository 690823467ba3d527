//! Installing capture on PostgreSQL, and finding what is installed.

use std::collections::{BTreeMap, BTreeSet};

use diesel::QueryResult;

use super::catalog::table_id;
use super::outbox::{self, FORGET, READ};
use super::{Postgres, dollar_quoted, log, own, triggers};
use crate::dialect::installation::{create_registries, drop_tables};
use crate::dialect::{
    CapturedTable, Condition, Executor, ForeignKey, Home, InstallLock, Installation, InstalledTrigger, NAMESPACES,
    OUTBOX, OutboxState, PLANS, Privilege, Syntax, Trigger, TriggerName,
};
use crate::error::{Error, Result};
use crate::io_mode::BoxFuture;
use crate::key::TableName;

/// Lists the outbox's trigger functions in `$schema`, each with its trigger. The copies of a row trigger on partitions
/// count towards the condition of the original.
const TRIGGERS: &str = "
    SELECT p.proname::text, n.nspname::text, c.relname::text,
      upper(CASE t.tgtype WHEN 5 THEN 'insert' WHEN 17 THEN 'update' WHEN 9 THEN 'delete' WHEN 32 THEN 'truncate' ELSE '' END)
        || chr(10) || p.prosrc,
      CASE
        WHEN t.tgenabled NOT IN ('O', 'A') THEN 'missing'
        WHEN t.tgenabled <> 'A' OR t.tgqual IS NOT NULL OR t.tgattr::text <> '' OR NOT p.prosecdef
          OR NOT coalesce(has_table_privilege(p.proowner, $table, 'insert'), false)
          OR NOT has_schema_privilege(p.proowner, p.pronamespace, 'USAGE')
          OR copies.weakened THEN 'weakened'
        WHEN copies.lacking OR p.proconfig IS NULL
          OR c.relkind = 'p' AND NOT has_function_privilege(c.relowner, p.oid, 'EXECUTE')
          OR EXISTS (SELECT FROM aclexplode(coalesce(p.proacl, acldefault('f', p.proowner))) a
                     WHERE a.grantee <> p.proowner AND NOT (c.relkind = 'p' AND a.grantee = c.relowner)) THEN 'dated'
      END,
      concat_ws(':', t.oid, t.xmin, copies.versions)
    FROM pg_proc p
    LEFT JOIN pg_trigger t ON t.tgfoid = p.oid AND t.tgparentid = 0 AND t.tgname = p.proname
    LEFT JOIN pg_class c ON c.oid = t.tgrelid LEFT JOIN pg_namespace n ON n.oid = c.relnamespace
    LEFT JOIN LATERAL (
      WITH RECURSIVE below(id) AS (
        SELECT inhrelid FROM pg_inherits WHERE inhparent = c.oid AND c.relkind = 'p'
        UNION ALL SELECT inhrelid FROM pg_inherits JOIN below ON inhparent = id)
      SELECT bool_or(copy.tgenabled <> 'A') AS weakened, bool_or(copy.oid IS NULL) AS lacking,
        sum(copy.xmin::text::bigint) AS versions
      FROM below JOIN pg_class leaf ON leaf.oid = below.id AND leaf.relkind = 'r'
      LEFT JOIN pg_trigger copy ON copy.tgrelid = leaf.oid AND copy.tgname = t.tgname) copies ON true
    WHERE p.pronamespace = to_regnamespace($schema) AND p.prorettype = 'trigger'::regtype
      AND p.proname >= 'identity_cache_' AND p.proname < 'identity_cache`' AND right(p.proname, 2) <> '_3'";

const ADVISORY_LOCK: &str = "SELECT pg_advisory_xact_lock(hashtext('identity_cache'))";

fn schema_literal(home: &Home) -> String {
    Postgres.literal(&Postgres.quote(&home.schema))
}

pub(super) fn own_id(home: &Home, name: &str) -> String {
    table_id(&TableName { schema: Some(home.schema.clone()), name: name.into() })
}

/// An outbox row's id is the current position in the write-ahead log. A sequence would change the application's
/// `lastval()`. If the function that gives the position is unavailable, the clock is used instead.
///
/// The session also keeps its last id, since an insert does not always move the log: not on an unlogged
/// table, and under `wal_level = minimal` not on one that the same transaction made or truncated.
fn set_id_default(outbox: &str) -> String {
    let rising = |source: &str| {
        format!(
            "ALTER TABLE {outbox} ALTER id SET DEFAULT set_config('identity_cache.last_id', greatest(({source})::bigint,
    nullif(current_setting('identity_cache.last_id', true), '')::bigint + 1)::text, false)::bigint"
        )
    };
    let block = format!(
        "BEGIN
  PERFORM pg_current_wal_insert_lsn();
  {};
EXCEPTION WHEN insufficient_privilege OR feature_not_supported OR object_not_in_prerequisite_state THEN
  {};
END",
        rising("pg_current_wal_insert_lsn() - '0/0'"),
        rising("extract(epoch FROM clock_timestamp()) * 1000000")
    );
    format!("DO {}", dollar_quoted(&block))
}

/// The bodies of those of capture's functions that exist, by their names.
pub(super) async fn function_bodies(
    db: &mut dyn Executor,
    home: &Home,
    names: &[&str],
) -> QueryResult<BTreeMap<String, String>> {
    let listing = format!(
        "SELECT proname::text, prosrc FROM pg_proc WHERE pronamespace = to_regnamespace({}) AND proname IN ('{}')",
        schema_literal(home),
        names.join("', '")
    );
    Ok(db.texts(&listing).await?.into_iter().map(|[name, body]| (name, body.trim().into())).collect())
}

async fn outbox_state(db: &mut dyn Executor, home: &Home) -> QueryResult<OutboxState> {
    let [outbox, plans, namespaces] = [OUTBOX, PLANS, NAMESPACES].map(|name| own_id(home, name));
    let index = own_id(home, outbox::MOVES_INDEX);
    let tables = format!(
        "SELECT num_nulls({outbox}, {plans}, {namespaces}), ({index} IS NOT NULL AND EXISTS (
           SELECT FROM pg_attribute WHERE attrelid = {outbox} AND attname = 'id' AND atthasdef))::int"
    );
    let [absent, current] = db.text_row(&tables).await?;
    let functions = outbox::functions(home);
    let found = function_bodies(db, home, &functions.each_ref().map(|function| function.name)).await?;
    let body_of = |wanted: &str| found.get(wanted);
    // After its schema is renamed, a function goes on naming the old one.
    let works = |name: &str| body_of(name).is_some_and(|body| body.contains(&own(home, OUTBOX)));
    Ok(if absent != "0" || !works(READ) || !works(FORGET) {
        OutboxState::Incomplete
    } else if current == "1" && functions.iter().all(|function| body_of(function.name) == Some(&function.body)) {
        OutboxState::Current
    } else {
        OutboxState::Dated
    })
}

async fn missing_grants(db: &mut dyn Executor, needs: &[(TableName, Privilege)]) -> QueryResult<Vec<String>> {
    let mut parts = vec![
        format!(
            "SELECT format('GRANT USAGE ON SCHEMA %I TO %I', n.nspname, current_user)
             FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
             WHERE c.relname = '{OUTBOX}' AND to_regclass('{OUTBOX}') IS NULL
               AND strpos(current_setting('search_path'), n.nspname) > 0 AND NOT has_schema_privilege(n.oid, 'USAGE')"
        ),
        format!(
            "SELECT format('GRANT EXECUTE ON FUNCTION %s.%I TO %I', p.pronamespace::regnamespace, p.proname, current_user)
             FROM pg_proc p JOIN pg_class c ON c.oid = to_regclass('{OUTBOX}') AND c.relnamespace = p.pronamespace
             WHERE p.proname IN ('{}') AND NOT has_function_privilege(p.oid, 'EXECUTE')",
            [READ, FORGET, outbox::READ_OWN, log::READ, log::TRIM].join("', '")
        ),
    ];
    parts.extend(needs.iter().map(|(table, privilege)| {
        let test = if *privilege == Privilege::Select { "has_any_column_privilege" } else { "has_table_privilege" };
        let privilege = privilege.keyword();
        format!(
            "SELECT format('GRANT {privilege} ON %s.%I TO %I', relnamespace::regnamespace, relname, current_user)
             FROM pg_class WHERE oid = {} AND NOT {test}(oid, '{privilege}')",
            table_id(table)
        )
    }));
    Ok(db.texts(&parts.join(" UNION ALL ")).await?.into_iter().map(|[grant]| grant).collect())
}

impl Installation for Postgres {
    fn current_schema<'a>(&self, db: &'a mut dyn Executor) -> BoxFuture<'a, Result<String>> {
        Box::pin(async {
            let [schema] = db.text_row("SELECT current_schema()::text").await?;
            let none = || Error::Capture("capture needs a `search_path` with a schema that exists".into());
            (!schema.is_empty()).then_some(schema).ok_or_else(none)
        })
    }

    fn own_table(&self, home: &Home, name: &str) -> String {
        own(home, name)
    }

    fn outbox_state<'a>(&self, db: &'a mut dyn Executor, home: &'a Home) -> BoxFuture<'a, QueryResult<OutboxState>> {
        Box::pin(outbox_state(db, home))
    }

    fn create_outbox(&self, home: &Home) -> Vec<String> {
        let outbox = own(home, OUTBOX);
        let mut statements = create_registries(|name| own(home, name), "TEXT", "");
        statements.extend([
            format!(
                "CREATE TABLE IF NOT EXISTS {outbox} (
  id BIGINT NOT NULL,
  writer BIGINT NOT NULL,
  plan TEXT NOT NULL,
  old_keys TEXT,
  new_keys TEXT,
  record BIGINT,
  created TIMESTAMPTZ NOT NULL DEFAULT clock_timestamp(),
  PRIMARY KEY (writer, id)
)"
            ),
            // Format 1 had a sequence for the id, and an index of moves without the id.
            format!("ALTER TABLE {outbox} ALTER id DROP IDENTITY IF EXISTS"),
            format!("DROP INDEX IF EXISTS {outbox}_moves"),
            set_id_default(&outbox),
            format!(
                "CREATE INDEX IF NOT EXISTS {} ON {outbox} (record, id) WHERE old_keys IS DISTINCT FROM new_keys",
                outbox::MOVES_INDEX
            ),
        ]);
        statements.extend(outbox::functions(home).iter().map(|function| function.create(home)));
        statements
    }

    /// Also drops any triggers that a later `install` added, which the caller does not know about.
    fn drop_outbox(&self, home: &Home) -> Vec<String> {
        let block = format!(
            "DECLARE target regprocedure;
BEGIN
  FOR target IN SELECT oid FROM pg_proc WHERE pronamespace = to_regnamespace({})
      AND proname ~ '^identity_cache_({}|[0-9a-f]{{8}}_[0-9a-f_]+)$' LOOP
    EXECUTE format('DROP FUNCTION %s CASCADE', target);
  END LOOP;
END",
            schema_literal(home),
            [&[READ, FORGET, outbox::READ_OWN][..], &log::FUNCTIONS].concat().join("|").replace("identity_cache_", "")
        );
        [
            vec![format!("DO {}", dollar_quoted(&block))],
            log::drop_tables(home).into(),
            drop_tables(|name| own(home, name)),
        ]
        .concat()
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

    fn triggers(&self, home: &Home, tables: &[CapturedTable], _: &[ForeignKey]) -> Vec<Trigger> {
        tables.iter().flat_map(|table| triggers::triggers(home, table)).collect()
    }

    fn installed_triggers<'a>(
        &self,
        db: &'a mut dyn Executor,
        home: &'a Home,
        _: Option<&'a BTreeSet<String>>,
    ) -> BoxFuture<'a, QueryResult<Vec<InstalledTrigger>>> {
        let trigger = |[name, schema, table, text, condition, version]: [String; 6]| {
            Some(InstalledTrigger {
                table: (!table.is_empty()).then_some(TableName { schema: Some(schema), name: table }),
                name: TriggerName::parse(&name)?,
                text: Some(text),
                condition: match condition.as_str() {
                    "missing" => Condition::Missing,
                    "weakened" => Condition::Weakened,
                    "dated" => Condition::Dated,
                    _ => Condition::Current,
                },
                version,
            })
        };
        let listing = |(query, table): (&str, &str)| {
            let (before, after) = query.split_once("$table").unwrap_or_default();
            [before, &own_id(home, table), &after.replace("$schema", &schema_literal(home))].concat()
        };
        let sql = [(TRIGGERS, OUTBOX), (log::INSTALLED, log::SEGMENTS[0])].map(listing).join(" UNION ALL ");
        Box::pin(async move { Ok(db.texts(&sql).await?.into_iter().filter_map(trigger).collect()) })
    }

    /// Dropping the function also drops any trigger that another role has made of it.
    fn drop_trigger(&self, home: &Home, _: Option<&TableName>, name: &TriggerName) -> String {
        format!("DROP FUNCTION IF EXISTS {}() CASCADE", own(home, &name.to_string()))
    }

    fn grantee(&self, role: &str) -> Option<String> {
        Some(self.quote(role))
    }

    fn changes_and_their_age(&self, _: crate::dialect::Format) -> (&'static str, &'static str) {
        (OUTBOX, "date_part('epoch', clock_timestamp() - created)::bigint")
    }

    /// The lock ends with its transaction, so a pooler cannot hand it on to another client.
    fn install_lock(&self, in_transaction: bool) -> InstallLock {
        if in_transaction {
            let enter = ADVISORY_LOCK.into();
            return InstallLock {
                enter,
                commit: String::new(),
                abort: String::new(),
                between_tables: None,
                can_retry: false,
            };
        }
        InstallLock {
            enter: format!(
                "BEGIN ISOLATION LEVEL READ COMMITTED; {ADVISORY_LOCK}; \
                 SET LOCAL lock_timeout = '500ms'; SET LOCAL client_min_messages = warning"
            ),
            commit: "COMMIT".into(),
            abort: "ROLLBACK".into(),
            between_tables: Some(
                "SELECT count(*), sum(oid::bigint)::text FROM pg_proc WHERE proname >= 'identity_cache_' \
                 AND proname < 'identity_cache`' AND pronamespace = to_regnamespace(quote_ident(current_schema()))",
            ),
            can_retry: true,
        }
    }

    fn impatient_install_lock(&self) -> InstallLock {
        let lock = self.install_lock(false);
        InstallLock {
            enter: lock.enter.replace(ADVISORY_LOCK, &format!("SET LOCAL lock_timeout = 1; {ADVISORY_LOCK}")),
            ..lock
        }
    }

    fn missing_grants<'a>(
        &self,
        db: &'a mut dyn Executor,
        needs: &'a [(TableName, Privilege)],
    ) -> BoxFuture<'a, QueryResult<Vec<String>>> {
        Box::pin(missing_grants(db, needs))
    }

    fn hazards<'a>(&self, db: &'a mut dyn Executor, home: &'a Home) -> BoxFuture<'a, QueryResult<Vec<String>>> {
        let sql = format!(
            "SELECT pubname::text, min(tablename::text) FROM pg_publication_tables WHERE schemaname = {} AND tablename IN ('{OUTBOX}', '{PLANS}') GROUP BY 1",
            self.literal(&home.schema)
        );
        let warning = |[publication, table]: [String; 2]| {
            format!(
                "the publication `{publication}` includes `{table}`, as one FOR ALL TABLES does, and a subscriber \
                 without capture's tables will halt; publish a list of tables, or install capture there too"
            )
        };
        Box::pin(async move { Ok(db.texts(&sql).await?.into_iter().map(warning).collect()) })
    }
}
