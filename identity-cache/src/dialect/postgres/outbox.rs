//! Reading and deleting outbox rows on PostgreSQL.
//!
//! The outbox is nearly always empty when it is analysed. The planner would therefore scan all of it, dead rows
//! included, after each write. So it is queried with sequential scans turned off.

use diesel::QueryResult;

use super::{Postgres, dollar_quoted, own};
use crate::dialect::outbox::{list, skipping};
use crate::dialect::{
    BIND, Bookmark, Deleter, Deletion, Executor, Home, NAMESPACES, OUTBOX, Outbox, OutboxRowId, OutboxState, PAGE, Page,
};
use crate::io_mode::BoxFuture;
use crate::key::{Value, Values};

/// Reads a page of everyone's rows, or of this connection's with other writers' moves of the same records.
pub(super) const READ: &str = "identity_cache_read";
/// Reads a page of this connection's rows, and only says whether there are such moves. There seldom are.
pub(super) const READ_OWN: &str = "identity_cache_own";
pub(super) const FORGET: &str = "identity_cache_forget";
pub(super) const MOVES_INDEX: &str = "identity_cache_outbox_by_record";

pub(super) const BY_INDEX: &str =
    "SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off SET plan_cache_mode = force_generic_plan";

/// One of the functions through which the outbox is used. They run with their caller's rights.
pub(super) struct Function {
    pub(super) name: &'static str,
    /// The part of `CREATE FUNCTION` from the argument list to the `LANGUAGE` clause.
    signature: &'static str,
    pub(super) body: String,
}

impl Function {
    pub(super) fn create(&self, home: &Home) -> String {
        let Self { name, signature, body } = self;
        format!("CREATE OR REPLACE FUNCTION {}{signature} {BY_INDEX} AS {}", own(home, name), dollar_quoted(body))
    }
}

pub(super) fn functions(home: &Home) -> [Function; 3] {
    let outbox = own(home, OUTBOX);
    let namespaces = own(home, NAMESPACES);
    let read = Function {
        name: READ,
        signature: "(own boolean, after_writer bigint, after_id bigint, most integer)
RETURNS TABLE (id bigint, writer bigint, plan text, old_keys text, new_keys text, age bigint)
LANGUAGE plpgsql STABLE",
        body: format!(
            "BEGIN
  IF own THEN
    RETURN QUERY WITH page AS (
      SELECT * FROM {outbox} o WHERE o.writer = pg_backend_pid() AND o.id > after_id ORDER BY o.id LIMIT most)
    SELECT o.id, o.writer, o.plan, o.old_keys, o.new_keys, 0::bigint FROM page o
    UNION ALL (SELECT 0, o.writer, o.plan, o.old_keys, o.new_keys, 0 FROM {outbox} o
      WHERE o.record = ANY(ARRAY(SELECT p.record FROM page p)) AND o.old_keys IS DISTINCT FROM o.new_keys
        AND o.writer <> pg_backend_pid() LIMIT most);
  ELSE
    RETURN QUERY SELECT o.id, o.writer, o.plan, o.old_keys, o.new_keys,
      (extract(epoch FROM clock_timestamp() - o.created) * 1000)::bigint
    FROM {outbox} o WHERE (o.writer, o.id) > (after_writer, after_id) ORDER BY o.writer, o.id LIMIT most;
  END IF;
  RETURN QUERY SELECT NULL::bigint, 0::bigint, n.name::text, NULL::text, NULL::text, 0::bigint
  FROM {namespaces} n ORDER BY n.name;
END"
        ),
    };
    let read_own = Function {
        name: READ_OWN,
        signature: "(after_id bigint, most integer, known_records bigint[], known_ids bigint[])
RETURNS TABLE (id bigint, writer bigint, plan text, old_keys text, new_keys text, age bigint, record bigint, moved integer)
LANGUAGE plpgsql STABLE",
        body: format!(
            "BEGIN
  RETURN QUERY SELECT o.id, o.writer, o.plan, o.old_keys, o.new_keys, 0::bigint, o.record, EXISTS (
      SELECT FROM {outbox} m
      WHERE m.record = o.record AND m.id > coalesce(known_ids[array_position(known_records, o.record)], 0)
        AND m.id < o.id AND m.old_keys IS DISTINCT FROM m.new_keys AND m.writer <> o.writer)::integer
    FROM {outbox} o WHERE o.writer = pg_backend_pid() AND o.id > after_id ORDER BY o.id LIMIT most;
  IF FOUND THEN
    RETURN QUERY SELECT NULL::bigint, 0::bigint, n.name::text, NULL::text, NULL::text, 0::bigint, NULL::bigint, 0
    FROM {namespaces} n ORDER BY n.name;
  END IF;
END"
        ),
    };
    // Earlier releases delete rows through this function, and refuse to start without it.
    let forget = Function {
        name: FORGET,
        signature: "(writers bigint[], ids bigint[]) RETURNS void\nLANGUAGE plpgsql",
        body: format!(
            "DECLARE
  unhurried text := set_config('synchronous_commit', 'off', true);
  batch record;
BEGIN
  FOR batch IN SELECT p.writer, array_agg(p.id) AS own_ids FROM unnest(writers, ids) p(writer, id) GROUP BY 1 ORDER BY 1 LOOP
    DELETE FROM {outbox} o WHERE o.writer = batch.writer AND o.id = ANY(batch.own_ids);
  END LOOP;
END"
        ),
    };
    [read, read_own, forget]
}

