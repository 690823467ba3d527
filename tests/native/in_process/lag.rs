//! No hit is staler than `max_lag`, whatever has become of the follower.

use std::time::Duration;

use identity_cache::{Computed, Request};

use identity_cache_tests::probe::concerns_session;

use super::support::*;

#[test]
fn a_process_whose_follower_is_stuck_reads_the_database_and_recovers() {
    for_each_engine!(|engine, C| {
        let (db, clock) = (captured(engine), TestClock::new());
        let (source, probe) = process::<C>(&db, drowsy(&clock));
        assert_eq!(score(&source), 0);
        db.run("UPDATE users SET score = 1");
        clock.advance(MAX_LAG - Duration::from_secs(1));
        assert_eq!(counting(&probe, || score(&source)), (0, 0));

        let release = hang_next_pass(&probe, engine);
        clock.advance(Duration::from_secs(1));
        assert_eq!(counting(&probe, || [score(&source), score(&source)]), ([1, 1], 2));
        drop(release);
        eventually("hits go on", || counting(&probe, || score(&source)) == (1, 0));
    });
}

#[test]
fn the_lag_counts_from_when_the_poll_was_sent() {
    let (db, clock) = (std::sync::Arc::new(captured(Engine::Postgres)), TestClock::new());
    let (conn, probe) = probed::<PgConnection>(&db.url, &drowsy(&clock).build().unwrap(), "SELECT 1");
    assert_eq!(score(&conn), 0);
    let (writer, paused) = (db.clone(), clock.clone());
    probe.after(log_read(db.engine), move || {
        writer.run("UPDATE users SET score = 1");
        paused.advance(MAX_LAG);
    });
    clock.advance(MAX_LAG);
    assert_eq!([score(&conn), score(&conn)], [0, 1]);
}

#[test]
fn a_pass_proves_nothing_until_its_changes_are_applied() {
    let (db, clock) = (captured(Engine::Postgres), TestClock::new());
    let (source, probe) = process::<PgConnection>(&db, drowsy(&clock));
    let likes = |source: &identity_cache::Attached<_>| {
        Shop::fetch(source, 1).unwrap().products()[1].variants()[0].likes().len()
    };
    assert_eq!(likes(&source), 1);
    db.run("DELETE FROM likes");
    let (meanwhile, (tell, told)) = (source.clone(), std::sync::mpsc::channel());
    // The pass has read the log, and is looking for the likes' ancestors.
    probe.after(log_read(db.engine), {
        let probe = probe.clone();
        move || probe.before("FROM variants", move || tell.send(likes(&meanwhile)).unwrap())
    });
    clock.advance(MAX_LAG);
    User::fetch(&source, 1).unwrap();
    assert_eq!(told.recv_timeout(PATIENT), Ok(0));
}

#[test]
fn a_connection_with_no_relay_follows_the_log_itself() {
    for_each_engine!(|engine, C| {
        let (db, clock) = (captured(engine), TestClock::new());
        let cache = capturing().in_process(8 << 20).clock(&clock).build().unwrap();
        let (wrapped, probe) = probed::<C>(&db.url, &cache, engine.setup());
        let mut in_hand: C = plain(&db);
        in_hand.set_instrumentation(cache.instrumentation());
        assert_eq!((score(&wrapped), score(&cache.on(&mut in_hand))), (0, 0));

        db.run("UPDATE users SET score = 1");
        clock.advance(Duration::from_millis(50));
        assert_eq!(score(&cache.on(&mut in_hand)), 1);
        db.run("UPDATE users SET score = 2");
        clock.advance(Duration::from_millis(50));
        assert_eq!(score(&wrapped), 2);
        clock.advance(Duration::from_secs(5));
        probe.take();
        assert_eq!([score(&wrapped), score(&wrapped)], [2, 2]);
        assert_eq!(probe.take().iter().filter(|sql| !concerns_session(sql)).count(), 1);
    });
}

#[test]
fn a_process_that_the_log_has_been_trimmed_past_drops_what_it_has_kept() {
    for store in [StoreKind::Memory, StoreKind::Memcached] {
        let (db, clock) = (captured(Engine::Sqlite), TestClock::new());
        let builder = || drowsy(&clock).store(store.url()).namespace(&db.name);
        let (asleep, awake): (Sqlite, Sqlite) =
            (connect(&db, &builder().build().unwrap()), connect(&db, &builder().build().unwrap()));
        assert_eq!(score(&asleep), 0);
        db.run(&format!(
            "UPDATE users SET score = 1; INSERT INTO likes (variant_id) SELECT 1 FROM {}",
            db.series(12_000)
        ));
        clock.advance(MAX_LAG);
        assert_eq!((score(&awake), score(&asleep)), (1, 1));
    }
}

#[test]
fn only_a_call_that_takes_stale_answers_is_served_through_an_outage() {
    let (server, clock) = (own_server(), TestClock::new());
    let proxy = Proxy::to(&format!("127.0.0.1:{}", server.port()));
    let url = format!("postgres://postgres@{}/postgres", proxy.address);
    let (conn, _) = probed::<PgConnection>(&url, &drowsy(&clock).build().unwrap(), "SELECT 1");
    assert_eq!(score(&conn), 0);
    proxy.set_cut(true);
    assert_eq!(score(&conn), 0);
    clock.advance(MAX_LAG);
    assert!(User::fetch(&conn, 1).is_err());
    let request: Request<_, _> = User::request_by_id(1);
    let answer = request.fetch_or_stale(&conn).unwrap();
    assert_eq!((answer.value.map(|user| user.score), answer.stale_age), (Some(0), Some(MAX_LAG)));
}

