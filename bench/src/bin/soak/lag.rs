//! How long another client's write takes to show, in an idle deployment and behind a backlog, and what idle
//! relays cost.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use diesel::connection::{InstrumentationEvent, SimpleConnection};
use diesel::pg::Pg;
use diesel::prelude::*;
use diesel::r2d2::{self, CustomizeConnection};
use identity_cache::Attached;
use identity_cache::prelude::*;
use identity_cache_bench::{Result, quantile};

use crate::faults::{Kind, Store};
use crate::models::{Product, Variant, variants};
use identity_cache_bench::{Database, Engine};

/// Each stands for a process, with a cache and a pool of its own.
const CACHES: usize = 4;
const GIVE_UP: Duration = Duration::from_secs(30);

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

/// Some processes on one database and one store, and a client that none of them knows.
struct Deployment {
    sources: Vec<Attached<Pg>>,
    client: PgConnection,
    counter: Counter,
    rev: i64,
    _store: Store,
    _db: Database,
}

impl Deployment {
    fn start(caches: usize) -> Result<Self> {
        let db = Database::new(Engine::Postgres, &crate::models::script(Engine::Postgres), true)?;
        let store = Store::start(Kind::Memcached);
        let counter = Counter::default();
        let attach = |_| -> Result<_> {
            let builder = r2d2::Pool::builder().max_size(2).connection_customizer(Box::new(counter.clone()));
            let pool = builder.build(r2d2::ConnectionManager::<PgConnection>::new(db.url()))?;
            Ok(Cache::builder().store(store.url(false)).capture(true).build()?.attach(pool)?)
        };
        let sources = (0..caches).map(attach).collect::<Result<_>>()?;
        Ok(Self { sources, client: PgConnection::establish(&db.url())?, counter, rev: 1, _store: store, _db: db })
    }

    /// Writes a row that one of the processes has cached, and returns the milliseconds until that process shows it.
    fn time_write(&mut self, random: &mut fastrand::Rng) -> Result<f64> {
        let source = &self.sources[random.usize(..self.sources.len())];
        Variant::fetch(source, 1)?;
        self.rev += 1;
        diesel::update(variants::table.find(1)).set(variants::rev.eq(self.rev)).execute(&mut self.client)?;
        let written = Instant::now();
        while Variant::fetch(source, 1)?.rev != self.rev {
            if written.elapsed() > GIVE_UP {
                return Err("another client's write never showed".into());
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(written.elapsed().as_secs_f64() * 1e3)
    }
}

/// Times how soon a bulk update shows, and a write to another table just after it.
pub fn behind_backlog(caches: usize, rows: u64, seed: u64) -> Result {
    let mut deployment = Deployment::start(caches)?;
    let mut random = fastrand::Rng::with_seed(seed);
    let insert =
        format!("INSERT INTO products (id, shop_id, rev) SELECT 10000 + n, 1, 1 FROM generate_series(1, {rows}) n");
    deployment.client.batch_execute(&insert)?;
    deployment.sources.iter().try_for_each(Attached::settle)?;
    let source = deployment.sources[0].clone();
    Product::fetch(&source, 10_001)?;
    deployment.client.batch_execute("UPDATE products SET rev = 2 WHERE id > 10000")?;
    let committed = Instant::now();
    let other = deployment.time_write(&mut random)?;
    while Product::fetch(&source, 10_001)?.rev != 2 {
        if committed.elapsed() > GIVE_UP {
            return Err("the bulk update never showed".into());
        }
    }
    println!(
        "with {caches} caches, an update of {rows} rows showed {:.0} ms after its commit at most, and a write to \
         another table behind it in {other:.0} ms",
        committed.elapsed().as_secs_f64() * 1e3
    );
    Ok(())
}

pub fn run(writes: i64, seed: u64) -> Result {
    let mut deployment = Deployment::start(CACHES)?;
    let counter = deployment.counter.clone();
    let mut random = fastrand::Rng::with_seed(seed);
    let mut lags = Vec::new();
    for _ in 0..writes {
        std::thread::sleep(Duration::from_millis(random.u64(70..200)));
        lags.push(deployment.time_write(&mut random)?);
    }
    lags.sort_by(f64::total_cmp);

    let idle = Duration::from_millis(writes as u64 * 80);
    counter.0.store(0, Ordering::Relaxed);
    std::thread::sleep(idle);
    println!(
        "{writes} writes of another client showed in {:.0} ms at the median and {:.0} ms at p99; \
         idle, {CACHES} caches sent {:.1} statements a second in all",
        quantile(&lags, 0.5),
        quantile(&lags, 0.99),
        counter.0.load(Ordering::Relaxed) as f64 / idle.as_secs_f64()
    );
    Ok(())
}
