//! A database's *stamp*: a summary of its catalog and history that one cheap query returns. While the stamp stays the
//! same, a full inspection would find nothing new.

use diesel::QueryResult;
use xxhash_rust::xxh3::xxh3_64;

use super::Executor;

/// The query for a [`Stamp`], as one role may run it on one server. Its columns are the stamp's, as text.
#[derive(Debug, Clone)]
pub struct StampQuery(pub(super) String);

/// A database's answer to its [`StampQuery`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Stamp {
    /// A hash of the catalog's rows for the cached tables, and for triggers and routines.
    pub(crate) catalog: u64,
    /// A hash of all roles' rights on the cached tables. `None` where a role sees only its own.
    pub(crate) grants: Option<u64>,
    /// `None` on a standby.
    pub(crate) history: Option<History>,
    /// The version of the stored list of tables that are named for cached queries and have no model. Zero if there is
    /// no such list.
    pub(crate) named: u64,
}

/// Identifies a database's history of commits, and how far that history has advanced.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct History {
    /// Changes with whatever can lose commits: a crash, a failover, a restore to another server.
    pub(crate) lineage: u64,
    /// Never decreases while the lineage stays the same, unless the database's files are restored from a backup.
    pub(crate) position: u64,
}

impl History {
    /// Whether the database still has every commit that it had at `earlier`.
    pub(crate) fn continues(self, earlier: Self) -> bool {
        self.lineage == earlier.lineage && self.position >= earlier.position
    }
}

impl Stamp {
    pub(crate) async fn read(db: &mut dyn Executor, query: &StampQuery) -> QueryResult<Self> {
        let [catalog, grants, lineage, position, named] = db.prepared_text_row(&query.0).await?;
        let hash = |text: &str| (!text.is_empty()).then(|| xxh3_64(text.as_bytes()));
        let history = hash(&lineage).map(|lineage| History { lineage, position: position.parse().unwrap_or(0) });
        let named = u64::from_str_radix(&named, 16).unwrap_or(0);
        Ok(Self { catalog: xxh3_64(catalog.as_bytes()), grants: hash(&grants), history, named })
    }

    /// Whether only rows have been written since `earlier`.
    pub(crate) fn follows(self, earlier: Self) -> bool {
        let continues = match (self.history, earlier.history) {
            (Some(now), Some(earlier)) => now.continues(earlier),
            (now, earlier) => now == earlier,
        };
        continues && (self.catalog, self.grants, self.named) == (earlier.catalog, earlier.grants, earlier.named)
    }
}
