use diesel::QueryResult;

use super::{AnyRow, Backend, Dialect, Sql};
use crate::front::BoxFuture;
use crate::key::{TableName, Value, Values};

pub type Sink<'a, DB> = dyn FnMut(&AnyRow<'_, DB>) -> QueryResult<()> + Send + 'a;

/// A connection, blocking or async.
#[doc(hidden)]
pub trait Wire<DB: Backend>: Send {
    /// Runs statements that bind nothing.
    fn script<'a>(&'a mut self, sql: &'a str) -> BoxFuture<'a, QueryResult<()>>;

    fn execute<'a>(&'a mut self, sql: &'a Sql<'_, DB>) -> BoxFuture<'a, QueryResult<usize>>;

    fn query<'a>(&'a mut self, sql: &'a Sql<'_, DB>, sink: &'a mut Sink<'_, DB>) -> BoxFuture<'a, QueryResult<()>>;

    /// Waits for a statement whose caller went away, if there is one.
    fn resume(&mut self) -> BoxFuture<'_, Option<QueryResult<()>>> {
        Box::pin(async { None })
    }
}

pub(crate) async fn query_values<DB: Backend>(wire: &mut dyn Wire<DB>, sql: &Sql<'_, DB>) -> QueryResult<Vec<Values>> {
    let mut rows = Vec::new();
    let mut sink = |row: &AnyRow<'_, DB>| {
        rows.push(row.values(0..row.len()));
        Ok(())
    };
    wire.query(sql, &mut sink).await?;
    Ok(rows)
}

/// For catalogs: `N` columns as text, with NULL as the empty string.
pub(crate) async fn query_texts<DB: Backend, const N: usize>(
    wire: &mut dyn Wire<DB>,
    sql: &str,
) -> QueryResult<Vec<[String; N]>> {
    let text = |value: Option<&Value>| match value {
        Some(Value::Int(number)) => number.to_string(),
        Some(Value::Decimal(text)) => text.clone(),
        value => value.and_then(Value::as_text).unwrap_or_default().into(),
    };
    let rows = query_values(wire, Sql::read(sql).one_off()).await?;
    Ok(rows.iter().map(|row| std::array::from_fn(|at| text(row.get(at)))).collect())
}

/// A table's name as the catalog has it, with its schema, and whether it is a view.
pub(crate) async fn locate_table<DB: Backend>(
    wire: &mut dyn Wire<DB>,
    table: &TableName,
) -> QueryResult<Option<(TableName, bool)>> {
    let literal = |text: &str| DB::DIALECT.literal(text);
    let name = literal(&table.name);
    let sql = match DB::DIALECT {
        Dialect::Postgres => format!(
            "SELECT n.nspname::text, c.relname::text, (c.relkind NOT IN ('r', 'p'))::int \
             FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace \
             WHERE c.oid = to_regclass({})",
            literal(&DB::DIALECT.table(table))
        ),
        Dialect::Mysql => format!(
            "SELECT table_schema, table_name, table_type = 'VIEW' FROM information_schema.tables \
             WHERE table_schema = {} AND table_name = {name}",
            table.schema.as_deref().map_or("DATABASE()".into(), literal)
        ),
        Dialect::Sqlite => {
            let schema = table.schema.as_deref().unwrap_or("main");
            format!(
                "SELECT schema, name, type <> 'table' FROM pragma_table_list \
                 WHERE schema = {} AND name = {name} COLLATE NOCASE",
                literal(schema)
            )
        }
    };
    let found = query_texts(wire, &sql).await?.pop();
    Ok(found.map(|[schema, name, view]| (TableName { schema: Some(schema), name }, view == "1")))
}
