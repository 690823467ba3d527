//! The relay's work on its connection: passes over the outbox, and between them the deleting of rows that
//! this process's writers have expired and the inspection of the database.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use diesel::QueryResult;
use event_listener::EventListener;
use parking_lot::Mutex;

use super::{Connect, Connected};
use crate::cache::Cache;
use crate::clock::millis;
use crate::connection::SessionConnection;
use crate::database::{Backend, Sink, Sql, SqlExecutor};
use crate::dialect::PAGE;
use crate::error::{Error, Result, cause};
use crate::io_mode::{BoxFuture, IoMode};
use crate::outbox::{Pass, RelayProgress};
use crate::stats::{Count, Meter, RelayLevels};

/// An idle relay waits this many intervals.
const IDLE: u32 = 5;
/// A relay counts as idle after this many passes that found nothing to expire.
const QUIET_PASSES: u32 = 20;
/// After a pass that had to leave rows, it rests this many times as long as it read them.
const REST: u32 = 4;
const LONGEST_REST: Duration = Duration::from_secs(5);
/// How long rows that writers have expired gather before they are deleted. Other processes' relays
/// would expire them a second time, so it is short.
const LINGER: Duration = Duration::from_millis(5);
/// A worker that is told to stop notices within this time.
const LONGEST_WAIT: Duration = Duration::from_millis(250);
/// A pass that takes longer than this counts towards the lag.
const SLOW_PASS: Duration = Duration::from_secs(1);

/// How a supervisor sees whether its worker is waiting for the database, and tells it to stop.
#[derive(Default)]
pub(super) struct Pulse {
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

    fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::SeqCst)
    }

    /// `call` may block before it returns its future.
    async fn watch<T, F: Future<Output = T>>(&self, call: impl FnOnce() -> F) -> T {
        *self.waiting_since.lock() = Some(Instant::now());
        let answer = call().await;
        *self.waiting_since.lock() = None;
        answer
    }
}

/// A connection whose every wait shows in a [`Pulse`].
struct Watched<'a, DB>(&'a mut dyn SqlExecutor<DB>, &'a Pulse);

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

/// How one relay is doing, through all of its workers.
pub(super) struct Report {
    id: u64,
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
    pub(super) fn new(meter: Arc<Meter>) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let progress = Progress {
            levels: RelayLevels::default(),
            succeeded_at: Instant::now(),
            trying_since: None,
            timeouts_in_a_row: 0,
        };
        Self { id: NEXT_ID.fetch_add(1, Ordering::Relaxed), meter, progress: progress.into() }
    }

    pub(super) fn publish(&self) {
        let progress = self.progress.lock();
        let mut levels = progress.levels;
        // Any write since the last good pass may be waiting.
        if progress.trying_since.is_some_and(|since| since.elapsed() >= SLOW_PASS) {
            levels.lag_milliseconds = levels.lag_milliseconds.saturating_add(millis(progress.succeeded_at.elapsed()));
        }
        self.meter.set_relay(self.id, Some(levels));
    }

    pub(super) fn timed_out(&self) {
        self.progress.lock().timeouts_in_a_row += 1;
    }

    pub(super) fn timeouts_in_a_row(&self) -> u32 {
        self.progress.lock().timeouts_in_a_row
    }

    fn trying(&self) {
        self.progress.lock().trying_since.get_or_insert_with(Instant::now);
    }

    fn found_backlog(&self, rows: u64) {
        self.progress.lock().levels.backlog = rows;
    }

    fn succeeded(&self, levels: RelayLevels) {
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

/// What the worker does with its connection in one go.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Chore {
    /// Expires the next page, and deletes.
    Page,
    Delete,
    Count,
}

/// One thread's or task's run of a relay.
pub(super) struct Worker<DB> {
    cache: Cache,
    io_mode: IoMode,
    pulse: Arc<Pulse>,
    report: Arc<Report>,
    connection: Option<Connected<DB>>,
    connect: Arc<Connect<DB>>,
    progress: RelayProgress,
    pass: Pass,
    /// The rows that the last count found still to be expired or stuck in the outbox.
    backlog: u64,
    quiet_passes: u32,
    /// Ends when this process's writers have expired more rows.
    rows_added: Option<EventListener>,
    /// The last warnings about reading and about deleting, which are not repeated while they hold.
    read_failure: Option<String>,
    delete_failure: Option<String>,
}

impl<DB: Backend> Worker<DB> {
    pub(super) fn new(
        cache: Cache,
        io_mode: IoMode,
        pulse: Arc<Pulse>,
        report: Arc<Report>,
        connection: Option<Connected<DB>>,
        connect: Arc<Connect<DB>>,
    ) -> Self {
        Self {
            cache,
            io_mode,
            pulse,
            report,
            connection,
            connect,
            progress: RelayProgress::default(),
            pass: Pass::default(),
            backlog: 0,
            quiet_passes: 0,
            rows_added: None,
            read_failure: None,
            delete_failure: None,
        }
    }

    pub(super) async fn run(mut self) {
        let mut next_pass = Instant::now();
        while !self.pulse.is_stopped() {
            let now = Instant::now();
            if now < next_pass {
                self.rest(next_pass - now).await;
                continue;
            }
            let passed = self.pass().await;
            next_pass = self.conclude(passed, now);
        }
    }

