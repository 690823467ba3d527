//! Throughput on several threads, and the queries that a mixed load is spared.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use diesel::connection::InstrumentationEvent;
use diesel::prelude::*;
use identity_cache::Local;
use identity_cache::prelude::*;
use identity_cache_bench::music::{self, *};
use identity_cache_bench::{Result, Scratch, skewed};
use identity_cache_test_servers::server_url;

use crate::rivals;

const THREADS: [u64; 3] = [1, 2, 16];
const OPERATIONS: usize = 40_000;

pub fn run() -> Result {
    let db = music::database()?;
    let on = |variable| Cache::builder().store(server_url(variable)).namespace(&db.name);
    println!("{:<28}{:>10}{:>10}{:>10}", "thousand rows a second", "1 thread", 2, 16);
    throughput("Diesel", || {
        let mut conn = db.connect()?;
        Ok(move |id| rivals::row(&mut conn, id).map(drop))
    })?;
    let tier = Local::new(2 * TRACKS as usize, Duration::from_secs(3600));
    let caches = [
        ("memcached", on("IDENTITY_CACHE_MEMCACHED")),
        ("Redis", on("IDENTITY_CACHE_REDIS")),
        ("local tier", on("IDENTITY_CACHE_MEMCACHED").local::<Track>(tier)),
    ];
    for (name, builder) in caches {
        let pool = builder.build()?.pool::<PgConnection>(&db.url)?;
        Track::fetch_multi(&pool, 1..=TRACKS)?;
        throughput(name, || Ok(|id| Ok(Track::fetch(&pool, id).map(drop)?)))?;
    }
    db.install_capture()?;
    mixed(&db, on("IDENTITY_CACHE_MEMCACHED").namespace(format!("{}-mixed", db.name)).capture(true).build()?)
}

fn throughput<F: FnMut(i32) -> Result + Send>(name: &str, reader: impl Fn() -> Result<F>) -> Result {
    print!("{name:<28}");
    for threads in THREADS {
        let readers = (0..threads).map(|_| reader()).collect::<Result<Vec<_>>>()?;
        let began = Instant::now();
        let read = |mut read: F, seed| -> Result<usize> {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut count = 0;
            while began.elapsed() < Duration::from_secs(1) {
                (0..50).try_for_each(|_| read(random.i32(1..=TRACKS)))?;
                count += 50;
            }
            Ok(count)
        };
        let rows: usize = std::thread::scope(|scope| {
            let running =
                Vec::from_iter(readers.into_iter().zip(0..).map(|(one, seed)| scope.spawn(move || read(one, seed))));
            running.into_iter().map(|thread| thread.join().map_err(|_| "a reader panicked")?).sum::<Result<_>>()
        })?;
        print!("{:>10.0}", rows as f64 / began.elapsed().as_secs_f64() / 1e3);
    }
    println!();
    Ok(())
}

/// It starts cold, and counts the statements that capture adds.
fn mixed(db: &Scratch, cache: Cache) -> Result {
    let mut conn = CachedConnection::new(db.connect()?, cache)?;
    let queries = Arc::new(AtomicUsize::new(0));
    let counter = queries.clone();
    conn.set_instrumentation(move |event: InstrumentationEvent<'_>| {
        counter.fetch_add(matches!(event, InstrumentationEvent::StartQuery { .. }).into(), Ordering::Relaxed);
    });
    let mut random = fastrand::Rng::with_seed(1);
    let mut without = 0;
    for _ in 0..OPERATIONS {
        without += match random.u8(..100) {
            ..5 => rivals::update(&mut conn, skewed(&mut random, TRACKS))?,
            5..25 => Artist::fetch(&conn, skewed(&mut random, ARTISTS)).map(|_| 3)?,
            _ => Track::fetch(&conn, skewed(&mut random, TRACKS)).map(|_| 1)?,
        };
    }
    let with = queries.load(Ordering::Relaxed);
    let saved = 100.0 - 100.0 * with as f64 / without as f64;
    println!(
        "\n{OPERATIONS} operations, 95% reads, skewed keys: {with} statements in place of {without}, {saved:.0}% saved"
    );
    Ok(())
}
