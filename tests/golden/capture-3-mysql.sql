SET @identity_cache_mode = @@sql_mode, SESSION sql_mode = 'STRICT_ALL_TABLES';

CREATE TABLE IF NOT EXISTS identity_cache_plans (id VARCHAR(16) NOT NULL PRIMARY KEY, body LONGTEXT CHARACTER SET utf8mb4 NOT NULL) ENGINE = InnoDB DEFAULT CHARSET = ascii;

CREATE TABLE IF NOT EXISTS identity_cache_namespaces (name VARCHAR(510) NOT NULL PRIMARY KEY) ENGINE = InnoDB DEFAULT CHARSET = ascii;

CREATE TABLE IF NOT EXISTS identity_cache_outbox (id BIGINT NOT NULL AUTO_INCREMENT PRIMARY KEY, writer BIGINT NOT NULL,
  plan VARCHAR(16) NOT NULL, old_keys LONGTEXT, new_keys LONGTEXT, record BIGINT,
  logged TIMESTAMP(3) NOT NULL DEFAULT CURRENT_TIMESTAMP(3)) ENGINE = InnoDB DEFAULT CHARSET = ascii;

INSERT IGNORE INTO identity_cache_plans VALUES ('5856053a38ef2f07', '{"format":1,"table":{"schema":null,"name":"likes"},"targets":[{"family":{"table":{"schema":null,"name":"likes"},"kind":"row","columns":["id"]},"from":["id"],"hops":[],"watch":null,"only":null,"refers":false},{"family":{"table":{"schema":null,"name":"likes"},"kind":"index","columns":["variant_id"]},"from":["variant_id"],"hops":[],"watch":["id","variant_id"],"only":null,"refers":false},{"family":{"table":{"schema":null,"name":"products"},"kind":"row","columns":["id"]},"from":["variant_id"],"hops":[{"table":{"schema":null,"name":"variants"},"by":["id"],"take":["product_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"row","columns":["id"]},"from":["variant_id"],"hops":[{"table":{"schema":null,"name":"variants"},"by":["id"],"take":["product_id"]},{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":[]},"from":[],"hops":[],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":["id"]},"from":["variant_id"],"hops":[{"table":{"schema":null,"name":"variants"},"by":["id"],"take":["product_id"]},{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"variants"},"kind":"row","columns":["id"]},"from":["variant_id"],"hops":[],"watch":null,"only":null,"refers":true}]}');

DROP TRIGGER IF EXISTS `identity_cache_2d068005_5856053a38ef2f07_00297e2384641ee9_3`;

CREATE TRIGGER `identity_cache_2d068005_5856053a38ef2f07_00297e2384641ee9_3` AFTER INSERT ON `likes` FOR EACH ROW
BEGIN
  DECLARE EXIT HANDLER FOR 1020, 1205, 1206, 1213 RESIGNAL;
  DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN
    DECLARE EXIT HANDLER FOR 1142, 1146 BEGIN END;
    INSERT INTO identity_cache_outbox (writer, plan) VALUES (CONNECTION_ID(), '5856053a38ef2f07');
  END;
  INSERT INTO identity_cache_outbox (writer, plan, old_keys, new_keys) VALUES (CONNECTION_ID(), '5856053a38ef2f07',
    NULL,
    CONCAT_WS(',', IFNULL(CONCAT('i', NEW.`id` + 0), 'n'), IFNULL(CONCAT('i', NEW.`variant_id` + 0), 'n')));
END;

DROP TRIGGER IF EXISTS `identity_cache_2d068005_5856053a38ef2f07_a5c07687c4f82ed2_3`;

CREATE TRIGGER `identity_cache_2d068005_5856053a38ef2f07_a5c07687c4f82ed2_3` AFTER UPDATE ON `likes` FOR EACH ROW
BEGIN
  DECLARE EXIT HANDLER FOR 1020, 1205, 1206, 1213 RESIGNAL;
  DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN
    DECLARE EXIT HANDLER FOR 1142, 1146 BEGIN END;
    INSERT INTO identity_cache_outbox (writer, plan) VALUES (CONNECTION_ID(), '5856053a38ef2f07');
  END;
  INSERT INTO identity_cache_outbox (writer, plan, old_keys, new_keys) VALUES (CONNECTION_ID(), '5856053a38ef2f07',
    CONCAT_WS(',', IFNULL(CONCAT('i', OLD.`id` + 0), 'n'), IFNULL(CONCAT('i', OLD.`variant_id` + 0), 'n')),
    CONCAT_WS(',', IFNULL(CONCAT('i', NEW.`id` + 0), 'n'), IFNULL(CONCAT('i', NEW.`variant_id` + 0), 'n')));
END;

DROP TRIGGER IF EXISTS `identity_cache_2d068005_5856053a38ef2f07_9899e8a69e61fcee_3`;

