//! What a piece of SQL does to the transaction that it runs in.

use std::any::TypeId;
use std::collections::HashMap;

use diesel::query_builder::{QueryFragment, QueryId};
use smallvec::SmallVec;

use crate::database::{Backend, Engine, render};
use crate::dialect::{Token, tokens};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Verb {
    Read,
    Write,
    /// Anything else: it may write or change the schema, and on MySQL begin or end a transaction.
    Opaque,
    Begin,
    Commit,
    Rollback,
    Savepoint(String),
    Release(String),
    RollbackTo(String),
}

pub(super) type Script = SmallVec<[Verb; 1]>;

/// Whether the caller wants rows. One who does not has called any function for its effects.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Purpose {
    Rows,
    Effects,
}

/// Remembers the verbs of Diesel's static queries, so that those are not rendered again.
#[derive(Default)]
pub(super) struct Classifier(HashMap<(TypeId, Purpose), Script, quick_cache::DefaultHashBuilder>);

impl Classifier {
    pub(super) fn of<DB: Backend, T: QueryFragment<DB> + QueryId>(&mut self, query: &T, purpose: Purpose) -> Script {
        self.classify(query, T::query_id(), purpose)
    }

    fn classify<DB: Backend>(&mut self, query: &dyn QueryFragment<DB>, id: Option<TypeId>, purpose: Purpose) -> Script {
        if let Some(known) = id.and_then(|id| self.0.get(&(id, purpose))) {
            return known.clone();
        }
        let Ok(sql) = render(query) else { return [Verb::Write].into() };
        let script = if purpose == Purpose::Rows && sql.starts_with("SELECT ") {
            [Verb::Read].into()
        } else {
            scan(&sql, DB::DIALECT.engine(), purpose)
        };
        self.0.extend(id.map(|id| ((id, purpose), script.clone())));
        script
    }
}

