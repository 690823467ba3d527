//! The change log: what triggers write to it, how readers follow it, and how it is kept small.

use super::support::*;
use crate::attached::support::sleepy;

/// A write that changes nothing, and has its connection read the log.
pub(super) const NUDGE: &str = "UPDATE seos SET words = words";

/// Trims a PostgreSQL log as if a minute had passed.
fn trim(db: &Database) {
    db.run(
        "UPDATE identity_cache_log_state SET trimmed = trimmed - interval '61 seconds'; SELECT identity_cache_trim()",
    );
}

fn whole_tables(db: &Database) -> i64 {
    db.numbers("SELECT count(*) FROM identity_cache_log WHERE plan <> '' AND old_keys IS NULL AND new_keys IS NULL")[0]
}

pub(super) fn is_hit<C: Driver>(conn: &CachedConnection<C>) -> bool
where
    Employee: identity_cache::bounds::Load<C::Backend>,
{
    let hits = conn.cache().stats().hits;
    Employee::fetch(conn, 5).unwrap();
    conn.cache().stats().hits > hits
}

#[test]
fn a_statement_is_one_row_and_past_a_thousand_rows_only_names_its_table() {
    let db = captured(Engine::Postgres);
    let mut conn: Pg = connect(&db, &sleepy().build().unwrap());
    let likes = |conn: &Pg| Like::fetch_id_by_variant_id(conn, 2).unwrap().len();
    assert_eq!((likes(&conn), is_hit(&conn)), (0, false));
    conn.run("DELETE FROM likes WHERE id = 404");
    assert_eq!(db.recorded_changes(), 0);

    conn.run(&format!("INSERT INTO likes (variant_id) SELECT 2 FROM {}", db.series(1000)));
    assert_eq!((db.recorded_changes(), whole_tables(&db), likes(&conn)), (1, 0, 1000));
    conn.run("UPDATE likes SET variant_id = 2");
    assert_eq!((db.recorded_changes(), whole_tables(&db), likes(&conn)), (2, 1, 1003));
    assert!(is_hit(&conn));
}

#[test]
fn row_triggers_record_what_statement_triggers_miss_and_stop_at_a_thousand_rows() {
    for (setup, session, table) in [
        ("PARTITION BY RANGE (id); CREATE TABLE part PARTITION OF likes DEFAULT", "SELECT 1", "part"),
        (
            "; CREATE TABLE every (LIKE likes) PARTITION BY RANGE (id); ALTER TABLE every ATTACH PARTITION likes DEFAULT",
            "SELECT 1",
            "every",
        ),
        ("", "SET session_replication_role = replica", "likes"),
    ] {
        let db = Database::empty(Engine::Postgres);
        db.run(&format!("CREATE TABLE likes (id int PRIMARY KEY, variant_id int) {setup}"));
        db.install_capture();
        let (mut conn, _) = probed::<PgConnection>(&db.url, &sleepy().build().unwrap(), session);
        let likes = |conn: &Pg| Like::fetch_id_by_variant_id(conn, 2).unwrap().len();
        assert_eq!(likes(&conn), 0);
        conn.run(&format!("INSERT INTO {table} VALUES (-1, 2), (-2, 2)"));
        assert_eq!((db.recorded_changes(), whole_tables(&db), likes(&conn)), (2, 0, 2), "{table}");

        // The row that stands for the rest is rolled back with the count.
        let insert = format!("INSERT INTO {table} SELECT n, 1 + n / 1500 FROM {}", db.series(1500));
        conn.run(&format!("BEGIN; SAVEPOINT a; {insert}; ROLLBACK TO a; {insert}; COMMIT"));
        assert_eq!((db.recorded_changes(), whole_tables(&db), likes(&conn)), (1003, 1, 3), "{table}");
    }
}

#[test]
fn a_transaction_that_commits_after_a_later_one_is_read_once() {
    read_a_late_commit::<PgConnection>(Engine::Postgres);
    read_a_late_commit::<MysqlConnection>(Engine::Mysql);
}

