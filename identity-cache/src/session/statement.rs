//! What a piece of SQL does to the session that it runs in.

use std::any::TypeId;
use std::collections::HashMap;
use std::sync::Arc;

use diesel::query_builder::{QueryFragment, QueryId};
use smallvec::SmallVec;

use crate::cache::Cache;
use crate::capture::barrier::Mentions;
use crate::database::{Backend, render};
use crate::dialect::{Dialect, Token, located_tokens};

/// What one statement does.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Verb {
    Read,
    Write,
    /// Changes the session's settings.
    Set,
    /// Changes settings for one transaction.
    SetLocal,
    /// Anything else. It may write, change the schema or the settings, and on MySQL begin or end a transaction.
    Opaque,
    Begin,
    Commit,
    Rollback,
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    /// The steps of a two-phase commit, each with the transaction's id as it was written.
    Prepare(String),
    CommitPrepared(String),
    RollbackPrepared(String),
}

impl Verb {
    /// Whether this is a transaction control statement: a begin, a commit, a rollback, or a savepoint or two-phase
    /// command.
    pub(crate) fn is_transaction_control(&self) -> bool {
        !matches!(self, Self::Read | Self::Write | Self::Set | Self::SetLocal | Self::Opaque)
    }
}

/// The isolation level that a statement chooses.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Isolation {
    ReadCommitted,
    /// Any other level, or one that the text does not tell.
    Other,
    /// It sets the level of later transactions, which the session's settings show.
    NewDefault,
}

/// What the statements that are sent together do.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Script {
    pub(crate) verbs: SmallVec<[Verb; 1]>,
    /// A statement changes tables or rights, so what is known of the catalog may be out of date.
    pub(crate) changes_schema: bool,
    pub(crate) truncates: bool,
    /// A statement may ask about the one before it: how many rows that changed, or its warnings.
    pub(crate) asks_diagnostics: bool,
    /// A statement selects a function and no table, which is how a function that changes a setting is called.
    pub(crate) only_calls: bool,
    /// No statement names a table, so the script leaves MySQL's warnings as they are.
    pub(crate) tableless: bool,
    /// Whether the script leaves the session under MySQL's `LOCK TABLES`. `None` if it neither takes nor releases such
    /// locks.
    pub(crate) locks_tables: Option<bool>,
    pub(crate) isolation: Option<Isolation>,
    /// The names in the script's text. They are collected only for a cache that reads in transactions.
    pub(crate) mentions: Option<Arc<Mentions>>,
}

impl Script {
    pub(crate) fn of(verb: Verb) -> Self {
        Self { verbs: [verb].into(), ..Self::default() }
    }

    /// Adds the names in `sql`, the script's text, if `cache` reads in transactions.
    pub(crate) fn naming(self, sql: &str, cache: &Cache) -> Self {
        let mentions = || match self.verbs.contains(&Verb::Write) {
            true => Mentions::of_write(sql),
            false => Mentions::of_query(sql),
        };
        Self { mentions: cache.policy().reads_in_transactions.then(|| Arc::new(mentions())), ..self }
    }
}

/// Whether the caller wants rows. If it does not, any function in the statement is assumed to be called for its side
/// effects.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Purpose {
    Rows,
    Effects,
}

/// Remembers the verbs of Diesel's static queries, so that those are not rendered again.
#[derive(Default)]
pub(crate) struct Classifier(HashMap<(TypeId, Purpose), Script, quick_cache::DefaultHashBuilder>);

impl Classifier {
    pub(crate) fn of<DB, T>(&mut self, query: &T, purpose: Purpose, cache: &Cache) -> Script
    where
        DB: Backend,
        T: QueryFragment<DB> + QueryId,
    {
        self.classify(query, T::query_id(), purpose, cache)
    }

    fn classify<DB: Backend>(
        &mut self,
        query: &dyn QueryFragment<DB>,
        id: Option<TypeId>,
        purpose: Purpose,
        cache: &Cache,
    ) -> Script {
        if let Some(known) = id.and_then(|id| self.0.get(&(id, purpose))) {
            return known.clone();
        }
        let Ok(sql) = render(query) else { return Script::of(Verb::Write) };
        let script = if purpose == Purpose::Rows && is_ordinary_select(&sql) {
            Script::of(Verb::Read)
        } else {
            scan(&sql, DB::DIALECT, purpose)
        };
        let script = script.naming(&sql, cache);
        self.0.extend(id.map(|id| ((id, purpose), script.clone())));
        script
    }
}

