//! The relay: a worker that passes over the outbox and inspects the database, and a supervisor that replaces it if
//! it hangs.

mod bulletin;
mod election;
mod fleet;
mod host;
mod report;
mod schedule;
mod supervisor;
mod worker;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub(crate) use bulletin::CatalogDigest;
use event_listener::Event;
pub(crate) use host::{Chore, Host, Link};
use parking_lot::Mutex;
pub(crate) use report::{Pulse, Watched};

use super::barrier::{Barrier, CountedWorker};
use crate::error::{Error, Result};
use crate::io_mode::{IoMode, block_on};

/// What a supervisor and its workers share.
struct Assignment {
    host: Box<dyn Host>,
    io_mode: IoMode,
    /// It polls for other clients' writes, and deletes.
    relays: bool,
    /// Wakes the worker.
    alarm: Arc<Event>,
    stop: Arc<StopSignal>,
}

impl Assignment {
    /// The host's barrier, whose reads count on this worker from the first call that finds it.
    fn barrier(&self) -> Option<&Barrier> {
        let barrier = self.host.barrier()?;
        let mut counted = self.stop.counted.lock();
        if counted.is_none() && !self.stop.given.load(Ordering::SeqCst) {
            barrier.alarms.register(&self.alarm);
            *counted = Some(barrier.count_worker(self.relays));
        }
        Some(barrier)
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
#[derive(Default)]
struct StopSignal {
    given: AtomicBool,
    event: Event,
    /// Is dropped with the signal, so that no read waits for a worker that is on its way out.
    counted: Mutex<Option<CountedWorker>>,
}

impl std::fmt::Debug for StopSignal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.given.fmt(f)
    }
}

/// Expires what no writer has: the writes of other clients, and those cut short by a crash or by an
/// outage of the store.
///
/// Pools run one unless [told not to](crate::CacheBuilder::relay). Any number can run at once, in
/// any process that has the same stores. It reconnects when its connection fails or goes silent, reports through
/// [`Cache::stats`](crate::Cache::stats), and stops when it is dropped.
///
/// ```
/// # use identity_cache_doc_models::*;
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
///
/// A wrapped pool opens an extra connection for its relay. An attached pool lends the relay one of its own, and
/// the relay gives it back whenever the pool has no other to hand out.
///
/// Of all the relays that share a store, one leads. It reads the log every 50 ms (`relay_interval`), or every 62 ms when
/// idle, with one query. The others watch its heartbeat and its cursor in the store, and take over after a quarter of a
/// second without a heartbeat. Each also reads the log every 2 seconds, to be sure of its connection.
/// With `in_process`, the others also read the expired keys that it posts there, and with no shared store
/// every process leads itself.
///
/// A process that writes reads the log for that too: a wrapped connection at once, and a relay when a fetch is waiting or
/// after 8 ms. Such a pass takes everyone's changes since the leader's last. So several processes may expire the same key,
/// which costs a miss.
///
/// To run the relay elsewhere, build the pools with `relay(false)`. Such a pool reads the log only when one of the
/// process's own reads is waiting for one of its own writes, or after 64 of those writes.
///
/// If the database does not answer for 10 seconds (`relay_timeout`), the relay takes a new connection. While no pass
/// succeeds, `relay_lag_milliseconds` grows. While one of several stores is down, the relay goes on sending expiries to the
/// others, and rests longer between passes.
#[derive(Debug)]
#[must_use = "a relay stops when it is dropped"]
pub struct Relay {
    stop: Arc<StopSignal>,
    supervisor: Option<Runner>,
}

impl Relay {
    /// Starts a worker for `host`, on the connection `first` if there is one. Unless it `relays`, it does not poll.
    pub(crate) fn supervise(
        io_mode: IoMode,
        host: Box<dyn Host>,
        relays: bool,
        first: Option<Box<dyn Link>>,
    ) -> Result<Self> {
        let stop = Arc::<StopSignal>::default();
        let assignment = Assignment { host, io_mode, relays, alarm: Arc::default(), stop: stop.clone() };
        assignment.barrier();
        let supervisor = Runner::start(io_mode, supervisor::run(Arc::new(assignment), first))?;
        Ok(Self { stop, supervisor: Some(supervisor) })
    }

    /// Stops it. One on a thread is waited for, which takes as long as one pass, and at
    /// most its [timeout](crate::CacheBuilder::relay_timeout) if the database is silent.
    pub fn stop(mut self) {
        if let Some(Runner::Thread(thread)) = self.signal() {
            let _ = thread.join();
        }
    }

    fn signal(&mut self) -> Option<Runner> {
        self.stop.given.store(true, Ordering::SeqCst);
        self.stop.counted.lock().take();
        self.stop.event.notify(usize::MAX);
        self.supervisor.take().inspect(Runner::abort)
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.signal();
    }
}
