//! Where a database leaves no way round, these show it, and show that the manual's steps work.

use super::support::*;

#[test]
fn sqlite_cannot_refuse_to_drop_the_outbox_and_install_mends_it() {
    let db = with_outbox(Engine::Sqlite);
    db.run("DROP TABLE identity_cache_outbox");
    assert!(db.try_run("UPDATE users SET score = 1").unwrap_err().to_string().contains("identity_cache_outbox"));
    db.install_outbox();
    db.run("UPDATE users SET score = 1");
}

#[test]
fn sqlite_does_not_rewrite_triggers_under_legacy_alter_table_and_install_mends_it() {
    let db = captured(Engine::Sqlite);
    db.run("PRAGMA legacy_alter_table = ON; ALTER TABLE users RENAME TO people");
    assert!(db.try_run("INSERT INTO people (email) VALUES ('new')").is_err());
    db.install_capture();
    db.run("INSERT INTO people (email) VALUES ('new')");
}

/// MySQL locks every table that a locked table's triggers write to.
#[test]
fn lock_tables_on_mysql_holds_the_outbox_and_a_locking_read_does_not() {
    let db = captured(Engine::Mysql);
    let mut holder: MysqlConnection = plain(&db);
    let write_elsewhere =
        || db.try_run("SET lock_wait_timeout = 1, innodb_lock_wait_timeout = 1; UPDATE tags SET label = 'x'");
    holder.run("SET autocommit = 0; LOCK TABLES users WRITE");
    assert!(write_elsewhere().is_err());
    holder.run("UNLOCK TABLES; BEGIN; SELECT * FROM users FOR UPDATE");
    write_elsewhere().unwrap();
}

#[test]
fn a_write_under_lock_tables_is_fresh_when_it_returns() {
    let db = captured(Engine::Mysql);
    let cache = capturing().build().unwrap();
    let (mut writer, reader): (Mysql, Mysql) = (connect(&db, &cache), connect(&db, &cache));
    score(&reader);
    // MariaDB 10.11.19 fails any trigger under LOCK TABLES if another statement has used the table that it writes.
    db.run("FLUSH TABLES identity_cache_outbox");
    writer.run("LOCK TABLES users WRITE");
    writer.run("UPDATE users SET score = 1");
    drop(writer);
    assert_eq!(score(&reader), 1);
}
