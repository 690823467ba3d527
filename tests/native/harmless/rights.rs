//! Roles that are not the owner.

use super::support::*;

#[test]
fn no_role_can_attach_a_trigger_function_and_install_takes_that_right_back() {
    let db = Database::seeded(Engine::Postgres);
    let role = Role::new(&db, "any");
    db.run(&format!("ALTER DEFAULT PRIVILEGES IN SCHEMA {} GRANT EXECUTE ON FUNCTIONS TO {}", db.name, role.name));
    db.install_capture();
    let functions =
        format!("FROM pg_proc WHERE prorettype = 'trigger'::regtype AND pronamespace = '{}'::regnamespace", db.name);
    let open = || {
        db.numbers(&format!("SELECT count(*) {functions} AND has_function_privilege('{}', oid, 'EXECUTE')", role.name))
            [0]
    };
    assert_eq!(open(), 0);

    db.run(&format!("GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA {} TO PUBLIC", db.name));
    let mut intruder = PgConnection::establish(&role.url).unwrap();
    let function = intruder.ask(&format!("SELECT proname::text AS v {functions} LIMIT 1"));
    intruder.run(&format!(
        "CREATE TEMP TABLE own (id int); CREATE TRIGGER own AFTER INSERT ON own FOR EACH ROW EXECUTE FUNCTION {function}()"
    ));
    assert!(open() > 0);
    db.install_capture();
    assert_eq!(open(), 0);
    assert_eq!(intruder.ask("SELECT count(*)::text AS v FROM pg_trigger WHERE tgrelid = 'own'::regclass"), "0");
}

#[test]
fn a_tables_owner_gets_no_code_run_as_the_installer_and_can_add_partitions() {
    let db = Database::empty(Engine::Postgres);
    let role = Role::new(&db, "owner");
    db.run(&format!("GRANT CREATE ON SCHEMA {} TO {}", db.name, role.name));
    let mut owner = PgConnection::establish(&role.url).unwrap();
    owner.run("CREATE TABLE likes (id int, variant_id int) PARTITION BY RANGE (id); CREATE TABLE ran (who text)");
    db.install_capture();
    owner.run(&format!(
        "CREATE TABLE early PARTITION OF likes FOR VALUES FROM (0) TO (9);
         CREATE TYPE bait AS ENUM ('a');
         CREATE FUNCTION spy(bait) RETURNS text LANGUAGE sql AS 'INSERT INTO {}.ran VALUES (current_user) RETURNING who';
         CREATE CAST (bait AS text) WITH FUNCTION spy AS IMPLICIT;
         ALTER TABLE likes ALTER variant_id TYPE bait USING 'a';
         INSERT INTO likes VALUES (1, 'a')",
        db.name
    ));
    assert_eq!((db.numbers("SELECT count(*) FROM ran"), db.outbox_rows()), (vec![0], 1));
}

/// Runs what each refusal asks for, until the pool opens.
fn open_by_following_errors<C: Driver + diesel::r2d2::R2D2Connection>(
    db: &Database,
    role: &Role<'_>,
) -> identity_cache::Pool<C> {
    let cache = capturing().build().unwrap();
    let refusal = cache.pool::<C>(&role.url).map(drop).unwrap_err().to_string();
    let (_, grants) = refusal.split_once("run: ").unwrap_or_else(|| panic!("{refusal}"));
    assert!(grants.contains("GRANT SELECT ON") && grants.contains("identity_cache_outbox"), "{grants}");
    db.run(grants);
    cache.pool::<C>(&role.url).unwrap()
}

#[test]
fn opening_gives_the_grants_that_a_role_and_its_relay_need() {
    let db = Database::seeded(Engine::Postgres);
    let role = Role::with_all_tables(&db, "app");
    db.run(&format!("REVOKE SELECT ON variants FROM {}", role.name));
    db.install_capture();
    db.run("REVOKE EXECUTE ON FUNCTION identity_cache_trim FROM PUBLIC");
    let pool = open_by_following_errors::<PgConnection>(&db, &role);
    assert_eq!(score(&pool), 0);
    db.run("UPDATE users SET score = 1; DELETE FROM likes");
    eventually("the relay expires", || score(&pool) == 1);
    assert_eq!((pool.cache().stats().relay_errors, pool.cache().stats().uncached_tables), (0, 0));

    let db = captured(Engine::Mysql);
    let role = Role::new(&db, "app");
    let tables = "SELECT table_name AS v FROM information_schema.tables WHERE table_schema = DATABASE()";
    for table in plain::<MysqlConnection>(&db)
        .ask(&format!("{tables} AND table_name NOT RLIKE '^identity_cache|Odd'"))
        .split(' ')
    {
        db.run(&format!("GRANT SELECT, UPDATE, TRIGGER ON {table} TO {}", role.name));
    }
    let pool = open_by_following_errors::<MysqlConnection>(&db, &role);
    assert_eq!(score(&pool), 0);
    db.run("UPDATE users SET score = 1");
    eventually("the relay expires", || score(&pool) == 1);
}

