//! How a database spells SQL.

use crate::key::TableName;

/// Where a database departs from standard SQL in telling words from strings and comments.
#[derive(Debug, Clone, Copy)]
pub struct LexicalRules {
    /// A backslash escapes in every string, and double quotes make a string too.
    pub(crate) backslash_escapes: bool,
    /// `E'…'` is a string with escapes, `$tag$…$tag$` is a string, and `$1` is a bound value in place of `?`.
    pub(crate) dollar_syntax: bool,
    pub(crate) nested_comments: bool,
    /// `#` starts a comment, `--` needs a blank after it, and the inside of `/*! … */` is run.
    pub(crate) mysql_comments: bool,
    /// `[name]` is a quoted name.
    pub(crate) bracketed_names: bool,
}

/// Which database's SQL a parser is to expect.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grammar {
    Postgres,
    Mysql,
    Sqlite,
}

/// Why a read locks its rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RowLock {
    /// The query takes no locks.
    None,
    /// The rows are about to be updated.
    Update,
    /// The rows are about to be deleted.
    Delete,
    /// This transaction has already locked the rows, and must see their latest version.
    Latest,
}

/// The spelling of names, literals and the clauses that differ.
pub trait Syntax {
    fn lexical_rules(&self) -> LexicalRules;

    fn grammar(&self) -> Grammar;

    /// What a name is quoted with.
    fn quotation_mark(&self) -> &'static str;

    /// A string literal that means the same whatever the session makes of backslashes.
    fn literal(&self, text: &str) -> String;

    /// The end of a `SELECT` that takes the lock which the write after it would take, and no stronger one.
    fn lock_clause(&self, lock: RowLock) -> &'static str;

    /// What goes before and after the rows in `(a, b) IN …`.
    fn row_list(&self) -> (&'static str, &'static str);

    /// Whether a `VALUES` list can be joined to a column of any collation. Otherwise a `UNION` stands in.
    fn joins_values(&self) -> bool;

    /// Whether NULL comes last in ascending order.
    fn sorts_null_last(&self) -> bool {
        false
    }

    /// Whether a text column can hold a blob, which `lower` then reads as text.
    fn lowers_blobs_as_text(&self) -> bool {
        false
    }

    /// Whether an insert takes `ON CONFLICT (columns) DO UPDATE`.
    fn has_on_conflict(&self) -> bool {
        true
    }

    /// Whether inserts and updates take `RETURNING`.
    fn has_returning(&self) -> bool;

    fn quote(&self, name: &str) -> String {
        let mark = self.quotation_mark();
        [mark, &name.replace(mark, &mark.repeat(2)), mark].concat()
    }

    fn table(&self, table: &TableName) -> String {
        match &table.schema {
            Some(schema) => format!("{}.{}", self.quote(schema), self.quote(&table.name)),
            None => self.quote(&table.name),
        }
    }
}

/// The literal of standard SQL, in which a backslash is a character like any other.
pub(super) fn standard_literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}
