//! The queries that this process has lately loaded, so that an audit can run them again.
//!
//! The audit does not take the SQL from the stored entries, because anyone who can write to the store could put any
//! statement there.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::admission::{Admitted, admit};
use super::marks::Locator;
use super::rows::QueryBuffer;
use super::statement::Statement;
use crate::cache::Cache;
use crate::database::Backend;
use crate::entry::Lookup;
use crate::error::Result;
use crate::key::TableName;
use crate::loader::{Comparison, DynSource};

/// A cache remembers this many queries.
const MOST_QUERIES: usize = 1024;

/// A statement, and the entry that it was loaded for.
struct Recent<DB> {
    statement: Arc<Statement<DB>>,
    lookup: Lookup,
}

pub(super) fn note<DB: Backend>(cache: &Cache, lookup: Lookup, statement: &Arc<Statement<DB>>) {
    let recent = cache.recent_queries().get_or_init(|| quick_cache::sync::Cache::new(MOST_QUERIES));
    recent.insert(xxh3_64(lookup.key.text.as_bytes()), Arc::new(Recent { statement: statement.clone(), lookup }));
}

/// Adds to `comparison` up to `most` of the remembered queries that read `table`.
pub(crate) async fn audit_recent<DB: Backend>(
    source: &dyn DynSource<DB>,
    table: &TableName,
    most: usize,
    comparison: &mut Comparison<'_, DB>,
) -> Result<()> {
    let entries = source.cache().entries();
    let Some(recent) = source.cache().recent_queries().get() else { return Ok(()) };
    let mut chosen = Vec::new();
    for (_, noted) in recent.iter() {
        if let Some(Recent { statement, lookup }) = noted.downcast_ref::<Recent<DB>>()
            && let Ok(Admitted { shape, bound, permit }) = admit(statement, source)
            && shape.tables.iter().any(|read| read.name == *table)
            && let now = (Locator { shape: &shape, entries, scope: permit.scope }).lookup(&statement.text.sql, &bound.spelled, &[], 0)
            // A different key means that the query was loaded in another namespace, or before a migration.
            && now.key == lookup.key
        {
            chosen.push((shape.keyspace, Lookup { scope: permit.scope, ..lookup.clone() }, statement.clone()));
        }
    }
    fastrand::shuffle(&mut chosen);
    for (keyspace, lookup, statement) in chosen.into_iter().take(most) {
        let mut buffer = QueryBuffer { is_cached: true, ..QueryBuffer::new(statement, ()) };
        comparison.add(keyspace, vec![lookup], &mut buffer).await?;
    }
    Ok(())
}
