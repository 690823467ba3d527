//! Following a statement's joins to the rows that it depends on. No I/O happens here.
//!
//! An entry's marks must be read before its data is. So the key values that a join leads to are found first, by
//! *probes*: small cached queries, each valid under the marks of the rows that it reads. The statement's entry depends
//! on the marks of all its probes, and on the random version of each probe's result.
//!
//! Suppose that a write changes what a join leads to, after the probe has run and before the statement is loaded. The
//! entry is then stored under the wrong marks. But that write has also expired the probe, whose next result has a new
//! version, so the entry is never served.

use std::collections::BTreeSet;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::marks::{Bound, Locator, Mark, fits};
use super::probe::{Found, ProbeBuffer};
use super::shape::Shape;
use crate::entry::Lookup;
use crate::key::{Value, Values, spell};

/// How far one probe has got.
#[derive(Clone)]
enum State {
    /// The probe has not been read yet. The fields matter only if it is pinned by its own result (see
    /// `is_pinned_by_own_result`). `guess` is the row that it is expected to find. `has_guessed` is set once the guess
    /// has been taken from a read in this fetch, which happens at most once.
    Waiting {
        guess: Option<Values>,
        has_guessed: bool,
    },
    /// The probe's rows cannot be narrowed to key values, so neither can the rows that they join to.
    Unpinned,
    Settled {
        found: Found,
        marks: Vec<Mark>,
    },
}

/// One read of a probe's entry.
pub(super) struct ProbeRead {
    place: usize,
    pub(super) lookups: [(usize, Lookup); 1],
    pub(super) buffer: ProbeBuffer,
    marks: Vec<Mark>,
}

/// The probes of one fetch.
#[derive(Clone, Default)]
pub(super) struct Joins {
    states: Vec<State>,
    /// The statement's bound values, as the server is given them.
    typed_values: Vec<Value>,
}

impl Joins {
    /// `last` is what each probe found in the last fetch of this statement, where that is known.
    pub(super) fn new(shape: &Shape, typed_values: Vec<Value>, last: &[Option<Found>]) -> Self {
        let waiting = |place: usize| {
            let rows = last.get(place).and_then(|found| found.as_ref()?.rows.as_deref());
            State::Waiting {
                guess: only_row(rows).filter(|_| is_pinned_by_own_result(shape, place)).cloned(),
                has_guessed: false,
            }
        };
        Self { states: (0..shape.probes.len()).map(waiting).collect(), typed_values }
    }

    pub(super) fn found(&self, place: usize) -> Option<&Found> {
        if let State::Settled { found, .. } = self.states.get(place)? { Some(found) } else { None }
    }

    fn rows(&self, place: usize) -> Option<&[Values]> {
        self.found(place)?.rows.as_deref()
    }

    /// The reads of the waiting probes that depend on no other waiting probe. Empty when all probes are done.
    pub(super) fn next_reads(&mut self, bound: &Bound, locator: Locator<'_>) -> Vec<ProbeRead> {
        let mut reads = Vec::new();
        for (place, probe) in locator.shape.probes.iter().enumerate() {
            let is_waiting = |place: usize| matches!(self.states.get(place), Some(State::Waiting { .. }));
            if !is_waiting(place) || probe.pin.probes().any(|source| source != place && is_waiting(source)) {
                continue;
            }
            match self.read_of(place, bound, locator) {
                Some(read) => reads.push(read),
                None => self.states[place] = State::Unpinned,
            }
        }
        reads
    }

    fn read_of(&self, place: usize, bound: &Bound, locator: Locator<'_>) -> Option<ProbeRead> {
        let probe = &locator.shape.probes[place];
        let State::Waiting { guess, .. } = &self.states[place] else { return None };
        let values: Vec<_> =
            probe.rows.binds.iter().map(|bind| self.typed_values.get(*bind).cloned()).collect::<Option<_>>()?;
        let mut spelled = spell(&values).to_vec();
        let mut marks = if is_pinned_by_own_result(locator.shape, place) {
            let guessed = bound.marks_of([&probe.pin].into_iter(), &|_| Some(guess.as_slice()));
            // A key with a NULL has no mark.
            let guessed = guessed.filter(|marks| !marks.is_empty());
            spelled.extend(guessed.iter().flatten().flat_map(|mark| [b';'].into_iter().chain(spell(&mark.values))));
            guessed.unwrap_or_else(|| vec![Mark::of_table(probe.table_mark)])
        } else {
            bound.marks_of([&probe.pin].into_iter(), &|source| self.rows(source))?
        };
        let sources = BTreeSet::from_iter(probe.pin.probes().filter(|source| *source != place));
        let seed = self.add_dependencies(sources, &mut marks);
        let buffer = ProbeBuffer::new(&probe.columns, &probe.rows.sql, values);
        let lookup = fits(&buffer.sql, &spelled).then(|| locator.lookup(&buffer.sql, &spelled, &marks, seed))?;
        Some(ProbeRead { place, lookups: [(0, lookup)], buffer, marks })
    }

