//! What only a plain async connection can do: pipeline, stream a write's rows, and have its futures dropped.

use diesel::{ExpressionMethods, QueryDsl};
use diesel_async::{AsyncConnection, AsyncPgConnection, RunQueryDsl, SimpleAsyncConnection};
use futures_lite::StreamExt;
use futures_lite::future::{poll_once, zip};
use identity_cache::{Async, Attached};

use super::support::{
    Cache, Database, Engine, IdentityCache, Role, User, block_on, captured, eventually, pools, sleepy, users,
};

type Pool = pools::bb8::Pool<AsyncPgConnection>;

fn attach(url: &str, cache: &Cache) -> (Pool, Attached<diesel::pg::Pg, Async>) {
    let url = url.to_owned();
    let instrumenting = cache.clone();
    let pool = pools::bb8::new(3, move || {
        let mut conn = block_on(AsyncPgConnection::establish(&url))?;
        conn.set_instrumentation(instrumenting.instrumentation());
        Ok(conn)
    });
    (pool.clone(), block_on(cache.attach(pool)).unwrap())
}

fn scores(attached: &Attached<diesel::pg::Pg, Async>) -> Vec<i32> {
    block_on(User::fetch_multi(attached, [1, 3])).unwrap().iter().map(|user| user.score).collect()
}

#[test]
fn pipelined_writes_are_read_back() {
    let db = captured(Engine::Postgres);
    let (pool, attached) = attach(&db.url, &sleepy().build().unwrap());
    let conn = pools::bb8::check_out(&pool);
    for next in 1..20 {
        assert_eq!(scores(&attached), [next - 1; 2]);
        let set = |id: i32| diesel::update(users::table.find(id)).set(users::score.eq(next)).execute(&mut &*conn);
        assert_eq!(block_on(async { zip(set(1), set(3)).await }), (Ok(1), Ok(1)));
    }
}

#[test]
fn a_write_whose_rows_are_still_arriving_is_read_back_after_the_last() {
    let db = captured(Engine::Postgres);
    read_back_a_streaming_write(&db, &db.url);
}

#[test]
fn a_write_whose_rows_are_still_arriving_is_read_back_though_the_server_hides_it() {
    let db = captured(Engine::Postgres);
    let app = Role::with_all_tables(&db, "app");
    let login = Role::new(&db, "login");
    db.run(&format!("GRANT {0} TO {1}; ALTER ROLE {1} SET role = {0}", app.name, login.name));
    read_back_a_streaming_write(&db, &login.url);
}

fn read_back_a_streaming_write(db: &Database, url: &str) {
    db.run(&format!("INSERT INTO users (email) SELECT 'e' || n FROM {}", db.series(200)));
    let (pool, attached) = attach(url, &sleepy().build().unwrap());
    let mut conn = pools::bb8::check_out(&pool);
    assert_eq!(scores(&attached), [0, 0]);

    // The rows fill every buffer on their way, so the server cannot commit until they are read.
    let padding = diesel::dsl::sql::<diesel::sql_types::Text>("repeat('x', 200000)");
    let update = diesel::update(users::table).set(users::score.eq(1)).returning(padding);
    let rows = block_on(update.load_stream::<String>(&mut conn)).unwrap();
    assert_eq!(db.numbers("SELECT max(score) FROM users"), [0]);
    assert_eq!([scores(&attached), scores(&attached)], [[0, 0]; 2]);
    assert_eq!(block_on(rows.count()), 202);
    eventually("it commits", || db.numbers("SELECT min(score) FROM users") == [1]);
    assert_eq!(scores(&attached), [1, 1]);
}

#[test]
fn a_write_whose_future_was_dropped_shows_to_the_next_fetch_on_its_connection() {
    let db = captured(Engine::Postgres);
    let cache = sleepy().build().unwrap();
    let (pool, attached) = attach(&db.url, &cache);
    let mut conn = pools::bb8::check_out(&pool);
    assert_eq!(scores(&attached), [0, 0]);

    db.run("BEGIN; SELECT FROM users FOR UPDATE");
    let sql = format!("UPDATE users SET score = 1 /* {} */", db.name);
    let mut write = Box::pin(conn.batch_execute(&sql));
    let waiting = format!("SELECT count(*) FROM pg_stat_activity WHERE query = '{sql}'");
    eventually("the write waits for the lock", || {
        assert!(block_on(poll_once(&mut write)).is_none());
        db.run("SELECT pg_stat_clear_snapshot()");
        db.numbers(&waiting) == [1]
    });
    drop(write);
    db.run("COMMIT");
    assert_eq!(block_on(async { User::fetch(&cache.on(&mut conn), 1).await }).unwrap().score, 1);
    assert_eq!(scores(&attached), [1, 1]);
}
