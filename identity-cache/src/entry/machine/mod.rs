//! The protocol for reading entries, as a state machine that does no I/O.
//!
//! The caller asks for the [`Step`] to take, takes it, and hands back the result:
//!
//! | step | the caller | and then calls |
//! |---|---|---|
//! | `Send` | sends the commands to the store | `handle_responses` |
//! | `Load` | loads the misses from the database | `handle_loaded` |
//! | `Sleep` | sleeps, since another reader is loading an entry | nothing |
//! | `Done` | has all of its values | |
//!
//! A hit takes one `Send`. A miss takes `Send` (look), `Send` (lease), `Load` and `Send` (fill).
//!
//! `look.rs` writes the commands that read and lease entries, and `next_state.rs` decides what each response means.
//! `chunks.rs` reads a value that is split over several keys, and `fill.rs` stores what was loaded.

mod chunks;
mod fill;
#[cfg(test)]
mod interleavings;
mod look;
mod next_state;
#[cfg(test)]
mod stage;
mod state;
#[cfg(test)]
mod tests;

use std::time::Duration;

use smallvec::SmallVec;

use self::fill::SentFill;
use self::state::{State, TrackedEntry};
use super::Entries;
use super::entry_read::{EntryRead, Mode, ValueLoader};
use super::generation::Generations;
use super::lease::OpenLeases;
use crate::clock::jitter;
use crate::error::{Error, Result};
use crate::stats::Count;
use crate::store::{Command, Response};

