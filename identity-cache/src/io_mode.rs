//! The two ways in which callers wait.
//!
//! The protocol is async code. A blocking caller drives it with [`block_on`], and every step that
//! it awaits then completes on the spot, so it needs no runtime.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use event_listener::{EventListener, Listener};

/// A boxed future that can move between threads.
#[doc(hidden)]
pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// Runs `work` to its end on this thread. The polling loop is not generic, so only this thin wrapper is compiled for
/// each type of future.
pub(crate) fn block_on<T>(work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    let mut output = None;
    poll_until_ready(&mut |context| work.as_mut().poll(context).map(|value| output = Some(value)));
    output.expect("a future that is ready has given its output")
}

#[inline(never)]
fn poll_until_ready(poll: &mut dyn FnMut(&mut Context<'_>) -> Poll<()>) {
    futures_lite::future::block_on(std::future::poll_fn(poll));
}

/// Whether I/O blocks the caller's thread or goes through tokio.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum IoMode {
    Blocking,
    #[cfg(feature = "async")]
    Async,
}

impl IoMode {
    pub(crate) async fn sleep(self, time: Duration) {
        match self {
            Self::Blocking => std::thread::sleep(time),
            #[cfg(feature = "async")]
            Self::Async => tokio::time::sleep(time).await,
        }
    }

    /// Waits for an event, but no longer than `time`. Returns whether it came.
    pub(crate) async fn wait(self, event: EventListener, time: Duration) -> bool {
        match self {
            Self::Blocking => event.wait_timeout(time).is_some(),
            #[cfg(feature = "async")]
            Self::Async => tokio::time::timeout(time, event).await.is_ok(),
        }
    }

    /// Completes `work` from a place that cannot await, such as `Drop`.
    pub(crate) fn complete(self, work: impl Future<Output = ()> + Send + 'static) {
        match self {
            Self::Blocking => block_on(work),
            #[cfg(feature = "async")]
            Self::Async => self.spawn(work),
        }
    }

    /// Starts `work` beside the caller. It is dropped if there is no thread or runtime to take it.
    pub(crate) fn spawn(self, work: impl Future<Output = ()> + Send + 'static) {
        let started = match self {
            Self::Blocking => {
                std::thread::Builder::new().name("identity-cache".into()).spawn(|| block_on(work)).is_ok()
            }
            #[cfg(feature = "async")]
            Self::Async => tokio::runtime::Handle::try_current().map(|runtime| runtime.spawn(work)).is_ok(),
        };
        if !started {
            tracing::warn!("background work was dropped: no thread or runtime could take it");
        }
    }

    /// Runs a blocking call without holding up a runtime thread. `None` if it panicked there.
    pub(crate) async fn unblock<T: Send + 'static>(self, call: impl FnOnce() -> T + Send + 'static) -> Option<T> {
        match self {
            Self::Blocking => Some(call()),
            #[cfg(feature = "async")]
            Self::Async => tokio::task::spawn_blocking(call).await.ok(),
        }
    }
}
