//! Tests of what only one database, store or front has, and of what takes several processes.

mod attached;
mod bounds;
mod cancellation;
mod channel;
mod check;
mod computed;
mod custom_stores;
mod deployments;
mod derive;
mod examples;
mod formats;
mod harmless;
mod in_process;
mod layers;
mod memcached;
mod memory;
mod mysql;
mod names;
mod observability;
mod postgres;
mod processes;
mod redis;
mod refusals;
mod secrets;
mod settings;
mod sqlite;
mod stores;
mod values;

mod support {
    pub use diesel::connection::SimpleConnection;
    pub use diesel::prelude::*;
    pub use identity_cache::prelude::*;
    pub use identity_cache::testing::TestClock;
    pub use identity_cache::{CacheBuilder, Error};
    pub use identity_cache_tests::database::{Database, Engine};
    pub use identity_cache_tests::models::*;
    pub use identity_cache_tests::probe::Probe;
    pub use identity_cache_tests::schema::*;
    pub use identity_cache_tests::stores::{Map, OwnStore, PATIENT, StoreKind};
    pub use identity_cache_tests::{Proxy, Server, block_on, eventually, logs};

    pub const STORES: [StoreKind; 3] = [StoreKind::Memory, StoreKind::Memcached, StoreKind::Redis];

    pub type Sqlite = CachedConnection<SqliteConnection>;

    pub fn builder_for(db: &Database, store: StoreKind) -> CacheBuilder {
        identity_cache_tests::stores::builder().store(store.url()).namespace(&db.name)
    }

    pub fn connect<C: identity_cache::bounds::Driver>(db: &Database, cache: &Cache) -> CachedConnection<C> {
        let mut plain = C::establish(&db.url).unwrap();
        plain.batch_execute(db.engine.setup()).unwrap();
        CachedConnection::new(plain, cache.clone()).unwrap()
    }

    /// A seeded SQLite database, and a connection to it.
    pub fn sqlite(cache: &Cache) -> (Database, Sqlite) {
        let db = Database::seeded(Engine::Sqlite);
        let conn = connect(&db, cache);
        (db, conn)
    }

    /// Runs `$body` for each database, with `$connection` as its connection type.
    macro_rules! for_each_engine {
        (|$engine:ident, $connection:ident| $body:block) => {
            for_each_engine!(@one $engine, $connection, $body, Postgres, PgConnection);
            for_each_engine!(@one $engine, $connection, $body, Mysql, MysqlConnection);
            for_each_engine!(@one $engine, $connection, $body, Sqlite, SqliteConnection);
        };
        (@one $engine:ident, $connection:ident, $body:block, $variant:ident, $type:ty) => {{
            type $connection = $type;
            let $engine = Engine::$variant;
            println!("on {:?}", $engine);
            $body
        }};
    }
    pub(crate) use for_each_engine;
}
