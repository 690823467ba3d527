//! Moving a database from the outbox to the log.

use std::sync::atomic::{AtomicBool, Ordering};

use super::released::earlier_release;
use super::support::*;
use crate::attached::support::own_pool;

fn has_log(db: &Database) -> bool {
    db.try_run("SELECT 1 FROM identity_cache_log")
        .or_else(|_| db.try_run("SELECT logged FROM identity_cache_outbox"))
        .is_ok()
}

#[test]
fn prune_moves_an_earlier_releases_database_to_the_log_under_load_and_loses_no_expiry() {
    for_each_engine!(|engine, C| {
        for (release, has_relay_running) in [(0, false), (0, true), (1, false), (1, true)] {
            let db = Database::seeded(engine);
            let mut old = earlier_release(&db, release);
            assert_eq!([old.tell("install"), old.tell("score")], ["done", "0"]);
            drop(old);
            db.run("UPDATE users SET score = 1");
            let new_cache =
                || builder_for(&db, StoreKind::Memcached).capture(true).check_interval(CHECK_INTERVAL).build().unwrap();
            db.install_capture();
            assert!(!has_log(&db));
            assert_eq!(earlier_release(&db, release).tell("UPDATE variants SET position = 7"), "done");
            let mut writer = connect::<C>(&db, &new_cache());
            let cache = new_cache();
            let pool = own_pool::<C>(&db.url, &cache, &Probe::default());
            let attached = has_relay_running.then(|| cache.attach(pool.clone()).unwrap());

            let is_done = AtomicBool::new(false);
            let last_name = std::thread::scope(|scope| {
                let (is_done, db) = (&is_done, &db);
                scope.spawn(move || {
                    for position in (0..).take_while(|_| !is_done.load(Ordering::SeqCst)) {
                        writer.run(&format!("UPDATE variants SET position = {position} WHERE id = 3"));
                        assert_eq!(Variant::fetch(&writer, 3).unwrap().position, position);
                        std::thread::sleep(std::time::Duration::from_millis(2));
                    }
                });
                let other_client = scope.spawn(move || {
                    let mut conn = plain::<C>(db);
                    let names = (0..).take_while(|name| *name == 0 || !is_done.load(Ordering::SeqCst));
                    let write = |name: &i32| {
                        conn.run(&format!("UPDATE shops SET name = '{name}'"));
                        std::thread::sleep(std::time::Duration::from_millis(2));
                    };
                    names.inspect(write).last().unwrap().to_string()
                });
                attached.iter().for_each(|attached| _ = Shop::fetch(attached, 1).unwrap());
                let pruned = capture::prune(&mut plain::<C>(db));
                attached.iter().for_each(|attached| _ = Shop::fetch(attached, 1).unwrap());
                is_done.store(true, Ordering::SeqCst);
                pruned.unwrap();
                other_client.join().unwrap()
            });

            assert!(has_log(&db));
            assert!(earlier_release(&db, release).tell("score").contains("capture"), "it refuses to start");
            let attached = attached.unwrap_or_else(|| cache.attach(pool).unwrap());
            eventually("every write shows", || {
                score(&attached) == 1 && Shop::fetch(&attached, 1).unwrap().name == last_name
            });
            db.run("UPDATE users SET score = 2");
            eventually("the log is followed", || score(&attached) == 2);
            let before = db.recorded_changes();
            db.run("DELETE FROM likes WHERE id = 1");
            assert_eq!(db.recorded_changes(), before + 1);
            assert_eq!(logs::warnings(|| drop(connect::<C>(&db, &new_cache()))), [""; 0]);
        }
    });
}

#[test]
fn a_role_keeps_its_rights_through_the_upgrade() {
    let db = with_outbox(Engine::Postgres);
    let role = Role::with_all_tables(&db, "app");
    capture::prune(&mut plain::<PgConnection>(&db)).unwrap();
    PgConnection::establish(&role.url).unwrap().run("SELECT FROM identity_cache_log, identity_cache_log_2");
    let (mut conn, _) = probed::<PgConnection>(&role.url, &capturing().build().unwrap(), "SELECT 1");
    assert_eq!(score(&conn), 0);
    assert_eq!(logs::warnings(|| conn.run("UPDATE users SET score = 1")), [""; 0]);
    assert_eq!(score(&conn), 1);
}

#[test]
fn an_install_in_the_middle_of_the_upgrade_takes_no_trigger_away() {
    let db = std::sync::Arc::new(with_outbox(Engine::Postgres));
    let probe = Probe::default();
    let mut pruner: PgConnection = plain(&db);
    pruner.set_instrumentation(probe.clone());
    let (staged, other) = (probe.clone(), db.clone());
    probe.after(".likes REFERENCING", move || {
        staged.after("COMMIT", move || other.install_capture());
    });
    capture::prune(&mut pruner).unwrap();
    assert!(!probe.has_staged_steps());
    let mut conn: Pg = connect(&db, &capturing().build().unwrap());
    assert!(Like::fetch_exists(&conn, 1).unwrap());
    conn.run("DELETE FROM likes");
    assert!(!Like::fetch_exists(&conn, 1).unwrap());
}

#[test]
fn a_write_that_waits_for_the_outbox_while_it_is_replaced_succeeds() {
    let db = with_outbox(Engine::Postgres);
    let probe = Probe::default();
    let mut pruner: PgConnection = plain(&db);
    pruner.set_instrumentation(probe.clone());
    let (url, (started, writes)) = (db.url.clone(), std::sync::mpsc::channel());
    probe.after("DROP TABLE IF EXISTS", move || {
        let mut observer = PgConnection::establish(&url).unwrap();
        let mut writer = PgConnection::establish(&url).unwrap();
        let pid = writer.ask("SELECT pg_backend_pid()::text AS v");
        started.send(std::thread::spawn(move || writer.batch_execute("UPDATE users SET score = 1"))).unwrap();
        let waits = format!("SELECT count(*)::text AS v FROM pg_locks WHERE pid = {pid} AND NOT granted");
        eventually("the write waits", || observer.ask(&waits) == "1");
    });
    capture::prune(&mut pruner).unwrap();
    writes.recv_timeout(identity_cache_tests::PATIENCE).unwrap().join().unwrap().unwrap();
}
