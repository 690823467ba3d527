//! What a worker needs of the source that it works for.

use std::sync::Arc;

use diesel::QueryResult;

use super::{CatalogDigest, Pulse};
use crate::capture::barrier::Barrier;
use crate::capture::feed::{ConfirmedRows, Feed, Pass, Quiet};
use crate::database::Backend;
use crate::entry::Entries;
use crate::error::Result;
use crate::io_mode::BoxFuture;
use crate::policy::Policy;

/// A source, as its worker sees it.
pub(crate) trait Host: Send + Sync {
    fn entries(&self) -> &Entries;

    fn policy(&self) -> &Policy;

    /// Whether other processes use the same stores.
    fn shares_stores(&self) -> bool;

    /// `None` until the source has passed its first inspection, and always without capture.
    fn barrier(&self) -> Option<&Arc<Barrier>>;

    fn connect(&self) -> BoxFuture<'_, Result<Box<dyn Link + '_>>>;

    /// Whether the worker may keep a connection borrowed from the pool for now. `None` if the worker opens its own.
    fn can_spare_connection(&self) -> Option<bool>;

    fn needs_check(&self) -> bool;

    fn ask_for_check(&self);

    /// What other processes may rely on in place of their own checks and inspections.
    fn catalog_digest(&self) -> CatalogDigest;

    /// Counts the database as just checked if `theirs`, another process's digest, confirms what this source knows.
    /// Returns whether it does.
    fn rely_on(&self, theirs: CatalogDigest) -> bool;

    /// Leaves in the store what a process needs in order to start while the database is down.
    fn post_scope(&self) -> BoxFuture<'_, ()>;
}

/// A worker's connection. Each wait for the database is recorded in the `pulse` that the method is given.
pub(crate) trait Link: Send {
    /// The name that identifies this connection's outbox, and the rows of that outbox which are ready to be deleted.
    fn outbox(&mut self) -> (Option<String>, Arc<ConfirmedRows>);

    fn is_on_standby(&mut self) -> bool;

    /// Checks the database if that is due.
    fn check<'a>(&'a mut self, pulse: &'a Pulse) -> BoxFuture<'a, ()>;

    /// Runs `chore` on the database's feed.
    fn work<'a>(&'a mut self, pulse: &'a Pulse, chore: Chore<'a>) -> BoxFuture<'a, Result<()>>;
}

/// One operation of a worker on the feed, with the place for its result.
pub(crate) enum Chore<'a> {
    Pass(&'a Barrier, &'a mut Pass),
    Delete(&'a mut Quiet, &'a mut QueryResult<()>),
    /// Counts the rows of an outbox. With a log, the pass knows how many it has left.
    CountBacklog(&'a mut u64),
}

impl Chore<'_> {
    pub(crate) async fn run<DB: Backend>(self, feed: &mut Feed<'_, DB>) -> QueryResult<()> {
        match self {
            Self::Pass(barrier, pass) => barrier.pass(feed, pass, None, usize::MAX).await?,
            Self::Delete(quiet, deleted) => *deleted = feed.delete_as_relay(quiet).await,
            Self::CountBacklog(rows) if feed.log.is_none() => *rows = feed.backlog().await?,
            Self::CountBacklog(_) => {}
        }
        Ok(())
    }
}
