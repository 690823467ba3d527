//! Watching a relay's worker from outside.
//!
//! A blocking driver cannot be interrupted, and on a silent connection it waits until TCP times out. So the supervisor
//! abandons such a worker and starts another. It also updates the gauges, which a hung worker could not do.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use event_listener::Event;

use super::report::{Pulse, Report};
use super::{Assignment, Link, Runner, worker};
use crate::error::Result;
use crate::stats::Count;

const TICK: Duration = Duration::from_millis(250);

/// The timeout doubles with each timeout in a row, so that a query which is merely slow can finish. It doubles this
/// many times at most.
const MOST_DOUBLINGS: u32 = 3;

/// No new worker starts while this many threads are still stuck in their drivers.
const MOST_ABANDONED: usize = 32;

/// A worker that has been started, and that stops when this is dropped.
struct Started {
    pulse: Arc<Pulse>,
    alarm: Arc<Event>,
    runner: Runner,
}

impl Started {
    fn stop(&self) {
        self.pulse.stop();
        self.alarm.notify(usize::MAX);
        self.runner.abort();
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        self.stop();
    }
}

pub(super) async fn run(assignment: Arc<Assignment>, mut first: Option<Box<dyn Link>>) {
    let Assignment { host, io_mode, relays, stop, .. } = &*assignment;
    let meter = host.entries().shared.meter.clone();
    let report = Arc::new(Report::new(meter.clone(), *relays));
    let start = |link: Option<Box<dyn Link>>| -> Result<Started> {
        let pulse = Arc::<Pulse>::default();
        let runner = Runner::start(*io_mode, worker::run(assignment.clone(), pulse.clone(), report.clone(), link))?;
        Ok(Started { pulse, alarm: assignment.alarm.clone(), runner })
    };
    let mut current: Option<Started> = None;
    let mut abandoned: Vec<Started> = Vec::new();
    let timeout = || host.policy().relay_timeout * 2u32.pow(report.timeouts_in_a_row().min(MOST_DOUBLINGS));
    loop {
        let stopping = stop.event.listen();
        if stop.given.load(Ordering::SeqCst) {
            break;
        }
        if let Some(hung) = current.take_if(|worker| worker.pulse.waited() >= timeout() || worker.runner.is_finished())
        {
            if hung.runner.is_finished() {
                tracing::warn!("the relay's worker has ended unexpectedly, and another is started");
            } else {
                tracing::warn!(waited = ?hung.pulse.waited(), "the database has not answered the relay, which takes a new connection");
            }
            meter.count(Count::RelayError, "", 1);
            report.timed_out();
            hung.stop();
            abandoned.push(hung);
        }
        abandoned.retain(|worker| !worker.runner.is_finished());
        if current.is_none() && abandoned.len() < MOST_ABANDONED {
            current = start(first.take()).inspect_err(|error| tracing::warn!("{error}")).ok();
        }
        report.publish();
        io_mode.wait(stopping, TICK.min(timeout())).await;
    }
    if let Some(worker) = current {
        worker.stop();
        while !worker.runner.is_finished() && worker.pulse.waited() < timeout() {
            io_mode.sleep(Duration::from_millis(2)).await;
        }
    }
}
