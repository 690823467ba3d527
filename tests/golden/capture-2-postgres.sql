CREATE TABLE IF NOT EXISTS "ic_golden".identity_cache_plans (id VARCHAR(16) NOT NULL PRIMARY KEY, body TEXT NOT NULL);

CREATE TABLE IF NOT EXISTS "ic_golden".identity_cache_namespaces (name VARCHAR(510) NOT NULL PRIMARY KEY);

CREATE TABLE IF NOT EXISTS "ic_golden".identity_cache_outbox (
  id BIGINT NOT NULL,
  writer BIGINT NOT NULL,
  plan TEXT NOT NULL,
  old_keys TEXT,
  new_keys TEXT,
  record BIGINT,
  created TIMESTAMPTZ NOT NULL DEFAULT clock_timestamp(),
  PRIMARY KEY (writer, id)
);

ALTER TABLE "ic_golden".identity_cache_outbox ALTER id DROP IDENTITY IF EXISTS;

DROP INDEX IF EXISTS "ic_golden".identity_cache_outbox_moves;

DO $body0$
BEGIN
  PERFORM pg_current_wal_insert_lsn();
  ALTER TABLE "ic_golden".identity_cache_outbox ALTER id SET DEFAULT set_config('identity_cache.last_id', greatest((pg_current_wal_insert_lsn() - '0/0')::bigint,
    nullif(current_setting('identity_cache.last_id', true), '')::bigint + 1)::text, false)::bigint;
EXCEPTION WHEN insufficient_privilege OR feature_not_supported OR object_not_in_prerequisite_state THEN
  ALTER TABLE "ic_golden".identity_cache_outbox ALTER id SET DEFAULT set_config('identity_cache.last_id', greatest((extract(epoch FROM clock_timestamp()) * 1000000)::bigint,
    nullif(current_setting('identity_cache.last_id', true), '')::bigint + 1)::text, false)::bigint;
END
$body0$;

CREATE INDEX IF NOT EXISTS identity_cache_outbox_by_record ON "ic_golden".identity_cache_outbox (record, id) WHERE old_keys IS DISTINCT FROM new_keys;

CREATE OR REPLACE FUNCTION "ic_golden".identity_cache_read(own boolean, after_writer bigint, after_id bigint, most integer)
RETURNS TABLE (id bigint, writer bigint, plan text, old_keys text, new_keys text, age bigint)
LANGUAGE plpgsql STABLE SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off SET plan_cache_mode = force_generic_plan AS $body0$
BEGIN
  IF own THEN
    RETURN QUERY WITH page AS (
      SELECT * FROM "ic_golden".identity_cache_outbox o WHERE o.writer = pg_backend_pid() AND o.id > after_id ORDER BY o.id LIMIT most)
    SELECT o.id, o.writer, o.plan, o.old_keys, o.new_keys, 0::bigint FROM page o
    UNION ALL (SELECT 0, o.writer, o.plan, o.old_keys, o.new_keys, 0 FROM "ic_golden".identity_cache_outbox o
      WHERE o.record = ANY(ARRAY(SELECT p.record FROM page p)) AND o.old_keys IS DISTINCT FROM o.new_keys
        AND o.writer <> pg_backend_pid() LIMIT most);
  ELSE
    RETURN QUERY SELECT o.id, o.writer, o.plan, o.old_keys, o.new_keys,
      (extract(epoch FROM clock_timestamp() - o.created) * 1000)::bigint
    FROM "ic_golden".identity_cache_outbox o WHERE (o.writer, o.id) > (after_writer, after_id) ORDER BY o.writer, o.id LIMIT most;
  END IF;
  RETURN QUERY SELECT NULL::bigint, 0::bigint, n.name::text, NULL::text, NULL::text, 0::bigint
  FROM "ic_golden".identity_cache_namespaces n ORDER BY n.name;
END
$body0$;

