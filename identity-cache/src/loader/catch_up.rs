//! Making a fetch wait for the writes that this process's plain connections have committed before it.

use std::time::{Duration, Instant};

use diesel::QueryResult;

use super::DynSource;
use crate::cache::{Cache, confirmed};
use crate::capture::outbox::{Pass, TransactionContext};
use crate::database::Backend;
use crate::error::{Error, Result, cause};
use crate::inspect::SourceState;
use crate::session::SessionConnection;

/// Whether a commit may not yet be expired, so that a fetch must [`catch_up`] before it gets a hit.
#[inline]
pub(crate) fn is_behind<DB>(source: &dyn DynSource<DB>, cache: &Cache) -> bool {
    let commits = cache.commits();
    let last = commits.last();
    last > 0
        && source.state().is_some_and(|state| match is_on_replica(cache, state) {
            true => commits.primaries().iter().any(|primary| !primary.covers(last)),
            false => !state.drained.covers(last),
        })
}

fn is_on_replica(cache: &Cache, state: &SourceState) -> bool {
    cache.is_for_replica() || state.home.get().is_some_and(|home| home.standby)
}

/// Has the commits so far expired, and says whether they are. If not, the fetch must read the database.
///
/// A connection in hand drains the outbox itself, since the relay may be waiting for that very connection. A pool
/// waits a short time for its relay.
pub(crate) async fn catch_up<DB: Backend>(source: &dyn DynSource<DB>) -> bool {
    let cache = source.cache();
    let commits = cache.commits();
    // A failed write is left to the relay if it cannot be drained now. Otherwise the writes that fail in an outage of
    // the database would stop all hits.
    let must_cover = commits.last_succeeded();
    let last = commits.last();
    let Some(state) = source.state() else { return false };
    if is_on_replica(cache, state) {
        let primaries = commits.primaries();
        for primary in &primaries {
            primary.wait_for(last, source.io_mode()).await;
        }
        return primaries.iter().all(|primary| primary.covers(must_cover));
    }

    let drained = &state.drained;
    if drained.is_overdue() && drained.covers(must_cover) {
        return true;
    }
    if !source.is_pool() || !drained.has_relay() {
        let Ok(mut checkout) = source.checkout().await else {
            drained.passed(None);
            return drained.covers(must_cover);
        };
        let mut conn = checkout.connection();
        if conn.session.transactions.context() != Some(TransactionContext::Outside) {
            return false;
        }
        if conn.is_free_for_upkeep() && state.home.get().is_some() {
            let _turn = drained.take_turn(source.io_mode()).await;
            // A backlog of more than a page is left to the relay.
            let most_pages = if drained.has_relay() { 1 } else { usize::MAX };
            if !drained.covers(last)
                && let Err(error) = conn.drain_outbox(most_pages).await
            {
                tracing::debug!(cause = cause(&error), "a fetch could not drain the outbox");
            }
        }
    }
    if drained.has_relay() {
        drained.wait_for(last, source.io_mode()).await;
    }
    drained.covers(must_cover)
}

/// Expires every write that was committed before this call.
pub(crate) async fn settle<DB: Backend>(source: &dyn DynSource<DB>) -> Result<()> {
    let cache = source.cache();
    if !cache.captures() {
        return Ok(());
    }
    let mut checkout = source.checkout().await?;
    let mut conn = checkout.connection();
    if conn.session.transactions.context() != Some(TransactionContext::Outside) {
        return Err(Error::Invalid("`settle` needs a connection that is not inside a transaction".into()));
    }
    let drained = conn.session.source.drained.clone();
    let deadline = Instant::now() + cache.policy().relay_timeout;
    loop {
        let _turn = drained.take_turn(source.io_mode()).await;
        let pass = conn.drain_outbox(usize::MAX).await?;
        confirmed(pass.left == 0 || !cache.entries().shared.router.any_down())?;
        if pass.covered().is_some() {
            return Ok(());
        }
        if Instant::now() >= deadline {
            return Err(Error::Capture(
                "a write of this process is still returning rows, and has not committed".into(),
            ));
        }
        source.io_mode().sleep(Duration::from_millis(5)).await;
    }
}

impl<DB: Backend> SessionConnection<'_, DB> {
    /// One pass over everyone's outbox rows, as a relay makes it.
    async fn drain_outbox(&mut self, most_pages: usize) -> QueryResult<Pass> {
        let drained = self.session.source.drained.clone();
        let mut pass = Pass::covering(self.session.cache.commits().owed_by(&drained));
        let mut progress = std::mem::take(&mut *drained.progress.lock());
        let context = self.drain_context();
        let may_delete = !drained.has_relay();
        self.save_diagnostics(may_delete).await;
        let mut done = self.enter(self.session_override()).await;
        let mut drain = context.on(self.executor, &mut self.session.cleanup_sql);
        for _ in 0..most_pages {
            if done.is_err() || pass.finished {
                break;
            }
            done = drain.relay_page(&mut progress, &mut pass).await;
            if done.is_ok()
                && may_delete
                && let Err(error) = drain.relay_delete_if_many(&mut progress).await
            {
                tracing::warn!(cause = cause(&error), "expired outbox rows could not be deleted");
            }
        }
        self.clean_up().await;
        *drained.progress.lock() = progress;
        drained.passed(pass.covered());
        done.map(|()| pass)
    }
}
