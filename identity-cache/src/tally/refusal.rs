//! The kinds of reason for which a statement is read from the database.

use std::fmt;

/// Why a query is read from the database. The warning, [`explain_cached`](crate::FetchQuery::explain_cached) and the
/// metric `identity_cache_query_refusals_total` all give it, as its [`label`](Self::label).
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # let conn = connect(&Cache::in_memory())?;
/// let explanation = variants::table.explain_cached(&conn)?;
/// assert_eq!(explanation.refusal(), Some(identity_cache::QueryRefusal::TableNotNamed));
/// # Ok(()) }
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum QueryRefusal {
    /// It is not one `SELECT`, or it locks rows.
    NotARead,
    /// It reads no table.
    NoTable,
    /// One of its tables has not been named, and has no model with `queries`.
    TableNotNamed,
    /// One of its tables is missing, or is not safe to cache now. The log says why.
    TableNotCached,
    /// It reads a view whose definition cannot be followed, or a foreign table.
    View,
    /// It calls a function or an operator that is not known to be immutable.
    Function,
    /// It reads a variable, or a name that is no column.
    Variable,
    /// It reads the clock, and has not been given an age by `cache_for`.
    Clock,
    /// It reads a materialized view, and has not been given an age by `cache_for`.
    MaterializedView,
    /// It has syntax that the cache does not understand.
    Syntax,
    /// It is too long or too deeply nested, or the process has met too many different sets of tables.
    TooComplex,
    /// Its result is too large to keep. That shows only when it runs.
    ResultTooLarge,
    /// It reads a secret column, and the cache keeps nothing inside the process.
    Secret,
    /// Its source is inside a transaction, or has settings under which nothing is cached.
    Session,
    /// Reads have been turned off.
    ReadsDisabled,
}

impl QueryRefusal {
    /// Its name in logs and metrics, such as `table_not_named`.
    #[must_use]
    pub fn label(self) -> &'static str {
        match self {
            Self::NotARead => "not_a_read",
            Self::NoTable => "no_table",
            Self::TableNotNamed => "table_not_named",
            Self::TableNotCached => "table_not_cached",
            Self::View => "view",
            Self::Function => "function",
            Self::Variable => "variable",
            Self::Clock => "clock",
            Self::MaterializedView => "materialized_view",
            Self::Syntax => "syntax",
            Self::TooComplex => "too_complex",
            Self::ResultTooLarge => "result_too_large",
            Self::Secret => "secret",
            Self::Session => "session",
            Self::ReadsDisabled => "reads_disabled",
        }
    }
}

impl fmt::Display for QueryRefusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.label())
    }
}