    async fn pass(&mut self) -> Result<()> {
        self.report.trying();
        self.pass = Pass::default();
        let mut counted = false;
        while !self.pass.finished && !self.pulse.is_stopped() {
            self.work(Chore::Page).await?;
            // A full page is the sign of a backlog worth counting.
            if !counted && self.pass.expired + self.pass.left >= PAGE {
                counted = true;
                self.work(Chore::Count).await?;
                self.report.found_backlog(self.backlog);
            }
        }
        self.backlog = 0;
        if self.pass.left > 0 || self.delete_failure.is_some() {
            self.work(Chore::Count).await?;
        }
        Ok(())
    }

    /// Reports on a pass that began at `began`, and says when the next is due.
    fn conclude(&mut self, passed: Result<()>, began: Instant) -> Instant {
        let interval = self.cache.policy().relay_interval;
        if let Err(error) = passed {
            let mut connection = self.connection.take();
            // The outbox itself may be gone, and then the triggers record nothing.
            if let Some(connection) = connection.as_mut().filter(|_| self.read_failure.is_none()) {
                connection.connection().session.source.ask_for_inspection();
            }
            // A standby may be promoted, but not so soon that it is worth connecting several times a second.
            let on_standby = connection.is_some_and(|mut connection| connection.connection().session.is_on_standby());
            let pause = if on_standby { self.cache.policy().check_interval / 2 } else { interval * IDLE };
            self.cache.0.entries.shared.meter.count(Count::RelayError, "", 1);
            let cause = error.cause();
            if self.read_failure.as_ref() != Some(&cause) {
                tracing::warn!(cause, "the relay cannot read the outbox, and will keep reconnecting");
            }
            self.read_failure = Some(cause);
            return Instant::now() + pause;
        }
        self.read_failure = None;
        self.report.succeeded(RelayLevels { lag_milliseconds: self.pass.lag_milliseconds, backlog: self.backlog });
        self.quiet_passes = if self.pass.expired > 0 { 0 } else { (self.quiet_passes + 1).min(QUIET_PASSES) };
        let pause = interval * if self.quiet_passes == QUIET_PASSES { IDLE } else { 1 };
        if self.pass.left == 0 {
            return began + pause;
        }
        // The next pass will read those rows again, to no end while their store is down.
        Instant::now() + (began.elapsed() * REST).min(LONGEST_REST).max(pause)
    }

    /// Waits for part of `time`, and does what falls due in it. A failure here shows in the next pass.
    async fn rest(&mut self, time: Duration) {
        let time = time.min(LONGEST_WAIT).min(self.cache.policy().check_interval / 4);
        let Some(connection) = &mut self.connection else { return self.io_mode.sleep(time).await };
        let confirmed = connection.connection().session.confirmed.clone();
        if DB::DIALECT.has_one_writer() {
            self.io_mode.sleep(time).await;
        } else if self.io_mode.wait(self.rows_added.take().unwrap_or_else(|| confirmed.listen()), time).await {
            self.io_mode.sleep(LINGER).await;
            self.rows_added = Some(confirmed.listen());
            let _ = self.work(Chore::Delete).await;
        }
        self.recheck().await;
    }

    async fn recheck(&mut self) {
        let Some(SessionConnection { session, executor }) =
            self.connection.as_mut().map(|connection| connection.connection())
        else {
            return;
        };
        let executor = &mut Watched(executor, &self.pulse);
        SessionConnection { session, executor }.recheck_after(self.cache.policy().check_interval / 2).await;
    }

    async fn work(&mut self, chore: Chore) -> Result<()> {
        if self.connection.is_none() {
            let connected = self.pulse.watch(&*self.connect).await?;
            self.connection.insert(connected).connection().session.stop_serving_fetches();
        }
        self.recheck().await;
        let Some(SessionConnection { session, executor }) =
            self.connection.as_mut().map(|connection| connection.connection())
        else {
            return Ok(());
        };
        let mut conn = SessionConnection { session, executor: &mut Watched(executor, &self.pulse) };
        if conn.session.is_on_standby() {
            return Err(Error::Capture("its connection leads to a standby or read-only server".into()));
        }
        if conn.session.transactions.vantage().is_none() {
            return Err(Error::Capture("its connection is inside a transaction".into()));
        }
        let context = conn.drain_context();
        let mut done = conn.enter(conn.detour()).await;
        let mut drain = context.on(conn.executor, &mut conn.session.repairs);
        if done.is_ok() && chore == Chore::Page {
            done = drain.relay_page(&mut self.progress, &mut self.pass).await;
        }
        if done.is_ok() && chore == Chore::Count {
            done = drain.backlog().await.map(|rows| self.backlog = rows);
        } else if done.is_ok() {
            if let Err(error) = drain.relay_delete(&mut self.progress).await {
                self.cache.0.entries.shared.meter.count(Count::RelayError, "", 1);
                let cause = cause(&error);
                if self.delete_failure.as_ref() != Some(&cause) {
                    tracing::warn!(cause, "expired outbox rows could not be deleted");
                }
                self.delete_failure = Some(cause);
            }
            self.delete_failure.take_if(|_| !drain.confirmed.is_stuck());
        }
        conn.repair().await;
        Ok(done?)
    }
}