CREATE OR REPLACE FUNCTION "ic_golden".identity_cache_own(after_id bigint, most integer, known_records bigint[], known_ids bigint[])
RETURNS TABLE (id bigint, writer bigint, plan text, old_keys text, new_keys text, age bigint, record bigint, moved integer)
LANGUAGE plpgsql STABLE SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off SET plan_cache_mode = force_generic_plan AS $body0$
BEGIN
  RETURN QUERY SELECT o.id, o.writer, o.plan, o.old_keys, o.new_keys, 0::bigint, o.record, EXISTS (
      SELECT FROM "ic_golden".identity_cache_outbox m
      WHERE m.record = o.record AND m.id > coalesce(known_ids[array_position(known_records, o.record)], 0)
        AND m.id < o.id AND m.old_keys IS DISTINCT FROM m.new_keys AND m.writer <> o.writer)::integer
    FROM "ic_golden".identity_cache_outbox o WHERE o.writer = pg_backend_pid() AND o.id > after_id ORDER BY o.id LIMIT most;
  IF FOUND THEN
    RETURN QUERY SELECT NULL::bigint, 0::bigint, n.name::text, NULL::text, NULL::text, 0::bigint, NULL::bigint, 0
    FROM "ic_golden".identity_cache_namespaces n ORDER BY n.name;
  END IF;
END
$body0$;

CREATE OR REPLACE FUNCTION "ic_golden".identity_cache_forget(writers bigint[], ids bigint[]) RETURNS void
LANGUAGE plpgsql SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off SET plan_cache_mode = force_generic_plan AS $body0$
DECLARE
  unhurried text := set_config('synchronous_commit', 'off', true);
  batch record;
BEGIN
  FOR batch IN SELECT p.writer, array_agg(p.id) AS own_ids FROM unnest(writers, ids) p(writer, id) GROUP BY 1 ORDER BY 1 LOOP
    DELETE FROM "ic_golden".identity_cache_outbox o WHERE o.writer = batch.writer AND o.id = ANY(batch.own_ids);
  END LOOP;
END
$body0$;

INSERT INTO "ic_golden".identity_cache_plans VALUES ('5856053a38ef2f07', '{"format":1,"table":{"schema":null,"name":"likes"},"targets":[{"family":{"table":{"schema":null,"name":"likes"},"kind":"row","columns":["id"]},"from":["id"],"hops":[],"watch":null,"only":null,"refers":false},{"family":{"table":{"schema":null,"name":"likes"},"kind":"index","columns":["variant_id"]},"from":["variant_id"],"hops":[],"watch":["id","variant_id"],"only":null,"refers":false},{"family":{"table":{"schema":null,"name":"products"},"kind":"row","columns":["id"]},"from":["variant_id"],"hops":[{"table":{"schema":null,"name":"variants"},"by":["id"],"take":["product_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"row","columns":["id"]},"from":["variant_id"],"hops":[{"table":{"schema":null,"name":"variants"},"by":["id"],"take":["product_id"]},{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":[]},"from":[],"hops":[],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":["id"]},"from":["variant_id"],"hops":[{"table":{"schema":null,"name":"variants"},"by":["id"],"take":["product_id"]},{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"variants"},"kind":"row","columns":["id"]},"from":["variant_id"],"hops":[],"watch":null,"only":null,"refers":true}]}') ON CONFLICT DO NOTHING;

DROP FUNCTION IF EXISTS "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_b084aba48f458323() CASCADE;

CREATE FUNCTION "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_b084aba48f458323() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body0$
#variable_conflict use_column
-- int4, int4, int4
DECLARE
  can_insert boolean;
  old_image text;
  new_image text;
  row_hash bigint;
BEGIN
  BEGIN
    can_insert := has_table_privilege('"ic_golden".identity_cache_outbox'::regclass, 'INSERT');
    old_image := NULL;
    new_image := CASE WHEN NEW."id" IS NULL THEN 'n' ELSE concat('i', NEW."id") END || ',' || CASE WHEN NEW."variant_id" IS NULL THEN 'n' ELSE concat('i', NEW."variant_id") END;
    row_hash := hashtextextended((CASE WHEN NEW."id" IS NULL THEN 'n' ELSE concat('i', NEW."id") END) COLLATE "C", 2020892330);
  EXCEPTION WHEN OTHERS THEN
    old_image := NULL;
    new_image := NULL;
  END;
  IF can_insert THEN
    INSERT INTO "ic_golden".identity_cache_outbox (writer, plan, old_keys, new_keys, record)
    VALUES (pg_backend_pid(), '5856053a38ef2f07', old_image, new_image, row_hash);
    RETURN NULL;
  END IF;
  BEGIN
    EXECUTE format('INSERT INTO %s.identity_cache_outbox (writer, plan) VALUES (pg_backend_pid(), %L)',
      (SELECT p.pronamespace::regnamespace FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
       WHERE t.tgrelid = TG_RELID AND t.tgname = TG_NAME), '5856053a38ef2f07');
  EXCEPTION WHEN OTHERS THEN NULL;
  END;
  RETURN NULL;
