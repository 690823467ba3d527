//! Generations and marks: random values that an entry is valid under.
//!
//! They are read in the same exchange as the entry, and the entry carries their digest. Deleting one
//! ends every entry that was loaded under it, and so does its eviction or a restart of its server.
//! That last part also defeats a fill whose CAS number a restarted memcached has handed out again.

use smallvec::SmallVec;
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::want::Want;
use super::{Entries, Family, LONGEST_TTL};
use crate::clock::jitter;
use crate::store::{Command, Key, Reply, When};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stamp {
    Known(u64),
    /// A mark is missing, so no entry is valid.
    Incomplete,
    Unreadable,
}

struct Mark {
    key: Key,
    missing: bool,
}

/// The marks of entries that share all of theirs.
struct Group<'a> {
    owner: Option<&'a Family>,
    marks: SmallVec<[usize; 2]>,
    stamp: Stamp,
}

#[derive(Default)]
pub(super) struct Stamps<'a> {
    marks: SmallVec<[Mark; 2]>,
    groups: SmallVec<[Group<'a>; 1]>,
}

/// Searching more marks for a repeat would cost more than asking twice.
const SEARCHED: usize = 16;

impl<'a> Stamps<'a> {
    /// The number of the group that governs this entry.
    pub(super) fn group(&mut self, entries: &Entries, want: &Want<'a>) -> usize {
        let (key, own_marks) = (&want.lookup.key, &want.lookup.marks);
        let fits = |group: &Group<'_>| {
            group.owner.is_some_and(|owner| std::ptr::eq(owner, want.family))
                && self.marks[group.marks[0]].key.shard == key.shard
        };
        if own_marks.is_empty()
            && let Some(found) = self.groups.iter().rposition(fits)
        {
            return found;
        }
        let keys = entries.generations(want.family, key).into_iter().chain(own_marks.iter().cloned());
        let marks = keys.map(|key| self.mark(key)).collect();
        let owner = own_marks.is_empty().then_some(want.family);
        self.groups.push(Group { owner, marks, stamp: Stamp::Incomplete });
        self.groups.len() - 1
    }

    fn mark(&mut self, key: Key) -> usize {
        self.marks.iter().take(SEARCHED).position(|mark| mark.key == key).unwrap_or_else(|| {
            self.marks.push(Mark { key, missing: false });
            self.marks.len() - 1
        })
    }

    pub(super) fn len(&self) -> usize {
        self.marks.len()
    }

    pub(super) fn create_missing(&self, commands: &mut Vec<Command>) {
        for mark in self.marks.iter().filter(|mark| mark.missing) {
            let value = Uuid::new_v4().into_bytes().to_vec().into();
            // Values with any TTL may come to depend on it. Those that are made together must not end together.
            let ttl = jitter(LONGEST_TTL, 0.5);
            commands.push(Command::put_once(mark.key.clone(), value, ttl, When::Absent));
        }
    }

    pub(super) fn ask(&self, commands: &mut Vec<Command>) {
        commands.extend(self.marks.iter().map(|mark| Command::get(mark.key.clone())));
    }

    pub(super) fn learn(&mut self, replies: &[Reply]) {
        for (mark, reply) in self.marks.iter_mut().zip(replies) {
            mark.missing = matches!(reply, Reply::Missing);
        }
        for group in &mut self.groups {
            let fold = |stamp, mark: &usize| match (stamp, &replies[*mark]) {
                (Stamp::Known(digest), Reply::Found(item)) => Stamp::Known(xxh3_64_with_seed(&item.value, digest) | 1),
                (Stamp::Known(_), Reply::Missing) => Stamp::Incomplete,
                (other, Reply::Found(_) | Reply::Missing) => other,
                _ => Stamp::Unreadable,
            };
            group.stamp = group.marks.iter().fold(Stamp::Known(0), fold);
        }
    }

    /// What an entry must carry. A side entry is tied to the data version of its main entry too.
    pub(super) fn of(&self, group: usize, beside: Option<Uuid>) -> Stamp {
        match (self.groups[group].stamp, beside) {
            (Stamp::Known(digest), Some(version)) => Stamp::Known(xxh3_64_with_seed(version.as_bytes(), digest) | 1),
            (stamp, _) => stamp,
        }
    }
}
