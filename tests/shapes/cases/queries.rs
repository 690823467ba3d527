//! Cached queries.

use std::time::Duration;

use diesel::sql_types::{Bool, Integer, Nullable};
use diesel::{BoolExpressionMethods, NullableExpressionMethods, sql_query};
use identity_cache::{Audit, Local, QueryRefusal, Request};

use super::super::world::*;
use crate::parcels::*;

fn world() -> (World, Conn) {
    World::on(&parcel_script(ENGINE), |builder| builder)
}

fn ids_in(conn: &Conn, depot: i32) -> identity_cache::Result<Vec<i32>> {
    parcels::table.filter(parcels::depot_id.eq(depot)).order(parcels::id).select(parcels::id).fetch_cached(conn).go()
}

#[test]
fn a_join_is_one_round_trip_until_a_write_to_its_own_rows() {
    let (w, mut conn) = world();
    let query = parcels::table
        .inner_join(depots::table)
        .filter(parcels::depot_id.eq(1))
        .order(parcels::id.desc())
        .limit(20)
        .select((Parcel::as_select(), Depot::as_select()));
    let check = |conn: &Conn, queries: usize| {
        let rows: Vec<(Parcel, Depot)> = w.reads(&[queries, 0], || query.fetch_cached(conn).go());
        assert_eq!(rows, query.load(&mut w.plain()).go().unwrap());
    };
    check(&conn, 1);
    let before = w.cache.stats();
    check(&conn, 0);
    assert_eq!(w.cache.stats().since(&before).round_trips, 2, "one for each of two reads");

    run(&mut conn, "UPDATE parcels SET size = 9 WHERE id = 3; UPDATE depots SET region = 9 WHERE id = 2; DELETE FROM scans");
    check(&conn, 0);
    for write in [
        "UPDATE parcels SET size = 9 WHERE id = 1",
        "UPDATE parcels SET depot_id = 1 WHERE id = 3",
        "UPDATE parcels SET depot_id = NULL WHERE id = 2",
        "INSERT INTO parcels (id, depot_id) VALUES (5, 1)",
        "UPDATE depots SET region = 7 WHERE id = 1",
        "DELETE FROM parcels WHERE id = 1",
    ] {
        run(&mut conn, write);
        check(&conn, 1);
    }
    Parcel::expire_all(&conn).go().unwrap();
    check(&conn, 1);
}

#[test]
fn counts_first_rows_boxed_queries_and_raw_sql_are_cached() {
    let (w, conn) = world();
    let count = parcels::table.filter(parcels::depot_id.eq(1)).count();
    assert_eq!(w.reads(&[1, 0], || count.fetch_cached_first::<i64>(&conn).go()), 2);

    let last = parcels::table.order(parcels::id.desc()).select(parcels::id);
    w.heard();
    assert_eq!(last.fetch_cached_first::<i32>(&conn).go().unwrap(), 4);
    assert!(w.heard()[0].contains("DESC LIMIT 1"));
    assert_eq!(w.reads(&[1, 0], || last.fetch_cached::<i32>(&conn).go()), [4, 3, 2, 1]);
    assert_eq!(w.reads(&[1, 0], || last.limit(3).fetch_cached_first::<i32>(&conn).go()), 4);
    assert_eq!(w.reads(&[1, 0], || last.limit(3).fetch_cached::<i32>(&conn).go()), [4, 3, 2]);
    assert_eq!(w.reads(&[1, 0], || parcels::table.find(9).fetch_cached_first::<Parcel>(&conn).go().optional()), None);

    let boxed = || parcels::table.into_boxed().filter(parcels::id.eq_any([1, 3])).order(parcels::id);
    assert_eq!(ids!(w.reads(&[1, 0], || boxed().fetch_cached::<Parcel>(&conn).go())), [1, 3]);
    let raw = || sql_query("select size, code, depot_id, id from parcels where id = 2");
    let parcel: Parcel = w.reads(&[1, 0], || raw().fetch_cached_first(&conn).go());
    assert_eq!(parcel, Parcel { id: 2, depot_id: Some(1), code: Some("b".into()), size: Some(2) });
}

