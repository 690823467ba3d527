//! The fetch of one query: from the local tier, or else in one round, after a round for each step of its joins.

use std::sync::Arc;
use std::time::Duration;

use super::admission::{Admitted, admit, count, report, tier_of};
use super::joins::{Joins, ProbeRead, read_hint};
use super::marks::{Locator, Period};
use super::probe::Found;
use super::recent;
use super::rows::{Decoded, Decoder, Outcome, QueryBuffer, Reader, encoding_of, revive};
use super::shape::uncached_keyspace;
use super::statement::Statement;
use crate::database::{Backend, ReplayedRow};
use crate::entry::{Keyspace, Lookup, Mode, Scope, Ticket};
use crate::error::{Error, Result};
use crate::inspect::CacheUse;
use crate::key::Values;
use crate::loader::{Context, DynSource, FetchPlan, Job, Jobs, Options, Rounds, TierUse, Trust, drive};
use crate::local::{FillToken, LocalKey, Offer, Tier};
use crate::stats::Count;
use crate::tally::Answered;

/// A tier that counts its entries and not their bytes takes no larger result than this.
const LARGEST_LOCAL_RESULT: usize = 64 << 10;

/// The cache of hints is bounded by their number and not their size, so a hint of more bytes than this is not kept.
const LONGEST_HINT: usize = 2 << 10;

/// A statement that may use the cache, while it is being fetched.
struct CachedFetch {
    admitted: Admitted,
    local_key: Option<LocalKey>,
    /// How its entries are read in the store. `None` if they are not.
    mode: Option<Mode>,
    fills_tier: bool,
    joins: Joins,
    /// What its probes found the last time in this process.
    last_found: Vec<Option<Found>>,
    /// The tickets of the probes that the statement depends on, each taken before its probe was read.
    tickets: Vec<Ticket>,
}

/// The round that a query is waiting for.
struct PendingRound {
    keyspace: &'static Keyspace,
    mode: Option<Mode>,
    fills_tier: bool,
    probes: Vec<(ProbeRead, Option<Ticket>)>,
    /// The statement's own entry. A round that has both this and probes is speculative: it assumes that the probes will
    /// find what they found the last time.
    own: Option<[(usize, Lookup); 1]>,
    /// Set if the rows are to be kept in the local tier.
    fill_token: Option<FillToken>,
}

impl PendingRound {
    fn new(keyspace: &'static Keyspace, mode: Option<Mode>, fills_tier: bool) -> Self {
        Self { keyspace, mode, fills_tier, probes: Vec::new(), own: None, fill_token: None }
    }
}

/// How the fetch of a statement begins.
enum Start {
    /// With this round, or with none if none is needed.
    Now(Option<Box<PendingRound>>),
    /// The local tier can be asked once this process's pending writes are expired.
    AfterWait,
}

/// The plan for fetching one statement's rows.
pub(super) struct QueryPlan<DB, R> {
    buffer: QueryBuffer<DB, R>,
    /// If the statement cannot use the cache, the plan does nothing, and the caller runs the statement itself.
    leaves_uncached: bool,
    fetch: Option<Box<CachedFetch>>,
    pending: Option<Box<PendingRound>>,
}

impl<DB: Backend, R: Reader<DB>> QueryPlan<DB, R> {
    pub(super) fn new(statement: Statement<DB>, reader: R) -> Self {
        let buffer = QueryBuffer::new(Arc::new(statement), reader);
        Self { buffer, leaves_uncached: false, fetch: None, pending: None }
    }
}

impl<DB: Backend, R: Reader<DB>> Rounds<DB> for QueryPlan<DB, R> {
    fn advance(&mut self, context: &mut Context<'_, DB>) -> Result<bool> {
        let QueryBuffer { statement, is_cached, outcome, reader } = &mut self.buffer;
        let mut progress = Progress { statement, outcome, decoder: reader.decoder(), context };
        self.pending = match self.pending.take() {
            Some(pending) => progress.take_round(*pending, self.fetch.as_deref_mut())?.map(Box::new),
            None if progress.outcome.is_known => None,
            None => match progress.start(self.leaves_uncached, &mut self.fetch) {
                Start::Now(round) => round,
                Start::AfterWait => return Ok(true),
            },
        };
        *is_cached = self.fetch.is_some();
        Ok(self.pending.is_some())
    }

