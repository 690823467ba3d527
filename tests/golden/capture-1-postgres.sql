CREATE TABLE IF NOT EXISTS "ic_golden".identity_cache_plans (id VARCHAR(16) NOT NULL PRIMARY KEY, body TEXT NOT NULL);

CREATE TABLE IF NOT EXISTS "ic_golden".identity_cache_namespaces (name VARCHAR(510) NOT NULL PRIMARY KEY);

CREATE OR REPLACE FUNCTION "ic_golden".identity_cache_read(own boolean, after_writer bigint, after_id bigint, most integer)
RETURNS TABLE (id bigint, writer bigint, plan text, old_keys text, new_keys text, age bigint)
LANGUAGE plpgsql STABLE SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off SET plan_cache_mode = force_generic_plan AS $body0$
BEGIN
  RETURN QUERY SELECT o.id, o.writer, o.plan, o.old_keys, o.new_keys,
      (extract(epoch FROM clock_timestamp() - o.created) * 1000)::bigint
    FROM "ic_golden".identity_cache_outbox o
    WHERE (o.writer, o.id) > (CASE WHEN own THEN pg_backend_pid() ELSE after_writer END, after_id)
      AND o.writer <= CASE WHEN own THEN pg_backend_pid() ELSE 2147483647 END
    ORDER BY o.writer, o.id LIMIT most;
  RETURN QUERY SELECT NULL::bigint, 0::bigint, n.name::text, NULL::text, NULL::text, 0::bigint
    FROM "ic_golden".identity_cache_namespaces n ORDER BY n.name;
END
$body0$;

CREATE OR REPLACE FUNCTION "ic_golden".identity_cache_forget(writers text, ids text) RETURNS void
LANGUAGE plpgsql SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $body0$
DECLARE gone record;
BEGIN
  PERFORM set_config('synchronous_commit', 'off', true);
  FOR gone IN SELECT * FROM unnest(string_to_array(writers, ',')::bigint[], string_to_array(ids, ',')::bigint[]) u(writer, id) LOOP
    DELETE FROM "ic_golden".identity_cache_outbox o WHERE o.writer = gone.writer AND o.id = gone.id;
  END LOOP;
END
$body0$;

CREATE TABLE IF NOT EXISTS "ic_golden".identity_cache_outbox (
  id BIGINT GENERATED ALWAYS AS IDENTITY,
  writer BIGINT NOT NULL,
  plan TEXT NOT NULL,
  old_keys TEXT,
  new_keys TEXT,
  created TIMESTAMPTZ NOT NULL DEFAULT clock_timestamp(),
  PRIMARY KEY (writer, id)
);

INSERT INTO "ic_golden".identity_cache_plans VALUES ('5856053a38ef2f07', '{"format":1,"table":{"schema":null,"name":"likes"},"targets":[{"family":{"table":{"schema":null,"name":"likes"},"kind":"row","columns":["id"]},"from":["id"],"hops":[],"watch":null,"only":null,"refers":false},{"family":{"table":{"schema":null,"name":"likes"},"kind":"index","columns":["variant_id"]},"from":["variant_id"],"hops":[],"watch":["id","variant_id"],"only":null,"refers":false},{"family":{"table":{"schema":null,"name":"products"},"kind":"row","columns":["id"]},"from":["variant_id"],"hops":[{"table":{"schema":null,"name":"variants"},"by":["id"],"take":["product_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"row","columns":["id"]},"from":["variant_id"],"hops":[{"table":{"schema":null,"name":"variants"},"by":["id"],"take":["product_id"]},{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":[]},"from":[],"hops":[],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":["id"]},"from":["variant_id"],"hops":[{"table":{"schema":null,"name":"variants"},"by":["id"],"take":["product_id"]},{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"variants"},"kind":"row","columns":["id"]},"from":["variant_id"],"hops":[],"watch":null,"only":null,"refers":true}]}') ON CONFLICT DO NOTHING;

INSERT INTO "ic_golden".identity_cache_plans VALUES ('19580b02c50fe829', '{"format":1,"table":{"schema":null,"name":"variants"},"targets":[{"family":{"table":{"schema":null,"name":"products"},"kind":"row","columns":["id"]},"from":["product_id"],"hops":[],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"row","columns":["id"]},"from":["product_id"],"hops":[{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":[]},"from":[],"hops":[],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":["id"]},"from":["product_id"],"hops":[{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"variants"},"kind":"row","columns":["id"]},"from":["id"],"hops":[],"watch":null,"only":null,"refers":false},{"family":{"table":{"schema":null,"name":"variants"},"kind":"index","columns":["sku"]},"from":["sku"],"hops":[],"watch":["id","sku"],"only":null,"refers":false}]}') ON CONFLICT DO NOTHING;

