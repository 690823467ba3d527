//! A connection in hand, with its session. Whatever goes through it is tracked, and whatever a
//! commit owes the cache is sent before the commit returns.

use std::sync::atomic::{AtomicBool, Ordering};

use diesel::QueryResult;
use diesel::result::Error as DieselError;
use tracing::Instrument;

use super::session::{Doubt, Outcome, Session};
use super::statement::{Purpose, Verb, scan};
use crate::database::{Backend, Engine, Sink, Sql, Wire, query_texts};
use crate::entry::Doomed;
use crate::error::{Error, Result};
use crate::front::BoxFuture;
use crate::key::{PgType, TableName};
use crate::outbox::{self, Reader};

pub struct Line<'a, DB> {
    pub(crate) session: &'a mut Session,
    /// Bypasses the session.
    pub(crate) wire: &'a mut dyn Wire<DB>,
}

/// Exclusive use of a connection.
pub trait Checkout<DB>: Send {
    fn line(&mut self) -> Line<'_, DB>;
}

impl<DB: Backend> Line<'_, DB> {
    /// Readies a new connection. One of a pool is told whether the pool's triggers were verified.
    pub(super) async fn open(&mut self, pool: Option<&AtomicBool>) -> Result<()> {
        let (cache, sqlite) = (self.session.cache.clone(), DB::DIALECT.engine() == Engine::Sqlite);
        let capture = cache.policy().capture && !cache.0.replica;
        // SQLite otherwise fails at once when another connection, such as the relay's, is writing.
        if sqlite && (capture || pool.is_some()) && query_texts(self.wire, "PRAGMA busy_timeout").await? == [["0"]] {
            self.wire.script("PRAGMA busy_timeout = 5000").await?;
        }
        // On SQLite the check also sets a pragma, which each connection needs.
        if capture && (sqlite || !pool.is_some_and(|verified| verified.load(Ordering::Relaxed))) {
            let (db, namespace) = (&mut self.wire, cache.0.entries.namespace.name());
            outbox::check_rights(db, DB::DIALECT, namespace).await?;
            let verification = outbox::verify(db, DB::DIALECT).await?;
            verification.admit(db, DB::DIALECT).await?;
            verification.register(db, DB::DIALECT, namespace).await?;
            pool.inspect(|verified| verified.store(true, Ordering::Relaxed));
        }
        let unexplained = !cache.policy().capture && !cache.0.replica && !self.session.is_open();
        if unexplained
            && !cache.0.common.looked_for_triggers.swap(true, Ordering::Relaxed)
            && outbox::exists(self.wire).await
        {
            tracing::warn!(
                "capture is installed but not turned on, so plain writes are not expired; call `capture(true)`"
            );
        }
        self.session.manual = self.is_manual().await?;
        if self.session.manual {
            self.session.resolve(Doubt::Unknown, true);
        }
        Ok(())
    }

    /// Finishes what an earlier caller left behind by a panic or by dropping its future.
    pub(super) async fn recover(&mut self) {
        self.settle().await;
        if let Some(undo) = self.session.undo {
            for statement in undo.split(';').filter(|_| self.session.is_open()).collect::<Vec<_>>() {
                let _ = self.script(statement).await;
            }
            self.session.undo = None;
        }
    }

    /// Each step clears its debt only when it is done, so this can be dropped and run again.
    pub(crate) async fn settle(&mut self) {
        if self.session.is_settled() {
            return;
        }
        if self.session.in_flight.is_some() {
            let outcome = match self.wire.resume().await {
                Some(result) => Outcome::of(&result),
                None => Outcome::Unsent,
            };
            self.session.answered(outcome);
        }
        if let Some(doubt) = self.session.doubt {
            let open = self.probe().await;
            self.session.manual = open && self.is_manual().await.unwrap_or(true);
            self.session.resolve(doubt, open);
        }
        if self.session.deferring > 0 {
            return;
        }
        if self.session.owes_expiry() {
            Box::pin(self.expire().instrument(tracing::debug_span!("identity_cache.expire"))).await;
        }
        std::mem::take(&mut self.session.debt.callbacks).into_iter().for_each(|callback| callback());
    }

    async fn is_manual(&mut self) -> QueryResult<bool> {
        Ok(DB::DIALECT.engine() == Engine::Mysql && query_texts(self.wire, "SELECT @@autocommit + 0").await? == [["0"]])
    }

    /// Whether a transaction is open. No driver tells, so each database is made to show it.
    async fn probe(&mut self) -> bool {
        match DB::DIALECT.engine() {
            // It is asked only after a failure, when an open transaction refuses everything.
            Engine::Postgres => self.wire.script("SELECT 1").await.is_err(),
            Engine::Mysql => {
                self.wire.script("SAVEPOINT identity_cache_probe").await.is_ok()
                    && self.wire.script("RELEASE SAVEPOINT identity_cache_probe").await.is_ok()
            }
            Engine::Sqlite => !matches!(
                self.wire.script("BEGIN; ROLLBACK").await,
                Ok(()) | Err(DieselError::TransactionRolledBackByDatabase)
            ),
        }
    }

    async fn expire(&mut self) {
        let (cache, front, inside) = (self.session.cache.clone(), self.session.front, self.session.inside());
        let (entries, debt, blind) = (&cache.0.entries, &mut self.session.debt, inside == Some(true));
        let mut doomed = debt.changes.resolve(self.wire, blind).await;
        doomed.extend(debt.namespace.then_some(Doomed::Namespace));
        if let Some(undrained) = debt.outbox {
            // On SQLite another process's writer may have taken our rows, unseen by our tiers.
            doomed.extend((DB::DIALECT.engine() == Engine::Sqlite && !cache.0.common.private).then_some(Doomed::Kept));
            let since = (!cache.0.common.private).then_some(undrained.since);
            let reader = Reader::Writer { since, in_transaction: inside.is_some(), blind };
            let drained = outbox::drain(self.wire, entries, front, reader, &mut self.session.tried, &mut doomed).await;
            // After a failed write the relay can be left to it. Clearing the cache for each would
            // turn an outage of the database into one of the cache.
            if drained.is_err() && undrained.succeeded {
                tracing::warn!("the outbox could not be read after a write, so the whole namespace expires");
                doomed.push(Doomed::Namespace);
            }
        }
        entries.expire(front, &doomed).await;
        (debt.changes, debt.outbox, debt.namespace) = Default::default();
    }

    /// PostgreSQL hands a domain's values back as its base type's, which would get other keys.
    pub(crate) async fn check_key_type(&mut self, ty: &PgType) -> Result<()> {
        let PgType::Named { schema, name } = ty else { return Ok(()) };
        if self.session.key_types.contains(ty) {
            return Ok(());
        }
        let path = DB::DIALECT.engine().table(&TableName { schema: schema.clone(), name: name.clone() });
        let sql = format!(
            "SELECT 1 FROM pg_type WHERE oid = to_regtype({}) AND typtype = 'd' AND typcategory NOT IN ('S', 'E')",
            DB::DIALECT.engine().literal(&path)
        );
        if !query_texts::<_, 1>(self, &sql).await?.is_empty() {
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
        let (begin, commit, undo) = match (self.session.is_open(), DB::DIALECT.engine()) {
            (true, _) => (
                "SAVEPOINT identity_cache",
                "RELEASE SAVEPOINT identity_cache",
                "ROLLBACK TO SAVEPOINT identity_cache;RELEASE SAVEPOINT identity_cache",
            ),
            // It reads before it writes, and SQLite refuses that upgrade if another wrote between.
            (false, Engine::Sqlite) => ("BEGIN IMMEDIATE", "COMMIT", "ROLLBACK"),
            (false, _) => ("BEGIN", "COMMIT", "ROLLBACK"),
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

fn verb_of<DB>(sql: &Sql<'_, DB>) -> Verb {
    if sql.writes { Verb::Write } else { Verb::Read }
}

impl<DB: Backend> Wire<DB> for Line<'_, DB> {
    fn script<'a>(&'a mut self, sql: &'a str) -> BoxFuture<'a, QueryResult<()>> {
        Box::pin(async move {
            self.session.sending(scan(sql, DB::DIALECT.engine(), Purpose::Effects));
            let result = self.wire.script(sql).await;
            self.conclude(result).await
        })
    }

    fn execute<'a>(&'a mut self, sql: &'a Sql<'_, DB>) -> BoxFuture<'a, QueryResult<usize>> {
        Box::pin(async move {
            self.session.sending([verb_of(sql)].into());
            let result = self.wire.execute(sql).await;
            self.conclude(result).await
        })
    }

    fn query<'a>(&'a mut self, sql: &'a Sql<'_, DB>, sink: &'a mut Sink<'_, DB>) -> BoxFuture<'a, QueryResult<()>> {
        Box::pin(async move {
            self.session.sending([verb_of(sql)].into());
            let result = self.wire.query(sql, sink).await;
            self.conclude(result).await
        })
    }
}
