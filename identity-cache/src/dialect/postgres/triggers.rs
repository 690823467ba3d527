//! The text of PostgreSQL's triggers.
//!
//! They are row triggers, because statement triggers miss writes that go straight to a partition and
//! those of logical replication. Their functions run as the installer, so that other clients need no
//! rights on the outbox.

use super::{Postgres, dollar_quoted, own};
use crate::dialect::installation::outbox_tag;
use crate::dialect::trigger::{COLUMNS, Change, EVENTS, Encoding};
use crate::dialect::{CapturedTable, ColumnInfo, Condition, Home, OUTBOX, Syntax, Trigger, TriggerName};

const INTEGERS: [&str; 3] = ["20", "21", "23"];
const PADDED_TEXT: &str = "1042";

/// Values are written in their binary form, since the text form depends on the writer's settings.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tokens {
    /// The triggers of 0.1.0. They cast values, and whoever owns a column's type can define what a cast runs.
    First,
    /// Gives the same tokens with no cast, and so runs nobody's code with the installer's rights.
    Current,
}

impl Encoding for Tokens {
    fn value(&self, row: &str, column: &ColumnInfo) -> String {
        match &column.computed_by {
            Some(expression) if *self == Self::Current => format!("(SELECT {expression} FROM (SELECT {row}.*) r)"),
            _ => format!("{row}.{}", Postgres.quote(&column.name)),
        }
    }

    fn token(&self, value: &str, column: &ColumnInfo) -> String {
        let ColumnInfo { base_type: oid, send, .. } = column;
        let hex = |bytes: String| format!("'p{oid}:' || encode({bytes}, 'hex')");
        let text = |text: String| hex(format!("convert_to({text}, 'UTF8')"));
        let token = match self {
            Self::First if INTEGERS.contains(&oid.as_str()) => format!("'i' || {value}::text"),
            Self::First if send.is_empty() => text(format!("{value}::text")),
            Self::First => hex(format!("{send}({value})")),
            Self::Current if INTEGERS.contains(&oid.as_str()) => format!("concat('i', {value})"),
            Self::Current if oid == PADDED_TEXT => text(format!("rtrim(concat({value}))")),
            Self::Current if send.is_empty() => text(format!("concat({value})")),
            // A row of one value is sent as twelve bytes of header, and then that value.
            Self::Current => hex(format!("substr(record_send(ROW({value})), 13)")),
        };
        match self {
            Self::First => format!("coalesce({token}, 'n')"),
            Self::Current => format!("CASE WHEN {value} IS NULL THEN 'n' ELSE {token} END"),
        }
    }

    fn join(&self, tokens: &[String]) -> String {
        tokens.join(" || ',' || ")
    }

    fn differs(&self, old: &str, new: &str) -> String {
        format!("record_image_ne(ROW({old}), ROW({new}))")
    }

    fn record(&self, tokens: &[String], table: u64) -> String {
        format!("hashtextextended(({}) COLLATE \"C\", {table})", tokens.join(" || "))
    }
}

/// One of a table's triggers, with the expressions that it records in format 1 and in the current format.
struct Firing {
    event: &'static str,
    each: &'static str,
    first: Change,
    current: Change,
}

pub(super) fn triggers(home: &Home, captured: &CapturedTable) -> Vec<Trigger> {
    let on_rows = EVENTS.map(|(event, word)| Firing {
        event: word,
        each: "ROW",
        first: captured.change(&Tokens::First, event),
        current: captured.change(&Tokens::Current, event),
    });
    let on_truncate =
        Firing { event: "TRUNCATE", each: "STATEMENT", first: Change::whole_table(), current: Change::whole_table() };
    on_rows.iter().chain([&on_truncate]).map(|firing| trigger(home, captured, firing)).collect()
}

fn trigger(home: &Home, captured: &CapturedTable, firing: &Firing) -> Trigger {
    let Firing { event, each, .. } = firing;
    let table = Postgres.table(&captured.table);
    let create = |name: &str, body: &str| {
        let function = own(home, name);
        vec![
            format!(
                "CREATE FUNCTION {function}() RETURNS trigger\n\
                 LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS {}",
                dollar_quoted(body)
            ),
            format!("CREATE TRIGGER {name} AFTER {event} ON {table}\nFOR EACH {each} EXECUTE FUNCTION {function}()"),
            // Logical replication writes too.
            format!("ALTER TABLE {table} ENABLE ALWAYS TRIGGER {name}"),
        ]
    };
    let format_1_body = format!(
        "BEGIN\n  INSERT INTO {} {COLUMNS} VALUES (pg_backend_pid(), '{}',\n    {});\n  RETURN NULL;\nEND",
        own(home, OUTBOX),
        captured.plan_id,
        firing.first.list()
    );
    let name = TriggerName::new(outbox_tag(&home.schema), &captured.plan_id, &create("", &format_1_body).concat());
    let body = body(home, captured, &firing.current);
    let mut statements = create(&name.to_string(), &body);
    statements.push(restrict(home, &name, &table));
    if *each == "STATEMENT" {
        statements.push(copy_to_partitions(home, &name, &table));
    }
    let first_sees_all = captured.columns.iter().all(|column| column.computed_by.is_none());
    Trigger {
        table: captured.table.clone(),
        serves: vec![captured.plan_id.clone()],
        condition_if_missing: Condition::Missing,
        text: format!("{event}\n{body}"),
        format_1_text: first_sees_all.then(|| format!("{event}\n{format_1_body}")),
        create: statements,
        name,
    }
}

