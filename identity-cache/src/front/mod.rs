//! The two fronts of the API: calls that block, and calls that return futures.

#[cfg(feature = "async")]
mod asynchronous;

#[cfg(feature = "async")]
pub use asynchronous::{Async, Pending};

use diesel::QueryResult;

use crate::error::Result;
use crate::io_mode::{IoMode, block_on};

/// How a front, [`Blocking`] or `Async`, hands back a result. It is sealed.
pub trait Replies: 'static {
    /// A `Result<T>`, or a future of one.
    type Reply<'a, T: Send + 'a>;
    /// The same with Diesel's error: a `QueryResult<T>`, or a future of one.
    type QueryReply<'a, T: Send + 'a>;
    #[doc(hidden)]
    const IO_MODE: IoMode;

    #[doc(hidden)]
    fn query_reply<'a, T: Send + 'a>(work: impl Future<Output = QueryResult<T>> + Send + 'a)
    -> Self::QueryReply<'a, T>;

    #[doc(hidden)]
    fn reply<'a, T: Send + 'a>(work: impl Future<Output = Result<T>> + Send + 'a) -> Self::Reply<'a, T>;

    #[doc(hidden)]
    fn ready<'a, T: Send + 'a>(result: Result<T>) -> Self::Reply<'a, T>;
}

/// The front of sources whose calls return their result.
#[derive(Debug, Clone, Copy)]
pub enum Blocking {}

impl Replies for Blocking {
    type Reply<'a, T: Send + 'a> = Result<T>;
    type QueryReply<'a, T: Send + 'a> = QueryResult<T>;
    const IO_MODE: IoMode = IoMode::Blocking;

    fn query_reply<'a, T: Send + 'a>(work: impl Future<Output = QueryResult<T>> + Send + 'a) -> QueryResult<T> {
        block_on(work)
    }

    fn reply<'a, T: Send + 'a>(work: impl Future<Output = Result<T>> + Send + 'a) -> Result<T> {
        block_on(work)
    }

    #[inline]
    fn ready<'a, T: Send + 'a>(result: Result<T>) -> Result<T> {
        result
    }
}
