//! The fetch of one query: from the local tier, or else in one round.

use std::sync::Arc;

use super::admission::{Admitted, admit, report, tier_of};
use super::recent;
use super::rows::{Decoded, Decoder, Outcome, QueryBuffer, Reader, encoding_of, revive};
use super::shape::{Shape, uncached_keyspace};
use super::statement::Statement;
use crate::database::{Backend, ReplayedRow};
use crate::entry::{Keyspace, Lookup, Mode, Scope};
use crate::error::{Error, Result};
use crate::inspect::CacheUse;
use crate::key::Values;
use crate::loader::{Context, DynSource, FetchPlan, Job, Jobs, Options, ResultBuffer, Rounds, Trust, drive};
use crate::local::{FillToken, LocalKey, Offer, Tier};
use crate::stats::Count;

/// A tier that counts its entries and not their bytes takes no larger result than this.
const LARGEST_LOCAL_RESULT: usize = 64 << 10;

/// The round that a query is waiting for.
struct PendingRound {
    keyspace: &'static Keyspace,
    mode: Option<Mode>,
    lookups: [(usize, Lookup); 1],
    shape: Option<Arc<Shape>>,
    local_key: Option<LocalKey>,
    /// Set if the rows are to be kept in the local tier.
    fill_token: Option<FillToken>,
}

/// The plan for fetching one statement's rows.
pub(super) struct QueryPlan<DB, R> {
    buffer: QueryBuffer<DB, R>,
    /// The caller runs a statement itself if it cannot use the cache.
    leaves_uncached: bool,
    pending: Option<PendingRound>,
}

impl<DB: Backend, R: Reader<DB>> QueryPlan<DB, R> {
    pub(super) fn new(statement: Statement<DB>, reader: R) -> Self {
        Self { buffer: QueryBuffer::new(Arc::new(statement), reader), leaves_uncached: false, pending: None }
    }
}

impl<DB: Backend, R: Reader<DB>> Rounds<DB> for QueryPlan<DB, R> {
    fn advance(&mut self, context: &mut Context<'_, DB>) -> Result<bool> {
        let QueryBuffer { statement, is_cached, outcome, reader } = &mut self.buffer;
        let mut progress = Progress { statement, outcome, decoder: reader.decoder(), context };
        if let Some(pending) = self.pending.take() {
            progress.finish(pending)?;
        } else if !progress.outcome.is_known {
            self.pending = progress.start(self.leaves_uncached);
            *is_cached = self.pending.as_ref().is_some_and(|pending| pending.shape.is_some());
        }
        Ok(self.pending.is_some())
    }

    fn jobs<'a>(&'a mut self, jobs: &mut Jobs<'a, DB>) {
        jobs.extend(self.pending.as_ref().map(|pending| pending.job(&mut self.buffer)));
    }
}

impl<DB: Backend, U: Send> FetchPlan<DB, Vec<U>> for QueryPlan<DB, Decoded<DB, U>> {
    fn finish(&mut self) -> Result<Vec<U>> {
        Ok(std::mem::take(&mut self.buffer.reader.values))
    }
}

impl PendingRound {
    fn job<'a, DB>(&'a self, buffer: &'a mut dyn ResultBuffer<DB>) -> Job<'a, DB> {
        let Self { keyspace, mode, lookups, fill_token, .. } = self;
        Job { keyspace, mode: *mode, fills_tier: fill_token.is_some(), needs_own_query: true, lookups, buffer }
    }
}

/// A [`QueryPlan`] without the type of its rows, so that its steps are compiled once for each backend.
struct Progress<'p, 'c, DB: Backend> {
    statement: &'p Arc<Statement<DB>>,
    outcome: &'p mut Outcome,
    decoder: Option<&'p mut dyn Decoder<DB>>,
    context: &'p mut Context<'c, DB>,
}

