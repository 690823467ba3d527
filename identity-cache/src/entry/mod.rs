//! The entry protocol: how values get into a store and out of it without going stale.
//!
//! It knows nothing of Diesel. A caller lists its [`EntryRead`]s and brings a [`ValueLoader`] for the misses.
//! `machine/` decides what to do, and `read.rs` does it.

mod chunk_note;
mod clears;
mod entry_read;
mod envelope;
mod generation;
mod journal;
mod keyspace;
mod last_known;
mod lease;
mod listing;
mod machine;
mod notice;
mod payload;
mod read;
mod watch;

use std::sync::Arc;
use std::time::Duration;

pub use entry_read::Encoded;
pub(crate) use entry_read::{Destination, EntryRead, Mode, ValueLoader};
#[cfg(feature = "queries")]
pub(crate) use envelope::LONGEST_SPELLING;
#[cfg(fuzzing)]
pub(crate) use envelope::{Envelope, Opened};
pub(crate) use journal::{Expired, Journal};
pub(crate) use keyspace::Hazard;
pub use keyspace::{Keyspace, Lookup, Scope};
pub use lease::Lease;
pub(crate) use notice::Posted;
pub(crate) use payload::StoredHead;
#[cfg(feature = "redis")]
pub(crate) use watch::Announcement;
pub(crate) use watch::{KeyHash, Ticket, Watch};

use crate::clock::Clock;
use crate::io_mode::IoMode;
use crate::key::{KeyspaceName, Namespace, TableName};
use crate::stats::Meter;
use crate::store::{Key, StoreRouter};

/// The longest TTL of an entry. memcached takes anything above 30 days for a Unix timestamp.
pub(crate) const LONGEST_TTL: Duration = Duration::from_secs(30 * 24 * 3600);

/// Up to this share is taken off each entry's TTL, so that entries which were filled together do not end together.
const TTL_JITTER: f64 = 0.1;

/// A larger batch is read in pieces of this many keys, so that its leases are filled before they run out, and its
/// commands and responses are not all in memory at once.
pub(crate) const MOST_KEYS: usize = 10_000;

/// The builder's settings that concern entries.
#[derive(Debug, Clone)]
pub(crate) struct Settings {
    pub(crate) ttl: Duration,
    pub(crate) take_over: Duration,
    pub(crate) compress_above: usize,
    pub(crate) item_limit: usize,
    pub(crate) value_limit: usize,
}

/// What all the namespaces of a cache have in common.
pub(crate) struct Shared {
    pub(crate) router: StoreRouter,
    pub(crate) settings: Settings,
    pub(crate) clock: Clock,
    pub(crate) meter: Arc<Meter>,
    pub(crate) watch: Arc<Watch>,
    pub(crate) seen_generations: clears::SeenGenerations,
    /// Labels the metrics of expiries, which go by table.
    pub(crate) model_of: fn(&TableName) -> &'static str,
}

/// The entries of one namespace.
#[derive(Clone)]
pub(crate) struct Entries {
    pub(crate) shared: Arc<Shared>,
    pub(crate) namespace: Namespace,
    pub(crate) lease: Lease,
}

/// Entries to expire, in whichever namespace.
#[derive(Debug)]
pub(crate) enum Invalidation {
    /// The entries of one keyspace that have these lookup values.
    Lookups(KeyspaceName, Vec<crate::key::Values>),
    Keyspace(KeyspaceName),
    Namespace,
    /// Every value in this process's local tiers. Nothing is deleted from the stores.
    LocalTiers,
}

impl Entries {
    pub(crate) fn new(shared: Arc<Shared>, namespace: &str, lease: Lease) -> Self {
        let namespace = Namespace::new(namespace);
        shared.router.register(&namespace);
        Self { shared, namespace, lease }
    }

    pub(crate) fn in_namespace(&self, namespace: &str) -> Self {
        Self::new(self.shared.clone(), namespace, self.lease)
    }

    pub(crate) fn with_lease(&self, lease: Lease) -> Self {
        Self { lease, ..self.clone() }
    }

    fn ttl(&self, keyspace: &Keyspace) -> Duration {
        keyspace.ttl.unwrap_or(self.shared.settings.ttl)
    }

    /// The least time for which an entry of `keyspace` is stored.
    pub(crate) fn shortest_ttl(&self, keyspace: &Keyspace) -> Duration {
        self.ttl(keyspace).mul_f64(1.0 - TTL_JITTER)
    }

    /// Deletes entries in one batch. True if the stores confirmed all of it; the rest is queued.
    pub(crate) async fn expire(&self, io_mode: IoMode, invalidations: &[Invalidation]) -> bool {
        let router = &self.shared.router;
        let mut keys = Vec::new();
        let mut models = Vec::new();
        for invalidation in invalidations {
            match invalidation {
                Invalidation::Lookups(keyspace, lookups) => {
                    let mut locator = self.locator_of(&keyspace.table, &keyspace.stem());
                    keys.extend(lookups.iter().map(|values| locator.key(values)));
                }
                Invalidation::Keyspace(keyspace) => {
                    let generation = self.namespace.generation(&keyspace.stem());
                    keys.extend(router.on_every_shard(router.store_of(&keyspace.table), generation));
                }
                Invalidation::LocalTiers => {}
                Invalidation::Namespace => {
                    for store in router.stores() {
                        keys.extend(router.on_every_shard(store, self.namespace.generation("")));
                    }
                }
            }
            let model = match invalidation {
                Invalidation::Lookups(keyspace, _) | Invalidation::Keyspace(keyspace) => {
                    (self.shared.model_of)(&keyspace.table)
                }
                Invalidation::LocalTiers | Invalidation::Namespace => "",
            };
            models.resize(keys.len(), model);
        }
        let confirmed = self.delete(io_mode, keys, models).await;
        if invalidations.iter().any(|invalidation| matches!(invalidation, Invalidation::LocalTiers)) {
            self.shared.watch.skipped();
        }
        confirmed
    }

    pub(crate) async fn expire_keys(&self, io_mode: IoMode, keys: Vec<Key>) -> bool {
        let models = vec![""; keys.len()];
        self.delete(io_mode, keys, models).await
    }

    async fn delete(&self, io_mode: IoMode, keys: Vec<Key>, models: Vec<&'static str>) -> bool {
        if keys.is_empty() {
            return true;
        }
        let mut seen = std::collections::HashSet::with_capacity(keys.len());
        let (keys, models): (Vec<_>, Vec<_>) =
            keys.into_iter().zip(models).filter(|(key, _)| seen.insert(key.clone())).unzip();
        let confirmed = self.shared.router.expire(io_mode, &keys, &models, &self.namespace).await;
        // Signal the local tiers only after the store's delete. In the other order, a reader could take its ticket
        // after the signal, still read the old entry, and keep it.
        if let Some(announcement) = self.shared.watch.expired(&keys) {
            // Wait until the other processes have been told, since a short-lived program may exit as soon as its write
            // returns.
            io_mode.wait(announcement.attempted, announcement.timeout).await;
        }
        tracing::debug!(keys = keys.len(), confirmed, "expired");
        confirmed
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            ttl: Duration::from_secs(6 * 3600),
            take_over: Duration::from_secs(300),
            compress_above: 16 << 10,
            item_limit: 1_000_000,
            value_limit: 32 << 20,
        }
    }
}
