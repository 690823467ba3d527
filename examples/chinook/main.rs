//! Reads and changes Luis Rocha's Chinook sample database (github.com/lerocha/chinook-database), and
//! holds each cached answer against the database's own. It undoes its changes.
//!
//! `cargo run --release -p identity-cache-examples --example chinook -- postgres://localhost/chinook memcache://127.0.0.1:11211`

mod models;

use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use diesel::connection::InstrumentationEvent;
use diesel::prelude::*;
use identity_cache::prelude::*;
use identity_cache::{Result, prefetch};
use models::*;

static QUERIES: AtomicUsize = AtomicUsize::new(0);

struct Tour {
    cached: CachedConnection<PgConnection>,
    plain: PgConnection,
    mismatches: usize,
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [database, store] = &arguments[..] else {
        eprintln!("usage: chinook POSTGRES_URL STORE_URL");
        return ExitCode::FAILURE;
    };
    match Tour::connect(database, store).and_then(Tour::run) {
        Ok(0) => return ExitCode::SUCCESS,
        Ok(mismatches) => eprintln!("{mismatches} answers differed from the database's"),
        Err(error) => eprintln!("{error}"),
    }
    ExitCode::FAILURE
}

fn count_queries(connection: &mut impl Connection) {
    connection.set_instrumentation(|event: InstrumentationEvent<'_>| {
        QUERIES.fetch_add(matches!(event, InstrumentationEvent::StartQuery { .. }).into(), Ordering::Relaxed);
    });
}

/// Prints what `work` cost, and leaves the line open.
fn timed<T>(step: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    QUERIES.store(0, Ordering::Relaxed);
    let began = Instant::now();
    let value = work()?;
    print!("{step:<44}{:>8}{:>9.1}", QUERIES.load(Ordering::Relaxed), began.elapsed().as_secs_f64() * 1e3);
    Ok(value)
}

type Tree = (Artist, Vec<(Album, Vec<Track>)>);

fn stored_tree(plain: &mut PgConnection, id: i32) -> QueryResult<Tree> {
    let artist = artist::table.find(id).first(plain)?;
    let albums: Vec<Album> = album::table.filter(album::artist_id.eq(id)).order(album::album_id).load(plain)?;
    let of_albums = track::album_id.eq_any(albums.iter().map(|album| album.album_id));
    let tracks: Vec<Track> = track::table.filter(of_albums).order(track::track_id).load(plain)?;
    let on = |album: &Album| tracks.iter().filter(|track| track.album_id == Some(album.album_id)).cloned().collect();
    Ok((artist, albums.iter().map(|album| (album.clone(), on(album))).collect()))
}

fn rows<T: Clone>(records: &[impl AsRef<T>]) -> Vec<T> {
    records.iter().map(|record| record.as_ref().clone()).collect()
}

impl Tour {
    fn connect(database: &str, store: &str) -> Result<Self> {
        let cache = Cache::builder().store(store).namespace("chinook-example").build()?;
        cache.clear()?;
        let mut cached = CachedConnection::new(PgConnection::establish(database)?, cache)?;
        let mut plain = PgConnection::establish(database)?;
        count_queries(&mut cached);
        count_queries(&mut plain);
        Ok(Self { cached, plain, mismatches: 0 })
    }

    fn run(mut self) -> Result<usize> {
        println!("{:<44}{:>8}{:>9}{:>12}", "step", "queries", "ms", "mismatches");
        self.artists()?;
        self.playlists()?;
        self.employees()?;
        println!("{} mismatches in all", self.mismatches);
        Ok(self.mismatches)
    }

    fn compare<T: PartialEq>(&mut self, cached: &[T], stored: &[T]) {
        let differing = cached.iter().zip(stored).filter(|(one, other)| one != other).count();
        let mismatches = differing + cached.len().abs_diff(stored.len());
        println!("{mismatches:>12}");
        self.mismatches += mismatches;
    }

    fn write(&mut self, step: &str, work: impl FnOnce(&CachedConnection<PgConnection>) -> Result<()>) -> Result<()> {
        timed(step, || self.cached.transaction(|conn| work(conn))).map(|()| println!())
    }

