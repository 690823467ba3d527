use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use identity_cache::prelude::*;
use split::{Product, variants};

fn main() -> identity_cache::Result<()> {
    let mut plain = SqliteConnection::establish(":memory:")?;
    plain.batch_execute(
        "CREATE TABLE products (id INTEGER PRIMARY KEY, handle TEXT UNIQUE);
         CREATE TABLE variants (id INTEGER PRIMARY KEY, product_id INTEGER, cents INTEGER);
         CREATE TABLE shelves (id INTEGER PRIMARY KEY);
         INSERT INTO products VALUES (1, 'mug'); INSERT INTO variants VALUES (1, 1, 900);",
    )?;
    assert!(identity_cache::capture::migration(&mut plain)?.up.contains("shelves"));
    identity_cache::capture::install(&mut plain)?;
    let mut conn = CachedConnection::new(plain, Cache::builder().capture(true).build()?)?;

    for cents in [900, 500] {
        diesel::update(variants::table).set(variants::cents.eq(cents)).execute(&mut conn)?;
        for _ in 0..2 {
            assert_eq!(Product::fetch(&mut conn, 1)?.variants()[0].cents, cents);
        }
    }
    assert_eq!(conn.cache().stats().hits, 2);

    let error = Cache::connect("redis://127.0.0.1:6379").unwrap_err().to_string();
    assert!(error.contains("`redis` feature"), "{error}");
    Ok(())
}
