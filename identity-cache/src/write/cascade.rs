//! What a helper's write does to other tables, through their foreign keys.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use diesel::QueryResult;

use crate::capture::Changes;
use crate::database::{Backend, foreign_keys, locate_table, rows_where};
use crate::dialect::{ForeignKey, OnChange, RowLock, reachable};
use crate::expiry_plan::ExpiryPlan;
use crate::key::{TableName, Value, Values};
use crate::registry::Registry;
use crate::session::{Cascades, SessionConnection};

/// A foreign key that another connection adds is noticed within this time.
const CATALOG_AGE: Duration = Duration::from_secs(60);

/// The table's name in the catalog, and the foreign keys that lead from it to cached tables.
pub(super) async fn cascades_of<DB: Backend>(
    conn: &mut SessionConnection<'_, DB>,
    table: &TableName,
) -> QueryResult<Arc<Cascades>> {
    if let Some((_, known)) = conn.session.cascades.get(table).filter(|(read, _)| read.elapsed() < CATALOG_AGE) {
        return Ok(known.clone());
    }
    let registry = conn.session.cache.registry();
    let root = locate_table(conn, table).await?.map_or_else(|| table.clone(), |(located, _)| located);
    let schemas: BTreeSet<_> =
        registry.plans().filter_map(|plan| plan.table.schema.clone()).chain(root.schema.clone()).collect();
    let all = foreign_keys(conn, &schemas).await?;
    let below = reachable(&all, &root);
    let matters = |key: &&ForeignKey| {
        below.contains(&&key.parent)
            && reachable(&all, &key.child).into_iter().any(|table| plans_of(registry, table).next().is_some())
    };
    let found = Arc::new((root.clone(), all.iter().filter(matters).cloned().collect()));
    conn.session.cascades.insert(table.clone(), (Instant::now(), Arc::clone(&found)));
    Ok(found)
}

/// The expiry plans of `table`. A model that names no schema matches a table of its name in any schema.
fn plans_of<'r>(registry: &'r Registry, table: &TableName) -> impl Iterator<Item = &'r Arc<ExpiryPlan>> + use<'r> {
    let named = |plan: &&Arc<ExpiryPlan>| {
        plan.table.name.eq_ignore_ascii_case(&table.name)
            && (plan.table.schema.is_none() || plan.table.schema == table.schema)
    };
    registry.plans().filter(named).collect::<Vec<_>>().into_iter()
}

/// Rows of one table, and the names of their columns.
pub(super) struct Image {
    pub(super) columns: Vec<String>,
    pub(super) rows: Vec<Values>,
}

impl Image {
    /// An image with no rows yet. Its columns are `first`, and then those of `table` that any of `keys` references.
    pub(super) fn of<'a>(first: impl Iterator<Item = &'a String>, keys: &'a [ForeignKey], table: &TableName) -> Self {
        let mut columns = Vec::new();
        for column in first.chain(keys.iter().filter(|key| key.parent == *table).flat_map(|key| &key.references)) {
            if !columns.contains(column) {
                columns.push(column.clone());
            }
        }
        Self { columns, rows: Vec::new() }
    }

    pub(super) fn pick(&self, row: &[Value], wanted: &[String]) -> Values {
        let value = |name| self.columns.iter().position(|column| column == name).and_then(|at| row.get(at)).cloned();
        wanted.iter().map(|name| value(name).unwrap_or(Value::Null)).collect()
    }
}

/// Expires the whole of `key`'s child table, and of every table that a cascade can reach from there. It is for cascades
/// that are too rare to be worth following row by row.
pub(super) fn everything_below(registry: &Registry, keys: &[ForeignKey], key: &ForeignKey, changes: &mut Changes) {
    reachable(keys, &key.child)
        .into_iter()
        .flat_map(|table| plans_of(registry, table))
        .for_each(|plan| changes.table(plan));
}

/// Follows the foreign keys from the rows in `deleted_rows`, which are about to be deleted. Reads and locks the rows
/// that the cascade will delete or change, and adds them to `changes`.
pub(super) async fn follow_delete<DB: Backend>(
    conn: &mut SessionConnection<'_, DB>,
    (root, keys): &Cascades,
    deleted_rows: &Image,
    changes: &mut Changes,
) -> QueryResult<()> {
    let mut seen = HashSet::new();
    let mut queue = Vec::new();
    let mut onward = |table: &TableName, image: &Image, queue: &mut Vec<(usize, Vec<Values>)>| {
        for (nth, key) in
            keys.iter().enumerate().filter(|(_, key)| key.parent == *table && key.on_delete != OnChange::Nothing)
        {
            let referenced = image.rows.iter().map(|row| image.pick(row, &key.references));
            let new =
                referenced.filter(|values| !values.iter().any(Value::is_null) && seen.insert((nth, values.clone())));
            queue.push((nth, new.collect()));
        }
    };
    onward(root, deleted_rows, &mut queue);
    while let Some((nth, parents)) = queue.pop() {
        let key = &keys[nth];
        let plans: Vec<_> = plans_of(conn.session.cache.registry(), &key.child).collect();
        let mut needed = key.columns.clone();
        plans.iter().for_each(|plan| needed.extend_from_slice(&plan.columns));
        let mut children = Image::of(needed.iter(), keys, &key.child);
        let mut wanted = Vec::new();
        for values in &parents {
            wanted.push(values.as_slice());
        }
        let lock = if key.on_delete == OnChange::Cascade { RowLock::Delete } else { RowLock::Update };
        children.rows = rows_where(conn, &key.child, &children.columns, &key.columns, &wanted, lock).await?;
        if children.rows.is_empty() {
            continue;
        }
        // `SET NULL` is not followed row by row if another foreign key references the columns that it sets, or sets a
        // column of the same cache key to NULL.
        let entangled = |other: &ForeignKey| {
            let follows =
                other.parent == key.child && other.references.iter().any(|column| key.columns.contains(column));
            let in_one_key = |from: &Vec<String>| {
                [key, other].iter().all(|key| key.columns.iter().any(|column| from.contains(column)))
            };
            let sets = other.child == key.child && other.on_delete == OnChange::SetNull && !std::ptr::eq(other, key);
            follows || (sets && plans.iter().flat_map(|plan| &plan.targets).any(|target| in_one_key(&target.from)))
        };
        if key.on_delete == OnChange::SetDefault || (key.on_delete == OnChange::SetNull && keys.iter().any(entangled)) {
            everything_below(conn.session.cache.registry(), keys, key, changes);
            continue;
        }
        for plan in &plans {
            for row in &children.rows {
                let old = children.pick(row, &plan.columns);
                let nulled = |(column, value): (&String, &Value)| {
                    if key.columns.contains(column) { Value::Null } else { value.clone() }
                };
                let new = (key.on_delete == OnChange::SetNull)
                    .then(|| plan.columns.iter().zip(&old).map(nulled).collect::<Values>());
                changes.row(plan, Some(&old), new.as_deref());
            }
        }
        if key.on_delete == OnChange::Cascade {
            onward(&key.child, &children, &mut queue);
        }
    }
    Ok(())
}
