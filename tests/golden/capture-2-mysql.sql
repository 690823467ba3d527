SET @identity_cache_mode = @@sql_mode, SESSION sql_mode = 'STRICT_ALL_TABLES';

CREATE TABLE IF NOT EXISTS identity_cache_plans (id VARCHAR(16) NOT NULL PRIMARY KEY, body LONGTEXT CHARACTER SET utf8mb4 NOT NULL) ENGINE = InnoDB DEFAULT CHARSET = ascii;

CREATE TABLE IF NOT EXISTS identity_cache_namespaces (name VARCHAR(510) NOT NULL PRIMARY KEY) ENGINE = InnoDB DEFAULT CHARSET = ascii;

CREATE TABLE IF NOT EXISTS identity_cache_outbox (
  id BIGINT NOT NULL AUTO_INCREMENT PRIMARY KEY,
  writer BIGINT NOT NULL,
  plan VARCHAR(16) NOT NULL,
  old_keys LONGTEXT,
  new_keys LONGTEXT,
  record BIGINT,
  created TIMESTAMP(3) NOT NULL DEFAULT CURRENT_TIMESTAMP(3),
  KEY by_writer (writer, id),
  KEY by_record (record)
) ENGINE = InnoDB DEFAULT CHARSET = ascii;

SET @identity_cache_id = FLOOR(UNIX_TIMESTAMP(NOW(6)) * 1000000);

INSERT IGNORE INTO identity_cache_outbox (id, writer, plan) VALUES (@identity_cache_id, 0, 'none');

DELETE FROM identity_cache_outbox WHERE id = @identity_cache_id AND plan = 'none';

INSERT IGNORE INTO identity_cache_plans VALUES ('5856053a38ef2f07', '{"format":1,"table":{"schema":null,"name":"likes"},"targets":[{"family":{"table":{"schema":null,"name":"likes"},"kind":"row","columns":["id"]},"from":["id"],"hops":[],"watch":null,"only":null,"refers":false},{"family":{"table":{"schema":null,"name":"likes"},"kind":"index","columns":["variant_id"]},"from":["variant_id"],"hops":[],"watch":["id","variant_id"],"only":null,"refers":false},{"family":{"table":{"schema":null,"name":"products"},"kind":"row","columns":["id"]},"from":["variant_id"],"hops":[{"table":{"schema":null,"name":"variants"},"by":["id"],"take":["product_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"row","columns":["id"]},"from":["variant_id"],"hops":[{"table":{"schema":null,"name":"variants"},"by":["id"],"take":["product_id"]},{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":[]},"from":[],"hops":[],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":["id"]},"from":["variant_id"],"hops":[{"table":{"schema":null,"name":"variants"},"by":["id"],"take":["product_id"]},{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"variants"},"kind":"row","columns":["id"]},"from":["variant_id"],"hops":[],"watch":null,"only":null,"refers":true}]}');

DROP TRIGGER IF EXISTS `identity_cache_2d068005_5856053a38ef2f07_8ac6470229776fae`;

CREATE TRIGGER `identity_cache_2d068005_5856053a38ef2f07_8ac6470229776fae` AFTER INSERT ON `likes` FOR EACH ROW
BEGIN
  DECLARE EXIT HANDLER FOR 1020, 1205, 1206, 1213 RESIGNAL;
  DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN
    DECLARE EXIT HANDLER FOR 1142, 1146 BEGIN END;
    INSERT INTO identity_cache_outbox (writer, plan) VALUES (CONNECTION_ID(), '5856053a38ef2f07');
  END;
  INSERT INTO identity_cache_outbox (writer, plan, old_keys, new_keys, record) VALUES (CONNECTION_ID(), '5856053a38ef2f07',
    NULL,
    CONCAT_WS(',', IFNULL(CONCAT('i', NEW.`id` + 0), 'n'), IFNULL(CONCAT('i', NEW.`variant_id` + 0), 'n')),
    CRC32(CONCAT(IFNULL(CONCAT('i', NEW.`id` + 0), 'n'))) + (2020892330 << 32));
