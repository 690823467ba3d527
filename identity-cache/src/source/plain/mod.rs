//! The application's own connections and pools, which are not wrapped.
//!
//! `instrumentation.rs` hears of their statements, `effect.rs` says what each does, and `record.rs` keeps what that
//! means for one connection. `loan.rs` lends such a connection to a fetch. The fetch's source is in `attached.rs` for a
//! pool, and in `in_hand.rs` for one connection.

mod attached;
mod in_hand;
mod instrumentation;
mod lender;
mod loan;
mod pools;
mod record;
mod replica;
mod statement;

pub use attached::Attached;
pub use in_hand::OnConnection;
pub use instrumentation::CacheInstrumentation;
pub(super) use instrumentation::silence;
#[cfg(feature = "async")]
pub use pools::AsyncPlainPool;
pub use pools::{Attachable, PlainPool};
