//! The golden files of cached queries, their marks and their tables. None is ever rewritten;
//! `GOLDEN=new` writes one that is missing.

use std::path::Path;

use diesel::prelude::*;
use identity_cache::capture::{Table, install_tables};
use identity_cache::prelude::*;
use identity_cache::testing::TestClock;
use identity_cache_tests::database::{Database, Engine};
use identity_cache_tests::stores::Map;

use crate::parcels::*;

type Conn = CachedConnection<SqliteConnection>;

/// The text of a golden file. `today` is written if it is missing and a new one is asked for.
fn golden(name: &str, today: impl FnOnce() -> String) -> String {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("golden").join(name);
    if std::env::var("GOLDEN").is_ok_and(|value| value == "new") && !path.exists() {
        std::fs::write(&path, today()).unwrap();
    }
    std::fs::read_to_string(path).unwrap()
}

/// Checks that `read` gets hits from the entries in the file `name`, whatever `change` has done behind the cache's back.
fn check_entries(name: &str, change: &str, read: fn(&Conn) -> String) {
    let answers = |map: &Map, change: &str| {
        let db = Database::empty(Engine::Sqlite);
        db.run(&format!("{}; {change}", parcel_script(Engine::Sqlite)));
        let cache = Cache::builder().custom_store(map.clone()).clock(&TestClock::new()).build().unwrap();
        read(&CachedConnection::new(SqliteConnection::establish(&db.url).unwrap(), cache).unwrap())
    };
    let (today, stored) = (Map::default(), Map::default());
    let expected = answers(&today, "");
    let lines =
        || today.items.lock().unwrap().iter().map(|(key, value)| format!("{key} {}\n", hex::encode(value))).collect();
    for line in golden(name, lines).lines() {
        let (key, value) = line.split_once(' ').unwrap();
        stored.items.lock().unwrap().insert(key.into(), hex::decode(value).unwrap());
    }
    assert_eq!(stored.entry_keys(), today.entry_keys());
    assert_eq!(answers(&stored, change), expected);
}

#[test]
fn stored_queries_of_layout_1_are_hits_under_the_same_keys() {
    let change = "UPDATE parcels SET depot_id = 2, code = 'Zé'; DELETE FROM parcels WHERE id = 1";
    check_entries("queries-1.txt", change, |conn| {
        let joined = parcels::table.inner_join(depots::table).filter(depots::id.eq(1)).select(Parcel::as_select());
        let pinned: Vec<Parcel> = joined.order(parcels::id).fetch_cached(conn).unwrap();
        let count: i64 = parcels::table.count().fetch_cached_first(conn).unwrap();
        let none: Vec<Parcel> = parcels::table.filter(parcels::code.eq("Zé")).fetch_cached(conn).unwrap();
        format!("{pinned:?} {count} {none:?}")
    });
}

#[test]
fn stored_probes_are_hits_and_so_are_the_queries_that_follow_them() {
    check_entries("probes-1.txt", "UPDATE parcels SET depot_id = 2; DELETE FROM depots", |conn| {
        let joined = parcels::table.inner_join(depots::table).filter(parcels::code.eq("b"));
        format!("{:?}", joined.select(Depot::as_select()).fetch_cached::<Depot>(conn).unwrap())
    });
}

#[test]
fn the_list_of_named_tables_is_stored_as_it_was() {
    let db = Database::empty(Engine::Sqlite);
    db.run("CREATE TABLE jottings (id INTEGER PRIMARY KEY, slug TEXT UNIQUE, kind TEXT, token TEXT)");
    let mut plain = SqliteConnection::establish(&db.url).unwrap();
    install_tables(&mut plain, [Table::new("jottings").key(["kind"]).secret(["token"])]).unwrap();
    let body =
        diesel::dsl::sql::<diesel::sql_types::Text>("(SELECT body FROM identity_cache_plans WHERE id = '+tables')");
    let today = diesel::select(body).get_result::<String>(&mut plain).unwrap() + "\n";
    assert_eq!(golden("named-1.txt", || today.clone()), today);
}
