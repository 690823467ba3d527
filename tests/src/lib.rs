//! What the integration tests, the soak and the benchmarks stand on.

pub mod database;
pub mod logs;
pub mod models;
pub mod pools;
pub mod probe;
pub mod schema;
pub mod stores;

use std::sync::LazyLock;

pub use identity_cache_test_servers::{PATIENCE, Proxy, Server, eventually, free_port, server_url};
use tokio::runtime::Runtime;

pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

/// Waits for a future from blocking code, even from inside another such wait.
pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    let _runtime = RUNTIME.enter();
    futures_lite::future::block_on(work)
}

pub fn unique_name() -> String {
    format!("ic_{:012x}", fastrand::u64(..) >> 16)
}
