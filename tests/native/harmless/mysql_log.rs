//! MySQL's change log, whose ids are not in the order of commits.

use super::log::{NUDGE, is_hit};
use super::support::*;
use crate::attached::support::sleepy;

/// A process that opens, makes one write and leaves its cursor in `store`.
fn visit(db: &Database, store: &Map) -> Mysql {
    let mut conn: Mysql = connect(db, &sleepy().custom_store(store.clone()).build().unwrap());
    conn.run(NUDGE);
    conn
}

/// Applies `change` to the numbers of the stores' cursor: its log, epoch, time and end, and three for each gap.
fn with_cursor<T>(store: &Map, change: impl FnOnce(&mut [u64]) -> T) -> T {
    let mut items = store.items.lock().unwrap();
    let (_, bytes) = items.iter_mut().find(|(key, _)| key.starts_with("ic:~log:")).unwrap();
    let mut numbers = Vec::from_iter(bytes.as_chunks().0.iter().copied().map(u64::from_be_bytes));
    let result = change(&mut numbers);
    *bytes = numbers.into_iter().flat_map(u64::to_be_bytes).collect();
    result
}

fn gap_widths(store: &Map) -> Vec<u64> {
    with_cursor(store, |numbers| numbers[4..].chunks(3).map(|gap| gap[1] - gap[0] + 1).collect())
}

/// Has the next process find that a minute has passed.
fn age_cursor(store: &Map) {
    with_cursor(store, |numbers| {
        numbers[1] -= 1;
        numbers[4..].chunks_mut(3).for_each(|gap| gap[2] -= 2 * 60);
    });
}

fn add_old_rows(db: &Database, count: usize) {
    db.run(&format!(
        "SET timestamp = UNIX_TIMESTAMP() - 3600; INSERT INTO likes (variant_id) SELECT 1 FROM {}; SET timestamp = DEFAULT",
        db.series(count)
    ));
}

#[test]
fn a_gap_is_given_up_after_a_rollback_and_kept_while_its_transaction_is_open() {
    let (db, store) = (captured(Engine::Mysql), Map::default());
    visit(&db, &store);
    db.run("BEGIN; UPDATE likes SET variant_id = 2; ROLLBACK");
    let mut slow: MysqlConnection = plain(&db);
    slow.run("BEGIN; UPDATE users SET score = 1 WHERE id = 1");
    visit(&db, &store);
    assert_eq!(gap_widths(&store), [4]);

    age_cursor(&store);
    let mut conn = visit(&db, &store);
    assert_eq!((gap_widths(&store), score(&conn), is_hit(&conn)), (vec![1], 0, false));
    // The sweep's dirty reads have not become the session's.
    assert_eq!(conn.ask("SELECT CAST(score AS CHAR) AS v FROM users WHERE id = 1"), "0");
    slow.run("COMMIT");
    conn.run(NUDGE);
    assert_eq!((score(&conn), is_hit(&conn)), (1, true));
}

#[test]
fn a_large_open_transaction_is_waited_for_by_one_row() {
    let (db, store) = (captured(Engine::Mysql), Map::default());
    visit(&db, &store);
    let mut slow: MysqlConnection = plain(&db);
    slow.run(&format!(
        "BEGIN; INSERT INTO likes SELECT 100 + n, 2 FROM {}; UPDATE users SET score = 1 WHERE id = 1",
        db.series(5000)
    ));
    let mut conn = visit(&db, &store);
    assert_eq!(gap_widths(&store), [1, 1]);

    let state = |conn: &Mysql| (Like::fetch_exists(conn, 4000).unwrap(), score(conn), is_hit(conn));
    assert_eq!(state(&conn), (false, 0, false));
    slow.run("COMMIT");
    conn.run(NUDGE);
    assert_eq!(state(&conn), (true, 1, true));
}

#[test]
fn a_process_that_joins_beside_an_open_transaction_sees_its_commit() {
    for emptied in ["SELECT 1", "TRUNCATE identity_cache_outbox"] {
        let db = captured(Engine::Mysql);
        db.run(emptied);
        let mut slow: MysqlConnection = plain(&db);
        slow.run("BEGIN; UPDATE users SET score = 1 WHERE id = 1");
        db.run("UPDATE likes SET variant_id = 2");
        let mut conn: Mysql = connect(&db, &sleepy().build().unwrap());
        assert_eq!((score(&conn), is_hit(&conn)), (0, false));
        slow.run("COMMIT");
        conn.run(NUDGE);
        assert_eq!((score(&conn), is_hit(&conn)), (1, true), "{emptied}");
    }
}