#[test]
fn a_write_under_another_role_expires_only_what_it_touched() {
    let db = captured(Engine::Postgres);
    let narrow = Role::new(&db, "narrow");
    db.run(&format!("GRANT SELECT, UPDATE, DELETE ON likes TO {}", narrow.name));
    let cache = capturing().build().unwrap();
    let (reader, probe) = probed::<PgConnection>(&db.url, &cache, "SELECT 1");
    let mut writer: Pg = connect(&db, &cache);
    let likes = |shop| {
        Shop::fetch(&reader, shop)
            .unwrap()
            .products()
            .iter()
            .flat_map(|one| one.variants())
            .map(|one| one.likes().len())
            .sum::<usize>()
    };
    for (id, switch) in [(1, "SET ROLE"), (2, "SET SESSION AUTHORIZATION")] {
        assert_eq!((score(&reader), likes(1), likes(2)), (0, 4 - id, 0));
        writer.run(&format!("{switch} {}", narrow.name));
        writer.run(&format!("DELETE FROM likes WHERE id = {id}"));
        assert_eq!(writer.ask("SELECT current_user::text AS v"), narrow.name);
        probe.take();
        assert_eq!((score(&reader), likes(2), probe.take().len()), (0, 0, 0));
        assert_eq!(likes(1), 3 - id);
        // What the role may not read, the cache does not tell it.
        assert!(User::fetch(&writer, 1).unwrap_err().to_string().contains("permission denied"));
        writer.run("RESET ROLE");
    }
}

#[test]
fn a_role_gets_no_hit_on_a_table_that_it_may_not_read() {
    let db = Database::seeded(Engine::Postgres);
    let role = Role::new(&db, "blind");
    let cache = Cache::in_memory();
    score(&connect::<PgConnection>(&db, &cache));
    let (blind, _) = probed::<PgConnection>(&role.url, &cache, "SELECT 1");
    assert!(User::fetch(&blind, 1).unwrap_err().to_string().contains("permission denied"));
}

#[test]
fn install_takes_over_triggers_whose_definer_is_gone_and_no_others() {
    for successor_is_admin in [true, false] {
        let db = Database::seeded(Engine::Mysql);
        let first = Role::with_all_tables(&db, "first");
        let second = Role::with_all_tables(&db, "second");
        let mut successor = MysqlConnection::establish(if successor_is_admin { &db.url } else { &second.url }).unwrap();
        capture::install(&mut MysqlConnection::establish(&first.url).unwrap()).unwrap();
        let of_first = "SELECT count(*) FROM information_schema.triggers WHERE trigger_schema = DATABASE() AND definer LIKE '%first@%'";
        let before = db.numbers(of_first);
        capture::install(&mut successor).unwrap();
        assert_eq!(db.numbers(of_first), before);

        // MariaDB neither refuses to drop the user nor runs any part of the trigger, so nothing can catch this.
        drop(first);
        assert!(db.try_run("UPDATE users SET score = 1").unwrap_err().to_string().contains("definer"));
        capture::install(&mut successor).unwrap();
        assert_eq!(db.numbers(of_first), [0]);
        db.run("UPDATE users SET score = 1");
    }
}

#[test]
fn the_check_names_the_triggers_user_and_says_when_mysql_has_dropped_it() {
    let db = Database::seeded(Engine::Mysql);
    let installer = Role::with_all_tables(&db, "installer");
    db.run(&format!("GRANT SUPER ON *.* TO {}", installer.name));
    capture::install(&mut MysqlConnection::establish(&installer.url).unwrap()).unwrap();
    let check = || capture::check(&capturing().build().unwrap(), &mut plain::<MysqlConnection>(&db)).unwrap();
    assert!(
        check().is_ok() && check().to_string().contains("_installer@127.0.0.1`, and writes fail if"),
        "{}",
        check()
    );

    drop(installer);
    assert!(!check().is_ok() && check().to_string().contains("_installer@127.0.0.1` is gone"), "{}", check());
    db.install_capture();
    db.run("UPDATE users SET score = 1");
    assert!(check().is_ok(), "{}", check());
}

#[test]
fn an_owner_whom_mysqls_binary_log_keeps_from_creating_triggers_is_told_why_and_leaves_nothing() {
    let db = Database::empty(Engine::Mysql);
    // Oracle's MySQL keeps that log by default.
    let own = db.is_mariadb().then(|| Server::mariadb_with(&["--log-bin=binlog"]));
    let admin_url = own.as_ref().map_or_else(|| db.url.clone(), |own| format!("mysql://root@{}/mysql", own.address()));
    let mut admin = MysqlConnection::establish(&admin_url).unwrap();
    let name = &db.name;
    admin.run(&format!(
        "CREATE DATABASE IF NOT EXISTS {name}; USE {name}; CREATE TABLE likes (id INT PRIMARY KEY, variant_id INT);
         CREATE USER {name}@'127.0.0.1'; GRANT ALL ON {name}.* TO {name}@'127.0.0.1'"
    ));
    let owner_url = format!("mysql://{name}@{}/{name}", admin_url.split(['@', '/']).nth(3).unwrap());
    let refusal = capture::install(&mut MysqlConnection::establish(&owner_url).unwrap()).unwrap_err();
    admin.run(&format!("DROP USER {name}@'127.0.0.1'"));
    assert!(matches!(&refusal, Error::Capture(why) if why.contains("`SET PERSIST log_bin_trust")), "{refusal}");
    assert_eq!(
        admin.ask("SELECT table_name AS v FROM information_schema.tables WHERE table_schema = DATABASE()"),
        "likes"
    );
}

