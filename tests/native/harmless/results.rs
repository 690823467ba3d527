//! What a statement returns, and what the session says of it afterwards.

use super::support::*;

#[test]
fn lastval_is_that_of_the_applications_sequence() {
    let db = captured(Engine::Postgres);
    let mut conn: Pg = connect(&db, &capturing().build().unwrap());
    conn.run("UPDATE users SET score = 1");
    assert!(conn.try_ask("SELECT lastval()::text AS v").unwrap_err().to_string().contains("not yet defined"));
    conn.run("INSERT INTO shops (name) VALUES ('C')");
    assert_eq!(conn.ask("SELECT lastval()::text AS v"), "3");
}

#[derive(Debug, PartialEq, QueryableByName)]
struct Warning {
    #[diesel(sql_type = diesel::sql_types::Text, column_name = "Level")]
    level: String,
    #[diesel(sql_type = diesel::sql_types::Unsigned<diesel::sql_types::Integer>, column_name = "Code")]
    code: u32,
    #[diesel(sql_type = diesel::sql_types::Text, column_name = "Message")]
    message: String,
}

#[test]
fn row_counts_and_warnings_are_those_of_the_applications_statement() {
    use diesel::dsl::sql;
    use diesel::sql_types::BigInt;
    diesel::define_sql_function!(fn row_count() -> BigInt);

    let db = captured(Engine::Mysql);
    let mut conn: Mysql = connect(&db, &capturing().build().unwrap());
    conn.ask("SELECT SQL_CALC_FOUND_ROWS name AS v FROM employees LIMIT 1");
    conn.run("UPDATE users SET score = 1");
    assert_eq!(diesel::select(sql::<BigInt>("found_rows()")).get_result(&mut conn), Ok(5i64));
    diesel::update(users::table).set(users::score.eq(2)).execute(&mut conn).unwrap();
    assert_eq!(diesel::select(row_count()).get_result(&mut conn), Ok(2i64));
    diesel::delete(likes::table).execute(&mut conn).unwrap();
    diesel::sql_query("SET @deleted = ROW_COUNT()").execute(&mut conn).unwrap();
    assert_eq!(conn.ask("SELECT CONCAT(@deleted) AS v"), "3");

    conn.run("INSERT IGNORE INTO users (email) VALUES ('a'), ('c'), ('new')");
    let duplicate = |email| Warning {
        level: "Warning".into(),
        code: 1062,
        message: format!("Duplicate entry '{email}' for key 'email'"),
    };
    assert_eq!(diesel::sql_query("SHOW WARNINGS").load(&mut conn), Ok(vec![duplicate('a'), duplicate('c')]));
    assert_eq!(conn.ask("SELECT CONCAT(@@warning_count, ' ', @@session.error_count) AS v"), "2 0");
    conn.ask("SELECT name AS v FROM shops");
    assert_eq!(diesel::sql_query("SHOW WARNINGS").load::<Warning>(&mut conn), Ok(vec![]));
}

#[test]
fn a_wrapped_connection_counts_mysqls_warnings_and_rows_as_a_plain_one_does() {
    fn counts<C: Talk + Connection<Backend = diesel::mysql::Mysql> + diesel::connection::LoadConnection>(
        conn: &mut C,
    ) -> Vec<String> {
        // MySQL 8 prepares no statement that asks for it.
        let warnings = |conn: &mut C| {
            conn.run("SET @seen = @@warning_count");
            conn.ask("SELECT CONCAT(@seen) AS v")
        };
        let mut counts = Vec::new();
        for score in 1..3 {
            diesel::insert_or_ignore_into(users::table).values(users::email.eq("a")).execute(conn).unwrap();
            counts.extend([warnings(conn), warnings(conn)]);
            conn.run("INSERT IGNORE INTO users (email) VALUES ('a'), ('c')");
            counts.push(warnings(conn));
            diesel::update(users::table).set(users::score.eq(score)).execute(conn).unwrap();
            counts.push(conn.ask("SELECT CONCAT(ROW_COUNT()) AS v"));
        }
        counts
    }

    let expected = counts(&mut plain::<MysqlConnection>(&Database::seeded(Engine::Mysql)));
    assert_ne!(expected[0], "0");
    assert_eq!(counts(&mut plain::<MysqlConnection>(&captured(Engine::Mysql))), expected);
    let db = captured(Engine::Mysql);
    assert_eq!(counts(&mut connect::<MysqlConnection>(&db, &capturing().build().unwrap())), expected);
}

