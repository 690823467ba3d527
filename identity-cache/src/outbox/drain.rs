//! Turning outbox rows into expiries. A row goes only after the store has confirmed its expiry.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use diesel::QueryResult;

use super::stored_plan;
use super::table::{PAGE, Page, Position, Row, backlog, forget, read_page};
use crate::database::{Backend, Wire};
use crate::entry::{Doomed, Entries};
use crate::expiry::{Changes, Plan};
use crate::front::Front;
use crate::key::parse;
use crate::stats::{Count, Gauge};

/// A relay leaves a row in place for this long after it has seen it. So a writer that reads the
/// outbox sooner after its commit has seen all its own rows, and knows what to drop from its local
/// tiers.
const GRACE: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, Copy)]
pub(crate) enum Reader<'a> {
    /// Takes what this connection wrote, in a commit that began at `since`, which matters only if
    /// other processes relay. From inside a later transaction it deletes nothing, and may be [blind](Changes::resolve).
    Writer { since: Option<Instant>, in_transaction: bool, blind: bool },
    /// Takes everything, until it is told to stop.
    Relay(&'a AtomicBool),
}

#[derive(Debug, Default)]
pub(crate) struct Drained {
    pub(crate) expired: usize,
    /// Rows that this release cannot read, whose expiry the store did not confirm, or that could not
    /// be deleted.
    pub(crate) left: usize,
}

/// The last row of each writer that one connection has sent or queued while a server is down. Those
/// rows stay in the outbox, and sending them again would make each write and pass slower than the
/// last. One writer's ids do rise in commit order.
#[derive(Default)]
pub(crate) struct Tried(HashMap<i64, i64>);

impl Tried {
    fn has(&self, row: Position) -> bool {
        self.0.get(&row.writer).is_some_and(|last| row.id <= *last)
    }

    fn start(&self, reader: Reader<'_>) -> Position {
        let own = self.0.iter().next().filter(|_| matches!(reader, Reader::Writer { .. }));
        own.map_or_else(Position::default, |(&writer, &id)| Position { writer, id })
    }
}

/// Expires `also` in the first batch. If that batch is never sent, it is left to the caller.
pub(crate) async fn drain<DB: Backend>(
    wire: &mut dyn Wire<DB>,
    entries: &Entries,
    front: Front,
    reader: Reader<'_>,
    tried: &mut Tried,
    also: &mut Vec<Doomed>,
) -> QueryResult<Drained> {
    let fleet = &entries.shared.fleet;
    if !fleet.any_down() {
        *tried = Tried::default();
    }
    let (mut drained, mut after, mut plans_loaded) = (Drained::default(), tried.start(reader), false);
    let mut lag = 0;
    loop {
        let Page { rows, moves, mut namespaces } =
            read_page(wire, matches!(reader, Reader::Writer { .. }), after).await?;
        let seen_at = Instant::now();
        if matches!(reader, Reader::Writer { since: Some(since), .. } if seen_at - since >= GRACE) {
            also.push(Doomed::Kept);
        }
        if let Reader::Relay(_) = reader {
            let oldest = rows.iter().map(|row| row.age).max().unwrap_or(0);
            lag = lag.max(oldest);
            entries.shared.meter.set(Gauge::RelayLag, lag);
            // A full page is the sign of a backlog worth counting.
            if rows.len() == PAGE && drained.expired + drained.left == 0 {
                entries.shared.meter.set(Gauge::RelayBacklog, backlog(wire).await?);
            }
        }
        if !plans_loaded && rows.iter().chain(&moves).any(|row| stored_plan::known(&row.plan).is_none()) {
            plans_loaded = true;
            stored_plan::load(&mut &mut *wire, crate::dialect::PLANS).await?;
        }
        let (mut changes, mut taken) = (Changes::default(), Vec::with_capacity(rows.len()));
        for row in rows.iter().filter(|row| !tried.has(row.position)) {
            taken.extend(add(row, &mut changes).then_some(row.position));
        }
        // They are expired here too, and left for their own writers to delete.
        moves.iter().for_each(|row| _ = add(row, &mut changes));
        if moves.len() == PAGE {
            // There may be more, and they are not known.
            let plans = rows.iter().chain(&moves).filter_map(|row| stored_plan::known(&row.plan));
            plans.for_each(|plan| changes.table(&plan));
        }
        let blind = matches!(reader, Reader::Writer { blind: true, .. });
        let mut doomed = changes.resolve(wire, blind).await;
        let mut confirmed = true;
        namespaces.retain(|namespace| namespace != entries.namespace.name());
        for namespace in &namespaces {
            confirmed &= entries.in_namespace(namespace).expire(front, &doomed).await;
        }
        doomed.append(also);
        confirmed &= entries.expire(front, &doomed).await;

        let done = confirmed && !matches!(reader, Reader::Writer { in_transaction: true, .. });
        let mut expired = if done { taken.len() } else { 0 };
        if expired > 0 {
            if let Reader::Relay(_) = reader {
                front.sleep(GRACE.saturating_sub(seen_at.elapsed())).await;
            }
            if forget(wire, &taken).await.is_err() {
                tracing::warn!(rows = expired, "expired outbox rows could not be deleted, and will be expired again");
                entries.shared.meter.count(Count::RelayError, "", matches!(reader, Reader::Relay(_)).into());
                expired = 0;
            }
        }
        drained.expired += expired;
        drained.left += rows.len() - expired;
        if !confirmed && !matches!(reader, Reader::Writer { in_transaction: true, .. }) {
            tried.0.extend(taken.iter().map(|row| (row.writer, row.id)));
        }
        // A writer goes on while every server is down, to queue its keys. A relay need not.
        let stop = matches!(reader, Reader::Relay(stop) if fleet.all_down() || stop.load(Ordering::SeqCst));
        match rows.last() {
            Some(last) if rows.len() == PAGE && !stop => after = last.position,
            _ => return Ok(drained),
        }
    }
}

/// False if its plan is of a later release.
fn add(row: &Row, changes: &mut Changes) -> bool {
    stored_plan::known(&row.plan)
        .inspect(|plan| decode(plan, row.old.as_deref(), row.new.as_deref(), changes))
        .is_some()
}

/// A row with neither side, or one that cannot be read, stands for the whole table.
pub(crate) fn decode(plan: &Arc<Plan>, old: Option<&str>, new: Option<&str>, changes: &mut Changes) {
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
