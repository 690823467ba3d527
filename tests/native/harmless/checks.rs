//! How soon a running process notices a change that fires no trigger, and what that costs.

use identity_cache::Computed;

use identity_cache_tests::probe::concerns_session;

use super::support::*;
use crate::attached::support::{own_pool, sleepy};

/// It gives every user a new bio, and fires no trigger.
const MIGRATION: &str =
    "ALTER TABLE users RENAME COLUMN bio TO former_bio; ALTER TABLE users ADD bio text DEFAULT 'new'";

fn bio<S: identity_cache::Source<Front = identity_cache::Blocking>>(source: &S) -> Option<String>
where
    User: identity_cache::bounds::Load<S::Backend>,
{
    User::fetch(source, 1).unwrap().bio.clone()
}

#[test]
fn a_migration_through_a_wrapped_connection_shows_at_once() {
    for_each_engine!(|engine, C| {
        for capture in [true, false] {
            let db = if capture { captured(engine) } else { Database::seeded(engine) };
            let cache = sleepy().capture(capture).build().unwrap();
            let pool = pool_of_one::<C>(&db.url, &cache, engine.setup());
            let mut migrator = connect::<C>(&db, &cache);
            assert_eq!(bio(&pool), None);
            migrator.transaction(|conn| conn.batch_execute(MIGRATION)).unwrap_or_else(|error| {
                assert_eq!(engine, Engine::Mysql, "{error}");
            });
            assert_eq!([bio(&pool), bio(&pool)], [Some("new".into()), Some("new".into())]);
            assert_eq!(cache.stats().hits, 1);
        }
    });
}

#[test]
fn a_migration_through_an_instrumented_connection_shows_at_once() {
    for_each_engine!(|engine, C| {
        let db = captured(engine);
        let cache = sleepy().build().unwrap();
        let pool = own_pool::<C>(&db.url, &cache, &Probe::default());
        let attached = cache.attach(pool.clone()).unwrap();
        let source = pool.clone();
        let compute = move |ids: Vec<i32>, (): ()| {
            let found = users::table.filter(users::id.eq_any(ids)).filter(users::bio.is_not_null());
            Ok(found.select((users::id, users::bio.assume_not_null())).load::<(i32, String)>(&mut source.get()?)?)
        };
        let computed = Computed::builder(&cache, "bio").depends_on::<User>().build(compute).unwrap();
        assert_eq!((bio(&attached), computed.get(1).unwrap()), (None, None));
        pool.get().unwrap().run(MIGRATION);
        assert_eq!(computed.get(1).unwrap(), Some("new".into()));
        assert_eq!([bio(&attached), bio(&attached)], [Some("new".into()), Some("new".into())]);
        assert_eq!(computed.get(1).unwrap(), Some("new".into()));
    });
}

#[test]
fn a_migration_by_another_client_is_noticed_by_one_statement_and_upkeep_is_not() {
    // The shared server's catalog changes all the time.
    let server = own_server();
    for_each_engine!(|engine, C| {
        let db = (engine != Engine::Postgres).then(|| captured(engine));
        let url = db.as_ref().map_or(server.url("postgres"), |db| db.url.clone());
        let mut other = C::establish(&url).unwrap();
        let (conn, probe) = probed::<C>(&url, &watchful(), engine.setup());
        assert_eq!(bio(&conn), None);
        other.run(if engine == Engine::Mysql { "ANALYZE TABLE users" } else { "UPDATE shops SET name = 'a'" });
        if engine == Engine::Postgres {
            other.run("VACUUM ANALYZE users");
        }
        probe.take();
        let mut statements = Vec::new();
        eventually("the database is checked", || {
            assert_eq!(bio(&conn), None);
            statements = probe.take();
            !statements.is_empty()
        });
        let is_of_settings = |sql: &&String| concerns_session(sql) && !sql.contains("information_schema.columns");
        assert_eq!(statements.iter().filter(|sql| !is_of_settings(sql)).count(), 1, "{statements:#?}");

        other.run(MIGRATION);
        let mut checks = 0;
        eventually("the migration shows", || {
            let bio = bio(&conn);
            checks += usize::from(!probe.take().is_empty());
            bio.is_some()
        });
        assert_eq!(checks, 1);
    });
}

#[test]
fn a_load_that_was_prepared_before_a_migration_does_not_fail_after_it() {
    let db = Database::seeded(Engine::Postgres);
    let mut conn: Pg = connect(&db, &sleepy().capture(false).build().unwrap());
    assert_eq!(bio(&conn), None);
    conn.run("ALTER TABLE users ALTER bio TYPE varchar(9) USING 'new'");
    assert_eq!(bio(&conn), Some("new".into()));
}

#[test]
fn a_truncation_that_fires_no_trigger_is_noticed() {
    let db = captured(Engine::Mysql);
    let pool = pool_of_one::<MysqlConnection>(&db.url, &watchful(), "SELECT 1");
    assert!(Like::fetch_exists(&pool, 1).unwrap());
    db.run("TRUNCATE likes");
    eventually("the table is empty", || !Like::fetch_exists(&pool, 1).unwrap());

    let db = Database::empty(Engine::Postgres);
    db.run("CREATE TABLE likes (id int PRIMARY KEY, variant_id int) PARTITION BY RANGE (id)");
    db.install_capture();
    db.run("CREATE TABLE later PARTITION OF likes DEFAULT; INSERT INTO likes VALUES (1, 1)");
    let conn: Pg = connect(&db, &watchful());
    assert!(Like::fetch_exists(&conn, 1).unwrap());
    db.run("TRUNCATE later");
    eventually("the partition is empty", || !Like::fetch_exists(&conn, 1).unwrap());
}
