//! A reader's position in a change log.

use std::cmp::Reverse;

/// The changes that a reader has seen: all those numbered below `end`, except the `gaps`. The numbers are transaction
/// ids on PostgreSQL, and the ids of log rows elsewhere.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct LogCursor {
    /// Identifies the log. Cursors with different values here cannot be compared. On PostgreSQL it also changes after a
    /// crash or a new installation.
    pub(crate) log: u64,
    /// Increases about once a minute, which is how often old rows are trimmed from the log. Always zero on SQLite.
    pub(super) epoch: u64,
    /// On MySQL and SQLite, when the last row seen was written, in milliseconds. A restored database reuses ids, and
    /// this time distinguishes a new row from the one that had its id before.
    pub(super) last_written: u64,
    pub(super) end: u64,
    /// Sorted, and not overlapping.
    pub(super) gaps: Vec<Gap>,
}

/// A range of numbers whose changes were not committed when the reader passed them, and may still be committed later.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Gap {
    pub(super) first: u64,
    pub(super) last: u64,
    /// On MySQL, the server's time in seconds at which the gap was found, or found still open.
    pub(super) since: u64,
    /// The gap is the first row of many that one open transaction wrote for one table. The other rows are not tracked,
    /// so the whole table expires when this one is committed.
    pub(super) is_whole_table: bool,
}

impl Gap {
    pub(super) fn new(first: u64, last: u64, since: u64) -> Self {
        Self { first, last, since, is_whole_table: false }
    }

    pub(super) fn width(&self) -> u64 {
        self.last - self.first + 1
    }
}

impl LogCursor {
    /// Whether it has seen changes of the same log that `other` has not, or stands in a later epoch.
    pub(crate) fn is_ahead_of(&self, other: &Self) -> bool {
        let progress = |cursor: &Self| (cursor.end, Reverse(cursor.unseen()), cursor.epoch);
        self.log == other.log && progress(self) > progress(other)
    }

    pub(crate) fn end(&self) -> u64 {
        self.end
    }

    /// Whether this cursor has seen every change that any cursor with the given `end` had seen. A greater `end` implies
    /// that, since it comes from a later snapshot.
    pub(crate) fn is_past(&self, end: u64) -> bool {
        self.end > end || (self.end == end && self.gaps.is_empty())
    }

    fn unseen(&self) -> u64 {
        self.gaps.iter().map(Gap::width).sum()
    }

    /// Its stored form.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let gaps =
            self.gaps.iter().flat_map(|gap| [gap.first, gap.last, gap.since * 2 + u64::from(gap.is_whole_table)]);
        [self.log, self.epoch, self.last_written, self.end].into_iter().chain(gaps).flat_map(u64::to_be_bytes).collect()
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (numbers, []) = bytes.as_chunks() else { return None };
        let numbers = Vec::from_iter(numbers.iter().copied().map(u64::from_be_bytes));
        let (&[log, epoch, last_written, end], gaps) = numbers.split_first_chunk()?;
        let (gaps, []) = gaps.as_chunks() else { return None };
        let gap =
            |&[first, last, state]: &[u64; 3]| Gap { first, last, since: state / 2, is_whole_table: state % 2 == 1 };
        let gaps = Vec::from_iter(gaps.iter().map(gap));
        let is_sound = i64::try_from(end).is_ok()
            && gaps.iter().all(|gap| gap.first <= gap.last && gap.last < end)
            && gaps.is_sorted_by(|one, next| one.last < next.first);
        is_sound.then_some(Self { log, epoch, last_written, end, gaps })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cursor(end: u64, gaps: &[(u64, u64)]) -> LogCursor {
        let gaps = gaps.iter().map(|(first, last)| Gap::new(*first, *last, 7)).collect();
        LogCursor { log: 1, epoch: 2, last_written: 3, end, gaps }
    }

    #[test]
    fn a_cursor_is_ahead_by_its_end_and_then_by_what_it_has_seen_of_its_gaps() {
        let in_order = [cursor(5, &[(1, 3)]), cursor(5, &[(1, 1), (3, 3)]), cursor(9, &[(3, 7)]), cursor(9, &[])];
        for (at, one) in in_order.iter().enumerate() {
            assert_eq!(in_order.iter().filter(|other| one.is_ahead_of(other)).count(), at);
            assert_eq!(LogCursor::from_bytes(&one.to_bytes()).as_ref(), Some(one));
        }
        assert!(!LogCursor { log: 2, ..cursor(99, &[]) }.is_ahead_of(&in_order[0]));
    }

    #[test]
    fn the_stored_form_is_fixed_and_an_unsound_one_is_refused() {
        let stored = [1, 2, 3, 9, 3, 7, 14].map(u64::to_be_bytes).concat();
        assert_eq!(cursor(9, &[(3, 7)]).to_bytes(), stored);
        let unsound = [cursor(9, &[(3, 2)]), cursor(9, &[(3, 9)]), cursor(9, &[(3, 5), (5, 6)]), cursor(u64::MAX, &[])];
        for bytes in unsound.iter().map(LogCursor::to_bytes).chain([vec![0; 31], vec![0; 40]]) {
            assert_eq!(LogCursor::from_bytes(&bytes), None);
        }
    }
}
