//! Crashes, failovers and restores, which take away commits that have been cached.

use std::process::Command;

use identity_cache::bounds::Load;

use super::support::*;

/// Writes a score of 1 through a process on `store`, and leaves it cached there.
fn cache_new_score<C: Driver>(url: &str, store: &Map)
where
    User: Load<C::Backend>,
{
    let (mut conn, _) = probed::<C>(url, &capturing().custom_store(store.clone()).build().unwrap(), "SELECT 1");
    conn.batch_execute("UPDATE users SET score = 1").unwrap();
    assert_eq!(score_in_new_process::<C>(url, store), (1, false));
    // A running process may get to that write late, and expire the new entry once more.
    eventually("it is a hit", || score_in_new_process::<C>(url, store) == (1, true));
}

fn running_process(url: &str, store: &Map) -> identity_cache::Pool<PgConnection> {
    let cache = capturing().custom_store(store.clone()).check_interval(CHECK_INTERVAL).build().unwrap();
    pool_of_one(url, &cache, "SELECT 1")
}

#[test]
fn a_clean_restart_keeps_the_entries_and_a_crash_that_loses_a_commit_drops_them() {
    let server = own_server_with(&["synchronous_commit = off", "autovacuum = off", "bgwriter_lru_maxpages = 0"]);
    let url = server.url("postgres");
    let (store, running_store) = (Map::default(), Map::default());
    assert_eq!(score_in_new_process::<PgConnection>(&url, &store), (0, false));
    server.restart();
    assert_eq!(score_in_new_process::<PgConnection>(&url, &store), (0, true));

    // With its writer stopped, the log stays in memory.
    let resting = "SELECT pid::text AS v FROM pg_stat_activity WHERE wait_event = 'WalWriterMain'";
    let mut admin = PgConnection::establish(&url).unwrap();
    let mut log_writer = 0;
    eventually("the log's writer rests", || admin.ask(resting).parse().map(|pid| log_writer = pid).is_ok());
    server.signal(log_writer, "STOP");
    cache_new_score::<PgConnection>(&url, &store);
    let running = running_process(&url, &running_store);
    assert_eq!(score(&running), 1);
    server.signal(log_writer, "KILL");
    eventually("the server has crashed", || admin.try_ask("SELECT '' AS v").is_err());
    eventually("the server has recovered", || PgConnection::establish(&url).is_ok());

    assert_eq!([(); 2].map(|()| score_in_new_process::<PgConnection>(&url, &store)), [(0, false), (0, true)]);
    eventually("the running process notices", || User::fetch(&running, 1).is_ok_and(|user| user.score == 0));
}

#[test]
fn a_failover_drops_the_entries_and_a_process_on_the_former_primary_stands_aside() {
    let former = own_server();
    let store = Map::default();
    let laggard = running_process(&former.url("postgres"), &store);
    let promoted = former.start_replica();
    promoted.promote();
    cache_new_score::<PgConnection>(&former.url("postgres"), &store);

    let leader = running_process(&promoted.url("postgres"), &store);
    assert_eq!(score(&leader), 0);
    eventually("the laggard stands aside", || laggard.cache().stats().uncached_tables > 0);
    assert_eq!(score(&laggard), 1);
    eventually("the leader gets hits again", || score(&leader) == 0 && leader.cache().stats().hits > 0);

    // Neither expires what the other has filled, however often they check.
    let (checker, probe) = probed::<PgConnection>(&former.url("postgres"), laggard.cache(), "SELECT 1");
    let mut checks = 0;
    let mut misses = Vec::new();
    eventually("several checks have passed", || {
        assert_eq!((score(&checker), score(&leader)), (1, 0));
        checks += probe.take().iter().filter(|sql| sql.contains("txid_current_snapshot")).count();
        misses.extend((checks >= 2).then(|| leader.cache().stats().misses));
        checks >= 5
    });
    assert_eq!(misses.first(), misses.last());
}

