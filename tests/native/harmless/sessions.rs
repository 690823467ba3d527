//! Settings that change what a query returns.

use super::support::*;

const POLICY: &str = "ALTER TABLE products ENABLE ROW LEVEL SECURITY;
    CREATE POLICY own ON products USING (shop_id::text = current_setting('app.shop', true))";

fn visible<S: identity_cache::Source<Backend = diesel::pg::Pg, Front = identity_cache::Blocking>>(
    source: &S,
) -> Vec<i32> {
    Product::fetch_multi(source, [1, 2, 3]).unwrap().iter().map(|product| product.id).collect()
}

#[test]
fn a_table_with_row_security_and_all_that_embeds_it_are_read_from_the_database() {
    for capture in [true, false] {
        let db = if capture { captured(Engine::Postgres) } else { Database::seeded(Engine::Postgres) };
        let role = Role::with_all_tables(&db, "app");
        db.run(POLICY);
        let cache = capturing().capture(capture).build().unwrap();
        let mut opened = Vec::new();
        let warnings =
            logs::warnings(|| opened.extend([(); 2].map(|()| probed::<PgConnection>(&role.url, &cache, "SELECT 1"))));
        assert!(
            matches!(&warnings[..], [only] if only.contains("`products`") && only.contains("row-level security")),
            "{warnings:?}"
        );
        let (conn, probe) = &mut opened[0];
        for (shop, products) in [(1, vec![1, 2]), (2, vec![3])] {
            conn.run(&format!("SET app.shop = {shop}"));
            assert_eq!(Shop::fetch(conn, 1).unwrap().products().len(), if shop == 1 { 2 } else { 0 });
            assert_eq!(visible(conn), products);
        }
        assert_eq!(counting(probe, || (score(conn), score(conn))).1, 1);
        assert_eq!(cache.stats().fills, 1);
    }
}

#[test]
fn row_security_that_is_turned_on_later_is_noticed() {
    let db = captured(Engine::Postgres);
    let role = Role::with_all_tables(&db, "app");
    let pool = pool_of_one::<PgConnection>(&role.url, &watchful(), "SET app.shop = 2");
    assert_eq!(visible(&pool), [1, 2, 3]);
    db.run(POLICY);
    eventually("the policy applies", || visible(&pool) == [3]);
}

#[test]
fn each_tenant_gets_hits_of_its_own_and_a_hidden_parent_is_expired() {
    let db = captured(Engine::Postgres);
    let role = Role::with_all_tables(&db, "app");
    db.run(POLICY);
    db.run("CREATE FUNCTION become(shop text) RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.shop', shop, false) $$");
    let tier = identity_cache::Local::new(100, std::time::Duration::from_secs(60));
    for builder in [capturing(), capturing().local::<Product>(tier)] {
        let cache = builder.row_security_by(["app.shop"]).relay(false).build().unwrap();
        let (mut conn, probe) = probed::<PgConnection>(&role.url, &cache, "SET app.shop = 1");
        assert_eq!(visible(&conn), [1, 2]);
        conn.ask("SELECT set_config('app.shop', '2', false) AS v");
        assert_eq!(visible(&conn), [3]);
        for (shop, products) in [(1, vec![1, 2]), (2, vec![3])] {
            conn.ask(&format!("SELECT become('{shop}') AS v"));
            probe.take();
            assert_eq!((visible(&conn), probe.take().len()), (products, 0));
        }

        let pool = pool_of_one::<PgConnection>(&role.url, &cache, "SET app.shop = 1");
        let sku = || Shop::fetch(&pool, 1).unwrap().products()[1].variants()[0].sku.clone();
        let before = sku();
        // The writer cannot see the product that leads from this variant to its shop.
        conn.run("UPDATE variants SET sku = sku || '!' WHERE id = 3");
        assert_eq!(sku(), before + "!");
        pool.get().unwrap().run("SET app.shop = 2");
        assert_eq!(visible(&pool), [3]);
    }
}