END
$body0$;

CREATE TRIGGER identity_cache_877be0b4_5856053a38ef2f07_b084aba48f458323 AFTER INSERT ON "ic_golden"."likes"
FOR EACH ROW EXECUTE FUNCTION "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_b084aba48f458323();

ALTER TABLE "ic_golden"."likes" ENABLE ALWAYS TRIGGER identity_cache_877be0b4_5856053a38ef2f07_b084aba48f458323;

DO $body0$
DECLARE
  target regprocedure := '"ic_golden".identity_cache_877be0b4_5856053a38ef2f07_b084aba48f458323()';
  holder regrole;
BEGIN
  EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', target);
  FOR holder IN SELECT a.grantee FROM pg_proc p, aclexplode(p.proacl) a WHERE p.oid = target AND a.grantee <> p.proowner LOOP
    EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s', target, holder);
  END LOOP;
  FOR holder IN SELECT relowner FROM pg_class WHERE oid = '"ic_golden"."likes"'::regclass AND relkind = 'p' LOOP
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', target, holder);
  END LOOP;
END
$body0$;

DROP FUNCTION IF EXISTS "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_8eae9939bf866f9d() CASCADE;

CREATE FUNCTION "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_8eae9939bf866f9d() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body0$
#variable_conflict use_column
-- int4, int4, int4
DECLARE
  can_insert boolean;
  old_image text;
  new_image text;
  row_hash bigint;
BEGIN
  BEGIN
    can_insert := has_table_privilege('"ic_golden".identity_cache_outbox'::regclass, 'INSERT');
    old_image := CASE WHEN OLD."id" IS NULL THEN 'n' ELSE concat('i', OLD."id") END || ',' || CASE WHEN OLD."variant_id" IS NULL THEN 'n' ELSE concat('i', OLD."variant_id") END;
    new_image := CASE WHEN NEW."id" IS NULL THEN 'n' ELSE concat('i', NEW."id") END || ',' || CASE WHEN NEW."variant_id" IS NULL THEN 'n' ELSE concat('i', NEW."variant_id") END;
    row_hash := hashtextextended((CASE WHEN NEW."id" IS NULL THEN 'n' ELSE concat('i', NEW."id") END) COLLATE "C", 2020892330);
  EXCEPTION WHEN OTHERS THEN
    old_image := NULL;
    new_image := NULL;
  END;
  IF can_insert THEN
    INSERT INTO "ic_golden".identity_cache_outbox (writer, plan, old_keys, new_keys, record)
    VALUES (pg_backend_pid(), '5856053a38ef2f07', old_image, new_image, row_hash);
    RETURN NULL;
  END IF;
  BEGIN
    EXECUTE format('INSERT INTO %s.identity_cache_outbox (writer, plan) VALUES (pg_backend_pid(), %L)',
      (SELECT p.pronamespace::regnamespace FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
       WHERE t.tgrelid = TG_RELID AND t.tgname = TG_NAME), '5856053a38ef2f07');
  EXCEPTION WHEN OTHERS THEN NULL;
  END;
  RETURN NULL;
END
$body0$;

CREATE TRIGGER identity_cache_877be0b4_5856053a38ef2f07_8eae9939bf866f9d AFTER UPDATE ON "ic_golden"."likes"
FOR EACH ROW EXECUTE FUNCTION "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_8eae9939bf866f9d();

ALTER TABLE "ic_golden"."likes" ENABLE ALWAYS TRIGGER identity_cache_877be0b4_5856053a38ef2f07_8eae9939bf866f9d;

DO $body0$
DECLARE
  target regprocedure := '"ic_golden".identity_cache_877be0b4_5856053a38ef2f07_8eae9939bf866f9d()';
  holder regrole;
