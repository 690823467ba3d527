use diesel::prelude::*;
use identity_cache::IdentityCache;
use serde::{Deserialize, Serialize};

diesel::table! { shops { id -> Integer, name -> Text } }
diesel::table! { products { id -> Integer, shop_id -> Integer, handle -> Text, title -> Text } }
diesel::table! { variants { id -> Integer, product_id -> Integer, sku -> Text, cents -> Integer } }

#[derive(Serialize, Queryable, Selectable, IdentityCache)]
#[cache_has_many(products: Product)]
pub struct Shop {
    pub id: i32,
    pub name: String,
}

#[derive(Serialize, Queryable, Selectable, IdentityCache)]
#[cache_index(handle, unique)]
#[cache_has_many(variants: Variant, embed, order(cents))]
#[cache_belongs_to(shop: Shop)]
pub struct Product {
    pub id: i32,
    pub shop_id: i32,
    pub handle: String,
    pub title: String,
}

#[derive(Serialize, Queryable, Selectable, IdentityCache)]
#[identity_cache(entry = false)]
pub struct Variant {
    pub id: i32,
    pub product_id: i32,
    pub sku: String,
    pub cents: i32,
}

#[derive(Deserialize, Insertable)]
#[diesel(table_name = products)]
pub struct NewProduct {
    pub handle: String,
    pub title: String,
}

#[derive(Deserialize, AsChangeset)]
#[diesel(table_name = variants)]
pub struct Price {
    pub cents: i32,
}