/// If this many looks in a row end in neither a value nor a lease, the entry is loaded and not stored.
const MOST_LOOKS: usize = 8;
/// The pauses between looks at an entry that another reader is loading. Each is twice the last.
const FIRST_PAUSE: Duration = Duration::from_micros(500);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// What a [`ReadMachine`] needs done next.
pub(super) enum Step<'m, 'a> {
    Send(&'m [Command]),
    Load(Vec<EntryRead<'a>>),
    Sleep(Duration),
    Done,
}

/// The commands of one exchange. Those of a single hit, two generations and the entry, need no allocation.
type Commands = SmallVec<[Command; 3]>;

/// What the machine's commands are for, and so how their responses are to be read.
enum CommandPurpose<'a> {
    /// Reads entries and their generations, after the writes that lease some of them.
    Look { first_lease: usize, first_get: usize },
    /// Reads the chunks of split values.
    Chunks,
    /// Swaps leases for values.
    Fill(Vec<SentFill<'a>>),
    /// Tidies up after the fills. The responses do not matter.
    CleanUp,
}

/// One caller's read of some entries, from the first look to the last fill.
pub(super) struct ReadMachine<'a> {
    entries: &'a Entries,
    tracked: SmallVec<[TrackedEntry<'a>; 1]>,
    generations: Generations<'a>,
    /// The exchange that is due or under way. Empty if there is none.
    commands: Commands,
    purpose: CommandPurpose<'a>,
    open_leases: OpenLeases,
    /// How many looks there have been since the last sleep.
    looks: usize,
    waiting_since: Option<Duration>,
    next_pause: Duration,
}

impl<'a> ReadMachine<'a> {
    pub(super) fn new(entries: &'a Entries, reads: &[EntryRead<'a>]) -> Self {
        let mut machine = Self {
            entries,
            tracked: SmallVec::with_capacity(reads.len()),
            generations: Generations::default(),
            commands: Commands::new(),
            purpose: CommandPurpose::CleanUp,
            open_leases: OpenLeases::default(),
            looks: 0,
            waiting_since: None,
            next_pause: FIRST_PAUSE,
        };
        for read in reads {
            let group = machine.generations.group(entries, read);
            let state = State::first(read, reads.len() == 1, entries.lease.time);
            machine.tracked.push(TrackedEntry::new(*read, group, state));
        }
        machine
    }

    /// Fails only if a wait has run out and the caller's [`Lease`](super::Lease) makes that an error.
    pub(super) fn next_step(&mut self) -> Result<Step<'_, 'a>> {
        if self.commands.is_empty() {
            if self.any(|state| matches!(state, State::ReadChunks(_))) {
                self.prepare_chunk_reads();
            } else if self.looks < MOST_LOOKS && self.any(State::looks) {
                self.looks += 1;
                self.prepare_look();
            } else {
                return self.step_without_store();
            }
        }
        Ok(Step::Send(&self.commands))
    }

    /// Takes the store's response to each command of a [`Step::Send`], and hands `loader` the hits.
    pub(super) fn handle_responses(&mut self, responses: &[Response], loader: &mut dyn ValueLoader) {
        self.commands.clear();
        match std::mem::replace(&mut self.purpose, CommandPurpose::CleanUp) {
            CommandPurpose::Look { first_lease, first_get } => {
                self.handle_look(&responses[first_lease..first_get], &responses[first_get..], loader);
            }
            CommandPurpose::Chunks => self.handle_chunks(responses, loader),
            CommandPurpose::Fill(fills) => self.handle_fills(fills, responses),
            CommandPurpose::CleanUp => {}
        }
    }

    /// The leases to give back if the read is abandoned now.
    pub(super) fn open_leases(&self) -> &OpenLeases {
        &self.open_leases
    }

    pub(super) fn take_open_leases(&mut self) -> OpenLeases {
        std::mem::take(&mut self.open_leases)
    }

    fn any(&self, test: impl Fn(&State) -> bool) -> bool {
        self.tracked.iter().any(|entry| test(&entry.state))
    }

    /// The next step when there is nothing more to ask the store: load the misses, sleep, or finish.
    fn step_without_store(&mut self) -> Result<Step<'_, 'a>> {
        loop {
            // Our own leases are filled before we wait for others', so two batches cannot deadlock.
            let misses = self.misses();
            if !misses.is_empty() {
                return Ok(Step::Load(misses));
            }
            self.open_leases = OpenLeases::default();
            if !self.any(|state| matches!(state, State::Wait)) {
                return Ok(Step::Done);
            }
            if let Some(pause) = self.wait_or_give_up()? {
                return Ok(Step::Sleep(pause));
            }
        }
    }

    /// The entries to load now. Those with a lease keep it, for [`handle_loaded`](Self::handle_loaded).
    fn misses(&mut self) -> Vec<EntryRead<'a>> {
        let mut misses = Vec::new();
        for entry in self.tracked.iter_mut().filter(|entry| !matches!(entry.state, State::Done | State::Wait)) {
            if !matches!(entry.state, State::LoadAndFill(_)) {
                entry.state = State::Done;
            }
            if entry.read.mode.loads() {
                count(self.entries, Count::Miss, &entry.read);
                misses.push(entry.read);
            }
        }
        misses
    }

    /// Decides what to do with each entry that another reader is loading. While the wait has time left, the entry is
    /// looked at again after the pause that this returns. Otherwise this reader loads it too, without storing it.
    /// Returns `None` if no entry is left to wait for.
    fn wait_or_give_up(&mut self) -> Result<Option<Duration>> {
        let lease = self.entries.lease;
        let now = self.entries.shared.clock.steady();
        let is_out_of_time = now - *self.waiting_since.get_or_insert(now) >= lease.wait;
        for entry in self.tracked.iter_mut().filter(|entry| matches!(entry.state, State::Wait)) {
            let gives_up = is_out_of_time || entry.awaited.len() > lease.tries as usize;
            if gives_up && lease.fail_on_timeout {
                return Err(Error::LeaseTimeout);
            }
            entry.state = if gives_up { State::LoadOnly } else { State::Look };
            entry.side = None;
        }
        self.looks = 0;
        let pause = self.next_pause;
        self.next_pause = (pause * 2).min(LONGEST_PAUSE);
        Ok(self.any(State::looks).then(|| jitter(pause, 0.5)))
    }
}

/// Counts an event in the metrics, unless the read's mode is `Inspect`.
fn count(entries: &Entries, what: Count, read: &EntryRead<'_>) {
    entries.shared.meter.count(what, read.keyspace.model, (read.mode != Mode::Inspect).into());
}
