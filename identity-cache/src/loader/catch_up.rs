//! Making a fetch wait for the writes that this process's plain connections have committed before it.

use std::time::{Duration, Instant};

use diesel::QueryResult;

use super::DynSource;
use crate::cache::{Cache, confirmed};
use crate::capture::feed::{Pass, TransactionContext};
use crate::database::Backend;
use crate::error::{Error, Result, cause};
use crate::inspect::SourceState;
use crate::session::SessionConnection;

/// A fetch reads this many pages of the outbox at most, and then reads the database.
const FETCH_PAGES: usize = 8;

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
            if !drained.covers(last)
                && let Err(error) = conn.drain_outbox(FETCH_PAGES).await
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
        let (pass, covered) = conn.drain_outbox(usize::MAX).await?;
        confirmed(pass.left == 0 || !cache.entries().shared.router.any_down())?;
        if covered.is_some() {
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
    async fn drain_outbox(&mut self, most_pages: usize) -> QueryResult<(Pass, Option<u64>)> {
        let drained = self.session.source.drained.clone();
        let owed = self.session.cache.commits().owed_by(&drained);
        let mut progress = std::mem::take(&mut *drained.progress.lock());
        let context = self.feed_context();
        let may_delete = !drained.has_relay();
        self.save_diagnostics(may_delete).await;
        let entered = self.enter(self.session_override()).await;
        let mut feed = context.on(self.executor, &mut self.session.cleanup_sql);
        let passed = async {
            entered?;
            feed.cover(owed, &mut progress, most_pages).await
        }
        .await;
        if passed.is_ok() && may_delete {
            feed.delete_without_relay(&mut progress).await;
        }
        self.clean_up().await;
        *drained.progress.lock() = progress;
        drained.passed(passed.as_ref().ok().and_then(|(_, covered)| *covered));
        passed
    }
}
