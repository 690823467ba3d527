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
use identity_cache::{Async, Attached, Stats};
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

/// One of the service's operations.
#[derive(Clone, Copy)]
enum Operation {
    Read(Read),
    CountView { track: i32 },
    Lengthen { track: i32 },
}

impl Operation {
    fn draw(random: &mut fastrand::Rng, writes: Writes) -> Self {
        let track = skewed(random, TRACKS);
        let artist = skewed(random, ARTISTS);
        let album = skewed(random, ALBUMS);
        match (random.u8(..20), writes) {
            (0, Writes::ToUncachedTable) => Self::CountView { track },
            (0, Writes::ToCachedTable) => Self::Lengthen { track },
            _ => Self::Read([Read::Row { track }, Read::Tree { artist }, Read::Join { album }][random.usize(..3)]),
        }
    }

    async fn run(self, service: &impl Service) -> Result {
        match self {
            Self::Read(read) => service.read(read).await?,
            Self::CountView { track } => {
                let insert = diesel::insert_into(page_views::table).values(page_views::track_id.eq(track));
                insert.execute(&mut service.pool().get().await?).await?;
            }
            Self::Lengthen { track } => {
                let longer = queried_track::milliseconds.eq(queried_track::milliseconds + 1);
                let update = diesel::update(queried_track::table.find(track)).set(longer);
                update.execute(&mut service.pool().get().await?).await?;
                service.track_changed(track).await?;
            }
        }
        Ok(())
    }
}

async fn operate(service: impl Service, writes: Writes, seed: u64) -> Result {
    let mut random = fastrand::Rng::with_seed(seed);
    for _ in 0..OPERATIONS_EACH {
        Operation::draw(&mut random, writes).run(&service).await?;
    }
    Ok(())
}

/// Starts operations at a fixed rate, whether or not the earlier ones have ended, and prints how long the reads took.
fn open_loop(runtime: &Runtime, service: &impl Service, name: &str) -> Result {
    const GAP: Duration = Duration::from_micros(250);
    let mut random = fastrand::Rng::with_seed(1);
    let began = Instant::now();
    let start = |nth| {
        std::thread::sleep((began + GAP * nth).saturating_duration_since(Instant::now()));
        let (operation, service) = (Operation::draw(&mut random, Writes::ToCachedTable), service.clone());
        let started = Instant::now();
        runtime.spawn(async move {
            operation.run(&service).await?;
            Result::Ok(matches!(operation, Operation::Read(_)).then(|| started.elapsed().as_secs_f64() * 1e6))
        })
    };
    let mut times = Vec::new();
    for task in Vec::from_iter((0..40_000).map(start)) {
        times.extend(runtime.block_on(task)??);
    }
    times.sort_by(f64::total_cmp);
    let [median, p99] = [0.5, 0.99].map(|share| quantile(&times, share));
    println!("3,800 reads and 200 writes a second, {name}: a read takes {median:.0} µs at the median, {p99:.0} at p99");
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

async fn attach(cache: Cache, url: &str) -> Result<Cached> {
    let pool = pool(url, Some(cache.clone())).await?;
    Ok(Cached { attached: cache.attach(pool.clone()).await?, pool })
}

/// The rivals have a database with no triggers. The variable `ONLY` may list the mixes to run, with commas.
pub fn run(network: &mut Network) -> Result<Vec<Outcome>> {
    let [db, for_store, for_process] = [music::database()?, music::database()?, music::database()?];
    for scratch in [&db, &for_store, &for_process] {
        scratch.connect()?.batch_execute(&format!("{COPY_TABLES}; {PAGE_VIEWS}"))?;
    }
    for_store.install_capture()?;
    for_process.install_capture()?;
    let redis = network.server("IDENTITY_CACHE_REDIS");
    let builder = || Cache::builder().namespace(&db.name[8..16]).timeout(Duration::from_secs(5)).capture(true);
    let runtime = Runtime::new()?;
    let in_store = runtime.block_on(attach(builder().store(&redis).build()?, &network.reach(&for_store.url)))?;
    let in_process =
        runtime.block_on(attach(builder().in_process(256 << 20).build()?, &network.reach(&for_process.url)))?;
    let (plain, by_hand) = runtime.block_on(async {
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
        Result::Ok((plain, by_hand))
    })?;
    let contenders: [&dyn Fn(Writes, u64) -> Result<f64>; 4] = [
        &|writes, nth| round(&runtime, &in_process, writes, nth),
        &|writes, nth| round(&runtime, &in_store, writes, nth),
        &|writes, nth| round(&runtime, &by_hand, writes, nth),
        &|writes, nth| round(&runtime, &plain, writes, nth),
    ];
    for nth in ROUNDS..ROUNDS + WARMING_ROUNDS {
        contenders[..3].iter().try_for_each(|round| round(Writes::None, nth).map(drop))?;
    }

    // Each mix has four ratios: in the process and then in the store, each over by hand and then over plain.
    let is_delayed = !network.delay.is_zero();
    let when_delayed = |bar: f64| is_delayed.then_some(bar);
    let mixes = [
        ("reads", Writes::None, [when_delayed(0.03), None, Some(if is_delayed { 0.65 } else { 1.1 }), None]),
        ("uncached", Writes::ToUncachedTable, [when_delayed(0.2), None, when_delayed(0.75), None]),
        ("cached", Writes::ToCachedTable, [when_delayed(0.45), None, None, when_delayed(0.7)]),
    ];
    let only = std::env::var("ONLY").ok();
    let is_chosen = |name: &str| only.as_ref().is_none_or(|only| only.split(',').any(|mix| mix == name));
    let mut outcomes = Vec::new();
    for (mix, writes, bars) in mixes.into_iter().filter(|(mix, ..)| is_chosen(mix)) {
        let caches = [&in_process, &in_store].map(|cached| cached.attached.cache());
        let before = caches.map(Cache::stats);
        let mut times = [const { Vec::new() }; 4];
        for nth in 0..ROUNDS {
            // The order turns, so that none always follows the same one.
            for turn in (nth..nth + 4).map(|turn| turn as usize % 4) {
                times[turn].push(contenders[turn](writes, nth)?);
            }
        }
        for (ours, name) in ["process", "store"].into_iter().enumerate() {
            let Stats { hits, local_hits, misses, bypasses, .. } = caches[ours].stats().since(&before[ours]);
            println!("{mix}_{name}: {} hits, {misses} misses, {bypasses} bypasses", hits + local_hits);
            for (theirs, rival) in ["hand", "plain"].into_iter().enumerate() {
                let name = format!("{mix}_{name}_{rival}").leak();
                outcomes.push(outcome(name, bars[2 * ours + theirs], &times[ours], &times[2 + theirs]));
            }
        }
    }
    if is_chosen("open") {
        open_loop(&runtime, &in_process, "in the process")?;
        open_loop(&runtime, &in_store, "in the store")?;
        open_loop(&runtime, &by_hand, "by hand")?;
        open_loop(&runtime, &plain, "plain")?;
    }
    Ok(outcomes)
}
