//! The cases call `.go()` where async code would await. Here that runs the future.

pub use diesel_async::{AsyncConnection as Connection, RunQueryDsl, SaveChangesDsl, SimpleAsyncConnection as SimpleConnection};
use identity_cache::capture::Relay;
use identity_cache::{AsyncCachedConnection, AsyncConnectionManager, Bb8Pool, Cache, Result};
use identity_cache_tests::block_on;
use identity_cache_tests::pools::on_a_thread;
use identity_cache_tests::probe::Probe;

use super::Plain;

include!("wrapped.rs");

pub type Conn = AsyncCachedConnection<Plain>;
pub type Pool = Bb8Pool<Plain>;

pub trait Go: Future + Sized {
    fn go(self) -> Self::Output {
        block_on(self)
    }
}

impl<F: Future> Go for F {}

pub fn pool(cache: &Cache, size: u32, connect: impl Fn() -> Result<Plain> + Send + Sync + 'static, probe: Probe) -> Result<Pool> {
    let connect = heard_by(probe, connect);
    Pool::new(AsyncConnectionManager::with_connector(cache, on_a_thread(connect)), |pool| pool.max_size(size)).go()
}

pub fn relay(cache: &Cache, connect: impl Fn() -> Result<Plain> + Send + Sync + 'static) -> Result<Relay> {
    Relay::spawn(AsyncConnectionManager::with_connector(cache, on_a_thread(connect))).go()
}

pub fn transaction<T: Send>(conn: &mut Conn, work: impl FnOnce(&mut Conn) -> Result<T> + Send) -> Result<T> {
    conn.transaction(async move |conn| work(conn)).go()
}

pub fn memoized<T>(conn: &mut Conn, work: impl FnOnce(&mut Conn) -> T) -> T {
    conn.memoized(async move |conn| work(conn)).go()
}

pub fn deferred<T>(conn: &mut Conn, work: impl FnOnce(&mut Conn) -> T) -> T {
    conn.defer_expiry(async move |conn| work(conn)).go()
}

#[allow(dead_code, reason = "only the tests of shapes use it")]
#[cfg(feature = "queries")]
pub fn caching_queries<T>(conn: &mut Conn, work: impl FnOnce(&mut Conn) -> T) -> T {
    conn.cache_queries(async move |conn| work(conn)).go()
}
