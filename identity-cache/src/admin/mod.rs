//! Operating capture from a program that links no model, as the `identity-cache` command does.
//!
//! All that an [`Admin`] knows, it learns from the database. Installing, removing and checking are in
//! [`capture`](crate::capture).
//!
//! ```
//! # use identity_cache_doc_models::*;
//! # fn main() -> identity_cache::Result<()> {
//! use identity_cache::admin::Admin;
//!
//! let mut owner = plain_connection()?;
//! identity_cache::capture::install_tables(&mut owner, ["variants"])?;
//! let mut admin = Admin::new(&mut owner);
//! let outline = admin.analyzer([""; 0])?.outline("SELECT sku FROM variants WHERE id = ?");
//! assert_eq!(outline.dependencies[0].columns, ["id"]);
//! assert_eq!(admin.clear(["variants"])?, ["variants"]);
//! # Ok(()) }
//! ```

mod analyzer;
mod status;
mod tail;

use std::fmt;

pub use analyzer::Analyzer;
pub use status::{Status, TableStatus};
pub use tail::{Change, ChangeKind, Tail};

use crate::capture::installation::{self, Goal, Naming, Patience, operator};
use crate::capture::{Migration, Table};
use crate::database::{Backend, Bare, SqlExecutor};
use crate::dialect::{Dialect, Executor, Format};
use crate::error::{Error, Result, hide_password};
use crate::front::Blocking;
use crate::io_mode::{IoMode, block_on};
pub use crate::query::{Dependency, Outline};
use crate::source::blocking::Driver;

/// Diesel's `establish`, with no password in its error.
///
/// # Errors
/// [`Error::Connection`], with the driver's words.
pub fn connect<C: Driver>(url: &str) -> Result<C> {
    C::establish(url).map_err(|error| hide_password(&error, url))
}

/// An operator's calls, on a plain blocking connection that is outside any transaction. Each fails with the database's
/// error if the connection's role lacks a right.
pub struct Admin<'c> {
    db: Box<dyn Executor + 'c>,
    dialect: &'static dyn Dialect,
}

fn naming(tables: impl IntoIterator<Item = impl Into<Table>>) -> Naming {
    Naming::Add(tables.into_iter().map(Into::into).collect())
}

impl<'c> Admin<'c> {
    /// Wraps `connection`, without sending anything to the database.
    pub fn new<B: Bare<Blocking>>(connection: &'c mut B) -> Self {
        let executor: &mut dyn SqlExecutor<_> = connection.as_plain();
        Self { db: Box::new(executor), dialect: B::Backend::DIALECT }
    }

    /// The SQL that [`install_tables`](crate::capture::install_tables) would run now. Empty if all is in place.
    pub fn pending_sql(&mut self, tables: impl IntoIterator<Item = impl Into<Table>>) -> Result<String> {
        block_on(installation::pending_sql(&mut *self.db, self.dialect, &naming(tables)))
    }

    /// As [`capture::migration`](crate::capture::migration), with `tables` added to the named tables.
    pub fn migration(&mut self, tables: impl IntoIterator<Item = impl Into<Table>>) -> Result<Migration> {
        block_on(installation::migration(&mut *self.db, self.dialect, &naming(tables)))
    }

    /// The `GRANT`s that an application's `role` needs for capture, once `tables` have been named too. It does not run them.
    /// On MySQL a role is `user@host`, or a user for any host.
    pub fn grants(&mut self, role: &str, tables: impl IntoIterator<Item = impl Into<Table>>) -> Result<Vec<String>> {
        block_on(operator::grants(&mut *self.db, self.dialect, &naming(tables), role))
    }

    /// Replaces the outbox of releases up to 0.1.1 by the change log. Those releases cannot start on the database
    /// afterwards. Unlike [`prune`](crate::capture::prune), it keeps capturing everything that the triggers capture
    /// now.
    ///
    /// # Errors
    /// [`Error::Capture`] if this server cannot keep a log.
    pub fn upgrade(&mut self) -> Result<()> {
        let (db, dialect) = (&mut *self.db, self.dialect);
        block_on(async {
            if let Some(why) = dialect.change_log().objection(db).await? {
                return Err(Error::Capture(format!("this server keeps its outbox, which works as it is: {why}")));
            }
            let lock = dialect.install_lock(false);
            installation::apply(db, dialect, &Naming::Keep, IoMode::Blocking, Goal::Upgrade, lock, Patience::ManyTries)
                .await
        })
    }

    /// Expires every entry that holds rows of `tables`, or of any captured table if `tables` is empty. The expiry goes
    /// through the log, and so reaches each process and each store as a write does. Returns the tables that were
    /// cleared.
    ///
    /// # Errors
    /// [`Error::Invalid`] if one of `tables` is not captured. Nothing is cleared then.
    pub fn clear(&mut self, tables: impl IntoIterator<Item = impl Into<String>>) -> Result<Vec<String>> {
        let tables = Vec::from_iter(tables.into_iter().map(Into::into));
        Ok(block_on(operator::clear(&mut *self.db, self.dialect, &tables))?.iter().map(ToString::to_string).collect())
    }

    /// The database's name, as a `LogReader` needs it. Fails if the database has no change log.
    async fn name_of_log(&mut self) -> Result<String> {
        let (db, dialect) = (&mut *self.db, self.dialect);
        if !installation::is_installed(db, dialect).await {
            return Err(Error::Capture("capture is not installed in this database; install it first".into()));
        }
        if installation::format_in_sight(db, dialect).await? == Format::Outbox {
            return Err(Error::Capture(
                "this database has an outbox, which has no positions to follow; upgrade it".into(),
            ));
        }
        Ok(dialect.settings(db, &[], &[]).await?.database)
    }
}

impl fmt::Debug for Admin<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admin").finish_non_exhaustive()
    }
}
