//! Looking after one server in the background: checking it while it is in use, and bringing it back when it
//! has failed or been replaced.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::health::Health;
use crate::clock::jitter;
use crate::io_mode::{IoMode, block_on};
use crate::key::KeyText;
use crate::stats::{Count, Meter};
use crate::store::command::{
    Command, Fault, Item, Key, MOST_COMMANDS, PROBE_KEY, Response, StoreClient, StoreId, VERIFY_INTERVAL, When,
};

const FIRST_RETRY: Duration = Duration::from_millis(10);
const LAST_RETRY: Duration = Duration::from_millis(200);

/// Is told of the keys whose queued expiries have reached their server.
pub(crate) type DeliveryHook = Box<dyn Fn(&[Key]) + Send + Sync>;

/// What the servers of one cache have in common.
pub(super) struct Surroundings {
    meter: Arc<Meter>,
    timeout: Duration,
    on_delivered: DeliveryHook,
    /// The generation of each namespace that this process uses.
    namespaces: Mutex<HashSet<KeyText>>,
}

impl Surroundings {
    pub(super) fn new(meter: Arc<Meter>, timeout: Duration, on_delivered: DeliveryHook) -> Self {
        Self { meter, timeout, on_delivered, namespaces: Mutex::default() }
    }

    pub(super) fn register(&self, generation: KeyText) {
        self.namespaces.lock().insert(generation);
    }
}

/// A part of a store that can fail by itself. Its background threads end when it is dropped.
pub(super) struct Server {
    pub(super) health: Health,
    client: Arc<dyn StoreClient>,
    store: StoreId,
    /// Its place among its client's servers.
    nth: usize,
    surroundings: Arc<Surroundings>,
    /// How many moves have been handled by `make_up_for_move`. A move is a restart or replacement of the server behind
    /// the host name.
    moves_made_up: AtomicU64,
    /// The server has been used since it was last checked.
    is_used: AtomicBool,
    is_watched: AtomicBool,
}

impl Server {
    pub(super) fn new(
        health: Health,
        client: Arc<dyn StoreClient>,
        store: StoreId,
        nth: usize,
        surroundings: Arc<Surroundings>,
    ) -> Arc<Self> {
        Arc::new(Self {
            health,
            client,
            store,
            nth,
            surroundings,
            moves_made_up: 0.into(),
            is_used: false.into(),
            is_watched: false.into(),
        })
    }

    /// Takes it out of use.
    pub(super) fn fail(self: &Arc<Self>, fault: Fault) {
        if !self.health.is_down() && self.health.trip() {
            tracing::warn!(server = self.health.name, ?fault, "a store failed; reading the database");
            self.start_recovery();
        }
    }

    /// Takes it out of use until it has received these expiries.
    pub(super) fn queue(self: &Arc<Self>, keys: &[Key], namespace: &KeyText, timed_out: bool) {
        if self.health.queue(keys, namespace, timed_out) {
            self.start_recovery();
        }
    }

    /// To be called after each exchange with its client.
    #[inline]
    pub(super) fn note_use(self: &Arc<Self>) {
        if self.client.is_slow(self.nth) && !self.health.is_down() && self.health.trip() {
            tracing::warn!(server = self.health.name, "a store answers only just in time; reading the database");
            self.start_recovery();
        }
        if !self.is_used.load(Ordering::SeqCst) {
            self.is_used.store(true, Ordering::SeqCst);
            if self.client.is_remote() && !self.is_watched.swap(true, Ordering::SeqCst) && !self.spawn("watch", watch) {
                self.is_watched.store(false, Ordering::SeqCst);
            }
        }
    }

    pub(super) fn moves_made_up(&self) -> u64 {
        self.moves_made_up.load(Ordering::SeqCst)
    }

    /// Whether a move has been unhandled at any time since [`moves_made_up`](Self::moves_made_up) returned `made_up`.
    pub(super) fn has_moved_since(&self, made_up: u64) -> bool {
        self.client.moves(self.nth) != made_up
    }

    /// Handles a move, and turns this server's generations among `responses` into misses, since they may have been read
    /// before its namespaces were dropped.
    pub(super) async fn void_after_move(
        self: &Arc<Self>,
        io_mode: IoMode,
        commands: &[Command],
        responses: &mut [Response],
    ) {
        let instead = match self.make_up_for_move(io_mode).await {
            Ok(()) => Response::Missing,
            Err(fault) => Response::Failed(fault),
        };
        for (command, response) in commands.iter().zip(responses) {
            let is_ours = self.client.server_of(command.key.shard) == self.nth;
            if is_ours && command.key.text.is_generation() && matches!(response, Response::Found(_)) {
                *response = instead.clone();
            }
        }
    }

    /// Drops this process's namespaces from a server that has replaced another. Expiries may have gone to the old
    /// server while readers already used the new one, whose entries may therefore be stale.
    async fn make_up_for_move(self: &Arc<Self>, io_mode: IoMode) -> Result<(), Fault> {
        let moves = self.client.moves(self.nth);
        if self.moves_made_up() >= moves {
            return Ok(());
        }
        let keys: Vec<Key> =
            self.surroundings.namespaces.lock().iter().flat_map(|text| self.on_each_shard(text)).collect();
        self.delete(io_mode, &keys).await.inspect_err(|fault| self.fail(*fault))?;
        if self.moves_made_up.fetch_max(moves, Ordering::SeqCst) < moves {
            tracing::info!(
                server = self.health.name,
                "a store has restarted or been replaced, so its entries were dropped"
            );
            (self.surroundings.on_delivered)(&keys);
        }
        Ok(())
    }

