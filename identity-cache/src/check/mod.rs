//! Checking a deployment: its database in `database.rs`, and its stores in `stores.rs`.

mod database;
mod report;
mod stores;

#[cfg(feature = "queries")]
pub(crate) use database::store_lag;
pub use report::{Finding, Report, Severity, Topic};

use crate::cache::Cache;
use crate::database::{Backend, Bare, SqlExecutor};
use crate::front::Replies;
use crate::io_mode::IoMode;
use crate::precompiled::Precompiled;

/// Checks a deployment, and says how to cure what is wrong with it: the session, the role's rights, the triggers,
/// row-level security, publications, how long writes wait for the relay, and each server of the stores.
///
/// Give it a connection of the application's own role, outside any transaction. It changes nothing in the database,
/// and makes some twenty queries of the catalog, so a health endpoint should call it at most every few seconds. A
/// database or a store that is down is a finding, and no `Err`.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// use identity_cache::capture;
///
/// let mut plain = plain_connection()?;
/// let cache = Cache::builder().capture(true).build()?;
/// let report = capture::check(&cache, &mut plain)?;
/// assert!(!report.is_ok() && report.to_string().contains("cure: run `identity_cache::capture::install`"));
///
/// capture::install(&mut plain)?;
/// assert!(capture::check(&cache, &mut plain)?.is_ok());
/// # Ok(()) }
/// ```
pub fn check<'a, F: Replies>(cache: &Cache, connection: &'a mut impl Bare<F>) -> F::Reply<'a, Report> {
    let cache = cache.clone();
    let executor: &mut dyn SqlExecutor<_> = connection.as_plain();
    F::reply(async move { Ok(Precompiled::check(cache, executor, F::IO_MODE).await) })
}

pub(crate) async fn check_all<DB: Backend>(cache: Cache, mut db: &mut dyn SqlExecutor<DB>, io_mode: IoMode) -> Report {
    let mut report = Report::default();
    if let Err(error) = database::check(&cache, &mut db, DB::DIALECT, io_mode, &mut report).await {
        let problem = format!("the database could not be inspected: {}", error.cause());
        report.error(
            Topic::Session,
            problem,
            "see that it is up, and run this on a connection outside any transaction",
        );
    }
    stores::check(&cache, io_mode, &mut report).await;
    report
}
