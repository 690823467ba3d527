DROP TABLE variants;
DROP TABLE products;
DROP TABLE shops;