fn array(numbers: impl Iterator<Item = i64>) -> String {
    format!("{{{}}}", list(numbers))
}

async fn read(db: &mut dyn Executor, own: bool, after: OutboxRowId) -> QueryResult<Page> {
    let sql = format!("SELECT * FROM {READ}({own}, {BIND}, {BIND}, {PAGE})");
    Ok(by_writer(db.prepared(&sql, &[Value::Int(after.writer), Value::Int(after.id)]).await?))
}

fn by_writer(rows: Vec<Values>) -> Page {
    let mut page = Page::default();
    page.add(rows);
    page.rows.sort_by_key(|row| row.position);
    page
}

impl Outbox for Postgres {
    fn has_one_writer(&self) -> bool {
        false
    }

    fn read_own<'a>(
        &self,
        db: &'a mut dyn Executor,
        from: &'a Bookmark,
        state: OutboxState,
    ) -> BoxFuture<'a, QueryResult<Page>> {
        if state != OutboxState::Current {
            return Box::pin(read(db, true, from.last));
        }
        Box::pin(async move {
            let sql = format!("SELECT * FROM {READ_OWN}({BIND}, {PAGE}, {BIND}::bigint[], {BIND}::bigint[])");
            let records = Value::Text(array(from.recent.iter().map(|(record, _)| *record)));
            let ids = Value::Text(array(from.recent.iter().map(|(_, id)| *id)));
            let rows = db.prepared(&sql, &[Value::Int(from.last.id), records, ids]).await?;
            let moved = rows.iter().any(|row| row.last() == Some(&Value::Int(1)));
            let mut page = Page::by_id(rows);
            if moved {
                page.moves = read(db, true, from.last).await?.moves;
            }
            Ok(page)
        })
    }

    fn read_all<'a>(
        &self,
        db: &'a mut dyn Executor,
        after: OutboxRowId,
        skipped: &'a [String],
    ) -> BoxFuture<'a, QueryResult<Page>> {
        if skipped.is_empty() {
            return Box::pin(read(db, false, after));
        }
        // The skipped plans' rows are a backlog to get past, so a scan is the right query plan here.
        let OutboxRowId { writer, id } = after;
        let sql = format!(
            "(SELECT id, writer, plan, old_keys, new_keys, \
              (extract(epoch FROM clock_timestamp() - created) * 1000)::bigint FROM {OUTBOX} \
              WHERE {}(writer, id) > ({writer}, {id}) ORDER BY writer, id LIMIT {PAGE}) \
             UNION ALL SELECT NULL, 0, name::text, NULL, NULL, 0 FROM {NAMESPACES}",
            skipping(self, skipped)
        );
        Box::pin(async move { Ok(by_writer(db.rows(&sql).await?)) })
    }

    fn deletion<'a>(
        &self,
        _: &'a mut dyn Executor,
        rows: &'a [OutboxRowId],
        _: Deleter,
    ) -> BoxFuture<'a, QueryResult<Option<Deletion>>> {
        let writers = array(rows.iter().map(|row| row.writer));
        let ids = array(rows.iter().map(|row| row.id));
        // A delete that is lost in a crash only repeats an expiry, so its commit need not wait for the disk. It does
        // wait if there are replicas: they are sent only flushed WAL, and a replica serves no cache miss until it has
        // caught up with the primary.
        //
        // Each row is looked up by itself. Given a list of ids, a planner that takes the outbox for empty compares
        // each of the writer's rows with all of them.
        let script = format!(
            "SELECT set_config('enable_seqscan', 'off', true), set_config('jit', 'off', true), \
               set_config('synchronous_commit', \
                 CASE WHEN EXISTS (SELECT FROM pg_stat_get_wal_senders()) THEN 'local' ELSE 'off' END, true); \
             DELETE FROM {OUTBOX} WHERE ctid = ANY(ARRAY( \
               SELECT (SELECT o.ctid FROM {OUTBOX} o WHERE o.writer = p.writer AND o.id = p.id) \
               FROM unnest('{writers}'::bigint[], '{ids}'::bigint[]) p(writer, id)))"
        );
        Box::pin(async { Ok(Some(Deletion { script, cleanup_sql: Vec::new() })) })
    }
}
