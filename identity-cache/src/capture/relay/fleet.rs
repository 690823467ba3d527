//! Following the log through a shared store, so that the load on the database does not grow with the number of processes.
//!
//! One relay leads. It reads the last bulletin, makes a pass, and posts the next bulletin by compare-and-swap. The
//! others read only the bulletins. A bulletin is posted after its keys have been deleted from the stores, so no process
//! refills its local tier from a stale entry.
//!
//! No clocks are compared between processes. If a subscriber asked at time *t* and got bulletin *n*, then *n + 1* was
//! posted after *t*, and the pass behind *n + 2* began later still. So a subscriber that has applied *n + 2* has
//! applied every change committed before *t*: the time *t* is *proved*.
//!
//! Whenever anything is amiss, a relay makes a pass of its own, which is always enough.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Host;
use super::bulletin::{Bulletin, CatalogDigest};
use super::election::silence_for;
use crate::capture::barrier::Barrier;
use crate::clock::Moment;
use crate::entry::{Journal, Posted};
use crate::io_mode::IoMode;

const BULLETIN_TTL: Duration = Duration::from_secs(60);

/// What a relay is to do at one poll.
pub(super) enum Turn {
    /// No pass is needed, since the bulletins have brought this process up to date.
    Rest,
    Pass(AfterPass),
}

/// What follows if the pass succeeds.
pub(super) enum AfterPass {
    Nothing,
    /// The pass covers everything up to this bulletin, so the relay can follow the series from here.
    Subscribe {
        series: u64,
        number: u64,
    },
    /// The relay posts a new bulletin in place of the one that it has read. The number is the log's id.
    Publish(Posted, u64),
}

/// A relay's role in the exchange of bulletins.
#[derive(Default)]
enum Role {
    #[default]
    Alone,
    Leader {
        journal: Arc<Journal>,
        /// `None` until the series has begun.
        last: Option<Bulletin>,
    },
    Subscriber {
        series: u64,
        applied: u64,
        asked: BulletinReads<Option<Moment>>,
    },
}

/// The latest bulletin numbers that a subscriber has read, each with the last time at which it asked the store and got
/// that number.
#[derive(Default)]
struct BulletinReads<T>(VecDeque<(u64, T)>);

impl<T> BulletinReads<T> {
    /// Returns the latest time that is newly proved once bulletin `number` is applied.
    fn answered(&mut self, asked_at: T, number: u64) -> Option<T> {
        self.0.pop_back_if(|(last, _)| *last == number);
        self.0.push_back((number, asked_at));
        std::iter::from_fn(|| self.0.pop_front_if(|(earlier, _)| *earlier + 2 <= number)).last().map(|(_, time)| time)
    }
}

/// One relay's view of the bulletins.
#[derive(Default)]
pub(super) struct Fleet {
    role: Role,
    /// The series and the number of another relay's last bulletin, and when that was first seen.
    heard: Option<((u64, u64), Instant)>,
    /// The stamp in the last bulletin that was read.
    stamp: u64,
}

impl Fleet {
    pub(super) async fn poll(&mut self, host: &dyn Host, barrier: &Barrier, io_mode: IoMode) -> Turn {
        let (entries, policy) = (host.entries(), host.policy());
        let router = &entries.shared.router;
        let Some(log) = barrier.follower.cursor().map(|cursor| cursor.log).filter(|_| router.shares_all_stores())
        else {
            return Turn::Pass(AfterPass::Nothing);
        };
        // The name includes the intervals, so that no relay relies on a leader that polls or checks less often than it
        // would itself.
        let [poll, check] = [policy.poll_interval(), policy.check_interval].map(|interval| interval.as_millis());
        let name = format!("bulletin:{:016x}:{poll}:{check}", log ^ router.routing_hash());
        let asked_at = barrier.now();
        let Some(posted) = entries.read_shared_notice(io_mode, &name).await else {
            self.role = Role::Alone;
            return Turn::Pass(AfterPass::Nothing);
        };
        let bulletin = posted.value().and_then(|bytes| Bulletin::from_bytes(bytes)).filter(|one| one.cursor.log == log);
        if matches!(&self.role, Role::Leader { last, .. } if last.is_some() && *last == bulletin) {
            // A relay that has just won the lead has so far relied on its predecessor's checks and inspections.
            if bulletin.is_some_and(|own| own.number == 1) {
                host.ask_for_check();
            }
            return Turn::Pass(AfterPass::Publish(posted, log));
        }
        match bulletin.filter(|bulletin| !self.has_stood_still(bulletin, silence_for(policy.poll_interval()))) {
            Some(bulletin) => self.read(bulletin, asked_at, host, barrier),
            None => {
                // The journal starts before the pass, so it records every key that the pass expires.
                self.role = Role::Leader { journal: entries.shared.watch.journals.start(), last: None };
                Turn::Pass(AfterPass::Publish(posted, log))
            }
        }
    }

