//! Rows of the memory store, kept in their decoded form.
//!
//! Building a key, checking an envelope and decoding a row cost several times as much as the lookup in the memory store
//! itself. So a row that `fetch` has hit there is kept as it was returned. This costs no freshness: every expiry of a
//! memory store happens in this process, and invalidates the kept row before it returns.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use super::map::{Limit, Map};
use super::{FillToken, Local, LocalKey, Offer, Tier};
use crate::entry::{Entries, Keyspace, Shared};
use crate::stats::Count;

/// After this time a row is read from the store again, which tells the store that the entry is still in use.
const LONGEST_KEPT: Duration = Duration::from_secs(60);

/// The decoded rows of a cache whose stores are all in memory.
pub(crate) struct DecodedRows(Tier);

impl DecodedRows {
    pub(crate) fn new(bytes: usize, shared: Arc<Shared>) -> Self {
        Self(Tier::within(Map::new(Limit::Bytes(bytes), shared, None), Local::new(1, LONGEST_KEPT)))
    }

    /// The record of type `R`, or its absence, if a read of the store would give the same. The statistics count this as
    /// a hit in the store.
    #[inline]
    pub(crate) fn get<R: Any + Clone>(
        &self,
        entries: &Entries,
        keyspace: &Keyspace,
        key: &LocalKey,
    ) -> Option<Option<R>> {
        let record = self.0.fresh(key)?.value.downcast_ref::<Option<R>>()?.clone();
        count_hit(entries, keyspace, record.is_none());
        Some(record)
    }

    /// Keeps a row that was a hit in the store. The value of `hit` is an `Option` of the record.
    pub(crate) fn put(&self, entries: &Entries, fill_token: FillToken, hit: Offer) {
        let Some(written) = hit.written else { return };
        let age = Duration::from_millis(entries.shared.clock.wall().saturating_sub(written));
        // The hit may have come from a side entry, because another build holds the main one. The store must then be
        // read again once `take_over` has passed, so that this build can replace the main entry.
        let until_take_over = entries.shared.settings.take_over.checked_sub(age).unwrap_or(Duration::MAX);
        self.0.put_for(LONGEST_KEPT.min(until_take_over), fill_token, hit);
    }
}

fn count_hit(entries: &Entries, keyspace: &Keyspace, is_absence: bool) {
    let meter = &entries.shared.meter;
    meter.count(Count::RoundTrip, "", 1);
    meter.count(Count::Hit, keyspace.model, 1);
    meter.count(Count::Absence, keyspace.model, is_absence.into());
}
