//! Reading the catalog of PostgreSQL.

use std::collections::BTreeSet;

use diesel::QueryResult;

use super::Postgres;
use crate::dialect::catalog::{VIEW, foreign_keys_from};
use crate::dialect::{
    Aspect, Catalog, ColumnInfo, Definitions, Equality, Executor, ForeignKey, SideEffects, StampQuery, Syntax,
    TableInfo, Tables,
};
use crate::io_mode::BoxFuture;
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

/// This query and the next follow `WITH RECURSIVE wanted(nth, id)`, a numbered list of tables.
///
/// The last four columns are for the fingerprint: the current role; whether row-level security applies to that role; a
/// hash of the storage of the table and its partitions, including when those were attached; and the table's definition.
/// The definition covers its columns, their types, and its policies with the roles that they apply to.
const TABLES: &str = "
    SELECT w.nth, n.nspname::text, c.relname::text,
      CASE WHEN c.relkind NOT IN ('r', 'p') THEN 'view'
           WHEN c.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid) THEN 'parent'
           WHEN c.relkind = 'p' OR EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid) THEN 'related' END,
      c.relrowsecurity::int, has_table_privilege(c.oid, 'SELECT')::int,
      current_user::text, CASE WHEN c.relrowsecurity THEN row_security_active(c.oid)::text END,
      (WITH RECURSIVE below(id, attached) AS (
         SELECT c.oid, '' UNION ALL SELECT i.inhrelid, i.xmin::text FROM pg_inherits i JOIN below ON i.inhparent = id)
       SELECT sum(hashtextextended(concat_ws(' ', id, attached, p.relfilenode), 0))::text
       FROM below JOIN pg_class p ON p.oid = id),
      concat_ws(' ', c.oid, c.relrowsecurity, c.relforcerowsecurity,
        (WITH RECURSIVE used(id, definition) AS (
           SELECT a.atttypid, concat_ws(' ', a.attnum, a.attname, a.atttypmod, a.attcollation,
             (SELECT d.oid FROM pg_attrdef d WHERE d.adrelid = c.oid AND d.adnum = a.attnum AND a.attgenerated <> ''))
           FROM pg_attribute a WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
           UNION SELECT part.* FROM used JOIN pg_type t ON t.oid = used.id AND t.oid >= 16384, LATERAL (
             SELECT greatest(t.typbasetype, t.typelem), concat_ws(' ', t.oid, t.typtypmod)
             UNION ALL SELECT r.rngsubtype, t.oid::text FROM pg_range r WHERE r.rngtypid = t.oid
             UNION ALL SELECT 0, concat_ws(' ', e.oid, e.enumlabel) FROM pg_enum e WHERE e.enumtypid = t.oid
             UNION ALL SELECT a.atttypid, concat_ws(' ', t.oid, a.attnum, a.attname, a.atttypmod, a.attcollation)
             FROM pg_attribute a WHERE a.attrelid = t.typrelid AND a.attnum > 0 AND NOT a.attisdropped) part)
         SELECT sum(hashtextextended(id || ' ' || definition, 0)) FROM used),
        CASE WHEN c.relrowsecurity THEN concat_ws(' ',
          (SELECT string_agg(y.oid || ':' || y.xmin, ' ' ORDER BY y.oid) FROM pg_policy y WHERE y.polrelid = c.oid),
          (WITH RECURSIVE admitted(named, member) AS (
             SELECT id, id FROM pg_policy y, unnest(y.polroles || c.relowner) id WHERE y.polrelid = c.oid
             UNION SELECT named, m.member FROM admitted a JOIN pg_auth_members m ON m.roleid = a.member)
           SELECT sum(hashtextextended(named || ' ' || member, 0)) FROM admitted)) END)
    FROM wanted w JOIN pg_class c ON c.oid = w.id JOIN pg_namespace n ON n.oid = c.relnamespace";

/// A domain is followed down to its base type.
const COLUMNS: &str = "
    , typed(nth, name, declared, ty, in_key, computed, collation_id) AS (
      SELECT w.nth, a.attname, a.atttypid, a.atttypid,
        EXISTS (SELECT FROM pg_constraint k WHERE k.conrelid = w.id AND k.contype = 'p' AND a.attnum = ANY(k.conkey)),
        CASE WHEN a.attgenerated = 'v' THEN
          (SELECT pg_get_expr(d.adbin, d.adrelid) FROM pg_attrdef d WHERE d.adrelid = w.id AND d.adnum = a.attnum) END,
        a.attcollation
      FROM wanted w JOIN pg_attribute a ON a.attrelid = w.id AND a.attnum > 0 AND NOT a.attisdropped
      UNION ALL SELECT c.nth, c.name, c.declared, t.typbasetype, c.in_key, c.computed, c.collation_id
      FROM typed c JOIN pg_type t ON t.oid = c.ty AND t.typtype = 'd')
    SELECT c.nth, c.name::text, CASE WHEN t.oid < 16384 THEN t.oid::text ELSE '0' END,
      (SELECT typname::text FROM pg_type WHERE oid = c.declared),
      CASE WHEN t.typcategory IN ('S', 'E') THEN '' ELSE
        (SELECT format('%I.%I', n.nspname, p.proname) FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace
         WHERE p.oid = t.typsend) END,
      c.in_key::int, c.computed,
      (NOT EXISTS (SELECT FROM pg_collation WHERE oid = c.collation_id AND NOT collisdeterministic))::int,
      c.collation_id::text
    FROM typed c JOIN pg_type t ON t.oid = c.ty AND t.typtype <> 'd'";

