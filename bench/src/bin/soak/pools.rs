//! Each kind of pool, with the workers that go through it.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use diesel::connection::{Instrumentation, InstrumentationEvent};
use diesel::r2d2::{self, CustomizeConnection, R2D2Connection};
use diesel_async::pooled_connection::{AsyncDieselConnectionManager, ManagerConfig, bb8};
use diesel_async::{AsyncConnection, AsyncPgConnection};
use futures_lite::future::block_on;
use identity_cache::bounds::Driver;
use identity_cache::{Async, Attached, Cache, ConnectionManager};
use identity_cache_bench::Result;

use crate::process::{Job, Shared};
use identity_cache_bench::Engine;

const WORKERS: u64 = 3;
/// The workers of an async process. They are enough for their reads to be merged.
const TASKS: u64 = 32;

/// The application's own pool, and the source that it is attached as.
#[derive(Clone)]
pub struct Own<P, S> {
    pool: P,
    attached: S,
}

impl<P, S> Deref for Own<P, S> {
    type Target = S;

    fn deref(&self) -> &S {
        &self.attached
    }
}

type OwnBlocking<C> = Own<r2d2::Pool<r2d2::ConnectionManager<C>>, Attached<<C as diesel::Connection>::Backend>>;
type OwnAsync = Own<bb8::Pool<AsyncPgConnection>, Attached<diesel::pg::Pg, Async>>;

/// Compiles the worker for one pool. The macros `go`, `rest`, `check_out` and `settle` say what differs between the pools.
macro_rules! worker {
    ($module:ident, $pool:ty, $($traits:tt)*) => {
        pub mod $module {
            use $($traits)*;

            type Pool = $pool;

            pub mod worker {
                include!("worker.rs");
            }
        }
    };
}

macro_rules! workers {
    ($postgres:ty, $mariadb:ty, $sqlite:ty, $on_tokio:ty) => {
        macro_rules! go(($call:expr) => { $call });
        macro_rules! rest(() => { std::thread::sleep(std::time::Duration::from_millis(1)) });
        worker!(postgres, $postgres, diesel::{RunQueryDsl, connection::SimpleConnection});
        worker!(mariadb, $mariadb, diesel::{RunQueryDsl, connection::SimpleConnection});
        worker!(sqlite, $sqlite, diesel::{RunQueryDsl, connection::SimpleConnection});

        macro_rules! go(($call:expr) => { $call.await });
        macro_rules! rest(() => { tokio::time::sleep(std::time::Duration::from_millis(10)).await });
        worker!(on_tokio, $on_tokio, diesel_async::{RunQueryDsl, SimpleAsyncConnection as SimpleConnection});
    };
}

mod wrapped {
    macro_rules! check_out(($pool:expr) => { go!($pool.get())? });
    macro_rules! settle(($pool:expr) => { identity_cache::Result::Ok(()) });

    workers!(
        identity_cache::Pool<diesel::PgConnection>,
        identity_cache::Pool<diesel::MysqlConnection>,
        identity_cache::Pool<diesel::SqliteConnection>,
        identity_cache::Bb8Pool<diesel_async::AsyncPgConnection>
    );
}

mod attached {
    macro_rules! check_out(($pool:expr) => { go!($pool.pool.get())? });
    macro_rules! settle(($pool:expr) => { go!($pool.settle()) });

    workers!(
        crate::pools::OwnBlocking<diesel::PgConnection>,
        crate::pools::OwnBlocking<diesel::MysqlConnection>,
        crate::pools::OwnBlocking<diesel::SqliteConnection>,
        crate::pools::OwnAsync
    );
}

/// Runs this process's workers until it is told to stop.
pub fn work(shared: &Arc<Shared>, cache: &Cache) -> Result {
    let job = &shared.job;
    macro_rules! on_threads {
        ($engine:ident) => {
            if job.subject.attaches() {
                let pool = attach(job, cache)?;
                on_threads(|nth| block_on(attached::$engine::worker::run(&pool, shared, nth)))
            } else {
                let pool = wrap(job, cache)?;
                on_threads(|nth| block_on(wrapped::$engine::worker::run(&pool, shared, nth)))
            }
        };
    }
    match job.engine {
        Engine::Postgres if !job.blocking => as_tasks(shared, cache),
        Engine::Postgres => on_threads!(postgres),
        Engine::MariaDb => on_threads!(mariadb),
        Engine::Sqlite => on_threads!(sqlite),
    }
}

