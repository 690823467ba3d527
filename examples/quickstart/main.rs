//! A miss, a hit, a plain Diesel write to a grandchild, and the fresh tree.
//!
//! `cargo run --example quickstart`

use diesel::prelude::*;
use diesel::r2d2::{ConnectionManager, Pool};
use diesel_migrations::{EmbeddedMigrations, MigrationHarness, embed_migrations};
use identity_cache::prelude::*;

diesel::table! { shops { id -> Integer, name -> Text } }
diesel::table! { products { id -> Integer, shop_id -> Integer, handle -> Text, title -> Text } }
diesel::table! { variants { id -> Integer, product_id -> Integer, sku -> Text, cents -> Integer } }

#[derive(Queryable, Selectable, IdentityCache)]
#[cache_has_many(products: Product, embed)]
struct Shop {
    id: i32,
    name: String,
}

#[derive(Queryable, Selectable, IdentityCache)]
#[cache_has_many(variants: Variant, embed)]
struct Product {
    id: i32,
    shop_id: i32,
    title: String,
}

#[derive(Queryable, Selectable, IdentityCache)]
struct Variant {
    id: i32,
    product_id: i32,
    sku: String,
    cents: i32,
}

const MIGRATIONS: EmbeddedMigrations = embed_migrations!("../../migrations/sqlite");

fn main() -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let cache = Cache::builder().capture(true).in_process(64 << 20).build()?;
    cache.instrument_new_connections()?;
    // Each connection to `:memory:` has a database of its own, so this pool has just one.
    let pool = Pool::builder().max_size(1).build(ConnectionManager::<SqliteConnection>::new(":memory:"))?;
    pool.get()?.run_pending_migrations(MIGRATIONS)?;
    identity_cache::capture::install(&mut *pool.get()?)?;
    let cached = cache.attach(pool.clone())?;

    let fetch = || -> identity_cache::Result<()> {
        let before = cache.stats();
        let shop = Shop::fetch(&cached, 1)?;
        let change = cache.stats().since(&before);
        let outcome = if change.hits + change.local_hits > 0 { "hit" } else { "miss" };
        println!("{outcome:<6}{}", describe(&shop));
        Ok(())
    };
    fetch()?;
    fetch()?;

    let large_mug = variants::table.filter(variants::sku.eq("mug-l"));
    diesel::update(large_mug).set(variants::cents.eq(999)).execute(&mut pool.get()?)?;
    println!("write mug-l now costs 999, with no call to expire");

    fetch()?;
    fetch()?;
    Ok(())
}

fn describe(shop: &CachedShop) -> String {
    let variant = |variant: &CachedVariant| format!("{} {}", variant.sku, variant.cents);
    let product = |product: &CachedProduct| {
        format!("{} ({})", product.title, product.variants().iter().map(variant).collect::<Vec<_>>().join(", "))
    };
    format!("{}: {}", shop.name, shop.products().iter().map(product).collect::<Vec<_>>().join(", "))
}
