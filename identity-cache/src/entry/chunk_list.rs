//! Freeing the chunks of a split value once another value has taken its place.
//!
//! An expiry deletes only the main key, which is all that named the chunks. So each fill of a split value leaves
//! a note of its chunks beside the entry, and the next fill deletes them.

use std::time::Duration;

use uuid::Uuid;

use super::entry_read::EntryRead;
use super::envelope::take;
use super::payload::chunk_key;
use crate::store::{Command, Key, Response, When};

/// The chunks of one value.
#[derive(Clone, Copy)]
pub(super) struct ChunkList {
    pub(super) version: Uuid,
    pub(super) count: u16,
}

impl ChunkList {
    /// Where the note of an entry's latest chunks is kept.
    pub(super) fn key(want: &EntryRead<'_>) -> Key {
        want.side_key(".c")
    }

    /// The chunks that a note names.
    pub(super) fn parse(note: &Response) -> Option<Self> {
        let Response::Found(item) = note else { return None };
        let mut bytes = &item.value[..];
        Some(Self { version: Uuid::from_bytes(take(&mut bytes)?), count: u16::from_le_bytes(take(&mut bytes)?) })
    }

    pub(super) fn note(self, want: &EntryRead<'_>, ttl: Duration) -> Command {
        let note = [&self.version.as_bytes()[..], &self.count.to_le_bytes()].concat();
        Command::put(Self::key(want), note.into(), ttl, When::Always)
    }

    pub(super) fn delete(self, main: &Key) -> impl Iterator<Item = Command> {
        (0..self.count).map(move |number| Command::delete(chunk_key(main, self.version, number.into())))
    }
}
