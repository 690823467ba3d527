//! What a server has recorded of its statements and its tables.

#![cfg_attr(not(any(feature = "postgres", feature = "mysql")), allow(dead_code))]

use std::collections::{BTreeMap, HashMap, HashSet};

use diesel::QueryableByName;
use diesel::sql_types::{BigInt, Double, Text};

use crate::database::{Connection, Database};
use crate::failure::{Failure, Result};

/// One statement, with its constants taken out, and its totals since the statistics were reset.
#[derive(Debug, Default, QueryableByName)]
pub struct Statement {
    #[diesel(sql_type = Text, column_name = statement_text)]
    pub sql: String,
    #[diesel(sql_type = BigInt)]
    pub calls: i64,
    #[diesel(sql_type = Double)]
    pub milliseconds: f64,
    /// How many rows it has returned, or changed.
    #[diesel(sql_type = BigInt, column_name = row_count)]
    pub rows: i64,
}

impl Statement {
    /// Its keywords and names in lower case, without quotes or comments.
    pub fn words(&self) -> impl Iterator<Item = String> {
        let mut rest = self.sql.as_str();
        std::iter::from_fn(move || {
            loop {
                let first = rest.chars().next()?;
                let is_word = |letter: char| letter.is_alphanumeric() || letter == '_' || letter == '$';
                let (word, after) = match first {
                    '"' | '`' => rest[1..].split_once(first)?,
                    '/' if rest.starts_with("/*") => ("", rest.split_once("*/")?.1),
                    '-' if rest.starts_with("--") => ("", rest.split_once('\n')?.1),
                    '.' => rest.split_at(1),
                    _ if is_word(first) => rest.split_at(rest.find(|letter| !is_word(letter)).unwrap_or(rest.len())),
                    _ => ("", &rest[first.len_utf8()..]),
                };
                rest = after;
                if !word.is_empty() {
                    return Some(word.to_lowercase());
                }
            }
        })
    }

    pub fn is_read(&self) -> bool {
        self.words().next().is_some_and(|first| first == "select" || first == "with")
            && self.written_tables().is_empty()
    }

    /// The tables that it writes, in lower case and without their schemas.
    pub fn written_tables(&self) -> Vec<String> {
        let words = Vec::from_iter(self.words());
        let word = |at: usize| words.get(at).map_or("", String::as_str);
        let is_write_at = |at: &usize| match word(*at) {
            "insert" | "delete" | "merge" => true,
            "replace" => *at == 0,
            // It also stands in `FOR UPDATE`, `DO UPDATE` and `ON DUPLICATE KEY UPDATE`.
            "update" => *at == 0 || !matches!(word(at - 1), "for" | "do" | "key" | "then"),
            _ => false,
        };
        let target = |at: usize| {
            let at = (at + 1..).find(|at| !matches!(word(*at), "into" | "from" | "only" | "ignore"))?;
            Some(word(if word(at + 1) == "." { at + 2 } else { at }).to_owned())
        };
        (0..words.len()).filter(is_write_at).filter_map(target).collect()
    }
}

/// What the planner knows of one table.
#[derive(Debug, Default)]
pub struct TableSize {
    pub rows: f64,
    /// How many different values each column has, where that is known.
    pub distinct: HashMap<String, f64>,
}

/// By the names that `install` takes.
pub type Tables = BTreeMap<String, TableSize>;

#[derive(Default)]
pub struct Recorded {
    pub statements: Vec<Statement>,
    pub tables: Tables,
    /// The bare names of the tables and views, in lower case.
    pub relations: HashSet<String>,
}

/// One column of a table, or a view.
#[derive(QueryableByName)]
struct Column {
    /// With the schema, unless statements find it without.
    #[diesel(sql_type = Text)]
    full_name: String,
    #[diesel(sql_type = Text)]
    bare_name: String,
    /// Negative for a view.
    #[diesel(sql_type = Double)]
    table_rows: f64,
    #[diesel(sql_type = Text)]
    column_name: String,
    #[diesel(sql_type = Double)]
    distinct_values: f64,
}

impl Recorded {
    fn of(mut statements: Vec<Statement>, columns: Vec<Column>) -> Self {
        // The cache's own statements are no application's.
        statements.retain(|statement| statement.calls > 0 && !statement.sql.contains("identity_cache_"));
        let mut recorded = Self { statements, ..Self::default() };
        for column in columns.into_iter().filter(|column| !column.bare_name.starts_with("identity_cache_")) {
            recorded.relations.insert(column.bare_name.to_lowercase());
            if column.table_rows >= 0.0 {
                let table = recorded.tables.entry(column.full_name).or_default();
                table.rows = column.table_rows;
                table
                    .distinct
                    .extend((column.distinct_values > 0.0).then_some((column.column_name, column.distinct_values)));
            }
        }
        recorded
    }
}

