//! The settings that connections, capture and inspection share.

use std::time::Duration;

/// The builder's settings that concern connections, capture and the relay.
#[derive(Debug, Clone)]
pub(crate) struct Policy {
    pub(crate) capture: bool,
    pub(crate) repairs_capture: bool,
    pub(crate) relay: bool,
    pub(crate) relay_interval: Duration,
    pub(crate) relay_timeout: Duration,
    pub(crate) check_interval: Duration,
    /// Set if hits are served only while the process knows that it has applied every change up to this long ago.
    pub(crate) max_lag: Option<Duration>,
    /// The settings that row-level security policies read, if such tables are cached for each tenant.
    pub(crate) tenant_settings: Option<Vec<String>>,
    pub(crate) reads_in_transactions: bool,
    pub(crate) test_transactions: bool,
}

impl Policy {
    /// How often the log is read. Several polls fit into the lag that is allowed, so that one slow one costs no hit.
    pub(crate) fn poll_interval(&self) -> Duration {
        self.max_lag.map_or(self.relay_interval, |max_lag| self.relay_interval.min(max_lag / 8))
    }

    /// A worker checks the database when the last check is this old: three quarters of `check_interval`. The worker
    /// tests that age every eighth of the interval, which leaves at least an eighth for the check itself.
    pub(crate) fn worker_check_age(&self) -> Duration {
        self.check_interval * 3 / 4
    }
}
