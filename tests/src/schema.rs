//! The tables of the behaviour suite, and their first rows.

use crate::database::Engine;

diesel::table! { shops { id -> Integer, name -> Text } }
diesel::table! { products { id -> Integer, shop_id -> Nullable<Integer>, handle -> Text, title -> Text } }
diesel::table! {
    variants { id -> Integer, product_id -> Nullable<Integer>, sku -> Text, position -> Integer, active -> Bool }
}
diesel::table! { likes { id -> Integer, variant_id -> Integer } }
diesel::table! { seos { id -> Integer, product_id -> Integer, words -> Text } }
diesel::table! {
    reviews { id -> Integer, product_id -> Nullable<Integer>, user_id -> Nullable<Integer>, stars -> Integer, approved -> Bool, body -> Text }
}
diesel::table! { tags (code) { code -> Text, label -> Text } }
diesel::table! { product_tags (product_id, tag_code) { product_id -> Integer, tag_code -> Text, position -> Integer } }
diesel::table! { notes { id -> Integer, owner_type -> Text, owner_id -> BigInt, body -> Text } }
diesel::table! { employees { id -> Integer, manager_id -> Nullable<Integer>, name -> Text } }
diesel::table! {
    users { id -> Integer, email -> Text, host -> Nullable<Text>, path -> Nullable<Text>, status -> Text, score -> Integer, bio -> Nullable<Text> }
}
diesel::table! { coupons { id -> Integer, blind -> Text, exact -> Text, price -> Numeric, active -> Bool } }
diesel::table! {
    #[sql_name = "Odd \"Devices`"]
    devices (serial) {
        #[sql_name = "Serial No"]
        serial -> BigInt,
        #[sql_name = "select"]
        kind -> Text,
    }
}

const TABLES: &str = "
CREATE TABLE shops (id $serial, name $text NOT NULL);
CREATE TABLE products (id $serial, shop_id INTEGER, handle $text NOT NULL UNIQUE, title $text NOT NULL,
    FOREIGN KEY (shop_id) REFERENCES shops (id) ON DELETE CASCADE ON UPDATE CASCADE);
CREATE TABLE variants (id $serial, product_id INTEGER, sku $text NOT NULL, position INTEGER NOT NULL DEFAULT 0,
    active BOOLEAN NOT NULL DEFAULT TRUE, FOREIGN KEY (product_id) REFERENCES products (id) ON DELETE CASCADE ON UPDATE CASCADE);
CREATE TABLE likes (id $serial, variant_id INTEGER NOT NULL, FOREIGN KEY (variant_id) REFERENCES variants (id) ON DELETE CASCADE);
CREATE TABLE seos (id $serial, product_id INTEGER NOT NULL, words $text NOT NULL);
CREATE TABLE reviews (id $serial, product_id INTEGER, user_id INTEGER, stars INTEGER NOT NULL,
    approved BOOLEAN NOT NULL DEFAULT TRUE, body $text NOT NULL DEFAULT '',
    FOREIGN KEY (product_id) REFERENCES products (id) ON DELETE SET NULL ON UPDATE CASCADE);
CREATE TABLE tags (code $blind NOT NULL PRIMARY KEY, label $text NOT NULL);
CREATE TABLE product_tags (product_id INTEGER NOT NULL, tag_code $blind NOT NULL, position INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (product_id, tag_code));
CREATE TABLE notes (id $serial, owner_type $text NOT NULL, owner_id BIGINT NOT NULL, body $text NOT NULL);
CREATE TABLE employees (id $serial, manager_id INTEGER, name $text NOT NULL,
    FOREIGN KEY (manager_id) REFERENCES employees (id) ON DELETE CASCADE);
CREATE TABLE users (id $serial, email $text NOT NULL UNIQUE, host $text, path $text,
    status $text NOT NULL DEFAULT 'new', score INTEGER NOT NULL DEFAULT 0, bio $long);
CREATE TABLE coupons (id $serial, blind $blind NOT NULL DEFAULT '', exact $text NOT NULL DEFAULT '',
    price NUMERIC(10, 2) NOT NULL DEFAULT 0, active BOOLEAN NOT NULL DEFAULT TRUE);
$devices;

INSERT INTO shops (name) VALUES ('Acme'), ('Zenith');
INSERT INTO products (shop_id, handle, title) VALUES (1, 'mug', 'Mug'), (1, 'cap', 'Cap'), (2, 'pen', 'Pen');
INSERT INTO variants (product_id, sku, position) VALUES (1, 'mug-l', 2), (1, 'mug-s', 1), (2, 'cap-m', 1);
INSERT INTO likes (variant_id) VALUES (1), (1), (3);
INSERT INTO seos (product_id, words) VALUES (1, 'a mug');
INSERT INTO reviews (product_id, user_id, stars, approved) VALUES (1, 1, 3, TRUE), (1, 3, 5, TRUE), (1, 1, 4, FALSE), (2, 404, 1, TRUE);
INSERT INTO tags VALUES ('red', 'Red'), ('blue', 'Blue');
INSERT INTO product_tags VALUES (1, 'red', 1), (1, 'blue', 2), (2, 'red', 1);
INSERT INTO notes (owner_type, owner_id, body) VALUES ('Shop', 1, 'on shop'), ('product', 1, 'on product'), ('Ghost', 1, 'on nothing');
INSERT INTO employees (manager_id, name) VALUES (NULL, 'Ada'), (1, 'Bo'), (1, 'Cy'), (2, 'Di'), (4, 'Ed');
INSERT INTO users (email) VALUES ('a'), ('gone'), ('c');
DELETE FROM users WHERE id = 2;";

/// `$text` compares exactly, and `$blind` as loosely as each database commonly does.
pub fn script(engine: Engine) -> String {
    let (first, serial, text, blind, long) = match engine {
        Engine::Postgres => (
            "CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level1-ka-shifted', deterministic = false);",
            "SERIAL PRIMARY KEY",
            "TEXT",
            "TEXT COLLATE blind",
            "TEXT",
        ),
        Engine::Mysql => (
            "",
            "INTEGER AUTO_INCREMENT PRIMARY KEY",
            "VARCHAR(400) COLLATE utf8mb4_nopad_bin",
            "VARCHAR(100) COLLATE utf8mb4_unicode_ci",
            "LONGTEXT",
        ),
        Engine::Sqlite => ("", "INTEGER PRIMARY KEY", "TEXT", "TEXT COLLATE NOCASE", "TEXT"),
    };
    let devices = match engine {
        Engine::Mysql => "CREATE TABLE `Odd \"Devices``` (`Serial No` BIGINT PRIMARY KEY, `select` $text NOT NULL)",
        _ => r#"CREATE TABLE "Odd ""Devices`" ("Serial No" BIGINT PRIMARY KEY, "select" $text NOT NULL)"#,
    };
    let types = [("$devices", devices), ("$serial", serial), ("$text", text), ("$blind", blind), ("$long", long)];
    types.into_iter().fold(format!("{first}{TABLES}"), |sql, (name, ty)| sql.replace(name, ty))
}
