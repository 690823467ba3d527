//! A borrowed connection with its session. Every statement that goes through it is tracked, and a commit's expiries are
//! sent before the commit returns.

use std::sync::atomic::Ordering;

use diesel::QueryResult;

use super::{Outcome, Purpose, Script, Session, Verb, scan};
use crate::database::{Backend, Sink, Sql, SqlExecutor, Unprepared, render};
use crate::io_mode::BoxFuture;

/// A borrowed Diesel connection, with the [`Session`] that follows its transactions and settings.
pub struct SessionConnection<'a, DB> {
    pub(crate) session: &'a mut Session,
    /// The connection itself. The session does not learn of what is run on it directly.
    pub(crate) executor: &'a mut dyn SqlExecutor<DB>,
}

/// The use of a connection, for one fetch or write.
pub trait Checkout<DB>: Send {
    fn connection(&mut self) -> SessionConnection<'_, DB>;

    /// Whether the application has sent a statement on this connection during the checkout that may change what our
    /// queries read.
    fn is_disturbed(&self) -> bool {
        false
    }
}

impl<DB: Backend> SessionConnection<'_, DB> {
    /// Tells the session how a statement ended, and sends the expiries that are due if it committed.
    pub(crate) async fn conclude<T>(&mut self, result: QueryResult<T>) -> QueryResult<T> {
        self.session.answered(Outcome::of(&result));
        self.settle().await;
        result
    }
}

fn script_of<DB: Backend>(sql: &Sql<'_, DB>, session: &Session) -> Script {
    let cache = &session.cache;
    match sql.foreign_text {
        Some(text) => scan(text, DB::DIALECT, Purpose::Rows).naming(text, cache),
        None if sql.writes => {
            let text = cache.policy().reads_in_transactions.then(|| render(sql).ok()).flatten();
            text.iter().fold(Script::of(Verb::Write), |script, text| script.naming(text, cache))
        }
        None => Script::of(Verb::Read),
    }
}

impl<DB: Backend> SqlExecutor<DB> for SessionConnection<'_, DB> {
    fn script<'a>(&'a mut self, sql: &'a str) -> BoxFuture<'a, QueryResult<()>> {
        Box::pin(async move {
            self.session.sending(scan(sql, DB::DIALECT, Purpose::Effects));
            let result = self.executor.script(sql).await;
            self.conclude(result).await
        })
    }

    fn execute<'a>(&'a mut self, sql: &'a Sql<'_, DB>) -> BoxFuture<'a, QueryResult<usize>> {
        Box::pin(async move {
            self.session.sending(script_of(sql, self.session));
            let result = match self.session.is_at_home() {
                true => self.executor.execute(sql).await,
                false => Unprepared(self.executor).execute(sql).await,
            };
            self.conclude(result).await
        })
    }

    fn query<'a>(&'a mut self, sql: &'a Sql<'_, DB>, sink: &'a mut Sink<'_, DB>) -> BoxFuture<'a, QueryResult<()>> {
        Box::pin(async move {
            self.session.sending(script_of(sql, self.session));
            // A prepared statement keeps the types and collations that its columns had, and may fail on new ones.
            // Indenting the SQL changes its text, so that it is prepared again.
            let redefinitions = self.session.source.redefinitions.load(Ordering::Relaxed);
            let indented = (redefinitions > 0).then(|| sql.indented(redefinitions));
            let sql = indented.as_ref().unwrap_or(sql);
            // A prepared plan keeps the row-level security policies of the groups that its role was in when it was
            // prepared.
            let result = match self.session.is_at_home() && !self.session.loads_under_policies {
                true => self.executor.query(sql, sink).await,
                false => Unprepared(self.executor).query(sql, sink).await,
            };
            // Outside a transaction, this query has used up any setting that was made for the next transaction.
            self.session.transactions.altered &= self.session.transactions.is_open();
            self.conclude(result).await
        })
    }
}
