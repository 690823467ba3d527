//! One run: a fresh schema and store, four processes, maybe faults, and an audit.

use std::fmt;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

use diesel::prelude::*;
use identity_cache::Audit;
use identity_cache_bench::Result;
use identity_cache_test_servers::eventually;

use crate::Subject;
use crate::faults::{FAULTS, Kind, Store};
use crate::models::{OldVariant, Product, Shop, Variant};
use crate::process::{Job, Tally};
use identity_cache_bench::{Database, Engine};

const PROCESSES: u64 = 4;
const LONGEST: Duration = Duration::from_secs(3600);
const CALM: Duration = Duration::from_millis(600);

#[derive(Clone, Copy)]
pub struct Trial {
    pub subject: Subject,
    pub engine: Engine,
    pub kind: Kind,
    pub faults: bool,
    /// It goes on for at least this many reads, and a fiftieth as many writes.
    pub reads: u64,
    pub seed: u64,
}

pub struct Findings {
    pub tally: Tally,
    pub audited: usize,
    pub left_stale: usize,
}

/// Killed when it is dropped.
pub struct Process(pub Child);

impl Process {
    /// Only half of them go through the proxy, so that some can read what others have failed to expire.
    fn start(job: &Job, store: &Store, nth: u64, tallies: &Sender<Tally>) -> Result<Self> {
        Self::start_on(&Job { store: store.url(job.faults && nth % PROCESSES < 2), ..job.clone() }, nth, tallies)
    }

    pub fn start_on(job: &Job, nth: u64, tallies: &Sender<Tally>) -> Result<Self> {
        let job = Job { seed: job.seed * 1000 + nth, blocking: nth.is_multiple_of(2), ..job.clone() };
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["work", &serde_json::to_string(&job)?]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn()?;
        let tallies = tallies.clone();
        let lines = BufReader::new(child.stdout.take().ok_or("no pipe")?).lines();
        let mut parsed = lines.map_while(|line| serde_json::from_str(&line.ok()?).ok());
        std::thread::spawn(move || parsed.try_for_each(|tally| tallies.send(tally)));
        Ok(Self(child))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

impl Trial {
    pub fn run(&self) -> Result<Findings> {
        let Self { subject, engine, faults, seed, .. } = *self;
        let db = Database::new(engine, &crate::models::script(engine), subject.captures())?;
        let board = tempfile::NamedTempFile::new()?;
        let mut store = Store::start(self.kind);
        let job = Job {
            subject,
            engine,
            database: db.url(),
            store: store.url(false),
            board: board.path().into(),
            seed,
            blocking: true,
            faults,
        };
        let (sender, tallies) = channel();
        let mut processes =
            (0..PROCESSES).map(|nth| Process::start(&job, &store, nth, &sender)).collect::<Result<Vec<_>>>()?;
        let mut tally = Tally::default();
        let mut suffered = 0;
        let began = Instant::now();
        let enough = |tally: &Tally| match subject {
            Subject::Naive if tally.stale == 0 && engine == Engine::Postgres => {
                tally.reads >= self.reads.max(2_000_000)
            }
            _ => tally.reads >= self.reads && tally.writes >= self.reads / 50,
        };
        while !enough(&tally) || (faults && suffered < FAULTS.len()) {
            if faults {
                std::thread::sleep(CALM);
                store.suffer(FAULTS[suffered % FAULTS.len()]);
                processes[suffered % PROCESSES as usize] =
                    Process::start(&job, &store, PROCESSES + suffered as u64, &sender)?;
                suffered += 1;
            }
            std::thread::sleep(if faults { CALM } else { CALM / 6 });
            tallies.try_iter().for_each(|more| tally.add(more));
            if began.elapsed() > LONGEST {
                return Err("the load did not finish within an hour".into());
            }
            if processes.iter_mut().any(|process| !matches!(process.0.try_wait(), Ok(None))) {
                return Err("a process ended early".into());
            }
        }
        processes.iter_mut().for_each(|process| drop(process.0.stdin.take()));
        for process in &mut processes {
            process.0.wait()?.success().then_some(()).ok_or("a process failed")?;
        }
        drop(sender);
        tallies.iter().for_each(|more| tally.add(more));
        let (audited, left_stale) = audit(&Job { faults: false, ..job })?;
        Ok(Findings { tally, audited, left_stale })
    }
}

/// How many entries there are, and how many of them are stale.
fn audit(job: &Job) -> Result<(usize, usize)> {
    macro_rules! on {
        ($connection:ty) => {{
            let pool = job.cache()?.pool::<$connection>(&job.database)?;
            if job.subject.captures() {
                let mut plain = <$connection>::establish(&job.database)?;
                eventually("every write is expired", || pool.cache().on(&mut plain).settle().is_ok());
            }
            [
                Audit::<Shop>::new().run(&pool)?,
                Audit::<Product>::new().run(&pool)?,
                Audit::<Variant>::new().run(&pool)?,
                Audit::<OldVariant>::new().run(&pool)?,
            ]
        }};
    }
    let reports = match job.engine {
        Engine::Postgres => on!(PgConnection),
        Engine::MariaDb => on!(MysqlConnection),
        Engine::Sqlite => on!(SqliteConnection),
    };
    Ok((reports.iter().map(|report| report.checked).sum(), reports.iter().map(|report| report.stale.len()).sum()))
}

impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}, {:?}, {:?}{}", self.subject, self.engine, self.kind, if self.faults { ", faults" } else { "" })
    }
}
