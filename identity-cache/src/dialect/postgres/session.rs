//! PostgreSQL's sessions.

use diesel::QueryResult;

use super::Postgres;
use super::unusual::TESTS;
use crate::dialect::session::{NOT_UTF8, SHADOWED, formats_with};
use crate::dialect::unusual::UNLISTED;
use crate::dialect::{
    BIND, Executor, LogPosition, PLANS, Presence, RunningStatement, SessionOverride, Sessions, Settings, Syntax,
    TransactionRules,
};
use crate::io_mode::BoxFuture;
use crate::key::{TableName, Value};

/// A `statement_timeout` below this could keep a page of the outbox from ever being read.
const SHORTEST_TIMEOUT: &str = "5s";

/// Whether the server has this query prepared under the name that Diesel or tokio-postgres gave it. That is never so
/// behind a pooler in transaction mode: either the application prepares nothing, or the pooler renames the statements.
const IS_PREPARED_HERE: &str = "EXISTS (SELECT FROM pg_prepared_statements \
    WHERE name ~ '^(__diesel_stmt_|s)[0-9]+$' AND statement = current_query())::int";

/// The cluster and the database, for [`LogPosition::history`].
const CLUSTER: &str = "(SELECT system_identifier FROM pg_control_system()), current_database()";

/// The session's [`Settings::variables`].
struct Variables<'a> {
    session_user: &'a str,
    role: &'a str,
    search_path: &'a str,
    /// The session's defaults suit our queries: `READ COMMITTED`, read-write, UTF-8, and no short statement timeout.
    ordinary: bool,
}

fn variables(settings: &Settings) -> Option<Variables<'_>> {
    let [session_user, role, search_path, ordinary] = &settings.variables[..] else { return None };
    Some(Variables { session_user, role, search_path, ordinary: ordinary == "1" })
}

fn settings_query(tables: &[TableName], tenant_settings: &[String], unusual: &str) -> String {
    let unqualified = tables.iter().filter(|table| table.schema.is_none());
    let temporary: Vec<_> =
        unqualified.map(|table| Postgres.literal(&format!("pg_temp.{}", Postgres.quote(&table.name)))).collect();
    let value_of = |name: &String| format!("coalesce(current_setting({}, true), '')", Postgres.literal(name));
    let tenant: Vec<_> = tenant_settings.iter().map(value_of).collect();
    format!(
        "SELECT current_setting('server_version_num'), {unusual},
           concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()), current_database(), to_regclass('{PLANS}')::oid),
           current_schemas(false)::text, current_user::text, current_setting('TimeZone'),
           concat_ws(' ', current_setting('DateStyle'), current_setting('IntervalStyle'), current_setting('bytea_output'),
             current_setting('extra_float_digits'), current_setting('default_text_search_config'),
             current_setting('lc_monetary'), current_setting('lc_numeric'), current_setting('lc_time')),
           ARRAY[{}]::text[]::text, pg_is_in_recovery()::int, current_setting('client_encoding'),
           (pg_my_temp_schema() <> 0 AND EXISTS (SELECT FROM unnest(ARRAY[{}]::text[]) t WHERE to_regclass(t) IS NOT NULL))::int,
           {IS_PREPARED_HERE}, current_setting('transaction_isolation'),
           session_user::text, current_setting('role'), current_setting('search_path'),
           (current_setting('default_transaction_isolation') IN ('read committed', 'read uncommitted')
             AND current_setting('default_transaction_read_only') = 'off' AND current_setting('client_encoding') = 'UTF8'
             AND (current_setting('statement_timeout') = '0'
               OR current_setting('statement_timeout')::interval >= '{SHORTEST_TIMEOUT}'))::int",
        tenant.join(", "),
        temporary.join(", ")
    )
}

impl Sessions for Postgres {
    fn transaction_rules(&self) -> TransactionRules {
        TransactionRules {
            errors_abort: true,
            scripts_are_transactions: true,
            implicit_commits: false,
            savepoints_begin: false,
            settings_readable_inside: false,
            begin_writing: "BEGIN",
            restart: Some("ROLLBACK AND CHAIN"),
        }
    }

