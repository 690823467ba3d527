//! What succeeds without capture succeeds with it, and what is not safe to cache is not cached.

mod checks;
mod cost;
mod differential;
mod fingerprints;
mod limits;
mod locks;
mod log;
mod migrations;
mod mysql_log;
mod recoveries;
mod relay;
mod released;
mod repair;
mod replication;
mod results;
mod rights;
mod sessions;
mod upgrade;

pub(crate) mod support {
    use std::time::Duration;

    use diesel::connection::LoadConnection;
    use diesel::sql_types::{Nullable, Text};
    pub use identity_cache::bounds::Driver;
    pub use identity_cache::capture::{self, Relay};
    use identity_cache::{ConnectionManager, Pool};
    pub use identity_cache_test_servers::PostgresServer;

    pub use crate::support::*;

    pub type Pg = CachedConnection<PgConnection>;
    pub type Mysql = CachedConnection<MysqlConnection>;

    #[derive(QueryableByName)]
    pub struct Answer {
        #[diesel(sql_type = Nullable<Text>)]
        v: Option<String>,
    }

    /// SQL in a word, on a plain or a cached connection.
    pub trait Talk: SimpleConnection {
        /// The text column `v` of each row, with blanks between.
        fn try_ask(&mut self, sql: &str) -> QueryResult<String>;

        #[track_caller]
        fn ask(&mut self, sql: &str) -> String {
            self.try_ask(sql).unwrap()
        }

        #[track_caller]
        fn run(&mut self, sql: &str) {
            self.batch_execute(sql).unwrap();
        }
    }

    impl<C: LoadConnection<Backend: identity_cache::bounds::Backend>> Talk for C
    where
        Answer: QueryableByName<C::Backend>,
        C::Backend: diesel::expression::QueryMetadata<diesel::sql_types::Untyped>,
    {
        fn try_ask(&mut self, sql: &str) -> QueryResult<String> {
            let rows = diesel::sql_query(sql).load::<Answer>(self)?;
            Ok(rows.into_iter().map(|row| row.v.unwrap_or("NULL".into())).collect::<Vec<_>>().join(" "))
        }
    }

    /// A seeded database with capture installed.
    pub fn captured(engine: Engine) -> Database {
        let db = Database::seeded(engine);
        db.install_capture();
        db
    }

    /// The same, with the outbox of earlier releases in place of a log.
    pub fn with_outbox(engine: Engine) -> Database {
        let db = Database::seeded(engine);
        db.install_outbox();
        db
    }

    pub fn capturing() -> CacheBuilder {
        identity_cache_tests::stores::builder().capture(true)
    }

    pub const CHECK_INTERVAL: Duration = Duration::from_millis(400);

    /// A cache that notices a change to the schema almost at once.
    pub fn watchful() -> Cache {
        capturing().check_interval(CHECK_INTERVAL).build().unwrap()
    }

    pub fn plain<C: Connection>(db: &Database) -> C {
        let mut plain = C::establish(&db.url).unwrap();
        plain.batch_execute(db.engine.setup()).unwrap();
        plain
    }

    /// A cached connection to `url` that ran `setup` before it was wrapped, and a probe on it.
    pub fn probed<C: Driver>(url: &str, cache: &Cache, setup: &str) -> (CachedConnection<C>, Probe) {
        let mut plain = C::establish(url).unwrap();
        plain.batch_execute(setup).unwrap();
        let mut conn = CachedConnection::new(plain, cache.clone()).unwrap();
        let probe = Probe::default();
        conn.set_instrumentation(probe.clone());
        (conn, probe)
    }

    pub fn pool_of_one<C: Driver + diesel::r2d2::R2D2Connection>(
        url: &str,
        cache: &Cache,
        setup: &'static str,
    ) -> Pool<C> {
        let url = url.to_owned();
        let manager = ConnectionManager::with_connector(cache, move || {
            let mut plain = C::establish(&url)?;
            plain.batch_execute(setup)?;
            Ok(plain)
        });
        Pool::new(manager, |pool| pool.max_size(1)).unwrap()
    }

    /// What `work` returns, and how many queries it makes of the table `users`.
    pub fn counting<T>(probe: &Probe, work: impl FnOnce() -> T) -> (T, usize) {
        probe.take();
        let value = work();
        (value, probe.take().iter().filter(|sql| sql.contains("FROM users")).count())
    }

    /// The score of user 1.
    pub fn score<S: identity_cache::Source<Front = identity_cache::Blocking>>(source: &S) -> i32
    where
        User: identity_cache::bounds::Load<S::Backend>,
    {
        User::fetch(source, 1).unwrap().score
    }

    /// The score of user 1 as a process finds it that starts now on `store`, and whether that was a hit.
    pub fn score_in_new_process<C: Driver>(url: &str, store: &Map) -> (i32, bool)
    where
        User: identity_cache::bounds::Load<C::Backend>,
    {
        let (conn, _) = probed::<C>(url, &capturing().custom_store(store.clone()).build().unwrap(), "SELECT 1");
        (score(&conn), conn.cache().stats().hits == 1)
    }

    /// A server of the test's own, whose database `postgres` is seeded and has capture.
    pub fn own_server() -> PostgresServer {
        own_server_with(&[])
    }

    pub fn own_server_with(settings: &[&str]) -> PostgresServer {
        let server = PostgresServer::start(settings);
        let mut conn = PgConnection::establish(&server.url("postgres")).unwrap();
        conn.run(&identity_cache_tests::schema::script(Engine::Postgres));
        capture::install(&mut conn).unwrap();
        server
    }

    /// A database user who owns nothing, named after its database and dropped with this.
    pub struct Role<'a> {
        db: &'a Database,
        pub name: String,
        pub url: String,
    }

    impl<'a> Role<'a> {
        pub fn new(db: &'a Database, suffix: &str) -> Self {
            let name = format!("{}_{suffix}", db.name);
            db.run(&match db.engine {
                Engine::Mysql => format!("CREATE USER {name}@'127.0.0.1' IDENTIFIED BY 'x'"),
                _ => format!("CREATE ROLE {name} LOGIN PASSWORD 'x'; GRANT USAGE ON SCHEMA {} TO {name}", db.name),
            });
            let (scheme, rest) = db.url.split_once("://").unwrap();
            let url = format!("{scheme}://{name}:x@{}", rest.split_once('@').unwrap().1);
            let name = if db.engine == Engine::Mysql { format!("{name}@'127.0.0.1'") } else { name };
            Self { db, name, url }
        }

        /// Every right on the tables that there are now.
        pub fn with_all_tables(db: &'a Database, suffix: &str) -> Self {
            let role = Self::new(db, suffix);
            db.run(&match db.engine {
                Engine::Mysql => format!("GRANT ALL ON {}.* TO {}", db.name, role.name),
                _ => format!(
                    "GRANT ALL ON ALL TABLES IN SCHEMA {0} TO {1}; GRANT ALL ON ALL SEQUENCES IN SCHEMA {0} TO {1}",
                    db.name, role.name
                ),
            });
            role
        }
    }

    impl Drop for Role<'_> {
        fn drop(&mut self) {
            let _ = self.db.try_run(&match self.db.engine {
                Engine::Mysql => format!("DROP USER IF EXISTS {}", self.name),
                _ => format!("SET lock_timeout = '2s'; DROP OWNED BY {0} CASCADE; DROP ROLE {0}", self.name),
            });
        }
    }
}
