//! When expiries are sent, and when the cache is passed by.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::channel;

use super::world::*;

fn score(conn: &Conn) -> i32 {
    User::fetch(conn, 1).go().unwrap().score
}

fn set_score(conn: &mut Conn, score: i32) -> identity_cache::Result<()> {
    writing(conn, |conn| diesel::update(users::table.find(1)).set(users::score.eq(score)).execute(conn).go())?;
    User::expire_by_id(conn, 1).go()
}

on_each_store! {
    @wrapped fn expiry_waits_for_the_outermost_commit_and_is_one_batch(w) {
        let (mut conn, other) = (w.conn(), w.conn());
        transaction(&mut conn, |conn| {
            transaction(conn, |conn| set_score(conn, 1))?;
            set_score(conn, 2)?;
            assert_eq!(w.cache.stats().round_trips, 0);
            assert_eq!((score(conn), score(&other)), (2, 0));
            Ok(())
        })
        .unwrap();
        // The row, its three indexes, three attributes, and two marks.
        assert_eq!(w.cache.stats().expiries_sent, 9);
        assert_eq!(score(&other), 2);
    }

    @wrapped fn a_fetch_in_a_transaction_reads_the_database_and_fills_nothing(w) {
        let mut conn = w.conn();
        let rolled_back = transaction(&mut conn, |conn| {
            set_score(conn, 1)?;
            assert_eq!(w.queries(2, || (score(conn), User::fetch_by_email(conn, "a").go().unwrap().unwrap().score)), (1, 1));
            refuse::<()>()
        });
        assert!(rolled_back.is_err());
        assert_eq!((w.cache.stats().round_trips, score(&conn)), (0, 0));
    }

    @wrapped fn an_inner_rollback_keeps_the_outer_expiry_and_drops_its_own_callbacks(w) {
        let (mut conn, other) = (w.conn(), w.unheard_on(&w.cache));
        let (sender, heard) = channel();
        score(&conn);
        transaction(&mut conn, |conn| {
            set_score(conn, 1)?;
            let inner = sender.clone();
            conn.after_commit(move || sender.send(score(&other)).unwrap()).go();
            let rolled_back = transaction(conn, |conn| {
                conn.after_commit(move || inner.send(-1).unwrap()).go();
                set_score(conn, 2).and_then(|()| refuse::<()>())
            });
            assert!(rolled_back.is_err());
            Ok(())
        })
        .unwrap();
        assert_eq!(heard.try_iter().collect::<Vec<_>>(), [1]);
    }

    @wrapped fn a_callback_runs_at_once_outside_a_transaction_and_never_after_a_rollback(w) {
        let (mut conn, (sender, heard)) = (w.conn(), channel());
        let (dropped, aborted) = (sender.clone(), sender.clone());
        conn.after_commit(move || sender.send("at once").unwrap()).go();
        let _ = transaction(&mut conn, |conn| {
            conn.after_commit(move || dropped.send("rolled back").unwrap()).go();
            refuse::<()>()
        });
        // PostgreSQL answers this COMMIT with a rollback; the others lose only the one statement.
        let _ = transaction(&mut conn, |conn| {
            conn.after_commit(move || aborted.send("after an error").unwrap()).go();
            assert!(conn.batch_execute("INSERT INTO users (email) VALUES ('a')").go().is_err());
            Ok(())
        });
        let expected = if ENGINE == Engine::Postgres { &["at once"][..] } else { &["at once", "after an error"] };
        assert_eq!(heard.try_iter().collect::<Vec<_>>(), expected);
    }

    @wrapped fn a_panic_in_a_transaction_caches_nothing_uncommitted(w) {
        let (mut conn, other) = (w.conn(), w.conn());
        let work = |conn: &mut Conn| set_score(conn, 1).map(|()| std::panic::resume_unwind(Box::new("staged")));
        assert!(catch_unwind(AssertUnwindSafe(|| transaction::<()>(&mut conn, work))).is_err());
        assert_eq!((score(&conn), w.warm(|| Ok(score(&other)))), (1, 0));
    }

    @wrapped fn a_raw_transaction_is_followed_too(w) {
        let (mut conn, other) = (w.conn(), w.conn());
        let scripts = [("/* first */ begin", "COMMIT"), ("BEGIN; UPDATE shops SET name = ';COMMIT'", "UPDATE shops SET name = 'x'; COMMIT;")];
        for (new, (begin, commit)) in (1..).zip(scripts) {
            conn.batch_execute(begin).go().unwrap();
            set_score(&mut conn, new).unwrap();
            assert_eq!((score(&conn), score(&other)), (new, new - 1));
            conn.batch_execute(commit).go().unwrap();
            assert_eq!((score(&other), w.warm(|| Ok(score(&conn)))), (new, new));
        }
    }

    @wrapped fn a_script_that_fails_half_way_is_not_taken_for_a_rollback_or_a_commit(w) {
        let (mut conn, other) = (w.conn(), w.conn());
        conn.batch_execute("BEGIN").go().unwrap();
        set_score(&mut conn, 1).unwrap();
        score(&other);
        assert!(conn.batch_execute("COMMIT; SELECT * FROM nowhere").go().is_err());
        assert_eq!((score(&other), w.warm(|| Ok(score(&conn)))), (1, 1));

        assert!(conn.batch_execute("BEGIN; UPDATE users SET score = 2; SELECT * FROM nowhere; COMMIT").go().is_err());
        let _ = User::fetch(&conn, 3).go();
        conn.batch_execute("ROLLBACK").go().unwrap();
        assert_eq!(w.warm(|| User::fetch(&conn, 3).go()).score, 0);
    }

    @wrapped fn a_pool_does_not_hand_on_a_raw_transaction(w) {
        let pool = w.pool_on(&w.cache, 1);
        pool.get().go().unwrap().batch_execute("BEGIN; UPDATE users SET score = 1").go().unwrap();
        assert_eq!(User::fetch(&pool, 1).go().unwrap().score, 0);
    }

    @wrapped fn it_stands_in_for_a_diesel_connection(w) {
        let mut conn = w.conn();
        let edited = User { score: 7, ..(*User::fetch(&conn, 1).go().unwrap()).clone() };
        let saved: User = (&edited).save_changes(&mut conn).go().unwrap();
        saved.expire(&conn).go().unwrap();
        assert_eq!((saved, score(&conn)), (edited, 7));

        let in_diesels_terms = |conn: &Conn| -> diesel::QueryResult<i32> { Ok(User::fetch(conn, 2).go()?.score) };
        assert_eq!(in_diesels_terms(&conn), Err(diesel::NotFound));
        assert!(Conn::establish("anywhere").go().unwrap_err().to_string().contains("needs its cache"));
    }

    @wrapped fn a_test_transaction_passes_the_cache_by_unless_asked(w) {
        let mut conn = w.conn();
        conn.begin_test_transaction().go().unwrap();
        set_score(&mut conn, 1).unwrap();
        assert_eq!(w.queries(2, || (score(&conn), score(&conn))), (1, 1));
        assert_eq!(w.cache.stats().round_trips, 0);
        conn.batch_execute("ROLLBACK").go().unwrap();

        let Ok(cache) = w.builder().test_transactions(true).build() else {
            return assert_ne!(w.store, StoreKind::Memory);
        };
        let mut conn = w.conn_on(&cache);
        conn.begin_test_transaction().go().unwrap();
        assert_eq!(w.warm(|| Ok(score(&conn))), 0);
        transaction(&mut conn, |conn| set_score(conn, 2)).unwrap();
        assert_eq!(w.warm(|| Ok(score(&conn))), 2);
        User::update_and_expire(&conn, 1, users::score.eq(3)).go().unwrap();
        assert_eq!(w.warm(|| Ok(score(&conn))), 3);
        conn.batch_execute("ROLLBACK").go().unwrap();
        assert_eq!(score(&conn), 0);
    }
}
