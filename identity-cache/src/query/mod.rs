//! Caching any Diesel query: its rows are stored under its SQL and its bound values.
//!
//! `analysis/` parses a statement once, and finds either a reason not to cache it or the tables that it depends on.
//! `shape.rs` remembers that result. `marks.rs` combines it with the bound values to give the marks that the entry is
//! valid under: random values in the store that a write deletes. Where a join leads to further rows, `joins.rs` finds
//! those first. `plan.rs` then reads the entry as any fetch does.

mod admission;
mod aged;
mod analysis;
mod api;
mod explain;
mod joins;
mod marks;
mod outline;
mod plan;
mod probe;
mod recent;
mod refusal;
mod rows;
mod shape;
mod statement;

pub use aged::{AgedQuery, CacheFor};
pub use api::{FetchQuery, LoadsAs};
pub(crate) use api::{plan_of, rows_of, sealed};
pub use explain::{QueryDependency, QueryExplanation};
pub(crate) use outline::outline;
pub use outline::{Dependency, Outline};
pub(crate) use plan::replay;
pub(crate) use recent::audit_recent;
pub use refusal::QueryRefusal;
pub use statement::Extent;
pub(crate) use statement::Statement;
