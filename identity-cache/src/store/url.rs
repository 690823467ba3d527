//! From a store URL to its driver.

use std::sync::Arc;
use std::time::Duration;

use super::command::Driver;
use super::custom::{Custom, Store};
use super::memory::Memory;
use crate::clock::Clock;
use crate::error::{Error, Result};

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

#[derive(Clone)]
pub(crate) enum Location {
    Url(String),
    Custom(Arc<dyn Store>),
}

impl Location {
    pub(crate) fn memory() -> Self {
        Self::Url("memory://".into())
    }

    pub(crate) fn is_memory(&self) -> bool {
        matches!(self, Self::Url(url) if url.trim().eq_ignore_ascii_case("memory://"))
    }

    /// Makes no connection, so that an application starts while its store is down.
    pub(super) fn open(&self, options: &StoreOptions) -> Result<Arc<dyn Driver>> {
        let url = match self {
            Self::Url(url) => url.trim(),
            Self::Custom(store) => return Ok(Arc::new(Custom(store.clone()))),
        };
        let bad = |why: &str| Error::Invalid(format!("bad store URL `{}`: {why}", redact(url)));
        let (scheme, rest) = url.split_once("://").unwrap_or(("", url));
        let scheme = scheme.to_ascii_lowercase();
        let needs = |feature: &str| bad(&format!("it needs the `{feature}` feature of identity-cache, which is off"));
        match scheme.as_str() {
            "memory" if rest.is_empty() => Ok(Arc::new(Memory::new(options.memory_bytes, options.clock.clone()))),
            "memory" => Err(bad("nothing may follow `memory://`")),
            #[cfg(feature = "memcached")]
            "memcache" | "memcached" => {
                let servers = addresses(rest.trim_end_matches('/'), 11211).map_err(bad)?;
                Ok(Arc::new(super::memcached::Memcached::new(servers, options.timeout)))
            }
            #[cfg(not(feature = "memcached"))]
            "memcache" | "memcached" => Err(needs("memcached")),
            tls if tls.starts_with("rediss") && !cfg!(feature = "redis-tls") => Err(needs("redis-tls")),
            #[cfg(feature = "redis")]
            redis if redis.starts_with("redis") => {
                let driver = super::redis::Redis::open(redis, rest, options.timeout);
                Ok(Arc::new(driver.map_err(bad)?))
            }
            #[cfg(not(feature = "redis"))]
            redis if redis.starts_with("redis") => Err(needs("redis")),
            _ => Err(bad("it must start with memcache://, redis://, rediss:// or memory://")),
        }
    }
}

/// Reads `host:port,host:port`. The order does not matter, and nor do repeats.
#[cfg(any(feature = "memcached", feature = "redis"))]
pub(super) fn addresses(list: &str, default_port: u16) -> Result<Vec<String>, &'static str> {
    let one = |address: &str| {
        let address = address.trim().to_ascii_lowercase();
        if address.contains(['@', '/', '?', '#']) {
            return Err("a server is `host:port`, with no user, path or options");
        }
        let (host, port) = match address.rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => {
                let port = port.parse().ok().filter(|port| *port != 0);
                (host, port.ok_or("a port is a number from 1 to 65535")?)
            }
            _ => (address.as_str(), default_port),
        };
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        let valid = match bracketed {
            Some(inner) => inner.parse::<std::net::Ipv6Addr>().is_ok(),
            None => host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte)),
        };
        if host.is_empty() || !valid {
            return Err("a host is missing or malformed (an IPv6 address goes in brackets)");
        }
        Ok(format!("{host}:{port}"))
    };
    let mut servers = list.split(',').map(one).collect::<Result<Vec<_>, _>>()?;
    servers.sort();
    servers.dedup();
    Ok(servers)
}

/// The URL without the places where a password can stand.
pub(crate) fn redact(url: &str) -> String {
    let scheme_ends = url.find("://").filter(|at| !url[..*at].contains([':', '@', '?']));
    let (scheme, rest) = url.split_at(scheme_ends.map_or(0, |at| at + 3));
    let (user, rest) = rest.rsplit_once('@').map_or(("", rest), |(_, rest)| ("***@", rest));
    // An `@` may also stand in a password among the options.
    let after_options = url.find('?').is_some_and(|at| url[at..].contains('@'));
    let place = if after_options { "" } else { rest.split('?').next().unwrap_or(rest) };
    format!("{scheme}{user}{place}")
}