#[test]
fn a_trim_stops_before_an_open_transaction_and_a_reader_that_it_has_passed_drops_everything() {
    let (db, [store, asleep]) = (captured(Engine::Mysql), [Map::default(), Map::default()]);
    visit(&db, &store);
    add_old_rows(&db, 3000);
    let mut slow: MysqlConnection = plain(&db);
    slow.run("BEGIN; UPDATE users SET score = 1 WHERE id = 1");
    add_old_rows(&db, 19_000);
    let mut sleeper = visit(&db, &asleep);
    assert_eq!((score(&sleeper), is_hit(&sleeper)), (0, false));
    let trim = || {
        age_cursor(&store);
        let mut conn = visit(&db, &store);
        (0..4).for_each(|_| conn.run(NUDGE));
        db.recorded_changes()
    };
    assert_eq!(trim() / 1000, 19);

    // The sleeper's last row stays, and the one that it is waiting for goes.
    slow.run("COMMIT");
    assert_eq!(trim() / 1000, 10);
    let warnings = logs::warnings(|| sleeper.run(NUDGE));
    assert!(matches!(&warnings[..], [only] if only.contains("missing from the log")), "{warnings:?}");
    assert_eq!((score(&sleeper), is_hit(&sleeper)), (1, false));
}

#[test]
fn a_log_that_is_truncated_and_written_past_the_cursor_is_noticed() {
    let db = captured(Engine::Mysql);
    let mut conn: Mysql = connect(&db, &sleepy().build().unwrap());
    assert_eq!(score(&conn), 0);
    db.run("UPDATE users SET score = 1; TRUNCATE identity_cache_outbox; UPDATE likes SET variant_id = 2");
    conn.run(NUDGE);
    assert_eq!(score(&conn), 1);
}

#[test]
fn check_reports_a_log_that_nobody_trims() {
    let db = captured(Engine::Mysql);
    let cache = sleepy().build().unwrap();
    let report = || capture::check(&cache, &mut plain::<MysqlConnection>(&db)).unwrap().to_string();
    add_old_rows(&db, 25_000);
    assert!(!report().contains("not being trimmed"));
    db.run("UPDATE identity_cache_outbox SET logged = logged - INTERVAL 1 HOUR WHERE id = 1");
    assert!(report().contains("not being trimmed"), "{}", report());
}

#[test]
fn a_user_with_rights_on_single_tables_keeps_them_through_the_upgrade() {
    let db = with_outbox(Engine::Mysql);
    let role = Role::new(&db, "app");
    let tables = plain::<MysqlConnection>(&db)
        .ask("SELECT GROUP_CONCAT(REPLACE(table_name, '`', '``')) AS v FROM information_schema.tables WHERE table_schema = DATABASE()");
    for table in tables.split(',') {
        let rights = if table == "identity_cache_outbox" { "SELECT, DELETE" } else { "ALL" };
        db.run(&format!("GRANT {rights} ON `{table}` TO {}", role.name));
    }
    capture::prune(&mut plain::<MysqlConnection>(&db)).unwrap();
    let (mut conn, _) = probed::<MysqlConnection>(&role.url, &capturing().build().unwrap(), "SELECT 1");
    assert_eq!(score(&conn), 0);
    assert_eq!(logs::warnings(|| conn.run("UPDATE users SET score = 1")), [""; 0]);
    assert_eq!(score(&conn), 1);
}

#[test]
fn a_server_that_shares_its_writes_with_others_gets_an_outbox() {
    let server = identity_cache_test_servers::Server::mariadb();
    let mut admin = MysqlConnection::establish(&format!("mysql://root@{}/mysql", server.address())).unwrap();
    admin.run("CREATE DATABASE shop; USE shop");
    admin.run(&identity_cache_tests::schema::script(Engine::Mysql));
    capture::install(&mut admin).unwrap();
    admin.run("SET GLOBAL auto_increment_increment = 2");
    let open =
        || probed::<MysqlConnection>(&format!("mysql://root@{}/shop", server.address()), &watchful(), "SELECT 1").0;
    let warnings = logs::warnings(|| assert_eq!([open()].map(|conn| [is_hit(&conn), is_hit(&conn)]), [[false; 2]]));
    assert!(warnings.iter().any(|warning| warning.contains("auto_increment_increment")), "{warnings:?}");

    capture::uninstall(&mut admin).unwrap();
    capture::install(&mut admin).unwrap();
    capture::prune(&mut admin).unwrap();
    admin.run("SELECT created FROM identity_cache_outbox");
    assert_eq!([open()].map(|conn| [is_hit(&conn), is_hit(&conn)]), [[false, true]]);
}
