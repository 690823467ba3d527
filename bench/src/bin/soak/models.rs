//! Shops hold products, which hold variants. Every write gives its rows a higher `rev`, and notes
//! in `was` the parent that they had.

use diesel::prelude::*;
use identity_cache::IdentityCache;

use identity_cache_bench::Engine;

pub const SHOPS: i32 = 20;
pub const PRODUCTS: i32 = 80;
pub const VARIANTS: i32 = 320;

/// On MariaDB and SQLite the products are dealt into this many lanes, each with its variants.
pub const LANES: i32 = 4;

pub fn script(engine: Engine) -> String {
    let rows = |last: i32, row: fn(i32) -> String| Vec::from_iter((1..=last).map(row)).join(", ");
    let first = match engine {
        Engine::Postgres => return postgres_script(),
        Engine::MariaDb => "",
        Engine::Sqlite => "PRAGMA journal_mode = WAL;",
    };
    format!(
        "{first}
         CREATE TABLE lanes (id INT PRIMARY KEY, turns INT NOT NULL);
         CREATE TABLE shops (id INT PRIMARY KEY);
         CREATE TABLE products (id INT PRIMARY KEY, shop_id INT NOT NULL, rev BIGINT NOT NULL, was INT NOT NULL,
           FOREIGN KEY (shop_id) REFERENCES shops (id));
         CREATE TABLE variants (id INT PRIMARY KEY, product_id INT NOT NULL, rev BIGINT NOT NULL, was INT NOT NULL,
           sku VARCHAR(9) NOT NULL, FOREIGN KEY (product_id) REFERENCES products (id) ON DELETE CASCADE);
         CREATE INDEX by_shop ON products (shop_id);
         CREATE INDEX by_product ON variants (product_id);
         CREATE INDEX by_sku ON variants (sku);
         INSERT INTO lanes VALUES {}; INSERT INTO shops VALUES {}; INSERT INTO products VALUES {}; INSERT INTO variants VALUES {}",
        rows(LANES, |n| format!("({}, 0)", n - 1)),
        rows(SHOPS, |n| format!("({n})")),
        rows(PRODUCTS, |n| format!("({n}, {}, 1, 0)", n % SHOPS + 1)),
        rows(VARIANTS, |n| format!("({n}, {}, 1, 0, 'sku{n}')", n % PRODUCTS + 1)),
    )
}

fn postgres_script() -> String {
    format!(
        "CREATE SEQUENCE revs START 2;
         CREATE TABLE shops (id INT PRIMARY KEY);
         CREATE TABLE products (id INT PRIMARY KEY, shop_id INT NOT NULL REFERENCES shops, rev BIGINT NOT NULL,
           was INT NOT NULL DEFAULT 0);
         CREATE TABLE variants (
           id INT PRIMARY KEY, product_id INT NOT NULL REFERENCES products ON DELETE CASCADE, rev BIGINT NOT NULL,
           was INT NOT NULL DEFAULT 0, sku TEXT NOT NULL GENERATED ALWAYS AS ('sku' || id::text) STORED UNIQUE);
         CREATE INDEX ON products (shop_id);
         CREATE INDEX ON variants (product_id);
         INSERT INTO shops SELECT generate_series(1, {SHOPS});
         INSERT INTO products SELECT n, n % {SHOPS} + 1, 1 FROM generate_series(1, {PRODUCTS}) n;
         INSERT INTO variants SELECT n, n % {PRODUCTS} + 1, 1 FROM generate_series(1, {VARIANTS}) n"
    )
}

diesel::table! { shops { id -> Integer } }
diesel::table! { products { id -> Integer, shop_id -> Integer, rev -> BigInt, was -> Integer } }
diesel::table! { variants { id -> Integer, product_id -> Integer, rev -> BigInt, was -> Integer, sku -> Text } }
diesel::joinable!(variants -> products (product_id));
diesel::allow_tables_to_appear_in_same_query!(products, variants);

#[derive(Queryable, Selectable, IdentityCache)]
#[cache_has_many(products: Product, embed)]
pub struct Shop {
    pub id: i32,
}

#[derive(Queryable, Selectable, IdentityCache)]
#[cache_has_many(variants: Variant, embed)]
#[identity_cache(queries)]
pub struct Product {
    pub id: i32,
    pub shop_id: i32,
    pub rev: i64,
    pub was: i32,
}

#[derive(Queryable, Selectable, IdentityCache)]
#[cache_index(product_id)]
#[cache_index(sku, unique)]
#[cache_attribute(rev)]
#[identity_cache(queries)]
pub struct Variant {
    pub id: i32,
    pub product_id: i32,
    pub rev: i64,
    pub was: i32,
    pub sku: String,
}

/// `Variant` as another build has it.
#[derive(Queryable, Selectable, IdentityCache)]
#[diesel(table_name = variants)]
pub struct OldVariant {
    pub id: i32,
    pub rev: i64,
}
