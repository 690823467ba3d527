//! From what a caller asks for to entries, and from misses to queries.
//!
//! A fetch is a plan that takes some rounds. In each, all of its jobs share one exchange with the
//! store, and the misses of each keyspace share one query.

mod associations;
mod attributes;
mod audit;
mod batch;
mod buffer;
mod by_id;
pub(crate) mod catch_up;
mod deep_page;
mod drive;
mod early_read;
mod head;
mod hint;
mod index;
mod index_page;
mod listing;
mod page;
mod prefetch;
mod refresh;
mod request;
mod round;
mod rows;
mod source;

pub use associations::{belongs_to, embedded, load_embedded, load_ids, owner_keys, page_of_referenced, referenced};
pub use attributes::AttributeOf;
pub(crate) use audit::{AuditOptions, Comparison};
pub use audit::{AuditReport, Audited, Auditor};
pub(crate) use by_id::{fetch_multi, fetch_one};
pub(crate) use catch_up::{PendingWrites, TierUse, is_held_up};
pub use head::put_head_of_ids;
pub use index::IndexOf;
pub use page::{Page, Paged};
pub use prefetch::{Prefetch, prefetch};
pub(crate) use refresh::Refresh;
pub use request::{Request, batch};
pub(crate) use round::{Job, Trust, run_round};
pub(crate) use rows::{all, rows};
pub use rows::{auditor_of_all, auditor_of_rows};
pub use source::{DynSource, Reply, Source, Via};
pub(crate) use source::{ReplicaCheckout, sealed};
#[cfg(feature = "queries")]
pub(crate) use {
    buffer::ResultBuffer,
    drive::{Context, Options, Rounds, drive},
    request::FetchPlan,
    round::Jobs,
};