impl<DB: Backend> Progress<'_, '_, DB> {
    /// `None` if no round is needed.
    #[inline(never)]
    fn start(&mut self, leaves_uncached: bool) -> Option<PendingRound> {
        let Context { source, cache, .. } = *self.context;
        let entries = cache.entries();
        let admitted = admit(self.statement, source).inspect_err(|refusal| report(refusal, self.statement, cache));
        let Ok(Admitted { shape, bound, permit }) = admitted else {
            let keyspace = uncached_keyspace();
            if leaves_uncached {
                entries.shared.meter.count(Count::Bypass, keyspace.model, 1);
                return None;
            }
            let lookups = [(0, entries.locator(keyspace).lookup(Values::new(), Scope::NONE))];
            return Some(PendingRound {
                keyspace,
                mode: None,
                lookups,
                shape: None,
                local_key: None,
                fill_token: None,
            });
        };

        let keyspace = shape.keyspace;
        let tier = tier_of(&shape, cache);
        let local_key = tier.and_then(|_| {
            let bytes = [&shape.id.to_le_bytes()[..], &bound.spelled_binds].concat();
            LocalKey::of_bytes(cache.partition(permit.scope), keyspace, &bytes)
        });
        if !self.context.is_held_up(keyspace)
            && let Some(found) =
                tier.zip(local_key.as_ref()).and_then(|(tier, key)| tier.get(key, keyspace.model, stored_rows))
            && self.accept(&found.value)
        {
            return None;
        }
        let lookup = bound.lookup(&self.statement.text.sql, &shape, entries, permit.scope);
        let fills = permit.cache_use == CacheUse::Fill;
        let uses_store = entries.may_store(keyspace) && !tier.is_some_and(|tier| tier.options.pass_through);
        Some(PendingRound {
            keyspace,
            mode: uses_store.then_some(if fills { Mode::Fill } else { Mode::ReadOnly }),
            fill_token: local_key.clone().filter(|_| fills).map(|key| FillToken::take(entries, keyspace, &lookup, key)),
            lookups: [(0, lookup)],
            shape: Some(shape),
            local_key,
        })
    }

    #[inline(never)]
    fn finish(&mut self, pending: PendingRound) -> Result<()> {
        let cache = self.context.cache;
        let tier = pending.shape.as_ref().and_then(|shape| tier_of(shape, cache));
        if !self.outcome.is_known {
            let last_known =
                tier.zip(pending.local_key.as_ref()).and_then(|(tier, key)| tier.last_known(key, stored_rows));
            let Some((_, age)) = last_known.filter(|(payload, _)| self.accept(payload)) else {
                return Err(self.context.failure.take().unwrap_or(Error::NotFound));
            };
            cache.entries().shared.meter.count(Count::StaleAnswer, pending.keyspace.model, 1);
            self.context.stale_age = self.context.stale_age.max(Some(age));
            return Ok(());
        }
        if let Some(refusal) =
            self.outcome.excess(cache.entries().shared.settings.value_limit).filter(|_| pending.shape.is_some())
        {
            report(&refusal, self.statement, cache);
        }
        let Some(payload) = self.outcome.storable().filter(|_| self.context.trust == Trust::Trusted) else {
            return Ok(());
        };
        let is_fit = |tier: &&Tier| match tier.stands_for_store() {
            true => pending.keyspace.stores(encoding_of(payload)),
            false => payload.len() <= LARGEST_LOCAL_RESULT,
        };
        if let Some((tier, fill_token)) = tier.filter(is_fit).zip(pending.fill_token) {
            let value = Box::new(StoredRows::from(payload));
            tier.put(fill_token, Offer { value, bytes: payload.len() + 32, written: self.outcome.written });
        }
        if self.outcome.is_loaded && pending.mode == Some(Mode::Fill) {
            recent::note(cache, &pending.lookups[0].1.key, self.statement);
        }
        Ok(())
    }

    fn accept(&mut self, payload: &[u8]) -> bool {
        self.outcome.accept_kept(payload, self.decoder.as_mut().map(|decoder| &mut **decoder as _))
    }
}

/// What a tier holds for a query. It is shared, so that the rows are decoded outside the tier's lock.
type StoredRows = Arc<[u8]>;

fn stored_rows(kept: &StoredRows) -> Option<StoredRows> {
    Some(kept.clone())
}

/// The rows of `statement`, by way of the cache. `None` if the connection has to run it in the ordinary way.
pub(crate) async fn replay<DB: Backend>(
    source: &dyn DynSource<DB>,
    statement: Statement<DB>,
) -> Result<Option<Vec<ReplayedRow<DB>>>> {
    let mut plan = QueryPlan { leaves_uncached: true, ..QueryPlan::new(statement, ()) };
    drive(source, &mut plan, Options::default()).await?;
    Ok(plan.buffer.outcome.payload.as_deref().and_then(revive))
}