BEGIN
  EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', target);
  FOR holder IN SELECT a.grantee FROM pg_proc p, aclexplode(p.proacl) a WHERE p.oid = target AND a.grantee <> p.proowner LOOP
    EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s', target, holder);
  END LOOP;
  FOR holder IN SELECT relowner FROM pg_class WHERE oid = '"ic_golden"."likes"'::regclass AND relkind = 'p' LOOP
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', target, holder);
  END LOOP;
END
$body0$;

DROP FUNCTION IF EXISTS "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_358fc4d39c81354d() CASCADE;

CREATE FUNCTION "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_358fc4d39c81354d() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body0$
#variable_conflict use_column
-- int4, int4, int4
DECLARE
  can_insert boolean;
  old_image text;
  new_image text;
  row_hash bigint;
BEGIN
  BEGIN
    can_insert := has_table_privilege('"ic_golden".identity_cache_outbox'::regclass, 'INSERT');
    old_image := CASE WHEN OLD."id" IS NULL THEN 'n' ELSE concat('i', OLD."id") END || ',' || CASE WHEN OLD."variant_id" IS NULL THEN 'n' ELSE concat('i', OLD."variant_id") END;
    new_image := NULL;
    row_hash := hashtextextended((CASE WHEN OLD."id" IS NULL THEN 'n' ELSE concat('i', OLD."id") END) COLLATE "C", 2020892330);
  EXCEPTION WHEN OTHERS THEN
    old_image := NULL;
    new_image := NULL;
  END;
  IF can_insert THEN
    INSERT INTO "ic_golden".identity_cache_outbox (writer, plan, old_keys, new_keys, record)
    VALUES (pg_backend_pid(), '5856053a38ef2f07', old_image, new_image, row_hash);
    RETURN NULL;
  END IF;
  BEGIN
    EXECUTE format('INSERT INTO %s.identity_cache_outbox (writer, plan) VALUES (pg_backend_pid(), %L)',
      (SELECT p.pronamespace::regnamespace FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
       WHERE t.tgrelid = TG_RELID AND t.tgname = TG_NAME), '5856053a38ef2f07');
  EXCEPTION WHEN OTHERS THEN NULL;
  END;
  RETURN NULL;
END
$body0$;

CREATE TRIGGER identity_cache_877be0b4_5856053a38ef2f07_358fc4d39c81354d AFTER DELETE ON "ic_golden"."likes"
FOR EACH ROW EXECUTE FUNCTION "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_358fc4d39c81354d();

ALTER TABLE "ic_golden"."likes" ENABLE ALWAYS TRIGGER identity_cache_877be0b4_5856053a38ef2f07_358fc4d39c81354d;

DO $body0$
DECLARE
  target regprocedure := '"ic_golden".identity_cache_877be0b4_5856053a38ef2f07_358fc4d39c81354d()';
  holder regrole;
BEGIN
  EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', target);
  FOR holder IN SELECT a.grantee FROM pg_proc p, aclexplode(p.proacl) a WHERE p.oid = target AND a.grantee <> p.proowner LOOP
    EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s', target, holder);
  END LOOP;
  FOR holder IN SELECT relowner FROM pg_class WHERE oid = '"ic_golden"."likes"'::regclass AND relkind = 'p' LOOP
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', target, holder);
  END LOOP;
END
$body0$;

DROP FUNCTION IF EXISTS "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_a096e4cf9ba239b1() CASCADE;

CREATE FUNCTION "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_a096e4cf9ba239b1() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body0$
#variable_conflict use_column
-- int4, int4, int4
DECLARE
  can_insert boolean;
  old_image text;
  new_image text;
  row_hash bigint;
BEGIN
  BEGIN
    can_insert := has_table_privilege('"ic_golden".identity_cache_outbox'::regclass, 'INSERT');
    old_image := NULL;
    new_image := NULL;
    row_hash := NULL;
  EXCEPTION WHEN OTHERS THEN
    old_image := NULL;
    new_image := NULL;
  END;
  IF can_insert THEN
    INSERT INTO "ic_golden".identity_cache_outbox (writer, plan, old_keys, new_keys, record)
    VALUES (pg_backend_pid(), '5856053a38ef2f07', old_image, new_image, row_hash);
    RETURN NULL;
  END IF;
  BEGIN
    EXECUTE format('INSERT INTO %s.identity_cache_outbox (writer, plan) VALUES (pg_backend_pid(), %L)',
      (SELECT p.pronamespace::regnamespace FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
       WHERE t.tgrelid = TG_RELID AND t.tgname = TG_NAME), '5856053a38ef2f07');
  EXCEPTION WHEN OTHERS THEN NULL;
  END;
  RETURN NULL;
