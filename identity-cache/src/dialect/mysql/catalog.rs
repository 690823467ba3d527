//! Reading the catalog of MySQL and MariaDB.

use std::collections::BTreeSet;

use diesel::QueryResult;

use super::Mysql;
use super::storage::{Storage, TableIds};
use crate::dialect::catalog::{VIEW, foreign_keys_from};
use crate::dialect::functions::find_mutable;
use crate::dialect::{
    Aspect, Catalog, ColumnInfo, Definitions, Equality, Executor, ForeignKey, SideEffects, StampQuery, Syntax,
    TableInfo, Tables,
};
use crate::io_mode::BoxFuture;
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

/// What `information_schema.columns` says of a column: its name, its table, its type, whether it is in the primary key,
/// its collation, whether it is generated, whether it may be selected, the expression that computes it at each read,
/// and the rest of its definition.
type ColumnRow = [String; 9];

async fn describe(db: &mut dyn Executor, names: &BTreeSet<TableName>) -> QueryResult<Tables> {
    let mut tables = Tables::new();
    let storage = Storage::find(db).await;
    for schema in names.iter().map(|name| &name.schema).collect::<BTreeSet<_>>() {
        let wanted: Vec<_> = names.iter().filter(|name| name.schema == *schema).collect();
        let listed: Vec<_> = wanted.iter().map(|table| Mysql.literal(&table.name)).collect();
        let schema = schema.as_deref().map_or("DATABASE()".into(), |schema| Mysql.literal(schema));
        let among = format!("table_schema = {schema} AND table_name IN ({})", listed.join(", "));
        let listing = format!(
            "SELECT table_schema, table_name, table_type = 'VIEW',
               engine IN (SELECT engine FROM information_schema.engines WHERE transactions <> 'YES'),
               @@lower_case_table_names > 0, CONCAT_WS(' ', CURRENT_USER(), CURRENT_ROLE())
             FROM information_schema.tables WHERE {among}"
        );
        let found: Vec<[String; 6]> = db.texts(&listing).await?;
        let listing = format!(
            "SELECT column_name, table_name, data_type, column_key = 'PRI', collation_name,
               generation_expression <> '', privileges LIKE '%select%',
               IF(extra LIKE '%VIRTUAL%' AND VERSION() LIKE '%MariaDB%', generation_expression, ''),
               CONCAT_WS(' ', ordinal_position, column_type, collation_name, generation_expression,
                 IF(data_type = 'timestamp', NULL, column_default))
             FROM information_schema.columns WHERE {among}"
        );
        let mut columns: Vec<ColumnRow> = db.texts(&listing).await?;
        columns.sort();
        let listing = format!(
            "SELECT table_name, CONCAT_WS(' ', partition_name, subpartition_name, partition_description)
             FROM information_schema.partitions WHERE {among}"
        );
        let mut partitions: Vec<[String; 2]> = db.texts(&listing).await?;
        partitions.sort();
        let ids = match storage.as_ref().zip(found.first()) {
            Some((storage, [schema, ..])) => {
                storage.ids(db, &Vec::from_iter(found.iter().map(|[_, name, ..]| name.as_str())), schema).await?
            }
            None => TableIds::default(),
        };
        for [schema, name, is_view, lacks_rollback, ignores_case, reader] in found {
            let mut info = TableInfo::named(schema, name.clone());
            info.uncapturable = match (is_view.as_str(), lacks_rollback.as_str()) {
                ("1", _) => Some(VIEW),
                (_, "1") => Some("a rollback would undo its outbox rows and not its writes; use InnoDB"),
                _ => None,
            };
            add_columns(&mut info, &Vec::from_iter(columns.iter().filter(|[_, table, ..]| *table == name)), reader);
            let partitions = partitions.iter().filter(|[table, _]| *table == name);
            let partitions: String = partitions.flat_map(|[_, partition]| [partition, "\0"]).collect();
            info.fingerprint.set_text(Aspect::Definition, &partitions);
            info.fingerprint.set_text(Aspect::Storage, &ids.of(&info.name));
            let means = |asked: &str| asked == name || (ignores_case == "1" && asked.eq_ignore_ascii_case(&name));
            tables
                .extend(wanted.iter().filter(|table| means(&table.name)).map(|table| ((*table).clone(), info.clone())));
        }
    }
    Ok(tables)
}

