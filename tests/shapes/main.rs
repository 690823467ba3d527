//! Models in the shapes that applications have: a hit equals a miss, and both equal plain Diesel.
//!
//! Each case runs through both fronts on each database. It is apart from the behaviour suite, whose every
//! test would otherwise pay for these models' tables and triggers.

#![allow(clippy::duplicate_mod, reason = "the cases are compiled once for each connection type")]

mod models;
mod one_database;
mod parcels;
mod query_format;
mod random_joins;
mod random_queries;
mod server_queries;
mod types;

macro_rules! shapes {
    ($name:ident, $front:literal, $engine:ident, $plain:ty) => {
        #[path = "."]
        mod $name {
            type Plain = $plain;
            const ENGINE: identity_cache_tests::database::Engine = identity_cache_tests::database::Engine::$engine;

            #[path = "cases/mod.rs"]
            mod cases;
            #[allow(dead_code, unused_imports, reason = "the behaviour suite uses more of it")]
            #[path = $front]
            mod front;
            #[path = "world.rs"]
            mod world;
        }
    };
}

shapes!(postgres, "../suite/fronts/blocking.rs", Postgres, diesel::PgConnection);
shapes!(mysql, "../suite/fronts/blocking.rs", Mysql, diesel::MysqlConnection);
shapes!(sqlite, "../suite/fronts/blocking.rs", Sqlite, diesel::SqliteConnection);
shapes!(async_postgres, "../suite/fronts/tokio.rs", Postgres, diesel_async::AsyncPgConnection);
shapes!(async_mysql, "../suite/fronts/tokio.rs", Mysql, diesel_async::AsyncMysqlConnection);
shapes!(
    async_sqlite,
    "../suite/fronts/tokio.rs",
    Sqlite,
    diesel_async::sync_connection_wrapper::SyncConnectionWrapper<diesel::SqliteConnection>
);
