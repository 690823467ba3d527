//! Following one connection: its statements, its transactions and its settings, and what its commits must expire.

mod connection;
mod errand;
mod key_types;
mod opening;
mod own_transaction;
mod repair;
mod settlement;
mod state;
mod statement;
mod transaction;
mod unique_keys;

pub use connection::{Checkout, SessionConnection};
pub(crate) use errand::Errand;
pub(crate) use state::{Cascades, Session};
pub(crate) use statement::{Classifier, Isolation, Purpose, Script, Verb, mentions, scan};
pub(crate) use transaction::{LocalSettings, Outcome, ResolvedSettings, Transactions, Undrained};
