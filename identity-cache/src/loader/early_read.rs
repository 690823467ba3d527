//! Reading the store while a fetch waits at the barrier. A value read this way is used only if the pass has not expired
//! its entry meanwhile.

use crate::entry::{Destination, Encoded, Entries, EntryRead, Mode, Ticket, ValueLoader};
use crate::error::Result;
use crate::io_mode::{BoxFuture, IoMode};

/// What the store had for each of a round's reads before the wait.
pub(super) struct EarlyRead {
    tickets: Vec<Ticket>,
    found: Vec<Option<Found>>,
}

/// A value as it was stored.
#[derive(Clone)]
pub(super) struct Found {
    pub(super) payload: Vec<u8>,
    pub(super) written: u64,
    pub(super) is_absence: bool,
}

impl EarlyRead {
    pub(super) async fn of(entries: &Entries, io_mode: IoMode, reads: &[EntryRead<'_>]) -> Self {
        let tickets = reads.iter().map(|read| entries.ticket(read.keyspace, read.lookup)).collect();
        let mut early = Self { tickets, found: vec![None; reads.len()] };
        let wanted = reads.iter().enumerate().filter(|(_, read)| read.mode != Mode::Replace);
        let looks =
            wanted.map(|(at, read)| EntryRead { mode: Mode::Inspect, destination: Destination::at(at), ..*read });
        // Nothing is loaded in this mode, and only a load can fail.
        let _ = entries.read(io_mode, &Vec::from_iter(looks), &mut early).await;
        early
    }

    /// For each read, in order, the value that was found, unless its entry has been expired since.
    pub(super) fn untouched(self, entries: &Entries) -> impl Iterator<Item = Option<Found>> {
        let with_tickets = self.found.into_iter().zip(self.tickets);
        with_tickets.map(|(found, ticket)| found.filter(|_| entries.shared.watch.holds(&ticket)))
    }
}

impl ValueLoader for EarlyRead {
    fn accept(&mut self, destination: Destination, payload: &[u8], written: u64) -> bool {
        self.found[destination.position] = Some(Found { payload: payload.to_vec(), written, is_absence: false });
        true
    }

    fn note_absence(&mut self, destination: Destination) {
        self.found[destination.position].iter_mut().for_each(|found| found.is_absence = true);
    }

    fn load<'a>(&'a mut self, _: &'a [EntryRead<'_>]) -> BoxFuture<'a, Result<()>> {
        Box::pin(async { Ok(()) })
    }

    fn encode(&self, _: Destination, _: &mut Vec<u8>) -> Encoded {
        Encoded::Unfit
    }
}
