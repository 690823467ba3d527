//! The tables and functions that PostgreSQL's change log is made of.
//!
//! The log has three segments. Once a minute a reader trims it: that begins a new *epoch*, truncates the segments that
//! hold only old rows, and sends the writers to an empty one. So it never bloats, whatever snapshots are open.
//!
//! A trim also renews the log's *lease*, a deadline that is unrelated to the leases on cache entries. Once it has
//! passed, the triggers assume that nobody is reading, and record nothing.

use diesel::QueryResult;

use crate::dialect::installation::{create_registries, outbox_tag};
use crate::dialect::postgres::installation::{function_bodies, own_id};
use crate::dialect::postgres::outbox::{self, BY_INDEX};
use crate::dialect::postgres::{Postgres, dollar_quoted, own};
use crate::dialect::{Executor, Home, LOG, NAMESPACES, OUTBOX, OutboxState, PLANS, Syntax};

pub(in crate::dialect::postgres) const SEGMENTS: [&str; 3] =
    ["identity_cache_log_0", "identity_cache_log_1", "identity_cache_log_2"];

/// A table with one row: the log's random id, the epoch, the time of the last trim, whether the log is resuming after
/// its lease ran out, and the snapshots at which the previous and the latest epoch began.
const STATE: &str = "identity_cache_log_state";

/// The lease is kept in a sequence, since triggers see a sequence's latest value whatever their snapshot. The value is
/// four times the Unix time at which the lease runs out, plus the number of the segment to write to.
const RECORDING_DEADLINE: &str = "identity_cache_log_lease";

pub(in crate::dialect::postgres) const READ: &str = "identity_cache_changes";
pub(in crate::dialect::postgres) const TRIM: &str = "identity_cache_trim";
const SEGMENT: &str = "identity_cache_segment";
pub(super) const FINISH: &str = "identity_cache_finish";
pub(in crate::dialect::postgres) const FUNCTIONS: [&str; 4] = [READ, TRIM, SEGMENT, FINISH];

/// Past this many rows in a statement (in a transaction, for row triggers), a whole-table change is recorded instead of
/// keys.
pub(super) const MOST_ROWS: usize = 1000;

/// One read returns about this many bytes of each table's changes, and then one that stands for the whole table.
const MOST_BYTES: usize = 256 << 10;

/// Up to this many changes are returned as they are, which spares the usual read the counting of their bytes.
const FEW_CHANGES: usize = 8;

const LEASE_SECONDS: u32 = 600;

/// An SQL condition that a trim is due, where `s` is the row of the state table. It also holds if the clock has been
/// set back.
const IS_TRIM_DUE: &str =
    "s.trimmed NOT BETWEEN clock_timestamp() - interval '1 minute' AND clock_timestamp() + interval '1 minute'";

/// An SQL condition that the triggers may have stopped recording, where `s` is the row of the state table. It becomes
/// true a minute before they stop, in case the clock is set back. The time of the last trim is checked as well as the
/// sequence, because a trim that was rolled back has still advanced the sequence.
fn has_lapsed(home: &Home) -> String {
    format!(
        "(least(pg_sequence_last_value({}) / 4, date_part('epoch', s.trimmed) + {LEASE_SECONDS}) < date_part('epoch', clock_timestamp()) + 60)",
        Postgres.literal(&own(home, RECORDING_DEADLINE))
    )
}

/// One of the functions that all tables share.
struct Function {
    name: &'static str,
    /// The part of `CREATE FUNCTION` between the name and `AS`.
    signature: String,
    body: String,
}

/// The key of an advisory lock that a transaction holds, shared, once it has left a change unrecorded.
///
/// A trigger takes it and then reads the lease again. A trim renews the lease and then tries for the lock. So either the
/// trigger sees the new lease and records, or the trim finds the lock held.
fn unrecorded_lock(home: &Home) -> String {
    format!("hashtext('identity_cache_unrecorded'), hashtext('{}')", outbox_tag(&home.schema))
}

