//! A look: the exchange that reads entries and their generations, and leases the entries that were missing.
//!
//! Its commands come in this order, with the writes first so that all the reads make one multi-get:
//!
//! 1. a put for each generation that the last look found missing,
//! 2. a put for each lease, or bid for a refresh,
//! 3. a get for each generation,
//! 4. for each entry, a get of its key and of the hand-off of each lease that it has waited on.

use std::time::Duration;

use uuid::Uuid;

use super::fill::handoff_key;
use super::next_state::{Interpreter, Seen};
use super::state::{State, TrackedEntry};
use super::{CommandPurpose, ReadMachine};
use crate::clock::millis;
use crate::entry::Entries;
use crate::entry::entry_read::ValueLoader;
use crate::entry::envelope::{Content, Envelope};
use crate::entry::generation::{GenerationDigest, Generations};
use crate::store::{Command, Response, When};

/// A lease stays in the store for at least this long after it has run out, so that a slow reader can still fill it if
/// nobody has taken it over.
const LEASE_GRACE: Duration = Duration::from_secs(60);

impl ReadMachine<'_> {
    pub(super) fn prepare_look(&mut self) {
        let commands = &mut self.commands;
        commands.reserve(self.generations.len() + self.tracked.len());
        commands.extend(self.generations.puts_of_missing());
        let first_lease = commands.len();
        for entry in &mut self.tracked {
            match &entry.state {
                State::Lease(when, time) => {
                    // Each lease gets a new version. If a version came back after an expiry, the side entries that were
                    // tied to it would become valid again.
                    let version = Uuid::new_v4();
                    commands.push(put_lease(self.entries, &self.generations, entry, version, when.clone(), *time));
                    self.open_leases.add(entry.key().clone(), version);
                    entry.own_lease = Some(version);
                }
                State::BidForRefresh(version) => {
                    let key = entry.read.lookup.key.suffixed(format_args!("{}.r", version.simple()));
                    commands.push(Command::put(key, "r".into(), self.entries.lease.time, When::Absent));
                }
                _ => {}
            }
        }
        let first_get = commands.len();
        commands.extend(self.generations.gets());
        for entry in self.tracked.iter().filter(|entry| entry.state.looks()) {
            commands.push(Command::get(entry.key().clone()));
            for lease in &entry.awaited {
                commands.push(Command::get(handoff_key(&entry.read.lookup.key, lease.version)));
            }
        }
        self.purpose = CommandPurpose::Look { first_lease, first_get };
    }

    /// `leases` are the responses to the leases and bids, and `gets` those to all the gets.
    pub(super) fn handle_look(&mut self, leases: &[Response], gets: &[Response], loader: &mut dyn ValueLoader) {
        let (generations, mut gets) = gets.split_at(self.generations.len());
        self.generations.learn(generations);
        let mut leases = leases.iter();
        let mut interpreter = Interpreter::new(self.entries, &self.generations, loader);
        for entry in self.tracked.iter_mut().filter(|entry| entry.state.looks()) {
            let (own_gets, rest) = gets.split_at(1 + entry.awaited.len());
            gets = rest;
            let put = if matches!(entry.state, State::Look) { None } else { leases.next() };
            entry.state = interpreter.next_state(entry, Seen { put, entry: &own_gets[0], handoffs: &own_gets[1..] });
        }
    }
}

fn put_lease(
    entries: &Entries,
    generations: &Generations<'_>,
    entry: &TrackedEntry<'_>,
    version: Uuid,
    when: When,
    time: Duration,
) -> Command {
    let lease = Envelope {
        version,
        content: Content::Lease,
        digest: match generations.digest(entry.group, entry.main_version()) {
            GenerationDigest::Known(digest) => digest,
            GenerationDigest::Incomplete | GenerationDigest::Unreadable => 0,
        },
        schema_hash: entry.read.schema_hash(),
        written: entries.shared.clock.wall(),
        spelling: &entry.read.lookup.spelling,
        body: &millis(time).to_le_bytes(),
    };
    Command::put_once(entry.key().clone(), lease.seal(), LEASE_GRACE + 2 * time, when)
}
