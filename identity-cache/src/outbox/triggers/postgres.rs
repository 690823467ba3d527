use super::{COLUMNS, Captured, ColumnType, EVENTS, Home, NAMESPACES, OUTBOX, Trigger};
use crate::database::Engine;

const READ: &str = "identity_cache_read";
const FORGET: &str = "identity_cache_forget";

/// The outbox is nearly always empty when it is analysed. Left alone, the planner would scan it
/// whole, dead rows and all, for each write.
const BY_INDEX: &str = "SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off";

fn quoted(body: &str) -> String {
    let tag = (0..).map(|nth| format!("$body{nth}$")).find(|tag| !body.contains(tag)).unwrap_or_default();
    format!("{tag}\n{body}\n{tag}")
}

pub(super) fn create_outbox(home: &Home) -> Vec<String> {
    let (outbox, namespaces) = (home.own(OUTBOX), home.own(NAMESPACES));
    let read = quoted(&format!(
        "BEGIN
  IF own THEN
    RETURN QUERY WITH page AS (
      SELECT * FROM {outbox} o WHERE o.writer = pg_backend_pid() AND o.id > after_id ORDER BY o.id LIMIT most)
    SELECT o.id, o.writer, o.plan, o.old_keys, o.new_keys, 0::bigint FROM page o
    UNION ALL (SELECT 0, o.writer, o.plan, o.old_keys, o.new_keys, 0 FROM {outbox} o
      WHERE o.record = ANY(ARRAY(SELECT p.record FROM page p)) AND o.old_keys IS DISTINCT FROM o.new_keys
        AND o.writer <> pg_backend_pid() LIMIT most);
  ELSE
    RETURN QUERY SELECT o.id, o.writer, o.plan, o.old_keys, o.new_keys,
      (extract(epoch FROM clock_timestamp() - o.created) * 1000)::bigint
    FROM {outbox} o WHERE (o.writer, o.id) > (after_writer, after_id) ORDER BY o.writer, o.id LIMIT most;
  END IF;
  RETURN QUERY SELECT NULL::bigint, 0::bigint, n.name::text, NULL::text, NULL::text, 0::bigint
  FROM {namespaces} n ORDER BY n.name;
END"
    ));
    // A delete that is lost in a crash only repeats an expiry, so it need not wait for the disk.
    let forget = quoted(&format!(
        "DECLARE unhurried text := set_config('synchronous_commit', 'off', true);
BEGIN
  FOR nth IN 1..cardinality(ids) LOOP
    DELETE FROM {outbox} o WHERE o.writer = writers[nth] AND o.id = ids[nth];
  END LOOP;
END"
    ));
    vec![
        format!(
            "CREATE OR REPLACE FUNCTION {}(own boolean, after_writer bigint, after_id bigint, most integer)
RETURNS TABLE (id bigint, writer bigint, plan text, old_keys text, new_keys text, age bigint)
LANGUAGE plpgsql STABLE {BY_INDEX} SET plan_cache_mode = force_generic_plan AS {read}",
            home.own(READ)
        ),
        format!(
            "CREATE OR REPLACE FUNCTION {}(writers bigint[], ids bigint[]) RETURNS void
LANGUAGE plpgsql {BY_INDEX} AS {forget}",
            home.own(FORGET)
        ),
        format!(
            "CREATE TABLE IF NOT EXISTS {outbox} (
  id BIGINT GENERATED ALWAYS AS IDENTITY,
  writer BIGINT NOT NULL,
  plan TEXT NOT NULL,
  old_keys TEXT,
  new_keys TEXT,
  record BIGINT,
  created TIMESTAMPTZ NOT NULL DEFAULT clock_timestamp(),
  PRIMARY KEY (writer, id)
)"
        ),
        format!(
            "CREATE INDEX IF NOT EXISTS {OUTBOX}_moves ON {outbox} (record) WHERE old_keys IS DISTINCT FROM new_keys"
        ),
    ]
}

pub(super) fn drop_functions(home: &Home) -> Vec<String> {
    [READ, FORGET].map(|function| format!("DROP FUNCTION IF EXISTS {}", home.own(function))).into()
}

/// The binary form, since the text form depends on the writer's settings.
pub(super) fn token(value: &str, ty: &ColumnType) -> String {
    let ColumnType { name: oid, send } = ty;
    let token = match oid.as_str() {
        "20" | "21" | "23" => format!("'i' || {value}::text"),
        _ if send.is_empty() => format!("'p{oid}:' || encode(convert_to({value}::text, 'UTF8'), 'hex')"),
        _ => format!("'p{oid}:' || encode({send}({value}), 'hex')"),
    };
    format!("coalesce({token}, 'n')")
}

/// Row triggers, because statement triggers miss writes that go straight to a partition.
pub(super) fn triggers(home: &Home, captured: &Captured) -> Vec<Trigger> {
    let (table, outbox, id) = (home.table(&captured.table), home.own(OUTBOX), &captured.id);
    let differs = |old: &str, new: &str| format!("record_image_ne(ROW({old}), ROW({new}))");
    let rows = EVENTS.map(|(event, word)| (word, "ROW", captured.sides(Engine::Postgres, event, differs)));
    let trigger = |(word, each, sides): (&str, &str, String)| {
        let body = quoted(&format!(
            "BEGIN\n  INSERT INTO {outbox} {COLUMNS} VALUES (pg_backend_pid(), '{id}',\n    {sides});\n  RETURN NULL;\nEND"
        ));
        home.trigger(&captured.table, id, |name| {
            let function = home.own(name);
            vec![
                // As its owner, so that other clients need no rights on the outbox.
                format!(
                    "CREATE FUNCTION {function}() RETURNS trigger\n\
                     LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS {body}"
                ),
                format!("CREATE TRIGGER {name} AFTER {word} ON {table}\nFOR EACH {each} EXECUTE FUNCTION {function}()"),
                // Logical replication writes too.
                format!("ALTER TABLE {table} ENABLE ALWAYS TRIGGER {name}"),
            ]
        })
    };
    rows.into_iter().chain([("TRUNCATE", "STATEMENT", "NULL, NULL, NULL".into())]).map(trigger).collect()
}
