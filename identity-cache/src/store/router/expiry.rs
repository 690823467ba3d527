//! Deleting keys so that no delete is lost: what a server does not confirm is queued for it.

use std::collections::HashMap;
use std::sync::Arc;

use super::StoreRouter;
use super::health::Health;
use crate::io_mode::IoMode;
use crate::key::Namespace;
use crate::stats::Count;
use crate::store::command::{Command, Fault, Key, Response, StoreId};

/// Expiries that a server did not confirm. The cache keeps trying for as long as it lives; save the
/// keys to have them outlast the process, and replay them with
/// [`Cache::expire_keys`](crate::Cache::expire_keys).
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # struct Down;
/// # impl identity_cache::store::Store for Down {
/// #     fn read(&self, _: &[&str]) -> Result<Vec<Option<Vec<u8>>>, identity_cache::store::StoreError> { Err("down".into()) }
/// #     fn write(&self, _: &[identity_cache::store::Write<'_>]) -> Result<Vec<bool>, identity_cache::store::StoreError> { Err("down".into()) }
/// # }
/// let (save, saved) = std::sync::mpsc::channel();
/// let builder = Cache::builder().custom_store(Down).on_failed_expiry(move |failed| drop(save.send(failed.clone())));
/// Review::delete_and_expire(&connect(&builder.build()?)?, 1)?;
/// let failed = saved.recv_timeout(std::time::Duration::from_secs(30)).unwrap();
/// assert!(failed.keys.contains(&"ic::reviews:r:id:1".into()));
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct FailedExpiry {
    /// The server's address.
    pub server: String,
    /// The namespace that the keys belong to.
    pub namespace: String,
    /// The keys. They contain normalized column values, so keep them out of logs.
    pub keys: Vec<String>,
}

/// The application's callback for expiries that failed.
pub(crate) type FailureHook = Arc<dyn Fn(&FailedExpiry) + Send + Sync>;

impl StoreRouter {
    /// Deletes keys of one namespace. What is not confirmed is queued.
    pub(crate) async fn expire(
        &self,
        io_mode: IoMode,
        keys: &[Key],
        models: &[&'static str],
        namespace: &Namespace,
    ) -> bool {
        let commands: Vec<_> = keys.iter().cloned().map(Command::delete).collect();
        // Deletes are tried even on a server that is marked down, unless it hangs: other processes may still be reading
        // it.
        let responses = self.send(io_mode, &commands, Health::is_hanging).await;
        let mut failed: HashMap<(StoreId, usize), (Vec<Key>, Vec<Fault>)> = HashMap::new();
        for ((key, model), response) in keys.iter().zip(models).zip(responses) {
            let sent = matches!(response, Response::Done);
            self.meter.count(if sent { Count::ExpirySent } else { Count::ExpiryFailed }, model, 1);
            if !sent {
                let (keys, faults) = failed.entry((key.store, self.server_of(key))).or_default();
                keys.push(key.clone());
                if let Response::Failed(fault) = response
                    && !faults.contains(&fault)
                {
                    faults.push(fault);
                }
            }
        }
        for (&(store, server), (keys, faults)) in &failed {
            self.stores[store.0].servers[server].queue(
                keys,
                &namespace.generation(""),
                faults.contains(&Fault::TimedOut),
            );
        }
        for (&(store, server), (keys, faults)) in &failed {
            let server = self.stores[store.0].servers[server].health.name.clone();
            tracing::warn!(server, keys = keys.len(), ?faults, "an expiry failed and was queued");

            if let Some(hook) = &self.on_failure {
                let keys = keys.iter().map(|key| key.text.to_string()).collect();
                hook(&FailedExpiry { server, namespace: namespace.name().into(), keys });
            }
        }
        failed.is_empty()
    }
}
