//! A program of the first release, which `scripts/build-released` builds against each earlier one. It is built
//! against today's too, which shows that it still compiles.
//!
//! `release_actor DATABASE_URL STORE_URL NAMESPACE` answers each line of its input with one line.

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use identity_cache::bounds::{Driver, Load};
use identity_cache::capture::{self, Relay};
use identity_cache::prelude::*;
use identity_cache_tests::models::{Like, User};
use identity_cache_tests::stores::PATIENT;

fn main() {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, database, store, namespace] = &arguments[..] else { panic!("it takes three arguments") };
    let cache = Cache::builder().store(store).namespace(namespace).timeout(PATIENT).capture(true).build().unwrap();
    match database.split(':').next() {
        Some("postgres") => act::<PgConnection>(database, &cache),
        Some("mysql") => act::<MysqlConnection>(database, &cache),
        _ => act::<SqliteConnection>(database, &cache),
    }
}

/// Reads a list of ids from SQLite, and says whether it was a miss.
fn list(url: &str, cache: &Cache) -> identity_cache::Result<String> {
    let conn = CachedConnection::new(SqliteConnection::establish(url)?, cache.clone())?;
    let misses = cache.stats().misses;
    let length = Like::fetch_id_by_variant_id(&conn, 2)?.len();
    Ok(format!("{length} ids, {} missed", cache.stats().misses - misses))
}

/// Each command opens a connection of its own, so each shows that this release still starts.
fn act<C: Driver>(url: &str, cache: &Cache)
where
    User: Load<C::Backend>,
{
    let mut relays = Vec::new();
    for command in std::io::stdin().lines().map(Result::unwrap) {
        let mut answer = || -> identity_cache::Result<String> {
            let mut plain = C::establish(url)?;
            match command.as_str() {
                "install" => capture::install(&mut plain)?,
                "relay" => relays.push(Relay::start::<C>(cache, url)?),
                "score" => return Ok(User::fetch(&CachedConnection::new(plain, cache.clone())?, 1)?.score.to_string()),
                "list" => return list(url, cache),
                sql => CachedConnection::new(plain, cache.clone())?.batch_execute(sql)?,
            }
            Ok("done".into())
        };
        println!("{}", answer().unwrap_or_else(|error| error.to_string()));
    }
}
