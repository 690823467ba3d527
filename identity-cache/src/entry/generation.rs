//! Generations and marks: random values that an entry is valid under.
//!
//! They are read in the same exchange as the entry, and the entry carries their digest. Deleting one
//! ends every entry that was loaded under it, and so does its eviction or a restart of its server.
//! That last part also defeats a fill whose CAS number a restarted memcached has handed out again.

use smallvec::SmallVec;
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::entry_read::EntryRead;
use super::{Entries, Keyspace, LONGEST_TTL};
use crate::clock::jitter;
use crate::store::{Command, Key, Response, When};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum GenerationDigest {
    Known(u64),
    /// A mark is missing, so no entry is valid.
    Incomplete,
    Unreadable,
}

struct Generation {
    key: Key,
    missing: bool,
}

/// The marks of entries that share all of theirs.
struct Group<'a> {
    owner: Option<&'a Keyspace>,
    generations: SmallVec<[usize; 2]>,
    digest: GenerationDigest,
}

#[derive(Default)]
pub(super) struct Generations<'a> {
    generations: SmallVec<[Generation; 2]>,
    groups: SmallVec<[Group<'a>; 1]>,
}

/// Searching more marks for a repeat would cost more than asking twice.
const SEARCHED: usize = 16;

impl<'a> Generations<'a> {
    /// The number of the group that governs this entry.
    pub(super) fn group(&mut self, entries: &Entries, want: &EntryRead<'a>) -> usize {
        let key = &want.lookup.key;
        let own_generations = &want.lookup.generations;
        let fits = |group: &Group<'_>| {
            group.owner.is_some_and(|owner| std::ptr::eq(owner, want.keyspace))
                && self.generations[group.generations[0]].key.shard == key.shard
        };
        if own_generations.is_empty()
            && let Some(found) = self.groups.iter().rposition(fits)
        {
            return found;
        }
        let keys = entries.generations(want.keyspace, key).into_iter().chain(own_generations.iter().cloned());
        let generations = keys.map(|key| self.generation(key)).collect();
        let owner = own_generations.is_empty().then_some(want.keyspace);
        self.groups.push(Group { owner, generations, digest: GenerationDigest::Incomplete });
        self.groups.len() - 1
    }

    fn generation(&mut self, key: Key) -> usize {
        self.generations.iter().take(SEARCHED).position(|generation| generation.key == key).unwrap_or_else(|| {
            self.generations.push(Generation { key, missing: false });
            self.generations.len() - 1
        })
    }

    pub(super) fn len(&self) -> usize {
        self.generations.len()
    }

    pub(super) fn create_missing(&self, commands: &mut Vec<Command>) {
        for generation in self.generations.iter().filter(|generation| generation.missing) {
            let value = Uuid::new_v4().into_bytes().to_vec().into();
            // Values with any TTL may come to depend on it. Those that are made together must not end together.
            let ttl = jitter(LONGEST_TTL, 0.5);
            commands.push(Command::put_once(generation.key.clone(), value, ttl, When::Absent));
        }
    }

    pub(super) fn ask(&self, commands: &mut Vec<Command>) {
        commands.extend(self.generations.iter().map(|generation| Command::get(generation.key.clone())));
    }

    pub(super) fn learn(&mut self, responses: &[Response]) {
        for (generation, response) in self.generations.iter_mut().zip(responses) {
            generation.missing = matches!(response, Response::Missing);
        }
        for group in &mut self.groups {
            let fold = |digest, generation: &usize| match (digest, &responses[*generation]) {
                (GenerationDigest::Known(digest), Response::Found(item)) => {
                    GenerationDigest::Known(xxh3_64_with_seed(&item.value, digest) | 1)
                }
                (GenerationDigest::Known(_), Response::Missing) => GenerationDigest::Incomplete,
                (other, Response::Found(_) | Response::Missing) => other,
                _ => GenerationDigest::Unreadable,
            };
            group.digest = group.generations.iter().fold(GenerationDigest::Known(0), fold);
        }
    }

    /// What an entry must carry. A side entry is tied to the data version of its main entry too.
    pub(super) fn of(&self, group: usize, beside: Option<Uuid>) -> GenerationDigest {
        match (self.groups[group].digest, beside) {
            (GenerationDigest::Known(digest), Some(version)) => {
                GenerationDigest::Known(xxh3_64_with_seed(version.as_bytes(), digest) | 1)
            }
            (digest, _) => digest,
        }
    }
}