#[test]
fn computed_values_and_replicas_go_by_the_primarys_follower() {
    let (db, clock) = (std::sync::Arc::new(captured(Engine::Postgres)), TestClock::new());
    let (source, probe) = process::<PgConnection>(&db, drowsy(&clock));
    let (replica, _) = probed::<PgConnection>(&db.url, &source.cache().replica(), "SELECT 1");
    let reader = db.clone();
    let shops = Computed::builder(source.cache(), "shops")
        .depends_on::<Shop>()
        .build(move |_: Vec<()>, ()| Ok(vec![((), reader.numbers("SELECT count(*) FROM shops")[0])]))
        .unwrap();
    let read = || (shops.get(()).unwrap(), score(&source), score(&replica));
    assert_eq!(read(), (Some(2), 0, 0));
    db.run("UPDATE users SET score = 1; INSERT INTO shops (name) VALUES ('C')");
    assert_eq!(read(), (Some(2), 0, 0));

    let _release = hang_next_pass(&probe, db.engine);
    clock.advance(MAX_LAG);
    assert_eq!((shops.get(()).unwrap(), score(&replica)), (Some(3), 1));
}

#[test]
fn a_value_lives_no_longer_than_its_ttl_and_an_absence_only_if_it_may() {
    let (db, clock) = (captured(Engine::Sqlite), TestClock::new());
    let (conn, probe) = probed::<SqliteConnection>(&db.url, &drowsy(&clock).build().unwrap(), "SELECT 1");
    let loads = |id| {
        probe.take();
        Employee::fetch_by_id(&conn, id).unwrap();
        probe.take().iter().filter(|sql| sql.contains("FROM employees")).count().min(1)
    };
    assert_eq!([1, 1, 404, 404].map(loads), [1, 0, 1, 1]);
    clock.advance(Duration::from_secs(8 * 60 + 59));
    assert_eq!(loads(1), 0);
    clock.advance(Duration::from_secs(2));
    Employee::fetch(&conn, 1).unwrap();
    clock.advance(Duration::from_secs(60));
    assert_eq!(conn.cache().stats().misses + loads(1) as u64, 4, "a hit of the memory store's has not renewed it");
}

#[test]
fn a_clear_by_another_process_reaches_the_tier_through_a_shared_store() {
    let (db, store) = (captured(Engine::Sqlite), Map::default());
    let builder = || capturing().custom_store(store.clone()).check_interval(CHECK_INTERVAL);
    let (source, probe) = process::<SqliteConnection>(&db, builder().in_process(8 << 20));
    eventually("it is a hit", || counting(&probe, || score(&source)) == (0, 0));
    builder().build().unwrap().clear().unwrap();
    eventually("it is loaded again", || counting(&probe, || score(&source)) == (0, 1));
}

#[test]
fn on_an_outbox_it_warns_once_takes_no_rows_from_other_stores_and_starts_after_the_upgrade() {
    for_each_engine!(|engine, C| {
        let (db, store) = (with_outbox(engine), Map::default());
        let cache = capturing().in_process(8 << 20).check_interval(CHECK_INTERVAL).build().unwrap();
        let mut opened = Vec::new();
        let warnings = logs::warnings(|| opened.extend([(); 2].map(|()| probed::<C>(&db.url, &cache, engine.setup()))));
        assert!(
            matches!(&warnings[..], [only] if only.contains("`in_process`") && only.contains("prune")),
            "{warnings:?}"
        );
        let (mut conn, probe) = opened.remove(0);
        assert_eq!(counting(&probe, || [score(&conn), score(&conn)]), ([0, 0], 2));
        conn.run(&format!(
            "UPDATE users SET score = 1; INSERT INTO likes (variant_id) SELECT 1 FROM {}",
            db.series(200)
        ));
        assert!(score(&conn) == 1 && db.outbox_rows() > 200);

        let with_store = || capturing().custom_store(store.clone());
        let (reader, heard) = probed::<C>(&db.url, &with_store().in_process(8 << 20).build().unwrap(), engine.setup());
        assert_eq!(counting(&heard, || [score(&reader), score(&reader)]), ([1, 1], 1));
        connect::<C>(&db, &with_store().build().unwrap()).run("UPDATE users SET score = 2");
        assert_eq!(score(&reader), 2);

        capture::prune(&mut plain::<C>(&db)).unwrap();
        eventually("it gets hits", || counting(&probe, || score(&conn)) == (2, 0));
    });
}

#[test]
fn settings_that_cannot_work_are_refused_by_name() {
    let with = || capturing().in_process(1 << 20);
    for (builder, name) in [
        (with().capture(false), "capture(true)"),
        (capturing().in_process(256), "bytes"),
        (capturing().max_lag(MAX_LAG), "`in_process`"),
        (with().max_lag(Duration::ZERO), "`max_lag`"),
    ] {
        assert!(builder.build().is_err_and(|error| error.to_string().contains(name)), "{name}");
    }
    assert!(with().in_process(usize::MAX).build().is_ok());
}
