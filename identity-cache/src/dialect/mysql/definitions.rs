//! The views and stored functions of MySQL and MariaDB.

use diesel::QueryResult;
use xxhash_rust::xxh3::xxh3_64;

use super::Mysql;
use crate::dialect::functions::is_self_contained;
use crate::dialect::{Definitions, Executor, Routine, Syntax, View, ViewBody};
use crate::key::TableName;

pub(super) async fn read(db: &mut dyn Executor, tables: &[TableName]) -> QueryResult<Definitions> {
    let [current] = db.text_row("SELECT DATABASE() LIMIT 1").await?;
    let schemas = tables.iter().filter_map(|table| table.schema.as_ref()).chain([&current]);
    let mut definitions = Definitions::default();
    for schema in schemas.collect::<std::collections::BTreeSet<_>>() {
        let quoted = Mysql.literal(schema);
        let is_visible = *schema == current;
        // A user sees a definition only with `SHOW VIEW` and `SELECT`.
        let views = format!(
            "SELECT table_name, view_definition FROM information_schema.views WHERE table_schema = {quoted} ORDER BY 1"
        );
        let views: Vec<[String; 2]> = db.texts(&views).await?;
        // MySQL keeps a view's own list of columns apart from its query.
        let listed = Vec::from_iter(views.iter().map(|[name, _]| Mysql.literal(name))).join(", ");
        let listing = format!(
            "SELECT table_name, column_name FROM information_schema.columns
             WHERE table_schema = {quoted} AND table_name IN ({listed}) ORDER BY ordinal_position"
        );
        let all_columns: Vec<[String; 2]> = if views.is_empty() { Vec::new() } else { db.texts(&listing).await? };
        for [name, sql] in views {
            let columns =
                all_columns.iter().filter(|[view, _]| *view == name).map(|[_, column]| column.clone()).collect();
            let name = TableName { schema: Some(schema.clone()), name };
            let body = if sql.is_empty() { ViewBody::Closed } else { ViewBody::Sql(sql) };
            definitions.views.push(View { name, is_visible, body, columns, version: String::new() });
        }
        let functions = format!(
            "SELECT routine_name, is_deterministic, sql_data_access, routine_definition, UNIX_TIMESTAMP(last_altered)
             FROM information_schema.routines WHERE routine_schema = {quoted} AND routine_type = 'FUNCTION'"
        );
        for [name, is_deterministic, access, body, altered] in db.texts(&functions).await? {
            // Binary logging leads people to declare functions `DETERMINISTIC` even when they read tables, so the body
            // is checked too.
            let reads_nothing = if body.is_empty() { access == "NO SQL" } else { is_self_contained(&body, &Mysql) };
            let routine = Routine {
                is_immutable: is_deterministic == "YES" && reads_nothing,
                has_mutable_namesake: false,
                may_aggregate: true,
                is_compiled: false,
                version: xxh3_64(format!("{altered} {body}").as_bytes()),
            };
            let name = name.to_ascii_lowercase();
            if is_visible {
                definitions.add_routine((None, name.clone()), routine);
            }
            definitions.add_routine((Some(schema.clone()), name), routine);
        }
    }
    Ok(definitions)
}