/// A quick test that spares most queries the scan.
fn is_ordinary_select(sql: &str) -> bool {
    let concerns_session = || ["set_config", "_count", "_rows(", "changes("].iter().any(|part| mentions(sql, part));
    sql.starts_with("SELECT ") && sql.contains(" FROM ") && !concerns_session()
}

/// Whether `part` occurs anywhere in `sql`, in any ASCII case. It runs on the application's own reads, so it
/// compares only where the first letter matches.
pub(crate) fn mentions(sql: &str, part: &str) -> bool {
    let (sql, part) = (sql.as_bytes(), part.as_bytes());
    let Some(first) = part.first() else { return true };
    memchr::memchr2_iter(first.to_ascii_lowercase(), first.to_ascii_uppercase(), sql)
        .any(|start| sql.get(start..start + part.len()).is_some_and(|found| found.eq_ignore_ascii_case(part)))
}

/// The words of the statements that change a table, its rights or its storage.
const DEFINING: &[&str] = &["CREATE", "ALTER", "DROP", "RENAME", "TRUNCATE", "GRANT", "REVOKE", "REASSIGN"];

/// The words that can stand between `CREATE` and the kind of a temporary object.
const MODIFIERS: &[&str] = &["OR", "REPLACE", "GLOBAL", "LOCAL", "TEMP", "TEMPORARY"];

/// What has been seen of one statement so far.
#[derive(Default)]
struct Scanned<'a> {
    /// Its first tokens, without opening brackets.
    head: SmallVec<[Token<'a>; 6]>,
    /// The text of its first string.
    literal: Option<&'a str>,
    brackets: usize,
    /// The depth of `BEGIN … END` in the body of a routine or a trigger, where a `;` ends nothing.
    blocks: usize,
    /// The last `END` stood inside a block, and was taken for its end.
    has_ended_block: bool,
    calls: bool,
    modifies: bool,
    /// It has one of the [`DEFINING`] words, maybe inside a block.
    defines: bool,
    reads_table: bool,
    sets_config: bool,
    /// The statement names a setting that decides how transactions begin and end.
    names_commit_mode: bool,
    names_isolation: bool,
    says_committed: bool,
    asks_diagnostics: bool,
}

impl<'a> Scanned<'a> {
    fn has(&self, words: &[&str]) -> bool {
        self.head.iter().skip(1).any(|token| token.is_any(words))
    }

    fn starts(&self, words: &[&str]) -> bool {
        self.head.first().is_some_and(|first| first.is_any(words))
    }

    fn isolation(&self, verb: &Verb) -> Option<Isolation> {
        let isolation = match verb {
            Verb::Begin | Verb::SetLocal if self.says_committed => Isolation::ReadCommitted,
            Verb::Set if self.has(&["SESSION", "GLOBAL"]) => Isolation::NewDefault,
            Verb::Read | Verb::Write => return None,
            _ => Isolation::Other,
        };
        self.names_isolation.then_some(isolation)
    }

    /// The body of a `DO` is a string, and may hold anything.
    fn changes_schema(&self) -> bool {
        let is_in_block =
            self.starts(&["DO"]) && self.literal.is_some_and(|body| DEFINING.iter().any(|word| mentions(body, word)));
        let mut modifiers = self.head.iter().skip(1).take_while(|word| word.is_any(MODIFIERS));
        let is_temporary =
            self.starts(&["CREATE", "DROP"]) && modifiers.any(|word| word.is_any(&["TEMP", "TEMPORARY"]));
        (self.defines || is_in_block) && !is_temporary
    }

