//! The sessions of MySQL and MariaDB.
//!
//! The queries here read no table, so they start no snapshot and leave a pending `SET TRANSACTION` in
//! force. `/*M! … */` is run by MariaDB alone, and `/*!80000 … */` by MySQL alone.

use diesel::QueryResult;

use super::Mysql;
use super::unusual::TESTS;
use crate::dialect::session::{DIRTY_READS, NOT_UTF8, Warnings, first_statement, formats_with, is_call, substitute};
use crate::dialect::unusual::UNLISTED;
use crate::dialect::{
    Diagnostics, Executor, Presence, Question, RunningStatement, SessionOverride, Sessions, Settings, Syntax, Token,
    TransactionRules,
};
use crate::io_mode::BoxFuture;
use crate::key::TableName;

const NO_LIMIT: &str = "18446744073709551615";

/// The variables that our queries depend on, each with the value that they need.
const NEEDED: [(&str, &str); 8] = [
    ("autocommit", "1"),
    ("sql_select_limit", NO_LIMIT),
    // `sql_big_selects` overrides `max_join_size`, which is left alone: setting that back would turn `sql_big_selects`
    // off.
    ("sql_big_selects", "1"),
    ("sql_safe_updates", "0"),
    ("time_zone", "'+00:00'"),
    ("character_set_client", "'utf8mb4'"),
    ("character_set_results", "'utf8mb4'"),
    ("collation_connection", "'utf8mb4_general_ci'"),
];

/// The first four are the isolation level, whether transactions are read-only, the current role and the
/// time limit of a statement. The values of [`NEEDED`] follow, as SQL.
const VARIABLES: &str = "/*M! @@tx_isolation, @@tx_read_only + 0, */ /*!80000 @@transaction_isolation, @@transaction_read_only + 0, */
    CURRENT_ROLE(), CAST(0 /*M! + @@max_statement_time */ /*!80000 + @@max_execution_time / 1000 */ AS CHAR),
    @@autocommit + 0, CAST(@@sql_select_limit AS CHAR), @@sql_big_selects + 0, @@sql_safe_updates + 0, QUOTE(@@time_zone),
    QUOTE(@@character_set_client), QUOTE(@@character_set_results), QUOTE(@@collation_connection)";

/// `FOUND_ROWS()` is left to the next query: MySQL 8 warns that it is deprecated, which would replace the count being saved.
const SAVE_COUNTS: &str = "SET @identity_cache_changed = ROW_COUNT(), \
    @identity_cache_warnings = @@warning_count, @identity_cache_errors = @@error_count";
const SAVED_COUNTS: &str =
    "SELECT @identity_cache_changed, FOUND_ROWS(), @identity_cache_warnings, @identity_cache_errors LIMIT 1";

/// A time limit below this many seconds could keep a page of the outbox from ever being read.
const SHORTEST_TIME_LIMIT: f64 = 5.0;

fn is_as_needed(name: &str, value: &str, needed: &str) -> bool {
    value == needed || (name == "collation_connection" && value.starts_with("'utf8mb4"))
}

