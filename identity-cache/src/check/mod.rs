//! Checking a deployment: its database in `database.rs`, and its stores in `stores.rs`.

mod database;
mod report;
mod stores;

pub use report::{Finding, Report, Severity, Topic};

use crate::cache::Cache;
use crate::database::{Backend, SqlExecutor};
use crate::io_mode::IoMode;

pub(crate) async fn check<DB: Backend>(cache: Cache, mut db: &mut dyn SqlExecutor<DB>, io_mode: IoMode) -> Report {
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
