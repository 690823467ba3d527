//! Models that select more than their fields' columns, or from more than their table.

use super::world::*;

#[test]
fn structs_that_select_different_columns_under_one_name_share_nothing() {
    let (w, conn) = World::new();
    assert_eq!(w.reads(&[1, 0], || PrivateContact::fetch(&conn, 1).go()).contact, "ada@x");
    assert_eq!(w.reads(&[1, 0], || PublicContact::fetch(&conn, 1).go()).contact, "Ada");
}

#[test]
fn an_expression_of_the_row_alone_is_cached() {
    let (w, mut conn) = World::new();
    let read = |conn: &Conn| w.reads(&[1, 0], || Derived::fetch(conn, 1).go()).into_owned();
    assert_eq!(read(&conn), Derived { id: 1, shout: "Ada!".into(), whisper: "ada".into(), is_live: true });
    run(&mut conn, "UPDATE accounts SET name = 'Eve', deleted_at = 1");
    assert_eq!(read(&conn), Derived { id: 1, shout: "Eve!".into(), whisper: "eve".into(), is_live: false });
}

#[test]
fn an_expression_that_reads_another_table_or_the_clock_is_not_cached() {
    let (w, mut conn) = World::new();
    let warnings = logs::warnings(|| {
        assert_eq!(w.reads(&[1, 1], || WithTeamName::fetch(&conn, 1).go()).team_name, "Red");
        run(&mut conn, "UPDATE teams SET name = 'Green'");
        assert_eq!(w.reads(&[2, 2], || TeamOfNamed::fetch(&conn, 1).go()).members()[0].team_name, "Green");
        w.reads(&[1, 1], || WithClock::fetch(&conn, 1).go());
    });
    assert_eq!(warnings.len(), 2, "{warnings:?}");
    assert!(warnings[0].contains("its field `team_name` has a subquery"), "{warnings:?}");
    assert!(warnings[1].contains("its field `is_due` uses `CURRENT_DATE`"), "{warnings:?}");
    let stats = w.cache.stats();
    assert_eq!((stats.uncached_models, stats.bypasses, stats.fills), (3, 6, 0));
}

#[test]
fn the_filter_and_order_of_a_base_query_hold_for_rows_indexes_and_associations() {
    let (w, mut conn) = World::new();
    assert!(w.reads(&[1, 0], || LiveAccount::fetch_by_id(&conn, 2).go()).is_none());
    assert_eq!(ids!(w.reads(&[1, 0], || LiveAccount::fetch_multi(&conn, [1, 2, 3]).go())), [1, 3]);
    let named = |conn: &Conn| w.reads(&[1, 0], || LiveAccount::fetch_multi_id_by_name(conn, ["Ada", "Bob"]).go());
    let members = |conn: &Conn| ids!(w.reads(&[3, 0], || Team::fetch(conn, 1).go()).members());
    assert_eq!(named(&conn), [("Ada".into(), vec![3, 1]), ("Bob".into(), vec![])]);
    assert_eq!(members(&conn), [1]);

    run(&mut conn, "UPDATE accounts SET revoked = FALSE WHERE id = 2; UPDATE accounts SET email = 'z@x' WHERE id = 1");
    assert_eq!(named(&conn), [("Ada".into(), vec![1, 3]), ("Bob".into(), vec![2])]);
    let query = LiveAccount::query().filter(accounts::team_id.eq(1));
    assert_eq!(members(&conn), ids!(query.load(&mut w.plain()).go().unwrap()));

    let revoked = LiveAccount::update_and_expire(&conn, 2, accounts::revoked.eq(true)).go().unwrap();
    assert_eq!((revoked.id, LiveAccount::fetch_by_id(&conn, 2).go().unwrap()), (2, None));
}

#[test]
fn a_base_query_with_a_join_is_read_from_the_database() {
    let (w, conn) = World::new();
    let warnings = logs::warnings(|| {
        let loaded = Joined::query().filter(accounts::name.eq("Ada")).order(accounts::id).load(&mut w.plain()).go().unwrap();
        let fetched = w.reads(&[1, 1], || Joined::fetch_multi_by_name(&conn, ["Ada", "Nobody"]).go());
        assert_eq!(fetched.into_iter().map(|record| record.into_owned()).collect::<Vec<_>>(), loaded);
        assert_eq!(w.reads(&[1, 1], || Joined::fetch(&conn, 3).go()).team_name, "Blue");
        assert_eq!(Joined::update_and_expire(&conn, 3, accounts::team_id.eq(1)).go().unwrap().team_name, "Red");
        let new = (accounts::id.eq(4), accounts::team_id.eq(2), accounts::name.eq("Di"), accounts::email.eq("di@x"));
        assert_eq!(Joined::insert_and_expire(&conn, new).go().unwrap().team_name, "Blue");
    });
    assert!(matches!(&warnings[..], [one] if one.contains("`base_query` reads another table")), "{warnings:?}");
    let counts = w.reads(&[2, 2], || Headcount::fetch_multi(&conn, [2, 1]).go());
    assert_eq!([counts[0].members, counts[1].members], [1, 3]);
}

#[test]
fn a_view_is_read_from_the_database_and_stops_nothing_else() {
    let (w, _) = World::new();
    for cache in [w.cache.clone(), Cache::in_memory()] {
        let mut conn = w.conn_on(&cache);
        run(&mut conn, "UPDATE accounts SET name = 'Ada' WHERE id = 1");
        assert_eq!(w.reads(&[1, 1], || RosterLine::fetch(&conn, 1).go()).name, "Ada");
        run(&mut conn, "UPDATE accounts SET name = 'Eve' WHERE id = 1");
        assert_eq!(w.reads(&[1, 1], || RosterLine::fetch(&conn, 1).go()).name, "Eve");
        w.reads(&[1, 0], || Account::fetch(&conn, 1).go());
        assert_eq!(cache.stats().uncached_tables, 1);
    }
}
