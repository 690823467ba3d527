//! What the derive's output names. None of it is public API.

pub use {diesel, inventory, serde};

pub use crate::database::{Answers, Ask, Backend, SqlExecutor, Unanswered, backends};
pub use crate::io_mode::BoxFuture;
pub use crate::key::{TableName, Values};
pub use crate::loader::{
    AttributeOf, Audited, Auditor, IndexOf, auditor_of_all, auditor_of_rows, belongs_to, embedded, load_embedded,
    load_ids, owner_keys, page_of_referenced, put_head_of_ids, referenced,
};
pub use crate::model::{
    Association, Blob, Codec, Col, Columns, Converted, Cyclic, Decimal, DecimalParts, Decoder, Deeper, DefaultFor,
    Derived, Description, Embedded, Encoder, Extras, Field, FieldKind, Fields, HasAll, HasDependents, HasEntry, Index,
    Key, KeyCodec, List, Load, Model, Nullable, Optional, Order, Plain, Probe, Read, Record, Registered, Selected,
    SerializeEmbeds, Surface, Term, Text, Through, Unfit, Unstored, Whole, Write, has_field, is_nullable,
    lowest_on_cycle, put_id, put_row, take_id, take_row,
};

pub use crate::__identity_cache_if_queries as if_queries;
#[cfg(feature = "queries")]
pub use crate::query::Extent;
#[cfg(feature = "queries")]
pub use crate::source::plain::RunsQuery;
pub use crate::source::plain::{Variant, Variants};

/// Keeps the items that need cached queries, if this build has those.
#[cfg(feature = "queries")]
#[doc(hidden)]
#[macro_export]
macro_rules! __identity_cache_if_queries {
    ($($item:item)*) => { $($item)* };
}

#[cfg(not(feature = "queries"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __identity_cache_if_queries {
    ($($item:item)*) => {};
}

/// From the lists that answer each lookup to what a generated function returns.
pub mod shape {
    pub fn one<K, T>(lists: Vec<(K, Vec<T>)>) -> Option<T> {
        lists.into_iter().next()?.1.into_iter().next()
    }

    pub fn list<K, T>(mut lists: Vec<(K, Vec<T>)>) -> Vec<T> {
        lists.pop().map(|(_, list)| list).unwrap_or_default()
    }

    pub fn each_one<K, T>(lists: Vec<(K, Vec<T>)>) -> Vec<T> {
        lists.into_iter().filter_map(|(_, list)| list.into_iter().next()).collect()
    }

    pub fn each_list<K, T>(lists: Vec<(K, Vec<T>)>) -> Vec<T> {
        lists.into_iter().flat_map(|(_, list)| list).collect()
    }

    pub fn keyed_one<K, T>(lists: Vec<(K, Vec<T>)>) -> Vec<(K, Option<T>)> {
        lists.into_iter().map(|(key, list)| (key, list.into_iter().next())).collect()
    }

    pub fn keyed_list<K, T>(lists: Vec<(K, Vec<T>)>) -> Vec<(K, Vec<T>)> {
        lists
    }

    pub fn first<T>(list: Vec<T>) -> Option<T> {
        list.into_iter().next()
    }

    pub fn each<T, U>(items: impl IntoIterator<Item = T>, change: impl FnMut(T) -> U) -> Vec<U> {
        items.into_iter().map(change).collect()
    }

    /// Converts between a foreign key and the primary key that it refers to, which may be an integer of another width.
    pub fn convert<T: TryInto<U>, U>(key: T) -> Option<U> {
        key.try_into().ok()
    }
}

/// How many outbox rows are read at once, for this project's tests.
pub const OUTBOX_PAGE: usize = crate::dialect::PAGE;
