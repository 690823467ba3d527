//! A database of its own for each test, and a plain connection to it as the oracle.

use std::process::Command;
use std::sync::Mutex;

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use diesel::sql_types::BigInt;

use crate::unique_name;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Engine {
    Postgres,
    Mysql,
    Sqlite,
}

enum Plain {
    #[cfg(feature = "postgres")]
    Postgres(PgConnection),
    #[cfg(feature = "mysql")]
    Mysql(MysqlConnection),
    Sqlite(SqliteConnection),
}

macro_rules! with_plain {
    ($database:expr, |$connection:ident| $work:expr) => {
        match &mut *$database.plain.lock().unwrap_or_else(std::sync::PoisonError::into_inner) {
            #[cfg(feature = "postgres")]
            Plain::Postgres($connection) => $work,
            #[cfg(feature = "mysql")]
            Plain::Mysql($connection) => $work,
            Plain::Sqlite($connection) => $work,
        }
    };
}

pub struct Database {
    pub engine: Engine,
    pub url: String,
    pub name: String,
    plain: Mutex<Plain>,
    _folder: Option<tempfile::TempDir>,
}

#[derive(QueryableByName)]
struct Number {
    #[diesel(sql_type = BigInt)]
    n: i64,
}

impl Database {
    /// On PostgreSQL it is a schema, which is far quicker to make.
    pub fn empty(engine: Engine) -> Self {
        let (name, mut folder) = (unique_name(), None);
        let (url, plain) = match engine {
            #[cfg(feature = "postgres")]
            Engine::Postgres => {
                let server = crate::server_url("IDENTITY_CACHE_POSTGRES");
                let join = if server.contains('?') { '&' } else { '?' };
                let url =
                    format!("{server}{join}options=-csearch_path%3D{name},public%20-cclient_min_messages%3Derror");
                let mut plain = PgConnection::establish(&url).unwrap();
                plain.batch_execute(&format!("CREATE SCHEMA {name}")).unwrap();
                (url, Plain::Postgres(plain))
            }
            #[cfg(feature = "mysql")]
            Engine::Mysql => {
                let server = crate::server_url("IDENTITY_CACHE_MYSQL");
                let mut plain = MysqlConnection::establish(&server).unwrap();
                plain.batch_execute(&format!("CREATE DATABASE {name} COLLATE utf8mb4_general_ci; USE {name}")).unwrap();
                (format!("{}/{name}", server.rsplit_once('/').unwrap().0), Plain::Mysql(plain))
            }
            Engine::Sqlite => {
                let url = folder.insert(tempfile::tempdir().unwrap()).path().join("test.db").display().to_string();
                let mut plain = SqliteConnection::establish(&url).unwrap();
                plain.batch_execute(&format!("{}; PRAGMA journal_mode = WAL", engine.setup())).unwrap();
                (url, Plain::Sqlite(plain))
            }
            #[cfg(not(all(feature = "postgres", feature = "mysql")))]
            other => panic!("this build of the tests leaves out {other:?}"),
        };
        Self { engine, url, name, plain: Mutex::new(plain), _folder: folder }
    }

    /// With the tables and rows of [`schema`](crate::schema).
    pub fn seeded(engine: Engine) -> Self {
        let database = Self::empty(engine);
        database.run(&database.in_own_dialect(&crate::schema::script(engine)));
        database
    }

    /// Oracle's MySQL has another name for MariaDB's exact collation.
    pub fn in_own_dialect(&self, sql: &str) -> String {
        if self.is_mariadb() { sql.into() } else { sql.replace("utf8mb4_nopad_bin", "utf8mb4_0900_bin") }
    }

    /// For PostgreSQL. It replaces whatever an interrupted run left under that name.
    pub fn rename_schema(&mut self, name: &str) {
        self.run(&format!(
            "DROP SCHEMA IF EXISTS {name} CASCADE; ALTER SCHEMA {} RENAME TO {name}; SET search_path = {name}",
            self.name
        ));
        (self.url, self.name) = (self.url.replace(&self.name, name), name.into());
    }

    /// Writes behind the cache's back.
    #[track_caller]
    pub fn run(&self, sql: &str) {
        self.try_run(sql).unwrap();
    }

    pub fn try_run(&self, sql: &str) -> QueryResult<()> {
        with_plain!(self, |connection| connection.batch_execute(sql))
    }

    /// The column `n` of a query.
    #[track_caller]
    pub fn numbers(&self, sql: &str) -> Vec<i64> {
        let cast = if self.engine == Engine::Mysql { "SIGNED" } else { "BIGINT" };
        let query = diesel::sql_query(sql.replacen("SELECT ", "SELECT CAST(", 1).replacen(
            " FROM ",
            &format!(" AS {cast}) AS n FROM "),
            1,
        ));
        with_plain!(self, |connection| query.load::<Number>(connection)).unwrap().into_iter().map(|row| row.n).collect()
    }

    /// `Engine::Mysql` is that, or else Oracle's MySQL.
    pub fn is_mariadb(&self) -> bool {
        self.engine == Engine::Mysql && self.numbers("SELECT VERSION() LIKE '%MariaDB%' FROM DUAL") == [1]
    }

