//! Tables whose writes expire cached queries: depots hold parcels, which are scanned.

use diesel::prelude::*;
use identity_cache::IdentityCache;
use identity_cache_tests::database::Engine;

diesel::table! { depots { id -> Integer, region -> Nullable<Integer>, code -> Nullable<Text>, size -> Nullable<Integer> } }
diesel::table! { parcels { id -> Integer, depot_id -> Nullable<Integer>, code -> Nullable<Text>, size -> Nullable<Integer> } }
diesel::table! { scans { id -> Integer, parcel_id -> Nullable<Integer>, code -> Nullable<Text>, size -> Nullable<Integer> } }
diesel::table! { couriers { id -> Integer, pin -> Text } }
diesel::table! { large_parcels { id -> Integer } }
diesel::table! { remarks { id -> Integer } }
diesel::joinable!(parcels -> depots (depot_id));
diesel::allow_tables_to_appear_in_same_query!(depots, parcels, scans);

#[derive(Debug, PartialEq, Queryable, Selectable, IdentityCache)]
#[cache_index(region)]
#[identity_cache(queries)]
pub struct Depot {
    pub id: i32,
    pub region: Option<i32>,
}

#[derive(Debug, PartialEq, Queryable, QueryableByName, Selectable, IdentityCache)]
#[cache_index(depot_id)]
#[cache_index(code)]
#[identity_cache(queries)]
pub struct Parcel {
    pub id: i32,
    pub depot_id: Option<i32>,
    pub code: Option<String>,
    pub size: Option<i32>,
}

#[derive(Queryable, Selectable, IdentityCache)]
#[cache_index(parcel_id)]
#[cache_index(code, size)]
#[identity_cache(queries)]
pub struct Scan {
    pub id: i32,
    pub parcel_id: Option<i32>,
    pub code: Option<String>,
    pub size: Option<i32>,
}

#[derive(Queryable, Selectable, IdentityCache)]
#[identity_cache(queries)]
pub struct Courier {
    pub id: i32,
    #[identity_cache(secret)]
    pub pin: String,
}

#[derive(Queryable, Selectable, IdentityCache)]
#[identity_cache(queries)]
pub struct LargeParcel {
    pub id: i32,
}

/// It has not opted in.
#[derive(Queryable, Selectable, IdentityCache)]
pub struct Remark {
    pub id: i32,
}

/// `code` ignores case on MySQL and SQLite.
pub fn parcel_script(engine: Engine) -> String {
    let collation = if engine == Engine::Sqlite { "COLLATE NOCASE" } else { "" };
    let table = |name: &str, parent: &str| {
        format!(
            "CREATE TABLE {name} (id INTEGER PRIMARY KEY, {parent} INTEGER, code VARCHAR(9) {collation}, size INTEGER)"
        )
    };
    format!(
        "{}; {}; {};
         CREATE TABLE couriers (id INTEGER PRIMARY KEY, pin VARCHAR(9) NOT NULL);
         CREATE TABLE remarks (id INTEGER PRIMARY KEY);
         CREATE VIEW large_parcels AS SELECT id FROM parcels WHERE size > 2;
         INSERT INTO depots VALUES (1, 1, 'a', 1), (2, 1, 'b', 2), (3, NULL, NULL, 3);
         INSERT INTO parcels VALUES (1, 1, 'a', 1), (2, 1, 'b', 2), (3, 2, 'A', 3), (4, NULL, NULL, NULL);
         INSERT INTO scans VALUES (1, 1, 'a', 1), (2, 1, '1', 2), (3, 3, 'b', 1);
         INSERT INTO couriers VALUES (1, 'secret')",
        table("depots", "region"),
        table("parcels", "depot_id"),
        table("scans", "parcel_id"),
    )
}
