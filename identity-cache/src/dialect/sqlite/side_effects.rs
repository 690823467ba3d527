//! SQLite's triggers, and the tables in which an insert can delete.

use diesel::QueryResult;

use super::Sqlite;
use crate::dialect::{Executor, SideEffects, Syntax};

pub(super) async fn read(db: &mut dyn Executor) -> QueryResult<SideEffects> {
    let mut found = SideEffects::default();
    let mut files = Vec::new();
    for [_, schema, file] in db.texts("PRAGMA database_list").await? {
        let catalog = format!("{}.sqlite_master", Sqlite.quote(&schema));
        let query = format!(
            "SELECT tbl_name, 'write', 'body', sql FROM {catalog}
             WHERE type = 'trigger' AND name NOT GLOB 'identity_cache_*'
             UNION ALL SELECT name, 'write', 'delete', name FROM {catalog} WHERE type = 'table' AND sql LIKE '%REPLACE%'"
        );
        found.add(db.texts(&query).await?);
        files.extend((schema != "temp").then_some(file));
    }
    if let [only] = &mut files[..] {
        found.server = std::mem::take(only);
    }
    Ok(found)
}
