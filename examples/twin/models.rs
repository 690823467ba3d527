//! The models of both twins. The cache needs nothing of them.

use diesel::prelude::*;
use serde::{Deserialize, Serialize};

diesel::table! { products { id -> Integer, shop_id -> Integer, handle -> Text, title -> Text } }

#[derive(Serialize, HasQuery)]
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