/// The SQL for the segment that a trigger is to write to. The usual case is a single inline expression, since PL/pgSQL
/// initializes each expression again in every transaction. All other cases call [`segment_function`].
pub(super) fn segment_expression(home: &Home, plan: &str) -> String {
    let lease = format!("pg_sequence_last_value({})", Postgres.literal(&own(home, RECORDING_DEADLINE)));
    let is_open =
        SEGMENTS.map(|name| format!("has_table_privilege({}::regclass, 'INSERT')", Postgres.literal(&own(home, name))));
    format!(
        "CASE WHEN TG_LEVEL = 'STATEMENT' AND {lease} > 4 * date_part('epoch', clock_timestamp()) + 3\n      AND {}\n      \
         THEN {lease} % 4 ELSE {}(CASE TG_LEVEL WHEN 'ROW' THEN '{plan}' END) END",
        is_open.join(" AND "),
        own(home, SEGMENT)
    )
}

/// The function that returns the segment a trigger is to write to, or NULL if it is to write nothing. It raises an
/// error if the insert would be denied. A row trigger passes its plan id, so that its rows are counted against the
/// limit.
fn segment_function(home: &Home) -> Function {
    let [log_name, lease_name] = [LOG, RECORDING_DEADLINE].map(|name| Postgres.literal(&own(home, name)));
    let body = format!(
        "DECLARE lease bigint := pg_sequence_last_value({lease_name}); segment integer := coalesce(lease % 4, 0); counter text; counted integer;
BEGIN
  IF NOT has_table_privilege({log_name} || '_' || segment, 'INSERT') THEN RAISE insufficient_privilege; END IF;
  IF lease / 4 < date_part('epoch', clock_timestamp()) AND pg_try_advisory_xact_lock_shared({lock})
    AND lease = pg_sequence_last_value({lease_name}) THEN RETURN NULL; END IF;
  IF counted_plan IS NULL THEN RETURN segment; END IF;
  counter := 'identity_cache.rows_{tag}_' || counted_plan;
  counted := set_config(counter, (concat('0', current_setting(counter, true))::integer + 1)::text, true);
  IF counted = {MOST_ROWS} + 1 THEN EXECUTE format('INSERT INTO %s_%s (plan) VALUES (%L)', {log_name}, segment, counted_plan); END IF;
  RETURN CASE WHEN counted <= {MOST_ROWS} THEN segment END;
END",
        lock = unrecorded_lock(home),
        tag = outbox_tag(&home.schema)
    );
    Function { name: SEGMENT, signature: "(counted_plan text) RETURNS integer LANGUAGE plpgsql".into(), body }
}

