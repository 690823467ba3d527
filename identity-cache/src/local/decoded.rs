//! Rows of the memory store, kept in their decoded form.
//!
//! Naming a key, checking an envelope and decoding a row cost several times as much as the lookup in the memory store
//! itself. So a row that `fetch` has hit there is kept as it was returned. This trades no freshness: every expiry of
//! a memory store happens in this process, and ends the kept row before it returns.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use quick_cache::Weighter;

use super::key::LocalKey;
use crate::clock::millis;
use crate::entry::{Entries, Keyspace, Ticket};
use crate::stats::Count;

/// After this time a row is read from the store again, which tells the store that the entry is still in use.
const LONGEST_KEPT: Duration = Duration::from_secs(60);
/// A guess at the heap that a decoded row takes: this much, and a multiple of its stored size.
const FIXED_BYTES: usize = 384;
const BYTES_PER_STORED_BYTE: usize = 4;

/// What the store said of a value that it had.
#[derive(Debug, Clone, Copy)]
pub(crate) struct StoredHit {
    /// When it was written, in milliseconds by the wall clock.
    pub(crate) written: u64,
    pub(crate) bytes: usize,
}

/// One row, or the absence of one.
#[derive(Clone)]
struct DecodedRow {
    /// `None` if there is no such row. One map serves every model, so that no model compiles a map of its own, and no
    /// one type can name the records of an open set of models.
    record: Option<Arc<dyn Any + Send + Sync>>,
    ticket: Ticket,
    /// In milliseconds of steady time. The entry is still within its TTL then.
    expires_at: u64,
    weight: u64,
}

/// Weighs a row by the heap that it is taken to hold.
#[derive(Clone)]
struct ByHeap;

impl Weighter<LocalKey, DecodedRow> for ByHeap {
    fn weight(&self, _: &LocalKey, row: &DecodedRow) -> u64 {
        row.weight
    }
}

/// The decoded rows of a cache whose stores are all in memory.
pub(crate) struct DecodedRows(quick_cache::sync::Cache<LocalKey, DecodedRow, ByHeap>);

impl DecodedRows {
    pub(crate) fn new(bytes: usize) -> Self {
        // The map splits its budget over more shards the more items it expects.
        Self(quick_cache::sync::Cache::with_weighter((bytes >> 14).max(1), bytes as u64, ByHeap))
    }

    /// The record of type `R`, or its absence, if a read of the store would give the same. It counts as that read.
    #[inline]
    pub(crate) fn get<R: Any + Clone>(
        &self,
        entries: &Entries,
        keyspace: &Keyspace,
        key: &LocalKey,
    ) -> Option<Option<R>> {
        let record = match self.valid_record(entries, key)? {
            // Two models may have the same table and fields, and so the same key.
            Some(record) => Some(record.downcast_ref::<R>()?.clone()),
            None => None,
        };
        count_hit(entries, keyspace, record.is_none());
        Some(record)
    }

    fn valid_record(&self, entries: &Entries, key: &LocalKey) -> Option<Option<Arc<dyn Any + Send + Sync>>> {
        let row = self.0.get(key)?;
        (entries.shared.clock.is_before(row.expires_at) && entries.shared.watch.holds(&row.ticket))
            .then_some(row.record)
    }

    /// Keeps what `hit` decoded to. `ticket` must have been taken before the store was read.
    pub(crate) fn put(
        &self,
        entries: &Entries,
        keyspace: &Keyspace,
        (key, ticket): (LocalKey, Ticket),
        hit: StoredHit,
        record: Option<Arc<dyn Any + Send + Sync>>,
    ) {
        let clock = &entries.shared.clock;
        let age = Duration::from_millis(clock.wall().saturating_sub(hit.written));
        // The hit may have come from a side entry, whose reader must see the store again when it is time to take over.
        let until_take_over = entries.shared.settings.take_over.checked_sub(age).unwrap_or(Duration::MAX);
        let life = entries.shortest_ttl(keyspace).saturating_sub(age).min(LONGEST_KEPT).min(until_take_over);
        let weight = (FIXED_BYTES + key.heap_bytes() + BYTES_PER_STORED_BYTE * hit.bytes) as u64;
        self.0.insert(key, DecodedRow { record, ticket, expires_at: millis(clock.steady() + life), weight });
    }
}

fn count_hit(entries: &Entries, keyspace: &Keyspace, is_absence: bool) {
    let meter = &entries.shared.meter;
    meter.count(Count::RoundTrip, "", 1);
    meter.count(Count::Hit, keyspace.model, 1);
    meter.count(Count::Absence, keyspace.model, is_absence.into());
}
