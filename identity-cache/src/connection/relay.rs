use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use super::blocking::{CachedConnection, Driver};
use super::{Checkout, hide_password};
use crate::cache::Cache;
use crate::database::Backend;
use crate::error::{Error, Result};
use crate::front::{BoxFuture, Front, block_on};
use crate::outbox::{self, Reader};
use crate::stats::{Count, Gauge};

/// An idle relay waits this many intervals.
const IDLE: u32 = 5;
/// It counts as idle after this many passes that found nothing to expire.
const QUIET_PASSES: u32 = 20;

pub(super) type Connected<DB> = Box<dyn Checkout<DB>>;

#[derive(Debug)]
pub(super) enum Runner {
    Thread(std::thread::JoinHandle<()>),
    #[cfg(feature = "async")]
    Task(tokio::task::JoinHandle<()>),
}

/// Expires what no writer has: the writes of other clients, and those cut short by a crash or by an
/// outage of the store.
///
/// Pools run one unless [told not to](crate::CacheBuilder::relay). Any number can run at once, in
/// any process that has the same stores. It reconnects by itself, reports through
/// [`Cache::stats`], and stops when it is dropped.
///
/// ```
/// # include!("../doctest_setup.rs");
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
    pub(super) stop: Arc<AtomicBool>,
    pub(super) runner: Option<Runner>,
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
        let (cache, verified) = (Self::check(cache)?, AtomicBool::new(false));
        let owner = cache.clone();
        let open = move || Ok(CachedConnection::open(connect()?, owner.clone(), Some(&verified))?.into_checkout());
        let (first, stop) = (open()?, Arc::new(AtomicBool::new(false)));
        let relaying = run(cache, Front::Blocking, stop.clone(), first, move || Box::pin(std::future::ready(open())));
        let thread = std::thread::Builder::new().name("identity-cache-relay".into()).spawn(|| block_on(relaying));
        let thread = thread.map_err(|error| Error::Capture(format!("the relay's thread did not start: {error}")))?;
        Ok(Self { stop, runner: Some(Runner::Thread(thread)) })
    }

    /// Stops it. One on a thread is waited for, which takes as long as one page of the outbox.
    pub fn stop(mut self) {
        if let Some(Runner::Thread(thread)) = self.signal() {
            let _ = thread.join();
        }
    }

    fn signal(&mut self) -> Option<Runner> {
        self.stop.store(true, Ordering::SeqCst);
        self.runner.take().inspect(|runner| match runner {
            Runner::Thread(thread) => thread.thread().unpark(),
            // Rows are deleted last, so it can be cut off anywhere.
            #[cfg(feature = "async")]
            Runner::Task(task) => task.abort(),
        })
    }

    #[cfg(any(feature = "r2d2", feature = "bb8", feature = "deadpool"))]
    pub(super) fn wanted(cache: &Cache) -> bool {
        cache.policy().relay && Self::check(cache).is_ok()
    }

    pub(super) fn check(cache: &Cache) -> Result<Cache> {
        let usable = cache.policy().capture && !cache.0.replica;
        usable
            .then(|| cache.clone())
            .ok_or_else(|| Error::Invalid("a relay needs a cache with `capture(true)`, on the primary".into()))
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.signal();
    }
}

pub(super) async fn run<DB: Backend>(
    cache: Cache,
    front: Front,
    stop: Arc<AtomicBool>,
    first: Connected<DB>,
    connect: impl Fn() -> BoxFuture<'static, Result<Connected<DB>>> + Send + Sync,
) {
    let (mut connection, mut quiet, mut failing) = (Some(first), 0, false);
    while !stop.load(Ordering::SeqCst) {
        let began = Instant::now();
        let outcome = async {
            let mut held = match connection.take() {
                Some(held) => held,
                None => connect().await?,
            };
            let expired = pass(&cache, front, &stop, &mut *held).await?;
            connection = Some(held);
            Ok::<_, Error>(expired)
        };
        let outcome = outcome.await;
        quiet = match outcome {
            Ok(0) => (quiet + 1).min(QUIET_PASSES),
            Ok(_) => 0,
            Err(_) => QUIET_PASSES,
        };
        cache.0.entries.shared.meter.count(Count::RelayError, "", outcome.is_err().into());
        if outcome.is_err() && !failing {
            tracing::warn!("the relay cannot read the outbox, and will keep reconnecting");
        }
        failing = outcome.is_err();
        let interval = cache.policy().relay_interval * if quiet == QUIET_PASSES { IDLE } else { 1 };
        let pause = interval.saturating_sub(began.elapsed());
        match front {
            Front::Blocking => std::thread::park_timeout(pause),
            #[cfg(feature = "async")]
            Front::Async => front.sleep(pause).await,
        }
    }
}

async fn pass<DB: Backend>(
    cache: &Cache,
    front: Front,
    stop: &AtomicBool,
    held: &mut dyn Checkout<DB>,
) -> Result<usize> {
    let (line, entries) = (held.line(), &cache.0.entries);
    if line.session.manual {
        // Or it would see one snapshot for ever.
        line.wire.script("SET autocommit = 1").await?;
        line.session.manual = false;
    }
    let drained =
        outbox::drain(line.wire, entries, front, Reader::Relay(stop), &mut line.session.tried, &mut Vec::new()).await?;
    let backlog = if drained.left > 0 { outbox::backlog(line.wire).await? } else { 0 };
    entries.shared.meter.set(Gauge::RelayBacklog, backlog);
    Ok(drained.expired)
}
