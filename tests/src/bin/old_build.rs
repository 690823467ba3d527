//! A build that knows neither the indexes of `users` nor who embeds `likes`:
//! `old_build STEP DATABASE_URL STORE_URL NAMESPACE`.

use diesel::prelude::*;
use identity_cache::bounds::Driver;
use identity_cache::capture;
use identity_cache::prelude::*;

diesel::table! { users { id -> Integer, email -> Text } }
diesel::table! { likes { id -> Integer } }

#[derive(IdentityCache)]
struct User {
    id: i32,
    email: String,
}

#[derive(IdentityCache)]
struct Like {
    id: i32,
}

fn main() {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, step, database, store, namespace] = &arguments[..] else { panic!("too few arguments") };
    let cache = Cache::builder().store(store).namespace(namespace).capture(true).build().unwrap();
    match database.split(':').next() {
        Some("postgres") => act(step, PgConnection::establish(database).unwrap(), cache),
        Some("mysql") => act(step, MysqlConnection::establish(database).unwrap(), cache),
        _ => act(step, SqliteConnection::establish(database).unwrap(), cache),
    }
}

fn act(step: &str, mut plain: impl Driver, cache: Cache) {
    use diesel::connection::SimpleConnection;
    match step {
        "install" => capture::install(&mut plain).unwrap(),
        "prune" => capture::prune(&mut plain).unwrap(),
        sql => CachedConnection::new(plain, cache).unwrap().batch_execute(sql).unwrap(),
    }
}
