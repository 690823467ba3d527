//! Cached queries on tables that have no model.

use std::time::Duration;

use identity_cache::capture::{self, Table};
use identity_cache_tests::eventually;

use super::super::world::*;

const SCRIPT: &str = "
    CREATE TABLE writers (id INTEGER PRIMARY KEY, nick VARCHAR(20) UNIQUE, token VARCHAR(20) UNIQUE, team INTEGER, karma INTEGER);
    CREATE TABLE essays (id INTEGER PRIMARY KEY, slug VARCHAR(20) UNIQUE, writer_id INTEGER,
      FOREIGN KEY (writer_id) REFERENCES writers (id) ON DELETE CASCADE);
    INSERT INTO writers VALUES (1, 'ada', 'hunter2', 1, 10), (2, 'bob', 'hunter3', 2, 20);
    INSERT INTO essays VALUES (1, 'one', 1), (2, 'two', 2)";

const KARMA: &str = "SELECT w.karma AS n FROM essays e JOIN writers w ON w.id = e.writer_id WHERE e.slug = 'one'";

fn name(w: &World, tables: impl IntoIterator<Item = impl Into<Table>>) -> identity_cache::Result<()> {
    capture::install_tables(&mut w.plain(), tables).go()
}

fn world() -> (World, Conn) {
    let (w, _) = World::on(SCRIPT, |builder| builder);
    name(&w, ["writers", "essays"]).unwrap();
    let conn = w.conn_on(&w.cache);
    (w, conn)
}

#[test]
fn a_query_is_pinned_to_the_tables_own_keys_and_to_those_that_are_named() {
    let (w, mut conn) = world();
    assert_eq!(w.reads(&[2, 0], || numbers(&conn, KARMA)), [10]);
    run(&mut conn, "UPDATE writers SET karma = 21 WHERE id = 2");
    w.reads(&[0], || numbers(&conn, KARMA));
    run(&mut conn, "UPDATE writers SET karma = 11 WHERE id = 1");
    assert_eq!(w.reads(&[1, 0], || numbers(&conn, KARMA)), [11]);
    assert_eq!(numbers(&conn, "SELECT id AS n FROM essays WHERE writer_id = 1").unwrap(), [1]);
    run(&mut conn, "DELETE FROM writers WHERE id = 1");
    assert!(numbers(&conn, "SELECT id AS n FROM essays WHERE writer_id = 1").unwrap().is_empty());

    let of_team = "SELECT id FROM writers WHERE team = 2";
    assert_eq!(explained(&conn, of_team), "cached until a write to `writers`");
    name(&w, [Table::new("writers").key(["team"])]).unwrap();
    assert_eq!(explained(&w.conn_on(&w.cache), of_team), "cached until a write to `writers` where team = 2");
}

#[test]
fn a_running_process_learns_of_a_table_and_of_a_secret_and_forgets_one() {
    let (w, conn) = World::on(SCRIPT, |builder| builder.check_interval(Duration::from_millis(100)));
    let shows = |sql: &str, text: &str| eventually(text, || explained(&conn, sql).contains(text));
    shows(KARMA, "install_tables");
    name(&w, ["writers", "essays"]).unwrap();
    shows(KARMA, "`writers` where id = 1");
    // This changes no trigger.
    name(&w, [Table::new("writers").secret(["karma"])]).unwrap();
    shows(KARMA, "secret");
    capture::uninstall_tables(&mut w.plain(), ["essays"]).go().unwrap();
    shows(KARMA, "install_tables");

    let recorded = w.db.recorded_changes();
    w.db.run("DELETE FROM essays");
    assert_eq!(w.db.recorded_changes(), recorded);
}

#[test]
fn a_secret_column_is_in_no_key_and_stays_secret_when_its_table_is_named_again() {
    let (w, _) = World::on(SCRIPT, |builder| builder);
    name(&w, [Table::new("writers").secret(["token"])]).unwrap();
    name(&w, ["writers"]).unwrap();
    let conn = w.conn_on(&w.cache);
    for sql in ["SELECT * FROM writers", "SELECT id FROM writers WHERE token = 'x'", "SELECT w.* FROM writers w", "SELECT id FROM (SELECT 'x' AS token) q JOIN writers USING (token)", "SELECT id FROM (SELECT 'x' AS n) q NATURAL JOIN writers"] {
        assert!(explained(&conn, sql).contains("secret"), "{sql}");
    }
    assert!(explained(&conn, "SELECT * FROM (SELECT id, nick FROM writers) w").starts_with("cached"));
    w.db.run("UPDATE writers SET karma = 0");
    let holding = |text: &str| {
        let spelled = hex::encode(text);
        w.db.numbers(&format!("SELECT count(*) FROM {} WHERE lower(new_keys) LIKE '%{spelled}%'", w.db.changes_table()))[0]
    };
    assert_eq!((holding("ada"), holding("hunter2")), (1, 0));
}