#[test]
fn an_explanation_names_the_values_that_a_query_is_pinned_to() {
    let (_w, conn) = world();
    let among = |count: i32| parcels::table.filter(parcels::id.eq_any(1..=count)).explain_cached(&conn).go().unwrap();
    assert_eq!([2, 100, 101].map(|count| among(count).dependencies().len()), [2, 100, 1]);
    assert_eq!(among(101).to_string(), "cached until a write to `parcels`");

    let joined = "SELECT 1 FROM depots d LEFT JOIN parcels p ON p.depot_id = d.id";
    let cases = [
        ("SELECT 1 FROM parcels WHERE size = 1", "`parcels`"),
        ("SELECT 1 FROM parcels WHERE size = 1 AND code = 'a'", "`parcels` where code = \"a\""),
        ("SELECT 1 FROM parcels WHERE id = 1 OR depot_id = 2", "`parcels` where id = 1, or to `parcels` where depot_id = 2"),
        ("SELECT 1 FROM parcels WHERE id = 1 OR depot_id IS NULL", "`parcels`"),
        ("SELECT 1 FROM scans WHERE size = 1 AND code = 'a'", "`scans` where code = \"a\" and size = 1"),
        (&format!("{joined} WHERE d.id = 1"), "`depots` where id = 1, or to `parcels` where depot_id = 1"),
        (&format!("{joined} AND d.id = 1"), "`depots`, or to `parcels` where depot_id = 1"),
        ("SELECT 1 FROM parcels a, parcels b WHERE a.id = 1 AND b.size = a.size", "`parcels`"),
        (
            "SELECT (SELECT count(*) FROM scans s WHERE s.parcel_id = p.id) FROM parcels p WHERE p.id = 3",
            "`parcels` where id = 3, or to `scans` where parcel_id = 3",
        ),
        (
            "SELECT (SELECT count(*) FROM scans x JOIN depots d ON d.id = x.id) FROM parcels x WHERE x.id = 3",
            "`depots`, or to `parcels` where id = 3, or to `scans`",
        ),
        (
            "SELECT (SELECT count(*) FROM (SELECT id FROM scans) x JOIN depots d ON d.id = x.id) FROM parcels x WHERE x.id = 3",
            "`depots`, or to `parcels` where id = 3, or to `scans`",
        ),
        ("SELECT 1 FROM parcels WHERE lower(code) = 'a'", "`parcels` where code = \"a\""),
        ("SELECT 1 FROM parcels WHERE id IN (1, 2, 3, 4, 5)", "`parcels` where id = 1, or to `parcels` where id = 2, or to `parcels` where id = 3, or to `parcels` with 2 more of id"),
        ("SELECT 1 FROM large_parcels WHERE id = 3", "`parcels` where id = 3"),
        ("WITH own AS (SELECT id AS n FROM parcels WHERE depot_id = 2) SELECT n FROM own", "`parcels` where depot_id = 2"),
    ];
    for (sql, dependencies) in cases {
        assert_eq!(explained(&conn, sql), format!("cached until a write to {dependencies}"), "{sql}");
    }
}

/// MySQL takes both '2x' and '2' for the number 2, and so for equal here, though their keys differ. SQLite's
/// columns are all of one kind, so there the pin passes.
#[test]
fn a_pin_does_not_pass_through_a_column_of_another_kind() {
    let (_w, conn) = world();
    let sql = "SELECT 1 FROM scans s, depots d, parcels p WHERE d.id = s.code AND p.code = d.id AND s.code = '2'";
    let explanation = sql_query(sql).explain_cached(&conn).go().unwrap();
    let is_pinned = explanation.dependencies().iter().any(|one| one.table == "parcels" && !one.columns.is_empty());
    assert_eq!(is_pinned, ENGINE == Engine::Sqlite, "{explanation}");
}

