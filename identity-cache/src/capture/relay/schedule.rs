//! When a worker does what. No I/O happens here, and the time is given from outside.

use std::time::{Duration, Instant};

/// After a pass that found nothing, a relay waits this many intervals.
const IDLE: f64 = 1.25;
/// After a failed pass, a relay waits this many intervals.
const AFTER_FAILURE: u32 = 5;
/// After a pass that had to leave rows, a relay rests this many times as long as the pass took.
const REST: u32 = 4;
const LONGEST_REST: Duration = Duration::from_secs(5);
/// How long expired rows accumulate before they are deleted. It is short, since until then other processes' relays may
/// expire them a second time.
const LINGER: Duration = Duration::from_millis(5);
/// A delete gives way for this long to the passes that reads are waiting for.
const DELETE_YIELDS: Duration = Duration::from_millis(100);
/// The delay before the next delete, when the last one failed or found the database busy.
const DELETE_RETRY: Duration = Duration::from_millis(250);

/// After a pass, commits that no read is waiting for accumulate for this long, so that a busy writer's commits share
/// one pass.
const GATHER: Duration = Duration::from_millis(8);
/// A relay leaves the polling to another for this long at most.
const LONGEST_STANDBY: Duration = Duration::from_secs(2);

/// What a worker is to do next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Task {
    /// Make a pass for this process's own commits.
    Pass,
    /// Make a pass for other clients' commits. With `may_stand_by`, skip it if another process's relay leads.
    Poll {
        may_stand_by: bool,
    },
    Delete,
    /// Check the database if that is due.
    Upkeep,
    /// Wait until this time, or until there is new work.
    Rest(Instant),
}

/// The work that is waiting.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Waiting {
    pub(super) commits: bool,
    /// A read is waiting for one of the commits.
    pub(super) is_awaited: bool,
    pub(super) expired_rows: bool,
}

/// How a pass went.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Passed {
    FoundNothing,
    ExpiredAll,
    /// The pass has skipped the rows of a table with a backlog, and they are still to be deleted.
    MetBacklog,
    /// The pass has left rows that it cannot read, or whose store is down.
    LeftRows,
    Failed,
    /// The worker's connection leads to a standby.
    OnStandby,
}

/// The times at which a worker's tasks fall due.
pub(super) struct Schedule {
    poll_interval: Duration,
    check_interval: Duration,
    /// `None` for a worker that is no relay.
    next_poll: Option<Instant>,
    /// From this time on, the next poll makes a pass even if another relay leads, since the leader may use other
    /// stores.
    next_own_poll: Instant,
    next_upkeep: Instant,
    next_delete: Option<Instant>,
    /// How long the next delete waits once there is something to delete.
    delete_delay: Duration,
    /// No pass starts before this time, even for this process's own commits.
    resting_until: Instant,
    gathering_until: Instant,
    last_pass: Passed,
}

impl Schedule {
    pub(super) fn new(now: Instant, relays: bool, poll_interval: Duration, check_interval: Duration) -> Self {
        Self {
            poll_interval,
            check_interval,
            next_poll: relays.then_some(now),
            next_own_poll: now,
            next_upkeep: now,
            next_delete: None,
            delete_delay: LINGER,
            resting_until: now,
            gathering_until: now,
            last_pass: Passed::FoundNothing,
        }
    }

    pub(super) fn next(&mut self, now: Instant, waiting: Waiting) -> Task {
        let has_failed = matches!(self.last_pass, Passed::Failed | Passed::OnStandby);
        let next_pass = waiting.commits.then(|| {
            if waiting.is_awaited { self.resting_until } else { self.gathering_until.max(self.resting_until) }
        });
        let is_pass_due = next_pass.is_some_and(|due| due <= now);
        self.next_delete =
            (waiting.expired_rows && !has_failed).then(|| self.next_delete.unwrap_or(now + self.delete_delay));

        if self.next_delete.is_some_and(|due| due + if is_pass_due { DELETE_YIELDS } else { Duration::ZERO } <= now) {
            self.next_delete = None;
            Task::Delete
        } else if self.next_upkeep <= now {
            Task::Upkeep
        } else if self.next_poll.is_some_and(|due| due <= now) {
            // A relay whose last pass failed or left rows keeps making its own passes until one succeeds, so that its
            // gauges stay accurate.
            Task::Poll { may_stand_by: !has_failed && self.last_pass != Passed::LeftRows && now < self.next_own_poll }
        } else if is_pass_due {
            Task::Pass
        } else {
            Task::Rest(
                [next_pass, self.next_poll, self.next_delete]
                    .into_iter()
                    .flatten()
                    .fold(self.next_upkeep, Instant::min),
            )
        }
    }

    /// A poll has been left to the relay that leads.
    pub(super) fn stood_by(&mut self, now: Instant) {
        self.next_poll = Some(now + self.poll_interval.mul_f64(IDLE));
    }

    /// A poll has been answered by the leader's bulletin. Bulletins are read twice as often as they are posted.
    pub(super) fn read_bulletin(&mut self, now: Instant) {
        self.next_poll = Some(now + self.poll_interval / 2);
        self.next_own_poll = now + LONGEST_STANDBY.max(self.poll_interval);
    }

