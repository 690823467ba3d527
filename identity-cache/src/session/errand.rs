//! The large, rarely run operations on a session, each as a value, so that one [precompiled](crate::precompiled)
//! function can run them all.

use std::sync::Arc;

use super::SessionConnection;
use crate::database::Backend;
use crate::dialect::Settings;
use crate::error::Result;
use crate::io_mode::BoxFuture;

/// An operation on a session. Each variant is documented at the function that [`run`](Self::run) calls for it.
pub(crate) enum Errand {
    Open { is_pooled: bool },
    AdmitSource(Arc<Settings>),
    Recheck,
    Settle,
}

impl Errand {
    pub(crate) fn run<'a, DB: Backend>(
        self,
        connection: &'a mut SessionConnection<'_, DB>,
    ) -> BoxFuture<'a, Result<()>> {
        match self {
            Self::Open { is_pooled } => Box::pin(connection.open(is_pooled)),
            Self::AdmitSource(settings) => Box::pin(connection.admit_source(settings)),
            Self::Recheck => infallible(connection.recheck_now()),
            Self::Settle => infallible(connection.settle_now()),
        }
    }
}

fn infallible<'a>(work: impl Future<Output = ()> + Send + 'a) -> BoxFuture<'a, Result<()>> {
    Box::pin(async {
        work.await;
        Ok(())
    })
}
