//! The models of both twins. The plain one does not use what `IdentityCache` and `cache_index` add.

use diesel::prelude::*;
use identity_cache::IdentityCache;
use serde::{Deserialize, Serialize};

diesel::table! { products { id -> Integer, shop_id -> Integer, handle -> Text, title -> Text } }

#[derive(Serialize, HasQuery, IdentityCache)]
#[cache_index(handle, unique)]
pub struct Product {
    pub id: i32,
    pub shop_id: i32,
    pub handle: String,
    pub title: String,
}

#[derive(Deserialize, AsChangeset)]
#[diesel(table_name = products)]
pub struct Title {
    pub title: String,
}
