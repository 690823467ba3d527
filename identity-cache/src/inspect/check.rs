//! The check, which asks a database in one statement whether it needs another inspection.

use std::time::Instant;

use diesel::QueryResult;
use xxhash_rust::xxh3::xxh3_64;

use super::agreement::Agreement;
use super::fingerprints::PostedFingerprints;
use super::history::Standing;
use super::{Inspector, SourceState};
use crate::capture::barrier::Barriers;
use crate::capture::installation;
use crate::capture::relay::CatalogDigest;
use crate::database::Backend;
use crate::dialect::{History, NAMESPACES, OUTBOX, PLANS, Stamp, StampQuery};
use crate::error::cause;
use crate::key::TableName;
use crate::policy::Policy;

/// An inspection runs after this many check intervals, to catch changes that the stamp does not cover. In a fleet, the
/// leader's stands for those of the processes that have found the same.
const INTERVALS_AT_MOST: u32 = 60;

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
    is_inspection_due: bool,
}

impl Knowledge {
    /// Whether `theirs` lets this source skip its check. The stamps must match and, once an inspection is due, the
    /// findings too.
    fn is_confirmed_by(&self, theirs: CatalogDigest) -> bool {
        self.digest.stamp == theirs.stamp && (!self.is_inspection_due || self.digest.findings == theirs.findings)
    }
}

impl SourceState {
    /// `None` if something is amiss, so that this source must make its own checks, and no other may rely on them.
    fn knowledge(&self, policy: &Policy, barriers: &Barriers) -> Option<Knowledge> {
        let barrier = self.barrier.get()?;
        // A check may have been abandoned halfway, and only this source's next one finishes its work.
        if self.needs_another_check(barriers) || (barriers.is_in_use() && barrier.needs_reach()) {
            return None;
        }
        let (home, findings) = (self.home.get()?, self.findings());
        let baseline = self.baseline.lock();
        let Baseline { query, stamp, inspected_at, findings_hash, .. } = baseline.as_ref()?;
        let Agreement { is_overdue, is_superseded, .. } = findings.agreement;
        let is_amiss = query.is_none() || findings.needs_install || is_overdue || is_superseded;
        let Stamp { catalog, grants, history, named } = *stamp;
        let checked = format!("{catalog} {named} {grants:?} {} {} {}", history?.lineage, home.account, home.role);
        (!is_amiss).then(|| Knowledge {
            digest: CatalogDigest {
                stamp: xxh3_64(checked.as_bytes()),
                findings: findings_hash ^ barrier.digest_of_reach(),
            },
            is_inspection_due: inspected_at.elapsed() >= policy.check_interval * INTERVALS_AT_MOST,
        })
    }

    /// The digest that other processes may rely on. `None` while a check is overdue.
    pub(crate) fn digest_to_share(&self, policy: &Policy, barriers: &Barriers) -> Option<CatalogDigest> {
        let known = self.knowledge(policy, barriers)?;
        (!self.is_older_than(policy.check_interval)).then_some(known.digest)
    }

    /// Counts the database as just checked if another process's digest confirms what this source knows. Returns whether
    /// it does.
    pub(crate) fn rely_on(&self, theirs: CatalogDigest, policy: &Policy, barriers: &Barriers) -> bool {
        let is_confirmed = self.knowledge(policy, barriers).is_some_and(|known| known.is_confirmed_by(theirs));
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
        let confirmed =
            |is_inspection_due| theirs.map(|one| Knowledge { digest, is_inspection_due }.is_confirmed_by(one));
        assert_eq!([false, true].map(confirmed), [[true, true, false], [true, false, false]]);
    }
}
