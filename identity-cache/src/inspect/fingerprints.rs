//! The fingerprints of the tables that a namespace's entries were read from.
//!
//! A process that has seen a table's fingerprint change expires the table. The store keeps the last ones too, so
//! that a process which starts after the change finds out as well.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use xxhash_rust::xxh3::xxh3_64;

use crate::dialect::{Aspect, TableInfo, Tables};
use crate::entry::{Entries, LONGEST_TTL, Posted};
use crate::io_mode::IoMode;
use crate::key::TableName;

const NOTICE: &str = "tables";

/// The store keeps at most this many aspects that only other processes know, such as those of other roles and other
/// builds. The most recent are kept.
const MOST_FOREIGN_ASPECTS: usize = 16_384;

/// The fingerprints in the store.
pub(super) struct PostedFingerprints {
    notice: Posted,
    /// The id and the value of each aspect of each table, the most recently posted last.
    aspects: Vec<(u64, u64)>,
}

fn id_of(table: &TableInfo, aspect: &Aspect) -> u64 {
    xxh3_64(format!("{} {aspect}", table.name).as_bytes())
}

/// The big-endian numbers that a notice is made of.
pub(super) fn numbers_in(notice: &Posted) -> Vec<u64> {
    notice.value().into_iter().flat_map(|bytes| bytes.as_chunks().0).copied().map(u64::from_be_bytes).collect()
}

impl PostedFingerprints {
    /// `None` if the store cannot be reached.
    pub(super) async fn read(entries: &Entries, io_mode: IoMode) -> Option<Self> {
        let notice = entries.read_notice(io_mode, NOTICE).await?;
        let aspects = numbers_in(&notice).as_chunks().0.iter().map(|[id, number]| (*id, *number)).collect();
        Some(Self { notice, aspects })
    }

    /// Whether the store has lost the fingerprints, but may still have entries that were filled under them.
    pub(super) async fn are_lost(&self, entries: &Entries, io_mode: IoMode) -> bool {
        self.notice.value().is_none() && entries.has_fingerprinted_entries(io_mode).await
    }

    /// The tables among `tables` whose fingerprints differ from those in the store.
    pub(super) fn changed(&self, tables: &Tables) -> BTreeSet<TableName> {
        let posted: HashMap<u64, u64> = self.aspects.iter().copied().collect();
        let differs =
            |table: &TableInfo| table.fingerprint.differs(|aspect| posted.get(&id_of(table, aspect)).copied());
        tables.iter().filter(|(_, table)| differs(table)).map(|(name, _)| name.clone()).collect()
    }

    /// To be called only once the changed tables have been expired.
    pub(super) async fn post(self, tables: &Tables, entries: &Entries, io_mode: IoMode) {
        let mut ours = BTreeMap::new();
        for table in tables.values() {
            ours.extend(table.fingerprint.aspects().map(|(aspect, number)| (id_of(table, aspect), number)));
        }
        let (replaced, foreign): (Vec<_>, Vec<_>) = self.aspects.into_iter().partition(|(id, _)| ours.contains_key(id));
        if BTreeMap::from_iter(replaced) == ours {
            return;
        }
        let surplus = foreign.len().saturating_sub(MOST_FOREIGN_ASPECTS);
        let numbers = foreign.into_iter().skip(surplus).chain(ours).flat_map(<[u64; 2]>::from);
        entries.replace_notice(io_mode, self.notice, numbers.flat_map(u64::to_be_bytes).collect(), LONGEST_TTL).await;
    }
}
