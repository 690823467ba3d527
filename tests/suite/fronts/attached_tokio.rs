//! An attached pool of async connections. The cases call `.go()` where async code would await.

use std::future::ready;

use diesel_async::AsyncConnectionCore as Driver;
pub use diesel_async::{AsyncConnection as Connection, RunQueryDsl, SaveChangesDsl, SimpleAsyncConnection as SimpleConnection};
use identity_cache::capture::Relay;
use identity_cache::{Async as Front, AsyncConnectionManager, Attached, Cache, Result};
use identity_cache_tests::block_on;
use identity_cache_tests::pools::on_a_thread;
use identity_cache_tests::probe::Probe;

use super::{Plain, pools};

include!("attached.rs");

pub trait Go: Future + Sized {
    fn go(self) -> Self::Output {
        block_on(self)
    }
}

impl<F: Future> Go for F {}

pub fn relay(cache: &Cache, connect: impl Fn() -> Result<Plain> + Send + Sync + 'static) -> Result<Relay> {
    Relay::spawn(AsyncConnectionManager::with_connector(cache, on_a_thread(connect))).go()
}

pub fn transaction<T: Send>(conn: &mut Plain, work: impl FnOnce(&mut Plain) -> Result<T> + Send) -> Result<T> {
    conn.transaction(async move |conn| work(conn)).go()
}
