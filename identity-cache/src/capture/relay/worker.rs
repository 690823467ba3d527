//! The worker, which carries out its schedule on one connection.

use std::sync::Arc;
use std::time::{Duration, Instant};

use event_listener::Event;

use super::election::Election;
use super::fleet::{AfterPass, Fleet, Turn};
use super::report::{Pulse, Report};
use super::schedule::{Passed, Schedule, Task, Waiting};
use super::{Assignment, Chore, Host, Link};
use crate::capture::barrier::Barrier;
use crate::capture::feed::{ConfirmedRows, CursorPosting, Pass, Quiet};
use crate::error::{Error, Result, cause};
use crate::stats::{Count, RelayLevels};

/// The longest that a worker sleeps, since nothing wakes it when rows become due for deletion.
const LONGEST_WAIT: Duration = Duration::from_millis(250);
/// While a worker has borrowed a pool's connection, it checks this often whether the pool needs it back.
const LOAN_CHECK: Duration = Duration::from_millis(5);
/// A worker returns a borrowed connection after this long in any case, so that the pool can retire it.
const LONGEST_LOAN: Duration = Duration::from_secs(30);
/// A relay makes sure this often that the store holds its source's scope, for processes that start while the database
/// is down.
const SCOPE_INTERVAL: Duration = Duration::from_secs(2);

/// One thread's or task's run of a relay.
struct Worker<'a> {
    assignment: &'a Assignment,
    host: &'a dyn Host,
    pulse: &'a Pulse,
    report: &'a Report,
    link: Option<Box<dyn Link + 'a>>,
    connected_at: Instant,
    confirmed: Arc<ConfirmedRows>,
    /// `None` until the worker has connected, and always if no other process shares its stores.
    election: Option<Election>,
    fleet: Fleet,
    quiet: Quiet,
    scope_posted_at: Option<Instant>,
    /// The causes of the last warnings about reading and about deleting. A warning is not repeated while its cause
    /// stays the same.
    read_failure: Option<String>,
    delete_failure: Option<String>,
}

/// Works until `pulse` is stopped.
pub(super) async fn run(
    assignment: Arc<Assignment>,
    pulse: Arc<Pulse>,
    report: Arc<Report>,
    first: Option<Box<dyn Link>>,
) {
    let mut worker = Worker {
        assignment: &assignment,
        host: &*assignment.host,
        pulse: &pulse,
        report: &report,
        link: None,
        connected_at: Instant::now(),
        confirmed: Arc::default(),
        election: None,
        fleet: Fleet::default(),
        quiet: None,
        scope_posted_at: None,
        read_failure: None,
        delete_failure: None,
    };
    if let Some(link) = first {
        worker.adopt(link);
    }
    worker.follow_schedule().await;
}

impl<'a> Worker<'a> {
    async fn follow_schedule(&mut self) {
        let Assignment { relays, io_mode, .. } = *self.assignment;
        let policy = self.host.policy();
        let mut schedule = Schedule::new(Instant::now(), relays, policy.poll_interval(), policy.check_interval);
        loop {
            let alarm = self.alarm().listen();
            if self.pulse.is_stopped() {
                return;
            }
            let began = Instant::now();
            let commits = self.assignment.barrier().is_some_and(|barrier| barrier.wants_pass(relays));
            let is_awaited = self.host.barrier().is_some_and(|barrier| barrier.is_awaited());
            match schedule
                .next(began, Waiting { commits, is_awaited, expired_rows: relays && self.confirmed.has_due() })
            {
                task @ Task::Poll { may_stand_by }
                    if let Some(barrier) = self.host.barrier().filter(|one| one.bounds_lag()) =>
                {
                    match self.poll_in_fleet(barrier, may_stand_by).await {
                        Some(outcome) => schedule.passed(task, outcome, began, Instant::now()),
                        None => schedule.read_bulletin(began),
                    }
                }
                task @ Task::Poll { may_stand_by } => match self.leads().await {
                    false if may_stand_by => {
                        if let Some(barrier) = self.host.barrier() {
                            barrier.follower.hear(self.host.entries(), io_mode).await;
                        }
                        schedule.stood_by(began);
                    }
                    leads => schedule.passed(task, self.pass(leads).await, began, Instant::now()),
                },
                Task::Pass => schedule.passed(Task::Pass, self.pass(false).await, began, Instant::now()),
                Task::Delete => schedule.deleted(self.delete().await),
                Task::Upkeep => {
                    self.upkeep().await;
                    schedule.kept_up(Instant::now());
                }
                Task::Rest(until) => {
                    let has_loan = self.link.is_some() && self.host.can_spare_connection().is_some();
                    io_mode.wait(alarm, (until - began).min(if has_loan { LOAN_CHECK } else { LONGEST_WAIT })).await;
                }
            }
            if let Some(can_spare) = self.host.can_spare_connection() {
                self.link.take_if(|_| !relays || !can_spare || self.connected_at.elapsed() >= LONGEST_LOAN);
            }
        }
    }