#[test]
fn what_is_not_known_to_be_safe_is_refused_with_its_reason() {
    let (_w, conn) = world();
    let mut cases = vec![
        ("SELECT 1 FROM parcels WHERE id IN (SELECT id FROM remarks)", "`remarks`, which is not the table of a model"),
        ("SELECT 1 FROM parcels ORDER BY (SELECT max(id) FROM remarks)", "`remarks`"),
        ("WITH remarks AS (SELECT id FROM remarks) SELECT 1 FROM parcels, remarks", "`remarks`"),
        ("WITH parcels AS (SELECT 1) SELECT 1 FROM parcels", "the name of a table"),
        ("SELECT 1 FROM parcels ORDER BY random()", "`random`"),
        ("SELECT count(*) FILTER (WHERE own_function(id)) FROM parcels", ""),
        ("SELECT CURRENT_TIMESTAMP FROM parcels", "`CURRENT_TIMESTAMP`"),
        ("SELECT current_user FROM parcels", "`current_user`"),
        ("SELECT CAST(code AS DATE) FROM parcels", "the clock"),
        ("SELECT 1 FROM parcels FOR UPDATE", "locks rows"),
        ("SELECT parcels.rowid FROM parcels", "`rowid`"),
        ("SELECT 1", "no table"),
        ("SELECT 1 FROM parcels; SELECT 2", "one `SELECT`"),
        ("SELECT FROM WHERE (", "one `SELECT`"),
        ("DELETE FROM parcels RETURNING id", "one `SELECT`"),
        ("SELECT pin FROM couriers", "secret"),
        ("SELECT * FROM couriers", "secret"),
        ("SELECT coalesce(c, c) AS c FROM couriers c", "secret"),
        ("SELECT ctid AS ctid FROM parcels", "`ctid`"),
    ];
    cases.extend(match ENGINE {
        Engine::Postgres => vec![
            ("SELECT 1 FROM parcels WHERE 'now' > DATE '2020-01-01'", "the clock"),
            ("SELECT 1 FROM parcels WHERE id OPERATOR(pg_catalog.=) 1", "an operator"),
            ("SELECT code::regclass FROM parcels", "a cast"),
            ("SELECT public.lower(code) FROM parcels", "`public.lower`"),
            ("WITH gone AS (DELETE FROM scans RETURNING id) SELECT id FROM gone", "one `SELECT`"),
            ("SELECT 1 FROM parcels, generate_series(1, 2)", "`generate_series`"),
        ],
        Engine::Mysql => vec![
            ("SELECT @a FROM parcels", "a variable"),
            ("SELECT @@time_zone FROM parcels", "a variable"),
            ("SELECT 1 FROM parcels WHERE id = 1 AND size || code", "`||`"),
            ("SELECT 1 FROM parcels WHERE id = 1 AND size XOR code", "an operator"),
            ("SELECT 1 /*! , RAND() */ FROM parcels", "a comment"),
        ],
        Engine::Sqlite => vec![("SELECT date(code) FROM parcels", "`date`"), ("SELECT :a FROM parcels", "a variable")],
    });
    let deep = format!("SELECT {}1{} FROM parcels", "(".repeat(500), ")".repeat(500));
    let chained = format!("SELECT 1{} FROM parcels", "+1".repeat(8000));
    let long = format!("SELECT '{}' FROM parcels", "x".repeat(20_000));
    cases.extend([(&*deep, "too deeply"), (&chained, "too deeply"), (&long, "16 KiB")]);
    for (sql, reason) in cases {
        let explanation = explained(&conn, sql);
        assert!(explanation.starts_with("not cached") && explanation.contains(reason), "{explanation}: {sql:.80}");
    }
    assert!(explained(&conn, "SELECT count(*) FROM couriers").starts_with("cached"));
}

