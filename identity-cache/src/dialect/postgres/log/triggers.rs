//! The triggers that write PostgreSQL's change log. Each table has one function, which runs as the installer, so that
//! other clients need no rights on the log.
//!
//! Statement triggers pack all of a statement's keys into one row. They do not fire for logical replication, nor for a
//! statement that names a table's partition or its parent. A row trigger sees to those.

use super::objects::{FINISH, MOST_ROWS, SEGMENTS, segment_expression};
use crate::dialect::installation::outbox_tag;
use crate::dialect::postgres::triggers::Tokens;
use crate::dialect::postgres::{Postgres, dollar_quoted, own};
use crate::dialect::trigger::Encoding;
use crate::dialect::{CapturedTable, ColumnInfo, Condition, Home, Syntax, Trigger, TriggerName};

/// Lists the log's trigger functions in `$schema`, with the same columns as the query for the outbox's triggers. A
/// function's table is found through its row trigger. The copies of a trigger on partitions count towards the condition
/// of the original.
pub(in crate::dialect::postgres) const INSTALLED: &str = "
    SELECT p.proname::text, n.nspname::text, c.relname::text, concat(own.firings, chr(10), p.prosrc),
      CASE
        WHEN own.enabled < CASE WHEN strpos(p.prosrc, 'FROM old_rows') > 0 THEN 5 ELSE 2 END THEN 'missing'
        WHEN own.narrowed OR copies.weakened OR NOT p.prosecdef
          OR NOT coalesce(has_table_privilege(p.proowner, $table, 'insert'), false)
          OR NOT has_schema_privilege(p.proowner, p.pronamespace, 'USAGE') THEN 'weakened'
        WHEN copies.lacking OR p.proconfig IS NULL
          OR c.relkind = 'p' AND NOT has_function_privilege(c.relowner, p.oid, 'EXECUTE')
          OR EXISTS (SELECT FROM aclexplode(coalesce(p.proacl, acldefault('f', p.proowner))) a
                     WHERE a.grantee <> p.proowner AND NOT (c.relkind = 'p' AND a.grantee = c.relowner)) THEN 'dated'
      END,
      concat_ws(':', p.oid, own.versions, copies.versions)
    FROM pg_proc p
    LEFT JOIN pg_trigger r ON r.tgfoid = p.oid AND r.tgparentid = 0 AND r.tgname = p.proname || '_r'
    LEFT JOIN pg_class c ON c.oid = r.tgrelid LEFT JOIN pg_namespace n ON n.oid = c.relnamespace
    LEFT JOIN LATERAL (
      SELECT count(*) FILTER (WHERE t.tgenabled <> 'D') AS enabled, sum(t.xmin::text::bigint) AS versions,
        bool_or(t.tgqual IS NOT NULL OR t.tgattr::text <> '' OR t.tgenabled::text NOT IN ('A',
          CASE WHEN right(t.tgname, 1) IN ('d', 'i', 'u') THEN 'O'
               WHEN right(t.tgname, 1) = 'r' AND strpos(p.prosrc, 'FROM old_rows') > 0 THEN 'R' ELSE 'A' END)) AS narrowed,
        string_agg(concat(right(t.tgname, 1), t.tgtype, t.tgoldtable, t.tgnewtable), ' ' ORDER BY t.tgname) AS firings
      FROM pg_trigger t WHERE t.tgrelid = c.oid AND t.tgfoid = p.oid) own ON true
    LEFT JOIN LATERAL (
      WITH RECURSIVE below(id) AS (
        SELECT inhrelid FROM pg_inherits WHERE inhparent = c.oid AND c.relkind = 'p'
        UNION ALL SELECT inhrelid FROM pg_inherits JOIN below ON inhparent = id)
      SELECT bool_or(copy.tgenabled <> 'A') AS weakened, count(copy.oid) < 2 * count(DISTINCT leaf.oid) AS lacking,
        sum(copy.xmin::text::bigint) AS versions
      FROM below JOIN pg_class leaf ON leaf.oid = below.id AND leaf.relkind = 'r'
      LEFT JOIN pg_trigger copy ON copy.tgrelid = leaf.oid AND copy.tgfoid = p.oid) copies ON true
    WHERE p.pronamespace = to_regnamespace($schema) AND p.prorettype = 'trigger'::regtype
      AND p.proname >= 'identity_cache_' AND p.proname < 'identity_cache`' AND right(p.proname, 2) = '_3'";

