//! Lets values that are kept in the process notice that their entries were expired.
//!
//! Each key falls on a counter, which expiring the key raises. A reader notes the counters of its
//! keys before it reads, and its value is good while they stand still. A fill that races with a
//! write is therefore dead on arrival, and nothing has to be found and removed.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use event_listener::EventListener;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use super::{Entries, Keyspace, Lookup};
use crate::store::Key;

const COUNTERS: u32 = 1 << 18;

/// Tells other processes which counters this one has raised. Gives `None` if that is not worth waiting for.
pub(crate) type Listener = Box<dyn Fn(&[u32]) -> Option<Announcement> + Send + Sync>;

/// A message to other processes that is on its way.
pub(crate) struct Announcement {
    /// Fires when the message has been sent, or has failed.
    pub(crate) attempted: EventListener,
    pub(crate) timeout: Duration,
}

#[derive(Default)]
pub(crate) struct Watch {
    /// Made when the first value is kept.
    counters: OnceLock<Box<[AtomicU32]>>,
    epoch: AtomicU32,
    pub(crate) listener: OnceLock<Listener>,
}

#[derive(Debug, Clone)]
pub(crate) struct Ticket {
    epoch: u32,
    counters: SmallVec<[(u32, u32); 3]>,
}

fn counter_of(key: &Key) -> u32 {
    (xxh3_64(key.text.as_bytes()) % u64::from(COUNTERS)) as u32
}

impl Watch {
    pub(crate) fn expired(&self, keys: &[Key]) -> Option<Announcement> {
        if self.counters.get().is_none() && self.listener.get().is_none() {
            return None;
        }
        let counters: Vec<u32> = keys.iter().map(counter_of).collect();
        self.raise(&counters);
        self.listener.get()?(&counters)
    }

    pub(crate) fn raise(&self, counters: &[u32]) {
        let Some(all) = self.counters.get() else { return };
        for counter in counters.iter().filter_map(|counter| all.get(*counter as usize)) {
            counter.fetch_add(1, Ordering::SeqCst);
        }
    }

    /// Ends every kept value, for when an expiry may have gone unseen.
    pub(crate) fn forget_all(&self) {
        self.epoch.fetch_add(1, Ordering::SeqCst);
    }

    #[inline]
    pub(crate) fn holds(&self, ticket: &Ticket) -> bool {
        let Some(all) = self.counters.get() else { return false };
        let still = |(counter, seen): &(u32, u32)| all[*counter as usize].load(Ordering::SeqCst) == *seen;
        self.epoch.load(Ordering::SeqCst) == ticket.epoch && ticket.counters.iter().all(still)
    }
}

impl Entries {
    /// To be taken before the entry is read.
    pub(crate) fn ticket(&self, keyspace: &Keyspace, lookup: &Lookup) -> Ticket {
        let watch = &self.shared.watch;
        let all = watch.counters.get_or_init(|| (0..COUNTERS).map(|_| AtomicU32::new(0)).collect());
        let generations = self.generations(keyspace, &lookup.key);
        let keys = [&lookup.key].into_iter().chain(&generations).chain(&lookup.generations);
        let note = |counter: u32| (counter, all[counter as usize].load(Ordering::SeqCst));
        Ticket { epoch: watch.epoch.load(Ordering::SeqCst), counters: keys.map(counter_of).map(note).collect() }
    }
}
