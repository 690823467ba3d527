//! A fetch of some keys of one keyspace: what the local tier cannot answer becomes one job of a round.

use std::any::TypeId;

use super::TierUse;
use super::buffer::{KeyOf, KeyedBuffer, KeyspaceLoader, TypedBuffer};
use super::drive::{Context, Rounds};
use super::refresh::Refresh;
use super::round::{Job, Jobs, Trust};
use crate::cache::Cache;
use crate::database::Backend;
use crate::entry::{Keyspace, MOST_KEYS, Mode, Scope};
use crate::error::{Error, Result};
use crate::inspect::{CacheUse, Permit};
use crate::local::{Misses, Route};

/// The plan for fetching some keys of one keyspace. It takes one round for every [`MOST_KEYS`] keys.
pub(super) struct KeyBatch<DB: Backend, L: KeyspaceLoader<DB>> {
    pub(super) buffer: TypedBuffer<DB, L>,
    progress: BatchProgress,
}

impl<DB: Backend, L: KeyspaceLoader<DB>> KeyBatch<DB, L> {
    #[inline(never)]
    pub(super) fn new(loader: L, keys: Vec<KeyOf<DB, L>>, mode: Mode) -> Self {
        let progress = BatchProgress::new(Subject::of(loader), keys.len(), mode);
        Self { progress, buffer: TypedBuffer::new(loader, keys) }
    }

    /// The scope that its last round read in. A pool's scope changes with the settings of its connections.
    pub(super) fn scope(&self) -> Scope {
        self.progress.permit.scope
    }

    /// Starts over for the keys that have no value.
    pub(super) fn again(&mut self, mode: Mode) {
        self.progress = BatchProgress::new(self.progress.subject, self.progress.count, mode);
    }
}

impl<DB: Backend, L: KeyspaceLoader<DB>> Rounds<DB> for KeyBatch<DB, L> {
    fn advance(&mut self, context: &mut Context<'_, DB>) -> Result<bool> {
        self.progress.advance(&mut self.buffer, context)
    }

    fn jobs<'a>(&'a mut self, jobs: &mut Jobs<'a, DB>) {
        self.progress.jobs(&mut self.buffer, jobs);
    }
}

/// The model and keyspace that a batch fetches, with the loader's types erased.
#[derive(Clone, Copy)]
pub(super) struct Subject {
    pub(super) model: TypeId,
    pub(super) keyspace: &'static Keyspace,
    is_stored: bool,
}

impl Subject {
    pub(super) fn of<DB: Backend, L: KeyspaceLoader<DB>>(loader: L) -> Self {
        Self { model: TypeId::of::<L::Model>(), keyspace: loader.keyspace(), is_stored: loader.is_stored() }
    }
}

/// The part of a [`KeyBatch`] that is the same for all models, and so is compiled only once.
struct BatchProgress {
    subject: Subject,
    /// How many keys the batch has.
    count: usize,
    /// How many of the keys have been looked for, or are being looked for now.
    started: usize,
    /// The mode that the caller asked for. The source may allow less.
    asked_mode: Mode,
    /// What the source allowed when the current round began.
    permit: Permit,
    /// The mode of the current round. `None` goes straight to the database.
    mode: Option<Mode>,
    /// The keys of the current round. Empty between rounds.
    misses: Misses,
}

impl BatchProgress {
    fn new(subject: Subject, count: usize, asked_mode: Mode) -> Self {
        Self { subject, count, started: 0, asked_mode, permit: Permit::BYPASS, mode: None, misses: Misses::default() }
    }

    #[inline(never)]
    fn advance<DB: Backend>(
        &mut self,
        buffer: &mut dyn KeyedBuffer<DB>,
        context: &mut Context<'_, DB>,
    ) -> Result<bool> {
        if !self.misses.lookups.is_empty() {
            self.finish_round(buffer, context)?;
        }
        while self.started < self.count && self.misses.lookups.is_empty() {
            self.permit = context.source.permit(self.subject.keyspace);
            let route = self.route(context.cache);
            let tier = route.tier.filter(|_| route.reads_tier);
            let reads_tier = match tier.map(|tier| context.tier_use(tier, self.subject.keyspace)) {
                Some(TierUse::AfterWait) => return Ok(true),
                tier_use => tier_use == Some(TierUse::Allowed),
            };
            self.start_round(buffer, Route { reads_tier, ..route }, context)?;
        }
        Ok(!self.misses.lookups.is_empty())
    }

    #[inline(never)]
    fn jobs<'a, DB>(&'a self, buffer: &'a mut dyn KeyedBuffer<DB>, jobs: &mut Jobs<'a, DB>) {
        if !self.misses.lookups.is_empty() {
            jobs.push(Job {
                keyspace: self.subject.keyspace,
                mode: self.mode,
                fills_tier: self.misses.fills_tier(),
                needs_own_query: self.asked_mode == Mode::Replace,
                lookups: &self.misses.lookups,
                buffer,
            });
        }
    }

    fn route<'a>(&self, cache: &'a Cache) -> Route<'a> {
        let Permit { cache_use, scope } = self.permit;
        let may_use_tier = cache_use != CacheUse::Bypass && self.subject.is_stored;
        Route {
            entries: cache.entries(),
            keyspace: self.subject.keyspace,
            partition: cache.partition(scope),
            tier: cache.tiers().of(self.subject.model).filter(|_| may_use_tier),
            reads_tier: self.asked_mode != Mode::Replace,
            // A replica's rows may be older than the time of the read, from which the tier counts their age.
            fills_tier: cache_use == CacheUse::Fill,
        }
    }

    fn start_round<DB: Backend>(
        &mut self,
        buffer: &mut dyn KeyedBuffer<DB>,
        route: Route<'_>,
        context: &Context<'_, DB>,
    ) -> Result<()> {
        let positions = self.started..self.count.min(self.started + MOST_KEYS);
        self.started = positions.end;
        self.mode = match (self.permit.cache_use, self.asked_mode) {
            _ if !self.subject.is_stored || route.tier.is_some_and(|tier| tier.options.pass_through) => None,
            _ if !route.entries.may_store(route.keyspace) => None,
            (CacheUse::Bypass, _) | (CacheUse::ReadOnly, Mode::Replace) => None,
            (CacheUse::ReadOnly, Mode::Fill) => Some(Mode::ReadOnly),
            (_, mode) => Some(mode),
        };
        if self.mode.is_none() && self.asked_mode == Mode::Peek {
            return Ok(());
        }
        for (position, local) in self.misses.find(buffer, positions, &route)? {
            DB::refresh_soon(Refresh { subject: self.subject, buffer, position, local, source: context.source });
        }
        Ok(())
    }

    fn finish_round<DB: Backend>(
        &mut self,
        buffer: &mut dyn KeyedBuffer<DB>,
        context: &mut Context<'_, DB>,
    ) -> Result<()> {
        if context.trust == Trust::Trusted && self.misses.fills_tier() {
            self.misses.keep(buffer, &self.route(context.cache));
        }
        if context.failure.is_some() && self.asked_mode != Mode::Peek {
            if self.asked_mode == Mode::Fill {
                context.stale_age = context.stale_age.max(self.misses.stand_in(buffer, &self.route(context.cache)));
            }
            if self.misses.is_lacking(buffer) {
                return Err(context.failure.take().unwrap_or(Error::NotFound));
            }
        }
        self.misses.copy_to_repeats(buffer);
        self.misses.lookups.clear();
        Ok(())
    }
}
