//! The entry protocol: how values get into a store and out of it without going stale.
//!
//! It knows nothing of Diesel. A caller says what it [`Want`]s and meets the [`Demand`] for values.

mod chunk_list;
mod envelope;
mod family;
mod fill;
mod judge;
mod last_known;
mod lease;
mod listing;
mod payload;
mod read;
mod stamp;
mod want;
mod watch;

use std::sync::Arc;
use std::time::Duration;

#[cfg(fuzzing)]
pub(crate) use envelope::{Envelope, Opened};
pub(crate) use family::Hazard;
pub use family::{Family, Lookup, Scope};
pub use lease::Lease;
pub(crate) use payload::StoredHead;
pub use want::Encoded;
pub(crate) use want::{Demand, Mode, Want};
#[cfg(feature = "redis")]
pub(crate) use watch::Announcement;
pub(crate) use watch::{Ticket, Watch};

use crate::clock::Clock;
use crate::front::Front;
use crate::key::{FamilyName, Namespace, TableName};
use crate::stats::Meter;
use crate::store::{Fleet, Key};

/// Entries stay under memcached's limit, past which it reads a TTL as a date.
pub(crate) const LONGEST_TTL: Duration = Duration::from_secs(30 * 24 * 3600);

/// A larger batch is read in pieces of this many keys, so that its leases are filled before they run out, and its
/// commands and replies are not all in memory at once.
pub(crate) const MOST_KEYS: usize = 10_000;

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
    pub(crate) fleet: Fleet,
    pub(crate) settings: Settings,
    pub(crate) clock: Clock,
    pub(crate) meter: Arc<Meter>,
    pub(crate) watch: Arc<Watch>,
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
pub(crate) enum Doomed {
    Some(FamilyName, Vec<crate::key::Values>),
    Family(FamilyName),
    Namespace,
    /// Whatever this process keeps in front of the stores.
    Kept,
}

impl Entries {
    pub(crate) fn new(shared: Arc<Shared>, namespace: &str, lease: Lease) -> Self {
        let namespace = Namespace::new(namespace);
        shared.fleet.register(&namespace);
        Self { shared, namespace, lease }
    }

    pub(crate) fn in_namespace(&self, namespace: &str) -> Self {
        Self::new(self.shared.clone(), namespace, self.lease)
    }

    pub(crate) fn with_lease(&self, lease: Lease) -> Self {
        Self { lease, ..self.clone() }
    }

    /// Deletes entries in one batch. True if the stores confirmed all of it; the rest is queued.
    pub(crate) async fn expire(&self, front: Front, doomed: &[Doomed]) -> bool {
        let fleet = &self.shared.fleet;
        let (mut keys, mut models) = (Vec::new(), Vec::new());
        for doomed in doomed {
            match doomed {
                Doomed::Some(family, lookups) => {
                    let mut locator = self.locator_of(&family.table, &family.stem());
                    keys.extend(lookups.iter().map(|values| locator.key(values)));
                }
                Doomed::Family(family) => {
                    let generation = self.namespace.generation(&family.stem());
                    keys.extend(fleet.on_every_shard(fleet.store_of(&family.table), generation));
                }
                Doomed::Kept => {}
                Doomed::Namespace => {
                    for store in fleet.stores() {
                        keys.extend(fleet.on_every_shard(store, self.namespace.generation("")));
                    }
                }
            }
            let model = match doomed {
                Doomed::Some(family, _) | Doomed::Family(family) => (self.shared.model_of)(&family.table),
                Doomed::Kept | Doomed::Namespace => "",
            };
            models.resize(keys.len(), model);
        }
        let confirmed = self.delete(front, keys, models).await;
        if doomed.iter().any(|doomed| matches!(doomed, Doomed::Kept)) {
            self.shared.watch.forget_all();
        }
        confirmed
    }

    pub(crate) async fn expire_keys(&self, front: Front, keys: Vec<Key>) -> bool {
        let models = vec![""; keys.len()];
        self.delete(front, keys, models).await
    }

    async fn delete(&self, front: Front, keys: Vec<Key>, models: Vec<&'static str>) -> bool {
        if keys.is_empty() {
            return true;
        }
        let mut seen = std::collections::HashSet::with_capacity(keys.len());
        let (keys, models): (Vec<_>, Vec<_>) =
            keys.into_iter().zip(models).filter(|(key, _)| seen.insert(key.clone())).unzip();
        let confirmed = self.shared.fleet.expire(front, &keys, &models, &self.namespace).await;
        // After the store: a reader that missed this signal cannot have read the old entry later.
        if let Some(announcement) = self.shared.watch.expired(&keys) {
            // A short job may exit as soon as its write returns.
            front.wait(announcement.attempted, announcement.timeout).await;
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
