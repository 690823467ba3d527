//! Walks every order in which two readers and a writer can take their steps, through the real machine.
//!
//! A step is one store command, one query, one sleep, a commit or an expiry. In every order, a reader that starts
//! after the write has returned must get the new row, and so must a reader that comes after all the others.
//!
//! A machine cannot be cloned, so each order is replayed from the start. Orders that reach the same situation go
//! on as one, which keeps their number small.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use bytes::Bytes;

use super::Step;
use super::stage::{Reader, SECOND, Stage, keyspace};
use crate::entry::{Keyspace, Lease, Mode};
use crate::store::{Command, Key, Response};

/// What the writer changes the row to.
const NEW: u8 = 2;

/// The variations between walks.
#[derive(Debug, Clone, Copy, Default)]
struct Scenario {
    /// The entry is in the store at the start.
    is_warm: bool,
    /// The writer deletes the keyspace's generation, and not the entry.
    drops_keyspace: bool,
    /// The second reader is a build with another schema hash.
    has_other_build: bool,
    /// The first reader refreshes the entry, whatever its age.
    refreshes: bool,
    /// A reader that sleeps does so for longer than a lease lasts.
    has_slow_fills: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Actor {
    Reader(usize),
    Writer,
}

/// Names a stored value by who wrote it and at which of their steps, since its bytes are random. `None` for a value
/// that was there at the start.
type Origin = Option<(usize, usize)>;

/// What a reader learned from one step. The sequence of its events determines the reader's state.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Event {
    Found(Origin),
    Missing,
    Written(bool),
    Loaded(u8),
    Slept,
    /// The clock's reading after a step, which the machine compares with the age of a lease or value.
    Time(u64),
}

/// A reader whose exchanges are taken apart into their commands.
struct SlowReader<'a> {
    reader: Reader<'a>,
    responses: Vec<Response>,
    history: Vec<Event>,
    must_see_write: bool,
    is_done: bool,
}

/// The state of a run. Two runs in equal situations behave alike from then on.
#[derive(PartialEq, Eq, Hash)]
struct Situation {
    readers: Vec<(Vec<Event>, bool, bool)>,
    writer_steps: usize,
    stored: Vec<Option<Origin>>,
}

/// One order, played as far as it has been chosen.
struct Run<'a> {
    stage: &'a Stage,
    scenario: Scenario,
    builds: [&'a Keyspace; 2],
    readers: [Option<SlowReader<'a>>; 2],
    writer_steps: usize,
    origins: HashMap<Bytes, (usize, usize)>,
    /// The keys that more than one actor writes.
    contested: Vec<Key>,
}

impl<'a> Run<'a> {
    fn new(stage: &'a Stage, other_build: &'a Keyspace, scenario: Scenario) -> Self {
        stage.reader().finish();
        // A hit, so that the next reader does not expect a miss.
        stage.reader().finish();
        if !scenario.is_warm {
            stage.expire();
        }
        let builds = [&stage.keyspace, if scenario.has_other_build { other_build } else { &stage.keyspace }];
        let [_, generation] = stage.entries.generations(&stage.keyspace, &stage.lookup.key);
        let contested = vec![stage.lookup.key.clone(), generation];
        Self { stage, scenario, builds, readers: [None, None], writer_steps: 0, origins: HashMap::new(), contested }
    }

    fn unfinished(&self) -> Vec<Actor> {
        let readers = (0..2).filter(|nth| self.readers[*nth].as_ref().is_none_or(|reader| !reader.is_done));
        readers.map(Actor::Reader).chain((self.writer_steps < 2).then_some(Actor::Writer)).collect()
    }

    fn step_writer(&mut self) {
        match self.writer_steps {
            0 => self.stage.row.set(NEW),
            _ if self.scenario.drops_keyspace => drop(self.stage.send(&[Command::delete(self.contested[1].clone())])),
            _ => self.stage.expire(),
        }
        self.writer_steps += 1;
    }

    /// Returns false if the reader has ended with a stale row.
    fn step_reader(&mut self, nth: usize) -> bool {
        let stage = self.stage;
        let mode = if self.scenario.refreshes && nth == 0 { Mode::Refresh(Duration::ZERO) } else { Mode::Fill };
        let slow = self.readers[nth].get_or_insert_with(|| SlowReader {
            reader: stage.reader_of(self.builds[nth], mode),
            responses: Vec::new(),
            history: Vec::new(),
            must_see_write: self.writer_steps == 2,
            is_done: false,
        });
        let Reader { machine, value, .. } = &mut slow.reader;
        match machine.next_step().unwrap() {
            Step::Send(commands) => {
                let count = commands.len();
                // A command on a key that nobody changes is no step of its own: its order makes no difference.
                for command in &commands[slow.responses.len()..] {
                    let response = stage.send(std::slice::from_ref(command)).remove(0);
                    if let Some(value) = command.value() {
                        self.origins.insert(value.clone(), (nth, slow.history.len()));
                    }
                    slow.history.push(match &response {
                        Response::Found(item) => Event::Found(self.origins.get(&item.value).copied()),
                        Response::Missing => Event::Missing,
                        written => Event::Written(matches!(written, Response::Done)),
                    });
                    slow.responses.push(response);
                    if !command.key.text.is_generation()
                        || (self.scenario.drops_keyspace && command.key == self.contested[1])
                    {
                        break;
                    }
                }
                if slow.responses.len() == count {
                    machine.handle_responses(&std::mem::take(&mut slow.responses), value);
                }
            }
            Step::Load(_) => {
                slow.reader.load();
                slow.history.push(Event::Loaded(stage.row.get()));
            }
            Step::Sleep(_) => {
                // One sleep uses up a reader's wait, so that every order ends.
                stage.clock.advance(SECOND);
                slow.history.push(Event::Slept);
            }
            Step::Done => {
                slow.is_done = true;
                // A refresh that finds a lease leaves the entry to its holder, and has no value.
                return !slow.must_see_write || value.0.unwrap_or(NEW) == NEW;
            }
        }
        slow.history.push(Event::Time(stage.entries.shared.clock.wall()));
        true
    }

    fn situation(&self) -> Situation {
        let of_reader = |reader: &Option<SlowReader<'_>>| {
            reader.as_ref().map_or_else(Default::default, |one| (one.history.clone(), one.must_see_write, one.is_done))
        };
        let gets: Vec<_> = self.contested.iter().cloned().map(Command::get).collect();
        let origin = |response| match response {
            Response::Found(item) => Some(self.origins.get(&item.value).copied()),
            _ => None,
        };
        Situation {
            readers: self.readers.iter().map(of_reader).collect(),
            writer_steps: self.writer_steps,
            stored: self.stage.send(&gets).into_iter().map(origin).collect(),
        }
    }
}

