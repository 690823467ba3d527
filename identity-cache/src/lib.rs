#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]
#![warn(missing_docs)]
// With no database turned on, whatever only a database can reach is unused.
#![cfg_attr(
    not(any(feature = "postgres", feature = "mysql", feature = "mariadb", feature = "sqlite")),
    allow(dead_code, unused_imports)
)]

#[cfg(feature = "queries")]
pub mod admin;
mod api;
mod audit;
mod cache;
pub mod capture;
mod check;
mod clock;
mod computed;
mod database;
mod dialect;
mod entry;
mod error;
mod expiry_plan;
mod front;
#[cfg(fuzzing)]
pub mod fuzzing;
mod inspect;
mod io_mode;
mod key;
mod loader;
mod local;
mod model;
mod policy;
mod precompiled;
#[cfg(feature = "queries")]
mod query;
mod registry;
mod session;
mod source;
mod stats;
pub mod store;
#[cfg(feature = "queries")]
mod tally;
mod warnings;
mod write;

#[doc(hidden)]
#[path = "derive_support.rs"]
pub mod __private;

#[doc = include_str!("model/derive.md")]
pub use identity_cache_derive::IdentityCache;

pub use identity_cache_derive::CachedMultiConnection;

pub use crate::api::IdentityCache;
pub use crate::audit::Audit;
pub use crate::cache::{Cache, CacheBuilder};
pub use crate::capture::barrier::Position;
pub use crate::computed::{Computed, ComputedBuilder, Group};
pub use crate::entry::Lease;
pub use crate::error::{Error, OptionalFetch, Result};
#[cfg(feature = "async")]
pub use crate::front::Async;
pub use crate::front::Blocking;
pub use crate::loader::{AuditReport, Page, Paged, Prefetch, Request, Source, batch, prefetch};
pub use crate::local::{Answer, Local};
pub use crate::model::{Cached, CachedRecord, Id, WithEmbeds};
#[cfg(feature = "queries")]
pub use crate::query::{AgedQuery, CacheFor, FetchQuery, QueryDependency, QueryExplanation, QueryRefusal};
#[cfg(any(feature = "bb8", feature = "deadpool"))]
pub use crate::source::asynchronous::AsyncPool;
#[cfg(all(feature = "async", feature = "postgres"))]
pub use crate::source::asynchronous::AsyncTransactionBuilder;
#[cfg(feature = "bb8")]
pub use crate::source::asynchronous::Bb8Pool;
#[cfg(feature = "deadpool")]
pub use crate::source::asynchronous::DeadPool;
#[cfg(feature = "async")]
pub use crate::source::asynchronous::{AsyncCachedConnection, AsyncConnectionManager};
pub use crate::source::blocking::CachedConnection;
#[cfg(feature = "r2d2")]
pub use crate::source::blocking::{ConnectionManager, Pool, PooledConnection};
#[cfg(feature = "async")]
pub use crate::source::plain::AsyncPlainPool;
#[cfg(feature = "queries")]
pub use crate::source::plain::LoadCached;
pub use crate::source::plain::{Attached, CacheInstrumentation, InHand, OnConnection, PlainPool};
pub use crate::stats::Stats;
pub use crate::store::FailedExpiry;
#[cfg(feature = "queries")]
pub use crate::tally::QueryStats;
pub use crate::write::{Excluded, excluded};

// Applications import these from the crate's root. They are hidden here and documented in `bounds`, to keep them off
// the front page. `deprecated` tells the semver check that the hidden paths are still public. On a re-export it gives
// no warning.
#[cfg(feature = "async")]
#[doc(hidden)]
#[deprecated = "it is in `bounds`"]
pub use crate::front::Pending;
#[doc(hidden)]
#[deprecated = "they are in `bounds`"]
pub use crate::{
    computed::Portable,
    loader::{Reply, Via},
    model::IntoValue,
};

/// What most programs need: `use identity_cache::prelude::*`.
pub mod prelude {
    pub use crate::{Cache, CachedConnection, CachedRecord as _, IdentityCache, InHand as _, OptionalFetch as _};
    #[cfg(feature = "queries")]
    pub use crate::{CacheFor as _, FetchQuery as _, LoadCached as _};
}

/// The traits and types that stand in this crate's signatures. Name them to write generic code. You may implement
/// `IntoValue`. The other traits are for this crate and its derive alone to implement, and their items may change.
///
/// ```
/// # use identity_cache_doc_models::*;
/// use identity_cache::bounds::{HasEntry, Load, Reply};
/// use identity_cache::{Cached, Id, Source};
///
/// /// For any model, database and front.
/// fn find<'a, M, S>(source: &'a S, id: Id<M>) -> Reply<'a, S, Option<Cached<M>>>
/// where
///     M: Load<S::Backend> + HasEntry,
///     S: Source,
///     Id<M>: identity_cache::bounds::IntoId<M>,
/// {
///     M::fetch_by_id(source, id)
/// }
/// # fn main() -> identity_cache::Result<()> {
/// # let conn = connect(&Cache::in_memory())?;
/// assert_eq!(find::<Product, _>(&conn, 1)?.unwrap().title, "Mug");
/// assert!(find::<Shop, _>(&conn, 404)?.is_none());
/// # Ok(()) }
/// ```
pub mod bounds {
    pub use crate::computed::Portable;
    pub use crate::database::{Backend, Bare};
    #[cfg(feature = "async")]
    pub use crate::front::Pending;
    pub use crate::front::Replies;
    pub use crate::loader::{Audited, Reply, Via};
    pub use crate::model::{Fields, HasAll, HasDependents, HasEntry, IntoId, IntoValue, Load, Model, Record};
    #[cfg(feature = "queries")]
    pub use crate::query::LoadsAs;
    #[cfg(feature = "async")]
    pub use crate::source::asynchronous::AsyncDriver;
    pub use crate::source::blocking::Driver;
    pub use crate::source::plain::Attachable;
    pub use crate::write::{Changeset, ConflictTarget, Filter, NewRow};
}

/// Aids for an application's tests.
pub mod testing {
    pub use crate::clock::TestClock;
}
