//! Chinook's artists, albums and tracks, with a unique code for each track.

use bigdecimal::BigDecimal;
use diesel::prelude::*;
use identity_cache::IdentityCache;
use serde::{Deserialize, Serialize};

use crate::{Result, Scratch};

pub const ARTISTS: i32 = 275;
pub const ALBUMS: i32 = 347;
pub const TRACKS: i32 = 3503;
/// Copies of the tracks, on no album, bring their number up to this.
pub const ALL_TRACKS: i32 = 3 * TRACKS;

diesel::table! { artist (artist_id) { artist_id -> Integer, name -> Nullable<Text> } }
diesel::table! { album (album_id) { album_id -> Integer, title -> Text, artist_id -> Integer } }
diesel::table! {
    track (track_id) {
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

#[derive(Debug, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = artist, primary_key(artist_id))]
#[cache_has_many(albums: Album, embed)]
pub struct Artist {
    pub artist_id: i32,
    pub name: Option<String>,
}

#[derive(Debug, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = album, primary_key(album_id))]
#[cache_has_many(tracks: Track, embed)]
pub struct Album {
    pub album_id: i32,
    pub title: String,
    pub artist_id: i32,
}

#[derive(Debug, Clone, Queryable, Selectable, Serialize, Deserialize, IdentityCache)]
#[diesel(table_name = track, primary_key(track_id))]
#[cache_index(code, unique)]
#[cache_index(album_id)]
pub struct Track {
    pub track_id: i32,
    pub name: String,
    pub album_id: Option<i32>,
    pub media_type_id: i32,
    pub genre_id: Option<i32>,
    pub composer: Option<String>,
    pub milliseconds: i32,
    pub bytes: Option<i32>,
    pub unit_price: BigDecimal,
    pub code: String,
}

pub fn code(track: i32) -> String {
    format!("track-{track}")
}

/// Made-up rows, or those of the Chinook script that the variable `CHINOOK` names.
pub fn database() -> Result<Scratch> {
    let script = match std::env::var("CHINOOK") {
        // It begins by making a database and, with a line for psql, changing to it.
        Ok(path) => {
            let script = std::fs::read_to_string(path)?;
            script[script.find("CREATE TABLE").ok_or("CHINOOK names no SQL script")?..].to_owned()
        }
        Err(_) => identity_cache_test_servers::CHINOOK_SHAPE.into(),
    };
    Scratch::new(&format!(
        "{script};
         INSERT INTO track SELECT track_id + n * {TRACKS}, name, NULL, media_type_id, genre_id, composer,
           milliseconds, bytes, unit_price FROM track, generate_series(1, 2) n;
         ALTER TABLE track ADD code TEXT NOT NULL GENERATED ALWAYS AS ('track-' || track_id::text) STORED UNIQUE;
         ANALYZE artist, album, track"
    ))
}
