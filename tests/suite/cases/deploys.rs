//! Two builds, or two releases, on one store.

use std::time::Duration;

use super::world::*;

on_each_store! {
    fn two_versions_of_a_struct_expire_each_other_and_do_not_fight(w) {
        let conn = w.conn();
        let both = || Ok((OldUser::fetch(&conn, 1).go()?.email.clone(), User::fetch(&conn, 1).go()?.email.clone()));
        assert_eq!(w.warm(both), ("a".into(), "a".into()));
        OldUser::update_and_expire(&conn, 1, users::email.eq("b")).go().unwrap();
        assert_eq!(w.warm(both), ("b".into(), "b".into()));
        User::update_and_expire(&conn, 1, users::email.eq("z")).go().unwrap();
        assert_eq!(w.warm(both), ("z".into(), "z".into()));
        assert!(w.cache.stats().schema_mismatches > 0);
    }

    fn a_side_fill_that_raced_a_write_is_never_read(w) {
        let (conn, other) = (w.conn(), w.unheard_on(&w.cache));
        OldUser::fetch(&conn, 1).go().unwrap();
        w.probe.after("FROM users", move || {
            OldUser::update_and_expire(&other, 1, users::email.eq("b")).go().unwrap();
            OldUser::fetch(&other, 1).go().unwrap();
        });
        assert_eq!(User::fetch(&conn, 1).go().unwrap().email, "a");
        assert_eq!(User::fetch(&conn, 1).go().unwrap().email, "b");
    }

    fn a_finished_deploy_takes_over_and_is_one_round_trip_again(w) {
        let clock = TestClock::new();
        let cache = w.builder().clock(&clock).take_over_after(Duration::from_secs(60)).build().unwrap();
        let conn = w.conn_on(&cache);
        let round_trips = || {
            let before = cache.stats();
            w.queries(0, || User::fetch(&conn, 1).go().unwrap());
            cache.stats().since(&before).round_trips
        };
        OldUser::fetch(&conn, 1).go().unwrap();
        clock.advance(Duration::from_secs(600));
        User::fetch(&conn, 1).go().unwrap();
        clock.advance(Duration::from_secs(59));
        assert_eq!(round_trips(), 2);
        clock.advance(Duration::from_secs(1));
        w.queries(1, || User::fetch(&conn, 1).go().unwrap());
        assert_eq!(round_trips(), 1);
    }

    fn an_envelope_of_a_later_release_is_left_alone(w) {
        let (store, key) = (OwnStore::start(w.store), "ic::users:r:id:1");
        let conn = w.conn_on(&store.builder().build().unwrap());
        let later = b"\xfeIDC\x020123456789abcdef and whatever that release keeps";
        store.put(key, later);
        assert_eq!(w.warm(|| User::fetch(&conn, 1).go()).score, 0);
        assert_eq!(store.get(key).unwrap(), later);
        User::update_and_expire(&conn, 1, users::score.eq(1)).go().unwrap();
        assert_eq!((store.get(key), User::fetch(&conn, 1).go().unwrap().score), (None, 1));
    }
}
