//! Computes a statement's entry, and the marks that the entry is valid under, from the statement's shape, its bound
//! values and what its probes have found.

use std::time::Duration;

use xxhash_rust::xxh3::xxh3_128;

use super::analysis::{Operand, Origin, Pin};
use super::refusal::Refusal;
use super::shape::Shape;
use super::statement::Statement;
use crate::clock::millis;
use crate::database::Backend;
use crate::entry::{Entries, Keyspace, LONGEST_SPELLING, Lookup, Scope};
use crate::io_mode::IoMode;
use crate::key::{Spelling, Value, Values};

/// A query depends on at most this many marks in one table, where their values come from the statement itself. Past
/// that, it depends on the whole table.
const MOST_MARKS: usize = 100;

/// The limit on marks in one table where values come from a probe. It also limits the rows of a probe.
pub(super) const MOST_FOLLOWED: usize = 200;

/// The bytes of a query's spelling that come before the SQL: the hash of the columns, and the SQL's length.
const HEADER_BYTES: usize = 12;

/// Names a mark: a random value in the store that writes delete. It stands for the rows that have `values` in one key,
/// or for the whole table if `values` is empty.
#[derive(Clone)]
pub(super) struct Mark {
    pub(super) keyspace: &'static Keyspace,
    pub(super) values: Values,
}

impl Mark {
    pub(super) fn of_table(keyspace: &'static Keyspace) -> Self {
        Self { keyspace, values: Values::new() }
    }

    /// Adds this mark to `marks`, unless they already have it or the mark of its whole table.
    pub(super) fn add_to(self, marks: &mut Vec<Self>) {
        let covers = |known: &Self| match known.keyspace.name.columns.is_empty() {
            true => known.keyspace.name.table == self.keyspace.name.table,
            false => std::ptr::eq(known.keyspace, self.keyspace) && known.values == self.values,
        };
        if !marks.iter().any(covers) {
            marks.push(self);
        }
    }
}

/// The bound values of a statement that is safe to cache.
pub(super) struct Bound {
    /// In the form that keys are made from.
    values: Vec<Value>,
    /// As [`Backend::inexact_binds`].
    inexact: Vec<usize>,
    /// The values serialized exactly, which distinguishes the statement from any other with the same text.
    pub(super) spelled: Vec<u8>,
}

/// Given a probe's index, returns the rows that it has found. `None` if they are not known, or too many.
pub(super) type ProbedRows<'a> = &'a dyn Fn(usize) -> Option<&'a [Values]>;

impl Bound {
    pub(super) fn of<DB: Backend>(statement: &Statement<DB>, io_mode: IoMode) -> Result<Self, Refusal> {
        let unfit = || Refusal::Unsupported("a bound value");
        let values = statement.values().map_err(|_| unfit())?;
        let mut spelled = Vec::with_capacity(64);
        if !statement.spell_binds(&values, io_mode, &mut spelled).is_ok_and(|is_spelled| is_spelled) {
            return Err(unfit());
        }
        if !fits(&statement.text.sql, &spelled) {
            return Err(Refusal::TooLong);
        }
        Ok(Self { values, inexact: statement.inexact_binds().map_err(|_| unfit())?, spelled })
    }

    /// The marks of the statement's own tables.
    pub(super) fn marks(&self, shape: &Shape, probed: ProbedRows<'_>) -> Vec<Mark> {
        let mut marks = Vec::with_capacity(shape.tables.len());
        for table in &shape.tables {
            let reads = shape.reads.iter().filter(|read| std::ptr::eq(read.table, *table));
            let pins: Option<Vec<_>> = reads.map(|read| read.pins.as_ref()).collect();
            let pinned = pins.and_then(|pins| self.marks_of(pins.into_iter().flatten(), probed));
            marks.extend(pinned.unwrap_or_else(|| vec![Mark::of_table(&table.table_mark)]));
        }
        marks
    }