DROP FUNCTION IF EXISTS "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_e3efc668025efb26() CASCADE;

CREATE FUNCTION "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_e3efc668025efb26() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body0$
BEGIN
  INSERT INTO "ic_golden".identity_cache_outbox (writer, plan, old_keys, new_keys) VALUES (pg_backend_pid(), '5856053a38ef2f07',
    NULL,
    coalesce('i' || NEW."id"::text, 'n') || ',' || coalesce('i' || NEW."variant_id"::text, 'n'));
  RETURN NULL;
END
$body0$;

CREATE TRIGGER identity_cache_877be0b4_5856053a38ef2f07_e3efc668025efb26 AFTER INSERT ON "ic_golden"."likes"
FOR EACH ROW EXECUTE FUNCTION "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_e3efc668025efb26();

ALTER TABLE "ic_golden"."likes" ENABLE ALWAYS TRIGGER identity_cache_877be0b4_5856053a38ef2f07_e3efc668025efb26;

DROP FUNCTION IF EXISTS "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_5eeeec43660a54db() CASCADE;

CREATE FUNCTION "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_5eeeec43660a54db() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body0$
BEGIN
  INSERT INTO "ic_golden".identity_cache_outbox (writer, plan, old_keys, new_keys) VALUES (pg_backend_pid(), '5856053a38ef2f07',
    coalesce('i' || OLD."id"::text, 'n') || ',' || coalesce('i' || OLD."variant_id"::text, 'n'),
    coalesce('i' || NEW."id"::text, 'n') || ',' || coalesce('i' || NEW."variant_id"::text, 'n'));
  RETURN NULL;
END
$body0$;

CREATE TRIGGER identity_cache_877be0b4_5856053a38ef2f07_5eeeec43660a54db AFTER UPDATE ON "ic_golden"."likes"
FOR EACH ROW EXECUTE FUNCTION "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_5eeeec43660a54db();

ALTER TABLE "ic_golden"."likes" ENABLE ALWAYS TRIGGER identity_cache_877be0b4_5856053a38ef2f07_5eeeec43660a54db;

DROP FUNCTION IF EXISTS "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_24f85d7189661069() CASCADE;

CREATE FUNCTION "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_24f85d7189661069() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body0$
BEGIN
  INSERT INTO "ic_golden".identity_cache_outbox (writer, plan, old_keys, new_keys) VALUES (pg_backend_pid(), '5856053a38ef2f07',
    coalesce('i' || OLD."id"::text, 'n') || ',' || coalesce('i' || OLD."variant_id"::text, 'n'),
    NULL);
  RETURN NULL;
END
$body0$;

CREATE TRIGGER identity_cache_877be0b4_5856053a38ef2f07_24f85d7189661069 AFTER DELETE ON "ic_golden"."likes"
FOR EACH ROW EXECUTE FUNCTION "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_24f85d7189661069();

ALTER TABLE "ic_golden"."likes" ENABLE ALWAYS TRIGGER identity_cache_877be0b4_5856053a38ef2f07_24f85d7189661069;

DROP FUNCTION IF EXISTS "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_a83c3cf35d7c0a7e() CASCADE;

CREATE FUNCTION "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_a83c3cf35d7c0a7e() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body0$
BEGIN
  INSERT INTO "ic_golden".identity_cache_outbox (writer, plan, old_keys, new_keys) VALUES (pg_backend_pid(), '5856053a38ef2f07',
    NULL, NULL);
  RETURN NULL;
END
$body0$;

CREATE TRIGGER identity_cache_877be0b4_5856053a38ef2f07_a83c3cf35d7c0a7e AFTER TRUNCATE ON "ic_golden"."likes"
FOR EACH STATEMENT EXECUTE FUNCTION "ic_golden".identity_cache_877be0b4_5856053a38ef2f07_a83c3cf35d7c0a7e();

ALTER TABLE "ic_golden"."likes" ENABLE ALWAYS TRIGGER identity_cache_877be0b4_5856053a38ef2f07_a83c3cf35d7c0a7e;

DROP FUNCTION IF EXISTS "ic_golden".identity_cache_877be0b4_19580b02c50fe829_6a4f7954861599fc() CASCADE;

CREATE FUNCTION "ic_golden".identity_cache_877be0b4_19580b02c50fe829_6a4f7954861599fc() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body0$
BEGIN
  INSERT INTO "ic_golden".identity_cache_outbox (writer, plan, old_keys, new_keys) VALUES (pg_backend_pid(), '19580b02c50fe829',
    NULL,
    coalesce('i' || NEW."id"::text, 'n') || ',' || coalesce('i' || NEW."product_id"::text, 'n') || ',' || coalesce('p1043:' || encode(convert_to(NEW."sku"::text, 'UTF8'), 'hex'), 'n'));
  RETURN NULL;
