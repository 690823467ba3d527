CREATE TABLE IF NOT EXISTS "ic_golden_log".identity_cache_plans (id VARCHAR(16) NOT NULL PRIMARY KEY, body TEXT NOT NULL);

CREATE TABLE IF NOT EXISTS "ic_golden_log".identity_cache_namespaces (name VARCHAR(510) NOT NULL PRIMARY KEY);

CREATE UNLOGGED TABLE IF NOT EXISTS "ic_golden_log".identity_cache_log (xid xid8 DEFAULT pg_current_xact_id(), nonce uuid DEFAULT gen_random_uuid(),
  plan text NOT NULL, old_keys text, new_keys text, created timestamptz NOT NULL DEFAULT clock_timestamp(), PRIMARY KEY (xid, nonce));

CREATE UNLOGGED TABLE IF NOT EXISTS "ic_golden_log".identity_cache_log_0 (PRIMARY KEY (xid, nonce)) INHERITS ("ic_golden_log".identity_cache_log);

CREATE UNLOGGED TABLE IF NOT EXISTS "ic_golden_log".identity_cache_log_1 (PRIMARY KEY (xid, nonce)) INHERITS ("ic_golden_log".identity_cache_log);

CREATE UNLOGGED TABLE IF NOT EXISTS "ic_golden_log".identity_cache_log_2 (PRIMARY KEY (xid, nonce)) INHERITS ("ic_golden_log".identity_cache_log);

CREATE UNLOGGED TABLE IF NOT EXISTS "ic_golden_log".identity_cache_log_state
  (id uuid PRIMARY KEY, epoch bigint, trimmed timestamptz, is_resuming boolean, previous pg_snapshot, latest pg_snapshot);

CREATE SEQUENCE IF NOT EXISTS "ic_golden_log".identity_cache_log_lease;

GRANT SELECT ON "ic_golden_log".identity_cache_log_state, "ic_golden_log".identity_cache_log_lease TO PUBLIC;

CREATE OR REPLACE FUNCTION "ic_golden_log".identity_cache_segment(counted_plan text) RETURNS integer LANGUAGE plpgsql AS $body0$
DECLARE lease bigint := pg_sequence_last_value('"ic_golden_log".identity_cache_log_lease'); segment integer := coalesce(lease % 4, 0); counter text; counted integer;
BEGIN
  IF NOT has_table_privilege('"ic_golden_log".identity_cache_log' || '_' || segment, 'INSERT') THEN RAISE insufficient_privilege; END IF;
  IF lease / 4 < date_part('epoch', clock_timestamp()) AND pg_try_advisory_xact_lock_shared(hashtext('identity_cache_unrecorded'), hashtext('4f872211'))
    AND lease = pg_sequence_last_value('"ic_golden_log".identity_cache_log_lease') THEN RETURN NULL; END IF;
  IF counted_plan IS NULL THEN RETURN segment; END IF;
  counter := 'identity_cache.rows_4f872211_' || counted_plan;
  counted := set_config(counter, (concat('0', current_setting(counter, true))::integer + 1)::text, true);
  IF counted = 1000 + 1 THEN EXECUTE format('INSERT INTO %s_%s (plan) VALUES (%L)', '"ic_golden_log".identity_cache_log', segment, counted_plan); END IF;
  RETURN CASE WHEN counted <= 1000 THEN segment END;
END
$body0$;

CREATE OR REPLACE FUNCTION "ic_golden_log".identity_cache_changes(since xid8, unfinished xid8[])
RETURNS TABLE (plan text, old_keys text, new_keys text, age bigint) LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off SET plan_cache_mode = force_generic_plan AS $body0$
DECLARE seen pg_snapshot := pg_current_snapshot(); ended xid8[] := ARRAY[pg_current_xact_id_if_assigned()];
  first xid8 := least(since, ended[1]); one xid8; found_rows integer;
