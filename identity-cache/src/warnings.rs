//! Warnings that are logged once for a cache, however many of its connections find the cause.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;

use crate::key::TableName;

/// A warning may quote a statement, and an application can build any number of those. Past this many,
/// the warnings so far are forgotten, and each may be logged once more.
const MOST_WARNINGS: usize = 10_000;

/// The warnings that a cache has logged, so that it logs each only once.
#[derive(Default)]
pub(crate) struct Warnings {
    logged: Mutex<HashSet<String>>,
    /// Why each table of each namespace is being read from the database.
    uncached: Mutex<HashMap<(String, TableName), String>>,
    /// The models whose own queries are not safe to cache.
    uncached_models: Mutex<HashSet<&'static str>>,
    /// A connection has looked for triggers that the cache does not use, so that the next need not.
    pub(crate) has_looked_for_triggers: AtomicBool,
}

impl Warnings {
    pub(crate) fn once(&self, message: String) {
        if self.is_news(&message) {
            tracing::warn!("{message}");
        }
    }

    pub(crate) fn error_once(&self, message: &str) {
        if self.is_news(message) {
            tracing::error!("{message}");
        }
    }

    fn is_news(&self, message: &str) -> bool {
        let mut logged = self.logged.lock();
        if logged.contains(message) {
            return false;
        }
        if logged.len() >= MOST_WARNINGS {
            logged.clear();
        }
        logged.insert(message.into())
    }

    /// Notes that a model is not cached. If that is news, it returns how many models are not.
    pub(crate) fn model(&self, model: &'static str, warning: &str) -> Option<usize> {
        let count = {
            let mut models = self.uncached_models.lock();
            models.insert(model).then(|| models.len())?
        };
        self.once(warning.into());
        Some(count)
    }

    /// Records why a table is not cached or, with no `reason`, that it is cached. Returns how many tables are not
    /// cached.
    pub(crate) fn table(&self, namespace: &str, table: &TableName, reason: Option<&str>) -> usize {
        let mut uncached = self.uncached.lock();
        let key = (namespace.to_owned(), table.clone());
        let before = match reason {
            Some(reason) => uncached.insert(key, reason.into()),
            None => uncached.remove(&key),
        };
        match reason {
            _ if before.as_deref() == reason => {}
            Some(reason) => tracing::warn!("`{table}` is read from the database and not cached: {reason}"),
            None => tracing::info!("`{table}` is cached again"),
        }
        uncached.len()
    }

    /// For a table that is no longer meant to be cached. Returns as [`table`](Self::table) does.
    pub(crate) fn forget_table(&self, namespace: &str, table: &TableName) -> usize {
        let mut uncached = self.uncached.lock();
        uncached.remove(&(namespace.to_owned(), table.clone()));
        uncached.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_warning_is_logged_however_many_came_before() {
        let warnings = Warnings::default();
        for number in 0..2 * MOST_WARNINGS + 1 {
            let message = format!("warning {number}");
            assert!(warnings.is_news(&message) && !warnings.is_news(&message), "{message}");
        }
        assert!(warnings.logged.lock().len() <= MOST_WARNINGS);
    }
}
