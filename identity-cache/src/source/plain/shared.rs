//! A `&AsyncPgConnection`, on which the application may pipeline statements of its own beside ours.
//!
//! The library therefore begins no transaction and changes no setting here, and its statements are told from the
//! application's by the future that sends them.

use std::future::poll_fn;
use std::pin::pin;

use diesel::QueryResult;
use diesel::pg::Pg;
use diesel_async::{AsyncConnectionCore, AsyncPgConnection, SimpleAsyncConnection};
use futures_util::TryStreamExt;

use super::instrumentation::as_own_statement;
use crate::database::{Backend, Bare, GREETING, Owned, PlainConnection, Sink, Sql, SqlExecutor, visit};
use crate::error::Error;
use crate::front::Async;
use crate::io_mode::BoxFuture;
use crate::session::{Purpose, Verb, scan};

const NEEDS_EXCLUSIVE_USE: &str = "this call needs a transaction, and so a `&mut AsyncPgConnection`: on a shared \
                                   reference, other statements could fall inside it";

/// Runs one of the library's own statements. Each poll is marked as ours, since diesel-async calls the instrumentation
/// while a statement's future is being made or polled.
async fn send<T>(statement: impl Future<Output = T>) -> T {
    let mut statement = pin!(statement);
    poll_fn(|context| as_own_statement(|| statement.as_mut().poll(context))).await
}

impl SqlExecutor<Pg> for &AsyncPgConnection {
    fn script<'a>(&'a mut self, sql: &'a str) -> BoxFuture<'a, QueryResult<()>> {
        let alters_session = |verb: &Verb| verb.is_transaction_control() || matches!(verb, Verb::Set | Verb::SetLocal);
        if scan(sql, Pg::DIALECT, Purpose::Effects).verbs.iter().any(alters_session) {
            return Box::pin(std::future::ready(Err(Error::Invalid(NEEDS_EXCLUSIVE_USE.into()).into())));
        }
        Box::pin(send(self.batch_execute(sql)))
    }

    fn execute<'a>(&'a mut self, sql: &'a Sql<'_, Pg>) -> BoxFuture<'a, QueryResult<usize>> {
        let query = Owned::<Pg>::of(sql);
        Box::pin(send(async move { self.execute_returning_count(query?).await }))
    }

    fn query<'a>(&'a mut self, sql: &'a Sql<'_, Pg>, sink: &'a mut Sink<'_, Pg>) -> BoxFuture<'a, QueryResult<()>> {
        let query = Owned::<Pg>::of(sql);
        Box::pin(async move {
            let rows: Vec<_> = send(async { self.load(query?).await?.try_collect().await }).await?;
            rows.iter().try_for_each(|row| visit(row, sink))
        })
    }
}

impl PlainConnection<Pg> for &AsyncPgConnection {
    /// Diesel gives its transaction state only through `&mut`. Callers learn of a transaction from the instrumentation,
    /// which has seen the `BEGIN`.
    fn in_transaction(&mut self) -> bool {
        false
    }

    /// Triggers an instrumentation event without any I/O: the event fires when a query's future is made, and the query
    /// is sent only if the future is polled.
    fn greet(&mut self) {
        drop(self.execute_returning_count(diesel::sql_query(GREETING)));
    }

    fn is_shared(&self) -> bool {
        true
    }

    /// Nothing that the library sends here can leave it in a bad state.
    fn mark_broken(&mut self) {}
}

impl Bare<Async> for &AsyncPgConnection {
    type Backend = Pg;

    fn as_plain(&mut self) -> &mut (dyn PlainConnection<Pg> + '_) {
        self
    }
}
