//! Drawing a sample of the keys that a store holds, for the audit.

use super::StoreRouter;
use crate::error::{Error, Result};
use crate::io_mode::IoMode;
use crate::key::is_generation;
use crate::store::command::StoreId;

impl StoreRouter {
    /// Up to `limit` keys of entries that start with `prefix`, drawn evenly from all that there are.
    pub(crate) async fn scan(
        &self,
        io_mode: IoMode,
        store: StoreId,
        prefix: String,
        limit: usize,
    ) -> Result<Vec<String>> {
        let client = self.stores[store.0].client.clone();
        let scan = move || {
            let mut keys = Vec::new();
            let mut seen = 0;
            let scanned = client.scan(&prefix, &mut |key| {
                if is_generation(&key) {
                    return true;
                }
                seen += 1;
                if keys.len() < limit {
                    keys.push(key);
                } else if let Some(place) = keys.get_mut(fastrand::usize(..seen)) {
                    *place = key;
                }
                true
            });
            scanned.map(|()| keys)
        };
        let keys = io_mode.unblock(scan).await.unwrap_or_else(|| Err("it panicked".into()));
        keys.map_err(Error::Store)
    }
}
