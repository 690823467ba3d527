//! Changes of schema under installed triggers, and under running processes.

use super::support::*;

/// The change is refused in words that name the cache, or else the write after it succeeds and is recorded.
fn write_after<C: Driver>(db: &Database, change: &str, write: &str) {
    // This session has run the triggers before the change, and has their plans.
    let mut veteran: C = plain(db);
    veteran
        .batch_execute("UPDATE users SET score = 0; UPDATE likes SET id = id; DELETE FROM shops WHERE id = 404")
        .unwrap();
    if let Err(refusal) = db.try_run(change) {
        return assert!(refusal.to_string().contains("identity_cache"), "{change}: {refusal}");
    }
    for mut conn in [veteran, plain(db)] {
        conn.batch_execute("BEGIN").unwrap();
        conn.batch_execute(write).unwrap_or_else(|error| panic!("after {change}: {error}"));
        conn.batch_execute("ROLLBACK").unwrap();
    }
    let before = db.recorded_changes();
    db.run(write);
    assert!(db.recorded_changes() > before, "after {change}, a write went unrecorded");
}

#[test]
fn no_accepted_change_of_schema_makes_a_write_fail() {
    for_each_engine!(|engine, C| {
        let mut changes = vec![
            ("ALTER TABLE users RENAME COLUMN email TO address", "UPDATE users SET score = 1"),
            ("ALTER TABLE users DROP COLUMN host", "DELETE FROM users"),
            ("ALTER TABLE users RENAME TO people", "INSERT INTO people (email) VALUES ('new')"),
            ("ALTER TABLE likes RENAME TO votes", "DELETE FROM shops"),
            ("DROP TABLE likes", "DELETE FROM shops"),
            ("ALTER TABLE variants RENAME COLUMN product_id TO item", "DELETE FROM shops"),
        ];
        changes.extend(match engine {
            Engine::Postgres => vec![
                ("ALTER TABLE likes ALTER id TYPE bigint", "UPDATE likes SET variant_id = 2"),
                (
                    "ALTER TABLE users ALTER status DROP DEFAULT, ALTER status TYPE int USING 1",
                    "UPDATE users SET status = 2",
                ),
            ],
            Engine::Mysql => vec![
                ("ALTER TABLE seos MODIFY product_id VARCHAR(9)", "UPDATE seos SET product_id = 'no number'"),
                ("ALTER TABLE reviews DROP FOREIGN KEY reviews_ibfk_1, DROP COLUMN product_id", "DELETE FROM products"),
                ("ALTER TABLE variants RENAME INDEX product_id TO renamed", "DELETE FROM products"),
            ],
            Engine::Sqlite => vec![],
        });
        for (change, write) in changes {
            write_after::<C>(&captured(engine), change, write);
        }
    });
}

#[test]
fn a_trigger_that_cannot_read_its_keys_expires_the_whole_table() {
    for_each_engine!(|engine, C| {
        let db = captured(engine);
        let mut conn = connect::<C>(&db, &capturing().build().unwrap());
        assert_eq!(OldUser::fetch(&conn, 1).unwrap().email, "a");
        db.run("ALTER TABLE users RENAME COLUMN host TO server");
        conn.run("UPDATE users SET email = 'b' WHERE id = 1");
        assert_eq!(OldUser::fetch(&conn, 1).unwrap().email, "b");
    });
}

#[test]
fn writes_go_on_when_their_schema_is_renamed_and_install_follows_it() {
    let mut db = captured(Engine::Postgres);
    db.run("UPDATE users SET score = 1 WHERE id = 1");
    db.rename_schema(&format!("{}_renamed", db.name));
    db.run("UPDATE users SET score = 2 WHERE id = 1");
    assert_eq!(db.numbers("SELECT count(*) FROM identity_cache_outbox WHERE new_keys IS NULL"), [1]);
    db.install_capture();
    assert_eq!(
        db.numbers("SELECT count(*) FROM pg_trigger WHERE tgrelid = 'users'::regclass AND NOT tgisinternal"),
        [5]
    );
    let mut conn: Pg = connect(&db, &capturing().build().unwrap());
    assert_eq!(score(&conn), 2);
    conn.run("UPDATE users SET score = 3");
    assert_eq!(score(&conn), 3);
}

