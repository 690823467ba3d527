use diesel_migrations::{EmbeddedMigrations, MigrationHarness, embed_migrations};

use crate::support::*;

fn score(conn: &Sqlite) -> i32 {
    User::fetch(conn, 1).unwrap().score
}

fn set_score(conn: &mut Sqlite, score: i32) -> identity_cache::Result<()> {
    diesel::update(users::table.find(1)).set(users::score.eq(score)).execute(conn)?;
    User::expire_by_id(conn, 1)
}

#[test]
fn its_own_kinds_of_transaction_expire_after_their_commit() {
    let (db, mut conn) = sqlite(&Cache::in_memory());
    let other = connect(&db, conn.cache());
    assert_eq!(conn.immediate_transaction(|conn| set_score(conn, 1).map(|()| score(&other))).unwrap(), 0);
    assert_eq!(conn.exclusive_transaction(|conn| set_score(conn, 2).map(|()| score(&other))).unwrap(), 1);
    conn.batch_execute("SAVEPOINT outermost").unwrap();
    set_score(&mut conn, 3).unwrap();
    assert_eq!((score(&conn), score(&other)), (3, 2));
    conn.batch_execute("RELEASE outermost").unwrap();
    assert_eq!(score(&other), 3);
}

#[test]
fn the_end_of_a_triggers_body_is_no_commit() {
    let (db, mut conn) = sqlite(&Cache::in_memory());
    let other = connect(&db, conn.cache());
    conn.transaction(|conn| {
        set_score(conn, 1)?;
        conn.batch_execute("CREATE TRIGGER t AFTER DELETE ON shops BEGIN DELETE FROM notes; END")?;
        assert_eq!((score(conn), score(&other)), (1, 0));
        Ok::<_, Error>(())
    })
    .unwrap();
    assert_eq!(score(&other), 1);
}

#[test]
fn a_transaction_that_the_database_rolled_back_is_over() {
    let (_db, mut conn) = sqlite(&Cache::in_memory());
    let failed =
        conn.transaction(|conn| diesel::sql_query("INSERT OR ROLLBACK INTO users (email) VALUES ('a')").execute(conn));
    assert!(failed.is_err());
    score(&conn);
    set_score(&mut conn, 1).unwrap();
    assert_eq!((score(&conn), score(&conn), conn.cache().stats().hits), (1, 1, 1));
}

#[test]
fn batch_inserts_and_migrations_run_through_it() {
    const MIGRATIONS: EmbeddedMigrations = embed_migrations!("../migrations/sqlite");
    let db = Database::empty(Engine::Sqlite);
    let mut conn: Sqlite = connect(&db, &Cache::in_memory());
    conn.run_pending_migrations(MIGRATIONS).unwrap();
    let rows = [Some(shops::id.eq(7)), None].map(|id| (id, shops::name.eq("New")));
    assert_eq!(diesel::insert_into(shops::table).values(&rows).execute(&mut conn), Ok(2));
    assert_eq!(db.numbers("SELECT id FROM shops"), [1, 7, 8]);
}

#[test]
fn a_replacement_through_an_index_on_an_expression_is_expired() {
    let db = Database::seeded(Engine::Sqlite);
    db.run("CREATE UNIQUE INDEX lowered ON users (lower(email))");
    db.install_capture();
    let mut conn: Sqlite = connect(&db, &Cache::builder().capture(true).build().unwrap());
    assert!(User::fetch_exists(&conn, 1).unwrap());
    conn.batch_execute("REPLACE INTO users (email) VALUES ('A')").unwrap();
    assert!(!User::fetch_exists(&conn, 1).unwrap());
}

#[test]
fn a_missing_column_is_refused_by_name() {
    let refusal = |sql| {
        let db = Database::empty(Engine::Sqlite);
        db.run(sql);
        identity_cache::capture::install(&mut SqliteConnection::establish(&db.url).unwrap()).unwrap_err().to_string()
    };
    assert!(refusal("CREATE TABLE likes (id INTEGER)").contains("it has no column `variant_id`"));
}

#[test]
fn releasing_a_savepoint_that_a_script_made_commits() {
    let (db, mut conn) = sqlite(&Cache::in_memory());
    let reader: Sqlite = connect(&db, conn.cache());
    score(&reader);
    conn.batch_execute("SAVEPOINT outer_one; SELECT 1").unwrap();
    set_score(&mut conn, 77).unwrap();
    conn.batch_execute("RELEASE outer_one").unwrap();
    assert_eq!(score(&reader), 77);
}

#[test]
fn a_partial_unique_index_displaces_only_the_rows_that_are_in_it() {
    let db = Database::seeded(Engine::Sqlite);
    db.run("CREATE UNIQUE INDEX live ON variants (sku) WHERE active");
    db.install_capture();
    let mut conn: Sqlite = connect(&db, &Cache::builder().capture(true).build().unwrap());
    db.run("INSERT INTO variants (id, sku, active) VALUES (7, 'x', FALSE), (8, 'x', FALSE), (9, 'x', TRUE)");
    assert_eq!(db.recorded_changes(), 3);
    conn.batch_execute("DELETE FROM seos").unwrap();
    assert!(Variant::fetch_exists(&conn, 9).unwrap());
    conn.batch_execute("UPDATE OR REPLACE variants SET active = TRUE WHERE id = 7").unwrap();
    assert!(!Variant::fetch_exists(&conn, 9).unwrap());
}

#[test]
fn outbox_rows_that_cannot_be_deleted_are_reported() {
    let db = Database::seeded(Engine::Sqlite);
    db.install_outbox();
    let cache = Cache::builder().capture(true).build().unwrap();
    let conn = connect(&db, &cache);
    score(&conn);
    db.run(
        "CREATE TRIGGER refuse BEFORE DELETE ON identity_cache_outbox BEGIN SELECT RAISE(ABORT, 'no'); END;
         UPDATE users SET score = 1 WHERE id = 1",
    );
    let _relay = identity_cache::capture::Relay::start::<SqliteConnection>(&cache, &db.url).unwrap();
    eventually("the relay reports it", || cache.stats().relay_errors > 0 && cache.stats().relay_backlog == 1);
    assert_eq!(score(&conn), 1);
}

#[test]
fn a_row_that_replace_displaces_by_a_default_is_expired() {
    let indexes = [
        "CREATE UNIQUE INDEX one ON users (status)",
        "CREATE UNIQUE INDEX one ON users (upper(status))",
        "CREATE UNIQUE INDEX one ON users (score) WHERE status = 'new'",
        "ALTER TABLE users ADD loud AS (upper(status)); CREATE UNIQUE INDEX one ON users (loud)",
    ];
    let writes = [
        "INSERT OR REPLACE INTO users (email, status) VALUES ('d', NULL)",
        "UPDATE OR REPLACE users SET status = NULL WHERE id = 3",
    ];
    for (index, write) in indexes.iter().flat_map(|index| writes.map(|write| (index, write))) {
        let db = Database::seeded(Engine::Sqlite);
        db.run(&format!("UPDATE users SET status = 'old' WHERE id = 3; {index}"));
        db.install_capture();
        let mut conn: Sqlite = connect(&db, &Cache::builder().capture(true).build().unwrap());
        assert!(User::fetch_exists(&conn, 1).unwrap());
        conn.batch_execute(write).unwrap();
        assert!(!User::fetch_exists(&conn, 1).unwrap(), "{index}; {write}");
    }
}
