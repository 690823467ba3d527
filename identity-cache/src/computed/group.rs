use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::cache::{Cache, confirmed};
use crate::entry::{Invalidation, Keyspace, LONGEST_TTL};
use crate::error::{Error, Result};
use crate::io_mode::{IoMode, block_on};
use crate::key::{KeyspaceName, Kind, TableName, Values};
use crate::store::{Command, Key, Response, When};

/// A name under which [`Computed`](crate::Computed) values can be expired together, by hand.
///
/// ```
/// use identity_cache::{Cache, Computed, Group};
///
/// let cache = Cache::in_memory();
/// let prices = Group::new(&cache, "prices");
/// let rate = Computed::builder(&cache, "rate")
///     .in_group(&prices)
///     .build(|codes: Vec<String>, ()| Ok(codes.into_iter().map(|code| (code, 1.25)).collect()))?;
///
/// rate.get("EUR".into())?;
/// prices.expire()?;
/// rate.get("EUR".into())?;
/// assert_eq!(cache.stats().misses, 2);
/// assert!(prices.last_changed()?.is_some());
/// # Ok::<(), identity_cache::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Group {
    pub(super) cache: Cache,
    pub(super) keyspace: Arc<Keyspace>,
}

impl Group {
    /// The group of this name in the cache's namespace.
    #[must_use]
    pub fn new(cache: &Cache, name: &str) -> Self {
        let name = KeyspaceName {
            table: TableName { schema: None, name: name.into() },
            kind: Kind::Group,
            columns: Vec::new(),
        };
        Self { cache: cache.clone(), keyspace: Arc::new(Keyspace::new(name, 0, "")) }
    }

    /// Expires its values in this process, and in all that share its store.
    ///
    /// # Errors
    /// [`Error::Store`] if the store did not confirm it. It is then queued like any expiry.
    pub fn expire(&self) -> Result<()> {
        block_on(self.expire_on(IoMode::Blocking))
    }

    /// When it was last expired. `None` if never, or if the store has forgotten.
    ///
    /// # Errors
    /// [`Error::Store`] if the store cannot be read.
    pub fn last_changed(&self) -> Result<Option<SystemTime>> {
        block_on(self.last_changed_on(IoMode::Blocking))
    }

    /// As [`expire`](Self::expire).
    ///
    /// # Errors
    /// As [`expire`](Self::expire).
    #[cfg(feature = "async")]
    pub async fn expire_async(&self) -> Result<()> {
        self.expire_on(IoMode::Async).await
    }

    /// As [`last_changed`](Self::last_changed).
    ///
    /// # Errors
    /// As [`last_changed`](Self::last_changed).
    #[cfg(feature = "async")]
    pub async fn last_changed_async(&self) -> Result<Option<SystemTime>> {
        self.last_changed_on(IoMode::Async).await
    }

    fn time_key(&self) -> Key {
        self.cache.entries().locator(&self.keyspace).key(&[]).suffixed(format_args!("changed"))
    }

    async fn expire_on(&self, io_mode: IoMode) -> Result<()> {
        let entries = self.cache.entries();
        let expired =
            entries.expire(io_mode, &[Invalidation::Lookups(self.keyspace.name.clone(), vec![Values::new()])]).await;
        let now = entries.shared.clock.wall().to_le_bytes().to_vec();
        entries
            .shared
            .router
            .exchange(io_mode, &[Command::put(self.time_key(), now.into(), LONGEST_TTL, When::Always)])
            .await;
        confirmed(expired)
    }

    async fn last_changed_on(&self, io_mode: IoMode) -> Result<Option<SystemTime>> {
        let time = |bytes: &[u8]| {
            SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(u64::from_le_bytes(bytes.try_into().ok()?)))
        };
        match self.cache.entries().shared.router.exchange(io_mode, &[Command::get(self.time_key())]).await.pop() {
            Some(Response::Found(item)) => Ok(time(&item.value)),
            Some(Response::Missing) => Ok(None),
            _ => Err(Error::Store("it could not be read".into())),
        }
    }
}