BEGIN
  FOREACH one IN ARRAY unfinished LOOP
    IF pg_visible_in_snapshot(one, seen) THEN ended := ended || one; first := least(first, one); END IF; END LOOP;
  RETURN QUERY SELECT NULL, concat(seen, ' ', s.id, '/', s.tableoid, '/', hashtext(current_database()), ' ', s.epoch, ' ',
      (s.is_resuming OR (least(pg_sequence_last_value('"ic_golden_log".identity_cache_log_lease') / 4, date_part('epoch', s.trimmed) + 600) < date_part('epoch', clock_timestamp()) + 60)) IS FALSE, ' ', (s.trimmed NOT BETWEEN clock_timestamp() - interval '1 minute' AND clock_timestamp() + interval '1 minute') IS NOT FALSE),
    array_to_string(ARRAY(SELECT n.name || ',' FROM "ic_golden_log".identity_cache_namespaces n ORDER BY n.name), ''), 0::bigint FROM (SELECT) o LEFT JOIN "ic_golden_log".identity_cache_log_state s ON true
  UNION ALL (SELECT l.plan, l.old_keys, l.new_keys, (date_part('epoch', clock_timestamp() - l.created) * 1000)::bigint FROM "ic_golden_log".identity_cache_outbox l WHERE l.xid >= first AND (l.xid >= since AND l.xid < pg_snapshot_xmax(seen) OR l.xid = ANY(ended)) LIMIT 8);
  GET DIAGNOSTICS found_rows = ROW_COUNT;
  IF found_rows > 8 THEN RETURN QUERY SELECT l.plan, CASE WHEN l.total <= 262144 THEN l.old_keys END,
      CASE WHEN l.total <= 262144 THEN l.new_keys END, (date_part('epoch', clock_timestamp() - l.created) * 1000)::bigint
    FROM (SELECT *, sum(size) OVER (PARTITION BY l.plan ROWS UNBOUNDED PRECEDING) AS total FROM "ic_golden_log".identity_cache_outbox l,
      LATERAL (SELECT 32 + coalesce(octet_length(l.old_keys), 0) + coalesce(octet_length(l.new_keys), 0) AS size) z WHERE l.xid >= first AND (l.xid >= since AND l.xid < pg_snapshot_xmax(seen) OR l.xid = ANY(ended))) l
    WHERE l.total - l.size <= 262144; END IF;
END
$body0$;

CREATE OR REPLACE FUNCTION "ic_golden_log".identity_cache_trim() RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '50ms' AS $body0$
DECLARE s "ic_golden_log".identity_cache_log_state; current integer := coalesce(pg_sequence_last_value('"ic_golden_log".identity_cache_log_lease') % 4, 0); next integer := current;
  segment text; has_recent_rows boolean; is_resuming_now boolean;
  recent text := 'SELECT EXISTS (SELECT FROM %s WHERE xid >= pg_snapshot_xmin($1)
    AND xid < pg_snapshot_xmax(pg_current_snapshot()) AND NOT pg_visible_in_snapshot(xid, $1))';
BEGIN
  IF NOT has_table_privilege(coalesce(nullif(current_setting('role'), 'none'), session_user), '"ic_golden_log".identity_cache_outbox', 'SELECT')
    OR current_setting('transaction_isolation') NOT LIKE 'read %'
    OR NOT pg_try_advisory_xact_lock(hashtext('identity_cache_trim'), hashtext('4f872211')) THEN RETURN; END IF;
  INSERT INTO "ic_golden_log".identity_cache_log_state SELECT gen_random_uuid(), 0, '-infinity', true, '1:1:', '1:1:' WHERE NOT EXISTS (SELECT FROM "ic_golden_log".identity_cache_log_state);
  SELECT * INTO s FROM "ic_golden_log".identity_cache_log_state;
  is_resuming_now := (least(pg_sequence_last_value('"ic_golden_log".identity_cache_log_lease') / 4, date_part('epoch', s.trimmed) + 600) < date_part('epoch', clock_timestamp()) + 60);
  IF is_resuming_now OR s.trimmed NOT BETWEEN clock_timestamp() - interval '1 minute' AND clock_timestamp() + interval '1 minute' THEN
    FOR other IN 1..2 LOOP BEGIN
      segment := '"ic_golden_log".identity_cache_log' || '_' || (current + other) % 3;
      IF pg_relation_size(segment) = 0 THEN next := (current + other) % 3; CONTINUE; END IF;
      EXECUTE format(recent, segment) INTO has_recent_rows USING s.previous;
      CONTINUE WHEN has_recent_rows OR is_resuming_now;
      EXECUTE format('LOCK %s', segment);
      EXECUTE format(recent, segment) INTO has_recent_rows USING s.previous;
      IF NOT has_recent_rows THEN EXECUTE format('TRUNCATE %s', segment); END IF;
    EXCEPTION WHEN lock_not_available THEN NULL; END; END LOOP;
    PERFORM setval('"ic_golden_log".identity_cache_log_lease', (date_part('epoch', clock_timestamp())::bigint + 600) * 4 + next);
    UPDATE "ic_golden_log".identity_cache_log_state SET epoch = epoch + 1, trimmed = clock_timestamp(), previous = latest, latest = pg_current_snapshot(),
      is_resuming = is_resuming OR is_resuming_now WHERE id = s.id;
  END IF;
  IF (s.is_resuming OR is_resuming_now) AND pg_try_advisory_xact_lock(hashtext('identity_cache_unrecorded'), hashtext('4f872211')) THEN
    UPDATE "ic_golden_log".identity_cache_log_state SET epoch = epoch + 2, is_resuming = false WHERE id = s.id; END IF;
