//! Taking a fetch through the barrier, behind the writes that this process has committed before it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use diesel::QueryResult;
use smallvec::SmallVec;

use super::DynSource;
use crate::cache::{Cache, confirmed};
use crate::capture::barrier::{Barrier, Debt};
use crate::capture::feed::{Pass, TransactionContext};
use crate::database::Backend;
use crate::entry::Keyspace;
use crate::error::{Error, Result, cause};
use crate::session::SessionConnection;

/// A fetch reads this many pages of the outbox at most, and then reads the database.
const MOST_PAGES: usize = 8;

/// The commits that were not yet expired when a fetch began. It need not see any later one.
#[derive(Default)]
pub(crate) struct Arrears {
    /// Each barrier that is behind, with its last commit.
    behind: SmallVec<[(Arc<Barrier>, u64); 1]>,
    /// The source has never reached its database, so there is no telling what this process has written there.
    is_in_doubt: bool,
}

impl Arrears {
    #[inline]
    pub(crate) fn of<DB>(source: &dyn DynSource<DB>, cache: &Cache) -> Option<Self> {
        if !cache.barriers().is_in_use() {
            return None;
        }
        let state = source.state()?;
        let behind = |barrier: &Arc<Barrier>| {
            let last = barrier.last();
            (!barrier.covers(last)).then(|| (barrier.clone(), last))
        };
        let behind: SmallVec<_> = match state.barrier.get() {
            _ if cache.is_for_replica() || state.home.get().is_some_and(|home| home.standby) => {
                cache.barriers().all().iter().filter(|primary| primary.has_worker()).filter_map(behind).collect()
            }
            Some(own) => behind(own).into_iter().collect(),
            None => return cache.barriers().has_commits().then(|| Self { is_in_doubt: true, ..Self::default() }),
        };
        (!behind.is_empty()).then_some(Self { behind, is_in_doubt: false })
    }

    /// Whether the entries of `keyspace` cannot be used without [`catch_up`](Self::catch_up).
    pub(crate) fn hold_up(&self, keyspace: &Keyspace) -> bool {
        self.is_in_doubt || self.debts(&[keyspace]).any(|(barrier, debt)| !barrier.needs_no_wait(debt))
    }

    fn debts<'a>(&'a self, keyspaces: &'a [&Keyspace]) -> impl Iterator<Item = (&'a Arc<Barrier>, Debt)> {
        self.behind.iter().map(|(barrier, last)| (barrier, barrier.debt(keyspaces).up_to(*last)))
    }

    /// Has workers begin the passes that `keyspaces` wait for. Returns whether that leaves the fetch idle.
    pub(crate) fn ask_workers<DB>(&self, source: &dyn DynSource<DB>, keyspaces: &[&Keyspace]) -> bool {
        let mut is_idle = false;
        for (barrier, debt) in self.debts(keyspaces).filter(|(barrier, _)| !passes_itself(source, barrier)) {
            is_idle |= barrier.ask_for_pass(debt);
        }
        is_idle
    }

    /// Has the commits expired that bear on `keyspaces`, and says whether they are. If not, the fetch must read the
    /// database.
    pub(crate) async fn catch_up<DB: Backend>(&self, source: &dyn DynSource<DB>, keyspaces: &[&Keyspace]) -> bool {
        for (barrier, debt) in self.debts(keyspaces) {
            let passes_itself = passes_itself(source, barrier);
            if passes_itself && !barrier.needs_no_wait(debt) && !pass_for(source, barrier, debt).await {
                return false;
            }
            if !passes_itself || barrier.has_relay() {
                barrier.wait_for(debt, source.io_mode()).await;
            }
            if !barrier.covers_succeeded(debt) {
                return false;
            }
        }
        !self.is_in_doubt
    }
}

/// A connection in hand makes its own pass, since the relay may be waiting for that very connection.
fn passes_itself<DB>(source: &dyn DynSource<DB>, barrier: &Arc<Barrier>) -> bool {
    let own = source.state().and_then(|state| state.barrier.get());
    own.is_some_and(|own| Arc::ptr_eq(own, barrier)) && !(source.is_pool() && barrier.has_relay())
}

/// Makes a pass on one of the source's connections. Returns `false` if that is inside a transaction.
async fn pass_for<DB: Backend>(source: &dyn DynSource<DB>, barrier: &Barrier, debt: Debt) -> bool {
    let Ok(mut checkout) = source.checkout().await else {
        barrier.pass_failed();
        return true;
    };
    let mut conn = checkout.connection();
    if conn.session.transactions.context() != Some(TransactionContext::Outside) {
        return false;
    }
    if conn.is_free_for_upkeep()
        && let Err(error) = conn.pass(barrier, Some(debt), MOST_PAGES).await
    {
        tracing::debug!(cause = cause(&error), "a fetch could not read the outbox");
    }
    true
}

/// Whether a write of this process may have changed an entry of `keyspace` that is not yet expired.
#[inline]
pub(crate) fn is_held_up<DB>(source: &dyn DynSource<DB>, cache: &Cache, keyspace: &Keyspace) -> bool {
    Arrears::of(source, cache).is_some_and(|arrears| arrears.hold_up(keyspace))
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
    // A source that has not been admitted caches nothing, but other processes may.
    let own = conn.session.source.barrier.get().cloned();
    let barrier = own.unwrap_or_else(|| cache.barriers().of("", cache.registry()));
    let deadline = Instant::now() + cache.policy().relay_timeout;
    loop {
        let pass = conn.pass(&barrier, None, usize::MAX).await?;
        confirmed(pass.left == 0 || !cache.entries().shared.router.any_down())?;
        if !barrier.has_running_write() {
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
    /// As [`Barrier::pass`], on a connection that the application is using.
    async fn pass(&mut self, barrier: &Barrier, debt: Option<Debt>, most_pages: usize) -> QueryResult<Pass> {
        if barrier.needs_reach() {
            self.recheck().await;
        }
        let context = self.feed_context();
        let may_delete = !barrier.has_relay();
        self.save_diagnostics(may_delete).await;
        let mut passed = self.enter(self.session_override()).await;
        let mut pass = Pass::default();
        pass.upkeep = barrier.callers_upkeep();
        let mut feed = context.on(self.executor, &mut self.session.cleanup_sql);
        match passed {
            Ok(()) => passed = barrier.pass(&mut feed, &mut pass, debt, most_pages).await,
            Err(_) => barrier.pass_failed(),
        }
        if passed.is_ok() && may_delete {
            feed.delete_without_relay().await;
        }
        self.clean_up().await;
        // The outbox may have been replaced by a log.
        passed.inspect_err(|_| self.session.source.ask_for_check()).map(|()| pass)
    }
}
