//! Another process, for the tests that need one: `actor ROLE DATABASE_URL STORE_URL NAMESPACE [CHANNEL_URL]`.

use std::io::BufRead;
use std::time::Duration;

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use diesel::r2d2::R2D2Connection;
use identity_cache::bounds::{Driver, Load};
use identity_cache::prelude::*;
use identity_cache::{ConnectionManager, Lease, Pool};
use identity_cache_tests::models::User;
use identity_cache_tests::probe::Probe;
use identity_cache_tests::stores::PATIENT;

fn main() {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, role, database, store, namespace, channel @ ..] = &arguments[..] else { panic!("too few arguments") };
    let lease = Lease::new().time(Duration::from_secs(60)).wait(Duration::from_secs(60));
    let builder = Cache::builder().store(store).namespace(namespace).timeout(PATIENT).lease(lease);
    let cache =
        channel.iter().fold(builder, |builder, url| builder.channel(url)).capture(role != "stampede").build().unwrap();
    match database.split(':').next() {
        Some("postgres") => act::<PgConnection>(role, database, cache),
        Some("mysql") => act::<MysqlConnection>(role, database, cache),
        _ => act::<SqliteConnection>(role, database, cache),
    }
}

fn say_and_wait(line: &str) {
    println!("{line}");
    std::io::stdin().lock().lines().next();
}

fn act<C: Driver + R2D2Connection>(role: &str, url: &str, cache: Cache)
where
    User: Load<C::Backend>,
{
    let (probe, url) = (Probe::default(), url.to_owned());
    let heard = probe.clone();
    let connect = move || {
        let mut plain = C::establish(&url)?;
        plain.set_instrumentation(heard.clone());
        Ok(plain)
    };
    if role == "stampede" {
        let pool = Pool::new(ConnectionManager::with_connector(&cache, connect), |pool| pool.max_size(2)).unwrap();
        probe.take();
        say_and_wait("ready");
        std::thread::scope(|scope| {
            for _ in 0..50 {
                scope.spawn(|| assert_eq!(User::fetch(&pool, 1).unwrap().email, "a"));
            }
            identity_cache_tests::eventually("all have missed or wait", || {
                cache.stats().waits + cache.stats().misses == 50
            });
            println!("all are cold");
        });
        return println!("{}", probe.take().len());
    }
    let mut conn = CachedConnection::new(connect().unwrap(), cache).unwrap();
    if role == "stay" {
        return say_and_wait("open");
    }
    if role == "hang-after-commit" {
        probe.after("COMMIT", || say_and_wait("committed"));
    }
    conn.transaction(|conn| conn.batch_execute("UPDATE users SET score = score + 1 WHERE id = 1")).unwrap();
}
