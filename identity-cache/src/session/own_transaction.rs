//! The transactions and savepoints that the library itself opens around a write helper or an installation.

use diesel::QueryResult;

use super::SessionConnection;
use crate::database::{Backend, SqlExecutor};
use crate::error::Result;

impl<DB: Backend> SessionConnection<'_, DB> {
    /// Starts a transaction or, inside one, a savepoint, to be ended by [`finish`](Self::finish).
    /// Returns the statement that commits it.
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

    /// Runs `commit`, which [`begin`](Self::begin) returned, if `result` is a success. Otherwise it rolls back.
    pub(crate) async fn finish<T>(&mut self, commit: &'static str, result: Result<T>) -> Result<T> {
        let result = match result {
            Ok(value) => {
                // From here on the commit must complete, and not be undone, even if the caller drops this future.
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

    /// Finishes what an earlier caller left behind by a panic or by dropping its future.
    pub(crate) async fn recover(&mut self) {
        self.settle().await;
        if let Some(undo) = self.session.undo {
            for statement in undo.split(';').filter(|_| self.session.transactions.is_open()).collect::<Vec<_>>() {
                let _ = self.script(statement).await;
            }
            self.session.undo = None;
        }
    }
}
