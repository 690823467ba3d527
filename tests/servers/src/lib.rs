//! Servers and proxies on loopback, for the tests, the soak and the benchmarks.

mod postgres;
mod proxy;
mod server;

use std::time::{Duration, Instant};

pub use postgres::PostgresServer;
pub use proxy::Proxy;
pub use server::{Server, free_port};

/// Makes tables like Chinook's on PostgreSQL, and fills them with as many made-up rows.
pub const CHINOOK_SHAPE: &str = include_str!("chinook_shape.sql");

/// How long a test waits for another thread or process before it fails. It allows for a busy machine and a server that starts.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Waits for something that a background thread or another process is bound to do.
#[track_caller]
pub fn eventually(what: &str, mut happened: impl FnMut() -> bool) {
    let began = Instant::now();
    while !happened() {
        assert!(began.elapsed() < PATIENCE, "this never happened: {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// A server that `scripts/servers.sh` has started.
#[track_caller]
pub fn server_url(variable: &str) -> String {
    std::env::var(variable).unwrap_or_else(|_| panic!("{variable} is not set; use the commands in scripts/"))
}
