//! The stamp of a MySQL or MariaDB database: checksums of `information_schema`.

use std::collections::BTreeMap;

use diesel::QueryResult;

use super::Mysql;
use super::storage::Storage;
use crate::dialect::{Executor, StampQuery, Syntax};
use crate::key::TableName;

/// On a server with more tables than this, InnoDB's list of tables is too slow for a stamp, and only full inspections
/// read it.
const MOST_LISTED_TABLES: usize = 2000;

/// The views that describe a table, each with the columns that count.
const OF_TABLES: [(&str, &str); 3] = [
    ("tables", "table_name, table_type, UNIX_TIMESTAMP(create_time)"),
    (
        "columns",
        "table_name, column_name, ordinal_position, column_type, collation_name, generation_expression, privileges",
    ),
    ("partitions", "table_name, partition_name, subpartition_name, partition_description"),
];

/// Identifies the server. If a crash can lose commits, because they are not flushed to disk one by one, the server's
/// start time is included. `UUID_SHORT` holds that time above a 24-bit counter. NULL on a read-only server.
const LINEAGE: &str = "IF(@@read_only + @@innodb_read_only > 0, NULL, CONCAT_WS(' ',
    /*M! @@server_id, @@hostname, @@port, */ /*!80000 @@server_uuid, */
    IF(@@innodb_flush_log_at_trx_commit IN (0, 2) OR (@@log_bin AND @@sync_binlog <> 1), UUID_SHORT() >> 24, NULL)))";

/// How much InnoDB has written to its log.
const POSITION: &str = "(SELECT variable_value FROM /*M! information_schema.global_status */
    /*!80000 performance_schema.global_status */
    WHERE variable_name IN ('Innodb_lsn_current', 'Innodb_redo_log_current_lsn') LIMIT 1)";

pub(super) async fn query(db: &mut dyn Executor, tables: &[TableName], named: &str) -> QueryResult<StampQuery> {
    let [current, version] = db.text_row("SELECT DATABASE(), VERSION() LIMIT 1").await?;
    let is_mariadb = version.contains("MariaDB");
    let mut by_schema: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for table in tables {
        by_schema.entry(table.schema.as_ref().unwrap_or(&current)).or_default().push(&table.name);
    }
    let storage = Storage::find(db).await.filter(|storage| storage.tables <= MOST_LISTED_TABLES);
    let mut checksums = String::new();
    for (schema, names) in by_schema {
        let mut add = |columns: &str, rows: String| {
            checksums += &format!(", (SELECT SUM(CRC32(CONCAT_WS(' ', {columns}))) {rows})");
        };
        let listed = Vec::from_iter(names.iter().map(|name| Mysql.literal(name))).join(", ");
        let quoted = Mysql.literal(schema);
        for (view, columns) in OF_TABLES {
            add(
                columns,
                format!("FROM information_schema.{view} WHERE table_schema = {quoted} AND table_name IN ({listed})"),
            );
        }
        let triggers = format!("FROM information_schema.triggers WHERE event_object_schema = {quoted}");
        add("trigger_name, event_object_table, UNIX_TIMESTAMP(created)", triggers);
        let routines = format!("FROM information_schema.routines WHERE routine_schema = {quoted}");
        add("routine_name, UNIX_TIMESTAMP(last_altered)", routines);
        if cfg!(feature = "queries") {
            let views = format!("FROM information_schema.views WHERE table_schema = {quoted}");
            add("table_name, view_definition", views);
            // MySQL keeps a view's list of columns apart, and shows when the view was made.
            let views = format!("FROM information_schema.tables WHERE table_schema = {quoted} AND table_type = 'VIEW'");
            if !is_mariadb {
                add("table_name, UNIX_TIMESTAMP(create_time)", views);
            }
        }
        if let Some(storage) = &storage {
            add("name, table_id", storage.rows_of(schema, names.into_iter()));
        }
    }
    Ok(StampQuery(format!("SELECT CONCAT_WS(' ', ''{checksums}), '', {LINEAGE}, {POSITION}, {named} LIMIT 1")))
}