pub fn read(database: &mut Database) -> Result<Recorded> {
    match &mut database.connection {
        #[cfg(feature = "postgres")]
        Connection::Postgres(connection) => of_postgres(connection),
        #[cfg(feature = "mysql")]
        Connection::Mysql(connection) => of_mysql(connection),
        #[cfg(feature = "sqlite")]
        Connection::Sqlite(_) => Err(Failure::new(
            "SQLite keeps no statistics of its statements",
            "give each query to `identity-cache explain`, or read `Cache::query_stats` in the application",
        )),
    }
}

#[cfg(feature = "postgres")]
fn of_postgres(connection: &mut diesel::PgConnection) -> Result<Recorded> {
    use diesel::{OptionalExtension, RunQueryDsl};

    let cure = "add `pg_stat_statements` to `shared_preload_libraries`, restart the server, run `CREATE EXTENSION \
                pg_stat_statements`, and let the application work for a while";
    let schema = "(SELECT extnamespace::regnamespace::text FROM pg_extension WHERE extname = 'pg_stat_statements')";
    let schema = diesel::select(diesel::dsl::sql::<diesel::sql_types::Nullable<Text>>(schema));
    let schema = schema.get_result::<Option<String>>(connection).optional()?.flatten();
    let schema = schema.ok_or_else(|| Failure::new("this database does not have `pg_stat_statements`", cure))?;
    let statements: Vec<Statement> = diesel::sql_query(format!(
        "SELECT query AS statement_text, sum(calls)::int8 AS calls, sum(total_exec_time + total_plan_time) AS milliseconds,
           sum(rows)::int8 AS row_count
         FROM {schema}.pg_stat_statements s JOIN pg_database d ON d.oid = s.dbid AND d.datname = current_database()
         WHERE query IS NOT NULL GROUP BY query"
    ))
    .load(connection)
    .map_err(|error| Failure::new(format!("`pg_stat_statements` cannot be read: {error}"), cure))?;
    if statements.iter().any(|statement| statement.sql == "<insufficient privilege>") {
        eprintln!(
            "warning: other roles' statements are hidden; to count them, connect as a member of `pg_read_all_stats`"
        );
    }
    let columns = diesel::sql_query(
        "SELECT CASE WHEN pg_table_is_visible(c.oid) THEN '' ELSE n.nspname || '.' END || c.relname AS full_name,
           c.relname::text AS bare_name, coalesce(s.attname::text, '') AS column_name,
           CASE WHEN c.relkind IN ('r', 'p') THEN size.n ELSE -1 END AS table_rows,
           coalesce(CASE WHEN s.n_distinct < 0 THEN -s.n_distinct * size.n ELSE s.n_distinct END, 0)::float8 AS distinct_values
         FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
           LEFT JOIN pg_stats s ON (s.schemaname, s.tablename) = (n.nspname, c.relname),
           LATERAL (SELECT greatest(c.reltuples, pg_stat_get_live_tuples(c.oid))::float8 AS n) size
         WHERE c.relkind IN ('r', 'p', 'v', 'm') AND NOT c.relispartition AND has_schema_privilege(n.oid, 'USAGE')
           AND n.nspname !~ '^(pg_|information_schema$)'
           AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')",
    );
    Ok(Recorded::of(statements, columns.load(connection)?))
}