END;

DROP TRIGGER IF EXISTS `identity_cache_2d068005_5856053a38ef2f07_4d43b0288b9ece29`;

CREATE TRIGGER `identity_cache_2d068005_5856053a38ef2f07_4d43b0288b9ece29` AFTER UPDATE ON `likes` FOR EACH ROW
BEGIN
  DECLARE EXIT HANDLER FOR 1020, 1205, 1206, 1213 RESIGNAL;
  DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN
    DECLARE EXIT HANDLER FOR 1142, 1146 BEGIN END;
    INSERT INTO identity_cache_outbox (writer, plan) VALUES (CONNECTION_ID(), '5856053a38ef2f07');
  END;
  INSERT INTO identity_cache_outbox (writer, plan, old_keys, new_keys, record) VALUES (CONNECTION_ID(), '5856053a38ef2f07',
    CONCAT_WS(',', IFNULL(CONCAT('i', OLD.`id` + 0), 'n'), IFNULL(CONCAT('i', OLD.`variant_id` + 0), 'n')),
    CONCAT_WS(',', IFNULL(CONCAT('i', NEW.`id` + 0), 'n'), IFNULL(CONCAT('i', NEW.`variant_id` + 0), 'n')),
    CRC32(CONCAT(IFNULL(CONCAT('i', NEW.`id` + 0), 'n'))) + (2020892330 << 32));
END;

DROP TRIGGER IF EXISTS `identity_cache_2d068005_5856053a38ef2f07_31fbe33bd028b72c`;

CREATE TRIGGER `identity_cache_2d068005_5856053a38ef2f07_31fbe33bd028b72c` AFTER DELETE ON `likes` FOR EACH ROW
BEGIN
  DECLARE EXIT HANDLER FOR 1020, 1205, 1206, 1213 RESIGNAL;
  DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN
    DECLARE EXIT HANDLER FOR 1142, 1146 BEGIN END;
    INSERT INTO identity_cache_outbox (writer, plan) VALUES (CONNECTION_ID(), '5856053a38ef2f07');
  END;
  INSERT INTO identity_cache_outbox (writer, plan, old_keys, new_keys, record) VALUES (CONNECTION_ID(), '5856053a38ef2f07',
    CONCAT_WS(',', IFNULL(CONCAT('i', OLD.`id` + 0), 'n'), IFNULL(CONCAT('i', OLD.`variant_id` + 0), 'n')),
    NULL,
    CRC32(CONCAT(IFNULL(CONCAT('i', OLD.`id` + 0), 'n'))) + (2020892330 << 32));
END;

INSERT IGNORE INTO identity_cache_plans VALUES ('19580b02c50fe829', '{"format":1,"table":{"schema":null,"name":"variants"},"targets":[{"family":{"table":{"schema":null,"name":"products"},"kind":"row","columns":["id"]},"from":["product_id"],"hops":[],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"row","columns":["id"]},"from":["product_id"],"hops":[{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":[]},"from":[],"hops":[],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":["id"]},"from":["product_id"],"hops":[{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"variants"},"kind":"row","columns":["id"]},"from":["id"],"hops":[],"watch":null,"only":null,"refers":false},{"family":{"table":{"schema":null,"name":"variants"},"kind":"index","columns":["sku"]},"from":["sku"],"hops":[],"watch":["id","sku"],"only":null,"refers":false}]}');

DROP TRIGGER IF EXISTS `identity_cache_2d068005_19580b02c50fe829_5a8b434f976926aa`;

