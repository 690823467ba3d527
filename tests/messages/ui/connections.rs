include!("schema.in");

use diesel::{Queryable, Selectable};
use identity_cache::{Cache, CachedConnection};

#[derive(Queryable, Selectable, IdentityCache)]
pub struct Post {
    id: i32,
}

/// It stands for a connection whose database's feature is off.
pub struct OtherConnection;

pub fn wraps() -> identity_cache::Result<i32> {
    let mut conn = CachedConnection::new(OtherConnection, Cache::in_memory())?;
    Ok(Post::fetch(&mut conn, 1)?.id + Post::fetch(&mut conn, 2)?.id)
}
