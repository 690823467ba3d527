CREATE TABLE IF NOT EXISTS identity_cache_plans (id VARCHAR(16) NOT NULL PRIMARY KEY, body TEXT NOT NULL);

CREATE TABLE IF NOT EXISTS identity_cache_namespaces (name VARCHAR(510) NOT NULL PRIMARY KEY);

CREATE TABLE IF NOT EXISTS identity_cache_log (id INTEGER PRIMARY KEY, plan TEXT NOT NULL, old_keys TEXT, new_keys TEXT,
  created REAL NOT NULL DEFAULT (julianday('now')));

INSERT INTO identity_cache_log (plan) SELECT '' WHERE NOT EXISTS (SELECT 1 FROM identity_cache_log);

CREATE TRIGGER IF NOT EXISTS identity_cache_trim AFTER INSERT ON identity_cache_log WHEN NEW.id % 1000 = 0
BEGIN
  DELETE FROM identity_cache_log WHERE id <= NEW.id - 10000 AND id NOT IN (SELECT max(id) FROM identity_cache_log WHERE id <= NEW.id - 10000 GROUP BY plan);
  UPDATE identity_cache_log SET old_keys = NULL, new_keys = NULL WHERE id <= NEW.id - 10000;
END;

INSERT INTO identity_cache_plans VALUES ('5856053a38ef2f07', '{"format":1,"table":{"schema":null,"name":"likes"},"targets":[{"family":{"table":{"schema":null,"name":"likes"},"kind":"row","columns":["id"]},"from":["id"],"hops":[],"watch":null,"only":null,"refers":false},{"family":{"table":{"schema":null,"name":"likes"},"kind":"index","columns":["variant_id"]},"from":["variant_id"],"hops":[],"watch":["id","variant_id"],"only":null,"refers":false},{"family":{"table":{"schema":null,"name":"products"},"kind":"row","columns":["id"]},"from":["variant_id"],"hops":[{"table":{"schema":null,"name":"variants"},"by":["id"],"take":["product_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"row","columns":["id"]},"from":["variant_id"],"hops":[{"table":{"schema":null,"name":"variants"},"by":["id"],"take":["product_id"]},{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":[]},"from":[],"hops":[],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":["id"]},"from":["variant_id"],"hops":[{"table":{"schema":null,"name":"variants"},"by":["id"],"take":["product_id"]},{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"variants"},"kind":"row","columns":["id"]},"from":["variant_id"],"hops":[],"watch":null,"only":null,"refers":true}]}') ON CONFLICT DO NOTHING;

DROP TRIGGER IF EXISTS `identity_cache_2d068005_5856053a38ef2f07_57c8e623a593096f_3`;

