//! What every kind of pool has in common.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::relay::Relay;
use crate::cache::Cache;
use crate::database::Backend;
use crate::entry::Keyspace;
use crate::error::{Error, Result};
use crate::inspect::{Permit, SourceState};
use crate::io_mode::{BoxFuture, IoMode};
use crate::loader::{DynSource, ReplicaCheckout};
use crate::session::Checkout;

/// A pool from which tracked connections can be checked out.
pub trait Connections: Send + Sync + 'static {
    type Backend: Backend;
    const IO_MODE: IoMode;

    /// Its connections are the application's own. One that is inside a transaction is used as it is, past the cache.
    const IS_PLAIN: bool = false;

    fn checkout(&self) -> BoxFuture<'_, Result<Box<dyn Checkout<Self::Backend> + '_>>>;

    /// What a fetch may do before it has a connection.
    #[inline]
    fn permit(&self, state: &SourceState, keyspace: &Keyspace) -> Permit {
        state.permit_for_any(keyspace)
    }

    /// As [`DynSource::checkout_replica`].
    fn checkout_replica(&self) -> Option<ReplicaCheckout<'_, Self::Backend>> {
        None
    }
}

/// What all the clones of a [`Pooled`] share. Its relay stops with it.
struct Origin<P> {
    connections: P,
    cache: Cache,
    state: Arc<SourceState>,
    _relay: Option<Relay>,
}

/// A pool, seen through its own cache or through a memoized one.
pub(super) struct Pooled<P> {
    origin: Arc<Origin<P>>,
    pub(super) cache: Cache,
}

impl<P: Connections> Pooled<P> {
    pub(super) fn new(connections: P, cache: Cache, state: Arc<SourceState>, relay: Option<Relay>) -> Self {
        let needs_watchdog = relay.is_none() && cache.is_rechecked(P::Backend::DIALECT);
        let origin = Arc::new(Origin { connections, cache: cache.clone(), state, _relay: relay });
        if needs_watchdog {
            P::IO_MODE.spawn(keep_inspecting(Arc::downgrade(&origin), cache.policy().check_interval / 2));
        }
        Self { origin, cache }
    }
}

/// Inspects the database for a pool that has no relay to do it, until that pool is dropped.
async fn keep_inspecting<P: Connections>(pool: Weak<Origin<P>>, interval: Duration) {
    let pause = (interval / 4).min(Duration::from_secs(1));
    loop {
        P::IO_MODE.sleep(pause).await;
        let Some(pool) = pool.upgrade() else { return };
        if pool.state.is_older_than(interval)
            && let Ok(mut checkout) = pool.connections.checkout().await
        {
            checkout.connection().recheck_after(interval).await;
        }
    }
}

impl<P> Pooled<P> {
    pub(super) fn connections(&self) -> &P {
        &self.origin.connections
    }

    pub(super) fn memoized(&self) -> Self {
        Self { origin: self.origin.clone(), cache: self.cache.memoized() }
    }
}

impl<P> Clone for Pooled<P> {
    fn clone(&self) -> Self {
        Self { origin: self.origin.clone(), cache: self.cache.clone() }
    }
}

impl<P: Connections> DynSource<P::Backend> for Origin<P> {
    fn cache(&self) -> &Cache {
        &self.cache
    }

    fn io_mode(&self) -> IoMode {
        P::IO_MODE
    }

    fn state(&self) -> Option<&SourceState> {
        Some(&self.state)
    }

    fn is_pool(&self) -> bool {
        true
    }

    fn checkout_replica(&self) -> Option<ReplicaCheckout<'_, P::Backend>> {
        self.connections.checkout_replica()
    }

    fn permit(&self, keyspace: &Keyspace) -> Permit {
        self.cache.limit(self.connections.permit(&self.state, keyspace), keyspace)
    }

    fn checkout(&self) -> BoxFuture<'_, Result<Box<dyn Checkout<P::Backend> + '_>>> {
        Box::pin(async {
            let mut checkout = self.connections.checkout().await?;
            // Such a connection would fill the cache from an old snapshot, and its writes would never commit.
            if !P::IS_PLAIN && !checkout.connection().session.transactions.is_outside() {
                return Err(Error::Invalid(
                    "the pool's connections are inside a transaction; turn autocommit on or, for test \
                     transactions, build the cache with `test_transactions(true)`"
                        .into(),
                ));
            }
            Ok(checkout)
        })
    }
}

impl<P: Connections> DynSource<P::Backend> for Pooled<P> {
    fn cache(&self) -> &Cache {
        &self.cache
    }

    fn io_mode(&self) -> IoMode {
        P::IO_MODE
    }

    fn permit(&self, keyspace: &Keyspace) -> Permit {
        self.origin.permit(keyspace)
    }

    fn checkout(&self) -> BoxFuture<'_, Result<Box<dyn Checkout<P::Backend> + '_>>> {
        self.origin.checkout()
    }

    fn state(&self) -> Option<&SourceState> {
        Some(&self.origin.state)
    }

    fn is_pool(&self) -> bool {
        true
    }

    fn checkout_replica(&self) -> Option<ReplicaCheckout<'_, P::Backend>> {
        self.origin.connections.checkout_replica()
    }

    fn downgrade(&self) -> Option<Weak<dyn DynSource<P::Backend>>> {
        Some(Arc::downgrade(&self.origin) as Weak<Origin<P>>)
    }
}
