//! Writes on the application's own connections, which only an instrumentation hears of.

use std::time::Duration;

use super::world::*;

/// Its relay does not poll within a test's time, so only the instrumentation can make a write show.
fn sleepy_cache(w: &World) -> Cache {
    w.db.install_capture();
    let hour = Duration::from_secs(3600);
    w.builder().capture(true).relay_interval(hour).check_interval(hour).build().unwrap()
}

fn score(pool: &Pool) -> i32 {
    User::fetch(pool, 1).go().unwrap().score
}

fn score_on(cache: &Cache, conn: &mut Plain) -> i32 {
    User::fetch(&cache.on(conn), 1).go().unwrap().score
}

fn set_score(conn: &mut Plain, score: i32) {
    diesel::update(users::table.find(1)).set(users::score.eq(score)).execute(conn).go().unwrap();
}

/// What `read` gives, which must not query the table `users`.
#[track_caller]
fn as_a_hit(w: &World, read: impl FnOnce() -> i32) -> i32 {
    w.probe.take();
    let score = read();
    assert_eq!(w.probe.take().iter().find(|sql| sql.contains("FROM users")), None);
    score
}

on_each_store! {
    fn a_fetch_is_fresh_after_each_way_to_commit(w) {
        let pool = w.pool_on(&sleepy_cache(w), 3);
        let mut conn = pool.get().go().unwrap();
        let script = |conn: &mut Plain, sql: &str| conn.batch_execute(sql).go().unwrap();
        for round in 0..10 {
            for way in 0..5 {
                let next = score(&pool) + 1;
                let update = format!("UPDATE users SET score = {next} WHERE id = 1");
                match way {
                    0 => set_score(&mut conn, next),
                    1 => transaction(&mut conn, |conn| transaction(conn, |conn| Ok(conn.batch_execute(&update).go()?))).unwrap(),
                    2 => ["BEGIN", &update, "COMMIT"].into_iter().for_each(|sql| script(&mut conn, sql)),
                    3 => script(&mut conn, &format!("/* a script */ BEGIN; {update}; COMMIT")),
                    _ => _ = diesel::sql_query(update.to_lowercase()).execute(&mut *conn).go().unwrap(),
                }
                assert_eq!(score(&pool), next, "way {way}, round {round}");
            }
        }
        eventually("it is cached again", || {
            let before = pool.cache().stats();
            score(&pool) == 50 && pool.cache().stats().since(&before).hits == 1
        });
    }

    fn a_connection_in_hand_gets_hits_and_sees_its_writes(w) {
        let cache = sleepy_cache(w);
        let mut conn = plain(&w.db).unwrap();
        conn.set_instrumentation(cache.instrumentation().chain(w.probe.clone()));
        for next in 1..4 {
            score_on(&cache, &mut conn);
            assert_eq!(w.queries(0, || score_on(&cache, &mut conn)), next - 1);
            set_score(&mut conn, next);
            assert_eq!(score_on(&cache, &mut conn), next);
        }
    }

    fn a_fetch_inside_a_transaction_sees_it_and_caches_nothing(w) {
        let cache = sleepy_cache(w);
        let pool = w.pool_on(&cache, 3);
        let mut conn = pool.get().go().unwrap();
        let look = |conn: &mut Plain| {
            set_score(conn, 7);
            User::fetch(&cache.on(conn), 3).go().unwrap();
            assert_eq!((score_on(&cache, conn), score(&pool)), (7, 0));
        };
        transaction(&mut conn, |conn| {
            look(conn);
            refuse::<()>()
        })
        .unwrap_err();
        conn.batch_execute("BEGIN").go().unwrap();
        look(&mut conn);
        conn.batch_execute("ROLLBACK").go().unwrap();
        assert_eq!((score_on(&cache, &mut conn), cache.stats().fills), (0, 1));
    }

    fn a_transaction_that_began_before_the_instrumentation_caches_nothing(w) {
        let cache = sleepy_cache(w);
        let mut conn = plain(&w.db).unwrap();
        conn.batch_execute("BEGIN; UPDATE users SET score = 7").go().unwrap();
        assert_eq!(score_on(&cache, &mut conn), 7);
        conn.set_instrumentation(cache.instrumentation());
        assert_eq!((score_on(&cache, &mut conn), cache.stats().fills), (7, 0));
        conn.batch_execute("COMMIT").go().unwrap();
        assert_eq!((score_on(&cache, &mut conn), cache.stats().fills), (7, 1));
    }

    fn the_only_connection_of_a_pool_can_write_and_fetch(w) {
        let cache = sleepy_cache(w);
        let pool = w.pool_on(&cache, 1);
        score(&pool);
        let mut only = pool.get().go().unwrap();
        for next in 1..4 {
            set_score(&mut only, next);
            assert_eq!(User::fetch(&cache.on(&mut only), 1).go().unwrap().score, next);
            assert_eq!(as_a_hit(w, || score(&pool)), next);
        }
    }

    fn settling_makes_a_write_show_to_another_process(w) {
        let store = OwnStore::start(w.store);
        let pool = w.pool_on(&w.capturing(store.builder()), 2);
        let elsewhere = w.pool_on(&w.capturing(store.builder()), 1);
        let mut conn = pool.get().go().unwrap();
        assert_eq!(score(&elsewhere), 0);
        set_score(&mut conn, 1);
        assert_eq!(score(&elsewhere), 0, "no relay runs");
        pool.settle().go().unwrap();
        assert_eq!(score(&elsewhere), 1);
        set_score(&mut conn, 2);
        pool.cache().on(&mut conn).settle().go().unwrap();
        assert_eq!(score(&elsewhere), 2);

        transaction(&mut conn, |conn| pool.cache().on(conn).settle().go()).unwrap_err();
        store.set_cut(true);
        set_score(&mut conn, 3);
        assert!(matches!(pool.settle().go(), Err(Error::Store(_))));
        assert_eq!(score(&pool), 3);
    }

    fn without_the_instrumentation_the_relay_expires_a_write(w) {
        w.db.install_capture();
        let cache = w.builder().capture(true).build().unwrap();
        let own = super::pools::new(2, unheard_connector(&w.db));
        let mut attached = None;
        let warnings = logs::warnings(|| attached = Some(cache.attach(own.clone()).go().unwrap()));
        assert!(matches!(&warnings[..], [one] if one.contains("cache.instrumentation()")), "{warnings:?}");
        let attached = attached.unwrap();
        let score = || User::fetch(&attached, 1).go().unwrap().score;
        assert_eq!((score(), score(), cache.stats().hits), (0, 0, 1));
        let mut conn = super::pools::check_out(&own);
        set_score(&mut conn, 1);
        eventually("the relay expires it", || score() == 1);
        let warnings = logs::warnings(|| assert_eq!([(); 2].map(|()| score_on(&cache, &mut conn)), [1; 2]));
        assert!(matches!(&warnings[..], [one] if one.contains("cache.instrumentation()")), "{warnings:?}");
    }

    fn a_read_costs_a_later_fetch_nothing(w) {
        let pool = w.pool_on(&w.capturing(w.builder()), 1);
        score(&pool);
        let count = |conn: &mut Plain| Ok(users::table.count().get_result::<i64>(conn).go()?);
        let mut conn = pool.get().go().unwrap();
        count(&mut conn).unwrap();
        transaction(&mut conn, count).unwrap();
        w.queries(0, || score(&pool));
    }

    fn the_local_tier_and_a_memo_are_fresh_after_a_write(w) {
        w.db.install_capture();
        let hour = Duration::from_secs(3600);
        let cache = w.builder().capture(true).relay_interval(hour).local::<User>(identity_cache::Local::new(10, hour));
        let pool = w.pool_on(&cache.build().unwrap(), 3);
        let request = pool.memoized();
        let mut conn = pool.get().go().unwrap();
        let read = || (score(&pool), Like::fetch_id_by_variant_id(&request, 1).go().unwrap().len());
        assert_eq!([(); 3].map(|()| read()), [(0, 2); 3]);
        set_score(&mut conn, 1);
        assert_eq!(read(), (1, 2));
        diesel::delete(likes::table).execute(&mut *conn).go().unwrap();
        assert_eq!(read(), (1, 0));
    }
}
