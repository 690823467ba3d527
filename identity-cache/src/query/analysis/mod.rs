//! Finding out what a statement reads.
//!
//! The walk accepts only the syntax that it names, so whatever is new or odd is refused. `clauses.rs` walks queries
//! and their `FROM`, `expressions.rs` their expressions, and `names.rs` says what a name refers to. `conditions.rs`
//! finds the values that the conditions pin a table to.

mod clauses;
mod conditions;
mod expressions;
mod names;
mod parse;

use std::collections::BTreeSet;

pub(super) use conditions::{Operand, Pin};

use super::refusal::{self, Refusal};
use crate::dialect::functions;
use crate::dialect::{Dialect, TableInfo};
use crate::inspect::QueryCatalog;
use crate::registry::QueryTable;

/// One mention of a table in a statement. A self-join has two.
pub(super) struct TableRead {
    pub(super) table: &'static QueryTable,
    /// Only the rows that match one of these can change the result. `None` if any row can.
    pub(super) pins: Option<Vec<Pin>>,
}

/// What a statement that is safe to cache reads.
pub(super) struct Reads {
    /// There is at least one.
    pub(super) tables: Vec<TableRead>,
    pub(super) has_secret: bool,
}

/// The state of the walk over one statement.
struct Walk<'a> {
    dialect: &'static dyn Dialect,
    catalog: &'a QueryCatalog,
    reads: Vec<(TableRead, &'a TableInfo)>,
    /// The names of the `WITH` queries that are visible here.
    with_names: Vec<String>,
    /// The names that expressions use, and those that the statement gives to its own columns.
    used_names: BTreeSet<String>,
    defined_names: BTreeSet<String>,
    /// Those of `used_names` that are compared, converted or renamed.
    operand_names: BTreeSet<String>,
    /// The names and aliases of the items of every `FROM`. On PostgreSQL each stands for a whole row.
    item_names: BTreeSet<String>,
    has_wildcard: bool,
    depth: usize,
}

pub(super) fn analyze(sql: &str, dialect: &'static dyn Dialect, catalog: &QueryCatalog) -> Result<Reads, Refusal> {
    let query = parse::parse(sql, dialect.grammar())?;
    let mut walk = Walk {
        dialect,
        catalog,
        reads: Vec::new(),
        with_names: Vec::new(),
        used_names: BTreeSet::new(),
        defined_names: BTreeSet::new(),
        operand_names: BTreeSet::new(),
        item_names: BTreeSet::new(),
        has_wildcard: false,
        depth: 0,
    };
    walk.query(&query, names::Context::none())?;
    walk.finish()
}

impl Walk<'_> {
    fn finish(self) -> Result<Reads, Refusal> {
        if self.reads.is_empty() {
            return Err(Refusal::NoTable);
        }
        // A name that is no column may be a function without brackets, or a system column.
        let is_known = |name: &&String| {
            (self.defined_names.iter().any(|defined| self.dialect.same_column(defined, name))
                && !functions::is_system_column(name))
                || self.reads.iter().any(|(_, info)| info.column(self.dialect, name).is_some())
        };
        if let Some(name) = self.used_names.iter().find(|name| !is_known(name)) {
            return Err(Refusal::UnknownName(name.clone()));
        }
        // Wherever MySQL needs a date, it gives a `TIME` that of today.
        let as_operands = |info: &TableInfo| {
            self.operand_names
                .iter()
                .filter_map(|name| info.column(self.dialect, name))
                .any(|column| column.base_type == "time")
        };
        if self.reads.iter().any(|(_, info)| as_operands(info)) {
            return Err(Refusal::Clock);
        }
        let reads_whole_rows = self.has_wildcard || !self.used_names.is_disjoint(&self.item_names);
        let is_read = |column: &str| {
            reads_whole_rows
                || column.is_empty()
                || self.used_names.iter().any(|name| self.dialect.same_column(name, column))
        };
        let mut columns = self.reads.iter().flat_map(|(_, info)| &info.columns).filter(|column| is_read(&column.name));
        if let Some(function) = columns.find_map(|column| column.mutable_function.clone()) {
            return Err(Refusal::Function(function));
        }
        let has_secret =
            self.reads.iter().flat_map(|(read, _)| &read.table.secret_columns).any(|column| is_read(column));
        Ok(Reads { tables: self.reads.into_iter().map(|(read, _)| read).collect(), has_secret })
    }

    /// Runs `step` one level further down. The limit keeps a long chain of operators from using up the stack.
    fn nested(&mut self, step: impl FnOnce(&mut Self) -> Result<(), Refusal>) -> Result<(), Refusal> {
        if self.depth >= parse::DEEPEST {
            return Err(Refusal::TooDeep);
        }
        self.depth += 1;
        let outcome = step(self);
        self.depth -= 1;
        outcome
    }
}