    fn take(&mut self, previous: Token<'a>, token: Token<'a>, bodies_are_strings: bool) {
        let defines_body = || self.starts(&["CREATE"]) && self.has(&["TRIGGER", "PROCEDURE", "FUNCTION", "EVENT"]);
        let begins = token.is("BEGIN") && previous != Token::Mark(b'.') && !bodies_are_strings;
        let opens_block = (token.is("ATOMIC") && previous.is_any(&["BEGIN", "NOT"]) && self.blocks == 0)
            || (begins && (self.blocks > 0 || defines_body()))
            || (token.is("CASE") && self.blocks > 0 && !previous.is("END"))
            // The previous `END` closed an `IF` or a loop, and not a block, so its decrement of `blocks` is undone.
            || (previous.is("END") && self.has_ended_block && token.is_any(&["IF", "LOOP", "WHILE", "REPEAT"]));
        match token {
            Token::Mark(b'(') => {
                self.brackets += 1;
                self.calls |= matches!(previous, Token::Word(_) | Token::Name(_)) && !previous.is_any(&["IN", "WHERE"]);
                self.sets_config |= previous.is("set_config");
                self.asks_diagnostics |= previous.is_any(&["ROW_COUNT", "FOUND_ROWS", "changes"]);
            }
            Token::Mark(b')') => self.brackets = self.brackets.saturating_sub(1),
            _ if opens_block => self.blocks += 1,
            _ if token.is("END") => {
                self.has_ended_block = self.blocks > 0;
                self.blocks = self.blocks.saturating_sub(1);
            }
            _ if token.is("UPDATE") => self.modifies |= !previous.is_any(&["FOR", "KEY"]),
            Token::Word(_) => {
                self.modifies |= token.is_any(&["INTO", "DELETE"]);
                self.defines |= token.is_any(DEFINING);
                self.reads_table |= token.is("FROM");
                self.names_isolation |= token.is_any(&["ISOLATION", "transaction_isolation", "tx_isolation"]);
                self.says_committed |= token.is("COMMITTED");
                self.names_commit_mode |= token.is_any(&["autocommit", "completion_type"]);
                self.asks_diagnostics |= token.is_any(&["warning_count", "error_count", "WARNINGS", "ERRORS"]);
            }
            _ => {}
        }
        if self.head.len() < self.head.inline_size() && token != Token::Mark(b'(') {
            self.head.push(token);
        }
    }
}

/// Splits `sql` into statements and classifies each. Where the body of a trigger or a procedure is not a string, parts
/// of it may be mistaken for statements. The script then also has an [`Opaque`](Verb::Opaque) statement, so the session
/// asks the database about its transaction instead of trusting the verbs.
pub(crate) fn scan(sql: &str, dialect: &dyn Dialect, purpose: Purpose) -> Script {
    let mut script = Script { tableless: true, ..Script::default() };
    let bodies_are_strings = dialect.lexical_rules().dollar_syntax;
    let mut tokens = located_tokens(sql, dialect).peekable();
    while tokens.peek().is_some() {
        let mut statement = Scanned::default();
        let mut previous = Token::Literal;
        for (token, place) in tokens.by_ref() {
            if token == Token::Mark(b';') && statement.brackets == 0 && statement.blocks == 0 {
                break;
            }
            statement.take(previous, token, bodies_are_strings);
            statement.literal = statement.literal.or(sql.get(place).filter(|_| token == Token::Literal));
            previous = token;
        }
        add_statement(&statement, dialect, purpose, &mut script);
    }
    // If the script ends by beginning a new transaction, its isolation level is unknown: a level that was named may
    // belong to an earlier transaction, and `AND CHAIN` passes one on without naming it.
    let is_boundary = |verb: &&Verb| matches!(verb, Verb::Begin | Verb::Commit | Verb::Rollback);
    if script.verbs.iter().filter(is_boundary).skip(1).last() == Some(&Verb::Begin) {
        script.isolation = Some(Isolation::Other);
    }
    script
}

fn add_statement(statement: &Scanned<'_>, dialect: &dyn Dialect, purpose: Purpose, script: &mut Script) {
    let Some(verb) = verb_of(statement, dialect, purpose) else { return };
    let chains = matches!(verb, Verb::Commit | Verb::Rollback) && statement.has(&["CHAIN"]) && !statement.has(&["NO"]);
    let takes_snapshot = verb == Verb::Begin && statement.has(&["CONSISTENT"]);
    if dialect.transaction_rules().implicit_commits && (verb == Verb::Begin || statement.starts(&["LOCK", "UNLOCK"])) {
        script.locks_tables = Some(statement.starts(&["LOCK"]));
    }
    let may_be_tableless = !matches!(verb, Verb::Write | Verb::Opaque) || statement.starts(&["SELECT", "SET", "DO"]);
    script.tableless &= may_be_tableless && !statement.reads_table;
    let changes_schema = verb == Verb::Opaque && statement.changes_schema();
    if let Some(isolation) = statement.isolation(&verb) {
        script.isolation = Some(if script.isolation.is_some() { Isolation::Other } else { isolation });
    }
    script.verbs.push(verb);
    script.verbs.extend(chains.then_some(Verb::Begin));
    script.verbs.extend(takes_snapshot.then_some(Verb::Read));
    script.verbs.extend(statement.sets_config.then_some(Verb::Set));
    script.changes_schema |= changes_schema;
    script.truncates |= statement.starts(&["TRUNCATE"]);
    script.asks_diagnostics |= statement.asks_diagnostics;
    script.only_calls |= statement.starts(&["SELECT"]) && statement.calls && !statement.reads_table;
}

