//! What capture adds to a write, with the work of its invalidation, on each database.
//!
//! Two copies of one database take turns: one has capture, and the other is written by plain Diesel.

use std::time::{Duration, Instant};

use diesel::prelude::*;
use diesel::r2d2::{self, ConnectionManager, CustomizeConnection, R2D2Connection};
use diesel::sql_types::BigInt;
use identity_cache::bounds::Driver;
use identity_cache::prelude::*;
use identity_cache_bench::music::{ALBUMS, ARTISTS, TRACKS, track};
use identity_cache_bench::{Database, Engine, Result, quantile};
use identity_cache_test_servers::server_url;

const WRITES_PER_ROUND: i32 = 200;
const WRITERS: i32 = 16;
const MANY_TRACKS: i32 = 1_000_000;

fn script(engine: Engine, tracks: i32) -> String {
    let digits = "(SELECT 0 AS d UNION SELECT 1 UNION SELECT 2 UNION SELECT 3 UNION SELECT 4 UNION SELECT 5
        UNION SELECT 6 UNION SELECT 7 UNION SELECT 8 UNION SELECT 9)";
    let numbers = |last: i32| {
        let places = 0..=(last - 1).ilog10();
        let sum = Vec::from_iter(places.clone().map(|place| format!("p{place}.d * {}", 10u32.pow(place)))).join(" + ");
        let tables = Vec::from_iter(places.map(|place| format!("{digits} p{place}"))).join(", ");
        format!("(SELECT 1 + {sum} AS n FROM {tables}) numbers WHERE n <= {last} ORDER BY n")
    };
    let code = if engine == Engine::MariaDb { "concat('track-', n)" } else { "'track-' || n" };
    format!(
        "CREATE TABLE artist (artist_id INTEGER PRIMARY KEY, name VARCHAR(120));
         CREATE TABLE album (album_id INTEGER PRIMARY KEY, title VARCHAR(160) NOT NULL, artist_id INTEGER NOT NULL);
         CREATE TABLE track (track_id INTEGER PRIMARY KEY, name VARCHAR(200) NOT NULL, album_id INTEGER,
           media_type_id INTEGER NOT NULL, genre_id INTEGER, composer VARCHAR(220), milliseconds INTEGER NOT NULL,
           bytes INTEGER, unit_price NUMERIC(10, 2) NOT NULL, code VARCHAR(20) NOT NULL UNIQUE);
         CREATE INDEX by_album ON track (album_id);
         INSERT INTO artist SELECT n, 'An artist' FROM {};
         INSERT INTO album SELECT n, 'An album', n % {ARTISTS} + 1 FROM {};
         INSERT INTO track SELECT n, 'The name of a track', n % {ALBUMS} + 1, 1, 1, 'Its two composers', 1, 1, 1, {code} FROM {}",
        numbers(ARTISTS),
        numbers(ALBUMS),
        numbers(tracks)
    )
}

/// The two writes that are timed.
trait Writer: Send {
    fn update(&mut self, id: i32) -> Result;
    fn update_all(&mut self) -> Result;
}

macro_rules! writers {
    ($($connection:ty),*) => {$(
        impl Writer for $connection {
            fn update(&mut self, id: i32) -> Result {
                let longer = track::milliseconds.eq(track::milliseconds + 1);
                Ok(diesel::update(track::table.find(id)).set(longer).execute(self).map(drop)?)
            }

            fn update_all(&mut self) -> Result {
                Ok(diesel::update(track::table).set(track::milliseconds.eq(track::milliseconds + 1)).execute(self).map(drop)?)
            }
        }
    )*};
}
writers!(PgConnection, MysqlConnection, SqliteConnection);
writers!(CachedConnection<PgConnection>, CachedConnection<MysqlConnection>, CachedConnection<SqliteConnection>);

#[derive(Debug)]
struct Instrumented(Cache);

impl<C: Connection> CustomizeConnection<C, r2d2::Error> for Instrumented {
    fn on_acquire(&self, conn: &mut C) -> std::result::Result<(), r2d2::Error> {
        conn.set_instrumentation(self.0.instrumentation());
        Ok(())
    }
}

