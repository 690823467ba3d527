//! Telling without a lock that a keyspace has no restriction. A program that has models for several databases finds
//! some tables missing in each, and its hits on the others must not pay for that.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::entry::Keyspace;

const WORDS: usize = 32;

/// A bit for each hash of a stem. It is set if any keyspace with that hash is restricted.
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
