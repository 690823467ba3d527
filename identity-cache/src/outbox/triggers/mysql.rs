use super::{COLUMNS, Captured, ColumnType, EVENTS, Home, OUTBOX, Trigger};
use crate::database::Engine;
use crate::key::TableName;

pub(super) const TABLE_OPTIONS: &str = " ENGINE = InnoDB DEFAULT CHARSET = ascii";

pub(super) fn create_outbox() -> String {
    format!(
        "CREATE TABLE IF NOT EXISTS {OUTBOX} (
  id BIGINT NOT NULL AUTO_INCREMENT PRIMARY KEY,
  writer BIGINT NOT NULL,
  plan VARCHAR(16) NOT NULL,
  old_keys LONGTEXT,
  new_keys LONGTEXT,
  record BIGINT,
  created TIMESTAMP(3) NOT NULL DEFAULT CURRENT_TIMESTAMP(3),
  KEY by_writer (writer, id),
  KEY by_record (record)
){TABLE_OPTIONS}"
    )
}

pub(super) fn token(value: &str, ty: &ColumnType) -> String {
    let moment = |value: &str| format!("'t', HEX(DATE_FORMAT({value}, '%Y-%m-%d %H:%i:%s.%f'))");
    let token = match ty.name.to_ascii_lowercase().as_str() {
        "tinyint" | "smallint" | "mediumint" | "int" | "bigint" | "year" | "bit" => format!("'i', {value} + 0"),
        "decimal" => format!("'d', {value}"),
        // As a double, since a float prints only six digits.
        "float" | "double" => format!("'r', {value} + 0e0"),
        "date" | "datetime" => moment(value),
        // In UTC, as Diesel sees it, whatever the writer's time zone.
        "timestamp" => moment(&format!("TIMESTAMP '1970-01-01 00:00:00' + INTERVAL UNIX_TIMESTAMP({value}) SECOND")),
        "time" => format!("'t', HEX(TIME_FORMAT({value}, '%H:%i:%s.%f'))"),
        "binary" | "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob" => format!("'t', HEX({value})"),
        _ => format!("'t', HEX(CONVERT({value} USING utf8mb4))"),
    };
    format!("IFNULL(CONCAT({token}), 'n')")
}

/// Equality alone would miss a change of case, and the bytes alone a float's last digits.
pub(super) fn differs(old: &str, new: &str) -> String {
    format!("NOT ({old} <=> {new} AND CAST({old} AS BINARY) <=> CAST({new} AS BINARY))")
}

pub(super) fn create(home: &Home, table: &TableName, plan: &str, when: &str, body: &str) -> Trigger {
    home.trigger(table, plan, |name| {
        let (name, table) = (home.beside(table, name), home.table(table));
        vec![format!("CREATE TRIGGER {name} {when} ON {table} FOR EACH ROW\n{body}")]
    })
}

pub(super) fn triggers(home: &Home, captured: &Captured) -> Vec<Trigger> {
    let (outbox, id) = (home.own_from(&captured.table, OUTBOX), &captured.id);
    let trigger = |(event, word)| {
        let sides = captured.sides(Engine::Mysql, event, differs);
        let body = format!("  INSERT INTO {outbox} {COLUMNS} VALUES (CONNECTION_ID(), '{id}',\n    {sides})");
        create(home, &captured.table, id, &format!("AFTER {word}"), &body)
    };
    EVENTS.map(trigger).into()
}
