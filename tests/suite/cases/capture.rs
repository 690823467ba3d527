//! Writes through a cached connection, with no call to expire.

use identity_cache::capture;

use super::world::*;

/// Everything that the cache says, to hold against what the database says.
fn everything(conn: &Conn) -> String {
    let read = || -> identity_cache::Result<_> {
        let shops = Shop::fetch_multi(conn, [1, 2, 3, 10]).go()?;
        let lists: Vec<_> = Product::fetch_multi(conn, 1..=20).go()?.iter().map(|one| (one.clone(), one.reviews_ids().to_vec(), one.tags_ids().to_vec())).collect();
        let rows = (Variant::fetch_multi(conn, 1..=5).go()?, Like::fetch_multi(conn, 1..=5).go()?, Review::fetch_multi(conn, 1..=5).go()?);
        let people = (User::fetch_multi(conn, 1..=12).go()?, Employee::fetch_multi(conn, 1..=6).go()?);
        let indexes = (
            User::fetch_multi_id_by_email(conn, ["a", "b", "c", "d"]).go()?,
            User::fetch_multi_id_by_status(conn, ["new", "paid"]).go()?,
            User::fetch_multi_host_by_email(conn, ["a", "c"]).go()?,
            Like::fetch_multi_id_by_variant_id(conn, 1..=3).go()?,
            Review::fetch_multi_id_by_product_id(conn, [None, Some(1), Some(2), Some(20)]).go()?,
            Coupon::fetch_multi_id_by_blind(conn, ["SAVE"]).go()?,
            Coupon::fetch_multi_id_by_price(conn, [bigdecimal::BigDecimal::new(15.into(), 1)]).go()?,
            Coupon::fetch_multi_id_by_active(conn, [false]).go()?,
            Device::fetch_multi_id_by_kind(conn, [Kind::Phone]).go()?,
        );
        Ok(format!("{:?}\n{lists:?}\n{rows:?}\n{people:?}\n{indexes:?}", shops.iter().map(tree).collect::<Vec<_>>()))
    };
    read().unwrap()
}

/// Warms everything, writes, and checks that the write showed and that nothing is stale.
#[track_caller]
fn fresh_after(conn: &mut Conn, write: impl FnOnce(&mut Conn)) {
    let before = everything(conn);
    write(conn);
    let cached = everything(conn);
    conn.cache().set_reads_enabled(false);
    assert_eq!(cached, everything(conn));
    conn.cache().set_reads_enabled(true);
    assert_ne!(cached, before, "the write changed nothing that is read");
}

fn fresh_after_each(w: &World, statements: &[&str]) {
    let mut conn = w.conn_on(&w.capturing(w.builder()));
    for sql in statements {
        println!("{sql}");
        fresh_after(&mut conn, |conn| _ = writing(conn, |conn| diesel::sql_query(*sql).execute(conn).go().unwrap()));
    }
}