END
$body0$;

CREATE OR REPLACE FUNCTION "ic_golden_log".identity_cache_finish(code regprocedure, captured regclass) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $body0$
DECLARE holder regrole; leaf regclass; trigger_name text := (SELECT proname || '_t' FROM pg_proc WHERE oid = code);
BEGIN
  EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', code);
  FOR holder IN SELECT a.grantee FROM pg_proc p, aclexplode(p.proacl) a WHERE p.oid = code AND a.grantee <> p.proowner LOOP
    EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s', code, holder); END LOOP;
  FOR holder IN SELECT relowner FROM pg_class WHERE oid = captured AND relkind = 'p' LOOP
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', code, holder); END LOOP;
  FOR leaf IN SELECT c.oid FROM pg_partition_tree(captured) p JOIN pg_class c ON c.oid = p.relid WHERE p.level > 0 AND c.relkind = 'r' LOOP
    EXECUTE format('CREATE TRIGGER %I AFTER TRUNCATE ON %s EXECUTE FUNCTION %s; ALTER TABLE %2$s ENABLE ALWAYS TRIGGER %1$I', trigger_name, leaf, code);
  END LOOP;
END
$body0$;

INSERT INTO "ic_golden_log".identity_cache_plans VALUES ('5856053a38ef2f07', '{"format":1,"table":{"schema":null,"name":"likes"},"targets":[{"family":{"table":{"schema":null,"name":"likes"},"kind":"row","columns":["id"]},"from":["id"],"hops":[],"watch":null,"only":null,"refers":false},{"family":{"table":{"schema":null,"name":"likes"},"kind":"index","columns":["variant_id"]},"from":["variant_id"],"hops":[],"watch":["id","variant_id"],"only":null,"refers":false},{"family":{"table":{"schema":null,"name":"products"},"kind":"row","columns":["id"]},"from":["variant_id"],"hops":[{"table":{"schema":null,"name":"variants"},"by":["id"],"take":["product_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"row","columns":["id"]},"from":["variant_id"],"hops":[{"table":{"schema":null,"name":"variants"},"by":["id"],"take":["product_id"]},{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":[]},"from":[],"hops":[],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":["id"]},"from":["variant_id"],"hops":[{"table":{"schema":null,"name":"variants"},"by":["id"],"take":["product_id"]},{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"variants"},"kind":"row","columns":["id"]},"from":["variant_id"],"hops":[],"watch":null,"only":null,"refers":true}]}') ON CONFLICT DO NOTHING;

DROP FUNCTION IF EXISTS "ic_golden_log".identity_cache_4f872211_5856053a38ef2f07_48fb92967c37952a_3() CASCADE;

