//! The relay: a worker that passes over the outbox, and a supervisor that replaces it if it hangs.

mod election;
mod report;
mod supervisor;
mod worker;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use event_listener::Event;

use super::blocking::{CachedConnection, Driver};
use crate::cache::Cache;
use crate::database::Backend;
use crate::error::{Error, Result, hide_password};
use crate::inspect::SourceState;
use crate::io_mode::{BoxFuture, IoMode, block_on};
use crate::session::Checkout;

/// A connection that a relay has to itself.
pub(super) type Connected<DB> = Box<dyn Checkout<DB>>;
/// Opens a connection for a relay.
type Connect<DB> = dyn Fn() -> BoxFuture<'static, Result<Connected<DB>>> + Send + Sync;

/// What a relay works for, and how it gets its connections.
pub(super) struct Assignment<DB> {
    cache: Cache,
    io_mode: IoMode,
    /// The source whose database it inspects, and whose fetches wait for its passes.
    source: Arc<SourceState>,
    connect: Box<Connect<DB>>,
    /// Set if its connections are borrowed from the application's pool. It says whether the pool has others to give.
    pub(super) pool_has_idle: Option<Box<dyn Fn() -> bool + Send + Sync>>,
}

impl<DB> Assignment<DB> {
    pub(super) fn new(cache: Cache, io_mode: IoMode, source: Arc<SourceState>, connect: Box<Connect<DB>>) -> Self {
        Self { cache, io_mode, source, connect, pool_has_idle: None }
    }
}

/// A thread or a task of the relay's.
#[derive(Debug)]
enum Runner {
    Thread(std::thread::JoinHandle<()>),
    #[cfg(feature = "async")]
    Task(tokio::task::JoinHandle<()>),
}

impl Runner {
    fn start(io_mode: IoMode, work: impl Future<Output = ()> + Send + 'static) -> Result<Self> {
        match io_mode {
            IoMode::Blocking => {
                let thread = std::thread::Builder::new().name("identity-cache-relay".into()).spawn(|| block_on(work));
                thread
                    .map(Self::Thread)
                    .map_err(|error| Error::Capture(format!("the relay's thread did not start: {error}")))
            }
            #[cfg(feature = "async")]
            IoMode::Async => Ok(Self::Task(tokio::spawn(work))),
        }
    }

    /// Rows are deleted last, so a task can be cut off anywhere. A thread has to notice that it should stop.
    fn abort(&self) {
        #[cfg(feature = "async")]
        if let Self::Task(task) = self {
            task.abort();
        }
    }

    fn is_finished(&self) -> bool {
        match self {
            Self::Thread(thread) => thread.is_finished(),
            #[cfg(feature = "async")]
            Self::Task(task) => task.is_finished(),
        }
    }
}

/// Tells a supervisor to stop.
#[derive(Debug, Default)]
struct StopSignal {
    given: AtomicBool,
    event: Event,
}

/// Expires what no writer has: the writes of other clients, and those cut short by a crash or by an
/// outage of the store.
///
/// Pools run one unless [told not to](crate::CacheBuilder::relay). Any number can run at once, in
/// any process that has the same stores. It reconnects when its connection fails or goes silent, reports through
/// [`Cache::stats`], and stops when it is dropped.
///
/// ```
/// # include!("../../doctest_setup.rs");
/// # fn main() -> identity_cache::Result<()> {
/// # let (_folder, url) = database_file()?;
/// use identity_cache::capture::{self, Relay};
///
/// capture::install(&mut SqliteConnection::establish(&url)?)?;
/// let cache = Cache::builder().capture(true).build()?;
/// let relay = Relay::start::<SqliteConnection>(&cache, &url)?;
/// assert_eq!(cache.stats().relay_backlog, 0);
/// relay.stop();
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "a relay stops when it is dropped"]
pub struct Relay {
    stop: Arc<StopSignal>,
    supervisor: Option<Runner>,
}

impl Relay {
    /// Starts one on a thread, with a connection of its own to `url`.
    ///
    /// # Errors
    /// If it cannot connect, or the triggers are missing or outdated.
    pub fn start<C: Driver>(cache: &Cache, url: impl Into<String>) -> Result<Self> {
        let url = url.into();
        Self::start_with(cache, move || C::establish(&url).map_err(|error| hide_password(&error, &url)))
    }

    /// As [`start`](Self::start), with plain connections from `connect`.
    ///
    /// # Errors
    /// As [`start`](Self::start).
    pub fn start_with<C: Driver>(
        cache: &Cache,
        connect: impl Fn() -> Result<C> + Send + Sync + 'static,
    ) -> Result<Self> {
        Self::start_for(Arc::default(), cache, connect)
    }

    /// A relay that also inspects the database for the pool with this `state`.
    pub(super) fn start_for<C: Driver>(
        state: Arc<SourceState>,
        cache: &Cache,
        connect: impl Fn() -> Result<C> + Send + Sync + 'static,
    ) -> Result<Self> {
        let cache = Self::check(cache)?;
        let owner = cache.clone();
        let source = state.clone();
        let open = move || Ok(CachedConnection::open(connect()?, owner.clone(), Some(&state))?.into_checkout());
        let first = open()?;
        let connect = Box::new(move || Box::pin(std::future::ready(open())) as _);
        Self::supervise(Assignment::new(cache, IoMode::Blocking, source, connect), Some(first))
    }

    pub(super) fn supervise<DB: Backend>(assignment: Assignment<DB>, mut first: Option<Connected<DB>>) -> Result<Self> {
        let stop = Arc::<StopSignal>::default();
        if let Some(first) = &mut first {
            first.connection().session.stop_serving_fetches();
        }
        let io_mode = assignment.io_mode;
        let counted = assignment.source.drained.count_relay();
        let supervising = supervisor::run(Arc::new(assignment), stop.clone(), first);
        let supervisor = Runner::start(io_mode, async move {
            let _counted = counted;
            supervising.await;
        })?;
        Ok(Self { stop, supervisor: Some(supervisor) })
    }

    /// Stops it. One on a thread is waited for, which takes as long as one page of the outbox, and at
    /// most its [timeout](crate::CacheBuilder::relay_timeout) if the database is silent.
    pub fn stop(mut self) {
        if let Some(Runner::Thread(thread)) = self.signal() {
            let _ = thread.join();
        }
    }

    fn signal(&mut self) -> Option<Runner> {
        self.stop.given.store(true, Ordering::SeqCst);
        self.stop.event.notify(usize::MAX);
        self.supervisor.take().inspect(Runner::abort)
    }

    pub(super) fn wanted(cache: &Cache) -> bool {
        cache.policy().relay && Self::check(cache).is_ok()
    }

    pub(super) fn check(cache: &Cache) -> Result<Cache> {
        cache
            .captures()
            .then(|| cache.clone())
            .ok_or_else(|| Error::Invalid("a relay needs a cache with `capture(true)`, on the primary".into()))
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.signal();
    }
}