#[test]
fn after_a_key_is_widened_install_makes_old_sessions_exact_again() {
    let db = with_outbox(Engine::Postgres);
    let whole_tables = || db.numbers("SELECT count(*) FROM identity_cache_outbox WHERE new_keys IS NULL")[0];
    db.run("UPDATE seos SET words = 'a'; ALTER TABLE seos ALTER product_id TYPE bigint; UPDATE seos SET words = 'b'");
    assert_eq!(whole_tables(), 1);
    capture::install(&mut plain::<PgConnection>(&db)).unwrap();
    db.run("UPDATE seos SET words = 'c'");
    assert_eq!(whole_tables(), 1);
}

#[test]
fn reverting_the_migration_under_later_triggers_breaks_no_write() {
    for_each_engine!(|engine, C| {
        let db = Database::seeded(engine);
        db.run("ALTER TABLE coupons RENAME TO later");
        let migration = capture::migration(&mut plain::<C>(&db)).unwrap();
        db.run(&migration.up);
        db.run("ALTER TABLE later RENAME TO coupons");
        db.install_capture();
        if let Err(refusal) = db.try_run(&migration.down) {
            assert!(
                engine == Engine::Sqlite && refusal.to_string().contains("identity_cache::capture::uninstall"),
                "{refusal}"
            );
        }
        db.run("INSERT INTO coupons (exact) VALUES ('x')");
    });
}

fn drop_changes_table(engine: Engine) -> &'static str {
    match engine {
        Engine::Postgres => "DROP TABLE identity_cache_log CASCADE",
        Engine::Mysql => "DROP TABLE identity_cache_outbox",
        Engine::Sqlite => "DROP TABLE identity_cache_log",
    }
}

fn objects(db: &Database) -> i64 {
    let ours = "LIKE 'identity_cache%'";
    let counts = match db.engine {
        Engine::Postgres => vec![
            format!("pg_proc WHERE pronamespace = current_schema()::regnamespace AND proname {ours}"),
            format!("pg_class WHERE relnamespace = current_schema()::regnamespace AND relname {ours}"),
        ],
        Engine::Mysql => vec![
            format!("information_schema.triggers WHERE trigger_schema = DATABASE() AND trigger_name {ours}"),
            format!("information_schema.tables WHERE table_schema = DATABASE() AND table_name {ours}"),
        ],
        Engine::Sqlite => vec![format!("sqlite_master WHERE name {ours}")],
    };
    counts.iter().map(|from| db.numbers(&format!("SELECT count(*) FROM {from}"))[0]).sum()
}

#[test]
fn install_mends_any_damage_and_uninstall_leaves_nothing() {
    for_each_engine!(|engine, C| {
        let mut damages = vec![
            drop_changes_table(engine),
            "DROP TABLE identity_cache_plans",
            "DELETE FROM identity_cache_plans",
            "DROP TABLE identity_cache_namespaces",
            "DROP TABLE coupons",
            "ALTER TABLE coupons RENAME TO vouchers",
        ];
        if engine == Engine::Postgres {
            damages.extend([
                "DROP FUNCTION identity_cache_changes",
                "DROP VIEW identity_cache_outbox",
                "DROP TABLE identity_cache_log_1",
                "DROP SEQUENCE identity_cache_log_lease",
                "ALTER TABLE users DISABLE TRIGGER USER",
            ]);
        }
        let db = captured(engine);
        for damage in damages {
            println!("{damage}");
            db.run("CREATE TABLE IF NOT EXISTS coupons (id INTEGER, blind TEXT, exact TEXT, price NUMERIC, active BOOLEAN)");
            db.install_capture();
            db.run(damage);
            // SQLite's triggers cannot guard against it.
            if engine != Engine::Sqlite {
                db.run("UPDATE users SET score = score + 1");
            }
            db.install_capture();
            let cache = capturing().build().unwrap();
            let mut conn = connect::<C>(&db, &cache);
            let before = score(&conn);
            conn.run("UPDATE users SET score = score + 1");
            assert_eq!((score(&conn), cache.stats().bypasses), (before + 1, 0));
        }
        db.run("DROP TABLE seos; ALTER TABLE notes RENAME TO memos; DROP TABLE identity_cache_plans");
        assert!(objects(&db) > 0);
        capture::uninstall(&mut plain::<C>(&db)).unwrap();
        assert_eq!(objects(&db), 0);
    });
}

