//! Reading and deleting outbox rows on MySQL.

use std::collections::BTreeSet;

use diesel::QueryResult;

use super::Mysql;
use crate::dialect::outbox::{list, skipping};
use crate::dialect::{
    BIND, Bookmark, Deleter, Deletion, Executor, NAMESPACES, OUTBOX, Outbox, OutboxRowId, OutboxState, PAGE, Page,
};
use crate::io_mode::BoxFuture;
use crate::key::Value;

/// The SQL for `OutboxRowId::writer`, which combines the row's creation time with its connection id. Ids restart when the
/// outbox is truncated, and the time distinguishes a new row from the one that had its id before.
const WRITER: &str = "CAST(UNIX_TIMESTAMP(created) * 1000 AS SIGNED) * 1048576 + writer % 1048576";

async fn read(db: &mut dyn Executor, age: &str, whose: &str, after: OutboxRowId) -> QueryResult<Page> {
    let sql = format!(
        "(SELECT id, {WRITER}, plan, old_keys, new_keys, {age}, record FROM {OUTBOX} {whose} id > {BIND} ORDER BY id LIMIT {PAGE}) \
         UNION ALL SELECT NULL, 0, name, NULL, NULL, 0, NULL FROM {NAMESPACES}"
    );
    Ok(Page::by_id(db.prepared(&sql, &[Value::Int(after.id)]).await?))
}

/// Adds to `page` other writers' changes to the keys of the same records. Each record is looked up once, and only
/// between the id of this connection's previous row for it and the page's newest id. A join would read all of a
/// record's outbox rows again for each of them.
async fn read_moves(db: &mut dyn Executor, from: &Bookmark, page: &mut Page) -> QueryResult<()> {
    let mut records: BTreeSet<i64> = page.rows.iter().filter_map(|row| row.record).collect();
    let Some(newest) = page.rows.last().filter(|_| !records.is_empty()).map(|row| row.position.id) else {
        return Ok(());
    };
    let query = |test: &str| {
        format!(
            "SELECT -id, {WRITER}, plan, old_keys, new_keys, 0 FROM {OUTBOX} FORCE INDEX (by_record) \
             WHERE ({test}) AND writer <> CONNECTION_ID() AND NOT (old_keys <=> new_keys) LIMIT {PAGE}"
        )
    };
    let known: Vec<_> = from.recent.iter().copied().filter(|(record, _)| records.contains(record)).collect();
    let rows = if let (1, Some(record)) = (records.len(), records.first()) {
        let after = known.first().map_or(0, |(_, id)| *id);
        let sql = query(&format!("record = {BIND} AND id > {BIND} AND id < {BIND}"));
        db.prepared(&sql, &[*record, after, newest].map(Value::Int)).await?
    } else {
        records.retain(|record| known.iter().all(|(seen, _)| seen != record));
        let mut tests: Vec<_> =
            known.iter().map(|(record, id)| format!("record = {record} AND id > {id} AND id < {newest}")).collect();
        tests.extend(
            (!records.is_empty()).then(|| format!("record IN ({}) AND id < {newest}", list(records.into_iter()))),
        );
        db.rows(&query(&tests.join(" OR "))).await?
    };
    page.add(rows);
    Ok(())
}

impl Outbox for Mysql {
    fn has_one_writer(&self) -> bool {
        false
    }

    fn ids_can_restart(&self) -> bool {
        true
    }

    fn read_own<'a>(
        &self,
        db: &'a mut dyn Executor,
        from: &'a Bookmark,
        _: OutboxState,
    ) -> BoxFuture<'a, QueryResult<Page>> {
        Box::pin(async {
            let mut page =
                read(db, "0", "FORCE INDEX (by_writer) WHERE writer = CONNECTION_ID() AND", from.last).await?;
            read_moves(db, from, &mut page).await?;
            Ok(page)
        })
    }

    fn read_all<'a>(
        &self,
        db: &'a mut dyn Executor,
        after: OutboxRowId,
        skipped: &'a [String],
    ) -> BoxFuture<'a, QueryResult<Page>> {
        let whose = format!("FORCE INDEX (PRIMARY) WHERE {}", skipping(self, skipped));
        Box::pin(async move { read(db, "TIMESTAMPDIFF(MICROSECOND, created, NOW(3)) DIV 1000", &whose, after).await })
    }

    /// The delete is a join, so that each id is looked up by primary key. For `id IN (…)` the server may scan, and so
    /// wait for the rows of every open transaction. It runs under `READ COMMITTED`, where a missing id takes no gap
    /// lock that would block every trigger. Statement-based binary logging does not allow that level, and gets
    /// `REPEATABLE READ`.
    fn deletion<'a>(
        &self,
        db: &'a mut dyn Executor,
        rows: &'a [OutboxRowId],
        _: Deleter,
    ) -> BoxFuture<'a, QueryResult<Option<Deletion>>> {
        Box::pin(async {
            let [logs_statements] = db.text_row("SELECT @@log_bin AND @@binlog_format = 'STATEMENT' LIMIT 1").await?;
            let level = if logs_statements == "1" { "REPEATABLE READ" } else { "READ COMMITTED" };
            let in_order: BTreeSet<_> = rows.iter().map(|row| (row.id, row.writer)).collect();
            let listed: String =
                in_order.iter().map(|(id, writer)| format!(" UNION ALL SELECT {id}, {writer}")).collect();
            let script = format!(
                "SET TRANSACTION ISOLATION LEVEL {level}; START TRANSACTION; \
                 DELETE o FROM (SELECT 0 AS id, 0 AS whose FROM DUAL WHERE FALSE{listed}) expired \
                 STRAIGHT_JOIN {OUTBOX} o FORCE INDEX (PRIMARY) ON o.id = expired.id AND {WRITER} = expired.whose; \
                 COMMIT AND NO CHAIN NO RELEASE"
            );
            Ok(Some(Deletion { script, cleanup_sql: vec!["ROLLBACK AND NO CHAIN NO RELEASE".into()] }))
        })
    }
}
