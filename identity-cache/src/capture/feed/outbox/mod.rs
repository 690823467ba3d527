//! The feed of a database that has an outbox: formats 1 and 2.
//!
//! A row is deleted by the first process to expire it, and only after the store has confirmed that.

mod confirmed;
mod deletion;
mod pages;

pub(crate) use confirmed::{ConfirmedRows, Outboxes};
pub(crate) use deletion::Quiet;
pub(crate) use pages::{Cursor, Progress};
