//! Writes that no cached connection got to expire.

use std::time::Duration;

use identity_cache::__private::OUTBOX_PAGE;

use super::world::*;

fn score(conn: &Conn, id: i32) -> i32 {
    User::fetch(conn, id).go().unwrap().score
}

on_each_store! {
    fn a_pools_relay_expires_the_writes_of_the_command_line_client(w) {
        w.db.install_capture();
        let pool = w.pool_on(&w.builder().capture(true).build().unwrap(), 1);
        let read = || Shop::fetch(&pool, 1).go().map(|shop| tree(&shop)).unwrap();
        read();
        w.db.run_in_client("DELETE FROM likes WHERE id = 3");
        eventually("the relay expires it", || read() == "1[1(2 1**) 2(3)]");
    }

    fn a_row_stays_until_the_store_has_confirmed_its_expiry(w) {
        let store = OwnStore::start(w.store);
        let (crashing, surviving) = (w.capturing(store.builder()), w.capturing(store.builder()));
        let (mut writer, reader) = (w.conn_on(&crashing), w.conn_on(&surviving));
        assert_eq!(score(&reader, 1), 0);
        store.set_cut(true);
        writer.batch_execute("UPDATE users SET score = 1 WHERE id = 1").go().unwrap();
        // Its queue of expiries goes with it.
        drop((writer, crashing));

        let _relay = relay(&surviving, w.connector()).unwrap();
        eventually("the relay reports it", || surviving.stats().relay_backlog == 1 && surviving.stats().relay_lag_milliseconds > 0);
        assert_eq!(w.db.recorded_changes(), 1);
        store.set_cut(false);
        eventually("the relay delivers it", || surviving.stats().relay_backlog == 0);
        assert_eq!(score(&w.conn_on(&w.capturing(store.builder())), 1), 1);
    }

    fn a_row_that_commits_after_a_later_id_is_not_skipped(w) {
        w.db.install_outbox();
        let cache = w.capturing(w.builder());
        let (conn, mut slow) = (w.conn_on(&cache), plain(&w.db).unwrap());
        let _relays = [(); 2].map(|()| relay(&cache, w.connector()).unwrap());
        assert_eq!((score(&conn, 1), score(&conn, 3)), (0, 0));
        let late = if ENGINE == Engine::Sqlite {
            // It has one writer at a time, so the lower id is put in by hand.
            w.db.run(
                "BEGIN; UPDATE users SET score = 1 WHERE id = 1;
                 CREATE TABLE late AS SELECT * FROM identity_cache_outbox; DELETE FROM identity_cache_outbox; COMMIT",
            );
            "INSERT INTO identity_cache_outbox SELECT * FROM late"
        } else {
            slow.batch_execute("BEGIN; UPDATE users SET score = 1 WHERE id = 1").go().unwrap();
            "COMMIT"
        };
        w.db.run("UPDATE users SET score = 3 WHERE id = 3");
        eventually("the later id is relayed", || w.db.outbox_rows() == 0);
        assert_eq!((score(&conn, 1), score(&conn, 3)), (0, 3));
        slow.batch_execute(late).go().unwrap();
        eventually("the earlier id is relayed", || score(&conn, 1) == 1);
    }

    fn unreadable_rows_hold_up_no_others(w) {
        w.db.install_outbox();
        let cache = w.capturing(w.builder());
        let conn = w.conn_on(&cache);
        assert_eq!((score(&conn, 1), trees(&conn).as_str()), (0, FIRST_TREES));
        w.db.run(
            "DELETE FROM likes WHERE id = 3; UPDATE identity_cache_outbox SET old_keys = 'i1,garbage';
             INSERT INTO identity_cache_outbox (writer, plan, new_keys) VALUES (0, 'a later release', '?');
             UPDATE users SET score = 1",
        );
        let _relay = relay(&cache, w.connector()).unwrap();
        eventually("only the unknown plan's row is left", || cache.stats().relay_backlog == 1);
        assert_eq!((score(&conn, 1), trees(&conn).as_str()), (1, "1[1(2 1**) 2(3)] 2[3()]"));
        eventually("the others are deleted", || w.db.outbox_rows() == 1);
    }

    fn a_relay_reconnects_and_stops_when_told(w) {
        let cache = w.capturing(w.builder().relay_interval(Duration::from_millis(5)));
        let (conn, running) = (w.conn_on(&cache), relay(&cache, w.connector()).unwrap());
        score(&conn, 1);
        w.db.run("ALTER TABLE identity_cache_namespaces RENAME TO hidden; UPDATE users SET score = 1");
        eventually("the relay fails", || cache.stats().relay_errors > 0);
        w.db.run("ALTER TABLE hidden RENAME TO identity_cache_namespaces");
        eventually("it recovers", || score(&conn, 1) == 1);

        let held = std::sync::Arc::new(());
        let (connect, token) = (w.connector(), held.clone());
        let second = relay(&cache, move || connect().inspect(|_| drop(token.clone()))).unwrap();
        running.stop();
        second.stop();
        eventually("it lets go of what it holds", || std::sync::Arc::strong_count(&held) == 1);
    }

    fn more_unfinished_moves_than_one_page_holds_are_not_cut_off(w) {
        w.db.run(&format!("INSERT INTO likes (id, variant_id) SELECT 10 + n, 2 FROM {}", w.db.series(OUTBOX_PAGE / 2 + 100)));
        w.db.install_outbox();
        let mut conn = w.conn_on(&w.capturing(w.builder()));
        assert_eq!(Like::fetch_id_by_variant_id(&conn, 3).go().unwrap(), [3]);
        w.db.run("UPDATE likes SET variant_id = 1 WHERE id > 10; UPDATE likes SET variant_id = 2 WHERE id > 10");
        w.db.run("INSERT INTO likes (id, variant_id) VALUES (9000000, 3)");
        conn.batch_execute("UPDATE likes SET variant_id = variant_id WHERE id > 10").go().unwrap();
        assert_eq!(Like::fetch_id_by_variant_id(&conn, 3).go().unwrap(), [3, 9_000_000]);
    }

    fn a_write_of_many_pages_is_expired_whole(w) {
        let rows = 2 * OUTBOX_PAGE + 100;
        let sample = || (11..11 + rows as i32).step_by(7);
        w.db.run(&format!("INSERT INTO likes (id, variant_id) SELECT 10 + n, 2 FROM {}", w.db.series(rows)));
        w.db.install_outbox();
        let mut conn = w.conn_on(&w.capturing(w.builder()));
        let moved = |conn: &Conn| Like::fetch_multi(conn, sample()).go().unwrap().iter().filter(|like| like.variant_id == 3).count();
        assert_eq!(moved(&conn), 0);
        conn.batch_execute("UPDATE likes SET variant_id = 3 WHERE id > 10").go().unwrap();
        assert_eq!(moved(&conn), sample().count());
        // A plain connection's rows are left to a relay, or to later fetches.
        assert!(!IS_WRAPPED || w.db.outbox_rows() < OUTBOX_PAGE as i64, "the full pages are deleted");
    }
}
