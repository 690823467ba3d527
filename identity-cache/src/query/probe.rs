//! One probe: its query, and what it has found. `docs/formats.md` has the layout.

use super::marks::MOST_FOLLOWED;
use crate::database::{Backend, Sql, SqlExecutor, query_values};
use crate::entry::Encoded;
use crate::error::Result;
use crate::io_mode::BoxFuture;
use crate::key::{Value, Values, parse, spell};
use crate::loader::ResultBuffer;
use crate::model::Schema;

/// Stored in place of the rows when there are too many to follow.
const TOO_MANY: &[u8] = b"!";

/// What one run of a probe has found.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Found {
    /// A random id of this run. An entry that was loaded using these rows is valid only while the probe still has this
    /// version.
    pub(super) version: u64,
    /// `None` if they are too many to follow.
    pub(super) rows: Option<Vec<Values>>,
}

impl Found {
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.version.to_le_bytes());
        let Some(rows) = &self.rows else { return out.extend(TOO_MANY) };
        for row in rows {
            out.extend(spell(row));
            out.push(b';');
        }
    }

    pub(super) fn read(payload: &[u8]) -> Option<Self> {
        let (version, rest) = payload.split_first_chunk()?;
        let rows = match rest {
            TOO_MANY => None,
            _ => Some(std::str::from_utf8(rest).ok()?.split_terminator(';').map(parse).collect::<Option<_>>()?),
        };
        Some(Self { version: u64::from_le_bytes(*version), rows })
    }
}

/// A probe's query, and the buffer for its result. It holds a single result, at position zero.
pub(super) struct ProbeBuffer {
    /// The SQL, in which each [`BIND`](crate::dialect::BIND) stands for the next of `values`.
    pub(super) sql: String,
    pub(super) values: Vec<Value>,
    pub(super) found: Option<Found>,
}

impl ProbeBuffer {
    pub(super) fn new(columns: &[String], rows: &str, values: Vec<Value>) -> Self {
        Self { sql: format!("SELECT {} {rows} LIMIT {}", columns.join(", "), MOST_FOLLOWED + 1), values, found: None }
    }

    pub(super) async fn run<DB: Backend>(&mut self, executor: &mut dyn SqlExecutor<DB>) -> Result<()> {
        let mut sql = Sql::read("");
        // Each length of an `IN` list gives different SQL, and Diesel would cache a prepared statement for each.
        if self.sql.contains(" IN (") {
            sql.one_off();
        }
        let rows = query_values(executor, sql.template(&self.sql, &self.values)).await?;
        let version = uuid::Uuid::new_v4().as_u64_pair().1;
        self.found = Some(Found { version, rows: Some(rows).filter(|rows| rows.len() <= MOST_FOLLOWED) });
        Ok(())
    }
}

impl<DB: Backend> ResultBuffer<DB> for ProbeBuffer {
    fn schema(&self) -> Option<&'static Schema> {
        None
    }

    fn add(&mut self) -> usize {
        0
    }

    fn accept(&mut self, _: usize, payload: &[u8], _: Option<u64>) -> bool {
        self.found = Found::read(payload);
        self.found.is_some()
    }

    fn encode(&self, _: usize, out: &mut Vec<u8>) -> Encoded {
        let Some(found) = &self.found else { return Encoded::Unfit };
        found.write(out);
        Encoded::Present
    }

    fn accept_head(&mut self, _: usize, _: &[u8]) -> bool {
        false
    }

    fn head(&self, _: usize) -> Vec<u8> {
        Vec::new()
    }

    fn agrees_with(&self, _: usize, payload: &[u8]) -> bool {
        self.found.as_ref().zip(Found::read(payload)).is_some_and(|(loaded, stored)| loaded.rows == stored.rows)
    }

    fn load<'a>(
        &'a mut self,
        executor: &'a mut dyn SqlExecutor<DB>,
        _: &'a [usize],
        _: &'a [&'a [Value]],
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(self.run(executor))
    }
}
