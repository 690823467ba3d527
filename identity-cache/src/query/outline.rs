//! What a statement depends on regardless of its bound values, for tools that have only its text.

use super::analysis::{Origin, analyze};
use super::refusal::{QueryRefusal, Refusal};
use crate::dialect::Dialect;
use crate::entry::LONGEST_SPELLING;
use crate::inspect::QueryCatalog;

/// What the cache makes of one statement.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outline {
    /// Why it is read from the database, as a kind and in words. `None` if it is cached.
    pub refusal: Option<(QueryRefusal, String)>,
    /// What expires the statement. This is also filled in for one that is refused only because it lacks a `cache_for`.
    pub dependencies: Vec<Dependency>,
    /// It reads a secret column, and so is cached only inside the process.
    pub reads_secret: bool,
}

/// Rows of one table, a write to which expires a statement.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Dependency {
    /// The table's name, as it was named.
    pub table: String,
    /// The columns that pick the rows. Empty if a write to any row expires the statement.
    pub columns: Vec<String>,
    /// Their values come from the rows of another table, and not from the statement.
    pub is_joined: bool,
}

pub(crate) fn outline(sql: &str, dialect: &'static dyn Dialect, catalog: &QueryCatalog) -> Outline {
    let described = |refusal: Refusal| (refusal.kind(), refusal.to_string());
    let analyzed = if sql.len() > LONGEST_SPELLING { Err(Refusal::TooLong) } else { analyze(sql, dialect, catalog) };
    let reads = match analyzed {
        Ok(reads) => reads,
        Err(refusal) => {
            return Outline { refusal: Some(described(refusal)), dependencies: Vec::new(), reads_secret: false };
        }
    };
    let mut dependencies = Vec::new();
    for read in &reads.tables {
        let table = read.table.name.to_string();
        let is_whole = reads.tables.iter().any(|other| std::ptr::eq(other.table, read.table) && other.pins.is_none());
        if is_whole {
            dependencies.push(Dependency { table, columns: Vec::new(), is_joined: false });
            continue;
        }
        dependencies.extend(read.pins.iter().flatten().map(|pin| Dependency {
            table: table.clone(),
            columns: pin.marks.name.columns.clone(),
            is_joined: pin.columns.iter().any(|(_, origin)| matches!(origin, Origin::Probed { .. })),
        }));
    }
    dependencies.sort();
    dependencies.dedup();
    let mut tables = reads.tables.iter().filter_map(|read| catalog.tables.get(&read.table.name));
    let unfit = tables.find_map(|table| Some((&table.name, table.uncapturable?)));
    let unfit =
        unfit.map(|(table, why)| (QueryRefusal::TableNotCached, format!("`{table}` cannot be captured: {why}")));
    Outline { refusal: unfit.or(reads.needs_age.map(described)), dependencies, reads_secret: reads.has_secret }
}
