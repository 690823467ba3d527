//! Reading entries: look, lease what is missing, load, fill, and wait for what others are loading.

use std::sync::atomic::Ordering;
use std::time::Duration;

use smallvec::SmallVec;
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::envelope::{Content, Envelope, FORMAT, LONGEST_SPELLING, Opened, take};
use super::fill::handoff_key;
use super::lease::{Claims, Held, LONGEST_LEASE};
use super::stamp::{Stamp, Stamps};
use super::{Entries, Family, Lookup};
use crate::clock::{jitter, millis};
use crate::error::{Error, Result};
use crate::front::{BoxFuture, Front};
use crate::stats::Count;
use crate::store::{Command, Item, Key, Reply, When};

/// A store that keeps changing its mind is given up on after this many exchanges in a row.
const MOST_ROUNDS: usize = 8;
const FIRST_POLL: Duration = Duration::from_micros(500);
const LAST_POLL: Duration = Duration::from_millis(50);
/// A lease outlives its time in the store, so that a slow filler with no rival still fills.
const LEASE_TTL: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Load a miss under a lease and store it.
    Fill,
    /// As `Fill`, but leave a miss alone if someone else is loading it.
    FillOrSkip,
    /// As `FillOrSkip`, and replace a value that is older than this.
    Refresh(Duration),
    /// Load it whatever is stored, and store it if nobody else is about to.
    Replace,
    /// Load a miss and store nothing.
    ReadOnly,
    /// Leave a miss alone.
    Peek,
    /// As `Peek`, and count nothing.
    Inspect,
}

impl Mode {
    fn fills(self) -> bool {
        !matches!(self, Self::ReadOnly | Self::Peek | Self::Inspect)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Want<'a> {
    pub(crate) family: &'a Family,
    pub(crate) lookup: &'a Lookup,
    pub(crate) mode: Mode,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoded {
    Present,
    Absent,
    /// It would not come back as it went in.
    Unfit,
}

/// The caller's side of a read. Entries are named by their place among the wants.
pub(crate) trait Demand: Send {
    /// Takes a value that was stored at `written`. False if it does not decode.
    fn accept(&mut self, want: usize, payload: &[u8], written: u64) -> bool;

    /// Loads these values from their source, and holds no connection afterwards.
    fn load<'a>(&'a mut self, wants: &'a [usize]) -> BoxFuture<'a, Result<()>>;

    fn encode(&self, want: usize, out: &mut Vec<u8>) -> Encoded;
}

enum State {
    Look,
    /// Try for a lease of this length in place of what is there, then look.
    Claim(When, Duration),
    /// Try to be the one who refreshes this version, then look.
    Bid(Uuid),
    Hold(Held),
    /// Load it, and store nothing.
    Direct,
    Wait,
    Done,
}

/// The side entry in use, because the main entry is another build's or another spelling's.
struct Side {
    key: Key,
    main: Item,
    version: Uuid,
}

struct Progress {
    state: State,
    group: usize,
    side: Option<Box<Side>>,
    token: Option<Uuid>,
    /// The leases waited on, each with the data version that it stood beside.
    awaited: Vec<(Uuid, Option<Uuid>)>,
}

impl Progress {
    fn slot<'a>(&'a self, want: &Want<'a>) -> &'a Key {
        self.side.as_ref().map_or(&want.lookup.key, |side| &side.key)
    }

    fn beside(&self) -> Option<Uuid> {
        self.side.as_ref().map(|side| side.version)
    }
}

struct Reading<'a> {
    entries: &'a Entries,
    front: Front,
    wants: &'a [Want<'a>],
    progress: SmallVec<[Progress; 2]>,
    stamps: Stamps<'a>,
    claims: Claims<'a>,
    demand: &'a mut dyn Demand,
}

