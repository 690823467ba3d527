//! Gathers refreshes into batches, and runs them one at a time in the background.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_lite::FutureExt;
use parking_lot::Mutex;

use super::key::LocalKey;
use super::options::Local;
use crate::entry::Shared;
use crate::error::Result;
use crate::io_mode::{BoxFuture, IoMode};
use crate::stats::{Count, Meter, Sample};

/// More refreshes than this are dropped, and asked for again by a later read.
const MOST_QUEUED: usize = 10_000;
const TICK: Duration = Duration::from_millis(5);

/// Refreshes a batch. It must hold its source weakly, or the queue would keep the cache alive.
pub(crate) type Runner<I> = Box<dyn FnOnce(Vec<I>) -> BoxFuture<'static, Result<()>> + Send>;

/// Stale values that are refreshed together.
struct RefreshBatch<I> {
    group: LocalKey,
    io_mode: IoMode,
    items: Vec<I>,
    since: Duration,
    runner: Runner<I>,
}

/// The refreshes that are waiting, and the I/O modes that have a worker running.
struct Queue<I> {
    batches: VecDeque<RefreshBatch<I>>,
    queued: usize,
    /// A batch must run in the I/O mode that it came from, so each mode has its worker.
    working: Vec<IoMode>,
}

/// Refreshes one local tier's stale values in the background.
pub(crate) struct Refresher<I> {
    queue: Mutex<Queue<I>>,
    options: Local,
    shared: Arc<Shared>,
    model: &'static str,
}

impl<I> Refresher<I> {
    pub(crate) fn new(options: Local, shared: Arc<Shared>, model: &'static str) -> Self {
        let queue = Queue { batches: VecDeque::new(), queued: 0, working: Vec::new() };
        Self { queue: Mutex::new(queue), options, shared, model }
    }
}

impl<I: Send + 'static> Refresher<I> {
    /// Queues a refresh of `item`. Items of one `group` share a batch, which uses the `runner` of its first item.
    pub(crate) fn ask(self: &Arc<Self>, io_mode: IoMode, group: LocalKey, item: I, runner: impl FnOnce() -> Runner<I>) {
        let mut queue = self.queue.lock();
        if queue.queued >= MOST_QUEUED {
            return;
        }
        queue.queued += 1;
        let open = |batch: &&mut RefreshBatch<I>| {
            batch.group == group && batch.io_mode == io_mode && batch.items.len() < self.options.batch_size
        };
        if let Some(batch) = queue.batches.iter_mut().rfind(open) {
            batch.items.push(item);
        } else {
            let since = self.shared.clock.steady();
            queue.batches.push_back(RefreshBatch { group, io_mode, items: vec![item], since, runner: runner() });
        }
        if !queue.working.contains(&io_mode) {
            queue.working.push(io_mode);
            drop(queue);
            io_mode.spawn(Worker { refresher: Arc::downgrade(self), io_mode, on_duty: true }.run());
        }
    }
}

/// A thread or task that takes batches from a [`Refresher`].
struct Worker<I> {
    refresher: Weak<Refresher<I>>,
    io_mode: IoMode,
    on_duty: bool,
}

impl<I: Send> Worker<I> {
    async fn run(mut self) {
        while let Some(refresher) = self.refresher.upgrade() {
            let ready = self.next(&refresher);
            let meter = refresher.shared.meter.clone();
            let model = refresher.model;
            drop(refresher);
            let Some(RefreshBatch { items, runner, .. }) = ready else {
                if !self.on_duty {
                    return;
                }
                self.io_mode.sleep(TICK).await;
                continue;
            };
            let size = items.len();
            Meter::sample(Sample::RefreshBatch(size), model);
            match std::panic::AssertUnwindSafe(runner(items)).catch_unwind().await {
                Ok(Ok(())) => meter.count(Count::Refresh, model, size),
                failed => {
                    let cause =
                        failed.ok().and_then(|result| result.err()).map_or("it panicked".into(), |error| error.cause());
                    tracing::warn!(model, size, cause, "a background refresh failed, and will be tried later");
                }
            }
        }
    }

    fn next(&mut self, refresher: &Refresher<I>) -> Option<RefreshBatch<I>> {
        let mut queue = refresher.queue.lock();
        let now = refresher.shared.clock.steady();
        if !queue.batches.iter().any(|batch| batch.io_mode == self.io_mode) {
            self.leave(&mut queue);
        }
        let Local { batch_size, batch_delay, .. } = refresher.options;
        let ready = |batch: &RefreshBatch<I>| {
            batch.io_mode == self.io_mode && (batch.items.len() >= batch_size || now - batch.since >= batch_delay)
        };
        let at = queue.batches.iter().position(ready)?;
        queue.batches.remove(at).inspect(|batch| queue.queued -= batch.items.len())
    }
}

impl<I> Worker<I> {
    fn leave(&mut self, queue: &mut Queue<I>) {
        queue.working.retain(|io_mode| *io_mode != self.io_mode);
        self.on_duty = false;
    }
}

/// A worker is dropped if its runtime shuts down. It must then deregister, so that the next refresh starts another
/// worker.
impl<I> Drop for Worker<I> {
    fn drop(&mut self) {
        if let Some(refresher) = self.refresher.upgrade().filter(|_| self.on_duty) {
            self.leave(&mut refresher.queue.lock());
        }
    }
}
