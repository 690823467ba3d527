//! A lock-free test that a keyspace has no restriction. A program that has models for several databases finds some
//! tables missing, and so restricted, in each. Its hits on the other tables must not take a lock because of that.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::entry::Keyspace;

const WORDS: usize = 32;

/// A bit set indexed by the hash of a keyspace's stem. A bit is set if any keyspace that hashes to it is restricted.
#[derive(Default)]
pub(super) struct RestrictedStems([AtomicU64; WORDS]);

fn place_of(stem_hash: u64) -> (usize, u64) {
    ((stem_hash / 64) as usize % WORDS, 1 << (stem_hash % 64))
}

impl RestrictedStems {
    pub(super) fn replace<'a>(&self, stems: impl Iterator<Item = &'a String>) {
        let mut words = [0; WORDS];
        for (word, bit) in stems.map(|stem| place_of(Keyspace::hash_stem(stem))) {
            words[word] |= bit;
        }
        self.0.iter().zip(words).for_each(|(word, bits)| word.store(bits, Ordering::SeqCst));
    }

    #[inline]
    pub(super) fn may_include(&self, keyspace: &Keyspace) -> bool {
        let is_set = |one: &Keyspace| {
            let (word, bit) = place_of(one.stem_hash);
            self.0[word].load(Ordering::SeqCst) & bit != 0
        };
        is_set(keyspace) || keyspace.restricted_as.iter().any(|one| is_set(one))
    }
}