#[test]
fn a_connection_that_a_pool_still_has_to_the_former_primary_fills_nothing() {
    let former = own_server();
    let promoted = former.start_replica();
    promoted.promote();
    PgConnection::establish(&former.url("postgres")).unwrap().run("UPDATE users SET score = 1");
    let urls = std::sync::Mutex::new([promoted.url("postgres"), former.url("postgres")].into_iter().cycle());
    let cache = capturing().relay(false).build().unwrap();
    let connect = move || Ok(PgConnection::establish(&urls.lock().unwrap().next().unwrap())?);
    let manager = identity_cache::ConnectionManager::with_connector(&cache, connect);
    let pool = identity_cache::Pool::new(manager, |pool| pool.max_size(2)).unwrap();
    let mut connections = [(); 2].map(|()| pool.get().unwrap());
    if connections[0].ask("SELECT score::text AS v FROM users WHERE id = 1") == "0" {
        connections.reverse();
    }
    let [on_former, on_promoted] = &connections;
    Shop::fetch(on_promoted, 1).unwrap();
    assert_eq!((score(on_former), score(on_promoted)), (1, 0));
}

#[test]
fn a_crash_of_mysql_drops_the_entries_only_if_it_can_lose_a_commit() {
    let mut server = Server::mariadb();
    let admin_url = format!("mysql://root@{}/mysql", server.address());
    let url = format!("mysql://root@{}/shop", server.address());
    let connect = || {
        eventually("the server is up", || MysqlConnection::establish(&admin_url).is_ok());
        MysqlConnection::establish(&admin_url).unwrap()
    };
    let mut admin = connect();
    admin.run("CREATE DATABASE shop CHARACTER SET utf8mb4; USE shop");
    admin.run("CREATE TABLE users (id int PRIMARY KEY, email varchar(9), host text, path text, status text, score int, bio text)");
    admin.run("INSERT INTO users VALUES (1, 'a', NULL, NULL, 'new', 0, NULL)");
    capture::install(&mut admin).unwrap();
    let store = Map::default();
    cache_new_score::<MysqlConnection>(&url, &store);
    // A write that waits for the disk takes the whole log there.
    admin.run("UPDATE users SET bio = 'a'");
    server.restart();
    let mut admin = connect();
    assert_eq!(score_in_new_process::<MysqlConnection>(&url, &store), (1, true));

    let lax = "SET GLOBAL innodb_flush_log_at_trx_commit = 0";
    admin.run(lax);
    score_in_new_process::<MysqlConnection>(&url, &store);
    let started = admin.ask("SELECT CAST(UUID_SHORT() >> 24 & 0xffffffff AS CHAR) AS v");
    eventually("that second is over", || admin.ask("SELECT CAST(UNIX_TIMESTAMP() AS CHAR) AS v") > started);
    server.restart();
    connect().run(lax);
    assert_eq!([(); 2].map(|()| score_in_new_process::<MysqlConnection>(&url, &store).1), [false, true]);
}

fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn a_restored_dump_drops_the_entries() {
    let folder = tempfile::tempdir().unwrap();
    let dump = folder.path().join("dump").display().to_string();

    let (db, store) = (captured(Engine::Postgres), Map::default());
    output_of(Command::new("pg_dump").args(["--clean", "--schema", &db.name, "--file", &dump, &db.url]));
    cache_new_score::<PgConnection>(&db.url, &store);
    output_of(Command::new("psql").args(["-X", "-v", "ON_ERROR_STOP=1", "--file", &dump, &db.url]));
    assert_eq!(score_in_new_process::<PgConnection>(&db.url, &store), (0, false));

    let (db, store) = (captured(Engine::Mysql), Map::default());
    output_of(db.mysql_client("mariadb-dump").arg(format!("--result-file={dump}")));
    cache_new_score::<MysqlConnection>(&db.url, &store);
    db.run_in_client(&format!("source {dump}"));
    assert_eq!(score_in_new_process::<MysqlConnection>(&db.url, &store), (0, false));
}

#[test]
fn a_restored_sqlite_file_drops_the_entries() {
    let (db, store) = (captured(Engine::Sqlite), Map::default());
    let backup = format!("{}.backup", db.url);
    db.run_in_client(&format!(".backup {backup}"));
    cache_new_score::<SqliteConnection>(&db.url, &store);
    let restored = format!("{}.restored", db.url);
    std::fs::copy(&backup, &restored).unwrap();
    assert_eq!([(); 2].map(|()| score_in_new_process::<SqliteConnection>(&restored, &store)), [(0, false), (0, true)]);
}