/// Each writer has tracks of its own.
fn update_some(conn: &mut dyn Writer, writer: i32) -> Result {
    (1..=WRITES_PER_ROUND).try_for_each(|nth| conn.update(writer * WRITES_PER_ROUND + nth))
}

fn all_at_once<'a, W: Writer + 'a>(connections: impl Iterator<Item = &'a mut W>) -> Result {
    std::thread::scope(|scope| {
        let start = |(writer, conn): (i32, &'a mut W)| scope.spawn(move || update_some(conn, writer));
        let threads = Vec::from_iter((0..).zip(connections).map(start));
        threads.into_iter().try_for_each(|thread| thread.join().map_err(|_| "a writer panicked")?)
    })
}

/// Prints the median and the quartiles of the ratios between the times of `ours` and `theirs`.
fn race(name: &str, rounds: usize, mut ours: impl FnMut() -> Result, mut theirs: impl FnMut() -> Result) -> Result {
    let mut ratios = Vec::new();
    let mut total = Duration::ZERO;
    // The first round warms up.
    for round in 0..=rounds {
        let mut times = [Duration::ZERO; 2];
        for turn in [round % 2, 1 - round % 2] {
            let began = Instant::now();
            if turn == 0 { ours() } else { theirs() }?;
            times[turn] = began.elapsed();
        }
        if round > 0 {
            ratios.push(times[0].as_secs_f64() / times[1].as_secs_f64());
            total += times[0];
        }
    }
    ratios.sort_by(f64::total_cmp);
    let [low, median, high] = [0.25, 0.5, 0.75].map(|share| quantile(&ratios, share));
    println!(
        "{name:<34}{median:>6.2} ({low:.2}–{high:.2}){:>10.1} ms a round",
        total.as_secs_f64() * 1e3 / rounds as f64
    );
    Ok(())
}

fn new_cache() -> Result<Cache> {
    let store = server_url("IDENTITY_CACHE_MEMCACHED");
    let namespace = format!("{:x}", fastrand::u32(..));
    Ok(Cache::builder().store(store).namespace(namespace).timeout(Duration::from_secs(5)).capture(true).build()?)
}

/// The copy without capture, and the one with it.
fn copies(engine: Engine, tracks: i32) -> Result<(Database, Database)> {
    let script = script(engine, tracks);
    Ok((Database::new(engine, &script, false)?, Database::new(engine, &script, true)?))
}

fn connect<C: Connection>(engine: Engine, db: &Database) -> Result<C> {
    let mut conn = C::establish(&db.url())?;
    if engine == Engine::Sqlite {
        conn.batch_execute("PRAGMA busy_timeout = 60000; PRAGMA journal_mode = WAL")?;
    }
    Ok(conn)
}

fn run_on<C>(engine: Engine) -> Result
where
    C: Driver + R2D2Connection + Writer,
    CachedConnection<C>: Writer,
    r2d2::Pool<ConnectionManager<C>>: identity_cache::bounds::Attachable<identity_cache::Blocking>,
{
    println!("on {engine:?}");
    let (without, with) = copies(engine, TRACKS)?;
    let writers = if engine == Engine::Sqlite { 1 } else { WRITERS };
    let mut plain = (0..writers).map(|_| connect::<C>(engine, &without)).collect::<Result<Vec<_>>>()?;

    let cache = new_cache()?;
    let wrap = |_| Ok(CachedConnection::new(connect::<C>(engine, &with)?, cache.clone())?);
    let mut wrapped = (0..writers).map(wrap).collect::<Result<Vec<_>>>()?;
    let relay = identity_cache::capture::Relay::start::<C>(&cache, with.url())?;
    race("one row, wrapped", 21, || update_some(&mut wrapped[0], 0), || update_some(&mut plain[0], 0))?;
    race("3,503 rows, wrapped", 21, || wrapped[0].update_all(), || plain[0].update_all())?;
    if writers > 1 {
        race("16 writers, wrapped", 9, || all_at_once(wrapped.iter_mut()), || all_at_once(plain.iter_mut()))?;
    }
    relay.stop();
    drop(wrapped);

    let cache = new_cache()?;
    let builder =
        r2d2::Pool::builder().max_size(writers as u32 + 3).connection_customizer(Box::new(Instrumented(cache.clone())));
    let pool = builder.build(ConnectionManager::<C>::new(with.url()))?;
    let attached = cache.attach(pool.clone())?;
    let mut held = (0..writers).map(|_| pool.get()).collect::<std::result::Result<Vec<_>, _>>()?;
    let settled = |written: Result| written.and_then(|()| Ok(attached.settle()?));
    race("one row, attached", 21, || settled(update_some(&mut *held[0], 0)), || update_some(&mut plain[0], 0))?;
    race("3,503 rows, attached", 21, || settled(held[0].update_all()), || plain[0].update_all())?;
    if writers > 1 {
        let ours = || settled(all_at_once(held.iter_mut().map(|conn| &mut **conn)));
        race("16 writers, attached", 9, ours, || all_at_once(plain.iter_mut()))?;
    }
    Ok(())
}

/// The growth of PostgreSQL's write-ahead log during `work`.
fn logged_bytes(observer: &mut PgConnection, work: impl FnOnce() -> Result) -> Result<f64> {
    let position = diesel::select(diesel::dsl::sql::<BigInt>("(pg_current_wal_insert_lsn() - '0/0')::bigint"));
    let before: i64 = position.clone().get_result(observer)?;
    work()?;
    Ok((position.get_result::<i64>(observer)? - before) as f64)
}

fn only_on_postgres() -> Result {
    let (without, with) = copies(Engine::Postgres, MANY_TRACKS)?;
    let mut observer = PgConnection::establish(&without.url())?;
    let mut plain = PgConnection::establish(&without.url())?;
    let mut wrapped = CachedConnection::new(PgConnection::establish(&with.url())?, new_cache()?)?;
    let mut growth = |conn: &mut dyn Writer| {
        // The first change of a page after a checkpoint logs all of it.
        update_some(conn, 0)?;
        logged_bytes(&mut observer, || (0..10).try_for_each(|_| update_some(conn, 0)))
    };
    println!("{:<34}{:>6.2}", "write-ahead log, one row", growth(&mut wrapped)? / growth(&mut plain)?);
    race("a million rows, wrapped", 3, || wrapped.update_all(), || plain.update_all())
}

/// Where MySQL's binary log ends.
#[derive(QueryableByName)]
struct BinaryLog {
    #[diesel(sql_type = BigInt, column_name = "Position")]
    position: i64,
}

/// The rows that trims delete later are logged once more.
fn binary_log() -> Result {
    let (without, with) = copies(Engine::MariaDb, TRACKS)?;
    let growth = |db: &Database| -> Result<f64> {
        let mut conn = MysqlConnection::establish(&db.url())?;
        let end =
            |conn: &mut MysqlConnection| diesel::sql_query("SHOW BINARY LOG STATUS").get_result::<BinaryLog>(conn);
        let before = end(&mut conn)?.position;
        update_some(&mut conn, 0)?;
        Ok((end(&mut conn)?.position - before) as f64)
    };
    match growth(&without) {
        Ok(plain) => println!("{:<34}{:>6.2}", "binary log, one row", growth(&with)? / plain),
        Err(error) => println!("the binary log is not measured: {error}"),
    }
    Ok(())
}

/// The variable `ONLY` may list the parts to run: `postgres`, `million`, `mysql` and `sqlite`.
pub fn run() -> Result {
    type Part = fn() -> Result;
    let parts: [(&str, Part); 4] = [
        ("postgres", || run_on::<PgConnection>(Engine::Postgres)),
        ("million", only_on_postgres),
        ("mysql", || run_on::<MysqlConnection>(Engine::MariaDb).and_then(|()| binary_log())),
        ("sqlite", || run_on::<SqliteConnection>(Engine::Sqlite)),
    ];
    let only = std::env::var("ONLY").ok();
    let mut chosen = parts.into_iter().filter(|(name, _)| only.as_ref().is_none_or(|only| only.contains(name)));
    chosen.try_for_each(|(_, part)| part())
}
