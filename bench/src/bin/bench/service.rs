//! A busy service on an attached async pool, beside the same service on plain Diesel and with Redis cached by hand.

use std::collections::HashMap;
use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use diesel::connection::SimpleConnection;
use diesel::dsl::{count_star, sum};
use diesel::pg::Pg;
use diesel::{ExpressionMethods, QueryDsl, SelectableHelper};
use diesel_async::pooled_connection::{AsyncDieselConnectionManager, ManagerConfig, RecyclingMethod, bb8};
use diesel_async::{AsyncConnection, AsyncPgConnection, RunQueryDsl};
use identity_cache::prelude::*;
use identity_cache::{Async, Attached};
use identity_cache_bench::music::{self, ALBUMS, ARTISTS, TRACKS};
use identity_cache_bench::{Result, quantile, skewed};
use redis::aio::MultiplexedConnection;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Runtime;

use crate::Network;
use crate::queries::{
    AlbumTotals, COPY_TABLES, QueriedAlbum, QueriedArtist, QueriedTrack, queried_album, queried_artist, queried_track,
};
use crate::race::Outcome;

const TASKS: u64 = 16;
const OPERATIONS_EACH: u64 = 100;
const WARMING_ROUNDS: u64 = 30;
const ROUNDS: u64 = 21;

diesel::table! { page_views (id) { id -> BigInt, track_id -> Integer } }
const PAGE_VIEWS: &str = "CREATE TABLE page_views (id bigserial PRIMARY KEY, track_id int NOT NULL)";

type Pool = bb8::Pool<AsyncPgConnection>;
type Tree = (QueriedArtist, Vec<(QueriedAlbum, Vec<QueriedTrack>)>);

/// What one operation in twenty is.
#[derive(Clone, Copy)]
enum Writes {
    None,
    ToUncachedTable,
    ToCachedTable,
}

#[derive(Clone, Copy)]
enum Read {
    Row { track: i32 },
    Tree { artist: i32 },
    Join { album: i32 },
}

/// An album's title and its totals. It is pinned to the album's tracks, as the manual advises.
macro_rules! summary {
    ($album:expr) => {
        queried_album::table
            .inner_join(queried_track::table)
            .filter(queried_album::album_id.eq($album))
            .group_by(queried_album::album_id)
            .select((queried_album::title, count_star(), sum(queried_track::milliseconds)))
    };
}

/// One way to write the service.
trait Service: Clone + Send + Sync + 'static {
    fn pool(&self) -> &Pool;

    fn read(&self, read: Read) -> impl Future<Output = Result> + Send;

    /// Runs after a track has been updated.
    fn track_changed(&self, _track: i32) -> impl Future<Output = Result> + Send {
        async { Ok(()) }
    }
}

#[derive(Clone)]
struct Plain(Pool);

impl Plain {
    async fn row(&self, track: i32) -> Result<QueriedTrack> {
        let query = queried_track::table.find(track).select(QueriedTrack::as_select());
        Ok(query.first(&mut self.0.get().await?).await?)
    }

    async fn tree(&self, artist: i32) -> Result<Tree> {
        let conn = &mut self.0.get().await?;
        let root = queried_artist::table.find(artist).first(conn).await?;
        let albums: Vec<QueriedAlbum> =
            queried_album::table.filter(queried_album::artist_id.eq(artist)).load(conn).await?;
        let album_ids = Vec::from_iter(albums.iter().map(|album| album.album_id));
        let mut tracks: Vec<QueriedTrack> = match album_ids.is_empty() {
            true => Vec::new(),
            false => queried_track::table.filter(queried_track::album_id.eq_any(album_ids)).load(conn).await?,
        };
        let with_tracks = |album: QueriedAlbum| {
            let own = tracks.extract_if(.., |track| track.album_id == Some(album.album_id)).collect();
            (album, own)
        };
        Ok((root, albums.into_iter().map(with_tracks).collect()))
    }

    async fn join(&self, album: i32) -> Result<Vec<AlbumTotals>> {
        Ok(summary!(album).load(&mut self.0.get().await?).await?)
    }
}

impl Service for Plain {
    fn pool(&self) -> &Pool {
        &self.0
    }

    async fn read(&self, read: Read) -> Result {
        match read {
            Read::Row { track } => _ = black_box(self.row(track).await?),
            Read::Tree { artist } => _ = black_box(self.tree(artist).await?),
            Read::Join { album } => _ = black_box(self.join(album).await?),
        }
        Ok(())
    }
}