/// The function that reads the changes since a cursor. It runs with its caller's privileges, and reads the log through
/// the view on which those are granted. Sequential scans are turned off, or the planner would choose one for a segment
/// that it saw empty just after a truncation.
fn read_function(home: &Home) -> Function {
    let [view, state, namespaces] = [OUTBOX, STATE, NAMESPACES].map(|name| own(home, name));
    let has_lapsed = has_lapsed(home);
    let age = "(date_part('epoch', clock_timestamp() - l.created) * 1000)::bigint";
    let is_new = "l.xid >= first AND (l.xid >= since AND l.xid < pg_snapshot_xmax(seen) OR l.xid = ANY(ended))";
    let signature = format!(
        "(since xid8, unfinished xid8[])
RETURNS TABLE (plan text, old_keys text, new_keys text, age bigint) LANGUAGE plpgsql STABLE
{BY_INDEX}"
    );
    let body = format!(
        "DECLARE seen pg_snapshot := pg_current_snapshot(); ended xid8[] := ARRAY[pg_current_xact_id_if_assigned()];
  first xid8 := least(since, ended[1]); one xid8; found_rows integer;
BEGIN
  FOREACH one IN ARRAY unfinished LOOP
    IF pg_visible_in_snapshot(one, seen) THEN ended := ended || one; first := least(first, one); END IF; END LOOP;
  RETURN QUERY SELECT NULL, concat(seen, ' ', s.id, '/', s.tableoid, '/', hashtext(current_database()), ' ', s.epoch, ' ',
      (s.is_resuming OR {has_lapsed}) IS FALSE, ' ', ({IS_TRIM_DUE}) IS NOT FALSE),
    array_to_string(ARRAY(SELECT n.name || ',' FROM {namespaces} n ORDER BY n.name), ''), 0::bigint FROM (SELECT) o LEFT JOIN {state} s ON true
  UNION ALL (SELECT l.plan, l.old_keys, l.new_keys, {age} FROM {view} l WHERE {is_new} LIMIT {FEW_CHANGES});
  GET DIAGNOSTICS found_rows = ROW_COUNT;
  IF found_rows > {FEW_CHANGES} THEN RETURN QUERY SELECT l.plan, CASE WHEN l.total <= {MOST_BYTES} THEN l.old_keys END,
      CASE WHEN l.total <= {MOST_BYTES} THEN l.new_keys END, {age}
    FROM (SELECT *, sum(size) OVER (PARTITION BY l.plan ROWS UNBOUNDED PRECEDING) AS total FROM {view} l,
      LATERAL (SELECT 32 + coalesce(octet_length(l.old_keys), 0) + coalesce(octet_length(l.new_keys), 0) AS size) z WHERE {is_new}) l
    WHERE l.total - l.size <= {MOST_BYTES}; END IF;
END"
    );
    Function { name: READ, signature, body }
}

/// The function that trims the log. It does nothing until a trim is due, or for a role that may not read the log. A
/// segment is truncated once all of its rows were committed before the previous epoch began. Transaction ids in the
/// future come from a restored dump, and are ignored. Writers are sent only to a segment that was already empty, since
/// one that is truncated stays locked until the commit.
///
/// After a lease has run out, the log *resumes*. It is complete again only when the transactions whose changes went
/// unrecorded have ended. The epoch then advances by two, so that all earlier cursors are rejected as too old.
fn trim_function(home: &Home) -> Function {
    let state = own(home, STATE);
    let [log, lease, view] = [LOG, RECORDING_DEADLINE, OUTBOX].map(|name| Postgres.literal(&own(home, name)));
    let body = format!(
        "DECLARE s {state}; current integer := coalesce(pg_sequence_last_value({lease}) % 4, 0); next integer := current;
  segment text; has_recent_rows boolean; is_resuming_now boolean;
  recent text := 'SELECT EXISTS (SELECT FROM %s WHERE xid >= pg_snapshot_xmin($1)
    AND xid < pg_snapshot_xmax(pg_current_snapshot()) AND NOT pg_visible_in_snapshot(xid, $1))';
BEGIN
  IF NOT has_table_privilege(coalesce(nullif(current_setting('role'), 'none'), session_user), {view}, 'SELECT')
    OR current_setting('transaction_isolation') NOT LIKE 'read %'
    OR NOT pg_try_advisory_xact_lock(hashtext('{TRIM}'), hashtext('{tag}')) THEN RETURN; END IF;
  INSERT INTO {state} SELECT gen_random_uuid(), 0, '-infinity', true, '1:1:', '1:1:' WHERE NOT EXISTS (SELECT FROM {state});
  SELECT * INTO s FROM {state};
  is_resuming_now := {has_lapsed};
  IF is_resuming_now OR {is_due} THEN
    FOR other IN 1..2 LOOP BEGIN
      segment := {log} || '_' || (current + other) % 3;
      IF pg_relation_size(segment) = 0 THEN next := (current + other) % 3; CONTINUE; END IF;
      EXECUTE format(recent, segment) INTO has_recent_rows USING s.previous;
      CONTINUE WHEN has_recent_rows OR is_resuming_now;
      EXECUTE format('LOCK %s', segment);
      EXECUTE format(recent, segment) INTO has_recent_rows USING s.previous;
      IF NOT has_recent_rows THEN EXECUTE format('TRUNCATE %s', segment); END IF;
    EXCEPTION WHEN lock_not_available THEN NULL; END; END LOOP;
    PERFORM setval({lease}, (date_part('epoch', clock_timestamp())::bigint + {LEASE_SECONDS}) * 4 + next);
    UPDATE {state} SET epoch = epoch + 1, trimmed = clock_timestamp(), previous = latest, latest = pg_current_snapshot(),
      is_resuming = is_resuming OR is_resuming_now WHERE id = s.id;
  END IF;
  IF (s.is_resuming OR is_resuming_now) AND pg_try_advisory_xact_lock({lock}) THEN
    UPDATE {state} SET epoch = epoch + 2, is_resuming = false WHERE id = s.id; END IF;
END",
        has_lapsed = has_lapsed(home),
        is_due = IS_TRIM_DUE,
        lock = unrecorded_lock(home),
        tag = outbox_tag(&home.schema)
    );
    // A truncation waits for the readers that are at work, and gives way to a long transaction.
    let signature = "() RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '50ms'";
    Function { name: TRIM, signature: signature.into(), body }
}

