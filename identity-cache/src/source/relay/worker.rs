//! The relay's work on its connection: passes over the outbox, and between them the deleting of rows that
//! this process's writers have expired and the inspection of the database.

use std::sync::Arc;
use std::time::{Duration, Instant};

use event_listener::{Event, EventListener};

use super::election::Election;
use super::report::{Pulse, Report, Watched};
use super::{Assignment, Connected};
use crate::capture::feed::{ConfirmedRows, Pass, Progress};
use crate::database::Backend;
use crate::error::{Error, Result, cause};
use crate::inspect::cold_start;
use crate::session::SessionConnection;
use crate::stats::{Count, RelayLevels};

/// After a pass that found nothing, a relay waits this many intervals.
const IDLE: f64 = 1.25;
/// After a failure, it waits this many.
const AFTER_FAILURE: u32 = 5;
/// After a pass that had to leave rows, it rests this many times as long as it read them.
const REST: u32 = 4;
const LONGEST_REST: Duration = Duration::from_secs(5);
/// How long rows that writers have expired gather before they are deleted. Other processes' relays
/// would expire them a second time, so it is short.
const LINGER: Duration = Duration::from_millis(5);
/// A worker that is told to stop notices within this time.
const LONGEST_WAIT: Duration = Duration::from_millis(250);
/// While it has one of the application's connections, it looks this often for whether the pool needs it back.
const LOAN_CHECK: Duration = Duration::from_millis(5);
/// It gives a connection back after this long in any case, so that the pool can retire it.
const LONGEST_LOAN: Duration = Duration::from_secs(30);

/// What the worker does with its connection in one go.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Chore {
    /// Passes over the outbox.
    Pass,
    Delete,
    Count,
}

/// One thread's or task's run of a relay.
pub(super) struct Worker<DB> {
    assignment: Arc<Assignment<DB>>,
    pulse: Arc<Pulse>,
    report: Arc<Report>,
    connection: Option<Connected<DB>>,
    connected_at: Instant,
    /// Rings when this process commits on a plain connection, or its writers have expired rows.
    alarm: Arc<Event>,
    confirmed: Arc<ConfirmedRows>,
    /// `None` until it has connected, and if no other process has its stores.
    election: Option<Election>,
    progress: Progress,
    pass: Pass,
    covered: Option<u64>,
    /// The rows that the last count found still to be expired or stuck in the outbox.
    backlog: u64,
    /// When it is next to look for other clients' writes.
    next_poll: Instant,
    /// No pass starts before this time, even for this process's own commits.
    resting_until: Instant,
    /// When it is next to delete the rows that writers have expired.
    next_delete: Option<Instant>,
    /// When it is next to pass even if another relay leads. Such a pass also inspects the database.
    next_upkeep: Instant,
    /// The last warnings about reading and about deleting, which are not repeated while they hold.
    read_failure: Option<String>,
    delete_failure: Option<String>,
}

impl<DB: Backend> Worker<DB> {
    pub(super) fn new(
        assignment: Arc<Assignment<DB>>,
        pulse: Arc<Pulse>,
        report: Arc<Report>,
        connection: Option<Connected<DB>>,
    ) -> Self {
        let now = Instant::now();
        let mut worker = Self {
            assignment,
            pulse,
            report,
            connection: None,
            connected_at: now,
            alarm: Arc::default(),
            confirmed: Arc::default(),
            election: None,
            progress: Progress::default(),
            pass: Pass::default(),
            covered: None,
            backlog: 0,
            next_poll: now,
            resting_until: now,
            next_delete: None,
            next_upkeep: now,
            read_failure: None,
            delete_failure: None,
        };
        worker.assignment.cache.commits().alarms.register(&worker.alarm);
        if let Some(connection) = connection {
            worker.adopt(connection);
        }
        worker
    }