CREATE FUNCTION "ic_golden_log".identity_cache_4f872211_5856053a38ef2f07_48fb92967c37952a_3() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body0$
#variable_conflict use_column
-- int4, int4
<<this>> DECLARE segment integer := -1; old_images text[]; new_images text[];
BEGIN
  BEGIN
    segment := CASE WHEN TG_LEVEL = 'STATEMENT' AND pg_sequence_last_value('"ic_golden_log".identity_cache_log_lease') > 4 * date_part('epoch', clock_timestamp()) + 3
      AND has_table_privilege('"ic_golden_log".identity_cache_log_0'::regclass, 'INSERT') AND has_table_privilege('"ic_golden_log".identity_cache_log_1'::regclass, 'INSERT') AND has_table_privilege('"ic_golden_log".identity_cache_log_2'::regclass, 'INSERT')
      THEN pg_sequence_last_value('"ic_golden_log".identity_cache_log_lease') % 4 ELSE "ic_golden_log".identity_cache_segment(CASE TG_LEVEL WHEN 'ROW' THEN '5856053a38ef2f07' END) END;
    IF TG_OP = 'UPDATE' AND TG_LEVEL = 'STATEMENT' THEN SELECT ARRAY(SELECT CASE WHEN r."id" IS NULL THEN 'n' ELSE concat('i', r."id") END || ',' || CASE WHEN r."variant_id" IS NULL THEN 'n' ELSE concat('i', r."variant_id") END FROM old_rows r LIMIT 1000 + 1),
      ARRAY(SELECT CASE WHEN r."id" IS NULL THEN 'n' ELSE concat('i', r."id") END || ',' || CASE WHEN r."variant_id" IS NULL THEN 'n' ELSE concat('i', r."variant_id") END FROM new_rows r LIMIT 1000 + 1) INTO old_images, new_images;
    ELSIF TG_OP = 'INSERT' AND TG_LEVEL = 'STATEMENT' THEN new_images := ARRAY(SELECT CASE WHEN r."id" IS NULL THEN 'n' ELSE concat('i', r."id") END || ',' || CASE WHEN r."variant_id" IS NULL THEN 'n' ELSE concat('i', r."variant_id") END FROM new_rows r LIMIT 1000 + 1);
    ELSIF TG_OP = 'DELETE' AND TG_LEVEL = 'STATEMENT' THEN old_images := ARRAY(SELECT CASE WHEN r."id" IS NULL THEN 'n' ELSE concat('i', r."id") END || ',' || CASE WHEN r."variant_id" IS NULL THEN 'n' ELSE concat('i', r."variant_id") END FROM old_rows r LIMIT 1000 + 1);
    ELSIF TG_LEVEL = 'ROW' AND segment IS NOT NULL THEN old_images := CASE WHEN TG_OP <> 'INSERT' THEN ARRAY[CASE WHEN OLD."id" IS NULL THEN 'n' ELSE concat('i', OLD."id") END || ',' || CASE WHEN OLD."variant_id" IS NULL THEN 'n' ELSE concat('i', OLD."variant_id") END] END;
      new_images := CASE WHEN TG_OP <> 'DELETE' THEN ARRAY[CASE WHEN NEW."id" IS NULL THEN 'n' ELSE concat('i', NEW."id") END || ',' || CASE WHEN NEW."variant_id" IS NULL THEN 'n' ELSE concat('i', NEW."variant_id") END] END; END IF;
  EXCEPTION WHEN OTHERS THEN old_images := NULL; END;
  IF segment IS NULL OR cardinality(coalesce(old_images, new_images)) = 0 THEN NULL;
  ELSIF segment = 0 THEN INSERT INTO "ic_golden_log".identity_cache_log_0 (plan, old_keys, new_keys) VALUES ('5856053a38ef2f07', CASE WHEN cardinality(old_images) <= 1000 THEN array_to_string(old_images, ';') END, CASE WHEN cardinality(new_images) <= 1000 THEN array_to_string(new_images, ';') END);
  ELSIF segment = 1 THEN INSERT INTO "ic_golden_log".identity_cache_log_1 (plan, old_keys, new_keys) VALUES ('5856053a38ef2f07', CASE WHEN cardinality(old_images) <= 1000 THEN array_to_string(old_images, ';') END, CASE WHEN cardinality(new_images) <= 1000 THEN array_to_string(new_images, ';') END);
  ELSIF segment = 2 THEN INSERT INTO "ic_golden_log".identity_cache_log_2 (plan, old_keys, new_keys) VALUES ('5856053a38ef2f07', CASE WHEN cardinality(old_images) <= 1000 THEN array_to_string(old_images, ';') END, CASE WHEN cardinality(new_images) <= 1000 THEN array_to_string(new_images, ';') END);
  ELSE BEGIN EXECUTE format('INSERT INTO %s.identity_cache_log_0 (plan) VALUES (%L)', (SELECT p.pronamespace::regnamespace
    FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid WHERE t.tgrelid = TG_RELID AND t.tgname = TG_NAME), '5856053a38ef2f07');
  EXCEPTION WHEN OTHERS THEN NULL; END; END IF;
  RETURN NULL;