/// The query is not kept prepared, since `DATABASE()` would go on returning the database that was current when it was
/// prepared.
async fn settings(db: &mut dyn Executor) -> QueryResult<Settings> {
    let query_with = |unusual: &str| {
        format!(
        "SELECT VERSION(), {unusual}, CURRENT_USER(),
           CONCAT(@@hostname, ' ', @@port, ' ', @@datadir, ' ', DATABASE()), DATABASE(), @@sql_mode, @@sql_auto_is_null + 0,
           CONCAT(@@lc_time_names, ' ', @@div_precision_increment), @@read_only + @@innodb_read_only > 0, @@completion_type,
           0 /*M!101108 + @@innodb_snapshot_isolation */, 0 /*M!100304 + (@@system_versioning_asof <> 'DEFAULT') */,
           {VARIABLES} LIMIT 1"
    )
    };
    let ([version, unusual, account, row @ ..], is_tested) = TESTS.read::<24>(db, query_with).await?;
    let [
        database,
        schemas,
        mode,
        auto_is_null,
        formats,
        standby,
        completion,
        snapshot_isolation,
        reads_past,
        variables @ ..,
    ] = row;
    let [isolation, _, role, _, autocommit, select_limit, _, _, zone, character_sets @ ..] = &variables;
    let utc = ["'+00:00'", "'UTC'"].contains(&zone.as_str());
    let objections = [
        (isolation == "READ-UNCOMMITTED", DIRTY_READS),
        (character_sets.iter().any(|name| !name.starts_with("'utf8mb4")), NOT_UTF8),
        (select_limit != NO_LIMIT, "`sql_select_limit` cuts its results short"),
        (reads_past == "1", "`system_versioning_asof` has it read the past"),
        (auto_is_null == "1", "`sql_auto_is_null` changes what `IS NULL` finds"),
        (
            mode.contains("PAD_CHAR_TO_FULL_LENGTH") || mode.contains("EMPTY_STRING_IS_NULL"),
            "its `sql_mode` changes text",
        ),
        (!is_tested, UNLISTED),
    ];
    Ok(Settings {
        formats: formats_with(format!("{} {formats}", if utc { "UTC" } else { zone }), &unusual),
        role: role.clone(),
        standby: standby == "1",
        unfit: objections.iter().find(|(holds, _)| *holds).map(|(_, why)| *why),
        reads_committed: isolation == "READ-COMMITTED",
        locks_check_snapshot: snapshot_isolation == "1",
        has_fleeting_warnings: !version.contains("MariaDB"),
        manual_commit: autocommit == "0",
        chains: completion == "CHAIN",
        maybe_pooled: false,
        refuses_unscoped: false,
        relations: 0,
        tenant: String::new(),
        variables: variables.into(),
        account,
        database,
        schemas,
        utc,
    })
}

fn set_role(role: &str) -> String {
    match role {
        "" | "NONE" => "SET ROLE NONE".into(),
        // MySQL gives a list of quoted names, and MariaDB one bare name.
        quoted if quoted.starts_with('`') && quoted.contains("`@`") => format!("SET ROLE {quoted}"),
        bare => format!("SET ROLE {}", Mysql.quote(bare)),
    }
}

/// A query that gives the rows of `SHOW WARNINGS`, or of `SHOW ERRORS`.
fn list_warnings(warnings: &Warnings, only_errors: bool) -> String {
    let wanted = warnings.listed.iter().filter(|[level, ..]| !only_errors || level == "Error");
    let row = |[level, code, message]: &[String; 3]| {
        format!(
            " UNION ALL SELECT {}, {}, {}",
            Mysql.literal(level),
            code.parse().unwrap_or(0u32),
            Mysql.literal(message)
        )
    };
    format!("SELECT '' AS Level, 0 AS Code, '' AS Message FROM DUAL WHERE FALSE{}", wanted.map(row).collect::<String>())
}

fn answer_show(sql: &str, warnings: &Warnings) -> Option<String> {
    let tokens = first_statement(sql, &Mysql);
    let counts = tokens.get(1)?.0.is("COUNT");
    let (subject, place) = tokens.get(if counts { 5 } else { 1 }).filter(|_| tokens[0].0.is("SHOW"))?;
    let query = match (counts, subject.is("WARNINGS"), subject.is("ERRORS")) {
        (_, false, false) => return None,
        (true, true, _) => format!("SELECT {} AS `@@session.warning_count`", warnings.count),
        (true, false, true) => format!("SELECT {} AS `@@session.error_count`", warnings.errors),
        (false, _, only_errors) => list_warnings(warnings, only_errors),
    };
    Some(query + &sql[place.end..])
}

