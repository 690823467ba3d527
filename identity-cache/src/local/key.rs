use std::hash::{Hash, Hasher};
use std::io;

use serde::Serialize;

use crate::entry::{Keyspace, Scope};

/// Longer lookups are not kept. A tier may limit only its number of entries, and a lookup may be untrusted text of any
/// length.
const LONGEST_KEY: usize = 1024;

/// The namespace and the session scope that a local value belongs to. Different partitions share no values.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Partition {
    pub(crate) namespace: u32,
    pub(crate) scope: Scope,
}

/// A lookup in its Rust form, which is quicker to come by than its key in the store.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct LocalKey {
    /// A lookup of up to 24 bytes, as MessagePack padded with zeros. MessagePack is self-delimiting, so the padding
    /// cannot make two keys equal.
    short: (u64, u64, u64),
    /// A hash of the keyspace and the scope.
    owner: u64,
    namespace: u64,
    /// Any other lookup. The first word of `short` then says whether it is [`PACKED`] or [`SPELLED`].
    long: Option<Box<[u8]>>,
}

/// The two forms of a long lookup: MessagePack, or the spelling of its database values.
const PACKED: u64 = 0;
const SPELLED: u64 = 1;

impl LocalKey {
    /// `None` for a lookup that is too long to keep.
    #[inline]
    pub(crate) fn new(partition: Partition, keyspace: &Keyspace, key: &impl Serialize) -> Option<Self> {
        let mut words = Words::default();
        if rmp_serde::encode::write(&mut words, key).is_err() {
            return Self::of_long(partition, keyspace, PACKED, &rmp_serde::to_vec(key).ok()?);
        }
        Some(Self {
            short: (words.first, words.second, words.third),
            owner: partition.scope.local_id(keyspace),
            namespace: partition.namespace.into(),
            long: None,
        })
    }

    /// As `new`, for a lookup that is already serialized.
    pub(crate) fn of_bytes(partition: Partition, keyspace: &Keyspace, bytes: &[u8]) -> Option<Self> {
        Self::of_long(partition, keyspace, SPELLED, bytes)
    }

    fn of_long(partition: Partition, keyspace: &Keyspace, form: u64, bytes: &[u8]) -> Option<Self> {
        (bytes.len() <= LONGEST_KEY).then(|| Self {
            short: (form, 0, 0),
            owner: partition.scope.local_id(keyspace),
            namespace: partition.namespace.into(),
            long: Some(bytes.into()),
        })
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.long.as_ref().map_or(0, |bytes| bytes.len())
    }
}

impl Hash for LocalKey {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.owner ^ self.namespace);
        match (&self.long, self.short) {
            (None, (first, 0, 0)) => state.write_u64(first),
            (None, words) => words.hash(state),
            (Some(bytes), _) => state.write(bytes),
        }
    }
}

/// Collects up to 24 bytes as three words, which can stay in registers. Bytes that are written to memory one by one
/// and then read as words stall the processor.
#[derive(Default)]
struct Words {
    first: u64,
    second: u64,
    third: u64,
    length: usize,
}

impl io::Write for Words {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        for byte in bytes {
            let shifted = u64::from(*byte) << (self.length % 8 * 8);
            match self.length / 8 {
                0 => self.first |= shifted,
                1 => self.second |= shifted,
                2 => self.third |= shifted,
                _ => return Err(io::ErrorKind::WriteZero.into()),
            }
            self.length += 1;
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::key::{KeyspaceName, Kind, TableName};

    #[test]
    fn keys_of_every_length_stay_apart() {
        let table = TableName { schema: None, name: "t".into() };
        let keyspace = Keyspace::new(KeyspaceName { table, kind: Kind::Row, columns: Vec::new() }, 0, "");
        let texts = (0..40).flat_map(|length| ["", "\u{1}", "a"].map(|last| "\0".repeat(length) + last));
        let keys: std::collections::HashSet<_> =
            texts.map(|text| LocalKey::new(Partition::default(), &keyspace, &text)).collect();
        assert_eq!(keys.len(), 120);
    }
}
