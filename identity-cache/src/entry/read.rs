//! Reading entries: look, lease what is missing, load, fill, and wait for what others are loading.

use std::sync::atomic::Ordering;
use std::time::Duration;

use smallvec::SmallVec;
use uuid::Uuid;

use super::Entries;
use super::entry_read::{EntryRead, Mode, ValueLoader};
use super::envelope::{Content, Envelope, LONGEST_SPELLING, Opened};
use super::fill::handoff_key;
use super::generation::{GenerationDigest, Generations};
use super::judge::{Progress, State};
use super::lease::Claims;
use crate::clock::{jitter, millis};
use crate::error::{Error, Result};
use crate::io_mode::IoMode;
use crate::stats::Count;
use crate::store::{Command, Item, Response, When};

/// A store that keeps changing its mind is given up on after this many exchanges in a row.
const MOST_ROUNDS: usize = 8;
const FIRST_POLL: Duration = Duration::from_micros(500);
const LAST_POLL: Duration = Duration::from_millis(50);
/// A lease outlives its time in the store, so that a slow filler with no rival still fills.
const LEASE_TTL: Duration = Duration::from_secs(60);

pub(super) struct Reading<'a> {
    pub(super) entries: &'a Entries,
    pub(super) wants: &'a [EntryRead<'a>],
    pub(super) progress: SmallVec<[Progress; 2]>,
    pub(super) generations: Generations<'a>,
    pub(super) demand: &'a mut dyn ValueLoader,
    io_mode: IoMode,
    claims: Claims<'a>,
    /// The hits that are yet to be counted, and their model.
    hits: (usize, &'static str),
}

impl Entries {
    /// Meets every want from the store or through `demand`. No want may be listed twice.
    pub(crate) async fn read(
        &self,
        io_mode: IoMode,
        wants: &[EntryRead<'_>],
        demand: &mut dyn ValueLoader,
    ) -> Result<()> {
        if wants.is_empty() {
            return Ok(());
        }
        let mut generations = Generations::default();
        let start = |want| {
            let EntryRead { keyspace, lookup, mode } = want;
            let state = if lookup.spelling.len() > LONGEST_SPELLING {
                State::Direct
            } else if wants.len() == 1
                && matches!(mode, Mode::Fill | Mode::FillOrSkip)
                && keyspace.cold.load(Ordering::Relaxed)
            {
                State::Claim(When::Absent, self.lease.time)
            } else {
                State::Look
            };
            let group = generations.group(self, &want);
            Progress { state, group, side: None, version: None, awaited: Vec::new() }
        };
        let progress = wants.iter().copied().map(start).collect();
        let claims = Claims::new(self, io_mode);
        Reading { entries: self, io_mode, wants, progress, generations, claims, demand, hits: (0, "") }.run().await
    }
}

impl Reading<'_> {
    async fn run(&mut self) -> Result<()> {
        let lease = self.entries.lease;
        let clock = &self.entries.shared.clock;
        let mut waiting_since = None;
        let mut pause = FIRST_POLL;
        loop {
            for _ in 0..MOST_ROUNDS {
                if !self.any(State::looks) {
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
                    return Err(Error::LeaseTimeout);
                }
                progress.state = if give_up { State::Direct } else { State::Look };
                progress.side = None;
            }
            if self.any(|state| matches!(state, State::Look)) {
                self.io_mode.sleep(jitter(pause, 0.5)).await;
                pause = (pause * 2).min(LAST_POLL);
            }
        }
    }

    fn any(&self, test: impl Fn(&State) -> bool) -> bool {
        self.progress.iter().any(|progress| test(&progress.state))
    }

    pub(super) fn count(&self, what: Count, want: usize) {
        let EntryRead { keyspace, mode, .. } = &self.wants[want];
        self.entries.shared.meter.count(what, keyspace.model, (*mode != Mode::Inspect).into());
    }

    pub(super) fn hit(&mut self, want: usize) {
        let EntryRead { keyspace, mode, .. } = self.wants[want];
        if !std::ptr::eq(keyspace.model, self.hits.1) {
            self.count_hits();
            self.hits.1 = keyspace.model;
        }
        self.hits.0 += usize::from(mode != Mode::Inspect);
    }

    fn count_hits(&mut self) {
        self.entries.shared.meter.count(Count::Hit, self.hits.1, std::mem::take(&mut self.hits.0));
    }

    /// One exchange, which moves every undecided want a step on. Its writes come first, so that all
    /// of its reads make one command.
    async fn round(&mut self) {
        let mut commands = Vec::with_capacity(self.generations.len() + self.wants.len() + 1);
        self.generations.create_missing(&mut commands);
        let mut claims = SmallVec::<[(usize, usize); 1]>::new();
        for at in 0..self.wants.len() {
            if let Some(claim) = self.claim(at) {
                claims.push((at, commands.len()));
                commands.push(claim);
            }
        }
        let first_mark = commands.len();
        self.generations.ask(&mut commands);
        let mut look = commands.len();
        for (want, progress) in self.wants.iter().zip(&self.progress).filter(|(_, one)| one.state.looks()) {
            commands.push(Command::get(progress.slot(want).clone()));
            for (version, _) in &progress.awaited {
                commands.push(Command::get(handoff_key(&want.lookup.key, *version)));
            }
        }
        let responses = self.entries.shared.router.exchange(self.io_mode, &commands).await;
        self.generations.learn(&responses[first_mark..]);

        let mut claims = claims.iter().peekable();
        for at in 0..self.wants.len() {
            if !self.progress[at].state.looks() {
                continue;
            }
            let slot = &responses[look];
            let handoffs = &responses[look + 1..][..self.progress[at].awaited.len()];
            look += 1 + handoffs.len();
            let claim = claims.next_if(|(claimed, _)| *claimed == at).map(|(_, place)| &responses[*place]);
            self.progress[at].state = match self.judge(at, slot, claim.map(|claim| matches!(claim, Response::Done))) {
                State::Done => State::Done,
                state => Box::pin(self.pursue(at, state, claim, handoffs)).await,
            };
        }
        self.count_hits();
    }