/// The function that completes a table's installation. It revokes the trigger function from every role that may execute
/// it by default, since any of them could attach it to a table of its own. The owner of a partitioned table keeps the
/// privilege, which it needs to add a partition.
///
/// Partitions inherit no `TRUNCATE` trigger. They get one for when they are truncated by name.
fn finish_function() -> Function {
    let body = "DECLARE holder regrole; leaf regclass; trigger_name text := (SELECT proname || '_t' FROM pg_proc WHERE oid = code);
BEGIN
  EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', code);
  FOR holder IN SELECT a.grantee FROM pg_proc p, aclexplode(p.proacl) a WHERE p.oid = code AND a.grantee <> p.proowner LOOP
    EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s', code, holder); END LOOP;
  FOR holder IN SELECT relowner FROM pg_class WHERE oid = captured AND relkind = 'p' LOOP
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', code, holder); END LOOP;
  FOR leaf IN SELECT c.oid FROM pg_partition_tree(captured) p JOIN pg_class c ON c.oid = p.relid WHERE p.level > 0 AND c.relkind = 'r' LOOP
    EXECUTE format('CREATE TRIGGER %I AFTER TRUNCATE ON %s EXECUTE FUNCTION %s; ALTER TABLE %2$s ENABLE ALWAYS TRIGGER %1$I', trigger_name, leaf, code);
  END LOOP;
END";
    let signature =
        "(code regprocedure, captured regclass) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp";
    Function { name: FINISH, signature: signature.into(), body: body.into() }
}

fn functions(home: &Home) -> [Function; 4] {
    [segment_function(home), read_function(home), trim_function(home), finish_function()]
}

/// Diesel's `print-schema` refuses a table with no primary key, and so each row of the log has a nonce. The
/// segments are not partitions, since a dump made with `--clean` cannot drop the keys of those.
pub(super) fn create(home: &Home) -> Vec<String> {
    let [log, state, lease] = [LOG, STATE, RECORDING_DEADLINE].map(|name| own(home, name));
    let mut statements = create_registries(|name| own(home, name), "TEXT", "");
    statements.push(format!(
        "CREATE UNLOGGED TABLE IF NOT EXISTS {log} (xid xid8 DEFAULT pg_current_xact_id(), nonce uuid DEFAULT gen_random_uuid(),
  plan text NOT NULL, old_keys text, new_keys text, created timestamptz NOT NULL DEFAULT clock_timestamp(), PRIMARY KEY (xid, nonce))"
    ));
    statements.extend(SEGMENTS.map(|name| {
        format!("CREATE UNLOGGED TABLE IF NOT EXISTS {} (PRIMARY KEY (xid, nonce)) INHERITS ({log})", own(home, name))
    }));
    statements.extend([
        format!(
            "CREATE UNLOGGED TABLE IF NOT EXISTS {state}
  (id uuid PRIMARY KEY, epoch bigint, trimmed timestamptz, is_resuming boolean, previous pg_snapshot, latest pg_snapshot)"
        ),
        format!("CREATE SEQUENCE IF NOT EXISTS {lease}"),
        format!("GRANT SELECT ON {state}, {lease} TO PUBLIC"),
    ]);
    statements.extend(functions(home).map(|Function { name, signature, body }| {
        format!("CREATE OR REPLACE FUNCTION {}{signature} AS {}", own(home, name), dollar_quoted(&body))
    }));
    statements
}

