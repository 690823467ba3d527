//! One round of a fetch: its jobs share one read of the store, and the misses of each keyspace share one query.

use std::collections::HashMap;
use std::time::Instant;

use smallvec::SmallVec;
use tracing::Instrument;

use super::buffer::ResultBuffer;
use super::early_read::{EarlyRead, Found};
use super::{DynSource, PendingWrites};
use crate::database::Backend;
use crate::entry::{Destination, Encoded, Entries, EntryRead, Keyspace, Lookup, Mode, StoredHead, Ticket, ValueLoader};
use crate::error::{Error, Result};
use crate::inspect::{CacheUse, Permit};
use crate::io_mode::BoxFuture;
use crate::key::Value;
use crate::local::Memo;
use crate::session::Checkout;
use crate::stats::{Count, Meter, Sample};

/// Some entries of one keyspace to read in a round, and the buffer for their values.
pub struct Job<'a, DB> {
    pub(crate) keyspace: &'static Keyspace,
    /// `None` goes straight to the database.
    pub(crate) mode: Option<Mode>,
    /// The job's values go into the local tier. So they are not read from the memo, whose values may be older than the
    /// tier allows.
    pub(crate) fills_tier: bool,
    /// The job is not merged with other jobs of its keyspace, since it needs more of its query's result than an entry holds.
    pub(crate) needs_own_query: bool,
    /// Each with the position of its value in the buffer.
    pub(crate) lookups: &'a [(usize, Lookup)],
    pub(crate) buffer: &'a mut dyn ResultBuffer<DB>,
}

/// The jobs of one round. A [`Destination`] names its job by its position here.
pub type Jobs<'a, DB> = SmallVec<[Job<'a, DB>; 2]>;

/// Whether the connection that ran a round's queries was allowed to fill the cache with their results. With a pool,
/// this is known only after the checkout, by which time the leases have been taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trust {
    Trusted,
    Distrusted,
}

/// The entries of a round. A single one needs no allocation.
type Reads<'a> = SmallVec<[EntryRead<'a>; 1]>;

/// An entry that two jobs ask for. It is read for the first, and its value is then copied to the second.
struct Duplicate<'a> {
    from: Destination,
    to: EntryRead<'a>,
}

/// The jobs of a round, as the [`ValueLoader`] of its entries: it decodes into their buffers and runs their queries.
struct Round<'r, 'a, DB> {
    source: &'r dyn DynSource<DB>,
    jobs: &'r mut [Job<'a, DB>],
    trust: Trust,
}

/// Gives each job its values: from the memo, the store or the database.
pub(crate) async fn run_round<DB: Backend>(
    source: &dyn DynSource<DB>,
    entries: &Entries,
    pending_writes: Option<&PendingWrites>,
    jobs: &mut [Job<'_, DB>],
) -> Result<Trust> {
    let memo = source.cache().memo();
    let mut round = Round { source, jobs, trust: Trust::Trusted };
    let mut reads = Reads::new();
    let mut bypassing = Reads::new();
    let duplicates = round.list(&mut reads, &mut bypassing);
    if let Some(pending_writes) =
        pending_writes.filter(|pending_writes| reads.iter().any(|read| pending_writes.hold_up(read.keyspace)))
    {
        Box::pin(round.pass_barrier(entries, pending_writes, &mut reads, &mut bypassing)).await;
    }
    let tickets = memo.map_or_else(Vec::new, |memo| round.answer_from_memo(memo, entries, &mut reads));

    let outcome = entries.read(source.io_mode(), &reads, &mut round).await;
    if round.trust == Trust::Trusted {
        outcome?;
        memo.inspect(|memo| round.memoize(memo, tickets));
    } else {
        // The leases have been given back. Everything is loaded again, and nothing is kept.
        bypassing.extend(reads.iter().filter(|read| read.mode.loads()).map(without_fill));
    }

    if !bypassing.is_empty() {
        bypassing.iter().for_each(|read| entries.shared.meter.count(Count::Bypass, read.keyspace.model, 1));
        round.load(&bypassing).await?;
    }
    let uncopied = round.copy(duplicates);
    if !uncopied.is_empty() {
        round.load(&uncopied).await?;
    }
    Ok(round.trust)
}

/// An internal error that aborts the read of the store, which then releases its leases. It never reaches the
/// application.
fn may_not_fill() -> Error {
    Error::Invalid("this connection may not fill the cache".into())
}

fn without_fill<'a>(read: &EntryRead<'a>) -> EntryRead<'a> {
    EntryRead { mode: Mode::ReadOnly, ..*read }
}

