//! Misses that are loaded from a streaming replica.

use super::support::*;

/// Waits until the replica has all that the primary has now.
fn await_replay(primary: &mut PgConnection, replica: &mut PgConnection) {
    eventually("the replica catches up", || {
        // This commit flushes the log, and only what is flushed is sent.
        primary.run("SELECT pg_logical_emit_message(true, '', '')");
        let position = primary.ask("SELECT pg_current_wal_insert_lsn()::text AS v");
        std::thread::sleep(std::time::Duration::from_millis(20));
        replica.ask(&format!("SELECT (pg_last_wal_replay_lsn() >= '{position}')::text AS v")) == "true"
    });
}

#[test]
fn a_miss_is_loaded_from_the_replica_only_when_that_has_caught_up() {
    let server = own_server();
    let standby = server.start_replica();
    let [mut primary, mut replica] =
        [&server, &standby].map(|one| PgConnection::establish(&one.url("postgres")).unwrap());
    let cache = sleepy().build().unwrap();
    let [on_primary, on_replica] = [(); 2].map(|()| Probe::default());
    let pool = own_pool::<PgConnection>(&server.url("postgres"), &cache, &on_primary);
    let replicas = own_pool::<PgConnection>(&standby.url("postgres"), &cache, &on_replica);
    let attached = cache.attach(pool.clone()).unwrap().with_replica(replicas);
    // The score, and how many queries it took on the primary and on the replica.
    let read = || {
        let ((score, of_replica), of_primary) = counting(&on_primary, || counting(&on_replica, || score(&attached)));
        (score, of_primary, of_replica)
    };
    let mut await_replica_load = |replica: &mut PgConnection, expected: i32| {
        eventually("the replica serves a miss", || {
            await_replay(&mut primary, replica);
            cache.clear().unwrap();
            let (score, of_primary, of_replica) = read();
            assert_eq!(score, expected);
            (of_primary, of_replica) == (0, 1)
        });
        assert_eq!(read(), (expected, 0, 0));
    };
    await_replica_load(&mut replica, 0);

    replica.run("SELECT pg_wal_replay_pause()");
    eventually("it pauses", || replica.ask("SELECT pg_get_wal_replay_pause_state() AS v") == "paused");
    for next in 1..4 {
        pool.get().unwrap().run(&format!("UPDATE users SET score = {next}"));
        attached.settle().unwrap();
        assert_eq!([read(), read()], [(next, 1, 0), (next, 0, 0)]);
    }
    assert_eq!(replica.ask("SELECT score::text AS v FROM users WHERE id = 1"), "0");

    replica.run("SELECT pg_wal_replay_resume()");
    await_replica_load(&mut replica, 3);

    // A promoted replica has a history of its own.
    replica.run("SELECT pg_promote()");
    replica.run("UPDATE users SET score = 99");
    cache.clear().unwrap();
    assert_eq!(read(), (3, 1, 0));
}

#[test]
fn the_relays_deletes_do_not_keep_misses_from_a_replica() {
    // The server flushes what a commit has left unflushed only every ten seconds.
    let server = own_server_with(&["wal_writer_delay=10s", "autovacuum=off"]);
    let mut primary = PgConnection::establish(&server.url("postgres")).unwrap();
    capture::uninstall(&mut primary).unwrap();
    primary.run(&Engine::Postgres.outbox_definition());
    capture::install(&mut primary).unwrap();
    let standby = server.start_replica();
    let cache = sleepy().build().unwrap();
    let on_replica = Probe::default();
    let pool = own_pool::<PgConnection>(&server.url("postgres"), &cache, &Probe::default());
    let replicas = own_pool::<PgConnection>(&standby.url("postgres"), &cache, &on_replica);
    let attached = cache.attach(pool.clone()).unwrap().with_replica(replicas);
    let mut from_replica = 0;
    for next in 1..=10 {
        pool.get().unwrap().run(&format!("UPDATE users SET score = {next}"));
        eventually("the relay deletes", || primary.ask("SELECT count(*)::text AS v FROM identity_cache_outbox") == "0");
        let is_replayed = "SELECT (replay_lsn >= pg_current_wal_flush_lsn())::text AS v FROM pg_stat_replication";
        eventually("the replica has all that it can get", || primary.ask(is_replayed) == "true");
        let (score, queries) = counting(&on_replica, || score(&attached));
        assert_eq!(score, next);
        from_replica += queries;
    }
    assert!(from_replica >= 8, "the replica served {from_replica} of 10 misses");
}

#[test]
fn a_pool_on_a_standby_gets_hits_after_a_write_to_the_primary() {
    let server = own_server();
    let standby = server.start_replica();
    let cache = sleepy().build().unwrap();
    let pool = own_pool::<PgConnection>(&server.url("postgres"), &cache, &Probe::default());
    let primary = cache.attach(pool.clone()).unwrap();
    let on_standby =
        cache.attach(own_pool::<PgConnection>(&standby.url("postgres"), &cache, &Probe::default())).unwrap();
    let mut writer = PgConnection::establish(&server.url("postgres")).unwrap();
    writer.set_instrumentation(cache.instrumentation());
    writer.run("UPDATE users SET score = 1");
    eventually("it is a hit", || {
        assert_eq!(score(&primary), 1);
        let before = cache.stats();
        score(&on_standby) == 1 && cache.stats().since(&before).hits == 1
    });
}

#[test]
fn a_relay_that_starts_on_a_standby_works_once_that_is_promoted() {
    let server = own_server();
    let standby = server.start_replica();
    let cache = capturing().check_interval(std::time::Duration::from_millis(200)).build().unwrap();
    let _relay = capture::Relay::start::<PgConnection>(&cache, standby.url("postgres")).unwrap();
    eventually("it finds that it is on a standby", || cache.stats().relay_errors > 0);
    let mut promoted = PgConnection::establish(&standby.url("postgres")).unwrap();
    promoted.run("SELECT pg_promote()");
    let reader = Pg::new(PgConnection::establish(&standby.url("postgres")).unwrap(), cache.clone()).unwrap();
    assert_eq!(score(&reader), 0);
    promoted.run("UPDATE users SET score = 1");
    eventually("the write is relayed", || score(&reader) == 1);
}
