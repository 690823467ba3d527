//! The connections to one server, and which server that is.
//!
//! A host name may come to point at a different live server. Each dial learns the identity of the server that it
//! reached. If that has changed, the old connections are closed and a move is counted. The router then drops this
//! process's namespaces from the new server, which has missed expiries.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::connection::{Connection, Identity};
use crate::io_mode::{BoxFuture, IoMode};
use crate::store::command::{Fault, VERIFY_INTERVAL};

const MOST_IDLE: usize = 64;
const LONGEST_IDLE: Duration = Duration::from_secs(60);
/// The limit on concurrent async exchanges. A program may have thousands of tasks, and each would otherwise take a
/// socket.
#[cfg(feature = "async")]
const MOST_ASYNC_EXCHANGES: usize = 32;
/// A server is slow once this many exchanges in a row have each taken over half the timeout.
const SLOW_STREAK: u32 = 3;

/// Opens a connection that is ready for requests, and knows its server's [`Identity`].
pub(in crate::store) trait Dialer: Send + Sync {
    fn dial(&self, io_mode: IoMode, timeout: Duration) -> BoxFuture<'_, Result<Connection, Fault>>;
}

/// Some commands for one server.
pub(in crate::store) trait Request: Sync {
    type Response: Send;

    /// Appends them to `connection.out`.
    fn write(&self, connection: &mut Connection);

    fn read(&self, connection: &mut Connection) -> impl Future<Output = Result<Self::Response, Fault>> + Send;
}

/// Whose a connection is. An async socket works only while the runtime that opened it runs.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Owner {
    Threads,
    #[cfg(feature = "async")]
    Runtime(Option<tokio::runtime::Id>),
}

impl Owner {
    fn of(io_mode: IoMode) -> Self {
        match io_mode {
            IoMode::Blocking => Self::Threads,
            #[cfg(feature = "async")]
            IoMode::Async => Self::Runtime(tokio::runtime::Handle::try_current().ok().map(|runtime| runtime.id())),
        }
    }
}

/// A connection that is waiting to be used again.
struct Idle {
    connection: Box<Connection>,
    owner: Owner,
    since: Instant,
}

/// The part of a [`Pool`] that is behind its lock.
#[derive(Default)]
struct State {
    /// The oldest first.
    idle: Vec<Idle>,
    /// The server that was dialed last, and when.
    reached: Option<(Identity, Instant)>,
}

/// The connections to one server.
pub(in crate::store) struct Pool {
    dialer: Box<dyn Dialer>,
    pub(in crate::store) timeout: Duration,
    /// How long after a dial the host name is assumed to lead to the same server. After that, idle connections are not
    /// reused until there has been another dial.
    trusted_for: Duration,
    state: Mutex<State>,
    moves: AtomicU64,
    slow_streak: AtomicU32,
    /// How many exchanges have timed out.
    timeouts: AtomicU64,
    #[cfg(feature = "async")]
    turns: async_lock::Semaphore,
}

impl Pool {
    pub(in crate::store) fn new(dialer: impl Dialer + 'static, timeout: Duration) -> Self {
        Self {
            dialer: Box::new(dialer),
            timeout,
            // While it is in use a background dial renews this, so that callers need not.
            trusted_for: 2 * VERIFY_INTERVAL,
            state: Mutex::default(),
            moves: 0.into(),
            slow_streak: 0.into(),
            timeouts: 0.into(),
            #[cfg(feature = "async")]
            turns: async_lock::Semaphore::new(MOST_ASYNC_EXCHANGES),
        }
    }

    /// Reuses connections without checking where the host name leads. This is for a cluster node, which itself
    /// redirects the keys that it no longer serves.
    #[cfg(feature = "redis")]
    pub(in crate::store) fn trusted_for_good(self) -> Self {
        Self { trusted_for: Duration::MAX, ..self }
    }