    fn on_each_shard(&self, text: &KeyText) -> Vec<Key> {
        let shards = (0..self.client.shards()).filter(|shard| self.client.server_of(*shard) == self.nth);
        shards.map(|shard| Key { text: text.clone(), store: self.store, shard }).collect()
    }

    async fn delete(&self, io_mode: IoMode, keys: &[Key]) -> Result<(), Fault> {
        for keys in keys.chunks(MOST_COMMANDS) {
            let commands: Vec<_> = keys.iter().cloned().map(Command::delete).collect();
            let mut responses = self.client.exchange(io_mode, &commands).await;
            responses.resize(commands.len(), Response::Refused);
            match responses.iter().find(|response| !matches!(response, Response::Done)) {
                Some(Response::Failed(fault)) => return Err(*fault),
                Some(_) => return Err(Fault::Malformed),
                None => {}
            }
        }
        Ok(())
    }

    /// Reconnects, checks that the server accepts deletes, and drops this process's namespaces from it if it has been
    /// replaced.
    fn verify(self: &Arc<Self>) -> Result<(), Fault> {
        self.client.redial(self.nth)?;
        block_on(self.delete(IoMode::Blocking, &self.on_each_shard(&PROBE_KEY.into())))?;
        block_on(self.make_up_for_move(IoMode::Blocking))
    }

    /// Whether it promptly runs each kind of command that a fetch needs. Being full is no obstacle.
    fn serves_fetches(&self) -> bool {
        let Some(key) = self.on_each_shard(&PROBE_KEY.into()).pop() else { return true };
        let put = |when| Command::put(key.clone(), Bytes::from_static(b"-"), Duration::from_secs(2), when);
        let never_held = Item { value: Bytes::new(), cas: u64::MAX };
        let commands = [
            put(When::Always),
            put(When::unchanged(&never_held)),
            Command::get(key.clone()),
            Command::delete(key.clone()),
        ];
        let began = Instant::now();
        let responses = block_on(self.client.exchange(IoMode::Blocking, &commands));
        let is_prompt = !self.client.is_remote() || began.elapsed() <= self.surroundings.timeout / 2;
        is_prompt
            && responses.iter().all(|response| !matches!(response, Response::Failed(fault) if *fault != Fault::Full))
    }

    /// Delivers the queued expiries, and returns whether it is back in use. A server that takes expiries gets
    /// them even if it is not fit for our fetches, since other processes may be reading it.
    fn try_to_recover(self: &Arc<Self>) -> bool {
        if self.verify().is_err() {
            return false;
        }
        let is_sound = self.serves_fetches();
        let delivery = self.health.begin_delivery();
        let keys: Vec<Key> = match delivery.overflowed {
            true => delivery.namespaces.iter().flat_map(|text| self.on_each_shard(text)).collect(),
            false => delivery.keys.iter().cloned().collect(),
        };
        let confirmed = block_on(self.delete(IoMode::Blocking, &keys)).is_ok();
        if confirmed && !keys.is_empty() {
            self.surroundings.meter.count(Count::ExpirySent, "", keys.len());
            (self.surroundings.on_delivered)(&keys);
        }
        self.health.end_delivery(delivery, confirmed, is_sound)
    }

    /// Recovery runs on a thread of its own, so that no caller waits for a dead server.
    fn start_recovery(self: &Arc<Self>) {
        if !self.spawn("retry", recover) {
            self.health.unattended();
        }
    }

    fn spawn(self: &Arc<Self>, job: &str, run: fn(&Weak<Self>)) -> bool {
        let server = Arc::downgrade(self);
        std::thread::Builder::new().name(format!("identity-cache-{job}")).spawn(move || run(&server)).is_ok()
    }
}

fn recover(server: &Weak<Server>) {
    let mut pause = FIRST_RETRY;
    loop {
        std::thread::sleep(jitter(pause, 0.5));
        let Some(server) = server.upgrade() else { return };
        if server.try_to_recover() {
            tracing::info!(server = server.health.name, "a store is back in use");
            return;
        }
        pause = (pause * 2).min(LAST_RETRY);
    }
}

/// Verifies a server after each interval in which it was used. So a process that writes and then goes quiet
/// still makes up for a move, and one that only gets hits still learns that expiries are being refused.
fn watch(server: &Weak<Server>) {
    loop {
        std::thread::sleep(VERIFY_INTERVAL);
        let Some(server) = server.upgrade() else { return };
        if server.is_used.swap(false, Ordering::SeqCst) {
            if let Some(Err(fault)) = (!server.health.is_down()).then(|| server.verify()) {
                server.fail(fault);
            }
            continue;
        }
        server.is_watched.store(false, Ordering::SeqCst);
        // A use just now may have found this thread still on duty, and started no other.
        if !server.is_used.load(Ordering::SeqCst) || server.is_watched.swap(true, Ordering::SeqCst) {
            return;
        }
    }
}