#[test]
fn another_schema_never_shares_an_entry_and_its_writes_reach_its_own_outbox() {
    for_each_engine!(|engine, C| {
        if engine != Engine::Sqlite {
            let (one, two) = (captured(engine), captured(engine));
            two.run("UPDATE users SET score = 2");
            let switch_to = |db: &Database| match engine {
                Engine::Mysql => format!("USE {}", db.name),
                _ => format!("SET search_path = {}, public", db.name),
            };
            let cache = capturing().relay(false).build().unwrap();
            let pool = pool_of_one::<C>(&one.url, &cache, "SELECT 1");
            let (of_two, _) = probed::<C>(&one.url, &cache, &switch_to(&two));
            let tenant = connect::<C>(&two, &cache.namespace("two"));
            assert_eq!((score(&pool), score(&of_two), score(&tenant), score(&pool)), (0, 2, 2, 0));

            pool.get().unwrap().run(&switch_to(&two));
            assert_eq!(score(&pool), 2);
            pool.get().unwrap().run("UPDATE users SET score = 3");
            pool.get().unwrap().run(&format!("UPDATE {}.users SET score = 1", one.name));
            assert_eq!((score(&pool), score(&tenant)), (3, 3));
            let recorded = if engine == Engine::Mysql { 4 } else { 2 };
            assert_eq!(
                two.recorded_changes(),
                recorded,
                "they are left for a relay of that outbox, whose store may be another"
            );
            pool.get().unwrap().run(&switch_to(&one));
            let before = cache.stats();
            assert_eq!((score(&pool), score(&pool), cache.stats().since(&before).hits), (1, 1, 1));
        }
    });
}

#[test]
fn a_connection_that_changes_after_its_pool_has_granted_a_lease_fills_nothing() {
    let (one, two) = (Database::seeded(Engine::Postgres), Database::seeded(Engine::Postgres));
    two.run("UPDATE users SET score = 2");
    let store = Map::default();
    let cache = Cache::builder().custom_store(store.clone()).build().unwrap();
    let pool = pool_of_one::<PgConnection>(&one.url, &cache, "SELECT 1");
    let mut held = pool.get().unwrap();
    std::thread::scope(|scope| {
        let fetch = scope.spawn(|| score(&pool));
        eventually("it has its lease", || store.items.lock().unwrap().keys().any(|key| key.ends_with("users:r:id:1")));
        held.run(&format!("SET search_path = {}", two.name));
        drop(held);
        assert_eq!(fetch.join().unwrap(), 2);
    });
    assert_eq!((cache.stats().fills, score(&connect::<PgConnection>(&one, &cache))), (0, 0));
}

#[test]
fn a_temporary_table_of_the_same_name_is_kept_out_of_the_cache() {
    for_each_engine!(|engine, C| {
        if engine != Engine::Mysql {
            let db = Database::seeded(engine);
            let cache = Cache::in_memory();
            let (mut shadowed, other) = (connect::<C>(&db, &cache), connect::<C>(&db, &cache));
            shadowed.run("CREATE TEMP TABLE users AS SELECT * FROM users; UPDATE users SET score = 1");
            assert_eq!((score(&shadowed), score(&other), score(&shadowed)), (1, 0, 1));
        }
    });
}

#[test]
fn a_session_that_reads_uncommitted_rows_fills_nothing() {
    let db = Database::seeded(Engine::Mysql);
    let cache = Cache::in_memory();
    let mut writer: MysqlConnection = plain(&db);
    writer.run("BEGIN; UPDATE users SET score = 1");
    for reach in ["SESSION", ""] {
        let mut dirty: Mysql = connect(&db, &cache);
        dirty.run(&format!("SET {reach} TRANSACTION ISOLATION LEVEL READ UNCOMMITTED"));
        assert_eq!((score(&dirty), cache.stats().fills), (1, 0));
    }
}

mod zones {
    use chrono::NaiveDateTime;

    use super::*;

    diesel::table! { alarms { id -> Integer, at -> Timestamp } }
    diesel::table! { visits { id -> Integer, at -> Timestamp } }

    #[derive(Queryable, Selectable, IdentityCache)]
    #[cache_index(at)]
    struct Alarm {
        id: i32,
        at: NaiveDateTime,
    }

    #[derive(Queryable, Selectable, IdentityCache)]
    struct Visit {
        id: i32,
        at: NaiveDateTime,
    }

