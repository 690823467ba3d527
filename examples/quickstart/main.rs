//! A miss, a hit, a plain Diesel write to a grandchild, and the fresh tree.
//!
//! `cargo run --example quickstart`

use std::sync::atomic::{AtomicUsize, Ordering};

use diesel::connection::InstrumentationEvent;
use diesel::prelude::*;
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

static QUERIES: AtomicUsize = AtomicUsize::new(0);

fn main() -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let mut plain = SqliteConnection::establish(":memory:")?;
    plain.run_pending_migrations(MIGRATIONS)?;
    identity_cache::capture::install(&mut plain)?;

    let cache = Cache::builder().capture(true).build()?;
    let mut conn = CachedConnection::new(plain, cache)?;
    conn.set_instrumentation(|event: InstrumentationEvent<'_>| {
        QUERIES.fetch_add(matches!(event, InstrumentationEvent::StartQuery { .. }).into(), Ordering::Relaxed);
    });

    report("miss", &describe(&Shop::fetch(&mut conn, 1)?));
    report("hit", &describe(&Shop::fetch(&mut conn, 1)?));

    diesel::update(variants::table.filter(variants::sku.eq("mug-l")))
        .set(variants::cents.eq(999))
        .execute(&mut conn)?;
    report("write", "mug-l now costs 999, with no call to expire");

    report("miss", &describe(&Shop::fetch(&mut conn, 1)?));
    report("hit", &describe(&Shop::fetch(&mut conn, 1)?));
    Ok(())
}

fn describe(shop: &CachedShop) -> String {
    let variant = |variant: &CachedVariant| format!("{} {}", variant.sku, variant.cents);
    let product = |product: &CachedProduct| {
        format!("{} ({})", product.title, product.variants().iter().map(variant).collect::<Vec<_>>().join(", "))
    };
    format!("{}: {}", shop.name, shop.products().iter().map(product).collect::<Vec<_>>().join(", "))
}

fn report(step: &str, text: &str) {
    println!("{step:<5} {} queries  {text}", QUERIES.swap(0, Ordering::Relaxed));
}
