//! Freeing the chunks of a split value once another value has taken its place.
//!
//! An expiry deletes only the main key, which is all that named the chunks. So each fill of a split value leaves
//! a note of its chunks beside the entry, and the next fill deletes them.

use std::time::Duration;

use uuid::Uuid;

use super::entry_read::EntryRead;
use super::envelope::take;
use super::payload::ChunkList;
use crate::store::{Command, Response, When};

/// What a note's key ends in.
const PURPOSE: &str = ".c";

/// Asks for the note of an entry's latest chunks.
pub(super) fn get(read: &EntryRead<'_>) -> Command {
    Command::get(read.side_key(PURPOSE))
}

/// The chunks that the response to [`get`] names.
pub(super) fn parse(note: &Response) -> Option<ChunkList> {
    let Response::Found(item) = note else { return None };
    let mut bytes = &item.value[..];
    ChunkList::new(Uuid::from_bytes(take(&mut bytes)?), u16::from_le_bytes(take(&mut bytes)?).into())
}

/// Notes that `chunks` are now the entry's latest.
pub(super) fn put(read: &EntryRead<'_>, chunks: ChunkList, ttl: Duration) -> Command {
    let note = [&chunks.version.as_bytes()[..], &chunks.count.to_le_bytes()].concat();
    Command::put(read.side_key(PURPOSE), note.into(), ttl, When::Always)
}
