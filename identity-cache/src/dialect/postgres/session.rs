//! PostgreSQL's sessions.

use diesel::QueryResult;

use super::Postgres;
use crate::dialect::session::{NOT_UTF8, SHADOWED};
use crate::dialect::{Detour, Executor, OUTBOX, Sessions, Settings, Syntax, TransactionRules};
use crate::io_mode::BoxFuture;
use crate::key::TableName;

/// A `statement_timeout` below this could keep a page of the outbox from ever being read.
const SHORTEST_TIMEOUT: &str = "5s";

/// The session's [`Settings::variables`].
struct Variables<'a> {
    session_user: &'a str,
    role: &'a str,
    search_path: &'a str,
    /// A statement outside a transaction runs as ours need to.
    ordinary: bool,
}

fn variables(settings: &Settings) -> Option<Variables<'_>> {
    let [session_user, role, search_path, ordinary] = &settings.variables[..] else { return None };
    Some(Variables { session_user, role, search_path, ordinary: ordinary == "1" })
}

fn settings_query(tables: &[TableName], tenant_settings: &[String]) -> String {
    let unqualified = tables.iter().filter(|table| table.schema.is_none());
    let temporary: Vec<_> =
        unqualified.map(|table| Postgres.literal(&format!("pg_temp.{}", Postgres.quote(&table.name)))).collect();
    let value_of = |name: &String| format!("coalesce(current_setting({}, true), '')", Postgres.literal(name));
    let tenant: Vec<_> = tenant_settings.iter().map(value_of).collect();
    format!(
        "SELECT concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()), current_database(), to_regclass('{OUTBOX}')::oid),
           current_schemas(false)::text, current_user::text, current_setting('TimeZone'),
           concat_ws(' ', current_setting('DateStyle'), current_setting('IntervalStyle'), current_setting('bytea_output'),
             current_setting('extra_float_digits'), current_setting('default_text_search_config'),
             current_setting('lc_monetary'), current_setting('lc_numeric'), current_setting('lc_time')),
           ARRAY[{}]::text[]::text, pg_is_in_recovery()::int, current_setting('client_encoding'),
           (pg_my_temp_schema() <> 0 AND EXISTS (SELECT FROM unnest(ARRAY[{}]::text[]) t WHERE to_regclass(t) IS NOT NULL))::int,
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
            let sql = settings_query(tables, tenant_settings);
            let [database, schemas, role, zone, formats, tenant, standby, encoding, shadowed, variables @ ..] =
                db.prepared_text_row::<13>(&sql).await?;
            let utc = ["UTC", "Etc/UTC", "GMT"].contains(&zone.as_str());
            Ok(Settings {
                formats: format!("{} {formats}", if utc { "UTC" } else { &zone }),
                standby: standby == "1",
                unfit: [(encoding != "UTF8", NOT_UTF8), (shadowed == "1", SHADOWED)]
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

    fn needs_rechecking(&self) -> bool {
        true
    }

    /// Under `SERIALIZABLE` a read of the outbox would conflict with every trigger's insert, and abort
    /// other transactions.
    fn detour(&self, home: &Settings, now: Option<&Settings>) -> Option<Detour> {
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
        Some(Detour { enter, leave: "COMMIT".into() })
    }

    fn alias_type_query(&self, name: &TableName) -> Option<String> {
        Some(format!(
            "SELECT 1 FROM pg_type WHERE oid = to_regtype({}) AND typtype = 'd' AND typcategory NOT IN ('S', 'E')",
            self.literal(&self.table(name))
        ))
    }
}
