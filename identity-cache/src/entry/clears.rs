//! Noticing that another process has cleared a namespace in a shared store. A clear is not in any database's change
//! log, so without this check the values in this process's local tiers would outlive it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Entries, Expired, KeyHash, generation};
use crate::io_mode::IoMode;
use crate::key::KeyText;
use crate::store::{Command, Response};

/// For each namespace, a hash of its generations as they were last seen, and when that was.
#[derive(Default)]
pub(crate) struct SeenGenerations(Mutex<HashMap<KeyText, (u64, Instant)>>);

impl Entries {
    /// Invalidates the values that this process keeps for this namespace, if the namespace's generation has changed in
    /// a shared store. Does nothing if the last check was less than `pause` ago.
    pub(crate) async fn look_for_clear(&self, io_mode: IoMode, pause: Duration) {
        let (router, seen) = (&self.shared.router, &self.shared.seen_generations.0);
        let name = self.namespace.generation("");
        let shared_stores = router.stores().filter(|store| !router.is_private(*store));
        let keys = Vec::from_iter(shared_stores.flat_map(|store| router.on_every_shard(store, name.clone())));
        if keys.is_empty() || seen.lock().get(&name).is_some_and(|(_, at)| at.elapsed() < pause) {
            return;
        }
        let gets = Vec::from_iter(keys.iter().cloned().map(Command::get));
        let mut responses = router.exchange(io_mode, &gets).await;
        // Create any missing generation. If one were missing at two checks in a row, it could have been created and
        // cleared in between, and the clear would go unnoticed.
        if responses.iter().any(|response| matches!(response, Response::Missing)) {
            router.exchange(io_mode, &Vec::from_iter(keys.iter().cloned().map(generation::create))).await;
            responses = router.exchange(io_mode, &gets).await;
        }
        let add = |hash, response: &Response| match response {
            Response::Found(item) => xxh3_64_with_seed(&item.value, hash),
            _ => hash,
        };
        let now = responses.iter().fold(0, add);
        let before = seen.lock().insert(name, (now, Instant::now()));
        if before.is_some_and(|(before, _)| before != now) {
            self.shared.watch.hear(&Expired::Keys(keys.iter().map(KeyHash::of).collect()));
        }
    }
}
