//! The models of an application whose writes are in another crate. `scripts/check-package` builds it.

use diesel::prelude::*;
use identity_cache::prelude::*;

diesel::table! { products { id -> Integer, handle -> Text } }
diesel::table! { variants { id -> Integer, product_id -> Integer, cents -> Integer } }

#[derive(Queryable, Selectable, IdentityCache)]
#[cache_has_many(variants: Variant, embed)]
pub struct Product {
    pub id: i32,
    pub handle: String,
}

#[derive(Queryable, Selectable, IdentityCache)]
pub struct Variant {
    pub id: i32,
    pub product_id: i32,
    pub cents: i32,
}

/// Nothing names this, so only its registration keeps it from the linker.
mod unread {
    use super::*;

    diesel::table! { shelves { id -> Integer } }

    #[derive(Queryable, Selectable, IdentityCache)]
    #[diesel(table_name = shelves)]
    struct Shelf {
        id: i32,
    }
}
