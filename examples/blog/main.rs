//! A blog whose queries are cached with no derive of this crate's: `cargo run -p identity-cache-examples --example blog`.
//!
//! It names its tables once, and writes `fetch_cached` in place of `load`. Each line that it prints says whether the
//! database was read.

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use diesel::r2d2::{ConnectionManager, Pool};
use diesel::sqlite::Sqlite;
use identity_cache::capture::{Table, install_tables};
use identity_cache::prelude::*;
use identity_cache::{Attached, Result};

diesel::table! { users { id -> Integer, name -> Text, bio -> Text, password_hash -> Text } }
diesel::table! { articles { id -> Integer, slug -> Text, title -> Text, author_id -> Integer } }
diesel::table! { follows (follower_id, followed_id) { follower_id -> Integer, followed_id -> Integer } }
diesel::joinable!(articles -> users (author_id));
diesel::allow_tables_to_appear_in_same_query!(users, articles, follows);

const SCHEMA: &str = "
    PRAGMA journal_mode = WAL;
    CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT UNIQUE, bio TEXT, password_hash TEXT);
    CREATE TABLE articles (id INTEGER PRIMARY KEY, slug TEXT UNIQUE, title TEXT, author_id INTEGER REFERENCES users);
    CREATE TABLE follows (follower_id INTEGER REFERENCES users, followed_id INTEGER REFERENCES users,
      PRIMARY KEY (follower_id, followed_id));
    INSERT INTO users VALUES (1, 'author', 'writes', ''), (2, 'reader', 'reads', ''), (3, 'stranger', 'lurks', '');
    INSERT INTO articles VALUES (1, 'hello', 'Hello', 1), (2, 'elsewhere', 'Elsewhere', 3);
    INSERT INTO follows VALUES (2, 1)";

/// An article's title, with its author's bio.
fn article(cached: &Attached<Sqlite>, slug: &str) -> Result<(String, String)> {
    let with_author = articles::table.inner_join(users::table).filter(articles::slug.eq(slug));
    with_author.select((articles::title, users::bio)).fetch_cached_first(cached)
}

/// The titles by those whom `reader` follows.
fn feed(cached: &Attached<Sqlite>, reader: i32) -> Result<Vec<String>> {
    let followed = follows::table.filter(follows::follower_id.eq(reader)).select(follows::followed_id);
    let theirs = articles::table.filter(articles::author_id.eq_any(followed));
    theirs.order(articles::id.desc()).limit(20).select(articles::title).fetch_cached(cached)
}

fn main() -> std::result::Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let url = folder.path().join("blog.db").display().to_string();
    let mut owner = SqliteConnection::establish(&url)?;
    owner.batch_execute(SCHEMA)?;
    install_tables(&mut owner, [Table::new("users").secret(["password_hash"]), "articles".into(), "follows".into()])?;

    let cache = Cache::builder().capture(true).in_process(64 << 20).build()?;
    let pool = Pool::builder().max_size(2).build(ConnectionManager::<SqliteConnection>::new(&url))?;
    let cached = cache.attach(pool.clone())?;
    let mut conn = pool.get()?;
    conn.set_instrumentation(cache.instrumentation());

    let show = |event: &str| -> Result<()> {
        let misses = || cache.stats().misses;
        let outcome = |before: u64| if misses() == before { "hit " } else { "miss" };
        let before = misses();
        let (title, bio) = article(&cached, "hello")?;
        let of_article = outcome(before);
        let before = misses();
        let titles = feed(&cached, 2)?.join(", ");
        println!("{event:<28} article: {of_article} {title}, by one who {bio:<8} feed: {} {titles}", outcome(before));
        Ok(())
    };
    show("at first")?;
    show("again")?;
    diesel::update(users::table.find(3)).set(users::bio.eq("waits")).execute(&mut conn)?;
    show("a stranger changes their bio")?;
    diesel::update(users::table.find(1)).set(users::bio.eq("edits")).execute(&mut conn)?;
    show("the author changes theirs")?;
    diesel::insert_into(follows::table)
        .values((follows::follower_id.eq(2), follows::followed_id.eq(3)))
        .execute(&mut conn)?;
    show("the reader follows another")?;
    Ok(())
}
