//! Stores that users bring, whose client is async.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;

use event_listener::Event;
use futures_lite::FutureExt;
use tokio::runtime::Handle;

use super::command::{Command, Fault, Response, StoreClient};
use super::custom::{Call, ErrorLog, SERVER_NAME, StoreError, Write, one_each};
use crate::error::BoxError;
use crate::io_mode::{BoxFuture, IoMode};

/// A [`Store`](super::Store) whose client is async, under the same contract.
///
/// An async fetch or write awaits it in the caller's own task. Blocking callers, and the retries after a failure,
/// reach it on a thread with a tokio runtime that the cache starts for them. A call is dropped when it has taken the
/// cache's [`timeout`](crate::CacheBuilder::timeout). Check yours with
/// [`contract::check_async`](super::contract::check_async).
///
/// ```
/// use identity_cache::store::{AsyncStore, StoreError, Write};
///
/// /// Forgets everything at once, which a store may do.
/// struct Sieve;
///
/// impl AsyncStore for Sieve {
///     async fn read(&self, keys: &[&str]) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
///         Ok(vec![None; keys.len()])
///     }
///
///     async fn write(&self, writes: &[Write<'_>]) -> Result<Vec<bool>, StoreError> {
///         Ok(vec![true; writes.len()])
///     }
/// }
///
/// let cache = identity_cache::Cache::builder().async_store(Sieve).build()?;
/// # Ok::<(), identity_cache::Error>(())
/// ```
pub trait AsyncStore: Send + Sync + 'static {
    /// The value under each key, in the order asked.
    ///
    /// # Errors
    /// If the store cannot be read. The cache then reads the database.
    fn read(&self, keys: &[&str]) -> impl Future<Output = Result<Vec<Option<Vec<u8>>>, StoreError>> + Send;

    /// Carries out the writes in order, and says of each whether its condition held.
    ///
    /// # Errors
    /// If any of them may not have happened. The cache sends expiries again.
    fn write(&self, writes: &[Write<'_>]) -> impl Future<Output = Result<Vec<bool>, StoreError>> + Send;

    /// The keys that start with `prefix`. Only the audit needs this.
    ///
    /// # Errors
    /// If the store cannot list its keys, which is the default.
    fn keys(&self, prefix: &str) -> impl Future<Output = Result<Vec<String>, StoreError>> + Send {
        let _ = prefix;
        async { Err("this store cannot list its keys; implement `AsyncStore::keys`".into()) }
    }
}

/// An [`AsyncStore`] as a trait object.
pub(crate) trait DynAsyncStore: Send + Sync {
    fn run<'a>(&'a self, commands: &'a [Command]) -> BoxFuture<'a, Result<Vec<Response>, StoreError>>;

    fn list<'a>(&'a self, prefix: &'a str) -> BoxFuture<'a, Result<Vec<String>, StoreError>>;
}

impl<S: AsyncStore> DynAsyncStore for S {
    fn run<'a>(&'a self, commands: &'a [Command]) -> BoxFuture<'a, Result<Vec<Response>, StoreError>> {
        Box::pin(async move {
            let mut responses = Vec::with_capacity(commands.len());
            for call in Call::all(commands) {
                match call {
                    Call::Read(keys) => {
                        responses.extend(one_each(self.read(&keys).await?, &keys)?.map(Response::found))
                    }
                    Call::Write(writes) => {
                        responses.extend(one_each(self.write(&writes).await?, &writes)?.map(Response::done_if));
                    }
                }
            }
            Ok(responses)
        })
    }

    fn list<'a>(&'a self, prefix: &'a str) -> BoxFuture<'a, Result<Vec<String>, StoreError>> {
        Box::pin(self.keys(prefix))
    }
}

/// The client of an [`AsyncStore`].
pub(super) struct AsyncCustom {
    store: Arc<dyn DynAsyncStore>,
    timeout: Duration,
    log: ErrorLog,
    /// The runtime for blocking callers, once there has been one. `None` if it could not be started.
    runtime: OnceLock<Option<Handle>>,
    /// Ends that runtime's thread.
    dropped: Event,
}

impl AsyncCustom {
    pub(super) fn new(store: Arc<dyn DynAsyncStore>, timeout: Duration) -> Self {
        Self { store, timeout, log: ErrorLog::default(), runtime: OnceLock::new(), dropped: Event::new() }
    }

    fn start_runtime(&self) -> Option<Handle> {
        let (started, handle) = mpsc::channel();
        let dropped = self.dropped.listen();
        let run = move || {
            let Ok(runtime) = tokio::runtime::Builder::new_current_thread().enable_all().build() else { return };
            let _ = started.send(runtime.handle().clone());
            runtime.block_on(dropped);
        };
        std::thread::Builder::new().name("identity-cache-store".into()).spawn(run).ok()?;
        handle.recv().ok()
    }

    /// Runs `work` on the runtime for blocking callers, and waits for it.
    fn block_on<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) -> Result<T, StoreError> {
        let runtime = self.runtime.get_or_init(|| self.start_runtime()).as_ref().ok_or("no thread could run it")?;
        let (finished, outcome) = mpsc::channel();
        runtime.spawn(async move { drop(finished.send(work.await)) });
        Ok(outcome.recv().map_err(|_| "it panicked")?)
    }
}

impl Drop for AsyncCustom {
    fn drop(&mut self) {
        self.dropped.notify(1);
    }
}

/// `None` if the store took too long.
async fn run_within(
    store: &dyn DynAsyncStore,
    commands: &[Command],
    timeout: Duration,
) -> Option<Result<Vec<Response>, StoreError>> {
    let outcome = tokio::time::timeout(timeout, AssertUnwindSafe(store.run(commands)).catch_unwind()).await.ok()?;
    Some(outcome.unwrap_or_else(|_| Err("it panicked".into())))
}

impl StoreClient for AsyncCustom {
    fn servers(&self) -> Vec<String> {
        vec![SERVER_NAME.into()]
    }

    fn exchange<'a>(&'a self, io_mode: IoMode, commands: &'a [Command]) -> BoxFuture<'a, Vec<Response>> {
        Box::pin(async move {
            let timeout = self.timeout;
            let outcome = match io_mode {
                IoMode::Async => run_within(&*self.store, commands, timeout).await,
                IoMode::Blocking => {
                    let store = self.store.clone();
                    let commands = commands.to_vec();
                    let work = async move { run_within(&*store, &commands, timeout).await };
                    self.block_on(work).unwrap_or_else(|error| Some(Err(error)))
                }
            };
            match outcome {
                Some(outcome) => self.log.responses(outcome, commands.len(), Fault::Unreachable),
                None => self.log.responses(Err("it timed out".into()), commands.len(), Fault::TimedOut),
            }
        })
    }

    fn scan(&self, prefix: &str, each: &mut dyn FnMut(String) -> bool) -> Result<(), BoxError> {
        let store = self.store.clone();
        let prefix = prefix.to_owned();
        self.block_on(async move { store.list(&prefix).await })??.into_iter().all(each);
        Ok(())
    }
}
