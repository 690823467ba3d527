//! Reading the catalog of SQLite.

use std::collections::BTreeSet;

use diesel::QueryResult;

use super::{Sqlite, schema_edits};
use crate::dialect::catalog::{UniqueIndex, VIEW, foreign_keys_from};
use crate::dialect::{
    Aspect, Catalog, ColumnInfo, Definitions, Equality, Executor, ForeignKey, SideEffects, StampQuery, Syntax,
    TableInfo, Tables, View, ViewBody, tokens,
};
use crate::io_mode::BoxFuture;
use crate::key::TableName;

const FOREIGN_KEYS: &str = "
    SELECT k.id, c.schema, c.name, k.`from`, p.schema, p.name,
           coalesce(k.`to`, (SELECT name FROM pragma_table_info(p.name, p.schema) WHERE pk = k.seq + 1)),
           k.on_delete, k.on_update
    FROM pragma_table_list c, pragma_foreign_key_list(c.name, c.schema) k
    JOIN pragma_table_list p ON p.schema = c.schema AND p.name = k.`table` COLLATE NOCASE
    WHERE c.type = 'table'
    ORDER BY c.schema, c.name, k.id, k.seq";

async fn describe(db: &mut dyn Executor, names: &BTreeSet<TableName>) -> QueryResult<Tables> {
    let mut tables = Tables::new();
    let edits = schema_edits::count(db).await?;
    for wanted in names {
        let Some([schema, name, is_view]) = db.texts(&Sqlite.locate(wanted)).await?.pop() else { continue };
        let arguments = format!("{}, {}", Sqlite.literal(&name), Sqlite.literal(&schema));
        let uncapturable = match (is_view.as_str(), schema.as_str()) {
            ("1", _) => Some(VIEW),
            (_, "main") => None,
            _ => Some("SQLite's triggers cannot reach the outbox from an attached database"),
        };
        let mut info = TableInfo { uncapturable, ..TableInfo::named(schema, name) };
        let listing = format!(
            "SELECT name, pk > 0, hidden > 1, `notnull` AND dflt_value IS NOT NULL, type LIKE '%INT%'
             FROM pragma_table_xinfo({arguments})"
        );
        let mut columns = db.texts(&listing).await?;
        columns.sort();
        let master = format!("{}.sqlite_master", Sqlite.quote(info.name.schema.as_deref().unwrap_or("main")));
        let definition =
            db.texts(&format!("SELECT sql FROM {master} WHERE name = {}", Sqlite.literal(&info.name.name))).await?;
        let equality = definition.iter().all(|[sql]| has_only_built_in_collations(sql)).then_some(Equality::Loose);
        let has_collations = definition.iter().any(|[sql]| tokens(sql, &Sqlite).any(|token| token.is("COLLATE")));
        let column = |[name, in_key, is_generated, defaults_null, is_integer]: [String; 5]| ColumnInfo {
            name,
            is_generated: is_generated == "1",
            defaults_null: defaults_null == "1",
            in_primary_key: in_key == "1",
            equality,
            is_exact: is_integer == "1" && !has_collations,
            ..ColumnInfo::default()
        };
        info.columns = columns.into_iter().map(column).collect();
        info.fingerprint.set_text(Aspect::Definition, &definition.concat().concat());
        if info.uncapturable.is_none() {
            info.fingerprint.set(Aspect::SchemaEdits, edits);
        }
        info.unique_indexes = unique_indexes(db, &arguments).await?;
        tables.insert(wanted.clone(), info);
    }
    Ok(tables)
}

/// Whether a `CREATE TABLE` names no collation of the application's. Nothing else tells a column's collation.
fn has_only_built_in_collations(sql: &str) -> bool {
    let tokens: Vec<_> = tokens(sql, &Sqlite).collect();
    let is_built_in = |name: String| ["BINARY", "NOCASE", "RTRIM"].iter().any(|known| name.eq_ignore_ascii_case(known));
    tokens.windows(2).all(|pair| !pair[0].is("COLLATE") || pair[1].name(&Sqlite).is_some_and(is_built_in))
}

