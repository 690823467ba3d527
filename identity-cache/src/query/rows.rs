//! A query's rows: how they are loaded, stored and read again. `docs/formats.md` has the layout.

use std::sync::Arc;

use diesel::QueryResult;
use rmp::Marker;

use super::refusal::Refusal;
use super::statement::{Extent, Statement};
use crate::database::{AnyRow, Backend, ColumnNames, RawRow, ReplayedRow, Sql, SqlExecutor, replay_named};
use crate::entry::Encoded;
use crate::error::Result;
use crate::io_mode::BoxFuture;
use crate::key::Value;
use crate::loader::ResultBuffer;
use crate::model::Schema;

/// A result with more rows than this is not stored.
const MOST_ROWS: usize = 10_000;

/// The payload of a result with no rows: an empty list of names.
const NO_ROWS: &[u8] = &[0x90];

/// Turns rows into the caller's values.
pub(super) trait Decoder<DB: Backend>: Send {
    fn clear(&mut self);
    fn push(&mut self, row: &AnyRow<'_, DB>) -> QueryResult<()>;
}

/// The values that `decode` has made so far.
pub(super) struct Decoded<DB: Backend, U> {
    pub(super) values: Vec<U>,
    pub(super) decode: fn(&AnyRow<'_, DB>) -> QueryResult<U>,
}

impl<DB: Backend, U: Send> Decoder<DB> for Decoded<DB, U> {
    fn clear(&mut self) {
        self.values.clear();
    }

    fn push(&mut self, row: &AnyRow<'_, DB>) -> QueryResult<()> {
        (self.decode)(row).map(|value| self.values.push(value))
    }
}

/// The consumer of a query's rows. It has a [`Decoder`], unless it takes the rows in their stored form.
pub(super) trait Reader<DB: Backend>: Send {
    fn decoder(&mut self) -> Option<&mut dyn Decoder<DB>>;
}

impl<DB: Backend, U: Send> Reader<DB> for Decoded<DB, U> {
    fn decoder(&mut self) -> Option<&mut dyn Decoder<DB>> {
        Some(self)
    }
}

impl<DB: Backend> Reader<DB> for () {
    fn decoder(&mut self) -> Option<&mut dyn Decoder<DB>> {
        None
    }
}

/// The result of a statement, as far as it is known.
#[derive(Default)]
pub(super) struct Outcome {
    pub(super) is_known: bool,
    /// The rows in their stored form. `None` if they have no such form.
    pub(super) payload: Option<Vec<u8>>,
    has_too_many_rows: bool,
    /// The result came from the database, and not from the cache.
    pub(super) is_loaded: bool,
    /// The wall-clock time at which the entry was written, if the result came from the store.
    pub(super) written: Option<u64>,
}

impl Outcome {
    /// The payload, if it may be kept.
    pub(super) fn storable(&self) -> Option<&[u8]> {
        self.payload.as_deref().filter(|_| !self.has_too_many_rows)
    }

    /// Why the rows that have been loaded for the cache cannot be kept, if they cannot.
    pub(super) fn excess(&self, value_limit: usize) -> Option<Refusal> {
        match &self.payload {
            _ if self.has_too_many_rows => Some(Refusal::TooManyRows(MOST_ROWS)),
            Some(payload) if payload.len() <= value_limit => None,
            _ => Some(Refusal::TooManyBytes),
        }
    }

    /// Decodes a payload from a local tier, and returns false if that fails. The payload is copied only for a caller
    /// that has no decoder.
    pub(super) fn accept_kept<DB: Backend>(&mut self, payload: &[u8], decoder: Option<&mut dyn Decoder<DB>>) -> bool {
        let Some((names, rows)) = open(payload) else { return false };
        let payload = decoder.is_none().then(|| payload.into());
        if let Some(decoder) = decoder {
            decoder.clear();
            if !rows.iter().all(|row| replay_named(row, &names, &mut |row| decoder.push(row)).is_some()) {
                return false;
            }
        }
        *self = Self { is_known: true, payload, ..Self::default() };
        true
    }

    fn accept<DB: Backend>(
        &mut self,
        payload: &[u8],
        written: Option<u64>,
        decoder: Option<&mut dyn Decoder<DB>>,
    ) -> bool {
        let is_accepted = self.accept_kept(payload, decoder);
        if is_accepted {
            self.payload.get_or_insert_with(|| payload.into());
            self.written = written;
        }
        is_accepted
    }