fn verb_of(statement: &Scanned<'_>, dialect: &dyn Dialect, purpose: Purpose) -> Option<Verb> {
    let last = statement.head.last()?;
    let starts = |words: &[&str]| statement.starts(words);
    let then = |words: &[&str]| statement.head.get(1).is_some_and(|second| second.is_any(words));
    let name = || last.name(dialect).unwrap_or_default().to_ascii_lowercase();
    let id = || statement.literal.unwrap_or_default().to_owned();
    Some(if starts(&["SELECT", "WITH", "VALUES", "TABLE"]) {
        if statement.modifies || (statement.calls && purpose == Purpose::Effects) { Verb::Write } else { Verb::Read }
    } else if starts(&["SHOW", "DESCRIBE", "LISTEN", "NOTIFY", "FETCH", "GET"])
        || (starts(&["XA"]) && then(&["END", "RECOVER"]))
    {
        Verb::Read
    } else if starts(&["INSERT", "UPDATE", "DELETE", "REPLACE", "MERGE", "COPY"]) {
        Verb::Write
    } else if starts(&["SET"])
        && (statement.calls || statement.names_commit_mode || then(&["STATEMENT", "PASSWORD", "DEFAULT"]))
    {
        Verb::Opaque
    } else if starts(&["SET"]) && then(&["TRANSACTION", "CONSTRAINTS"]) {
        Verb::SetLocal
    } else if starts(&["SET"]) && then(&["LOCAL"]) && !dialect.transaction_rules().settings_readable_inside {
        // Where settings are not transactional, as on MySQL, `SET LOCAL` changes the session, and is handled by the
        // next branch.
        Verb::SetLocal
    } else if starts(&["SET", "USE", "PRAGMA"])
        || (starts(&["RESET", "DISCARD"]) && !dialect.transaction_rules().implicit_commits)
    {
        Verb::Set
    } else if (starts(&["BEGIN"]) && !statement.has(&["ATOMIC"]))
        || (starts(&["START"]) && then(&["TRANSACTION"]))
        || (starts(&["XA"]) && then(&["START", "BEGIN"]))
    {
        Verb::Begin
    } else if starts(&["SAVEPOINT"]) {
        Verb::Savepoint(name())
    } else if starts(&["RELEASE"]) {
        Verb::Release(name())
    } else if starts(&["ROLLBACK"]) && statement.has(&["TO"]) {
        Verb::RollbackTo(name())
    } else if starts(&["PREPARE"]) && then(&["TRANSACTION"]) && statement.literal.is_some() && !statement.reads_table {
        Verb::Prepare(id())
    } else if (starts(&["COMMIT"]) && then(&["PREPARED"])) || (starts(&["XA"]) && then(&["COMMIT"])) {
        Verb::CommitPrepared(id())
    } else if (starts(&["ROLLBACK"]) && then(&["PREPARED"])) || (starts(&["XA"]) && then(&["ROLLBACK"])) {
        Verb::RollbackPrepared(id())
    } else if starts(&["COMMIT", "END"]) || (starts(&["LOCK"]) && dialect.transaction_rules().implicit_commits) {
        Verb::Commit
    } else if starts(&["ROLLBACK", "ABORT"]) {
        Verb::Rollback
    } else {
        Verb::Opaque
    })
}

#[cfg(test)]
mod tests {
    use super::Verb::*;
    use super::*;
    use crate::dialect::mysql::Mysql;
    use crate::dialect::postgres::Postgres;
    use crate::dialect::sqlite::Sqlite;

