//! The helpers that write and expire.

use super::world::*;

on_each_store! {
    fn old_values_come_from_the_database_and_not_from_a_copy(w) {
        let conn = w.conn();
        let copy = User::fetch(&conn, 1).go().unwrap();
        User::update_and_expire(&w.conn(), 1, users::email.eq("b")).go().unwrap();
        assert_eq!(w.warm(|| User::fetch_id_by_email(&conn, "b").go()), Some(1));
        let edited = User { email: "z".into(), ..(*copy).clone() };
        assert_eq!(User::update_and_expire(&conn, copy.id, &edited).go().unwrap(), edited);
        assert_eq!(User::fetch_id_by_email(&conn, "b").go().unwrap(), None);
    }

    fn expressions_and_bulk_updates_leave_rows_and_lists_fresh(w) {
        let conn = w.conn();
        let lists = || User::fetch_multi_id_by_status(&conn, ["new", "paid"]).go().unwrap().into_iter().map(|(_, ids)| ids).collect::<Vec<_>>();
        assert_eq!((lists(), User::fetch(&conn, 1).go().unwrap().score), (vec![vec![1, 3], vec![]], 0));
        assert_eq!(User::update_and_expire(&conn, 1, users::score.eq(users::score + 1)).go().unwrap().score, 1);
        assert_eq!(User::fetch(&conn, 1).go().unwrap().score, 1);
        assert_eq!(User::update_where_and_expire(&conn, users::status.eq("new"), users::status.eq("paid")).go().unwrap(), 2);
        assert_eq!((lists(), User::fetch(&conn, 1).go().unwrap().status.as_str()), (vec![vec![], vec![1, 3]], "paid"));
    }

    fn a_changed_primary_key_expires_both_ids(w) {
        let conn = w.conn();
        w.warm(|| Like::fetch_multi(&conn, 1..200).go());
        w.warm(|| Like::fetch_id_by_variant_id(&conn, 1).go());
        assert_eq!(Like::update_where_and_expire(&conn, likes::variant_id.eq(1), likes::id.eq(likes::id + 100)).go().unwrap(), 2);
        w.hit(1, || Like::fetch(&conn, 3).go().unwrap());
        assert_eq!(ids!(Like::fetch_multi(&conn, 1..200).go().unwrap()), [3, 101, 102]);
        assert_eq!(Like::fetch_id_by_variant_id(&conn, 1).go().unwrap(), [101, 102]);

        w.warm(|| Variant::fetch(&conn, 3).go());
        assert_eq!(Product::update_and_expire(&conn, 2, products::id.eq(20)).go().unwrap().id, 20);
        assert_eq!(Variant::fetch(&conn, 3).go().unwrap().product_id, Some(20));
    }

    fn a_delete_expires_what_it_cascades_to(w) {
        let conn = w.conn();
        let read = || {
            let (likes, orphans) = (Like::fetch_multi(&conn, 1..=3).go()?, Review::fetch_id_by_product_id(&conn, None).go()?);
            Ok((ids!(likes), Variant::fetch_id_by_sku(&conn, "mug-l").go()?, orphans, ids!(Employee::fetch_multi(&conn, 1..=5).go()?)))
        };
        w.warm(read);
        assert!(Product::delete_and_expire(&conn, 1).go().unwrap());
        assert!(!Product::delete_and_expire(&conn, 1).go().unwrap());
        assert_eq!(Employee::delete_where_and_expire(&conn, employees::name.eq("Bo").or(employees::name.eq("No"))).go().unwrap(), 1);
        w.hit(1, || Like::fetch(&conn, 3).go().unwrap());
        assert_eq!(read().unwrap(), (vec![3], vec![], vec![2, 3, 1], vec![1, 3]));
    }

    fn an_upsert_expires_the_row_that_it_met(w) {
        let conn = w.conn();
        let upsert = |email: &'static str| {
            User::upsert_and_expire(&conn, (users::email.eq(email), users::status.eq("fresh")), users::email, users::status.eq("again")).go()
        };
        let by_status = || User::fetch_multi_id_by_status(&conn, ["new", "fresh", "again"]).go().unwrap().into_iter().map(|(_, ids)| ids).collect::<Vec<_>>();
        by_status();
        assert_eq!((upsert("a").unwrap().id, upsert("d").unwrap().id), (1, 4));
        assert_eq!(by_status(), [vec![3], vec![4], vec![1]]);

        let pair = (product_tags::product_id.eq(1), product_tags::tag_code.eq("RED"));
        let target = (product_tags::product_id, product_tags::tag_code);
        assert_eq!(ProductTag::upsert_and_expire(&conn, pair, target, product_tags::position.eq(9)).go().unwrap().tag_code, "red");

        let unnamed = User::upsert_and_expire(&conn, users::email.eq("e"), users::id, users::score.eq(1)).go();
        assert_eq!(unnamed.unwrap_err().to_string(), "an upsert must give a value for each of [\"id\"]");
    }

    fn an_upsert_that_loses_the_race_to_insert_updates(w) {
        // SQLite's transaction keeps every other writer out.
        let (conn, other) = (w.conn(), w.unheard_on(&w.cache));
        let rival = move || {
            User::insert_and_expire(&other, users::email.eq("d")).go().unwrap();
            assert_eq!(User::fetch_id_by_status(&other, "new").go().unwrap().len(), 3);
        };
        w.probe.before(if ENGINE == Engine::Sqlite { "BEGIN" } else { "INSERT INTO users" }, rival);
        let user = User::upsert_and_expire(&conn, users::email.eq("d"), users::email, users::status.eq("again")).go().unwrap();
        assert_eq!((user.status.as_str(), User::fetch_id_by_status(&conn, "new").go().unwrap()), ("again", vec![1, 3]));
    }

    fn many_inserts_are_one_transaction_and_one_batch_of_expiries(w) {
        let conn = w.conn();
        let rows = |emails: [&'static str; 2]| emails.map(|email| users::email.eq(email));
        assert_eq!(ids!(User::insert_multi_and_expire(&conn, rows(["d", "e"])).go().unwrap()), [4, 5]);
        assert_eq!(w.cache.stats().round_trips, 1);
        assert!(matches!(User::insert_multi_and_expire(&conn, rows(["f", "a"])).go(), Err(Error::Database(_))));
        assert_eq!(w.db.numbers("SELECT count(*) FROM users"), [4]);
        w.warm(|| User::fetch(&conn, 5).go());
    }

    @wrapped fn a_failed_helper_leaves_its_transaction_usable(w) {
        let mut conn = w.conn();
        transaction(&mut conn, |conn| {
            User::update_and_expire(conn, 1, users::score.eq(1)).go()?;
            assert!(User::update_and_expire(conn, 1, users::email.eq("c")).go().is_err());
            assert!(matches!(User::update_and_expire(conn, 2, users::score.eq(1)).go(), Err(Error::NotFound)));
            let nothing = User::update_and_expire(conn, 1, None::<diesel::dsl::Eq<users::score, i32>>).go();
            assert!(nothing.unwrap_err().to_string().contains("no changes"));
            Ok(())
        })
        .unwrap();
        assert_eq!(w.db.numbers("SELECT score FROM users WHERE id = 1"), [1]);
    }
}
