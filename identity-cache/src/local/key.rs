use std::hash::{Hash, Hasher};
use std::io;

use serde::Serialize;

use crate::entry::{Keyspace, Scope};

/// The local tier counts entries and not bytes, and a lookup may be any text that a visitor sent.
const LONGEST_KEY: usize = 1024;

/// Whose values a local key stands for: those of one namespace, as sessions of one scope read them.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Partition {
    pub(crate) namespace: u32,
    pub(crate) scope: Scope,
}

/// A lookup in its Rust form, which is quicker to come by than its key in the store.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct LocalKey {
    namespace: u32,
    schema_hash: u64,
    packed: Packed,
}

/// A MessagePack value says where it ends, so the zeros after a short one confuse nothing.
#[derive(Debug, Clone, PartialEq, Eq)]
enum Packed {
    Short([u64; 3]),
    Long(Box<[u8]>),
    Spelled(Box<[u8]>),
}

impl LocalKey {
    /// `None` for a lookup that is too long to keep.
    #[inline]
    pub(crate) fn new(
        Partition { namespace, scope }: Partition,
        keyspace: &Keyspace,
        key: &impl Serialize,
    ) -> Option<Self> {
        let mut short = Words::default();
        let packed = match rmp_serde::encode::write(&mut short, key) {
            Ok(()) => Packed::Short(short.words),
            Err(_) => Packed::Long(rmp_serde::to_vec(key).ok().filter(|bytes| bytes.len() <= LONGEST_KEY)?.into()),
        };
        Some(Self { namespace, schema_hash: scope.schema_hash(keyspace), packed })
    }

    /// For a lookup that is spelled out already.
    pub(crate) fn of_bytes(
        Partition { namespace, scope }: Partition,
        keyspace: &Keyspace,
        bytes: &[u8],
    ) -> Option<Self> {
        let packed = (bytes.len() <= LONGEST_KEY).then(|| Packed::Spelled(bytes.into()))?;
        Some(Self { namespace, schema_hash: scope.schema_hash(keyspace), packed })
    }
}

impl Hash for LocalKey {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.schema_hash ^ u64::from(self.namespace));
        match &self.packed {
            Packed::Short(words) => words.iter().for_each(|word| state.write_u64(*word)),
            Packed::Long(bytes) | Packed::Spelled(bytes) => state.write(bytes),
        }
    }
}

/// Bytes that are written one by one and then read as words stall the processor.
#[derive(Default)]
struct Words {
    words: [u64; 3],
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
            let word = self.words.get_mut(self.length / 8).ok_or(io::ErrorKind::WriteZero)?;
            *word |= u64::from(*byte) << (self.length % 8 * 8);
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
