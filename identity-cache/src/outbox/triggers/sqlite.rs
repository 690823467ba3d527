use super::{Captured, EVENTS, Event, Home, OUTBOX, Trigger, UniqueKey};
use crate::database::Engine::Sqlite;

/// A writer here takes all the rows that it finds, so they need not name their record.
const COLUMNS: &str = "(writer, plan, old_keys, new_keys)";

/// Without `AUTOINCREMENT` an id would be used again, and a slow relay delete the wrong row.
pub(super) fn create_outbox() -> String {
    format!(
        "CREATE TABLE IF NOT EXISTS {OUTBOX} (
  id INTEGER PRIMARY KEY AUTOINCREMENT,
  writer INTEGER NOT NULL,
  plan TEXT NOT NULL,
  old_keys TEXT,
  new_keys TEXT,
  created REAL NOT NULL DEFAULT (julianday('now'))
)"
    )
}

pub(super) fn token(value: &str) -> String {
    format!(
        "CASE typeof({value}) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || {value} \
         WHEN 'real' THEN 'r' || quote({value}) WHEN 'text' THEN 'l' || hex({value}) ELSE 'b' || hex({value}) END"
    )
}

pub(super) fn triggers(home: &Home, captured: &Captured) -> Vec<Trigger> {
    let (table, id) = (home.table(&captured.table), &captured.id);
    let create = |when: String, rows: String| {
        let body = format!("BEGIN\n  INSERT INTO {OUTBOX} {COLUMNS} {rows};\nEND");
        home.trigger(&captured.table, id, |name| vec![format!("CREATE TRIGGER {name} {when} ON {table}\n{body}")])
    };
    let differs = |old: &str, new: &str| format!("{old} IS NOT {new} COLLATE BINARY");
    let mut triggers = Vec::new();
    for (event, word) in EVENTS {
        let sides = captured.sides(Sqlite, event, differs);
        triggers.push(create(format!("AFTER {word}"), format!("VALUES (0, '{id}',\n    {sides})")));
        // The rows that REPLACE deletes fire no trigger, so whatever is in the way is recorded first.
        if let Some(in_the_way) = in_the_way(captured, event) {
            let old = captured.image(Sqlite, |column| format!("t.{}", Sqlite.quote(column)), |_| None);
            let rows = format!("SELECT 0, '{id}', {old}, NULL\n    FROM {table} t WHERE {in_the_way}");
            triggers.push(create(format!("BEFORE {word}"), rows));
        }
    }
    triggers
}

fn in_the_way(captured: &Captured, event: Event) -> Option<String> {
    let conflict = |key: &UniqueKey| {
        let UniqueKey::Columns(columns, partial) = key else { return None };
        let equal = |row: &str| {
            let test = |(column, collation): &(String, String)| {
                let (column, collation) = (Sqlite.quote(column), Sqlite.quote(collation));
                // An application's own collation is unknown to other clients, but they cannot write
                // to its index either.
                format!("{row}.{column} = NEW.{column} COLLATE {collation}")
            };
            columns.iter().map(test).collect::<Vec<_>>().join(" AND ")
        };
        let itself = |(column, _): &(String, _)| format!("t.{0} = OLD.{0}", Sqlite.quote(column));
        let itself: Vec<_> = captured.primary_key.iter().map(itself).collect();
        let rival = equal("t") + &partial.as_ref().map(|test| format!(" AND ({test})")).unwrap_or_default();
        match (event, partial) {
            (Event::Delete, _) => None,
            (Event::Update, None) => Some(format!("({rival} AND ({}) IS NOT 1)", equal("OLD"))),
            // A row can enter a partial index with its values unchanged.
            (Event::Update, Some(_)) if !itself.is_empty() => {
                Some(format!("({rival} AND ({}) IS NOT 1)", itself.join(" AND ")))
            }
            _ => Some(format!("({rival})")),
        }
    };
    let conflicts: Vec<_> = captured.unique_keys.iter().filter_map(conflict).collect();
    (!conflicts.is_empty()).then(|| conflicts.join(" OR "))
}
