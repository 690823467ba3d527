//! From a statement's shape and its bound values to its entry, and the marks that the entry is valid under.

use xxhash_rust::xxh3::xxh3_128;

use super::analysis::{Operand, Pin};
use super::refusal::Refusal;
use super::shape::Shape;
use super::statement::Statement;
use crate::database::Backend;
use crate::entry::{Entries, Keyspace, LONGEST_SPELLING, Lookup, Scope};
use crate::io_mode::IoMode;
use crate::key::{Spelling, Value, Values};

/// A query depends on at most this many values of one table. Past that, it depends on the whole table.
const MOST_MARKS: usize = 100;

/// A value in the store that writes delete: one of a key's values, or with no values, a whole table's.
#[derive(Clone)]
pub(super) struct Mark {
    pub(super) keyspace: &'static Keyspace,
    pub(super) values: Values,
}

/// A statement that is safe to cache, with its values.
pub(super) struct Bound {
    pub(super) marks: Vec<Mark>,
    /// The bound values, exactly.
    pub(super) spelled_binds: Vec<u8>,
}

impl Bound {
    pub(super) fn of<DB: Backend>(statement: &Statement<DB>, shape: &Shape, io_mode: IoMode) -> Result<Self, Refusal> {
        let unfit = || Refusal::Unsupported("a bound value");
        let values = statement.values().map_err(|_| unfit())?;
        let mut spelled_binds = Vec::with_capacity(64);
        if !statement.spell_binds(&values, io_mode, &mut spelled_binds).is_ok_and(|is_spelled| is_spelled) {
            return Err(unfit());
        }
        if HEADER_BYTES + statement.text.sql.len() + spelled_binds.len() > LONGEST_SPELLING {
            return Err(Refusal::TooLong);
        }
        let inexact = statement.inexact_binds().map_err(|_| unfit())?;
        let exact_bind = |position: usize| values.get(position).filter(|_| !inexact.contains(&position));
        let mut marks = Vec::with_capacity(shape.tables.len());
        for table in &shape.tables {
            let first = marks.len();
            let mut reads = shape.reads.iter().filter(|read| std::ptr::eq(read.table, *table));
            let is_pinned = reads.all(|read| {
                let add = |pin| add_marks(pin, exact_bind, first + MOST_MARKS, &mut marks).is_some();
                read.pins.as_ref().is_some_and(|pins| pins.iter().all(add))
            });
            if !is_pinned {
                marks.truncate(first);
                marks.push(Mark { keyspace: &table.table_mark, values: Values::new() });
            }
        }
        Ok(Self { marks, spelled_binds })
    }

    /// The entry's key is a hash. Its spelling is the whole statement, so a collision cannot give a wrong answer.
    pub(super) fn lookup(&self, sql: &str, shape: &Shape, entries: &Entries, scope: Scope) -> Lookup {
        let mut spelling = Spelling::with_capacity(HEADER_BYTES + sql.len() + self.spelled_binds.len());
        spelling.extend_from_slice(&shape.columns_hash.to_le_bytes());
        spelling.extend_from_slice(&(sql.len() as u32).to_le_bytes());
        spelling.extend_from_slice(sql.as_bytes());
        spelling.extend_from_slice(&self.spelled_binds);
        let hash = xxh3_128(&spelling);
        let key = entries.locator(shape.keyspace).key(&[Value::Int((hash >> 64) as i64), Value::Int(hash as i64)]);

        let mut generations = Vec::with_capacity(3 * self.marks.len());
        for mark in &self.marks {
            entries.add_mark(mark.keyspace, &mark.values, &mut generations);
        }
        Lookup { values: Values::new(), key, spelling, generations: generations.into(), scope }
    }
}

/// What a spelling has before the SQL: the hash of the columns, and the SQL's length.
const HEADER_BYTES: usize = 12;

/// Adds a mark for each combination of the pin's values. `None` if `marks` would come to more than `most`, or if the
/// database may call one of the values equal to a value with another key.
fn add_marks<'a>(
    pin: &Pin,
    exact_bind: impl Fn(usize) -> Option<&'a Value>,
    most: usize,
    marks: &mut Vec<Mark>,
) -> Option<()> {
    let mut combinations = vec![Values::new()];
    for (equality, operands) in &pin.columns {
        let mut values = Vec::with_capacity(operands.len());
        for operand in operands.iter() {
            match operand {
                Operand::Literal(value) => values.push(value.clone()),
                Operand::Bound(position) => values.push(exact_bind(*position)?.clone()),
                Operand::Elements(position) => values.extend(exact_bind(*position)?.elements()?),
            }
        }
        // No row equals NULL.
        values.retain(|value| !value.is_null());
        if !values.iter().all(|value| equality.follows_fold_of(value))
            || marks.len() + combinations.len() * values.len() > most
        {
            return None;
        }
        let extend = |start: &Values, value: &Value| start.iter().chain([value]).cloned().collect();
        combinations = combinations.iter().flat_map(|start| values.iter().map(|value| extend(start, value))).collect();
    }
    for values in combinations {
        if !marks.iter().any(|mark| std::ptr::eq(mark.keyspace, pin.marks) && mark.values == values) {
            marks.push(Mark { keyspace: pin.marks, values });
        }
    }
    Some(())
}
