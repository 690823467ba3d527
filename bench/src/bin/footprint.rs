//! Allocations per hit, and the time and memory that a very large write takes to expire.
//!
//! It is a program apart, because counting allocations would slow the races down.

use std::time::{Duration, Instant};

use allocation_counter::measure;
use diesel::connection::SimpleConnection;
use diesel::prelude::*;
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

    println!("\n{:<14}{:>10}{:>10}{:>18}", "rows updated", "seconds", "µs a row", "peak heap, MB");
    for rows in [100_000, 1_000_000] {
        let db = music::database()?;
        db.connect()?.batch_execute(&format!(
            "INSERT INTO track SELECT 100000 + n, 'Track', n % 347 + 1, 1, 1, NULL, 1, 1, 1
             FROM generate_series(1, {rows}) n; ANALYZE track"
        ))?;
        db.install_capture()?;
        let mut conn = CachedConnection::new(db.connect()?, on("IDENTITY_CACHE_MEMCACHED").capture(true).build()?)?;
        let update = diesel::update(track::table.filter(track::track_id.gt(100_000))).set(track::milliseconds.eq(2));
        let began = Instant::now();
        let mut updated = Ok(0);
        let heap = measure(|| updated = update.execute(&mut conn)).bytes_max;
        let seconds = began.elapsed().as_secs_f64();
        let expired = conn.cache().stats().expiries_sent;
        if updated? != rows || expired < rows as u64 {
            return Err("not every row was updated and expired".into());
        }
        println!("{rows:<14}{seconds:>10.1}{:>10.1}{:>18.1}", seconds * 1e6 / rows as f64, heap as f64 / 1e6);
    }
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    status
        .lines()
        .filter_map(|line| line.strip_prefix("VmHWM:"))
        .for_each(|peak| println!("peak resident size: {}", peak.trim()));
    Ok(())
}
