//! Primary keys, and values that are equal for the database but not for Rust.

use bigdecimal::BigDecimal;

use super::world::*;

/// Spellings that the case-blind column takes for "save".
fn spellings() -> &'static [&'static str] {
    if ENGINE == Engine::Sqlite { &["SAVE", "Save"] } else { &["SAVE", "sàvé", "save ", "ＳＡＶＥ"] }
}

on_each_store! {
    fn a_row_is_loaded_once_and_then_a_hit(w) {
        let mut conn = w.conn();
        let stored: User = writing(&mut conn, |conn| users::table.find(1).select(User::as_select()).first(conn).go().unwrap());
        assert_eq!(*w.queries(1, || User::fetch(&mut conn, 1).go().unwrap()), stored);
        // `email` is `#[serde(skip)]` for the application's JSON.
        assert_eq!(*w.hit(1, || User::fetch(&mut conn, 1).go().unwrap()), stored);
        assert!(w.hit(1, || User::fetch_exists(&mut conn, 1).go().unwrap()));

        assert!(w.queries(1, || User::fetch_by_id(&mut conn, 2).go().unwrap()).is_none());
        assert!(matches!(w.hit(1, || User::fetch(&mut conn, 2).go()), Err(Error::NotFound)));
        let stats = w.cache.stats();
        assert_eq!((stats.hits, stats.misses, stats.absences, stats.fills), (3, 2, 1, 2));
    }

    fn a_hit_through_a_pool_takes_no_connection(w) {
        let pool = w.pool_on(&w.cache, 1);
        User::fetch(&pool, 1).go().unwrap();
        let _only = pool.get().go().unwrap();
        assert_eq!(w.hit(1, || User::fetch(&pool, 1).go().unwrap()).email, "a");
    }

    fn a_batch_keeps_order_and_repeats_and_drops_the_absent(w) {
        let conn = w.conn();
        assert_eq!(ids!(w.queries(1, || User::fetch_multi(&conn, [3, 2, 1, 3]).go().unwrap())), [3, 1, 3]);
        assert_eq!(ids!(w.hit(1, || User::fetch_multi(&conn, [3, 2, 1, 3]).go().unwrap())), [3, 1, 3]);
        assert!(w.hit(1, || User::fetch_by_id(&conn, 2).go().unwrap()).is_none());
        assert_eq!(w.hit(1, || User::fetch(&conn, 3).go().unwrap()).id, 3);
        assert!(w.hit(0, || User::fetch_multi(&conn, [0; 0]).go().unwrap()).is_empty());
    }

    fn a_huge_batch_goes_in_chunks(w) {
        let conn = w.conn();
        // The full size is slow, so each database meets it on one store, and each store on one database.
        let full = [(Engine::Postgres, StoreKind::Memcached), (Engine::Mysql, StoreKind::Redis), (Engine::Sqlite, StoreKind::Memory)];
        let last = if full.contains(&(ENGINE, w.store)) { 100_000 } else { 5000 };
        assert_eq!(ids!(w.queries(last as usize / 1000, || Like::fetch_multi(&conn, (1..=last).rev()).go().unwrap())), [3, 2, 1]);
        assert_eq!(ids!(w.queries(0, || Like::fetch_multi(&conn, 1..=last).go().unwrap())), [1, 2, 3]);
        let many = || (0..2500).map(|n| (n % 3, if n < 3 { "red".into() } else { format!("tag{n}") }));
        assert_eq!(w.queries(3, || ProductTag::fetch_multi(&conn, many()).go().unwrap()).len(), 2);
    }

    fn composite_and_newtype_keys_work_under_any_name(w) {
        let conn = w.conn();
        let pairs = w.warm(|| ProductTag::fetch_multi(&conn, [(2, "red"), (2, "blue"), (1, "blue")]).go());
        assert_eq!(pairs.iter().map(|pair| pair.position).collect::<Vec<_>>(), [1, 2]);
        ProductTag::update_and_expire(&conn, (2, "red"), product_tags::tag_code.eq("blue")).go().unwrap();
        assert!(!ProductTag::fetch_exists(&conn, (2, "red")).go().unwrap());
        assert!(ProductTag::fetch_exists(&conn, &(2, String::from("blue"))).go().unwrap());

        let device = Device { number: Serial(i64::MAX), kind: Kind::Phone };
        assert_eq!(w.warm(|| Device::fetch_by_kind(&conn, Kind::Phone).go()), []);
        assert_eq!(w.warm(|| Device::fetch_by_id(&conn, device.number).go()), None);
        Device::insert_and_expire(&conn, device.clone()).go().unwrap();
        assert_eq!(*w.warm(|| Device::fetch(&conn, device.number).go()), device);
        assert_eq!(w.warm(|| Device::fetch_id_by_kind(&conn, Kind::Phone).go()), [device.number]);
    }

    fn one_expiry_covers_every_spelling(w) {
        let conn = w.conn();
        for spelling in spellings() {
            assert_eq!(w.warm(|| Coupon::fetch_by_blind(&conn, spelling).go()), []);
            assert_eq!(w.warm(|| Tag::fetch_by_id(&conn, spelling).go()), None);
        }
        Coupon::insert_and_expire(&conn, coupons::blind.eq("save")).go().unwrap();
        Tag::insert_and_expire(&conn, (tags::code.eq("save"), tags::label.eq("Save"))).go().unwrap();

        let found = w.queries(1, || Coupon::fetch_grouped_by_blind(&conn, [spellings(), &["other"]].concat()).go().unwrap());
        for (spelling, coupons) in found {
            assert_eq!(coupons.len(), usize::from(spelling != "other"), "{spelling}");
        }
        for spelling in spellings() {
            assert_eq!(w.warm(|| Tag::fetch(&conn, spelling).go()).code, "save");
        }
        assert_eq!(w.warm(|| Tag::fetch_multi(&conn, spellings()).go()).len(), spellings().len());
    }

    fn spellings_stay_apart_in_an_exact_column(w) {
        let conn = w.conn();
        w.db.run("INSERT INTO coupons (exact) VALUES ('save'), ('SAVE'), ('save ')");
        let asked = ["SAVE", "save ", "Save", "save"];
        let found = w.warm(|| Coupon::fetch_multi_id_by_exact(&conn, asked).go());
        assert_eq!(found.into_iter().map(|(_, ids)| ids).collect::<Vec<_>>(), [vec![2], vec![3], vec![], vec![1]]);
        assert_eq!(w.queries(0, || Coupon::fetch_id_by_exact(&conn, "save").go().unwrap()), [1]);
        assert_eq!(w.queries(0, || Coupon::fetch_id_by_exact(&conn, "SAVE").go().unwrap()), [2]);
    }

    fn null_empty_and_shifted_values_find_their_own_rows(w) {
        let conn = w.conn();
        w.db.run(
            "INSERT INTO users (id, email, host, path) VALUES
             (11, 'k', 'host', NULL), (12, 'l', 'host', ''), (13, 'm', 'a/b', 'c'), (14, 'n', 'a', 'b/c')",
        );
        let asked = [("host", None), ("host", Some("")), ("a/b", Some("c")), ("a", Some("b/c"))];
        assert_eq!(ids!(w.queries(1, || User::fetch_multi_by_host_and_path(&conn, asked).go().unwrap())), [11, 12, 13, 14]);
        w.cache.clear().unwrap();
        for (id, (host, path)) in (11..).zip(asked) {
            assert_eq!(ids!(w.warm(|| User::fetch_by_host_and_path(&conn, host, path).go())), [id]);
        }
        assert_eq!(ids!(w.warm(|| User::fetch_by_host_and_path(&conn, None::<&str>, None::<&str>).go())), [1, 3]);
        User::update_and_expire(&conn, 1, users::host.eq("host")).go().unwrap();
        let no_path = [(None, None::<&str>), (Some("host"), None)];
        assert_eq!(ids!(User::fetch_multi_by_host_and_path(&conn, no_path).go().unwrap()), [3, 1, 11]);
    }

    fn decimals_and_false_are_keys_like_any_other(w) {
        let conn = w.conn();
        let price = |text: &str| text.parse::<BigDecimal>().unwrap();
        assert_eq!(w.warm(|| Coupon::fetch_multi_by_price(&conn, [price("1.5"), price("2")]).go()), []);
        assert_eq!(w.warm(|| Coupon::fetch_by_active(&conn, false).go()), []);

        let coupon = Coupon::insert_and_expire(&conn, coupons::price.eq(price("1.50"))).go().unwrap();
        assert_eq!(ids!(Coupon::fetch_by_price(&conn, price("1.5")).go().unwrap()), [coupon.id]);
        Coupon::update_and_expire(&conn, coupon.id, (coupons::active.eq(false), coupons::price.eq(price("2.00")))).go().unwrap();
        assert_eq!(ids!(Coupon::fetch_by_active(&conn, false).go().unwrap()), [coupon.id]);
        assert_eq!(ids!(Coupon::fetch_multi_by_price(&conn, [price("1.5"), price("2"), price("2.0")]).go().unwrap()), [coupon.id; 2]);
    }

    fn hostile_text_stays_data(w) {
        let (conn, long) = (w.conn(), "x".repeat(299));
        let mut emails = vec!["a b".into(), "x\r\nflush_all\r\n".into(), "🍣".into(), "'; --".into(), format!("{long}1"), format!("{long}2")];
        // PostgreSQL refuses a NUL in text, from us as from anyone.
        emails.extend((ENGINE != Engine::Postgres).then(|| "a\0b".into()));
        User::fetch(&conn, 1).go().unwrap();
        for email in &emails {
            assert_eq!(w.warm(|| User::fetch_by_email(&conn, email).go()), None);
            let user = User::insert_and_expire(&conn, users::email.eq(email)).go().unwrap();
            assert_eq!(*w.warm(|| User::fetch_by_email(&conn, email).go()).unwrap(), user);
        }
        assert_eq!(w.warm(|| User::fetch_multi_by_email(&conn, &emails).go()).len(), emails.len());
        w.hit(1, || User::fetch(&conn, 1).go().unwrap());
        assert_eq!(w.cache.stats().store_errors, 0);

        let huge = "y".repeat(100_000);
        assert_eq!(w.queries(2, || [(); 2].map(|()| User::fetch_by_email(&conn, &huge).go().unwrap())), [None, None]);
    }
}
