//! The other types that applications keep their connections in.

use diesel::connection::{Instrumentation, InstrumentationEvent};
use diesel::pg::PgMetadataLookup;
use diesel_async::AsyncPgConnection;
use diesel_async::pooled_connection::{AsyncDieselConnectionManager, ManagerConfig};
use identity_cache::AsyncCachedConnection;

use super::support::*;

#[derive(diesel::MultiConnection)]
enum AnyPlain {
    Postgres(PgConnection),
    Sqlite(SqliteConnection),
}

mod wrapped {
    use super::*;

    // Diesel's derive takes no type arguments in a variant.
    type CachedPg = CachedConnection<PgConnection>;
    type CachedSqlite = CachedConnection<SqliteConnection>;

    #[derive(diesel::MultiConnection)]
    pub enum AnyCached {
        Postgres(CachedPg),
        Sqlite(CachedSqlite),
    }
}

#[test]
fn a_multi_connection_of_plain_or_wrapped_connections_reads_back_its_writes() {
    use wrapped::AnyCached;

    for engine in [Engine::Postgres, Engine::Sqlite] {
        let db = captured(engine);
        let cache = sleepy().build().unwrap();
        let (mut unwrapped, mut wrapped) = match engine {
            Engine::Postgres => (AnyPlain::Postgres(plain(&db)), AnyCached::Postgres(connect(&db, &cache))),
            _ => (AnyPlain::Sqlite(plain(&db)), AnyCached::Sqlite(connect(&db, &cache))),
        };
        unwrapped.set_instrumentation(cache.instrumentation());
        let read = |unwrapped: &mut AnyPlain, wrapped: &AnyCached| {
            let first = match unwrapped {
                AnyPlain::Postgres(conn) => score(&cache.on(conn)),
                AnyPlain::Sqlite(conn) => score(&cache.on(conn)),
            };
            let second = match wrapped {
                AnyCached::Postgres(conn) => score(conn),
                AnyCached::Sqlite(conn) => score(conn),
            };
            [first, second]
        };
        let set = |score: i32| diesel::update(users::table).set(users::score.eq(score));
        assert_eq!(read(&mut unwrapped, &wrapped), [0; 2]);
        unwrapped.transaction(|conn| set(1).execute(conn)).unwrap();
        assert_eq!(read(&mut unwrapped, &wrapped), [1; 2]);
        wrapped.transaction(|conn| set(2).execute(conn)).unwrap();
        assert_eq!(read(&mut unwrapped, &wrapped), [2; 2]);
        assert_eq!(cache.stats().hits, 3);
    }
}

#[test]
fn the_cache_finds_its_instrumentation_inside_the_applications_own() {
    let db = captured(Engine::Postgres);
    let cache = sleepy().build().unwrap();
    let mut conn: PgConnection = plain(&db);
    let mut inner = cache.instrumentation();
    conn.set_instrumentation(move |event: InstrumentationEvent<'_>| inner.on_connection_event(event));
    let warnings = logs::warnings(|| {
        for next in 1..3 {
            assert_eq!([(); 2].map(|()| score(&cache.on(&mut conn))), [next - 1; 2]);
            conn.run(&format!("UPDATE users SET score = {next}"));
        }
    });
    assert_eq!((warnings, cache.stats().hits), (Vec::new(), 2));
}

#[test]
fn diesel_asyncs_own_pool_holds_wrapped_connections() {
    use diesel_async::{AsyncConnection, SimpleAsyncConnection};

    let db = captured(Engine::Postgres);
    let cache = sleepy().build().unwrap();
    let wrapping = cache.clone();
    let mut config = ManagerConfig::default();
    config.custom_setup = Box::new(move |url| {
        let cache = wrapping.clone();
        Box::pin(async move {
            Ok(AsyncCachedConnection::new(AsyncPgConnection::establish(url).await?, cache).await.unwrap())
        })
    });
    block_on(async {
        let manager = AsyncDieselConnectionManager::new_with_config(&db.url, config);
        let pool = bb8::Pool::builder().build(manager).await.unwrap();
        for next in 1..3 {
            let mut conn = pool.get().await.unwrap();
            conn.batch_execute(&format!("UPDATE users SET score = {next}")).await.unwrap();
            for _ in 0..2 {
                assert_eq!(User::fetch(&conn, 1).await.unwrap().score, next);
            }
        }
    });
    assert_eq!(cache.stats().hits, 2);
}

#[test]
fn a_wrapped_connection_looks_up_types_and_copies_rows_out() {
    let db = captured(Engine::Postgres);
    let mut conn: Pg = connect(&db, &sleepy().build().unwrap());
    assert_eq!(conn.lookup_type("int4", Some("pg_catalog")).oid().unwrap(), 23);
    let copied = conn.with_inner(|conn| {
        let mut text = String::new();
        let mut reader = diesel::copy_to((users::id, users::score)).load_raw(conn).unwrap();
        std::io::Read::read_to_string(&mut reader, &mut text).map(|_| text)
    });
    assert_eq!(copied.unwrap(), "1\t0\n3\t0\n");
}
