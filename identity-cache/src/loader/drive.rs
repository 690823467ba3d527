//! Runs a plan's rounds against the memo, the store and the database.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use smallvec::SmallVec;
use tracing::Instrument;

use super::buffer::ResultBuffer;
use crate::cache::Cache;
use crate::connection::{CacheUse, DynSource, Permit};
use crate::database::Backend;
use crate::entry::{Encoded, Entries, EntryRead, Keyspace, Lease, Lookup, Mode, StoredHead, ValueLoader};
use crate::error::{Error, Result};
use crate::io_mode::BoxFuture;
use crate::key::Value;
use crate::stats::{Count, Meter, Sample};

pub struct Job<'a, DB> {
    pub(super) keyspace: &'static Keyspace,
    /// `None` goes straight to the database.
    pub(super) mode: Option<Mode>,
    pub(super) memoize: bool,
    /// It needs all that its own query returns, which is more than another job could copy to it.
    pub(super) alone: bool,
    /// Each with its slot.
    pub(super) lookups: &'a [(usize, Lookup)],
    pub(super) slots: &'a mut dyn ResultBuffer<DB>,
}

pub type Jobs<'a, DB> = SmallVec<[Job<'a, DB>; 2]>;

/// Whether a round's queries ran on a connection that may fill what the round had leased. A pool learns
/// that only when it has checked one out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Trust {
    Trusted,
    Distrusted,
}

pub struct Context<'a, DB> {
    pub(super) source: &'a dyn DynSource<DB>,
    pub(super) cache: &'a Cache,
    /// Whether the values of the last round may be kept.
    pub(super) trust: Trust,
    /// Why the last round failed, when last known values may stand in.
    pub(super) failure: Option<Error>,
    pub(super) stale_age: Option<Duration>,
}

pub trait Steps<DB>: Send {
    /// Takes in the last round, and says whether it needs another.
    fn advance(&mut self, context: &mut Context<'_, DB>) -> Result<bool>;
    fn jobs<'a>(&'a mut self, jobs: &mut Jobs<'a, DB>);
}

#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Options {
    pub(super) lease: Option<Lease>,
    pub(super) or_stale: bool,
}

