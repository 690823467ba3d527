//! The local tier, on a clock that the test moves.

use std::time::Duration;

use identity_cache::Local;

use super::world::*;

const SECOND: Duration = Duration::from_secs(1);

fn tiered(w: &World, tier: Local) -> (Cache, TestClock) {
    let clock = TestClock::new();
    (w.builder().clock(&clock).local::<User>(tier).local::<Like>(tier).local::<Shop>(tier).build().unwrap(), clock)
}

#[track_caller]
fn without_io<T>(w: &World, cache: &Cache, read: impl FnOnce() -> identity_cache::Result<T>) -> T {
    let before = cache.stats();
    let value = w.queries(0, read).unwrap();
    assert_eq!(cache.stats().since(&before).round_trips, 0);
    value
}

on_each_store! {
    @wrapped fn rows_absences_indexes_and_batches_take_no_io_and_see_own_writes(w) {
        let cache = tiered(w, Local::new(100, SECOND)).0;
        let mut conn = w.conn_on(&cache);
        let read = |conn: &Conn| {
            let by_email = User::fetch_by_email(conn, "a").go()?.map(|user| user.id);
            Ok((User::fetch_exists(conn, 4).go()?, by_email, User::fetch_score_by_id(conn, 1).go()?, trees(conn)))
        };
        w.warm(|| read(&conn));
        assert_eq!(without_io(w, &cache, || read(&conn)), (false, Some(1), Some(0), FIRST_TREES.into()));

        transaction(&mut conn, |conn| {
            User::update_and_expire(conn, 1, (users::email.eq("b"), users::score.eq(1))).go()?;
            assert_eq!(User::fetch(conn, 1).go()?.score, 1);
            User::insert_and_expire(conn, users::email.eq("a")).go()?;
            Like::delete_and_expire(conn, 3).go()
        })
        .unwrap();
        assert_eq!(read(&conn).unwrap(), (true, Some(4), Some(1), "1[1(2 1**) 2(3)] 2[3()]".into()));
        w.db.run("DELETE FROM users WHERE id = 4");
        User::expire_all(&conn).go().unwrap();
        assert!(!User::fetch_exists(&conn, 4).go().unwrap());
    }

    fn a_fill_that_raced_an_own_write_is_not_kept(w) {
        let cache = tiered(w, Local::new(100, SECOND)).0;
        let (conn, writer) = (w.conn_on(&cache), w.unheard_on(&cache));
        w.probe.after("FROM users", move || _ = User::update_and_expire(&writer, 1, users::score.eq(1)).go().unwrap());
        assert_eq!(User::fetch(&conn, 1).go().unwrap().score, 0);
        assert_eq!(User::fetch(&conn, 1).go().unwrap().score, 1);
    }

    fn another_process_shows_within_the_maximum_age(w) {
        let (store, clock) = (OwnStore::start(w.store), TestClock::new());
        let reader = w.conn_on(&store.builder().clock(&clock).local::<User>(Local::new(100, 5 * SECOND)).build().unwrap());
        User::fetch(&reader, 1).go().unwrap();
        User::update_and_expire(&w.conn_on(&store.builder().build().unwrap()), 1, users::score.eq(1)).go().unwrap();
        clock.advance(5 * SECOND - Duration::from_millis(1));
        assert_eq!(User::fetch(&reader, 1).go().unwrap().score, 0);
        clock.advance(Duration::from_millis(1));
        assert_eq!(User::fetch(&reader, 1).go().unwrap().score, 1);
    }

    fn an_own_write_shows_even_if_another_process_relays_it_first(w) {
        let store = OwnStore::start(w.store);
        let mut conn = w.conn_on(&w.capturing(store.builder().local::<User>(Local::new(100, 3600 * SECOND))));
        let (elsewhere, db) = (w.capturing(store.builder()), w.db.clone());
        User::fetch(&conn, 1).go().unwrap();
        w.probe.after("UPDATE users", move || {
            let (source, sent) = (db.clone(), elsewhere.stats().expiries_sent);
            let _relay = relay(&elsewhere, move || plain(&source)).unwrap();
            eventually("it is relayed", || elsewhere.stats().expiries_sent > sent);
        });
        conn.batch_execute("UPDATE users SET score = 1").go().unwrap();
        assert_eq!(User::fetch(&conn, 1).go().unwrap().score, 1);
    }

    fn hot_keys_are_refreshed_in_batches_in_the_background(w) {
        w.db.run(&format!("INSERT INTO likes (id, variant_id) SELECT 10 + n, 2 FROM {}", w.db.series(1000)));
        let (cache, clock) = tiered(w, Local::new(5000, 60 * SECOND).refresh_after(10 * SECOND).refresh_batch(100, SECOND));
        let pool = w.pool_on(&cache, 1);
        let read = || (11..=1010).filter_map(|id| Like::fetch_by_id(&pool, id).go().unwrap()).filter(|like| like.variant_id == 2).count();
        Like::fetch_multi(&pool, 11..=1010).go().unwrap();
        w.db.run("DELETE FROM likes WHERE id = 11; UPDATE likes SET variant_id = 3 WHERE id = 12");
        clock.advance(7 * SECOND);
        assert_eq!(without_io(w, &cache, || Ok(read())), 1000);

        clock.advance(3 * SECOND);
        w.queries(10, || {
            assert_eq!(read(), 1000);
            eventually("they are refreshed", || cache.stats().refreshes == 1000);
        });
        assert_eq!(without_io(w, &cache, || Ok(read())), 998);

        // One alone goes out when its batch has waited.
        clock.advance(10 * SECOND);
        w.queries(1, || {
            Like::fetch(&pool, 13).go().unwrap();
            clock.advance(SECOND);
            eventually("it is refreshed", || cache.stats().refreshes == 1001);
        });
    }

    fn when_the_database_is_down_a_stale_answer_is_marked_and_bounded(w) {
        let (cache, clock) = tiered(w, Local::new(100, SECOND).stale_on_error(60 * SECOND));
        let conn = w.conn_on(&cache);
        let read = || User::request_by_email("a").fetch_or_stale(&conn).go();
        assert!(!read().unwrap().is_stale());
        cache.clear().unwrap();
        w.db.run("ALTER TABLE users RENAME TO hidden");
        clock.advance(60 * SECOND);
        let answer = read().unwrap();
        assert_eq!((answer.value.unwrap().id, answer.stale_age, cache.stats().stale_answers), (1, Some(60 * SECOND), 2));
        assert!(User::fetch(&conn, 1).go().is_err());
        clock.advance(SECOND);
        assert!(matches!(read(), Err(Error::Database(_))));
    }

    fn pass_through_always_asks_and_keeps_only_a_fallback(w) {
        let cache = tiered(w, Local::new(100, SECOND).stale_on_error(60 * SECOND).pass_through(true)).0;
        let conn = w.conn_on(&cache);
        let read = || User::request_by_id(1).fetch_or_stale(&conn).go().map(|answer| (answer.is_stale(), answer.value.unwrap().score)).unwrap();
        read();
        w.db.run("UPDATE users SET score = 1");
        assert_eq!(w.queries(1, read), (false, 1));
        w.db.run("ALTER TABLE users RENAME TO hidden");
        assert_eq!((read(), cache.stats().round_trips), ((true, 1), 0));
    }

    fn the_tier_stays_within_its_capacity(w) {
        let cache = tiered(w, Local::new(500, SECOND)).0;
        Like::fetch_multi(&w.conn_on(&cache), 0..5000).go().unwrap();
        let stats = cache.stats();
        assert!(stats.local_entries <= 512 && stats.local_entries + stats.local_evictions == 5000, "{stats:?}");
    }
}
