//! The store inside the process.

use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::Weighter;
use xxhash_rust::xxh3::xxh3_64;

use super::command::{Action, Command, Put, Response, StoreClient, When};
use crate::clock::Clock;
use crate::error::BoxError;
use crate::io_mode::{BoxFuture, IoMode};
use crate::key::KeyText;

/// What the map spends on an entry besides its bytes.
const OVERHEAD: usize = 160;
const WRITE_LOCKS: usize = 64;

/// A value, and the time at which it expires.
#[derive(Clone)]
struct StoredItem {
    value: Bytes,
    until: Duration,
}

/// Weighs an item by its bytes.
#[derive(Clone)]
struct BySize;

impl Weighter<KeyText, StoredItem> for BySize {
    fn weight(&self, key: &KeyText, stored: &StoredItem) -> u64 {
        (key.as_bytes().len() + stored.value.len() + OVERHEAD) as u64
    }
}

/// The store that lives in this process.
pub(super) struct Memory {
    items: quick_cache::sync::Cache<KeyText, StoredItem, BySize>,
    /// Make a comparison and the write that depends on it one step.
    write_locks: [Mutex<()>; WRITE_LOCKS],
    clock: Clock,
}

impl Memory {
    pub(super) fn new(bytes: usize, clock: Clock) -> Self {
        // The map splits its budget over more shards the more items it expects, and a shard refuses
        // an item larger than its share. Expecting few keeps the shares large.
        let expected = (bytes >> 19).max(1);
        Self {
            items: quick_cache::sync::Cache::with_weighter(expected, bytes as u64, BySize),
            write_locks: [const { Mutex::new(()) }; WRITE_LOCKS],
            clock,
        }
    }

    fn run(&self, command: &Command, now: Duration) -> Response {
        let Command { key, action } = command;
        let current = || self.items.get(&key.text).filter(|stored| stored.until > now);
        let holds = |value: &Bytes| current().is_some_and(|stored| stored.value == *value);
        let lock = || self.write_locks[xxh3_64(key.text.as_bytes()) as usize % WRITE_LOCKS].lock();
        let _writing = (!matches!(action, Action::Get)).then(lock);
        match action {
            Action::Get => Response::found(current().map(|stored| stored.value)),
            Action::Put(put) => {
                let Put { value, ttl, when, .. } = &**put;
                let allowed = match when {
                    When::Always => true,
                    When::Absent => current().is_none(),
                    When::Unchanged(item) => holds(&item.value),
                };
                if allowed {
                    // Copied, since a slice would keep its whole buffer alive without that counting against the memory
                    // limit.
                    let value = Bytes::copy_from_slice(value);
                    self.items.insert(
                        key.text.clone(),
                        StoredItem { value, until: if command.is_lasting() { Duration::MAX } else { now + *ttl } },
                    );
                }
                Response::done_if(allowed)
            }
            Action::DeleteUnchanged(item) if !holds(&item.value) => Response::Refused,
            Action::Delete | Action::DeleteUnchanged(_) => {
                self.items.remove(&key.text);
                Response::Done
            }
        }
    }
}

impl StoreClient for Memory {
    fn servers(&self) -> Vec<String> {
        vec!["memory".into()]
    }

    fn exchange<'a>(&'a self, _: IoMode, commands: &'a [Command]) -> BoxFuture<'a, Vec<Response>> {
        Box::pin(async move {
            let now = self.clock.steady();
            commands.iter().map(|command| self.run(command, now)).collect()
        })
    }

    fn scan(&self, prefix: &str, each: &mut dyn FnMut(String) -> bool) -> Result<(), BoxError> {
        let keys = self.items.iter().map(|(key, _)| key);
        keys.filter(|key| key.as_str().starts_with(prefix)).all(|key| each(key.to_string()));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Key, StoreId};

    #[test]
    fn it_stays_within_its_bytes() {
        let memory = Memory::new(1 << 20, Clock::system());
        for number in 0..10_000 {
            let key = Key { text: number.to_string().as_str().into(), store: StoreId::DEFAULT, shard: 0 };
            let put = Command::put(key, vec![0; 1000].into(), Duration::from_secs(9), When::Always);
            memory.run(&put, Duration::ZERO);
        }
        let stored: usize = memory.items.iter().map(|(_, stored)| stored.value.len()).sum();
        assert!((1 << 19..=1 << 20).contains(&stored), "{stored}");
    }
}