    /// How often its name has turned out to lead to another server.
    pub(in crate::store) fn moves(&self) -> u64 {
        self.moves.load(Ordering::SeqCst)
    }

    pub(in crate::store) fn is_slow(&self) -> bool {
        self.slow_streak.load(Ordering::Relaxed) >= SLOW_STREAK
    }

    /// A new connection, which is the caller's to keep.
    pub(in crate::store) async fn dial(&self, io_mode: IoMode) -> Result<Box<Connection>, Fault> {
        let connection =
            self.dialer.dial(io_mode, self.timeout).await.inspect_err(|fault| self.note_failure(*fault))?;
        let mut state = self.state.lock();
        let earlier = state.reached.replace((connection.identity, Instant::now()));
        if earlier.is_some_and(|(identity, _)| identity != connection.identity) {
            state.idle.clear();
            self.moves.fetch_add(1, Ordering::SeqCst);
        }
        Ok(Box::new(connection))
    }

    pub(in crate::store) async fn send<R: Request>(&self, io_mode: IoMode, request: &R) -> Result<R::Response, Fault> {
        #[cfg(feature = "async")]
        let _turn = match (io_mode, self.turns.try_acquire()) {
            (IoMode::Async, None) => Some(Box::pin(self.wait_for_turn()).await?),
            (IoMode::Async, turn) => turn,
            (IoMode::Blocking, _) => None,
        };
        let (now, idle) = self.take_idle(io_mode);
        let mut exchange = match idle {
            Some(connection) => self.begin(connection, now, true, request),
            None => self.begin(Box::pin(self.dial(io_mode)).await?, Instant::now(), false, request),
        };
        let sent = exchange.connection.flush().await;
        self.finish(io_mode, exchange, sent, request).await
    }

    /// Waits for a free slot among the async exchanges. It fails if any exchange timed out meanwhile, so that the
    /// callers queued behind a hung server do not each wait out a timeout.
    #[cfg(feature = "async")]
    async fn wait_for_turn(&self) -> Result<async_lock::SemaphoreGuard<'_>, Fault> {
        let timeouts = self.timeouts.load(Ordering::Relaxed);
        let turn = tokio::time::timeout(4 * self.timeout, self.turns.acquire()).await.map_err(|_| Fault::Skipped)?;
        if self.timeouts.load(Ordering::Relaxed) == timeouts { Ok(turn) } else { Err(Fault::TimedOut) }
    }

    /// The time, and a connection that can be used without a dial.
    pub(super) fn take_idle(&self, io_mode: IoMode) -> (Instant, Option<Box<Connection>>) {
        let now = Instant::now();
        let owner = Owner::of(io_mode);
        let mut state = self.state.lock();
        let too_old = state.idle.iter().take_while(|idle| now - idle.since > LONGEST_IDLE).count();
        state.idle.drain(..too_old);
        let is_trusted = state.reached.is_some_and(|(_, dialed)| now - dialed < self.trusted_for);
        let newest = state.idle.iter().rposition(|idle| idle.owner == owner);
        // If the last dial is too old, the idle connection is closed: the one that the caller now dials will take its
        // place.
        (now, newest.map(|at| state.idle.remove(at).connection).filter(|_| is_trusted))
    }

    pub(super) fn begin(
        &self,
        mut connection: Box<Connection>,
        now: Instant,
        was_idle: bool,
        request: &impl Request,
    ) -> Exchange {
        connection.deadline = now + self.timeout;
        request.write(&mut connection);
        Exchange { connection, began: now, was_idle }
    }

    /// Reads the response to a request, if that was `sent`.
    pub(super) async fn finish<R: Request>(
        &self,
        io_mode: IoMode,
        exchange: Exchange,
        sent: Result<(), Fault>,
        request: &R,
    ) -> Result<R::Response, Fault> {
        let Exchange { mut connection, began, was_idle } = exchange;
        let response = match sent {
            Ok(()) => request.read(&mut connection).await,
            Err(fault) => Err(fault),
        };
        let now = Instant::now();
        if now - began > self.timeout / 2 {
            self.slow_streak.fetch_add(1, Ordering::Relaxed);
        } else if self.slow_streak.load(Ordering::Relaxed) > 0 {
            self.slow_streak.store(0, Ordering::Relaxed);
        }
        match response {
            Ok(_) if connection.is_reusable && connection.forget_read() => {
                self.put_back(Idle { connection, owner: Owner::of(io_mode), since: now });
            }
            Ok(_) => self.state.lock().idle.clear(),
            Err(Fault::Closed) if !was_idle => return Err(Fault::Unreachable),
            Err(fault) => self.note_failure(fault),
        }
        response
    }

    fn put_back(&self, idle: Idle) {
        let mut state = self.state.lock();
        if state.reached.is_some_and(|(identity, _)| identity == idle.connection.identity) {
            let surplus = (state.idle.len() + 1).saturating_sub(MOST_IDLE);
            state.idle.drain(..surplus);
            state.idle.push(idle);
        }
    }

    /// Whatever broke one connection has probably broken the others.
    fn note_failure(&self, fault: Fault) {
        self.timeouts.fetch_add((fault == Fault::TimedOut).into(), Ordering::Relaxed);
        self.state.lock().idle.clear();
    }
}

