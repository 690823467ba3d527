//! Generations: random values in the store that an entry is valid under.
//!
//! Every entry has one for its namespace and one for its keyspace. A computed value also has one for each table,
//! record or group that it depends on; the stored format calls those *marks*.
//!
//! Generations are read in the same exchange as the entry, and the entry carries their digest. Deleting a generation
//! invalidates every entry that was loaded under it, and so does its eviction or a restart of its server. That matters
//! because a restarted memcached reuses CAS numbers: a fill from before the restart may succeed, but its digest no
//! longer matches.

use smallvec::SmallVec;
use uuid::{Uuid, Version};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::entry_read::EntryRead;
use super::keyspace::Keyspace;
use super::{Entries, LONGEST_TTL};
use crate::clock::jitter;
use crate::store::{Command, Key, Response, When};

/// A hash of the current values of all the generations of an entry. The entry is valid only if it carries this digest.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum GenerationDigest {
    /// A digest, which is never zero.
    Known(u64),
    /// A generation is missing or has not been read yet, so no entry is valid.
    Incomplete,
    /// The store failed to answer for one of the generations.
    Unreadable,
}

/// One generation that a read asks for.
struct Generation {
    key: Key,
    /// The last read of the store did not find this generation, so the next exchange creates it.
    is_missing: bool,
}

/// A set of generations, shared by the entries of a read that depend on exactly that set.
struct Group<'a> {
    /// Set if the group has only the namespace's and the keyspace's generations, and no seed. Other entries of this
    /// keyspace on the same shard can then share it.
    keyspace: Option<&'a Keyspace>,
    /// Positions in [`Generations::all`].
    members: SmallVec<[usize; 2]>,
    seed: u64,
    digest: GenerationDigest,
}

/// Names one [`Group`] of a read.
#[derive(Clone, Copy)]
pub(super) struct GroupId(usize);

/// The generations of all the entries of one read.
#[derive(Default)]
pub(super) struct Generations<'a> {
    all: SmallVec<[Generation; 2]>,
    groups: SmallVec<[Group<'a>; 1]>,
}

/// A generation is a random UUID. Releases that publish their tables' fingerprints in the store make version 8 UUIDs,
/// and earlier releases made version 4.
const VERSION: Version = Version::Custom;

/// The command that creates a generation, unless another reader does so first.
pub(super) fn create(key: Key) -> Command {
    let value = uuid::Builder::from_bytes(Uuid::new_v4().into_bytes()).with_version(VERSION).into_uuid().into_bytes();
    // Entries with any TTL may come to depend on a generation, so it gets the longest. The jitter keeps generations
    // that are created together from expiring together.
    Command::put_once(key, value.to_vec().into(), jitter(LONGEST_TTL, 0.5), When::Absent)
}

pub(super) fn comes_with_fingerprints(generation: &[u8]) -> bool {
    Uuid::from_slice(generation).is_ok_and(|uuid| uuid.get_version() == Some(VERSION))
}

/// Only the first this many generations are searched for a duplicate. A longer search would cost more than reading a
/// generation twice.
const SEARCHED: usize = 16;

impl<'a> Generations<'a> {
    /// Adds the generations of an entry, and returns their group.
    pub(super) fn group(&mut self, entries: &Entries, read: &EntryRead<'a>) -> GroupId {
        let key = &read.lookup.key;
        let own = &read.lookup.generations;
        let fits = |group: &Group<'_>| {
            group.keyspace.is_some_and(|keyspace| std::ptr::eq(keyspace, read.keyspace))
                && self.all[group.members[0]].key.shard == key.shard
        };
        let seed = read.lookup.seed;
        let is_usual = own.is_empty() && seed == 0;
        if is_usual && let Some(found) = self.groups.iter().rposition(fits) {
            return GroupId(found);
        }
        let keys = entries.generations(read.keyspace, key).into_iter().chain(own.iter().cloned());
        let members = keys.map(|key| self.add(key)).collect();
        let keyspace = is_usual.then_some(read.keyspace);
        self.groups.push(Group { keyspace, members, seed, digest: GenerationDigest::Incomplete });
        GroupId(self.groups.len() - 1)
    }

    fn add(&mut self, key: Key) -> usize {
        self.all.iter().take(SEARCHED).position(|generation| generation.key == key).unwrap_or_else(|| {
            self.all.push(Generation { key, is_missing: false });
            self.all.len() - 1
        })
    }

    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    /// The commands that create the missing generations, unless another reader does so first.
    pub(super) fn puts_of_missing(&self) -> impl Iterator<Item = Command> {
        self.all.iter().filter(|generation| generation.is_missing).map(|generation| create(generation.key.clone()))
    }

    pub(super) fn gets(&self) -> impl Iterator<Item = Command> {
        self.all.iter().map(|generation| Command::get(generation.key.clone()))
    }

    /// Takes the responses to [`gets`](Self::gets).
    pub(super) fn learn(&mut self, responses: &[Response]) {
        use GenerationDigest::{Incomplete, Known, Unreadable};

        for (generation, response) in self.all.iter_mut().zip(responses) {
            generation.is_missing = matches!(response, Response::Missing);
        }
        for group in &mut self.groups {
            let fold = |digest, member: &usize| match (digest, &responses[*member]) {
                (Known(digest), Response::Found(item)) => Known(xxh3_64_with_seed(&item.value, digest) | 1),
                (Known(_), Response::Missing) => Incomplete,
                (other, Response::Found(_) | Response::Missing) => other,
                _ => Unreadable,
            };
            group.digest = group.members.iter().fold(Known(group.seed), fold);
        }
    }

    /// The digest that a valid entry of `group` carries. A side entry's digest also covers `main_version`, the version
    /// of its main entry.
    pub(super) fn digest(&self, group: GroupId, main_version: Option<Uuid>) -> GenerationDigest {
        match (self.groups[group.0].digest, main_version) {
            (GenerationDigest::Known(digest), Some(version)) => {
                GenerationDigest::Known(xxh3_64_with_seed(version.as_bytes(), digest) | 1)
            }
            (digest, _) => digest,
        }
    }
}
