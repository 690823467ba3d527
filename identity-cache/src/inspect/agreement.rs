//! Bringing a store's entries in line with the database that an inspection has just looked at.

use std::collections::BTreeSet;

use super::Inspector;
use super::check::Baseline;
use super::fingerprints::PostedFingerprints;
use super::history::{DatabaseId, PostedHistory, Standing};
use crate::capture::installation::Verification;
use crate::database::Backend;
use crate::dialect::{Stamp, Tables};
use crate::error::Result;
use crate::key::TableName;

pub(super) const SUPERSEDED: &str = "other processes have just moved from this server to another, as after a failover";

/// The outcome of comparing a source's database with the fingerprints and the history in the store.
#[derive(Clone, Copy, Default)]
pub(super) struct Agreement {
    /// `None` if this source does not compare or post the database's history.
    pub(super) database: Option<DatabaseId>,
    /// The source's fingerprints have been compared with the store's at least once.
    pub(super) has_compared: bool,
    /// The last inspection could not reach the store to compare the fingerprints, or to confirm its expiries.
    pub(super) is_overdue: bool,
    pub(super) is_superseded: bool,
}

impl<'a, DB: Backend> Inspector<'a, DB> {
    /// Expires the `suspect` tables, and those whose fingerprints or history differ from the store's. Then it posts
    /// this database's fingerprints and history to the store.
    pub(super) async fn agree_with_store(
        &mut self,
        tables: &Tables,
        mut suspect: BTreeSet<TableName>,
        capture: Option<&Verification>,
        baseline: &Baseline,
    ) -> Result<Agreement> {
        let (entries, io_mode) = (self.entries, self.io_mode);
        let before = self.source.findings().agreement;
        let database = DatabaseId::of(tables).filter(|_| self.is_rechecked && baseline.stamp.history.is_some());
        let mut standing = Standing::Continues;
        let mut history = None;
        if let Some(posted) = self.posted_history(database).await
            && let Some(query) = &baseline.query
            && let Some(now) = Stamp::read(&mut self.executor, query).await?.history
        {
            standing = posted.standing_of(now).await;
            history = Some((posted, now));
        }
        if standing == Standing::Superseded {
            if !before.is_superseded && self.source.home.get().is_some() {
                // Other processes have failed over to another server. What this source has filled since then may not be
                // in their database.
                self.distrust_all(SUPERSEDED);
                self.expire(&tables.keys().cloned().collect(), capture).await;
            }
            return Ok(Agreement { database, is_superseded: true, is_overdue: false, ..before });
        }
        let fingerprints = PostedFingerprints::read(entries, io_mode).await;
        let mut is_all_suspect = standing == Standing::Diverged || before.is_superseded;
        if let Some(posted) = &fingerprints {
            suspect.extend(posted.changed(tables));
            is_all_suspect |= !before.has_compared && posted.are_lost(entries, io_mode).await;
        }
        if standing == Standing::Diverged {
            tracing::warn!("the database has crashed, failed over or been restored, so all of its entries expire");
        }
        if is_all_suspect {
            suspect.extend(tables.keys().cloned());
        }
        let is_confirmed = self.expire(&suspect, capture).await;
        let Some(fingerprints) = fingerprints.filter(|_| is_confirmed) else {
            return Ok(Agreement { database, is_superseded: false, is_overdue: true, ..before });
        };
        fingerprints.post(tables, entries, io_mode).await;
        if let Some((posted, now)) = history {
            posted.post(now).await;
        }
        Ok(Agreement { database, has_compared: true, is_overdue: false, is_superseded: false })
    }

    pub(super) async fn posted_history(&mut self, database: Option<DatabaseId>) -> Option<PostedHistory<'a>> {
        PostedHistory::read(self.entries, self.io_mode, database?).await
    }
}
