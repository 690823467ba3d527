//! Reading the catalog of PostgreSQL.

use std::collections::BTreeSet;

use diesel::QueryResult;

use super::Postgres;
use crate::dialect::catalog::foreign_keys_from;
use crate::dialect::{Catalog, Executor, ForeignKey, Syntax};
use crate::front::BoxFuture;
use crate::key::TableName;

const FOREIGN_KEYS: &str = "
    SELECT k.oid::text, cn.nspname::text, c.relname::text, ca.attname::text,
           pn.nspname::text, p.relname::text, pa.attname::text, k.confdeltype::text, k.confupdtype::text
    FROM pg_constraint k
    CROSS JOIN unnest(k.conkey, k.confkey) WITH ORDINALITY AS pair(child, parent, position)
    JOIN pg_class c ON c.oid = k.conrelid JOIN pg_namespace cn ON cn.oid = c.relnamespace
    JOIN pg_class p ON p.oid = k.confrelid JOIN pg_namespace pn ON pn.oid = p.relnamespace
    JOIN pg_attribute ca ON ca.attrelid = c.oid AND ca.attnum = pair.child
    JOIN pg_attribute pa ON pa.attrelid = p.oid AND pa.attnum = pair.parent
    WHERE k.contype = 'f' AND k.conparentid = 0
    ORDER BY k.oid, pair.position";

impl Catalog for Postgres {
    fn locate(&self, table: &TableName) -> String {
        format!(
            "SELECT n.nspname::text, c.relname::text, (c.relkind NOT IN ('r', 'p'))::int \
             FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = to_regclass({})",
            self.literal(&self.table(table))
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