impl Entries {
    /// Meets every want from the store or through `demand`. No want may be listed twice.
    pub(crate) async fn read(&self, front: Front, wants: &[Want<'_>], demand: &mut dyn Demand) -> Result<()> {
        if wants.is_empty() {
            return Ok(());
        }
        let mut stamps = Stamps::default();
        let start = |want| {
            let Want { family, lookup, mode } = want;
            let state = if lookup.spelling.len() > LONGEST_SPELLING {
                State::Direct
            } else if wants.len() == 1
                && matches!(mode, Mode::Fill | Mode::FillOrSkip)
                && family.cold.load(Ordering::Relaxed)
            {
                State::Claim(When::Absent, self.lease.time)
            } else {
                State::Look
            };
            let group = stamps.group(self, &want);
            Progress { state, group, side: None, token: None, awaited: Vec::new() }
        };
        let progress = wants.iter().copied().map(start).collect();
        let claims = Claims::new(self, front);
        Reading { entries: self, front, wants, progress, stamps, claims, demand }.run().await
    }
}

impl Reading<'_> {
    async fn run(&mut self) -> Result<()> {
        let (lease, clock) = (self.entries.lease, &self.entries.shared.clock);
        let (mut waiting_since, mut pause) = (None, FIRST_POLL);
        loop {
            for _ in 0..MOST_ROUNDS {
                if !self.any(|state| matches!(state, State::Look | State::Claim(..) | State::Bid(_))) {
                    break;
                }
                self.round().await;
            }
            // Our own leases are filled before we wait for others', so two batches cannot deadlock.
            if self.any(|state| !matches!(state, State::Done | State::Wait)) {
                Box::pin(self.load()).await?;
            }
            self.claims.settled();
            if !self.any(|state| matches!(state, State::Wait)) {
                return Ok(());
            }
            let now = clock.steady();
            let out_of_time = now - *waiting_since.get_or_insert(now) >= lease.wait;
            for progress in self.progress.iter_mut().filter(|one| matches!(one.state, State::Wait)) {
                let give_up = out_of_time || progress.awaited.len() > lease.tries as usize;
                if give_up && lease.fail_on_timeout {
                    return Err(Error::LockWaitTimeout);
                }
                progress.state = if give_up { State::Direct } else { State::Look };
                progress.side = None;
            }
            if self.any(|state| matches!(state, State::Look)) {
                self.front.sleep(jitter(pause, 0.5)).await;
                pause = (pause * 2).min(LAST_POLL);
            }
        }
    }

    fn any(&self, test: impl Fn(&State) -> bool) -> bool {
        self.progress.iter().any(|progress| test(&progress.state))
    }

    fn count(&self, what: Count, want: usize) {
        let Want { family, mode, .. } = self.wants[want];
        self.entries.shared.meter.count(what, family.model, (mode != Mode::Inspect).into());
    }

    /// One exchange, which moves every undecided want a step on.
    async fn round(&mut self) {
        let mut commands = Vec::with_capacity(self.stamps.len() + self.wants.len() + 1);
        let marks = self.stamps.ask(&mut commands);
        let mut asked = SmallVec::<[(usize, Option<usize>); 2]>::new();
        for at in 0..self.wants.len() {
            if matches!(self.progress[at].state, State::Look | State::Claim(..) | State::Bid(_)) {
                let claim = self.claim(at).map(|claim| {
                    commands.push(claim);
                    commands.len() - 1
                });
                asked.push((at, claim));
            }
        }
        let first_look = commands.len();
        for (at, _) in &asked {
            let (want, progress) = (&self.wants[*at], &self.progress[*at]);
            commands.push(Command::get(progress.slot(want).clone()));
            let handoff = |(token, _): &(Uuid, _)| Command::get(handoff_key(&want.lookup.key, *token));
            commands.extend(progress.awaited.iter().map(handoff));
        }
        let mut replies = self.entries.shared.fleet.exchange(self.front, &commands).await;
        self.stamps.learn(&replies[marks..]);

        let (claimed, looks) = replies.split_at_mut(first_look);
        let mut looks = looks.iter_mut().map(|reply| std::mem::replace(reply, Reply::Missing));
        for (at, claim) in asked {
            let slot = looks.next().unwrap_or(Reply::Missing);
            let handoffs: Vec<_> = looks.by_ref().take(self.progress[at].awaited.len()).collect();
            let won = claim.map(|claim| matches!(claimed[claim], Reply::Done));
            let mut state = self.judge(at, slot, won).await;
            match (claim.map(|claim| &claimed[claim]), &mut state) {
                (Some(Reply::Failed(_)), State::Claim(..)) => state = State::Direct,
                // Neither readable nor absent: a Redis list or hash, or an expiry just now.
                (Some(Reply::Refused), State::Claim(when @ When::Absent, _)) => *when = When::Always,
                _ => {}
            }
            if matches!(state, State::Wait | State::Claim(..) | State::Direct)
                && !handoffs.is_empty()
                && Box::pin(self.take_handoff(at, handoffs)).await
            {
                state = State::Done;
            }
            self.progress[at].state = match (state, self.wants[at].mode) {
                (State::Claim(..) | State::Wait | State::Direct, Mode::Peek | Mode::Inspect) => State::Done,
                (State::Claim(..) | State::Wait, Mode::ReadOnly) => State::Direct,
                (State::Wait, Mode::Replace) => State::Direct,
                (State::Wait, Mode::FillOrSkip | Mode::Refresh(_)) => State::Done,
                (state, _) => state,
            };
        }
    }