CREATE TRIGGER `identity_cache_2d068005_19580b02c50fe829_5a8b434f976926aa` AFTER INSERT ON `variants` FOR EACH ROW
BEGIN
  DECLARE EXIT HANDLER FOR 1020, 1205, 1206, 1213 RESIGNAL;
  DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN
    DECLARE EXIT HANDLER FOR 1142, 1146 BEGIN END;
    INSERT INTO identity_cache_outbox (writer, plan) VALUES (CONNECTION_ID(), '19580b02c50fe829');
  END;
  INSERT INTO identity_cache_outbox (writer, plan, old_keys, new_keys, record) VALUES (CONNECTION_ID(), '19580b02c50fe829',
    NULL,
    CONCAT_WS(',', IFNULL(CONCAT('i', NEW.`id` + 0), 'n'), IFNULL(CONCAT('i', NEW.`product_id` + 0), 'n'), IFNULL(CONCAT('t', HEX(CONVERT(NEW.`sku` USING utf8mb4))), 'n')),
    CRC32(CONCAT(IFNULL(CONCAT('i', NEW.`id` + 0), 'n'))) + (2143105066 << 32));
END;

DROP TRIGGER IF EXISTS `identity_cache_2d068005_19580b02c50fe829_9d50fee3e31dee94`;

CREATE TRIGGER `identity_cache_2d068005_19580b02c50fe829_9d50fee3e31dee94` AFTER UPDATE ON `variants` FOR EACH ROW
BEGIN
  DECLARE EXIT HANDLER FOR 1020, 1205, 1206, 1213 RESIGNAL;
  DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN
    DECLARE EXIT HANDLER FOR 1142, 1146 BEGIN END;
    INSERT INTO identity_cache_outbox (writer, plan) VALUES (CONNECTION_ID(), '19580b02c50fe829');
  END;
  INSERT INTO identity_cache_outbox (writer, plan, old_keys, new_keys, record) VALUES (CONNECTION_ID(), '19580b02c50fe829',
    CONCAT_WS(',', IFNULL(CONCAT('i', OLD.`id` + 0), 'n'), IFNULL(CONCAT('i', OLD.`product_id` + 0), 'n'), IFNULL(CONCAT('t', HEX(CONVERT(OLD.`sku` USING utf8mb4))), 'n')),
    CONCAT_WS(',', IFNULL(CONCAT('i', NEW.`id` + 0), 'n'), IFNULL(CONCAT('i', NEW.`product_id` + 0), 'n'), IFNULL(CONCAT('t', HEX(CONVERT(NEW.`sku` USING utf8mb4))), 'n')),
    CRC32(CONCAT(IFNULL(CONCAT('i', NEW.`id` + 0), 'n'))) + (2143105066 << 32));
END;

DROP TRIGGER IF EXISTS `identity_cache_2d068005_19580b02c50fe829_1d76bb82b96bf3fd`;

CREATE TRIGGER `identity_cache_2d068005_19580b02c50fe829_1d76bb82b96bf3fd` AFTER DELETE ON `variants` FOR EACH ROW
BEGIN
  DECLARE EXIT HANDLER FOR 1020, 1205, 1206, 1213 RESIGNAL;
  DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN
    DECLARE EXIT HANDLER FOR 1142, 1146 BEGIN END;
    INSERT INTO identity_cache_outbox (writer, plan) VALUES (CONNECTION_ID(), '19580b02c50fe829');
  END;
  INSERT INTO identity_cache_outbox (writer, plan, old_keys, new_keys, record) VALUES (CONNECTION_ID(), '19580b02c50fe829',
    CONCAT_WS(',', IFNULL(CONCAT('i', OLD.`id` + 0), 'n'), IFNULL(CONCAT('i', OLD.`product_id` + 0), 'n'), IFNULL(CONCAT('t', HEX(CONVERT(OLD.`sku` USING utf8mb4))), 'n')),
    NULL,
    CRC32(CONCAT(IFNULL(CONCAT('i', OLD.`id` + 0), 'n'))) + (2143105066 << 32));
END;

SET SESSION sql_mode = @identity_cache_mode;

INSERT INTO identity_cache_outbox (writer, plan, old_keys, new_keys) VALUES (0, '5856053a38ef2f07', NULL, 'i2,i1');