    /// Records what a probe has found. Returns true if that settles the probe, so that the fetch now depends on this
    /// read, and false if the probe must be read again under another mark.
    pub(super) fn take(&mut self, shape: &Shape, read: &ProbeRead, found: Found) -> bool {
        let ProbeRead { place, marks, .. } = read;
        if let State::Waiting { guess, has_guessed } = &mut self.states[*place]
            && is_pinned_by_own_result(shape, *place)
        {
            // A result that was read under the whole table's mark is always valid, but a single row is first tried
            // again under its own, narrower mark. A result that was read under a guessed row's mark is valid only if it
            // is that row.
            let only = only_row(found.rows.as_deref());
            let is_for_table = marks.iter().any(|mark| mark.keyspace.name.columns.is_empty());
            if is_for_table && only.is_some() && !*has_guessed {
                (*guess, *has_guessed) = (only.cloned(), true);
                return false;
            }
            let key = |row: &Values| row.get(..shape.probes[*place].pin.columns.len()).map(Values::from);
            if !is_for_table && only.and_then(key) != guess.as_ref().and_then(key) {
                *guess = None;
                return false;
            }
        }
        self.states[*place] = State::Settled { found, marks: marks.clone() };
        true
    }

    /// Adds the marks of the probes at `places` to `marks`. Returns a hash of those probes' versions, or zero if there
    /// are none.
    fn add_dependencies(&self, places: impl IntoIterator<Item = usize>, marks: &mut Vec<Mark>) -> u64 {
        let mut seed = 0;
        for place in places {
            if let State::Settled { found, marks: of_probe } = &self.states[place] {
                seed = xxh3_64_with_seed(&found.version.to_le_bytes(), seed);
                of_probe.iter().for_each(|mark| mark.clone().add_to(marks));
            }
        }
        seed
    }

    /// The marks of the statement's entry, and the seed of its digest. A table whose pin needs an unsettled probe gets
    /// the whole table's mark.
    pub(super) fn dependencies(&self, bound: &Bound, shape: &Shape) -> (Vec<Mark>, u64) {
        let mut marks = bound.marks(shape, &|place| self.rows(place));
        let seed = self.add_dependencies(0..self.states.len(), &mut marks);
        (marks, seed)
    }

    /// Settles each probe with its result in `last`, without reading it, and returns the reads that would confirm those
    /// results. `None` if `last` lacks a result that is needed.
    pub(super) fn assume(
        &mut self,
        last: &[Option<Found>],
        bound: &Bound,
        locator: Locator<'_>,
    ) -> Option<Vec<ProbeRead>> {
        let mut all = Vec::new();
        loop {
            let reads = self.next_reads(bound, locator);
            if reads.is_empty() {
                return Some(all);
            }
            for read in reads {
                let found = last.get(read.place)?.clone()?;
                all.extend(self.take(locator.shape, &read, found).then_some(read));
            }
        }
    }

    /// Whether `read`, which [`assume`](Self::assume) has asked for, has found what was assumed.
    pub(super) fn is_confirmed_by(&self, read: &ProbeRead) -> bool {
        read.buffer.found.as_ref() == self.found(read.place)
    }

    /// Serializes what the probes have found, as a hint for the next fetch. [`read_hint`] parses it.
    pub(super) fn hint(&self) -> Vec<u8> {
        let mut hint = Vec::new();
        for place in 0..self.states.len() {
            let mut payload = Vec::new();
            self.found(place).inspect(|found| found.write(&mut payload));
            hint.extend((payload.len() as u32).to_le_bytes());
            hint.extend(payload);
        }
        hint
    }
}

pub(super) fn read_hint(mut hint: &[u8]) -> Vec<Option<Found>> {
    std::iter::from_fn(|| {
        let length = u32::from_le_bytes(*hint.split_off(..4)?.first_chunk()?);
        Some(Found::read(hint.split_off(..length as usize)?))
    })
    .collect()
}

/// Whether the probe finds its row through a unique index on a function, such as `lower(email)`. Such an index has no
/// marks. So the probe is read under the mark of the row that it is expected to find, or else under that of the whole
/// table.
fn is_pinned_by_own_result(shape: &Shape, place: usize) -> bool {
    shape.probes[place].pin.probes().any(|source| source == place)
}

fn only_row(rows: Option<&[Values]>) -> Option<&Values> {
    if let [only] = rows? { Some(only) } else { None }
}