/// Exact on PostgreSQL. Elsewhere the body of a trigger or procedure may pass for statements, so
/// the session does not take a script's word for it.
pub(super) fn scan(sql: &str, dialect: Engine, purpose: Purpose) -> Script {
    let mut script = Script::new();
    let mut tokens = tokens(sql, &*dialect).peekable();
    while tokens.peek().is_some() {
        let mut head = SmallVec::<[Token<'_>; 6]>::new();
        let (mut brackets, mut blocks, mut calls, mut modifies) = (0usize, 0usize, false, false);
        let mut previous = Token::Literal;
        for token in tokens.by_ref() {
            match token {
                Token::Mark(b';') if brackets == 0 && blocks == 0 => break,
                Token::Mark(b'(') => {
                    brackets += 1;
                    calls |= matches!(previous, Token::Word(_) | Token::Name(_))
                        && !previous.is("IN")
                        && !previous.is("WHERE");
                }
                Token::Mark(b')') => brackets = brackets.saturating_sub(1),
                _ if dialect == Engine::Postgres && previous.is("BEGIN") && token.is("ATOMIC") => blocks += 1,
                _ if blocks > 0 && token.is("CASE") => blocks += 1,
                _ if token.is("END") => blocks = blocks.saturating_sub(1),
                _ if token.is("UPDATE") => modifies |= !previous.is("FOR") && !previous.is("KEY"),
                _ => modifies |= token.is("INTO") || token.is("DELETE"),
            }
            if head.len() < head.inline_size() && token != Token::Mark(b'(') {
                head.push(token);
            }
            previous = token;
        }
        let changes = modifies || (calls && purpose == Purpose::Effects);
        verbs(&head, dialect, changes, &mut script);
    }
    script
}

fn verbs(head: &[Token<'_>], dialect: Engine, changes: bool, script: &mut Script) {
    let Some(first) = head.first() else { return };
    let starts = |words: &[&str]| words.iter().any(|word| first.is(word));
    let has = |word: &str| head[1..].iter().any(|token| token.is(word));
    let name = || head.last().and_then(|token| token.name(&*dialect)).unwrap_or_default().to_ascii_lowercase();
    let verb = if starts(&["SELECT", "WITH", "VALUES", "TABLE"]) {
        if changes { Verb::Write } else { Verb::Read }
    } else if starts(&["SHOW", "PRAGMA", "DESCRIBE", "LISTEN", "NOTIFY", "FETCH"])
        // On MySQL a read of the outbox would use up what `SET TRANSACTION` sets for the next one.
        || (first.is("SET") && (dialect != Engine::Mysql || head.iter().take(3).any(|token| token.is("TRANSACTION"))))
    {
        Verb::Read
    } else if starts(&["INSERT", "UPDATE", "DELETE", "REPLACE", "MERGE", "COPY"]) {
        Verb::Write
    } else if (first.is("BEGIN") && !has("ATOMIC")) || (first.is("START") && has("TRANSACTION")) {
        Verb::Begin
    } else if first.is("SAVEPOINT") {
        Verb::Savepoint(name())
    } else if first.is("RELEASE") {
        Verb::Release(name())
    } else if first.is("ROLLBACK") && has("TO") {
        Verb::RollbackTo(name())
    } else if has("PREPARED") {
        Verb::Opaque
    } else if starts(&["COMMIT", "END"])
        || (first.is("PREPARE") && head.get(1).is_some_and(|next| next.is("TRANSACTION")))
    {
        Verb::Commit
    } else if starts(&["ROLLBACK", "ABORT"]) {
        Verb::Rollback
    } else {
        Verb::Opaque
    };
    let chains = matches!(verb, Verb::Commit | Verb::Rollback) && has("CHAIN") && !has("NO");
    script.push(verb);
    script.extend(chains.then_some(Verb::Begin));
}

#[cfg(test)]
mod tests {
    use super::Verb::*;
    use super::*;
    use crate::database::Engine::{Mysql, Postgres, Sqlite};

    #[test]
    fn statements_are_told_apart() {
        let cases: &[(Engine, &str, &[Verb])] = &[
            (Postgres, " /* a /* b; */ COMMIT; */ begin;; -- COMMIT\nupdate t set a = ';COMMIT'", &[Begin, Write]),
            (Postgres, "DO $x$ BEGIN; $$ COMMIT; END $x$; END", &[Opaque, Commit]),
            (Postgres, r"SELECT E'\'; COMMIT', '\'; ABORT AND CHAIN", &[Read, Rollback, Begin]),
            (Postgres, "CREATE FUNCTION f() BEGIN ATOMIC SELECT CASE WHEN a THEN 1 END; END; SHOW x", &[Opaque, Read]),
            (Postgres, "WITH gone AS (DELETE FROM t RETURNING *) SELECT 1", &[Write]),
            (Postgres, "WITH a AS (SELECT 1) SELECT * FROM t FOR UPDATE; (SELECT 1)", &[Read, Read]),
            (Postgres, "COMMIT AND NO CHAIN; COMMIT PREPARED 'a'", &[Commit, Opaque]),
            (Mysql, "# COMMIT\nSTART TRANSACTION; SELECT '\\';COMMIT'; SET autocommit = 0", &[Begin, Read, Opaque]),
            (Mysql, "SET TRANSACTION READ ONLY; SET SESSION TRANSACTION READ WRITE", &[Read, Read]),
            (Mysql, "/*!50000 COMMIT */", &[Opaque]),
            (Sqlite, "SAVEPOINT [A b]; ROLLBACK TO `a b`", &[Savepoint("a b".into()), RollbackTo("a b".into())]),
            (Sqlite, "RELEASE SAVEPOINT x; SELECT 'unfinished", &[Release("x".into()), Read]),
        ];
        for (dialect, sql, verbs) in cases {
            assert_eq!(&scan(sql, *dialect, Purpose::Rows)[..], *verbs, "{sql}");
        }
        assert_eq!(scan("SELECT f(1); SELECT 1", Postgres, Purpose::Effects)[..], [Write, Read]);
    }

    #[test]
    fn any_text_scans_without_a_panic() {
        let pieces = ["'", "\"", "`", "$", "$a$", "/*", "*/", "--", "\\", "é", "[", "E", ";", "(", "#", "END", " "];
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..5000 {
            let sql: String = (0..random.usize(..8)).filter_map(|_| random.choice(pieces)).collect();
            for dialect in [Postgres, Mysql, Sqlite] {
                assert!(scan(&sql, dialect, Purpose::Effects).len() <= sql.len());
            }
        }
    }
}
