//! Reading a model's local values again in the background, before they reach their age limit.

use std::collections::HashMap;
use std::sync::Weak;

use super::DynSource;
use super::batch::Subject;
use super::buffer::KeyedBuffer;
use super::round::{Job, Trust};
use crate::database::Backend;
use crate::entry::Mode;
use crate::inspect::{CacheUse, Permit};
use crate::key::Values;
use crate::local::{LocalKey, Misses, Partition, Route, Runner};

/// A refresh of the local tier's value for the key at `position`.
pub(crate) struct Refresh<'a, DB> {
    pub(super) subject: Subject,
    pub(super) buffer: &'a dyn KeyedBuffer<DB>,
    pub(super) position: usize,
    pub(super) local: LocalKey,
    pub(super) source: &'a dyn DynSource<DB>,
}

impl<DB: Backend> Refresh<'_, DB> {
    /// Queues the refresh, if the source can serve background work.
    pub(crate) fn queue(self) {
        let Self { subject, buffer, position, local, source } = self;
        let cache = source.cache();
        if let Permit { cache_use: CacheUse::Fill, scope } = source.permit(subject.keyspace)
            && let Some(refresher) = cache.tiers().refresher(subject.model)
            && let Some(weak_source) = source.downgrade()
            && let Ok(values) = buffer.key_values(position)
            && let partition = cache.partition(scope)
            && let Some(group) = LocalKey::new(partition, subject.keyspace, &())
        {
            let runner = || runner(subject, partition, buffer.blank(), weak_source);
            refresher.ask(source.io_mode(), group, (local, values), runner);
        }
    }
}

fn runner<DB: Backend>(
    Subject { model, keyspace, .. }: Subject,
    partition: Partition,
    mut buffer: Box<dyn KeyedBuffer<DB>>,
    source: Weak<dyn DynSource<DB>>,
) -> Runner<(LocalKey, Values)> {
    Box::new(move |due| {
        Box::pin(async move {
            let Some(source) = source.upgrade() else { return Ok(()) };
            let cache = source.cache();
            let entries = cache.entries();
            let Some(tier) = cache.tiers().of(model) else { return Ok(()) };
            let route = Route { entries, keyspace, partition, tier: Some(tier), reads_tier: false, fills_tier: true };
            let mut misses = Misses::default();
            for (local, values) in HashMap::<_, _>::from_iter(due) {
                misses.add(
                    buffer.add(),
                    entries.locator(keyspace).lookup(values, partition.scope),
                    Some(local),
                    &route,
                );
            }
            let job = Job {
                keyspace,
                mode: entries.may_store(keyspace).then(|| Mode::Refresh(tier.options.reload_age())),
                fills_tier: true,
                needs_own_query: true,
                lookups: &misses.lookups,
                buffer: &mut *buffer,
            };
            if DB::run_round(&*source, entries, None, &mut [job]).await? == Trust::Trusted {
                misses.keep(&*buffer, &route);
            }
            Ok(())
        })
    })
}
