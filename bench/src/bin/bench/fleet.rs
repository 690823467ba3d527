//! How soon another client's write shows in each process of a fleet, and what the idle fleet costs the database.

use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use diesel::connection::InstrumentationEvent;
use diesel::prelude::*;
use diesel::r2d2::{self, CustomizeConnection};
use identity_cache::prelude::*;
use identity_cache_bench::music::{self, Track, track};
use identity_cache_bench::{Result, quantile};
use identity_cache_test_servers::server_url;

const WRITES: i32 = 60;

/// A process that has many caches watches this many of them.
const MOST_WATCHED: usize = 20;

/// One process can run this many caches at their usual pace. More of them poll and check less often in proportion, and
/// so stand for a fleet that has more processors.
const MOST_AT_FULL_PACE: usize = 200;

fn slowdown(caches: usize) -> u32 {
    caches.div_ceil(MOST_AT_FULL_PACE) as u32
}

/// Counts the statements of every connection that it is given to.
#[derive(Debug, Clone, Default)]
struct Counter(Arc<AtomicU64>);

impl CustomizeConnection<PgConnection, r2d2::Error> for Counter {
    fn on_acquire(&self, conn: &mut PgConnection) -> std::result::Result<(), r2d2::Error> {
        let count = self.0.clone();
        conn.set_instrumentation(move |event: InstrumentationEvent<'_>| {
            count.fetch_add(matches!(event, InstrumentationEvent::StartQuery { .. }).into(), Ordering::Relaxed);
        });
        Ok(())
    }
}

fn microseconds() -> u128 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros()
}

/// One process. It prints a line when it is ready. For each write it prints, for each watched cache, the write's number,
/// when it showed, and how many statements the process had sent by then.
pub fn member(url: &str, store: &str, caches: usize) -> Result {
    let counter = Counter::default();
    let builder =
        r2d2::Pool::builder().max_size(2 + caches as u32 / 50).connection_customizer(Box::new(counter.clone()));
    let pool = builder.build(r2d2::ConnectionManager::<PgConnection>::new(url))?;
    let builder = Cache::builder().capture(true).in_process(1 << 20).store(store).timeout(Duration::from_secs(5));
    let slowed = |milliseconds| Duration::from_millis(milliseconds) * slowdown(caches);
    let builder = builder.relay_interval(slowed(50)).max_lag(slowed(500)).check_interval(slowed(1000));
    let sources = (0..caches)
        .map(|_| builder.clone().build()?.attach(pool.clone()))
        .collect::<std::result::Result<Vec<_>, _>>()?;
    let mut watched = Vec::from_iter(sources.iter().rev().take(MOST_WATCHED).map(|source| (source, 0)));
    println!();
    while watched.iter().any(|(_, seen)| *seen < WRITES) {
        for (source, seen) in &mut watched {
            let now = Track::fetch(*source, 1)?.milliseconds;
            // A process that is slow sees several writes at once.
            for number in std::mem::replace(seen, now) + 1..=now {
                println!("{number} {} {}", microseconds(), counter.0.load(Ordering::Relaxed));
            }
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}

/// Killed when it is dropped.
struct Member(Child, Lines<BufReader<ChildStdout>>);

impl Drop for Member {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// The fleet is idle between the first write and the second.
fn measure(store: &str, processes: usize, caches: usize) -> Result {
    // One fleet stays idle for over a minute, within which a process that relies on no other inspects the catalog.
    let idle_time = Duration::from_secs(if caches == MOST_AT_FULL_PACE { 70 } else { 10 });
    let db = music::database()?;
    let client = &mut db.connect()?;
    let mut write = |number| diesel::update(track::table.find(1)).set(track::milliseconds.eq(number)).execute(client);
    write(0)?;
    db.install_capture()?;
    let start = |_| -> Result<Member> {
        let mut command = Command::new(std::env::current_exe()?);
        let mut child = command.args(["member", &db.url, store, &caches.to_string()]).stdout(Stdio::piped()).spawn()?;
        let lines = BufReader::new(child.stdout.take().ok_or("no pipe")?).lines();
        let mut member = Member(child, lines);
        member.1.next().ok_or("a process did not start")??;
        Ok(member)
    };
    let mut members = (0..processes).map(start).collect::<Result<Vec<_>>>()?;
    std::thread::sleep(Duration::from_secs(2));
    let mut written_at = Vec::new();
    for number in 1..=WRITES {
        write(number)?;
        written_at.push(microseconds());
        std::thread::sleep(if number == 1 { idle_time } else { Duration::from_millis(fastrand::u64(150..250)) });
    }

    let (mut lags, mut statements) = (Vec::new(), 0);
    for member in &mut members {
        let mut sent = [None; 2];
        for line in &mut member.1 {
            let numbers = line?.split(' ').map(str::parse).collect::<std::result::Result<Vec<u128>, _>>()?;
            let [number, shown_at, count] = numbers[..] else { return Err("a process has printed nonsense".into()) };
            lags.push(shown_at.saturating_sub(written_at[number as usize - 1]) as f64 / 1e3);
            sent.get_mut(number as usize - 1).into_iter().for_each(|sent| _ = sent.get_or_insert(count));
        }
        statements += sent[1].zip(sent[0]).map(|(after, before)| after - before).ok_or("a write has not shown")?;
    }
    lags.sort_by(f64::total_cmp);
    let idle = statements as f64 / idle_time.as_secs_f64();
    let name = format!("{}, {}", processes * caches, if store == "memory://" { "no server" } else { "with a store" });
    println!("{name:<24}{:>12.0}{:>10.0}{idle:>28.0}", quantile(&lags, 0.5), quantile(&lags, 0.99));
    Ok(())
}

/// The largest fleets are simulated: their caches are in one process, and share a pool. The variable `ONLY` may list
/// the sizes to run, with commas.
pub fn run() -> Result {
    println!("{:<24}{:>12}{:>10}{:>28}", "processes", "median, ms", "p99", "idle statements a second");
    let [memcached, redis] = ["IDENTITY_CACHE_MEMCACHED", "IDENTITY_CACHE_REDIS"].map(server_url);
    let real =
        ["memory://", &memcached].into_iter().flat_map(|store| [1, 10, 50].map(|processes| (store, processes, 1)));
    let only = std::env::var("ONLY").ok();
    for (store, processes, caches) in real.chain([(&*redis, 1, MOST_AT_FULL_PACE), (&*redis, 1, 1000)]) {
        if only.as_ref().is_none_or(|only| only.split(',').any(|size| size.parse() == Ok(processes * caches))) {
            measure(store, processes, caches)?;
        }
    }
    Ok(())
}
