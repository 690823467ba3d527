//! The tables of Chinook's PostgreSQL script, and their models.

use bigdecimal::BigDecimal;
use diesel::prelude::*;
use identity_cache::IdentityCache;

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
    }
}
diesel::table! { playlist (playlist_id) { playlist_id -> Integer, name -> Nullable<Text> } }
diesel::table! { playlist_track (playlist_id, track_id) { playlist_id -> Integer, track_id -> Integer } }
diesel::table! { employee (employee_id) { employee_id -> Integer, last_name -> Text, reports_to -> Nullable<Integer> } }
diesel::allow_tables_to_appear_in_same_query!(playlist_track, track);

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = artist, primary_key(artist_id))]
#[cache_has_many(albums: Album, embed)]
pub struct Artist {
    pub artist_id: i32,
    pub name: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = album, primary_key(album_id))]
#[cache_has_many(tracks: Track, embed)]
pub struct Album {
    pub album_id: i32,
    pub title: String,
    pub artist_id: i32,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, AsChangeset, IdentityCache)]
#[diesel(table_name = track, primary_key(track_id), treat_none_as_null = true)]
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
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = playlist, primary_key(playlist_id))]
#[cache_has_many(tracks: Track, through = PlaylistTrack)]
pub struct Playlist {
    pub playlist_id: i32,
    pub name: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, Insertable, IdentityCache)]
#[diesel(table_name = playlist_track, primary_key(playlist_id, track_id))]
pub struct PlaylistTrack {
    pub playlist_id: i32,
    pub track_id: i32,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = employee, primary_key(employee_id))]
#[cache_has_many(reports: Self, foreign_key = reports_to)]
#[cache_belongs_to(manager: Self, foreign_key = reports_to)]
pub struct Employee {
    pub employee_id: i32,
    pub last_name: String,
    pub reports_to: Option<i32>,
}