/// Explores every order of `scenario`, and returns how many distinct final situations it reached.
fn walk(scenario: Scenario) -> usize {
    let lease = Lease::new().time(if scenario.has_slow_fills { SECOND } else { 60 * SECOND }).wait(SECOND);
    let mut seen = HashSet::new();
    let mut ends = 0;
    let mut to_explore = vec![Vec::new()];
    while let Some(mut order) = to_explore.pop() {
        let stage = Stage::new(lease);
        let other_build = keyspace(2);
        let mut run = Run::new(&stage, &other_build, scenario);
        let mut played = 0;
        loop {
            for actor in &order[played..] {
                match *actor {
                    Actor::Writer => run.step_writer(),
                    Actor::Reader(nth) => assert!(run.step_reader(nth), "a stale read in {scenario:?}: {order:?}"),
                }
            }
            played = order.len();
            if !seen.insert(run.situation()) {
                break;
            }
            // This run goes on with one actor, and the others are left for later runs.
            let mut actors = run.unfinished();
            let Some(next) = actors.pop() else {
                for build in run.builds {
                    let last = stage.reader_of(build, Mode::ReadOnly).finish();
                    assert_eq!(last, Some(NEW), "a stale entry in {scenario:?}: {order:?}");
                }
                ends += 1;
                break;
            };
            to_explore.extend(actors.into_iter().map(|actor| [&order[..], &[actor]].concat()));
            order.push(next);
        }
    }
    ends
}

#[test]
fn no_order_is_stale_from_a_cold_or_a_warm_start() {
    for is_warm in [false, true] {
        assert!(walk(Scenario { is_warm, ..Scenario::default() }) > 5);
    }
}

#[test]
fn no_order_is_stale_when_leases_are_taken_over() {
    assert!(walk(Scenario { has_slow_fills: true, ..Scenario::default() }) > 5);
}

#[test]
fn no_order_is_stale_when_the_keyspace_is_dropped() {
    assert!(walk(Scenario { drops_keyspace: true, ..Scenario::default() }) > 5);
}

#[test]
fn no_order_is_stale_between_two_builds() {
    assert!(walk(Scenario { has_other_build: true, ..Scenario::default() }) > 5);
}

#[test]
fn no_order_is_stale_with_a_refresh() {
    assert!(walk(Scenario { is_warm: true, refreshes: true, ..Scenario::default() }) > 5);
}