#[cfg(feature = "mysql")]
fn of_mysql(connection: &mut diesel::MysqlConnection) -> Result<Recorded> {
    use diesel::RunQueryDsl;

    let cure = "start the server with `performance_schema = ON` and `performance_schema_consumer_events_statements_current = ON`, \
                grant this user `SELECT` on `performance_schema.*`, and let the application work for a while";
    let unreadable = |error| Failure::new(format!("the statement digests cannot be read: {error}"), cure);
    // Without this consumer, which MariaDB leaves off, no prepared statement is counted.
    let is_on = "(SELECT COUNT(*) FROM performance_schema.setup_consumers \
                  WHERE name = 'events_statements_current' AND enabled = 'YES')";
    if diesel::select(diesel::dsl::sql::<BigInt>(is_on)).get_result::<i64>(connection).map_err(unreadable)? == 0 {
        return Err(Failure::new("this server does not count its statements", cure));
    }
    // Diesel prepares its statements, and the server counts those apart from the digests, and only while they stay prepared.
    let mut statements: Vec<Statement> = diesel::sql_query(
        "SELECT statement_text, CAST(SUM(calls) AS SIGNED) AS calls, SUM(picoseconds) / 1e9 AS milliseconds,
           CAST(SUM(row_count) AS SIGNED) AS row_count
         FROM (SELECT CONVERT(digest_text USING utf8mb4) AS statement_text, count_star AS calls, sum_timer_wait AS picoseconds,
                 sum_rows_sent + sum_rows_affected AS row_count
               FROM performance_schema.events_statements_summary_by_digest WHERE schema_name = DATABASE() AND digest_text <> ''
               UNION ALL SELECT CONVERT(p.sql_text USING utf8mb4), p.count_execute, p.sum_timer_execute, p.sum_rows_sent + p.sum_rows_affected
               FROM performance_schema.prepared_statements_instances p
                 JOIN performance_schema.threads t ON t.thread_id = p.owner_thread_id AND t.processlist_db = DATABASE()) s
         GROUP BY statement_text",
    )
    .load(connection)
    .map_err(unreadable)?;
    // A full table counts each further statement in one row that has no digest.
    let overflow = "(SELECT COUNT(*) FROM performance_schema.events_statements_summary_by_digest WHERE digest IS NULL)";
    if diesel::select(diesel::dsl::sql::<BigInt>(overflow)).get_result::<i64>(connection)? > 0 {
        eprintln!(
            "warning: the server's table of digests is full, so newer statements are missing; to start it afresh, run \
             `TRUNCATE performance_schema.events_statements_summary_by_digest`"
        );
    }
    statements.iter_mut().for_each(|statement| statement.sql = from_digest(&statement.sql));
    let columns = diesel::sql_query(
        "SELECT t.table_name AS full_name, t.table_name AS bare_name, COALESCE(s.column_name, '') AS column_name,
           IF(t.table_type = 'VIEW', -1e0, COALESCE(t.table_rows, 0) + 0e0) AS table_rows,
           COALESCE(s.cardinality, 0) + 0e0 AS distinct_values
         FROM information_schema.tables t LEFT JOIN information_schema.statistics s
           ON s.table_schema = DATABASE() AND BINARY s.table_name = BINARY t.table_name AND s.seq_in_index = 1
         WHERE t.table_schema = DATABASE()",
    );
    Ok(Recorded::of(statements, columns.load(connection)?))
}

/// A digest has a blank between all tokens, which a function's name cannot have after it, and dots for a list of values.
#[cfg(feature = "mysql")]
fn from_digest(digest: &str) -> String {
    let replacements = [("(...)", "(?)"), (", ...", ""), (" . ", ".")];
    let text = replacements.iter().fold(digest.to_owned(), |text, (digested, sql)| text.replace(digested, sql));
    let mut sql = String::new();
    for (place, piece) in text.split(" (").enumerate() {
        if place > 0 {
            close_up_call(&mut sql);
        }
        sql += piece;
    }
    sql
}

/// Adds a bracket to `sql`. A name before it is a function's, which a digest has in quotes unless it is a keyword.
#[cfg(feature = "mysql")]
fn close_up_call(sql: &mut String) {
    let last = sql.rsplit([' ', '(']).next().unwrap_or_default().to_owned();
    let before = sql[..sql.len() - last.len()].trim_end().rsplit(' ').next().unwrap_or_default();
    let is_keyword =
        "SELECT FROM WHERE JOIN ON AND OR NOT IN EXISTS AS VALUES USING UNION ALL BY HAVING WHEN THEN ELSE"
            .split(' ')
            .any(|keyword| keyword.eq_ignore_ascii_case(&last));
    if is_keyword
        || before.eq_ignore_ascii_case("INTO")
        || !last.ends_with(|end: char| end.is_alphanumeric() || end == '`')
    {
        return sql.push_str(" (");
    }
    sql.truncate(sql.len() - last.len());
    sql.push_str(last.trim_matches('`'));
    sql.push('(');
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_statement_is_told_by_what_it_writes() {
        let cases: [(&str, &[&str]); 7] = [
            (r#"UPDATE "shop"."Order Lines" SET a = $1"#, &["order lines"]),
            ("/* insert */ INSERT IGNORE INTO `t` VALUES (?) ON DUPLICATE KEY UPDATE a = ?", &["t"]),
            ("WITH gone AS (DELETE FROM ONLY a RETURNING *) INSERT INTO b SELECT * FROM gone", &["a", "b"]),
            ("INSERT INTO t VALUES ($1) ON CONFLICT (id) DO UPDATE SET a = $2", &["t"]),
            ("SELECT replace(a, $1, $2) FROM t FOR UPDATE", &[]),
            ("SELECT é FROM \"unfinished", &[]),
            ("", &[]),
        ];
        for (sql, tables) in cases {
            assert_eq!(Statement { sql: sql.into(), ..Statement::default() }.written_tables(), tables, "{sql}");
        }
    }

    #[cfg(feature = "mysql")]
    #[test]
    fn a_digest_becomes_a_statement_again() {
        let digest = "SELECT COUNT ( * ) , `lower` ( `t` . `a` ) FROM `t` WHERE ( `b` IN (...) AND `c` = ( ? ) )";
        assert_eq!(
            from_digest(digest),
            "SELECT COUNT( * ) , lower( `t`.`a` ) FROM `t` WHERE ( `b` IN (?) AND `c` = ( ? ) )"
        );
    }
}
