//! Positions in the change log, which let one process make sure that another sees its writes.

use std::fmt;
use std::str::FromStr;

use super::{Barrier, Barriers};
use crate::error::Error;

/// A cache remembers this many of the positions that it has been asked to catch up to, since a cookie brings the same
/// one again.
const REMEMBERED: usize = 4096;

/// A point in a database's commits, for reading your own writes through another process. As text it is 32 hex digits,
/// which fit in a cookie or a message. They hold nothing secret, and a forged one costs a read of the change log.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # let (_folder, url) = database_file()?;
/// # identity_cache::capture::install(&mut SqliteConnection::establish(&url)?)?;
/// use identity_cache::Position;
///
/// let start = || Cache::builder().capture(true).in_process(64 << 20).build()?.pool::<SqliteConnection>(&url);
/// let (here, there) = (start()?, start()?);
/// Product::fetch(&there, 1)?;
///
/// diesel::update(products::table).set(products::title.eq("Big mug")).execute(&mut here.get()?)?;
/// let cookie = Position::current(&here)?.to_string();
///
/// there.cache().catch_up_to(cookie.parse()?);
/// assert_eq!(Product::fetch(&there, 1)?.title, "Big mug");
/// # Ok(()) }
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Position {
    /// Part of the id of the log.
    log: u32,
    /// The end of a cursor in that log.
    end: u64,
    /// Tells apart the positions that have the same end, and differ in the transactions that were open.
    nonce: u32,
}

impl Position {
    /// A position that no cursor is past, so that the process which receives it always makes a pass.
    pub(crate) fn unknown() -> Self {
        let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
        Self { log: 0, end: high | 1 << 63, nonce: low as u32 }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}{:016x}{:08x}", self.log, self.end, self.nonce)
    }
}

impl FromStr for Position {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut bytes = [0; 16];
        hex::decode_to_slice(text, &mut bytes).map_err(|_| Error::Invalid("a position is 32 hex digits".into()))?;
        let number = u128::from_be_bytes(bytes);
        Ok(Self { log: (number >> 96) as u32, end: (number >> 32) as u64, nonce: number as u32 })
    }
}

impl Barrier {
    /// The position that the last pass has reached.
    pub(crate) fn position(&self) -> Position {
        let unknown = Position::unknown();
        self.follower.cursor().map_or(unknown, |cursor| Position {
            log: cursor.log as u32,
            end: cursor.end(),
            ..unknown
        })
    }
}

impl Barriers {
    /// Makes reads wait for a pass, unless the changes before `position` are known to have been applied.
    pub(crate) fn require(&self, position: Position) {
        let required = self.required.get_or_init(|| quick_cache::sync::Cache::new(REMEMBERED));
        if required.get(&position).is_some() {
            return;
        }
        let all = self.all();
        let cursor_in_log =
            |barrier: &Barrier| barrier.follower.cursor().filter(|cursor| cursor.log as u32 == position.log);
        // After a crash or a failover the log has another id, so a position in an unknown log may belong to any
        // database.
        let is_log_known = all.iter().any(|barrier| cursor_in_log(barrier).is_some());
        for barrier in all {
            if cursor_in_log(&barrier).map_or(!is_log_known, |cursor| !cursor.is_past(position.end)) {
                self.note_commit();
                barrier.owe_everything();
            }
        }
        required.insert(position, ());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_has_one_spelling_and_other_text_is_refused() {
        let position = Position { log: 1, end: 0xabc, nonce: u32::MAX };
        assert_eq!(position.to_string(), "000000010000000000000abcffffffff");
        assert_eq!(position.to_string().parse::<Position>().unwrap(), position);
        for text in ["", "1", &"g".repeat(32), &"é".repeat(16), &"0".repeat(34)] {
            assert!(text.parse::<Position>().is_err(), "{text}");
        }
    }
}