/// Cache-aside with JSON on one multiplexed connection. It has no leases, and so can go stale.
#[derive(Clone)]
struct ByHand {
    database: Plain,
    redis: MultiplexedConnection,
    prefix: Arc<str>,
    /// The album and the artist are known in advance, which spares this contender a query for each write.
    parents_of_track: Arc<HashMap<i32, (i32, i32)>>,
}

impl ByHand {
    fn key(&self, kind: &str, id: i32) -> String {
        format!("{}:{kind}:{id}", self.prefix)
    }

    async fn through<T: Serialize + DeserializeOwned>(
        &self,
        key: String,
        load: impl Future<Output = Result<T>>,
    ) -> Result {
        let redis = &mut self.redis.clone();
        if let Some(json) = redis::cmd("GET").arg(&key).query_async::<Option<Vec<u8>>>(redis).await? {
            black_box(serde_json::from_slice::<T>(&json)?);
            return Ok(());
        }
        let json = serde_json::to_vec(&load.await?)?;
        Ok(redis::cmd("SETEX").arg(key).arg(3600).arg(json).exec_async(redis).await?)
    }
}

impl Service for ByHand {
    fn pool(&self) -> &Pool {
        self.database.pool()
    }

    async fn read(&self, read: Read) -> Result {
        match read {
            Read::Row { track } => self.through(self.key("row", track), self.database.row(track)).await,
            Read::Tree { artist } => self.through(self.key("tree", artist), self.database.tree(artist)).await,
            Read::Join { album } => self.through(self.key("join", album), self.database.join(album)).await,
        }
    }

    async fn track_changed(&self, track: i32) -> Result {
        let (album, artist) = self.parents_of_track.get(&track).copied().unwrap_or_default();
        let keys = [self.key("row", track), self.key("tree", artist), self.key("join", album)];
        Ok(redis::cmd("DEL").arg(&keys).exec_async(&mut self.redis.clone()).await?)
    }
}

#[derive(Clone)]
struct Cached {
    pool: Pool,
    attached: Attached<Pg, Async>,
}

impl Service for Cached {
    fn pool(&self) -> &Pool {
        &self.pool
    }

    async fn read(&self, read: Read) -> Result {
        let source = &self.attached;
        match read {
            Read::Row { track } => _ = black_box(QueriedTrack::fetch(source, track).await?),
            Read::Tree { artist } => _ = black_box(QueriedArtist::fetch(source, artist).await?),
            Read::Join { album } => _ = black_box(summary!(album).fetch_cached::<AlbumTotals>(source).await?),
        }
        Ok(())
    }
}

/// The pool does not test a connection on checkout, which would cost plain Diesel a second round trip for each read.
async fn pool(url: &str, cache: Option<Cache>) -> Result<Pool> {
    let mut config = ManagerConfig::default();
    config.recycling_method = RecyclingMethod::Fast;
    config.custom_setup = Box::new(move |url| {
        let cache = cache.clone();
        Box::pin(async move {
            let mut conn = AsyncPgConnection::establish(url).await?;
            if let Some(cache) = cache {
                conn.set_instrumentation(cache.instrumentation());
            }
            Ok(conn)
        })
    });
    let manager = AsyncDieselConnectionManager::new_with_config(url, config);
    Ok(Pool::builder().max_size(TASKS as u32 + 1).build(manager).await?)
}

async fn operate(service: impl Service, writes: Writes, seed: u64) -> Result {
    let mut random = fastrand::Rng::with_seed(seed);
    for _ in 0..OPERATIONS_EACH {
        let track = skewed(&mut random, TRACKS);
        let artist = skewed(&mut random, ARTISTS);
        let album = skewed(&mut random, ALBUMS);
        match (random.u8(..20), writes) {
            (0, Writes::ToUncachedTable) => {
                let insert = diesel::insert_into(page_views::table).values(page_views::track_id.eq(track));
                insert.execute(&mut service.pool().get().await?).await?;
            }
            (0, Writes::ToCachedTable) => {
                let longer = queried_track::milliseconds.eq(queried_track::milliseconds + 1);
                let update = diesel::update(queried_track::table.find(track)).set(longer);
                update.execute(&mut service.pool().get().await?).await?;
                service.track_changed(track).await?;
            }
            _ => {
                let reads = [Read::Row { track }, Read::Tree { artist }, Read::Join { album }];
                service.read(reads[random.usize(..reads.len())]).await?;
            }
        }
    }
    Ok(())
}

