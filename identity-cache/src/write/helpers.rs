//! Writes that expire exactly what they touch. Each is one transaction, or one savepoint.

use diesel::result::{DatabaseErrorKind, Error as DieselError};

use super::excluded::{has_excluded, with_inserted_values};
use super::inserted_value::{InsertedValue, inserted, listed};
pub(crate) use super::writer::Rows;
use super::writer::{Conflict, Writer};
use crate::database::{AnyRow, Backend, Fragment, SqlExecutor};
use crate::dialect::RowLock;
use crate::error::{Error, Result};
use crate::loader::DynSource;
use crate::model::{Load, Schema};

/// Runs `$work` with a [`Writer`], and expires what it changed once that is committed. `$first` runs before
/// the transaction begins.
macro_rules! atomically {
    ($source:expr, $schema:expr, $cascading:expr, |$writer:ident| $(first $first:block then)? $work:block) => {{
        let cascading = $cascading && !$source.cache().policy().capture;
        let mut checkout = $source.checkout().await?;
        let mut conn = checkout.connection();
        conn.session.check_can_expire(true)?;
        let mut $writer = Writer::new(&mut conn, $schema, cascading).await?;
        $($first)?
        let commit = $writer.conn.begin().await?;
        let result: Result<_> = async { $work }.await;
        let changes = $writer.changes;
        if result.is_ok() {
            conn.session.queue(changes);
        }
        conn.finish(commit, result).await
    }};
}

fn keeper<DB: Backend, M: Load<DB>>(
    kept: &mut Vec<M>,
) -> impl FnMut(&AnyRow<'_, DB>, usize) -> diesel::QueryResult<()> + Send {
    move |row, first| M::from_row(&row.from(first)).map(|model| kept.push(model))
}

pub(crate) async fn insert<DB: Backend, M: Load<DB>>(
    source: &dyn DynSource<DB>,
    inserts: Vec<Box<Fragment<'_, DB>>>,
) -> Result<Vec<M>> {
    if inserts.is_empty() {
        return Ok(Vec::new());
    }
    let mut kept = Vec::new();
    let selection = M::selection();
    let mut statements = Vec::with_capacity(inserts.len());
    for insert in &inserts {
        statements.push(&**insert);
    }
    let places = atomically!(source, M::description().schema(), false, |writer| {
        writer.insert(&statements, &*selection, &mut keeper(&mut kept)).await
    })?;
    let mut in_order: Vec<Option<M>> = places.iter().map(|_| None).collect();
    places.into_iter().zip(kept).for_each(|(place, row)| in_order[place] = Some(row));
    Ok(in_order.into_iter().flatten().collect())
}

/// Returns how many rows matched and, if `keep` is set, the updated rows.
pub(crate) async fn update<DB: Backend, M: Load<DB>>(
    source: &dyn DynSource<DB>,
    rows: Rows<'_, DB>,
    assignments: Box<Fragment<'_, DB>>,
    keep: bool,
) -> Result<(usize, Vec<M>)> {
    let mut kept = Vec::new();
    let selection = M::selection();
    let count = atomically!(source, M::description().schema(), true, |writer| {
        let old = writer.read(&rows, RowLock::Update).await?;
        let mut keeper = keeper(&mut kept);
        writer.update(&old, &*assignments, None, keep.then_some((&*selection, &mut keeper))).await?;
        Ok(old.len())
    })?;
    Ok((count, kept))
}

pub(crate) async fn delete<DB: Backend>(
    source: &dyn DynSource<DB>,
    schema: &'static Schema,
    rows: Rows<'_, DB>,
) -> Result<usize> {
    atomically!(source, schema, true, |writer| {
        let old = writer.read(&rows, RowLock::Delete).await?;
        let count = old.len();
        writer.delete(old).await?;
        Ok(count)
    })
}

/// Locks and updates the conflicting row, or else inserts. The database's own upsert is not enough, because it does not
/// return the row's old values, whose entries must be expired.
pub(crate) async fn upsert<DB: Backend, M: Load<DB>>(
    source: &dyn DynSource<DB>,
    insert: Box<Fragment<'_, DB>>,
    target: Box<Fragment<'_, DB>>,
    assignments: Box<Fragment<'_, DB>>,
) -> Result<M> {
    let columns = listed(&*target)?;
    let value = |given| if let InsertedValue::Value(value) = given { Some(value) } else { None };
    let values: Option<crate::key::Values> = inserted(&*insert, &columns)?.into_iter().map(value).collect();
    let values =
        values.ok_or_else(|| Error::Invalid(format!("an upsert must give a value for each of {columns:?}")))?;
    let (assignments, is_native) = match (has_excluded(&*assignments)?, DB::DIALECT.has_on_conflict()) {
        (true, false) => (Box::new(with_inserted_values(&*assignments, &*insert)?) as Box<Fragment<'_, DB>>, false),
        (has_excluded, _) => (assignments, has_excluded),
    };
    // NULL conflicts with nothing.
    let can_conflict = !values.iter().any(crate::key::Value::is_null);
    let rival = Rows::Matching(&columns, values);
    let mut kept = Vec::new();
    let selection = M::selection();
    let mut exists;
    atomically!(source, M::description().schema(), true, |writer| first {
        // Look for the row without a lock: on MySQL, two transactions that lock the same gap deadlock when they insert.
        // But such a read takes a snapshot, and some servers fail a later locking read if the row has changed since
        // then. So look before the transaction begins. If one is already open on such a server, go straight to the
        // locking read.
        let session = &writer.conn.session;
        let must_lock = session.is_in_transaction() && session.locks_check_snapshot();
        exists = can_conflict && (must_lock || !writer.read(&rival, RowLock::None).await?.is_empty());
    } then {
        let mut violation = None;
        loop {
            let old = if exists { writer.read(&rival, RowLock::Update).await? } else { Vec::new() };
            match (old.len(), violation.take()) {
                (0, Some(violation)) => return Err(violation),
                (0, None) => {}
                (1, _) => {
                    let conflict = is_native.then_some(Conflict { insert: &*insert, target: &columns });
                    return writer.update(&old, &*assignments, conflict, Some((&*selection, &mut keeper(&mut kept)))).await;
                }
                _ => return Err(Error::Invalid(format!("an upsert needs a unique index on {columns:?}"))),
            }
            writer.conn.script("SAVEPOINT identity_cache_upsert").await?;
            match writer.insert(&[&*insert], &*selection, &mut keeper(&mut kept)).await {
                Err(error @ Error::Database(DieselError::DatabaseError(DatabaseErrorKind::UniqueViolation, _)))
                    if can_conflict =>
                {
                    writer.conn.script("ROLLBACK TO SAVEPOINT identity_cache_upsert").await?;
                    (exists, violation) = (true, Some(error));
                }
                other => return other.map(drop),
            }
        }
    })?;
    kept.pop().ok_or(Error::NotFound)
}
