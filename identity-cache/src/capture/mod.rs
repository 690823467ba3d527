//! Expiry with no calls: triggers record every write, whoever makes it.
//!
//! [`install`] the triggers once the tables exist, and build the cache with [`capture(true)`](crate::CacheBuilder::capture).
//! A [`Relay`] then reads what they record and expires it. A wrapped connection, as here, expires its own writes itself.
//!
//! ```
//! # use identity_cache_doc_models::*;
//! # fn main() -> identity_cache::Result<()> {
//! let mut plain = plain_connection()?;
//! identity_cache::capture::install(&mut plain)?;
//! let mut conn = CachedConnection::new(plain, Cache::builder().capture(true).build()?)?;
//!
//! Product::fetch(&mut conn, 1)?;
//! diesel::sql_query("UPDATE variants SET sku = upper(sku)").execute(&mut conn)?;
//! assert_eq!(Product::fetch(&mut conn, 1)?.variants()[0].sku, "MUG-S");
//! # Ok(()) }
//! ```
//!
//! The functions here take a plain connection, blocking or async, and with an async one return a
//! future. They cover the models that are linked into the program and whose tables exist, and the tables that have been
//! named to [`install_tables`].
//!
#![doc = include_str!("reference.md")]

mod alarm;
pub(crate) mod barrier;
mod changes;
pub(crate) mod feed;
pub(crate) mod installation;
pub(crate) mod relay;
mod table;

pub use crate::check::{Finding, Report, Severity, Topic, check};
use crate::database::{Backend, Bare, SqlExecutor};
use crate::dialect::Dialect;
use crate::front::Replies;
use alarm::Alarms;
pub(crate) use changes::{Changes, VisibleTables};
pub use installation::Migration;
use installation::{Goal, Naming, Patience};
pub use relay::Relay;
pub use table::Table;

fn dialect_of<F: Replies, B: Bare<F>>(_: &B) -> &'static dyn Dialect {
    B::Backend::DIALECT
}

fn apply<F: Replies, B: Bare<F>>(connection: &mut B, goal: Goal, naming: Naming) -> F::Reply<'_, ()> {
    let plain = connection.as_plain();
    let in_transaction = plain.in_transaction();
    F::reply(async move {
        let db = &mut (plain as &mut dyn SqlExecutor<_>);
        let dialect = B::Backend::DIALECT;
        // Diesel does not know of a transaction that a raw BEGIN started.
        let in_transaction = in_transaction || dialect.in_transaction(db).await;
        let lock = dialect.install_lock(in_transaction);
        installation::apply(db, dialect, &naming, F::IO_MODE, goal, lock, Patience::ManyTries).await
    })
}

/// Creates the change log, and the triggers that are missing or outdated.
///
/// It mends any state that it finds, changes nothing if all is in place, and is safe on a live database and from several
/// processes at once. The triggers go on recording whatever other builds need.
pub fn install<F: Replies>(connection: &mut impl Bare<F>) -> F::Reply<'_, ()> {
    apply(connection, Goal::Add, Naming::Keep)
}

/// As [`install`], and lets queries on `tables` be cached, with no model.
///
/// The database remembers the tables, and every process learns them from it. A query is pinned to a table's primary key,
/// unique indexes and foreign keys; a [`Table`] can name more keys, and secret columns. Naming a table again adds to what
/// was said of it. After a migration, `install` is enough to take up its new keys.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// use identity_cache::capture::{Table, install_tables};
///
/// let mut owner = plain_connection()?;
/// install_tables(&mut owner, ["shops", "products"])?;
/// install_tables(&mut owner, [Table::new("variants").key(["sku"])])?;
/// assert!(install_tables(&mut owner, ["prodcuts"]).is_err());
/// # Ok(()) }
/// ```
///
/// It fails, and changes nothing, if a table or a column does not exist, or a table cannot be captured.
pub fn install_tables<F: Replies>(
    connection: &mut impl Bare<F>,
    tables: impl IntoIterator<Item = impl Into<Table>>,
) -> F::Reply<'_, ()> {
    apply(connection, Goal::Add, Naming::Add(tables.into_iter().map(Into::into).collect()))
}