/// Returns the age of the oldest stale part, if there is one.
pub(super) async fn drive<DB: Backend>(
    source: &dyn DynSource<DB>,
    plan: &mut dyn Steps<DB>,
    options: Options,
) -> Result<Option<Duration>> {
    let cache = source.cache();
    let own_lease = options.lease.map(|lease| cache.0.entries.with_lease(lease));
    let entries = own_lease.as_ref().unwrap_or(&cache.0.entries);
    if source.is_check_due() {
        let mut checkout = source.checkout().await?;
        Box::pin(checkout.connection().recheck()).await;
    }
    let mut context = Context { source, cache, trust: Trust::Trusted, failure: None, stale_age: None };
    while plan.advance(&mut context)? {
        let mut jobs = Jobs::new();
        plan.jobs(&mut jobs);
        let model = jobs.first().map_or("", |job| job.keyspace.model);
        let began = cfg!(feature = "metrics").then(Instant::now);
        let span = tracing::debug_span!("identity_cache.fetch", model, jobs = jobs.len());
        context.failure = match round(source, entries, &mut jobs).instrument(span).await {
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

/// Where one entry's value goes.
#[derive(Clone, Copy)]
struct Place<'a> {
    job: usize,
    slot: usize,
    lookup: &'a Lookup,
}

struct Round<'r, 'a, DB> {
    source: &'r dyn DynSource<DB>,
    jobs: &'r mut [Job<'a, DB>],
    /// The first of these line up with the wants.
    places: SmallVec<[Place<'a>; 2]>,
    trust: Trust,
}

pub(super) async fn round<DB: Backend>(
    source: &dyn DynSource<DB>,
    entries: &Entries,
    jobs: &mut [Job<'_, DB>],
) -> Result<Trust> {
    let memo = source.cache().0.memo.as_deref();
    let shared = &entries.shared;
    let mut round = Round { source, jobs, places: SmallVec::new(), trust: Trust::Trusted };
    let (listed, copies) = round.merge();
    round.places.reserve_exact(listed.len());
    let mut wants = SmallVec::<[_; 2]>::with_capacity(listed.len());
    let mut direct = Vec::new();
    let mut tickets = Vec::new();
    for place in listed {
        let Job { keyspace, mode, memoize, slots, .. } = &mut round.jobs[place.job];
        let Some(mode) = *mode else {
            shared.meter.count(Count::Bypass, keyspace.model, 1);
            direct.push(place);
            continue;
        };
        if let Some(memo) = memo.filter(|_| *memoize) {
            let known = memo.get(&shared.watch, keyspace, place.lookup).filter(|_| mode != Mode::Replace);
            if known.is_some_and(|payload| slots.accept(place.slot, &payload)) {
                shared.meter.count(Count::MemoHit, keyspace.model, 1);
                continue;
            }
            // What a transaction's snapshot or a replica gives may be older than the ticket.
            if mode != Mode::ReadOnly {
                tickets.push((place, entries.ticket(keyspace, place.lookup)));
            }
        }
        wants.push(EntryRead { keyspace, lookup: place.lookup, mode });
        round.places.push(place);
    }
    let read = entries.read(source.io_mode(), &wants, &mut round).await;
    if round.trust == Trust::Distrusted {
        // The leases have been given back. Everything is loaded again, and nothing is kept.
        let wanted = wants.iter().zip(&round.places).filter(|(want, _)| want.mode != Mode::Peek);
        for (want, place) in wanted {
            shared.meter.count(Count::Bypass, want.keyspace.model, 1);
            direct.push(*place);
        }
        tickets.clear();
    } else {
        read?;
    }
    for (place, ticket) in tickets {
        if let (Some(memo), Some(payload)) = (memo, round.payload(place)) {
            memo.put(round.jobs[place.job].keyspace, place.lookup, ticket, payload);
        }
    }
    round.load_places(&direct, false).await?;
    direct.clear();
    for (from, to) in copies {
        let copied = round.payload(from).is_some_and(|payload| round.jobs[to.job].slots.accept(to.slot, &payload));
        if !copied && round.jobs[to.job].mode != Some(Mode::Peek) {
            direct.push(to);
        }
    }
    round.load_places(&direct, false).await?;
    Ok(round.trust)
}

impl<'a, DB: Backend> Round<'_, 'a, DB> {
    /// Gives the lookups of each keyspace to its first job. Returns the distinct entries, and how to
    /// copy their values to the other jobs.
    fn merge(&mut self) -> (SmallVec<[Place<'a>; 2]>, Vec<(Place<'a>, Place<'a>)>) {
        let mut listed = SmallVec::<[Place<'a>; 2]>::new();
        let mut copies = Vec::new();
        for job in 0..self.jobs.len() {
            let Job { keyspace, mode, alone, lookups, .. } = self.jobs[job];
            let places = lookups.iter().map(|(slot, lookup)| Place { job, slot: *slot, lookup });
            let same = |other: &Job<'_, DB>| {
                std::ptr::eq(other.keyspace, keyspace) && other.mode == mode && !other.alone && !alone
            };
            let Some(leader) = self.jobs[..job].iter().position(same) else {
                listed.reserve(lookups.len());
                listed.extend(places);
                continue;
            };
            let led = listed.iter().filter(|place| place.job == leader);
            let known: HashMap<_, _> = led.map(|place| (&place.lookup.spelling, *place)).collect();
            for place in places {
                let from = known.get(&place.lookup.spelling).copied().unwrap_or_else(|| {
                    listed.push(Place { job: leader, slot: self.jobs[leader].slots.add(), ..place });
                    listed[listed.len() - 1]
                });
                copies.push((from, place));
            }
        }
        (listed, copies)
    }

    fn payload(&self, place: Place<'_>) -> Option<Vec<u8>> {
        let mut payload = Vec::new();
        let encoded = self.jobs[place.job].slots.encode(place.slot, &mut payload);
        matches!(encoded, Encoded::Present | Encoded::Absent).then_some(payload)
    }

    /// With `for_store`, it fails unless the connection may fill what it loads.
    async fn load_places(&mut self, places: &[Place<'_>], for_store: bool) -> Result<()> {
        if places.is_empty() {
            return Ok(());
        }
        let mut checkout = self.source.checkout().await?;
        if checkout.connection().session.is_recheck_due() {
            Box::pin(checkout.connection().recheck()).await;
        }
        for of_job in places.chunk_by(|one, next| one.job == next.job) {
            let Job { keyspace, mode, memoize, .. } = self.jobs[of_job[0].job];
            let needed = Permit { cache_use: CacheUse::Fill, scope: of_job[0].lookup.scope };
            let fills = for_store && mode != Some(Mode::ReadOnly);
            // A job that skips the memo is one whose values go to the local tier, with or without a store.
            if (fills || !memoize) && checkout.connection().session.permit(keyspace) != needed {
                self.trust = Trust::Distrusted;
                if fills {
                    return Err(Error::Invalid("this connection may not fill the cache".into()));
                }
            }
        }
        for ty in places.iter().flat_map(|place| &place.lookup.values).filter_map(Value::named_type) {
            Box::pin(checkout.connection().check_key_type(ty)).await?;
        }
        for (nth, job) in self.jobs.iter_mut().enumerate() {
            let mut slots = Vec::new();
            let mut lookups = Vec::new();
            for place in places {
                if place.job == nth {
                    slots.push(place.slot);
                    lookups.push(place.lookup.values.as_slice());
                }
            }
            if !slots.is_empty() {
                if checkout.connection().doubts_key(job.slots.schema()) {
                    Box::pin(checkout.connection().check_key(job.slots.schema())).await?;
                }
                let model = job.keyspace.model;
                let began = cfg!(feature = "metrics").then(Instant::now);
                let span = tracing::debug_span!("identity_cache.load", model, keys = slots.len());
                job.slots.load(&mut checkout.connection(), &slots, &lookups).instrument(span).await?;
                began.inspect(|began| Meter::sample(Sample::LoadTime(began.elapsed()), model));
            }
        }
        Ok(())
    }
}

impl<DB: Backend> ValueLoader for Round<'_, '_, DB> {
    fn accept(&mut self, want: usize, payload: &[u8], _: u64) -> bool {
        let place = self.places[want];
        self.jobs[place.job].slots.accept(place.slot, payload)
    }

    fn load<'a>(&'a mut self, wants: &'a [usize]) -> BoxFuture<'a, Result<()>> {
        let places: Vec<_> = wants.iter().map(|want| self.places[*want]).collect();
        Box::pin(async move { self.load_places(&places, true).await })
    }

    fn encode(&self, want: usize, out: &mut Vec<u8>) -> Encoded {
        let place = self.places[want];
        self.jobs[place.job].slots.encode(place.slot, out)
    }

    fn accept_head(&mut self, want: usize, head: StoredHead<'_>, _: u64) -> bool {
        let place = self.places[want];
        self.jobs[place.job].slots.accept_head(place.slot, head.bytes)
    }

    fn head(&self, want: usize) -> Vec<u8> {
        let place = self.places[want];
        self.jobs[place.job].slots.head(place.slot)
    }
}
