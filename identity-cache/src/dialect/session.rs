//! How a database's sessions behave: their transactions, their settings, and what they remember of
//! the last statement.

use std::ops::Range;
use std::time::Duration;

use diesel::QueryResult;

use super::executor::texts_of;
use super::{Dialect, Executor, Token, located_tokens};
use crate::io_mode::BoxFuture;
use crate::key::TableName;
use crate::key::Values;

/// How statements begin and end transactions.
#[derive(Debug, Clone, Copy)]
pub struct TransactionRules {
    /// After a failed statement the transaction stays open but rejects further statements, as on PostgreSQL. If false,
    /// a failure may end the transaction.
    pub(crate) errors_abort: bool,
    /// `BEGIN` takes the statements before it in the same script into its transaction.
    pub(crate) scripts_are_transactions: bool,
    /// `BEGIN` commits an open transaction, and a change of schema or a procedure may commit or begin one.
    pub(crate) implicit_commits: bool,
    /// A savepoint outside a transaction begins one.
    pub(crate) savepoints_begin: bool,
    /// Settings can be read inside a transaction, with no effect on its snapshot.
    pub(crate) settings_readable_inside: bool,
    /// Begins a transaction that reads and then writes.
    pub(crate) begin_writing: &'static str,
    /// Replaces a transaction that has only read by a new one of the same kind.
    pub(crate) restart: Option<&'static str>,
}

/// The settings of a session that decide what its queries return, and how ours must be run on it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Settings {
    /// The same for all the sessions that see one outbox, and for no others. Empty if there can be no others.
    pub(crate) database: String,
    /// Where a table is looked for if its schema is not named.
    pub(crate) schemas: String,
    pub(crate) role: String,
    /// MySQL's user, whose own rights are added to those of its role.
    pub(crate) account: String,
    /// The time zone and the formats in which values are computed and sent, and any other setting that is neither
    /// harmless nor as usual.
    pub(crate) formats: String,
    pub(crate) utc: bool,
    /// The session must not use the unscoped cache entries that default sessions of this database share, because one of
    /// its settings changes query results.
    pub(crate) refuses_unscoped: bool,
    /// The values of the settings that row-level security policies read.
    pub(crate) tenant: String,
    /// The server may be behind the primary.
    pub(crate) standby: bool,
    /// A pooler may give each transaction another server process, so the outbox rows of this one need not be ours.
    pub(crate) maybe_pooled: bool,
    /// Why nothing that this session reads may be cached.
    pub(crate) unfit: Option<&'static str>,
    /// The [`Relations::hash`](crate::inspect::Relations) of the relation names that were checked, when these settings
    /// were read, for being shadowed by a temporary table.
    pub(crate) relations: u64,
    /// The session's default isolation level, or that of its open transaction, is `READ COMMITTED`.
    pub(crate) reads_committed: bool,
    /// A locking read fails on a row that has changed since the transaction's snapshot.
    pub(crate) locks_check_snapshot: bool,
    /// Every statement clears the warnings of the one before, and a prepared one cannot ask for them, as on MySQL 8.
    pub(crate) has_fleeting_warnings: bool,
    /// Autocommit is off: a transaction begins by itself.
    pub(crate) manual_commit: bool,
    /// The end of one transaction is the start of the next.
    pub(crate) chains: bool,
    /// The variables that the dialect needs for a [`SessionOverride`], in its own order.
    pub(super) variables: Vec<String>,
}

impl Settings {
    /// Whether a query returns the same under both.
    pub(crate) fn reads_like(&self, other: &Self) -> bool {
        (&self.schemas, &self.role, &self.formats, &self.tenant, self.unfit)
            == (&other.schemas, &other.role, &other.formats, &other.tenant, other.unfit)
    }
}

/// Builds [`Settings::formats`]. The result for a session with no `unusual` settings is part of the stored format, and
/// must not change.
pub(super) fn formats_with(formats: String, unusual: &str) -> String {
    if unusual.is_empty() { formats } else { format!("{formats} {unusual}") }
}

/// How far a primary has written its log.
pub struct LogPosition {
    /// Names the log. Positions in another database's, or in one that has forked at a failover, do not compare.
    pub(super) history: String,
    pub(super) offset: String,
}

