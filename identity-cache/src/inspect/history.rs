//! The history of the database that a namespace's entries were read from.
//!
//! After a crash, a failover or a restore, entries may hold commits that the database no longer has. The store keeps
//! the last history (a lineage and a position) that any process has seen. A process that finds that the database does
//! not continue this history expires all of the database's entries.
//!
//! During a failover, some processes still reach the former primary. They find its lineage marked as superseded, and
//! leave the cache to the others.

use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::fingerprints::numbers_in;
use crate::dialect::{History, Tables};
use crate::entry::{Entries, LONGEST_TTL, Posted};
use crate::io_mode::IoMode;

/// How long a lineage stays marked as superseded. A process that still reaches it after this long treats it as current.
const SUPERSEDED_FOR: Duration = Duration::from_secs(60);

/// How a database's history relates to the one in the store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    /// The database has every commit that the entries may hold.
    Continues,
    Diverged,
    /// Other processes have just moved from this server to another, as in a failover.
    Superseded,
}

/// Distinguishes a database from the others in its namespace. A database's name and address may change in a recovery,
/// so the id is a hash of the name of its first cached table.
#[derive(Debug, Clone, Copy)]
pub(super) struct DatabaseId(u64);

impl DatabaseId {
    pub(super) fn of(tables: &Tables) -> Option<Self> {
        tables.values().next().map(|table| Self(xxh3_64(table.name.to_string().as_bytes())))
    }

    fn notice(self) -> String {
        format!("history:{:016x}", self.0)
    }

    fn superseded_notice(self, history: History) -> String {
        format!("{}:{:016x}", self.notice(), history.lineage)
    }
}

/// The history in the store.
pub(super) struct PostedHistory<'a> {
    entries: &'a Entries,
    io_mode: IoMode,
    database: DatabaseId,
    notice: Posted,
    history: Option<History>,
}

impl<'a> PostedHistory<'a> {
    /// Reads the store's history. Call it before reading the database's: in the other order, another process could post
    /// a later position in between, and the database would seem to have lost commits. `None` if the store cannot be
    /// reached.
    pub(super) async fn read(entries: &'a Entries, io_mode: IoMode, database: DatabaseId) -> Option<Self> {
        let notice = entries.read_notice(io_mode, &database.notice()).await?;
        let history = numbers_in(&notice).first_chunk().map(|&[lineage, position]| History { lineage, position });
        Some(Self { entries, io_mode, database, notice, history })
    }

    pub(super) async fn standing_of(&self, now: History) -> Standing {
        let Some(posted) = self.history.filter(|posted| !now.continues(*posted)) else { return Standing::Continues };
        let is_superseded = posted.lineage != now.lineage
            && self.entries.notice(self.io_mode, &self.database.superseded_notice(now)).await.is_some();
        if is_superseded { Standing::Superseded } else { Standing::Diverged }
    }

    /// Posts `now` as the database's history. If the history has diverged, call this only after the entries have been
    /// expired.
    pub(super) async fn post(self, now: History) {
        let Self { entries, io_mode, database, notice, history } = self;
        if let Some(former) = history.filter(|former| former.lineage != now.lineage) {
            let successor = now.lineage.to_be_bytes().to_vec().into();
            entries.post_notice(io_mode, &database.superseded_notice(former), successor, SUPERSEDED_FOR).await;
        }
        if history != Some(now) {
            let value = [now.lineage, now.position].map(u64::to_be_bytes).concat().into();
            entries.replace_notice(io_mode, notice, value, LONGEST_TTL).await;
        }
    }
}