/// Runs all the tasks to their end, and returns the microseconds for one operation of one task.
fn round(runtime: &Runtime, service: &impl Service, writes: Writes, nth: u64) -> Result<f64> {
    let began = Instant::now();
    let start = |task| runtime.spawn(operate(service.clone(), writes, nth * TASKS + task));
    for task in Vec::from_iter((0..TASKS).map(start)) {
        runtime.block_on(task)??;
    }
    Ok(began.elapsed().as_secs_f64() * 1e6 / OPERATIONS_EACH as f64)
}

fn outcome(name: &'static str, bar: Option<f64>, ours: &[f64], theirs: &[f64]) -> Outcome {
    let sorted = |mut values: Vec<f64>| {
        values.sort_by(f64::total_cmp);
        values
    };
    let ratios = sorted(ours.iter().zip(theirs).map(|(ours, theirs)| ours / theirs).collect());
    Outcome {
        name,
        bar,
        ratio: [0.25, 0.5, 0.75].map(|share| quantile(&ratios, share)),
        times: [ours, theirs].map(|times| quantile(&sorted(times.to_vec()), 0.5)),
    }
}

/// The rivals have a database with no triggers. The variable `ONLY` may list the mixes to run, with commas.
pub fn run(network: &mut Network) -> Result<Vec<Outcome>> {
    let [db, captured] = [music::database()?, music::database()?];
    for scratch in [&db, &captured] {
        scratch.connect()?.batch_execute(&format!("{COPY_TABLES}; {PAGE_VIEWS}"))?;
    }
    captured.install_capture()?;
    let redis = network.server("IDENTITY_CACHE_REDIS");
    let builder = Cache::builder().store(&redis).namespace(&db.name[8..16]).timeout(Duration::from_secs(5));
    let cache = builder.capture(true).build()?;
    let runtime = Runtime::new()?;
    let (cached, plain, by_hand) = runtime.block_on(async {
        let instrumented = pool(&network.reach(&captured.url), Some(cache.clone())).await?;
        let cached = Cached { attached: cache.attach(instrumented.clone()).await?, pool: instrumented };
        let plain = Plain(pool(&network.reach(&db.url), None).await?);
        let parents = queried_track::table
            .inner_join(queried_album::table)
            .select((queried_track::track_id, (queried_album::album_id, queried_album::artist_id)));
        let by_hand = ByHand {
            parents_of_track: Arc::new(
                parents.load::<(i32, (i32, i32))>(&mut plain.0.get().await?).await?.into_iter().collect(),
            ),
            database: plain.clone(),
            redis: redis::Client::open(redis)?.get_multiplexed_async_connection().await?,
            prefix: db.name.as_str().into(),
        };
        Result::Ok((cached, plain, by_hand))
    })?;

    let is_delayed = !network.delay.is_zero();
    let when_delayed = |bar: f64| is_delayed.then_some(bar);
    let mixes = [
        (Writes::None, [("reads_hand", Some(if is_delayed { 0.65 } else { 1.1 })), ("reads_plain", None)]),
        (Writes::ToUncachedTable, [("uncached_hand", when_delayed(0.75)), ("uncached_plain", None)]),
        (Writes::ToCachedTable, [("cached_hand", None), ("cached_plain", when_delayed(0.7))]),
    ];
    for nth in ROUNDS..ROUNDS + WARMING_ROUNDS {
        round(&runtime, &cached, Writes::None, nth)?;
        round(&runtime, &by_hand, Writes::None, nth)?;
    }
    let only = std::env::var("ONLY").ok();
    let mut outcomes = Vec::new();
    for (writes, comparisons) in mixes {
        if only.as_ref().is_some_and(|only| !only.split(',').any(|mix| comparisons[0].0.starts_with(mix))) {
            continue;
        }
        let before = cache.stats();
        let mut times = [Vec::new(), Vec::new(), Vec::new()];
        for nth in 0..ROUNDS {
            // The order turns, so that none always follows the same one.
            for turn in (nth..nth + 3).map(|turn| turn as usize % 3) {
                times[turn].push(match turn {
                    0 => round(&runtime, &cached, writes, nth)?,
                    1 => round(&runtime, &by_hand, writes, nth)?,
                    _ => round(&runtime, &plain, writes, nth)?,
                });
            }
        }
        let counted = cache.stats().since(&before);
        let (name, hits, misses, bypasses) = (comparisons[0].0, counted.hits, counted.misses, counted.bypasses);
        println!("{name}: {hits} hits, {misses} misses, {bypasses} bypasses");
        let rivals = comparisons.into_iter().zip(&times[1..]);
        outcomes.extend(rivals.map(|((name, bar), theirs)| outcome(name, bar, &times[0], theirs)));
    }
    Ok(outcomes)
}
