//! Many tokio tasks that read at once, as the requests of a busy service do.

use std::sync::Arc;
use std::time::Instant;

use diesel_async::AsyncPgConnection;
use identity_cache::Bb8Pool;
use identity_cache::prelude::*;
use identity_cache_bench::music::{TRACKS, Track};
use identity_cache_bench::{Result, quantile};
use redis::aio::MultiplexedConnection;
use tokio::runtime::Runtime;

const TASKS: i32 = 64;
const READS_EACH: i32 = 20;
/// This many crowds ask for every track.
pub const CROWDS: i32 = TRACKS / (TASKS * READS_EACH) + 1;

/// One task's way to read a track.
pub trait Reader: Clone + Send + 'static {
    fn read(&mut self, id: i32) -> impl Future<Output = Result> + Send;
}

impl Reader for Bb8Pool<AsyncPgConnection> {
    async fn read(&mut self, id: i32) -> Result {
        std::hint::black_box(Track::fetch(&*self, id).await?);
        Ok(())
    }
}

/// One multiplexed connection of the `redis` crate, and the JSON that [`ByHand`](crate::rivals::ByHand) stored.
#[derive(Clone)]
pub struct Multiplexed {
    connection: MultiplexedConnection,
    prefix: Arc<str>,
}

impl Multiplexed {
    pub async fn new(url: &str, prefix: &str) -> Result<Self> {
        let connection = redis::Client::open(url)?.get_multiplexed_async_connection().await?;
        Ok(Self { connection, prefix: prefix.into() })
    }
}

impl Reader for Multiplexed {
    async fn read(&mut self, id: i32) -> Result {
        let key = format!("{}:{id}", self.prefix);
        let json: Vec<u8> = redis::cmd("GET").arg(key).query_async(&mut self.connection).await?;
        std::hint::black_box(serde_json::from_slice::<Track>(&json)?);
        Ok(())
    }
}

/// Runs the `nth` crowd to its end.
pub fn run(runtime: &Runtime, reader: &impl Reader, nth: i32) -> Result {
    latencies::<false>(runtime, reader, nth).map(drop)
}

/// The time within which 99 of 100 reads in a crowd are answered, in microseconds.
pub fn p99(runtime: &Runtime, reader: &impl Reader) -> Result<f64> {
    let mut all = Vec::new();
    for nth in 0..100 {
        all.extend(latencies::<true>(runtime, reader, nth)?);
    }
    all.sort_by(f64::total_cmp);
    Ok(quantile(&all, 0.99))
}

fn latencies<const TIMED: bool>(runtime: &Runtime, reader: &impl Reader, nth: i32) -> Result<Vec<f64>> {
    let start = |task: i32| {
        let mut reader = reader.clone();
        runtime.spawn(async move {
            let mut latencies = Vec::new();
            for read in 0..READS_EACH {
                let began = TIMED.then(Instant::now);
                reader.read(((nth * TASKS + task) * READS_EACH + read) % TRACKS + 1).await?;
                latencies.extend(began.map(|began| began.elapsed().as_secs_f64() * 1e6));
            }
            Result::Ok(latencies)
        })
    };
    let tasks: Vec<_> = (0..TASKS).map(start).collect();
    runtime.block_on(async {
        let mut all = Vec::new();
        for task in tasks {
            all.extend(task.await??);
        }
        Ok(all)
    })
}