/// The number of tokens in `@@name` or `@@session.name`, if `tokens` start with that.
fn variable_length(tokens: &[Token<'_>], name: &str) -> Option<usize> {
    match tokens {
        [Token::Mark(b'@'), Token::Mark(b'@'), word, ..] if word.is(name) => Some(3),
        [Token::Mark(b'@'), Token::Mark(b'@'), _, Token::Mark(b'.'), word, ..] if word.is(name) => Some(5),
        _ => None,
    }
}

impl Sessions for Mysql {
    fn transaction_rules(&self) -> TransactionRules {
        TransactionRules {
            errors_abort: false,
            scripts_are_transactions: false,
            implicit_commits: true,
            savepoints_begin: false,
            settings_readable_inside: true,
            begin_writing: "BEGIN",
            restart: Some("ROLLBACK AND CHAIN"),
        }
    }

    /// MariaDB has `@@in_transaction`. MySQL does not, so a savepoint is set and released, which succeeds only inside a
    /// transaction.
    fn in_transaction<'a>(&self, db: &'a mut dyn Executor) -> BoxFuture<'a, bool> {
        Box::pin(async {
            match db.prepared_text_row("SELECT 2 /*M! * 0 + @@in_transaction */ LIMIT 1").await {
                Ok([answer]) if answer != "2" => answer == "1",
                _ => db.script("SAVEPOINT identity_cache_probe; RELEASE SAVEPOINT identity_cache_probe").await.is_ok(),
            }
        })
    }

    fn settings<'a>(
        &self,
        db: &'a mut dyn Executor,
        _: &'a [TableName],
        _: &'a [String],
    ) -> BoxFuture<'a, QueryResult<Settings>> {
        Box::pin(settings(db))
    }

    /// Only MariaDB has writes that return rows, and only it has `TIME_MS`.
    fn running_writes<'a>(&self, db: &'a mut dyn Executor) -> BoxFuture<'a, QueryResult<Vec<RunningStatement>>> {
        // Unlike `INFO`, `INFO_BINARY` keeps the characters of four bytes.
        let sql = "SELECT '', '', '' FROM DUAL WHERE FALSE /*M! UNION ALL
            SELECT CAST(QUERY_ID AS CHAR), LEFT(CONVERT(INFO_BINARY USING utf8mb4), 1000), CAST(CEILING(TIME_MS * 1000) AS CHAR)
            FROM information_schema.PROCESSLIST WHERE INFO_BINARY IS NOT NULL AND ID <> CONNECTION_ID() */";
        Box::pin(async move { Ok(RunningStatement::from_rows(db.rows(sql).await?)) })
    }

    /// A named lock has only one holder, so each session takes two whose names include its connection id: one for this
    /// process, and one for any process. A session that holds only the second belongs to another process. That lock is
    /// tested twice, in case one of our own sessions ends between the tests.
    fn presence(&self, process: u32) -> Option<Presence> {
        let name = |owner: &str, session: &str| format!("CONCAT('identity_cache_memory {owner} ', {session})");
        let [ours, anyones] = [process.to_string(), "any".into()];
        let take = |owner| format!("GET_LOCK({}, 0)", name(owner, "CONNECTION_ID()"));
        let is_held = |owner| format!("IS_USED_LOCK({}) IS NOT NULL", name(owner, "id"));
        Some(Presence {
            announce: format!("SELECT {}, {} LIMIT 1", take(&ours), take(&anyones)),
            others: format!(
                "SELECT 1 FROM information_schema.processlist WHERE db = DATABASE() AND {any} AND NOT {} AND {any} LIMIT 1",
                is_held(&ours),
                any = is_held(&anyones)
            ),
        })
    }

    fn needs_rechecking(&self) -> bool {
        true
    }

    fn session_override(&self, home: &Settings, now: Option<&Settings>) -> Option<SessionOverride> {
        let now = now?;
        let [isolation, read_only, _, time_limit, values @ ..] = &now.variables[..] else { return None };
        let mut changes: Vec<(String, String)> = Vec::new();
        for ((name, needed), value) in
            NEEDED.iter().zip(values).filter(|((name, needed), value)| !is_as_needed(name, value, needed))
        {
            changes.push((format!("SET SESSION {name} = {needed}"), format!("SET SESSION {name} = {value}")));
        }
        // Outside a transaction even `SERIALIZABLE` reads without locks.
        if isolation == "READ-UNCOMMITTED" || read_only == "1" {
            let set =
                |level: &str, access: &str| format!("SET SESSION TRANSACTION ISOLATION LEVEL {level}, READ {access}");
            let as_it_was = set(&isolation.replace('-', " "), if read_only == "1" { "ONLY" } else { "WRITE" });
            changes.push((set("REPEATABLE READ", "WRITE"), as_it_was));
        }
        if let Some(limit) = time_limit.parse().ok().filter(|limit| *limit > 0.0 && *limit < SHORTEST_TIME_LIMIT) {
            let set = |seconds: f64| {
                format!(
                    "SET SESSION /*M! max_statement_time = {seconds} */ /*!80000 max_execution_time = {:.0} */",
                    seconds * 1e3
                )
            };
            changes.push((set(SHORTEST_TIME_LIMIT), set(limit)));
        }
        if now.role != home.role {
            changes.push((set_role(&home.role), set_role(&now.role)));
        }
        if now.schemas != home.schemas && !now.schemas.is_empty() && !home.schemas.is_empty() {
            changes.push((format!("USE {}", self.quote(&home.schemas)), format!("USE {}", self.quote(&now.schemas))));
        }
        let (enter, mut leave): (Vec<_>, Vec<_>) = changes.into_iter().unzip();
        leave.reverse();
        (!enter.is_empty()).then(|| SessionOverride { enter: enter.join("; "), leave: leave.join("; ") })
    }

    fn reads_reset_diagnostics(&self) -> bool {
        true
    }

    fn diagnostics<'a>(
        &self,
        db: &'a mut dyn Executor,
        session: &'a Settings,
    ) -> BoxFuture<'a, QueryResult<Diagnostics>> {
        Box::pin(async {
            let sql = if session.has_fleeting_warnings {
                // A prepared statement cannot read the warning counts, and an unprepared script returns no rows. So a
                // script saves them in user variables.
                db.script(SAVE_COUNTS).await?;
                SAVED_COUNTS
            } else {
                "SELECT ROW_COUNT(), FOUND_ROWS(), @@warning_count, @@error_count LIMIT 1"
            };
            let [changed_rows, found_rows, count, errors] =
                db.prepared_text_row(sql).await?.map(|number| number.parse().ok());
            let mut warnings = Warnings { count: count.unwrap_or(0), errors: errors.unwrap_or(0), listed: Vec::new() };
            if warnings.count > 0 && !session.has_fleeting_warnings {
                warnings.listed = db.texts("SHOW WARNINGS LIMIT 65535").await.unwrap_or_default();
            }
            Ok(Diagnostics { changed_rows, found_rows, warnings: Some(warnings) })
        })
    }

    fn answer_from(&self, question: &Question, saved: &Diagnostics) -> Option<String> {
        let sql = question.sql.as_str();
        // Turning on multi-statement mode resets `ROW_COUNT()` even without the cache, so the saved count does not
        // apply.
        let changed_rows = saved.changed_rows.filter(|_| !question.switches_mode);
        let warnings = saved.warnings.as_ref();
        warnings.and_then(|warnings| answer_show(sql, warnings)).or_else(|| {
            substitute(sql, self, |tokens| {
                let function = |name, value: Option<i64>| is_call(tokens, name).then_some(3).zip(value);
                let variable = |name, value: Option<i64>| variable_length(tokens, name).zip(value);
                function("ROW_COUNT", changed_rows)
                    .or(function("FOUND_ROWS", saved.found_rows))
                    .or(variable("warning_count", warnings.map(|warnings| warnings.count)))
                    .or(variable("error_count", warnings.map(|warnings| warnings.errors)))
            })
        })
    }
}
