//! The behaviour suite. Each case is written once, and runs through both fronts, on each database
//! and on each store.

#![allow(clippy::duplicate_mod, reason = "the cases are compiled once for each connection type")]

/// Turns `fn name(w) { … }` into a test for each store, with `w` as its `World`.
macro_rules! on_each_store {
    ($($(#[$doc:meta])* fn $name:ident($world:ident) $body:block)*) => {$(
        $(#[$doc])*
        fn $name($world: &World) $body

        mod $name {
            use identity_cache_tests::stores::StoreKind;

            #[test]
            fn memory() {
                super::World::run(StoreKind::Memory, super::$name);
            }

            #[test]
            fn memcached() {
                super::World::run(StoreKind::Memcached, super::$name);
            }

            #[test]
            fn redis() {
                super::World::run(StoreKind::Redis, super::$name);
            }
        }
    )*};
}

macro_rules! suite {
    ($name:ident, $front:literal, $engine:ident, $plain:ty, $scheme:literal) => {
        #[path = "."]
        mod $name {
            type Plain = $plain;
            const ENGINE: identity_cache_tests::database::Engine = identity_cache_tests::database::Engine::$engine;
            /// What stands for `mysql:` in a URL.
            const MYSQL_SCHEME: &str = $scheme;

            #[path = "cases/mod.rs"]
            mod cases;
            #[path = $front]
            mod front;
            #[path = "world.rs"]
            mod world;
        }
    };
}

#[cfg(all(feature = "blocking", feature = "postgres"))]
suite!(postgres, "fronts/blocking.rs", Postgres, diesel::PgConnection, "");
#[cfg(all(feature = "blocking", feature = "mysql"))]
suite!(mysql, "fronts/blocking.rs", Mysql, diesel::MysqlConnection, "mysql:");
#[cfg(all(feature = "blocking", feature = "mysql"))]
suite!(mariadb, "fronts/blocking.rs", Mysql, diesel::mariadb::MariadbConnection, "mariadb:");
#[cfg(all(feature = "blocking", feature = "sqlite"))]
suite!(sqlite, "fronts/blocking.rs", Sqlite, diesel::SqliteConnection, "");

#[cfg(all(feature = "tokio-front", feature = "postgres"))]
suite!(async_postgres, "fronts/tokio.rs", Postgres, diesel_async::AsyncPgConnection, "");
#[cfg(all(feature = "tokio-front", feature = "mysql"))]
suite!(async_mysql, "fronts/tokio.rs", Mysql, diesel_async::AsyncMysqlConnection, "mysql:");
#[cfg(all(feature = "tokio-front", feature = "sqlite"))]
suite!(
    async_sqlite,
    "fronts/tokio.rs",
    Sqlite,
    diesel_async::sync_connection_wrapper::SyncConnectionWrapper<diesel::SqliteConnection>,
    ""
);