/// `rows` are of the columns on which `reader` has some right. The others are hidden from it.
fn add_columns(table: &mut TableInfo, rows: &[&ColumnRow], reader: String) {
    let mut columns = Vec::new();
    for [name, _, base_type, in_key, collation, is_generated, may_select, expression, definition] in rows {
        let base_type = base_type.to_ascii_lowercase();
        let equality = Equality::of_mysql(&base_type, collation);
        let column = ColumnInfo {
            name: name.clone(),
            is_generated: is_generated == "1",
            in_primary_key: in_key == "1",
            zoned: base_type == "timestamp",
            is_exact: equality == Some(Equality::Number),
            equality,
            is_dated: ["date", "datetime", "timestamp"].contains(&base_type.as_str()),
            collation: collation.clone(),
            base_type,
            ..ColumnInfo::default()
        };
        columns.push((column, expression.as_str()));
        table.readable &= may_select == "1";
        table.fingerprint.set_text(Aspect::Column(name.clone()), definition);
    }
    let names: String = rows.iter().flat_map(|[name, ..]| [name, "\0"]).collect();
    table.fingerprint.set_text(Aspect::SeenBy(reader), &names);
    find_mutable(&mut columns, &Mysql);
    table.columns = columns.into_iter().map(|(column, _)| column).collect();
}

/// Finds for each of `keys` the child's index that starts with its columns, which InnoDB always has.
pub(super) async fn name_indexes(db: &mut dyn Executor, keys: &mut [ForeignKey]) -> QueryResult<()> {
    for schema in keys.iter().filter_map(|key| key.child.schema.clone()).collect::<BTreeSet<_>>() {
        let listing = format!(
            "SELECT table_name, index_name, column_name FROM information_schema.statistics
             WHERE table_schema = {} AND index_type = 'BTREE' AND sub_part IS NULL ORDER BY 1, 2, seq_in_index",
            Mysql.literal(&schema)
        );
        let parts: Vec<[String; 3]> = db.texts(&listing).await?;
        for key in keys.iter_mut().filter(|key| key.child.schema.as_ref() == Some(&schema)) {
            let serves = |index: &&[[String; 3]]| {
                index[0][0] == key.child.name
                    && index.iter().map(|[.., column]| column).take(key.columns.len()).eq(&key.columns)
            };
            // The narrowest, so that a wider index can come and go without outdating the trigger.
            let indexes = parts.chunk_by(|one, next| one[..2] == next[..2]).filter(serves);
            key.index = indexes.min_by_key(|index| index.len()).map(|index| index[0][1].clone());
        }
    }
    Ok(())
}

/// `FROM … WHERE …` for what a view of `information_schema` says of `table`.
fn rows_of(view: &str, table: &TableName) -> String {
    let schema = table.schema.as_deref().map_or("DATABASE()".into(), |schema| Mysql.literal(schema));
    format!(
        "FROM information_schema.{view} WHERE table_schema = {schema} AND table_name = {}",
        Mysql.literal(&table.name)
    )
}

impl Catalog for Mysql {
    fn side_effects<'a>(
        &self,
        db: &'a mut dyn Executor,
        schemas: &'a BTreeSet<String>,
    ) -> BoxFuture<'a, QueryResult<SideEffects>> {
        Box::pin(super::side_effects::read(db, schemas))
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

    fn unseen_truncation_cure<'a>(&self, db: &'a mut dyn Executor) -> BoxFuture<'a, QueryResult<Option<&'static str>>> {
        let cure = "GRANT PROCESS ON *.* TO it, or run `identity_cache::capture::install` after each TRUNCATE";
        Box::pin(async move { Ok(Storage::find(db).await.is_none().then_some(cure)) })
    }

    fn unique_keys(&self, table: &TableName) -> String {
        let rows = rows_of("statistics", table);
        format!("SELECT index_name, column_name {rows} AND non_unique = 0 ORDER BY 1")
    }

    fn referring_keys(&self, table: &TableName) -> String {
        let rows = rows_of("key_column_usage", table);
        format!("SELECT constraint_name, column_name {rows} AND referenced_table_name IS NOT NULL ORDER BY 1")
    }

    /// MariaDB has no indexes on expressions, so the query gives only empty strings there.
    fn indexed_expressions(&self, table: &TableName) -> String {
        format!("SELECT COALESCE(/*!80013 expression, */ '') {}", rows_of("statistics", table))
    }

    fn definitions<'a>(
        &self,
        db: &'a mut dyn Executor,
        tables: &'a [TableName],
        _: bool,
    ) -> BoxFuture<'a, QueryResult<Definitions>> {
        Box::pin(super::definitions::read(db, tables))
    }

    fn hides_columns(&self) -> bool {
        true
    }

    fn same_column(&self, one: &str, other: &str) -> bool {
        one.eq_ignore_ascii_case(other)
    }

    fn locate(&self, table: &TableName) -> String {
        format!("SELECT table_schema, table_name, table_type = 'VIEW' {}", rows_of("tables", table))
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
