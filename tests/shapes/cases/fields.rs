//! Fields that serde would not bring back, and fields that must stay in the process.

use std::time::Duration;

use chrono::{DateTime, NaiveDateTime};
use identity_cache::{Audit, Local};
use identity_cache_tests::stores::Map;

use super::world::*;

#[test]
fn a_field_that_serde_would_lose_comes_back_whole() {
    let (w, conn) = World::new();
    let bob = w.reads(&[1, 0], || Account::fetch(&conn, 2).go());
    assert_eq!((bob.standing.revoked, &bob.email, bob.role), (true, &redacted("bob@x"), Role::Guest));
    assert_eq!(w.reads(&[1, 0], || Account::fetch_email_by_id(&conn, 2).go()), Some(redacted("bob@x")));
    assert_eq!(ids!(w.reads(&[1, 1, 0], || Account::fetch_by_role(&conn, Role::Guest).go())), [2, 3]);
}

#[test]
fn the_audit_sees_a_change_to_a_field_that_serde_skips() {
    let (w, conn) = World::new();
    Account::fetch_multi(&conn, [1, 2]).go().unwrap();
    let audit = || Audit::<Account>::new().settle(Duration::ZERO).run(&conn).go().unwrap();
    assert_eq!((audit().checked, audit().stale.len()), (2, 0));
    w.db.run("UPDATE accounts SET revoked = TRUE WHERE id = 1");
    assert_eq!(audit().stale.len(), 1);
}

#[test]
fn ids_that_serialize_alike_stay_apart() {
    let (w, conn) = World::new();
    let both = [redacted("a"), redacted("b")];
    assert_eq!(w.reads(&[1, 0], || Code::fetch_id_by_team_id(&conn, 1).go()), both);
    let team = w.reads(&[3, 0], || Team::fetch(&conn, 1).go());
    assert_eq!(team.codes_ids(), both);
    let codes = w.reads(&[1, 0], || team.fetch_codes(&conn).go());
    assert_eq!([codes[0].code.clone(), codes[1].code.clone()], both);
    let after_a = || Code::fetch_page_by_team_id(&conn, 1, identity_cache::Page::after(redacted("b"), 5)).go();
    assert!(w.queries(0, after_a).records.is_empty());
}

#[test]
fn keys_that_serialize_alike_stay_apart_in_the_local_tier() {
    let tier = Local::new(100, Duration::from_secs(60));
    let (w, conn) = World::with(|builder| builder.local::<Account>(tier).local::<Code>(tier));
    for (email, id) in [("ada@x", 1), ("bob@x", 2)] {
        assert_eq!(w.reads(&[1, 0], || Account::fetch_id_by_email(&conn, redacted(email)).go()), Some(id));
    }
    for code in ["a", "b"] {
        assert_eq!(w.reads(&[1, 0], || Code::fetch(&conn, redacted(code)).go()).code, redacted(code));
    }
    assert_eq!(w.cache.stats().local_hits, 4);
}

#[test]
fn a_secret_stays_out_of_a_shared_store() {
    let map = Map::default();
    let tier = Local::new(100, Duration::from_secs(60));
    let (w, mut conn) = World::with(|builder| builder.custom_store(map.clone()).local::<TeamOfLogins>(tier));
    assert_eq!(w.reads(&[1, 1], || Login::fetch(&conn, 1).go()).email, "ada@x");
    assert_eq!(w.reads(&[1, 1], || Login::fetch_by_email(&conn, "ada@x").go()).unwrap().id, 1);
    assert_eq!(w.reads(&[2, 0], || TeamOfLogins::fetch(&conn, 1).go()).logins().len(), 2);
    assert_eq!(map.entry_keys(), [""; 0]);
    run(&mut conn, "UPDATE accounts SET email = 'new@x' WHERE id = 1");
    assert_eq!(w.reads(&[2, 0], || TeamOfLogins::fetch(&conn, 1).go()).logins()[0].email, "new@x");

    let in_memory = w.conn_on(&Cache::in_memory());
    assert_eq!(w.reads(&[1, 0], || Login::fetch(&in_memory, 1).go()).email, "new@x");
}

