//! The text of MySQL's row triggers, and what the triggers for cascades share with them.

use super::{Mysql, cascades};
use crate::dialect::installation::outbox_tag;
use crate::dialect::trigger::{COLUMNS, Change, EVENTS, Encoding};
use crate::dialect::{
    CapturedTable, ColumnInfo, Condition, ForeignKey, Format, Home, OUTBOX, Syntax, Trigger, TriggerName,
};
use crate::key::TableName;

/// Whether `table` is in the same database as the outbox. Generated SQL omits that database's name, which differs
/// between environments.
pub(super) fn is_at_home(home: &Home, table: &TableName) -> bool {
    table.schema.as_ref() == Some(&home.schema)
}

/// `name`, in the database of `table`.
pub(super) fn beside(home: &Home, table: &TableName, name: &str) -> String {
    Mysql.table(&TableName { schema: table.schema.clone().filter(|_| !is_at_home(home, table)), name: name.into() })
}

/// The outbox, as a trigger on `table` must name it.
pub(super) fn outbox_from(home: &Home, table: &TableName) -> String {
    if is_at_home(home, table) { OUTBOX.into() } else { format!("{}.{OUTBOX}", Mysql.quote(&home.schema)) }
}

pub(super) fn tag(home: &Home, table: &TableName) -> String {
    outbox_tag(if is_at_home(home, table) { "" } else { &home.schema })
}

impl Encoding for Mysql {
    fn value(&self, row: &str, column: &ColumnInfo) -> String {
        format!("{row}.{}", self.quote(&column.name))
    }

    fn token(&self, value: &str, column: &ColumnInfo) -> String {
        let moment = |value: &str| format!("'t', HEX(DATE_FORMAT({value}, '%Y-%m-%d %H:%i:%s.%f'))");
        let token = match column.base_type.as_str() {
            "tinyint" | "smallint" | "mediumint" | "int" | "bigint" | "year" | "bit" => format!("'i', {value} + 0"),
            "decimal" => format!("'d', {value}"),
            // As a double, since a float prints only six digits.
            "float" | "double" => format!("'r', {value} + 0e0"),
            "date" | "datetime" => moment(value),
            // In UTC, as Diesel sees it, whatever the writer's time zone.
            "timestamp" => {
                moment(&format!("TIMESTAMP '1970-01-01 00:00:00' + INTERVAL UNIX_TIMESTAMP({value}) SECOND"))
            }
            "time" => format!("'t', HEX(TIME_FORMAT({value}, '%H:%i:%s.%f'))"),
            "binary" | "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob" => format!("'t', HEX({value})"),
            _ => format!("'t', HEX(CONVERT({value} USING utf8mb4))"),
        };
        format!("IFNULL(CONCAT({token}), 'n')")
    }

    fn join(&self, tokens: &[String]) -> String {
        format!("CONCAT_WS(',', {})", tokens.join(", "))
    }

    /// Equality alone would miss a change of case, and the bytes alone a float's last digits.
    fn differs(&self, old: &str, new: &str) -> String {
        format!("NOT ({old} <=> {new} AND CAST({old} AS BINARY) <=> CAST({new} AS BINARY))")
    }

    fn record(&self, tokens: &[String], table: u64) -> String {
        format!("CRC32(CONCAT({})) + ({table} << 32)", tokens.join(", "))
    }
}

/// What a trigger is made from.
pub(super) struct Draft<'a> {
    pub(super) format: Format,
    pub(super) table: &'a TableName,
    /// The plan in its name.
    pub(super) plan: &'a str,
    pub(super) serves: Vec<String>,
    /// Such as `AFTER INSERT`.
    pub(super) when: String,
    /// Its whole body in format 1.
    pub(super) format_1_body: String,
    /// That body records every write too.
    pub(super) is_format_1_body_complete: bool,
    /// The statements that record its rows.
    pub(super) statements: String,
}

/// Builds the trigger, with handlers so that it never fails after a schema change. If its statements fail, it records a
/// whole-table change for each of its plans. If the outbox is missing (error 1146) or access to it is denied (1142), it
/// records nothing.
///
/// Errors about locks (1020, 1205, 1206, 1213) may have undone the transaction, so they are passed on.
pub(super) fn finish(home: &Home, draft: Draft<'_>) -> Trigger {
    let Draft { format, table, plan, serves, when, format_1_body, is_format_1_body_complete, statements } = draft;
    let create = |name: &str, body: &str| {
        let target = beside(home, table, &table.name);
        format!("CREATE TRIGGER {} {when} ON {target} FOR EACH ROW\n{body}", beside(home, table, name))
    };
    let whole_tables: Vec<_> = serves.iter().map(|plan| format!("(CONNECTION_ID(), '{plan}')")).collect();
    let fallback = match whole_tables.is_empty() {
        true => String::new(),
        false => format!("INSERT INTO {} (writer, plan) VALUES {};", outbox_from(home, table), whole_tables.join(", ")),
    };
    let body = format!(
        "BEGIN
  DECLARE EXIT HANDLER FOR 1020, 1205, 1206, 1213 RESIGNAL;
  DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN
    DECLARE EXIT HANDLER FOR 1142, 1146 BEGIN END;
    {fallback}
  END;
{statements}END"
    );
    let name = match format {
        Format::Outbox => TriggerName::new(tag(home, table), plan, &create("", &format_1_body)),
        Format::Log => TriggerName::for_log(tag(home, table), plan, &create("", &body)),
    };
    Trigger {
        table: table.clone(),
        serves,
        condition_if_missing: Condition::Missing,
        text: format!("{when}\n{body}"),
        format_1_text: (format == Format::Outbox && is_format_1_body_complete)
            .then(|| format!("{when}\n{format_1_body}")),
        create: vec![create(&name.to_string(), &body)],
        name,
    }
}

/// The statement that records one changed row. The log has no use for its `record`.
pub(super) fn insert(format: Format, outbox: &str, plan: &str, sides: &str, record: &str) -> String {
    match format {
        Format::Outbox => format!("INSERT INTO {outbox} {COLUMNS} VALUES (CONNECTION_ID(), '{plan}',{sides},{record})"),
        Format::Log => {
            format!(
                "INSERT INTO {outbox} (writer, plan, old_keys, new_keys) VALUES (CONNECTION_ID(), '{plan}',{sides})"
            )
        }
    }
}

fn row_triggers(home: &Home, captured: &CapturedTable, format: Format) -> [Trigger; 3] {
    let CapturedTable { table, plan_id: plan, .. } = captured;
    EVENTS.map(|(event, word)| {
        let Change { old, new, record } = captured.change(&Mysql, event);
        let (sides, record) = (format!("\n    {old},\n    {new}"), format!("\n    {record}"));
        let format_1_body = format!("  {}", insert(format, &outbox_from(home, table), plan, &sides, &record));
        let statements = format!("{format_1_body};\n");
        let when = format!("AFTER {word}");
        let serves = vec![plan.clone()];
        finish(
            home,
            Draft { format, table, plan, serves, when, format_1_body, is_format_1_body_complete: true, statements },
        )
    })
}

/// The triggers that record every write to `tables`.
pub(super) fn all(home: &Home, tables: &[CapturedTable], keys: &[ForeignKey], format: Format) -> Vec<Trigger> {
    let own = tables.iter().flat_map(|table| row_triggers(home, table, format));
    own.chain(cascades::triggers(home, tables, keys, format)).collect()
}
