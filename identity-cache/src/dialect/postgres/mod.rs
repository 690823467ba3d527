//! PostgreSQL.

mod catalog;
mod definitions;
mod installation;
mod log;
mod outbox;
mod session;
mod side_effects;
mod stamp;
mod triggers;
mod unusual;

use super::syntax::standard_literal;
use super::{ChangeLog, Dialect, Grammar, Home, LexicalRules, RowLock, Syntax};

/// The dialect of PostgreSQL.
pub(crate) struct Postgres;

impl Dialect for Postgres {
    fn change_log(&self) -> &'static dyn ChangeLog {
        &log::Log
    }
}

impl Syntax for Postgres {
    fn grammar(&self) -> Grammar {
        Grammar::Postgres
    }

    fn lexical_rules(&self) -> LexicalRules {
        LexicalRules {
            backslash_escapes: false,
            dollar_syntax: true,
            nested_comments: true,
            mysql_comments: false,
            bracketed_names: false,
        }
    }

    fn quotation_mark(&self) -> &'static str {
        "\""
    }

    fn literal(&self, text: &str) -> String {
        if text.contains('\\') {
            format!("E{}", standard_literal(&text.replace('\\', "\\\\")))
        } else {
            standard_literal(text)
        }
    }

    fn lock_clause(&self, lock: RowLock) -> &'static str {
        match lock {
            RowLock::None | RowLock::Latest => "",
            // `FOR UPDATE` would also wait for, and hold up, the checks of foreign keys that point at the row.
            RowLock::Update => " FOR NO KEY UPDATE",
            RowLock::Delete => " FOR UPDATE",
        }
    }

    fn row_list(&self) -> (&'static str, &'static str) {
        ("(", ")")
    }

    fn joins_values(&self) -> bool {
        true
    }

    fn sorts_null_last(&self) -> bool {
        true
    }

    fn has_returning(&self) -> bool {
        true
    }
}

/// The body of a function or a `DO` block, as a string whose delimiter it does not hold.
fn dollar_quoted(body: &str) -> String {
    let tag = (0..).map(|nth| format!("$body{nth}$")).find(|tag| !body.contains(tag)).unwrap_or_default();
    format!("{tag}\n{body}\n{tag}")
}

/// The name of one of capture's own objects.
fn own(home: &Home, name: &str) -> String {
    format!("{}.{name}", Postgres.quote(&home.schema))
}