/// The statements around our own queries, on a session whose settings would spoil them or make them harmful.
pub struct SessionOverride {
    pub(crate) enter: String,
    /// The SQL that ends the override. It is also run if `enter` failed, and maybe twice.
    pub(crate) leave: String,
}

/// The row counts and warnings of the application's last statement, saved before our own queries overwrite them.
#[derive(Debug, Clone, Default)]
pub struct Diagnostics {
    pub(crate) changed_rows: Option<i64>,
    pub(crate) found_rows: Option<i64>,
    pub(crate) warnings: Option<Warnings>,
}

/// A statement that may ask for the previous statement's diagnostics, such as `SELECT ROW_COUNT()` or `SHOW WARNINGS`.
pub struct Question {
    pub(crate) sql: String,
    /// The driver turns on multi-statement mode before it sends this statement, as `batch_execute` does.
    pub(crate) switches_mode: bool,
}

impl Question {
    pub(crate) fn new(sql: &str) -> Self {
        Self { sql: sql.into(), switches_mode: false }
    }
}

/// A statement's notes, warnings and errors.
#[derive(Debug, Clone, Default)]
pub struct Warnings {
    pub(crate) count: i64,
    pub(super) errors: i64,
    /// The level, code and message of those that the server kept.
    pub(super) listed: Vec<[String; 3]>,
}

/// The queries by which processes that use the same tables find each other.
pub struct Presence {
    /// Takes a lock for as long as the session lasts.
    pub(crate) announce: String,
    /// Returns a row if a session of another process holds such a lock.
    pub(crate) others: String,
}

/// The queries that read a session's state, and that restore it after the library has used the session.
pub trait Sessions {
    fn transaction_rules(&self) -> TransactionRules;

    /// Readies a connection that will share its database with others of ours.
    fn prepare_for_sharing<'a>(&self, _db: &'a mut dyn Executor) -> BoxFuture<'a, QueryResult<()>> {
        Box::pin(async { Ok(()) })
    }

    /// Whether a transaction is open. No driver reports that, so each dialect finds out by running SQL.
    fn in_transaction<'a>(&self, db: &'a mut dyn Executor) -> BoxFuture<'a, bool>;

    /// `tables` are those of the models, and `tenant_settings` those that policies read.
    fn settings<'a>(
        &self,
        db: &'a mut dyn Executor,
        tables: &'a [TableName],
        tenant_settings: &'a [String],
    ) -> BoxFuture<'a, QueryResult<Settings>>;

    /// The queries that announce this process and look for others. `None` if the database has no server to hold the
    /// locks.
    fn presence(&self, _process: u32) -> Option<Presence> {
        None
    }

    /// Whether anything but triggers can make a table unfit to cache while a connection is open.
    fn needs_rechecking(&self) -> bool;

    /// How to run our own queries with the role and the schemas of `home`, seeing only what is committed
    /// and locking nothing. `now` is `None` if the session's settings could not be read.
    fn session_override(&self, home: &Settings, now: Option<&Settings>) -> Option<SessionOverride>;

    /// Whether a query that only reads overwrites the diagnostics. If not, they last until the next write.
    fn reads_reset_diagnostics(&self) -> bool {
        false
    }

    fn diagnostics<'a>(
        &self,
        _db: &'a mut dyn Executor,
        _session: &'a Settings,
    ) -> BoxFuture<'a, QueryResult<Diagnostics>> {
        Box::pin(async { Ok(Diagnostics::default()) })
    }

    /// Rewrites the question's first statement so that it returns the `saved` diagnostics. `None` if it asks for none
    /// of them.
    fn answer_from(&self, _question: &Question, _saved: &Diagnostics) -> Option<String> {
        None
    }

    /// The statements of other sessions that may be writes which are still returning rows.
    fn running_writes<'a>(&self, _db: &'a mut dyn Executor) -> BoxFuture<'a, QueryResult<Vec<RunningStatement>>> {
        Box::pin(async { Ok(Vec::new()) })
    }

    /// Whether a replica can report how much of the primary's log it has replayed. If not, every miss is loaded from
    /// the primary.
    fn has_log_positions(&self) -> bool {
        false
    }

    /// A position that is past every commit that can be seen now.
    fn log_position<'a>(&self, _primary: &'a mut dyn Executor) -> BoxFuture<'a, QueryResult<LogPosition>> {
        Box::pin(async { Err(diesel::NotFound) })
    }

    /// Whether a replica has replayed its primary's log up to `position`. `None` if it does not follow that log.
    fn has_replayed<'a>(
        &self,
        _replica: &'a mut dyn Executor,
        _position: &'a LogPosition,
    ) -> BoxFuture<'a, QueryResult<Option<bool>>> {
        Box::pin(async { Ok(None) })
    }

    /// A query that returns a row if the server reports values of the named type under another type, as PostgreSQL does
    /// for a domain.
    fn alias_type_query(&self, _name: &TableName) -> Option<String> {
        None
    }
}