END
$body0$;

CREATE TRIGGER identity_cache_877be0b4_5856053a38ef2f07_a096e4cf9ba239b1 AFTER TRUNCATE ON "ic_golden"."likes"
FOR EACH STATEMENT EXECUTE FUNCTION "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_a096e4cf9ba239b1();

ALTER TABLE "ic_golden"."likes" ENABLE ALWAYS TRIGGER identity_cache_877be0b4_5856053a38ef2f07_a096e4cf9ba239b1;

DO $body0$
DECLARE
  target regprocedure := '"ic_golden".identity_cache_877be0b4_5856053a38ef2f07_a096e4cf9ba239b1()';
  holder regrole;
BEGIN
  EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', target);
  FOR holder IN SELECT a.grantee FROM pg_proc p, aclexplode(p.proacl) a WHERE p.oid = target AND a.grantee <> p.proowner LOOP
    EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s', target, holder);
  END LOOP;
  FOR holder IN SELECT relowner FROM pg_class WHERE oid = '"ic_golden"."likes"'::regclass AND relkind = 'p' LOOP
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', target, holder);
  END LOOP;
END
$body0$;

DO $body0$
DECLARE leaf regclass;
BEGIN
  FOR leaf IN SELECT c.oid FROM pg_partition_tree('"ic_golden"."likes"') p JOIN pg_class c ON c.oid = p.relid
      WHERE p.level > 0 AND c.relkind = 'r' LOOP
    EXECUTE format('CREATE TRIGGER identity_cache_877be0b4_5856053a38ef2f07_a096e4cf9ba239b1 AFTER TRUNCATE ON %s EXECUTE FUNCTION %s()', leaf, '"ic_golden".identity_cache_877be0b4_5856053a38ef2f07_a096e4cf9ba239b1');
    EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER identity_cache_877be0b4_5856053a38ef2f07_a096e4cf9ba239b1', leaf);
  END LOOP;
END
$body0$;

INSERT INTO "ic_golden".identity_cache_plans VALUES ('19580b02c50fe829', '{"format":1,"table":{"schema":null,"name":"variants"},"targets":[{"family":{"table":{"schema":null,"name":"products"},"kind":"row","columns":["id"]},"from":["product_id"],"hops":[],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"row","columns":["id"]},"from":["product_id"],"hops":[{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":[]},"from":[],"hops":[],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":["id"]},"from":["product_id"],"hops":[{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"variants"},"kind":"row","columns":["id"]},"from":["id"],"hops":[],"watch":null,"only":null,"refers":false},{"family":{"table":{"schema":null,"name":"variants"},"kind":"index","columns":["sku"]},"from":["sku"],"hops":[],"watch":["id","sku"],"only":null,"refers":false}]}') ON CONFLICT DO NOTHING;

DROP FUNCTION IF EXISTS "ic_golden".identity_cache_877be0b4_19580b02c50fe829_4c1c76f400a3d001() CASCADE;

CREATE FUNCTION "ic_golden".identity_cache_877be0b4_19580b02c50fe829_4c1c76f400a3d001() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body0$
#variable_conflict use_column
-- int4, int4, varchar, int4
DECLARE
  can_insert boolean;
  old_image text;
  new_image text;
  row_hash bigint;
