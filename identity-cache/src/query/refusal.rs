//! Why a statement is read from the database.

pub use crate::tally::QueryRefusal;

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