fn read_a_late_commit<C: Driver + Talk>(engine: Engine)
where
    User: identity_cache::bounds::Load<C::Backend>,
    CachedConnection<C>: Talk,
{
    let db = captured(engine);
    let (mut conn, probe) = probed::<C>(&db.url, &sleepy().build().unwrap(), "SELECT 1");
    let mut slow: C = plain(&db);
    slow.run("BEGIN; SAVEPOINT a; UPDATE users SET score = 1 WHERE id = 1; RELEASE SAVEPOINT a");
    conn.run(NUDGE);
    assert_eq!(score(&conn), 0);
    slow.run("COMMIT");
    conn.run(NUDGE);
    assert_eq!(score(&conn), 1);
    conn.run(NUDGE);
    assert_eq!(counting(&probe, || score(&conn)), (1, 0));
}

#[test]
fn each_store_follows_the_log_by_itself_and_goes_on_where_it_stopped() {
    for_each_engine!(|engine, C| {
        let db = captured(engine);
        let stores = [Map::default(), Map::default()];
        let start = |store: &Map| {
            pool_of_one::<C>(&db.url, &capturing().custom_store(store.clone()).build().unwrap(), engine.setup())
        };
        let pools = stores.each_ref().map(start);
        assert_eq!(pools.each_ref().map(score), [0, 0]);
        assert_eq!(pools.each_ref().map(|pool| Employee::fetch(pool, 5).unwrap().id), [5, 5]);
        db.run("UPDATE users SET score = 1");
        eventually("both are expired", || pools.each_ref().map(score) == [1, 1]);

        let [_running, stopped] = pools;
        drop(stopped);
        db.run("UPDATE users SET score = 2");
        let restarted = start(&stores[1]);
        eventually("it catches up", || score(&restarted) == 2);
        assert!(is_hit(&*restarted.get().unwrap()));
    });
}

#[test]
fn a_store_that_has_lost_its_cursor_is_cleared() {
    for_each_engine!(|engine, C| {
        let (db, store) = (captured(engine), Map::default());
        assert_eq!([(); 2].map(|()| score_in_new_process::<C>(&db.url, &store)), [(0, false), (0, true)]);
        db.run("UPDATE users SET score = 1");
        store.items.lock().unwrap().retain(|key, _| !key.starts_with("ic:~log:"));
        assert_eq!([(); 2].map(|()| score_in_new_process::<C>(&db.url, &store)), [(1, false), (1, true)]);
    });
}

#[test]
fn a_change_of_an_unknown_plan_or_with_unreadable_keys_loses_no_expiry() {
    for_each_engine!(|engine, C| {
        let db = captured(engine);
        let mut conn = connect::<C>(&db, &sleepy().build().unwrap());
        for (next, damage, keeps_others) in
            [(1, "new_keys = 'i1;garbage'", true), (2, "plan = 'a later release'", false)]
        {
            assert_eq!((score(&conn), is_hit(&conn) || is_hit(&conn)), (next - 1, true));
            db.run(&format!(
                "UPDATE users SET score = {next}; UPDATE {} SET {damage} WHERE old_keys IS NOT NULL",
                db.changes_table()
            ));
            conn.run(NUDGE);
            assert_eq!((score(&conn), is_hit(&conn)), (next, keeps_others), "{damage}");
        }
    });
}

#[test]
fn old_rows_go_beside_a_long_transaction_and_leave_no_dead_space() {
    let db = captured(Engine::Postgres);
    let mut conn: Pg = connect(&db, &sleepy().build().unwrap());
    let mut long: PgConnection = plain(&db);
    long.run("BEGIN ISOLATION LEVEL REPEATABLE READ; UPDATE users SET score = 1 WHERE id = 1");
    assert_eq!((score(&conn), is_hit(&conn)), (0, false));
    for _ in 0..20 {
        trim(&db);
        conn.run(NUDGE);
    }
    assert!(db.recorded_changes() <= 12, "{} rows are left", db.recorded_changes());

    long.run("COMMIT");
    trim(&db);
    conn.run(NUDGE);
    assert_eq!((score(&conn), is_hit(&conn)), (1, true));
    (0..9).for_each(|_| trim(&db));
    let bytes =
        "SELECT sum(pg_relation_size(inhrelid)) FROM pg_inherits WHERE inhparent = 'identity_cache_log'::regclass";
    assert_eq!(db.numbers(bytes), [0]);
}

