//! The text of SQLite's triggers.
//!
//! They need no fallback: SQLite rewrites them when a table or a column is renamed, and refuses to drop
//! a column that one of them names.

use super::{Sqlite, expression_indexes};
use crate::dialect::catalog::UniqueIndex;
use crate::dialect::installation::outbox_tag;
use crate::dialect::trigger::{EVENTS, Encoding, Event};
use crate::dialect::{CapturedTable, ColumnInfo, Condition, Format, LOG, OUTBOX, Syntax, Trigger, TriggerName, tokens};

impl Encoding for Sqlite {
    fn value(&self, row: &str, column: &ColumnInfo) -> String {
        format!("{row}.{}", self.quote(&column.name))
    }

    fn token(&self, value: &str, _: &ColumnInfo) -> String {
        format!(
            "CASE typeof({value}) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || {value} \
         WHEN 'real' THEN 'r' || quote({value}) WHEN 'text' THEN 'l' || hex({value}) ELSE 'b' || hex({value}) END"
        )
    }

    fn join(&self, tokens: &[String]) -> String {
        tokens.join(" || ',' || ")
    }

    fn differs(&self, old: &str, new: &str) -> String {
        format!("{old} IS NOT {new} COLLATE BINARY")
    }

    fn record(&self, _: &[String], _: u64) -> String {
        "NULL".into()
    }
}

/// A trigger that inserts `rows` into the outbox or the log. `added` is true for a trigger that did not exist in format
/// 1.
fn trigger(captured: &CapturedTable, format: Format, head: &str, rows: &str, added: bool) -> Trigger {
    let target = match format {
        Format::Outbox => format!("{OUTBOX} (writer, plan, old_keys, new_keys)"),
        Format::Log => format!("{LOG} (plan, old_keys, new_keys)"),
    };
    let create = |name: &str| format!("CREATE TRIGGER {name} {head}\nBEGIN\n  INSERT INTO {target} {rows};\nEND");
    let name = match format {
        Format::Outbox if added => TriggerName::new(outbox_tag(""), &captured.plan_id, &create("")).suffixed('e'),
        Format::Outbox => TriggerName::new(outbox_tag(""), &captured.plan_id, &create("")),
        Format::Log => TriggerName::for_log(outbox_tag(""), &captured.plan_id, &create("")),
    };
    let text = create(&name.to_string());
    Trigger {
        table: captured.table.clone(),
        serves: vec![captured.plan_id.clone()],
        condition_if_missing: if added { Condition::Weakened } else { Condition::Missing },
        create: vec![text.clone()],
        format_1_text: None,
        text,
        name,
    }
}

pub(super) fn triggers(captured: &CapturedTable, format: Format) -> Vec<Trigger> {
    let table = Sqlite.quote(&captured.table.name);
    // The outbox has a column for the writer, which SQLite cannot tell.
    let source = format!("{}'{}'", if format == Format::Outbox { "0, " } else { "" }, captured.plan_id);
    let held = captured.image(&Sqlite, |column| Sqlite.value("t", column), |_| None);
    let displaced = |test: &str| format!("SELECT {source}, {held}, NULL\n    FROM {table} t WHERE {test}");
    let mut triggers = Vec::new();
    for (event, word) in EVENTS {
        let change = captured.change(&Sqlite, event);
        let row = format!("VALUES ({source},\n    {},\n    {})", change.old, change.new);
        triggers.push(trigger(captured, format, &format!("AFTER {word} ON {table}"), &row, false));
        if event == Event::Delete {
            continue;
        }
        // The rows that REPLACE deletes fire no trigger, so a BEFORE trigger records the rows that conflict with the
        // new one.
        let (on_columns, on_expressions): (Vec<_>, Vec<_>) =
            captured.unique_indexes.iter().partition(|index| index.parts.iter().all(|(column, _)| !column.is_empty()));
        let before = format!("BEFORE {word} ON {table}");
        if !on_columns.is_empty() {
            let conflicts: Vec<_> = on_columns.iter().map(|index| conflict(captured, index, event)).collect();
            let rows = match format {
                // Newer versions of SQLite use no index for an `OR` that has a `COLLATE` in it, and scan the table.
                Format::Log => Vec::from_iter(conflicts.iter().map(|test| displaced(test))).join(" UNION ALL "),
                Format::Outbox => displaced(&conflicts.join(" OR ")),
            };
            triggers.push(trigger(captured, format, &before, &rows, false));
        }
        for index in on_expressions {
            // The trigger runs only while the index exists. Once that is dropped, a row on which its expression raises
            // an error must be accepted.
            let head = format!(
                "{before}\nWHEN EXISTS (SELECT 1 FROM sqlite_master WHERE name = {})",
                Sqlite.literal(&index.name)
            );
            let rows = match expression_indexes::conflict(index, &captured.all_columns) {
                Some(test) if event == Event::Update => displaced(&format!("{test} AND {}", other_row(captured))),
                Some(test) => displaced(&test),
                None => format!("VALUES ({source}, NULL, NULL)"),
            };
            triggers.push(trigger(captured, format, &head, &rows, true));
        }
        if let Some(test) = null_becomes_unique_value(captured) {
            let head = format!("{before}\nWHEN {test}");
            triggers.push(trigger(captured, format, &head, &format!("VALUES ({source}, NULL, NULL)"), true));
        }
    }
    triggers
}

