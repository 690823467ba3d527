//! Why a statement is read from the database.

/// The reason that a statement is not cached. It names tables and functions, and never a value.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(in crate::query) enum Refusal {
    #[error("it does not parse as one `SELECT`")]
    NotAQuery,
    #[error("it reads no table")]
    NoTable,
    #[error(
        "it reads `{0}`, which is not the table of a model with `#[identity_cache(queries)]`, nor named to `capture::install_tables`"
    )]
    NotOptedIn(String),
    #[error("it reads `{0}`, which was not in the database when that was last inspected")]
    MissingTable(String),
    #[error("it reads `{0}`, which is a view or a foreign table")]
    View(String),
    #[error("its `WITH` query `{0}` has the name of a table")]
    HidesTable(String),
    #[error("it calls `{0}`, which is not known to be an immutable function")]
    Function(String),
    #[error("it may read the clock, through a cast to a time or a text such as 'now'")]
    Clock,
    #[error("it locks rows")]
    Lock,
    #[error("it uses a variable or a named parameter")]
    Variable,
    #[error("it names `{0}`, which is not a column of its tables")]
    UnknownName(String),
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
}

/// Fails unless `is_understood`. `what` names the kind of syntax, with its article.
pub(super) fn require(is_understood: bool, what: &'static str) -> Result<(), Refusal> {
    if is_understood { Ok(()) } else { Err(Refusal::Unsupported(what)) }
}
