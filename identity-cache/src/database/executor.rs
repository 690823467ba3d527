use diesel::QueryResult;

use super::{AnyRow, Backend, Sql};
use crate::dialect::{Executor, ForeignKey};
use crate::io_mode::BoxFuture;
use crate::key::{TableName, Value, Values};

/// Takes the rows of a query one at a time.
pub type Sink<'a, DB> = dyn FnMut(&AnyRow<'_, DB>) -> QueryResult<()> + Send + 'a;

/// A connection, blocking or async.
#[doc(hidden)]
pub trait SqlExecutor<DB: Backend>: Send {
    /// Runs statements that bind nothing.
    fn script<'a>(&'a mut self, sql: &'a str) -> BoxFuture<'a, QueryResult<()>>;

    fn execute<'a>(&'a mut self, sql: &'a Sql<'_, DB>) -> BoxFuture<'a, QueryResult<usize>>;

    fn query<'a>(&'a mut self, sql: &'a Sql<'_, DB>, sink: &'a mut Sink<'_, DB>) -> BoxFuture<'a, QueryResult<()>>;

    /// Waits for the statement that was still running when its caller's future was dropped. `None` if there is none.
    fn resume(&mut self) -> BoxFuture<'_, Option<QueryResult<()>>> {
        Box::pin(async { None })
    }
}

/// A connection that bypasses the cache of prepared statements. On MySQL a prepared statement keeps using the database
/// that was current when it was prepared.
pub(crate) struct Unprepared<'a, DB>(pub(crate) &'a mut dyn SqlExecutor<DB>);

impl<DB: Backend> SqlExecutor<DB> for Unprepared<'_, DB> {
    fn script<'a>(&'a mut self, sql: &'a str) -> BoxFuture<'a, QueryResult<()>> {
        self.0.script(sql)
    }

    fn execute<'a>(&'a mut self, sql: &'a Sql<'_, DB>) -> BoxFuture<'a, QueryResult<usize>> {
        Box::pin(async { self.0.execute(&sql.as_one_off()).await })
    }

    fn query<'a>(&'a mut self, sql: &'a Sql<'_, DB>, sink: &'a mut Sink<'_, DB>) -> BoxFuture<'a, QueryResult<()>> {
        Box::pin(async { self.0.query(&sql.as_one_off(), sink).await })
    }
}

pub(crate) async fn query_values<DB: Backend>(
    executor: &mut dyn SqlExecutor<DB>,
    sql: &Sql<'_, DB>,
) -> QueryResult<Vec<Values>> {
    let mut rows = Vec::new();
    let mut sink = |row: &AnyRow<'_, DB>| {
        rows.push(row.values(0..row.len()));
        Ok(())
    };
    executor.query(sql, &mut sink).await?;
    Ok(rows)
}

impl<DB: Backend> Executor for &mut (dyn SqlExecutor<DB> + '_) {
    fn script<'a>(&'a mut self, sql: &'a str) -> BoxFuture<'a, QueryResult<()>> {
        SqlExecutor::script(*self, sql)
    }

    fn prepared<'a>(&'a mut self, text: &'a str, values: &'a [Value]) -> BoxFuture<'a, QueryResult<Vec<Values>>> {
        Box::pin(async move { query_values(*self, Sql::read("").template(text, values)).await })
    }

    fn rows<'a>(&'a mut self, sql: &'a str) -> BoxFuture<'a, QueryResult<Vec<Values>>> {
        Box::pin(async move { query_values(*self, Sql::read(sql).one_off()).await })
    }
}

pub(crate) async fn foreign_keys<DB: Backend>(
    mut executor: &mut dyn SqlExecutor<DB>,
    schemas: &std::collections::BTreeSet<String>,
) -> QueryResult<Vec<ForeignKey>> {
    DB::DIALECT.foreign_keys(&mut executor, schemas).await
}

/// A table's name as the catalog has it, with its schema, and whether it is a view.
pub(crate) async fn locate_table<DB: Backend>(
    mut executor: &mut dyn SqlExecutor<DB>,
    table: &TableName,
) -> QueryResult<Option<(TableName, bool)>> {
    let found = <dyn Executor>::texts(&mut executor, &DB::DIALECT.locate(table)).await?.pop();
    Ok(found.map(|[schema, name, view]| (TableName { schema: Some(schema), name }, view == "1")))
}
