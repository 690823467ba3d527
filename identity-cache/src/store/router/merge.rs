//! Merging the reads of concurrent tasks into one multi-get.
//!
//! A read that finds no other under way is sent at once. Any other joins a batch, which a task of its own sends as
//! soon as the tasks that are ready to run have had their chance to join. A key that several reads ask for, such as
//! a generation, is asked for once.
//!
//! A read joins only a batch that has not been sent. One that has been sent may have been answered before a write
//! that returned before this read began, and its answer would then be stale.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use quick_cache::DefaultHashBuilder;
use smallvec::SmallVec;
use tokio::runtime::{Handle, Id};
use tokio::sync::{Semaphore, oneshot};

use crate::io_mode::IoMode;
use crate::stats::{Count, Meter};
use crate::store::command::{Action, Command, Fault, Response, StoreClient};

/// A read of more keys than this gains little from merging, and is sent by itself.
const MOST_KEYS_OF_A_READ: usize = 64;
/// A batch takes no further read once it has this many keys, or fewer if values have lately been large.
const MOST_KEYS_OF_A_BATCH: usize = 256;
/// The size of response that a batch aims to stay under, since one timeout covers all of it.
const RESPONSE_BYTES: usize = 2 << 20;
/// How many batches one runtime has on their way to one server, each on a connection of its own.
const MOST_SENT: usize = 4;

/// The responses to a whole batch, from which each of its reads picks its own.
type Responses = Arc<Vec<Response>>;

/// Reads that will go out together.
struct Batch {
    id: u64,
    commands: Vec<Command>,
    /// The position among `commands` of each key, by the key's hash.
    positions: HashMap<u64, usize, DefaultHashBuilder>,
    /// A read whose sender is dropped goes to the store by itself.
    readers: Vec<oneshot::Sender<Responses>>,
}

impl Batch {
    fn new(id: u64) -> Self {
        const USUAL_SIZE: usize = 32;
        Self {
            id,
            commands: Vec::with_capacity(USUAL_SIZE),
            positions: HashMap::with_capacity_and_hasher(USUAL_SIZE, DefaultHashBuilder::default()),
            readers: Vec::with_capacity(USUAL_SIZE),
        }
    }

    /// Adds a get unless the batch has it already, and returns its position.
    fn add(&mut self, get: &Command) -> usize {
        // Most reads start with the same two generations as the first, and comparing is quicker than hashing.
        if let Some(position) = self.commands.iter().take(2).position(|known| known.key == get.key) {
            return position;
        }
        let next = self.commands.len();
        let hash = self.positions.hasher().hash_one(&get.key);
        let position = *self.positions.entry(hash).or_insert(next);
        if self.commands.get(position).is_some_and(|known| known.key == get.key) {
            return position;
        }
        self.commands.push(get.clone());
        next
    }
}

/// The reads of one tokio runtime. Runtimes share no batch, since one of them may stop while another goes on.
struct Lane {
    runtime: Id,
    /// How many [`Presence`]s it has. It is removed with the last.
    present: usize,
    /// Only the last of these takes more reads.
    unsent: Vec<Batch>,
    /// Has [`MOST_SENT`] permits. It is made with the lane's first batch.
    turns: Option<Arc<Semaphore>>,
}

/// What the reads of a [`Merger`] change, under one lock.
#[derive(Default)]
struct Lanes {
    lanes: Vec<Lane>,
    last_batch_id: u64,
}

/// Merges the reads that go to one server.
pub(super) struct Merger {
    client: Arc<dyn StoreClient>,
    meter: Arc<Meter>,
    /// How long a batch may stay unsent before its reads go out by themselves.
    patience: Duration,
    lanes: Mutex<Lanes>,
    /// How many keys fill a batch now.
    batch_size: AtomicUsize,
}

/// What a read is to do.
enum Role {
    Alone(Presence),
    Member {
        /// The position in the batch of each of the read's commands.
        positions: SmallVec<[usize; 4]>,
        responses: oneshot::Receiver<Responses>,
        /// Set for the first read of a batch, which starts the batch's task.
        sender: Option<BatchSender>,
    },
}

/// Whether `commands` are a small read of entries: all gets, of which the first is for a generation. The chunks of a
/// large value are read with no generation before them, and are not worth merging.
pub(super) fn is_mergeable(commands: &[Command]) -> bool {
    commands.len() <= MOST_KEYS_OF_A_READ
        && commands.first().is_some_and(|first| first.key.text.is_generation())
        && commands.iter().all(|command| matches!(command.action, Action::Get))
}

impl Merger {
    pub(super) fn new(client: Arc<dyn StoreClient>, meter: Arc<Meter>, timeout: Duration) -> Arc<Self> {
        let batch_size = MOST_KEYS_OF_A_BATCH.into();
        Arc::new(Self { client, meter, patience: timeout / 8, lanes: Mutex::default(), batch_size })
    }