END
$body0$;

CREATE TRIGGER identity_cache_4f872211_5856053a38ef2f07_48fb92967c37952a_3_d AFTER DELETE ON "ic_golden_log"."likes" REFERENCING OLD TABLE old_rows EXECUTE FUNCTION "ic_golden_log".identity_cache_4f872211_5856053a38ef2f07_48fb92967c37952a_3();
CREATE TRIGGER identity_cache_4f872211_5856053a38ef2f07_48fb92967c37952a_3_i AFTER INSERT ON "ic_golden_log"."likes" REFERENCING NEW TABLE new_rows EXECUTE FUNCTION "ic_golden_log".identity_cache_4f872211_5856053a38ef2f07_48fb92967c37952a_3();
CREATE TRIGGER identity_cache_4f872211_5856053a38ef2f07_48fb92967c37952a_3_r AFTER INSERT OR UPDATE OR DELETE ON "ic_golden_log"."likes" FOR EACH ROW EXECUTE FUNCTION "ic_golden_log".identity_cache_4f872211_5856053a38ef2f07_48fb92967c37952a_3();
CREATE TRIGGER identity_cache_4f872211_5856053a38ef2f07_48fb92967c37952a_3_t AFTER TRUNCATE ON "ic_golden_log"."likes" EXECUTE FUNCTION "ic_golden_log".identity_cache_4f872211_5856053a38ef2f07_48fb92967c37952a_3();
CREATE TRIGGER identity_cache_4f872211_5856053a38ef2f07_48fb92967c37952a_3_u AFTER UPDATE ON "ic_golden_log"."likes" REFERENCING OLD TABLE old_rows NEW TABLE new_rows EXECUTE FUNCTION "ic_golden_log".identity_cache_4f872211_5856053a38ef2f07_48fb92967c37952a_3();
ALTER TABLE "ic_golden_log"."likes" ENABLE REPLICA TRIGGER identity_cache_4f872211_5856053a38ef2f07_48fb92967c37952a_3_r, ENABLE ALWAYS TRIGGER identity_cache_4f872211_5856053a38ef2f07_48fb92967c37952a_3_t;
SELECT "ic_golden_log".identity_cache_finish('"ic_golden_log".identity_cache_4f872211_5856053a38ef2f07_48fb92967c37952a_3()'::pg_catalog.regprocedure, '"ic_golden_log"."likes"'::pg_catalog.regclass);

INSERT INTO "ic_golden_log".identity_cache_plans VALUES ('19580b02c50fe829', '{"format":1,"table":{"schema":null,"name":"variants"},"targets":[{"family":{"table":{"schema":null,"name":"products"},"kind":"row","columns":["id"]},"from":["product_id"],"hops":[],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"row","columns":["id"]},"from":["product_id"],"hops":[{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":[]},"from":[],"hops":[],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"shops"},"kind":"mark","columns":["id"]},"from":["product_id"],"hops":[{"table":{"schema":null,"name":"products"},"by":["id"],"take":["shop_id"]}],"watch":null,"only":null,"refers":true},{"family":{"table":{"schema":null,"name":"variants"},"kind":"row","columns":["id"]},"from":["id"],"hops":[],"watch":null,"only":null,"refers":false},{"family":{"table":{"schema":null,"name":"variants"},"kind":"index","columns":["sku"]},"from":["sku"],"hops":[],"watch":["id","sku"],"only":null,"refers":false}]}') ON CONFLICT DO NOTHING;

DROP FUNCTION IF EXISTS "ic_golden_log".identity_cache_4f872211_19580b02c50fe829_a2f36f728253e19a_3() CASCADE;