/// A request on its way.
pub(super) struct Exchange {
    pub(super) connection: Box<Connection>,
    pub(super) began: Instant,
    was_idle: bool,
}

/// Remembers that a proxy hangs up on the command that asks a server about itself.
#[derive(Default)]
pub(in crate::store) struct Introspection {
    unsupported_since: Mutex<Option<Instant>>,
}

impl Introspection {
    /// The server is asked again after this time, in case the hanging up was a passing fault.
    const MEMORY: Duration = Duration::from_secs(60);

    /// Calls `dial`, whose argument says whether to ask the server for its identity. If the server closes the
    /// connection twice on being asked, it is dialed without asking.
    pub(in crate::store) async fn dial<F>(&self, dial: impl Fn(bool) -> F) -> Result<Connection, Fault>
    where
        F: Future<Output = Result<Connection, Fault>>,
    {
        let is_known = self.unsupported_since.lock().is_some_and(|since| since.elapsed() < Self::MEMORY);
        for _ in 0..if is_known { 0 } else { 2 } {
            match dial(true).await {
                Err(Fault::Closed) => {}
                dialed => return dialed,
            }
        }
        let connection =
            dial(false).await.map_err(|fault| if fault == Fault::Closed { Fault::Unreachable } else { fault });
        let mut since = self.unsupported_since.lock();
        match (&connection, is_known) {
            (Ok(_), true) => {}
            (Ok(_), false) => *since = Some(Instant::now()),
            (Err(_), _) => *since = None,
        }
        connection
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::io_mode::block_on;
    use crate::store::net::{Endpoint, Security};

    impl Dialer for Endpoint {
        fn dial(&self, io_mode: IoMode, timeout: Duration) -> BoxFuture<'_, Result<Connection, Fault>> {
            Box::pin(self.connect(io_mode, Instant::now() + timeout))
        }
    }

    impl Request for () {
        type Response = ();

        fn write(&self, _: &mut Connection) {}

        async fn read(&self, _: &mut Connection) -> Result<(), Fault> {
            Ok(())
        }
    }

    #[test]
    fn a_process_that_dials_for_each_request_keeps_one_connection() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let endpoint = Endpoint::new(&listener.local_addr().unwrap().to_string(), Security::Plain);
        let pool = Pool { trusted_for: Duration::ZERO, ..Pool::new(endpoint, Duration::from_secs(20)) };
        (0..5).for_each(|_| block_on(pool.send(IoMode::Blocking, &())).unwrap());
        assert_eq!(pool.state.lock().idle.len(), 1);
    }
}
