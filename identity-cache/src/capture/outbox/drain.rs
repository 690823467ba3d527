//! What a writer and a relay both do with outbox rows: turn them into expiries, and delete them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use diesel::QueryResult;

use super::{ConfirmedRows, stored_plan};
use crate::capture::{Changes, VisibleTables};
use crate::database::{Backend, SqlExecutor};
use crate::dialect::{Deleter, OutboxRow, OutboxState, PAGE, PLANS, Page, Position};
use crate::entry::{Entries, Invalidation};
use crate::expiry_plan::ExpiryPlan;
use crate::io_mode::IoMode;
use crate::key::{TableName, parse};

/// A relay leaves a row in place for this long after it has seen it. So a writer that reads the
/// outbox sooner after its commit has seen all its own rows, and knows what to drop from its local
/// tiers.
pub(super) const GRACE: Duration = Duration::from_millis(50);

/// A connection that is ready to work on the outbox, with all that the work needs.
pub(crate) struct Drain<'a, DB> {
    pub(crate) executor: &'a mut dyn SqlExecutor<DB>,
    pub(crate) entries: &'a Entries,
    pub(crate) io_mode: IoMode,
    /// Other processes use the same stores, and may take rows from the outbox.
    pub(crate) shares_stores: bool,
    pub(crate) state: OutboxState,
    pub(crate) confirmed: &'a ConfirmedRows,
    /// The tables in which row-level security may hide an ancestor.
    pub(crate) row_security: &'a BTreeSet<TableName>,
    /// Statements that the session runs, last first, before it is used again.
    pub(crate) cleanup_sql: &'a mut Vec<String>,
}

/// How the expiry of some rows went.
pub(super) struct Sent {
    /// The rows whose plan this release can follow.
    pub(super) understood: Vec<Position>,
    /// The stores confirmed every expiry. Otherwise the rest are queued.
    pub(super) confirmed: bool,
}

impl<DB: Backend> Drain<'_, DB> {
    /// Expires `rows` of `page`, and its moves, in every namespace. `also` goes along in this one.
    pub(super) async fn send(
        &mut self,
        page: &Page,
        rows: &[&OutboxRow],
        also: &mut Vec<Invalidation>,
    ) -> QueryResult<Sent> {
        let moves = self.confirmed.unconfirmed(&page.moves);
        let plan_ids: BTreeSet<&str> = rows.iter().chain(&moves).map(|row| row.plan.as_str()).collect();
        if plan_ids.iter().any(|id| stored_plan::known(id).is_none()) {
            stored_plan::load(&mut self.executor, PLANS).await?;
        }
        let plans: Vec<_> = plan_ids.into_iter().filter_map(|id| Some((id, stored_plan::known(id)?))).collect();
        let mut changes = Changes::default();
        let mut add = |row: &OutboxRow| {
            let (_, plan) = plans.iter().find(|(id, _)| *id == row.plan)?;
            decode(plan, row.old.as_deref(), row.new.as_deref(), &mut changes);
            Some(row.position)
        };
        let understood = rows.iter().filter_map(|row| add(row)).collect();
        // Moves are expired here too, and left for their own writers to delete.
        moves.iter().for_each(|row| _ = add(row));
        if page.moves.len() == PAGE {
            // There may be more, and they are not known.
            plans.iter().for_each(|(_, plan)| changes.table(plan));
        }
        let mut invalidations = changes.resolve(self.executor, VisibleTables::AllBut(self.row_security)).await;
        let mut confirmed = true;
        for namespace in page.namespaces.iter().filter(|name| *name != self.entries.namespace.name()) {
            confirmed &= self.entries.in_namespace(namespace).expire(self.io_mode, &invalidations).await;
        }
        invalidations.append(also);
        confirmed &= self.entries.expire(self.io_mode, &invalidations).await;
        Ok(Sent { understood, confirmed })
    }

    /// Deletes the rows that are confirmed by now, unless that would be in anyone's way.
    pub(super) async fn delete_confirmed(&mut self, deleter: Deleter) -> QueryResult<()> {
        let confirmed = self.confirmed;
        let Some(_deleting) = confirmed.begin_deleting() else { return Ok(()) };
        for _ in 0..confirmed.len().div_ceil(PAGE) {
            let rows = confirmed.next_batch();
            if rows.is_empty() {
                break;
            }
            match self.delete(&rows, deleter).await {
                Ok(true) => confirmed.deleted(&rows),
                Ok(false) => break,
                // Another connection is using the file.
                Err(error) if error.to_string().contains("is locked") => break,
                Err(error) => {
                    confirmed.delete_failed();
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    async fn delete(&mut self, rows: &[Position], deleter: Deleter) -> QueryResult<bool> {
        let Some(deletion) = DB::DIALECT.deletion(&mut self.executor, rows, deleter).await? else { return Ok(false) };
        // The repairs are noted first, in case this future is dropped.
        let earlier = self.cleanup_sql.len();
        self.cleanup_sql.extend(deletion.cleanup_sql);
        let deleted = self.executor.script(&deletion.script).await;
        while deleted.is_err() && self.cleanup_sql.len() > earlier {
            let _ = self.executor.script(&self.cleanup_sql[self.cleanup_sql.len() - 1]).await;
            self.cleanup_sql.pop();
        }
        self.cleanup_sql.truncate(earlier);
        deleted.map(|()| true)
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