CREATE TRIGGER `identity_cache_2d068005_5856053a38ef2f07_9899e8a69e61fcee_3` AFTER DELETE ON `likes` FOR EACH ROW
BEGIN
  DECLARE EXIT HANDLER FOR 1020, 1205, 1206, 1213 RESIGNAL;
  DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN
    DECLARE EXIT HANDLER FOR 1142, 1146 BEGIN END;
    INSERT INTO identity_cache_outbox (writer, plan) VALUES (CONNECTION_ID(), '5856053a38ef2f07');
  END;
  INSERT INTO identity_cache_outbox (writer, plan, old_keys, new_keys) VALUES (CONNECTION_ID(), '5856053a38ef2f07',
    CONCAT_WS(',', IFNULL(CONCAT('i', OLD.`id` + 0), 'n'), IFNULL(CONCAT('i', OLD.`variant_id` + 0), 'n')),
    NULL);
END;

INSERT IGNORE INTO identity_cache_plans VALUES ('19580b02c50fe829', '{"format":1,"table":{"schema":null,"name":"variants"},"targets":[{"family":{"table":{"schema":null,"name":"products"},"kind":"row","columns":["id"]},"from":["product_id"],"hops":[],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"row","columns":["id"]},"from":["product_id"],"hops":[{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":[]},"from":[],"hops":[],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":["id"]},"from":["product_id"],"hops":[{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"variants"},"kind":"row","columns":["id"]},"from":["id"],"hops":[],"watch":null,"only":null,"refers":false},{"family":{"table":{"schema":null,"name":"variants"},"kind":"index","columns":["sku"]},"from":["sku"],"hops":[],"watch":["id","sku"],"only":null,"refers":false}]}');

DROP TRIGGER IF EXISTS `identity_cache_2d068005_19580b02c50fe829_67179ee09eeb8ddf_3`;

CREATE TRIGGER `identity_cache_2d068005_19580b02c50fe829_67179ee09eeb8ddf_3` AFTER INSERT ON `variants` FOR EACH ROW
BEGIN
  DECLARE EXIT HANDLER FOR 1020, 1205, 1206, 1213 RESIGNAL;
  DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN
    DECLARE EXIT HANDLER FOR 1142, 1146 BEGIN END;
    INSERT INTO identity_cache_outbox (writer, plan) VALUES (CONNECTION_ID(), '19580b02c50fe829');
  END;
  INSERT INTO identity_cache_outbox (writer, plan, old_keys, new_keys) VALUES (CONNECTION_ID(), '19580b02c50fe829',
    NULL,
    CONCAT_WS(',', IFNULL(CONCAT('i', NEW.`id` + 0), 'n'), IFNULL(CONCAT('i', NEW.`product_id` + 0), 'n'), IFNULL(CONCAT('t', HEX(CONVERT(NEW.`sku` USING utf8mb4))), 'n')));
END;

DROP TRIGGER IF EXISTS `identity_cache_2d068005_19580b02c50fe829_d219b6885b0a9e3a_3`;

CREATE TRIGGER `identity_cache_2d068005_19580b02c50fe829_d219b6885b0a9e3a_3` AFTER UPDATE ON `variants` FOR EACH ROW
BEGIN
  DECLARE EXIT HANDLER FOR 1020, 1205, 1206, 1213 RESIGNAL;
  DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN
    DECLARE EXIT HANDLER FOR 1142, 1146 BEGIN END;
    INSERT INTO identity_cache_outbox (writer, plan) VALUES (CONNECTION_ID(), '19580b02c50fe829');
  END;
  INSERT INTO identity_cache_outbox (writer, plan, old_keys, new_keys) VALUES (CONNECTION_ID(), '19580b02c50fe829',
    CONCAT_WS(',', IFNULL(CONCAT('i', OLD.`id` + 0), 'n'), IFNULL(CONCAT('i', OLD.`product_id` + 0), 'n'), IFNULL(CONCAT('t', HEX(CONVERT(OLD.`sku` USING utf8mb4))), 'n')),
    CONCAT_WS(',', IFNULL(CONCAT('i', NEW.`id` + 0), 'n'), IFNULL(CONCAT('i', NEW.`product_id` + 0), 'n'), IFNULL(CONCAT('t', HEX(CONVERT(NEW.`sku` USING utf8mb4))), 'n')));
END;

DROP TRIGGER IF EXISTS `identity_cache_2d068005_19580b02c50fe829_68c68da1a1bc2c25_3`;

CREATE TRIGGER `identity_cache_2d068005_19580b02c50fe829_68c68da1a1bc2c25_3` AFTER DELETE ON `variants` FOR EACH ROW
BEGIN
  DECLARE EXIT HANDLER FOR 1020, 1205, 1206, 1213 RESIGNAL;
  DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN
    DECLARE EXIT HANDLER FOR 1142, 1146 BEGIN END;
    INSERT INTO identity_cache_outbox (writer, plan) VALUES (CONNECTION_ID(), '19580b02c50fe829');
  END;
  INSERT INTO identity_cache_outbox (writer, plan, old_keys, new_keys) VALUES (CONNECTION_ID(), '19580b02c50fe829',
    CONCAT_WS(',', IFNULL(CONCAT('i', OLD.`id` + 0), 'n'), IFNULL(CONCAT('i', OLD.`product_id` + 0), 'n'), IFNULL(CONCAT('t', HEX(CONVERT(OLD.`sku` USING utf8mb4))), 'n')),
    NULL);
END;

INSERT INTO identity_cache_outbox (writer, plan) VALUES (0, '');

SET SESSION sql_mode = @identity_cache_mode;
