//! What the integration tests, the soak and the benchmarks stand on.

pub mod database;
pub mod logs;
pub mod models;
pub mod probe;
pub mod proxy;
pub mod schema;
pub mod servers;
pub mod stores;

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;

pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

/// Waits for a future from blocking code, even from inside another such wait.
pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    let _runtime = RUNTIME.enter();
    futures_lite::future::block_on(work)
}

/// Waits for something that a background thread or another process is bound to do.
#[track_caller]
pub fn eventually(what: &str, mut happened: impl FnMut() -> bool) {
    let began = Instant::now();
    while !happened() {
        assert!(began.elapsed() < Duration::from_secs(60), "this never happened: {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

pub fn unique_name() -> String {
    format!("ic_{:012x}", fastrand::u64(..) >> 16)
}

#[track_caller]
pub fn server_url(variable: &str) -> String {
    std::env::var(variable).unwrap_or_else(|_| panic!("{variable} is not set; run the tests with scripts/test"))
}
