//! The stamp of a PostgreSQL database.
//!
//! A change of schema writes new rows to the catalog, and so changes the sum of their `xmin`. `VACUUM` and `ANALYZE`
//! update theirs in place.

use diesel::QueryResult;

use super::catalog::table_id;
use crate::dialect::{Executor, StampQuery};
use crate::key::TableName;

/// Common table expressions that come after `wanted(ids)`, and list those tables with their partitions and the types of
/// their columns. The ids are passed as arrays, which the planner assumes to be short, so that the estimated cost stays
/// below the threshold for JIT compilation.
const RELATED: &str = "
    related(id) AS (
      SELECT unnest((SELECT ids FROM wanted))
      UNION SELECT part.id FROM related r, LATERAL (
        SELECT inhrelid FROM pg_inherits WHERE inhparent = r.id
        UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = r.id AND atttypid >= 16384
        UNION ALL SELECT greatest(typrelid, typelem, typbasetype) FROM pg_type WHERE oid = r.id
        UNION ALL SELECT rngsubtype FROM pg_range WHERE rngtypid = r.id) part(id)),
    listed(ids) AS (SELECT ARRAY(SELECT id FROM related))";

/// The catalogs that describe a table or a type, each with the column that names it.
const OF_TABLES: [(&str, &str); 7] = [
    ("pg_class", "oid"),
    ("pg_attribute", "attrelid"),
    ("pg_attrdef", "adrelid"),
    ("pg_index", "indrelid"),
    ("pg_inherits", "inhrelid"),
    ("pg_policy", "polrelid"),
    ("pg_enum", "enumtypid"),
];

/// The catalogs in which any user-defined object can affect a cached table. A foreign key appears there as triggers.
const OF_CODE: [&str; 4] = ["pg_trigger", "pg_proc", "pg_operator", "pg_rewrite"];

/// A checksum of the privileges on the tables, and on the views in their schemas or on the search path. The attributes
/// of roles are hashed, since `pg_roles` is a view and has no `xmin`.
const GRANTS: &str = "concat_ws(' ', 'grants',
    (SELECT sum(hashtextextended(concat_ws(' ', c.oid, c.relowner, c.relacl, n.nspowner, n.nspacl), 0))
     FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = ANY(wanted.ids)),
    (SELECT sum(hashtextextended(concat_ws(' ', attrelid, attnum, attacl), 0))
     FROM pg_attribute WHERE attrelid = ANY(wanted.ids) AND attacl IS NOT NULL),
    (SELECT sum(hashtextextended(concat_ws(' ', c.oid, c.relname, c.relnamespace, c.relowner, c.relacl), 0))
     FROM pg_rewrite r JOIN pg_class c ON c.oid = r.ev_class
     WHERE r.oid >= 16384 AND c.relnamespace IN (SELECT relnamespace FROM pg_class WHERE oid = ANY(wanted.ids)
       UNION ALL SELECT oid FROM pg_namespace WHERE nspname = ANY(current_schemas(false)))),
    (SELECT sum(xmin::text::bigint) FROM pg_auth_members),
    (SELECT sum(hashtextextended(concat_ws(' ', oid, rolsuper, rolbypassrls, rolinherit), 0))
     FROM pg_roles WHERE rolsuper OR rolbypassrls OR NOT rolinherit))";

/// Whether the server's version is 15 or later, and whether the functions for [`TIMELINE`] can be used.
/// Aurora has them, and they fail there.
const ABILITIES: &str = "SELECT (current_setting('server_version_num')::int >= 150000)::int,
    (to_regproc('aurora_version') IS NULL AND has_function_privilege('pg_control_system()', 'EXECUTE')
      AND has_function_privilege('pg_current_wal_lsn()', 'EXECUTE'))::int";

/// The cluster, and its timeline, which a promotion or a recovery to a point in time begins anew.
const TIMELINE: &str =
    "(SELECT system_identifier FROM pg_control_system()), substr(pg_walfile_name(pg_current_wal_lsn()), 1, 8)";

/// A time that changes with each crash: crash recovery resets the statistics, and a clean restart keeps them.
const LAST_CRASH: &str = "(SELECT extract(epoch FROM stats_reset) FROM pg_stat_archiver)";

/// Before version 15, reading a statistic has the server write them all to disk. There any restart counts as a crash.
const LAST_START: &str = "extract(epoch FROM pg_postmaster_start_time())";

pub(super) async fn query(db: &mut dyn Executor, tables: &[TableName], named: &str) -> QueryResult<StampQuery> {
    let [has_cheap_statistics, has_timeline] = db.text_row(ABILITIES).await?.map(|flag| flag == "1");
    let crash = if has_cheap_statistics { LAST_CRASH } else { LAST_START };
    let timeline = if has_timeline { TIMELINE } else { LAST_START };
    let versions = |catalog: &str, test: String| {
        format!("(SELECT concat(count(*), ':', sum(xmin::text::bigint)) FROM {catalog} WHERE {test})")
    };
    let of_tables = OF_TABLES.map(|(catalog, id)| versions(catalog, format!("{id} = ANY(listed.ids)"))).join(", ");
    let of_code = OF_CODE.map(|catalog| versions(catalog, "oid >= 16384".into())).join(", ");
    let ids = Vec::from_iter(tables.iter().map(table_id)).join(", ");
    Ok(StampQuery(format!(
        "WITH RECURSIVE wanted(ids) AS MATERIALIZED (SELECT ARRAY[{ids}]::oid[]), {RELATED}
         SELECT concat_ws(' ', wanted.ids, {of_tables}, {of_code}), {GRANTS},
           CASE WHEN NOT pg_is_in_recovery() THEN
             concat_ws(' ', (SELECT oid FROM pg_database WHERE datname = current_database()), {timeline}, {crash}) END,
           txid_snapshot_xmax(txid_current_snapshot())::text, {named}
         FROM wanted, listed"
    )))
}