/// Readers go through a view that has the outbox's name, so that grants on that go on working. It also has the outbox's
/// columns, and swallows the inserts of the outbox's triggers until those are dropped.
pub(super) fn open(home: &Home, replaces_outbox: bool) -> Vec<String> {
    let view = own(home, OUTBOX);
    let create = vec![
        format!(
            "CREATE OR REPLACE VIEW {view} AS SELECT xid, plan, old_keys, new_keys, created, 0::bigint AS writer, 0::bigint AS record FROM {}",
            own(home, LOG)
        ),
        format!("CREATE OR REPLACE RULE identity_cache_read_only AS ON INSERT TO {view} DO INSTEAD NOTHING"),
    ];
    let start = format!("SELECT {}()", own(home, TRIM));
    if !replaces_outbox {
        return [create, vec![start]].concat();
    }
    // A role that dumps the schema needs to read the tables behind the view.
    let readable = Vec::from_iter([OUTBOX, LOG].iter().chain(&SEGMENTS).map(|name| own(home, name))).join(", ");
    let old_functions = [outbox::READ, outbox::READ_OWN, outbox::FORGET].map(|name| own(home, name)).join(", ");
    let block = format!(
        "DECLARE grants text := (SELECT string_agg(format('GRANT %s ON %s TO %s', a.privilege_type,
    CASE a.privilege_type WHEN 'SELECT' THEN {readable} ELSE {name} END,
    CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END), '; ')
  FROM pg_class c, aclexplode(coalesce(c.relacl, acldefault('r', c.relowner))) a
  WHERE c.oid = to_regclass({name}) AND a.privilege_type IN ('SELECT', 'INSERT'));
BEGIN
  DROP FUNCTION IF EXISTS {old_functions};
  DROP TABLE IF EXISTS {view};
  {};
  EXECUTE coalesce(grants, '');
END",
        create.join(";\n  "),
        name = Postgres.literal(&view),
        readable = Postgres.literal(&readable)
    );
    vec![format!("DO {}", dollar_quoted(&block)), start]
}

/// `CASCADE` drops the segments and the view along with the log.
pub(in crate::dialect::postgres) fn drop_tables(home: &Home) -> [String; 2] {
    [
        format!("DROP TABLE IF EXISTS {}, {} CASCADE", own(home, LOG), own(home, STATE)),
        format!("DROP SEQUENCE IF EXISTS {}", own(home, RECORDING_DEADLINE)),
    ]
}

pub(super) async fn state(db: &mut dyn Executor, home: &Home) -> QueryResult<OutboxState> {
    let relations = [OUTBOX, PLANS, NAMESPACES, LOG, STATE, RECORDING_DEADLINE].iter().chain(&SEGMENTS);
    let ids = Vec::from_iter(relations.map(|name| own_id(home, name))).join(", ");
    let [absent] = db.text_row(&format!("SELECT num_nulls({ids})")).await?;
    let found = function_bodies(db, home, &FUNCTIONS).await?;
    // After its schema is renamed, a function goes on naming the old one.
    let works =
        |name| found.get(name).is_some_and(|body| name == FINISH || body.contains(&own(home, "identity_cache_")));
    Ok(if absent != "0" || !FUNCTIONS.into_iter().all(works) {
        OutboxState::Incomplete
    } else if functions(home).iter().all(|function| found.get(function.name) == Some(&function.body)) {
        OutboxState::Current
    } else {
        OutboxState::Dated
    })
}