/// The tokens of the first statement of `sql`. Empty for `CREATE` and `ALTER`, whose expressions are evaluated later.
pub(super) fn first_statement<'a>(sql: &'a str, dialect: &dyn Dialect) -> Vec<(Token<'a>, Range<usize>)> {
    let tokens: Vec<_> = located_tokens(sql, dialect).take_while(|(token, _)| *token != Token::Mark(b';')).collect();
    let defines = tokens.first().is_some_and(|(first, _)| first.is("CREATE") || first.is("ALTER"));
    if defines { Vec::new() } else { tokens }
}

/// Replaces expressions with numbers in the first statement of `sql`. `answer` is called with the remaining tokens at
/// each position, and returns how many of them to replace and with what value. `None` if nothing was replaced.
pub(super) fn substitute(
    sql: &str,
    dialect: &dyn Dialect,
    answer: impl Fn(&[Token<'_>]) -> Option<(usize, i64)>,
) -> Option<String> {
    let (tokens, places): (Vec<_>, Vec<_>) = first_statement(sql, dialect).into_iter().unzip();
    let mut rewritten = String::new();
    let mut copied = 0;
    let mut depth = 0;
    for (at, token) in tokens.iter().enumerate() {
        depth += i32::from(*token == Token::Mark(b'(')) - i32::from(*token == Token::Mark(b')'));
        let Some((length, value)) = answer(&tokens[at..]).filter(|_| places[at].start >= copied) else { continue };
        let place = places[at].start..places[at + length - 1].end;
        rewritten += &format!("{}({value} + 0)", &sql[copied..place.start]);
        // A result column with no alias is named after its expression, so the original text becomes the alias.
        let starts_column = at > 0 && (tokens[at - 1].is("SELECT") || tokens[at - 1] == Token::Mark(b','));
        let ends_column = tokens.get(at + length).is_none_or(|next| *next == Token::Mark(b',') || next.is("FROM"));
        let in_select_list = tokens[0].is("SELECT") && depth == 0 && !tokens[..at].iter().any(|token| token.is("FROM"));
        if in_select_list && starts_column && ends_column {
            rewritten += &format!(" AS {}", dialect.quote(&sql[place.clone()]));
        }
        copied = place.end;
    }
    (copied > 0).then(|| rewritten + &sql[copied..])
}

/// Whether `tokens` start with a call of `function` with no arguments, which is three tokens.
pub(super) fn is_call(tokens: &[Token<'_>], function: &str) -> bool {
    matches!(tokens, [name, Token::Mark(b'('), Token::Mark(b')'), ..] if name.is(function))
}

pub(super) const SHADOWED: &str = "a temporary table has the name of a model's table";
pub(super) const DIRTY_READS: &str = "it reads uncommitted rows";
pub(super) const NOT_UTF8: &str = "its character set is not UTF-8";

/// A statement that the server is running.
pub struct RunningStatement {
    pub(crate) id: String,
    /// The start of its text, and for how long it has run. `None` if the server hides those.
    pub(crate) shown: Option<(String, Duration)>,
}

impl RunningStatement {
    /// The server keeps only the start of a running statement's text.
    pub(crate) const LONGEST_TEXT: usize = 200;

    /// Takes rows of the id, the text and the age in microseconds.
    pub(super) fn from_rows(rows: Vec<Values>) -> Vec<Self> {
        let statement = |[id, text, age]: [String; 3]| Self {
            id,
            shown: age.parse().ok().filter(|_| !text.is_empty()).map(|age| (text, Duration::from_micros(age))),
        };
        rows.iter().map(|row| statement(texts_of(row))).collect()
    }
}
