//! From a store URL to its client.

use std::sync::Arc;
use std::time::Duration;

use super::command::StoreClient;
use super::custom::{Custom, ErrorLog, Store};
#[cfg(feature = "async")]
use super::custom_async::{AsyncCustom, DynAsyncStore};
use super::memory::Memory;
#[cfg(any(feature = "memcached", feature = "redis"))]
use super::server_url::ServerUrl;
use super::url::{Kind, is_tls, kind_of, redact};
use crate::clock::Clock;
use crate::error::{Error, Result};

/// The settings that all the stores of a cache share.
#[derive(Debug, Clone)]
pub(crate) struct StoreOptions {
    pub(crate) timeout: Duration,
    pub(crate) memory_bytes: usize,
    pub(crate) clock: Clock,
}

impl Default for StoreOptions {
    fn default() -> Self {
        Self { timeout: Duration::from_millis(500), memory_bytes: 64 << 20, clock: Clock::system() }
    }
}

/// A store as the application named it, not yet opened.
#[derive(Clone)]
pub(crate) enum Location {
    Url(String),
    Custom(Arc<dyn Store>),
    #[cfg(feature = "async")]
    AsyncCustom(Arc<dyn DynAsyncStore>),
}

/// Makes the client for a parsed URL, or says what is wrong with that.
#[cfg(any(feature = "memcached", feature = "redis"))]
type OpenRemote = fn(&ServerUrl, Duration) -> Result<Arc<dyn StoreClient>, &'static str>;

impl Location {
    pub(crate) fn memory() -> Self {
        Self::Url("memory://".into())
    }

    pub(crate) fn is_memory(&self) -> bool {
        matches!(self, Self::Url(url) if url.trim().eq_ignore_ascii_case("memory://"))
    }

    /// Makes no connection, so that an application starts while its store is down.
    pub(super) fn open(&self, options: &StoreOptions) -> Result<Arc<dyn StoreClient>> {
        let url = match self {
            Self::Url(url) => url.trim(),
            Self::Custom(store) => return Ok(Arc::new(Custom { store: store.clone(), log: ErrorLog::default() })),
            #[cfg(feature = "async")]
            Self::AsyncCustom(store) => return Ok(Arc::new(AsyncCustom::new(store.clone(), options.timeout))),
        };
        let bad = |why: &str| Error::Invalid(format!("bad store URL `{}`: {why}", redact(url)));
        let (scheme, rest) = url.split_once("://").unwrap_or(("", url));
        let scheme = scheme.to_ascii_lowercase();
        let needs = |feature: &str| bad(&format!("it needs the `{feature}` feature of identity-cache, which is off"));
        #[cfg(any(feature = "memcached", feature = "redis"))]
        let open_remote = |client: OpenRemote| {
            ServerUrl::parse(&scheme, rest).and_then(|url| client(&url, options.timeout)).map_err(bad)
        };
        match (kind_of(&scheme), is_tls(&scheme)) {
            _ if scheme == "memory" && rest.is_empty() => {
                Ok(Arc::new(Memory::new(options.memory_bytes, options.clock.clone())))
            }
            _ if scheme == "memory" => Err(bad("nothing may follow `memory://`")),
            (Some(Kind::Memcached), true) if !cfg!(feature = "memcached-tls") => Err(needs("memcached-tls")),
            (Some(Kind::Redis), true) if !cfg!(feature = "redis-tls") => Err(needs("redis-tls")),
            #[cfg(feature = "memcached")]
            (Some(Kind::Memcached), _) => {
                open_remote(|url, timeout| Ok(Arc::new(super::memcached::Memcached::open(url, timeout)?)))
            }
            #[cfg(not(feature = "memcached"))]
            (Some(Kind::Memcached), _) => Err(needs("memcached")),
            #[cfg(feature = "redis")]
            (Some(Kind::Redis), _) => {
                open_remote(|url, timeout| Ok(Arc::new(super::redis::Redis::open(url, timeout)?)))
            }
            #[cfg(not(feature = "redis"))]
            (Some(Kind::Redis), _) => Err(needs("redis")),
            (None, _) => {
                Err(bad("it must start with memcache://, memcaches://, redis://, rediss://, valkey:// or memory://"))
            }
        }
    }
}
