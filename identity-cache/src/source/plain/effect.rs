//! What a statement does, judged from the text that Diesel's instrumentation is shown.
//!
//! An instrumentation does not know its database. So a statement is read by the rules of each, and if they
//! disagree it may have done anything.

use std::fmt::{self, Write};

use diesel::connection::DebugQuery;

use crate::dialect;
use crate::session::{Purpose, Script, Verb, mentions, scan};

/// The server keeps only the start of a running statement's text.
const LONGEST_PREFIX: usize = 200;

/// What one statement, or several that are sent together, do to a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    Read,
    Write,
    Setting,
    /// Changes a setting for the next transaction.
    TransactionSetting,
    /// Selects a function and no table. The function may write, or change a setting.
    Call,
    Begin,
    Commit,
    Rollback,
    /// Makes, releases or rolls back to a savepoint.
    Savepoint,
    Unknown,
}

/// A statement, as far as it is understood.
pub(super) struct Statement {
    pub(super) effect: Effect,
    /// The start of its text, if it is a write that returns rows and the driver reports it before they have all come.
    pub(super) streaming_prefix: Option<String>,
}

/// Takes the pieces in which Diesel displays a query: the SQL, and then maybe its values, which it refuses.
struct Reader {
    statement: Option<Statement>,
}

impl Write for Reader {
    fn write_str(&mut self, piece: &str) -> fmt::Result {
        if let Some(statement) = &mut self.statement {
            // diesel-async, which streams, shows a finished query without its values. Diesel shows them.
            statement.streaming_prefix = None;
            return Err(fmt::Error);
        }
        let effect = Effect::of(piece);
        let returns_rows = effect == Effect::Write && mentions(piece, "RETURNING");
        self.statement = Some(Statement { effect, streaming_prefix: returns_rows.then(|| prefix_of(piece).into()) });
        Ok(())
    }
}

impl Statement {
    pub(super) fn of(query: &dyn DebugQuery) -> Self {
        let mut reader = Reader { statement: None };
        let _ = write!(reader, "{query}");
        // A query that cannot be written out is not sent.
        reader.statement.unwrap_or(Self { effect: Effect::Read, streaming_prefix: None })
    }
}

/// The text before the first placeholder, for which MariaDB may show a value.
fn prefix_of(sql: &str) -> &str {
    let sql = sql.split('?').next().unwrap_or_default();
    &sql[..sql.floor_char_boundary(LONGEST_PREFIX)]
}

impl Effect {
    fn of(sql: &str) -> Self {
        // These two tests spare what Diesel's query builder writes the scan.
        if !sql.contains(';') {
            let selects_table = || sql.contains(" FROM ") && !mentions(sql, "set_config");
            if sql.starts_with("SELECT ") && (!sql.contains('(') || selects_table()) {
                return Self::Read;
            }
            if ["INSERT ", "UPDATE ", "DELETE "].iter().any(|verb| sql.starts_with(verb)) {
                return Self::Write;
            }
        }
        let readings = dialect::ALL.iter().map(|dialect| Self::of_script(&scan(sql, *dialect, Purpose::Rows)));
        match readings.reduce(|one, other| if one == other { one } else { Self::Unknown }) {
            Some(Self::Setting) if mentions(sql, "TRANSACTION") => Self::TransactionSetting,
            effect => effect.unwrap_or(Self::Unknown),
        }
    }

    fn of_script(script: &Script) -> Self {
        let only = |allowed: &[Verb]| script.verbs.iter().all(|verb| allowed.contains(verb));
        match &script.verbs[..] {
            [Verb::Begin] => Self::Begin,
            [Verb::Commit] => Self::Commit,
            [Verb::Rollback] => Self::Rollback,
            [Verb::Savepoint(_) | Verb::Release(_) | Verb::RollbackTo(_)] => Self::Savepoint,
            _ if only(&[Verb::Read]) && !script.only_calls => Self::Read,
            [Verb::Read, Verb::Set] => Self::Setting,
            _ if only(&[Verb::Read, Verb::Set, Verb::SetLocal]) => {
                if script.only_calls {
                    Self::Call
                } else {
                    Self::Setting
                }
            }
            _ if only(&[Verb::Read, Verb::Write]) && !script.only_calls => Self::Write,
            _ => Self::Unknown,
        }
    }
}
