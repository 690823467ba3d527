//! Cached queries that use what only one database has: its routines, indexes on functions and materialized views.

use std::time::Duration;

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use diesel::r2d2::{ConnectionManager, Pool};
use diesel::sql_types::Text;
use identity_cache::bounds::Driver;
use identity_cache::prelude::*;
use identity_cache::{QueryExplanation, QueryRefusal, capture};
use identity_cache_tests::database::{Database, Engine};
use identity_cache_tests::eventually;
use identity_cache_tests::stores::{StoreKind, builder};

const CRATES: &str = "
    CREATE TYPE licence AS ENUM ('free', 'closed');
    CREATE FUNCTION dashless(text) RETURNS text IMMUTABLE LANGUAGE sql AS $$ SELECT replace($1, '-', '_') $$;
    CREATE FUNCTION canon(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RETURN dashless(lower($1)); END $$;
    CREATE TABLE crates (id INTEGER PRIMARY KEY, name VARCHAR(20), about TEXT, licence licence, uid UUID UNIQUE);
    CREATE UNIQUE INDEX by_name ON crates (canon(name));
    CREATE INDEX ON crates (lower(about));
    CREATE TABLE releases (id INTEGER PRIMARY KEY, crate_id INTEGER REFERENCES crates, number TEXT);
    INSERT INTO crates VALUES (1, 'a-b', 'fast parsers', 'free'), (2, 'c', 'slow', 'closed');
    INSERT INTO releases VALUES (1, 1, '1.0'), (2, 2, '2.0')";

#[derive(QueryableByName)]
struct Row {
    #[diesel(sql_type = Text)]
    t: String,
}

struct Stage {
    db: Database,
    cache: Cache,
}

impl Stage {
    fn postgres(more: &str) -> Self {
        let stage = Self::new(Engine::Postgres, &format!("{CRATES}; {more}"));
        capture::install_tables(&mut PgConnection::establish(&stage.db.url).unwrap(), ["crates", "releases"]).unwrap();
        stage
    }

    fn new(engine: Engine, script: &str) -> Self {
        let db = Database::empty(engine);
        db.run(script);
        let cache = builder().store(StoreKind::Memcached.url()).namespace(&db.name).capture(true).build().unwrap();
        Self { db, cache }
    }

    fn connect<C: Driver>(&self) -> CachedConnection<C> {
        CachedConnection::new(C::establish(&self.db.url).unwrap(), self.cache.clone()).unwrap()
    }

    /// The column `t` of a query, and whether that was a hit.
    fn read<C: Driver>(&self, conn: &CachedConnection<C>, sql: &str) -> (String, bool)
    where
        Row: QueryableByName<C::Backend>,
        C::Backend: diesel::expression::QueryMetadata<diesel::sql_types::Untyped>,
    {
        let before = self.cache.stats();
        let rows: Vec<Row> = diesel::sql_query(sql).fetch_cached(conn).unwrap();
        let change = self.cache.stats().since(&before);
        (Vec::from_iter(rows.into_iter().map(|row| row.t)).join(" "), change.misses + change.bypasses == 0)
    }
}

fn explain<C: Driver>(conn: &CachedConnection<C>, sql: &str) -> QueryExplanation {
    diesel::sql_query(sql).explain_cached(conn).unwrap()
}

#[test]
fn what_the_catalog_calls_immutable_is_cached_and_nothing_else() {
    let stage = Stage::postgres(
        "CREATE FUNCTION counted(text) RETURNS text STABLE LANGUAGE sql AS $$ SELECT count(*)::text FROM crates $$;
         CREATE FUNCTION dated(text, date DEFAULT current_date) RETURNS text IMMUTABLE LANGUAGE sql AS $$ SELECT $1 $$;
         CREATE FUNCTION padded(text, int DEFAULT 9) RETURNS text IMMUTABLE LANGUAGE sql AS $$ SELECT lpad($1, $2) $$;
         CREATE FUNCTION random(text) RETURNS text IMMUTABLE LANGUAGE sql AS $$ SELECT $1 $$;
         CREATE FUNCTION glued(text, text) RETURNS text IMMUTABLE LANGUAGE sql AS $$ SELECT concat($1, $2) $$;
         CREATE FUNCTION shaken(text, text) RETURNS text LANGUAGE sql AS $$ SELECT random()::text $$;
         CREATE OPERATOR <-> (LEFTARG = text, RIGHTARG = text, FUNCTION = glued);
         CREATE OPERATOR &&& (LEFTARG = text, RIGHTARG = text, FUNCTION = shaken);
         CREATE AGGREGATE glue(text) (SFUNC = glued, STYPE = text); CREATE AGGREGATE shake(text) (SFUNC = shaken, STYPE = text)",
    );
    let conn = stage.connect::<PgConnection>();
    let cached = [
        "canon(name)",
        &format!("{}.canon(name)", stage.db.name),
        "regexp_replace(name, 'a', 'b')",
        "name <-> about",
        "glue(name)",
        "padded(name)",
        "json_agg(c.*)::text",
        "row_to_json(c)::text",
        "(to_tsvector('english'::regconfig, about) @@ websearch_to_tsquery('english', 'parser'))::text",
        "ts_headline(about, 'fast'::tsquery)",
        "(licence = 'free'::licence)::text",
        "(SELECT string_agg(word, '+') FROM unnest(string_to_array(c.about, ' ')) word)",
    ];
    for expression in cached {
        let sql = format!("SELECT {expression} AS t FROM crates c WHERE id = 1");
        let (answer, _) = stage.read(&conn, &sql);
        assert_eq!(stage.read(&conn, &sql), (answer, true), "{}", explain(&conn, &sql));
    }
    for expression in [
        "counted(name)",
        "dated(name)",
        "random()",
        "name &&& about",
        "shake(name)",
        "current_setting('port')",
        "nextval('s')",
    ] {
        let refusal = explain(&conn, &format!("SELECT {expression} FROM crates")).refusal();
        assert_eq!(refusal, Some(QueryRefusal::Function), "{expression}");
    }
}

#[test]
fn a_changed_function_gives_new_answers_even_where_another_calls_it() {
    let stage = Stage::postgres("DROP INDEX by_name");
    let (sql, other) =
        ("SELECT canon(name) AS t FROM crates WHERE id = 1", "SELECT name AS t FROM crates WHERE id = 1");
    let mut conn = stage.connect::<PgConnection>();
    assert_eq!([sql, other].map(|sql| stage.read(&conn, sql).0), ["a_b", "a-b"]);
    conn.batch_execute("CREATE OR REPLACE FUNCTION dashless(text) RETURNS text IMMUTABLE LANGUAGE sql AS $$ SELECT replace($1, '-', '') $$").unwrap();
    assert_eq!([sql, other].map(|sql| stage.read(&conn, sql)), [("ab".into(), false), ("a-b".into(), true)]);
    conn.batch_execute("ALTER FUNCTION canon STABLE").unwrap();
    assert_eq!(explain(&conn, sql).refusal(), Some(QueryRefusal::Function));
}

#[test]
fn a_row_that_is_found_by_a_unique_function_is_pinned_until_it_loses_that_value() {
    let stage = Stage::postgres("");
    let mut conn = stage.connect::<PgConnection>();
    let sql =
        "SELECT r.number AS t FROM crates c JOIN releases r ON r.crate_id = c.id WHERE canon(c.name) = canon('A_B')";
    let pinned = "cached until a write to `crates` where id = 1, or to `releases` where crate_id = 1";
    assert_eq!(explain(&conn, sql).to_string(), pinned);
    let steps = [
        ("SELECT 1", "1.0", false),
        ("UPDATE crates SET about = '' WHERE id = 2; UPDATE releases SET number = '2.1' WHERE id = 2", "1.0", true),
        ("UPDATE crates SET name = 'gone' WHERE id = 1", "", false),
        ("UPDATE crates SET name = 'A-B' WHERE id = 2", "2.1", false),
        ("UPDATE crates SET about = '' WHERE id = 1", "2.1", true),
        ("UPDATE crates SET name = 'c' WHERE id = 2; UPDATE crates SET name = 'a_b' WHERE id = 1", "1.0", false),
        (
            "DROP INDEX by_name; UPDATE crates SET name = 'a-b' WHERE id = 2; DELETE FROM releases WHERE id = 9",
            "1.0 2.1",
            false,
        ),
    ];
    for (write, answer, is_hit) in steps {
        conn.batch_execute(write).unwrap();
        assert_eq!(stage.read(&conn, sql), (answer.into(), is_hit), "{write}");
        assert_eq!(stage.read(&conn, sql), (answer.into(), true), "{write}");
    }
}

#[test]
fn an_indexed_lower_case_is_a_key_and_a_uuid_is_shown_as_one() {
    let stage = Stage::postgres("");
    let conn = stage.connect::<PgConnection>();
    let by_about = explain(&conn, "SELECT 1 FROM crates WHERE lower(about) = lower('Slow')");
    assert_eq!(by_about.to_string(), "cached until a write to `crates` where about = \"Slow\"");
    let uid = uuid::Uuid::new_v4();
    let by_uid = diesel::sql_query("SELECT 1 FROM crates WHERE uid = $1").bind::<diesel::sql_types::Uuid, _>(uid);
    assert_eq!(by_uid.explain_cached(&conn).unwrap().dependencies()[0].values, [uid.to_string()]);
}

#[test]
fn a_materialized_view_is_cached_only_for_an_age() {
    let stage = Stage::postgres("CREATE MATERIALIZED VIEW names AS SELECT name::text AS t FROM crates");
    let conn = stage.connect::<PgConnection>();
    let query = || diesel::sql_query("SELECT t FROM names ORDER BY t");
    assert_eq!(query().explain_cached(&conn).unwrap().refusal(), Some(QueryRefusal::MaterializedView));
    let year = Duration::from_secs(365 * 24 * 3600);
    for _ in 0..2 {
        assert_eq!(query().cache_for(year).fetch_cached::<Row>(&conn).unwrap().len(), 2);
    }
    assert_eq!(stage.cache.stats().hits, 1);

    let secret = capture::Table::new("crates").secret(["name"]);
    capture::install_tables(&mut PgConnection::establish(&stage.db.url).unwrap(), [secret]).unwrap();
    let explanation = query().cache_for(year).explain_cached(&stage.connect::<PgConnection>()).unwrap();
    assert_eq!(explanation.refusal(), Some(QueryRefusal::Secret));
}

#[test]
fn a_models_secret_holds_for_its_table_under_another_spelling() {
    let stage = Stage::new(Engine::Sqlite, &crate::parcels::parcel_script(Engine::Sqlite));
    capture::install_tables(&mut SqliteConnection::establish(&stage.db.url).unwrap(), ["main.Couriers"]).unwrap();
    let report = capture::check(&stage.cache, &mut SqliteConnection::establish(&stage.db.url).unwrap()).unwrap();
    assert!(report.to_string().contains("a secret column of `main.Couriers`"), "{report}");
}

#[test]
fn a_view_is_not_served_to_a_role_that_may_not_select_it_nor_over_row_security() {
    let stage = Stage::postgres(
        "CREATE VIEW names AS SELECT name::text AS t FROM crates; CREATE VIEW numbers AS SELECT number FROM releases;
         ALTER TABLE releases ENABLE ROW LEVEL SECURITY",
    );
    let role = &stage.db.name;
    stage.db.run(&format!(
        "CREATE ROLE {role} LOGIN; GRANT USAGE ON SCHEMA {role} TO {role}; GRANT SELECT ON ALL TABLES IN SCHEMA {role} TO {role}"
    ));
    let owner = stage.connect::<PgConnection>();
    assert_eq!(explain(&owner, "SELECT * FROM numbers").refusal(), Some(QueryRefusal::View));
    stage.read(&owner, "SELECT t FROM names");

    let as_role = || {
        let url = stage.db.url.replace("options=", &format!("options=-crole%3D{role}%20"));
        CachedConnection::new(PgConnection::establish(&url).unwrap(), stage.cache.clone()).unwrap()
    };
    assert!(stage.read(&as_role(), "SELECT t FROM names").1);
    stage.db.run(&format!("REVOKE SELECT ON names FROM {role}"));
    let error = diesel::sql_query("SELECT t FROM names").fetch_cached::<Row>(&as_role()).err().unwrap();
    assert!(error.to_string().contains("permission denied"), "{error}");
}

#[test]
fn an_inspection_does_not_wait_for_a_migration_that_has_locked_a_views_table() {
    let stage = Stage::postgres("CREATE VIEW names AS SELECT name::text AS t FROM crates");
    let mut migration = PgConnection::establish(&stage.db.url).unwrap();
    migration.batch_execute("BEGIN; LOCK crates").unwrap();
    let conn = stage.connect::<PgConnection>();
    assert!(explain(&conn, "SELECT 1 FROM releases").is_cached() && !explain(&conn, "SELECT t FROM names").is_cached());
}

#[test]
fn on_mysql_a_deterministic_function_is_cached_unless_it_reads_and_a_search_unless_it_is_scored() {
    let function =
        |name: &str, body: &str| format!("CREATE FUNCTION {name}(x TEXT) RETURNS TEXT DETERMINISTIC RETURN {body}");
    let stage = Stage::new(
        Engine::Mysql,
        "CREATE TABLE crates (id INTEGER PRIMARY KEY, name VARCHAR(20), FULLTEXT (name)); INSERT INTO crates VALUES (1, 'fast-parser')",
    );
    let bodies = [
        ("canon", "REPLACE(x, '-', '_')"),
        ("counted", "(SELECT max(name) FROM crates)"),
        ("timed", "NOW()"),
        ("own", "@x"),
    ];
    bodies.iter().for_each(|(name, body)| stage.db.run(&function(name, body)));
    capture::install_tables(&mut MysqlConnection::establish(&stage.db.url).unwrap(), ["crates"]).unwrap();
    let conn = stage.connect::<MysqlConnection>();
    let is_cached = bodies.map(|(name, _)| explain(&conn, &format!("SELECT {name}(name) FROM crates")).is_cached());
    assert_eq!(is_cached, [true, false, false, false]);

    let sql = "SELECT canon(name) AS t FROM crates WHERE MATCH (name) AGAINST ('parser' IN BOOLEAN MODE)";
    assert_eq!([(); 2].map(|()| stage.read(&conn, sql)), [("fast_parser".into(), false), ("fast_parser".into(), true)]);
    assert!(!explain(&conn, "SELECT MATCH (name) AGAINST ('parser') FROM crates").is_cached());
    stage.db.run(&format!("DROP FUNCTION canon; {}", function("canon", "UPPER(x)")));
    assert_eq!(stage.read(&stage.connect::<MysqlConnection>(), sql).0, "FAST-PARSER");
}

#[test]
fn a_refusal_is_counted_under_its_label() {
    let stage = Stage::postgres("");
    let conn = stage.connect::<PgConnection>();
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || {
        [(); 2].map(|()| stage.read(&conn, "SELECT now()::text AS t FROM crates"))
    });
    let text = recorder.handle().render();
    assert!(text.contains("identity_cache_query_refusals_total{reason=\"clock\"} 2\n"), "{text}");
}

