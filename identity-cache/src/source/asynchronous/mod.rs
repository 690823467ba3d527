//! diesel-async's connections and pools, on tokio.

mod connection;
pub(super) mod driver;
mod extensions;
mod manager;
#[cfg(any(feature = "bb8", feature = "deadpool"))]
mod pool;

pub use connection::AsyncCachedConnection;
pub use driver::AsyncDriver;
#[cfg(feature = "postgres")]
pub use extensions::AsyncTransactionBuilder;
pub use manager::AsyncConnectionManager;
#[cfg(any(feature = "bb8", feature = "deadpool"))]
pub use pool::AsyncPool;
#[cfg(feature = "bb8")]
pub use pool::Bb8Pool;
#[cfg(feature = "deadpool")]
pub use pool::DeadPool;
