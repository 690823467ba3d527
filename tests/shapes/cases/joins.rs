//! Cached queries that depend only on the rows which their joins reach.

use std::time::Duration;

use identity_cache::Audit;

use super::super::world::*;
use crate::parcels::*;

/// The region of the depot of the parcel of scan 1.
const CHAIN: &str = "SELECT d.region AS n FROM scans s JOIN parcels p ON p.id = s.parcel_id LEFT JOIN depots d ON d.id = p.depot_id WHERE s.id = 1";
const SIZE_OF_DEPOT: &str = "SELECT d.size AS n FROM parcels p JOIN depots d ON d.id = p.depot_id WHERE p.id = 1";

fn world() -> (World, Conn) {
    World::on(&parcel_script(ENGINE), |builder| builder)
}

fn in_process() -> (World, Conn) {
    World::in_process(&parcel_script(ENGINE))
}

#[test]
fn a_chain_depends_on_one_row_of_each_table_and_a_missing_row_counts_too() {
    for make in [world, in_process] {
        let (w, mut conn) = make();
        let expected = "cached until a write to `depots` where id = 1, or to `parcels` where id = 1, or to `scans` where id = 1";
        assert_eq!(explained(&conn, CHAIN), expected);
        assert_eq!(w.reads(&[3, 0], || numbers(&conn, CHAIN)), [1]);
        // Each write, with the queries that the next read takes, and its answer.
        let steps = [
            ("UPDATE depots SET region = 5 WHERE id = 2; UPDATE parcels SET size = 5 WHERE id = 2; DELETE FROM scans WHERE id = 2", 0, 1),
            ("UPDATE depots SET region = 6 WHERE id = 1", 1, 6),
            ("UPDATE parcels SET depot_id = 9 WHERE id = 1", 2, -1),
            ("UPDATE depots SET region = 7 WHERE id = 1", 0, -1),
            ("INSERT INTO depots (id, region) VALUES (9, 8)", 1, 8),
            ("UPDATE scans SET parcel_id = 3 WHERE id = 1", 3, 5),
        ];
        for (write, queries, region) in steps {
            run(&mut conn, write);
            assert_eq!(w.reads(&[queries, 0], || numbers(&conn, CHAIN)), [region], "{write}");
        }
    }
}

#[test]
fn a_warm_join_is_one_round_trip() {
    let (w, conn) = world();
    numbers(&conn, CHAIN).unwrap();
    let before = w.cache.stats();
    w.queries(0, || numbers(&conn, CHAIN));
    assert_eq!(w.cache.stats().since(&before).round_trips, 1);
}

#[test]
fn subqueries_are_followed_in_and_out() {
    let (_w, conn) = world();
    let scans_of_depot = "`parcels` where depot_id = 2, or to `scans` where parcel_id = 3";
    let counts = "SELECT parcel_id, count(*) AS total FROM scans GROUP BY parcel_id";
    let cases = [
        (format!("SELECT total FROM parcels p LEFT JOIN ({counts}) c ON c.parcel_id = p.id WHERE p.depot_id = 2"), scans_of_depot),
        (format!("WITH c AS ({counts}) SELECT total FROM parcels p JOIN c ON c.parcel_id = p.id WHERE depot_id = 2"), scans_of_depot),
        ("SELECT 1 FROM scans WHERE parcel_id IN (SELECT id FROM parcels WHERE depot_id = 2)".into(), scans_of_depot),
        ("SELECT 1 FROM scans s WHERE EXISTS (SELECT 1 FROM parcels p WHERE p.id = s.parcel_id AND p.depot_id = 2)".into(), scans_of_depot),
        ("SELECT (SELECT count(*) FROM scans s WHERE s.parcel_id = p.id) FROM parcels p WHERE depot_id = 2".into(), scans_of_depot),
        (
            format!("SELECT total FROM parcels p JOIN ({counts} ORDER BY 2 LIMIT 1) c ON c.parcel_id = p.id WHERE p.depot_id = 2"),
            "`parcels` where depot_id = 2, or to `scans`",
        ),
    ];
    for (sql, dependencies) in cases {
        assert_eq!(explained(&conn, &sql), format!("cached until a write to {dependencies}"), "{sql}");
    }
}

