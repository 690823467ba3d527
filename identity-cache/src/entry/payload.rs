//! Large values: compressed, and split over several keys.
//!
//! A value that holds a long list also has a *head*: the list's length and its first ids. The head stays under
//! the entry's own key, so that a page is read without the rest. An entry may hold the head alone.

use std::borrow::Cow;

use bytes::{BufMut, Bytes};
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64;

use super::Settings;
use super::envelope::{Content, Envelope, LONGEST_SPELLING, take};
use crate::store::{Key, Response};

/// The bytes of a store item that are set aside for everything but its body.
const RESERVED: usize = LONGEST_SPELLING + 1024;
/// Only a value of more bytes than this gets a head. A smaller one is read whole as quickly as its head would be.
pub(super) const HEAD_ABOVE: usize = 8 << 10;
/// The body of a split value starts with this many bytes: the count and the checksum of its chunks. Its head follows.
const CHUNK_LIST_BYTES: usize = 10;
/// An upper bound on LZ4's compression ratio. A stored length that implies a higher ratio is corrupt.
const BEST_RATIO: usize = 256;

/// A value in the form that the store takes: the body of its envelope, and its chunks if it is split.
pub(super) struct Packed<'a> {
    pub(super) content: Content,
    pub(super) body: Cow<'a, [u8]>,
    pub(super) chunks: Vec<Bytes>,
}

impl Packed<'_> {
    pub(super) const UNSTORABLE: Self =
        Self { content: Content::Unstorable, body: Cow::Borrowed(&[]), chunks: Vec::new() };
}

impl Settings {
    fn chunk_bytes(&self) -> usize {
        self.item_limit - RESERVED
    }

    /// Compresses and splits `payload` as its size requires. `head` is empty if the value has no head. An empty
    /// `payload` means that the head is stored alone.
    pub(super) fn pack<'a>(&self, payload: &'a [u8], head: &[u8], absent: bool) -> Packed<'a> {
        let head = if head.len() + CHUNK_LIST_BYTES <= self.chunk_bytes() { head } else { &[] };
        if payload.len() > self.value_limit || (payload.is_empty() && head.is_empty()) {
            return Packed::UNSTORABLE;
        }
        let smaller = (payload.len() > self.compress_above)
            .then(|| lz4_flex::compress_prepend_size(payload))
            .filter(|compressed| compressed.len() < payload.len());
        let compressed = smaller.is_some();
        let body = smaller.map_or(Cow::Borrowed(payload), Cow::Owned);
        let split = body.len() > self.chunk_bytes() || !head.is_empty();
        let content = Content::Value { absent, compressed, split };
        if !split {
            return Packed { content, body, chunks: Vec::new() };
        }
        let chunks: Vec<_> = body.chunks(self.chunk_bytes()).map(Bytes::copy_from_slice).collect();
        let mut list = Vec::new();
        list.put_u16_le(u16::try_from(chunks.len()).unwrap_or(u16::MAX));
        // With no chunks, the checksum is wrong on purpose. The first release, which knows no heads, then takes the
        // entry for damaged and replaces it.
        list.put_u64_le(if chunks.is_empty() { 0 } else { xxh3_64(&body) });
        list.put_slice(head);
        Packed { content, body: list.into(), chunks }
    }

    pub(crate) fn inflate(&self, body: &[u8]) -> Option<Vec<u8>> {
        let mut block = body;
        let length = usize::try_from(u32::from_le_bytes(take(&mut block)?)).ok()?;
        let believable = length <= self.value_limit.min(block.len().saturating_mul(BEST_RATIO));
        let payload = believable.then(|| lz4_flex::decompress(block, length).ok())??;
        (payload.len() == length).then_some(payload)
    }
}

/// A value's head as it is stored: the length and the first ids of each list that the value holds.
#[derive(Clone, Copy)]
pub(crate) struct StoredHead<'a> {
    pub(crate) bytes: &'a [u8],
    /// Only the head is stored: there are no chunks with the whole value.
    pub(crate) is_alone: bool,
}

impl<'a> Envelope<'a> {
    pub(super) fn head(&self) -> Option<StoredHead<'a>> {
        let Content::Value { split: true, .. } = self.content else { return None };
        let (chunk_list, bytes) = self.body.split_at_checked(CHUNK_LIST_BYTES)?;
        (!bytes.is_empty()).then(|| StoredHead { bytes, is_alone: chunk_list[..2] == [0, 0] })
    }

    /// The chunks of a split value. `None` if it names none, or more than a value of the largest size has.
    pub(super) fn chunk_list(&self, settings: &Settings) -> Option<ChunkList> {
        let count = usize::from(u16::from_le_bytes(take(&mut { self.body })?));
        ChunkList::new(self.version, count).filter(|_| count <= settings.value_limit / RESERVED + 1)
    }

    /// The body of a split value, from the responses for its chunks. `None` if any is lost or damaged.
    pub(super) fn join(&self, chunks: &[Response]) -> Option<Vec<u8>> {
        let checksum = u64::from_le_bytes(take(&mut self.body.get(2..)?)?);
        let mut joined = Vec::new();
        for response in chunks {
            let Response::Found(chunk) = response else { return None };
            joined.extend_from_slice(&chunk.value);
        }
        (xxh3_64(&joined) == checksum).then_some(joined)
    }
}

/// The chunks of one split value.
#[derive(Clone, Copy)]
pub(super) struct ChunkList {
    pub(super) version: Uuid,
    /// At least one.
    pub(super) count: u16,
}

impl ChunkList {
    /// `None` if there are no chunks.
    pub(super) fn new(version: Uuid, count: usize) -> Option<Self> {
        (count > 0).then(|| Self { version, count: u16::try_from(count).unwrap_or(u16::MAX) })
    }

    /// The keys hold the value's version, so the chunks of two fills never mix.
    pub(super) fn keys(self, main: &Key) -> impl Iterator<Item = Key> {
        (0..self.count).map(move |number| main.suffixed(format_args!("{}.{number}", self.version.simple())))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_false_length_is_refused() {
        let settings = crate::entry::Settings::default();
        let mut body = lz4_flex::compress_prepend_size(&[7; 5000]);
        assert_eq!(settings.inflate(&body), Some(vec![7; 5000]));
        for length in [4999, 5001, 1 << 20, u32::MAX] {
            body[..4].copy_from_slice(&length.to_le_bytes());
            assert_eq!(settings.inflate(&body), None);
        }
    }
}
