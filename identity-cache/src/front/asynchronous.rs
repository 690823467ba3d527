//! The front whose calls return futures.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use diesel::QueryResult;

use super::Replies;
use crate::error::Result;
use crate::io_mode::{BoxFuture, IoMode};

/// The front of sources whose calls return a future.
#[derive(Debug, Clone, Copy)]
pub enum Async {}

/// The `Send` future of a call through an async source.
#[must_use = "nothing happens until this is awaited"]
pub struct Pending<'a, T>(State<'a, T>);

/// Whether a [`Pending`] has its result already.
enum State<'a, T> {
    /// A hit in the local tier, which is returned without boxing a future.
    Ready(std::future::Ready<Result<T>>),
    Boxed(BoxFuture<'a, Result<T>>),
}

impl<T> Future for Pending<'_, T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        match &mut self.get_mut().0 {
            State::Ready(ready) => Pin::new(ready).poll(context),
            State::Boxed(work) => work.as_mut().poll(context),
        }
    }
}

impl<T> fmt::Debug for Pending<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pending").finish_non_exhaustive()
    }
}

impl Replies for Async {
    type Reply<'a, T: Send + 'a> = Pending<'a, T>;
    type QueryReply<'a, T: Send + 'a> = BoxFuture<'a, QueryResult<T>>;
    const IO_MODE: IoMode = IoMode::Async;

    fn query_reply<'a, T: Send + 'a>(
        work: impl Future<Output = QueryResult<T>> + Send + 'a,
    ) -> Self::QueryReply<'a, T> {
        Box::pin(work)
    }

    fn reply<'a, T: Send + 'a>(work: impl Future<Output = Result<T>> + Send + 'a) -> Pending<'a, T> {
        Pending(State::Boxed(Box::pin(work)))
    }

    fn ready<'a, T: Send + 'a>(result: Result<T>) -> Pending<'a, T> {
        Pending(State::Ready(std::future::ready(result)))
    }
}
