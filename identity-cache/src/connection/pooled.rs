//! What every kind of pool has in common.

use std::sync::{Arc, Weak};

use super::relay::Relay;
use super::{Access, Checkout, Link};
use crate::cache::Cache;
use crate::database::Backend;
use crate::error::{Error, Result};
use crate::front::{BoxFuture, Front};

pub trait Connections: Send + Sync + 'static {
    type Backend: Backend;
    const FRONT: Front;

    fn checkout(&self) -> BoxFuture<'_, Result<Box<dyn Checkout<Self::Backend> + '_>>>;
}

struct Origin<P> {
    connections: P,
    cache: Cache,
    _relay: Option<Relay>,
}

/// A pool, seen through its own cache or through a memoized one.
pub(super) struct Pooled<P> {
    origin: Arc<Origin<P>>,
    pub(super) cache: Cache,
}

impl<P> Pooled<P> {
    pub(super) fn new(connections: P, cache: Cache, relay: Option<Relay>) -> Self {
        Self { origin: Arc::new(Origin { connections, cache: cache.clone(), _relay: relay }), cache }
    }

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

impl<P: Connections> Link<P::Backend> for Origin<P> {
    fn cache(&self) -> &Cache {
        &self.cache
    }

    fn front(&self) -> Front {
        P::FRONT
    }

    fn access(&self) -> Access {
        Access::at_rest(&self.cache)
    }

    fn checkout(&self) -> BoxFuture<'_, Result<Box<dyn Checkout<P::Backend> + '_>>> {
        Box::pin(async {
            let mut checkout = self.connections.checkout().await?;
            // It would fill the cache from an old snapshot, and its writes would never commit.
            if checkout.line().session.inside().is_some() {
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

impl<P: Connections> Link<P::Backend> for Pooled<P> {
    fn cache(&self) -> &Cache {
        &self.cache
    }

    fn front(&self) -> Front {
        P::FRONT
    }

    fn access(&self) -> Access {
        self.origin.access()
    }

    fn checkout(&self) -> BoxFuture<'_, Result<Box<dyn Checkout<P::Backend> + '_>>> {
        self.origin.checkout()
    }

    fn downgrade(&self) -> Option<Weak<dyn Link<P::Backend>>> {
        Some(Arc::downgrade(&self.origin) as Weak<Origin<P>>)
    }
}
