//! The check, which asks a database in one statement whether it needs another inspection.

use std::time::Instant;

use diesel::QueryResult;
use xxhash_rust::xxh3::xxh3_64;

use super::agreement::Agreement;
use super::fingerprints::PostedFingerprints;
use super::history::Standing;
use super::{Inspector, SourceState};
use crate::capture::installation;
use crate::capture::relay::CatalogDigest;
use crate::database::Backend;
use crate::dialect::{History, NAMESPACES, OUTBOX, PLANS, Stamp, StampQuery};
use crate::error::cause;
use crate::key::TableName;
use crate::policy::Policy;

/// An inspection runs after this many check intervals in any case, to catch changes that the stamp does not cover.
const INTERVALS_AT_MOST: u32 = 60;

/// Other processes may rely on an inspection for this many check intervals. That outlasts the check that replaces it, or
/// they would all inspect in between.
const INTERVALS_SHARED: u32 = INTERVALS_AT_MOST + 2;

/// The number of check intervals between inspections if there is no stamp, or while a table's writes go unrecorded.
/// Each inspection then expires that table, since other processes may still be caching it.
const INTERVALS_WHILE_AMISS: u32 = 4;

/// What an inspection leaves for the checks after it.
#[derive(Clone)]
pub(super) struct Baseline {
    /// The query that reads the stamp. `None` if the server refuses to run it.
    pub(super) query: Option<StampQuery>,
    /// The last stamp. The first was read before the catalog, so that no change can fall between the two.
    pub(super) stamp: Stamp,
    pub(super) inspected_at: Instant,
    /// The history that the source had seen when the inspection began.
    pub(super) earlier: Option<History>,
    /// A hash of what the inspection has found. It is the same in every process that finds the same.
    pub(super) findings_hash: u64,
}

/// What a source knows of the catalog, in the form in which processes compare it.
struct Knowledge {
    digest: CatalogDigest,
    /// How many whole check intervals have passed since the last inspection.
    inspection_age: u32,
}

impl Knowledge {
    /// Whether a process that has `theirs` from a recent check and a recent inspection spares this source its own. The
    /// same stamp spares it a check. To spare it an inspection too, the findings must be the same.
    fn is_confirmed_by(&self, theirs: CatalogDigest) -> bool {
        let is_inspection_due = self.inspection_age >= INTERVALS_AT_MOST;
        self.digest.stamp == theirs.stamp && (!is_inspection_due || self.digest.findings == theirs.findings)
    }
}

impl SourceState {
    /// `None` if something is amiss, so that this source must make its own checks, and no other may rely on them.
    fn knowledge(&self, policy: &Policy) -> Option<Knowledge> {
        let (home, findings) = (self.home.get()?, self.findings());
        let side_effects = self.barrier.get().and_then(|barrier| barrier.digest_of_side_effects()).unwrap_or(0);
        let baseline = self.baseline.lock();
        let Baseline { query, stamp, inspected_at, findings_hash, .. } = baseline.as_ref()?;
        let Agreement { is_overdue, is_superseded, .. } = findings.agreement;
        let is_amiss = query.is_none() || findings.needs_install || is_overdue || is_superseded;
        let Stamp { catalog, grants, history, named } = *stamp;
        let checked = format!("{catalog} {named} {grants:?} {} {} {}", history?.lineage, home.account, home.role);
        (!is_amiss).then(|| Knowledge {
            digest: CatalogDigest { stamp: xxh3_64(checked.as_bytes()), findings: findings_hash ^ side_effects },
            inspection_age: inspected_at.elapsed().div_duration_f64(policy.check_interval) as u32,
        })
    }

    /// The digest that other processes may rely on. `None` while a check or an inspection is overdue.
    pub(crate) fn digest_to_share(&self, policy: &Policy) -> Option<CatalogDigest> {
        let is_recent =
            |known: &Knowledge| known.inspection_age < INTERVALS_SHARED && !self.is_older_than(policy.check_interval);
        self.knowledge(policy).filter(is_recent).map(|known| known.digest)
    }

    /// Counts the database as just checked if another process's digest confirms what this source knows. Returns whether
    /// it does.
    pub(crate) fn rely_on(&self, theirs: CatalogDigest, policy: &Policy) -> bool {
        let is_confirmed = self.knowledge(policy).is_some_and(|known| known.is_confirmed_by(theirs));
        if is_confirmed {
            self.note_checked();
        }
        is_confirmed
    }
}