/// The path that the guide recommends, in two processes that were running before the tables were named.
macro_rules! on_attached_pools {
    ($connection:ty, $engine:expr) => {{
        type C = $connection;
        let engine = $engine;
        let db = Database::empty(engine);
        db.run(
            "CREATE TABLE writers (id INTEGER PRIMARY KEY, bio TEXT); CREATE TABLE essays (id INTEGER PRIMARY KEY, writer_id INTEGER);
             INSERT INTO writers VALUES (1, '0'), (2, 'other'); INSERT INTO essays VALUES (1, 1)",
        );
        db.install_capture();
        let start = || {
            let cache = Cache::builder().capture(true).in_process(8 << 20).check_interval(Duration::from_millis(200)).build().unwrap();
            cache.attach(Pool::builder().max_size(2).build(ConnectionManager::<C>::new(&db.url)).unwrap()).unwrap()
        };
        let [here, there] = [start(), start()];
        let mut writer = C::establish(&db.url).unwrap();
        writer.batch_execute(engine.setup()).unwrap();
        writer.set_instrumentation(here.cache().instrumentation());
        capture::install_tables(&mut C::establish(&db.url).unwrap(), ["writers", "essays"]).unwrap();

        let query = || diesel::sql_query("SELECT w.bio AS t FROM essays e JOIN writers w ON w.id = e.writer_id WHERE e.id = 1");
        let bio = |source: &identity_cache::Attached<_>| query().fetch_cached_first::<Row>(source).unwrap().t;
        for round in 1..=10 {
            for source in [&here, &there] {
                let hits = source.cache().stats().local_hits;
                eventually("it is a hit", || bio(source) == (round - 1).to_string() && source.cache().stats().local_hits > hits);
            }
            writer.batch_execute(&format!("UPDATE writers SET bio = '{round}' WHERE id = 1")).unwrap();
            assert_eq!(bio(&here), round.to_string());
        }
    }};
}

#[test]
fn attached_pools_learn_of_named_tables_and_see_their_own_writes_to_them_at_once() {
    on_attached_pools!(PgConnection, Engine::Postgres);
    on_attached_pools!(MysqlConnection, Engine::Mysql);
    on_attached_pools!(SqliteConnection, Engine::Sqlite);
}
