//! Runs a plan, round by round.

use std::time::{Duration, Instant};

use tracing::Instrument;

use super::round::{Jobs, Trust};
use super::{DynSource, PendingWrites};
use crate::cache::Cache;
use crate::database::Backend;
use crate::entry::Keyspace;
use crate::entry::Lease;
use crate::error::{Error, Result};
use crate::io_mode::BoxFuture;
use crate::stats::{Meter, Sample};

/// What a plan is told between its rounds.
pub struct Context<'a, DB> {
    pub(crate) source: &'a dyn DynSource<DB>,
    pub(crate) cache: &'a Cache,
    /// This process's writes that were not yet expired when the fetch began.
    pending_writes: Option<PendingWrites>,
    /// Whether the values of the last round may be kept.
    pub(crate) trust: Trust,
    /// Why the last round failed, if the caller takes last known values in place of an error.
    pub(crate) failure: Option<Error>,
    /// The age of the oldest stale value that the plan has used.
    pub(crate) stale_age: Option<Duration>,
}

impl<DB> Context<'_, DB> {
    /// Whether the local tier must be skipped for `keyspace`. Its entries are then read in a round, which first waits
    /// for pending writes to be expired.
    #[inline]
    pub(crate) fn is_held_up(&self, keyspace: &Keyspace) -> bool {
        self.pending_writes.as_ref().is_some_and(|pending_writes| pending_writes.bar_tier(keyspace))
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
        match source.checkout().await {
            Ok(mut checkout) => checkout.connection().recheck().await,
            // The round will fail to get a connection too, and the plan then falls back on last known values.
            Err(_) if options.or_stale => {}
            Err(error) => return Err(error),
        }
    }
    let mut context = Context {
        source,
        cache,
        pending_writes: PendingWrites::of(source, cache),
        trust: Trust::Trusted,
        failure: None,
        stale_age: None,
    };
    while plan.advance(&mut context)? {
        let mut jobs = Jobs::new();
        plan.jobs(&mut jobs);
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
