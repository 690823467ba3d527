//! Expiry by hook: calls that name a changed row, and helpers that write and expire in one step.

mod arguments;
mod cascade;
mod excluded;
mod helpers;
mod hooks;
mod insert;
mod inserted_value;
mod writer;

pub(crate) use arguments::Seal;
pub use arguments::{Changeset, ConflictTarget, Filter, NewRow};
pub use excluded::{Excluded, excluded};
pub(crate) use helpers::{Rows, delete, insert, update, upsert};
pub(crate) use hooks::{Known, expire_row, expire_table};