    #[test]
    fn statements_are_told_apart() {
        let cases: &[(&dyn Dialect, &str, &[Verb])] = &[
            (&Postgres, " /* a /* b; */ COMMIT; */ begin;; -- COMMIT\nupdate t set a = ';COMMIT'", &[Begin, Write]),
            (&Postgres, "DO $x$ BEGIN; $$ COMMIT; END $x$; END", &[Opaque, Commit]),
            (&Postgres, r"SELECT E'\'; COMMIT', '\'; ABORT AND CHAIN", &[Read, Rollback, Begin]),
            (&Postgres, "CREATE FUNCTION f() BEGIN ATOMIC SELECT CASE WHEN a THEN 1 END; END; SHOW x", &[Opaque, Read]),
            (&Postgres, "WITH gone AS (DELETE FROM t RETURNING *) SELECT 1", &[Write]),
            (&Postgres, "WITH a AS (SELECT 1) SELECT * FROM t FOR UPDATE; (SELECT 1)", &[Read, Read]),
            (&Postgres, "COMMIT AND NO CHAIN; COMMIT PREPARED 'a'", &[Commit, CommitPrepared("'a'".into())]),
            (&Postgres, "SET LOCAL ROLE a; RESET ALL; SELECT set_config('a', $1, false)", &[SetLocal, Set, Read, Set]),
            (
                &Mysql,
                "XA START 'a'; XA END 'a'; XA PREPARE 'a'; XA COMMIT 'a'",
                &[Begin, Read, Opaque, CommitPrepared("'a'".into())],
            ),
            (&Mysql, "BEGIN NOT ATOMIC IF a THEN COMMIT; END IF; BEGIN END; END; SET LOCAL a = 1", &[Opaque, Set]),
            (&Sqlite, "CREATE TRIGGER t DELETE ON a BEGIN SELECT OLD.begin; END; END", &[Opaque, Commit]),
            (&Mysql, "# COMMIT\nSTART TRANSACTION; SELECT '\\';COMMIT'; SET autocommit = 0", &[Begin, Read, Opaque]),
            (&Mysql, "SET TRANSACTION READ ONLY; SET SESSION TRANSACTION READ WRITE", &[SetLocal, Set]),
            (&Mysql, "/*!50000 COMMIT */", &[Opaque]),
            (&Sqlite, "SAVEPOINT [A b]; ROLLBACK TO `a b`", &[Savepoint("a b".into()), RollbackTo("a b".into())]),
            (&Sqlite, "RELEASE SAVEPOINT x; SELECT 'unfinished", &[Release("x".into()), Read]),
        ];
        for (dialect, sql, verbs) in cases {
            assert_eq!(&scan(sql, *dialect, Purpose::Rows).verbs[..], *verbs, "{sql}");
        }
        assert_eq!(scan("SELECT f(1); SELECT 1", &Postgres, Purpose::Effects).verbs[..], [Write, Read]);
    }

    #[test]
    fn only_a_transactions_own_statement_chooses_read_committed() {
        let cases: &[(&dyn Dialect, &str, Option<Isolation>)] = &[
            (&Postgres, "BEGIN READ ONLY", None),
            (&Postgres, "BEGIN TRANSACTION READ ONLY ISOLATION LEVEL READ COMMITTED", Some(Isolation::ReadCommitted)),
            (&Postgres, "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", Some(Isolation::Other)),
            (&Postgres, "BEGIN ISOLATION LEVEL READ COMMITTED; COMMIT; BEGIN", Some(Isolation::Other)),
            (&Postgres, "COMMIT AND CHAIN", Some(Isolation::Other)),
            (&Postgres, "SELECT isolation FROM committed", None),
            (&Mysql, "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED", Some(Isolation::NewDefault)),
            (&Mysql, "SET @@transaction_isolation = 'SERIALIZABLE'", Some(Isolation::Other)),
        ];
        for (dialect, sql, isolation) in cases {
            assert_eq!(scan(sql, *dialect, Purpose::Effects).isolation, *isolation, "{sql}");
        }
    }

    #[test]
    fn only_a_temporary_object_is_no_change_of_schema() {
        let changes_schema = |sql| scan(sql, &Postgres, Purpose::Effects).changes_schema;
        assert!(
            ["ALTER TABLE t DROP temp", "DROP TABLE temp", "DO $$ BEGIN TRUNCATE t; END $$"]
                .into_iter()
                .all(changes_schema)
        );
        assert!(!["CREATE LOCAL TEMP TABLE t ()", "DROP TEMPORARY TABLE t", "VACUUM"].into_iter().any(changes_schema));
    }

    #[test]
    fn a_mention_is_found_in_any_case_and_at_either_end() {
        for sql in ["SET_Config(1)", "é s set_config", "sset_config"] {
            assert!(mentions(sql, "set_config"), "{sql}");
        }
        for sql in ["", "SELECT set_confi", "set config"] {
            assert!(!mentions(sql, "set_config"), "{sql}");
        }
    }

    #[test]
    fn any_text_scans_without_a_panic() {
        let pieces = ["'", "\"", "`", "$", "$a$", "/*", "*/", "--", "\\", "é", "[", "E", ";", "(", "#", "END", " "];
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..5000 {
            let sql: String = (0..random.usize(..8)).filter_map(|_| random.choice(pieces)).collect();
            for dialect in [&Postgres as &dyn Dialect, &Mysql, &Sqlite] {
                assert!(scan(&sql, dialect, Purpose::Effects).verbs.len() <= sql.len());
            }
        }
    }

    #[test]
    fn the_statements_after_an_if_that_stands_in_no_block_are_still_seen() {
        let sql = "IF @a THEN DELETE FROM t; END IF; LOCK TABLES t WRITE";
        assert_eq!(scan(sql, &Mysql, Purpose::Effects).locks_tables, Some(true));
    }
}
