//! The golden file of cached queries and their marks. It is never rewritten; `GOLDEN=new` writes one that is missing.

use diesel::prelude::*;
use identity_cache::prelude::*;
use identity_cache::testing::TestClock;
use identity_cache_tests::database::{Database, Engine};
use identity_cache_tests::stores::Map;

use crate::parcels::*;

/// What some queries give on `map`, after `change` has been made behind the cache's back.
fn answers(map: &Map, change: &str) -> String {
    let db = Database::empty(Engine::Sqlite);
    db.run(&format!("{}; {change}", parcel_script(Engine::Sqlite)));
    let cache = Cache::builder().custom_store(map.clone()).clock(&TestClock::new()).build().unwrap();
    let conn = CachedConnection::new(SqliteConnection::establish(&db.url).unwrap(), cache).unwrap();
    let joined = parcels::table.inner_join(depots::table).filter(depots::id.eq(1)).select(Parcel::as_select());
    let pinned: Vec<Parcel> = joined.order(parcels::id).fetch_cached(&conn).unwrap();
    let count: i64 = parcels::table.count().fetch_cached_first(&conn).unwrap();
    let none: Vec<Parcel> = parcels::table.filter(parcels::code.eq("Zé")).fetch_cached(&conn).unwrap();
    format!("{pinned:?} {count} {none:?}")
}

#[test]
fn stored_queries_of_layout_1_are_hits_under_the_same_keys() {
    let today = Map::default();
    let expected = answers(&today, "");
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/golden/queries-1.txt");
    if std::env::var("GOLDEN").is_ok_and(|value| value == "new") && !std::path::Path::new(path).exists() {
        let items = today.items.lock().unwrap();
        let lines: String = items.iter().map(|(key, value)| format!("{key} {}\n", hex::encode(value))).collect();
        std::fs::write(path, lines).unwrap();
    }
    let stored = Map::default();
    for line in std::fs::read_to_string(path).unwrap().lines() {
        let (key, value) = line.split_once(' ').unwrap();
        stored.items.lock().unwrap().insert(key.into(), hex::decode(value).unwrap());
    }
    assert_eq!(stored.entry_keys(), today.entry_keys());
    assert_eq!(
        answers(&stored, "UPDATE parcels SET depot_id = 2, code = 'Zé'; DELETE FROM parcels WHERE id = 1"),
        expected
    );
}
