// The models and database behind the examples in the documentation.

pub use diesel::connection::SimpleConnection;
pub use diesel::prelude::*;
pub use identity_cache::prelude::*;

diesel::table! { shops { id -> Integer, name -> Text } }
diesel::table! { products { id -> Integer, shop_id -> Integer, handle -> Text, title -> Text } }
diesel::table! { variants { id -> Integer, product_id -> Integer, sku -> Text } }
diesel::table! { reviews { id -> Integer, product_id -> Integer, stars -> Integer } }

#[derive(Debug, Clone, Queryable, Selectable, IdentityCache)]
#[cache_all]
pub struct Shop {
    pub id: i32,
    pub name: String,
}

#[derive(Debug, Clone, Queryable, Selectable, IdentityCache, serde::Serialize)]
#[cache_index(handle, unique)]
#[cache_index(shop_id)]
#[cache_has_many(variants: Variant, embed)]
#[cache_has_many(reviews: Review)]
#[cache_belongs_to(shop: Shop)]
#[identity_cache(dependents, queries)]
pub struct Product {
    pub id: i32,
    pub shop_id: i32,
    pub handle: String,
    pub title: String,
}

#[derive(Debug, Clone, Queryable, Selectable, IdentityCache, serde::Serialize)]
pub struct Variant {
    pub id: i32,
    pub product_id: i32,
    pub sku: String,
}

#[derive(Debug, Clone, Queryable, Selectable, IdentityCache)]
#[cache_belongs_to(product: Product)]
pub struct Review {
    pub id: i32,
    pub product_id: i32,
    pub stars: i32,
}

pub fn seeded(url: &str) -> identity_cache::Result<SqliteConnection> {
    let mut connection = SqliteConnection::establish(url)?;
    connection.batch_execute(
        "CREATE TABLE shops (id INTEGER PRIMARY KEY, name TEXT);
         CREATE TABLE products (id INTEGER PRIMARY KEY, shop_id INTEGER, handle TEXT UNIQUE, title TEXT);
         CREATE TABLE variants (id INTEGER PRIMARY KEY, product_id INTEGER, sku TEXT);
         CREATE TABLE reviews (id INTEGER PRIMARY KEY, product_id INTEGER, stars INTEGER);
         INSERT INTO shops VALUES (1, 'Acme');
         INSERT INTO products VALUES (1, 1, 'mug', 'Mug'), (2, 1, 'cap', 'Cap');
         INSERT INTO variants VALUES (1, 1, 'mug-s'), (2, 1, 'mug-l');
         INSERT INTO reviews VALUES (1, 1, 5), (2, 1, 3);",
    )?;
    Ok(connection)
}

pub fn plain_connection() -> identity_cache::Result<SqliteConnection> {
    seeded(":memory:")
}

pub fn connect(cache: &Cache) -> identity_cache::Result<CachedConnection<SqliteConnection>> {
    CachedConnection::new(plain_connection()?, cache.clone())
}

pub fn database_file() -> identity_cache::Result<(tempfile::TempDir, String)> {
    let folder = tempfile::tempdir().unwrap();
    let url = folder.path().join("shop.db").display().to_string();
    seeded(&url)?;
    Ok((folder, url))
}