#[test]
fn a_join_that_reaches_too_many_rows_depends_on_their_whole_table() {
    let (w, mut conn) = world();
    let sql = "SELECT s.size AS n FROM parcels p JOIN scans s ON s.parcel_id = p.id WHERE p.depot_id = 3";
    run(&mut conn, &format!("INSERT INTO parcels (id, depot_id) SELECT n + 10, 3 FROM {}", w.db.series(200)));
    assert!(explained(&conn, sql).ends_with("`scans` with 197 more of parcel_id"));
    run(&mut conn, "INSERT INTO parcels (id, depot_id) VALUES (999, 3)");
    assert!(explained(&conn, sql).ends_with("or to `scans`"));
    assert!(w.reads(&[2, 0], || numbers(&conn, sql)).is_empty());
    run(&mut conn, "INSERT INTO scans (id, parcel_id, size) VALUES (9, 999, 4)");
    assert_eq!(w.reads(&[1, 0], || numbers(&conn, sql)), [4]);
}

/// The rows are then those of the new depot, and the marks those of the old.
#[test]
fn a_join_that_moves_between_its_probe_and_its_load_leaves_nothing_stale() {
    let race = |w: &World, conn: &mut Conn| {
        let mut writer = Conn::new(w.plain(), w.cache.clone()).go().unwrap();
        w.probe.after("LIMIT 201", move || {
            std::thread::spawn(move || run(&mut writer, "UPDATE parcels SET depot_id = 2 WHERE id = 1")).join().unwrap();
        });
        assert_eq!(numbers(conn, SIZE_OF_DEPOT).unwrap(), [2]);
        assert!(!w.probe.has_staged_steps());
        run(conn, "UPDATE depots SET size = 7 WHERE id = 2");
        assert_eq!(numbers(conn, SIZE_OF_DEPOT).unwrap(), [7]);
    };
    for make in [world, in_process] {
        let (w, mut conn) = make();
        race(&w, &mut conn);
    }
    let (w, mut conn) = world();
    memoized(&mut conn, |conn| race(&w, conn));
}

#[test]
fn a_replica_gets_the_hits_of_a_join_and_runs_no_probe() {
    let (w, conn) = world();
    let replica = w.conn_on(&w.cache.replica());
    assert_eq!(w.reads(&[1, 1], || numbers(&replica, CHAIN)), [1]);
    numbers(&conn, CHAIN).unwrap();
    assert_eq!(w.reads(&[0, 0], || numbers(&replica, CHAIN)), [1]);
}

#[test]
fn the_audit_finds_a_join_whose_expiry_never_came() {
    let (w, conn) = world();
    let audit = Audit::<Depot>::new().settle(Duration::ZERO).repair(true);
    numbers(&conn, CHAIN).unwrap();
    w.db.run("UPDATE depots SET region = 4");
    assert_eq!(audit.run(&conn).go().unwrap().stale.len(), 1);
    assert_eq!(numbers(&conn, CHAIN).unwrap(), [4]);
}

#[test]
fn a_function_that_holds_for_the_nulls_of_an_outer_join_pins_nothing() {
    let (_w, mut conn) = world();
    let is_missing = match ENGINE {
        Engine::Postgres => "concat(p.id) = ''",
        Engine::Mysql => "isnull(p.id) = 1",
        Engine::Sqlite => "typeof(p.id) = 'null'",
    };
    let sql = format!("SELECT d.id AS n FROM depots d LEFT JOIN parcels p ON p.depot_id = d.id AND p.id = 1 WHERE {is_missing} ORDER BY 1");
    assert_eq!(numbers(&conn, &sql).unwrap(), [2, 3]);
    run(&mut conn, "INSERT INTO depots (id) VALUES (4)");
    assert_eq!(numbers(&conn, &sql).unwrap(), [2, 3, 4]);
}

#[test]
fn a_long_chain_of_with_queries_is_analyzed_and_one_that_doubles_is_refused() {
    let (_w, conn) = world();
    let chain = |length: usize, step: fn(usize) -> String| {
        let steps = Vec::from_iter((1..=length).map(|nth| format!("w{nth} AS ({})", step(nth)))).join(", ");
        format!("WITH w0 AS (SELECT id AS k FROM depots), {steps} SELECT (SELECT max(id) FROM scans) FROM w{length} WHERE k = 1")
    };
    let joining = |nth| format!("SELECT v.*, p.size AS c{nth} FROM w{} v JOIN parcels p ON p.id = v.k", nth - 1);
    assert!(explained(&conn, &chain(14, joining)).contains("`parcels` where id = 1"));
    let doubling = |nth| format!("SELECT a.k FROM w{0} a, w{0} b", nth - 1);
    assert!(explained(&conn, &chain(40, doubling)).contains("too deeply"));
}
