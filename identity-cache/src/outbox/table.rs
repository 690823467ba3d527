//! Reading and deleting the outbox's rows.

use diesel::QueryResult;

use super::{NAMESPACES, OUTBOX};
use crate::database::{Backend, Engine, Sql, Wire, locate_table, query_texts, query_values};
use crate::key::{TableName, Value};

/// Rows are taken this many at a time, which bounds the memory that any backlog needs.
pub(super) const PAGE: usize = 4000;

/// Ids are not in commit order, so this says only where one pass has got to.
#[derive(Clone, Copy, Default)]
pub(super) struct Position {
    pub(super) writer: i64,
    pub(super) id: i64,
}

pub(super) struct Row {
    pub(super) position: Position,
    pub(super) plan: String,
    pub(super) old: Option<String>,
    pub(super) new: Option<String>,
    /// In milliseconds.
    pub(super) age: u64,
}

#[derive(Default)]
pub(super) struct Page {
    pub(super) rows: Vec<Row>,
    /// Other writers' changes to the keys of the same records. Until those are expired, a record may
    /// stand in a list that it has left, where this writer's expiry would not reach it.
    pub(super) moves: Vec<Row>,
    /// The namespaces that read this database. One that is added later has cached nothing that is
    /// older than these rows.
    pub(super) namespaces: Vec<String>,
}

/// With `own`, the rows that this connection wrote. SQLite cannot tell its connections apart, so a
/// writer there takes everyone's.
pub(super) async fn read_page<DB: Backend>(wire: &mut dyn Wire<DB>, own: bool, after: Position) -> QueryResult<Page> {
    let (mut sql, id) = (Sql::read(""), Value::Int(after.id));
    let page = |sql: &mut Sql<'_, DB>, columns: &str, whose: &str| {
        sql.push(&format!("(SELECT {columns} FROM {OUTBOX} {whose} id > ")).value(&id);
        sql.push(&format!(" ORDER BY id LIMIT {PAGE}) page "));
    };
    let mut rows = |age: &str, whose| {
        page(sql.push("SELECT * FROM "), &format!("id, writer, plan, old_keys, new_keys, {age} AS age"), whose);
    };
    match DB::DIALECT.engine() {
        Engine::Postgres => {
            sql.push(&format!("SELECT * FROM identity_cache_read({own}, ")).value(&Value::Int(after.writer));
            sql.push(", ").value(&id).push(&format!(", {PAGE})"));
        }
        Engine::Sqlite => rows("CAST((julianday('now') - created) * 86400000 AS INTEGER)", "WHERE"),
        Engine::Mysql if !own => {
            rows("TIMESTAMPDIFF(MICROSECOND, created, NOW(3)) DIV 1000", "FORCE INDEX (PRIMARY) WHERE")
        }
        Engine::Mysql => {
            let whose = "FORCE INDEX (by_writer) WHERE writer = CONNECTION_ID() AND";
            rows("0", whose);
            page(sql.push("UNION ALL (SELECT 0, o.writer, o.plan, o.old_keys, o.new_keys, 0 FROM "), "record", whose);
            sql.push(&format!(
                "STRAIGHT_JOIN {OUTBOX} o FORCE INDEX (by_record) ON o.record = page.record \
                 WHERE o.writer <> CONNECTION_ID() AND NOT (o.old_keys <=> o.new_keys) LIMIT {PAGE}) "
            ));
        }
    }
    if DB::DIALECT.engine() != Engine::Postgres {
        sql.push(&format!("UNION ALL SELECT NULL, 0, name, NULL, NULL, 0 FROM {NAMESPACES}"));
    }
    let mut page = Page::default();
    for values in query_values(wire, &sql).await? {
        let [id, writer, name, old, new, age] = values.as_slice() else { continue };
        let text = |value: &Value| (!value.is_null()).then(|| value.as_text().unwrap_or("?").to_owned());
        let (number, name) = (|value: &Value| value.as_int().unwrap_or(0), text(name).unwrap_or_default());
        if id.is_null() {
            page.namespaces.extend(hex::decode(name).ok().and_then(|name| String::from_utf8(name).ok()));
            continue;
        }
        let (position, age) =
            (Position { writer: number(writer), id: number(id) }, number(age).try_into().unwrap_or(0));
        let list = if position.id == 0 { &mut page.moves } else { &mut page.rows };
        list.push(Row { position, plan: name, old: text(old), new: text(new), age });
    }
    // In the order of the primary key, so that the next page starts after the last row.
    page.rows.sort_by_key(|row| {
        (if DB::DIALECT.engine() == Engine::Postgres { row.position.writer } else { 0 }, row.position.id)
    });
    Ok(page)
}

pub(crate) async fn exists<DB: Backend>(wire: &mut dyn Wire<DB>) -> bool {
    matches!(locate_table(wire, &TableName { schema: None, name: OUTBOX.into() }).await, Ok(Some(_)))
}

pub(crate) async fn backlog<DB: Backend>(wire: &mut dyn Wire<DB>) -> QueryResult<u64> {
    let [count] = query_texts(wire, &format!("SELECT count(*) FROM {OUTBOX}")).await?.pop().unwrap_or_default();
    Ok(count.parse().unwrap_or(0))
}

/// By primary key: a delete by anything else makes MySQL's other writers wait.
pub(super) async fn forget<DB: Backend>(wire: &mut dyn Wire<DB>, rows: &[Position]) -> QueryResult<usize> {
    let array = |part: fn(&Position) -> i64| {
        let numbers: Vec<_> = rows.iter().map(|row| part(row).to_string()).collect();
        Value::Text(format!("{{{}}}", numbers.join(",")))
    };
    let ids = || rows.iter().map(|row| row.id).collect();
    let mut sql = Sql::write("");
    match DB::DIALECT.engine() {
        Engine::Postgres => {
            sql.push("SELECT identity_cache_forget(").value(&array(|row| row.writer));
            sql.push("::bigint[], ").value(&array(|row| row.id)).push("::bigint[])")
        }
        Engine::Mysql => {
            sql.push(&format!("DELETE {OUTBOX} FROM {OUTBOX} FORCE INDEX (PRIMARY) WHERE id")).among(ids())
        }
        Engine::Sqlite => sql.push(&format!("DELETE FROM {OUTBOX} WHERE id")).among(ids()),
    };
    wire.execute(&sql).await
}
