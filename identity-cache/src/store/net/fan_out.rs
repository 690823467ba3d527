//! Sending to several servers at the same time, so that any number of them that hang cost one timeout.

use std::time::{Duration, Instant};

use super::pool::{Pool, Request};
use crate::front::{Front, block_on};
use crate::store::command::Fault;

/// A request of up to this size fits a socket's buffer, so that sending it cannot block.
const NEVER_BLOCKS: usize = 16 << 10;
/// How long a reply may still take to read when an earlier server has used up the time.
const GRACE: Duration = Duration::from_millis(20);

/// The reply to each request, from its server.
pub(in crate::store) async fn send_to_each<R: Request>(
    front: Front,
    requests: &[(&Pool, R)],
) -> Vec<Result<R::Reply, Fault>> {
    match (front, requests) {
        (_, [(pool, request)]) => vec![pool.send(front, request).await],
        (Front::Blocking, _) => send_blocking(requests),
        #[cfg(feature = "async")]
        (Front::Async, _) => {
            let mut exchanges = Vec::with_capacity(requests.len());
            for (pool, request) in requests {
                exchanges.push(pool.send(front, request));
            }
            futures_util::future::join_all(exchanges).await
        }
    }
}

enum Started<'scope, T> {
    Sent(super::pool::Exchange, Result<(), Fault>),
    OnThread(std::io::Result<std::thread::ScopedJoinHandle<'scope, Result<T, Fault>>>),
}

/// Every server is asked before any is read. A request that needs a dial, or is large, gets a thread.
fn send_blocking<R: Request>(requests: &[(&Pool, R)]) -> Vec<Result<R::Reply, Fault>> {
    const FRONT: Front = Front::Blocking;
    std::thread::scope(|scope| {
        let mut started = Vec::with_capacity(requests.len());
        for (pool, request) in requests {
            let (now, idle) = pool.take_idle(FRONT);
            started.push(match idle.map(|connection| pool.begin(connection, now, true, request)) {
                Some(mut exchange) if exchange.connection.out.len() <= NEVER_BLOCKS => {
                    let sent = block_on(exchange.connection.flush());
                    Started::Sent(exchange, sent)
                }
                exchange => Started::OnThread(std::thread::Builder::new().spawn_scoped(scope, move || {
                    let Some(mut exchange) = exchange else { return block_on(pool.send(FRONT, request)) };
                    let sent = block_on(exchange.connection.flush());
                    block_on(pool.finish(FRONT, exchange, sent, request))
                })),
            });
        }
        let finish = |((pool, request), started): (&(&Pool, R), _)| match started {
            Started::Sent(mut exchange, sent) => {
                // The wait for earlier servers is no slowness of this one.
                exchange.began = Instant::now();
                let grace = exchange.began + GRACE.min(pool.timeout / 8);
                exchange.connection.deadline = exchange.connection.deadline.max(grace);
                block_on(pool.finish(FRONT, exchange, sent, request))
            }
            Started::OnThread(thread) => {
                thread.ok().and_then(|thread| thread.join().ok()).unwrap_or(Err(Fault::Skipped))
            }
        };
        requests.iter().zip(started).map(finish).collect()
    })
}