    /// Updates the schedule after the pass that `task` has made between `began` and `now`.
    pub(super) fn passed(&mut self, task: Task, outcome: Passed, began: Instant, now: Instant) {
        self.last_pass = outcome;
        self.next_own_poll = began + (self.check_interval * 2).min(LONGEST_STANDBY);
        let interval = self.poll_interval;
        let (rest, next_poll) = match outcome {
            Passed::FoundNothing => (Duration::ZERO, began + interval.mul_f64(IDLE)),
            Passed::ExpiredAll => (Duration::ZERO, began + interval),
            Passed::MetBacklog => (Duration::ZERO, now),
            // The next pass will read those rows again, which is useless while their store is down.
            Passed::LeftRows => {
                let rest = ((now - began) * REST).min(LONGEST_REST);
                (rest, now + rest.max(interval))
            }
            Passed::Failed => (interval * AFTER_FAILURE, now + interval * AFTER_FAILURE),
            // A standby may be promoted, but not so soon that it is worth connecting several times a second.
            Passed::OnStandby => (self.check_interval, now + self.check_interval),
        };
        self.resting_until = now + rest.min(LONGEST_REST);
        self.gathering_until = now + GATHER;
        if task != Task::Pass || !rest.is_zero() {
            self.next_poll = self.next_poll.map(|_| next_poll);
        }
    }

    /// Schedules the next upkeep from the end of this one, so that slow inspections cannot starve the passes.
    pub(super) fn kept_up(&mut self, now: Instant) {
        self.next_upkeep = now + self.check_interval / 8;
    }

    pub(super) fn deleted(&mut self, any: bool) {
        self.delete_delay = if any { LINGER } else { DELETE_RETRY };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_millis(40);
    const PASS_TIME: Duration = Duration::from_millis(2);

    /// A worker on a virtual clock.
    struct Simulation {
        relays: bool,
        leads: bool,
        waiting: Waiting,
        outcome: Passed,
    }

    const IDLE_LEADER: Simulation = Simulation {
        relays: true,
        leads: true,
        waiting: Waiting { commits: false, is_awaited: false, expired_rows: false },
        outcome: Passed::FoundNothing,
    };

    impl Simulation {
        /// How many passes, deletes and upkeeps there are in ten seconds.
        fn run(&self) -> [usize; 3] {
            let start = Instant::now();
            let mut now = start;
            let mut schedule = Schedule::new(now, self.relays, INTERVAL, Duration::from_secs(1));
            let [mut passes, mut deletes, mut upkeeps] = [0; 3];
            while now < start + Duration::from_secs(10) {
                match schedule.next(now, self.waiting) {
                    Task::Rest(until) => {
                        assert!(until > now, "it would spin");
                        now = until;
                    }
                    Task::Poll { may_stand_by: true } if !self.leads => schedule.stood_by(now),
                    task @ (Task::Pass | Task::Poll { .. }) => {
                        passes += 1;
                        schedule.passed(task, self.outcome, now, now + PASS_TIME);
                        now += PASS_TIME;
                    }
                    Task::Delete => deletes += 1,
                    Task::Upkeep => {
                        upkeeps += 1;
                        schedule.kept_up(now);
                    }
                }
            }
            [passes, deletes, upkeeps]
        }
    }

    #[test]
    fn a_leader_polls_at_its_interval_and_less_often_when_idle() {
        assert_eq!(Simulation { outcome: Passed::ExpiredAll, ..IDLE_LEADER }.run(), [250, 0, 80]);
        assert_eq!(IDLE_LEADER.run(), [200, 0, 80]);
    }

    #[test]
    fn a_standby_passes_every_two_seconds() {
        assert_eq!(Simulation { leads: false, ..IDLE_LEADER }.run(), [5, 0, 80]);
    }

    #[test]
    fn a_worker_that_is_no_relay_only_checks() {
        assert_eq!(Simulation { relays: false, ..IDLE_LEADER }.run(), [0, 0, 80]);
    }

    #[test]
    fn commits_and_backlogs_are_passed_over_without_a_pause_and_deletes_still_get_a_turn() {
        let waiting = Waiting { commits: true, is_awaited: true, expired_rows: true };
        let [passes, deletes, _] = Simulation { leads: false, waiting, ..IDLE_LEADER }.run();
        assert!(passes == 5000 && (90..100).contains(&deletes), "{passes}, {deletes}");
        let waiting = Waiting { commits: false, is_awaited: false, expired_rows: true };
        let [passes, deletes, _] = Simulation { waiting, outcome: Passed::MetBacklog, ..IDLE_LEADER }.run();
        assert!(passes == 5000 && deletes > 1000, "{passes}, {deletes}");
    }

    #[test]
    fn commits_that_no_read_waits_for_share_a_pass() {
        let waiting = Waiting { commits: true, ..Waiting::default() };
        assert_eq!(Simulation { leads: false, waiting, ..IDLE_LEADER }.run()[0], 1000);
    }

    #[test]
    fn commits_do_not_hurry_a_worker_whose_database_or_store_is_down() {
        let waiting = Waiting { commits: true, is_awaited: true, expired_rows: true };
        assert_eq!(Simulation { waiting, outcome: Passed::Failed, ..IDLE_LEADER }.run()[..2], [50, 0]);
        assert_eq!(Simulation { waiting, outcome: Passed::OnStandby, ..IDLE_LEADER }.run()[0], 10);
        assert_eq!(Simulation { waiting, outcome: Passed::LeftRows, ..IDLE_LEADER }.run()[0], 1000);
    }
}
