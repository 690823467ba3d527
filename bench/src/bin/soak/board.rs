//! A file on which writers post each write once it has returned, and which readers copy before each
//! fetch begins. So whatever a copy shows, that fetch is bound to see.

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use diesel::QueryableByName;
use diesel::sql_types::{BigInt, Integer};
use identity_cache::Position;
use identity_cache_bench::Result;

use crate::models::{PRODUCTS, VARIANTS};

const WIDTH: usize = 32;
const MESSAGE: usize = 128;

/// A product or a variant, as its place on the board.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Slot(pub i32);

impl Slot {
    pub fn variant(id: i32) -> Self {
        Self(id)
    }

    pub fn product(id: i32) -> Self {
        Self(VARIANTS + id)
    }

    pub fn variants() -> impl Iterator<Item = Self> {
        (1..=VARIANTS).map(Self::variant)
    }

    pub fn products() -> impl Iterator<Item = Self> {
        (1..=PRODUCTS).map(Self::product)
    }

    /// A query for the row as a [`Written`].
    pub fn query(self) -> String {
        match self.0 - VARIANTS {
            id @ 1.. => format!("SELECT {PRODUCT} FROM products WHERE id = {id}"),
            _ => format!("SELECT {VARIANT} FROM variants WHERE id = {}", self.0),
        }
    }
}

/// The columns of a [`Written`], from each table.
pub const VARIANT: &str = "id AS slot, product_id AS parent, was, rev";
pub const PRODUCT: &str = "id + 320 AS slot, shop_id AS parent, was, rev";
const _: () = assert!(VARIANTS == 320);

#[derive(Debug, Clone, Copy, Default, QueryableByName)]
pub struct Written {
    #[diesel(sql_type = Integer)]
    pub slot: i32,
    /// Zero once the row is deleted.
    #[diesel(sql_type = Integer)]
    pub parent: i32,
    /// The parent before this write. Zero if it inserted the row.
    #[diesel(sql_type = Integer)]
    pub was: i32,
    #[diesel(sql_type = BigInt)]
    pub rev: i64,
}

pub fn microseconds() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as i64
}

fn checksum(words: [i64; 3]) -> i64 {
    let mut hasher = DefaultHasher::new();
    words.hash(&mut hasher);
    hasher.finish() as i64
}

pub struct Board {
    file: File,
    copy: Vec<u8>,
    pub copied_at: i64,
}

impl Board {
    pub fn open(path: &Path) -> Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        let copy = vec![0; WIDTH * (1 + VARIANTS + PRODUCTS) as usize];
        file.set_len((copy.len() + MESSAGE) as u64)?;
        Ok(Self { file, copy, copied_at: 0 })
    }

    /// An older post may land on a newer one. That only makes the check more lenient for a while.
    pub fn post(&self, written: Written) -> Result {
        self.post_as_of(written, microseconds())
    }

    pub fn post_as_of(&self, written: Written, returned_at: i64) -> Result {
        let words = [i64::from(written.was) << 32 | i64::from(written.parent), written.rev, returned_at];
        let bytes: Vec<u8> = words.into_iter().chain([checksum(words)]).flat_map(i64::to_le_bytes).collect();
        Ok(self.file.write_all_at(&bytes, (written.slot as usize * WIDTH) as u64)?)
    }

    /// Leaves a message for the other processes, in place of the last: a write, and a position that is past it.
    pub fn send(&self, Written { slot, parent, was, rev }: Written, position: Position) -> Result {
        let text = format!("{position} {slot} {parent} {was} {rev}");
        let mut hasher = DefaultHasher::new();
        text.hash(&mut hasher);
        Ok(self.file.write_all_at(
            format!("{:<MESSAGE$}", format!("{:x}:{text}", hasher.finish())).as_bytes(),
            self.copy.len() as u64,
        )?)
    }

    /// The last message, unless it was torn by a writer.
    pub fn receive(&self) -> Option<(Written, Position)> {
        let mut bytes = [0; MESSAGE];
        self.file.read_exact_at(&mut bytes, self.copy.len() as u64).ok()?;
        let (sum, text) = std::str::from_utf8(&bytes).ok()?.trim_end().split_once(':')?;
        let mut hasher = DefaultHasher::new();
        text.hash(&mut hasher);
        let [position, slot, parent, was, rev] = Vec::from_iter(text.split(' '))[..] else { return None };
        let written = Written {
            slot: slot.parse().ok()?,
            parent: parent.parse().ok()?,
            was: was.parse().ok()?,
            rev: rev.parse().ok()?,
        };
        (sum == format!("{:x}", hasher.finish())).then_some((written, position.parse().ok()?))
    }

    pub fn copy(&mut self) -> Result {
        self.copied_at = microseconds();
        Ok(self.file.read_exact_at(&mut self.copy, 0)?)
    }

    /// The copy's post for `slot` and its time, if it passes `test` and was not torn by a writer.
    pub fn posted(&self, slot: Slot, test: impl Fn(&Written) -> bool) -> Option<(Written, i64)> {
        let (words, _) = self.copy[slot.0 as usize * WIDTH..][..WIDTH].as_chunks();
        let [parent, rev, at, sum] = [0, 1, 2, 3].map(|nth| i64::from_le_bytes(words[nth]));
        let written = Written { slot: slot.0, parent: parent as i32, was: (parent >> 32) as i32, rev };
        (test(&written) && sum == checksum([parent, rev, at])).then_some((written, at))
    }
}