    pub fn outbox_rows(&self) -> i64 {
        self.numbers("SELECT count(*) FROM identity_cache_outbox")[0]
    }

    pub fn install_capture(&self) {
        with_plain!(self, |connection| identity_cache::capture::install(connection)).unwrap();
    }

    /// As on a database where an earlier release has installed capture, which keeps its outbox.
    pub fn install_outbox(&self) {
        self.run(&self.engine.outbox_definition());
        self.install_capture();
    }

    /// The table that the triggers of a new installation write to.
    pub fn changes_table(&self) -> &'static str {
        if self.engine == Engine::Mysql { "identity_cache_outbox" } else { "identity_cache_log" }
    }

    /// How many changes those triggers have recorded. It does not count the row that a log starts with.
    pub fn recorded_changes(&self) -> i64 {
        self.numbers(&format!("SELECT count(*) FROM {} WHERE plan <> ''", self.changes_table()))[0]
    }

    /// A query for the numbers from 1 to `last`, as column `n` of table `numbers`.
    pub fn series(&self, last: usize) -> String {
        match self.engine {
            Engine::Postgres => format!("generate_series(1, {last}) AS numbers(n)"),
            Engine::Mysql if self.is_mariadb() => format!("(SELECT seq AS n FROM seq_1_to_{last}) AS numbers"),
            Engine::Mysql => format!(
                "(SELECT n FROM JSON_TABLE(CONCAT('[', REPEAT('0,', {last} - 1), '0]'), '$[*]' COLUMNS (n FOR ORDINALITY)) AS s) AS numbers"
            ),
            Engine::Sqlite => {
                format!(
                    "(WITH RECURSIVE s(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s WHERE n < {last}) SELECT n FROM s) AS numbers"
                )
            }
        }
    }

    /// Writes with the database's own command-line client.
    #[track_caller]
    pub fn run_in_client(&self, sql: &str) {
        let status = match self.engine {
            Engine::Postgres => {
                Command::new("psql").args(["-Xq", "-v", "ON_ERROR_STOP=1", &self.url, "-c", sql]).status()
            }
            Engine::Sqlite => Command::new("sqlite3").args(["-cmd", ".timeout 10000", &self.url, sql]).status(),
            Engine::Mysql => self.mysql_client("mariadb").args(["-e", sql]).status(),
        };
        assert!(status.unwrap().success());
    }

    /// One of MariaDB's programs, with the arguments that lead it to this database.
    pub fn mysql_client(&self, program: &str) -> Command {
        let (user, place) = self.url.trim_start_matches("mysql://").rsplit_once('@').unwrap();
        let (user, password) = user.split_once(':').unwrap_or((user, ""));
        let (host, port) = place.split('/').next().unwrap().rsplit_once(':').unwrap();
        let mut command = Command::new(program);
        command.args(["--no-defaults", "-h", host, "-P", port, "-u", user, &self.name]).env("MYSQL_PWD", password);
        command
    }
}

impl Engine {
    /// Makes the outbox of earlier releases. Where `install` finds that, it makes no log.
    pub fn outbox_definition(self) -> String {
        let create = "CREATE TABLE IF NOT EXISTS identity_cache_outbox";
        let columns = "writer BIGINT NOT NULL, plan TEXT NOT NULL, old_keys TEXT, new_keys TEXT";
        match self {
            Self::Postgres => format!(
                "{create} (id BIGINT NOT NULL, {columns}, record BIGINT,
                   created TIMESTAMPTZ NOT NULL DEFAULT clock_timestamp(), PRIMARY KEY (writer, id))"
            ),
            Self::Sqlite => format!(
                "{create} (id INTEGER PRIMARY KEY AUTOINCREMENT, {columns}, created REAL NOT NULL DEFAULT (julianday('now')))"
            ),
            Self::Mysql => format!(
                "{create} (id BIGINT NOT NULL AUTO_INCREMENT PRIMARY KEY, {columns}, record BIGINT,
                   created TIMESTAMP(3) NOT NULL DEFAULT CURRENT_TIMESTAMP(3), KEY by_writer (writer, id), KEY by_record (record))
                 DEFAULT CHARSET = ascii"
            ),
        }
    }

    /// What each connection runs first.
    pub fn setup(self) -> &'static str {
        match self {
            Self::Sqlite => "PRAGMA foreign_keys = ON; PRAGMA synchronous = OFF; PRAGMA busy_timeout = 20000",
            Self::Postgres | Self::Mysql => "SELECT 1",
        }
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        // A failed test may still hold locks, which must not make the run hang.
        let sql = match self.engine {
            Engine::Postgres => format!("SET lock_timeout = '2s'; DROP SCHEMA {} CASCADE", self.name),
            Engine::Mysql => format!("SET lock_wait_timeout = 2; DROP DATABASE {}", self.name),
            Engine::Sqlite => return,
        };
        let _ = self.try_run(&sql);
    }
}
