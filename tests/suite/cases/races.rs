//! Interleavings of readers and writers. The other party's step runs at a chosen query.

use std::sync::Arc;

use super::world::*;

fn bump(conn: &Conn) {
    User::update_and_expire(conn, 1, users::score.eq(users::score + 1)).go().unwrap();
}

on_each_store! {
    fn a_write_between_load_and_fill_refuses_the_fill(w) {
        let (reader, writer) = (w.conn(), w.unheard_on(&w.cache));
        w.probe.after("FROM users", move || bump(&writer));
        assert_eq!(User::fetch(&reader, 1).go().unwrap().score, 0);
        assert_eq!(w.cache.stats().refused_fills, 1);
        assert_eq!(User::fetch(&reader, 1).go().unwrap().score, 1);
    }

    fn a_flush_after_that_write_does_not_let_the_fill_in(w) {
        let store = Arc::new(OwnStore::start(w.store));
        let cache = store.builder().build().unwrap();
        let (reader, writer, flushed) = (w.conn_on(&cache), w.unheard_on(&cache), store.clone());
        w.probe.after("FROM users", move || {
            bump(&writer);
            flushed.flush();
        });
        User::fetch(&reader, 1).go().unwrap();
        assert_eq!(cache.stats().refused_fills, 1);
        assert_eq!(User::fetch(&reader, 1).go().unwrap().score, 1);
    }

    fn a_slow_fill_does_not_replace_a_later_one(w) {
        let (reader, other) = (w.conn(), w.unheard_on(&w.cache));
        w.probe.after("FROM users", move || {
            bump(&other);
            assert_eq!(User::fetch(&other, 1).go().unwrap().score, 1);
        });
        User::fetch(&reader, 1).go().unwrap();
        assert_eq!(w.hit(1, || User::fetch(&reader, 1).go().unwrap()).score, 1);
    }

    fn an_index_query_does_not_fill_the_rows_that_it_returned(w) {
        let (reader, writer) = (w.conn(), w.unheard_on(&w.cache));
        w.probe.after("FROM users", move || bump(&writer));
        assert_eq!(User::fetch_by_email(&reader, "a").go().unwrap().unwrap().score, 0);
        assert_eq!(User::fetch_by_email(&reader, "a").go().unwrap().unwrap().score, 1);
    }

    fn a_dropped_generation_refuses_a_fill_that_was_under_way(w) {
        let (reader, writer, db) = (w.conn(), w.unheard_on(&w.cache), w.db.clone());
        w.probe.after("FROM users", move || {
            db.run("UPDATE users SET score = 1");
            User::expire_all(&writer).go().unwrap();
        });
        User::fetch(&reader, 1).go().unwrap();
        assert_eq!(User::fetch(&reader, 1).go().unwrap().score, 1);
    }

    fn a_read_just_before_the_commit_is_expired(w) {
        let (writer, reader) = (w.conn(), w.unheard_on(&w.cache));
        w.probe.before("COMMIT", move || assert_eq!(User::fetch(&reader, 1).go().unwrap().score, 0));
        bump(&writer);
        assert_eq!(User::fetch(&writer, 1).go().unwrap().score, 1);
    }

    /// A like is added while its product moves to another shop, which is then read.
    fn ancestors_are_found_after_the_commit(w) {
        let (writer, other) = (w.conn(), w.unheard_on(&w.cache));
        let move_and_read = move || {
            Product::update_and_expire(&other, 2, products::shop_id.eq(2)).go().unwrap();
            trees(&other);
        };
        // SQLite lets nobody write until the commit is through.
        if ENGINE == Engine::Sqlite { w.probe.after("COMMIT", move_and_read) } else { w.probe.before("COMMIT", move_and_read) }
        Like::insert_and_expire(&writer, likes::variant_id.eq(3)).go().unwrap();
        assert_eq!(trees(&writer), "1[1(2 1**)] 2[2(3**) 3()]");
    }

    /// The other client's rows stay in the outbox, as those of a writer that has not yet returned do.
    fn a_captured_write_expires_the_unfinished_moves_of_its_row(w) {
        let mut conn = w.conn_on(&w.capturing(w.builder()));
        let skus = |conn: &Conn, product| Product::fetch(conn, product).go().unwrap().variants().iter().map(|one| one.sku.clone()).collect::<Vec<_>>();
        assert_eq!((skus(&conn, 2), User::fetch_by_email(&conn, "b").go().unwrap()), (vec!["cap-m".into()], None));
        w.db.run("UPDATE variants SET product_id = 1 WHERE id = 3");
        w.db.run("UPDATE variants SET product_id = 3 WHERE id = 3; INSERT INTO users (id, email) VALUES (9, 'b')");

        conn.batch_execute("UPDATE variants SET sku = 'new' WHERE id = 3; UPDATE users SET score = 1 WHERE id = 9").go().unwrap();
        assert_eq!((skus(&conn, 2), skus(&conn, 3)), (vec![], vec!["new".into()]));
        assert_eq!(User::fetch_by_email(&conn, "b").go().unwrap().map(|user| user.score), Some(1));
        // The writer's own two rows stand beside the other client's three.
        assert_eq!(w.db.recorded_changes(), 5);
    }

    fn with_hooks_a_list_that_a_row_has_left_is_fresh_once_its_mover_returns(w) {
        let (mover, other) = (w.conn(), w.unheard_on(&w.cache));
        assert_eq!(trees(&mover), FIRST_TREES);
        w.probe.after("COMMIT", move || {
            Variant::update_and_expire(&other, 3, variants::sku.eq("new")).go().unwrap();
            assert_eq!(Product::fetch(&other, 3).go().unwrap().variants()[0].sku, "new");
        });
        Variant::update_and_expire(&mover, 3, variants::product_id.eq(3)).go().unwrap();
        assert_eq!(trees(&mover), "1[1(2 1**) 2()] 2[3(3*)]");
    }

    fn ancestors_that_cannot_be_read_are_all_expired(w) {
        let (writer, db) = (w.conn(), w.db.clone());
        trees(&writer);
        w.probe.after("COMMIT", move || db.run("ALTER TABLE variants RENAME TO hidden"));
        Like::delete_and_expire(&writer, 3).go().unwrap();
        w.db.run("ALTER TABLE hidden RENAME TO variants");
        assert_eq!(trees(&writer), "1[1(2 1**) 2(3)] 2[3()]");
    }

    fn a_failed_load_is_not_cached_and_frees_its_lease(w) {
        let conn = w.conn();
        w.db.run("ALTER TABLE users RENAME TO hidden");
        assert!(matches!(User::fetch(&conn, 1).go(), Err(Error::Database(_))));
        w.db.run("ALTER TABLE hidden RENAME TO users");
        w.queries(1, || User::fetch(&conn, 1).go().unwrap());
        assert_eq!((w.cache.stats().waits, w.cache.stats().fills), (0, 1));
    }
}