    fn has_stood_still(&mut self, bulletin: &Bulletin, silence: Duration) -> bool {
        let id = (bulletin.series, bulletin.number);
        self.heard.take_if(|(last, _)| *last != id);
        self.heard.get_or_insert_with(|| (id, Instant::now())).1.elapsed() >= silence
    }

    fn read(&mut self, bulletin: Bulletin, asked_at: Option<Moment>, host: &dyn Host, barrier: &Barrier) -> Turn {
        let Bulletin { series, number, catalog, .. } = bulletin;
        let (missed, applied, asked) = match &mut self.role {
            Role::Subscriber { series: own, applied, asked }
                if *own == series
                    && let Some(missed) = bulletin.since(*applied) =>
            {
                (missed, applied, asked)
            }
            role => {
                *role = Role::Alone;
                return Turn::Pass(AfterPass::Subscribe { series, number });
            }
        };
        missed.for_each(|expired| host.entries().shared.watch.hear(expired));
        *applied = number;
        barrier.prove(asked.answered(asked_at, number).flatten());
        barrier.follower.move_to(bulletin.cursor.clone());

        let has_changed = std::mem::replace(&mut self.stamp, catalog.stamp) != catalog.stamp;
        if !host.rely_on(catalog) && has_changed {
            host.ask_for_check();
        }
        if barrier.is_proof_ageing() { Turn::Pass(AfterPass::Nothing) } else { Turn::Rest }
    }

    /// Subscribes or publishes, as `next` says. Call it only after a pass that has expired all that it found, with
    /// every store up.
    pub(super) async fn passed(&mut self, next: AfterPass, host: &dyn Host, barrier: &Barrier, io_mode: IoMode) {
        match (next, &mut self.role) {
            (AfterPass::Subscribe { series, number }, role) => {
                *role = Role::Subscriber { series, applied: number, asked: BulletinReads::default() };
            }
            (AfterPass::Publish(posted, log), Role::Leader { journal, last }) => {
                // The cursor is read first, since a pass moves it only after its keys are in the journal.
                let Some(cursor) = barrier.follower.cursor().filter(|cursor| cursor.log == log) else { return };
                let series = uuid::Uuid::new_v4().as_u64_pair().1;
                let next = last.get_or_insert(Bulletin {
                    series,
                    number: 0,
                    catalog: CatalogDigest::default(),
                    cursor: cursor.clone(),
                    recent: [].into(),
                });
                next.add(journal.take());
                (next.cursor, next.catalog) = (cursor, host.catalog_digest());
                host.entries().replace_notice(io_mode, posted, next.to_bytes().into(), BULLETIN_TTL).await;
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_proved_by_the_second_bulletin_after_it_and_never_by_silence() {
        let mut asked = BulletinReads::default();
        let answers = [(10, 1), (20, 1), (30, 2), (40, 2), (50, 3), (60, 3), (70, 3), (80, 7)];
        let proved = answers.map(|(time, number)| asked.answered(time, number));
        assert_eq!(proved, [None, None, None, None, Some(20), None, None, Some(70)]);
    }
}
