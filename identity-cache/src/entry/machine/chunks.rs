//! Reading the chunks of values that are split over several keys.

use super::next_state::Interpreter;
use super::state::State;
use super::{CommandPurpose, ReadMachine};
use crate::entry::entry_read::ValueLoader;
use crate::entry::envelope::{Envelope, Opened};
use crate::store::{Command, Response};

/// One timeout covers a whole exchange. So once an exchange asks for this many chunks, further values wait for the
/// next.
const ENOUGH_CHUNKS: usize = 8;

impl ReadMachine<'_> {
    pub(super) fn prepare_chunk_reads(&mut self) {
        for entry in &self.tracked {
            if let State::ReadChunks(value) = &entry.state
                && self.commands.len() < ENOUGH_CHUNKS
            {
                self.commands.extend(value.chunks.keys(&entry.read.lookup.key).map(Command::get));
            }
        }
        self.purpose = CommandPurpose::Chunks;
    }

    pub(super) fn handle_chunks(&mut self, mut responses: &[Response], loader: &mut dyn ValueLoader) {
        let mut interpreter = Interpreter::new(self.entries, &self.generations, loader);
        for entry in &mut self.tracked {
            let State::ReadChunks(value) = &entry.state else { continue };
            // The responses run out at the first value that was left for a later exchange.
            let Some((chunks, rest)) = responses.split_at_checked(value.chunks.count.into()) else { return };
            responses = rest;
            let state = match Envelope::open(&value.item.value) {
                Opened::Known(envelope) => {
                    interpreter.state_for_body(&entry.read, &value.item, &envelope, envelope.join(chunks).as_deref())
                }
                _ => State::LoadOnly,
            };
            entry.state = state.within(entry.read.mode);
        }
    }
}
