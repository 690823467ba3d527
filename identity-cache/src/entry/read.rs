//! The one loop that reads entries. It does the I/O that a [`ReadMachine`] asks for, and decides nothing.

use super::Entries;
use super::entry_read::{EntryRead, ValueLoader};
use super::lease::OpenLeases;
use super::machine::{ReadMachine, Step};
use crate::error::Result;
use crate::io_mode::IoMode;

impl Entries {
    /// Gives `loader` the value of each of `reads`, from the store or by having it load them. No entry may be
    /// listed twice.
    pub(crate) async fn read(
        &self,
        io_mode: IoMode,
        reads: &[EntryRead<'_>],
        loader: &mut dyn ValueLoader,
    ) -> Result<()> {
        let mut guard = LeaseGuard { machine: ReadMachine::new(self, reads), entries: self, io_mode };
        let machine = &mut guard.machine;
        loop {
            match machine.next_step()? {
                Step::Send(commands) => {
                    let responses = self.shared.router.exchange(io_mode, commands).await;
                    machine.handle_responses(&responses, loader);
                }
                Step::Load(misses) => match loader.load(&misses).await {
                    Ok(()) => machine.handle_loaded(loader),
                    Err(error) => {
                        Box::pin(self.release(io_mode, machine.open_leases())).await;
                        machine.take_open_leases();
                        return Err(error);
                    }
                },
                Step::Sleep(pause) => Box::pin(io_mode.sleep(pause)).await,
                Step::Done => return Ok(()),
            }
        }
    }

    /// Gives back leases that will not be filled, so that other readers need not wait until they run out.
    async fn release(&self, io_mode: IoMode, leases: &OpenLeases) {
        let router = &self.shared.router;
        let found = router.exchange(io_mode, &leases.gets()).await;
        router.exchange(io_mode, &leases.deletes(found)).await;
    }
}

/// Releases a machine's leases if its read ends by a panic, or because its future is dropped.
struct LeaseGuard<'a> {
    machine: ReadMachine<'a>,
    entries: &'a Entries,
    io_mode: IoMode,
}

impl Drop for LeaseGuard<'_> {
    fn drop(&mut self) {
        if !self.machine.open_leases().is_empty() {
            let leases = self.machine.take_open_leases();
            let entries = self.entries.clone();
            let io_mode = self.io_mode;
            io_mode.complete(async move { entries.release(io_mode, &leases).await });
        }
    }
}
