//! What is stored under an entry's key. `docs/formats.md` has the layout.

use bytes::{BufMut, Bytes};
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64;

const MAGIC: [u8; 4] = *b"\xfeIDC";
pub(super) const FORMAT: u8 = 1;
const FIXED_BYTES: usize = 56;

/// A lookup whose spelling (its exact values, serialized) has more bytes than this is not cached.
pub(crate) const LONGEST_SPELLING: usize = 16 << 10;

/// What an entry holds behind its header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Content {
    /// A reader is loading the value. The body holds the lease's duration in milliseconds, after which another reader
    /// may take it over.
    Lease,
    Value {
        absent: bool,
        compressed: bool,
        split: bool,
    },
    /// The value cannot be stored, so readers should neither wait for it nor lease it.
    Unstorable,
}

/// A lease or a value as it is stored, with all that a reader needs to tell whether it may use it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Envelope<'a> {
    /// A random id that each lease is given, and that the value which fills it keeps.
    pub(crate) version: Uuid,
    pub(crate) content: Content,
    /// A digest of the generations under which it was loaded. Zero in a lease that was taken before they were read.
    pub(crate) digest: u64,
    pub(crate) schema_hash: u64,
    /// Milliseconds by the writer's wall clock.
    pub(crate) written: u64,
    /// The exact lookup, of which the key holds only the folded form.
    pub(crate) spelling: &'a [u8],
    pub(crate) body: &'a [u8],
}

/// What the bytes under a key turned out to be.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Opened<'a> {
    Known(Envelope<'a>),
    /// Written in another format, by a later release. Every format starts with the magic bytes, the format number and
    /// the envelope's `version`, so that much can still be read.
    Later(Uuid),
    Garbage,
}

impl<'a> Envelope<'a> {
    pub(crate) fn seal(&self) -> Bytes {
        let mut out = Vec::with_capacity(FIXED_BYTES + self.spelling.len() + self.body.len());
        out.put_slice(&MAGIC);
        out.put_u8(FORMAT);
        out.put_slice(self.version.as_bytes());
        out.put_u8(match self.content {
            Content::Lease => 0x10,
            Content::Unstorable => 0x20,
            Content::Value { absent, compressed, split } => {
                u8::from(absent) | u8::from(compressed) << 1 | u8::from(split) << 2
            }
        });
        out.put_u64_le(self.digest);
        out.put_u64_le(self.schema_hash);
        out.put_u64_le(self.written);
        out.put_u16_le(u16::try_from(self.spelling.len()).unwrap_or(u16::MAX));
        out.put_slice(self.spelling);
        out.put_slice(self.body);
        out.put_u64_le(xxh3_64(&out));
        out.into()
    }

    pub(crate) fn open(stored: &'a [u8]) -> Opened<'a> {
        Self::try_open(stored).unwrap_or(Opened::Garbage)
    }

    fn try_open(stored: &'a [u8]) -> Option<Opened<'a>> {
        let mut rest = stored.strip_prefix(&MAGIC)?;
        let [format] = take(&mut rest)?;
        let version = Uuid::from_bytes(take(&mut rest)?);
        if format != FORMAT {
            return Some(Opened::Later(version));
        }
        let (mut rest, checksum) = rest.split_last_chunk()?;
        if xxh3_64(&stored[..stored.len() - 8]) != u64::from_le_bytes(*checksum) {
            return None;
        }
        let content = match take(&mut rest)? {
            [0x10] => Content::Lease,
            [0x20] => Content::Unstorable,
            [flags @ 0..8] => {
                Content::Value { absent: flags & 1 != 0, compressed: flags & 2 != 0, split: flags & 4 != 0 }
            }
            _ => return None,
        };
        let mut word = || take(&mut rest).map(u64::from_le_bytes);
        let digest = word()?;
        let schema_hash = word()?;
        let written = word()?;
        let length = u16::from_le_bytes(take(&mut rest)?);
        let (spelling, body) = rest.split_at_checked(length.into())?;
        Some(Opened::Known(Self { version, content, digest, schema_hash, written, spelling, body }))
    }
}

pub(super) fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*first)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_envelope_opens_whole_or_not_at_all() {
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..300 {
            let mut bytes = |most| (0..random.usize(..most)).map(|_| random.u8(..)).collect::<Vec<_>>();
            let spelling = bytes(20);
            let body = bytes(200);
            let absent = random.bool();
            let compressed = random.bool();
            let split = random.bool();
            let value = Content::Value { absent, compressed, split };
            let envelope = Envelope {
                version: Uuid::from_u128(random.u128(..)),
                content: random.choice([Content::Lease, Content::Unstorable, value]).unwrap(),
                digest: random.u64(..),
                schema_hash: random.u64(..),
                written: random.u64(..),
                spelling: &spelling,
                body: &body,
            };
            let sealed = envelope.seal();
            assert_eq!(Envelope::open(&sealed), Opened::Known(envelope));
            assert_eq!(Envelope::open(&sealed[..random.usize(..sealed.len())]), Opened::Garbage);

            let mut damaged = sealed.to_vec();
            let at = random.usize(..sealed.len());
            damaged[at] ^= random.u8(1..);
            let expected = if at == 4 { Opened::Later(envelope.version) } else { Opened::Garbage };
            assert_eq!(Envelope::open(&damaged), expected);
        }
    }
}