BEGIN
  BEGIN
    can_insert := has_table_privilege('"ic_golden".identity_cache_outbox'::regclass, 'INSERT');
    old_image := NULL;
    new_image := CASE WHEN NEW."id" IS NULL THEN 'n' ELSE concat('i', NEW."id") END || ',' || CASE WHEN NEW."product_id" IS NULL THEN 'n' ELSE concat('i', NEW."product_id") END || ',' || CASE WHEN NEW."sku" IS NULL THEN 'n' ELSE 'p1043:' || encode(convert_to(concat(NEW."sku"), 'UTF8'), 'hex') END;
    row_hash := hashtextextended((CASE WHEN NEW."id" IS NULL THEN 'n' ELSE concat('i', NEW."id") END) COLLATE "C", 2143105066);
  EXCEPTION WHEN OTHERS THEN
    old_image := NULL;
    new_image := NULL;
  END;
  IF can_insert THEN
    INSERT INTO "ic_golden".identity_cache_outbox (writer, plan, old_keys, new_keys, record)
    VALUES (pg_backend_pid(), '19580b02c50fe829', old_image, new_image, row_hash);
    RETURN NULL;
  END IF;
  BEGIN
    EXECUTE format('INSERT INTO %s.identity_cache_outbox (writer, plan) VALUES (pg_backend_pid(), %L)',
      (SELECT p.pronamespace::regnamespace FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
       WHERE t.tgrelid = TG_RELID AND t.tgname = TG_NAME), '19580b02c50fe829');
  EXCEPTION WHEN OTHERS THEN NULL;
  END;
  RETURN NULL;
END
$body0$;

CREATE TRIGGER identity_cache_877be0b4_19580b02c50fe829_4c1c76f400a3d001 AFTER INSERT ON "ic_golden"."variants"
FOR EACH ROW EXECUTE FUNCTION "ic_golden".identity_cache_877be0b4_19580b02c50fe829_4c1c76f400a3d001();

ALTER TABLE "ic_golden"."variants" ENABLE ALWAYS TRIGGER identity_cache_877be0b4_19580b02c50fe829_4c1c76f400a3d001;

DO $body0$
DECLARE
  target regprocedure := '"ic_golden".identity_cache_877be0b4_19580b02c50fe829_4c1c76f400a3d001()';
  holder regrole;
BEGIN
  EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', target);
  FOR holder IN SELECT a.grantee FROM pg_proc p, aclexplode(p.proacl) a WHERE p.oid = target AND a.grantee <> p.proowner LOOP
    EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s', target, holder);
  END LOOP;
  FOR holder IN SELECT relowner FROM pg_class WHERE oid = '"ic_golden"."variants"'::regclass AND relkind = 'p' LOOP
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', target, holder);
  END LOOP;
END
$body0$;

DROP FUNCTION IF EXISTS "ic_golden".identity_cache_877be0b4_19580b02c50fe829_18a4b3a176c8928f() CASCADE;

CREATE FUNCTION "ic_golden".identity_cache_877be0b4_19580b02c50fe829_18a4b3a176c8928f() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body0$
#variable_conflict use_column
-- int4, int4, varchar, int4
DECLARE
  can_insert boolean;
  old_image text;
  new_image text;
  row_hash bigint;
BEGIN
  BEGIN
    can_insert := has_table_privilege('"ic_golden".identity_cache_outbox'::regclass, 'INSERT');
    old_image := CASE WHEN OLD."id" IS NULL THEN 'n' ELSE concat('i', OLD."id") END || ',' || CASE WHEN OLD."product_id" IS NULL THEN 'n' ELSE concat('i', OLD."product_id") END || ',' || CASE WHEN OLD."sku" IS NULL THEN 'n' ELSE 'p1043:' || encode(convert_to(concat(OLD."sku"), 'UTF8'), 'hex') END;
    new_image := CASE WHEN NEW."id" IS NULL THEN 'n' ELSE concat('i', NEW."id") END || ',' || CASE WHEN NEW."product_id" IS NULL THEN 'n' ELSE concat('i', NEW."product_id") END || ',' || CASE WHEN NEW."sku" IS NULL THEN 'n' ELSE 'p1043:' || encode(convert_to(concat(NEW."sku"), 'UTF8'), 'hex') END;
    row_hash := hashtextextended((CASE WHEN NEW."id" IS NULL THEN 'n' ELSE concat('i', NEW."id") END) COLLATE "C", 2143105066);
  EXCEPTION WHEN OTHERS THEN
    old_image := NULL;
    new_image := NULL;
  END;
  IF can_insert THEN
    INSERT INTO "ic_golden".identity_cache_outbox (writer, plan, old_keys, new_keys, record)
    VALUES (pg_backend_pid(), '19580b02c50fe829', old_image, new_image, row_hash);
    RETURN NULL;
  END IF;
  BEGIN
    EXECUTE format('INSERT INTO %s.identity_cache_outbox (writer, plan) VALUES (pg_backend_pid(), %L)',
      (SELECT p.pronamespace::regnamespace FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
       WHERE t.tgrelid = TG_RELID AND t.tgname = TG_NAME), '19580b02c50fe829');
  EXCEPTION WHEN OTHERS THEN NULL;
  END;
  RETURN NULL;
