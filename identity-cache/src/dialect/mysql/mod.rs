//! MySQL and MariaDB.

mod cascades;
mod catalog;
mod definitions;
mod installation;
mod log;
mod outbox;
mod session;
mod side_effects;
mod stamp;
mod storage;
mod triggers;
mod unusual;

use super::syntax::standard_literal;
use super::{ChangeLog, Dialect, Grammar, LexicalRules, RowLock, Syntax};

/// The dialect of MySQL and MariaDB.
pub(crate) struct Mysql;

impl Dialect for Mysql {
    fn change_log(&self) -> &'static dyn ChangeLog {
        &log::Log
    }
}

impl Syntax for Mysql {
    fn grammar(&self) -> Grammar {
        Grammar::Mysql
    }

    fn lexical_rules(&self) -> LexicalRules {
        LexicalRules {
            backslash_escapes: true,
            dollar_syntax: false,
            nested_comments: false,
            mysql_comments: true,
            bracketed_names: false,
        }
    }

    fn quotation_mark(&self) -> &'static str {
        "`"
    }

    fn literal(&self, text: &str) -> String {
        if text.contains('\\') { format!("_utf8mb4 X'{}'", hex::encode(text)) } else { standard_literal(text) }
    }

    fn lock_clause(&self, lock: RowLock) -> &'static str {
        match lock {
            RowLock::None => "",
            // `Latest` needs a locking read too. If another transaction has just written the same values, our update
            // changes nothing, and a plain read would still show the snapshot's older row.
            RowLock::Update | RowLock::Delete | RowLock::Latest => " FOR UPDATE",
        }
    }

    fn row_list(&self) -> (&'static str, &'static str) {
        ("(", ")")
    }

    /// Values in the connection's collation cannot be compared with a column that has another.
    fn joins_values(&self) -> bool {
        false
    }

    fn has_on_conflict(&self) -> bool {
        false
    }

    fn has_returning(&self) -> bool {
        false
    }
}