/// A rowid that is the primary key has no index, and so is listed apart.
async fn unique_indexes(db: &mut dyn Executor, table: &str) -> QueryResult<Vec<UniqueIndex>> {
    let sql = format!(
        "SELECT l.name, i.name, i.coll, l.partial,
           (SELECT sql FROM sqlite_master m WHERE m.name = l.name AND m.type = 'index'), i.seqno
         FROM pragma_index_list({table}) l, pragma_index_xinfo(l.name) i WHERE l.`unique` AND i.key
         UNION ALL SELECT '', name, 'BINARY', 0, NULL, 0 FROM pragma_table_info({table})
         WHERE pk AND NOT EXISTS (SELECT 1 FROM pragma_index_list({table}) WHERE origin = 'pk')
         ORDER BY 1, 6"
    );
    let rows: Vec<[String; 5]> = db.texts(&sql).await?;
    let index = |parts: &[[String; 5]]| {
        let [name, _, _, partial, sql] = parts[0].clone();
        let parts = parts.iter().map(|[_, column, collation, ..]| (column.clone(), collation.clone())).collect();
        UniqueIndex { name, parts, partial: partial == "1", sql }
    };
    Ok(rows.chunk_by(|one, next| one[0] == next[0]).map(index).collect())
}

/// Only views are read. An application's SQL functions are not stored in the database, and may differ between its
/// builds.
async fn views(db: &mut dyn Executor) -> QueryResult<Definitions> {
    let listing = "SELECT m.name, m.sql FROM main.sqlite_master m WHERE m.type = 'view' ORDER BY 1";
    let view = |[name, sql]: [String; 2]| View {
        name: TableName { schema: Some("main".into()), name },
        is_visible: true,
        body: ViewBody::Sql(sql),
        columns: Vec::new(),
        version: String::new(),
    };
    Ok(Definitions { views: db.texts(listing).await?.into_iter().map(view).collect(), ..Definitions::default() })
}

impl Catalog for Sqlite {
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
        _: &'a [TableName],
        named: &'a str,
    ) -> BoxFuture<'a, QueryResult<StampQuery>> {
        Box::pin(super::stamp::query(db, named))
    }

    /// A rowid that is the primary key has no index, and so the primary key is listed apart.
    fn unique_keys(&self, table: &TableName) -> String {
        let schema = self.literal(table.schema.as_deref().unwrap_or("main"));
        let arguments = format!("{}, {schema}", self.literal(&table.name));
        format!(
            "SELECT l.name, i.name FROM pragma_index_list({arguments}) l, pragma_index_info(l.name, {schema}) i
             WHERE l.`unique` AND NOT l.partial
             UNION ALL SELECT '', name FROM pragma_table_info({arguments}) WHERE pk ORDER BY 1"
        )
    }

    fn referring_keys(&self, table: &TableName) -> String {
        let schema = self.literal(table.schema.as_deref().unwrap_or("main"));
        format!("SELECT id, `from` FROM pragma_foreign_key_list({}, {schema}) ORDER BY 1", self.literal(&table.name))
    }

    fn indexed_expressions(&self, table: &TableName) -> String {
        let name = self.literal(&table.name);
        format!("SELECT sql FROM main.sqlite_master WHERE type = 'index' AND tbl_name = {name} COLLATE NOCASE")
    }

    fn definitions<'a>(
        &self,
        db: &'a mut dyn Executor,
        _: &'a [TableName],
        _: bool,
    ) -> BoxFuture<'a, QueryResult<Definitions>> {
        Box::pin(views(db))
    }

    fn same_column(&self, one: &str, other: &str) -> bool {
        one.eq_ignore_ascii_case(other)
    }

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