END
$body0$;

CREATE TRIGGER identity_cache_877be0b4_19580b02c50fe829_18a4b3a176c8928f AFTER UPDATE ON "ic_golden"."variants"
FOR EACH ROW EXECUTE FUNCTION "ic_golden".identity_cache_877be0b4_19580b02c50fe829_18a4b3a176c8928f();

ALTER TABLE "ic_golden"."variants" ENABLE ALWAYS TRIGGER identity_cache_877be0b4_19580b02c50fe829_18a4b3a176c8928f;

DO $body0$
DECLARE
  target regprocedure := '"ic_golden".identity_cache_877be0b4_19580b02c50fe829_18a4b3a176c8928f()';
  holder regrole;
BEGIN
  EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', target);
  FOR holder IN SELECT a.grantee FROM pg_proc p, aclexplode(p.proacl) a WHERE p.oid = target AND a.grantee <> p.proowner LOOP
    EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s', target, holder);
  END LOOP;
  FOR holder IN SELECT relowner FROM pg_class WHERE oid = '"ic_golden"."variants"'::regclass AND relkind = 'p' LOOP
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', target, holder);
  END LOOP;
END
$body0$;

DROP FUNCTION IF EXISTS "ic_golden".identity_cache_877be0b4_19580b02c50fe829_7a614fe9c88e0351() CASCADE;

CREATE FUNCTION "ic_golden".identity_cache_877be0b4_19580b02c50fe829_7a614fe9c88e0351() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body0$
#variable_conflict use_column
-- int4, int4, varchar, int4
DECLARE
  can_insert boolean;
  old_image text;
  new_image text;
  row_hash bigint;
BEGIN
  BEGIN
    can_insert := has_table_privilege('"ic_golden".identity_cache_outbox'::regclass, 'INSERT');
    old_image := CASE WHEN OLD."id" IS NULL THEN 'n' ELSE concat('i', OLD."id") END || ',' || CASE WHEN OLD."product_id" IS NULL THEN 'n' ELSE concat('i', OLD."product_id") END || ',' || CASE WHEN OLD."sku" IS NULL THEN 'n' ELSE 'p1043:' || encode(convert_to(concat(OLD."sku"), 'UTF8'), 'hex') END;
    new_image := NULL;
    row_hash := hashtextextended((CASE WHEN OLD."id" IS NULL THEN 'n' ELSE concat('i', OLD."id") END) COLLATE "C", 2143105066);
  EXCEPTION WHEN OTHERS THEN
    old_image := NULL;
    new_image := NULL;
  END;
  IF can_insert THEN
    INSERT INTO "ic_golden".identity_cache_outbox (writer, plan, old_keys, new_keys, record)
    VALUES (pg_backend_pid(), '19580b02c50fe829', old_image, new_image, row_hash);
    RETURN NULL;
  END IF;
  BEGIN
    EXECUTE format('INSERT INTO %s.identity_cache_outbox (writer, plan) VALUES (pg_backend_pid(), %L)',
      (SELECT p.pronamespace::regnamespace FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
       WHERE t.tgrelid = TG_RELID AND t.tgname = TG_NAME), '19580b02c50fe829');
  EXCEPTION WHEN OTHERS THEN NULL;
  END;
  RETURN NULL;
END
$body0$;

CREATE TRIGGER identity_cache_877be0b4_19580b02c50fe829_7a614fe9c88e0351 AFTER DELETE ON "ic_golden"."variants"
FOR EACH ROW EXECUTE FUNCTION "ic_golden".identity_cache_877be0b4_19580b02c50fe829_7a614fe9c88e0351();

ALTER TABLE "ic_golden"."variants" ENABLE ALWAYS TRIGGER identity_cache_877be0b4_19580b02c50fe829_7a614fe9c88e0351;

