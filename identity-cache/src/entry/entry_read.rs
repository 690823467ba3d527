//! The interface between a read and its caller: the request for each entry, and the loader that the caller supplies.

use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::envelope::{Content, Envelope, FORMAT};
use super::keyspace::{Keyspace, Lookup};
use super::payload::StoredHead;
use crate::error::Result;
use crate::io_mode::BoxFuture;
use crate::store::Key;

/// What a read does about an entry that is missing, old, or being loaded by someone else.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Load a miss under a lease and store it.
    Fill,
    /// As `Fill`, but leave a miss alone if someone else is loading it.
    FillOrSkip,
    /// As `FillOrSkip`, and replace a value that is older than this.
    Refresh(Duration),
    /// Load the value even if a valid one is stored, and store it unless another reader holds the lease.
    Replace,
    /// Load a miss and store nothing.
    ReadOnly,
    /// Leave a miss alone.
    Peek,
    /// As `Peek`, but the read is left out of the metrics.
    Inspect,
}

impl Mode {
    /// Whether what is loaded in this mode may go into the store.
    pub(crate) fn fills(self) -> bool {
        !matches!(self, Self::ReadOnly | Self::Peek | Self::Inspect)
    }

    /// Whether a miss is loaded in this mode.
    pub(crate) fn loads(self) -> bool {
        !matches!(self, Self::Peek | Self::Inspect)
    }
}

/// Where the caller wants an entry's value put: in which of its buffers, and where in that buffer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Destination {
    pub(crate) buffer: usize,
    pub(crate) position: usize,
}

impl Destination {
    /// For a caller that has only one buffer.
    pub(crate) fn at(position: usize) -> Self {
        Self { buffer: 0, position }
    }
}

/// The request for one entry.
#[derive(Clone, Copy)]
pub(crate) struct EntryRead<'a> {
    pub(crate) keyspace: &'a Keyspace,
    pub(crate) lookup: &'a Lookup,
    pub(crate) mode: Mode,
    pub(crate) destination: Destination,
}

impl EntryRead<'_> {
    pub(super) fn schema_hash(&self) -> u64 {
        self.lookup.scope.schema_hash(self.keyspace)
    }

    /// Whether `envelope` answers this read: it was written for exactly these lookup values, and under a schema hash
    /// and scope that this reader accepts.
    pub(super) fn is_met_by(&self, envelope: &Envelope<'_>) -> bool {
        let Self { keyspace, lookup, .. } = self;
        let accepts = |schema_hash| lookup.scope.accepts(keyspace, schema_hash);
        let is_absence = matches!(envelope.content, Content::Value { absent: true, .. });
        let same_meaning = accepts(envelope.schema_hash)
            || (is_absence && accepts(envelope.schema_hash ^ keyspace.absence_schema_hash ^ keyspace.schema_hash));
        same_meaning && envelope.spelling == lookup.spelling.as_slice()
    }

    /// A key derived from the main one, and specific to this read's schema hash, scope and exact lookup values.
    /// `purpose` is a suffix that tells such keys apart; it is empty for a side entry.
    pub(super) fn side_key(&self, purpose: &str) -> Key {
        let name = xxh3_64_with_seed(&self.lookup.spelling, self.schema_hash() ^ u64::from(FORMAT));
        self.lookup.key.suffixed(format_args!("{name:016x}{purpose}"))
    }
}

/// What came of encoding a value for the store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoded {
    Present,
    /// The value says that there is no such row.
    Absent,
    /// The value is a long list of which only the head (its length and first ids) was loaded and encoded.
    Head,
    /// The value cannot be stored, for example because it would not decode to what was encoded.
    Unfit,
}

/// The caller's side of a read: it holds the values, decodes the hits and loads the misses.
pub(crate) trait ValueLoader: Send {
    /// Decodes a value that was stored at the wall-clock time `written`. False if it does not decode.
    fn accept(&mut self, destination: Destination, payload: &[u8], written: u64) -> bool;

    /// Loads these values from their source, and holds no connection afterwards.
    fn load<'a>(&'a mut self, misses: &'a [EntryRead<'_>]) -> BoxFuture<'a, Result<()>>;

    /// Encodes a value that [`load`](Self::load) has loaded.
    fn encode(&self, destination: Destination, out: &mut Vec<u8>) -> Encoded;

    /// Called after a hit whose value says that there is no such row.
    fn note_absence(&mut self, _destination: Destination) {}

    /// Offers the head of a long list (its length and first ids) in place of the whole value. Returns false if the
    /// caller needs more than the head.
    fn accept_head(&mut self, _destination: Destination, _head: StoredHead<'_>, _written: u64) -> bool {
        false
    }

    /// The head of a value that was loaded whole. Empty if it holds no long list.
    fn head(&self, _destination: Destination) -> Vec<u8> {
        Vec::new()
    }
}
