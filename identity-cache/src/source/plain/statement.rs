//! What a statement does, judged from the text that Diesel's instrumentation is shown.
//!
//! An instrumentation does not know its database. So a statement is scanned by the rules of every dialect, and if they
//! disagree it is assumed that it may have done anything.

use std::fmt::{self, Write};
use std::time::Instant;

use diesel::connection::DebugQuery;

use crate::cache::Cache;
use crate::capture::barrier::{Mentions, Streaming};
use crate::dialect::{self, RunningStatement};
use crate::session::{Isolation, Purpose, Script, Verb, mentions, scan};

/// One statement, or several that are sent together, as far as they are understood.
#[derive(PartialEq, Eq)]
pub(super) struct Statement {
    pub(super) verb: Verb,
    /// What it names, if it writes.
    pub(super) mentions: Mentions,
    /// What it names if it only reads. Only a cache that reads in transactions needs that.
    pub(super) read_mentions: Option<Mentions>,
    pub(super) isolation: Option<Isolation>,
    pub(super) may_change_settings: bool,
    pub(super) alters_next_transaction: bool,
    pub(super) changes_schema: bool,
    /// It may make a temporary trigger, view, rule or routine, or attach a database.
    pub(super) makes_private_objects: bool,
}

/// Receives a query's `Display` output. It classifies the first piece, which is the SQL, and returns an error at the
/// second, so that the bound values are never formatted.
struct Reader<'a> {
    cache: &'a Cache,
    read: Option<(Statement, Option<Streaming>)>,
}

impl Write for Reader<'_> {
    fn write_str(&mut self, piece: &str) -> fmt::Result {
        if let Some((_, streaming)) = &mut self.read {
            // A second piece means blocking Diesel, which shows a finished query's values. diesel-async, which streams
            // rows, does not show them.
            *streaming = None;
            return Err(fmt::Error);
        }
        let statement = Statement::of_sql(piece, self.cache);
        let returns_rows =
            statement.verb == Verb::Write && (mentions(piece, "RETURNING") || statement.mentions.is_of_query());
        let streaming = returns_rows.then(|| Streaming { prefix: prefix_of(piece).into(), reported: Instant::now() });
        self.read = Some((statement, streaming));
        Ok(())
    }
}

/// The text before the first placeholder, for which MariaDB may show a value.
fn prefix_of(sql: &str) -> &str {
    let sql = sql.split('?').next().unwrap_or_default();
    &sql[..sql.floor_char_boundary(RunningStatement::LONGEST_TEXT)]
}

impl Statement {
    /// Classifies `query`. Also returns a [`Streaming`] for a write that the driver reports as finished before all of
    /// its rows have arrived.
    pub(super) fn of(query: &dyn DebugQuery, cache: &Cache) -> (Self, Option<Streaming>) {
        let mut reader = Reader { cache, read: None };
        let _ = write!(reader, "{query}");
        // A query that cannot be written out is not sent.
        reader.read.unwrap_or((Self::new(Verb::Read), None))
    }

    fn new(verb: Verb) -> Self {
        Self {
            mentions: if verb == Verb::Opaque { Mentions::anything() } else { Mentions::default() },
            verb,
            read_mentions: None,
            isolation: None,
            may_change_settings: false,
            alters_next_transaction: false,
            changes_schema: false,
            makes_private_objects: false,
        }
    }

    fn of_sql(sql: &str, cache: &Cache) -> Self {
        let barriers = cache.barriers();
        let mut statement = Self::at_a_glance(sql).unwrap_or_else(|| Self::scanned(sql));
        match statement.verb {
            Verb::Write => statement.mentions = Mentions::of_write(sql),
            // A `SELECT` of an unknown function may write anything: such a call is usually made for its side effects,
            // and another process may have created the function since the last inspection.
            Verb::Read if statement.may_change_settings && barriers.calls_unknown_function(sql) => {
                statement.verb = Verb::Write;
                statement.mentions = Mentions::anything();
            }
            Verb::Read if barriers.query_can_write(sql) => {
                statement.verb = Verb::Write;
                statement.mentions = Mentions::of_query(sql);
            }
            Verb::Read if cache.policy().reads_in_transactions => {
                statement.read_mentions = Some(Mentions::of_query(sql))
            }
            _ => {}
        }
        statement
    }

    /// A fast path that classifies the usual output of Diesel's query builder by its first word. `None` if a full scan
    /// is needed.
    fn at_a_glance(sql: &str) -> Option<Self> {
        let selects_table = || sql.contains(" FROM ") && !mentions(sql, "set_config");
        let verb = match sql.split_once(' ').filter(|_| !sql.contains(';'))?.0 {
            "SELECT" if !sql.contains('(') || selects_table() => Verb::Read,
            "INSERT" | "UPDATE" | "DELETE" => Verb::Write,
            _ => return None,
        };
        Some(Self::new(verb))
    }

    fn scanned(sql: &str) -> Self {
        let readings = dialect::ALL.iter().map(|dialect| Self::of_script(&scan(sql, *dialect, Purpose::Rows)));
        let disagreeing =
            |one: Self, other: Self| if one == other { one } else { one.and(&other).and(&Self::new(Verb::Opaque)) };
        let mut statement = readings.reduce(disagreeing).unwrap_or_else(|| Self::new(Verb::Opaque));
        statement.alters_next_transaction =
            statement.may_change_settings && statement.verb == Verb::Read && mentions(sql, "TRANSACTION");
        if statement.verb == Verb::Opaque {
            let words = Mentions::of_query(sql);
            let is_temporary = words.has_any(&["temp", "temporary", "pg_temp"]);
            let makes_code = words.has_any(&["trigger", "view", "rule", "function", "procedure"]);
            let attaches_database = words.has_any(&["attach"]) && !words.has_any(&["partition"]);
            statement.makes_private_objects = (is_temporary && makes_code) || attaches_database;
        }
        statement
    }

    fn of_script(script: &Script) -> Self {
        let is_setting = |verb: &Verb| matches!(verb, Verb::Set | Verb::SetLocal);
        let others: Vec<_> = script.verbs.iter().filter(|verb| **verb != Verb::Read && !is_setting(verb)).collect();
        let verb = match (&script.verbs[..], &others[..]) {
            (_, []) => Verb::Read,
            ([only], _) => only.clone(),
            _ if others.iter().all(|verb| **verb == Verb::Write) => Verb::Write,
            _ => Verb::Opaque,
        };
        // A `SELECT` of a function with no table, such as `set_config`, may change a setting.
        let may_change_settings = script.only_calls || script.verbs.iter().any(is_setting);
        Self {
            may_change_settings,
            isolation: script.isolation,
            changes_schema: script.changes_schema,
            ..Self::new(verb)
        }
    }

    /// Combines two statements into one that covers the effects of both, whichever ran first.
    pub(super) fn and(mut self, other: &Self) -> Self {
        if self.verb != other.verb {
            self.verb = Verb::Opaque;
        }
        self.mentions.add(&other.mentions);
        self.isolation = self.isolation.or(other.isolation).map(|_| Isolation::Other);
        self.may_change_settings |= other.may_change_settings;
        self.changes_schema |= other.changes_schema;
        self.makes_private_objects |= other.makes_private_objects;
        self
    }

    /// Whether it leaves the connection and the database as they were.
    pub(super) fn is_read(&self) -> bool {
        self.verb == Verb::Read && !self.may_change_settings
    }
}
