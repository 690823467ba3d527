//! The contests of cached queries. They have copies of the tables, so that the other contests' writes pay nothing
//! for them.

use bigdecimal::BigDecimal;
use diesel::dsl::{count_star, sum};
use diesel::pg::Pg;
use diesel::prelude::*;
use identity_cache::prelude::*;
use identity_cache::{Blocking, Source};
use identity_cache_bench::music::{ALBUMS, TRACKS};
use identity_cache_bench::{Result, skewed};
use serde::{Deserialize, Serialize};

/// Makes the copies, with their indexes.
pub const COPY_TABLES: &str = "
    CREATE TABLE queried_artist (LIKE artist INCLUDING ALL); INSERT INTO queried_artist TABLE artist;
    CREATE TABLE queried_album (LIKE album INCLUDING ALL); INSERT INTO queried_album TABLE album;
    CREATE TABLE queried_track (LIKE track INCLUDING ALL);
    INSERT INTO queried_track SELECT track_id, name, album_id, media_type_id, genre_id, composer, milliseconds, bytes,
      unit_price FROM track;
    ALTER TABLE queried_album ADD FOREIGN KEY (artist_id) REFERENCES queried_artist;
    ALTER TABLE queried_track ADD FOREIGN KEY (album_id) REFERENCES queried_album;
    ANALYZE queried_artist, queried_album, queried_track";

diesel::table! { queried_artist (artist_id) { artist_id -> Integer, name -> Nullable<Text> } }
diesel::table! { queried_album (album_id) { album_id -> Integer, title -> Text, artist_id -> Integer } }
diesel::table! {
    queried_track (track_id) {
        track_id -> Integer,
        name -> Text,
        album_id -> Nullable<Integer>,
        media_type_id -> Integer,
        genre_id -> Nullable<Integer>,
        composer -> Nullable<Text>,
        milliseconds -> Integer,
        bytes -> Nullable<Integer>,
        unit_price -> Numeric,
        code -> Text,
    }
}
diesel::joinable!(queried_album -> queried_artist (artist_id));
diesel::joinable!(queried_track -> queried_album (album_id));
diesel::allow_tables_to_appear_in_same_query!(queried_artist, queried_album, queried_track);

#[derive(Queryable, Selectable, Serialize, Deserialize, IdentityCache)]
#[diesel(table_name = queried_artist, primary_key(artist_id))]
#[cache_has_many(albums: QueriedAlbum, embed, foreign_key = artist_id)]
#[identity_cache(queries)]
pub struct QueriedArtist {
    artist_id: i32,
    name: Option<String>,
}

#[derive(Queryable, Selectable, Serialize, Deserialize, IdentityCache)]
#[diesel(table_name = queried_album, primary_key(album_id))]
#[cache_index(artist_id)]
#[cache_has_many(tracks: QueriedTrack, embed, foreign_key = album_id)]
#[identity_cache(queries)]
pub struct QueriedAlbum {
    pub album_id: i32,
    title: String,
    artist_id: i32,
}

#[derive(Queryable, Selectable, Serialize, Deserialize, IdentityCache)]
#[diesel(table_name = queried_track, primary_key(track_id))]
#[cache_index(code, unique)]
#[cache_index(album_id)]
#[identity_cache(queries)]
pub struct QueriedTrack {
    track_id: i32,
    name: String,
    pub album_id: Option<i32>,
    media_type_id: i32,
    genre_id: Option<i32>,
    composer: Option<String>,
    milliseconds: i32,
    bytes: Option<i32>,
    unit_price: BigDecimal,
    code: String,
}

/// An album's title, its number of tracks and their length.
pub type AlbumTotals = (String, i64, Option<i64>);

/// Three tables joined, for the totals of each album of one artist.
macro_rules! totals {
    ($artist:expr) => {
        queried_artist::table
            .inner_join(queried_album::table.inner_join(queried_track::table))
            .filter(queried_artist::artist_id.eq($artist))
            .group_by(queried_album::album_id)
            .order(queried_album::album_id)
            .select((queried_album::title, count_star(), sum(queried_track::milliseconds)))
    };
}

pub fn cached_totals(pool: &impl Source<Backend = Pg, Front = Blocking>, artist: i32) -> Result<Vec<AlbumTotals>> {
    Ok(totals!(artist).fetch_cached(pool)?)
}

pub fn plain_totals(conn: &mut PgConnection, artist: i32) -> Result<Vec<AlbumTotals>> {
    Ok(totals!(artist).load(conn)?)
}

pub fn cached_row(pool: &impl Source<Backend = Pg, Front = Blocking>, id: i32) -> Result<QueriedTrack> {
    Ok(queried_track::table.find(id).select(QueriedTrack::as_select()).fetch_cached_first(pool)?)
}

pub fn update(conn: &mut CachedConnection<PgConnection>, id: i32) -> Result<usize> {
    let longer = queried_track::milliseconds.eq(queried_track::milliseconds + 1);
    Ok(diesel::update(queried_track::table.find(id)).set(longer).execute(conn)?)
}

/// The share of hits in 19 reads of an album's tracks to each write of a track, on skewed keys. The first is for a
/// query that is narrowed to its album, and the second for one that depends on the whole table.
pub fn hit_rates(conn: &mut CachedConnection<PgConnection>) -> Result<[f64; 2]> {
    const ROUNDS: usize = 1000;
    let mut rates = [0.0; 2];
    for (rate, is_narrowed) in rates.iter_mut().zip([true, false]) {
        let mut random = fastrand::Rng::with_seed(1);
        let before = conn.cache().stats();
        for _ in 0..ROUNDS {
            for _ in 0..19 {
                let album = skewed(&mut random, ALBUMS);
                let tracks = queried_track::table.order(queried_track::track_id).into_boxed();
                let tracks = match is_narrowed {
                    true => tracks.filter(queried_track::album_id.eq(album)),
                    false => tracks.filter(queried_track::album_id.between(album, album)),
                };
                tracks.fetch_cached::<QueriedTrack>(conn)?;
            }
            update(conn, skewed(&mut random, TRACKS))?;
        }
        *rate = conn.cache().stats().since(&before).hits as f64 / (19 * ROUNDS) as f64;
    }
    Ok(rates)
}
