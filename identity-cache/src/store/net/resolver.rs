//! Looking a host name up within a deadline, which the system's resolver does not offer.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use event_listener::Event;
use parking_lot::Mutex;

use crate::io_mode::IoMode;
use crate::store::command::Fault;

/// One call of the system's resolver, on a thread of its own.
#[derive(Default)]
struct Query {
    /// Empty if the name was not found.
    addresses: OnceLock<Vec<SocketAddr>>,
    answered: Event,
}

/// Resolves one `host:port`. Callers share the query that is under way, so one that hangs holds one thread.
pub(super) struct Resolver {
    address: String,
    latest: Mutex<Option<Arc<Query>>>,
}

impl Resolver {
    pub(super) fn new(address: &str) -> Self {
        Self { address: address.into(), latest: Mutex::default() }
    }

    /// The addresses are sorted, so that all processes try the same one first.
    pub(super) async fn resolve(&self, io_mode: IoMode, deadline: Instant) -> Result<Vec<SocketAddr>, Fault> {
        match self.address.parse() {
            Ok(literal) => Ok(vec![literal]),
            Err(_) => {
                self.resolve_with(io_mode, deadline, |name| name.to_socket_addrs().into_iter().flatten().collect())
                    .await
            }
        }
    }

    async fn resolve_with(
        &self,
        io_mode: IoMode,
        deadline: Instant,
        look_up: fn(&str) -> Vec<SocketAddr>,
    ) -> Result<Vec<SocketAddr>, Fault> {
        let query = self.join_or_start(look_up)?;
        let answered = query.answered.listen();
        if query.addresses.get().is_none() {
            io_mode.wait(answered, deadline.saturating_duration_since(Instant::now())).await;
        }
        query.addresses.get().cloned().ok_or(Fault::TimedOut)
    }

    fn join_or_start(&self, look_up: fn(&str) -> Vec<SocketAddr>) -> Result<Arc<Query>, Fault> {
        let mut latest = self.latest.lock();
        if let Some(query) = latest.as_ref().filter(|query| query.addresses.get().is_none()) {
            return Ok(query.clone());
        }
        let query = Arc::new(Query::default());
        let name = self.address.clone();
        let answer = query.clone();
        let resolve = move || {
            let mut addresses = look_up(&name);
            addresses.sort_unstable();
            let _ = answer.addresses.set(addresses);
            answer.answered.notify(usize::MAX);
        };
        let thread = std::thread::Builder::new().name("identity-cache-resolve".into());
        thread.spawn(resolve).map_err(|_| Fault::Unreachable)?;
        Ok(latest.insert(query).clone())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::sync::atomic::{AtomicUsize, Ordering};
    use std::time::Duration;

    use super::*;
    use crate::io_mode::block_on;

    #[test]
    fn a_resolver_that_hangs_costs_each_caller_its_deadline_and_all_one_thread() {
        static CALLS: AtomicUsize = AtomicUsize::new(0);
        static RELEASE: Barrier = Barrier::new(2);
        let hanging = |_: &str| {
            CALLS.fetch_add(1, Ordering::SeqCst);
            RELEASE.wait();
            Vec::new()
        };
        let resolver = Resolver::new("cache:11211");
        for _ in 0..3 {
            let deadline = Instant::now() + Duration::from_millis(10);
            assert_eq!(block_on(resolver.resolve_with(IoMode::Blocking, deadline, hanging)), Err(Fault::TimedOut));
        }
        RELEASE.wait();
        assert_eq!(CALLS.load(Ordering::SeqCst), 1);
    }
}
