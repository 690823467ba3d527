//! Capture that is installed with no call to `install`.

use diesel_migrations::FileBasedMigrations;

use super::support::*;

const LIKES: &str = "CREATE TABLE likes (id INTEGER PRIMARY KEY, variant_id INTEGER NOT NULL)";

#[test]
fn migrations_leave_capture_installed_even_if_one_fails() {
    for_each_engine!(|engine, C| {
        let folder = tempfile::tempdir().unwrap();
        let add = |name: &str, sql: &str| {
            std::fs::create_dir(folder.path().join(name)).unwrap();
            std::fs::write(folder.path().join(name).join("up.sql"), sql).unwrap();
        };
        add("1_likes", LIKES);
        add("2_broken", "CREATE TABLE");
        let db = Database::empty(engine);
        let run =
            || capture::run_pending_migrations(&mut plain::<C>(&db), FileBasedMigrations::from_path(&folder).unwrap());
        assert!(run().unwrap_err().to_string().contains("2_broken"));
        let mut conn = connect::<C>(&db, &capturing().build().unwrap());
        assert!(!Like::fetch_exists(&conn, 1).unwrap());
        conn.run("INSERT INTO likes VALUES (1, 1)");
        assert!(Like::fetch_exists(&conn, 1).unwrap());

        std::fs::write(folder.path().join("2_broken/up.sql"), "CREATE TABLE mended (id INTEGER)").unwrap();
        assert_eq!(run().unwrap(), ["2".into()]);
    });
}

#[test]
fn a_process_installs_capture_when_it_opens_and_after_a_migration() {
    for_each_engine!(|engine, C| {
        let db = Database::empty(engine);
        db.run(LIKES);
        let cache = capturing().repair_capture(true).check_interval(CHECK_INTERVAL).build().unwrap();
        let pool = pool_of_one::<C>(&db.url, &cache, engine.setup());
        db.run(&format!("DROP TABLE likes; {LIKES}"));
        let mut id = 0;
        eventually("the new table is cached, and its writes are expired", || {
            id += 1;
            let hits = cache.stats().hits;
            let is_cached =
                [(); 2].map(|()| Like::fetch_exists(&pool, id).unwrap()) == [false; 2] && cache.stats().hits > hits;
            pool.get().unwrap().run(&format!("INSERT INTO likes VALUES ({id}, 1)"));
            is_cached && Like::fetch_exists(&pool, id).unwrap()
        });
    });
}

#[test]
fn a_role_that_may_not_install_capture_is_told_so_and_refused_as_before() {
    let db = Database::seeded(Engine::Postgres);
    let role = Role::with_all_tables(&db, "app");
    let cache = capturing().repair_capture(true).build().unwrap();
    let warnings = logs::warnings(|| {
        let refusal = Pg::new(PgConnection::establish(&role.url).unwrap(), cache).unwrap_err();
        assert!(refusal.to_string().contains("capture::install"), "{refusal}");
    });
    assert!(matches!(&warnings[..], [only] if only.contains("could not be repaired")), "{warnings:?}");
}
