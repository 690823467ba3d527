//! Who races whom, and the bar for each.

use std::sync::Arc;
use std::time::Duration;

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use identity_cache::Local;
use identity_cache::prelude::*;
use identity_cache_bench::music::{self, *};
use identity_cache_bench::{Result, skewed};

use crate::crowd::{self, CROWDS, Multiplexed};
use crate::race::{Outcome, Race};
use crate::rivals::{self, BareSocket, ByHand};
use crate::{Network, address, queries};

const BATCHES: i32 = TRACKS / 100;
/// For the slower contests, whose warming up would take long.
const SOME: i32 = 500;

fn hundred(nth: i32) -> Vec<i32> {
    (0..100).map(|step| nth + step * BATCHES).collect()
}

/// Has two threads each look up 100,000 tracks at random.
fn on_two_threads<T>(read: &(impl Fn(i32) -> Result<T> + Sync)) -> Result {
    let read_many = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        (0..100_000).try_for_each(|_| read(random.i32(1..=TRACKS)).map(|row| drop(std::hint::black_box(row))))
    };
    std::thread::scope(|scope| {
        let other = scope.spawn(move || read_many(1));
        read_many(2).and(other.join().map_err(|_| "a reader panicked")?)
    })
}

/// The variable `ONLY` may list the contests to run, with commas.
pub fn run(network: &mut Network) -> Result<Vec<Outcome>> {
    let db = music::database()?;
    let captured = music::database()?;
    for scratch in [&db, &captured] {
        scratch.connect()?.batch_execute(queries::COPY_TABLES)?;
    }
    captured.install_capture()?;
    let url = network.reach(&db.url);
    let memcached = network.server("IDENTITY_CACHE_MEMCACHED");
    let redis = network.server("IDENTITY_CACHE_REDIS");
    let on = |store: &str| Cache::builder().store(store).namespace(&db.name[8..16]).timeout(Duration::from_secs(5));
    let pool = on(&memcached).build()?.pool::<PgConnection>(&url)?;
    let on_redis = on(&redis).build()?.pool::<PgConnection>(&url)?;
    let plain = &mut PgConnection::establish(&url)?;
    let tracks = rivals::rows(plain, &Vec::from_iter(1..=TRACKS))?.into_iter();
    let tracks =
        Vec::from_iter(std::collections::BTreeMap::from_iter(tracks.map(|row| (row.track_id, row))).into_values());
    let mut bare = BareSocket::new(address(&memcached), &db.name, &tracks)?;
    let mut by_hand = ByHand::new(&redis, &db.name, &tracks)?;
    let row = |id| Ok(Track::fetch(&pool, id)?);
    let row_redis = |id| Ok(Track::fetch(&on_redis, id)?);

    let only = std::env::var("ONLY").ok();
    let is_chosen = |contest: &str| only.as_ref().is_none_or(|only| only.split(',').any(|name| name == contest));
    let mut outcomes = Vec::new();
    macro_rules! race {
        ($name:ident, $bar:expr, $keys:expr, $ours:expr, $theirs:expr $(, $cold:expr)?) => {
            if is_chosen(stringify!($name)) {
                outcomes.push(Race::new(stringify!($name), $bar, $keys)$(.cold($cold))?.run($ours, $theirs)?);
            }
        };
    }

    race!(row, 1.3, TRACKS, row, |id| bare.get(id));
    race!(row_redis, 1.0, TRACKS, row_redis, |id| by_hand.row(id));
    race!(batch, 0.5, BATCHES, |nth| Ok(Track::fetch_multi(&pool, hundred(nth))?), |nth| rivals::rows(
        plain,
        &hundred(nth)
    ));
    race!(batch_redis, 0.9, BATCHES, |nth| Ok(Track::fetch_multi(&on_redis, hundred(nth))?), |nth| by_hand
        .rows(&hundred(nth)));
    race!(tree, 0.15, ARTISTS, |id| Ok(Artist::fetch(&pool, id)?), |id| rivals::tree(plain, id));
    let codes = Vec::from_iter((0..=SOME).map(code));
    race!(index, 1.3, SOME, |id| Ok(Track::fetch_by_code(&pool, &codes[id as usize])?), row);

    race!(list, 0.65, ALBUMS, |id| Ok(Track::fetch_by_album_id(&pool, id)?), |id| rivals::list(plain, id));

    race!(query, 0.2, ARTISTS, |id| queries::cached_totals(&pool, id), |id| queries::plain_totals(plain, id));
    race!(query_row, 1.3, TRACKS, |id| queries::cached_row(&pool, id), row);

    let runtime = tokio::runtime::Runtime::new()?;
    let multiplexed = runtime.block_on(Multiplexed::new(&redis, &db.name))?;
    for (name, store) in [("crowd", &memcached), ("crowd_redis", &redis)] {
        if is_chosen(name) {
            let pool = runtime.block_on(on(store).build()?.bb8_pool(&url))?;
            let ours = |nth| crowd::run(&runtime, &pool, nth);
            outcomes.push(Race::new(name, 0.7, CROWDS).run(ours, |nth| crowd::run(&runtime, &multiplexed, nth))?);
            let ours = crowd::p99(&runtime, &pool)?;
            println!("{name}: p99 of one read is {ours:.0} µs, against {:.0}", crowd::p99(&runtime, &multiplexed)?);
        }
    }

    let tier = Local::new(2 * TRACKS as usize, Duration::from_secs(3600));
    let local = on(&memcached).local::<Track>(tier).build()?.pool::<PgConnection>(&url)?;
    let moka = moka::sync::Cache::new(2 * TRACKS as u64);
    tracks.iter().for_each(|track| moka.insert(track.track_id, track.clone()));
    let from_moka = |id| Ok(moka.get(&id).ok_or("moka dropped a row")?);
    race!(local, 0.5, TRACKS, |id| Ok(Track::fetch(&local, id)?), from_moka);
    let quick = quick_cache::sync::Cache::new(2 * TRACKS as usize);
    tracks.iter().for_each(|track| quick.insert(track.track_id, Arc::new(track.clone())));
    let from_quick = |id| Ok(quick.get(&id).ok_or("quick_cache dropped a row")?);
    race!(local_floor, 3.0, TRACKS, |id| Ok(Track::fetch(&local, id)?), from_quick);
    let own_pool = diesel::r2d2::Pool::builder()
        .max_size(2)
        .build(diesel::r2d2::ConnectionManager::<PgConnection>::new(network.reach(&captured.url)))?;
    let cache = Cache::builder().capture(true).in_process(256 << 20).build()?;
    own_pool.get()?.set_instrumentation(cache.instrumentation());
    let in_process = cache.attach(own_pool)?;
    let kept = |id| Ok(Track::fetch(&in_process, id)?);
    race!(process_floor, 2.0, 1, |_| on_two_threads(&kept), |_| on_two_threads(&from_quick));
    race!(process_row, None, TRACKS, kept, |id| rivals::row(plain, id));
    race!(process_tree, None, ARTISTS, |id| Ok(Artist::fetch(&in_process, id)?), |id| rivals::tree(plain, id));
    race!(process_list, None, ALBUMS, |id| Ok(Track::fetch_by_album_id(&in_process, id)?), |id| rivals::list(
        plain, id
    ));
    race!(process_query, 0.1, ARTISTS, |id| queries::cached_totals(&in_process, id), |id| queries::plain_totals(
        plain, id
    ));
    race!(process_query_row, 0.1, TRACKS, |id| queries::cached_row(&in_process, id), |id| rivals::row(plain, id));
    drop(in_process);
    let in_memory = Cache::in_memory().pool::<PgConnection>(&url)?;
    race!(memory, 1.0, TRACKS, |id| Ok(Track::fetch(&in_memory, id)?), from_moka);

    let least = |id| Ok((bare.get(id)?, rivals::row(plain, id)?, bare.get(id)?));
    let mut cold = CachedConnection::new(PgConnection::establish(&url)?, pool.cache().namespace("cold"))?;
    let mut emptied = std::net::TcpStream::connect(address(&memcached))?;
    let empty = || {
        use std::io::{Read, Write};
        let deletes: String = (1..=SOME).map(|id| format!("md ic:cold:track:r:track_id:{id} q\r\n")).collect();
        emptied.write_all(format!("{deletes}mn\r\n").as_bytes())?;
        let (mut reply, mut buffer) = (Vec::new(), [0; 4096]);
        while !reply.ends_with(b"MN\r\n") {
            let length = emptied.read(&mut buffer)?;
            reply.extend(Some(&buffer[..length]).filter(|read| !read.is_empty()).ok_or("closed")?);
        }
        Ok(())
    };
    let before = cold.cache().stats();
    race!(miss, 1.25, SOME, |id| Ok(Track::fetch(&cold, id)?), least, empty);
    if cold.cache().stats().since(&before).hits > SOME as u64 {
        return Err("the fetches of `miss` were not cold".into());
    }

    let capture = on(&memcached).namespace(&captured.name).capture(true).build()?;
    let mut writer = CachedConnection::new(PgConnection::establish(&network.reach(&captured.url))?, capture)?;
    let mut second =
        CachedConnection::new(PgConnection::establish(&network.reach(&captured.url))?, writer.cache().clone())?;
    race!(query_write, 1.1, SOME, |id| queries::update(&mut second, id), |id| rivals::update(&mut writer, id));
    if is_chosen("query_mix") {
        let [narrowed, whole] = queries::hit_rates(&mut second)?.map(|rate| 100.0 * rate);
        println!("query_mix: {narrowed:.0}% hits when narrowed to an album, and {whole:.0}% by whole-table expiry");
    }
    let mut random = fastrand::Rng::with_seed(1);
    let mut draw = |keys| Vec::from_iter((0..=20 * SOME).map(|_| skewed(&mut random, keys)));
    let artists = draw(ARTISTS);
    let written = draw(TRACKS);
    let nineteen = |nth: i32| &artists[19 * nth as usize..][..19];
    let mixed = |nth| {
        nineteen(nth).iter().try_for_each(|id| Artist::fetch(&writer, *id).map(drop))?;
        rivals::update(&mut writer, written[nth as usize])
    };
    race!(mix, 0.35, SOME, mixed, |nth| {
        nineteen(nth).iter().try_for_each(|id| rivals::tree(plain, *id).map(drop))?;
        rivals::update(plain, written[nth as usize])
    });
    race!(wrapper, 1.05, SOME, |id| rivals::row(&mut cold, id), |id| rivals::row(plain, id));
    let mut heard = PgConnection::establish(&url)?;
    heard.set_instrumentation(writer.cache().instrumentation());
    race!(instrumented, 1.05, SOME, |id| rivals::row(&mut heard, id), |id| rivals::row(plain, id));
    let thousands = |size: i32| {
        let pool = &pool;
        move |_| {
            (0..10_000 / size)
                .try_for_each(|nth| Ok(Track::fetch_multi(pool, nth * size + 1..=(nth + 1) * size).map(drop)?))
        }
    };
    race!(growth, 1.2, 1, thousands(10_000), thousands(1000));

    race!(row_database, None, TRACKS, row, |id| rivals::row(plain, id));
    let client = memcache::exp::MetaClient::connect(address(&memcached))?;
    let keys = Vec::from_iter((0..=TRACKS).map(|id| format!("{}:{id}", db.name)));
    race!(memcache_crate, None, TRACKS, |id| Ok(client.get(&keys[id as usize]).send()?), |id| bare.get(id));
    Ok(outcomes)
}