    /// The marks for `pins`, which all belong to one table: for each pin, one mark for each combination of its columns'
    /// values. `None` if that makes too many, or if the database may consider one of the values equal to a value that
    /// folds to another cache key.
    pub(super) fn marks_of<'p>(
        &self,
        pins: impl Iterator<Item = &'p Pin> + Clone,
        probed: ProbedRows<'_>,
    ) -> Option<Vec<Mark>> {
        let most = if pins.clone().flat_map(Pin::probes).next().is_some() { MOST_FOLLOWED } else { MOST_MARKS };
        let mut marks = Vec::new();
        for pin in pins {
            let mut combinations = vec![Values::new()];
            for (equality, origin) in &pin.columns {
                let mut values = self.values_at(origin, probed)?;
                // No row equals NULL.
                values.retain(|value| !value.is_null());
                if !values.iter().all(|value| equality.equal_values_share_key(value))
                    || marks.len() + combinations.len() * values.len() > most
                {
                    return None;
                }
                let extend = |start: &Values, value: &Value| start.iter().chain([value]).cloned().collect();
                combinations =
                    combinations.iter().flat_map(|start| values.iter().map(|value| extend(start, value))).collect();
            }
            combinations.into_iter().for_each(|values| Mark { keyspace: pin.marks, values }.add_to(&mut marks));
        }
        Some(marks)
    }

    fn values_at(&self, origin: &Origin, probed: ProbedRows<'_>) -> Option<Vec<Value>> {
        let exact = |position: &usize| self.values.get(*position).filter(|_| !self.inexact.contains(position));
        let mut values = Vec::new();
        match origin {
            Origin::Operands(operands) => {
                for operand in operands.iter() {
                    match operand {
                        Operand::Literal(value) => values.push(value.clone()),
                        Operand::Bound(position) => values.push(exact(position)?.clone()),
                        Operand::Elements(position) => values.extend(exact(position)?.elements()?),
                    }
                }
            }
            Origin::Probed { probe, column } => {
                for row in probed(*probe)? {
                    let value = row.get(*column)?;
                    values.extend((!values.contains(value)).then(|| value.clone()));
                }
            }
        }
        Some(values)
    }
}

/// Whether this SQL and these serialized bound values are short enough for an entry's spelling.
pub(super) fn fits(sql: &str, spelled_values: &[u8]) -> bool {
    HEADER_BYTES + sql.len() + spelled_values.len() <= LONGEST_SPELLING
}

/// Finds the entries of one shape: that of the statement, and those of its probes.
#[derive(Clone, Copy)]
pub(super) struct Locator<'a> {
    pub(super) shape: &'a Shape,
    pub(super) entries: &'a Entries,
    pub(super) scope: Scope,
}

impl Locator<'_> {
    /// The entry's key is a hash. Its spelling is the whole statement, so a collision cannot give a wrong answer.
    pub(super) fn lookup(self, sql: &str, spelled_values: &[u8], marks: &[Mark], seed: u64) -> Lookup {
        let Self { shape, entries, scope } = self;
        let mut spelling = Spelling::with_capacity(HEADER_BYTES + sql.len() + spelled_values.len());
        spelling.extend_from_slice(&shape.columns_hash.to_le_bytes());
        spelling.extend_from_slice(&(sql.len() as u32).to_le_bytes());
        spelling.extend_from_slice(sql.as_bytes());
        spelling.extend_from_slice(spelled_values);
        let hash = xxh3_128(&spelling);
        let key = entries.locator(shape.keyspace).key(&[Value::Int((hash >> 64) as i64), Value::Int(hash as i64)]);

        let mut generations = Vec::with_capacity(3 * marks.len());
        for mark in marks {
            entries.add_mark(mark.keyspace, &mark.values, &mut generations);
        }
        Lookup { values: Values::new(), key, spelling, generations: generations.into(), seed, scope }
    }
}

/// The clock is divided into periods of length `max_age`. An answer is served only during the period in which it was
/// requested, and so is never older than `max_age`.
pub(super) struct Period {
    pub(super) number: u64,
    pub(super) time_left: Duration,
}

impl Period {
    /// The period that contains the wall-clock time `now`. Each entry's periods are offset by a hash of its key, so
    /// that entries do not all miss together.
    pub(super) fn at(now: u64, max_age: Duration, lookup: &Lookup) -> Self {
        let length = u128::from(millis(max_age).max(1));
        let time = u128::from(now) + xxh3_128(lookup.key.text.as_bytes()) % length;
        Self { number: (time / length) as u64, time_left: Duration::from_millis((length - time % length) as u64) }
    }
}