#[test]
fn sqlites_count_of_changes_outlasts_the_deleting_of_outbox_rows() {
    let db = with_outbox(Engine::Sqlite);
    let mut conn: Sqlite = connect(&db, &capturing().build().unwrap());
    conn.run(&format!("INSERT INTO likes (variant_id) SELECT 1 FROM {}", db.series(200)));
    conn.run("DELETE FROM likes WHERE id = 1");
    conn.run(&format!("INSERT INTO likes (variant_id) SELECT 1 FROM {}", db.series(300)));
    assert_eq!(db.outbox_rows(), 0);
    conn.ask("SELECT name AS v FROM shops");
    assert_eq!(conn.ask("SELECT changes() || ' ' || last_insert_rowid() AS v"), "300 503");
}

#[test]
fn nothing_of_ours_starts_a_transactions_snapshot() {
    let db = captured(Engine::Mysql);
    db.run("CREATE PROCEDURE idle() BEGIN END");
    let cache = capturing().build().unwrap();
    let reader: Mysql = connect(&db, &cache);
    let openings: [&[&str]; 6] = [
        &["BEGIN", "SET innodb_lock_wait_timeout = 5"],
        &["BEGIN", "CALL idle()"],
        &["BEGIN", "UPDATE users SET score = score + 1", "COMMIT AND CHAIN"],
        &["BEGIN; UPDATE users SET score = score + 1; COMMIT; BEGIN"],
        &["SET autocommit = 0", "UPDATE users SET score = score + 1", "COMMIT"],
        &["SET completion_type = 'CHAIN'", "BEGIN", "UPDATE users SET score = score + 1", "COMMIT"],
    ];
    for (nth, opening) in openings.iter().enumerate() {
        let mut conn: Mysql = connect(&db, &cache);
        let hits = |reader: &Mysql| (Like::fetch(reader, 1).unwrap(), score(reader), cache.stats().hits).2;
        hits(&reader);
        opening.iter().for_each(|statement| conn.run(statement));
        let before = cache.stats().hits;
        assert!(hits(&reader) > before, "{opening:?} dropped the namespace");
        assert_eq!([i64::from(score(&reader))], db.numbers("SELECT score FROM users WHERE id = 1")[..], "{opening:?}");
        db.run(&format!("UPDATE seos SET words = '{nth}'"));
        assert_eq!(conn.ask("SELECT words AS v FROM seos"), nth.to_string(), "{opening:?}");
    }
}

#[test]
fn a_transaction_that_follows_a_commit_at_once_can_still_choose_its_isolation() {
    let db = captured(Engine::Postgres);
    let cache = capturing().build().unwrap();
    let (mut conn, reader): (Pg, Pg) = (connect(&db, &cache), connect(&db, &cache));
    score(&reader);
    conn.run("BEGIN; UPDATE users SET score = 1; COMMIT AND CHAIN");
    assert_eq!(score(&reader), 1);
    conn.run("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; UPDATE users SET score = 2; COMMIT; BEGIN; SELECT 1");
    assert_eq!(score(&reader), 2);
    conn.run("ROLLBACK");
    // PostgreSQL takes the update into the transaction that is begun after it.
    conn.run("UPDATE users SET score = 3; BEGIN");
    assert_eq!(score(&reader), 2);
    conn.run("COMMIT");
    assert_eq!(score(&reader), 3);
}

#[test]
fn a_transaction_that_was_begun_out_of_sight_fills_nothing() {
    for_each_engine!(|engine, C| {
        let db = captured(engine);
        let cache = capturing().build().unwrap();
        let reader = connect::<C>(&db, &cache);
        let (mut conn, _) = probed::<C>(&db.url, &cache, "BEGIN; UPDATE users SET score = 1");
        assert_eq!((score(&conn), score(&reader)), (1, 0));
        conn.run("COMMIT");
        conn.with_inner(|plain| plain.batch_execute("BEGIN; UPDATE users SET score = 2")).unwrap();
        assert_eq!((score(&conn), score(&reader)), (2, 1));
        conn.run("COMMIT");
        assert_eq!(score(&reader), 2);
    });
}

