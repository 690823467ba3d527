//! Deciding an entry's next state from what the store holds under its key.

use std::sync::atomic::Ordering;
use std::time::Duration;

use uuid::Uuid;

use super::count;
use super::state::{AwaitedLease, SideEntry, SplitValue, State, TrackedEntry};
use crate::clock::millis;
use crate::entry::Entries;
use crate::entry::entry_read::{EntryRead, Mode, ValueLoader};
use crate::entry::envelope::{Content, Envelope, Opened, take};
use crate::entry::generation::{GenerationDigest, Generations};
use crate::entry::lease::{HeldLease, LONGEST_LEASE};
use crate::stats::Count;
use crate::store::{Item, Response, When};

/// The responses that one look got about one entry.
#[derive(Clone, Copy)]
pub(super) struct Seen<'r> {
    /// The response to its lease or bid, if the look sent one.
    pub(super) put: Option<&'r Response>,
    pub(super) entry: &'r Response,
    /// One for each lease that the entry has waited on.
    pub(super) handoffs: &'r [Response],
}

/// Turns the responses of one exchange into the next states of their entries, and hands the caller its hits.
pub(super) struct Interpreter<'i, 'a> {
    entries: &'i Entries,
    generations: &'i Generations<'a>,
    loader: &'i mut dyn ValueLoader,
    /// Consecutive hits of one model are added to the metrics together, since updating a metric is slow compared with
    /// one hit in a batch.
    uncounted_hits: usize,
    model_of_hits: &'static str,
}

impl<'i, 'a> Interpreter<'i, 'a> {
    pub(super) fn new(entries: &'i Entries, generations: &'i Generations<'a>, loader: &'i mut dyn ValueLoader) -> Self {
        Self { entries, generations, loader, uncounted_hits: 0, model_of_hits: "" }
    }

    pub(super) fn next_state(&mut self, entry: &mut TrackedEntry<'_>, seen: Seen<'_>) -> State {
        let state = match (self.state_for_stored(entry, seen), seen.put) {
            (State::Done, _) => return State::Done,
            (State::Lease(..), Some(Response::Failed(_))) => State::LoadOnly,
            // The get found nothing, yet the put-if-absent was refused. Either the key holds a Redis list or hash, or
            // it was expired between the two commands.
            (State::Lease(When::Absent, time), Some(Response::Refused)) => State::Lease(When::Always, time),
            (state, _) => state,
        };
        if state.is_miss() && self.accept_handoff(entry, seen.handoffs) {
            return State::Done;
        }
        state.within(entry.read.mode)
    }

    /// The next state according to what the store holds for the entry, before the read's mode restricts it.
    fn state_for_stored(&mut self, entry: &mut TrackedEntry<'_>, seen: Seen<'_>) -> State {
        let read = entry.read;
        let digest = self.generations.digest(entry.group, entry.main_version());
        let item = match seen.entry {
            _ if digest == GenerationDigest::Unreadable => return State::LoadOnly,
            Response::Found(item) => item,
            Response::Missing => {
                read.keyspace.cold.store(true, Ordering::Relaxed);
                return State::Lease(When::Absent, self.entries.lease.time);
            }
            _ => return State::LoadOnly,
        };
        let envelope = match Envelope::open(&item.value) {
            Opened::Known(envelope) if read.is_met_by(&envelope) => envelope,
            Opened::Known(Envelope { version, .. }) | Opened::Later(version) if entry.side.is_none() => {
                count(self.entries, Count::SchemaMismatch, &read);
                let side = SideEntry { key: read.side_key(""), main: item.clone(), main_version: version };
                entry.side = Some(Box::new(side));
                return State::Look;
            }
            _ => {
                count(self.entries, Count::Corrupt, &read);
                return self.replace(item);
            }
        };
        if envelope.content == Content::Lease {
            return self.state_for_lease(entry, item, &envelope, digest);
        }
        if digest != GenerationDigest::Known(envelope.digest) {
            return self.replace(item);
        }
        let shared = &self.entries.shared;
        let is_older_than = |age| shared.clock.wall().saturating_sub(envelope.written) >= millis(age);
        // A side entry that is older than `take_over` means that the deploy is over and the other build is gone. So
        // this reader takes over the main key.
        if read.mode.fills()
            && let Some(side) = entry.side.take_if(|_| is_older_than(shared.settings.take_over))
        {
            return self.replace(&side.main);
        }
        // In a refresh the old value serves as the lease: readers go on using it, and an expiry still removes it.
        let refresh = || load_and_fill(entry, item, Uuid::new_v4(), envelope.digest);
        match (read.mode, seen.put) {
            (Mode::Refresh(age), None) if is_older_than(age) => State::BidForRefresh(envelope.version),
            (Mode::Refresh(age), Some(Response::Done)) if is_older_than(age) => refresh(),
            (Mode::Replace, _) => refresh(),
            _ => self.state_for_value(&read, item, &envelope),
        }
    }