/// Now and then a thread stalls just after a query, as under load, which widens every race.
fn stall(event: InstrumentationEvent<'_>) {
    if matches!(event, InstrumentationEvent::FinishQuery { .. }) && fastrand::u8(..50) == 0 {
        std::thread::sleep(Duration::from_millis(fastrand::u64(1..20)));
    }
}

fn set_up(conn: &mut impl diesel::Connection, engine: Engine, events: impl Instrumentation) -> diesel::QueryResult<()> {
    conn.batch_execute(engine.setup())?;
    conn.set_instrumentation(events);
    Ok(())
}

fn wrap<C: Driver + R2D2Connection>(job: &Job, cache: &Cache) -> Result<identity_cache::Pool<C>> {
    let Job { database: url, engine, .. } = job.clone();
    let manager = ConnectionManager::with_connector(cache, move || {
        let mut conn = C::establish(&url)?;
        set_up(&mut conn, engine, stall)?;
        Ok(conn)
    });
    Ok(identity_cache::Pool::new(manager, |pool| pool.max_size(WORKERS as u32))?)
}

#[derive(Debug)]
struct Instrument(Cache, Engine);

impl<C: Driver> CustomizeConnection<C, r2d2::Error> for Instrument {
    fn on_acquire(&self, conn: &mut C) -> std::result::Result<(), r2d2::Error> {
        set_up(conn, self.1, self.0.instrumentation().chain(stall)).map_err(r2d2::Error::QueryError)
    }
}

fn attach<C: Driver + R2D2Connection>(job: &Job, cache: &Cache) -> Result<OwnBlocking<C>> {
    let instrument = Box::new(Instrument(cache.clone(), job.engine));
    let builder = r2d2::Pool::builder().max_size(WORKERS as u32).connection_customizer(instrument);
    let pool = builder.build(r2d2::ConnectionManager::new(&job.database))?;
    Ok(Own { attached: cache.attach(pool.clone())?, pool })
}

async fn attach_async(job: &Job, cache: &Cache) -> Result<OwnAsync> {
    let instrumenting = cache.clone();
    let mut config = ManagerConfig::default();
    config.custom_setup = Box::new(move |url| {
        let events = instrumenting.instrumentation();
        Box::pin(async move {
            let mut conn = AsyncPgConnection::establish(url).await?;
            conn.set_instrumentation(events);
            Ok(conn)
        })
    });
    let pool = bb8::Pool::builder().build(AsyncDieselConnectionManager::new_with_config(&job.database, config)).await?;
    Ok(Own { attached: cache.attach(pool.clone()).await?, pool })
}

fn on_threads(worker: impl Fn(u64) -> Result + Sync) -> Result {
    std::thread::scope(|scope| {
        let worker = &worker;
        let threads = Vec::from_iter((0..WORKERS).map(|nth| scope.spawn(move || worker(nth))));
        threads.into_iter().try_for_each(|thread| thread.join().map_err(|_| "a worker panicked")?)
    })
}

fn as_tasks(shared: &Arc<Shared>, cache: &Cache) -> Result {
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?.block_on(async {
        let mut tasks = tokio::task::JoinSet::new();
        macro_rules! spawn {
            ($kind:ident, $pool:expr) => {{
                let pool = $pool;
                for nth in 0..TASKS {
                    let pool = pool.clone();
                    let shared = shared.clone();
                    tasks.spawn(async move { $kind::on_tokio::worker::run(&pool, &shared, nth).await });
                }
            }};
        }
        match shared.job.subject.attaches() {
            true => spawn!(attached, attach_async(&shared.job, cache).await?),
            false => spawn!(wrapped, cache.bb8_pool(&shared.job.database).await?),
        }
        tasks.join_all().await.into_iter().collect()
    })
}
