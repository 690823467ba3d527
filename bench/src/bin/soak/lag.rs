//! How long another client's write takes to show in an idle deployment, and what that deployment's relays cost.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use diesel::connection::InstrumentationEvent;
use diesel::prelude::*;
use diesel::r2d2::{self, CustomizeConnection};
use identity_cache::prelude::*;
use identity_cache_bench::{Result, quantile};

use crate::database::{Database, Engine};
use crate::faults::{Kind, Store};
use crate::models::{Variant, variants};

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

pub fn run(writes: i64, seed: u64) -> Result {
    let db = Database::new(Engine::Postgres, true)?;
    let store = Store::start(Kind::Memcached);
    let counter = Counter::default();
    let attach = |_| -> Result<_> {
        let builder = r2d2::Pool::builder().max_size(2).connection_customizer(Box::new(counter.clone()));
        let pool = builder.build(r2d2::ConnectionManager::<PgConnection>::new(db.url()))?;
        Ok(Cache::builder().store(store.url(false)).capture(true).build()?.attach(pool)?)
    };
    let sources = (0..CACHES).map(attach).collect::<Result<Vec<_>>>()?;
    let mut client = PgConnection::establish(&db.url())?;
    let mut random = fastrand::Rng::with_seed(seed);

    let mut lags = Vec::new();
    for rev in 2..writes + 2 {
        let source = &sources[random.usize(..CACHES)];
        Variant::fetch(source, 1)?;
        std::thread::sleep(Duration::from_millis(random.u64(70..200)));
        diesel::update(variants::table.find(1)).set(variants::rev.eq(rev)).execute(&mut client)?;
        let written = Instant::now();
        while Variant::fetch(source, 1)?.rev != rev {
            if written.elapsed() > GIVE_UP {
                return Err("another client's write never showed".into());
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        lags.push(written.elapsed().as_secs_f64() * 1e3);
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
