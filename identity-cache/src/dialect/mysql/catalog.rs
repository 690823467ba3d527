//! Reading the catalog of MySQL and MariaDB.

use std::collections::BTreeSet;

use diesel::QueryResult;

use super::Mysql;
use crate::dialect::catalog::foreign_keys_from;
use crate::dialect::{Catalog, Executor, ForeignKey, Syntax};
use crate::front::BoxFuture;
use crate::key::TableName;

const FOREIGN_KEYS: &str = "
    SELECT u.constraint_name, u.table_schema, u.table_name, u.column_name,
           u.referenced_table_schema, u.referenced_table_name, u.referenced_column_name,
           r.delete_rule, r.update_rule
    FROM information_schema.key_column_usage u
    JOIN information_schema.referential_constraints r
      ON r.constraint_name = u.constraint_name AND r.table_name = u.table_name
    WHERE u.table_schema = $schema AND r.constraint_schema = $schema
      AND u.referenced_table_name IS NOT NULL
    ORDER BY u.table_name, u.constraint_name, u.ordinal_position";

impl Catalog for Mysql {
    fn locate(&self, table: &TableName) -> String {
        format!(
            "SELECT table_schema, table_name, table_type = 'VIEW' FROM information_schema.tables \
             WHERE table_schema = {} AND table_name = {}",
            table.schema.as_deref().map_or("DATABASE()".into(), |schema| self.literal(schema)),
            self.literal(&table.name)
        )
    }

    fn foreign_keys<'a>(
        &self,
        db: &'a mut dyn Executor,
        schemas: &'a BTreeSet<String>,
    ) -> BoxFuture<'a, QueryResult<Vec<ForeignKey>>> {
        Box::pin(async {
            let mut rows: Vec<[String; 9]> = Vec::new();
            let mut asked = BTreeSet::new();
            let mut wanted = schemas.clone();
            wanted.extend(db.text_row::<1>("SELECT DATABASE() LIMIT 1").await?);
            while let Some(schema) = wanted.pop_first() {
                rows.extend(db.texts(&FOREIGN_KEYS.replace("$schema", &Mysql.literal(&schema))).await?);
                asked.insert(schema);
                wanted.extend(rows.iter().map(|row| row[4].clone()).filter(|parent| !asked.contains(parent)));
            }
            Ok(foreign_keys_from(&rows))
        })
    }
}
