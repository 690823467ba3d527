//! The work of a write, counted by the database.

use super::support::*;

#[test]
fn a_write_of_one_row_adds_one_query_and_its_ancestors() {
    let db = captured(Engine::Postgres);
    let (mut conn, probe) = probed::<PgConnection>(&db.url, &capturing().build().unwrap(), "SELECT 1");
    conn.run("UPDATE users SET score = 1 WHERE id = 1");
    assert_eq!(probe.take().len(), 2);
}

#[test]
fn an_old_snapshot_does_not_make_later_writes_read_more() {
    let db = with_outbox(Engine::Postgres);
    let mut old: PgConnection = plain(&db);
    old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT * FROM users");
    let (mut conn, probe) = probed::<PgConnection>(&db.url, &capturing().build().unwrap(), "SELECT 1");
    let mut pages_after = |writes: usize| {
        (0..writes).for_each(|_| conn.run("UPDATE likes SET variant_id = 3 - variant_id WHERE id = 1"));
        // The last read of the outbox is run again on the same session, with the values that it had.
        let last = probe.take().into_iter().rfind(|sql| sql.contains("identity_cache_own")).unwrap();
        let (sql, binds) = last.split_once(" -- binds: ").unwrap();
        let binds = binds.trim_matches(['[', ']']).split(", ").enumerate();
        let sql =
            binds.fold(sql.to_owned(), |sql, (at, value)| sql.replace(&format!("${}", at + 1), &format!("'{value}'")));
        conn.run(
            "CREATE OR REPLACE FUNCTION pg_temp.pages(query text) RETURNS text LANGUAGE plpgsql AS $$ DECLARE plan json; BEGIN
               EXECUTE 'EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) ' || query INTO plan; RETURN plan->0->'Plan'->>'Shared Hit Blocks'; END $$",
        );
        let ask = format!("SELECT pg_temp.pages($q${sql}$q$) AS v");
        (conn.ask(&ask), conn.ask(&ask)).1.parse::<u32>().unwrap()
    };
    let (early, late) = (pages_after(10), pages_after(1500));
    assert!(late <= early + 5, "{early} pages, and then {late}");
}

#[test]
fn settling_many_writes_to_one_row_reads_each_outbox_row_a_few_times() {
    let db = captured(Engine::Mysql);
    let mut conn: Mysql = connect(&db, &capturing().build().unwrap());
    let mut reads_to_commit = |writes: usize| {
        let reads = |conn: &mut Mysql| {
            let sql = "SELECT variable_value AS v FROM information_schema.session_status WHERE variable_name = 'HANDLER_READ_NEXT'";
            conn.ask(sql).parse::<usize>().unwrap()
        };
        conn.run(&format!("BEGIN; {}", "UPDATE users SET score = score + 1 WHERE id = 1;".repeat(writes)));
        let before = reads(&mut conn);
        conn.run("COMMIT");
        reads(&mut conn) - before
    };
    for writes in [1000, 9000, 1, 1] {
        let reads = reads_to_commit(writes);
        assert!(reads <= 3 * writes + 5, "{reads} reads for {writes} writes");
    }
}

#[test]
fn a_backlog_is_deleted_by_its_keys_though_the_planner_takes_the_outbox_for_empty() {
    const ROWS: usize = 8 * identity_cache::__private::OUTBOX_PAGE;
    let db = with_outbox(Engine::Postgres);
    db.run("ALTER TABLE identity_cache_outbox SET (autovacuum_enabled = false); UPDATE likes SET variant_id = 2");
    let mut conn: CachedConnection<PgConnection> = connect(&db, &capturing().build().unwrap());
    // Other tests' snapshots may keep dead rows, so the statistics of an emptied table are set by hand.
    db.run("UPDATE pg_class SET reltuples = 0, relpages = 5 WHERE oid = 'identity_cache_outbox'::regclass");
    conn.run(&format!("INSERT INTO likes (id, variant_id) SELECT 10 + n, 2 FROM {}", db.series(ROWS)));
    conn.run("SELECT pg_stat_force_next_flush()");
    let fetched = "SELECT (idx_tup_fetch + seq_tup_read)::text AS v FROM pg_stat_all_tables \
                   WHERE relid = 'identity_cache_outbox'::regclass";
    let fetched: usize = conn.ask(fetched).parse().unwrap();
    assert!((ROWS..3 * ROWS).contains(&fetched), "{fetched} rows were read");
}
