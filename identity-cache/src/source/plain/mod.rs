//! The application's own connections and pools, which are not wrapped.
//!
//! `instrumentation.rs` observes their statements, `statement.rs` says what each does, and `record.rs` keeps what that
//! means for one connection. `loan.rs` lends such a connection to a fetch. The fetch's source is in `attached.rs` for a
//! pool, and in `in_hand.rs` for one connection. `own_cache.rs` finds a connection's cache from its instrumentation.

mod attached;
mod in_hand;
mod instrumentation;
mod lender;
#[cfg(feature = "queries")]
mod load_cached;
mod loan;
mod own_cache;
mod pools;
mod record;
mod replica;
#[cfg(all(feature = "async", feature = "postgres"))]
mod shared;
mod statement;

pub use attached::Attached;
pub use in_hand::OnConnection;
pub use instrumentation::CacheInstrumentation;
pub(super) use instrumentation::silence;
#[cfg(feature = "queries")]
pub use load_cached::{LoadCached, RunsQuery};
pub use own_cache::{InHand, Variant, Variants};
#[cfg(feature = "async")]
pub use pools::AsyncPlainPool;
pub use pools::{Attachable, PlainPool};
