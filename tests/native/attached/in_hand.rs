//! Connections that find their cache by themselves: exclusive, shared, or inside an enum.

use identity_cache::{CachedMultiConnection, with_source};

use super::support::*;

fn named(engine: Engine) -> Database {
    let db = Database::seeded(engine);
    match engine {
        Engine::Postgres => capture::install_tables(&mut plain::<PgConnection>(&db), ["users"]),
        Engine::Mysql => capture::install_tables(&mut plain::<MysqlConnection>(&db), ["users"]),
        Engine::Sqlite => capture::install_tables(&mut plain::<SqliteConnection>(&db), ["users"]),
    }
    .unwrap();
    db
}

#[derive(diesel::MultiConnection, CachedMultiConnection)]
enum AnyConnection {
    Postgres(PgConnection),
    Mysql(MysqlConnection),
    Sqlite(SqliteConnection),
}

#[test]
fn a_multi_connection_reads_through_the_cache_with_no_match() {
    fn scores(conn: &mut AnyConnection) -> QueryResult<(Option<i32>, Vec<i32>, i32)> {
        let first = users::table.filter(users::email.eq("a")).select(users::score).first_cached(conn).optional()?;
        let all = users::table.order(users::id).select(users::score).load_cached::<i32>(conn)?;
        Ok((first, all, with_source!(conn, |source| User::fetch(source, 1))?.score))
    }

    for engine in [Engine::Postgres, Engine::Mysql, Engine::Sqlite] {
        let db = named(engine);
        let (cache, probe) = (sleepy().build().unwrap(), Probe::default());
        let mut conn = AnyConnection::establish(&db.url).unwrap();
        conn.set_instrumentation(cache.instrumentation().chain(probe.clone()));
        for score in 1..3 {
            diesel::update(users::table).set(users::score.eq(score)).execute(&mut conn).unwrap();
            for queries in [3, 0] {
                assert_eq!(counting(&probe, || scores(&mut conn)), (Ok((Some(score), vec![score; 2], score)), queries));
            }
        }
    }
}

#[test]
fn a_connection_that_knows_no_cache_reads_the_database_and_refuses_to_expire() {
    let db = named(Engine::Sqlite);
    let mut conn: SqliteConnection = plain(&db);
    for score in 0..3 {
        db.run(&format!("UPDATE users SET score = {score}"));
        assert_eq!(users::table.select(users::score).first_cached(&mut conn), Ok(score));
        assert_eq!(User::fetch(&conn.cached(), 1).unwrap().score, score);
    }
    assert!(User::expire_all(&conn.cached()).unwrap_err().to_string().contains("instrumentation"));
    assert_eq!(users::table.find(404).select(users::score).first_cached::<i32>(&mut conn), Err(diesel::NotFound));
}

mod shared {
    use diesel::{ExpressionMethods, QueryDsl, QueryResult};
    use diesel_async::{AsyncConnection, AsyncPgConnection, SimpleAsyncConnection};
    use futures_lite::future::zip;
    use identity_cache::prelude::*;

    use super::{Database, Engine, Probe, User, block_on, counting, named, sleepy, users};

    fn connect(db: &Database, cache: &Cache, probe: &Probe) -> AsyncPgConnection {
        let mut conn = block_on(AsyncPgConnection::establish(&db.url)).unwrap();
        conn.set_instrumentation(cache.instrumentation().chain(probe.clone()));
        conn
    }

    async fn by_query(mut conn: &AsyncPgConnection) -> QueryResult<i32> {
        users::table.find(1).select(users::score).first_cached(&mut conn).await
    }

    async fn by_fetch(mut conn: &AsyncPgConnection) -> QueryResult<i32> {
        Ok(User::fetch(&conn.cached(), 1).await?.score)
    }

    fn is_send<T: Send>(future: T) -> T {
        future
    }

    #[test]
    fn pipelined_reads_get_hits_and_see_a_write_that_ran_beside_others() {
        let db = named(Engine::Postgres);
        let (cache, probe) = (sleepy().build().unwrap(), Probe::default());
        let conn = &connect(&db, &cache, &probe);
        for score in 1..5 {
            let write = async { (&mut &*conn).batch_execute(&format!("UPDATE users SET score = {score}")).await };
            let (read, written) = block_on(zip(by_fetch(conn), write));
            assert!(written.is_ok() && [score - 1, score].contains(&read.unwrap()));
            let both = || block_on(is_send(zip(by_query(conn), by_fetch(conn))));
            assert_eq!(both(), (Ok(score), Ok(score)));
            assert_eq!(counting(&probe, both), ((Ok(score), Ok(score)), 0));
        }
        assert_eq!(probe.take(), [""; 0]);
    }

    #[test]
    fn a_load_that_a_transaction_has_overtaken_is_not_stored() {
        let db = named(Engine::Postgres);
        let (cache, probe) = (sleepy().build().unwrap(), Probe::default());
        let conn = &connect(&db, &cache, &probe);
        assert_eq!(block_on(by_query(conn)), Ok(0));

        // The fetch has taken its lease and asked to prepare its query, which it sends only when it is polled again.
        // The lock keeps the server from answering within the first poll.
        let mut fetch = Box::pin(by_fetch(conn));
        db.run("BEGIN; LOCK TABLE users");
        assert!(block_on(futures_lite::future::poll_once(&mut fetch)).is_none());
        db.run("COMMIT");
        block_on((&mut &*conn).batch_execute("BEGIN; UPDATE users SET score = 1")).unwrap();
        assert_eq!(block_on(fetch), Ok(1));
        block_on((&mut &*conn).batch_execute("ROLLBACK")).unwrap();
        assert_eq!(block_on(by_fetch(conn)), Ok(0));
    }

    #[test]
    fn a_transaction_is_read_past_the_cache_and_a_write_helper_is_refused() {
        let db = named(Engine::Postgres);
        let (cache, probe) = (sleepy().build().unwrap(), Probe::default());
        let mut conn = connect(&db, &cache, &probe);
        assert_eq!(block_on(by_fetch(&conn)), Ok(0));
        let inside = conn.transaction(async |conn| {
            conn.batch_execute("UPDATE users SET score = 1").await?;
            by_fetch(conn).await
        });
        assert_eq!(block_on(inside), Ok(1));

        let mut shared = &conn;
        let refusal = block_on(async { User::update_and_expire(&cache.on(&mut shared), 1, users::score.eq(2)).await });
        assert!(refusal.unwrap_err().to_string().contains("`&mut AsyncPgConnection`"));
        assert_eq!(block_on(by_fetch(&conn)), Ok(1));
    }
}
