//! A small web shop on axum and diesel-async.
//!
//! `cargo run -p identity-cache-examples --example shop` serves a throw-away SQLite database from the memory store. These
//! variables change that:
//!
//! - `DATABASE_URL`: a `postgres://` URL, or the path of a SQLite file
//! - `CACHE_URL`: `memcache://…` or `redis://…`
//! - `CACHE_NAMESPACE`: for a store that other databases use too
//! - `PORT`: 3000 by default, and 0 for any that is free
//!
//! ```text
//! curl localhost:3000/shops/1/products
//! curl -X PUT localhost:3000/variants/1 --json '{"cents": 500}'
//! curl localhost:3000/products/mug
//! curl localhost:3000/metrics
//! ```

mod models;
mod routes;

use std::env::var;

use diesel::{Connection, PgConnection, SqliteConnection};
use diesel_async::sync_connection_wrapper::SyncConnectionWrapper;
use diesel_async::{AsyncConnection, SimpleAsyncConnection};
use diesel_migrations::{EmbeddedMigrations, MigrationHarness, embed_migrations};
use identity_cache::{AsyncConnectionManager, Bb8Pool, Cache, capture};
use metrics_exporter_prometheus::PrometheusBuilder;

type Sqlite = SyncConnectionWrapper<SqliteConnection>;
type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const POSTGRES_MIGRATIONS: EmbeddedMigrations = embed_migrations!("../migrations/postgres");
const SQLITE_MIGRATIONS: EmbeddedMigrations = embed_migrations!("../migrations/sqlite");

#[tokio::main]
async fn main() -> Result<()> {
    let metrics = PrometheusBuilder::new().install_recorder()?;
    let folder = tempfile::tempdir()?;
    let database = var("DATABASE_URL").unwrap_or_else(|_| folder.path().join("shop.db").display().to_string());
    let cache = Cache::builder()
        .store(var("CACHE_URL").unwrap_or_else(|_| "memory://".into()))
        .namespace(var("CACHE_NAMESPACE").unwrap_or_default())
        .capture(true)
        .build()?;

    let routes = if database.starts_with("postgres") {
        let mut plain = PgConnection::establish(&database)?;
        plain.run_pending_migrations(POSTGRES_MIGRATIONS)?;
        capture::install(&mut plain)?;
        routes::postgres::router(cache.bb8_pool(database).await?)
    } else {
        let mut plain = SqliteConnection::establish(&database)?;
        plain.run_pending_migrations(SQLITE_MIGRATIONS)?;
        capture::install(&mut plain)?;
        let manager = AsyncConnectionManager::with_connector(&cache, move || open_sqlite(database.clone()));
        routes::sqlite::router(Bb8Pool::new(manager, |pool| pool).await?)
    };
    let routes = routes.route("/metrics", axum::routing::get(async move || metrics.render()));

    let port: u16 =
        var("PORT").map_or(Ok(3000), |port| port.parse().map_err(|_| "PORT must be a number up to 65535"))?;
    let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await?;
    println!("listening on {}", listener.local_addr()?);
    Ok(axum::serve(listener, routes).await?)
}

async fn open_sqlite(path: String) -> identity_cache::Result<Sqlite> {
    let mut connection = Sqlite::establish(&path).await?;
    connection.batch_execute("PRAGMA busy_timeout = 5000; PRAGMA journal_mode = WAL; PRAGMA foreign_keys = ON").await?;
    Ok(connection)
}
