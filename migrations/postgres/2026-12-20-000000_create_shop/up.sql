CREATE TABLE shops (
    id SERIAL PRIMARY KEY,
    name TEXT NOT NULL
);

CREATE TABLE products (
    id SERIAL PRIMARY KEY,
    shop_id INTEGER NOT NULL REFERENCES shops (id) ON DELETE CASCADE,
    handle TEXT NOT NULL UNIQUE,
    title TEXT NOT NULL
);
CREATE INDEX products_by_shop ON products (shop_id);

CREATE TABLE variants (
    id SERIAL PRIMARY KEY,
    product_id INTEGER NOT NULL REFERENCES products (id) ON DELETE CASCADE,
    sku TEXT NOT NULL,
    cents INTEGER NOT NULL
);
CREATE INDEX variants_by_product ON variants (product_id);

INSERT INTO shops (name) VALUES ('Acme');
INSERT INTO products (shop_id, handle, title) VALUES (1, 'mug', 'Mug'), (1, 'cap', 'Cap');
INSERT INTO variants (product_id, sku, cents) VALUES (1, 'mug-s', 900), (1, 'mug-l', 1200), (2, 'cap-m', 1500);
