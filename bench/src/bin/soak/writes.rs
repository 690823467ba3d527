//! The mix of writes, as SQL whose rows say what was written.

use identity_cache_bench::skewed;

use crate::board::{PRODUCT, VARIANT};
use crate::models::{LANES, PRODUCTS, SHOPS, VARIANTS};
use identity_cache_bench::Engine;

const GONE: &str = "0 AS parent, nextval('revs') AS rev";

/// More than one statement makes a transaction.
pub struct Script {
    pub statements: Vec<String>,
    pub commits: bool,
}

/// Stands for the time at which its statement is sent.
pub const NOW: &str = "$now";

pub fn draw(random: &mut fastrand::Rng, engine: Engine) -> Script {
    if engine == Engine::Postgres { racing(random) } else { in_lane(random, engine) }
}

/// A transaction that first locks one lane and keeps to it, so that with plain Diesel it never fails. Under
/// that lock the time serves as a rev. There is no `UPDATE … RETURNING`, so a query says what was written.
fn in_lane(random: &mut fastrand::Rng, engine: Engine) -> Script {
    let variant = skewed(random, VARIANTS);
    let lane = variant % LANES;
    let product = random.i32(0..PRODUCTS / LANES) * LANES + lane + 1;
    let any_variant = random.i32(1..VARIANTS / LANES) * LANES + lane;
    let shop = random.i32(1..=SHOPS);
    let insert = if engine == Engine::Sqlite { "INSERT OR IGNORE" } else { "INSERT IGNORE" };
    let variants = |set: &str, ids: String| {
        vec![
            format!("UPDATE variants SET was = product_id, {set} rev = {NOW} WHERE id IN ({ids})"),
            format!("SELECT {VARIANT} FROM variants WHERE id IN ({ids})"),
        ]
    };
    let products = |set: &str| {
        vec![
            format!("UPDATE products SET was = shop_id, {set} rev = {NOW} WHERE id = {product}"),
            format!("SELECT {PRODUCT} FROM products WHERE id = {product}"),
        ]
    };
    let ensure_product = vec![
        format!("{insert} INTO products VALUES ({product}, {shop}, {NOW}, 0)"),
        format!("SELECT {PRODUCT} FROM products WHERE id = {product}"),
    ];
    let gone_variants = |filter: &str| {
        format!("SELECT id AS slot, 0 AS parent, product_id AS was, {NOW} AS rev FROM variants WHERE {filter}")
    };
    let work = match random.u8(..100) {
        ..30 => variants("", variant.to_string()),
        30..45 => [ensure_product, variants(&format!("product_id = {product},"), variant.to_string())].concat(),
        45..55 => products(&format!("shop_id = {shop},")),
        55..62 => variants("", Vec::from_iter((0..8).map(|nth| (variant % 40 + 40 * nth).to_string())).join(", ")),
        62..72 => [products(""), variants("", variant.to_string())].concat(),
        72..75 => vec![
            gone_variants(&format!("id = {any_variant}")),
            format!("DELETE FROM variants WHERE id = {any_variant}"),
        ],
        75..77 => vec![
            gone_variants(&format!("product_id = {product}")),
            format!(
                "SELECT id + {VARIANTS} AS slot, 0 AS parent, shop_id AS was, {NOW} AS rev FROM products WHERE id = {product}"
            ),
            format!("DELETE FROM products WHERE id = {product}"),
        ],
        _ => {
            let add = format!("{insert} INTO variants VALUES ({any_variant}, {product}, {NOW}, 0, 'sku{any_variant}')");
            [ensure_product, vec![add], variants("", any_variant.to_string())].concat()
        }
    };
    let lock = format!("UPDATE lanes SET turns = turns + 1 WHERE id = {lane}");
    Script { statements: [vec![lock], work].concat(), commits: random.u8(..10) > 0 }
}

/// Writes that race freely, and so deadlock now and then.
fn racing(random: &mut fastrand::Rng) -> Script {
    let variant = skewed(random, VARIANTS);
    let any_variant = random.i32(1..=VARIANTS);
    let product = random.i32(1..=PRODUCTS);
    let shop = random.i32(1..=SHOPS);
    // Each rev is drawn under its row's lock, so a row's revs rise in the order of their commits.
    let variants = |set: &str, filter: String| {
        format!("UPDATE variants SET {set} was = product_id, rev = nextval('revs') WHERE {filter} RETURNING {VARIANT}")
    };
    let products = |set: &str| {
        format!(
            "UPDATE products SET {set} was = shop_id, rev = nextval('revs') WHERE id = {product} RETURNING {PRODUCT}"
        )
    };
    let touch = variants("", format!("id = {variant}"));
    let kind = random.u8(..100);
    let statements = match kind {
        ..30 => vec![touch],
        30..45 => vec![variants(&format!("product_id = {product},"), format!("id = {variant}"))],
        45..55 => vec![products(&format!("shop_id = {shop},"))],
        55..62 => vec![variants(
            "",
            format!("id IN (SELECT id FROM variants WHERE id % 40 = {} ORDER BY id FOR UPDATE)", variant % 40),
        )],
        62..72 => vec![products(""), touch],
        72..75 => vec![format!(
            "DELETE FROM variants WHERE id = {any_variant} RETURNING id AS slot, product_id AS was, {GONE}"
        )],
        // The first statement makes sure that there is a product to lock, so that no variant can join it.
        75..76 => vec![
            format!(
                "INSERT INTO products VALUES ({product}, {shop}, 0) ON CONFLICT (id) DO UPDATE SET rev = 0 RETURNING {PRODUCT}"
            ),
            format!("SELECT {PRODUCT} FROM products WHERE id = {product} FOR UPDATE"),
            format!(
                "SELECT id AS slot, {product} AS was, {GONE} FROM \
                 (SELECT id FROM variants WHERE product_id = {product} ORDER BY id FOR UPDATE) doomed ORDER BY id"
            ),
            format!(
                "DELETE FROM products WHERE id = {product} RETURNING id + {VARIANTS} AS slot, shop_id AS was, {GONE}"
            ),
        ],
        _ => vec![
            format!("INSERT INTO products VALUES ({product}, {shop}, 0) ON CONFLICT DO NOTHING RETURNING {PRODUCT}"),
            format!("UPDATE products SET rev = nextval('revs') WHERE id = {product} AND rev = 0 RETURNING {PRODUCT}"),
            format!(
                "INSERT INTO variants VALUES ({any_variant}, {product}, 0) \
                 ON CONFLICT (id) DO UPDATE SET was = variants.product_id, rev = nextval('revs') RETURNING {VARIANT}"
            ),
            format!(
                "UPDATE variants SET rev = nextval('revs') WHERE id = {any_variant} AND rev = 0 RETURNING {VARIANT}"
            ),
        ],
    };
    Script { commits: statements.len() == 1 || random.u8(..10) > 0, statements }
}
