//! Following a statement's joins to the rows that it depends on. No I/O happens here.
//!
//! An entry's marks must be read before its data is. So the values that a join leads to are found first, by probes: small
//! cached queries, each under the marks of the rows that it reads. The statement's entry is then valid under all their
//! marks, and beside the very versions of the probes that it was loaded after. If a write moves a join between a probe and
//! the load, the entry is stored under the wrong marks; but that write has expired the probe, so the entry is never served.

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
    /// `guess` is for a probe that is its own source: the row that it is thought to find. It `has_guessed` once it has
    /// taken that from a read of its own, which it does only once.
    Waiting {
        guess: Option<Values>,
        has_guessed: bool,
    },
    /// Its rows are not pinned, and so neither are those that they lead to.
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
    /// `last` is what each probe found the last time, if that is known.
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

    /// The probes that can be read now. If there is none, all are done.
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

    /// Takes in what a probe has found. Returns whether that stands, and the fetch now depends on this read.
    pub(super) fn take(&mut self, shape: &Shape, read: &ProbeRead, found: Found) -> bool {
        let ProbeRead { place, marks, .. } = read;
        if let State::Waiting { guess, has_guessed } = &mut self.states[*place]
            && is_pinned_by_own_result(shape, *place)
        {
            // Read under its table's mark, any result stands. Under a guessed row's mark, it stands only if it is that row.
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

    /// Adds the marks of the probes at `places` to `marks`, and returns a hash of their versions. That is zero for none.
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

    /// The marks of the statement's entry, and its seed. A probe that has not been settled pins nothing.
    pub(super) fn dependencies(&self, bound: &Bound, shape: &Shape) -> (Vec<Mark>, u64) {
        let mut marks = bound.marks(shape, &|place| self.rows(place));
        let seed = self.add_dependencies(0..self.states.len(), &mut marks);
        (marks, seed)
    }

    /// Settles each probe as `last` says that it was, and returns the reads that would confirm that. `None` if `last`
    /// does not say enough.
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

    /// What the probes have found, for [`read_hint`].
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

/// Whether the probe finds its row through a unique index on a function, which has no marks. It is then read under the mark
/// of the row that it is thought to find, or else of the whole table.
fn is_pinned_by_own_result(shape: &Shape, place: usize) -> bool {
    shape.probes[place].pin.probes().any(|source| source == place)
}

fn only_row(rows: Option<&[Values]>) -> Option<&Values> {
    if let [only] = rows? { Some(only) } else { None }
}
