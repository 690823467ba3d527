//! MySQL's triggers, views and functions.
//!
//! A routine runs with its definer's privileges, and may call routines that this user cannot see. So its body is
//! analysed only if it is declared `NO SQL` or `READS SQL DATA`, to check that declaration, which the server does not
//! enforce. Any other routine is assumed to write anything.

use std::collections::BTreeSet;

use diesel::QueryResult;

use super::Mysql;
use super::installation::holds_trigger_right;
use crate::dialect::{Executor, SideEffects, Syntax};

pub(super) async fn read(db: &mut dyn Executor, schemas: &BTreeSet<String>) -> QueryResult<SideEffects> {
    let [server, account] = db.text_row("SELECT CONCAT_WS(' ', @@hostname, @@port), CURRENT_USER() LIMIT 1").await?;
    let mut found = SideEffects { server, ..SideEffects::default() };
    let mut known_tables = Vec::new();
    let functions = "SELECT routine_name, 'read',
          IF(sql_data_access IN ('NO SQL', 'READS SQL DATA'), 'body', 'unknown'), routine_definition
        FROM information_schema.routines WHERE routine_schema <> 'sys'";
    found.add(db.texts(functions).await?);
    let mut other_schemas =
        db.texts::<4>("SELECT schema_name, 'write', 'unknown', '' FROM information_schema.schemata").await?;
    other_schemas.retain(|[name, ..]| !schemas.contains(name));
    found.add(other_schemas);
    for schema in schemas {
        let sees_all_triggers = holds_trigger_right(db, &account, schema).await?;
        let schema = Mysql.literal(schema);
        let triggers = format!(
            "SELECT event_object_table, trigger_name FROM information_schema.triggers WHERE event_object_schema = {schema}"
        );
        let triggers: Vec<[String; 2]> = db.texts(&triggers).await?;
        let tables =
            format!("SELECT table_name, table_type FROM information_schema.tables WHERE table_schema = {schema}");
        for [table, kind] in db.texts(&tables).await? {
            // Whoever sees one of a table's triggers sees them all.
            let mut names = triggers.iter().filter(|[on, _]| *on == table).map(|[_, name]| name).peekable();
            let are_seen = sees_all_triggers || names.peek().is_some();
            if kind != "VIEW" && are_seen && names.all(|name| name.starts_with("identity_cache_")) {
                known_tables.push(table);
            } else {
                found.add(vec![[table, "write".into(), "unknown".into(), String::new()]]);
            }
        }
        let views = format!(
            "SELECT table_name, 'read', 'body', view_definition FROM information_schema.views WHERE table_schema = {schema}"
        );
        found.add(db.texts(&views).await?);
    }
    found.known_tables = Some(known_tables);
    Ok(found)
}
