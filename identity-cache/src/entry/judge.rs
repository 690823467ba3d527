//! What to do about the thing that a slot holds. No I/O happens here.

use std::sync::atomic::Ordering;
use std::time::Duration;

use uuid::Uuid;

use super::entry_read::{EntryRead, Mode};
use super::envelope::{Content, Envelope, Opened, take};
use super::generation::GenerationDigest;
use super::lease::{HeldLease, LONGEST_LEASE};
use super::read::Reading;
use crate::clock::millis;
use crate::stats::Count;
use crate::store::{Item, Key, Response, When};

pub(super) enum State {
    Look,
    /// Try for a lease of this length in place of what is there, then look.
    Claim(When, Duration),
    /// Try to be the one who refreshes this version, then look.
    Bid(Uuid),
    /// The value is valid, but compressed or split.
    Unpack(Box<Item>),
    Hold(Box<HeldLease>),
    /// Load it, and store nothing.
    Direct,
    Wait,
    Done,
}

impl State {
    pub(super) fn looks(&self) -> bool {
        matches!(self, Self::Look | Self::Claim(..) | Self::Bid(_))
    }
}

/// The side entry in use, because the main entry is another build's or another spelling's.
pub(super) struct Side {
    key: Key,
    main: Item,
    version: Uuid,
}

pub(super) struct Progress {
    pub(super) state: State,
    pub(super) group: usize,
    pub(super) side: Option<Box<Side>>,
    pub(super) version: Option<Uuid>,
    /// The leases waited on, each with the data version that it stood beside.
    pub(super) awaited: Vec<(Uuid, Option<Uuid>)>,
}

impl Progress {
    pub(super) fn slot<'a>(&'a self, want: &EntryRead<'a>) -> &'a Key {
        self.side.as_ref().map_or(&want.lookup.key, |side| &side.key)
    }

    pub(super) fn beside(&self) -> Option<Uuid> {
        self.side.as_ref().map(|side| side.version)
    }
}

impl Reading<'_> {
    /// `won` is how a claim or bid just went.
    pub(super) fn judge(&mut self, at: usize, response: &Response, won: Option<bool>) -> State {
        let want = &self.wants[at];
        let digest = self.generations.of(self.progress[at].group, self.progress[at].beside());
        let item = match response {
            _ if digest == GenerationDigest::Unreadable => return State::Direct,
            Response::Found(item) => item,
            Response::Missing => {
                want.keyspace.cold.store(true, Ordering::Relaxed);
                return State::Claim(When::Absent, self.entries.lease.time);
            }
            _ => return State::Direct,
        };
        let envelope = match Envelope::open(&item.value) {
            Opened::Known(envelope) if want.is_met_by(&envelope) => envelope,
            Opened::Known(Envelope { version, .. }) | Opened::Later(version) if self.progress[at].side.is_none() => {
                return self.step_aside(at, item, version);
            }
            _ => {
                self.count(Count::Corrupt, at);
                return self.replace(item);
            }
        };
        if envelope.content == Content::Lease {
            return self.judge_lease(at, item, &envelope, digest);
        }
        if digest != GenerationDigest::Known(envelope.digest) {
            return self.replace(item);
        }
        let shared = &self.entries.shared;
        let older_than = |age| shared.clock.wall().saturating_sub(envelope.written) >= millis(age);
        if want.mode.fills()
            && let Some(side) = self.progress[at].side.take_if(|_| older_than(shared.settings.take_over))
        {
            return self.replace(&side.main);
        }
        match (want.mode, won, envelope.content) {
            (Mode::Refresh(age), None, _) if older_than(age) => State::Bid(envelope.version),
            (Mode::Refresh(age), Some(true), _) if older_than(age) => self.refresh(at, item, &envelope),
            (Mode::Replace, ..) => self.refresh(at, item, &envelope),
            (.., Content::Unstorable) => State::Direct,
            (.., content) if content.is_packed() => match self.accept_head(at, &envelope) {
                Some(true) => State::Done,
                Some(false) => self.replace(item),
                None => State::Unpack(Box::new(item.clone())),
            },
            _ if self.accept(at, &envelope, Some(envelope.body)) => State::Done,
            _ => self.replace(item),
        }
    }

    /// Hands the caller a payload. `None` stands for one that was lost.
    pub(super) fn accept(&mut self, at: usize, envelope: &Envelope<'_>, payload: Option<&[u8]>) -> bool {
        let accepted = payload.is_some_and(|payload| self.demand.accept(at, payload, envelope.written));
        if accepted {
            self.note_hit(at, envelope)
        } else {
            self.count(Count::Corrupt, at)
        }
        accepted
    }

    /// Offers the caller a value's head, and says whether that met the want. `None` if the rest may.
    pub(super) fn accept_head(&mut self, at: usize, envelope: &Envelope<'_>) -> Option<bool> {
        let head = envelope.head()?;
        let accepted = self.demand.accept_head(at, head, envelope.written);
        if accepted {
            self.note_hit(at, envelope);
        }
        (accepted || head.is_alone).then_some(accepted)
    }

    fn note_hit(&mut self, at: usize, envelope: &Envelope<'_>) {
        self.hit(at);
        if matches!(envelope.content, Content::Value { absent: true, .. }) {
            self.count(Count::Absence, at);
        }
        let cold = &self.wants[at].keyspace.cold;
        if cold.load(Ordering::Relaxed) {
            cold.store(false, Ordering::Relaxed);
        }
    }

    pub(super) fn replace(&self, item: &Item) -> State {
        State::Claim(When::unchanged(item), self.entries.lease.time)
    }

    fn hold(&self, at: usize, item: &Item, version: Uuid, digest: u64) -> State {
        let slot = self.progress[at].slot(&self.wants[at]).clone();
        State::Hold(Box::new(HeldLease { slot, item: item.clone(), version, digest }))
    }

    /// The old value serves as the lease: readers go on using it, and an expiry still removes it.
    fn refresh(&self, at: usize, item: &Item, old: &Envelope<'_>) -> State {
        self.hold(at, item, Uuid::new_v4(), old.digest)
    }

    fn step_aside(&mut self, at: usize, main: &Item, version: Uuid) -> State {
        self.count(Count::SchemaMismatch, at);
        let key = self.wants[at].side_key("");
        self.progress[at].side = Some(Box::new(Side { key, main: main.clone(), version }));
        State::Look
    }

    fn judge_lease(&mut self, at: usize, item: &Item, lease: &Envelope<'_>, digest: GenerationDigest) -> State {
        if self.progress[at].version == Some(lease.version) {
            let GenerationDigest::Known(digest) = digest else { return self.replace(item) };
            return self.hold(at, item, lease.version, digest);
        }
        if lease.digest != 0 && digest != GenerationDigest::Known(lease.digest) {
            return self.replace(item);
        }
        let time = take(&mut { lease.body }).map_or(0, u64::from_le_bytes);
        if self.entries.shared.clock.wall().saturating_sub(lease.written) >= time {
            let longer = Duration::from_millis(time.saturating_mul(2)).clamp(self.entries.lease.time, LONGEST_LEASE);
            return State::Claim(When::unchanged(item), longer);
        }
        // The lease was there after this call began, so its load has missed no write that we must
        // see. That holds for its value even if an expiry comes between it and its fill.
        let progress = &mut self.progress[at];
        if !progress.awaited.iter().any(|(version, _)| *version == lease.version) {
            progress.awaited.push((lease.version, progress.beside()));
            if progress.awaited.len() == 1 && self.wants[at].mode == Mode::Fill {
                self.count(Count::Wait, at);
            }
        }
        State::Wait
    }
}
