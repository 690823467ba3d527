//! Memos, deferral, namespaces, replicas and the other ways to change what a source does.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::world::*;

fn set_score(conn: &Conn, id: i32, score: i32) {
    User::update_and_expire(conn, id, users::score.eq(score)).go().unwrap();
}

on_each_store! {
    @wrapped fn a_memo_repeats_without_io_and_sees_its_own_writes(w) {
        let mut conn = w.conn();
        memoized(&mut conn, |conn| {
            let read = || Ok((User::fetch(conn, 1).go()?.score, User::fetch_id_by_email(conn, "nobody").go()?));
            w.warm(read);
            assert_eq!(w.hit(0, read).unwrap(), (0, None));
            set_score(conn, 1, 5);
            assert_eq!(w.warm(read), (5, None));
        });
        w.hit(1, || User::fetch(&conn, 1).go().unwrap());

        let pool = w.pool_on(&w.cache, 1);
        let request = pool.memoized();
        w.hit(1, || [(); 3].map(|()| User::fetch(&request, 1).go().unwrap()));
        set_score(&pool.get().go().unwrap(), 1, 6);
        assert_eq!(User::fetch(&request, 1).go().unwrap().score, 6);
        w.hit(1, || User::fetch(&pool.memoized(), 1).go().unwrap());
    }

    @wrapped fn deferred_expiry_is_one_batch_at_the_end(w) {
        let (mut conn, other) = (w.conn(), w.conn());
        let scores = |conn: &Conn| User::fetch_multi(conn, [1, 3]).go().unwrap().iter().map(|user| user.score).collect::<Vec<_>>();
        scores(&other);
        let before = w.cache.stats();
        deferred(&mut conn, |conn| {
            set_score(conn, 1, 1);
            deferred(conn, |conn| set_score(conn, 3, 3));
            assert_eq!(scores(conn), [1, 3]);
            assert_eq!(w.cache.stats().since(&before).round_trips, 0);
        });
        assert_eq!(w.cache.stats().since(&before).round_trips, 1);
        assert_eq!(scores(&other), [1, 3]);

        let work = |conn: &mut Conn| {
            set_score(conn, 1, 2);
            std::panic::resume_unwind(Box::new("staged"))
        };
        assert!(catch_unwind(AssertUnwindSafe(|| deferred(&mut conn, work))).is_err());
        eventually("the expiry is sent", || scores(&other) == [2, 3]);
    }

    fn two_tenants_each_read_and_expire_their_own(w) {
        let second = Arc::new(Database::seeded(ENGINE));
        second.run("UPDATE users SET score = 20");
        let one = w.conn_on(&w.cache.namespace(&format!("{} A", w.db.name)));
        let two = open(&w.cache.namespace(&format!("{} a", w.db.name)), unheard_connector(&second), Some(w.probe.clone())).unwrap();
        let score = |conn: &Conn| User::fetch(conn, 1).go().unwrap().score;
        assert_eq!((score(&one), score(&two)), (0, 20));
        set_score(&one, 1, 1);
        assert_eq!((score(&one), w.hit(1, || score(&two))), (1, 20));
        two.cache().clear().unwrap();
        assert_eq!((w.hit(1, || score(&one)), w.queries(1, || score(&two))), (1, 20));
    }

    fn a_lagging_replica_gets_hits_and_fills_nothing(w) {
        let (primary, behind) = (w.conn(), Arc::new(Database::seeded(ENGINE)));
        let replica = open(&w.cache.replica(), unheard_connector(&behind), None).unwrap();
        set_score(&primary, 1, 1);
        assert_eq!(User::fetch(&replica, 1).go().unwrap().score, 0);
        assert_eq!(User::fetch(&primary, 1).go().unwrap().score, 1);
        assert_eq!(User::fetch(&replica, 1).go().unwrap().score, 1);
    }

    fn with_reads_off_expiry_goes_on(w) {
        let conn = w.conn();
        User::fetch(&conn, 1).go().unwrap();
        w.cache.set_reads_enabled(false);
        w.queries(2, || [(); 2].map(|()| User::fetch(&conn, 1).go().unwrap()));
        set_score(&conn, 1, 1);
        w.cache.set_reads_enabled(true);
        assert_eq!(w.warm(|| User::fetch(&conn, 1).go()).score, 1);
    }

    @wrapped fn without_capture_a_transaction_that_reads_committed_gets_hits_until_it_writes(w) {
        let cache = w.builder().reads_in_transactions(true).build().unwrap();
        let mut conn = w.conn_on(&cache);
        User::fetch(&conn, 1).go().unwrap();
        transaction(&mut conn, |conn| {
            w.queries(usize::from(ENGINE != Engine::Postgres), || User::fetch(conn, 1).go())?;
            w.queries(1, || User::fetch(conn, 3).go())?;
            diesel::update(users::table).set(users::score.eq(9)).execute(conn).go()?;
            assert_eq!(User::fetch(conn, 1).go()?.score, 9);
            Ok(())
        })
        .unwrap();
        assert_eq!(cache.stats().fills, 1);
    }

    fn a_transaction_that_reads_committed_shares_the_tables_that_it_has_not_written(w) {
        w.db.install_capture();
        let hour = std::time::Duration::from_secs(3600);
        let cache = w.builder().capture(true).check_interval(hour).reads_in_transactions(true).build().unwrap();
        let mut conn = w.conn_on(&cache);
        if ENGINE == Engine::Mysql {
            conn.batch_execute("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED").go().unwrap();
        }
        User::fetch(&conn, 3).go().unwrap();
        let refused = writing(&mut conn, |conn| transaction(conn, |conn| {
            diesel::delete(products::table.find(1)).execute(conn).go()?;
            let source = identity_cache::InHand::cached(conn);
            for _ in 0..2 {
                assert_eq!(User::fetch(&source, 1).go()?.score, 0);
                assert!(Like::fetch_by_id(&source, 1).go()?.is_none());
            }
            refuse::<()>()
        }));
        assert!(refused.is_err());
        let stats = cache.stats();
        assert_eq!((stats.hits, stats.fills), if ENGINE == Engine::Sqlite { (0, 1) } else { (1, 2) });
        assert!(Like::fetch_exists(&conn, 1).go().unwrap());
    }

    @wrapped fn a_memo_keeps_nothing_from_a_replica(w) {
        let mut replica = w.conn_on(&w.builder().build().unwrap().replica());
        w.queries(2, || memoized(&mut replica, |conn| [(); 2].map(|()| User::fetch(conn, 1).go().unwrap())));
    }

    fn dropping_a_model_spares_the_others(w) {
        let conn = w.conn();
        let read = || Ok((trees(&conn), Like::fetch_id_by_variant_id(&conn, 1).go()?, Like::fetch_exists(&conn, 1).go()?));
        w.warm(read);
        w.warm(|| User::fetch(&conn, 1).go());
        w.db.run("DELETE FROM likes");
        Like::expire_all(&conn).go().unwrap();
        w.hit(1, || User::fetch(&conn, 1).go().unwrap());
        assert_eq!(w.warm(read), ("1[1(2 1) 2(3)] 2[3()]".into(), vec![], false));
    }

    fn a_model_can_have_a_store_of_its_own(w) {
        let main = OwnStore::start(StoreKind::Memory);
        let conn = w.conn_on(&main.builder().namespace(&w.db.name).model_store::<Shop>(w.store.url()).build().unwrap());
        w.warm(|| Ok((trees(&conn), Like::fetch(&conn, 1).go()?)));
        let stored = |table| main.get(&format!("ic:{}:{table}:r:id:1", w.db.name)).is_some();
        assert_eq!((stored("shops"), stored("likes")), (false, true));
        Like::delete_and_expire(&conn, 1).go().unwrap();
        assert_eq!((trees(&conn).as_str(), stored("likes")), ("1[1(2 1*) 2(3*)] 2[3()]", false));
    }
}