    fn jobs<'a>(&'a mut self, jobs: &mut Jobs<'a, DB>) {
        let Some(pending) = self.pending.as_deref_mut() else { return };
        let PendingRound { keyspace, mode, fills_tier, .. } = *pending;
        let mut add =
            |lookups, buffer| jobs.push(Job { keyspace, mode, fills_tier, needs_own_query: true, lookups, buffer });
        pending.probes.iter_mut().for_each(|(read, _)| add(&read.lookups[..], &mut read.buffer as _));
        if let Some(own) = &pending.own {
            add(own, &mut self.buffer);
        }
    }
}

impl<DB: Backend, U: Send> FetchPlan<DB, Vec<U>> for QueryPlan<DB, Decoded<DB, U>> {
    fn finish(&mut self) -> Result<Vec<U>> {
        Ok(std::mem::take(&mut self.buffer.reader.values))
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
    /// Checks that the statement may be cached, and tries the local tier.
    #[inline(never)]
    fn start(&mut self, leaves_uncached: bool, fetch: &mut Option<Box<CachedFetch>>) -> Start {
        let Context { source, cache, .. } = *self.context;
        let Ok(admitted) = admit(self.statement, source).inspect_err(|refusal| report(refusal, self.statement, cache))
        else {
            if leaves_uncached {
                cache.entries().shared.meter.count(Count::Bypass, "", 1);
            }
            return Start::Now((!leaves_uncached).then(|| Box::new(self.uncached_round(uncached_keyspace()))));
        };
        let Admitted { shape, bound, permit } = &admitted;
        let keyspace = shape.keyspace;
        let tier = tier_of(shape, cache);
        let tier_use = tier.map(|tier| self.context.tier_use(tier, keyspace));
        if tier_use == Some(TierUse::AfterWait) {
            return Start::AfterWait;
        }
        let local_key = (tier.is_some() || !shape.probes.is_empty()).then(|| {
            let bytes = [&shape.id.to_le_bytes()[..], &bound.spelled].concat();
            LocalKey::of_bytes(cache.partition(permit.scope), keyspace, &bytes)
        });
        let local_key = local_key.flatten();
        if tier_use == Some(TierUse::Allowed)
            && let Some(found) =
                tier.zip(local_key.as_ref()).and_then(|(tier, key)| tier.get(key, keyspace.model, stored_rows))
            && self.accept(&found.value)
        {
            count(Answered::Hit, self.statement, cache);
            return Start::Now(None);
        }

        let fills = permit.cache_use == CacheUse::Fill;
        let passes_through = tier.is_some_and(|tier| tier.options.pass_through);
        let uses_store = cache.entries().may_store(keyspace) && !passes_through;
        let fills_tier = fills && tier.is_some() && local_key.is_some();
        let follows_joins = !shape.probes.is_empty() && (uses_store || (fills_tier && !passes_through));
        let hint = local_key.as_ref().filter(|_| follows_joins).and_then(|key| cache.hints().get(key));
        let last_found = hint.map_or_else(Vec::new, |hint| read_hint(&hint));
        let joins = match follows_joins {
            true => Joins::new(shape, self.statement.typed_values(), &last_found),
            false => Joins::default(),
        };
        let mode = uses_store.then_some(if fills { Mode::Fill } else { Mode::ReadOnly });
        let has_tier = tier.is_some();
        let fetch = fetch.insert(Box::new(CachedFetch {
            admitted,
            local_key,
            mode,
            fills_tier,
            joins,
            last_found,
            tickets: Vec::new(),
        }));
        // After a miss in a local tier, the entry has most likely been expired, so a speculative round would be wasted.
        let is_worth_guessing = uses_store && !has_tier && !fetch.last_found.is_empty() && !cache.has_private_stores();
        let guess = is_worth_guessing.then(|| self.guessing_round(fetch)).flatten();
        Start::Now(Some(Box::new(guess.unwrap_or_else(|| self.next_round(fetch)))))
    }

    fn uncached_round(&self, keyspace: &'static Keyspace) -> PendingRound {
        let lookup = self.context.cache.entries().locator(keyspace).lookup(Values::new(), Scope::NONE);
        PendingRound { own: Some([(0, lookup)]), ..PendingRound::new(keyspace, None, false) }
    }

    fn locator<'a>(&'a self, admitted: &'a Admitted) -> Locator<'a> {
        Locator { shape: &admitted.shape, entries: self.context.cache.entries(), scope: admitted.permit.scope }
    }

    /// The statement's own entry, and for how long an answer that is read now may be served.
    fn own_lookup(&self, fetch: &CachedFetch) -> (Lookup, Duration) {
        let Admitted { shape, bound, .. } = &fetch.admitted;
        let (marks, seed) = fetch.joins.dependencies(bound, shape);
        let mut lookup = self.locator(&fetch.admitted).lookup(&self.statement.text.sql, &bound.spelled, &marks, seed);
        let Some(max_age) = self.statement.text.max_age else { return (lookup, Duration::MAX) };
        let period = Period::at(self.context.cache.entries().shared.clock.wall(), max_age, &lookup);
        lookup.seed ^= period.number;
        (lookup, period.time_left)
    }

    /// A speculative round, which reads every probe and the statement's entry at once, assuming that the probes find
    /// what they found the last time. If they do, a hit takes one round trip.
    fn guessing_round(&self, fetch: &mut CachedFetch) -> Option<PendingRound> {
        let mut assumed = fetch.joins.clone();
        let reads = assumed.assume(&fetch.last_found, &fetch.admitted.bound, self.locator(&fetch.admitted))?;
        fetch.joins = assumed;
        Some(PendingRound {
            probes: reads.into_iter().map(|read| (read, None)).collect(),
            own: Some([(0, self.own_lookup(fetch).0)]),
            ..PendingRound::new(fetch.admitted.shape.keyspace, Some(Mode::Peek), false)
        })
    }

    fn next_round(&self, fetch: &mut CachedFetch) -> PendingRound {
        let cache = self.context.cache;
        let (entries, keyspace) = (cache.entries(), fetch.admitted.shape.keyspace);
        let mut round = PendingRound::new(keyspace, fetch.mode, fetch.fills_tier);
        let reads = fetch.joins.next_reads(&fetch.admitted.bound, self.locator(&fetch.admitted));
        if !reads.is_empty() {
            // A probe that is loaded but not stored gets a new version, which no stored entry can match. So a read-only
            // fetch does not load probes.
            round.mode = fetch.mode.map(|mode| if mode.fills() { mode } else { Mode::Peek });
            for read in reads {
                let ticket = fetch.fills_tier.then(|| entries.ticket(keyspace, &read.lookups[0].1));
                round.probes.push((read, ticket));
            }
            return round;
        }
        let hint = Some(fetch.joins.hint()).filter(|hint| (1..=LONGEST_HINT).contains(&hint.len()));
        if let Some((key, hint)) = fetch.local_key.as_ref().zip(hint) {
            cache.hints().insert(key.clone(), hint.into());
        }
        let (lookup, life) = self.own_lookup(fetch);
        let fill_token = |key| FillToken::take(entries, keyspace, &lookup, key).narrowed(&fetch.tickets, life);
        round.fill_token = fetch.local_key.clone().filter(|_| fetch.fills_tier).map(fill_token);
        round.own = Some([(0, lookup)]);
        round
    }

    /// Processes the results of a round that has run, and returns the next round, if one is needed.
    #[inline(never)]
    fn take_round(&mut self, round: PendingRound, fetch: Option<&mut CachedFetch>) -> Result<Option<PendingRound>> {
        let is_guess = round.mode == Some(Mode::Peek) && round.own.is_some();
        let fetch = match fetch {
            Some(fetch) if is_guess => {
                if self.outcome.is_known && round.probes.iter().all(|(read, _)| fetch.joins.is_confirmed_by(read)) {
                    count(Answered::Hit, self.statement, self.context.cache);
                    return Ok(None);
                }
                *self.outcome = Outcome::default();
                fetch.joins = Joins::new(&fetch.admitted.shape, self.statement.typed_values(), &fetch.last_found);
                fetch
            }
            Some(fetch) if round.own.is_none() && self.context.failure.is_none() => {
                for (mut read, ticket) in round.probes {
                    // A connection with other settings may have found other rows.
                    let Some(found) = read.buffer.found.take().filter(|_| self.context.trust == Trust::Trusted) else {
                        return Ok(Some(self.uncached_round(round.keyspace)));
                    };
                    if fetch.joins.take(&fetch.admitted.shape, &read, found) {
                        fetch.tickets.extend(ticket);
                    }
                }
                fetch
            }
            fetch => return self.finish(round, fetch.as_deref()).map(|()| None),
        };
        Ok(Some(self.next_round(fetch)))
    }

    fn finish(&mut self, round: PendingRound, fetch: Option<&CachedFetch>) -> Result<()> {
        let cache = self.context.cache;
        let tier = fetch.and_then(|fetch| tier_of(&fetch.admitted.shape, cache));
        if !self.outcome.is_known {
            let local_key = fetch.and_then(|fetch| fetch.local_key.as_ref());
            let last_known = tier.zip(local_key).and_then(|(tier, key)| tier.last_known(key, stored_rows));
            let Some((_, age)) = last_known.filter(|(payload, _)| self.accept(payload)) else {
                return Err(self.context.failure.take().unwrap_or(Error::NotFound));
            };
            cache.entries().shared.meter.count(Count::StaleAnswer, round.keyspace.model, 1);
            self.context.stale_age = self.context.stale_age.max(Some(age));
            return Ok(());
        }
        if let Some(refusal) = fetch.and_then(|_| self.outcome.excess(cache.entries().shared.settings.value_limit)) {
            report(&refusal, self.statement, cache);
        } else if fetch.is_some() {
            count(if self.outcome.is_loaded { Answered::Miss } else { Answered::Hit }, self.statement, cache);
        }
        let Some(payload) = self.outcome.storable().filter(|_| self.context.trust == Trust::Trusted) else {
            return Ok(());
        };
        let is_fit = |tier: &&Tier| match tier.stands_for_store() {
            true => round.keyspace.stores(encoding_of(payload)),
            false => payload.len() <= LARGEST_LOCAL_RESULT,
        };
        if let Some((tier, fill_token)) = tier.filter(is_fit).zip(round.fill_token) {
            let value = Box::new(StoredRows::from(payload));
            tier.put(fill_token, Offer { value, bytes: payload.len() + 32, written: self.outcome.written });
        }
        // An answer under `cache_for` may legitimately differ from the database's, so it is not audited.
        let is_audited =
            self.outcome.is_loaded && round.mode == Some(Mode::Fill) && self.statement.text.max_age.is_none();
        if let Some([(_, lookup)]) = round.own.filter(|_| is_audited) {
            recent::note(cache, lookup, self.statement);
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

/// The rows of `statement`, read through the cache. `None` if the connection has to run the statement in the ordinary
/// way.
pub(crate) async fn replay<DB: Backend>(
    source: &dyn DynSource<DB>,
    statement: Statement<DB>,
) -> Result<Option<Vec<ReplayedRow<DB>>>> {
    let mut plan = QueryPlan { leaves_uncached: true, ..QueryPlan::new(statement, ()) };
    drive(source, &mut plan, Options::default()).await?;
    Ok(plan.buffer.outcome.payload.as_deref().and_then(revive))
}
