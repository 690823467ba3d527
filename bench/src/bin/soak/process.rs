//! A process of workers. It prints its tally as it goes, and ends when its input is closed.

use std::collections::HashMap;
use std::io::Read;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use identity_cache::Cache;
use identity_cache_bench::Result;
use serde::{Deserialize, Serialize};

use crate::Subject;
use identity_cache_bench::Engine;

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
        let mut builder = Cache::builder().store(&self.store).capture(self.subject.captures());
        if self.subject == Subject::InProcess {
            builder = builder.in_process(16 << 20).max_lag(crate::in_process::MAX_LAG);
        }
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
        let failed = failed.into();
        let stale = (!missed.is_empty()).into();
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
    /// The board of the writes that only this process is bound to see.
    pub own_board: tempfile::NamedTempFile,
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

pub fn run(job: Job) -> Result {
    let cache = job.cache()?;
    let own_board = tempfile::NamedTempFile::new()?;
    let shared = Arc::new(Shared { job, own_board, tally: Mutex::default(), stopped: false.into() });
    let listener = shared.clone();
    std::thread::spawn(move || {
        let _ = std::io::stdin().read(&mut [0]);
        listener.stopped.store(true, Ordering::Relaxed);
    });
    std::thread::scope(|scope| {
        let work = scope.spawn(|| crate::pools::work(&shared, &cache));
        let mut before = cache.stats();
        loop {
            std::thread::sleep(Duration::from_millis(100));
            let finished = work.is_finished();
            let now = cache.stats();
            let change = now.since(&std::mem::replace(&mut before, now.clone()));
            let tally = Tally {
                hits: change.hits + change.local_hits,
                misses: change.misses + if shared.job.subject == Subject::InProcess { change.bypasses } else { 0 },
                ..std::mem::take(&mut *shared.tally())
            };
            println!("{}", serde_json::to_string(&tally)?);
            if finished {
                return work.join().map_err(|_| "a worker panicked")?;
            }
        }
    })
}
