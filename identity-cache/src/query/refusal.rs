//! Why a statement is read from the database.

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

const GIVE_AN_AGE: &str = "say with `cache_for` how old an answer may be";

/// A [`QueryRefusal`] with its particulars. It names tables and functions, and never a value.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(super) enum Refusal {
    #[error("it does not parse as one `SELECT`")]
    NotAQuery,
    #[error("it locks rows")]
    Lock,
    #[error("it reads no table")]
    NoTable,
    #[error(
        "it reads `{0}`, which is not the table of a model with `#[identity_cache(queries)]`, nor named to \
         `capture::install_tables`"
    )]
    NotOptedIn(String),
    #[error("it reads `{0}`, which was not in the database when that was last inspected")]
    MissingTable(String),
    #[error("one of its tables is not safe to cache now, and the log says why")]
    UncachedTable,
    #[error("it reads `{0}`, which is a view or a foreign table, and {1}")]
    View(String, &'static str),
    #[error("it calls `{0}`, which is not known to be an immutable function")]
    Function(String),
    #[error("it has an operator, `{0}`, that is not known to be immutable")]
    Operator(String),
    #[error("it uses a variable or a named parameter")]
    Variable,
    #[error("it names `{0}`, which is not a column of its tables")]
    UnknownName(String),
    #[error("it may read the clock, through a cast to a time or a text such as 'now'; {GIVE_AN_AGE}")]
    Clock,
    #[error("it calls `{0}`, which may read the clock; {GIVE_AN_AGE}")]
    ClockFunction(String),
    #[error("it reads `{0}`, which is a materialized view; {GIVE_AN_AGE}")]
    Materialized(String),
    #[error("its `WITH` query `{0}` has the name of a table or a view")]
    HidesTable(String),
    #[error("it has {0}, whose meaning depends on the session's settings")]
    DependsOnMode(&'static str),
    #[error("it has {0} that the cache does not understand")]
    Unsupported(&'static str),
    #[error("it is nested too deeply")]
    TooDeep,
    #[error("its text and bound values take more than 16 KiB")]
    TooLong,
    #[error("this process has cached queries on too many different sets of tables")]
    TooManyTableSets,
    #[error("it returns more than {0} rows")]
    TooManyRows(usize),
    #[error("its rows take more than the cache's `value_limit`, or have no stored form")]
    TooManyBytes,
    #[error("it reads a secret column, which may not go into a shared store; `in_process` would keep it")]
    Secret,
    #[error("its source is inside a transaction, or the log says why that source is not cached")]
    Session,
    #[error("reads are turned off")]
    ReadsDisabled,
}

impl Refusal {
    pub(super) fn kind(&self) -> QueryRefusal {
        match self {
            Self::NotAQuery | Self::Lock => QueryRefusal::NotARead,
            Self::NoTable => QueryRefusal::NoTable,
            Self::NotOptedIn(_) => QueryRefusal::TableNotNamed,
            Self::MissingTable(_) | Self::UncachedTable => QueryRefusal::TableNotCached,
            Self::View(..) => QueryRefusal::View,
            Self::Function(_) | Self::Operator(_) => QueryRefusal::Function,
            Self::Variable | Self::UnknownName(_) => QueryRefusal::Variable,
            Self::Clock | Self::ClockFunction(_) => QueryRefusal::Clock,
            Self::Materialized(_) => QueryRefusal::MaterializedView,
            Self::HidesTable(_) | Self::DependsOnMode(_) | Self::Unsupported(_) => QueryRefusal::Syntax,
            Self::TooDeep | Self::TooLong | Self::TooManyTableSets => QueryRefusal::TooComplex,
            Self::TooManyRows(_) | Self::TooManyBytes => QueryRefusal::ResultTooLarge,
            Self::Secret => QueryRefusal::Secret,
            Self::Session => QueryRefusal::Session,
            Self::ReadsDisabled => QueryRefusal::ReadsDisabled,
        }
    }

    /// Whether the query is the cause. A source or a table has given its own warning, if one is due.
    pub(super) fn needs_warning(&self) -> bool {
        !matches!(self, Self::UncachedTable | Self::Session | Self::ReadsDisabled)
    }
}

/// Fails unless `is_understood`. `what` names the kind of syntax, with its article.
pub(super) fn require(is_understood: bool, what: &'static str) -> Result<(), Refusal> {
    if is_understood { Ok(()) } else { Err(Refusal::Unsupported(what)) }
}
