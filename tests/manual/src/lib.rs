//! The manual's snippets. They are compiled, against the models of the doctests, and never run.

#![allow(unused, non_local_definitions)]

use std::time::Duration;

include!("../../doc-models/models.rs");

#[derive(diesel::MultiConnection, identity_cache::CachedMultiConnection)]
enum AnyConnection {
    Postgres(PgConnection),
    Sqlite(SqliteConnection),
}

macro_rules! snippet {
    ($name:ident($cache:ident, $url:ident, $plain:ident, $conn:ident, $pool:ident, $cached:ident) $body:block) => {
        async fn $name(
            $cache: Cache,
            $url: String,
            mut $plain: SqliteConnection,
            mut $conn: CachedConnection<SqliteConnection>,
            $pool: identity_cache::Pool<SqliteConnection>,
            $cached: identity_cache::Attached<diesel::sqlite::Sqlite>,
        ) -> Result<(), Box<dyn std::error::Error>> {
            $body
            Ok(())
        }
    };
}

include!(concat!(env!("OUT_DIR"), "/snippets.rs"));