END
$body0$;

CREATE TRIGGER identity_cache_877be0b4_19580b02c50fe829_6a4f7954861599fc AFTER INSERT ON "ic_golden"."variants"
FOR EACH ROW EXECUTE FUNCTION "ic_golden".identity_cache_877be0b4_19580b02c50fe829_6a4f7954861599fc();

ALTER TABLE "ic_golden"."variants" ENABLE ALWAYS TRIGGER identity_cache_877be0b4_19580b02c50fe829_6a4f7954861599fc;

DROP FUNCTION IF EXISTS "ic_golden".identity_cache_877be0b4_19580b02c50fe829_5ccfea41ba356aa3() CASCADE;

CREATE FUNCTION "ic_golden".identity_cache_877be0b4_19580b02c50fe829_5ccfea41ba356aa3() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body0$
BEGIN
  INSERT INTO "ic_golden".identity_cache_outbox (writer, plan, old_keys, new_keys) VALUES (pg_backend_pid(), '19580b02c50fe829',
    coalesce('i' || OLD."id"::text, 'n') || ',' || coalesce('i' || OLD."product_id"::text, 'n') || ',' || coalesce('p1043:' || encode(convert_to(OLD."sku"::text, 'UTF8'), 'hex'), 'n'),
    coalesce('i' || NEW."id"::text, 'n') || ',' || coalesce('i' || NEW."product_id"::text, 'n') || ',' || coalesce('p1043:' || encode(convert_to(NEW."sku"::text, 'UTF8'), 'hex'), 'n'));
  RETURN NULL;
END
$body0$;

CREATE TRIGGER identity_cache_877be0b4_19580b02c50fe829_5ccfea41ba356aa3 AFTER UPDATE ON "ic_golden"."variants"
FOR EACH ROW EXECUTE FUNCTION "ic_golden".identity_cache_877be0b4_19580b02c50fe829_5ccfea41ba356aa3();

ALTER TABLE "ic_golden"."variants" ENABLE ALWAYS TRIGGER identity_cache_877be0b4_19580b02c50fe829_5ccfea41ba356aa3;

DROP FUNCTION IF EXISTS "ic_golden".identity_cache_877be0b4_19580b02c50fe829_b39d089fee1e6e1e() CASCADE;

CREATE FUNCTION "ic_golden".identity_cache_877be0b4_19580b02c50fe829_b39d089fee1e6e1e() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body0$
BEGIN
  INSERT INTO "ic_golden".identity_cache_outbox (writer, plan, old_keys, new_keys) VALUES (pg_backend_pid(), '19580b02c50fe829',
    coalesce('i' || OLD."id"::text, 'n') || ',' || coalesce('i' || OLD."product_id"::text, 'n') || ',' || coalesce('p1043:' || encode(convert_to(OLD."sku"::text, 'UTF8'), 'hex'), 'n'),
    NULL);
  RETURN NULL;
END
$body0$;

CREATE TRIGGER identity_cache_877be0b4_19580b02c50fe829_b39d089fee1e6e1e AFTER DELETE ON "ic_golden"."variants"
FOR EACH ROW EXECUTE FUNCTION "ic_golden".identity_cache_877be0b4_19580b02c50fe829_b39d089fee1e6e1e();

ALTER TABLE "ic_golden"."variants" ENABLE ALWAYS TRIGGER identity_cache_877be0b4_19580b02c50fe829_b39d089fee1e6e1e;

DROP FUNCTION IF EXISTS "ic_golden".identity_cache_877be0b4_19580b02c50fe829_638af40cffbf5254() CASCADE;

CREATE FUNCTION "ic_golden".identity_cache_877be0b4_19580b02c50fe829_638af40cffbf5254() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body0$
BEGIN
  INSERT INTO "ic_golden".identity_cache_outbox (writer, plan, old_keys, new_keys) VALUES (pg_backend_pid(), '19580b02c50fe829',
    NULL, NULL);
  RETURN NULL;
END
$body0$;

CREATE TRIGGER identity_cache_877be0b4_19580b02c50fe829_638af40cffbf5254 AFTER TRUNCATE ON "ic_golden"."variants"
FOR EACH STATEMENT EXECUTE FUNCTION "ic_golden".identity_cache_877be0b4_19580b02c50fe829_638af40cffbf5254();

ALTER TABLE "ic_golden"."variants" ENABLE ALWAYS TRIGGER identity_cache_877be0b4_19580b02c50fe829_638af40cffbf5254;

INSERT INTO identity_cache_outbox (writer, plan, old_keys, new_keys) VALUES (0, '5856053a38ef2f07', NULL, 'i2,i1');
