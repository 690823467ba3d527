//! Many keys of one keyspace, on their way through the local tier to one round.

use std::any::TypeId;
use std::collections::HashMap;
use std::sync::Weak;

use quick_cache::DefaultHashBuilder;
use xxhash_rust::xxh3::xxh3_64;

use super::buffer::{KeyOf, Keyed, Loader, Results};
use super::drive::{Context, Job, Jobs, Steps, Trust, round};
use crate::cache::{Cache, ModelTier};
use crate::connection::{CacheUse, DynSource, Permit};
use crate::database::Backend;
use crate::entry::{Keyspace, Lookup, MOST_KEYS, Mode, Scope};
use crate::error::{Error, Result};
use crate::key::Values;
use crate::local::{LocalKey, Note, Runner};
use crate::stats::Count;

pub(super) struct KeyBatch<DB: Backend, L: Loader<DB>> {
    pub(super) results: Results<DB, L>,
    course: Course,
}

impl<DB: Backend, L: Loader<DB>> KeyBatch<DB, L> {
    pub(super) fn new(loader: L, keys: Vec<KeyOf<DB, L>>, wish: Mode) -> Self {
        let subject =
            Subject { model: TypeId::of::<L::Model>(), keyspace: loader.keyspace(), stored: loader.is_stored() };
        Self { course: Course::new(subject, keys.len(), wish), results: Results::new(loader, keys) }
    }

    /// Starts over for the keys that have no value.
    pub(super) fn again(&mut self, wish: Mode) {
        self.course = Course::new(self.course.subject, self.course.count, wish);
    }
}

impl<DB: Backend, L: Loader<DB>> Steps<DB> for KeyBatch<DB, L> {
    fn advance(&mut self, context: &mut Context<'_, DB>) -> Result<bool> {
        self.course.advance(&mut self.results, context)
    }

    fn jobs<'a>(&'a mut self, jobs: &mut Jobs<'a, DB>) {
        self.course.jobs(&mut self.results, jobs);
    }
}

#[derive(Clone, Copy)]
struct Subject {
    model: TypeId,
    keyspace: &'static Keyspace,
    stored: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Idle,
    Asking(Option<Mode>),
}

struct Course {
    subject: Subject,
    count: usize,
    /// How many of the keys belong to the pieces that have been started.
    started: usize,
    wish: Mode,
    stage: Stage,
    /// What the source allowed when this began.
    permit: Permit,
    lookups: Vec<(usize, Lookup)>,
    /// Keys that repeat an earlier one, each with that one.
    repeats: Vec<(usize, usize)>,
    notes: Vec<(usize, Note)>,
}

impl Course {
    fn new(subject: Subject, count: usize, wish: Mode) -> Self {
        Self {
            subject,
            count,
            started: 0,
            wish,
            stage: Stage::Idle,
            permit: Permit::BYPASS,
            lookups: Vec::new(),
            repeats: Vec::new(),
            notes: Vec::new(),
        }
    }

    #[inline(never)]
    fn advance<DB: Backend>(&mut self, slots: &mut dyn Keyed<DB>, context: &mut Context<'_, DB>) -> Result<bool> {
        let cache = context.cache;
        if std::mem::replace(&mut self.stage, Stage::Idle) != Stage::Idle {
            self.conclude(slots, context, self.tier(cache))?;
        }
        while self.started < self.count {
            self.permit = context.source.permit(self.subject.keyspace);
            let mode = self.prepare(slots, context, self.tier(cache))?;
            if !self.lookups.is_empty() {
                self.stage = Stage::Asking(mode);
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn tier<'a>(&self, cache: &'a Cache) -> Option<&'a ModelTier> {
        let usable = self.permit.cache_use != CacheUse::Bypass && self.subject.stored;
        cache.0.common.tiers.of(self.subject.model).filter(|_| usable)
    }

    #[inline(never)]
    fn jobs<'a, DB>(&'a self, slots: &'a mut dyn Keyed<DB>, jobs: &mut Jobs<'a, DB>) {
        if let Stage::Asking(mode) = self.stage {
            // The memo may hold what is older than the tier's age limit, so the tier's models skip it.
            let keyspace = self.subject.keyspace;
            let memoize = self.notes.is_empty();
            let alone = self.wish == Mode::Replace;
            jobs.push(Job { keyspace, mode, memoize, alone, lookups: &self.lookups, slots });
        }
    }

