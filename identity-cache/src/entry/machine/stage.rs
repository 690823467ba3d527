//! A test fixture for the machine: one entry, a memory store, a test clock and readers that move a step at a time.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use super::{ReadMachine, Step};
use crate::clock::{Clock, TestClock};
use crate::entry::{
    Destination, Encoded, Entries, EntryRead, Keyspace, Lease, Lookup, Mode, Scope, Shared, ValueLoader,
};
use crate::error::Result;
use crate::io_mode::{BoxFuture, IoMode, block_on};
use crate::key::{KeyspaceName, Kind, TableName, Value};
use crate::store::{Command, Location, Response, RouterOptions, StoreOptions, StoreRouter};

/// The store, the clock and the mock database that the readers of one entry share.
pub(super) struct Stage {
    pub(super) entries: Entries,
    pub(super) clock: TestClock,
    pub(super) keyspace: Keyspace,
    pub(super) lookup: Lookup,
    /// What the database holds.
    pub(super) row: Cell<u8>,
    pub(super) queries: Cell<usize>,
}

impl Stage {
    pub(super) fn new(lease: Lease) -> Self {
        let clock = TestClock::new();
        let options = RouterOptions {
            default: Location::memory(),
            by_table: Vec::new(),
            store: StoreOptions { clock: Clock::Test(clock.clone()), memory_bytes: 1 << 19, ..StoreOptions::default() },
            pending_expiry_limit: 1,
            on_failure: None,
        };
        let shared = Shared {
            router: StoreRouter::open(options, Arc::default(), Box::new(|_| {})).unwrap(),
            settings: Default::default(),
            clock: Clock::Test(clock.clone()),
            meter: Arc::default(),
            watch: Arc::default(),
            seen_generations: Default::default(),
            model_of: |_| "",
        };
        let entries = Entries::new(Arc::new(shared), "", lease);
        let keyspace = keyspace(1);
        let lookup = entries.locator(&keyspace).lookup([Value::Int(1)].into_iter().collect(), Scope::NONE);
        Self { entries, clock, keyspace, lookup, row: Cell::new(1), queries: Cell::new(0) }
    }

    pub(super) fn send(&self, commands: &[Command]) -> Vec<Response> {
        block_on(self.entries.shared.router.exchange(IoMode::Blocking, commands))
    }

    pub(super) fn expire(&self) {
        self.send(&[Command::delete(self.lookup.key.clone())]);
    }

    pub(super) fn reader(&self) -> Reader<'_> {
        self.reader_of(&self.keyspace, Mode::Fill)
    }

    pub(super) fn reader_of<'a>(&'a self, keyspace: &'a Keyspace, mode: Mode) -> Reader<'a> {
        let read = EntryRead { keyspace, lookup: &self.lookup, mode, destination: Destination::at(0) };
        Reader { stage: self, machine: ReadMachine::new(&self.entries, &[read]), value: OneByte(None) }
    }
}

/// The entry's keyspace, as a build with this schema hash sees it.
pub(super) fn keyspace(schema_hash: u64) -> Keyspace {
    let table = TableName { schema: None, name: "products".into() };
    Keyspace::new(KeyspaceName { table, kind: Kind::Row, columns: vec!["id".into()] }, schema_hash, "Product")
}

/// A reader's value, once it has one.
pub(super) struct OneByte(pub(super) Option<u8>);

impl ValueLoader for OneByte {
    fn accept(&mut self, _: Destination, payload: &[u8], _: u64) -> bool {
        self.0 = payload.first().copied();
        self.0.is_some()
    }

    fn load<'a>(&'a mut self, _: &'a [EntryRead<'_>]) -> BoxFuture<'a, Result<()>> {
        unreachable!("the machine asks for a load with a step")
    }

    fn encode(&self, _: Destination, out: &mut Vec<u8>) -> Encoded {
        out.extend(self.0);
        Encoded::Present
    }
}

/// The kind of [`Step`] that a reader took.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Took {
    Send,
    Load,
    Sleep,
    Done,
}

/// A machine, and the value that it finds.
pub(super) struct Reader<'a> {
    stage: &'a Stage,
    pub(super) machine: ReadMachine<'a>,
    pub(super) value: OneByte,
}

impl Reader<'_> {
    pub(super) fn try_step(&mut self) -> Result<Took> {
        Ok(match self.machine.next_step()? {
            Step::Send(commands) => {
                let responses = self.stage.send(commands);
                self.machine.handle_responses(&responses, &mut self.value);
                Took::Send
            }
            Step::Load(_) => {
                self.load();
                Took::Load
            }
            Step::Sleep(_) => Took::Sleep,
            Step::Done => Took::Done,
        })
    }

    pub(super) fn load(&mut self) {
        self.stage.queries.set(self.stage.queries.get() + 1);
        self.value.0 = Some(self.stage.row.get());
        self.machine.handle_loaded(&self.value);
    }

    /// Takes steps up to and including the first that is `last`, and returns those before it.
    pub(super) fn run_to(&mut self, last: Took) -> Vec<Took> {
        let mut steps = Vec::new();
        loop {
            let took = self.try_step().unwrap();
            if took == last {
                return steps;
            }
            steps.push(took);
            assert!(steps.len() < 40, "no {last:?} in {steps:?}");
        }
    }

    pub(super) fn finish(&mut self) -> Option<u8> {
        self.run_to(Took::Done);
        self.value.0
    }
}

pub(super) const SECOND: Duration = Duration::from_secs(1);
