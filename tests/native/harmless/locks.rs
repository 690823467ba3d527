//! No client waits for a lock, or fails for one, that it would not have met without the cache.

use std::thread::scope;

use diesel::connection::InstrumentationEvent;

use super::support::*;

/// A connection on which a wait for a row is an error after a second.
fn impatient(db: &Database) -> MysqlConnection {
    let mut conn: MysqlConnection = plain(db);
    conn.run("SET innodb_lock_wait_timeout = 1");
    conn
}

/// Returns when a statement in this MySQL database is waiting for a row.
fn await_blocked(db: &Database) {
    let waiting = "SELECT count(*) FROM information_schema.innodb_trx JOIN information_schema.processlist
                   ON id = trx_mysql_thread_id WHERE trx_state = 'LOCK WAIT' AND db = DATABASE()";
    eventually("it waits", || {
        // InnoDB renews its list of transactions only when nobody has read it for a tenth of a second.
        std::thread::sleep(std::time::Duration::from_millis(fastrand::u64(110..400)));
        db.numbers(waiting)[0] > 0
    });
}

#[test]
fn a_cascade_that_waits_for_a_row_holds_up_no_other_writer() {
    let db = captured(Engine::Mysql);
    let mut holder = impatient(&db);
    holder.run("BEGIN; UPDATE variants SET position = 9 WHERE id = 3");
    scope(|scope| {
        scope.spawn(|| plain::<MysqlConnection>(&db).run("DELETE FROM products WHERE id IN (1, 2)"));
        await_blocked(&db);
        impatient(&db).run("UPDATE users SET score = 1");
        holder.run("UPDATE tags SET label = 'x'; COMMIT");
    });
}

#[test]
fn a_cascade_locks_no_row_of_another_parent() {
    let db = captured(Engine::Mysql);
    let mut holder = impatient(&db);
    holder.run("BEGIN; UPDATE variants SET position = 9 WHERE id = 3");
    impatient(&db).run("DELETE FROM products WHERE id = 1");
}

#[test]
fn a_cascade_is_recorded_row_by_row_unless_the_statement_reads_its_table() {
    let db = captured(Engine::Mysql);
    let whole_tables =
        "SELECT count(*) FROM identity_cache_outbox WHERE plan <> '' AND old_keys IS NULL AND new_keys IS NULL";
    db.run("DELETE FROM products WHERE id = 2");
    // The product, its variant, that variant's like, and its review.
    assert_eq!((db.recorded_changes(), db.numbers(whole_tables)), (4, vec![0]));
    db.run("DELETE FROM products WHERE id IN (SELECT product_id FROM variants WHERE sku = 'mug-s')");
    assert_eq!(db.numbers(whole_tables), [3]);
}

#[test]
fn deleting_outbox_rows_waits_for_no_open_transaction() {
    let db = with_outbox(Engine::Mysql);
    let mut holder = impatient(&db);
    holder.run("BEGIN; UPDATE shops SET name = 'open' WHERE id = 2");
    let cache = capturing().build().unwrap();
    let (mut conn, _) = probed::<MysqlConnection>(&db.url, &cache, "SET innodb_lock_wait_timeout = 1");
    for rows in [130, 1500] {
        let insert = format!("INSERT INTO likes (variant_id) SELECT 1 FROM {}", db.series(rows));
        assert_eq!(logs::warnings(|| conn.run(&insert)), [""; 0]);
        assert_eq!(db.outbox_rows(), 0);
    }
    let pool = pool_of_one::<MysqlConnection>(&db.url, &cache, "SET innodb_lock_wait_timeout = 1");
    db.run("UPDATE users SET score = 1");
    eventually("the relay deletes", || db.outbox_rows() == 0);
    assert_eq!(pool.cache().stats().relay_errors, 0);
}

#[test]
fn on_sqlite_the_relay_deletes_nothing_while_any_client_is_between_its_read_and_its_write() {
    for journal in ["WAL", "DELETE"] {
        let folder = tempfile::tempdir().unwrap();
        let url = folder.path().join("test.db").display().to_string();
        let mut other = SqliteConnection::establish(&url).unwrap();
        other.run(&format!("PRAGMA journal_mode = {journal}; {}", Engine::Sqlite.setup()));
        other.run(&identity_cache_tests::schema::script(Engine::Sqlite));
        other.run(&Engine::Sqlite.outbox_definition());
        capture::install(&mut other).unwrap();
        let cache = capturing().build().unwrap();
        let mut conn = CachedConnection::new(SqliteConnection::establish(&url).unwrap(), cache.clone()).unwrap();
        let (probe, passes) = (Probe::default(), std::sync::mpsc::channel());
        let (heard, relay_url) = (probe.clone(), url.clone());
        let connect = move || {
            let mut plain = SqliteConnection::establish(&relay_url)?;
            plain.set_instrumentation(heard.clone());
            Ok(plain)
        };
        let _relay = Relay::start_with(&cache, connect).unwrap();

        other.run("UPDATE users SET score = 1; BEGIN; SELECT * FROM users");
        // It waits until the relay has tried to delete, and has begun its next pass.
        let tried = passes.0.clone();
        probe.after(if journal == "WAL" { "wal_checkpoint" } else { "ROLLBACK" }, move || tried.send(()).unwrap());
        passes.1.recv_timeout(identity_cache_tests::PATIENCE).unwrap();
        probe.after("identity_cache_namespaces", move || passes.0.send(()).unwrap());
        passes.1.recv_timeout(identity_cache_tests::PATIENCE).unwrap();
        other.run("UPDATE users SET score = 2; COMMIT");

        for _ in 0..300 {
            conn.transaction(|conn| {
                conn.try_ask("SELECT name AS v FROM shops")
                    .and_then(|_| conn.batch_execute("UPDATE users SET score = score + 1"))
            })
            .unwrap();
        }
        eventually("the rows go when all is quiet", || {
            other.ask("SELECT count(*) || '' AS v FROM identity_cache_outbox") == "0"
        });
        assert_eq!((score(&conn), cache.stats().relay_errors), (302, 0));
    }
}