    #[test]
    fn a_sessions_time_zone_changes_no_answer() {
        let at = |hour: u32| format!("2026-01-01T{hour:02}:00:00").parse::<NaiveDateTime>().unwrap();
        for capture in [true, false] {
            let db = Database::empty(Engine::Mysql);
            db.run(
                "CREATE TABLE alarms (id INT PRIMARY KEY, at TIMESTAMP NULL); CREATE TABLE visits LIKE alarms;
                 INSERT INTO visits VALUES (1, '2026-01-01 01:00:00')",
            );
            if capture {
                db.install_capture();
            }
            let cache = capturing().capture(capture).build().unwrap();
            let utc: Mysql = connect(&db, &cache);
            let (east, probe) = probed::<MysqlConnection>(&db.url, &cache, "SET time_zone = '+09:00'");
            let visits = || [&east, &utc].map(|conn| Visit::fetch(conn, 1).unwrap().at);
            assert_eq!((visits(), probe.take().len()), ([at(10), at(1)], 1));
            assert_eq!((visits(), probe.take().len()), ([at(10), at(1)], 0));

            let alarms =
                || [Alarm::fetch_id_by_at(&east, at(12)).unwrap(), Alarm::fetch_id_by_at(&utc, at(3)).unwrap()];
            assert_eq!(alarms(), [[0; 0]; 2]);
            Alarm::insert_and_expire(&east, (alarms::id.eq(1), alarms::at.eq(at(12)))).unwrap();
            assert_eq!(alarms(), [[1]; 2]);
        }
    }
}

#[test]
fn no_setting_keeps_a_writer_or_a_relay_from_draining_the_outbox() {
    for_each_engine!(|engine, C| {
        let settings: &[&'static str] = match engine {
            Engine::Postgres => &[
                "SET default_transaction_read_only = on",
                "SET default_transaction_isolation = 'repeatable read'",
                "SET client_encoding = 'LATIN1'",
            ],
            Engine::Mysql => &[
                "SET sql_select_limit = 0",
                "SET SESSION TRANSACTION READ ONLY",
                "SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED",
                "SET SESSION TRANSACTION ISOLATION LEVEL SERIALIZABLE; SET autocommit = 0",
                "SET sql_safe_updates = 1, max_join_size = 2",
                "SET NAMES latin1",
            ],
            Engine::Sqlite => &["PRAGMA read_uncommitted = 1"],
        };
        let db = captured(engine);
        let cache = capturing().build().unwrap();
        let (reader, probe) = probed::<C>(&db.url, &cache, "SELECT 1");
        let position = || Shop::fetch(&reader, 1).unwrap().products()[1].variants()[0].position;
        let begin = if engine == Engine::Sqlite { "BEGIN" } else { "START TRANSACTION READ WRITE" };
        for setting in settings {
            println!("{setting}");
            let before = (score(&reader), position()).1;
            let (mut writer, _) = probed::<C>(&db.url, &cache, setting);
            let write = format!("{begin}; UPDATE variants SET position = position + 1 WHERE id = 3; COMMIT");
            assert_eq!(logs::warnings(|| writer.run(&write)), [""; 0]);
            assert_eq!((position(), counting(&probe, || score(&reader)).1), (before + 1, 0));

            let pool = pool_of_one::<C>(&db.url, &cache, setting);
            db.run(&write);
            eventually("the relay drains", || position() == before + 2);
            assert_eq!(pool.cache().stats().relay_errors, 0);
        }
    });
}

#[derive(Debug)]
struct InTokyo;

impl diesel::r2d2::CustomizeConnection<Pg, Error> for InTokyo {
    fn on_acquire(&self, conn: &mut Pg) -> Result<(), Error> {
        Ok(conn.batch_execute("SET TIME ZONE 'Asia/Tokyo'")?)
    }
}

#[test]
fn a_pool_whose_customizer_changes_a_setting_gets_hits_beside_its_relay() {
    let db = captured(Engine::Postgres);
    let manager = identity_cache::ConnectionManager::<PgConnection>::new(&capturing().build().unwrap(), &db.url);
    let pool =
        identity_cache::Pool::new(manager, |pool| pool.max_size(2).connection_customizer(Box::new(InTokyo))).unwrap();
    assert_eq!((score(&pool), score(&pool)), (0, 0));
    assert_eq!((pool.cache().stats().misses, pool.cache().stats().hits), (1, 1));
}

