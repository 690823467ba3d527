//! Allocations per hit.
//!
//! It is a program apart, because counting allocations would slow the races down.

use std::time::Duration;

use allocation_counter::measure;
use identity_cache::Local;
use identity_cache::prelude::*;
use identity_cache_bench::Result;
use identity_cache_bench::music::{self, *};
use identity_cache_test_servers::server_url;

fn allocations<T>(name: &str, fetch: impl Fn() -> identity_cache::Result<T>) -> Result {
    fetch().and_then(|_| fetch()).and_then(|_| fetch())?;
    let mut outcome = Ok(());
    println!("{name:<36}{:>6}", measure(|| outcome = fetch().map(drop)).count_total);
    Ok(outcome?)
}

fn main() -> Result {
    let db = music::database()?;
    let on =
        |variable| Cache::builder().store(server_url(variable)).namespace(&db.name).timeout(Duration::from_secs(5));
    let open = |builder: identity_cache::CacheBuilder| -> Result<_> {
        Ok(CachedConnection::new(db.connect()?, builder.build()?)?)
    };
    let memcached = open(on("IDENTITY_CACHE_MEMCACHED"))?;
    let redis = open(on("IDENTITY_CACHE_REDIS"))?;
    let local = open(Cache::builder().local::<Track>(Local::new(100, Duration::from_secs(3600))))?;
    println!("allocations per hit, the row's own included");
    allocations("a row from memcached", || Track::fetch(&memcached, 1))?;
    allocations("a row from Redis", || Track::fetch(&redis, 1))?;
    allocations("100 rows from memcached", || Track::fetch_multi(&memcached, 1..=100))?;
    allocations("a row from the local tier", || Track::fetch(&local, 1))?;

    Ok(())
}