#[test]
fn dates_are_cached_unless_they_involve_the_clock() {
    let (_w, mut conn) = world();
    run(&mut conn, "ALTER TABLE parcels ADD COLUMN sent DATE; ALTER TABLE parcels ADD COLUMN due TIME");
    let is_cached = |conn: &Conn, sql| explained(conn, sql).starts_with("cached");
    assert_eq!(is_cached(&conn, "SELECT date(sent) FROM parcels ORDER BY CAST(sent AS DATE)"), ENGINE != Engine::Sqlite);
    assert!(!is_cached(&conn, "SELECT date(due) FROM parcels"));
    assert!(is_cached(&conn, "SELECT due FROM parcels ORDER BY due"));
    if ENGINE == Engine::Mysql {
        assert!(!is_cached(&conn, "SELECT DATEDIFF(sent, due) FROM parcels"));
        assert!(!is_cached(&conn, "SELECT id FROM parcels p WHERE sent < p.due"));
        run(&mut conn, "ALTER TABLE parcels ADD age INT AS (DATEDIFF(CURDATE(), sent)) VIRTUAL, ADD twice INT AS (2 * size)");
        run(&mut conn, "ALTER TABLE parcels ADD is_old INT AS (age > 9) VIRTUAL");
        let queries = ["age", "*", "is_old", "twice"].map(|columns| format!("SELECT {columns} FROM parcels"));
        assert_eq!(queries.map(|sql| explained(&conn, &sql).starts_with("cached")), [false, false, false, true]);
    }
}

#[test]
fn a_condition_that_the_parser_may_have_grouped_wrongly_is_not_cached() {
    let (_w, conn) = world();
    let sql = "SELECT id FROM parcels WHERE depot_id = 1 AND size = BINARY '1' OR id = 2";
    // Elsewhere `BINARY` is no operator.
    assert!(ENGINE != Engine::Mysql || !explained(&conn, sql).starts_with("cached"));
    assert!(explained(&conn, &sql.replace("BINARY '1'", "1")).starts_with("cached"));
}

#[test]
fn a_routine_of_the_users_is_not_taken_for_a_built_in_one_or_a_column() {
    let (_w, mut conn) = world();
    let queries = [
        "SELECT p.load AS load FROM (SELECT * FROM parcels) p",
        "SELECT upper(size) FROM parcels",
        "SELECT size || size FROM parcels",
    ];
    if ENGINE == Engine::Postgres {
        let count = "RETURNS bigint STABLE LANGUAGE sql RETURN (SELECT count(*) FROM depots)";
        run(&mut conn, &format!("CREATE FUNCTION load(parcels) {count}; CREATE FUNCTION upper(int) {count}"));
        run(&mut conn, &format!("CREATE FUNCTION joined(int, int) {count}"));
        run(&mut conn, "CREATE OPERATOR || (LEFTARG = int, RIGHTARG = int, FUNCTION = joined)");
        assert_eq!(queries.map(|sql| explained(&conn, sql).starts_with("cached")), [false; 3]);
    }
    assert!(explained(&conn, "SELECT abs(p.size) FROM (SELECT * FROM parcels) p").starts_with("cached"));
}

#[test]
fn an_uncached_query_is_answered_with_one_warning_that_holds_no_value() {
    let (w, conn) = world();
    let query = || remarks::table.filter(diesel::dsl::sql::<Bool>("id = 4711 OR 'hunter2' = ''")).filter(remarks::id.ne(4712));
    let warnings = logs::warnings(|| assert!(w.reads(&[1, 1], || query().fetch_cached::<(i32,)>(&conn).go()).is_empty()));
    let [warning] = &warnings[..] else { panic!("{warnings:?}") };
    assert!(warning.contains("#[identity_cache(queries)]") && warning.contains("id = ? OR ? = ?"), "{warning}");
    assert!(!warning.contains("471") && !warning.contains("hunter"), "{warning}");
}

