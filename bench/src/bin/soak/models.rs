//! Shops hold products, which hold variants. Every write gives its rows a higher `rev`, and notes
//! in `was` the parent that they had.

use diesel::prelude::*;
use identity_cache::IdentityCache;

pub const SHOPS: i32 = 20;
pub const PRODUCTS: i32 = 80;
pub const VARIANTS: i32 = 320;

pub fn script() -> String {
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

#[derive(Queryable, Selectable, IdentityCache)]
#[cache_has_many(products: Product, embed)]
pub struct Shop {
    pub id: i32,
}

#[derive(Queryable, Selectable, IdentityCache)]
#[cache_has_many(variants: Variant, embed)]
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