impl<'a, DB: Backend> Round<'_, 'a, DB> {
    /// Lists each entry once: in `reads`, or in `bypassing` if it goes straight to the database. The first job of a
    /// keyspace takes on the entries of the later ones, so that they share its query.
    fn list(&mut self, reads: &mut Reads<'a>, bypassing: &mut Reads<'a>) -> Vec<Duplicate<'a>> {
        let mut duplicates = Vec::new();
        for buffer in 0..self.jobs.len() {
            let Job { keyspace, mode, needs_own_query, lookups, .. } = self.jobs[buffer];
            let listed = if mode.is_some() { &mut *reads } else { &mut *bypassing };
            let own = lookups.iter().map(|(position, lookup)| EntryRead {
                keyspace,
                lookup,
                mode: mode.unwrap_or(Mode::ReadOnly),
                destination: Destination { buffer, position: *position },
            });
            let can_lead = |other: &Job<'_, DB>| {
                std::ptr::eq(other.keyspace, keyspace)
                    && other.mode == mode
                    && !other.needs_own_query
                    && !needs_own_query
            };
            let Some(leader) = self.jobs[..buffer].iter().position(can_lead) else {
                listed.extend(own);
                continue;
            };
            let led = listed.iter().filter(|read| read.destination.buffer == leader);
            let known: HashMap<_, _> = led.map(|read| (&read.lookup.spelling, read.destination)).collect();
            for read in own {
                let from = known.get(&read.lookup.spelling).copied().unwrap_or_else(|| {
                    let destination = Destination { buffer: leader, position: self.jobs[leader].buffer.add() };
                    listed.push(EntryRead { destination, ..read });
                    destination
                });
                duplicates.push(Duplicate { from, to: read });
            }
        }
        duplicates
    }

    /// Waits until the writes that hold up any of `reads` are expired, and removes the reads that the store has
    /// answered meanwhile. If the wait fails, the reads that are held up move to `bypassing`.
    async fn pass_barrier(
        &mut self,
        entries: &Entries,
        pending_writes: &PendingWrites,
        reads: &mut Reads<'a>,
        bypassing: &mut Reads<'a>,
    ) {
        let source = self.source;
        let mut keyspaces = Vec::from_iter(reads.iter().map(|read| read.keyspace));
        keyspaces.dedup_by_key(|keyspace| std::ptr::from_ref(*keyspace));
        // Read the store during the wait, unless there is a memo, which may answer without the store.
        let is_worth_asking = source.cache().memo().is_none() && pending_writes.ask_workers(source, &keyspaces);
        let early = if is_worth_asking { Some(EarlyRead::of(entries, source.io_mode(), reads).await) } else { None };
        if !pending_writes.catch_up(source, &keyspaces).await {
            reads.retain(|read| {
                let is_held_up = pending_writes.hold_up(read.keyspace);
                bypassing.extend((is_held_up && read.mode.loads()).then(|| without_fill(read)));
                !is_held_up
            });
        } else if let Some(early) = early {
            let mut values = early.untouched(entries);
            reads.retain(|read| {
                let is_accepted = |found: &Found| self.accept(read.destination, &found.payload, found.written);
                let Some(hit) = values.next().flatten().filter(is_accepted) else { return true };
                entries.shared.meter.count(Count::Hit, read.keyspace.model, 1);
                entries.shared.meter.count(Count::Absence, read.keyspace.model, hit.is_absence.into());
                false
            });
        }
    }

    /// Takes out of `reads` what the memo answers. Returns the reads whose values are to be memoized.
    fn answer_from_memo(
        &mut self,
        memo: &Memo,
        entries: &Entries,
        reads: &mut Reads<'a>,
    ) -> Vec<(EntryRead<'a>, Ticket)> {
        let mut tickets = Vec::new();
        reads.retain(|read| {
            let EntryRead { keyspace, lookup, mode, destination } = *read;
            if self.jobs[destination.buffer].fills_tier {
                return true;
            }
            let known = memo.get(&entries.shared.watch, keyspace, lookup).filter(|_| mode != Mode::Replace);
            if known.is_some_and(|payload| self.accept_payload(destination, &payload)) {
                entries.shared.meter.count(Count::MemoHit, keyspace.model, 1);
                return false;
            }
            // What a transaction's snapshot or a replica gives may be older than the ticket.
            if mode != Mode::ReadOnly {
                tickets.push((*read, entries.ticket(keyspace, lookup)));
            }
            true
        });
        tickets
    }

    fn memoize(&self, memo: &Memo, tickets: Vec<(EntryRead<'_>, Ticket)>) {
        for (read, ticket) in tickets {
            if let Some(payload) = self.payload(read.destination) {
                memo.put(read.keyspace, read.lookup, ticket, payload);
            }
        }
    }

    /// Copies each duplicate's value by encoding and decoding it. Returns the duplicates that could not be copied, and
    /// so must be loaded.
    fn copy(&mut self, duplicates: Vec<Duplicate<'a>>) -> Vec<EntryRead<'a>> {
        let mut uncopied = Vec::new();
        for Duplicate { from, to } in duplicates {
            let is_copied = self.payload(from).is_some_and(|payload| self.accept_payload(to.destination, &payload));
            if !is_copied && to.mode.loads() {
                uncopied.push(without_fill(&to));
            }
        }
        uncopied
    }

    fn payload(&self, destination: Destination) -> Option<Vec<u8>> {
        let mut payload = Vec::new();
        matches!(self.encode(destination, &mut payload), Encoded::Present | Encoded::Absent).then_some(payload)
    }

    fn accept_payload(&mut self, destination: Destination, payload: &[u8]) -> bool {
        self.jobs[destination.buffer].buffer.accept(destination.position, payload, None)
    }

    /// Checks out a connection and runs one query for each job. It fails if a result is to be written to the store and
    /// the connection may not fill the cache.
    async fn query(&mut self, misses: &[EntryRead<'_>]) -> Result<()> {
        if !misses.iter().any(|read| self.jobs[read.destination.buffer].buffer.needs_primary())
            && let Some(replica) = self.source.checkout_replica()
            && Box::pin(self.query_replica(replica, misses)).await
        {
            return Ok(());
        }
        let mut checkout = self.source.checkout().await?;
        if checkout.connection().session.is_recheck_due() {
            checkout.connection().recheck().await;
        }
        for of_job in misses.chunk_by(|one, next| one.destination.buffer == next.destination.buffer) {
            let EntryRead { keyspace, lookup, mode, destination } = of_job[0];
            let needed = Permit { cache_use: CacheUse::Fill, scope: lookup.scope };
            let is_kept = mode.fills() || self.jobs[destination.buffer].fills_tier;
            for warning in keyspace.undeclared_secrets.iter().filter(|_| is_kept) {
                self.source.cache().warnings().once(warning.clone());
            }
            if is_kept && checkout.connection().session.permit(keyspace) != needed {
                self.trust = Trust::Distrusted;
                if mode.fills() {
                    return Err(may_not_fill());
                }
            }
        }
        self.query_on(&mut *checkout, misses).await?;
        if checkout.is_disturbed() {
            self.trust = Trust::Distrusted;
            if misses.iter().any(|read| read.mode.fills()) {
                return Err(may_not_fill());
            }
        }
        Ok(())
    }

    /// Returns whether the replica has answered. Whatever goes wrong there, the primary is asked next.
    async fn query_replica(
        &mut self,
        replica: BoxFuture<'_, Option<Box<dyn Checkout<DB>>>>,
        misses: &[EntryRead<'_>],
    ) -> bool {
        let Some(mut checkout) = replica.await else { return false };
        let session = &*checkout.connection().session;
        let may_fill = |read: &EntryRead<'_>| {
            session.permit(read.keyspace) == Permit { cache_use: CacheUse::Fill, scope: read.lookup.scope }
        };
        misses.iter().all(may_fill) && self.query_on(&mut *checkout, misses).await.is_ok()
    }

    async fn query_on(&mut self, checkout: &mut dyn Checkout<DB>, misses: &[EntryRead<'_>]) -> Result<()> {
        for ty in misses.iter().flat_map(|read| &read.lookup.values).filter_map(Value::named_type) {
            Box::pin(checkout.connection().check_key_type(ty)).await?;
        }
        for (buffer, job) in self.jobs.iter_mut().enumerate() {
            let mut positions = Vec::new();
            let mut lookups = Vec::new();
            for read in misses {
                if read.destination.buffer == buffer {
                    positions.push(read.destination.position);
                    lookups.push(read.lookup.values.as_slice());
                }
            }
            if positions.is_empty() {
                continue;
            }
            if let Some(schema) = job.buffer.schema().filter(|schema| checkout.connection().doubts_key(schema)) {
                Box::pin(checkout.connection().check_key(schema)).await?;
            }
            let model = job.keyspace.model;
            let began = cfg!(feature = "metrics").then(Instant::now);
            let span = tracing::debug_span!("identity_cache.load", model, keys = positions.len());
            let mut conn = checkout.connection();
            conn.session.loads_under_policies = conn.session.source.is_per_tenant(job.keyspace);
            job.buffer.load(&mut conn, &positions, &lookups).instrument(span).await?;
            began.inspect(|began| Meter::sample(Sample::LoadTime(began.elapsed()), model));
        }
        Ok(())
    }
}

impl<DB: Backend> ValueLoader for Round<'_, '_, DB> {
    fn accept(&mut self, destination: Destination, payload: &[u8], written: u64) -> bool {
        self.jobs[destination.buffer].buffer.accept(destination.position, payload, Some(written))
    }

    fn load<'a>(&'a mut self, misses: &'a [EntryRead<'_>]) -> BoxFuture<'a, Result<()>> {
        Box::pin(self.query(misses))
    }

    fn encode(&self, destination: Destination, out: &mut Vec<u8>) -> Encoded {
        self.jobs[destination.buffer].buffer.encode(destination.position, out)
    }

    fn accept_head(&mut self, destination: Destination, head: StoredHead<'_>, _: u64) -> bool {
        self.jobs[destination.buffer].buffer.accept_head(destination.position, head.bytes)
    }

    fn head(&self, destination: Destination) -> Vec<u8> {
        self.jobs[destination.buffer].buffer.head(destination.position)
    }
}