    fn claim(&mut self, at: usize) -> Option<Command> {
        let (want, progress) = (&self.wants[at], &mut self.progress[at]);
        let (when, time) = match std::mem::replace(&mut progress.state, State::Look) {
            State::Claim(when, time) => (when, time),
            State::Bid(version) => {
                let key = want.lookup.key.suffixed(format_args!("{}.r", version.simple()));
                return Some(Command::put(key, "r".into(), self.entries.lease.time, When::Absent));
            }
            _ => return None,
        };
        // Never reused: a token that came back after an expiry would revive its side entries.
        let token = *progress.token.insert(Uuid::new_v4());
        let lease = Envelope {
            version: token,
            content: Content::Lease,
            stamp: match self.stamps.of(progress.group, progress.beside()) {
                Stamp::Known(stamp) => stamp,
                Stamp::Incomplete | Stamp::Unreadable => 0,
            },
            shape: want.family.shape,
            written: self.entries.shared.clock.wall(),
            spelling: &want.lookup.spelling,
            body: &millis(time).to_le_bytes(),
        };
        let slot = progress.slot(want).clone();
        self.claims.add(slot.clone(), token);
        Some(Command::put(slot, lease.seal(), LEASE_TTL + 2 * time, when))
    }

    /// Decides what to do about what a slot holds. `won` is how a claim or bid just went.
    async fn judge(&mut self, at: usize, reply: Reply, won: Option<bool>) -> State {
        let (want, lease_time) = (self.wants[at], self.entries.lease.time);
        let stamp = self.stamps.of(self.progress[at].group, self.progress[at].beside());
        let item = match reply {
            _ if stamp == Stamp::Unreadable => return State::Direct,
            Reply::Found(item) => item,
            Reply::Missing => {
                want.family.cold.store(true, Ordering::Relaxed);
                return State::Claim(When::Absent, lease_time);
            }
            _ => return State::Direct,
        };
        let replace = |item: &Item| State::Claim(When::Unchanged(item.clone()), lease_time);
        let envelope = match Envelope::open(&item.value) {
            Opened::Known(envelope) if is_for(&want, &envelope) => envelope,
            Opened::Known(Envelope { version, .. }) | Opened::Later(version) if self.progress[at].side.is_none() => {
                return self.step_aside(at, item, version);
            }
            _ => {
                self.count(Count::Corrupt, at);
                return replace(&item);
            }
        };
        if envelope.content == Content::Lease {
            return self.judge_lease(at, &item, &envelope, stamp);
        }
        if stamp != Stamp::Known(envelope.stamp) {
            return replace(&item);
        }
        let shared = &self.entries.shared;
        let older_than = |age| shared.clock.wall().saturating_sub(envelope.written) >= millis(age);
        if want.mode.fills()
            && let Some(side) = self.progress[at].side.take_if(|_| older_than(shared.settings.take_over))
        {
            return replace(&side.main);
        }
        match (want.mode, won) {
            (Mode::Refresh(age), None) if older_than(age) => return State::Bid(envelope.version),
            (Mode::Refresh(age), Some(true)) if older_than(age) => return self.refresh(at, item.clone(), &envelope),
            (Mode::Replace, _) => return self.refresh(at, item.clone(), &envelope),
            _ => {}
        }
        if envelope.content == Content::Unstorable {
            return State::Direct;
        }
        if !self.accept(at, &envelope).await {
            return replace(&item);
        }
        if want.family.cold.load(Ordering::Relaxed) {
            want.family.cold.store(false, Ordering::Relaxed);
        }
        State::Done
    }

    /// The old value serves as the lease: readers go on using it, and an expiry still removes it.
    fn refresh(&self, at: usize, item: Item, old: &Envelope<'_>) -> State {
        let slot = self.progress[at].slot(&self.wants[at]).clone();
        State::Hold(Held { slot, item, token: Uuid::new_v4(), stamp: old.stamp })
    }

