//! The circuit breaker of one server, and the expiries that it has yet to receive.
//!
//! A server is passed over from its first failure until it has answered again and taken every
//! queued expiry. So this process never reads an entry that it has failed to expire.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use crate::key::KeyText;
use crate::stats::{Gauge, Meter};
use crate::store::command::Key;

/// The expiries that a server has not confirmed, which it gets before it is read again.
#[derive(Default)]
struct Backlog {
    keys: HashSet<Key>,
    /// The generation of each namespace that has a key in the queue.
    namespaces: HashSet<KeyText>,
    /// The queue overflowed, so its keys were discarded and the whole of each of `namespaces` will be expired instead.
    overflowed: bool,
    /// Handed out for delivery and not yet confirmed.
    in_flight: usize,
    /// An expiry waited out its timeout, so further ones are queued without a try.
    hanging: bool,
    recovery_running: bool,
}

impl Backlog {
    fn len(&self) -> usize {
        self.in_flight + if self.overflowed { self.namespaces.len() } else { self.keys.len() }
    }
}

/// The part of a backlog that is being delivered.
pub(super) struct Delivery {
    pub(super) keys: HashSet<Key>,
    pub(super) namespaces: HashSet<KeyText>,
    pub(super) overflowed: bool,
}

/// Whether one server is up, and what it has missed.
pub(super) struct Health {
    pub(super) name: String,
    down: AtomicBool,
    backlog: Mutex<Backlog>,
    limit: usize,
    meter: Arc<Meter>,
}

impl Health {
    pub(super) fn new(name: String, limit: usize, meter: Arc<Meter>) -> Self {
        Self { name, down: AtomicBool::new(false), backlog: Mutex::default(), limit, meter }
    }

    pub(super) fn is_down(&self) -> bool {
        self.down.load(Ordering::SeqCst)
    }

    pub(super) fn is_hanging(&self) -> bool {
        self.is_down() && self.backlog.lock().hanging
    }

    /// Takes the server out of use. True if the caller is to start its recovery.
    pub(super) fn trip(&self) -> bool {
        self.change(|backlog| self.take_down(backlog))
    }

    /// Recovery could not be started; the next failure tries again.
    pub(super) fn unattended(&self) {
        self.backlog.lock().recovery_running = false;
    }

    /// As [`trip`](Self::trip), with expiries to deliver.
    pub(super) fn queue(&self, keys: &[Key], namespace: &KeyText, timed_out: bool) -> bool {
        self.change(|backlog| {
            backlog.hanging |= timed_out;
            backlog.keys.extend(keys.iter().cloned());
            backlog.namespaces.insert(namespace.clone());
            self.take_down(backlog)
        })
    }

    pub(super) fn begin_delivery(&self) -> Delivery {
        self.change(|backlog| {
            backlog.in_flight = backlog.len();
            Delivery {
                keys: std::mem::take(&mut backlog.keys),
                namespaces: std::mem::take(&mut backlog.namespaces),
                overflowed: std::mem::take(&mut backlog.overflowed),
            }
        })
    }

    /// Ends a delivery, and queues it again unless it was `confirmed`. Returns true if the server is back in use, which
    /// also needs an empty backlog and `is_sound`: that the server can serve fetches.
    pub(super) fn end_delivery(&self, delivery: Delivery, confirmed: bool, is_sound: bool) -> bool {
        self.change(|backlog| {
            backlog.in_flight = 0;
            if confirmed {
                backlog.hanging = false;
            } else {
                backlog.keys.extend(delivery.keys);
                backlog.namespaces.extend(delivery.namespaces);
                backlog.overflowed |= delivery.overflowed;
            }
            let recovered = confirmed && is_sound && backlog.namespaces.is_empty();
            if recovered {
                backlog.recovery_running = false;
                self.down.store(false, Ordering::SeqCst);
                self.meter.shift(Gauge::ServersDown, 1, 0);
            }
            recovered
        })
    }

    fn take_down(&self, backlog: &mut Backlog) -> bool {
        if !self.down.swap(true, Ordering::SeqCst) {
            self.meter.shift(Gauge::ServersDown, 0, 1);
        }
        !std::mem::replace(&mut backlog.recovery_running, true)
    }

    fn change<T>(&self, change: impl FnOnce(&mut Backlog) -> T) -> T {
        let mut backlog = self.backlog.lock();
        let before = backlog.len();
        let result = change(&mut backlog);
        if backlog.overflowed || backlog.keys.len() > self.limit {
            backlog.overflowed = true;
            backlog.keys = HashSet::new();
        }
        self.meter.shift(Gauge::ExpiriesPending, before, backlog.len());
        result
    }
}
