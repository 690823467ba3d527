//! What the cache is measured against.

use std::io::{Read, Write};
use std::net::TcpStream;

use diesel::connection::LoadConnection;
use diesel::pg::Pg;
use diesel::prelude::*;
use identity_cache_bench::Result;
use identity_cache_bench::music::*;

pub fn row(conn: &mut impl LoadConnection<Backend = Pg>, id: i32) -> Result<Track> {
    Ok(track::table.find(id).first(conn)?)
}

pub fn rows(conn: &mut PgConnection, ids: &[i32]) -> Result<Vec<Track>> {
    Ok(track::table.filter(track::track_id.eq_any(ids)).load(conn)?)
}

pub fn list(conn: &mut PgConnection, album: i32) -> Result<Vec<Track>> {
    Ok(track::table.filter(track::album_id.eq(album)).order(track::track_id).load(conn)?)
}

pub fn tree(conn: &mut PgConnection, id: i32) -> Result<(Artist, Vec<Album>, Vec<Track>)> {
    let artist = artist::table.find(id).first(conn)?;
    let albums: Vec<Album> = album::table.filter(album::artist_id.eq(id)).load(conn)?;
    let tracks = track::table.filter(track::album_id.eq_any(albums.iter().map(|album| album.album_id))).load(conn)?;
    Ok((artist, albums, tracks))
}

pub fn update(conn: &mut impl Connection<Backend = Pg>, id: i32) -> Result<usize> {
    Ok(diesel::update(track::table.find(id)).set(track::milliseconds.eq(track::milliseconds + 1)).execute(conn)?)
}

/// memcached's `get` of a row's worth of bytes, with nothing built and nothing parsed.
pub struct BareSocket {
    stream: TcpStream,
    requests: Vec<Vec<u8>>,
    reply: Vec<u8>,
}

impl BareSocket {
    pub fn new(address: &str, prefix: &str, tracks: &[Track]) -> Result<Self> {
        let mut bare = Self { stream: TcpStream::connect(address)?, requests: Vec::new(), reply: vec![0; 4096] };
        bare.stream.set_nodelay(true)?;
        for track in tracks {
            let key = format!("{prefix}:{}", track.track_id);
            let value = format!("{:<120}", track.name);
            bare.stream.write_all(format!("set {key} 0 3600 {} noreply\r\n{value}\r\n", value.len()).as_bytes())?;
            bare.requests.push(format!("get {key}\r\n").into());
        }
        Ok(bare)
    }

    pub fn get(&mut self, id: i32) -> Result<usize> {
        self.stream.write_all(&self.requests[id as usize - 1])?;
        let mut length = 0;
        while !self.reply[..length].ends_with(b"END\r\n") {
            length += Some(self.stream.read(&mut self.reply[length..])?).filter(|read| *read > 0).ok_or("closed")?;
        }
        Ok(length)
    }
}

/// The `redis` crate and JSON, as one would write it by hand.
pub struct ByHand {
    connection: redis::Connection,
    prefix: String,
}

impl ByHand {
    pub fn new(url: &str, prefix: &str, tracks: &[Track]) -> Result<Self> {
        let mut by_hand = Self { connection: redis::Client::open(url)?.get_connection()?, prefix: prefix.into() };
        let mut pipeline = redis::pipe();
        for track in tracks {
            pipeline.set_ex(by_hand.key(track.track_id), serde_json::to_vec(track)?, 3600);
        }
        pipeline.exec(&mut by_hand.connection)?;
        Ok(by_hand)
    }

    fn key(&self, id: i32) -> String {
        format!("{}:{id}", self.prefix)
    }

    pub fn row(&mut self, id: i32) -> Result<Track> {
        let json: Vec<u8> = redis::cmd("GET").arg(self.key(id)).query(&mut self.connection)?;
        Ok(serde_json::from_slice(&json)?)
    }

    pub fn rows(&mut self, ids: &[i32]) -> Result<Vec<Track>> {
        let keys: Vec<String> = ids.iter().map(|id| self.key(*id)).collect();
        let all: Vec<Vec<u8>> = redis::cmd("MGET").arg(keys).query(&mut self.connection)?;
        Ok(all.iter().map(|json| serde_json::from_slice(json)).collect::<serde_json::Result<_>>()?)
    }
}
