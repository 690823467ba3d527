//! What a leading relay leaves in a shared store after each pass, and its stored form.

use std::collections::VecDeque;

use crate::dialect::LogCursor;
use crate::entry::{Expired, KeyHash};

/// A bulletin carries the keys of this many recent bulletins, for readers that have missed some. It drops the oldest
/// while it holds more than `MOST_KEYS` keys.
const MOST_RECENT: usize = 8;
const MOST_KEYS: usize = 16_384;

/// Stored in place of the number of keys when any entry may have expired.
const ANYTHING: u32 = u32::MAX;

/// What a process knows of its database's catalog, as two hashes. Both are zero if it vouches for nothing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct CatalogDigest {
    /// Of what its last check has read.
    pub(crate) stamp: u64,
    /// Of what its last inspection has found, which is more than a check reads.
    pub(crate) findings: u64,
}

/// One of a numbered series, which together name every key that their publisher has expired.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Bulletin {
    /// Random, and the same for one series.
    pub(super) series: u64,
    pub(super) number: u64,
    /// The publisher's, if its last check is recent.
    pub(super) catalog: CatalogDigest,
    /// The changes before this cursor have been expired in the stores.
    pub(super) cursor: LogCursor,
    /// The expired keys of the most recent bulletins, oldest first. The last item is this bulletin's own.
    pub(super) recent: VecDeque<Expired>,
}

fn key_count(expired: &Expired) -> usize {
    if let Expired::Keys(keys) = expired { keys.len() } else { 0 }
}

impl Bulletin {
    pub(super) fn add(&mut self, expired: Expired) {
        self.number += 1;
        self.recent.push_back(expired);
        while self.recent.len() > MOST_RECENT || self.recent.iter().map(key_count).sum::<usize>() > MOST_KEYS {
            self.recent.pop_front();
        }
    }

    /// What has been expired since the bulletin with `number`. `None` if this one does not reach back so far.
    pub(super) fn since(&self, number: u64) -> Option<impl Iterator<Item = &Expired>> {
        let missed = usize::try_from(self.number.checked_sub(number)?).ok()?;
        Some(self.recent.range(self.recent.len().checked_sub(missed)?..))
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let cursor = self.cursor.to_bytes();
        let mut bytes =
            [self.series, self.number, self.catalog.stamp, self.catalog.findings].map(u64::to_be_bytes).concat();
        bytes.extend((cursor.len() as u32).to_be_bytes());
        bytes.extend(cursor);
        for expired in &self.recent {
            let Expired::Keys(keys) = expired else {
                bytes.extend(ANYTHING.to_be_bytes());
                continue;
            };
            bytes.extend((keys.len() as u32).to_be_bytes());
            bytes.extend(keys.iter().flat_map(|key| key.0.to_be_bytes()));
        }
        bytes
    }

    pub(super) fn from_bytes(mut bytes: &[u8]) -> Option<Self> {
        let take_count = |bytes: &mut &[u8]| Some(u32::from_be_bytes(bytes.split_off(..4)?.try_into().ok()?));
        let &[series, number, stamp, findings] = bytes.split_off(..32)?.as_chunks().0 else { return None };
        let [series, number, stamp, findings] = [series, number, stamp, findings].map(u64::from_be_bytes);
        let length = take_count(&mut bytes)?;
        let cursor = LogCursor::from_bytes(bytes.split_off(..length as usize)?)?;
        let mut recent = VecDeque::new();
        while !bytes.is_empty() {
            recent.push_back(match take_count(&mut bytes)? {
                ANYTHING => Expired::Anything,
                count => {
                    let (keys, _) = bytes.split_off(..(count as usize).checked_mul(4)?)?.as_chunks();
                    Expired::Keys(keys.iter().map(|key| KeyHash(u32::from_be_bytes(*key))).collect())
                }
            });
        }
        (number < u64::MAX / 2).then_some(Self {
            series,
            number,
            catalog: CatalogDigest { stamp, findings },
            cursor,
            recent,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bulletin(all: impl IntoIterator<Item = Expired>) -> Bulletin {
        let catalog = CatalogDigest { stamp: 9, findings: 11 };
        let mut bulletin = Bulletin { series: 7, number: 0, catalog, cursor: LogCursor::default(), recent: [].into() };
        all.into_iter().for_each(|expired| bulletin.add(expired));
        bulletin
    }

    #[test]
    fn the_stored_form_is_fixed_and_a_cut_one_does_not_crash_its_reader() {
        let bulletin = bulletin([Expired::Keys(vec![KeyHash(5)]), Expired::Anything]);
        let head = [7, 2, 9, 11].map(u64::to_be_bytes).concat();
        let stored = [&head[..], &[0, 0, 0, 32], &[0; 32], &[0, 0, 0, 1, 0, 0, 0, 5], &[255; 4]].concat();
        assert_eq!(bulletin.to_bytes(), stored);
        assert_eq!(Bulletin::from_bytes(&stored), Some(bulletin));
        assert_eq!((0..stored.len()).filter_map(|length| Bulletin::from_bytes(&stored[..length])).count(), 2);
    }

    #[test]
    fn a_reader_gets_just_what_it_has_missed_or_learns_that_it_cannot() {
        let keys = |number| Expired::Keys(vec![KeyHash(number)]);
        let bulletin = bulletin((1..=20).map(keys));
        let since = |number| bulletin.since(number).map(|missed| Vec::from_iter(missed.cloned()));
        assert_eq!([since(18), since(20)], [Some(vec![keys(19), keys(20)]), Some(Vec::new())]);
        assert_eq!([since(11), since(21)], [None, None]);
    }
}
