//! One run with hits in the process: eight processes, while they and their database suffer faults.

use std::process::Command;
use std::sync::mpsc::channel;
use std::thread::sleep;
use std::time::Duration;

use diesel::prelude::*;
use identity_cache::bounds::Driver;
use identity_cache_bench::{Database, Engine, Result};
use identity_cache_test_servers::{PostgresServer, Proxy, Server, eventually};

use crate::faults::{FAULTS, Kind, Store};
use crate::process::{Job, Tally};
use crate::trial::{Findings, Process, Trial};

pub const MAX_LAG: Duration = Duration::from_millis(500);

const PROCESSES: usize = 8;
const OUTAGE: Duration = Duration::from_millis(1500);
const CALM: Duration = Duration::from_millis(1000);

#[derive(Clone, Copy)]
enum Fault {
    Pause,
    FreezeProxy,
    Kill,
    RestartDatabase,
    OfStore,
}

const IN_TURN: [Fault; 5] = [Fault::Pause, Fault::FreezeProxy, Fault::Kill, Fault::RestartDatabase, Fault::OfStore];

/// A database that the run may restart.
enum Own {
    Postgres(PostgresServer),
    MariaDb(Box<Server>),
    Sqlite(Database),
}

fn prepare<C: Driver>(url: &str, engine: Engine) -> Result {
    let mut plain = C::establish(url)?;
    plain.batch_execute(&crate::models::script(engine))?;
    Ok(identity_cache::capture::install(&mut plain)?)
}

impl Own {
    fn start(engine: Engine) -> Result<Self> {
        let own = match engine {
            Engine::Postgres => {
                Self::Postgres(PostgresServer::start(&["deadlock_timeout = 50ms", "max_connections = 200"]))
            }
            Engine::MariaDb => Self::MariaDb(Server::mariadb().into()),
            Engine::Sqlite => return Database::new(engine, &crate::models::script(engine), true).map(Self::Sqlite),
        };
        let prepare = if engine == Engine::Postgres { prepare::<PgConnection> } else { prepare::<MysqlConnection> };
        prepare(&own.url(&own.address()), engine)?;
        Ok(own)
    }

    fn address(&self) -> String {
        match self {
            Self::Postgres(server) => format!("127.0.0.1:{}", server.port()),
            Self::MariaDb(server) => server.address(),
            Self::Sqlite(_) => String::new(),
        }
    }

    fn url(&self, address: &str) -> String {
        match self {
            Self::Postgres(_) => format!("postgres://postgres@{address}/postgres"),
            Self::MariaDb(_) => format!("mysql://root@{address}/test"),
            Self::Sqlite(database) => database.url(),
        }
    }

    fn restart(&mut self) {
        let url = self.url(&self.address());
        match self {
            Self::Postgres(server) => server.restart(),
            Self::MariaDb(server) => {
                server.restart();
                eventually("it has recovered", || MysqlConnection::establish(&url).is_ok());
            }
            Self::Sqlite(_) => {}
        }
    }
}

fn signal(processes: &[Process], name: &str) -> Result {
    let ids: String = processes.iter().map(|process| format!(" {}", process.0.id())).collect();
    Ok(Command::new("sh").args(["-c", &format!("kill -{name}{ids}")]).status().map(drop)?)
}

pub fn run(trial: &Trial) -> Result<Findings> {
    let Trial { subject, engine, kind, seed, .. } = *trial;
    let mut database = Own::start(engine)?;
    let proxy = Proxy::to(&database.address());
    let mut store = (kind != Kind::None).then(|| Store::start(kind));
    let board = tempfile::NamedTempFile::new()?;
    let url = store.as_ref().map_or("memory://".into(), |store| store.url(true));
    let job = Job {
        subject,
        engine,
        database: String::new(),
        store: url,
        board: board.path().into(),
        seed,
        blocking: true,
        faults: true,
    };
    // Half of the processes reach the database through the proxy, and the others go on writing while that is frozen.
    let urls = [database.url(&proxy.address), database.url(&database.address())];
    let (sender, tallies) = channel();
    let start = |nth: usize| {
        let database = urls[nth % PROCESSES / (PROCESSES / 2)].clone();
        Process::start_on(&Job { database, ..job.clone() }, nth as u64, &sender)
    };
    let mut processes = (0..PROCESSES).map(start).collect::<Result<Vec<_>>>()?;
    let mut tally = Tally::default();
    eventually("the load has begun", || {
        tallies.try_iter().for_each(|more| tally.add(more));
        tally.writes > 50
    });
    let mut suffered = 0;
    while tally.reads < trial.reads || suffered < IN_TURN.len() {
        sleep(CALM);
        let round = suffered / IN_TURN.len();
        match IN_TURN[suffered % IN_TURN.len()] {
            Fault::Pause => {
                let paused = &processes[(round + 1) * 2 % PROCESSES..][..2];
                signal(paused, "STOP")?;
                sleep(OUTAGE);
                signal(paused, "CONT")?;
            }
            // What is sent meanwhile is lost, so the connections are closed afterwards.
            Fault::FreezeProxy => {
                proxy.set_silent(true);
                sleep(OUTAGE);
                proxy.set_cut(true);
                proxy.set_silent(false);
                proxy.set_cut(false);
            }
            Fault::Kill => processes[round % PROCESSES] = start((round + 1) * PROCESSES + round % PROCESSES)?,
            Fault::RestartDatabase => database.restart(),
            Fault::OfStore => store.iter_mut().for_each(|store| store.suffer(FAULTS[round % FAULTS.len()])),
        }
        suffered += 1;
        tallies.try_iter().for_each(|more| tally.add(more));
        if processes.iter_mut().any(|process| !matches!(process.0.try_wait(), Ok(None))) {
            return Err("a process ended early".into());
        }
    }
    sleep(CALM);
    drop((processes, sender));
    tallies.iter().for_each(|more| tally.add(more));
    Ok(Findings { tally, audited: 0, left_stale: 0 })
}
