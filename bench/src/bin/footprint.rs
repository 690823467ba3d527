//! Allocations per hit, and the memory that `in_process` takes.
//!
//! It is a program apart, because counting allocations would slow the races down.

use std::time::Duration;

use allocation_counter::measure;
use diesel::connection::SimpleConnection;
use identity_cache::Local;
use identity_cache::prelude::*;
use identity_cache_bench::Result;
use identity_cache_bench::music::{self, *};
use identity_cache_test_servers::server_url;

const BUDGET: usize = 64 << 20;

/// These take over ten times the budget.
const COPIES: i32 = 1_200_000;

fn allocations<T>(name: &str, fetch: impl Fn() -> identity_cache::Result<T>) -> Result {
    fetch().and_then(|_| fetch()).and_then(|_| fetch())?;
    let mut outcome = Ok(());
    println!("{name:<36}{:>6}", measure(|| outcome = fetch().map(drop)).count_total);
    Ok(outcome?)
}

fn resident_bytes() -> Result<usize> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).ok_or("the system does not say")?;
    Ok(line.trim_end_matches("kB").trim().parse::<usize>()? << 10)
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

    let copies = format!(
        "INSERT INTO track SELECT 100000 + n, name, 1000 + n / 10, media_type_id, genre_id, composer, milliseconds, bytes, unit_price
           FROM generate_series(0, {COPIES} - 1) n JOIN track ON track_id = n % {TRACKS} + 1"
    );
    let albums = format!("INSERT INTO album SELECT 1000 + n, 'A copy', 1 FROM generate_series(0, {COPIES} / 10) n");
    db.connect()?.batch_execute(&format!("{albums}; {copies}"))?;
    db.install_capture()?;
    let before = resident_bytes()?;
    let conn = open(Cache::builder().capture(true).in_process(BUDGET))?;
    allocations("a row from the process", || Track::fetch(&conn, 1))?;
    allocations("a tree from the process", || Artist::fetch(&conn, 2))?;

    println!("\nresident memory, as a share of a budget of {} MiB", BUDGET >> 20);
    let hot = || Track::fetch_multi(&conn, 1..=TRACKS).map(drop);
    hot().and_then(|()| hot())?;
    let report = |what: &str| -> Result {
        let share = resident_bytes()?.saturating_sub(before) as f64 / BUDGET as f64;
        let hits = conn.cache().stats().local_hits;
        hot()?;
        let now = conn.cache().stats();
        let kept = now.local_hits - hits;
        println!("after {what}: {share:.2}, with {} entries and {kept} of {TRACKS} hot rows", now.local_entries);
        Ok(())
    };
    for first in (100_000..100_000 + COPIES).step_by(100) {
        Track::fetch_multi(&conn, first..first + 100)?;
    }
    report(&format!("a scan of {COPIES} rows"))?;
    // Each is read twice, so that it takes the place of a row.
    for first in (1000..1000 + COPIES / 10).step_by(50).flat_map(|first| [first; 2]) {
        Album::fetch_multi(&conn, first..first + 50)?;
    }
    report(&format!("{} trees", COPIES / 10))
}