    pub(super) async fn run(mut self) {
        let assignment = self.assignment.clone();
        let Assignment { cache, io_mode, source, .. } = &*assignment;
        while !self.pulse.is_stopped() {
            let alarm = self.alarm.listen();
            let began = Instant::now();
            let is_poll_due = began >= self.next_poll;
            let is_upkeep_due = began >= self.next_upkeep;
            let is_behind = began >= self.resting_until && !source.drained.covers(cache.commits().last());
            let leads = is_poll_due && self.leads().await;
            if leads || is_behind || (is_poll_due && is_upkeep_due) {
                let passed = self.pass().await;
                let is_sound = passed.is_ok() && self.pass.left == 0 && !cache.entries().shared.router.any_down();
                let next_poll = self.conclude(passed, began);
                if is_poll_due || !is_sound {
                    self.next_poll = next_poll;
                }
                if let Some(election) = self.election.as_mut().filter(|_| leads && is_sound) {
                    election.post_heartbeat(cache.entries(), *io_mode).await;
                }
            } else if is_poll_due {
                self.next_poll = began + cache.policy().relay_interval.mul_f64(IDLE);
            } else if is_upkeep_due && self.read_failure.is_none() {
                let _ = self.work(Chore::Delete).await;
            } else {
                self.rest(alarm).await;
            }
            if is_upkeep_due && !self.pulse.is_stopped() {
                self.next_upkeep = began + cache.policy().check_interval / 4;
                cold_start::post_scope(cache.entries(), source, *io_mode).await;
            }
            self.return_connection_if_needed();
        }
    }

    async fn leads(&mut self) -> bool {
        let Assignment { cache, io_mode, .. } = &*self.assignment;
        match &mut self.election {
            // A relay whose last pass failed or left rows goes on until it knows better, so that its gauges are true.
            Some(election) if self.read_failure.is_none() && self.pass.left == 0 => {
                election.is_won(cache.entries(), *io_mode).await
            }
            _ => true,
        }
    }

    fn adopt(&mut self, mut connection: Connected<DB>) {
        let cache = &self.assignment.cache;
        let session = connection.connection().session;
        session.stop_serving_fetches();
        if !Arc::ptr_eq(&self.confirmed, &session.confirmed) {
            self.confirmed = session.confirmed.clone();
            self.confirmed.alarms.register(&self.alarm);
            let settings = session.settings.as_ref().filter(|_| !cache.has_private_stores());
            self.election = settings.map(|settings| Election::new(&settings.database, cache.policy().relay_interval));
        }
        self.connection = Some(connection);
        self.connected_at = Instant::now();
    }

    fn return_connection_if_needed(&mut self) {
        let Assignment { source, pool_has_idle, .. } = &*self.assignment;
        if let Some(pool_has_idle) = pool_has_idle {
            // A source that has not passed its first inspection has another with each loan.
            let is_admitted = source.home.get().is_some();
            self.connection
                .take_if(|_| !is_admitted || self.connected_at.elapsed() >= LONGEST_LOAN || !pool_has_idle());
        }
    }

    async fn pass(&mut self) -> Result<()> {
        self.report.trying();
        self.connect().await?;
        let assignment = self.assignment.clone();
        let drained = &assignment.source.drained;
        let turn = drained.take_turn(assignment.io_mode).await;
        self.work(Chore::Pass).await?;
        drained.passed(self.covered);
        drop(turn);
        self.work(Chore::Delete).await?;
        self.backlog = 0;
        if self.pass.left > 0 || self.pass.met_backlog() || self.delete_failure.is_some() {
            self.work(Chore::Count).await?;
        }
        Ok(())
    }

    /// Reports on a pass that began at `began`, and says when the next poll is due.
    fn conclude(&mut self, passed: Result<()>, began: Instant) -> Instant {
        let Assignment { cache, source, .. } = &*self.assignment;
        let interval = cache.policy().relay_interval;
        if let Err(error) = passed {
            source.drained.passed(None);
            let mut connection = self.connection.take();
            // The outbox itself may be gone, and then the triggers record nothing.
            if let Some(connection) = connection.as_mut().filter(|_| self.read_failure.is_none()) {
                connection.connection().session.source.ask_for_inspection();
            }
            // A standby may be promoted, but not so soon that it is worth connecting several times a second.
            let on_standby = connection.is_some_and(|mut connection| connection.connection().session.is_on_standby());
            let pause = if on_standby { cache.policy().check_interval / 2 } else { interval * AFTER_FAILURE };
            cache.entries().shared.meter.count(Count::RelayError, "", 1);
            let cause = error.cause();
            if self.read_failure.as_ref() != Some(&cause) {
                tracing::warn!(cause, "the relay cannot read the outbox, and will keep reconnecting");
            }
            self.read_failure = Some(cause);
            self.resting_until = Instant::now() + pause.min(LONGEST_REST);
            return Instant::now() + pause;
        }
        self.read_failure = None;
        self.report.succeeded(RelayLevels { lag_milliseconds: self.pass.lag_milliseconds, backlog: self.backlog });
        cache.commits().add_primary(&source.drained);
        let pause = if self.pass.expired > 0 { interval } else { interval.mul_f64(IDLE) };
        if self.pass.left == 0 && self.covered.is_some() {
            return if self.pass.met_backlog() { began } else { began + pause };
        }
        // The next pass will read those rows again, to no end while their store is down.
        let rest = (began.elapsed() * REST).min(LONGEST_REST);
        self.resting_until = Instant::now() + rest;
        Instant::now() + rest.max(pause)
    }

