//! Standbys, logical subscribers and two-phase commits, each on a PostgreSQL server of its own.

use identity_cache_test_servers::PostgresServer;

use super::support::*;

const LIKES: &str = "CREATE TABLE likes (id int PRIMARY KEY, variant_id int) PARTITION BY RANGE (id);
    CREATE TABLE early PARTITION OF likes FOR VALUES FROM (0) TO (10)";

fn with_likes(server: &PostgresServer, database: &str) -> PgConnection {
    PgConnection::establish(&server.url("postgres")).unwrap().run(&format!("CREATE DATABASE {database}"));
    let mut plain = PgConnection::establish(&server.url(database)).unwrap();
    plain.run(LIKES);
    plain
}

#[test]
fn a_standby_gets_hits_and_fills_nothing_though_nobody_said_it_is_one() {
    let mut server = PostgresServer::start(&[]);
    let mut plain = with_likes(&server, "app");
    plain.run("INSERT INTO likes VALUES (1, 1), (2, 1)");
    capture::install(&mut plain).unwrap();
    let cache = capturing().build().unwrap();
    Like::fetch(&probed::<PgConnection>(&server.url("app"), &cache, "SELECT 1").0, 1).unwrap();
    drop(plain);

    server.restart_as_standby();
    let pool = cache.pool::<PgConnection>(server.url("app")).unwrap();
    let before = cache.stats();
    for _ in 0..2 {
        assert_eq!(Like::fetch_multi(&pool, [1, 2]).unwrap().len(), 2);
    }
    let change = cache.stats().since(&before);
    assert_eq!((change.hits, change.misses, change.fills), (2, 2, 0));
}

#[test]
fn a_publication_of_the_outbox_is_warned_of_and_a_subscriber_expires_a_truncate() {
    let server = PostgresServer::start(&["wal_level=logical"]);
    let mut publisher = with_likes(&server, "publisher");
    let mut subscriber = with_likes(&server, "subscriber");
    publisher.run("CREATE PUBLICATION everything FOR ALL TABLES");
    let warnings = logs::warnings(|| capture::install(&mut publisher).unwrap());
    assert!(matches!(&warnings[..], [only] if only.contains("`everything`") && only.contains("halt")), "{warnings:?}");

    publisher
        .run("DROP PUBLICATION everything; CREATE PUBLICATION listed FOR TABLE likes; INSERT INTO likes VALUES (1, 1)");
    assert_eq!(logs::warnings(|| capture::install(&mut publisher).unwrap()), [""; 0]);
    publisher.run("SELECT pg_create_logical_replication_slot('listed', 'pgoutput')");
    capture::install(&mut subscriber).unwrap();
    subscriber.run(&format!(
        "CREATE SUBSCRIPTION listed CONNECTION '{}' PUBLICATION listed WITH (create_slot = false)",
        server.url("publisher")
    ));
    let pool = capturing().build().unwrap().pool::<PgConnection>(server.url("subscriber")).unwrap();
    eventually("the row arrives", || Like::fetch_exists(&pool, 1).unwrap());
    pool.cache().on(&mut subscriber).settle().unwrap();
    assert!(Like::fetch_exists(&pool, 1).unwrap());
    publisher.run("TRUNCATE likes");
    eventually("the truncate arrives", || !Like::fetch_exists(&pool, 1).unwrap());
}

#[test]
fn a_prepared_transaction_is_expired_when_any_cached_connection_commits_it() {
    let server = PostgresServer::start(&["max_prepared_transactions=2"]);
    let mut plain = with_likes(&server, "app");
    plain.run("INSERT INTO likes VALUES (1, 0)");
    for capture in [false, true] {
        if capture {
            capture::install(&mut plain).unwrap();
        }
        let cache = capturing().capture(capture).build().unwrap();
        let mut conns = [(); 2].map(|()| probed::<PgConnection>(&server.url("app"), &cache, "SELECT 1").0);
        let read = |conn: &Pg| Like::fetch(conn, 1).unwrap().variant_id;
        for committer in 0..2 {
            let before = read(&conns[1]);
            conns[0].run("BEGIN");
            Like::update_and_expire(&conns[0], 1, likes::variant_id.eq(before + 1)).unwrap();
            conns[0].run("PREPARE TRANSACTION 'one'");
            assert_eq!(read(&conns[1]), before);
            conns[committer].run("COMMIT PREPARED 'one'");
            assert_eq!(read(&conns[1]), before + 1);
        }
    }
}

#[test]
fn capture_works_where_the_position_in_the_log_is_withheld() {
    let server = PostgresServer::start(&[]);
    let mut owner = with_likes(&server, "app");
    owner.run(
        "REVOKE EXECUTE ON FUNCTION pg_current_wal_insert_lsn FROM PUBLIC; CREATE ROLE app; GRANT CREATE ON SCHEMA public TO app;
         ALTER TABLE likes OWNER TO app; ALTER TABLE early OWNER TO app; SET ROLE app",
    );
    capture::install(&mut owner).unwrap();
    let mut conn = CachedConnection::new(owner, capturing().build().unwrap()).unwrap();
    assert!(Like::fetch_multi(&conn, 1..9).unwrap().is_empty());
    conn.run("INSERT INTO likes SELECT generate_series(1, 8), 1");
    assert_eq!(Like::fetch_multi(&conn, 1..9).unwrap().len(), 8);
}
