//! Leases: the right to fill one entry, which an expiry takes away.

use std::time::Duration;

use uuid::Uuid;

use super::envelope::{Content, Envelope, Opened};
use crate::store::{Command, Item, Key, Response};

/// How callers that want the same cold entry share one load.
///
/// The first takes a lease and loads. The others poll the store until the value is there, and hold
/// no pooled connection meanwhile. A loader that fails or panics frees its lease at once.
///
/// ```
/// use identity_cache::{Cache, Lease};
/// use std::time::Duration;
///
/// let patient = Lease::new().time(Duration::from_secs(10)).wait(Duration::from_secs(30));
/// let cache = Cache::builder().lease(patient).build()?;
/// # Ok::<(), identity_cache::Error>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub struct Lease {
    pub(crate) time: Duration,
    pub(crate) wait: Duration,
    pub(crate) tries: u32,
    pub(crate) fail_on_timeout: bool,
}

/// The longest that a lease is trusted, or waited for.
pub(super) const LONGEST_LEASE: Duration = Duration::from_secs(3600);

impl Lease {
    /// The defaults.
    pub const fn new() -> Self {
        Self { time: Duration::from_secs(2), wait: Duration::from_secs(5), tries: 3, fail_on_timeout: false }
    }

    /// How long a filler may take before a waiter takes over: 2 s by default, an hour at most. Each
    /// take-over doubles it for that entry, so a load that is merely slow gets through.
    pub fn time(mut self, time: Duration) -> Self {
        self.time = time.clamp(Duration::from_millis(1), LONGEST_LEASE);
        self
    }

    /// How long a call may wait in all: 5 s by default, an hour at most. Zero never waits.
    pub fn wait(mut self, wait: Duration) -> Self {
        self.wait = wait.min(LONGEST_LEASE);
        self
    }

    /// How many fillers in turn a call waits for. The default is 3.
    pub fn tries(mut self, tries: u32) -> Self {
        self.tries = tries;
        self
    }

    /// Makes a call whose wait or tries have run out return
    /// [`Error::LeaseTimeout`](crate::Error::LeaseTimeout). By default it reads the database.
    pub fn fail_on_timeout(mut self, fail: bool) -> Self {
        self.fail_on_timeout = fail;
        self
    }
}

impl Default for Lease {
    fn default() -> Self {
        Self::new()
    }
}

/// A lease that the store was seen to hold before the load began. A fill needs one.
#[derive(Debug)]
pub(super) struct HeldLease {
    pub(super) key: Key,
    /// What the store held under the key. The fill succeeds only if it still holds that.
    pub(super) item: Item,
    /// The version that the value will carry.
    pub(super) version: Uuid,
    /// The digest of the generations that the value will be valid under.
    pub(super) digest: u64,
}

/// The leases that a read has asked for and not yet filled, each by its key and its version.
#[derive(Default)]
pub(super) struct OpenLeases(Vec<(Key, Uuid)>);

impl OpenLeases {
    pub(super) fn add(&mut self, key: Key, version: Uuid) {
        self.0.push((key, version));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The first half of a release: asks what each key holds now.
    pub(super) fn gets(&self) -> Vec<Command> {
        self.0.iter().map(|(key, _)| Command::get(key.clone())).collect()
    }

    /// The second half: given the responses to [`gets`](Self::gets), deletes the leases that are still ours.
    pub(super) fn deletes(&self, found: Vec<Response>) -> Vec<Command> {
        let mut deletes = Vec::new();
        for ((key, version), response) in self.0.iter().zip(found) {
            if let Response::Found(item) = response
                && let Opened::Known(envelope) = Envelope::open(&item.value)
                && envelope.content == Content::Lease
                && envelope.version == *version
            {
                deletes.push(Command::delete_unchanged(key.clone(), item));
            }
        }
        deletes
    }
}
