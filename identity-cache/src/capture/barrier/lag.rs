//! Knowing how far behind its database a process is.
//!
//! A finished pass is *proof* that every change committed before the pass began has been applied. With `in_process`, a
//! read may use the cache only while the latest proof is younger than `max_lag`. Otherwise the read must wait for a
//! pass, as it does after a commit by its own process.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::{Barrier, Debt};
use crate::clock::{Clock, Moment, millis};

/// How far a process may lag behind its database, and the clock that measures the lag.
#[derive(Clone)]
pub(crate) struct LagBound {
    pub(crate) clock: Clock,
    pub(crate) max_lag: Duration,
    /// Where no relay polls, a read makes a pass itself once the proof is this old.
    pub(crate) poll_interval: Duration,
}

/// The latest proof for one database.
pub(super) struct Lag {
    bound: LagBound,
    /// When the proof expires, by the monotonic clock and by the wall clock.
    steady_until: AtomicU64,
    wall_until: AtomicU64,
    /// The database has an outbox, whose rows other processes delete. No pass then proves anything.
    has_outbox: AtomicBool,
}

impl Lag {
    pub(super) fn new(bound: LagBound) -> Self {
        Self { bound, steady_until: 0.into(), wall_until: 0.into(), has_outbox: false.into() }
    }

    /// Whether the proof will still be valid in `margin` milliseconds.
    #[inline]
    fn holds_for(&self, margin: u64) -> bool {
        let until = |deadline: &AtomicU64| deadline.load(Ordering::SeqCst).saturating_sub(margin);
        self.bound.clock.is_surely_before(Moment { steady: until(&self.steady_until), wall: until(&self.wall_until) })
    }

    fn is_younger_than(&self, age: Duration) -> bool {
        self.holds_for(millis(self.bound.max_lag.saturating_sub(age)))
    }
}

impl Barrier {
    /// The time to give to [`prove`](Self::prove). Take it before sending the request that reads the log or a bulletin.
    pub(crate) fn now(&self) -> Option<Moment> {
        self.lag.as_ref().map(|lag| lag.bound.clock.now())
    }

    /// Notes that every change which was committed before `moment` has been applied.
    pub(crate) fn prove(&self, moment: Option<Moment>) {
        let Some((lag, moment)) = self.lag.as_ref().zip(moment) else { return };
        let max_lag = millis(lag.bound.max_lag);
        if lag.steady_until.fetch_max(moment.steady + max_lag, Ordering::SeqCst) <= moment.steady + max_lag {
            lag.wall_until.store(moment.wall + max_lag, Ordering::SeqCst);
        }
    }

    /// Whether reads would soon have to wait for a pass.
    pub(crate) fn is_proof_ageing(&self) -> bool {
        self.lag.as_ref().is_some_and(|lag| !lag.is_younger_than(lag.bound.max_lag * 3 / 4))
    }

    pub(crate) fn note_outbox(&self, has_outbox: bool) {
        self.lag.iter().for_each(|lag| lag.has_outbox.store(has_outbox, Ordering::SeqCst));
    }

    /// Whether the process has to see every change of this database itself.
    pub(crate) fn bounds_lag(&self) -> bool {
        self.lag.is_some() && !self.cannot_bound_lag()
    }

    /// Whether `in_process` is on but the lag cannot be bounded, because the database has an outbox.
    #[inline]
    pub(crate) fn cannot_bound_lag(&self) -> bool {
        self.lag.as_ref().is_some_and(|lag| lag.has_outbox.load(Ordering::SeqCst))
    }

    /// What a read that begins now must wait for to stay within `max_lag`. A reader that can make a pass itself
    /// (`can_pass`) also does the periodic polling where no relay runs.
    #[inline]
    pub(crate) fn lag_debt(&self, can_pass: bool) -> Debt {
        let Some(lag) = self.lag.as_ref().filter(|_| !self.cannot_bound_lag()) else { return Debt::default() };
        if !lag.holds_for(0) {
            return self.demand_pass();
        }
        let is_polled = !can_pass || self.has_relay() || self.is_passing.load(Ordering::SeqCst);
        match is_polled || lag.is_younger_than(lag.bound.poll_interval) {
            true => Debt::default(),
            false => self.number_awaited(Instant::now()),
        }
    }

    /// Returns a debt that can be covered only by a pass which begins after this call.
    #[cold]
    pub(crate) fn demand_pass(&self) -> Debt {
        let Debt { last, .. } = self.number_awaited(Instant::now());
        Debt { last, last_succeeded: last }
    }
}
