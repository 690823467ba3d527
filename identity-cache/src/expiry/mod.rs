//! From changed rows to the entries that they end. Hooks and capture both arrive here.

mod changes;
mod plan;
mod query_tables;
mod registry;

pub(crate) use changes::{Changes, Sight};
pub(crate) use plan::{ExpiryPlan, Target};
#[cfg(feature = "queries")]
pub(crate) use query_tables::QueryTable;
pub(crate) use query_tables::query_tables;
pub(crate) use registry::{model_of, plan_of, plans};
