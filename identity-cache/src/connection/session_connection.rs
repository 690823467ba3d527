//! A connection in hand, with its session. Whatever goes through it is tracked, and whatever a
//! commit owes the cache is sent before the commit returns.

use diesel::QueryResult;

use super::session::Session;
use super::statement::{Purpose, Script, Verb, scan};
use super::transaction::Outcome;
use crate::database::{Backend, Sink, Sql, SqlExecutor, Unprepared, query_values};
use crate::error::{Error, Result};
use crate::io_mode::BoxFuture;
use crate::key::{PgType, TableName};

pub struct SessionConnection<'a, DB> {
    pub(crate) session: &'a mut Session,
    /// Bypasses the session.
    pub(crate) executor: &'a mut dyn SqlExecutor<DB>,
}

/// Exclusive use of a connection.
pub trait Checkout<DB>: Send {
    fn connection(&mut self) -> SessionConnection<'_, DB>;
}

impl<DB: Backend> SessionConnection<'_, DB> {
    /// Finishes what an earlier caller left behind by a panic or by dropping its future.
    pub(super) async fn recover(&mut self) {
        self.settle().await;
        if let Some(undo) = self.session.undo {
            for statement in undo.split(';').filter(|_| self.session.transactions.is_open()).collect::<Vec<_>>() {
                let _ = self.script(statement).await;
            }
            self.session.undo = None;
        }
    }

    /// PostgreSQL hands a domain's values back as its base type's, which would get other keys.
    pub(crate) async fn check_key_type(&mut self, ty: &PgType) -> Result<()> {
        let PgType::Named { schema, name } = ty else { return Ok(()) };
        if self.session.key_types.contains(ty) {
            return Ok(());
        }
        if let Some(sql) = DB::DIALECT.alias_type_query(&TableName { schema: schema.clone(), name: name.clone() })
            && !query_values(self, Sql::read(&sql).one_off()).await?.is_empty()
        {
            return Err(Error::Invalid(format!("`{name}` is a domain; in `table!`, give key columns its base type")));
        }
        self.session.key_types.insert(ty.clone());
        Ok(())
    }

    pub(super) async fn conclude<T>(&mut self, result: QueryResult<T>) -> QueryResult<T> {
        self.session.answered(Outcome::of(&result));
        self.settle().await;
        result
    }

    /// Starts a transaction or, inside one, a savepoint, to be ended by [`finish`](Self::finish).
    pub(crate) async fn begin(&mut self) -> QueryResult<&'static str> {
        let (begin, commit, undo) = if self.session.transactions.is_open() {
            (
                "SAVEPOINT identity_cache",
                "RELEASE SAVEPOINT identity_cache",
                "ROLLBACK TO SAVEPOINT identity_cache;RELEASE SAVEPOINT identity_cache",
            )
        } else {
            (DB::DIALECT.transaction_rules().begin_writing, "COMMIT", "ROLLBACK")
        };
        self.session.undo = Some(undo);
        self.script(begin).await.inspect_err(|_| self.session.undo = None)?;
        Ok(commit)
    }

    pub(crate) async fn finish<T>(&mut self, commit: &'static str, result: Result<T>) -> Result<T> {
        let result = match result {
            Ok(value) => {
                // From here on it must run to its end, even if its caller goes away.
                let undo = self.session.undo.take();
                let committed = self.script(commit).await;
                self.session.undo = undo.filter(|_| committed.is_err());
                committed.map(|()| value).map_err(Into::into)
            }
            failed => failed,
        };
        self.recover().await;
        result
    }
}

fn script_of<DB>(sql: &Sql<'_, DB>) -> Script {
    Script::of(if sql.writes { Verb::Write } else { Verb::Read })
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
            self.session.sending(script_of(sql));
            let result = match self.session.is_at_home() {
                true => self.executor.execute(sql).await,
                false => Unprepared(self.executor).execute(sql).await,
            };
            self.conclude(result).await
        })
    }

    fn query<'a>(&'a mut self, sql: &'a Sql<'_, DB>, sink: &'a mut Sink<'_, DB>) -> BoxFuture<'a, QueryResult<()>> {
        Box::pin(async move {
            self.session.sending(script_of(sql));
            let result = match self.session.is_at_home() {
                true => self.executor.query(sql, sink).await,
                false => Unprepared(self.executor).query(sql, sink).await,
            };
            // Outside a transaction, it has used up what was set for the next one.
            self.session.transactions.altered &= self.session.transactions.is_open();
            self.conclude(result).await
        })
    }
}