    /// Two statements of one transaction see the same `now()`, and a failed transaction refuses both.
    fn in_transaction<'a>(&self, db: &'a mut dyn Executor) -> BoxFuture<'a, bool> {
        Box::pin(async {
            let Ok(first) = db.rows("SELECT now()").await else { return true };
            db.rows("SELECT now()").await.map_or(true, |second| second == first)
        })
    }

    fn settings<'a>(
        &self,
        db: &'a mut dyn Executor,
        tables: &'a [TableName],
        tenant_settings: &'a [String],
    ) -> BoxFuture<'a, QueryResult<Settings>> {
        Box::pin(async {
            let (row, is_tested) = TESTS.read::<17>(db, |test| settings_query(tables, tenant_settings, test)).await?;
            let [_, unusual, database, schemas, role, zone, formats, rest @ ..] = row;
            let [tenant, standby, encoding, shadowed, prepared, isolation, variables @ ..] = rest;
            let utc = ["UTC", "Etc/UTC", "GMT"].contains(&zone.as_str());
            Ok(Settings {
                formats: formats_with(format!("{} {formats}", if utc { "UTC" } else { &zone }), &unusual),
                standby: standby == "1",
                maybe_pooled: prepared != "1",
                // PostgreSQL runs `READ UNCOMMITTED` as `READ COMMITTED`.
                reads_committed: isolation.ends_with("committed"),
                unfit: [(encoding != "UTF8", NOT_UTF8), (shadowed == "1", SHADOWED), (!is_tested, UNLISTED)]
                    .iter()
                    .find(|(is, _)| *is)
                    .map(|(_, why)| *why),
                variables: variables.into(),
                database,
                schemas,
                role,
                utc,
                tenant,
                ..Settings::default()
            })
        })
    }

    fn presence(&self, process: u32) -> Option<Presence> {
        let tables = "hashtext('identity_cache_memory ' || current_setting('search_path'))";
        Some(Presence {
            announce: format!("SELECT pg_try_advisory_lock_shared({tables}, {process})"),
            others: format!(
                "SELECT 1 FROM pg_locks l JOIN pg_database d ON d.oid = l.database AND d.datname = current_database()
                 WHERE l.locktype = 'advisory' AND l.objsubid = 2 AND l.classid = {tables}::oid AND l.objid <> {process} LIMIT 1"
            ),
        })
    }

    fn needs_rechecking(&self) -> bool {
        true
    }

    /// Under `SERIALIZABLE` a read of the outbox would conflict with every trigger's insert, and abort
    /// other transactions.
    fn session_override(&self, home: &Settings, now: Option<&Settings>) -> Option<SessionOverride> {
        let wanted = variables(home)?;
        let as_at_home = now.is_some_and(|now| now.role == home.role && now.schemas == home.schemas);
        let current = now.and_then(variables);
        if as_at_home && current.as_ref().is_some_and(|current| current.ordinary) {
            return None;
        }
        let access = if now.unwrap_or(home).standby { "" } else { " READ WRITE" };
        let mut enter = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED{access}; SET LOCAL statement_timeout = '{SHORTEST_TIMEOUT}'; \
             SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL client_encoding = 'UTF8'"
        );
        if current.is_some_and(|current| current.session_user != wanted.session_user) {
            enter += &format!("; SET LOCAL SESSION AUTHORIZATION {}", self.quote(wanted.session_user));
        }
        if !as_at_home {
            let [role, path] = [wanted.role, wanted.search_path].map(|value| self.literal(value));
            enter += &format!("; SELECT set_config('role', {role}, true), set_config('search_path', {path}, true)");
        }
        Some(SessionOverride { enter, leave: "COMMIT".into() })
    }

    /// Statements that wait for a lock are left out, since they have sent no rows yet. For a session of another role,
    /// or one whose activity is not tracked, the server shows only its transaction id and whether it has a snapshot.
    fn running_writes<'a>(&self, db: &'a mut dyn Executor) -> BoxFuture<'a, QueryResult<Vec<RunningStatement>>> {
        let sql = "SELECT backend_xid::text, query,
              (extract(epoch FROM clock_timestamp() - query_start) * 1000000)::bigint::text
            FROM pg_stat_get_activity(NULL) WHERE backend_xid IS NOT NULL
              AND (state = 'active' OR (coalesce(state, 'disabled') = 'disabled' AND backend_xmin IS NOT NULL))
              AND wait_event_type IS DISTINCT FROM 'Lock'";
        Box::pin(async move { Ok(RunningStatement::from_rows(db.prepared(sql, &[]).await?)) })
    }

    fn has_log_positions(&self) -> bool {
        true
    }

    /// The insert position is used, since with `synchronous_commit` off a commit is seen before it is written.
    fn log_position<'a>(&self, primary: &'a mut dyn Executor) -> BoxFuture<'a, QueryResult<LogPosition>> {
        Box::pin(async {
            let sql = format!(
                "SELECT concat_ws(' ', {CLUSTER}, substr(pg_walfile_name(pg_current_wal_lsn()), 1, 8)), \
                 pg_current_wal_insert_lsn()::text"
            );
            let [history, offset] = primary.prepared_text_row(&sql).await?;
            Ok(LogPosition { history, offset })
        })
    }

    fn has_replayed<'a>(
        &self,
        replica: &'a mut dyn Executor,
        position: &'a LogPosition,
    ) -> BoxFuture<'a, QueryResult<Option<bool>>> {
        Box::pin(async {
            let sql = format!(
                "SELECT (pg_last_wal_replay_lsn() >= {BIND}::pg_lsn)::int \
                 FROM pg_control_checkpoint() c, pg_control_recovery() r WHERE pg_is_in_recovery() AND {BIND} = \
                 concat_ws(' ', {CLUSTER}, lpad(upper(to_hex(greatest(c.timeline_id, r.min_recovery_end_timeline))), 8, '0'))"
            );
            let values = [&position.offset, &position.history].map(|text| Value::Text(text.clone()));
            Ok(replica.prepared(&sql, &values).await?.first().map(|row| row[..] == [Value::Int(1)]))
        })
    }

    fn alias_type_query(&self, name: &TableName) -> Option<String> {
        Some(format!(
            "SELECT 1 FROM pg_type WHERE oid = to_regtype({}) AND typtype = 'd' AND typcategory NOT IN ('S', 'E')",
            self.literal(&self.table(name))
        ))
    }
}
