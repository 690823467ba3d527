//! How far a read has got with each of its entries.

use std::sync::atomic::Ordering;
use std::time::Duration;

use uuid::Uuid;

use crate::entry::entry_read::{EntryRead, Mode};
use crate::entry::envelope::LONGEST_SPELLING;
use crate::entry::generation::GroupId;
use crate::entry::lease::HeldLease;
use crate::entry::payload::ChunkList;
use crate::store::{Item, Key, When};

/// What is to happen to one entry next.
pub(super) enum State {
    /// Read it from the store.
    Look,
    /// Put a lease of this length in its place, on this condition, and then look.
    Lease(When, Duration),
    /// Try to become the one reader that refreshes this version of it, and then look.
    BidForRefresh(Uuid),
    /// The entry is valid, and its value is split over other keys.
    ReadChunks(Box<SplitValue>),
    /// Load it, and swap this lease for its value.
    LoadAndFill(Box<HeldLease>),
    /// Load it, and store nothing.
    LoadOnly,
    /// Another reader is loading it. Sleep, and then look.
    Wait,
    Done,
}

/// A valid entry whose chunks are still to be read.
pub(super) struct SplitValue {
    pub(super) item: Item,
    pub(super) chunks: ChunkList,
}

impl State {
    /// The state that `read` starts in. `is_alone` says that the caller reads no other entry with it.
    pub(super) fn first(read: &EntryRead<'_>, is_alone: bool, lease_time: Duration) -> Self {
        // After a miss, the next read of the keyspace is likely to miss too. Asking for the lease in the first exchange
        // then saves a round trip, and the put is harmlessly refused if the entry exists. Only one reader acts on the
        // `cold` flag, since an exchange with a put cannot be merged with those of other tasks.
        let expects_miss = is_alone
            && matches!(read.mode, Mode::Fill | Mode::FillOrSkip)
            && read.keyspace.cold.load(Ordering::Relaxed)
            && read.keyspace.cold.swap(false, Ordering::Relaxed);
        if read.lookup.spelling.len() > LONGEST_SPELLING {
            Self::LoadOnly
        } else if expects_miss {
            Self::Lease(When::Absent, lease_time)
        } else {
            Self::Look
        }
    }

    /// Whether the entry takes part in the next look.
    pub(super) fn looks(&self) -> bool {
        matches!(self, Self::Look | Self::Lease(..) | Self::BidForRefresh(_))
    }

    /// Whether the store has no value for the entry.
    pub(super) fn is_miss(&self) -> bool {
        matches!(self, Self::Lease(..) | Self::Wait | Self::LoadOnly)
    }

    /// This state, or the nearest one that `mode` allows.
    pub(super) fn within(self, mode: Mode) -> Self {
        match (self, mode) {
            (state, Mode::Peek | Mode::Inspect) if state.is_miss() => Self::Done,
            (Self::Lease(..) | Self::Wait, Mode::ReadOnly) | (Self::Wait, Mode::Replace) => Self::LoadOnly,
            (Self::Wait, Mode::FillOrSkip | Mode::Refresh(_)) => Self::Done,
            (state, _) => state,
        }
    }
}

/// The entry that a reader uses when the main entry belongs to another build, or to another spelling of the lookup.
/// It is valid only while the main entry keeps its version, so expiring the main entry ends both.
pub(super) struct SideEntry {
    pub(super) key: Key,
    pub(super) main: Item,
    pub(super) main_version: Uuid,
}

/// Another reader's lease that this read has waited on.
#[derive(Clone, Copy)]
pub(super) struct AwaitedLease {
    pub(super) version: Uuid,
    /// The version of the main entry, if the lease was on a side entry.
    pub(super) main_version: Option<Uuid>,
}

/// An entry that is being read, with all that the read has learned about it.
pub(super) struct TrackedEntry<'a> {
    pub(super) read: EntryRead<'a>,
    pub(super) state: State,
    /// The generations that it is valid under.
    pub(super) group: GroupId,
    pub(super) side: Option<Box<SideEntry>>,
    /// The version of the last lease that this read asked for.
    pub(super) own_lease: Option<Uuid>,
    pub(super) awaited: Vec<AwaitedLease>,
}

impl<'a> TrackedEntry<'a> {
    pub(super) fn new(read: EntryRead<'a>, group: GroupId, state: State) -> Self {
        Self { read, state, group, side: None, own_lease: None, awaited: Vec::new() }
    }

    /// The key that this read uses: the main one, or that of its side entry.
    pub(super) fn key(&self) -> &Key {
        self.side.as_ref().map_or(&self.read.lookup.key, |side| &side.key)
    }

    /// The version of the main entry, if this read uses a side entry.
    pub(super) fn main_version(&self) -> Option<Uuid> {
        self.side.as_ref().map(|side| side.main_version)
    }
}
