//! Values kept in the process, in front of the store.

#[cfg(feature = "redis")]
mod channel;
mod decoded;
mod key;
mod map;
mod memo;
mod misses;
mod options;
mod refresh;
mod tier;

#[cfg(feature = "redis")]
pub(crate) use channel::Channel;
pub(crate) use decoded::DecodedRows;
pub(crate) use key::{LocalKey, Partition};
pub(crate) use map::AnyValue;
pub(crate) use map::{Limit, Map};
pub(crate) use memo::Memo;
pub(crate) use misses::{KeyedValues, Misses, Route};
pub use options::{Answer, Local};
pub(crate) use refresh::{Refresher, Runner};
pub(crate) use tier::{FillToken, Offer, Tier};