DO $body0$
DECLARE
  target regprocedure := '"ic_golden".identity_cache_877be0b4_19580b02c50fe829_7a614fe9c88e0351()';
  holder regrole;
BEGIN
  EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', target);
  FOR holder IN SELECT a.grantee FROM pg_proc p, aclexplode(p.proacl) a WHERE p.oid = target AND a.grantee <> p.proowner LOOP
    EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s', target, holder);
  END LOOP;
  FOR holder IN SELECT relowner FROM pg_class WHERE oid = '"ic_golden"."variants"'::regclass AND relkind = 'p' LOOP
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', target, holder);
  END LOOP;
END
$body0$;

DROP FUNCTION IF EXISTS "ic_golden".identity_cache_877be0b4_19580b02c50fe829_5296bbf68d385ef8() CASCADE;

CREATE FUNCTION "ic_golden".identity_cache_877be0b4_19580b02c50fe829_5296bbf68d385ef8() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body0$
#variable_conflict use_column
-- int4, int4, varchar, int4
DECLARE
  can_insert boolean;
  old_image text;
  new_image text;
  row_hash bigint;
BEGIN
  BEGIN
    can_insert := has_table_privilege('"ic_golden".identity_cache_outbox'::regclass, 'INSERT');
    old_image := NULL;
    new_image := NULL;
    row_hash := NULL;
  EXCEPTION WHEN OTHERS THEN
    old_image := NULL;
    new_image := NULL;
  END;
  IF can_insert THEN
    INSERT INTO "ic_golden".identity_cache_outbox (writer, plan, old_keys, new_keys, record)
    VALUES (pg_backend_pid(), '19580b02c50fe829', old_image, new_image, row_hash);
    RETURN NULL;
  END IF;
  BEGIN
    EXECUTE format('INSERT INTO %s.identity_cache_outbox (writer, plan) VALUES (pg_backend_pid(), %L)',
      (SELECT p.pronamespace::regnamespace FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
       WHERE t.tgrelid = TG_RELID AND t.tgname = TG_NAME), '19580b02c50fe829');
  EXCEPTION WHEN OTHERS THEN NULL;
  END;
  RETURN NULL;
END
$body0$;

CREATE TRIGGER identity_cache_877be0b4_19580b02c50fe829_5296bbf68d385ef8 AFTER TRUNCATE ON "ic_golden"."variants"
FOR EACH STATEMENT EXECUTE FUNCTION "ic_golden".identity_cache_877be0b4_19580b02c50fe829_5296bbf68d385ef8();

ALTER TABLE "ic_golden"."variants" ENABLE ALWAYS TRIGGER identity_cache_877be0b4_19580b02c50fe829_5296bbf68d385ef8;

DO $body0$
DECLARE
  target regprocedure := '"ic_golden".identity_cache_877be0b4_19580b02c50fe829_5296bbf68d385ef8()';
  holder regrole;
BEGIN
  EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', target);
  FOR holder IN SELECT a.grantee FROM pg_proc p, aclexplode(p.proacl) a WHERE p.oid = target AND a.grantee <> p.proowner LOOP
    EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s', target, holder);
  END LOOP;
  FOR holder IN SELECT relowner FROM pg_class WHERE oid = '"ic_golden"."variants"'::regclass AND relkind = 'p' LOOP
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', target, holder);
  END LOOP;
END
$body0$;

DO $body0$
DECLARE leaf regclass;
BEGIN
  FOR leaf IN SELECT c.oid FROM pg_partition_tree('"ic_golden"."variants"') p JOIN pg_class c ON c.oid = p.relid
      WHERE p.level > 0 AND c.relkind = 'r' LOOP
    EXECUTE format('CREATE TRIGGER identity_cache_877be0b4_19580b02c50fe829_5296bbf68d385ef8 AFTER TRUNCATE ON %s EXECUTE FUNCTION %s()', leaf, '"ic_golden".identity_cache_877be0b4_19580b02c50fe829_5296bbf68d385ef8');
    EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER identity_cache_877be0b4_19580b02c50fe829_5296bbf68d385ef8', leaf);
  END LOOP;
END
$body0$;

INSERT INTO identity_cache_outbox (writer, plan, old_keys, new_keys) VALUES (0, '5856053a38ef2f07', NULL, 'i2,i1');