/// The body of a trigger function, which must not fail after a schema change. If it cannot read the row's keys, it
/// records a whole-table change. If its schema has been renamed, it looks for the outbox in the schema that it is now
/// in.
///
/// The usual insert stands outside any `EXCEPTION` block. Inside one, each row would take a
/// subtransaction id, and more than 64 of those slow down every session.
///
/// A session caches the column types from its first call of the function. The types are listed in an SQL comment, so
/// that the text changes with them and `install` replaces the function.
fn body(home: &Home, captured: &CapturedTable, change: &Change) -> String {
    let Change { old, new, record } = change;
    let plan = &captured.plan_id;
    let outbox = own(home, OUTBOX);
    let outbox_name = Postgres.literal(&outbox);
    let columns = captured.columns.iter().chain(&captured.primary_key);
    let types: Vec<_> = columns.map(|column| column.declared_type.escape_default().to_string()).collect();
    let types = types.join(", ");
    format!(
        "#variable_conflict use_column
-- {types}
DECLARE
  can_insert boolean;
  old_image text;
  new_image text;
  row_hash bigint;
BEGIN
  BEGIN
    can_insert := has_table_privilege({outbox_name}::regclass, 'INSERT');
    old_image := {old};
    new_image := {new};
    row_hash := {record};
  EXCEPTION WHEN OTHERS THEN
    old_image := NULL;
    new_image := NULL;
  END;
  IF can_insert THEN
    INSERT INTO {outbox} {COLUMNS}
    VALUES (pg_backend_pid(), '{plan}', old_image, new_image, row_hash);
    RETURN NULL;
  END IF;
  BEGIN
    EXECUTE format('INSERT INTO %s.{OUTBOX} (writer, plan) VALUES (pg_backend_pid(), %L)',
      (SELECT p.pronamespace::regnamespace FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
       WHERE t.tgrelid = TG_RELID AND t.tgname = TG_NAME), '{plan}');
  EXCEPTION WHEN OTHERS THEN NULL;
  END;
  RETURN NULL;
END"
    )
}

/// Revokes the trigger function from every role that may execute it by default, since any of them could attach it to a
/// table of its own. The owner of a partitioned table keeps the privilege, which it needs to add a partition.
fn restrict(home: &Home, name: &TriggerName, table: &str) -> String {
    let function = Postgres.literal(&format!("{}()", own(home, &name.to_string())));
    let table = Postgres.literal(table);
    let block = format!(
        "DECLARE
  target regprocedure := {function};
  holder regrole;
BEGIN
  EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', target);
  FOR holder IN SELECT a.grantee FROM pg_proc p, aclexplode(p.proacl) a WHERE p.oid = target AND a.grantee <> p.proowner LOOP
    EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s', target, holder);
  END LOOP;
  FOR holder IN SELECT relowner FROM pg_class WHERE oid = {table}::regclass AND relkind = 'p' LOOP
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', target, holder);
  END LOOP;
END"
    );
    format!("DO {}", dollar_quoted(&block))
}

/// Partitions inherit no `TRUNCATE` trigger. They need one for when they are truncated by name, as a
/// logical subscriber does it.
fn copy_to_partitions(home: &Home, name: &TriggerName, table: &str) -> String {
    let function = Postgres.literal(&own(home, &name.to_string()));
    let table = Postgres.literal(table);
    let block = format!(
        "DECLARE leaf regclass;
BEGIN
  FOR leaf IN SELECT c.oid FROM pg_partition_tree({table}) p JOIN pg_class c ON c.oid = p.relid
      WHERE p.level > 0 AND c.relkind = 'r' LOOP
    EXECUTE format('CREATE TRIGGER {name} AFTER TRUNCATE ON %s EXECUTE FUNCTION %s()', leaf, {function});
    EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER {name}', leaf);
  END LOOP;
END"
    );
    format!("DO {}", dollar_quoted(&block))
}
