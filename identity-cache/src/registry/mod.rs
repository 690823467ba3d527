//! What is cached, and what a write to each table must expire.

mod plans;
mod query_tables;

pub(crate) use plans::{model_of, plan_of, plans};
#[cfg(feature = "queries")]
pub(crate) use query_tables::QueryTable;
pub(crate) use query_tables::query_tables;
