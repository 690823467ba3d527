//! What a caller asks of a read, and what it does for the read in return.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::envelope::{Content, Envelope, FORMAT};
use super::{Keyspace, Lookup, StoredHead};
use crate::error::Result;
use crate::io_mode::BoxFuture;
use crate::store::Key;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Load a miss under a lease and store it.
    Fill,
    /// As `Fill`, but leave a miss alone if someone else is loading it.
    FillOrSkip,
    /// As `FillOrSkip`, and replace a value that is older than this.
    Refresh(std::time::Duration),
    /// Load it whatever is stored, and store it if nobody else is about to.
    Replace,
    /// Load a miss and store nothing.
    ReadOnly,
    /// Leave a miss alone.
    Peek,
    /// As `Peek`, and count nothing.
    Inspect,
}

impl Mode {
    pub(super) fn fills(self) -> bool {
        !matches!(self, Self::ReadOnly | Self::Peek | Self::Inspect)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct EntryRead<'a> {
    pub(crate) keyspace: &'a Keyspace,
    pub(crate) lookup: &'a Lookup,
    pub(crate) mode: Mode,
}

impl EntryRead<'_> {
    pub(super) fn schema_hash(&self) -> u64 {
        self.lookup.scope.schema_hash(self.keyspace)
    }

    pub(super) fn is_met_by(&self, envelope: &Envelope<'_>) -> bool {
        let accepts = |schema_hash| self.lookup.scope.accepts(self.keyspace, schema_hash);
        let is_absence = matches!(envelope.content, Content::Value { absent: true, .. });
        let same_meaning = accepts(envelope.schema_hash)
            || (is_absence
                && accepts(envelope.schema_hash ^ self.keyspace.absence_schema_hash ^ self.keyspace.schema_hash));
        same_meaning && envelope.spelling == self.lookup.spelling.as_slice()
    }

    /// A key beside the main one that only this build, and this spelling, use.
    pub(super) fn side_key(&self, purpose: &str) -> Key {
        let name = xxh3_64_with_seed(&self.lookup.spelling, self.schema_hash() ^ u64::from(FORMAT));
        self.lookup.key.suffixed(format_args!("{name:016x}{purpose}"))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoded {
    Present,
    Absent,
    /// Only the head of its list was loaded, and that is what was written.
    Head,
    /// It would not come back as it went in.
    Unfit,
}

/// The caller's side of a read. Entries are named by their place among the wants.
pub(crate) trait ValueLoader: Send {
    /// Takes a value that was stored at `written`. False if it does not decode.
    fn accept(&mut self, want: usize, payload: &[u8], written: u64) -> bool;

    /// Loads these values from their source, and holds no connection afterwards.
    fn load<'a>(&'a mut self, wants: &'a [usize]) -> BoxFuture<'a, Result<()>>;

    fn encode(&self, want: usize, out: &mut Vec<u8>) -> Encoded;

    /// Takes a value's head in place of the value. False if that will not do.
    fn accept_head(&mut self, _want: usize, _head: StoredHead<'_>, _written: u64) -> bool {
        false
    }

    /// The head of a value that was loaded whole. Empty if it holds no long list.
    fn head(&self, _want: usize) -> Vec<u8> {
        Vec::new()
    }
}