CREATE TRIGGER identity_cache_2d068005_5856053a38ef2f07_57c8e623a593096f_3 AFTER INSERT ON `likes`
BEGIN
  INSERT INTO identity_cache_log (plan, old_keys, new_keys) VALUES ('5856053a38ef2f07',
    NULL,
    CASE typeof(NEW.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || NEW.`id` WHEN 'real' THEN 'r' || quote(NEW.`id`) WHEN 'text' THEN 'l' || hex(NEW.`id`) ELSE 'b' || hex(NEW.`id`) END || ',' || CASE typeof(NEW.`variant_id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || NEW.`variant_id` WHEN 'real' THEN 'r' || quote(NEW.`variant_id`) WHEN 'text' THEN 'l' || hex(NEW.`variant_id`) ELSE 'b' || hex(NEW.`variant_id`) END);
END;

DROP TRIGGER IF EXISTS `identity_cache_2d068005_5856053a38ef2f07_0f6cf6b5ded8e499_3`;

CREATE TRIGGER identity_cache_2d068005_5856053a38ef2f07_0f6cf6b5ded8e499_3 BEFORE INSERT ON `likes`
BEGIN
  INSERT INTO identity_cache_log (plan, old_keys, new_keys) SELECT '5856053a38ef2f07', CASE typeof(t.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || t.`id` WHEN 'real' THEN 'r' || quote(t.`id`) WHEN 'text' THEN 'l' || hex(t.`id`) ELSE 'b' || hex(t.`id`) END || ',' || CASE typeof(t.`variant_id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || t.`variant_id` WHEN 'real' THEN 'r' || quote(t.`variant_id`) WHEN 'text' THEN 'l' || hex(t.`variant_id`) ELSE 'b' || hex(t.`variant_id`) END, NULL
    FROM `likes` t WHERE (t.`id` = NEW.`id` COLLATE `BINARY`);
END;

DROP TRIGGER IF EXISTS `identity_cache_2d068005_5856053a38ef2f07_12ca2cbfebcd8198_3`;

CREATE TRIGGER identity_cache_2d068005_5856053a38ef2f07_12ca2cbfebcd8198_3 AFTER UPDATE ON `likes`
BEGIN
  INSERT INTO identity_cache_log (plan, old_keys, new_keys) VALUES ('5856053a38ef2f07',
    CASE typeof(OLD.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || OLD.`id` WHEN 'real' THEN 'r' || quote(OLD.`id`) WHEN 'text' THEN 'l' || hex(OLD.`id`) ELSE 'b' || hex(OLD.`id`) END || ',' || CASE typeof(OLD.`variant_id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || OLD.`variant_id` WHEN 'real' THEN 'r' || quote(OLD.`variant_id`) WHEN 'text' THEN 'l' || hex(OLD.`variant_id`) ELSE 'b' || hex(OLD.`variant_id`) END,
    CASE typeof(NEW.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || NEW.`id` WHEN 'real' THEN 'r' || quote(NEW.`id`) WHEN 'text' THEN 'l' || hex(NEW.`id`) ELSE 'b' || hex(NEW.`id`) END || ',' || CASE typeof(NEW.`variant_id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || NEW.`variant_id` WHEN 'real' THEN 'r' || quote(NEW.`variant_id`) WHEN 'text' THEN 'l' || hex(NEW.`variant_id`) ELSE 'b' || hex(NEW.`variant_id`) END);
END;

DROP TRIGGER IF EXISTS `identity_cache_2d068005_5856053a38ef2f07_446484fd2cf12300_3`;

CREATE TRIGGER identity_cache_2d068005_5856053a38ef2f07_446484fd2cf12300_3 BEFORE UPDATE ON `likes`
BEGIN
  INSERT INTO identity_cache_log (plan, old_keys, new_keys) SELECT '5856053a38ef2f07', CASE typeof(t.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || t.`id` WHEN 'real' THEN 'r' || quote(t.`id`) WHEN 'text' THEN 'l' || hex(t.`id`) ELSE 'b' || hex(t.`id`) END || ',' || CASE typeof(t.`variant_id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || t.`variant_id` WHEN 'real' THEN 'r' || quote(t.`variant_id`) WHEN 'text' THEN 'l' || hex(t.`variant_id`) ELSE 'b' || hex(t.`variant_id`) END, NULL
    FROM `likes` t WHERE (t.`id` = NEW.`id` COLLATE `BINARY` AND (OLD.`id` = NEW.`id` COLLATE `BINARY`) IS NOT 1);
END;

DROP TRIGGER IF EXISTS `identity_cache_2d068005_5856053a38ef2f07_1573f258785bac3f_3`;

CREATE TRIGGER identity_cache_2d068005_5856053a38ef2f07_1573f258785bac3f_3 AFTER DELETE ON `likes`
BEGIN
  INSERT INTO identity_cache_log (plan, old_keys, new_keys) VALUES ('5856053a38ef2f07',
    CASE typeof(OLD.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || OLD.`id` WHEN 'real' THEN 'r' || quote(OLD.`id`) WHEN 'text' THEN 'l' || hex(OLD.`id`) ELSE 'b' || hex(OLD.`id`) END || ',' || CASE typeof(OLD.`variant_id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || OLD.`variant_id` WHEN 'real' THEN 'r' || quote(OLD.`variant_id`) WHEN 'text' THEN 'l' || hex(OLD.`variant_id`) ELSE 'b' || hex(OLD.`variant_id`) END,
    NULL);
END;

INSERT INTO identity_cache_plans VALUES ('19580b02c50fe829', '{"format":1,"table":{"schema":null,"name":"variants"},"targets":[{"family":{"table":{"schema":null,"name":"products"},"kind":"row","columns":["id"]},"from":["product_id"],"hops":[],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"row","columns":["id"]},"from":["product_id"],"hops":[{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":[]},"from":[],"hops":[],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":["id"]},"from":["product_id"],"hops":[{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"variants"},"kind":"row","columns":["id"]},"from":["id"],"hops":[],"watch":null,"only":null,"refers":false},{"family":{"table":{"schema":null,"name":"variants"},"kind":"index","columns":["sku"]},"from":["sku"],"hops":[],"watch":["id","sku"],"only":null,"refers":false}]}') ON CONFLICT DO NOTHING;

DROP TRIGGER IF EXISTS `identity_cache_2d068005_19580b02c50fe829_17714d4d1aafe31d_3`;

CREATE TRIGGER identity_cache_2d068005_19580b02c50fe829_17714d4d1aafe31d_3 AFTER INSERT ON `variants`
BEGIN
  INSERT INTO identity_cache_log (plan, old_keys, new_keys) VALUES ('19580b02c50fe829',
    NULL,
    CASE typeof(NEW.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || NEW.`id` WHEN 'real' THEN 'r' || quote(NEW.`id`) WHEN 'text' THEN 'l' || hex(NEW.`id`) ELSE 'b' || hex(NEW.`id`) END || ',' || CASE typeof(NEW.`product_id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || NEW.`product_id` WHEN 'real' THEN 'r' || quote(NEW.`product_id`) WHEN 'text' THEN 'l' || hex(NEW.`product_id`) ELSE 'b' || hex(NEW.`product_id`) END || ',' || CASE typeof(NEW.`sku`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || NEW.`sku` WHEN 'real' THEN 'r' || quote(NEW.`sku`) WHEN 'text' THEN 'l' || hex(NEW.`sku`) ELSE 'b' || hex(NEW.`sku`) END);
END;

DROP TRIGGER IF EXISTS `identity_cache_2d068005_19580b02c50fe829_94c1df0ab845bd8d_3`;

CREATE TRIGGER identity_cache_2d068005_19580b02c50fe829_94c1df0ab845bd8d_3 BEFORE INSERT ON `variants`
BEGIN
  INSERT INTO identity_cache_log (plan, old_keys, new_keys) SELECT '19580b02c50fe829', CASE typeof(t.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || t.`id` WHEN 'real' THEN 'r' || quote(t.`id`) WHEN 'text' THEN 'l' || hex(t.`id`) ELSE 'b' || hex(t.`id`) END || ',' || CASE typeof(t.`product_id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || t.`product_id` WHEN 'real' THEN 'r' || quote(t.`product_id`) WHEN 'text' THEN 'l' || hex(t.`product_id`) ELSE 'b' || hex(t.`product_id`) END || ',' || CASE typeof(t.`sku`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || t.`sku` WHEN 'real' THEN 'r' || quote(t.`sku`) WHEN 'text' THEN 'l' || hex(t.`sku`) ELSE 'b' || hex(t.`sku`) END, NULL
    FROM `variants` t WHERE (t.`id` = NEW.`id` COLLATE `BINARY`);
END;

DROP TRIGGER IF EXISTS `identity_cache_2d068005_19580b02c50fe829_25a6852502acccac_3`;

CREATE TRIGGER identity_cache_2d068005_19580b02c50fe829_25a6852502acccac_3 AFTER UPDATE ON `variants`
BEGIN
  INSERT INTO identity_cache_log (plan, old_keys, new_keys) VALUES ('19580b02c50fe829',
    CASE typeof(OLD.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || OLD.`id` WHEN 'real' THEN 'r' || quote(OLD.`id`) WHEN 'text' THEN 'l' || hex(OLD.`id`) ELSE 'b' || hex(OLD.`id`) END || ',' || CASE typeof(OLD.`product_id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || OLD.`product_id` WHEN 'real' THEN 'r' || quote(OLD.`product_id`) WHEN 'text' THEN 'l' || hex(OLD.`product_id`) ELSE 'b' || hex(OLD.`product_id`) END || ',' || CASE typeof(OLD.`sku`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || OLD.`sku` WHEN 'real' THEN 'r' || quote(OLD.`sku`) WHEN 'text' THEN 'l' || hex(OLD.`sku`) ELSE 'b' || hex(OLD.`sku`) END,
    CASE typeof(NEW.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || NEW.`id` WHEN 'real' THEN 'r' || quote(NEW.`id`) WHEN 'text' THEN 'l' || hex(NEW.`id`) ELSE 'b' || hex(NEW.`id`) END || ',' || CASE typeof(NEW.`product_id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || NEW.`product_id` WHEN 'real' THEN 'r' || quote(NEW.`product_id`) WHEN 'text' THEN 'l' || hex(NEW.`product_id`) ELSE 'b' || hex(NEW.`product_id`) END || ',' || CASE typeof(NEW.`sku`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || NEW.`sku` WHEN 'real' THEN 'r' || quote(NEW.`sku`) WHEN 'text' THEN 'l' || hex(NEW.`sku`) ELSE 'b' || hex(NEW.`sku`) END);
END;

DROP TRIGGER IF EXISTS `identity_cache_2d068005_19580b02c50fe829_67c61bdffbf244cc_3`;

CREATE TRIGGER identity_cache_2d068005_19580b02c50fe829_67c61bdffbf244cc_3 BEFORE UPDATE ON `variants`
BEGIN
  INSERT INTO identity_cache_log (plan, old_keys, new_keys) SELECT '19580b02c50fe829', CASE typeof(t.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || t.`id` WHEN 'real' THEN 'r' || quote(t.`id`) WHEN 'text' THEN 'l' || hex(t.`id`) ELSE 'b' || hex(t.`id`) END || ',' || CASE typeof(t.`product_id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || t.`product_id` WHEN 'real' THEN 'r' || quote(t.`product_id`) WHEN 'text' THEN 'l' || hex(t.`product_id`) ELSE 'b' || hex(t.`product_id`) END || ',' || CASE typeof(t.`sku`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || t.`sku` WHEN 'real' THEN 'r' || quote(t.`sku`) WHEN 'text' THEN 'l' || hex(t.`sku`) ELSE 'b' || hex(t.`sku`) END, NULL
    FROM `variants` t WHERE (t.`id` = NEW.`id` COLLATE `BINARY` AND (OLD.`id` = NEW.`id` COLLATE `BINARY`) IS NOT 1);
END;

DROP TRIGGER IF EXISTS `identity_cache_2d068005_19580b02c50fe829_b68ad05ef9478baf_3`;

CREATE TRIGGER identity_cache_2d068005_19580b02c50fe829_b68ad05ef9478baf_3 AFTER DELETE ON `variants`
BEGIN
  INSERT INTO identity_cache_log (plan, old_keys, new_keys) VALUES ('19580b02c50fe829',
    CASE typeof(OLD.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || OLD.`id` WHEN 'real' THEN 'r' || quote(OLD.`id`) WHEN 'text' THEN 'l' || hex(OLD.`id`) ELSE 'b' || hex(OLD.`id`) END || ',' || CASE typeof(OLD.`product_id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || OLD.`product_id` WHEN 'real' THEN 'r' || quote(OLD.`product_id`) WHEN 'text' THEN 'l' || hex(OLD.`product_id`) ELSE 'b' || hex(OLD.`product_id`) END || ',' || CASE typeof(OLD.`sku`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || OLD.`sku` WHEN 'real' THEN 'r' || quote(OLD.`sku`) WHEN 'text' THEN 'l' || hex(OLD.`sku`) ELSE 'b' || hex(OLD.`sku`) END,
    NULL);
END;
