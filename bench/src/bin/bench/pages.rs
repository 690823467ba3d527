//! Warm pages of 20 against the query for the same rows, which does not even count the list.

use std::time::Duration;

use diesel::prelude::*;
use identity_cache::Page;
use identity_cache::prelude::*;
use identity_cache_bench::{Result, Scratch};
use identity_cache_test_servers::server_url;

use crate::race::{Outcome, Race};

diesel::table! { forums { id -> Integer } }
diesel::table! { posts { id -> Integer, forum_id -> Integer, author_id -> Integer, rank -> Integer, title -> Text } }

#[derive(Queryable, Selectable, IdentityCache)]
#[cache_has_many(posts: Post)]
struct Forum {
    id: i32,
}

#[derive(Queryable, Selectable, IdentityCache)]
#[cache_index(forum_id)]
#[cache_index(author_id, order(rank desc))]
struct Post {
    id: i32,
    forum_id: i32,
    author_id: i32,
    rank: i32,
    title: String,
}

/// Forum 1 and author 1 have the posts up to 100,000, and forum 2 has 500 more.
const SCRIPT: &str = "
    CREATE TABLE forums AS SELECT generate_series(1, 2) AS id;
    CREATE TABLE posts AS SELECT n AS id, 1 + n / 100001 AS forum_id, 1 + n / 100001 AS author_id, n / 2 AS rank,
      'The post with the number ' || n AS title FROM generate_series(1, 100500) n;
    ALTER TABLE posts ADD PRIMARY KEY (id);
    CREATE INDEX ON posts (forum_id, id);
    CREATE INDEX ON posts (author_id, rank DESC, id);
    ANALYZE posts";

pub fn run() -> Result<Vec<Outcome>> {
    let db = Scratch::new(SCRIPT)?;
    let builder = Cache::builder().store(server_url("IDENTITY_CACHE_MEMCACHED")).namespace(&db.name[8..16]);
    // Neither side goes through a pool, whose check of a connection would be one more query.
    let conn = CachedConnection::new(db.connect()?, builder.timeout(Duration::from_secs(5)).build()?)?;
    let plain = &mut db.connect()?;
    let forum = Forum::fetch(&conn, 1)?;
    let rows = || posts::table.select(Post::as_select()).limit(20);
    let of_forum = |forum| rows().filter(posts::forum_id.eq(forum)).order(posts::id);
    let ours = |forum, page| Ok(Post::fetch_page_by_forum_id(&conn, forum, page)?);
    let ranked_after = |id: i32| {
        let later = posts::rank.le(id / 2).and(posts::rank.lt(id / 2).or(posts::id.gt(id)));
        rows().filter(posts::author_id.eq(1).and(later)).order((posts::rank.desc(), posts::id))
    };
    Ok(vec![
        Race::new("page_of_500", 1.0, 1).run(|_| ours(2, Page::offset(0, 20)), |_| Ok(of_forum(2).load(plain)?))?,
        Race::new("page", 1.0, 1).run(|_| ours(1, Page::offset(0, 20)), |_| Ok(of_forum(1).load(plain)?))?,
        Race::new("page_has_many", 1.0, 1)
            .run(|_| Ok(forum.fetch_posts_page(&conn, Page::offset(0, 20))?), |_| Ok(of_forum(1).load(plain)?))?,
        Race::new("deep_offset", 2.0, 1)
            .run(|_| ours(1, Page::offset(300, 20)), |_| Ok(of_forum(1).offset(300).load(plain)?))?,
        Race::new("deep_after", 2.0, 1)
            .run(|_| ours(1, Page::after(50_000, 20)), |_| Ok(of_forum(1).filter(posts::id.gt(50_000)).load(plain)?))?,
        Race::new("deep_ordered", 2.0, 1).run(
            |_| Ok(Post::fetch_page_by_author_id(&conn, 1, Page::after(50_000, 20))?),
            |_| Ok(ranked_after(50_000).load(plain)?),
        )?,
    ])
}
