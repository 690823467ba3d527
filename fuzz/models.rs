//! Models whose entries and outbox rows the fuzzers make up.

use diesel::{Queryable, Selectable};
use identity_cache::IdentityCache;

diesel::table! { posts { id -> BigInt, slug -> Nullable<Text>, image -> Binary, extra -> Nullable<Json> } }
diesel::table! { comments { id -> BigInt, post_id -> BigInt, score -> Double } }

#[derive(Queryable, Selectable, IdentityCache)]
#[cache_index(slug)]
#[cache_has_many(comments: Comment, embed)]
#[cache_has_one(best: Comment, order(score desc))]
pub struct Post {
    pub id: i64,
    pub slug: Option<String>,
    pub image: Vec<u8>,
    pub extra: Option<serde_json::Value>,
}

#[derive(Queryable, Selectable, IdentityCache)]
pub struct Comment {
    pub id: i64,
    pub post_id: i64,
    pub score: f64,
}