/// Undoes [`install_tables`] for `tables`, and drops the triggers of those that no model needs. A name that is not on
/// the list is passed over. Queries on them read the database from each process's next check on.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// let mut owner = plain_connection()?;
/// identity_cache::capture::install_tables(&mut owner, ["variants"])?;
/// identity_cache::capture::uninstall_tables(&mut owner, ["variants"])?;
/// assert!(!identity_cache::capture::migration(&mut owner)?.up.contains("+tables"));
/// # Ok(()) }
/// ```
pub fn uninstall_tables<F: Replies>(
    connection: &mut impl Bare<F>,
    tables: impl IntoIterator<Item = impl Into<Table>>,
) -> F::Reply<'_, ()> {
    apply(connection, Goal::Add, Naming::Remove(tables.into_iter().map(|table| table.into().name).collect()))
}

/// Runs Diesel's pending migrations, and then [`install`]. Returns the versions that it has run.
///
/// It installs after a migration that fails too, since those before it stand.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
/// # let folder = tempfile::tempdir()?;
/// # let migrations = diesel_migrations::FileBasedMigrations::from_path(&folder)?;
/// let mut plain = plain_connection()?;
/// identity_cache::capture::run_pending_migrations(&mut plain, migrations)?;
/// assert!(CachedConnection::new(plain, Cache::builder().capture(true).build()?).is_ok());
/// # Ok(()) }
/// ```
///
/// # Errors
/// That of the migration, or else that of `install`.
#[cfg(feature = "migrations")]
pub fn run_pending_migrations<C>(
    connection: &mut C,
    migrations: impl diesel::migration::MigrationSource<C::Backend>,
) -> diesel::migration::Result<Vec<diesel::migration::MigrationVersion<'static>>>
where
    C: Bare<crate::front::Blocking> + diesel_migrations::MigrationHarness<C::Backend>,
{
    let versions = connection.run_pending_migrations(migrations);
    let versions =
        versions.map(|versions| versions.iter().map(diesel::migration::MigrationVersion::as_owned).collect());
    let installed = install(connection);
    versions.and_then(|versions| Ok(installed.map(|()| versions)?))
}

/// As [`install`], but stops serving whatever this build's models and the named tables do not need.
///
/// It also replaces the outbox of releases up to 0.1.1 by the change log, on which those cannot start.
///
/// Run it once no older build is left, and before dropping a column that the triggers name. It fails,
/// and changes nothing, in a program that links no model of any table in the database, unless the triggers serve only
/// named tables.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// let mut plain = plain_connection()?;
/// identity_cache::capture::prune(&mut plain)?;
/// assert!(CachedConnection::new(plain, Cache::builder().capture(true).build()?).is_ok());
/// # Ok(()) }
/// ```
pub fn prune<F: Replies>(connection: &mut impl Bare<F>) -> F::Reply<'_, ()> {
    apply(connection, Goal::Exact, Naming::Keep)
}

/// Removes the triggers and the log, with any changes that have not been relayed.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// let mut plain = plain_connection()?;
/// identity_cache::capture::install(&mut plain)?;
/// identity_cache::capture::uninstall(&mut plain)?;
/// assert!(CachedConnection::new(plain, Cache::builder().capture(true).build()?).is_err());
/// # Ok(()) }
/// ```
pub fn uninstall<F: Replies>(connection: &mut impl Bare<F>) -> F::Reply<'_, ()> {
    apply(connection, Goal::Remove, Naming::Keep)
}

/// The SQL of [`install`] and [`uninstall`], for Diesel's migrations. It reads the tables' columns
/// and keys through `connection`, and changes nothing.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// let migration = identity_cache::capture::migration(&mut plain_connection()?)?;
/// assert!(migration.up.contains("CREATE TRIGGER") && migration.down.contains("DROP TRIGGER"));
/// # Ok(()) }
/// ```
pub fn migration<F: Replies>(connection: &mut impl Bare<F>) -> F::Reply<'_, Migration> {
    let dialect = dialect_of(connection);
    let mut executor: &mut dyn SqlExecutor<_> = connection.as_plain();
    F::reply(async move { installation::migration(&mut executor, dialect, &Naming::Keep).await })
}
