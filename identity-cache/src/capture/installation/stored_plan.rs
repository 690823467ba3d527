//! Plans as the database keeps them.
//!
//! Each outbox row names the plan of the trigger that wrote it. So any build can expire everything
//! that the installed triggers serve, even an index or an embed that it was not compiled with.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use diesel::QueryResult;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::dialect::Executor;
use crate::expiry_plan::{ExpiryPlan, Target};
use crate::key::TableName;

const FORMAT: u32 = 1;

/// The hash of a plan's text, so one id means one plan in every database.
pub(crate) type PlanId = String;

static KNOWN: RwLock<BTreeMap<PlanId, Arc<ExpiryPlan>>> = RwLock::new(BTreeMap::new());

/// An expiry plan, as it is kept in the database for other builds to read.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    format: u32,
    table: TableName,
    targets: BTreeSet<Target>,
}

fn id_of(text: &str) -> PlanId {
    format!("{:016x}", xxh3_64(text.as_bytes()))
}

pub(super) fn write(plan: &ExpiryPlan) -> (PlanId, String) {
    let stored = Stored { format: FORMAT, table: plan.table.clone(), targets: plan.targets.clone() };
    let text = serde_json::to_string(&stored).unwrap_or_default();
    (id_of(&text), text)
}

/// Parses a stored plan. `None` if it is from a later release, or is malformed.
pub(crate) fn read(text: &str) -> Option<ExpiryPlan> {
    let stored: Stored = serde_json::from_str(text).ok()?;
    let leads_through = |target: &Target| {
        let widths = target
            .hops
            .iter()
            .try_fold(target.from.len(), |held, hop| (held > 0 && hop.by.len() == held).then_some(hop.take.len()));
        widths == Some(target.keyspace.columns.len())
    };
    let sound = stored.format == FORMAT && stored.targets.iter().all(leads_through);
    sound.then(|| ExpiryPlan::new(stored.table, stored.targets))
}

pub(crate) fn known(id: &str) -> Option<Arc<ExpiryPlan>> {
    KNOWN.read().get(id).cloned()
}

/// Every plan in `table`, with `None` for those that this release cannot follow.
pub(crate) async fn load(db: &mut dyn Executor, table: &str) -> QueryResult<BTreeMap<PlanId, Option<Arc<ExpiryPlan>>>> {
    // Unqualified, `body` is a keyword in MariaDB's Oracle mode.
    let rows = db.texts(&format!("SELECT p.id, p.body FROM {table} p")).await?;
    let open = |[id, text]: [String; 2]| {
        let plan = (id_of(&text) == id).then(|| known(&id).or_else(|| read(&text).map(Arc::new))).flatten();
        (id, plan)
    };
    let plans: BTreeMap<_, _> = rows.into_iter().map(open).collect();
    KNOWN.write().extend(plans.iter().filter_map(|(id, plan)| Some((id.clone(), plan.clone()?))));
    Ok(plans)
}