    /// Rings when this process commits on a plain connection, its writers have expired rows, or it is time to stop.
    fn alarm(&self) -> &'a Arc<Event> {
        &self.assignment.alarm
    }

    /// Polls for a process that must learn of every change. Returns `None` if the bulletins were enough and no pass was
    /// made.
    async fn poll_in_fleet(&mut self, barrier: &Barrier, may_rest: bool) -> Option<Passed> {
        let (host, io_mode) = (self.host, self.assignment.io_mode);
        let next = match self.fleet.poll(host, barrier, io_mode).await {
            Turn::Rest if may_rest => return None,
            Turn::Rest => AfterPass::Nothing,
            Turn::Pass(next) => next,
        };
        let outcome = self.pass(matches!(next, AfterPass::Publish(..))).await;
        if matches!(outcome, Passed::FoundNothing | Passed::ExpiredAll) && !host.entries().shared.router.any_down() {
            self.fleet.passed(next, host, barrier, io_mode).await;
        }
        Some(outcome)
    }

    async fn leads(&mut self) -> bool {
        match &mut self.election {
            Some(election) => election.is_won(self.host.entries(), self.assignment.io_mode).await,
            None => true,
        }
    }

    async fn connect(&mut self) -> Result<&mut (dyn Link + 'a)> {
        let link = match self.link.take() {
            Some(link) => self.link.insert(link),
            None => {
                let link = self.pulse.watch(|| self.host.connect()).await?;
                self.adopt(link)
            }
        };
        Ok(&mut **link)
    }

    fn adopt(&mut self, mut link: Box<dyn Link + 'a>) -> &mut Box<dyn Link + 'a> {
        let (database, confirmed) = link.outbox();
        if self.assignment.relays && !Arc::ptr_eq(&self.confirmed, &confirmed) {
            confirmed.alarms.register(self.alarm());
            self.confirmed = confirmed;
            let database = database.filter(|_| self.host.shares_stores());
            self.election = database.map(|database| Election::new(&database, self.host.policy().relay_interval));
        }
        self.connected_at = Instant::now();
        self.link.insert(link)
    }

    /// Connects, and fails on a standby. The database is checked first, since the check is what notices that a standby
    /// has been promoted, and gives the source its barrier.
    async fn connect_to_primary(&mut self) -> Result<&mut (dyn Link + 'a)> {
        let pulse = self.pulse;
        let link = self.connect().await?;
        link.check(pulse).await;
        if link.is_on_standby() {
            return Err(Error::Capture("its connection leads to a standby or read-only server".into()));
        }
        Ok(link)
    }

    async fn work(&mut self, chore: Chore<'_>) -> Result<()> {
        let pulse = self.pulse;
        self.connect_to_primary().await?.work(pulse, chore).await
    }

    async fn upkeep(&mut self) {
        let pulse = self.pulse;
        // A relay that cannot read the outbox is already reconnecting, and checks when it gets through.
        let is_reconnecting = self.assignment.relays && self.read_failure.is_some();
        if self.host.needs_check()
            && !is_reconnecting
            && let Ok(link) = self.connect().await
        {
            link.check(pulse).await;
        }
        if self.host.policy().max_lag.is_some() {
            self.host.entries().look_for_clear(self.assignment.io_mode, self.host.policy().worker_check_age()).await;
        }
        if self.assignment.relays && self.scope_posted_at.is_none_or(|posted| posted.elapsed() >= SCOPE_INTERVAL) {
            self.scope_posted_at = Some(Instant::now());
            self.host.post_scope().await;
        }
    }

    /// Makes one pass. A relay that `leads` then posts a heartbeat, which tells the others that they need not poll.
    async fn pass(&mut self, leads: bool) -> Passed {
        self.report.trying();
        let (pass, backlog) = match self.read_outbox().await {
            Ok(read) => read,
            Err(error) => return self.give_up_connection(&error),
        };
        self.read_failure = None;
        self.report.succeeded(RelayLevels { lag_milliseconds: pass.lag_milliseconds, backlog });
        // While rows cannot be deleted, each pass would meet the same backlog.
        if pass.left > 0 || (pass.met_backlog() && self.confirmed.is_stuck()) {
            return Passed::LeftRows;
        }
        let entries = self.host.entries();
        if let Some(election) = self.election.as_mut().filter(|_| leads && !entries.shared.router.any_down()) {
            election.post_heartbeat(entries, self.assignment.io_mode).await;
        }
        match pass.expired {
            _ if pass.met_backlog() => Passed::MetBacklog,
            0 => Passed::FoundNothing,
            _ => Passed::ExpiredAll,
        }
    }

    /// One pass, and the number of rows that are still to be expired or are stuck in the outbox.
    async fn read_outbox(&mut self) -> Result<(Pass, u64)> {
        // If the source failed its first inspection at startup, connecting tries that inspection again.
        self.connect_to_primary().await?;
        let unadmitted = || Error::Capture("the database has not passed its first inspection".into());
        let barrier = self.assignment.barrier().ok_or_else(unadmitted)?;
        let mut pass = Pass::default();
        pass.cursor_posting = CursorPosting::AsRelay;
        self.work(Chore::Pass(barrier, &mut pass)).await?;
        let mut backlog = pass.left as u64;
        if pass.left > 0 || pass.met_backlog() || self.confirmed.is_stuck() {
            self.work(Chore::CountBacklog(&mut backlog)).await?;
        }
        Ok((pass, backlog))
    }

    fn give_up_connection(&mut self, error: &Error) -> Passed {
        self.host.barrier().inspect(|barrier| barrier.pass_failed());
        let link = self.link.take();
        // The outbox itself may be gone, and then the triggers record nothing.
        if link.is_some() && self.read_failure.is_none() {
            self.host.ask_for_check();
        }
        self.host.entries().shared.meter.count(Count::RelayError, "", 1);
        let cause = error.cause();
        if self.read_failure.as_ref() != Some(&cause) {
            tracing::warn!(cause, "the relay cannot read the outbox, and will keep reconnecting");
        }
        self.read_failure = Some(cause);
        if link.is_some_and(|mut link| link.is_on_standby()) { Passed::OnStandby } else { Passed::Failed }
    }

    /// Says whether any row has been deleted.
    async fn delete(&mut self) -> bool {
        let before = self.confirmed.len();
        let (mut quiet, mut deleted) = (self.quiet.take(), Ok(()));
        // A connection error is ignored here, since the next pass will report it.
        let _ = self.work(Chore::Delete(&mut quiet, &mut deleted)).await;
        self.quiet = quiet;
        if let Err(error) = deleted {
            self.host.entries().shared.meter.count(Count::RelayError, "", 1);
            let cause = cause(&error);
            if self.delete_failure.as_ref() != Some(&cause) {
                tracing::warn!(cause, "expired outbox rows could not be deleted");
            }
            self.delete_failure = Some(cause);
        }
        self.delete_failure.take_if(|_| !self.confirmed.is_stuck());
        self.confirmed.len() < before
    }
}