#[test]
fn install_inside_a_raw_transaction_does_not_commit_it() {
    let db = Database::seeded(Engine::Postgres);
    let mut conn: PgConnection = plain(&db);
    conn.run("BEGIN");
    capture::install(&mut conn).unwrap();
    conn.run("ROLLBACK");
    assert_eq!(objects(&db), 0);
}

/// Ways in which the writes to `users` come to go unrecorded.
fn lapses(engine: Engine) -> Vec<&'static str> {
    match engine {
        Engine::Postgres => vec![
            "ALTER TABLE users DISABLE TRIGGER USER",
            "ALTER TABLE users DISABLE TRIGGER USER; ALTER TABLE users ENABLE TRIGGER USER; SET session_replication_role = replica",
            "DO $$ BEGIN EXECUTE (SELECT format('CREATE OR REPLACE FUNCTION %s() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
               AS %L', tgfoid::regproc, 'BEGIN RETURN NULL; END') FROM pg_trigger WHERE tgrelid = 'users'::regclass AND tgtype = 16); END $$",
            drop_changes_table(engine),
        ],
        Engine::Mysql => vec![
            "CREATE TABLE copy LIKE users; INSERT INTO copy SELECT * FROM users; RENAME TABLE users TO old, copy TO users",
            drop_changes_table(engine),
        ],
        Engine::Sqlite => vec![
            "CREATE TRIGGER quiet AFTER UPDATE ON users BEGIN SELECT RAISE(IGNORE); END",
            "BEGIN; CREATE TABLE copy AS SELECT * FROM users; DROP TABLE users; ALTER TABLE copy RENAME TO users; COMMIT",
        ],
    }
}

#[test]
fn a_running_process_reads_a_table_from_the_database_while_its_writes_go_unrecorded() {
    for_each_engine!(|engine, C| {
        let db = captured(engine);
        let without_relay = capturing().relay(false).check_interval(std::time::Duration::from_millis(400));
        let pools =
            [watchful(), without_relay.build().unwrap()].map(|cache| pool_of_one::<C>(&db.url, &cache, "SELECT 1"));
        let lone = connect::<C>(&db, &watchful());
        let caches = [pools[0].cache(), pools[1].cache(), lone.cache()];
        let scores = || [score(&pools[0]), score(&pools[1]), score(&lone)];
        let uncached = || caches.map(|cache| cache.stats().uncached_tables > 0);
        let mut written = 0;
        for lapse in lapses(engine) {
            println!("{lapse}");
            eventually("all are hits", || {
                let before = caches.map(Cache::stats);
                scores() == [written; 3]
                    && caches.iter().zip(before).all(|(cache, before)| cache.stats().since(&before).hits == 1)
            });
            db.run(lapse);
            eventually("all have noticed", || (scores(), uncached()).1 == [true; 3]);
            written += 1;
            db.run(&format!("UPDATE users SET score = {written}"));
            assert_eq!(scores(), [written; 3]);

            db.install_capture();
            eventually("all cache it again", || (scores(), uncached()).1 == [false; 3]);
        }
    });
}

