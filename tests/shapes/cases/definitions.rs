//! Cached queries that read views and the clock.

use std::time::Duration;

use diesel::dsl::sql;
use diesel::sql_types::Bool;
use identity_cache::QueryRefusal;
use identity_cache::testing::TestClock;

use super::super::world::*;
use crate::parcels::*;

const VIEWS: &str = "
    CREATE VIEW scan_counts AS SELECT parcel_id, count(*) AS total, max(size) AS largest FROM scans GROUP BY parcel_id;
    CREATE VIEW parcel_facts (parcel, depot, n) AS
      SELECT p.id, p.depot_id, c.largest FROM parcels p LEFT JOIN scan_counts c ON c.parcel_id = p.id";

#[test]
fn nested_views_are_pinned_through_their_definitions() {
    let (w, mut conn) = World::on(&format!("{}; {VIEWS}", parcel_script(ENGINE)), |builder| builder);
    let sql = "SELECT n FROM parcel_facts WHERE depot = 2";
    assert_eq!(explained(&conn, sql), "cached until a write to `parcels` where depot_id = 2, or to `scans` where parcel_id = 3");
    assert_eq!(w.reads(&[2, 0], || numbers(&conn, sql)), [1]);
    run(&mut conn, "UPDATE scans SET size = 8 WHERE parcel_id = 1");
    w.reads(&[0], || numbers(&conn, sql));
    run(&mut conn, "UPDATE scans SET size = 9 WHERE parcel_id = 3");
    assert_eq!(w.reads(&[1, 0], || numbers(&conn, sql)), [9]);
}

#[test]
fn a_view_that_is_replaced_gives_its_new_rows_even_to_a_process_that_starts_later() {
    let (w, conn) = World::on(&parcel_script(ENGINE), |builder| builder);
    let sql = "SELECT id AS n FROM large_parcels ORDER BY id";
    assert_eq!(w.reads(&[1, 0], || numbers(&conn, sql)), [3]);
    w.db.run("DROP VIEW large_parcels; CREATE VIEW large_parcels AS SELECT id FROM parcels WHERE size > 1");
    assert_eq!(numbers(&w.conn_on(&w.cache), sql).unwrap(), [2, 3]);
}

#[test]
fn a_running_process_notices_that_a_view_is_replaced() {
    let (w, conn) = World::on(&parcel_script(ENGINE), |builder| builder.check_interval(Duration::from_millis(500)));
    let sql = "SELECT id AS n FROM large_parcels ORDER BY id";
    numbers(&conn, sql).unwrap();
    w.db.run("DROP VIEW large_parcels; CREATE VIEW large_parcels AS SELECT id FROM parcels WHERE size > 1");
    std::thread::sleep(Duration::from_millis(500));
    assert_eq!(numbers(&conn, sql).unwrap(), [2, 3]);
}

#[test]
fn a_view_is_refused_for_whatever_its_query_would_be() {
    let random = if ENGINE == Engine::Mysql { "rand" } else { "random" };
    let views = format!(
        "CREATE VIEW remarked AS SELECT p.id FROM parcels p JOIN remarks r ON r.id = p.id;
         CREATE VIEW lucky AS SELECT id FROM parcels WHERE {random}() > 0;
         CREATE VIEW dated AS SELECT id, CURRENT_DATE AS today FROM parcels;
         CREATE VIEW codes AS SELECT pin AS code FROM couriers"
    );
    let (_w, conn) = World::on(&format!("{}; {views}", parcel_script(ENGINE)), |builder| builder);
    let refusal = |view| diesel::sql_query(format!("SELECT 1 FROM {view}")).explain_cached(&conn).go().unwrap().refusal().unwrap();
    let expected = [QueryRefusal::TableNotNamed, QueryRefusal::Function, QueryRefusal::Clock, QueryRefusal::Secret];
    assert_eq!(["remarked", "lucky", "dated", "codes"].map(refusal), expected);
}

#[test]
fn a_query_that_reads_the_clock_is_cached_for_the_age_that_it_is_given() {
    const AGE: Duration = Duration::from_secs(60);
    for bytes in [None, Some(8 << 20)] {
        let clock = TestClock::new();
        let (w, mut conn) = World::on(&parcel_script(ENGINE), |builder| {
            let builder = builder.clock(&clock);
            if let Some(bytes) = bytes { builder.in_process(bytes).max_lag(10 * AGE).relay_interval(10 * AGE) } else { builder }
        });
        let query = || parcels::table.filter(sql::<Bool>("CURRENT_TIMESTAMP IS NOT NULL")).count();
        assert_eq!(query().explain_cached(&conn).go().unwrap().refusal(), Some(QueryRefusal::Clock));
        let count = |conn: &Conn| query().cache_for(AGE).fetch_cached_first::<i64>(conn).go();
        assert_eq!(w.reads(&[1, 0], || count(&conn)), 4);
        run(&mut conn, "DELETE FROM parcels WHERE id = 1");
        assert_eq!(w.reads(&[1, 0], || count(&conn)), 3);

        let before = w.cache.stats();
        for _ in 0..60 {
            clock.advance(AGE / 20);
            count(&conn).unwrap();
        }
        assert_eq!(w.cache.stats().since(&before).misses, 3);
    }
}