    /// Deletes the confirmed rows if it is time to, or else waits until something may be due.
    async fn rest(&mut self, alarm: EventListener) {
        let now = Instant::now();
        if self.next_delete.take_if(|due| *due <= now).is_some() && self.read_failure.is_none() {
            // A failure here shows in the next pass.
            let _ = self.work(Chore::Delete).await;
            return;
        }
        if self.next_delete.is_none() && self.confirmed.has_due() {
            // Where a delete has to wait for a quiet moment or has failed, there is no hurry.
            let is_slow = DB::DIALECT.has_one_writer() || self.confirmed.is_stuck() || self.read_failure.is_some();
            self.next_delete = Some(now + if is_slow { LONGEST_WAIT } else { LINGER });
        }
        let has_loan = self.connection.is_some() && self.assignment.pool_has_idle.is_some();
        let longest = now + if has_loan { LOAN_CHECK } else { LONGEST_WAIT };
        let times = [self.next_poll, self.next_upkeep, self.resting_until].into_iter().chain(self.next_delete);
        let until = times.filter(|time| *time > now).fold(longest, Instant::min);
        self.assignment.io_mode.wait(alarm, until.min(self.next_poll).saturating_duration_since(now)).await;
    }

    async fn connect(&mut self) -> Result<()> {
        if self.connection.is_none() {
            let connection = self.pulse.watch(&*self.assignment.connect).await?;
            self.adopt(connection);
        }
        Ok(())
    }

    async fn recheck(&mut self) {
        let Some(SessionConnection { session, executor }) =
            self.connection.as_mut().map(|connection| connection.connection())
        else {
            return;
        };
        let executor = &mut Watched(executor, &self.pulse);
        SessionConnection { session, executor }.recheck_after(self.assignment.cache.policy().check_interval / 2).await;
    }

    async fn work(&mut self, chore: Chore) -> Result<()> {
        self.connect().await?;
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
        if conn.session.transactions.context().is_none() {
            return Err(Error::Capture("its connection is inside a transaction".into()));
        }
        if chore == Chore::Delete && !self.confirmed.has_due() {
            self.delete_failure.take_if(|_| !self.confirmed.is_stuck());
            return Ok(());
        }
        let context = conn.feed_context();
        let mut done = conn.enter(conn.session_override()).await;
        let mut drain = context.on(conn.executor, &mut conn.session.cleanup_sql);
        if done.is_ok() && chore == Chore::Pass {
            let owed = self.assignment.cache.commits().owed_by(&self.assignment.source.drained);
            done = drain
                .cover(owed, &mut self.progress, usize::MAX)
                .await
                .map(|passed| (self.pass, self.covered) = passed);
        }
        if done.is_ok() && chore == Chore::Count {
            done = drain.backlog().await.map(|rows| self.backlog = rows);
        } else if done.is_ok() && chore == Chore::Delete {
            if let Err(error) = drain.delete_as_relay(&mut self.progress).await {
                self.assignment.cache.entries().shared.meter.count(Count::RelayError, "", 1);
                let cause = cause(&error);
                if self.delete_failure.as_ref() != Some(&cause) {
                    tracing::warn!(cause, "expired outbox rows could not be deleted");
                }
                self.delete_failure = Some(cause);
            }
            self.delete_failure.take_if(|_| !drain.confirmed.is_stuck());
        }
        conn.clean_up().await;
        Ok(done?)
    }
}