#[test]
fn on_sqlite_a_writer_deletes_nothing_while_a_transaction_of_its_process_is_open() {
    let db = with_outbox(Engine::Sqlite);
    let cache = capturing().build().unwrap();
    let (mut writer, probe) = probed::<SqliteConnection>(&db.url, &cache, "SELECT 1");
    let other = std::sync::Arc::new(std::sync::Mutex::new(connect::<SqliteConnection>(&db, &cache)));
    let begins = other.clone();
    probe.before("identity_cache_outbox", move || begins.lock().unwrap().run("BEGIN; SELECT * FROM users"));
    writer.run(&format!("INSERT INTO likes (variant_id) SELECT 1 FROM {}", db.series(200)));
    other.lock().unwrap().run("UPDATE users SET score = 1; COMMIT");
}

#[test]
fn serializable_transactions_that_commit_without_capture_commit_with_it() {
    const SERIALIZABLE: &str = "SET default_transaction_isolation = serializable";
    let db = captured(Engine::Postgres);
    let cache = capturing().build().unwrap();
    let [(mut first, _), (mut second, _)] = [(); 2].map(|()| probed::<PgConnection>(&db.url, &cache, SERIALIZABLE));
    first.run("BEGIN; SELECT name FROM shops WHERE id = 1");
    second.run("UPDATE shops SET name = 'n' WHERE id = 1");
    first.run("UPDATE users SET score = 1 WHERE id = 1; COMMIT");
    assert_eq!(
        (score(&second), second.ask("SELECT current_setting('transaction_isolation') AS v")),
        (1, "serializable".into())
    );
}

#[test]
fn an_update_helper_does_not_wait_for_a_foreign_keys_check() {
    let db = Database::seeded(Engine::Postgres);
    let mut inserter: PgConnection = plain(&db);
    inserter.run("BEGIN; INSERT INTO variants (product_id, sku) VALUES (1, 'new')");
    let (conn, _) = probed::<PgConnection>(&db.url, &Cache::in_memory(), "SET lock_timeout = '1s'");
    assert_eq!(Product::update_and_expire(&conn, 1, products::title.eq("New")).unwrap().title, "New");
}

#[test]
fn helpers_and_cascades_wait_for_a_changed_row_under_snapshot_isolation() {
    let db = captured(Engine::Mysql);
    let cache = capturing().build().unwrap();
    let upsert = |conn: &mut Mysql| {
        User::upsert_and_expire(conn, users::email.eq("a"), users::email, users::score.eq(users::score + 1)).map(drop)
    };
    type Write<'a> = &'a (dyn Fn(&mut Mysql) -> identity_cache::Result<()> + Sync);
    let writes: [Write<'_>; 4] = [
        &upsert,
        &|conn| conn.transaction(upsert),
        &|conn| User::update_and_expire(conn, 1, users::score.eq(users::score + 1)).map(drop),
        &|conn| Ok(conn.batch_execute("DELETE FROM products WHERE id = 2")?),
    ];
    for write in writes {
        let (mut conn, _) = probed::<MysqlConnection>(&db.url, &cache, "SET innodb_snapshot_isolation = ON");
        let mut holder = impatient(&db);
        holder
            .run("BEGIN; UPDATE users SET score = score + 1 WHERE id = 1; UPDATE variants SET position = position + 1");
        scope(|scope| {
            scope.spawn(|| write(&mut conn).unwrap());
            await_blocked(&db);
            holder.run("COMMIT");
        });
    }
    assert_eq!(db.numbers("SELECT score FROM users WHERE id = 1"), [7]);
}

#[test]
fn install_holds_no_lock_outside_a_transaction_where_a_pooler_could_pass_it_on() {
    let db = Database::seeded(Engine::Postgres);
    let mut installer: PgConnection = plain(&db);
    let locks = format!(
        "SELECT count(*)::text AS v FROM pg_locks WHERE locktype = 'advisory' AND pid = {}",
        installer.ask("SELECT pg_backend_pid()::text AS v")
    );
    let mut observer: PgConnection = plain(&db);
    let (sender, held) = std::sync::mpsc::channel();
    // A pooler in transaction mode may change the server's connection after each of these.
    installer.set_instrumentation(move |event: InstrumentationEvent<'_>| {
        if matches!(event, InstrumentationEvent::FinishQuery { query, .. } if query.to_string() == "COMMIT") {
            sender.send(observer.ask(&locks)).unwrap();
        }
    });
    capture::install(&mut installer).unwrap();
    let held: Vec<_> = held.try_iter().collect();
    assert!(held.len() > 1 && held.iter().all(|count| count == "0"), "{held:?}");
}
