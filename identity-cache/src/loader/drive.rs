//! Runs a plan, round by round.

use std::time::{Duration, Instant};

use tracing::Instrument;

use super::round::{Jobs, Trust};
use super::{DynSource, PendingWrites, TierUse};
use crate::cache::Cache;
use crate::database::Backend;
use crate::entry::Keyspace;
use crate::entry::Lease;
use crate::error::{Error, Result};
use crate::io_mode::BoxFuture;
use crate::local::Tier;
use crate::stats::{Meter, Sample};

/// What a plan is told between its rounds.
pub struct Context<'a, DB> {
    pub(crate) source: &'a dyn DynSource<DB>,
    pub(crate) cache: &'a Cache,
    /// This process's writes that were not yet expired when the fetch began.
    pending_writes: Option<PendingWrites>,
    /// The keyspaces whose pending writes the plan wants expired before it goes on.
    awaited: Vec<&'static Keyspace>,
    /// Whether the values of the last round may be kept.
    pub(crate) trust: Trust,
    /// Why the last round failed, if the caller takes last known values in place of an error.
    pub(crate) failure: Option<Error>,
    /// The age of the oldest stale value that the plan has used.
    pub(crate) stale_age: Option<Duration>,
}

impl<DB> Context<'_, DB> {
    /// Whether `tier` may answer for `keyspace`. After [`TierUse::AfterWait`] the plan is to ask for another round,
    /// which needs no job, and then to call this again.
    #[inline]
    pub(crate) fn tier_use(&mut self, tier: &Tier, keyspace: &'static Keyspace) -> TierUse {
        match self.pending_writes.as_ref().map_or(TierUse::Allowed, |pending| pending.tier_use(keyspace)) {
            // Such a tier never answers, so a wait would gain nothing.
            TierUse::AfterWait if tier.options.pass_through => TierUse::Barred,
            TierUse::AfterWait => {
                self.awaited.push(keyspace);
                TierUse::AfterWait
            }
            other => other,
        }
    }
}

/// A plan, apart from its result: work that is done in rounds. An index lookup, say, reads ids in its first round
/// and their rows in its second.
pub trait Rounds<DB>: Send {
    /// Takes in the values of the last round, if there was one, and returns whether the plan needs another round.
    fn advance(&mut self, context: &mut Context<'_, DB>) -> Result<bool>;

    /// Adds its jobs for the next round.
    fn jobs<'a>(&'a mut self, jobs: &mut Jobs<'a, DB>);
}

/// How one call differs from the cache's settings.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Options {
    pub(crate) lease: Option<Lease>,
    pub(crate) or_stale: bool,
}

/// As [`drive`], but boxed, for code that is compiled for each model. The caller's future then holds a pointer, and not
/// all of this future's state.
#[inline(never)]
pub(super) fn drive_boxed<'a, DB: Backend>(
    source: &'a dyn DynSource<DB>,
    plan: &'a mut dyn Rounds<DB>,
    options: Options,
) -> BoxFuture<'a, Result<Option<Duration>>> {
    Box::pin(drive(source, plan, options))
}

/// Runs `plan` to its end. Returns the age of the oldest stale value in its result, if there is one.
pub(crate) async fn drive<DB: Backend>(
    source: &dyn DynSource<DB>,
    plan: &mut dyn Rounds<DB>,
    options: Options,
) -> Result<Option<Duration>> {
    let cache = source.cache();
    let own_lease = options.lease.map(|lease| cache.entries().with_lease(lease));
    let entries = own_lease.as_ref().unwrap_or(cache.entries());
    if source.is_check_due() {
        check_database(source, options).await?;
    }
    let mut context = Context {
        source,
        cache,
        pending_writes: PendingWrites::of(source, cache),
        awaited: Vec::new(),
        trust: Trust::Trusted,
        failure: None,
        stale_age: None,
    };
    while plan.advance(&mut context)? {
        if let Some(pending_writes) = context.pending_writes.as_mut().filter(|_| !context.awaited.is_empty()) {
            Box::pin(pending_writes.wait_once(source, std::mem::take(&mut context.awaited))).await;
            // A pass that fails asks for a check, and until then a single connection may not use the cache at all.
            if source.is_check_due() {
                check_database(source, options).await?;
            }
        }
        let mut jobs = Jobs::new();
        plan.jobs(&mut jobs);
        if jobs.is_empty() {
            continue;
        }
        let model = jobs.first().map_or("", |job| job.keyspace.model);
        let began = cfg!(feature = "metrics").then(Instant::now);
        let span = tracing::debug_span!("identity_cache.fetch", model, jobs = jobs.len());
        context.failure =
            match DB::run_round(source, entries, context.pending_writes.as_ref(), &mut jobs).instrument(span).await {
                Ok(trust) => {
                    context.trust = trust;
                    None
                }
                Err(error @ (Error::Database(_) | Error::Connection(_))) if options.or_stale => Some(error),
                Err(error) => return Err(error),
            };
        began.inspect(|began| Meter::sample(Sample::FetchTime(began.elapsed()), model));
    }
    Ok(context.stale_age)
}

async fn check_database<DB: Backend>(source: &dyn DynSource<DB>, options: Options) -> Result<()> {
    match source.checkout().await {
        Ok(mut checkout) => checkout.connection().recheck().await,
        // The round will fail to get a connection too, and the plan then falls back on last known values.
        Err(_) if options.or_stale => {}
        Err(error) => return Err(error),
    }
    Ok(())
}
