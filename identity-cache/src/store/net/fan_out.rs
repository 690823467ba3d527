//! Sending to several servers at the same time, so that any number of them that hang cost one timeout.

use std::time::{Duration, Instant};

use super::pool::{Pool, Request};
use crate::io_mode::{IoMode, block_on};
use crate::store::command::Fault;

/// A request of up to this size fits a socket's buffer, so that sending it cannot block.
const NEVER_BLOCKS: usize = 16 << 10;
/// How long a response may still take to read when an earlier server has used up the time.
const GRACE: Duration = Duration::from_millis(20);

/// The response to each request, from its server.
pub(in crate::store) async fn send_to_each<R: Request>(
    io_mode: IoMode,
    requests: &[(&Pool, R)],
) -> Vec<Result<R::Response, Fault>> {
    match (io_mode, requests) {
        (_, [(pool, request)]) => vec![pool.send(io_mode, request).await],
        (IoMode::Blocking, _) => send_blocking(requests),
        #[cfg(feature = "async")]
        (IoMode::Async, _) => {
            let mut exchanges = Vec::with_capacity(requests.len());
            for (pool, request) in requests {
                exchanges.push(pool.send(io_mode, request));
            }
            futures_util::future::join_all(exchanges).await
        }
    }
}

/// An exchange with one of several servers that has begun.
enum Started<'scope, T> {
    Sent(super::pool::Exchange, Result<(), Fault>),
    OnThread(std::io::Result<std::thread::ScopedJoinHandle<'scope, Result<T, Fault>>>),
}

/// Every server is asked before any is read. A request that needs a dial, or is large, gets a thread.
fn send_blocking<R: Request>(requests: &[(&Pool, R)]) -> Vec<Result<R::Response, Fault>> {
    const IO_MODE: IoMode = IoMode::Blocking;
    std::thread::scope(|scope| {
        let mut started = Vec::with_capacity(requests.len());
        for (pool, request) in requests {
            let (now, idle) = pool.take_idle(IO_MODE);
            started.push(match idle.map(|connection| pool.begin(connection, now, true, request)) {
                Some(mut exchange) if exchange.connection.out.len() <= NEVER_BLOCKS => {
                    let sent = block_on(exchange.connection.flush());
                    Started::Sent(exchange, sent)
                }
                exchange => Started::OnThread(std::thread::Builder::new().spawn_scoped(scope, move || {
                    let Some(mut exchange) = exchange else { return block_on(pool.send(IO_MODE, request)) };
                    let sent = block_on(exchange.connection.flush());
                    block_on(pool.finish(IO_MODE, exchange, sent, request))
                })),
            });
        }
        let finish = |((pool, request), started): (&(&Pool, R), _)| match started {
            Started::Sent(mut exchange, sent) => {
                // Time spent waiting for earlier servers must not make this one count as slow.
                exchange.began = Instant::now();
                let grace = exchange.began + GRACE.min(pool.timeout / 8);
                exchange.connection.deadline = exchange.connection.deadline.max(grace);
                block_on(pool.finish(IO_MODE, exchange, sent, request))
            }
            Started::OnThread(thread) => {
                thread.ok().and_then(|thread| thread.join().ok()).unwrap_or(Err(Fault::Skipped))
            }
        };
        requests.iter().zip(started).map(finish).collect()
    })
}
