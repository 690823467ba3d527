//! Turning outbox rows into expiries. A row goes only after the store has confirmed its expiry.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use diesel::QueryResult;

use super::{NAMESPACES, OUTBOX, stored_plan};
use crate::database::{Backend, Dialect, Sql, Wire, query_texts, query_values};
use crate::entry::{Doomed, Entries};
use crate::expiry::{Changes, Plan};
use crate::front::Front;
use crate::key::{Value, parse};
use crate::stats::Gauge;

/// Rows are taken this many at a time, which bounds the memory that any backlog needs.
const PAGE: usize = 4000;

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
    /// Rows that this release cannot read, or whose expiry the store did not confirm.
    pub(crate) left: usize,
}

/// Ids are not in commit order, so this says only where one pass has got to.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Position {
    writer: i64,
    id: i64,
}

/// What one connection has already sent or queued while a server is down. Those rows stay in the
/// outbox, and going through them again would make each write and pass slower than the last.
#[derive(Default)]
pub(crate) struct Tried {
    /// A writer's ids do rise in commit order.
    up_to: Position,
    rows: HashSet<Position>,
}

const MOST_TRIED: usize = 400_000;

struct Row {
    position: Position,
    plan: String,
    old: Option<String>,
    new: Option<String>,
    /// In milliseconds.
    age: u64,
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
    let (mut drained, mut after, mut plans_loaded) = (Drained::default(), tried.up_to, false);
    let mut lag = 0;
    loop {
        let (rows, mut namespaces) = read_page(wire, reader, after).await?;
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
        if !plans_loaded && rows.iter().any(|row| stored_plan::known(&row.plan).is_none()) {
            plans_loaded = true;
            stored_plan::load(wire).await?;
        }
        let (mut changes, mut taken) = (Changes::default(), Vec::with_capacity(rows.len()));
        for row in rows.iter().filter(|row| !tried.rows.contains(&row.position)) {
            if let Some(plan) = stored_plan::known(&row.plan) {
                decode(&plan, row.old.as_deref(), row.new.as_deref(), &mut changes);
                taken.push(row.position);
            }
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
        let expired = if done { taken.len() } else { 0 };
        drained.expired += expired;
        drained.left += rows.len() - expired;
        if expired > 0 {
            if let Reader::Relay(_) = reader {
                front.sleep(GRACE.saturating_sub(seen_at.elapsed())).await;
            }
            // They are only expired once more if they stay.
            if forget(wire, &taken).await.is_err() {
                tracing::debug!(rows = expired, "expired outbox rows could not be deleted");
            }
        }
        match (reader, rows.last()) {
            _ if confirmed => {}
            (Reader::Writer { in_transaction: false, .. }, Some(last)) => tried.up_to = last.position,
            (Reader::Relay(_), _) if tried.rows.len() < MOST_TRIED => tried.rows.extend(taken),
            _ => {}
        }
        // A writer goes on while every server is down, to queue its keys. A relay need not.
        let stop = matches!(reader, Reader::Relay(stop) if fleet.all_down() || stop.load(Ordering::SeqCst));
        match rows.last() {
            Some(last) if rows.len() == PAGE && !stop => after = last.position,
            _ => return Ok(drained),
        }
    }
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

/// The namespaces that read this database come with the rows: one that is added later than that
/// has cached nothing that is older than they are.
async fn read_page<DB: Backend>(
    wire: &mut dyn Wire<DB>,
    reader: Reader<'_>,
    after: Position,
) -> QueryResult<(Vec<Row>, Vec<String>)> {
    let (own, id) = (matches!(reader, Reader::Writer { .. }), Value::Int(after.id));
    let mut sql = Sql::read("");
    if DB::DIALECT == Dialect::Postgres {
        sql.push(&format!("SELECT * FROM identity_cache_read({own}, ")).value(&Value::Int(after.writer));
        sql.push(", ").value(&id).push(&format!(", {PAGE})"));
    } else {
        // SQLite cannot tell its connections apart, so a writer there takes everyone's rows.
        let (age, whose) = match (DB::DIALECT, own) {
            (Dialect::Sqlite, _) => ("CAST((julianday('now') - created) * 86400000 AS INTEGER)", "WHERE"),
            (_, true) => ("0", "FORCE INDEX (by_writer) WHERE writer = CONNECTION_ID() AND"),
            (_, false) => ("TIMESTAMPDIFF(MICROSECOND, created, NOW(3)) DIV 1000", "FORCE INDEX (PRIMARY) WHERE"),
        };
        sql.push(&format!("SELECT * FROM (SELECT id, 0 AS writer, plan, old_keys, new_keys, {age} AS age "));
        sql.push(&format!("FROM {OUTBOX} {whose} id > ")).value(&id).push(&format!(" ORDER BY id LIMIT {PAGE}) page "));
        sql.push(&format!("UNION ALL SELECT NULL, 0, name, NULL, NULL, 0 FROM {NAMESPACES}"));
    }
    let (mut rows, mut namespaces) = (Vec::new(), Vec::new());
    for values in query_values(wire, &sql).await? {
        let [id, writer, name, old, new, age] = values.as_slice() else { continue };
        let text = |value: &Value| (!value.is_null()).then(|| value.as_text().unwrap_or("?").to_owned());
        let (number, name) = (|value: &Value| value.as_int().unwrap_or(0), text(name).unwrap_or_default());
        if id.is_null() {
            namespaces.extend(hex::decode(name).ok().and_then(|name| String::from_utf8(name).ok()));
        } else {
            let position = Position { writer: number(writer), id: number(id) };
            let age = number(age).try_into().unwrap_or(0);
            rows.push(Row { position, plan: name, old: text(old), new: text(new), age });
        }
    }
    rows.sort_by_key(|row| (row.position.writer, row.position.id));
    Ok((rows, namespaces))
}

pub(crate) async fn backlog<DB: Backend>(wire: &mut dyn Wire<DB>) -> QueryResult<u64> {
    let [count] = query_texts(wire, &format!("SELECT count(*) FROM {OUTBOX}")).await?.pop().unwrap_or_default();
    Ok(count.parse().unwrap_or(0))
}

/// By primary key: a delete by anything else makes MySQL's other writers wait.
async fn forget<DB: Backend>(wire: &mut dyn Wire<DB>, rows: &[Position]) -> QueryResult<usize> {
    let array = |part: fn(&Position) -> i64| {
        let numbers: Vec<_> = rows.iter().map(|row| part(row).to_string()).collect();
        Value::Text(numbers.join(","))
    };
    let ids = || rows.iter().map(|row| row.id).collect();
    let mut sql = Sql::write("");
    match DB::DIALECT {
        Dialect::Postgres => {
            sql.push("SELECT identity_cache_forget(").value(&array(|row| row.writer));
            sql.push(", ").value(&array(|row| row.id)).push(")")
        }
        Dialect::Mysql => {
            sql.push(&format!("DELETE {OUTBOX} FROM {OUTBOX} FORCE INDEX (PRIMARY) WHERE id")).among(ids())
        }
        Dialect::Sqlite => sql.push(&format!("DELETE FROM {OUTBOX} WHERE id")).among(ids()),
    };
    wire.execute(&sql).await
}