#[test]
fn a_query_on_a_secret_column_is_kept_only_in_the_process_and_says_so_where_it_is_not() {
    let pins = || couriers::table.select(couriers::pin);
    let (w, conn) = world();
    let warnings = logs::warnings(|| drop(w.reads(&[1, 1], || pins().fetch_cached::<String>(&conn).go())));
    assert!(matches!(&warnings[..], [only] if only.contains("(secret)")), "{warnings:?}");
    assert_eq!(pins().explain_cached(&conn).go().unwrap().refusal(), Some(QueryRefusal::Secret));
    let report = identity_cache::capture::check(&w.cache, &mut w.plain()).go().unwrap().to_string();
    assert!(report.contains("a secret column of `couriers`"), "{report}");

    let (w, conn) = World::in_process(&parcel_script(ENGINE));
    assert!(pins().explain_cached(&conn).go().unwrap().is_cached());
    assert_eq!(w.reads(&[1, 0], || pins().fetch_cached::<String>(&conn).go()), ["secret"]);
    assert_eq!(w.cache.stats().fills, 0);
}

#[test]
fn a_source_that_reads_past_the_cache_gives_its_reason() {
    let (w, mut conn) = world();
    let refusal = |conn: &Conn| parcels::table.explain_cached(conn).go().unwrap().refusal();
    w.cache.set_reads_enabled(false);
    assert_eq!(refusal(&conn), Some(QueryRefusal::ReadsDisabled));
    w.cache.set_reads_enabled(true);
    run(&mut conn, "BEGIN");
    assert_eq!(refusal(&conn), Some(QueryRefusal::Session));
}

#[test]
fn a_write_that_is_passed_for_a_query_runs_each_time_and_expires_what_it_changes() {
    let (_w, conn) = world();
    assert_eq!(ids_in(&conn, 1).unwrap(), [1, 2]);
    let delete = || sql_query("DELETE FROM parcels WHERE id = 1 RETURNING *").fetch_cached::<Parcel>(&conn).go().unwrap();
    assert_eq!([delete().len(), delete().len()], [1, 0]);
    assert_eq!(ids_in(&conn, 1).unwrap(), [2]);
}

#[test]
fn inside_a_transaction_a_query_reads_the_database_and_stores_nothing() {
    let (w, mut conn) = world();
    ids_in(&conn, 1).unwrap();
    run(&mut conn, "BEGIN; UPDATE parcels SET depot_id = 2");
    assert_eq!([1, 2].map(|depot| w.reads(&[1, 1], || ids_in(&conn, depot)).len()), [0, 4]);
    run(&mut conn, "ROLLBACK");
    assert_eq!([1, 2].map(|depot| ids_in(&conn, depot).unwrap()), [vec![1, 2], vec![3]]);
}

#[test]
fn rows_that_were_read_before_a_write_are_not_served_after_it() {
    let (w, conn) = world();
    let mut writer = Conn::new(w.plain(), w.cache.clone()).go().unwrap();
    w.probe.after("FROM parcels", move || {
        std::thread::spawn(move || run(&mut writer, "DELETE FROM parcels WHERE id = 1")).join().unwrap();
    });
    assert_eq!(ids_in(&conn, 1).unwrap(), [1, 2]);
    assert_eq!(w.reads(&[1, 0], || ids_in(&conn, 1)), [2]);
}

#[test]
fn plain_loads_are_cached_inside_cache_queries_only() {
    let (w, mut conn) = world();
    let existing_code = |conn: &mut Conn| {
        let list: Vec<Parcel> = parcels::table.filter(parcels::depot_id.eq(1)).order(parcels::id).load(conn).go()?;
        let joined = depots::table.left_join(parcels::table).filter(depots::id.eq(3));
        let first: (i32, Option<Parcel>) = joined.select((depots::id, parcels::all_columns.nullable())).first(conn).go()?;
        let named: Vec<Parcel> = sql_query("SELECT size, id, code, depot_id FROM parcels WHERE id > 2 ORDER BY id").load(conn).go()?;
        let uncached: i64 = remarks::table.count().get_result(conn).go()?;
        Ok((list, first, named, uncached))
    };
    let expected = w.queries(4, || existing_code(&mut conn));
    for queries in [4, 1] {
        assert_eq!(w.queries(queries, || caching_queries(&mut conn, existing_code)), expected);
    }
    w.queries(4, || existing_code(&mut conn));

    let after_write = caching_queries(&mut conn, |conn| {
        diesel::delete(parcels::table.find(1)).execute(conn).go()?;
        existing_code(conn)
    });
    assert_eq!(ids!(after_write.unwrap().0), [2]);
}

