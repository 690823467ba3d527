//! Turning recorded changes into expiries, and sending those to the stores.

use std::collections::BTreeSet;
use std::sync::Arc;

use diesel::QueryResult;

use super::Feed;
use crate::capture::installation::stored_plan;
use crate::capture::{Changes, VisibleTables};
use crate::database::Backend;
use crate::dialect::PLANS;
use crate::entry::Invalidation;
use crate::expiry_plan::ExpiryPlan;
use crate::key::parse;

impl<DB: Backend> Feed<'_, DB> {
    /// Reads the stored plans if any of `plan_ids` is new to this process.
    pub(super) async fn learn_plans(&mut self, plan_ids: &BTreeSet<&str>) -> QueryResult<()> {
        if plan_ids.iter().any(|id| stored_plan::known(id).is_none()) {
            stored_plan::load(&mut self.executor, PLANS).await?;
        }
        Ok(())
    }

    /// Expires `changes` and their ancestors, in this cache's namespace and in `namespaces`. The invalidations in
    /// `also` go to this cache's namespace only. Returns whether the stores have confirmed every expiry.
    pub(super) async fn expire_changes(
        &mut self,
        changes: &Changes,
        namespaces: &[String],
        also: &mut Vec<Invalidation>,
    ) -> bool {
        let mut invalidations = changes.resolve(self.executor, VisibleTables::AllBut(self.row_security)).await;
        let mut is_confirmed = true;
        for namespace in namespaces.iter().filter(|name| *name != self.entries.namespace.name()) {
            is_confirmed &= self.entries.in_namespace(namespace).expire(self.io_mode, &invalidations).await;
        }
        invalidations.append(also);
        is_confirmed & self.entries.expire(self.io_mode, &invalidations).await
    }
}

/// Adds one recorded change to `changes`. If it has neither an old nor a new image, or cannot be parsed, the whole
/// table is expired.
pub(crate) fn decode(plan: &Arc<ExpiryPlan>, old: Option<&str>, new: Option<&str>, changes: &mut Changes) {
    let side = |text: Option<&str>| match text {
        Some(text) => parse(text).filter(|values| values.len() == plan.columns.len()).map(Some),
        None => Some(None),
    };
    match (side(old), side(new)) {
        (Some(None), Some(None)) => changes.table(plan),
        (Some(old), Some(new)) => changes.row(plan, old.as_deref(), new.as_deref()),
        _ => {
            tracing::warn!(table = %plan.table, "a recorded change is unreadable, so its whole table expires");
            changes.table(plan);
        }
    }
}