/// One of the triggers that call a table's function.
struct Firing {
    /// The suffix of the trigger's name.
    letter: char,
    events: &'static str,
    /// What follows the table in its definition.
    manner: &'static str,
    /// The mode for `ALTER TABLE … ENABLE … TRIGGER`: `ALWAYS` or `REPLICA`. `None` keeps the default.
    enabled: Option<&'static str>,
    /// Its type and its transition tables, as [`INSTALLED`] spells them.
    in_catalog: &'static str,
}

const ON_TRUNCATE: Firing =
    Firing { letter: 't', events: "TRUNCATE", manner: "", enabled: Some("ALWAYS"), in_catalog: "32" };

const ON_ROWS: Firing = Firing {
    letter: 'r',
    events: "INSERT OR UPDATE OR DELETE",
    manner: " FOR EACH ROW",
    enabled: Some("ALWAYS"),
    in_catalog: "29",
};

const fn on_statements(letter: char, events: &'static str, manner: &'static str, in_catalog: &'static str) -> Firing {
    Firing { letter, events, manner, enabled: None, in_catalog }
}

/// In the order of their letters.
const BY_ROW: &[Firing] = &[ON_ROWS, ON_TRUNCATE];
const BY_STATEMENT: &[Firing] = &[
    on_statements('d', "DELETE", " REFERENCING OLD TABLE old_rows", "8old_rows"),
    on_statements('i', "INSERT", " REFERENCING NEW TABLE new_rows", "4new_rows"),
    Firing { enabled: Some("REPLICA"), ..ON_ROWS },
    ON_TRUNCATE,
    on_statements('u', "UPDATE", " REFERENCING OLD TABLE old_rows NEW TABLE new_rows", "16old_rowsnew_rows"),
];

pub(super) fn trigger(home: &Home, captured: &CapturedTable) -> Trigger {
    let firings = if captured.has_relatives { BY_ROW } else { BY_STATEMENT };
    let body = body(home, captured);
    let table = Postgres.table(&captured.table);
    // A function that differs only in its comment keeps its name, and so is found to be dated.
    let code: String = body.lines().filter(|line| !line.starts_with("--")).collect();
    let name = TriggerName::for_log(outbox_tag(&home.schema), &captured.plan_id, &code);
    let function = format!("{}()", own(home, &name.to_string()));
    let mut create = vec![format!(
        "CREATE FUNCTION {function} RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS {}",
        dollar_quoted(&body)
    )];
    let mut statements = Vec::from_iter(firings.iter().map(|Firing { letter, events, manner, .. }| {
        format!("CREATE TRIGGER {name}_{letter} AFTER {events} ON {table}{manner} EXECUTE FUNCTION {function}")
    }));
    let enable = |firing: &Firing| Some(format!("ENABLE {} TRIGGER {name}_{}", firing.enabled?, firing.letter));
    statements.push(format!("ALTER TABLE {table} {}", Vec::from_iter(firings.iter().filter_map(enable)).join(", ")));
    statements.push(format!(
        "SELECT {}({}::pg_catalog.regprocedure, {}::pg_catalog.regclass)",
        own(home, FINISH),
        Postgres.literal(&function),
        Postgres.literal(&table)
    ));
    create.push(statements.join(";\n"));
    let in_catalog: String = firings.iter().map(|firing| format!("{}{} ", firing.letter, firing.in_catalog)).collect();
    Trigger {
        table: captured.table.clone(),
        serves: vec![captured.plan_id.clone()],
        condition_if_missing: Condition::Missing,
        text: format!("{in_catalog}\n{body}"),
        format_1_text: None,
        create,
        name,
    }
}