    /// Hands the caller a valid value, if the entry's own key holds all that it needs.
    fn state_for_value(&mut self, read: &EntryRead<'_>, item: &Item, envelope: &Envelope<'_>) -> State {
        let Content::Value { split, .. } = envelope.content else { return State::LoadOnly };
        if !split {
            return self.state_for_body(read, item, envelope, Some(envelope.body));
        }
        if let Some(head) = envelope.head() {
            if self.loader.accept_head(read.destination, head, envelope.written) {
                self.note_hit(read, envelope);
                return State::Done;
            }
            if head.is_alone {
                return self.replace(item);
            }
        }
        match envelope.chunk_list(&self.entries.shared.settings) {
            Some(chunks) => State::ReadChunks(Box::new(SplitValue { item: item.clone(), chunks })),
            None => self.state_for_body(read, item, envelope, None),
        }
    }

    /// Hands the caller the value in `body`. If that is lost (`None`) or does not decode, the entry is replaced.
    pub(super) fn state_for_body(
        &mut self,
        read: &EntryRead<'_>,
        item: &Item,
        envelope: &Envelope<'_>,
        body: Option<&[u8]>,
    ) -> State {
        if body.is_some_and(|body| self.accept(read, envelope, body)) {
            return State::Done;
        }
        count(self.entries, Count::Corrupt, read);
        self.replace(item)
    }

    fn state_for_lease(
        &self,
        entry: &mut TrackedEntry<'_>,
        item: &Item,
        lease: &Envelope<'_>,
        digest: GenerationDigest,
    ) -> State {
        if entry.own_lease == Some(lease.version) {
            if matches!(entry.state, State::Lease(When::Absent, _)) {
                entry.read.keyspace.cold.store(true, Ordering::Relaxed);
            }
            let GenerationDigest::Known(digest) = digest else { return self.replace(item) };
            return load_and_fill(entry, item, lease.version, digest);
        }
        // The lease was taken under generations that have since changed, so its value will be invalid. Do not wait for
        // it.
        if lease.digest != 0 && digest != GenerationDigest::Known(lease.digest) {
            return self.replace(item);
        }
        let time = take(&mut { lease.body }).map_or(0, u64::from_le_bytes);
        if self.entries.shared.clock.wall().saturating_sub(lease.written) >= time {
            let longer = Duration::from_millis(time.saturating_mul(2)).clamp(self.entries.lease.time, LONGEST_LEASE);
            return State::Lease(When::unchanged(item), longer);
        }
        // The lease was still in the store after this read began, so no write that this read must see has expired it.
        // Its value is therefore fresh enough for this read, even if a later expiry makes the store refuse its fill.
        if !entry.awaited.iter().any(|awaited| awaited.version == lease.version) {
            entry.awaited.push(AwaitedLease { version: lease.version, main_version: entry.main_version() });
            if entry.awaited.len() == 1 && entry.read.mode == Mode::Fill {
                count(self.entries, Count::Wait, &entry.read);
            }
        }
        State::Wait
    }

    /// Looks for a hand-off, the value left by the holder of a lease that this read waited on, and gives it to the
    /// caller. Returns whether there was one.
    fn accept_handoff(&mut self, entry: &TrackedEntry<'_>, handoffs: &[Response]) -> bool {
        entry.awaited.iter().zip(handoffs).any(|(lease, response)| {
            let Response::Found(item) = response else { return false };
            let Opened::Known(envelope) = Envelope::open(&item.value) else { return false };
            envelope.version == lease.version
                && entry.read.is_met_by(&envelope)
                && self.generations.digest(entry.group, lease.main_version) == GenerationDigest::Known(envelope.digest)
                && matches!(self.state_for_value(&entry.read, item, &envelope), State::Done)
        })
    }

    fn accept(&mut self, read: &EntryRead<'_>, envelope: &Envelope<'_>, body: &[u8]) -> bool {
        let mut decode = |payload: &[u8]| self.loader.accept(read.destination, payload, envelope.written);
        let accepted = match envelope.content {
            Content::Value { compressed: true, .. } => {
                self.entries.shared.settings.inflate(body).is_some_and(|payload| decode(&payload))
            }
            _ => decode(body),
        };
        if accepted {
            self.note_hit(read, envelope);
        }
        accepted
    }

    fn note_hit(&mut self, read: &EntryRead<'_>, envelope: &Envelope<'_>) {
        let keyspace = read.keyspace;
        if !std::ptr::eq(keyspace.model, self.model_of_hits) {
            self.count_hits();
            self.model_of_hits = keyspace.model;
        }
        self.uncounted_hits += usize::from(read.mode != Mode::Inspect);
        if matches!(envelope.content, Content::Value { absent: true, .. }) {
            count(self.entries, Count::Absence, read);
            self.loader.note_absence(read.destination);
        }
        // Check before storing: every hit runs this, and writing to a shared CPU cache line is far slower than reading
        // it.
        if keyspace.cold.load(Ordering::Relaxed) {
            keyspace.cold.store(false, Ordering::Relaxed);
        }
    }

    fn count_hits(&mut self) {
        self.entries.shared.meter.count(Count::Hit, self.model_of_hits, std::mem::take(&mut self.uncounted_hits));
    }

    /// The state that puts a lease in the place of `item`, unless someone else changes it first.
    fn replace(&self, item: &Item) -> State {
        State::Lease(When::unchanged(item), self.entries.lease.time)
    }
}

impl Drop for Interpreter<'_, '_> {
    fn drop(&mut self) {
        self.count_hits();
    }
}

fn load_and_fill(entry: &TrackedEntry<'_>, item: &Item, version: Uuid, digest: u64) -> State {
    State::LoadAndFill(Box::new(HeldLease { key: entry.key().clone(), item: item.clone(), version, digest }))
}
