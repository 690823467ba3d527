//! Leases: the right to fill one entry, which an expiry takes away.

use std::time::Duration;

use uuid::Uuid;

use super::Entries;
use super::envelope::{Content, Envelope, Opened};
use crate::io_mode::IoMode;
use crate::store::{Command, Item, Key, Response};

/// How callers that want the same cold entry share one load.
///
/// The first takes a lease and loads. The others poll the store until the value is there, and hold
/// no pooled connection meanwhile.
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
    pub(super) slot: Key,
    pub(super) item: Item,
    pub(super) version: Uuid,
    pub(super) digest: u64,
}

/// The leases that a read may have taken. An error, a panic or a dropped future frees them.
pub(super) struct Claims<'a> {
    entries: &'a Entries,
    io_mode: IoMode,
    claims: Vec<(Key, Uuid)>,
}

impl<'a> Claims<'a> {
    pub(super) fn new(entries: &'a Entries, io_mode: IoMode) -> Self {
        Self { entries, io_mode, claims: Vec::new() }
    }

    pub(super) fn add(&mut self, slot: Key, version: Uuid) {
        self.claims.push((slot, version));
    }

    pub(super) fn settled(&mut self) {
        self.claims.clear();
    }

    pub(super) async fn release(&mut self) {
        release(self.entries, self.io_mode, &self.claims).await;
        self.settled();
    }
}

impl Drop for Claims<'_> {
    fn drop(&mut self) {
        if !self.claims.is_empty() {
            let entries = self.entries.clone();
            let io_mode = self.io_mode;
            let claims = std::mem::take(&mut self.claims);
            io_mode.complete(async move { release(&entries, io_mode, &claims).await });
        }
    }
}

async fn release(entries: &Entries, io_mode: IoMode, claims: &[(Key, Uuid)]) {
    let router = &entries.shared.router;
    let gets: Vec<_> = claims.iter().map(|(slot, _)| Command::get(slot.clone())).collect();
    let mut deletes = Vec::new();
    for ((slot, version), response) in claims.iter().zip(router.exchange(io_mode, &gets).await) {
        if let Response::Found(item) = response
            && let Opened::Known(envelope) = Envelope::open(&item.value)
            && (envelope.content, envelope.version) == (Content::Lease, *version)
        {
            deletes.push(Command::delete_unchanged(slot.clone(), item));
        }
    }
    router.exchange(io_mode, &deletes).await;
}
