use diesel::result::{ConnectionError, Error as DieselError};

/// An error of the user's, or of a dependency's.
pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The result of a call into this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Trouble with a store is never among the reasons for a fetch or a write.
///
/// It converts from and into Diesel's error, so `?` works in a transaction of either type.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # let mut conn = connect(&Cache::in_memory())?;
/// let error = Product::fetch(&mut conn, 404).unwrap_err();
/// assert!(matches!(error, identity_cache::Error::NotFound));
/// assert_eq!(diesel::result::Error::from(error), diesel::NotFound);
/// # Ok(()) }
/// ```
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The record does not exist.
    #[error("record not found")]
    NotFound,
    /// A query failed.
    #[error("{0}")]
    Database(#[source] DieselError),
    /// No connection to the database could be made or checked out.
    #[error("no database connection: {0}")]
    Connection(#[source] BoxError),
    /// A setting or an argument is unusable. The text says which, and how to mend it.
    #[error("{0}")]
    Invalid(String),
    /// Capture is not installed as the models need it. The text names the table and says how to fix it.
    #[error("{0}")]
    Capture(String),
    /// Another caller held the lease for longer than [`Lease::fail_on_timeout`](crate::Lease::fail_on_timeout) allows.
    #[error("timed out waiting for another caller to fill the cache")]
    LeaseTimeout,
    /// The record that [`Page::after`](crate::Page::after) names has left its list.
    #[error("the record that the page was to follow has left the list; start again, or go by offset")]
    PageStartGone,
    /// `fetch_all` met more rows than the model allows.
    #[error("`{model}` has more than {limit} rows; raise `#[cache_all(limit = …)]` or query the table")]
    #[non_exhaustive]
    TooManyRows {
        /// The name of the struct.
        model: &'static str,
        /// The most rows that it allows.
        limit: usize,
    },
    /// The function behind a computed value failed.
    #[error("computing a value failed: {0}")]
    Compute(#[source] BoxError),
    /// A store did not carry out an explicit request, such as an audit or a clear.
    #[error("the store failed: {0}")]
    Store(#[source] BoxError),
}

impl From<DieselError> for Error {
    fn from(error: DieselError) -> Self {
        match error {
            DieselError::NotFound => Self::NotFound,
            DieselError::QueryBuilderError(cause) => match cause.downcast::<Self>() {
                Ok(ours) => *ours,
                Err(other) => Self::Database(DieselError::QueryBuilderError(other)),
            },
            other => Self::Database(other),
        }
    }
}

impl From<Error> for DieselError {
    fn from(error: Error) -> Self {
        match error {
            Error::NotFound => Self::NotFound,
            Error::Database(cause) => cause,
            other => Self::QueryBuilderError(Box::new(other)),
        }
    }
}

impl From<ConnectionError> for Error {
    fn from(error: ConnectionError) -> Self {
        Self::Connection(error.into())
    }
}

/// Diesel's `optional`, for the result of a fetch or a write helper.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # let mut conn = connect(&Cache::in_memory())?;
/// assert!(Product::fetch(&mut conn, 404).optional()?.is_none());
/// # Ok(()) }
/// ```
pub trait OptionalFetch<T>: sealed::Sealed {
    /// Turns [`Error::NotFound`] into `None`.
    ///
    /// # Errors
    /// Any other error, as it was.
    fn optional(self) -> Result<Option<T>>;
}

mod sealed {
    /// Keeps other crates from implementing this module's public trait.
    pub trait Sealed {}

    impl<T> Sealed for super::Result<T> {}
}

impl<T> OptionalFetch<T> for Result<T> {
    fn optional(self) -> Result<Option<T>> {
        match self {
            Err(Error::NotFound) => Ok(None),
            other => other.map(Some),
        }
    }
}

/// What went wrong, for a log. It leaves out a database's details, which may quote a row.
pub(crate) fn cause(error: &DieselError) -> String {
    match error {
        DieselError::DatabaseError(_, information) => information.message().into(),
        other => other.to_string(),
    }
}

impl Error {
    /// As [`cause`].
    pub(crate) fn cause(&self) -> String {
        match self {
            Self::Database(error) => cause(error),
            // The application's own error may hold anything.
            Self::Compute(_) => "the function of a computed value failed".into(),
            other => other.to_string(),
        }
    }
}

/// Makes a connection error with the password of `url` masked. A driver that cannot parse a URL may quote all of it.
pub(crate) fn hide_password(error: &dyn std::fmt::Display, url: &str) -> Error {
    let mut text = error.to_string();
    let after_scheme = url.split_once("://").map_or(url, |(_, rest)| rest);
    let in_front =
        after_scheme.rsplit_once('@').and_then(|(user, _)| user.split_once(':')).map(|(_, password)| password);
    let as_option = url.split("password=").skip(1).filter_map(|rest| rest.split(['&', ' ']).next());
    for password in in_front.into_iter().chain(as_option) {
        // A driver may have split the password at a character that should have been escaped, so each piece is masked
        // too.
        for part in [password].into_iter().chain(password.split(['@', '/', ':', '?', '#', ' '])) {
            if !part.is_empty() {
                text = text.replace(part, "***");
            }
        }
    }
    Error::Connection(text.into())
}

/// Whether SQLite has rolled the transaction back by itself. The variant is matched by its `Debug` text, since Diesel
/// 2.3 lacks it.
pub(crate) fn is_rollback_by_database(error: &diesel::result::Error) -> bool {
    format!("{error:?}") == "TransactionRolledBackByDatabase"
}
