//! The models of the behaviour suite.

use bigdecimal::BigDecimal;
use diesel::deserialize::{self, FromSql, FromSqlRow};
use diesel::expression::AsExpression;
use diesel::prelude::*;
use diesel::serialize::{self, Output, ToSql};
use diesel::sql_types::BigInt;
use identity_cache::IdentityCache;
use serde::{Deserialize, Serialize};

use crate::schema::*;

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[cache_has_many(products: Product, embed)]
#[cache_has_many(notes: Note, polymorphic = owner, embed)]
#[identity_cache(dependents)]
pub struct Shop {
    pub id: i32,
    pub name: String,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[cache_index(handle, unique)]
#[cache_has_many(variants: Variant, embed, order(position), filter(active))]
#[cache_has_one(seo: Seo, embed)]
#[cache_has_many(reviews: Review, order(stars desc), filter(approved && stars > 0))]
#[cache_has_one(first_review: Review)]
#[cache_has_many(tags: Tag, through = ProductTag, target_key = tag_code, order(position))]
#[cache_has_many(notes: Note, polymorphic = owner, type_name = "product")]
#[cache_belongs_to(shop: Shop)]
pub struct Product {
    pub id: i32,
    pub shop_id: Option<i32>,
    pub handle: String,
    pub title: String,
}

/// Queries for a cold product: its row, its six associations, and its variants' likes.
pub const PRODUCT_QUERIES: usize = 8;

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[cache_index(sku)]
#[cache_has_many(likes: Like, embed)]
pub struct Variant {
    pub id: i32,
    pub product_id: Option<i32>,
    pub sku: String,
    pub position: i32,
    pub active: bool,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[cache_index(variant_id)]
pub struct Like {
    pub id: i32,
    pub variant_id: i32,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[cache_belongs_to(product: Product)]
#[identity_cache(entry = false)]
pub struct Seo {
    pub id: i32,
    pub product_id: i32,
    pub words: String,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[cache_index(product_id, order(stars desc))]
#[cache_belongs_to(product: Product)]
#[cache_belongs_to(author: User)]
pub struct Review {
    pub id: i32,
    pub product_id: Option<i32>,
    pub user_id: Option<i32>,
    pub stars: i32,
    pub approved: bool,
    pub body: String,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(primary_key(code))]
#[cache_all(limit = 3)]
#[cache_has_many(titles: ProductTitle, through = ProductTag, foreign_key = tag_code, target_key = product_id, embed, order(title))]
pub struct Tag {
    pub code: String,
    pub label: String,
}

/// A second struct over `products`.
#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = products)]
#[identity_cache(entry = false)]
pub struct ProductTitle {
    pub id: i32,
    pub title: String,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(primary_key(product_id, tag_code))]
pub struct ProductTag {
    pub product_id: i32,
    pub tag_code: String,
    pub position: i32,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[cache_belongs_to(owner: Owner, polymorphic(Shop, Product = "product"))]
pub struct Note {
    pub id: i32,
    pub owner_type: String,
    pub owner_id: i64,
    pub body: String,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[cache_has_many(reports: Self, foreign_key = manager_id)]
#[cache_belongs_to(manager: Self)]
#[identity_cache(ttl = "10m", cache_absence = false)]
pub struct Employee {
    pub id: i32,
    pub manager_id: Option<i32>,
    pub name: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Queryable, Selectable, Identifiable, AsChangeset, IdentityCache)]
#[cache_index(email, unique)]
#[cache_index(status)]
#[cache_index(host, path)]
#[cache_attribute(host, by(email), unique)]
#[cache_attribute(email, by(status))]
#[cache_attribute(score)]
#[identity_cache(dependents)]
pub struct User {
    pub id: i32,
    #[serde(skip)]
    pub email: String,
    #[serde(rename = "server")]
    pub host: Option<String>,
    pub path: Option<String>,
    pub status: String,
    pub score: i32,
    pub bio: Option<String>,
}

/// `User` as an earlier build had it.
#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = users)]
#[cache_index(email, unique)]
pub struct OldUser {
    pub id: i32,
    pub email: String,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[cache_index(blind)]
#[cache_index(exact)]
#[cache_index(price)]
#[cache_index(active)]
pub struct Coupon {
    pub id: i32,
    pub blind: String,
    pub exact: String,
    pub price: BigDecimal,
    pub active: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, AsExpression, FromSqlRow)]
#[diesel(sql_type = BigInt)]
pub struct Serial(pub i64);

impl<DB: diesel::backend::Backend> ToSql<BigInt, DB> for Serial
where
    i64: ToSql<BigInt, DB>,
{
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, DB>) -> serialize::Result {
        self.0.to_sql(out)
    }
}

impl<DB: diesel::backend::Backend> FromSql<BigInt, DB> for Serial
where
    i64: FromSql<BigInt, DB>,
{
    fn from_sql(raw: DB::RawValue<'_>) -> deserialize::Result<Self> {
        i64::from_sql(raw).map(Self)
    }
}

/// serde and the database spell it differently.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    Phone,
    Tablet,
}

impl From<Kind> for String {
    fn from(kind: Kind) -> Self {
        if kind == Kind::Phone { "p" } else { "t" }.into()
    }
}

impl From<String> for Kind {
    fn from(text: String) -> Self {
        if text == "p" { Self::Phone } else { Self::Tablet }
    }
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, Insertable, IdentityCache)]
#[diesel(primary_key(serial))]
#[cache_index(kind)]
pub struct Device {
    #[diesel(column_name = serial)]
    pub number: Serial,
    #[diesel(deserialize_as = String, serialize_as = String)]
    pub kind: Kind,
}
