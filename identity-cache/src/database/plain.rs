//! The application's own connections, which are not wrapped.

use super::{Backend, SqlExecutor};
use crate::front::Replies;

/// The SQL of a fake instrumentation event, which asks the connection's instrumentation for the cache that it is
/// attached to. It is never sent to the database.
pub(crate) const GREETING: &str = "-- identity-cache looks for its instrumentation";

/// One of Diesel's or diesel-async's own connections, not wrapped, or one that is checked out of
/// their pools, or a `&AsyncPgConnection`. `Front` tells which, and is inferred. It is sealed.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a plain Diesel connection",
    note = "pass a `PgConnection`, `MysqlConnection`, `MariadbConnection` or `SqliteConnection`, or an async one"
)]
pub trait Bare<Front: Replies>: Send {
    /// Diesel's backend.
    type Backend: Backend;

    #[doc(hidden)]
    fn as_plain(&mut self) -> &mut (dyn PlainConnection<Self::Backend> + '_);
}

/// One of Diesel's or diesel-async's connections, with its type erased.
pub trait PlainConnection<DB: Backend>: SqlExecutor<DB> {
    /// Whether Diesel has begun a transaction. It does not know of a raw `BEGIN`.
    fn in_transaction(&mut self) -> bool;

    /// Sends the connection's instrumentation one event with the [`GREETING`] as its SQL.
    fn greet(&mut self);

    /// Whether the application can send statements on it while the library has it.
    fn is_shared(&self) -> bool {
        false
    }

    /// Marks the connection as broken, so that its pool discards it and Diesel refuses to begin transactions on it.
    fn mark_broken(&mut self);

    /// Whether it is still running a statement whose caller has gone away.
    fn is_busy(&self) -> bool {
        false
    }
}