#[test]
fn a_record_with_a_virtual_column_that_reads_the_clock_is_read_from_the_database() {
    for capture in [true, false] {
        let db = Database::seeded(Engine::Mysql);
        db.run("ALTER TABLE users DROP score, ADD tick INT AS (UNIX_TIMESTAMP()) VIRTUAL, ADD score INT AS (tick + 1) VIRTUAL");
        if capture {
            db.install_capture();
        }
        let mut conn = connect::<MysqlConnection>(&db, &capturing().capture(capture).build().unwrap());
        for time in [10, 20] {
            conn.run(&format!("SET timestamp = {time}"));
            assert_eq!(score(&conn), time + 1);
        }
    }
}

#[test]
fn a_session_that_reads_a_versioned_tables_past_gives_that_past_to_no_other() {
    let db = Database::seeded(Engine::Mysql);
    db.run("ALTER TABLE users ADD SYSTEM VERSIONING");
    db.install_capture();
    let cache = capturing().build().unwrap();
    let [mut past, mut present] = [(); 2].map(|()| connect::<MysqlConnection>(&db, &cache));
    past.run("SET @earlier = now(6)");
    present.run("UPDATE users SET score = 1");
    past.run("SET system_versioning_asof = @earlier");
    assert_eq!([score(&past), score(&present), score(&past)], [0, 1, 0]);
}

/// Two sessions fetch a user in turn, the second after `setting`. Says whether it got the first one's entry.
fn shares_entries<C: Driver>(db: &Database, setting: &str) -> bool
where
    User: identity_cache::bounds::Load<C::Backend>,
{
    let cache = capturing().capture(false).build().unwrap();
    let (usual, _) = probed::<C>(&db.url, &cache, "SELECT 1");
    let (mut other, probe) = probed::<C>(&db.url, &cache, "SELECT 1");
    other.batch_execute(setting).unwrap();
    score(&usual);
    let [first, second] = [(); 2].map(|()| counting(&probe, || score(&other)).1);
    assert_eq!(second, 0, "{setting}");
    first == 0
}

#[test]
fn a_session_has_entries_of_its_own_unless_its_setting_is_harmless() {
    let db = Database::seeded(Engine::Postgres);
    for setting in ["transform_null_equals = on", "timezone_abbreviations = 'India'", "gin_fuzzy_search_limit = 9"] {
        assert!(!shares_entries::<PgConnection>(&db, &format!("SET {setting}")), "{setting}");
    }
    let harmless = "SET work_mem = '9MB'; SET application_name = 'a'; SET enable_sort = off; SET app.request = 1";
    assert!(shares_entries::<PgConnection>(&db, harmless));

    let db = Database::seeded(Engine::Mysql);
    for setting in ["sql_mode = 'REAL_AS_FLOAT'", "collation_connection = utf8mb4_bin", "max_recursive_iterations = 2"]
    {
        assert!(!shares_entries::<MysqlConnection>(&db, &format!("SET {setting}")), "{setting}");
    }
    assert!(shares_entries::<MysqlConnection>(&db, "SET sort_buffer_size = 99999, foreign_key_checks = 0, @a = 1"));

    let db = Database::seeded(Engine::Sqlite);
    for setting in ["case_sensitive_like = 1", "reverse_unordered_selects = 1"] {
        assert!(!shares_entries::<SqliteConnection>(&db, &format!("PRAGMA {setting}")), "{setting}");
    }
    assert!(shares_entries::<SqliteConnection>(&db, "PRAGMA cache_size = 99"));
}

#[test]
fn a_setting_that_changes_unseen_takes_back_what_the_session_has_filled() {
    let db = captured(Engine::Postgres);
    db.run(
        "CREATE FUNCTION travel(int) RETURNS text LANGUAGE sql AS $$ SELECT set_config('TimeZone', 'Japan', false) $$",
    );
    let store = Map::default();
    let usual: Pg = connect(&db, &capturing().custom_store(store.clone()).build().unwrap());
    let cache = capturing().custom_store(store).check_interval(CHECK_INTERVAL).build().unwrap();
    let mut traveller: Pg = connect(&db, &cache);
    score(&usual);
    traveller.ask("SELECT travel(id) AS v FROM shops");
    eventually("the entry is dropped", || {
        Shop::fetch(&traveller, 1).unwrap();
        score(&usual);
        usual.cache().stats().misses > 1
    });
}
