//! The behaviour suite. Each case is written once. It runs on each database, on wrapped connections and on attached pools,
//! blocking and async. A store's client knows nothing of the database, so only some of those run on every store.

#![allow(clippy::duplicate_mod, reason = "the cases are compiled once for each connection type")]

/// Turns `fn name(w) { … }` into a test for each of the suite's stores, with `w` as its `World`. A case after `@wrapped` is left
/// out for attached pools, since it uses what only a wrapped connection has.
macro_rules! on_each_store {
    ($($(#[$doc:meta])* $(@$only:ident)? fn $name:ident($world:ident) $body:block)*) => {$(
        case! { $($only)? { $(#[$doc])* fn $name($world: &World) $body } $name }
    )*};
}

macro_rules! tests {
    ($case:ident: $($test:ident on $store:expr),*) => {
        mod $case {$(
            #[test]
            fn $test() {
                super::World::run($store, super::$case);
            }
        )*}
    };
}

macro_rules! all_stores {
    ($case:ident) => {
        tests!($case:
            memory on super::StoreKind::Memory,
            memcached on super::StoreKind::Memcached,
            redis on super::StoreKind::Redis
        );
    };
}

#[allow(unused_macros, reason = "a build may leave out the suites that use it")]
macro_rules! memcached_only {
    ($case:ident) => { tests!($case: memcached on super::StoreKind::Memcached); };
}

#[allow(unused_macros, reason = "a build may leave out the suites that use it")]
macro_rules! memory_only {
    ($case:ident) => { tests!($case: memory on super::StoreKind::Memory); };
}

#[allow(unused_macros, reason = "a build may leave out the suites that use it")]
macro_rules! redis_only {
    ($case:ident) => { tests!($case: redis on super::StoreKind::Redis); };
}

macro_rules! suite {
    ($name:ident, $front:literal, $engine:ident, $plain:ty, $scheme:literal $(, $more:item)*) => {
        #[path = "."]
        mod $name {
            type Plain = $plain;
            const ENGINE: identity_cache_tests::database::Engine = identity_cache_tests::database::Engine::$engine;
            /// What stands for `mysql:` in a URL.
            const MYSQL_SCHEME: &str = $scheme;

            #[macro_use]
            #[path = $front]
            mod front;
            #[path = "cases/mod.rs"]
            mod cases;
            #[path = "world.rs"]
            mod world;
            $($more)*
        }
    };
}

/// `$pool` names the kind of pool, in `identity_cache_tests::pools`.
macro_rules! attached_suite {
    ($name:ident, $front:literal, $engine:ident, $plain:ty, $pool:ident, $store:ident) => {
        #[allow(unused, reason = "what only the cases for wrapped connections use")]
        #[path = "."]
        mod $name {
            suite!(
                attached,
                $front,
                $engine,
                $plain,
                "mysql:",
                const STORE: world::StoreKind = world::StoreKind::$store;,
                use identity_cache_tests::pools::$pool as pools;,
                #[path = "cases/plain.rs"]
                mod plain;
            );
        }
    };
}

#[cfg(all(feature = "blocking", feature = "postgres"))]
suite!(postgres, "fronts/blocking.rs", Postgres, diesel::PgConnection, "", use all_stores as on_stores;);
#[cfg(all(feature = "blocking", feature = "mysql"))]
suite!(mysql, "fronts/blocking.rs", Mysql, diesel::MysqlConnection, "mysql:", use memory_only as on_stores;);
#[cfg(all(feature = "blocking", feature = "mysql"))]
suite!(
    mariadb,
    "fronts/blocking.rs",
    Mysql,
    diesel::mariadb::MariadbConnection,
    "mariadb:",
    use redis_only as on_stores;
);
#[cfg(all(feature = "blocking", feature = "sqlite"))]
suite!(sqlite, "fronts/blocking.rs", Sqlite, diesel::SqliteConnection, "", use all_stores as on_stores;);

#[cfg(all(feature = "tokio-front", feature = "postgres"))]
suite!(async_postgres, "fronts/tokio.rs", Postgres, diesel_async::AsyncPgConnection, "", use all_stores as on_stores;);
#[cfg(all(feature = "tokio-front", feature = "mysql"))]
suite!(
    async_mysql,
    "fronts/tokio.rs",
    Mysql,
    diesel_async::AsyncMysqlConnection,
    "mysql:",
    use memcached_only as on_stores;
);
#[cfg(all(feature = "tokio-front", feature = "sqlite"))]
suite!(
    async_sqlite,
    "fronts/tokio.rs",
    Sqlite,
    diesel_async::sync_connection_wrapper::SyncConnectionWrapper<diesel::SqliteConnection>,
    "",
    use memory_only as on_stores;
);

#[cfg(all(feature = "blocking", feature = "postgres"))]
attached_suite!(r2d2_postgres, "fronts/attached_blocking.rs", Postgres, diesel::PgConnection, r2d2, Memcached);
#[cfg(all(feature = "blocking", feature = "sqlite"))]
attached_suite!(r2d2_sqlite, "fronts/attached_blocking.rs", Sqlite, diesel::SqliteConnection, r2d2, Memory);
#[cfg(all(feature = "tokio-front", feature = "postgres"))]
attached_suite!(
    deadpool_postgres,
    "fronts/attached_tokio.rs",
    Postgres,
    diesel_async::AsyncPgConnection,
    deadpool,
    Redis
);
#[cfg(all(feature = "tokio-front", feature = "mysql"))]
attached_suite!(bb8_mysql, "fronts/attached_tokio.rs", Mysql, diesel_async::AsyncMysqlConnection, bb8, Memcached);