#[test]
fn what_cannot_be_named_is_refused_and_changes_nothing() {
    let (w, _) = World::on(&format!("{SCRIPT}; CREATE VIEW nicks AS SELECT nick FROM writers"), |builder| builder);
    let cases = [
        (Table::new("writer"), "no table `writer`"),
        (Table::new("writers'; DROP TABLE essays; --"), "no table"),
        (Table::new("a\0b"), "NUL"),
        (Table::new("nicks"), "is a view"),
        (Table::new("writers").secret(["tokn"]), "no column `tokn`"),
        (Table::new("writers").key(["tem"]), "no column `tem`"),
        (Table::new("writers").key([""; 0]), "has no column"),
        (Table::new("writers").secret(["token"]).key(["token"]), "it is secret"),
    ];
    for (table, cause) in cases {
        let error = name(&w, [Table::new("essays"), table]).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert!(explained(&w.conn_on(&w.cache), "SELECT 1 FROM essays").contains("install_tables"));
}

#[test]
fn install_prune_and_a_migration_file_keep_the_tables_and_take_up_new_keys() {
    let (w, _) = world();
    w.db.run("CREATE UNIQUE INDEX of_team ON writers (team, karma)");
    capture::install(&mut w.plain()).go().unwrap();
    capture::prune(&mut w.plain()).go().unwrap();
    let pinned = |w: &World| explained(&w.conn_on(&w.cache), "SELECT id FROM writers WHERE team = 1 AND karma = 10");
    assert_eq!(pinned(&w), "cached until a write to `writers` where karma = 10 and team = 1");

    let migration = capture::migration(&mut w.plain()).go().unwrap();
    capture::uninstall(&mut w.plain()).go().unwrap();
    w.db.run(&migration.up);
    assert!(pinned(&w).ends_with("team = 1"));
}

#[test]
fn a_named_table_that_loses_its_triggers_is_read_from_the_database_and_stops_no_process() {
    let (w, conn) = world();
    let ids = "SELECT id AS n FROM essays";
    assert_eq!(numbers(&conn, ids).unwrap().len(), 2);
    w.db.run("DROP TABLE essays; CREATE TABLE essays (id INTEGER PRIMARY KEY); INSERT INTO essays VALUES (7)");
    let conn = w.conn_on(&w.cache);
    assert_eq!(w.reads(&[1, 1], || numbers(&conn, ids)), [7]);
    capture::install(&mut w.plain()).go().unwrap();
    let conn = w.conn_on(&w.cache);
    run(&mut w.conn_on(&w.cache), "INSERT INTO essays VALUES (8)");
    assert_eq!(w.reads(&[1, 0], || numbers(&conn, ids)).len(), 2);
}

#[test]
fn a_table_with_a_model_can_be_named_too_and_named_again_after_a_pause() {
    let (w, _) = World::on(&crate::parcels::parcel_script(ENGINE), |builder| builder);
    let ids = "SELECT id AS n FROM remarks";
    name(&w, ["remarks"]).unwrap();
    let mut conn = w.conn_on(&w.cache);
    assert!(w.reads(&[1, 0], || numbers(&conn, ids)).is_empty());
    assert!(crate::parcels::Remark::fetch_by_id(&conn, 1).go().unwrap().is_none());

    capture::uninstall_tables(&mut w.plain(), ["remarks"]).go().unwrap();
    capture::prune(&mut w.plain()).go().unwrap();
    run(&mut conn, "INSERT INTO remarks VALUES (1)");
    assert!(crate::parcels::Remark::fetch_by_id(&conn, 1).go().unwrap().is_some());
    name(&w, ["remarks"]).unwrap();
    run(&mut conn, "DELETE FROM scans");
    assert_eq!(numbers(&w.conn_on(&w.cache), ids).unwrap(), [1]);
}

#[test]
fn a_temporary_table_does_not_pass_for_a_named_one() {
    let (w, conn) = world();
    let ids = "SELECT id AS n FROM essays";
    let mut plain = w.plain();
    plain.batch_execute("CREATE TEMPORARY TABLE essays (id INTEGER)").go().unwrap();
    let shadowed = Conn::new(plain, w.cache.clone()).go().unwrap();
    assert_eq!(numbers(&conn, ids).unwrap().len(), 2);
    // MySQL does not list a session's temporary tables.
    assert_eq!(numbers(&shadowed, ids).unwrap().is_empty(), ENGINE != Engine::Mysql);
}

#[test]
fn a_list_from_a_later_release_is_left_alone_and_no_query_is_cached_beside_it() {
    let (w, _) = World::on(&crate::parcels::parcel_script(ENGINE), |builder| builder);
    name(&w, ["remarks"]).unwrap();
    w.db.run("UPDATE identity_cache_plans SET body = replace(body, '\"format\":1', '\"format\":2') WHERE id = '+tables'");
    assert!(name(&w, ["scans"]).unwrap_err().to_string().contains("later release"));
    assert!(explained(&w.conn_on(&w.cache), "SELECT 1 FROM parcels").starts_with("not cached"));
}

#[test]
fn a_join_within_one_tenant_depends_on_its_rows_and_not_on_the_tenant() {
    let script = "CREATE TABLE firms (id INTEGER PRIMARY KEY);
        CREATE TABLE staff (id INTEGER PRIMARY KEY, firm INTEGER, FOREIGN KEY (firm) REFERENCES firms (id));
        CREATE TABLE requests (id INTEGER PRIMARY KEY, firm INTEGER, number INTEGER, owner INTEGER, UNIQUE (firm, number));
        CREATE TABLE replies (id INTEGER PRIMARY KEY, firm INTEGER, ticket INTEGER,
          FOREIGN KEY (firm) REFERENCES firms (id), FOREIGN KEY (ticket) REFERENCES requests (id));
        INSERT INTO requests VALUES (7, 1, 100, 5)";
    let (w, _) = World::on(script, |builder| builder);
    name(&w, ["staff", "requests", "replies"]).unwrap();
    let sql = "SELECT 1 FROM requests t JOIN staff s ON s.firm = t.firm AND s.id = t.owner
        LEFT JOIN replies r ON r.firm = t.firm AND r.ticket = t.id WHERE t.firm = 1 AND t.number = 100";
    let expected = "`replies` where ticket = 7, or to `requests` where firm = 1 and number = 100, or to `staff` where id = 5";
    assert_eq!(explained(&w.conn_on(&w.cache), sql), format!("cached until a write to {expected}"));
}