    /// The response to each of `gets`.
    pub(super) async fn read(self: &Arc<Self>, gets: &[Command]) -> Vec<Response> {
        let Ok(runtime) = Handle::try_current().map(|runtime| runtime.id()) else { return self.send(gets).await };
        let (positions, mut responses, sender) = match self.join(runtime, gets) {
            Role::Alone(_presence) => return self.send(gets).await,
            Role::Member { positions, responses, sender } => (positions, responses, sender),
        };
        let responses = match sender {
            None => responses.await,
            Some(sender) => {
                let batch = sender.batch;
                tokio::spawn(sender.run());
                // The task may be stuck behind a server that hangs, or behind code that blocks this thread.
                match tokio::time::timeout(self.patience, &mut responses).await {
                    Ok(responses) => responses,
                    Err(_) => {
                        self.take_unsent(runtime, batch);
                        responses.await
                    }
                }
            }
        };
        match responses {
            Ok(responses) => positions.iter().map(|position| responses[*position].clone()).collect(),
            Err(_) => self.send(gets).await,
        }
    }

    fn join(self: &Arc<Self>, runtime: Id, gets: &[Command]) -> Role {
        let presence = || Presence { merger: self.clone(), runtime };
        let mut guard = self.lanes.lock();
        let Lanes { lanes, last_batch_id } = &mut *guard;
        let Some(lane) = lanes.iter_mut().find(|lane| lane.runtime == runtime) else {
            lanes.push(Lane { runtime, present: 1, unsent: Vec::new(), turns: None });
            return Role::Alone(presence());
        };
        let mut sender = None;
        let batch = match lane.unsent.last_mut() {
            Some(batch) if batch.commands.len() < self.batch_size.load(Ordering::Relaxed) => batch,
            _ => {
                *last_batch_id += 1;
                lane.present += 1;
                let turns = lane.turns.get_or_insert_with(|| Arc::new(Semaphore::new(MOST_SENT))).clone();
                sender = Some(BatchSender { presence: presence(), batch: *last_batch_id, turns });
                lane.unsent.push_mut(Batch::new(*last_batch_id))
            }
        };
        let (reader, responses) = oneshot::channel();
        batch.readers.push(reader);
        Role::Member { positions: gets.iter().map(|get| batch.add(get)).collect(), responses, sender }
    }

    /// Closes a batch to further reads. `None` if that has been done already.
    fn take_unsent(&self, runtime: Id, batch: u64) -> Option<Batch> {
        let mut guard = self.lanes.lock();
        let unsent = &mut guard.lanes.iter_mut().find(|lane| lane.runtime == runtime)?.unsent;
        Some(unsent.remove(unsent.iter().position(|unsent| unsent.id == batch)?))
    }

    async fn send(&self, gets: &[Command]) -> Vec<Response> {
        self.meter.count(Count::RoundTrip, "", 1);
        let mut responses = self.client.exchange(IoMode::Async, gets).await;
        responses.resize(gets.len(), Response::Failed(Fault::Unreachable));
        let size = |response: &Response| if let Response::Found(item) = response { item.value.len() } else { 0 };
        let largest = responses.iter().map(size).max().unwrap_or(0).max(1);
        self.batch_size.store((RESPONSE_BYTES / largest).clamp(8, MOST_KEYS_OF_A_BATCH), Ordering::Relaxed);
        responses
    }
}

/// A lone read or a batch's task. While a lane has one, the reads that come are put into batches.
struct Presence {
    merger: Arc<Merger>,
    runtime: Id,
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.merger.lanes.lock().lanes.retain_mut(|lane| {
            lane.present -= usize::from(lane.runtime == self.runtime);
            lane.present > 0
        });
    }
}

/// The task that sends one batch. It is no caller's future, so a caller that is dropped or not polled holds up
/// no other.
struct BatchSender {
    presence: Presence,
    batch: u64,
    turns: Arc<Semaphore>,
}

impl BatchSender {
    async fn run(self) {
        let Presence { merger, runtime } = &self.presence;
        tokio::task::yield_now().await;
        let turn = self.turns.acquire().await;
        let Some(Batch { commands, readers, .. }) = merger.take_unsent(*runtime, self.batch) else { return };
        let responses = Arc::new(merger.send(&commands).await);
        drop(turn);
        let is_crowd = readers.len() > 1;
        for reader in readers {
            drop(reader.send(responses.clone()));
        }
        // The tasks that were just woken are likely to read again. Keep the lane alive while they run, so that the
        // first of them starts a batch and is not sent alone.
        if is_crowd {
            tokio::task::yield_now().await;
        }
    }
}

/// A runtime that shuts down drops its tasks. The batch must not stay open with nobody to send it.
impl Drop for BatchSender {
    fn drop(&mut self) {
        self.presence.merger.take_unsent(self.presence.runtime, self.batch);
    }
}

#[cfg(test)]
mod tests;
