//! Expiring rows that the caller has written by other means.

use crate::capture::Changes;
use crate::database::{Backend, rows_where};
use crate::dialect::RowLock;
use crate::error::Result;
use crate::key::{Value, Values};
use crate::loader::DynSource;
use crate::model::Schema;

/// What a caller knows of a row: some columns by name, the primary key among them.
pub(crate) type Known = Vec<(&'static str, Value)>;

/// Expires the entries of one row. Key columns that `known` lacks are read from the database.
///
/// `unplaced` lists the columns whose values cannot be taken from the caller's struct. The database's value is not enough
/// for those, since the struct may stand for the row as it was before the write. So every keyspace that is keyed on one
/// of them is expired whole.
pub(crate) async fn expire_row<DB: Backend>(
    source: &dyn DynSource<DB>,
    schema: &'static Schema,
    known: Known,
    unplaced: &[&str],
) -> Result<()> {
    let Some(plan) = source.cache().registry().plan_of(&schema.table) else { return Ok(()) };
    let mut checkout = source.checkout().await?;
    let mut conn = checkout.connection();
    conn.session.check_can_expire(true)?;
    let mut changes = Changes::default();
    let given = |column: &String| known.iter().find(|(name, _)| name == column).map(|(_, value)| value.clone());
    let mut row: Vec<Option<Value>> = plan.keys().iter().map(given).collect();
    let mut is_already_expired = false;
    if row.iter().any(Option::is_none) {
        let id: Values = schema.primary_key.iter().filter_map(given).collect();
        // If the row cannot be read, the keyspaces of the unknown columns are expired whole.
        let stored =
            rows_where(&mut conn, &schema.table, plan.keys(), &schema.primary_key, &[&id], RowLock::None).await;
        let is_gone = stored.as_ref().is_ok_and(Vec::is_empty);
        let stored = stored.ok().and_then(|mut rows| rows.pop());
        // A row that has been deleted was expired by an earlier call in this transaction, if that call found it.
        is_already_expired = conn.session.looked_for(&schema.table, &id, stored.is_some()) && is_gone;
        row.iter_mut().zip(stored.into_iter().flatten()).for_each(|(held, stored)| _ = held.get_or_insert(stored));
    }
    for (held, column) in row.iter_mut().zip(plan.keys()) {
        held.take_if(|_| unplaced.contains(&column.as_str()));
    }
    if !is_already_expired {
        let values: Vec<_> = row.iter().map(|value| value.clone().unwrap_or(Value::Null)).collect();
        changes.partly_known(plan, Some(&values), None, |at| row.get(at).is_some_and(Option::is_some));
    }
    conn.session.queue(changes);
    conn.settle().await;
    Ok(())
}

pub(crate) async fn expire_table<DB: Backend>(source: &dyn DynSource<DB>, schema: &'static Schema) -> Result<()> {
    let Some(plan) = source.cache().registry().plan_of(&schema.table) else { return Ok(()) };
    let mut checkout = source.checkout().await?;
    let mut changes = Changes::default();
    changes.table(plan);
    let mut conn = checkout.connection();
    conn.session.check_can_expire(false)?;
    conn.session.queue(changes);
    conn.settle().await;
    Ok(())
}