    async fn load<DB: Backend>(
        statement: &Statement<DB>,
        executor: &mut dyn SqlExecutor<DB>,
        is_kept: bool,
        mut decoder: Option<&mut dyn Decoder<DB>>,
    ) -> Result<Self> {
        let mut payload = is_kept.then(Vec::new);
        let mut count = 0;
        decoder.iter_mut().for_each(|decoder| decoder.clear());
        let mut sink = |row: &AnyRow<'_, DB>| {
            if count > 0 && statement.extent == Extent::First {
                return Ok(());
            }
            count += 1;
            payload.take_if(|payload| (count > MOST_ROWS && decoder.is_some()) || append(row, payload).is_none());
            decoder.as_mut().map_or(Ok(()), |decoder| decoder.push(row))
        };
        let mut sql = Sql::read("");
        sql.fragment(statement).foreign_text = (!is_kept).then_some(&statement.text.sql);
        sql.column_types = &statement.column_types;
        executor.query(&sql, &mut sink).await?;
        let payload = payload.map(|payload| if count == 0 { NO_ROWS.into() } else { payload });
        Ok(Self { is_known: true, payload, has_too_many_rows: count > MOST_ROWS, is_loaded: true, written: None })
    }
}

/// A statement, with a place for its rows.
pub(super) struct QueryBuffer<DB, R> {
    pub(super) statement: Arc<Statement<DB>>,
    /// The statement was admitted to the cache: it is known not to write, and its rows may be stored.
    pub(super) is_cached: bool,
    pub(super) outcome: Outcome,
    pub(super) reader: R,
}

impl<DB, R> QueryBuffer<DB, R> {
    pub(super) fn new(statement: Arc<Statement<DB>>, reader: R) -> Self {
        Self { statement, is_cached: false, outcome: Outcome::default(), reader }
    }
}

/// The buffer holds a single result, at position zero.
impl<DB: Backend, R: Reader<DB>> ResultBuffer<DB> for QueryBuffer<DB, R> {
    fn schema(&self) -> Option<&'static Schema> {
        None
    }

    fn needs_primary(&self) -> bool {
        !self.is_cached
    }

    fn add(&mut self) -> usize {
        0
    }

    fn accept(&mut self, _: usize, payload: &[u8], written: Option<u64>) -> bool {
        self.outcome.accept(payload, written, self.reader.decoder())
    }

    fn encode(&self, _: usize, out: &mut Vec<u8>) -> Encoded {
        let Some(payload) = self.outcome.storable() else { return Encoded::Unfit };
        out.extend_from_slice(payload);
        encoding_of(payload)
    }

    fn accept_head(&mut self, _: usize, _: &[u8]) -> bool {
        false
    }

    fn head(&self, _: usize) -> Vec<u8> {
        Vec::new()
    }

    /// The order is not compared, since without an `ORDER BY` the database is free to change it.
    fn agrees_with(&self, _: usize, payload: &[u8]) -> bool {
        fn sorted(payload: &[u8]) -> Option<StoredRowList<'_>> {
            let (_, mut rows) = open(payload)?;
            rows.sort_unstable();
            Some(rows)
        }
        self.outcome.storable().is_some_and(|loaded| sorted(loaded) == sorted(payload))
    }

    fn load<'a>(
        &'a mut self,
        executor: &'a mut dyn SqlExecutor<DB>,
        _: &'a [usize],
        _: &'a [&'a [Value]],
    ) -> BoxFuture<'a, Result<()>> {
        load_into(&mut self.outcome, &self.statement, executor, self.is_cached, self.reader.decoder())
    }
}

pub(super) fn encoding_of(payload: &[u8]) -> Encoded {
    if payload == NO_ROWS { Encoded::Absent } else { Encoded::Present }
}

fn load_into<'a, DB: Backend>(
    outcome: &'a mut Outcome,
    statement: &'a Statement<DB>,
    executor: &'a mut dyn SqlExecutor<DB>,
    is_kept: bool,
    decoder: Option<&'a mut dyn Decoder<DB>>,
) -> BoxFuture<'a, Result<()>> {
    Box::pin(async move {
        *outcome = Outcome::default();
        *outcome = Outcome::load(statement, executor, is_kept, decoder).await?;
        Ok(())
    })
}

/// Adds a row to a payload, and before the first row the names of the columns. `None` if it has no stored form.
fn append<DB: Backend>(row: &AnyRow<'_, DB>, payload: &mut Vec<u8>) -> Option<()> {
    if payload.is_empty() {
        rmp::encode::write_array_len(payload, row.len().try_into().ok()?).ok()?;
        for position in 0..row.len() {
            match row.name(position) {
                Some(name) => rmp::encode::write_str(payload, name).ok()?,
                None => payload.push(Marker::Null.to_u8()),
            }
        }
    }
    rmp::encode::write_bin(payload, RawRow::of(row, row.len()).as_bytes()?).ok()
}

/// The bytes of each row of a payload.
type StoredRowList<'a> = smallvec::SmallVec<[&'a [u8]; 16]>;

/// The names of the columns, and the bytes of each row.
fn open(mut payload: &[u8]) -> Option<(ColumnNames<'_>, StoredRowList<'_>)> {
    let mut names = ColumnNames::new();
    for _ in 0..rmp::decode::read_array_len(&mut payload).ok()? {
        let name;
        (name, payload) = match payload.strip_prefix(&[Marker::Null.to_u8()]) {
            Some(rest) => (None, rest),
            None => rmp::decode::read_str_from_slice(payload).map(|(name, rest)| (Some(name), rest)).ok()?,
        };
        names.push(name);
    }
    let mut rows = StoredRowList::new();
    while !payload.is_empty() {
        let length = rmp::decode::read_bin_len(&mut payload).ok()?;
        rows.push(payload.split_off(..length as usize)?);
    }
    Some((names, rows))
}

/// The rows of a payload, as a connection would hand them out.
pub(super) fn revive<DB: Backend>(payload: &[u8]) -> Option<Vec<ReplayedRow<DB>>> {
    let (names, rows) = open(payload)?;
    let names: Arc<[Option<String>]> = names.iter().map(|name| name.map(String::from)).collect();
    rows.into_iter().map(|row| ReplayedRow::new(row, names.clone())).collect()
}
