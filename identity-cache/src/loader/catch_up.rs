//! Making a fetch wait at the barrier until the writes that it must see have been expired from the cache.

use std::sync::Arc;
use std::time::{Duration, Instant};

use diesel::QueryResult;
use smallvec::SmallVec;

use super::{DynSource, Reply, Source, Via};
use crate::cache::{Cache, confirmed};
use crate::capture::barrier::{Barrier, Debt, Position};
use crate::capture::feed::{Pass, TransactionContext};
use crate::database::Backend;
use crate::entry::Keyspace;
use crate::error::{Error, Result, cause};
use crate::front::Replies;
use crate::session::SessionConnection;

/// A fetch reads this many pages of the outbox at most, and then reads the database.
const MOST_PAGES: usize = 8;

/// The commits that were not yet expired when a fetch began: those of this process and, if it lags by more than
/// `max_lag`, those of every client. The fetch need not see any later commit.
#[derive(Default)]
pub(crate) struct PendingWrites {
    behind: SmallVec<[Behind; 1]>,
    /// Writes to the source's database cannot be tracked, so no entry may be used.
    is_in_doubt: bool,
    /// The source is a replica, so an entry may be used only if one of the primaries' barriers in `behind` tracks its
    /// tables.
    needs_primary: bool,
    /// Local tiers may not be used: the database has an outbox, so this process does not see every change. Only a
    /// shared store is kept fresh.
    bars_tiers: bool,
    /// The keyspaces for which the fetch has already waited.
    waited_for: Vec<&'static Keyspace>,
    /// One of those waits failed. The fetch does not wait again, and reads the database for whatever is held up.
    has_waited_in_vain: bool,
}

/// Whether a fetch may use the values that a local tier holds for one keyspace.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TierUse {
    Allowed,
    /// Not until the pending writes are expired.
    AfterWait,
    Barred,
}

/// A barrier that a fetch has to pass.
struct Behind {
    barrier: Arc<Barrier>,
    last_commit: u64,
    /// What the fetch must wait for to stay within `max_lag`, whichever tables it reads.
    lag: Debt,
}

impl PendingWrites {
    #[inline]
    pub(crate) fn of<DB>(source: &dyn DynSource<DB>, cache: &Cache) -> Option<Self> {
        let (barriers, bounds_lag) = (cache.barriers(), cache.policy().max_lag.is_some());
        if !bounds_lag && !barriers.has_commits() && !barriers.is_in_use() {
            return None;
        }
        let state = source.state()?;
        if cache.is_for_replica() || state.home.get().is_some_and(|home| home.standby) {
            return Self::of_replica(cache);
        }
        let Some(own) = state.barrier.get() else {
            return (bounds_lag || barriers.has_commits()).then(|| Self { is_in_doubt: true, ..Self::default() });
        };
        let (last_commit, lag) = (own.last(), own.lag_debt(true));
        if own.covers(last_commit.max(lag.last())) && !own.cannot_bound_lag() {
            return None;
        }
        Some(Self::behind([Behind { barrier: own.clone(), last_commit, lag }], cache))
    }

    fn of_replica(cache: &Cache) -> Option<Self> {
        let needs_primary = cache.policy().max_lag.is_some();
        let primaries = cache.barriers().all().into_iter().filter(|primary| needs_primary || primary.has_worker());
        let all =
            primaries.map(|barrier| Behind { last_commit: barrier.last(), lag: barrier.lag_debt(false), barrier });
        let pending_writes =
            Self::behind(all.filter(|one| needs_primary || !one.barrier.covers(one.last_commit)), cache);
        (needs_primary || !pending_writes.behind.is_empty()).then_some(Self { needs_primary, ..pending_writes })
    }

    fn behind(all: impl IntoIterator<Item = Behind>, cache: &Cache) -> Self {
        let behind = SmallVec::<[Behind; 1]>::from_iter(all);
        let bars_tiers = behind.iter().any(|one| one.barrier.cannot_bound_lag());
        let is_in_doubt = bars_tiers && !cache.entries().shared.router.shares_all_stores();
        Self { behind, is_in_doubt, bars_tiers, ..Self::default() }
    }

    fn doubts(&self, keyspace: &Keyspace) -> bool {
        self.is_in_doubt || (self.needs_primary && !self.behind.iter().any(|one| one.barrier.concerns(keyspace)))
    }

    /// Whether the entries of `keyspace` cannot be used without [`catch_up`](Self::catch_up).
    pub(crate) fn hold_up(&self, keyspace: &Keyspace) -> bool {
        let has_waited = self.waited_for.iter().any(|one| std::ptr::eq(*one, keyspace));
        let is_owed = || self.debts(&[keyspace]).any(|(barrier, debt)| !barrier.needs_no_wait(debt));
        self.doubts(keyspace) || (!has_waited && is_owed())
    }

