//! The cases call `.go()` where async code would await. Here that does nothing.

pub use diesel::connection::SimpleConnection;
pub use diesel::{Connection, RunQueryDsl, SaveChangesDsl};
use identity_cache::capture::Relay;
use identity_cache::{Cache, CachedConnection, ConnectionManager, Result};
use identity_cache_tests::probe::Probe;

use super::Plain;

include!("wrapped.rs");

pub type Conn = CachedConnection<Plain>;
pub type Pool = identity_cache::Pool<Plain>;

pub trait Go: Sized {
    fn go(self) -> Self {
        self
    }
}

impl<T> Go for T {}

pub fn pool(cache: &Cache, size: u32, connect: impl Fn() -> Result<Plain> + Send + Sync + 'static, probe: Probe) -> Result<Pool> {
    let connect = heard_by(probe, connect);
    Pool::new(ConnectionManager::with_connector(cache, connect), |pool| pool.max_size(size))
}

pub fn relay(cache: &Cache, connect: impl Fn() -> Result<Plain> + Send + Sync + 'static) -> Result<Relay> {
    Relay::start_with(cache, connect)
}

pub fn transaction<T: Send>(conn: &mut Conn, work: impl FnOnce(&mut Conn) -> Result<T> + Send) -> Result<T> {
    conn.transaction(work)
}

pub fn memoized<T>(conn: &mut Conn, work: impl FnOnce(&mut Conn) -> T) -> T {
    conn.memoized(work)
}

pub fn deferred<T>(conn: &mut Conn, work: impl FnOnce(&mut Conn) -> T) -> T {
    conn.defer_expiry(work)
}

#[allow(dead_code, reason = "only the tests of shapes use it")]
#[cfg(feature = "queries")]
pub fn caching_queries<T>(conn: &mut Conn, work: impl FnOnce(&mut Conn) -> T) -> T {
    conn.cache_queries(work)
}