CREATE FUNCTION "ic_golden_log".identity_cache_4f872211_19580b02c50fe829_a2f36f728253e19a_3() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body0$
#variable_conflict use_column
-- int4, int4, varchar
<<this>> DECLARE segment integer := -1; old_images text[]; new_images text[];
BEGIN
  BEGIN
    segment := CASE WHEN TG_LEVEL = 'STATEMENT' AND pg_sequence_last_value('"ic_golden_log".identity_cache_log_lease') > 4 * date_part('epoch', clock_timestamp()) + 3
      AND has_table_privilege('"ic_golden_log".identity_cache_log_0'::regclass, 'INSERT') AND has_table_privilege('"ic_golden_log".identity_cache_log_1'::regclass, 'INSERT') AND has_table_privilege('"ic_golden_log".identity_cache_log_2'::regclass, 'INSERT')
      THEN pg_sequence_last_value('"ic_golden_log".identity_cache_log_lease') % 4 ELSE "ic_golden_log".identity_cache_segment(CASE TG_LEVEL WHEN 'ROW' THEN '19580b02c50fe829' END) END;
    IF TG_OP = 'UPDATE' AND TG_LEVEL = 'STATEMENT' THEN SELECT ARRAY(SELECT CASE WHEN r."id" IS NULL THEN 'n' ELSE concat('i', r."id") END || ',' || CASE WHEN r."product_id" IS NULL THEN 'n' ELSE concat('i', r."product_id") END || ',' || CASE WHEN r."sku" IS NULL THEN 'n' ELSE 'p1043:' || encode(convert_to(concat(r."sku"), 'UTF8'), 'hex') END FROM old_rows r LIMIT 1000 + 1),
      ARRAY(SELECT CASE WHEN r."id" IS NULL THEN 'n' ELSE concat('i', r."id") END || ',' || CASE WHEN r."product_id" IS NULL THEN 'n' ELSE concat('i', r."product_id") END || ',' || CASE WHEN r."sku" IS NULL THEN 'n' ELSE 'p1043:' || encode(convert_to(concat(r."sku"), 'UTF8'), 'hex') END FROM new_rows r LIMIT 1000 + 1) INTO old_images, new_images;
    ELSIF TG_OP = 'INSERT' AND TG_LEVEL = 'STATEMENT' THEN new_images := ARRAY(SELECT CASE WHEN r."id" IS NULL THEN 'n' ELSE concat('i', r."id") END || ',' || CASE WHEN r."product_id" IS NULL THEN 'n' ELSE concat('i', r."product_id") END || ',' || CASE WHEN r."sku" IS NULL THEN 'n' ELSE 'p1043:' || encode(convert_to(concat(r."sku"), 'UTF8'), 'hex') END FROM new_rows r LIMIT 1000 + 1);
    ELSIF TG_OP = 'DELETE' AND TG_LEVEL = 'STATEMENT' THEN old_images := ARRAY(SELECT CASE WHEN r."id" IS NULL THEN 'n' ELSE concat('i', r."id") END || ',' || CASE WHEN r."product_id" IS NULL THEN 'n' ELSE concat('i', r."product_id") END || ',' || CASE WHEN r."sku" IS NULL THEN 'n' ELSE 'p1043:' || encode(convert_to(concat(r."sku"), 'UTF8'), 'hex') END FROM old_rows r LIMIT 1000 + 1);
    ELSIF TG_LEVEL = 'ROW' AND segment IS NOT NULL THEN old_images := CASE WHEN TG_OP <> 'INSERT' THEN ARRAY[CASE WHEN OLD."id" IS NULL THEN 'n' ELSE concat('i', OLD."id") END || ',' || CASE WHEN OLD."product_id" IS NULL THEN 'n' ELSE concat('i', OLD."product_id") END || ',' || CASE WHEN OLD."sku" IS NULL THEN 'n' ELSE 'p1043:' || encode(convert_to(concat(OLD."sku"), 'UTF8'), 'hex') END] END;
      new_images := CASE WHEN TG_OP <> 'DELETE' THEN ARRAY[CASE WHEN NEW."id" IS NULL THEN 'n' ELSE concat('i', NEW."id") END || ',' || CASE WHEN NEW."product_id" IS NULL THEN 'n' ELSE concat('i', NEW."product_id") END || ',' || CASE WHEN NEW."sku" IS NULL THEN 'n' ELSE 'p1043:' || encode(convert_to(concat(NEW."sku"), 'UTF8'), 'hex') END] END; END IF;
  EXCEPTION WHEN OTHERS THEN old_images := NULL; END;
  IF segment IS NULL OR cardinality(coalesce(old_images, new_images)) = 0 THEN NULL;
  ELSIF segment = 0 THEN INSERT INTO "ic_golden_log".identity_cache_log_0 (plan, old_keys, new_keys) VALUES ('19580b02c50fe829', CASE WHEN cardinality(old_images) <= 1000 THEN array_to_string(old_images, ';') END, CASE WHEN cardinality(new_images) <= 1000 THEN array_to_string(new_images, ';') END);
  ELSIF segment = 1 THEN INSERT INTO "ic_golden_log".identity_cache_log_1 (plan, old_keys, new_keys) VALUES ('19580b02c50fe829', CASE WHEN cardinality(old_images) <= 1000 THEN array_to_string(old_images, ';') END, CASE WHEN cardinality(new_images) <= 1000 THEN array_to_string(new_images, ';') END);
  ELSIF segment = 2 THEN INSERT INTO "ic_golden_log".identity_cache_log_2 (plan, old_keys, new_keys) VALUES ('19580b02c50fe829', CASE WHEN cardinality(old_images) <= 1000 THEN array_to_string(old_images, ';') END, CASE WHEN cardinality(new_images) <= 1000 THEN array_to_string(new_images, ';') END);
  ELSE BEGIN EXECUTE format('INSERT INTO %s.identity_cache_log_0 (plan) VALUES (%L)', (SELECT p.pronamespace::regnamespace
    FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid WHERE t.tgrelid = TG_RELID AND t.tgname = TG_NAME), '19580b02c50fe829');
  EXCEPTION WHEN OTHERS THEN NULL; END; END IF;
  RETURN NULL;
