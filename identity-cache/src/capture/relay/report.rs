//! What a relay's worker shows of itself: its pulse to the supervisor, and its lag and backlog to the gauges.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use diesel::QueryResult;
use parking_lot::Mutex;

use crate::clock::millis;
use crate::database::{Backend, Sink, Sql, SqlExecutor};
use crate::io_mode::BoxFuture;
use crate::stats::{Meter, RelayLevels};

/// A pass that takes longer than this counts towards the lag.
const SLOW_PASS: Duration = Duration::from_secs(1);

/// How a supervisor sees whether its worker is waiting for the database, and tells it to stop.
#[derive(Default)]
pub(crate) struct Pulse {
    waiting_since: Mutex<Option<Instant>>,
    stopped: AtomicBool,
}

impl Pulse {
    pub(super) fn waited(&self) -> Duration {
        self.waiting_since.lock().map_or(Duration::ZERO, |since| since.elapsed())
    }

    pub(super) fn stop(&self) {
        self.stopped.store(true, Ordering::SeqCst);
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::SeqCst)
    }

    /// Runs `call`, and records the time as a wait for the database. It takes a closure because a blocking driver may
    /// block before it returns its future.
    pub(super) async fn watch<T, F: Future<Output = T>>(&self, call: impl FnOnce() -> F) -> T {
        *self.waiting_since.lock() = Some(Instant::now());
        let answer = call().await;
        *self.waiting_since.lock() = None;
        answer
    }
}

/// A connection that records each wait for the database in a [`Pulse`].
pub(crate) struct Watched<'a, DB>(pub(crate) &'a mut dyn SqlExecutor<DB>, pub(crate) &'a Pulse);

impl<DB: Backend> SqlExecutor<DB> for Watched<'_, DB> {
    fn script<'a>(&'a mut self, sql: &'a str) -> BoxFuture<'a, QueryResult<()>> {
        Box::pin(self.1.watch(|| self.0.script(sql)))
    }

    fn execute<'a>(&'a mut self, sql: &'a Sql<'_, DB>) -> BoxFuture<'a, QueryResult<usize>> {
        Box::pin(self.1.watch(|| self.0.execute(sql)))
    }

    fn query<'a>(&'a mut self, sql: &'a Sql<'_, DB>, sink: &'a mut Sink<'_, DB>) -> BoxFuture<'a, QueryResult<()>> {
        Box::pin(self.1.watch(|| self.0.query(sql, sink)))
    }
}

/// The lag, backlog and timeouts of one relay. It outlives a worker that the supervisor replaces.
pub(super) struct Report {
    id: u64,
    /// Whether to publish the gauges. Only a worker that polls has a lag to report.
    is_shown: bool,
    meter: Arc<Meter>,
    progress: Mutex<Progress>,
}

/// What a [`Report`] knows of the relay's last passes.
struct Progress {
    levels: RelayLevels,
    /// When the outbox was last read to its end.
    succeeded_at: Instant,
    /// When the first pass since then began.
    trying_since: Option<Instant>,
    timeouts_in_a_row: u32,
}

impl Report {
    pub(super) fn new(meter: Arc<Meter>, is_shown: bool) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let progress = Progress {
            levels: RelayLevels::default(),
            succeeded_at: Instant::now(),
            trying_since: None,
            timeouts_in_a_row: 0,
        };
        Self { id: NEXT_ID.fetch_add(1, Ordering::Relaxed), is_shown, meter, progress: progress.into() }
    }

    pub(super) fn publish(&self) {
        let progress = self.progress.lock();
        let mut levels = progress.levels;
        // While a pass is slow or failing, any write since the last successful pass may still be waiting.
        if progress.trying_since.is_some_and(|since| since.elapsed() >= SLOW_PASS) {
            levels.lag_milliseconds = levels.lag_milliseconds.saturating_add(millis(progress.succeeded_at.elapsed()));
        }
        self.meter.set_relay(self.id, self.is_shown.then_some(levels));
    }

    pub(super) fn timed_out(&self) {
        self.progress.lock().timeouts_in_a_row += 1;
    }

    pub(super) fn timeouts_in_a_row(&self) -> u32 {
        self.progress.lock().timeouts_in_a_row
    }

    pub(super) fn trying(&self) {
        self.progress.lock().trying_since.get_or_insert_with(Instant::now);
    }

    pub(super) fn succeeded(&self, levels: RelayLevels) {
        *self.progress.lock() =
            Progress { levels, succeeded_at: Instant::now(), trying_since: None, timeouts_in_a_row: 0 };
        self.publish();
    }
}

impl Drop for Report {
    fn drop(&mut self) {
        self.meter.set_relay(self.id, None);
    }
}