    fn prepare<DB: Backend>(
        &mut self,
        slots: &mut dyn Keyed<DB>,
        context: &Context<'_, DB>,
        tier: Option<&ModelTier>,
    ) -> Result<Option<Mode>> {
        let view = &context.cache.0;
        let keyspace = self.subject.keyspace;
        let piece = self.started..self.count.min(self.started + MOST_KEYS);
        self.started = piece.end;
        self.lookups.clear();
        self.repeats.clear();
        self.notes.clear();
        let mode = match (self.permit.cache_use, self.wish) {
            _ if !self.subject.stored || tier.is_some_and(|tier| tier.options.pass_through) => None,
            _ if !view.entries.may_store(keyspace) => None,
            (CacheUse::Bypass, _) | (CacheUse::ReadOnly, Mode::Replace) => None,
            (CacheUse::ReadOnly, Mode::Fill) => Some(Mode::ReadOnly),
            (_, wish) => Some(wish),
        };
        if mode.is_none() && self.wish == Mode::Peek {
            return Ok(None);
        }
        let mut locator = None;
        let mut seen = HashMap::with_hasher(DefaultHashBuilder::default());
        if tier.is_none() {
            self.lookups.reserve_exact(piece.len());
            seen.reserve(if self.count > 1 { piece.len() } else { 0 });
        }
        for slot in piece {
            let local = tier.and_then(|_| slots.local_key(slot, view.partition(self.permit.scope)));
            if let (Some(tier), Some(local), false) = (tier, &local, self.wish == Mode::Replace)
                && slots.recall(slot, tier, local) == Some(true)
            {
                refresh_soon(self.subject, slots, slot, context.source, tier, local);
            }
            if slots.is_known(slot) {
                continue;
            }
            let lookup = locator
                .get_or_insert_with(|| view.entries.locator(keyspace))
                .lookup(slots.values(slot)?, self.permit.scope);
            if self.count > 1 {
                let first = *seen.entry(xxh3_64(&lookup.spelling)).or_insert(self.lookups.len());
                if let Some((first, _)) = self.lookups.get(first).filter(|(_, one)| one.spelling == lookup.spelling) {
                    self.repeats.push((slot, *first));
                    continue;
                }
            }
            // What a replica says may be older than the tier would take it to be.
            if let Some(local) = local.filter(|_| self.permit.cache_use == CacheUse::Fill) {
                self.notes.push((slot, Note::take(&view.entries, keyspace, &lookup, local)));
            }
            self.lookups.push((slot, lookup));
        }
        Ok(mode)
    }

    fn conclude<DB: Backend>(
        &mut self,
        slots: &mut dyn Keyed<DB>,
        context: &mut Context<'_, DB>,
        tier: Option<&ModelTier>,
    ) -> Result<()> {
        if let Some(tier) = tier.filter(|_| context.trust == Trust::Trusted) {
            slots.keep(tier, std::mem::take(&mut self.notes));
        }
        if context.failure.is_some() && self.wish != Mode::Peek {
            for (slot, _) in &self.lookups {
                if slots.is_known(*slot) {
                    continue;
                }
                let kept = tier
                    .filter(|_| self.wish == Mode::Fill)
                    .zip(slots.local_key(*slot, context.cache.0.partition(self.permit.scope)));
                let Some(age) = kept.and_then(|(tier, key)| slots.recall_stale(*slot, tier, &key)) else {
                    return Err(context.failure.take().unwrap_or(Error::NotFound));
                };
                context.cache.0.entries.shared.meter.count(Count::StaleAnswer, self.subject.keyspace.model, 1);
                context.stale_age = context.stale_age.max(Some(age));
            }
        }
        self.repeats.iter().for_each(|(slot, first)| slots.copy(*first, *slot));
        Ok(())
    }
}

impl<DB: Backend, L: Loader<DB>> KeyBatch<DB, L> {
    /// Has the tier's value for the first key read again in the background.
    pub(super) fn refresh(&self, source: &dyn DynSource<DB>, tier: &ModelTier, local: &LocalKey) {
        refresh_soon(self.course.subject, &self.results, 0, source, tier, local);
    }
}

#[inline(never)]
fn refresh_soon<DB: Backend>(
    subject: Subject,
    slots: &dyn Keyed<DB>,
    slot: usize,
    source: &dyn DynSource<DB>,
    tier: &ModelTier,
    local: &LocalKey,
) {
    if let Permit { cache_use: CacheUse::Fill, scope } = source.permit(subject.keyspace)
        && let (Some(weak_source), Ok(values)) = (source.downgrade(), slots.values(slot))
        && let Some(group) = LocalKey::new(source.cache().0.partition(scope), subject.keyspace, &())
    {
        tier.refresher.ask(source.io_mode(), group, (local.clone(), values), || {
            refresh(subject, scope, slots.blank(), weak_source)
        });
    }
}

fn refresh<DB: Backend>(
    Subject { model, keyspace, .. }: Subject,
    scope: Scope,
    mut slots: Box<dyn Keyed<DB>>,
    weak_source: Weak<dyn DynSource<DB>>,
) -> Runner<(LocalKey, Values)> {
    Box::new(move |due| {
        Box::pin(async move {
            let Some(source) = weak_source.upgrade() else { return Ok(()) };
            let entries = &source.cache().0.entries;
            let Some(tier) = source.cache().0.common.tiers.of(model) else { return Ok(()) };
            let mut lookups = Vec::new();
            let mut notes = Vec::new();
            for (local, values) in HashMap::<_, _>::from_iter(due) {
                let slot = slots.add();
                let lookup = entries.locator(keyspace).lookup(values, scope);
                notes.push((slot, Note::take(entries, keyspace, &lookup, local)));
                lookups.push((slot, lookup));
            }
            let mode = entries.may_store(keyspace).then(|| Mode::Refresh(tier.options.reload_age()));
            let job = Job { keyspace, mode, memoize: false, alone: true, lookups: &lookups, slots: &mut *slots };
            if round(&*source, entries, &mut [job]).await? == Trust::Trusted {
                slots.keep(tier, notes);
            }
            Ok(())
        })
    })
}
