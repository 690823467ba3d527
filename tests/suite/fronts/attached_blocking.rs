//! An attached pool of blocking connections. The cases call `.go()` where async code would await.

use diesel::Connection as Driver;
pub use diesel::connection::SimpleConnection;
pub use diesel::{Connection, RunQueryDsl, SaveChangesDsl};
use identity_cache::capture::Relay;
use identity_cache::{Attached, Blocking as Front, Cache, Result};
use identity_cache_tests::probe::Probe;

use super::{Plain, pools};

include!("attached.rs");

pub trait Go: Sized {
    type Output;

    fn go(self) -> Self::Output;
}

impl<T> Go for T {
    type Output = T;

    fn go(self) -> T {
        self
    }
}

fn ready<T>(value: T) -> T {
    value
}

pub fn relay(cache: &Cache, connect: impl Fn() -> Result<Plain> + Send + Sync + 'static) -> Result<Relay> {
    Relay::start_with(cache, connect)
}

pub fn transaction<T: Send>(conn: &mut Plain, work: impl FnOnce(&mut Plain) -> Result<T> + Send) -> Result<T> {
    conn.transaction(work)
}
