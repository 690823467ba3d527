//! How an application names a table for cached queries.

use crate::registry::KeyColumns;

/// A table for [`install_tables`](super::install_tables). A plain name converts into one.
///
/// ```
/// use identity_cache::capture::Table;
///
/// let users = Table::new("users").secret(["password_hash"]).key(["team", "role"]);
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct Table {
    pub(crate) name: String,
    pub(crate) keys: Vec<KeyColumns>,
    pub(crate) secret_columns: Vec<String>,
    pub(crate) plain_columns: Vec<String>,
}

impl Table {
    /// `name` is spelled as the database has it, with no quotes. Write `schema.table` where your queries do.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), keys: Vec::new(), secret_columns: Vec::new(), plain_columns: Vec::new() }
    }

    /// Adds a key, besides the table's primary key, unique indexes and foreign keys. A query that gives a value for each
    /// of its `columns` is expired only by writes to the rows that have those values.
    pub fn key(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.keys.push(columns.into_iter().map(Into::into).collect());
        self
    }

    /// Keeps the values of `columns` out of shared stores and of the change log. A query that reads one is cached only
    /// inside the process.
    pub fn secret(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.secret_columns.extend(columns.into_iter().map(Into::into));
        self
    }

    /// Says that `columns` are only named like secrets, so that no warning is given for them. It does not undo
    /// [`secret`](Self::secret); to do that, [uninstall](super::uninstall_tables) the table and name it again.
    pub fn not_secret(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.plain_columns.extend(columns.into_iter().map(Into::into));
        self
    }
}

impl From<&str> for Table {
    fn from(name: &str) -> Self {
        Self::new(name)
    }
}

impl From<&&str> for Table {
    fn from(name: &&str) -> Self {
        Self::new(*name)
    }
}

impl From<String> for Table {
    fn from(name: String) -> Self {
        Self::new(name)
    }
}

impl From<&String> for Table {
    fn from(name: &String) -> Self {
        Self::new(name)
    }
}