impl<DB: Backend> Inspector<'_, DB> {
    /// Whether the last inspection's findings still hold.
    pub(crate) async fn is_unchanged(&mut self) -> bool {
        let findings = self.source.findings();
        let Some(baseline) = self.source.baseline.lock().clone() else { return false };
        let is_amiss = !findings.lapsed.is_empty()
            || baseline.query.is_none()
            || findings.query_catalog.as_ref().is_some_and(|catalog| catalog.definitions.is_partial)
            || (findings.needs_install && self.policy.repairs_capture);
        let intervals = if is_amiss { INTERVALS_WHILE_AMISS } else { INTERVALS_AT_MOST };
        if baseline.inspected_at.elapsed() >= self.policy.check_interval * intervals {
            return false;
        }
        let Some(query) = &baseline.query else { return !self.source.is_behind(self.barriers) };
        let Agreement { database, is_overdue, is_superseded, .. } = findings.agreement;
        // While a store server is down, another inspection would only expire the entries on the other servers again.
        let awaits_store = is_overdue && self.entries.shared.router.any_down();
        if is_overdue && !awaits_store && PostedFingerprints::read(self.entries, self.io_mode).await.is_some() {
            return false;
        }
        let posted = self.posted_history(database.filter(|_| !awaits_store)).await;
        let stamp = Stamp::read(&mut self.executor, query).await;
        let Some(stamp) = stamp.ok().map(|stamp| self.as_of_now(stamp)).filter(|stamp| stamp.follows(baseline.stamp))
        else {
            return false;
        };
        if let Some(latest) = self.source.baseline.lock().as_mut().filter(|latest| stamp.follows(latest.stamp)) {
            latest.stamp = stamp;
        }
        let Some((posted, history)) = posted.zip(stamp.history) else { return true };
        match posted.standing_of(history).await {
            Standing::Continues if !is_superseded => posted.post(history).await,
            Standing::Superseded if is_superseded => {}
            _ => return false,
        }
        true
    }

    /// To be called before the catalog is read. `named` is the version of the list of named tables that has been read.
    pub(super) async fn take_baseline(&mut self, named: Option<u64>) -> QueryResult<Baseline> {
        let inspected_at = Instant::now();
        let earlier = self.source.baseline.lock().as_ref().and_then(|last| last.stamp.history);
        let own = [OUTBOX, PLANS, NAMESPACES].map(|name| TableName { schema: None, name: name.into() });
        let tables = [self.registry.tables(), &own].concat();
        let list_version = named.map_or("''".into(), |_| installation::list_version());
        let query = DB::DIALECT.stamp_query(&mut self.executor, &tables, &list_version).await?;
        match Stamp::read(&mut self.executor, &query).await {
            Ok(stamp) => {
                let stamp = Stamp { named: named.unwrap_or(0), ..self.as_of_now(stamp) };
                Ok(Baseline { stamp, query: Some(query), inspected_at, earlier, findings_hash: 0 })
            }
            Err(error) => {
                self.executor.script("SELECT 1").await?;
                self.warnings.once(format!(
                    "this server cannot be checked in one statement, so changes are noticed later, and a failover or \
                     a restore may not be: {}",
                    cause(&error)
                ));
                Ok(Baseline { stamp: Stamp::default(), query: None, inspected_at, earlier, findings_hash: 0 })
            }
        }
    }

    /// Removes the history from `stamp` where it cannot be compared: inside a transaction its position may be that of
    /// an old snapshot, and each replica has a history of its own.
    fn as_of_now(&self, stamp: Stamp) -> Stamp {
        Stamp { history: stamp.history.filter(|_| !self.is_in_transaction && !self.is_for_replica), ..stamp }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_same_stamp_spares_a_check_and_only_the_same_findings_spare_an_inspection() {
        let digest = CatalogDigest { stamp: 1, findings: 2 };
        let theirs = [digest, CatalogDigest { findings: 3, ..digest }, CatalogDigest { stamp: 3, ..digest }];
        let confirmed = |inspection_age| theirs.map(|one| Knowledge { digest, inspection_age }.is_confirmed_by(one));
        assert_eq!(
            [INTERVALS_AT_MOST - 1, INTERVALS_AT_MOST].map(confirmed),
            [[true, true, false], [true, false, false]]
        );
    }
}
