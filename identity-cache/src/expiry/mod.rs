//! From changed rows to the entries that they end. Hooks and capture both arrive here.

mod changes;
mod plan;
mod registry;

pub(crate) use changes::{Changes, Sight};
pub(crate) use plan::{ExpiryPlan, Target};
pub(crate) use registry::{model_of, plan_of, plans};
