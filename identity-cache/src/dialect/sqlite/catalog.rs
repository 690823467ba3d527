//! Reading the catalog of SQLite.

use std::collections::BTreeSet;

use diesel::QueryResult;

use super::Sqlite;
use crate::dialect::catalog::foreign_keys_from;
use crate::dialect::{Catalog, Executor, ForeignKey, Syntax};
use crate::front::BoxFuture;
use crate::key::TableName;

const FOREIGN_KEYS: &str = "
    SELECT k.id, c.schema, c.name, k.`from`, p.schema, p.name,
           coalesce(k.`to`, (SELECT name FROM pragma_table_info(p.name, p.schema) WHERE pk = k.seq + 1)),
           k.on_delete, k.on_update
    FROM pragma_table_list c, pragma_foreign_key_list(c.name, c.schema) k
    JOIN pragma_table_list p ON p.schema = c.schema AND p.name = k.`table` COLLATE NOCASE
    WHERE c.type = 'table'
    ORDER BY c.schema, c.name, k.id, k.seq";

impl Catalog for Sqlite {
    fn locate(&self, table: &TableName) -> String {
        format!(
            "SELECT schema, name, type <> 'table' FROM pragma_table_list WHERE schema = {} AND name = {} COLLATE NOCASE",
            self.literal(table.schema.as_deref().unwrap_or("main")),
            self.literal(&table.name)
        )
    }

    fn foreign_keys<'a>(
        &self,
        db: &'a mut dyn Executor,
        _: &'a BTreeSet<String>,
    ) -> BoxFuture<'a, QueryResult<Vec<ForeignKey>>> {
        Box::pin(async { Ok(foreign_keys_from(&db.texts(FOREIGN_KEYS).await?)) })
    }
}
