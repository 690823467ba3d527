//! What every kind of pool has in common.

use std::sync::{Arc, Weak};

use super::relay::WorkedSource;
use crate::cache::Cache;
use crate::capture::Relay;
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

    /// Whether the pool's connections are the application's own, unwrapped ones. If such a connection is inside a
    /// transaction, it bypasses the cache instead of giving an error.
    const IS_PLAIN: bool = false;

    fn checkout(&self) -> BoxFuture<'_, Result<Box<dyn Checkout<Self::Backend> + '_>>>;

    /// Whether a checkout would succeed at once, where that can be told.
    fn has_idle(&self) -> bool {
        false
    }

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

/// What all the clones of a [`Pooled`] share. Its worker stops with it.
struct Origin<P> {
    connections: Arc<P>,
    cache: Cache,
    state: Arc<SourceState>,
    worker: Option<Relay>,
}

/// A pool, seen through its own cache or through a memoized one.
pub(super) struct Pooled<P> {
    origin: Arc<Origin<P>>,
    pub(super) cache: Cache,
}

impl<P: Connections> Pooled<P> {
    /// Without a `relay` that has a connection of its own, the pool's worker borrows from the pool.
    pub(super) fn new(connections: P, cache: Cache, state: Arc<SourceState>, relay: Option<Relay>) -> Result<Self> {
        let connections = Arc::new(connections);
        let supply = Box::new(connections.clone());
        let source = WorkedSource { cache: cache.clone(), io_mode: P::IO_MODE, state: state.clone(), supply };
        let worker = match relay {
            None if P::IS_PLAIN && Relay::wanted(&cache) => Some(source.start_relay(None)?),
            None if cache.is_rechecked(P::Backend::DIALECT) => Some(source.start_without_polling()?),
            relay => relay,
        };
        Ok(Self { origin: Arc::new(Origin { connections, cache: cache.clone(), state, worker }), cache })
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
        self.cache.limit(self.connections.permit(&self.state, keyspace), &self.state, keyspace)
    }

    fn is_check_due(&self) -> bool {
        let is_due = match self.worker {
            Some(_) => self.state.awaits_check(self.cache.barriers()),
            None => self.cache.is_check_due(&self.state, P::Backend::DIALECT),
        };
        is_due && self.state.home.get().is_some()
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

    fn is_check_due(&self) -> bool {
        self.origin.is_check_due()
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
