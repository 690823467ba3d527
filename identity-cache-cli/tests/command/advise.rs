//! `advise`. The Lobsters benchmark holds its estimates against measured hit rates.

use identity_cache_test_servers::PostgresServer;

use crate::support::*;

diesel::table! { calm { id -> Integer } }

/// Reads a table that is never written, one that is written all the time, and a random number.
fn work(conn: &mut Any, chance: &str) {
    conn.batch_execute(
        "CREATE TABLE calm (id INT PRIMARY KEY); CREATE TABLE busy (id INT PRIMARY KEY, n INT);
         INSERT INTO calm VALUES (1); INSERT INTO busy VALUES (1, 0)",
    )
    .unwrap();
    for _ in 0..40 {
        conn.batch_execute("SELECT count(*), max(n) FROM busy").unwrap();
        conn.batch_execute(&format!("SELECT {chance} FROM calm")).unwrap();
        (0..3).for_each(|_| conn.batch_execute("UPDATE busy SET n = n + 1").unwrap());
        conn.batch_execute("SELECT id FROM calm WHERE id IN (1, 2)").unwrap();
        calm::table.filter(calm::id.gt(0)).load::<(i32,)>(conn).unwrap();
    }
}

fn check_advice(url: &str, conn: &mut Any) {
    let advice = run(url, &["advise"]);
    let rates_of = |table: &str| {
        let queries =
            advice["queries"].as_array().unwrap().iter().filter(|one| one["dependencies"][0]["table"] == table);
        Vec::from_iter(queries.map(|one| one["estimated_hit_rate"].as_f64().unwrap()))
    };
    // One of them is a prepared statement.
    assert!(matches!(rates_of("calm")[..], [0.9..=1.0, 0.9..=1.0]), "{advice}");
    assert!(matches!(rates_of("busy")[..], [0.2..0.3]), "{advice}");
    assert_eq!(
        [&advice["refused"][0]["refusal"], &advice["install"]],
        ["function", "identity-cache install calm"],
        "{advice}"
    );
    let report = text(url, &["advise"]);
    assert!(report.contains("These figures are estimates") && report.contains("because it calls"), "{report}");
    assert!(conn.batch_execute("SELECT * FROM identity_cache_plans").is_err());
}

#[test]
fn on_postgres_it_ranks_what_pg_stat_statements_has() {
    let server = PostgresServer::start(&["shared_preload_libraries = 'pg_stat_statements'"]);
    let url = &server.url("postgres");
    assert!(refusal(url, &["advise"]).contains("CREATE EXTENSION"));
    let mut conn = Any::establish(url).unwrap();
    conn.batch_execute("CREATE EXTENSION pg_stat_statements").unwrap();
    work(&mut conn, "random()");
    check_advice(url, &mut conn);
}

#[test]
fn on_mysql_it_ranks_the_statement_digests() {
    let db = Database::empty(Engine::Mysql);
    // Oracle's MySQL keeps digests by default.
    let own = db.is_mariadb().then(|| {
        assert!(refusal(&db.url, &["advise"]).contains("performance_schema = ON"));
        Server::mariadb_with(&["--performance-schema=ON", "--performance-schema-consumer-events-statements-current=ON"])
    });
    let url = &own.as_ref().map_or_else(|| db.url.clone(), |own| format!("mysql://root@{}/test", own.address()));
    let mut conn = Any::Mysql(MysqlConnection::establish(url).unwrap());
    // Other tests may have filled it.
    conn.batch_execute("TRUNCATE performance_schema.events_statements_summary_by_digest").unwrap();
    work(&mut conn, "rand()");
    check_advice(url, &mut conn);
}

#[test]
fn on_sqlite_it_says_what_to_do_instead() {
    assert!(refusal(&with_jots(Engine::Sqlite).url, &["advise"]).contains("identity-cache explain"));
}
