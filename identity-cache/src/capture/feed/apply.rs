//! Turning outbox rows into expiries, and sending those to the stores.

use std::collections::BTreeSet;
use std::sync::Arc;

use diesel::QueryResult;

use super::Feed;
use crate::capture::outbox::stored_plan;
use crate::capture::{Changes, VisibleTables};
use crate::database::Backend;
use crate::dialect::{OutboxRow, PAGE, PLANS, Page, Position};
use crate::entry::Invalidation;
use crate::expiry_plan::ExpiryPlan;
use crate::key::parse;

/// How the expiry of some rows went.
pub(super) struct Applied {
    /// The rows whose plan this release can follow.
    pub(super) understood: Vec<Position>,
    /// The stores confirmed every expiry. Otherwise the rest are queued.
    pub(super) is_confirmed: bool,
}

impl<DB: Backend> Feed<'_, DB> {
    /// Reads the stored plans if one of these is new to this process.
    pub(super) async fn learn_plans(&mut self, plan_ids: &BTreeSet<&str>) -> QueryResult<()> {
        if plan_ids.iter().any(|id| stored_plan::known(id).is_none()) {
            stored_plan::load(&mut self.executor, PLANS).await?;
        }
        Ok(())
    }

    /// Expires `rows` of `page`, and its moves, in every namespace. A row of a plan among `backlogs` expires its
    /// whole table. `also` goes along in this namespace.
    pub(super) async fn apply(
        &mut self,
        page: &Page,
        rows: &[&OutboxRow],
        backlogs: &[String],
        also: &mut Vec<Invalidation>,
    ) -> Applied {
        let moves = self.confirmed.unconfirmed(&page.moves);
        let plan_ids: BTreeSet<&str> = rows.iter().chain(&moves).map(|row| row.plan.as_str()).collect();
        let plans: Vec<_> = plan_ids.into_iter().filter_map(|id| Some((id, stored_plan::known(id)?))).collect();
        let mut changes = Changes::default();
        let mut add = |row: &OutboxRow| {
            let (_, plan) = plans.iter().find(|(id, _)| *id == row.plan)?;
            match backlogs.contains(&row.plan) {
                true => changes.table(plan),
                false => decode(plan, row.old.as_deref(), row.new.as_deref(), &mut changes),
            }
            Some(row.position)
        };
        let understood = rows.iter().filter_map(|row| add(row)).collect();
        // Moves are expired here too, and left for their own writers to delete.
        moves.iter().for_each(|row| _ = add(row));
        if page.moves.len() == PAGE {
            // There may be more, and they are not known.
            plans.iter().for_each(|(_, plan)| changes.table(plan));
        }
        Applied { understood, is_confirmed: self.expire_changes(&changes, &page.namespaces, also).await }
    }

    /// Expires `changes` and their ancestors in this namespace and in `namespaces`, and `also` in this one. Returns
    /// whether the stores have confirmed that.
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

/// A row with neither side, or one that cannot be read, stands for the whole table.
pub(crate) fn decode(plan: &Arc<ExpiryPlan>, old: Option<&str>, new: Option<&str>, changes: &mut Changes) {
    let side = |text: Option<&str>| match text {
        Some(text) => parse(text).filter(|values| values.len() == plan.columns.len()).map(Some),
        None => Some(None),
    };
    match (side(old), side(new)) {
        (Some(None), Some(None)) => changes.table(plan),
        (Some(old), Some(new)) => changes.row(plan, old.as_deref(), new.as_deref()),
        _ => {
            tracing::warn!(table = %plan.table, "an outbox row is unreadable, so its whole table expires");
            changes.table(plan);
        }
    }
}
