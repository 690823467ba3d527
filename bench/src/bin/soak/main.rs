//! Several processes read and write at once, and every answer is held against the promise.
//! `scripts/soak` runs it.

mod board;
mod check;
mod faults;
mod in_process;
mod lag;
mod models;
mod naive;
mod pools;
mod process;
mod trial;
mod writes;

use identity_cache_bench::{Result, quantile};
use serde::{Deserialize, Serialize};

use crate::faults::Kind;
use crate::trial::{Findings, Trial};
use identity_cache_bench::Engine;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Subject {
    Capture,
    /// Capture, with the application's own pools of plain connections.
    Attached,
    /// As `Attached`, with hits in the process.
    InProcess,
    Hooks,
    Naive,
}

impl Subject {
    pub fn captures(self) -> bool {
        matches!(self, Self::Capture | Self::Attached | Self::InProcess)
    }

    pub fn attaches(self) -> bool {
        matches!(self, Self::Attached | Self::InProcess)
    }
}

/// A soak of fewer reads than this puts `in_process` in front of a store on one database only.
const FULL_SOAK: u64 = 100_000;

fn main() -> Result {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match &arguments[..] {
        [role, job] if role == "work" => process::run(serde_json::from_str(job)?),
        [reads, seed] => soak(reads.parse()?, seed.parse()?),
        _ => Err("usage: soak READS SEED".into()),
    }
}

fn soak(reads: u64, seed: u64) -> Result {
    println!(
        "seed {seed}\n{:<46}{:>10}{:>8}{:>6}{:>14}{:>15}{:>7}{:>12}  stale for, median and p99",
        "", "reads", "writes", "hits", "failed reads", "failed writes", "stale", "audit"
    );
    let fewer = reads.min(reads / 20 + 20_000);
    let usual = Trial {
        subject: Subject::Capture,
        engine: Engine::Postgres,
        kind: Kind::Redis,
        faults: false,
        reads: fewer,
        seed,
    };
    let mut trials = Vec::new();
    for kind in [Kind::Memcached, Kind::Redis] {
        trials.push(Trial { kind, ..usual });
        trials.push(Trial { subject: Subject::Hooks, kind, ..usual });
        trials.push(Trial { kind, faults: true, ..usual });
        trials.push(Trial { subject: Subject::Attached, kind, faults: true, ..usual });
    }
    trials.push(Trial { subject: Subject::Attached, ..usual });
    trials.push(Trial { subject: Subject::Naive, ..usual });
    for engine in [Engine::MariaDb, Engine::Sqlite] {
        trials.push(Trial { engine, kind: Kind::Memcached, ..usual });
        trials.push(Trial { subject: Subject::Attached, engine, kind: Kind::Memcached, ..usual });
        // The same writes with no triggers, to show that none of them fails by itself.
        trials.push(Trial { subject: Subject::Naive, engine, ..usual });
    }
    // The recommended path gets all of the reads.
    let in_process = Trial { subject: Subject::InProcess, faults: true, reads, ..usual };
    for (engine, kind) in
        [(Engine::Postgres, Kind::Redis), (Engine::MariaDb, Kind::Memcached), (Engine::Sqlite, Kind::Redis)]
    {
        trials.push(Trial { engine, kind: Kind::None, ..in_process });
        if engine == Engine::Postgres || reads >= FULL_SOAK {
            trials.push(Trial { engine, kind, ..in_process });
        }
    }
    let only = std::env::var("ONLY").ok();
    trials.retain(|trial| only.as_ref().is_none_or(|only| trial.to_string().contains(only)));
    let mut broken = Vec::new();
    for trial in trials {
        let name = trial.to_string();
        let findings = if trial.subject == Subject::InProcess { in_process::run(&trial)? } else { trial.run()? };
        print(&trial, &findings);
        broken.extend(verdict(&trial, &findings).map(|why| format!("{name}: {why}")));
    }
    if only.is_none() {
        lag::run((reads / 1000).clamp(10, 500) as i64, seed)?;
        [1, 10].into_iter().try_for_each(|caches| lag::behind_backlog(caches, (10 * reads).min(1_000_000), seed))?;
    }
    if broken.is_empty() { Ok(()) } else { Err(broken.join("; ").into()) }
}

fn verdict(trial: &Trial, Findings { tally, audited, left_stale }: &Findings) -> Option<&'static str> {
    let failures = match trial.subject {
        Subject::Naive => {
            vec![(tally.stale == 0 && trial.engine == Engine::Postgres, "the check caught no stale read")]
        }
        // Its database fails too, and so may its reads and writes. No fault excuses a stale read.
        Subject::InProcess if tally.stale > 0 => return Some("a read was stale"),
        Subject::InProcess => return (tally.hits < tally.misses / 4).then_some("too few reads were hits"),
        _ => vec![
            (tally.stale > 0 && !trial.faults, "a read was stale"),
            (tally.hits <= tally.misses && !trial.faults, "too few reads were hits"),
            (*audited == 0, "the audit found no entry"),
            (*left_stale > 0, "the audit found a stale entry"),
        ],
    };
    failures
        .into_iter()
        .chain([(tally.failed > 0, "a read failed"), (tally.failed_writes > 0, "a write failed")])
        .find_map(|(failed, why)| failed.then_some(why))
}

fn print(trial: &Trial, Findings { tally, audited, left_stale }: &Findings) {
    let name = trial.to_string();
    let mut lasted = Vec::from_iter(tally.lasted.values().map(|time| *time as f64 / 1e3));
    lasted.sort_by(f64::total_cmp);
    let hits = (100 * tally.hits).checked_div(tally.hits + tally.misses).map(|share| format!("{share}%"));
    let audit = if *audited > 0 { format!("{left_stale} of {audited}") } else { String::new() };
    print!(
        "{name:<46}{:>10}{:>8}{:>6}{:>14}{:>15}{:>7}{audit:>12}",
        tally.reads,
        tally.writes,
        hits.unwrap_or_default(),
        tally.failed,
        if trial.engine == Engine::Postgres { String::new() } else { tally.failed_writes.to_string() },
        tally.stale
    );
    if !lasted.is_empty() {
        print!("  {:.0} and {:.0} ms, of {} writes", quantile(&lasted, 0.5), quantile(&lasted, 0.99), lasted.len());
    }
    println!();
}
