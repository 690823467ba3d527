//! The fingerprints of the tables that a namespace's entries were read from.
//!
//! A process that has seen a table's fingerprint change expires the table. The store keeps the last ones too, so
//! that a process which starts after the change finds out as well.

use std::collections::{BTreeMap, BTreeSet};

use xxhash_rust::xxh3::xxh3_64;

use super::Profile;
use crate::dialect::{Settings, Tables};
use crate::entry::{Entries, LONGEST_TTL};
use crate::io_mode::IoMode;
use crate::key::TableName;

/// The fingerprints in the store, by the hash of each table's name in the catalog.
pub(super) struct PostedFingerprints {
    notice: String,
    by_table: BTreeMap<u64, u64>,
    is_changed: bool,
}

impl PostedFingerprints {
    /// What the catalog shows depends on the role and its settings. So each reader compares only with its own kind,
    /// and two that differ do not expire a table in turns.
    pub(super) async fn read(entries: &Entries, io_mode: IoMode, reader: &Settings) -> Self {
        let scope = Profile::of(reader, reader).map_or(0, |profile| profile.scope.bits());
        let notice = format!("tables:{:016x}", xxh3_64(format!("{scope} {}", reader.role).as_bytes()));
        let posted = entries.notice(io_mode, &notice).await.unwrap_or_default();
        let numbers = Vec::from_iter(posted.as_chunks().0.iter().copied().map(u64::from_be_bytes));
        let by_table = numbers.as_chunks().0.iter().map(|[table, fingerprint]| (*table, *fingerprint)).collect();
        Self { notice, by_table, is_changed: false }
    }

    /// Takes in what the catalog says now, and returns the tables of which it said something else before.
    pub(super) fn update(&mut self, tables: &Tables) -> BTreeSet<TableName> {
        let mut changed = BTreeSet::new();
        for (name, table) in tables {
            let now = xxh3_64(table.fingerprint.as_bytes());
            let before = self.by_table.insert(xxh3_64(table.name.to_string().as_bytes()), now);
            self.is_changed |= before != Some(now);
            changed.extend(before.is_some_and(|before| before != now).then(|| name.clone()));
        }
        changed
    }

    /// To be called only once the changed tables have been expired.
    pub(super) async fn post(self, entries: &Entries, io_mode: IoMode) {
        if self.is_changed {
            let numbers = self.by_table.into_iter().flat_map(<[u64; 2]>::from);
            entries.post_notice(io_mode, &self.notice, numbers.flat_map(u64::to_be_bytes).collect(), LONGEST_TTL).await;
        }
    }
}
