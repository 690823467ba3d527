//! What the rest of the library takes from a [`Cache`].

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;

use super::Cache;
use super::tiers::Tiers;
use crate::capture::barrier::Barriers;
use crate::capture::feed::Outboxes;
use crate::dialect::Dialect;
use crate::entry::{Entries, Keyspace, Scope};
use crate::inspect::{CacheUse, KnownSources, Permit, SourceState, ViewId};
use crate::local::{DecodedRows, LocalKey, Memo, Partition};
use crate::policy::Policy;
use crate::registry::Registry;
use crate::stats::Gauge;
use crate::warnings::Warnings;

impl Cache {
    #[inline]
    pub(crate) fn entries(&self) -> &Entries {
        &self.0.entries
    }

    pub(crate) fn policy(&self) -> &Policy {
        &self.0.shared.policy
    }

    pub(crate) fn registry(&self) -> &'static Registry {
        self.0.shared.registry
    }

    pub(crate) fn warnings(&self) -> &Warnings {
        &self.0.shared.warnings
    }

    #[inline]
    pub(crate) fn barriers(&self) -> &Arc<Barriers> {
        &self.0.shared.barriers
    }

    pub(crate) fn outboxes(&self) -> &Outboxes {
        &self.0.shared.outboxes
    }

    pub(crate) fn sources(&self) -> &KnownSources {
        &self.0.shared.sources
    }

    #[inline]
    pub(crate) fn tiers(&self) -> &Tiers {
        &self.0.shared.tiers
    }

    pub(crate) fn decoded_rows(&self) -> Option<&DecodedRows> {
        self.0.shared.decoded_rows.as_ref()
    }

    pub(crate) fn hints(&self) -> &quick_cache::sync::Cache<LocalKey, Bytes> {
        &self.0.shared.hints
    }

    #[cfg(feature = "queries")]
    pub(crate) fn recent_queries(&self) -> &super::RecentQueries {
        &self.0.shared.recent_queries
    }

    #[cfg(feature = "queries")]
    pub(crate) fn tally(&self) -> &crate::tally::Tally {
        &self.0.shared.tally
    }

    pub(crate) fn memo(&self) -> Option<&Memo> {
        self.0.memo.as_deref()
    }

    pub(crate) fn memoized(&self) -> Self {
        self.with(|view| view.memo = Some(view.memo.take().unwrap_or_default()))
    }

    pub(crate) fn view_id(&self) -> ViewId {
        ViewId { namespace: self.0.namespace, replica: self.0.replica }
    }

    #[inline]
    pub(crate) fn partition(&self, scope: Scope) -> Partition {
        Partition { namespace: self.0.namespace, scope }
    }

    /// Whether no other process uses its stores.
    pub(crate) fn has_private_stores(&self) -> bool {
        self.0.shared.private
    }

    #[inline]
    pub(crate) fn is_for_replica(&self) -> bool {
        self.0.replica
    }

    /// Whether its connections expire what triggers record.
    pub(crate) fn captures(&self) -> bool {
        self.policy().capture && !self.0.replica
    }

    /// Whether sources need periodic checks of their database: while they are open, a table can become unsafe to cache,
    /// or its definition can change under a cached query.
    pub(crate) fn is_rechecked(&self, dialect: &dyn Dialect) -> bool {
        self.captures() || dialect.needs_rechecking() || !self.registry().query_tables().is_empty()
    }

    /// Whether a source that has no worker to do so must check its database before it gets a hit.
    #[inline]
    pub(crate) fn is_check_due(&self, source: &SourceState, dialect: &dyn Dialect) -> bool {
        self.is_check_due_after(source, dialect, self.policy().check_interval)
    }

    #[inline]
    pub(crate) fn is_check_due_after(&self, source: &SourceState, dialect: &dyn Dialect, age: Duration) -> bool {
        let goes_by_time = self.is_rechecked(dialect) || source.needs_another_check(self.barriers());
        source.awaits_check(self.barriers()) || (goes_by_time && source.is_older_than(age))
    }

    #[inline]
    pub(crate) fn reads_enabled(&self) -> bool {
        self.0.shared.reads.load(Ordering::Relaxed)
    }

    /// `permit`, cut down to what this handle allows any session of `source` to do with `keyspace`.
    #[inline]
    pub(crate) fn limit(&self, permit: Permit, source: &SourceState, keyspace: &Keyspace) -> Permit {
        if let Some(warning) = keyspace.hazards.iter().find_map(|hazard| hazard.warning()) {
            self.note_uncached_model(keyspace.model, warning);
            return permit.at_most(CacheUse::Bypass);
        }
        match (self.reads_enabled() && !source.is_behind(self.barriers()), self.is_for_replica()) {
            (false, _) => permit.at_most(CacheUse::Bypass),
            (true, true) => Permit { scope: permit.scope.of_replica(), ..permit }.at_most(CacheUse::ReadOnly),
            (true, false) => permit,
        }
    }

    #[cold]
    fn note_uncached_model(&self, model: &'static str, warning: &str) {
        if let Some(count) = self.warnings().model(model, warning) {
            self.entries().shared.meter.set(Gauge::UncachedModels, count as u64);
        }
    }
}