/// An SQL condition that `REPLACE` may substitute a column's default for a NULL. The default can conflict with an
/// existing row, and a `BEFORE` trigger sees only the NULL. `None` if no unique index depends on such a column.
fn null_becomes_unique_value(captured: &CapturedTable) -> Option<String> {
    let is_indexed = |column: &ColumnInfo| {
        captured.unique_indexes.iter().any(|index| {
            let in_statement = tokens(&index.sql, &Sqlite).filter_map(|token| token.name(&Sqlite));
            let parts = index.parts.iter().map(|(name, _)| name.clone());
            parts.chain(in_statement).any(|name| name.eq_ignore_ascii_case(&column.name))
        })
    };
    let columns = &captured.all_columns;
    let may_feed_index = columns.iter().any(|column| column.is_generated && is_indexed(column));
    let doubtful = columns.iter().filter(|column| column.defaults_null && (may_feed_index || is_indexed(column)));
    let tests = Vec::from_iter(doubtful.map(|column| format!("NEW.{} IS NULL", Sqlite.quote(&column.name))));
    (!tests.is_empty()).then(|| tests.join(" OR "))
}

/// A test that `t` is not the row which is being updated.
fn other_row(captured: &CapturedTable) -> String {
    let same = |column: &ColumnInfo| format!("t.{0} = OLD.{0}", Sqlite.quote(&column.name));
    let same: Vec<_> = captured.primary_key.iter().map(same).collect();
    if same.is_empty() { "1".into() } else { format!("({}) IS NOT 1", same.join(" AND ")) }
}

/// An SQL condition that the existing row `t` conflicts with `NEW` in a unique index on plain columns.
fn conflict(captured: &CapturedTable, index: &UniqueIndex, event: Event) -> String {
    let equal = |row: &str| {
        // An application's own collation is unknown to other clients, but they cannot write to its
        // index either.
        let test = |(column, collation): &(String, String)| {
            format!("{row}.{0} = NEW.{0} COLLATE {1}", Sqlite.quote(column), Sqlite.quote(collation))
        };
        index.parts.iter().map(test).collect::<Vec<_>>().join(" AND ")
    };
    let mut rival = equal("t");
    if index.partial {
        rival += &format!(" AND ({})", partial_test(&index.sql).unwrap_or("1"));
    }
    match (event, index.partial) {
        (Event::Update, false) => format!("({rival} AND ({}) IS NOT 1)", equal("OLD")),
        // A row can enter a partial index with its values unchanged.
        (Event::Update, true) if !captured.primary_key.is_empty() => format!("({rival} AND {})", other_row(captured)),
        _ => format!("({rival})"),
    }
}

/// The `WHERE` of a partial index, without which a trigger could not use that index and would scan
/// the table. `None` if it may name its table or hold a comment, and so not mean the same elsewhere.
pub(super) fn partial_test(index: &str) -> Option<&str> {
    let after_columns = |at: &usize| index[..*at].trim_end().ends_with(')');
    let at = index.to_ascii_lowercase().match_indices("where").map(|(at, _)| at).find(after_columns)?;
    let test = index[at + "where".len()..].trim();
    [".", "--", "/*"].iter().all(|sign| !test.contains(sign)).then_some(test)
}
