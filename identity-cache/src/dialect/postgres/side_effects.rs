//! PostgreSQL's triggers, rules, views, defaults, partitions and routines.
//!
//! They are followed through `pg_depend`, since printing a definition would wait for a lock on its table.

use diesel::QueryResult;

use crate::dialect::{Executor, SideEffects};

/// Objects with an OID of 16384 or more are user-defined.
///
/// A function that is not volatile cannot write, but can call one that does. A volatile function in C may do
/// anything, unless it is from one of a few well-known extensions.
const QUERY: &str = "
WITH levels(access) AS (VALUES ('read'), ('write'), ('delete')),
used AS (
  SELECT d.classid, d.objid, coalesce(c.relname, p.proname) AS name FROM pg_depend d
  LEFT JOIN pg_class c ON d.refclassid = 'pg_class'::regclass AND c.oid = d.refobjid
  LEFT JOIN pg_proc p ON d.refclassid = 'pg_proc'::regclass AND p.oid = d.refobjid
  WHERE d.refobjid >= 16384 AND d.deptype = 'n' AND (
    (d.refclassid = 'pg_proc'::regclass AND d.classid IN ('pg_attrdef'::regclass, 'pg_constraint'::regclass))
    OR (d.refclassid IN ('pg_proc'::regclass, 'pg_class'::regclass)
      AND d.classid IN ('pg_rewrite'::regclass, 'pg_policy'::regclass, 'pg_proc'::regclass)))),
of_tables(relation, access, follows, name) AS (
  SELECT t.tgrelid, 'write', 'read', p.proname FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
  WHERE NOT t.tgisinternal AND t.tgfoid >= 16384 AND NOT starts_with(p.proname, 'identity_cache_')
  UNION ALL SELECT a.adrelid, 'write', 'read', u.name
  FROM used u JOIN pg_attrdef a ON u.classid = 'pg_attrdef'::regclass AND a.oid = u.objid
  UNION ALL SELECT k.conrelid, 'write', 'read', u.name
  FROM used u JOIN pg_constraint k ON u.classid = 'pg_constraint'::regclass AND k.oid = u.objid
  UNION ALL SELECT y.polrelid, 'read', 'read', u.name
  FROM used u JOIN pg_policy y ON u.classid = 'pg_policy'::regclass AND y.oid = u.objid
  UNION ALL SELECT r.ev_class, l.access, CASE r.ev_type WHEN '1' THEN l.access ELSE 'delete' END, u.name
  FROM used u JOIN pg_rewrite r ON u.classid = 'pg_rewrite'::regclass AND r.oid = u.objid
  JOIN levels l ON r.ev_type = '1' OR l.access = 'write'
  UNION ALL SELECT pair.one, l.access, l.access, c.relname
  FROM pg_inherits i, LATERAL (VALUES (i.inhrelid, i.inhparent), (i.inhparent, i.inhrelid)) pair(one, other)
  JOIN pg_class c ON c.oid = pair.other AND c.relkind IN ('r', 'p', 'f') JOIN levels l ON l.access <> 'read')
SELECT c.relname::text, t.access, t.follows, t.name::text FROM of_tables t JOIN pg_class c ON c.oid = t.relation
UNION SELECT p.proname::text, 'read', CASE p.provolatile WHEN 'v' THEN 'delete' ELSE 'read' END, u.name::text
FROM used u JOIN pg_proc p ON u.classid = 'pg_proc'::regclass AND p.oid = u.objid
UNION SELECT p.proname::text, 'read', CASE WHEN g.lanname IN ('sql', 'plpgsql') THEN 'body' ELSE 'unknown' END, p.prosrc
FROM pg_proc p JOIN pg_language g ON g.oid = p.prolang
WHERE p.oid >= 16384 AND NOT starts_with(p.proname, 'identity_cache_') AND (p.prorettype = 'trigger'::regtype
  OR (p.provolatile = 'v' AND g.lanname <> 'internal' AND (g.lanname <> 'c'
    OR p.probin !~ '/(uuid-ossp|pgcrypto|pg_trgm|pg_stat_statements|postgis[-.0-9]*)$'))
  OR (g.lanname IN ('sql', 'plpgsql') AND NOT EXISTS (
    SELECT FROM pg_depend e WHERE e.classid = 'pg_proc'::regclass AND e.objid = p.oid AND e.deptype = 'e')))
UNION ALL SELECT concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()), current_database()), '', 'server', ''";

pub(super) async fn read(db: &mut dyn Executor) -> QueryResult<SideEffects> {
    let mut rows = db.texts(QUERY).await?;
    let server = rows.extract_if(.., |[_, _, follows, _]| follows == "server").map(|[server, ..]| server).collect();
    let mut found = SideEffects { server, ..SideEffects::default() };
    found.add(rows);
    Ok(found)
}
