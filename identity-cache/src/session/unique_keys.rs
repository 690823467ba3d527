//! Checking that a model's key names one row, where it is not the primary key of its `table!`.

use std::sync::Arc;

use diesel::QueryResult;

use super::SessionConnection;
use crate::database::{Backend, SqlExecutor, locate_table};
use crate::dialect::Executor;
use crate::error::{Error, Result};
use crate::model::Schema;

impl<DB: Backend> SessionConnection<'_, DB> {
    /// Checks the uniqueness of every model key that differs from its table's primary key. It runs when a source opens,
    /// so that a fetch needs no query for that. A key that is not unique fails only its own model's calls.
    pub(crate) async fn confirm_keys(&mut self) -> QueryResult<()> {
        let models = self.session.cache.registry().models();
        let doubtful: Vec<_> =
            models.iter().map(|model| model.schema()).filter(|one| one.table_key.is_some()).collect();
        for schema in doubtful {
            if is_unique(self.executor, schema).await? == Some(true) {
                self.session.source.confirm_key(schema);
            }
        }
        Ok(())
    }

    /// Whether [`check_key`](Self::check_key) has anything to do.
    #[inline]
    pub(crate) fn doubts_key(&self, schema: &Schema) -> bool {
        schema.table_key.is_some() && !self.session.source.has_confirmed_key(schema)
    }

    /// Fails if the key may name several rows. It asks again each time, since a migration may add the index.
    pub(crate) async fn check_key(&mut self, schema: &Schema) -> Result<()> {
        let source = Arc::clone(&self.session.source);
        match is_unique(self, schema).await? {
            Some(true) => source.confirm_key(schema),
            Some(false) => return Err(not_unique(schema)),
            // The query that follows will say that the table is missing.
            None => {}
        }
        Ok(())
    }
}

/// Whether a unique index guarantees that the model's key is unique. `None` if there is no such table. A view has no
/// indexes, so its key is assumed to be unique.
async fn is_unique<DB: Backend>(mut executor: &mut dyn SqlExecutor<DB>, schema: &Schema) -> QueryResult<Option<bool>> {
    let Some((table, is_view)) = locate_table(executor, &schema.table).await? else { return Ok(None) };
    let parts: Vec<[String; 2]> = <dyn Executor>::texts(&mut executor, &DB::DIALECT.unique_keys(&table)).await?;
    let in_key = |[_, column]: &[String; 2]| schema.primary_key.iter().any(|key| DB::DIALECT.same_column(key, column));
    Ok(Some(is_view || parts.chunk_by(|one, next| one[0] == next[0]).any(|index| index.iter().all(in_key))))
}

fn not_unique(schema: &Schema) -> Error {
    let table_key = schema.table_key.as_deref().unwrap_or_default().join(", ");
    Error::Invalid(format!(
        "`{}` takes ({}) as its key, but that is not unique in `{}`, whose primary key is ({table_key}); \
         write `#[diesel(primary_key({table_key}))]` on the struct, or add a unique index",
        schema.rows.keyspace.model,
        schema.primary_key.join(", "),
        schema.table,
    ))
}