END
$body0$;

CREATE TRIGGER identity_cache_4f872211_19580b02c50fe829_a2f36f728253e19a_3_d AFTER DELETE ON "ic_golden_log"."variants" REFERENCING OLD TABLE old_rows EXECUTE FUNCTION "ic_golden_log".identity_cache_4f872211_19580b02c50fe829_a2f36f728253e19a_3();
CREATE TRIGGER identity_cache_4f872211_19580b02c50fe829_a2f36f728253e19a_3_i AFTER INSERT ON "ic_golden_log"."variants" REFERENCING NEW TABLE new_rows EXECUTE FUNCTION "ic_golden_log".identity_cache_4f872211_19580b02c50fe829_a2f36f728253e19a_3();
CREATE TRIGGER identity_cache_4f872211_19580b02c50fe829_a2f36f728253e19a_3_r AFTER INSERT OR UPDATE OR DELETE ON "ic_golden_log"."variants" FOR EACH ROW EXECUTE FUNCTION "ic_golden_log".identity_cache_4f872211_19580b02c50fe829_a2f36f728253e19a_3();
CREATE TRIGGER identity_cache_4f872211_19580b02c50fe829_a2f36f728253e19a_3_t AFTER TRUNCATE ON "ic_golden_log"."variants" EXECUTE FUNCTION "ic_golden_log".identity_cache_4f872211_19580b02c50fe829_a2f36f728253e19a_3();
CREATE TRIGGER identity_cache_4f872211_19580b02c50fe829_a2f36f728253e19a_3_u AFTER UPDATE ON "ic_golden_log"."variants" REFERENCING OLD TABLE old_rows NEW TABLE new_rows EXECUTE FUNCTION "ic_golden_log".identity_cache_4f872211_19580b02c50fe829_a2f36f728253e19a_3();
ALTER TABLE "ic_golden_log"."variants" ENABLE REPLICA TRIGGER identity_cache_4f872211_19580b02c50fe829_a2f36f728253e19a_3_r, ENABLE ALWAYS TRIGGER identity_cache_4f872211_19580b02c50fe829_a2f36f728253e19a_3_t;
SELECT "ic_golden_log".identity_cache_finish('"ic_golden_log".identity_cache_4f872211_19580b02c50fe829_a2f36f728253e19a_3()'::pg_catalog.regprocedure, '"ic_golden_log"."variants"'::pg_catalog.regclass);

CREATE OR REPLACE VIEW "ic_golden_log".identity_cache_outbox AS SELECT xid, plan, old_keys, new_keys, created, 0::bigint AS writer, 0::bigint AS record FROM "ic_golden_log".identity_cache_log;

CREATE OR REPLACE RULE identity_cache_read_only AS ON INSERT TO "ic_golden_log".identity_cache_outbox DO INSTEAD NOTHING;

SELECT "ic_golden_log".identity_cache_trim();
