//! SQLite.

mod catalog;
mod expression_indexes;
mod installation;
mod log;
mod outbox;
mod schema_edits;
mod session;
mod side_effects;
mod stamp;
mod triggers;

use super::syntax::standard_literal;
use super::{ChangeLog, Dialect, Grammar, LexicalRules, RowLock, Syntax};

/// The dialect of SQLite.
pub(crate) struct Sqlite;

impl Dialect for Sqlite {
    fn change_log(&self) -> &'static dyn ChangeLog {
        &log::Log
    }
}

impl Syntax for Sqlite {
    fn grammar(&self) -> Grammar {
        Grammar::Sqlite
    }

    fn lowers_blobs_as_text(&self) -> bool {
        true
    }

    fn lexical_rules(&self) -> LexicalRules {
        LexicalRules {
            backslash_escapes: false,
            dollar_syntax: false,
            nested_comments: false,
            mysql_comments: false,
            bracketed_names: true,
        }
    }

    /// Backticks, because SQLite treats an unknown name in double quotes as a string, which would hide the mistake.
    fn quotation_mark(&self) -> &'static str {
        "`"
    }

    fn literal(&self, text: &str) -> String {
        standard_literal(text)
    }

    /// SQLite has one writer at a time, and needs no lock on rows.
    fn lock_clause(&self, _: RowLock) -> &'static str {
        ""
    }

    /// SQLite scans the table for a plain list of rows.
    fn row_list(&self) -> (&'static str, &'static str) {
        ("(SELECT * FROM (VALUES ", "))")
    }

    fn joins_values(&self) -> bool {
        true
    }

    fn has_returning(&self) -> bool {
        true
    }
}