on_each_store! {
    @wrapped fn plain_diesel_writes_are_expired_when_they_return(w) {
        let mut conn = w.conn_on(&w.capturing(w.builder()));
        fresh_after(&mut conn, |conn| _ = diesel::update(users::table).set(users::score.eq(users::score + 1)).execute(conn).go().unwrap());
        fresh_after(&mut conn, |conn| _ = diesel::delete(likes::table.find(1)).execute(conn).go().unwrap());
        fresh_after(&mut conn, |conn| {
            diesel::insert_into(devices::table).values(Device { number: Serial(7), kind: Kind::Phone }).execute(conn).go().unwrap();
        });
        fresh_after(&mut conn, |conn| conn.batch_execute("UPDATE users SET email = 'b' WHERE id = 1; DELETE FROM likes").go().unwrap());
        fresh_after(&mut conn, |conn| {
            let edited = User { status: "paid".into(), ..(*User::fetch(conn, 3).go().unwrap()).clone() };
            (&edited).save_changes::<User>(conn).go().unwrap();
        });
        fresh_after(&mut conn, |conn| {
            transaction(conn, |conn| Ok(diesel::update(variants::table).set(variants::product_id.eq(3)).execute(conn).go()?)).unwrap();
        });
        fresh_after(&mut conn, |conn| _ = Review::update_and_expire(conn, 1, reviews::stars.eq(9)).go().unwrap());
    }

    fn bulk_updates_and_changed_keys_are_expired(w) {
        fresh_after_each(w, &[
            "UPDATE users SET status = 'paid' WHERE status = 'new'",
            "UPDATE users SET id = id + 9",
            "UPDATE users SET host = 'Host'",
            "UPDATE users SET host = 'HOST'",
            "UPDATE reviews SET approved = NOT approved",
            "UPDATE variants SET position = -position",
            "UPDATE product_tags SET position = -position",
            "INSERT INTO coupons (blind, price, active) VALUES ('save', 1.50, FALSE)",
        ]);
    }

    fn upserts_and_replacements_are_expired(w) {
        let version = "SELECT setting::int FROM pg_settings WHERE name = 'server_version_num'";
        // MERGE came with PostgreSQL 15.
        let has_merge = matches!(ENGINE, Engine::Postgres) && w.db.numbers(version)[0] >= 150_000;
        let delete = if has_merge {
            "MERGE INTO users USING (VALUES ('c')) v(email) ON users.email = v.email WHEN MATCHED THEN DELETE"
        } else {
            "DELETE FROM users USING (VALUES ('c')) v(email) WHERE users.email = v.email"
        };
        let on_postgres = [
            "INSERT INTO users (email) VALUES ('a'), ('d') ON CONFLICT (email) DO UPDATE SET status = 'paid'",
            delete,
            "WITH gone AS (DELETE FROM likes RETURNING id) SELECT count(*) FROM gone",
            "TRUNCATE variants CASCADE",
        ];
        fresh_after_each(w, match ENGINE {
            Engine::Postgres => &on_postgres,
            Engine::Mysql => &[
                "INSERT INTO users (email) VALUES ('a'), ('d') ON DUPLICATE KEY UPDATE status = 'paid'",
                "REPLACE INTO users (id, email) VALUES (1, 'c')",
                "REPLACE INTO products (id, shop_id, handle, title) VALUES (9, 2, 'mug', 'Other')",
            ],
            Engine::Sqlite => &[
                "INSERT INTO users (email) VALUES ('a'), ('d') ON CONFLICT (email) DO UPDATE SET status = 'paid'",
                "REPLACE INTO users (id, email) VALUES (1, 'c')",
                "UPDATE OR REPLACE users SET email = 'd' WHERE id = 1",
                "REPLACE INTO products (id, shop_id, handle, title) VALUES (9, 2, 'mug', 'Other')",
            ],
        });
    }

    fn cascades_are_expired_at_any_depth(w) {
        fresh_after_each(w, &[
            "UPDATE products SET id = 20 WHERE id = 2",
            "UPDATE shops SET id = 10 WHERE id = 1",
            "DELETE FROM products WHERE id = 1",
            "DELETE FROM shops WHERE id = 10",
            "DELETE FROM employees WHERE id = 3",
            "DELETE FROM employees WHERE id = 1",
        ]);
    }

    fn a_write_that_returns_rows_has_expired_before_they_are_read(w) {
        if ENGINE == Engine::Mysql && !w.db.is_mariadb() {
            return; // Oracle's MySQL has no such statement.
        }
        let mut conn = w.conn_on(&w.capturing(w.builder()));
        fresh_after(&mut conn, |conn| {
            let delete = diesel::dsl::sql::<diesel::sql_types::Integer>("DELETE FROM likes WHERE variant_id = 1 RETURNING variant_id");
            assert_eq!(writing(conn, |conn| delete.get_result::<i32>(conn).go().unwrap()), 1);
        });
    }

    @wrapped fn a_write_expires_what_it_touched_and_a_read_pays_nothing(w) {
        let cache = w.capturing(w.builder());
        let mut conn = w.conn_on(&cache);
        let untouched = |conn: &Conn| Ok((User::fetch(conn, 3).go()?, User::fetch_id_by_email(conn, "a").go()?, Product::fetch(conn, 1).go()?));
        w.warm(|| untouched(&conn));
        conn.batch_execute("UPDATE users SET bio = 'secret' WHERE id = 1; UPDATE reviews SET body = 'x'").go().unwrap();
        w.queries(0, || untouched(&conn).unwrap());

        let count = |conn: &mut Conn| users::table.count().get_result::<i64>(conn).go();
        w.queries(1, || count(&mut conn).unwrap());
        w.queries(3, || transaction(&mut conn, |conn| Ok(count(conn)?)).unwrap());
        w.queries(3, || transaction(&mut conn, |conn| conn.batch_execute("DELETE FROM likes").go().map_err(Error::from).and_then(|()| refuse::<()>())).unwrap_err());
    }

    fn the_outbox_holds_keys_and_no_other_content(w) {
        w.db.install_capture();
        w.db.run("UPDATE users SET bio = 'secret', score = 987654 WHERE id = 1");
        let table = w.db.changes_table();
        let holding = |text: &str| w.db.numbers(&format!("SELECT count(*) FROM {table} WHERE lower(new_keys) LIKE '%{text}%'"))[0];
        // "new", "secret" and the score.
        assert_eq!((holding("6e6577"), holding("736563726574"), holding("987654")), (1, 0, 0));
    }

    fn start_up_names_the_table_whose_triggers_are_missing_or_outdated(w) {
        let cache = w.builder().capture(true).relay(false).build().unwrap();
        let complaint = || open(&cache, unheard_connector(&w.db), None).err().map(|error| error.to_string());
        let missing = complaint().unwrap();
        assert!(missing.contains("Devices`` are missing") && missing.contains("capture::install"), "{missing}");
        assert!(matches!(pool(&cache, 1, unheard_connector(&w.db), w.probe.clone()), Err(Error::Capture(_))));

        let mut admin = plain(&w.db).unwrap();
        capture::install(&mut admin).go().unwrap();
        assert_eq!(complaint(), None);
        let conn = w.conn_on(&cache);
        w.warm(|| Coupon::fetch_by_id(&conn, 1).go());

        // As SQLite's way of changing a table does.
        let rebuilt = "CREATE TABLE copy AS SELECT * FROM coupons; DROP TABLE coupons; ALTER TABLE copy RENAME TO coupons";
        w.db.run(&format!("{rebuilt}; INSERT INTO coupons VALUES (1, '', '', 0, TRUE)"));
        assert!(complaint().unwrap().contains("`coupons` are missing"));
        capture::install(&mut admin).go().unwrap();
        let _relay = relay(&cache, w.connector()).unwrap();
        eventually("the unseen write is expired", || Coupon::fetch_exists(&conn, 1).go().unwrap());
    }

    fn installing_twice_changes_nothing_and_uninstalling_leaves_nothing(w) {
        let mut admin = plain(&w.db).unwrap();
        capture::install(&mut admin).go().unwrap();
        admin.set_instrumentation(w.probe.clone());
        capture::install(&mut admin).go().unwrap();
        capture::prune(&mut admin).go().unwrap();
        assert!(!w.probe.take().iter().any(|sql| sql.contains("CREATE") || sql.contains("DROP") || sql.contains("INSERT")));

        capture::uninstall(&mut admin).go().unwrap();
        capture::uninstall(&mut admin).go().unwrap();
        w.db.run("DELETE FROM shops; CREATE TABLE identity_cache_outbox (id INTEGER)");
    }

    fn the_migration_files_do_what_install_and_uninstall_do(w) {
        let migration = capture::migration(&mut plain(&w.db).unwrap()).go().unwrap();
        let cache = w.builder().capture(true).relay(false).build().unwrap();
        w.db.run(&migration.up);
        w.db.run(&migration.up);
        fresh_after(&mut w.conn_on(&cache), |conn| conn.batch_execute("DELETE FROM shops").go().unwrap());
        w.db.run(&migration.down);
        w.db.run("DELETE FROM users");
        assert!(open(&cache, unheard_connector(&w.db), None).is_err());
    }

    fn a_write_is_expired_in_every_namespace_that_reads_the_database(w) {
        let cache = w.capturing(w.builder());
        let (mut writer, reader) = (w.conn_on(&cache), w.conn_on(&cache.namespace(&format!("{}'s other", w.db.name))));
        w.warm(|| User::fetch(&reader, 1).go());
        writer.batch_execute("UPDATE users SET score = 1").go().unwrap();
        assert_eq!(User::fetch(&reader, 1).go().unwrap().score, 1);
    }

    fn an_outbox_that_cannot_be_read_costs_the_namespace_and_not_the_write(w) {
        let (mut conn, db) = (w.conn_on(&w.capturing(w.builder())), w.db.clone());
        w.probe.after("UPDATE users", move || db.run("ALTER TABLE identity_cache_namespaces RENAME TO hidden"));
        fresh_after(&mut conn, |conn| conn.batch_execute("UPDATE users SET score = 1").go().unwrap());
    }
}