#[test]
fn an_xa_transaction_expires_after_its_commit() {
    for capture in [false, true] {
        let db = if capture { captured(Engine::Mysql) } else { Database::seeded(Engine::Mysql) };
        let cache = capturing().capture(capture).build().unwrap();
        let (mut conn, reader): (Mysql, Mysql) = (connect(&db, &cache), connect(&db, &cache));
        let id = &db.name;
        conn.run(&format!("XA START '{id}'"));
        User::update_and_expire(&conn, 1, users::score.eq(1)).unwrap();
        for step in ["END", "PREPARE"] {
            conn.run(&format!("XA {step} '{id}'"));
            assert_eq!(score(&reader), 0);
        }
        conn.run(&format!("XA COMMIT '{id}'"));
        assert_eq!(score(&reader), 1);
    }
}

#[test]
fn an_applications_own_triggers_run_as_they_did() {
    let db = Database::seeded(Engine::Sqlite);
    db.run(
        "CREATE UNIQUE INDEX lowered ON users (lower(email)); ALTER TABLE shops ADD updated_at TIMESTAMP;
         SELECT diesel_manage_updated_at('shops');
         CREATE TRIGGER touch AFTER UPDATE ON users BEGIN UPDATE users SET score = score + 1 WHERE id = NEW.id; END",
    );
    db.install_capture();
    let mut conn: Sqlite = connect(&db, &capturing().build().unwrap());
    conn.run("UPDATE shops SET name = 'x'; UPDATE shops SET name = 'y'; UPDATE users SET bio = 'x'");
    assert_eq!(score(&conn), 1);
}

#[test]
fn any_clients_replace_through_an_expression_expires_the_displaced_row_alone() {
    let db = Database::seeded(Engine::Sqlite);
    db.run(
        "CREATE UNIQUE INDEX tagged ON users (json_extract(bio, '$.tag') COLLATE NOCASE DESC, status) WHERE score > 0",
    );
    db.install_capture();
    let (mut conn, probe) = probed::<SqliteConnection>(&db.url, &capturing().build().unwrap(), "SELECT 1");
    conn.run(r#"UPDATE users SET bio = '{"tag": "a"}', score = 1 WHERE id = 1; UPDATE users SET bio = 'no JSON' WHERE id = 3"#);
    assert_eq!(User::fetch_multi(&conn, [1, 3]).unwrap().len(), 2);
    db.run(r#"REPLACE INTO users (email, bio, score) VALUES ('new', '{"tag": "A"}', 1)"#);
    conn.run("DELETE FROM seos");
    assert_eq!(counting(&probe, || User::fetch_exists(&conn, 3).unwrap()), (true, 0));
    assert!(!User::fetch_exists(&conn, 1).unwrap());
    db.run("DROP INDEX tagged; UPDATE users SET score = 1 WHERE id = 3");
}

#[test]
fn install_and_its_triggers_work_under_any_sql_mode() {
    let db = Database::seeded(Engine::Mysql);
    let mut oracle: MysqlConnection = plain(&db);
    oracle.run("SET sql_mode = ORACLE");
    let up = capture::migration(&mut oracle).unwrap().up;
    oracle.run(&up);
    capture::uninstall(&mut oracle).unwrap();
    capture::install(&mut oracle).unwrap();
    assert!(oracle.ask("SELECT @@sql_mode AS v").contains("ORACLE"));
    let (mut conn, _) = probed::<MysqlConnection>(&db.url, &capturing().build().unwrap(), "SET sql_mode = ORACLE");
    assert!(User::fetch_id_by_host_and_path(&conn, None::<&str>, Some("p")).unwrap().is_empty());
    conn.run("UPDATE users SET path = 'p' WHERE id = 1");
    assert_eq!(User::fetch_id_by_host_and_path(&conn, None::<&str>, Some("p")).unwrap(), [1]);
}

#[test]
fn a_setting_in_the_transaction_after_a_commit_stands() {
    let db = captured(Engine::Postgres);
    let mut conn: Pg = connect(&db, &capturing().build().unwrap());
    conn.run("BEGIN; UPDATE users SET score = 1; COMMIT; BEGIN; SET app.shop = '2'");
    assert_eq!(conn.ask("SELECT current_setting('app.shop') AS v"), "2");
}
