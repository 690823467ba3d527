//! The mix of writes, as SQL whose rows say what was written.

use identity_cache_bench::skewed;

use crate::board::{PRODUCT, VARIANT};
use crate::models::{PRODUCTS, SHOPS, VARIANTS};

const GONE: &str = "0 AS parent, nextval('revs') AS rev";

/// More than one statement makes a transaction.
pub struct Script {
    pub statements: Vec<String>,
    pub commits: bool,
}

pub fn draw(random: &mut fastrand::Rng) -> Script {
    let (variant, any_variant) = (skewed(random, VARIANTS), random.i32(1..=VARIANTS));
    let (product, shop) = (random.i32(1..=PRODUCTS), random.i32(1..=SHOPS));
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