    fn step_aside(&mut self, at: usize, main: Item, version: Uuid) -> State {
        self.count(Count::SchemaMismatch, at);
        let key = side_key(&self.wants[at], "");
        self.progress[at].side = Some(Box::new(Side { key, main, version }));
        State::Look
    }

    fn judge_lease(&mut self, at: usize, item: &Item, lease: &Envelope<'_>, stamp: Stamp) -> State {
        let (want, progress) = (&self.wants[at], &mut self.progress[at]);
        let replace = |time| State::Claim(When::Unchanged(item.clone()), time);
        let usual = self.entries.lease.time;
        if progress.token == Some(lease.version) {
            let Stamp::Known(stamp) = stamp else { return replace(usual) };
            let slot = progress.slot(want).clone();
            return State::Hold(Held { slot, item: item.clone(), token: lease.version, stamp });
        }
        if lease.stamp != 0 && stamp != Stamp::Known(lease.stamp) {
            return replace(usual);
        }
        let time = take(&mut { lease.body }).map_or(0, u64::from_le_bytes);
        if self.entries.shared.clock.wall().saturating_sub(lease.written) >= time {
            return replace(Duration::from_millis(time.saturating_mul(2)).clamp(usual, LONGEST_LEASE));
        }
        // The lease was there after this call began, so its load has missed no write that we must
        // see. That holds for its value even if an expiry comes between it and its fill.
        if !progress.awaited.iter().any(|(token, _)| *token == lease.version) {
            progress.awaited.push((lease.version, progress.beside()));
            if progress.awaited.len() == 1 && want.mode == Mode::Fill {
                self.count(Count::Wait, at);
            }
        }
        State::Wait
    }

    async fn take_handoff(&mut self, at: usize, handoffs: Vec<Reply>) -> bool {
        for (nth, reply) in handoffs.iter().enumerate() {
            let (token, beside) = self.progress[at].awaited[nth];
            if let Reply::Found(item) = reply
                && let Opened::Known(envelope) = Envelope::open(&item.value)
                && envelope.version == token
                && is_for(&self.wants[at], &envelope)
                && self.stamps.of(self.progress[at].group, beside) == Stamp::Known(envelope.stamp)
                && self.accept(at, &envelope).await
            {
                return true;
            }
        }
        false
    }

    async fn accept(&mut self, at: usize, envelope: &Envelope<'_>) -> bool {
        let Content::Value { absent, compressed, split } = envelope.content else { return false };
        let accepted = if compressed || split {
            let unpack = self.entries.unpack(self.front, &self.wants[at].lookup.key, envelope);
            let payload = Box::pin(unpack).await;
            payload.is_some_and(|payload| self.demand.accept(at, &payload, envelope.written))
        } else {
            self.demand.accept(at, envelope.body, envelope.written)
        };
        self.count(if accepted { Count::Hit } else { Count::Corrupt }, at);
        if accepted && absent {
            self.count(Count::Absence, at);
        }
        accepted
    }

    async fn load(&mut self) -> Result<()> {
        let (mut wanted, mut held) = (Vec::new(), Vec::new());
        for at in 0..self.wants.len() {
            match std::mem::replace(&mut self.progress[at].state, State::Done) {
                State::Done => continue,
                State::Wait => {
                    self.progress[at].state = State::Wait;
                    continue;
                }
                _ if matches!(self.wants[at].mode, Mode::Peek | Mode::Inspect) => continue,
                State::Hold(lease) => held.push((at, lease)),
                State::Look | State::Claim(..) | State::Bid(_) | State::Direct => {}
            }
            self.count(Count::Miss, at);
            wanted.push(at);
        }
        if let Err(error) = self.demand.load(&wanted).await {
            self.claims.release().await;
            return Err(error);
        }
        let fills = held.into_iter().map(|(at, lease)| (at, self.wants[at], lease)).collect();
        self.entries.fill(self.front, fills, self.demand).await;
        Ok(())
    }
}

pub(super) fn is_for(want: &Want<'_>, envelope: &Envelope<'_>) -> bool {
    envelope.shape == want.family.shape && envelope.spelling == want.lookup.spelling.as_slice()
}

/// A key beside the main one that only this build, and this spelling, use.
pub(super) fn side_key(Want { family, lookup, .. }: &Want<'_>, purpose: &str) -> Key {
    let name = xxh3_64_with_seed(&lookup.spelling, family.shape ^ u64::from(FORMAT));
    lookup.key.suffixed(format_args!("{name:016x}{purpose}"))
}