fn random_sample(random: &mut fastrand::Rng, id: i32) -> Sample {
    // Diesel's blocking driver sends MariaDB a time as a TIMESTAMP, which starts in 1970 and ends in 2038.
    let mut moment = || -> NaiveDateTime {
        DateTime::from_timestamp_micros(random.i64(100_000_000_000_000..2_000_000_000_000_000)).unwrap().naive_utc()
    };
    let (day, moment) = (moment().date(), moment());
    let letters = ['a', 'Z', ' ', '\'', '"', 'é', '日', '🦀', '\u{fffd}', '1', '\n'];
    let text: String = (0..random.usize(..20)).filter_map(|_| random.choice(letters)).collect();
    Sample {
        id,
        role: if random.bool() { Role::Admin } else { Role::Guest },
        secret: random.bool().then_some(Redacted(text)),
        small: random.i16(..i16::MAX),
        big: random.i64(..) >> random.u8(..64),
        ratio: (random.f64() - 0.5) * 10f64.powi(random.i32(-200..200)),
        flag: random.bool(),
        body: (0..random.choice([0, 1, 150]).unwrap()).map(|_| random.u8(..)).collect(),
        day,
        hour: chrono::NaiveTime::from_num_seconds_from_midnight_opt(random.u32(..86_400), 0).unwrap(),
        moment: random.bool().then_some(moment),
    }
}

/// Checks that a miss and a hit of `$model` for the ids `$ids` are what Diesel loads, down to how they print.
macro_rules! assert_same {
    ($w:expr, $conn:expr, $plain:expr, $model:ty, $ids:expr) => {
        let query = samples::table.filter(samples::id.eq_any($ids)).order(samples::id).select(<$model>::as_select());
        let loaded: Vec<$model> = query.load($plain).go().unwrap();
        assert_eq!(loaded.len(), $ids.len());
        for queries in [1, 0] {
            let fetched = $w.queries(queries, || <$model>::fetch_multi($conn, $ids).go());
            assert_eq!(format!("{fetched:?}"), format!("{loaded:?}"));
        }
    };
}

#[test]
fn a_miss_a_hit_and_diesel_agree_on_random_rows() {
    let (w, mut conn) = World::new();
    let (mut plain, mut random) = (w.plain(), fastrand::Rng::with_seed(14));
    let rows: Vec<_> = (0..40).map(|id| random_sample(&mut random, id)).collect();
    assert_eq!(Sample::insert_multi_and_expire(&conn, &rows).go().unwrap(), rows);
    for round in 0..20 {
        let mut ids: Vec<i32> = random.choose_multiple(0..40, 1 + round % 7);
        ids.sort_unstable();
        for id in &ids {
            let price = format!("UPDATE samples SET price = {}.{:02} WHERE id = {id}", random.i32(-9..9), random.u8(..3) * 25);
            run(&mut conn, &price);
            Sample::update_and_expire(&conn, id, random_sample(&mut random, *id)).go().unwrap();
        }
        assert_same!(w, &conn, &mut plain, Sample, &ids);
        assert_same!(w, &conn, &mut plain, PlainSample, &ids);
        assert_same!(w, &conn, &mut plain, NestedSample, &ids);
        let secret = samples::table.find(ids[0]).select(samples::secret).first(&mut plain).go().unwrap();
        assert_eq!(Sample::fetch_secret_by_id(&conn, ids[0]).go().unwrap(), Some(secret));
        let admins = samples::table.filter(samples::role.eq(Role::Admin)).order(samples::id).select(samples::id);
        assert_eq!(Sample::fetch_id_by_role(&conn, Role::Admin).go().unwrap(), admins.load::<i32>(&mut plain).go().unwrap());
    }
    assert_eq!((w.cache.stats().corrupt_entries, w.cache.stats().unstorable_values), (0, 0));
}

#[test]
fn a_record_gives_up_its_model_and_serializes_with_its_embeds() {
    let (_w, mut conn) = World::new();
    run(&mut conn, "INSERT INTO posts (id, team_id, score) VALUES (1, 1, 5)");
    let blog = Blog::fetch(&conn, 1).go().optional().unwrap().unwrap();
    let post = serde_json::json!({ "id": 1, "team_id": 1, "score": 5 });
    let tree = serde_json::json!({ "id": 1, "name": "Red", "latest": [post], "first": post });
    assert_eq!(serde_json::to_value(blog.with_embeds()).unwrap(), tree);
    assert_eq!(serde_json::to_string(&blog).unwrap(), r#"{"id":1,"name":"Red"}"#);
    let red = Blog { id: 1, name: "Red".into() };
    assert_eq!([blog.clone().into_owned(), blog.into_owned()], [red.clone(), red]);
    assert!(Blog::fetch(&conn, 9).go().optional().unwrap().is_none());
}
