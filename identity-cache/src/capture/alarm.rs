//! Waking relays.

use std::sync::{Arc, Weak};

use event_listener::Event;
use parking_lot::Mutex;

/// The relays to wake when some event happens. Each relay has one `Event`, on which it waits for every kind of work.
#[derive(Default)]
pub(crate) struct Alarms(Mutex<Vec<Weak<Event>>>);

impl Alarms {
    pub(crate) fn register(&self, alarm: &Arc<Event>) {
        let mut alarms = self.0.lock();
        alarms.retain(|known| known.strong_count() > 0 && !std::ptr::eq(known.as_ptr(), Arc::as_ptr(alarm)));
        alarms.push(Arc::downgrade(alarm));
    }

    pub(super) fn ring(&self) {
        for alarm in self.0.lock().iter().filter_map(Weak::upgrade) {
            alarm.notify(usize::MAX);
        }
    }
}
