//! Keeping a cursor's gaps few. No I/O happens here.
//!
//! A gap closes when its row is committed. A gap left by a rollback would stay forever, and every read would have to
//! scan past the rows of a large open transaction. A *sweep* solves both. It lists the rows in the gaps under
//! `READ UNCOMMITTED`, drops the ids that have no row, and keeps only the first id of a transaction that has many rows.

use std::ops::RangeInclusive;

use crate::dialect::cursor::Gap;

/// Past this many rows of a table in one read or in one open transaction, the whole table expires.
pub(super) const MOST_ROWS: u64 = 1000;

/// An id that has no row is given up only after this long. A writer takes its id a moment before it inserts the row.
const GRACE_SECONDS: u64 = 5;

/// A set of ids, as sorted ranges that do not overlap.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Ids(Vec<RangeInclusive<u64>>);

impl Ids {
    /// `id` must be greater than every id in the set.
    pub(super) fn push(&mut self, id: u64) {
        match self.0.last_mut().filter(|run| run.end() + 1 == id) {
            Some(run) => *run = *run.start()..=id,
            None => self.0.push(id..=id),
        }
    }

    /// No two of `parts` may share an id.
    pub(super) fn union<'a>(parts: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut runs = Vec::from_iter(parts.into_iter().flat_map(|part| part.0.iter().cloned()));
        runs.sort_unstable_by_key(|run| *run.start());
        Self(runs)
    }

    pub(super) fn count(&self) -> u64 {
        self.0.iter().map(|run| run.end() - run.start() + 1).sum()
    }

    pub(super) fn contains(&self, id: u64) -> bool {
        self.0.get(self.0.partition_point(|run| *run.end() < id)).is_some_and(|run| run.contains(&id))
    }

    pub(super) fn runs(&self) -> impl Iterator<Item = RangeInclusive<u64>> {
        self.0.iter().cloned()
    }
}

/// What is left of `gaps` without `ids`.
pub(super) fn without(gaps: impl IntoIterator<Item = Gap>, ids: &Ids) -> Vec<Gap> {
    let mut left = Vec::new();
    for gap in gaps {
        let mut first = gap.first;
        let from_here = &ids.0[ids.0.partition_point(|run| *run.end() < gap.first)..];
        for run in from_here.iter().take_while(|run| *run.start() <= gap.last) {
            left.extend((first < *run.start()).then(|| Gap { first, last: run.start() - 1, ..gap }));
            first = run.end() + 1;
        }
        left.extend((first <= gap.last).then_some(Gap { first, ..gap }));
    }
    left
}

/// Whether `gap` lies before all the rows that its reader has seen. It is most likely what trims have left.
pub(super) fn is_leading(gap: &Gap) -> bool {
    gap.first == 1
}

pub(super) fn is_sweep_due(gaps: &[Gap], now: u64) -> bool {
    let stepped_over: u64 = gaps.iter().filter(|gap| !is_leading(gap)).map(Gap::width).sum();
    stepped_over > 2 * MOST_ROWS || gaps.iter().any(|gap| now.abs_diff(gap.since) >= 2 * GRACE_SECONDS)
}

/// The gaps that are left after a sweep.
///
/// `before` are the gaps that were swept, and `written` are the rows found in them, grouped by writer and table. Each
/// group belongs to one transaction, since all of its ids were taken while its first row was uncommitted. So a group
/// commits together, and a rollback that removes its first row removes them all. `after` are the gaps that remained
/// after a later read.
pub(super) fn swept(before: &[Gap], written: &[Ids], after: Vec<Gap>, now: u64) -> Vec<Gap> {
    let is_aged = |gap: &Gap| now.saturating_sub(gap.since) >= GRACE_SECONDS;
    let unused = without(before.iter().copied().filter(is_aged), &Ids::union(written));
    let mut gaps = without(after, &Ids(unused.iter().map(|gap| gap.first..=gap.last).collect()));
    for group in written {
        let Some(first) = group.0.first().map(|run| *run.start()) else { continue };
        let is_large =
            group.count() > MOST_ROWS || gaps.iter().any(|gap| gap.is_whole_table && group.contains(gap.first));
        if is_large && gaps.iter().any(|gap| (gap.first..=gap.last).contains(&first)) {
            gaps = without(gaps, group);
            let place = gaps.partition_point(|gap| gap.first < first);
            gaps.insert(place, Gap { is_whole_table: true, ..Gap::new(first, first, now) });
        }
    }
    // A time that is still to come means that the clock has been set back.
    gaps.iter_mut().filter(|gap| is_aged(gap) || gap.since > now).for_each(|gap| gap.since = now);
    gaps
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 100;

    fn ids(runs: impl IntoIterator<Item = RangeInclusive<u64>>) -> Ids {
        let mut ids = Ids::default();
        runs.into_iter().flatten().for_each(|id| ids.push(id));
        ids
    }

    fn whole_table(id: u64) -> Gap {
        Gap { is_whole_table: true, ..Gap::new(id, id, NOW) }
    }

    #[test]
    fn taking_ids_out_of_gaps_leaves_just_the_others() {
        let mut random = fastrand::Rng::with_seed(25);
        for _ in 0..500 {
            let [open, seen] = [(); 2].map(|()| ids((0..40).filter(|_| random.u8(..3) > 0).map(|id| id..=id)));
            let left = without(open.runs().map(|run| Gap::new(*run.start(), *run.end(), 0)), &seen);
            let expected = Vec::from_iter(open.runs().flatten().filter(|id| !seen.contains(*id)));
            assert_eq!(Vec::from_iter(left.iter().flat_map(|gap| gap.first..=gap.last)), expected);
        }
    }

    #[test]
    fn a_sweep_gives_up_an_id_only_if_it_has_had_no_row_for_a_while() {
        let before = [Gap::new(2, 4, NOW - GRACE_SECONDS), Gap::new(8, 9, NOW - 1)];
        let left = swept(&before, &[ids([3..=3])], before.into(), NOW);
        assert_eq!(left, [Gap::new(3, 3, NOW), before[1]]);
    }

    #[test]
    fn a_large_transaction_is_waited_for_by_its_first_row_and_takes_in_its_later_ones() {
        let before = [Gap::new(10, 3000, NOW)];
        let left = swept(&before, &[ids([10..=99, 101..=3000]), ids([100..=100])], before.into(), NOW);
        assert_eq!(left, [whole_table(10), Gap::new(100, 100, NOW)]);

        let before = [whole_table(10), Gap::new(4000, 4001, NOW)];
        assert_eq!(swept(&before, &[ids([10..=10, 4000..=4001])], before.into(), NOW), [whole_table(10)]);
        assert_eq!(swept(&before, &[ids([10..=10, 4000..=4001])], Vec::new(), NOW), []);
    }
}