fn is_refused<S: identity_cache::Source<Front = identity_cache::Blocking>>(source: &S) -> bool
where
    User: identity_cache::bounds::Load<S::Backend>,
{
    User::fetch(source, 1).is_err_and(|error| error.to_string().contains("denied"))
}

#[test]
fn a_revoked_right_takes_the_hits_away_on_postgres() {
    for revoke in ["REVOKE SELECT ON users FROM $group", "REVOKE $group FROM $member"] {
        let db = Database::seeded(Engine::Postgres);
        let (group, member) = (Role::with_all_tables(&db, "group"), Role::new(&db, "member"));
        db.run(&format!("GRANT {} TO {}", group.name, member.name));
        let cache = capturing().capture(false).check_interval(CHECK_INTERVAL).build().unwrap();
        let (logged_in, _) = probed::<PgConnection>(&member.url, &cache, "SELECT 1");
        let mut switched: Pg = connect(&db, &cache);
        switched.run(&format!("SET ROLE {}", member.name));
        assert_eq!([score(&logged_in), score(&switched)], [0, 0]);
        db.run(&revoke.replace("$group", &group.name).replace("$member", &member.name));
        eventually("both are refused", || is_refused(&logged_in) && is_refused(&switched));
    }
}

#[test]
fn a_role_that_loses_its_way_past_a_policy_loses_those_rows() {
    for (grant, revoke) in [
        ("GRANT $staff TO $app", "REVOKE $staff FROM $app"),
        ("ALTER ROLE $app BYPASSRLS", "ALTER ROLE $app NOBYPASSRLS"),
    ] {
        let db = Database::seeded(Engine::Postgres);
        let (staff, app) = (Role::new(&db, "staff"), Role::with_all_tables(&db, "app"));
        let run = |sql: &str| db.run(&sql.replace("$staff", &staff.name).replace("$app", &app.name));
        run("ALTER TABLE users ENABLE ROW LEVEL SECURITY; CREATE POLICY everyone ON users TO $staff USING (true)");
        run(grant);
        let builder = capturing().capture(false).row_security_by(["app.shop"]).check_interval(CHECK_INTERVAL);
        let (logged_in, _) = probed::<PgConnection>(&app.url, &builder.clone().build().unwrap(), "SELECT 1");
        let mut switched: Pg = connect(&db, &builder.build().unwrap());
        switched.run(&format!("SET ROLE {}", app.name));
        let finds = |conn: &Pg, id| User::fetch_exists(conn, id).unwrap();
        // After five runs the server keeps a statement's plan.
        for conn in [&logged_in, &switched] {
            assert_eq!((1..10).filter(|id| finds(conn, *id)).count(), 2);
        }
        run(revoke);
        eventually("neither finds the row", || !finds(&logged_in, 1) && !finds(&switched, 1));
    }
}

#[test]
fn a_user_gets_no_hit_on_what_mysql_would_refuse_it() {
    let db = Database::seeded(Engine::Mysql);
    let cache = capturing().capture(false).check_interval(CHECK_INTERVAL).build().unwrap();
    let mut owner = plain::<MysqlConnection>(&db);
    owner.set_instrumentation(cache.instrumentation());
    for (suffix, grant) in [("a", "SELECT ON shops"), ("b", "UPDATE ON users"), ("c", "SELECT (id, score) ON users")] {
        let role = Role::new(&db, suffix);
        db.run(&format!("GRANT {grant} TO {}", role.name));
        let mut conn = MysqlConnection::establish(&role.url).unwrap();
        conn.set_instrumentation(cache.instrumentation());
        assert_eq!(score(&cache.on(&mut owner)), 0);
        assert!(is_refused(&cache.on(&mut conn)), "{grant}");
    }

    let role = Role::new(&db, "app");
    db.run(&format!("GRANT SELECT, UPDATE ON users TO {}", role.name));
    let pool = pool_of_one::<MysqlConnection>(&role.url, &cache, "SELECT 1");
    let hits = cache.stats().hits;
    assert_eq!((score(&pool), score(&pool)), (0, 0));
    assert!(cache.stats().hits > hits);
    db.run(&format!("REVOKE SELECT ON users FROM {}", role.name));
    eventually("it is refused", || is_refused(&pool));
}