    /// Goes on with a want that was no plain hit.
    async fn pursue(&mut self, at: usize, mut state: State, claim: Option<&Response>, handoffs: &[Response]) -> State {
        if let State::Unpack(item) = &state {
            state = if self.take(at, item).await { State::Done } else { self.replace(item) };
        }
        match (claim, &mut state) {
            (Some(Response::Failed(_)), State::Claim(..)) => state = State::Direct,
            // Neither readable nor absent: a Redis list or hash, or an expiry just now.
            (Some(Response::Refused), State::Claim(when @ When::Absent, _)) => *when = When::Always,
            _ => {}
        }
        if matches!(state, State::Wait | State::Claim(..) | State::Direct) && self.take_handoff(at, handoffs).await {
            return State::Done;
        }
        match (state, self.wants[at].mode) {
            (State::Claim(..) | State::Wait | State::Direct, Mode::Peek | Mode::Inspect) => State::Done,
            (State::Claim(..) | State::Wait, Mode::ReadOnly) | (State::Wait, Mode::Replace) => State::Direct,
            (State::Wait, Mode::FillOrSkip | Mode::Refresh(_)) => State::Done,
            (state, _) => state,
        }
    }

    fn claim(&mut self, at: usize) -> Option<Command> {
        let want = &self.wants[at];
        let progress = &mut self.progress[at];
        if !matches!(progress.state, State::Claim(..) | State::Bid(_)) {
            return None;
        }
        let (when, time) = match std::mem::replace(&mut progress.state, State::Look) {
            State::Claim(when, time) => (when, time),
            State::Bid(version) => {
                let key = want.lookup.key.suffixed(format_args!("{}.r", version.simple()));
                return Some(Command::put(key, "r".into(), self.entries.lease.time, When::Absent));
            }
            _ => return None,
        };
        // Never reused: a token that came back after an expiry would revive its side entries.
        let version = *progress.version.insert(Uuid::new_v4());
        let lease = Envelope {
            version,
            content: Content::Lease,
            digest: match self.generations.of(progress.group, progress.beside()) {
                GenerationDigest::Known(digest) => digest,
                GenerationDigest::Incomplete | GenerationDigest::Unreadable => 0,
            },
            schema_hash: want.schema_hash(),
            written: self.entries.shared.clock.wall(),
            spelling: &want.lookup.spelling,
            body: &millis(time).to_le_bytes(),
        };
        let slot = progress.slot(want).clone();
        self.claims.add(slot.clone(), version);
        Some(Command::put_once(slot, lease.seal(), LEASE_TTL + 2 * time, when))
    }

    async fn take_handoff(&mut self, at: usize, handoffs: &[Response]) -> bool {
        for (nth, response) in handoffs.iter().enumerate() {
            let (version, beside) = self.progress[at].awaited[nth];
            if let Response::Found(item) = response
                && let Opened::Known(envelope) = Envelope::open(&item.value)
                && envelope.version == version
                && self.wants[at].is_met_by(&envelope)
                && self.generations.of(self.progress[at].group, beside) == GenerationDigest::Known(envelope.digest)
                && self.take(at, item).await
            {
                return true;
            }
        }
        false
    }

    /// Hands the caller a valid value, however it is packed.
    async fn take(&mut self, at: usize, item: &Item) -> bool {
        let Opened::Known(envelope @ Envelope { content: Content::Value { .. }, .. }) = Envelope::open(&item.value)
        else {
            return false;
        };
        if let Some(accepted) = self.accept_head(at, &envelope) {
            return accepted;
        }
        let payload = Box::pin(self.entries.unpack(self.io_mode, &self.wants[at].lookup.key, &envelope)).await;
        self.accept(at, &envelope, payload.as_deref())
    }

    async fn load(&mut self) -> Result<()> {
        let mut wanted = Vec::new();
        let mut held = Vec::new();
        for at in 0..self.wants.len() {
            match std::mem::replace(&mut self.progress[at].state, State::Done) {
                State::Done => continue,
                State::Wait => {
                    self.progress[at].state = State::Wait;
                    continue;
                }
                _ if matches!(self.wants[at].mode, Mode::Peek | Mode::Inspect) => continue,
                State::Hold(lease) => held.push((at, self.wants[at], *lease)),
                _ => {}
            }
            self.count(Count::Miss, at);
            wanted.push(at);
        }
        if let Err(error) = self.demand.load(&wanted).await {
            self.claims.release().await;
            return Err(error);
        }
        self.entries.fill(self.io_mode, held, self.demand).await;
        Ok(())
    }
}
