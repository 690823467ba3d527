//! A process of workers. It prints its tally as it goes, and ends when its input is closed.

use std::collections::HashMap;
use std::io::Read;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use diesel::connection::InstrumentationEvent;
use diesel::r2d2::R2D2Connection;
use futures_lite::future::block_on;
use identity_cache::bounds::Driver;
use identity_cache::{Cache, ConnectionManager, Pool};
use identity_cache_bench::Result;
use serde::{Deserialize, Serialize};

use crate::Subject;
use crate::database::Engine;

const WORKERS: u64 = 3;
/// The workers of an async process. They are enough for their reads to be merged.
const TASKS: u64 = 32;

#[derive(Clone, Serialize, Deserialize)]
pub struct Job {
    pub subject: Subject,
    pub engine: Engine,
    pub database: String,
    pub store: String,
    pub board: PathBuf,
    pub seed: u64,
    pub blocking: bool,
    pub faults: bool,
}

impl Job {
    pub fn cache(&self) -> Result<Cache> {
        let builder = Cache::builder().store(&self.store).capture(self.subject == Subject::Capture);
        // Without faults, a timeout would be one: the machine is busy, and the promise differs then.
        Ok(builder.timeout(Duration::from_millis(if self.faults { 250 } else { 30_000 })).build()?)
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Tally {
    pub reads: u64,
    pub writes: u64,
    pub failed: u64,
    pub failed_writes: u64,
    pub stale: u64,
    pub hits: u64,
    pub misses: u64,
    /// For each rev that a read missed, how many microseconds after its write the last such read began.
    pub lasted: HashMap<i64, i64>,
}

impl Tally {
    pub fn count_read(&mut self, failed: bool, missed: Vec<(i64, i64)>) {
        let (failed, stale) = (failed.into(), (!missed.is_empty()).into());
        self.add(Self { reads: 1, failed, stale, lasted: missed.into_iter().collect(), ..Self::default() });
    }

    pub fn add(&mut self, other: Self) {
        self.reads += other.reads;
        self.writes += other.writes;
        self.failed += other.failed;
        self.failed_writes += other.failed_writes;
        self.stale += other.stale;
        self.hits += other.hits;
        self.misses += other.misses;
        for (rev, time) in other.lasted {
            self.lasted.entry(rev).and_modify(|longest| *longest = time.max(*longest)).or_insert(time);
        }
    }
}

pub struct Shared {
    pub job: Job,
    tally: Mutex<Tally>,
    stopped: AtomicBool,
}

impl Shared {
    pub fn goes_on(&self) -> bool {
        !self.stopped.load(Ordering::Relaxed)
    }

    pub fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

macro_rules! blocking {
    ($module:ident, $connection:ty) => {
        mod $module {
            use diesel::RunQueryDsl;
            use diesel::connection::SimpleConnection;

            type Pool = identity_cache::Pool<$connection>;

            pub mod worker {
                include!("worker.rs");
            }
        }
    };
}

macro_rules! go(($call:expr) => { $call });

blocking!(postgres, diesel::PgConnection);
blocking!(mariadb, diesel::MysqlConnection);
blocking!(sqlite, diesel::SqliteConnection);

mod on_tokio {
    use diesel_async::{RunQueryDsl, SimpleAsyncConnection as SimpleConnection};

    type Pool = identity_cache::Bb8Pool<diesel_async::AsyncPgConnection>;
    macro_rules! go(($call:expr) => { $call.await });

    pub mod worker {
        include!("worker.rs");
    }
}

pub fn run(job: Job) -> Result {
    let (cache, shared) = (job.cache()?, Arc::new(Shared { job, tally: Mutex::default(), stopped: false.into() }));
    let listener = shared.clone();
    std::thread::spawn(move || {
        let _ = std::io::stdin().read(&mut [0]);
        listener.stopped.store(true, Ordering::Relaxed);
    });
    std::thread::scope(|scope| {
        let work = scope.spawn(|| match shared.job.engine {
            Engine::Postgres if !shared.job.blocking => as_tasks(&shared, &cache),
            Engine::Postgres => {
                on_threads(&shared, &cache, |pool, nth| block_on(postgres::worker::run(pool, &shared, nth)))
            }
            Engine::MariaDb => {
                on_threads(&shared, &cache, |pool, nth| block_on(mariadb::worker::run(pool, &shared, nth)))
            }
            Engine::Sqlite => {
                on_threads(&shared, &cache, |pool, nth| block_on(sqlite::worker::run(pool, &shared, nth)))
            }
        });
        let mut before = cache.stats();
        loop {
            std::thread::sleep(Duration::from_millis(100));
            let (finished, now) = (work.is_finished(), cache.stats());
            let change = now.since(&std::mem::replace(&mut before, now.clone()));
            let tally = Tally { hits: change.hits, misses: change.misses, ..std::mem::take(&mut *shared.tally()) };
            println!("{}", serde_json::to_string(&tally)?);
            if finished {
                return work.join().map_err(|_| "a worker panicked")?;
            }
        }
    })
}

/// Now and then a thread stalls just after a query, as under load, which widens every race.
fn stall(event: InstrumentationEvent<'_>) {
    if matches!(event, InstrumentationEvent::FinishQuery { .. }) && fastrand::u8(..50) == 0 {
        std::thread::sleep(Duration::from_millis(fastrand::u64(1..20)));
    }
}

fn on_threads<C: Driver + R2D2Connection>(
    shared: &Shared,
    cache: &Cache,
    worker: impl Fn(&Pool<C>, u64) -> Result + Sync,
) -> Result {
    let Job { database: url, engine, .. } = shared.job.clone();
    let manager = ConnectionManager::with_connector(cache, move || {
        let mut conn = C::establish(&url)?;
        conn.batch_execute(engine.setup())?;
        conn.set_instrumentation(stall);
        Ok(conn)
    });
    let pool = &Pool::new(manager, |pool| pool.max_size(WORKERS as u32))?;
    std::thread::scope(|scope| {
        let worker = &worker;
        let work = |nth| scope.spawn(move || worker(pool, nth));
        Vec::from_iter((0..WORKERS).map(work))
            .into_iter()
            .try_for_each(|thread| thread.join().map_err(|_| "a worker panicked")?)
    })
}

fn as_tasks(shared: &Arc<Shared>, cache: &Cache) -> Result {
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?.block_on(async {
        let pool = cache.bb8_pool(&shared.job.database).await?;
        let mut tasks = tokio::task::JoinSet::new();
        for nth in 0..TASKS {
            let pool = pool.clone();
            let shared = shared.clone();
            tasks.spawn(async move { on_tokio::worker::run(&pool, &shared, nth).await });
        }
        tasks.join_all().await.into_iter().collect()
    })
}