/// MySQL's client library converts a column to the type that Diesel asks for.
#[test]
fn a_column_of_another_type_than_diesel_is_told_comes_as_it_does_from_load() {
    let (w, mut conn) = world();
    let as_text = || parcels::table.find(3).select(diesel::dsl::sql::<diesel::sql_types::Text>("id"));
    let as_number = parcels::table.find(3).select(diesel::dsl::sql::<Integer>("id"));
    assert_eq!(as_number.fetch_cached::<i32>(&conn).go().unwrap(), [3]);
    let expected = as_text().load::<String>(&mut w.plain()).go().ok();
    for _ in 0..2 {
        assert_eq!(as_text().fetch_cached::<String>(&conn).go().ok(), expected);
        assert_eq!(caching_queries(&mut conn, |conn| as_text().load::<String>(conn).go().ok()), expected);
    }
}

#[test]
fn nulls_of_different_types_have_entries_of_their_own() {
    let (w, conn) = world();
    let mark = if ENGINE == Engine::Postgres { "$1" } else { "?" };
    let query = || sql_query(format!("SELECT * FROM parcels WHERE id / coalesce({mark}, 2) = 1 ORDER BY id"));
    let whole = || query().bind::<Nullable<Integer>, _>(None::<i32>);
    let real = || query().bind::<Nullable<diesel::sql_types::Double>, _>(None::<f64>);
    assert_eq!(whole().fetch_cached::<Parcel>(&conn).go().unwrap(), whole().load(&mut w.plain()).go().unwrap());
    assert_eq!(real().fetch_cached::<Parcel>(&conn).go().unwrap(), real().load(&mut w.plain()).go().unwrap());
}

#[test]
fn errors_are_diesels_own_and_are_never_cached() {
    let (w, mut conn) = world();
    let not_null = parcels::table.filter(parcels::id.eq(4).or(parcels::id.eq(1))).select(parcels::size.assume_not_null());
    for _ in 0..2 {
        let error = not_null.fetch_cached::<i32>(&conn).go().unwrap_err();
        assert!(matches!(error, Error::Database(diesel::result::Error::DeserializationError(_))), "{error}");
    }
    assert_eq!(w.cache.stats().fills, 0);
    let missing = caching_queries(&mut conn, |conn| parcels::table.find(9).first::<Parcel>(conn).go());
    assert_eq!(missing, Err(diesel::NotFound));
}

#[test]
fn a_result_past_the_limit_of_rows_is_served_whole_from_the_database() {
    let (w, mut conn) = world();
    run(&mut conn, &format!("INSERT INTO depots (id) SELECT n + 3 FROM {}", w.db.series(98)));
    let pairs = |most: i32| {
        let sql = format!("SELECT a.id, b.id AS depot_id, a.code, a.size FROM depots a, depots b WHERE a.id <= {most} AND b.id <= 100");
        move || sql_query(&sql)
    };
    assert_eq!(w.reads(&[1, 0], || Ok(pairs(100)().fetch_cached::<Parcel>(&conn).go()?.len())), 10_000);
    let warnings = logs::warnings(|| assert_eq!(w.reads(&[1, 1], || Ok(pairs(101)().fetch_cached::<Parcel>(&conn).go()?.len())), 10_100));
    assert!(matches!(&warnings[..], [only] if only.contains("(result_too_large)") && only.contains("more than 10000 rows")), "{warnings:?}");
    let loaded = w.queries(1, || caching_queries(&mut conn, |conn| Ok(pairs(101)().load::<Parcel>(conn).go()?)));
    assert_eq!(loaded.len(), 10_100);
}