#[test]
fn a_lapse_gives_one_warning_and_its_end_drops_what_others_have_cached_meanwhile() {
    let db = captured(Engine::Postgres);
    let store = Map::default();
    let [watcher, sleeper] = [capturing().check_interval(std::time::Duration::from_millis(1)), capturing()]
        .map(|builder| connect::<PgConnection>(&db, &builder.custom_store(store.clone()).build().unwrap()));
    let rechecked = |what: &dyn Fn() -> bool| eventually("it inspects", || (score(&watcher), what()).1);
    db.run("ALTER TABLE users DISABLE TRIGGER USER");
    let warnings = logs::warnings(|| {
        rechecked(&|| watcher.cache().stats().uncached_tables == 1);
        (0..5).for_each(|_| _ = score(&watcher));
    });
    assert!(
        matches!(&warnings[..], [only] if only.contains("`users` is read from the database") && only.contains("disabled")),
        "{warnings:?}"
    );

    assert_eq!(score(&sleeper), 0);
    db.run(
        "UPDATE users SET score = 1; DO $$ DECLARE name text; BEGIN
           FOR name IN SELECT tgname FROM pg_trigger WHERE tgrelid = 'users'::regclass AND NOT tgisinternal LOOP
             EXECUTE 'ALTER TABLE users ENABLE ALWAYS TRIGGER ' || name; END LOOP; END $$",
    );
    rechecked(&|| watcher.cache().stats().uncached_tables == 0);
    assert_eq!((score(&watcher), score(&sleeper)), (1, 1));
}

#[test]
fn partitions_are_watched_too() {
    let db = Database::empty(Engine::Postgres);
    db.run(
        "CREATE TABLE likes (id int PRIMARY KEY, variant_id int) PARTITION BY RANGE (id);
         CREATE TABLE early PARTITION OF likes FOR VALUES FROM (0) TO (10);
         CREATE TABLE late PARTITION OF likes FOR VALUES FROM (10) TO (20); INSERT INTO likes VALUES (1, 1), (11, 1)",
    );
    db.install_capture();
    let mut conn: Pg = connect(&db, &watchful());
    let count = |conn: &Pg| Like::fetch_multi(conn, [1, 11]).unwrap().len();
    assert_eq!(count(&conn), 2);
    conn.run("TRUNCATE early");
    assert_eq!((count(&conn), conn.cache().stats().bypasses), (1, 0));

    db.run("ALTER TABLE likes DETACH PARTITION late");
    eventually("the detached rows are gone", || count(&conn) == 0);
    db.run("ALTER TABLE early DISABLE TRIGGER USER; INSERT INTO likes VALUES (1, 1)");
    eventually("the unrecorded row shows", || count(&conn) == 1 && conn.cache().stats().uncached_tables == 1);
    db.install_capture();
    eventually("it is cached again", || count(&conn) == 1 && conn.cache().stats().uncached_tables == 0);
}

/// Before version 18 a generated column can only be stored, which must work as well.
#[test]
fn an_index_on_a_generated_column_is_expired_row_by_row() {
    let db = Database::empty(Engine::Postgres);
    let version = db.numbers("SELECT setting::int FROM pg_settings WHERE name = 'server_version_num'")[0];
    let kind = if version >= 180_000 { "VIRTUAL" } else { "STORED" };
    db.run(&format!(
        "CREATE TABLE likes (id int PRIMARY KEY, half int, variant_id int GENERATED ALWAYS AS (half * 2) {kind});
         INSERT INTO likes VALUES (1, 1), (2, 3)"
    ));
    db.install_capture();
    let (mut conn, probe) = probed::<PgConnection>(&db.url, &capturing().build().unwrap(), "SELECT 1");
    let liking = |conn: &Pg, variant| Like::fetch_id_by_variant_id(conn, variant).unwrap();
    assert_eq!([2, 4, 6].map(|variant| liking(&conn, variant)), [vec![1], vec![], vec![2]]);
    conn.run("UPDATE likes SET half = 2 WHERE id = 1");
    probe.take();
    assert_eq!(([2, 4, 6].map(|variant| liking(&conn, variant)), probe.take().len()), ([vec![], vec![1], vec![2]], 2));
}

#[test]
fn writes_are_recorded_and_expired_though_they_do_not_move_the_log() {
    let db = with_outbox(Engine::Postgres);
    db.run("ALTER TABLE identity_cache_outbox SET UNLOGGED; ALTER TABLE users SET UNLOGGED");
    let mut conn: Pg = connect(&db, &capturing().build().unwrap());
    conn.run(&format!("INSERT INTO users (email) SELECT n FROM {}", db.series(3000)));
    assert_eq!(score(&conn), 0);
    conn.run("UPDATE users SET score = 1 WHERE id = 1");
    assert_eq!(score(&conn), 1);
}