/// How many tables are described in one query. With many more, the estimated cost would trigger JIT compilation, which
/// takes far longer than the query itself.
const TABLES_AT_ONCE: usize = 32;

const TIMESTAMPTZ: &str = "1184";
const DATED: [&str; 3] = ["1082", "1114", TIMESTAMPTZ];

/// An expression for the id of `table`. Unlike `to_regclass` alone, it is NULL and no error if the
/// table's schema is closed to this role.
pub(super) fn table_id(table: &TableName) -> String {
    let id = format!("to_regclass({})::oid", Postgres.literal(&Postgres.table(table)));
    let Some(schema) = &table.schema else { return id };
    let schema = Postgres.literal(&Postgres.quote(schema));
    format!("CASE WHEN has_schema_privilege(to_regnamespace({schema})::oid, 'USAGE') THEN {id} END")
}

async fn describe(db: &mut dyn Executor, names: &BTreeSet<TableName>) -> QueryResult<Tables> {
    let mut tables = Tables::new();
    for some in Vec::from_iter(names).chunks(TABLES_AT_ONCE) {
        tables.append(&mut describe_some(db, some).await?);
    }
    Ok(tables)
}

async fn describe_some(db: &mut dyn Executor, names: &[&TableName]) -> QueryResult<Tables> {
    let mut tables = Tables::new();
    let rows: Vec<_> = names.iter().enumerate().map(|(nth, name)| format!("({nth}, {})", table_id(name))).collect();
    let wanted = format!("WITH RECURSIVE wanted(nth, id) AS (VALUES {})", rows.join(", "));
    let name_of = |nth: &str| names.get(nth.parse::<usize>().ok()?).copied();
    for row in db.texts(&format!("{wanted}{TABLES}")).await? {
        let [nth, schema, name, kind, row_security, readable, role, is_under_policies, storage, definition] = row;
        let uncapturable = match kind.as_str() {
            "view" => Some(VIEW),
            "parent" => Some("its triggers would miss the tables that inherit from it; use partitions"),
            _ => None,
        };
        let mut info = TableInfo {
            uncapturable,
            has_relatives: kind == "related",
            row_security: row_security == "1",
            readable: readable == "1",
            ..TableInfo::named(schema, name)
        };
        info.fingerprint.set_text(Aspect::Definition, &definition);
        info.fingerprint.set_text(Aspect::Storage, &storage);
        info.fingerprint.set_text(Aspect::SeenBy(role), &is_under_policies);
        tables.extend(name_of(&nth).map(|name| (name.clone(), info)));
    }
    let mut columns = db.texts(&format!("{wanted}{COLUMNS}")).await?;
    columns.sort();
    for [nth, name, base_type, declared_type, send, in_key, computed, deterministic, collation] in columns {
        let Some(table) = name_of(&nth).and_then(|name| tables.get_mut(name)) else { continue };
        let equality = Equality::of_postgres(base_type.parse().unwrap_or(0), send.is_empty(), deterministic == "1");
        table.columns.push(ColumnInfo {
            zoned: base_type == TIMESTAMPTZ,
            is_exact: equality.is_some_and(|equality| equality != Equality::Text),
            equality,
            is_dated: DATED.contains(&base_type.as_str()),
            in_primary_key: in_key == "1",
            computed_by: (!computed.is_empty()).then_some(computed),
            name,
            base_type,
            declared_type,
            send,
            collation,
            ..ColumnInfo::default()
        });
    }
    Ok(tables)
}

impl Catalog for Postgres {
    fn side_effects<'a>(
        &self,
        db: &'a mut dyn Executor,
        _: &'a BTreeSet<String>,
    ) -> BoxFuture<'a, QueryResult<SideEffects>> {
        Box::pin(super::side_effects::read(db))
    }

    fn describe<'a>(
        &self,
        db: &'a mut dyn Executor,
        tables: &'a BTreeSet<TableName>,
    ) -> BoxFuture<'a, QueryResult<Tables>> {
        Box::pin(describe(db, tables))
    }

    fn stamp_query<'a>(
        &self,
        db: &'a mut dyn Executor,
        tables: &'a [TableName],
        named: &'a str,
    ) -> BoxFuture<'a, QueryResult<StampQuery>> {
        Box::pin(super::stamp::query(db, tables, named))
    }

    fn definitions<'a>(
        &self,
        db: &'a mut dyn Executor,
        tables: &'a [TableName],
        is_in_transaction: bool,
    ) -> BoxFuture<'a, QueryResult<Definitions>> {
        Box::pin(super::definitions::read(db, tables, is_in_transaction))
    }

    fn unique_keys(&self, table: &TableName) -> String {
        format!(
            "SELECT i.indexrelid::text, a.attname::text
             FROM pg_index i CROSS JOIN generate_series(0, i.indnkeyatts - 1) AS part
             LEFT JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = i.indkey[part]
             WHERE i.indrelid = {} AND i.indisunique AND i.indisvalid AND i.indpred IS NULL ORDER BY 1",
            table_id(table)
        )
    }

    fn referring_keys(&self, table: &TableName) -> String {
        format!(
            "SELECT k.oid::text, a.attname::text
             FROM pg_constraint k JOIN pg_attribute a ON a.attrelid = k.conrelid AND a.attnum = ANY(k.conkey)
             WHERE k.conrelid = {} AND k.contype = 'f' ORDER BY 1",
            table_id(table)
        )
    }

    fn indexed_expressions(&self, table: &TableName) -> String {
        format!("SELECT pg_get_expr(indexprs, indrelid) FROM pg_index WHERE indrelid = {}", table_id(table))
    }

    fn same_column(&self, one: &str, other: &str) -> bool {
        one == other
    }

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
