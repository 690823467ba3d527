//! A shop on axum, diesel-async and its bb8 pool. `plain.rs` has no cache, and `cached.rs` is the same program with one.
//!
//! `DATABASE_URL` names a PostgreSQL database, and `PORT` is 3000 by default.

mod models;

use std::env::var;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, routing::get};
use diesel::{Connection, ExpressionMethods, PgConnection, QueryDsl};
use diesel_async::pooled_connection::{AsyncDieselConnectionManager, bb8::Pool};
use diesel_async::{AsyncPgConnection, RunQueryDsl};
use diesel_migrations::{EmbeddedMigrations, MigrationHarness, embed_migrations};
use identity_cache::prelude::*;

use crate::models::{Product, Title, products};

const MIGRATIONS: EmbeddedMigrations = embed_migrations!("../migrations/postgres");

#[derive(Clone)]
struct App {
    pool: Pool<AsyncPgConnection>,
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let url = var("DATABASE_URL").map_err(|_| "DATABASE_URL must name a PostgreSQL database")?;
    let mut migrator = PgConnection::establish(&url)?;
    migrator.run_pending_migrations(MIGRATIONS)?;
    identity_cache::capture::install_tables(&mut migrator, ["products"])?;
    let cache = Cache::builder().capture(true).in_process(64 << 20).build()?;
    cache.instrument_new_connections()?;
    let pool = Pool::builder().build(AsyncDieselConnectionManager::new(url)).await?;
    let _attached = cache.attach(pool.clone()).await?;
    let app = App { pool };

    let routes = Router::new().route("/products/{handle}", get(show).put(rename)).with_state(app);
    let port: u16 = var("PORT").map_or(Ok(3000), |port| port.parse())?;
    let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await?;
    println!("listening on {}", listener.local_addr()?);
    Ok(axum::serve(listener, routes).await?)
}

async fn show(State(app): State<App>, Path(handle): Path<String>) -> Result<Response, Failure> {
    let mut conn = app.pool.get().await?;
    let found = products::table.filter(products::handle.eq(handle)).load_cached::<Product>(&mut conn).await?;
    Ok(found.into_iter().next().map(Json).ok_or(StatusCode::NOT_FOUND).into_response())
}

async fn rename(State(app): State<App>, Path(handle): Path<String>, title: Json<Title>) -> Result<(), Failure> {
    let update = diesel::update(products::table.filter(products::handle.eq(handle))).set(title.0);
    update.execute(&mut app.pool.get().await?).await?;
    Ok(())
}

struct Failure;

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        eprintln!("{error}");
        Self
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        StatusCode::INTERNAL_SERVER_ERROR.into_response()
    }
}