#[test]
fn a_migration_that_changes_the_columns_leads_to_new_entries() {
    #[derive(Debug, PartialEq, diesel::QueryableByName)]
    struct Added {
        #[diesel(sql_type = Integer)]
        added: i32,
    }

    let (w, mut conn) = world();
    let all = || sql_query("SELECT * FROM parcels WHERE id = 1");
    all().fetch_cached::<Parcel>(&conn).go().unwrap();
    run(&mut conn, "ALTER TABLE parcels ADD COLUMN added INTEGER DEFAULT 7");
    let rows = caching_queries(&mut conn, |conn| all().load::<Added>(conn).go());
    assert_eq!(rows.unwrap(), [Added { added: 7 }]);
    w.queries(0, || all().fetch_cached::<Added>(&conn).go());
}

#[test]
fn queries_share_a_batchs_round_trip_and_the_memo() {
    let (w, mut conn) = world();
    let ids = |depot: i32| Request::query(parcels::table.filter(parcels::depot_id.eq(depot)).order(parcels::id).select(parcels::id));
    let batch = |conn: &Conn| {
        let (one, again, other, depot): (Vec<i32>, Vec<i32>, Vec<i32>, _) =
            identity_cache::batch(conn, (ids(1), ids(1), ids(2), Depot::request_by_id(1))).go()?;
        Ok((one, again, other, depot.is_some()))
    };
    assert_eq!(w.reads(&[3, 0], || batch(&conn)), (vec![1, 2], vec![1, 2], vec![3], true));
    let before = w.cache.stats();
    memoized(&mut conn, |conn| {
        w.reads(&[0, 0], || batch(conn));
        assert_eq!(w.cache.stats().since(&before).round_trips, 1);
        run(conn, "DELETE FROM parcels WHERE id = 1");
        assert_eq!(ids_in(conn, 1).unwrap(), [2]);
    });
}

#[test]
fn a_query_is_kept_in_the_process_if_all_of_its_tables_have_a_local_tier() {
    let tier = Local::new(10, Duration::from_secs(3600));
    let (w, mut conn) = World::on(&parcel_script(ENGINE), |builder| builder.local::<Parcel>(tier));
    let joined = parcels::table.inner_join(depots::table).count();
    w.reads(&[1, 0], || joined.fetch_cached_first::<i64>(&conn).go());
    assert_eq!(w.cache.stats().local_hits, 0);
    assert_eq!(w.reads(&[1, 0], || ids_in(&conn, 1)), [1, 2]);
    run(&mut conn, "DELETE FROM parcels WHERE id = 1");
    assert_eq!(w.reads(&[1, 0], || ids_in(&conn, 1)), [2]);
    assert_eq!(w.cache.stats().local_hits, 2);
}

#[test]
fn the_audit_finds_a_query_whose_expiry_never_came() {
    let (w, conn) = world();
    let audit = Audit::<Parcel>::new().settle(Duration::ZERO).repair(true);
    assert_eq!([1, 2].map(|depot| ids_in(&conn, depot).unwrap().len()), [2, 1]);
    w.db.run("DELETE FROM parcels WHERE id = 1");
    let report = audit.run(&conn).go().unwrap();
    assert_eq!((report.checked, report.stale.len()), (2, 1));
    assert_eq!(ids_in(&conn, 1).unwrap(), [2]);
}

#[test]
fn write_helpers_expire_queries_without_capture() {
    let (w, _) = world();
    let conn = w.conn_on(&Cache::in_memory());
    assert_eq!([1, 2].map(|depot| w.reads(&[1, 0], || ids_in(&conn, depot)).len()), [2, 1]);
    Parcel::update_and_expire(&conn, 1, parcels::depot_id.eq(2)).go().unwrap();
    assert_eq!([1, 2].map(|depot| ids_in(&conn, depot).unwrap()), [vec![2], vec![1, 3]]);
}
