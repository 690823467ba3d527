include!("schema.in");

use diesel::{Queryable, Selectable, SqliteConnection};

#[derive(Queryable, Selectable, IdentityCache)]
#[identity_cache(entry = false)]
pub struct Post {
    id: i32,
}

pub fn calls(conn: &mut identity_cache::CachedConnection<SqliteConnection>) {
    let _ = Post::fetch(conn, 1);
    let _ = Post::fetch_all(conn);
    let _ = Post::expire_by_id(conn, "one");
}