#[test]
fn no_write_waits_for_a_trim() {
    let db = captured(Engine::Postgres);
    let (mut trimmer, mut writer): (PgConnection, PgConnection) = (plain(&db), plain(&db));
    writer.run("SET lock_timeout = '1s'");
    let mut truncations = 0;
    for _ in 0..8 {
        trimmer.run("BEGIN; UPDATE identity_cache_log_state SET trimmed = trimmed - interval '61 seconds'; SELECT identity_cache_trim()");
        let locks = "SELECT mode AS v FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'relation'";
        truncations += usize::from(trimmer.ask(locks).contains("AccessExclusiveLock"));
        writer.run(NUDGE);
        trimmer.run("COMMIT");
    }
    assert!(truncations > 0);
}

#[test]
fn a_script_that_resets_every_sequence_loses_no_write() {
    let db = captured(Engine::Postgres);
    let mut conn: Pg = connect(&db, &sleepy().build().unwrap());
    assert_eq!(score(&conn), 0);
    db.run("SELECT setval('identity_cache_log_lease', 1); UPDATE users SET score = 1");
    conn.run(NUDGE);
    assert_eq!(score(&conn), 1);
}

#[test]
fn a_process_with_a_store_of_its_own_for_one_table_skips_no_change() {
    let (db, store) = (captured(Engine::Postgres), Map::default());
    let mut own: Pg =
        connect(&db, &sleepy().custom_store(store.clone()).model_store::<User>("memory://").build().unwrap());
    let mut other: Pg = connect(&db, &sleepy().custom_store(store.clone()).build().unwrap());
    assert_eq!(score(&own), 0);
    db.run("UPDATE users SET score = 1");
    for _ in 0..9 {
        trim(&db);
        other.run(NUDGE);
    }
    let posted = || {
        store
            .items
            .lock()
            .unwrap()
            .iter()
            .find(|(key, _)| key.starts_with("ic:~log:"))
            .map(|(_, cursor)| cursor.clone())
    };
    let earlier = posted();
    eventually("the other process posts its cursor", || {
        other.run(NUDGE);
        posted() != earlier
    });
    own.run(NUDGE);
    assert_eq!(score(&own), 1);
}

#[test]
fn on_sqlite_a_write_finds_the_rows_in_its_way_by_their_indexes() {
    let db = captured(Engine::Sqlite);
    let mut conn: SqliteConnection = plain(&db);
    let trigger = conn.ask("SELECT sql AS v FROM sqlite_master WHERE sql LIKE '%BEFORE INSERT ON `users`%'");
    let search = trigger[trigger.find("SELECT").unwrap()..]
        .trim_end_matches(";\nEND")
        .replace("NEW.`id`", "1")
        .replace("NEW.`email`", "'a'");
    #[derive(QueryableByName)]
    struct Step {
        #[diesel(sql_type = diesel::sql_types::Text)]
        detail: String,
    }
    let steps = diesel::sql_query(format!("EXPLAIN QUERY PLAN {search}")).load::<Step>(&mut conn).unwrap();
    assert_eq!(steps.iter().filter(|step| step.detail.starts_with("SEARCH")).count(), 2);
}

#[test]
fn a_reader_keeps_its_entries_through_trims_unless_it_falls_behind_them() {
    let db = captured(Engine::Postgres);
    let mut conn: Pg = connect(&db, &sleepy().build().unwrap());
    is_hit(&conn);
    for next in 1..5 {
        assert_eq!(score(&conn), next - 1);
        db.run(&format!("UPDATE users SET score = {next}"));
        trim(&db);
        conn.run(NUDGE);
        assert_eq!((score(&conn), is_hit(&conn)), (next, true));
    }
    db.run("UPDATE users SET score = 9");
    (0..9).for_each(|_| trim(&db));
    assert_eq!(db.recorded_changes(), 0);
    let warnings = logs::warnings(|| conn.run(NUDGE));
    assert!(matches!(&warnings[..], [only] if only.contains("missing from the log")), "{warnings:?}");
    assert_eq!((score(&conn), is_hit(&conn)), (9, false));
}

