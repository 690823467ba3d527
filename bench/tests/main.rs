//! A short soak, a short run of Lobsters, and what the local tier promises about memory.

use std::process::Command;
use std::time::Duration;

use allocation_counter::measure;
use identity_cache::Local;
use identity_cache::prelude::*;
use identity_cache_bench::music::{self, ALL_TRACKS, Artist, Track};
use identity_cache_test_servers::{PostgresServer, server_url};

#[test]
fn a_short_soak_finds_stale_reads_only_in_the_naive_cache() {
    let output = Command::new(env!("CARGO_BIN_EXE_soak")).args(["4000", "1"]).output().unwrap();
    let text = [output.stdout, output.stderr].concat();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&text));
}

#[test]
fn every_query_of_lobsters_is_cached_with_the_databases_answer_and_about_the_advised_hit_rate() {
    let lobsters = std::path::Path::new(env!("CARGO_BIN_EXE_lobsters"));
    // `cargo test --workspace` builds the command beside the benchmarks.
    let program = lobsters.with_file_name("identity-cache");
    let server = PostgresServer::start(&["shared_preload_libraries = 'pg_stat_statements'", "fsync = off"]);
    let mut command = Command::new(lobsters);
    let output = command
        .args(["600", "1"])
        .arg(program)
        .env("IDENTITY_CACHE_POSTGRES", server.url("postgres"))
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");

    let text = String::from_utf8(output.stdout).unwrap();
    let rates = |line: &str| {
        Vec::from_iter(line.split_whitespace().filter_map(|word| word.strip_suffix('%')?.parse::<f64>().ok()))
    };
    assert!(text.lines().filter(|line| line.contains('%')).all(|line| rates(line).len() == 3), "{text}");
    let totals = Vec::from_iter(text.lines().filter(|line| line.starts_with("all")).map(rates));
    assert!(totals.len() == 2 && totals.iter().all(|rates| (rates[0] - rates[2]).abs() < 15.0), "{text}");
}

#[test]
fn a_local_hit_allocates_nothing_and_the_tier_stays_within_its_capacity() {
    const CAPACITY: i32 = ALL_TRACKS / 10;
    let db = music::database().unwrap();
    let builder = Cache::builder().store(server_url("IDENTITY_CACHE_MEMCACHED")).namespace(&db.name);
    let cache = builder.local::<Track>(Local::new(CAPACITY as usize, Duration::from_secs(3600))).build().unwrap();
    let conn = CachedConnection::new(db.connect().unwrap(), cache.clone()).unwrap();
    let hit = || assert_eq!(Track::fetch(&conn, 1).unwrap().track_id, 1);
    (0..2).for_each(|_| hit());
    assert_eq!((measure(hit).count_total, cache.stats().local_hits), (0, 2));

    let growth = |shares: std::ops::Range<i32>| {
        let read = |nth| drop(Track::fetch_multi(&conn, nth * CAPACITY + 1..=(nth + 1) * CAPACITY).unwrap());
        measure(|| shares.for_each(read)).bytes_current
    };
    let filling = growth(0..2);
    let eight_times_more = growth(2..10);
    assert!(eight_times_more < filling / 4, "{filling} bytes, and then {eight_times_more} more");
}

#[test]
fn in_process_a_hit_allocates_nothing_and_a_scan_stays_within_the_budget_and_spares_the_hot_rows() {
    const BUDGET: i64 = 1 << 20;
    let db = music::database().unwrap();
    db.install_capture().unwrap();
    let hour = Duration::from_secs(3600);
    let builder = Cache::builder().capture(true).in_process(BUDGET as usize).check_interval(hour);
    let cache = builder.clock(&identity_cache::testing::TestClock::new()).build().unwrap();
    let conn = CachedConnection::new(db.connect().unwrap(), cache.clone()).unwrap();
    let hot = || (1..=100).for_each(|id| assert_eq!(Track::fetch(&conn, id).unwrap().track_id, id));
    let tree = || drop(Artist::fetch(&conn, 1).unwrap());
    let scan = |first| drop(Track::fetch_multi(&conn, first..first + 100).unwrap());
    let heap = measure(|| {
        for _ in 0..2 {
            hot();
            tree();
        }
        (101..ALL_TRACKS).step_by(100).for_each(scan);
    });
    assert!((BUDGET / 2..BUDGET).contains(&heap.bytes_current), "{heap:?}");

    let before = cache.stats();
    assert_eq!((measure(hot).count_total, measure(tree).count_total), (0, 0));
    assert!(cache.stats().since(&before).local_hits == 101 && before.local_evictions > 5000);
}