/// The SQL for the tokens of the row that is called `row`. For a column that is only watched for changes, a salted hash
/// is logged instead of the value. The salt is shared by a statement's old and new rows, so that they can be compared,
/// and is never stored.
fn image(captured: &CapturedTable, row: &str) -> String {
    let token = |(at, column): (usize, &ColumnInfo)| {
        let token = Tokens::Current.token(&Tokens::Current.value(row, column), column);
        match at < captured.plan.key_count {
            true => token,
            false => format!("concat('i', hashtextextended(({token}) COLLATE \"C\", this.salt))"),
        }
    };
    let tokens = Vec::from_iter(captured.columns.iter().enumerate().map(token));
    if tokens.is_empty() { "''".into() } else { Tokens::Current.join(&tokens) }
}

/// The body of a table's trigger function, which must not fail after a schema change. If it cannot read the rows' keys,
/// it records a whole-table change. If its schema has been renamed, it looks for the log in the schema that it is now
/// in.
///
/// The usual insert stands outside any `EXCEPTION` block. Inside one, each would take a subtransaction id, and more
/// than 64 of those slow down every session.
///
/// A session caches the column types from its first call of the function. The types are listed in an SQL comment, so
/// that the text changes with them and `install` replaces the function.
fn body(home: &Home, captured: &CapturedTable) -> String {
    let plan = &captured.plan_id;
    let types = Vec::from_iter(captured.columns.iter().map(|column| column.declared_type.escape_default().to_string()));
    let salt = match captured.columns.len() > captured.plan.key_count {
        true => " salt bigint := hashtextextended(gen_random_uuid()::text, 0);",
        false => "",
    };
    let by_row = |row: &str, other_event: &str| {
        format!("CASE WHEN TG_OP <> '{other_event}' THEN ARRAY[{}] END", image(captured, row))
    };
    let by_statement =
        |rows: &str| format!("ARRAY(SELECT {} FROM {rows} r LIMIT {MOST_ROWS} + 1)", image(captured, "r"));
    let mut branches = Vec::new();
    if !captured.has_relatives {
        let [old, new] = ["old_rows", "new_rows"].map(by_statement);
        branches.extend([
            format!("TG_OP = 'UPDATE' AND TG_LEVEL = 'STATEMENT' THEN SELECT {old},\n      {new} INTO old_images, new_images;"),
            format!("TG_OP = 'INSERT' AND TG_LEVEL = 'STATEMENT' THEN new_images := {new};"),
            format!("TG_OP = 'DELETE' AND TG_LEVEL = 'STATEMENT' THEN old_images := {old};"),
        ]);
    }
    let [old, new] = [by_row("OLD", "INSERT"), by_row("NEW", "DELETE")];
    branches.push(format!(
        "TG_LEVEL = 'ROW' AND segment IS NOT NULL THEN old_images := {old};\n      new_images := {new};"
    ));
    let packed = |images: &str| {
        format!("CASE WHEN cardinality({images}) <= {MOST_ROWS} THEN array_to_string({images}, ';') END")
    };
    let keys = ["old_images", "new_images"].map(packed).join(", ");
    let insert = |(number, segment): (usize, &&str)| {
        format!(
            "\n  ELSIF segment = {number} THEN INSERT INTO {} (plan, old_keys, new_keys) VALUES ('{plan}', {keys});",
            own(home, segment)
        )
    };
    format!(
        "#variable_conflict use_column
-- {types}
<<this>> DECLARE segment integer := -1; old_images text[]; new_images text[];{salt}
BEGIN
  BEGIN
    segment := {segment};
    IF {branches} END IF;
  EXCEPTION WHEN OTHERS THEN old_images := NULL; END;
  IF segment IS NULL OR cardinality(coalesce(old_images, new_images)) = 0 THEN NULL;{inserts}
  ELSE BEGIN EXECUTE format('INSERT INTO %s.{first_segment} (plan) VALUES (%L)', (SELECT p.pronamespace::regnamespace
    FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid WHERE t.tgrelid = TG_RELID AND t.tgname = TG_NAME), '{plan}');
  EXCEPTION WHEN OTHERS THEN NULL; END; END IF;
  RETURN NULL;
END",
        types = types.join(", "),
        segment = segment_expression(home, plan),
        branches = branches.join("\n    ELSIF "),
        inserts = SEGMENTS.iter().enumerate().map(insert).collect::<String>(),
        first_segment = SEGMENTS[0]
    )
}
