//! Freeing the chunks of a split value once another value has taken its place.
//!
//! An expiry deletes only the main key, which held the only reference to the chunks. So each fill of a split value also
//! stores a *note*, a small item beside the entry that lists its chunks. The next such fill reads the note and deletes
//! the chunks that it lists.

use std::time::Duration;

use uuid::Uuid;

use super::entry_read::EntryRead;
use super::envelope::take;
use super::payload::ChunkList;
use crate::store::{Command, Response, When};

/// The suffix of a note's key.
const PURPOSE: &str = ".c";

/// The command that reads the note of an entry's latest chunks.
pub(super) fn get(read: &EntryRead<'_>) -> Command {
    Command::get(read.side_key(PURPOSE))
}

/// The chunks that the response to [`get`] names.
pub(super) fn parse(note: &Response) -> Option<ChunkList> {
    let Response::Found(item) = note else { return None };
    let mut bytes = &item.value[..];
    ChunkList::new(Uuid::from_bytes(take(&mut bytes)?), u16::from_le_bytes(take(&mut bytes)?).into())
}

/// The command that records `chunks` as the entry's latest.
pub(super) fn put(read: &EntryRead<'_>, chunks: ChunkList, ttl: Duration) -> Command {
    let note = [&chunks.version.as_bytes()[..], &chunks.count.to_le_bytes()].concat();
    Command::put(read.side_key(PURPOSE), note.into(), ttl, When::Always)
}