#[test]
fn with_nobody_reading_nothing_is_recorded_and_a_reader_that_returns_loses_no_write() {
    let db = captured(Engine::Postgres);
    let mut conn: Pg = connect(&db, &sleepy().build().unwrap());
    assert_eq!(score(&conn), 0);
    db.run(
        "UPDATE identity_cache_log_state SET trimmed = trimmed - interval '11 minutes';
         SELECT setval('identity_cache_log_lease', pg_sequence_last_value('identity_cache_log_lease') - 4 * 660)",
    );
    db.run("UPDATE users SET score = 1");
    let mut slow: PgConnection = plain(&db);
    slow.run("BEGIN; UPDATE users SET score = 2");
    assert_eq!(db.recorded_changes(), 0);

    conn.run(NUDGE);
    assert_eq!(score(&conn), 1);
    conn.run(NUDGE);
    assert_eq!(score(&conn), 1);
    slow.run("COMMIT");
    conn.run(NUDGE);
    assert_eq!((score(&conn), is_hit(&conn)), (2, false));
    conn.run("UPDATE users SET score = 3");
    assert_eq!((score(&conn), is_hit(&conn)), (3, true));
}

#[test]
fn a_backlog_of_small_writes_expires_its_own_table_only() {
    for_each_engine!(|engine, C| {
        let db = captured(engine);
        let mut conn = connect::<C>(&db, &sleepy().build().unwrap());
        let is_liked = |conn: &CachedConnection<C>| [100, 30_099].map(|id| Like::fetch_exists(conn, id).unwrap());
        assert_eq!((is_liked(&conn), is_hit(&conn), score(&conn)), ([false; 2], false, 0));
        db.run("UPDATE users SET score = 1");
        for batch in 0..30 {
            db.run(&format!("INSERT INTO likes SELECT 99 + {batch} * 1000 + n, 2 FROM {}", db.series(1000)));
        }
        assert!(engine == Engine::Mysql || db.recorded_changes() < 11_010);
        conn.run(NUDGE);
        assert_eq!((is_liked(&conn), is_hit(&conn), score(&conn)), ([true; 2], true, 1));
        assert!(conn.cache().stats().expiries_sent < 200, "{:?}", conn.cache().stats());
    });
}

#[test]
fn trimming_sqlites_log_does_not_show_to_the_writer() {
    let db = captured(Engine::Sqlite);
    let mut conn: SqliteConnection = plain(&db);
    conn.run(&format!("INSERT OR ROLLBACK INTO likes (variant_id) SELECT 1 FROM {}", db.series(12_500)));
    assert_eq!(conn.ask("SELECT changes() || ' ' || last_insert_rowid() AS v"), "12500 12503");
    assert_eq!(whole_tables(&db), 1);
}

#[test]
fn a_sqlite_file_that_is_restored_and_written_past_the_cursor_is_noticed() {
    let db = captured(Engine::Sqlite);
    let mut conn: Sqlite = connect(&db, &sleepy().build().unwrap());
    let backup = format!("{}.backup", db.url);
    db.run_in_client(&format!(".backup {backup}"));
    conn.run("UPDATE users SET score = 1");
    assert_eq!(score(&conn), 1);
    db.run_in_client(&format!(".restore {backup}"));
    db.run("UPDATE likes SET variant_id = 2");
    conn.run(NUDGE);
    assert_eq!(score(&conn), 0);
}

#[test]
fn writers_that_commit_together_each_see_their_own_write() {
    for_each_engine!(|engine, C| {
        let db = captured(engine);
        let cache = capturing().build().unwrap();
        std::thread::scope(|scope| {
            for id in 1..=5 {
                let mut conn = connect::<C>(&db, &cache);
                scope.spawn(move || {
                    for name in (0..100).map(|round| round.to_string()) {
                        let rename = diesel::update(employees::table.find(id)).set(employees::name.eq(&name));
                        rename.execute(&mut conn).unwrap();
                        assert_eq!(Employee::fetch(&conn, id).unwrap().name, name);
                    }
                });
            }
        });
    });
}
