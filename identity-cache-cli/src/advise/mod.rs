//! `advise`: which of the queries that a server has recorded are worth caching.
//!
//! `recorded.rs` reads the server's statistics, and `estimate.rs` turns them into a hit rate.

mod estimate;
mod recorded;

use std::collections::BTreeSet;

use identity_cache::QueryRefusal;
use identity_cache::admin::Outline;
use serde_json::json;

use self::estimate::Writes;
use self::recorded::Statement;
use crate::database::Database;
use crate::failure::{Result, in_our_words};
use crate::inspect::dependencies_json;
use crate::output::{Output, shell_word, table};

/// A query's tables are in the `install` line if it is expected to hit at least this often.
const WORTHWHILE_HIT_RATE: f64 = 0.5;

/// A row of the table shows this many characters of a query.
const SHOWN_LETTERS: usize = 90;

const CAVEAT: &str = "These figures are estimates. The server records no arguments, so keys are taken to be asked for by \
                      Zipf's law. Writes by triggers and cascades are not counted, nor is the cost of capture.";

/// A recorded query, with what the cache makes of it.
struct Candidate<'a> {
    statement: &'a Statement,
    outline: Outline,
    hit_rate: f64,
}

impl Candidate<'_> {
    fn saved_milliseconds(&self) -> f64 {
        self.hit_rate * self.statement.milliseconds
    }

    fn reason(&self) -> Option<String> {
        self.outline.refusal.as_ref().map(|(_, words)| in_our_words(words))
    }

    /// The start of its text, on one line.
    fn excerpt(&self) -> String {
        let line = Vec::from_iter(self.statement.sql.split_whitespace()).join(" ");
        line.char_indices().nth(SHOWN_LETTERS).map_or_else(|| line.clone(), |(end, _)| format!("{}…", &line[..end]))
    }
}

pub fn advise(database: &mut Database, limit: usize, output: Output) -> Result {
    let recorded = output.while_waiting("reading the server's statistics", || recorded::read(database))?;
    let analyzer = output.while_waiting("reading the catalog", || database.admin().analyzer(recorded.tables.keys()))?;
    let writes = Writes::of(&recorded.statements);

    // A query of the catalog, or of no table, is not the application's.
    let names_own_table = |statement: &Statement| statement.words().any(|word| recorded.relations.contains(&word));
    let reads = recorded.statements.iter().filter(|statement| statement.is_read() && names_own_table(statement));
    let (mut cached, mut refused): (Vec<_>, Vec<_>) = reads
        .map(|statement| {
            let outline = analyzer.outline(&statement.sql);
            let hit_rate = estimate::hit_rate(statement, &outline.dependencies, &recorded.tables, &writes);
            Candidate { statement, outline, hit_rate }
        })
        .filter(|candidate| !matches!(candidate.outline.refusal, Some((QueryRefusal::NoTable, _))))
        .partition(|candidate| candidate.outline.refusal.is_none());
    cached.sort_by(|one, other| other.saved_milliseconds().total_cmp(&one.saved_milliseconds()));
    refused.sort_by(|one, other| other.statement.milliseconds.total_cmp(&one.statement.milliseconds));
    cached.truncate(limit);
    refused.truncate(limit);

    let worthwhile = cached.iter().filter(|candidate| candidate.hit_rate >= WORTHWHILE_HIT_RATE);
    let tables: BTreeSet<_> = worthwhile.flat_map(|one| &one.outline.dependencies).map(|one| &one.table).collect();
    let install = install_line(&tables);
    let json = json!({
        "note": CAVEAT,
        "queries": Vec::from_iter(cached.iter().map(|one| json!({
            "sql": one.statement.sql,
            "calls": one.statement.calls,
            "milliseconds": one.statement.milliseconds,
            "estimated_hit_rate": one.hit_rate,
            "estimated_saved_milliseconds": one.saved_milliseconds(),
            "dependencies": dependencies_json(&one.outline.dependencies),
        }))),
        "refused": Vec::from_iter(refused.iter().map(|one| json!({
            "sql": one.statement.sql,
            "calls": one.statement.calls,
            "milliseconds": one.statement.milliseconds,
            "refusal": one.outline.refusal.as_ref().map(|(kind, _)| kind.label()),
            "reason": one.reason(),
        }))),
        "tables": tables,
        "install": install,
    });
    output.show(json, &report(&cached, &refused, install.as_deref()))
}

fn install_line(tables: &BTreeSet<&String>) -> Option<String> {
    let words = Vec::from_iter(tables.iter().map(|table| shell_word(table))).join(" ");
    let end_of_options = if tables.iter().any(|table| table.starts_with('-')) { "-- " } else { "" };
    (!tables.is_empty()).then(|| format!("identity-cache install {end_of_options}{words}"))
}

fn report(cached: &[Candidate<'_>], refused: &[Candidate<'_>], install: Option<&str>) -> String {
    let whole = |milliseconds: f64| format!("{milliseconds:.0}");
    let mut parts = Vec::new();
    if !cached.is_empty() {
        let row = |one: &Candidate<'_>| {
            let (saved, spent) = (whole(one.saved_milliseconds()), whole(one.statement.milliseconds));
            [saved, format!("{:.0}%", 100.0 * one.hit_rate), spent, one.statement.calls.to_string(), one.excerpt()]
        };
        parts.push(table(["est. saved ms", "est. hits", "total ms", "calls", "query"], cached.iter().map(row)));
        parts.push(CAVEAT.into());
    }
    if !refused.is_empty() {
        let row = |one: &Candidate<'_>| {
            let query = format!("{}\n  because {}", one.excerpt(), one.reason().unwrap_or_default());
            [whole(one.statement.milliseconds), one.statement.calls.to_string(), query]
        };
        parts.push(table(["total ms", "calls", "not cached"], refused.iter().map(row)));
    }
    parts.push(match install {
        Some(line) => format!("To cache the queries that would hit at least half of the time:\n\n    {line}"),
        None => {
            "No recorded query would hit half of the time. Let the application run for longer, and ask again.".into()
        }
    });
    parts.join("\n\n")
}