    pub(crate) fn tier_use(&self, keyspace: &Keyspace) -> TierUse {
        if self.bars_tiers || self.doubts(keyspace) {
            TierUse::Barred
        } else if !self.hold_up(keyspace) {
            TierUse::Allowed
        } else if self.has_waited_in_vain {
            TierUse::Barred
        } else {
            TierUse::AfterWait
        }
    }

    /// As [`catch_up`](Self::catch_up), but remembers the outcome, so that none of `keyspaces` is
    /// [`TierUse::AfterWait`] any longer.
    pub(super) async fn wait_once<DB: Backend>(
        &mut self,
        source: &dyn DynSource<DB>,
        keyspaces: Vec<&'static Keyspace>,
    ) {
        match self.catch_up(source, &keyspaces).await {
            true => self.waited_for.extend(keyspaces),
            false => self.has_waited_in_vain = true,
        }
    }

    fn debts<'a>(&'a self, keyspaces: &'a [&Keyspace]) -> impl Iterator<Item = (&'a Arc<Barrier>, Debt)> {
        self.behind.iter().map(|Behind { barrier, last_commit, lag }| {
            let is_concerned = !self.needs_primary || keyspaces.iter().any(|keyspace| barrier.concerns(keyspace));
            (
                barrier,
                barrier.debt(keyspaces).up_to(*last_commit).and(if is_concerned { *lag } else { Debt::default() }),
            )
        })
    }

    /// Asks the workers to begin the passes that `keyspaces` must wait for. Returns whether the fetch now has a
    /// worker's pass to wait for.
    pub(crate) fn ask_workers<DB>(&self, source: &dyn DynSource<DB>, keyspaces: &[&Keyspace]) -> bool {
        if self.has_waited_in_vain {
            return false;
        }
        let mut is_idle = false;
        for (barrier, debt) in self.debts(keyspaces).filter(|(barrier, _)| !passes_itself(source, barrier)) {
            is_idle |= barrier.ask_for_pass(debt);
        }
        is_idle
    }

    /// Makes or waits for the passes that expire the commits which affect `keyspaces`. Returns false if those commits
    /// may still be unexpired, in which case the fetch must read the database.
    pub(crate) async fn catch_up<DB: Backend>(&self, source: &dyn DynSource<DB>, keyspaces: &[&Keyspace]) -> bool {
        if self.has_waited_in_vain {
            return false;
        }
        for (barrier, debt) in self.debts(keyspaces) {
            let passes_itself = passes_itself(source, barrier);
            let is_in_transaction =
                passes_itself && !barrier.needs_no_wait(debt) && !pass_for(source, barrier, debt).await;
            if is_in_transaction && !barrier.has_relay() {
                return false;
            }
            if !passes_itself || barrier.has_relay() {
                barrier.wait_for(debt, source.io_mode()).await;
            }
            if !barrier.covers_succeeded(debt) {
                return false;
            }
        }
        !self.is_in_doubt && !keyspaces.iter().any(|keyspace| self.doubts(keyspace))
    }
}

/// Whether the fetch runs the pass itself, and does not leave it to a relay. A fetch through a single connection always
/// does for its own database, since the relay may be waiting for that very connection.
fn passes_itself<DB>(source: &dyn DynSource<DB>, barrier: &Arc<Barrier>) -> bool {
    let own = source.state().and_then(|state| state.barrier.get());
    own.is_some_and(|own| Arc::ptr_eq(own, barrier)) && !(source.is_pool() && barrier.has_relay())
}

/// Makes a pass on one of the source's connections. Returns `false` if the connection is inside a transaction.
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

/// Whether a value of `keyspace` that is kept in the process may be stale, because of a change that is not yet applied.
#[inline]
pub(crate) fn is_held_up<DB>(source: &dyn DynSource<DB>, cache: &Cache, keyspace: &Keyspace) -> bool {
    PendingWrites::of(source, cache).is_some_and(|pending_writes| pending_writes.tier_use(keyspace) != TierUse::Allowed)
}

impl Position {
    /// A position that is past every write which was committed before this call, in the database of `source`. It reads
    /// the change log once. If that fails, the position still serves, and costs its receiver a read.
    pub fn current<'a, S: Source>(source: Via<'a, S>) -> Reply<'a, S, Self> {
        let source = source.as_dyn();
        S::Front::reply(async move {
            let Some(barrier) = source.state().and_then(|state| state.barrier.get()) else {
                return Ok(Self::unknown());
            };
            let own = Behind { barrier: barrier.clone(), last_commit: 0, lag: barrier.demand_pass() };
            let has_passed = PendingWrites::behind([own], source.cache()).catch_up(source, &[]).await;
            Ok(if has_passed && !barrier.has_running_write() { barrier.position() } else { Self::unknown() })
        })
    }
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
    // A source that has not passed its first inspection has no barrier and caches nothing, but other processes may have
    // cached these rows.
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
        pass.cursor_posting = barrier.callers_cursor_posting();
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