    fn artists(&mut self) -> Result<()> {
        let ids: Vec<i32> = artist::table.select(artist::artist_id).order(artist::artist_id).load(&mut self.plain)?;
        let step = format!("{} artists' trees, Diesel alone", ids.len());
        timed(&step, || ids.iter().try_for_each(|id| Ok(stored_tree(&mut self.plain, *id).map(drop)?)))?;
        println!();
        self.check_artists("one by one, cold", &ids, 1)?;
        self.check_artists("one by one, warm", &ids, 1)?;
        self.cached.cache().clear()?;
        self.check_artists("as one batch, cold", &ids, ids.len())?;
        self.check_artists("as one batch, warm", &ids, ids.len())?;

        let tracks: Vec<Track> =
            track::table.filter(track::track_id.le(20)).order(track::track_id).load(&mut self.plain)?;
        self.write("rename 10 tracks, and move 10", |conn| {
            Track::update_where_and_expire(
                conn,
                track::track_id.le(10),
                track::name.eq(track::name.concat(" (live)")),
            )?;
            Track::update_where_and_expire(conn, track::track_id.between(11, 20), track::album_id.eq(100)).map(drop)
        })?;
        self.check_artists("one by one, after that", &ids, 1)?;
        self.write("put them back", |conn| {
            tracks.iter().try_for_each(|track| Track::update_and_expire(conn, track.track_id, track).map(drop))
        })?;
        self.check_artists("one by one, after that", &ids, 1)
    }

    fn check_artists(&mut self, step: &str, ids: &[i32], at_once: usize) -> Result<()> {
        let fetch =
            || ids.chunks(at_once.max(1)).map(|ids| Artist::fetch_multi(&self.cached, ids)).collect::<Result<Vec<_>>>();
        let album = |album: &CachedAlbum| (Album::clone(album), rows(album.tracks()));
        let tree = |artist: &CachedArtist| (Artist::clone(artist), artist.albums().iter().map(album).collect());
        let cached: Vec<Tree> = timed(step, fetch)?.iter().flatten().map(tree).collect();
        let stored = ids.iter().map(|id| stored_tree(&mut self.plain, *id)).collect::<QueryResult<Vec<_>>>()?;
        self.compare(&cached, &stored);
        Ok(())
    }

    fn playlists(&mut self) -> Result<()> {
        self.check_playlists("playlists with their tracks, cold")?;
        self.check_playlists("playlists with their tracks, warm")?;
        let link = PlaylistTrack { playlist_id: 2, track_id: 1 };
        self.write("add a track to a playlist", |conn| PlaylistTrack::insert_and_expire(conn, &link).map(drop))?;
        self.check_playlists("playlists, after that")?;
        self.write("take it out, by its composite key", |conn| {
            PlaylistTrack::delete_and_expire(conn, (2, 1)).map(drop)
        })?;
        self.check_playlists("playlists, after that")
    }

    fn check_playlists(&mut self, step: &str) -> Result<()> {
        let ids: Vec<i32> = playlist::table.select(playlist::playlist_id).load(&mut self.plain)?;
        let fetch = || prefetch(&self.cached, Playlist::fetch_multi(&self.cached, &ids)?, Playlist::include_tracks());
        let cached: Vec<Vec<Track>> = timed(step, fetch)?.iter().map(|tracks| rows(tracks)).collect();
        let stored = |id: &i32| {
            let listed =
                playlist_track::table.filter(playlist_track::playlist_id.eq(id)).select(playlist_track::track_id);
            track::table.filter(track::track_id.eq_any(listed)).order(track::track_id).load(&mut self.plain)
        };
        let stored = ids.iter().map(stored).collect::<QueryResult<Vec<_>>>()?;
        self.compare(&cached, &stored);
        Ok(())
    }

    fn employees(&mut self) -> Result<()> {
        self.check_employees("employees with manager and reports, cold")?;
        self.check_employees("employees with manager and reports, warm")?;
        let before = Employee::fetch(&self.cached, 8)?.reports_to;
        for (step, manager) in [("give one a new manager", Some(2)), ("give back the old one", before)] {
            self.write(step, |conn| Employee::update_and_expire(conn, 8, employee::reports_to.eq(manager)).map(drop))?;
            self.check_employees("employees, after that")?;
        }
        Ok(())
    }

    fn check_employees(&mut self, step: &str) -> Result<()> {
        let all: Vec<Employee> = employee::table.order(employee::employee_id).load(&mut self.plain)?;
        let fetch = || prefetch(&self.cached, &all, (Employee::include_manager(), Employee::include_reports()));
        let cached: Vec<_> =
            timed(step, fetch)?.iter().map(|(manager, reports)| (rows(manager.as_slice()), rows(reports))).collect();
        let those =
            |test: &dyn Fn(&Employee) -> bool| all.iter().filter(|other| test(other)).cloned().collect::<Vec<_>>();
        let around = |one: &Employee| {
            (
                those(&|other| Some(other.employee_id) == one.reports_to),
                those(&|other| other.reports_to == Some(one.employee_id)),
            )
        };
        self.compare(&cached, &all.iter().map(around).collect::<Vec<_>>());
        Ok(())
    }
}
