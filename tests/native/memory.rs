//! The rows that a memory store keeps decoded must end whenever their entries do.

use std::time::Duration;

use crate::cancellation::AsyncSqlite;
use crate::support::*;

/// Fetches a user until its row is kept decoded, and returns its `bio`.
fn warm_bio(conn: &Sqlite, id: i32) -> Option<String> {
    let fetched = [(); 3].map(|()| User::fetch_by_id(conn, id).unwrap());
    let [_, Some(decoded), Some(kept)] = &fetched else { return None };
    assert!(std::ptr::eq::<User>(&**decoded, &**kept), "the row was decoded again");
    kept.bio.clone()
}

/// A write that expires nothing.
fn set_bio(conn: &mut Sqlite, bio: &str) {
    diesel::update(users::table).set(users::bio.eq(bio)).execute(conn).unwrap();
}

#[test]
fn every_kind_of_expiry_ends_a_decoded_row() {
    let cache = Cache::in_memory();
    let (_db, mut conn) = sqlite(&cache);
    let expiries: [&dyn Fn(&Sqlite); 3] =
        [&|conn| User::expire_by_id(conn, 1).unwrap(), &|conn| User::expire_all(conn).unwrap(), &|_| {
            cache.clear().unwrap()
        }];
    for (nth, expire) in expiries.into_iter().enumerate() {
        let before = warm_bio(&conn, 1);
        set_bio(&mut conn, &nth.to_string());
        assert_eq!(User::fetch(&conn, 1).unwrap().bio, before);
        expire(&conn);
        assert_eq!(User::fetch(&conn, 1).unwrap().bio, Some(nth.to_string()));
    }
}

#[test]
fn a_decoded_row_does_not_outlive_its_ttl() {
    let clock = TestClock::new();
    let (_db, mut conn) = sqlite(&Cache::builder().clock(&clock).ttl(Duration::from_secs(10)).build().unwrap());
    User::fetch(&conn, 1).unwrap();
    clock.advance(Duration::from_secs(8));
    warm_bio(&conn, 1);
    set_bio(&mut conn, "new");
    clock.advance(Duration::from_secs(2));
    assert_eq!(User::fetch(&conn, 1).unwrap().bio.as_deref(), Some("new"));
}

#[test]
fn a_decoded_row_is_not_used_in_a_transaction_or_with_reads_off() {
    let cache = Cache::in_memory();
    let (_db, mut conn) = sqlite(&cache);
    warm_bio(&conn, 1);
    set_bio(&mut conn, "new");
    assert_eq!(conn.transaction(|conn| User::fetch(conn, 1)).unwrap().bio.as_deref(), Some("new"));
    cache.set_reads_enabled(false);
    assert_eq!(User::fetch(&conn, 1).unwrap().bio.as_deref(), Some("new"));
}

#[test]
fn decoded_rows_and_absences_count_as_reads_of_the_store() {
    let cache = Cache::in_memory();
    let (_db, conn) = sqlite(&cache);
    for id in [1, 404] {
        warm_bio(&conn, id);
        let before = cache.stats();
        assert_eq!(User::fetch_by_id(&conn, id).unwrap().is_some(), id == 1);
        let change = cache.stats().since(&before);
        assert_eq!((change.hits, change.round_trips, change.absences), (1, 1, (id == 404).into()));
    }
}

#[test]
fn an_async_fetch_reads_when_it_is_awaited() {
    let db = Database::seeded(Engine::Sqlite);
    block_on(async {
        let pool: identity_cache::DeadPool<AsyncSqlite> = Cache::in_memory().deadpool_pool(&db.url).await.unwrap();
        for _ in 0..3 {
            User::fetch(&pool, 1).await.unwrap();
        }
        let fetch = User::fetch(&pool, 1);
        User::update_and_expire(&pool, 1, users::bio.eq("new")).await.unwrap();
        assert_eq!(fetch.await.unwrap().bio.as_deref(), Some("new"));
    });
}
