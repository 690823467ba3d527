//! Tells other processes' local tiers about expiries, over Redis pub/sub.
//!
//! A message is the sender's id and then the indexes of the expiry counters that it raised. A message with no indexes
//! means that earlier ones were lost, so the receiver must treat all of its local values as expired.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::sync::{Arc, Weak};
use std::time::Duration;

use event_listener::Event;
use uuid::Uuid;

use crate::entry::{Announcement, Watch};
use crate::error::{Error, Result};
use crate::stats::{Gauge, Meter};
use crate::store::{Fault, PubSub, Redis, redact};

const TOPIC: &str = "identity-cache:1";
const MOST_QUEUED: usize = 1024;
const MOST_COUNTERS: usize = 1 << 16;
const PAUSE: Duration = Duration::from_millis(100);
/// A subscription that has been silent for this long is pinged, and after twice as long given up.
const SILENCE: Duration = Duration::from_secs(1);

/// The counters of one expiry, and the event that its writer waits for.
struct Queued {
    counters: Vec<u32>,
    attempted: Event,
}

/// This process's connection to the invalidation channel.
struct Link {
    redis: Redis,
    id: Uuid,
    lost: AtomicBool,
    /// The last message could not be sent, so writers do not wait for the next.
    is_down: AtomicBool,
    closed: AtomicBool,
}

/// The invalidation channel: a publisher thread and a subscriber thread, which end when this is dropped.
pub(crate) struct Channel {
    link: Arc<Link>,
    publisher: Option<std::thread::JoinHandle<()>>,
}

impl Channel {
    pub(crate) fn open(url: &str, timeout: Duration, watch: &Arc<Watch>, meter: Arc<Meter>) -> Result<Self> {
        let redis = Redis::at(url, timeout)
            .map_err(|why| Error::Invalid(format!("bad channel URL `{}`: {why}", redact(url))))?;
        let link = Arc::new(Link {
            redis,
            id: Uuid::new_v4(),
            lost: false.into(),
            is_down: false.into(),
            closed: false.into(),
        });
        let mut channel = Self { link: link.clone(), publisher: None };

        let (queue, queued) = sync_channel(MOST_QUEUED);
        let sender = link.clone();
        let _ = watch.listener.set(Box::new(move |counters| {
            // A message over the limit becomes "expire everything", so one counter past the limit is enough to copy.
            let counters = counters[..counters.len().min(MOST_COUNTERS + 1)].to_vec();
            let message = Queued { counters, attempted: Event::new() };
            let announcement = Announcement { attempted: message.attempted.listen(), timeout };
            if queue.try_send(message).is_err() {
                sender.lost.store(true, Ordering::SeqCst);
                return None;
            }
            (!sender.is_down.load(Ordering::SeqCst)).then_some(announcement)
        }));
        let thread = || std::thread::Builder::new().name("identity-cache-channel".into());
        let failed = |error: std::io::Error| Error::Store(error.into());
        let publisher = link.clone();
        let watch = Arc::downgrade(watch);
        channel.publisher = Some(thread().spawn(move || publisher.publish(&queued)).map_err(failed)?);
        thread().spawn(move || link.subscribe(&watch, &meter)).map_err(failed)?;
        Ok(channel)
    }
}

/// Waits for the last messages that no writer waited for, unless that would block a runtime's thread.
impl Drop for Channel {
    fn drop(&mut self) {
        self.link.closed.store(true, Ordering::SeqCst);
        #[cfg(feature = "async")]
        if tokio::runtime::Handle::try_current().is_ok() {
            return;
        }
        let _ = self.publisher.take().map(std::thread::JoinHandle::join);
    }
}

impl Link {
    fn publish(&self, queued: &Receiver<Queued>) {
        let mut connection = None;
        loop {
            let first = queued.recv_timeout(PAUSE);
            let last = self.closed.load(Ordering::SeqCst) || matches!(first, Err(RecvTimeoutError::Disconnected));
            let batch: Vec<Queued> = first.into_iter().chain(queued.try_iter().take(MOST_QUEUED)).collect();
            let counters: Vec<u32> = batch.iter().flat_map(|one| &one.counters).copied().collect();
            let lost = self.lost.swap(false, Ordering::SeqCst) || counters.len() > MOST_COUNTERS;
            if lost || !counters.is_empty() {
                let mut message = self.id.as_bytes().to_vec();
                message.extend(counters.iter().filter(|_| !lost).flat_map(|counter| counter.to_le_bytes()));
                let send = |mut connection: PubSub| connection.publish(TOPIC, &message).ok().map(|()| connection);
                connection = connection.and_then(send).or_else(|| send(self.redis.pub_sub().ok()?));
                self.lost.fetch_or(connection.is_none(), Ordering::SeqCst);
                self.is_down.store(connection.is_none(), Ordering::SeqCst);
            }
            batch.iter().for_each(|one| _ = one.attempted.notify(1));
            if last {
                return;
            }
        }
    }

    fn subscribe(&self, watch: &Weak<Watch>, meter: &Meter) {
        while !self.closed.load(Ordering::SeqCst) {
            let ended = self.listen(watch, meter);
            meter.set(Gauge::ChannelConnected, 0);
            if ended.is_err() {
                std::thread::sleep(PAUSE);
            }
        }
    }

    fn listen(&self, watch: &Weak<Watch>, meter: &Meter) -> Result<(), Fault> {
        let mut subscription = self.redis.pub_sub()?;
        subscription.subscribe(TOPIC)?;
        // Messages that were published while we were not subscribed are lost, so any local value may be stale.
        watch.upgrade().inspect(|watch| watch.forget_all());
        meter.set(Gauge::ChannelConnected, 1);
        while !self.closed.load(Ordering::SeqCst) {
            if let Some((message, watch)) = subscription.next_message(SILENCE)?.zip(watch.upgrade()) {
                self.hear(&message, &watch);
            }
        }
        Ok(())
    }

    fn hear(&self, message: &[u8], watch: &Watch) {
        match message.split_at_checked(16).map(|(sender, counters)| (sender, counters.as_chunks())) {
            Some((sender, _)) if sender == self.id.as_bytes() => {}
            Some((_, (counters @ [_, ..], []))) => {
                watch.raise(&counters.iter().copied().map(u32::from_le_bytes).collect::<Vec<_>>());
            }
            _ => watch.forget_all(),
        }
    }
}
