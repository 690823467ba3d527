//! The one loader behind rows, indexes, attributes and whole tables: many keys of one family.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Weak;

use serde::Serialize;

use super::drive::{Context, Job, Jobs, Slots, Steps, round};
use crate::cache::{Held, ModelTier};
use crate::connection::{Access, Link};
use crate::database::{Backend, Wire};
use crate::entry::{Encoded, Family, Lookup, Mode};
use crate::error::{Error, Result};
use crate::front::BoxFuture;
use crate::key::{Value, Values};
use crate::local::{LocalKey, Note, Runner};
use crate::model::{Columns, Decoder, Encoder, Model, Unfit, Write};
use crate::stats::Count;

pub(super) trait Loader<DB: Backend>: Copy + Send + Sync + 'static {
    type Model: Model;
    type Key: Write<DB> + Columns<Value: Serialize>;
    type Value: Clone + Send + Sync;

    fn family(self) -> &'static Family;

    /// A model with no entry of its own is always read from the database.
    fn is_stored(self) -> bool {
        true
    }

    /// One value for each lookup.
    fn load<'a>(
        self,
        wire: &'a mut dyn Wire<DB>,
        lookups: &'a [&'a [Value]],
    ) -> BoxFuture<'a, Result<Vec<Self::Value>>>;

    /// Returns whether it holds any row.
    fn encode(self, value: &Self::Value, out: &mut Encoder<'_>) -> Result<bool, Unfit>;
    fn decode(self, from: &mut Decoder<'_>) -> Result<Self::Value, Unfit>;

    fn keep(self, value: &Self::Value) -> Option<Held<Self::Model>>;
    fn restore(self, held: &Held<Self::Model>) -> Option<Self::Value>;
}

pub(super) type KeyOf<DB, L> = <<L as Loader<DB>>::Key as Columns>::Value;

pub(super) struct Results<DB: Backend, L: Loader<DB>> {
    pub(super) loader: L,
    /// Empty where nothing has been found out.
    pub(super) values: Vec<Option<L::Value>>,
}

impl<DB: Backend, L: Loader<DB>> Slots<DB> for Results<DB, L> {
    fn add(&mut self) -> usize {
        self.values.push(None);
        self.values.len() - 1
    }

    fn accept(&mut self, slot: usize, payload: &[u8]) -> bool {
        self.values[slot] = self.loader.decode(&mut Decoder::new(payload)).ok();
        self.values[slot].is_some()
    }

    fn encode(&self, slot: usize, out: &mut Vec<u8>) -> Encoded {
        match self.values[slot].as_ref().map(|value| self.loader.encode(value, &mut Encoder(out))) {
            Some(Ok(true)) => Encoded::Present,
            Some(Ok(false)) => Encoded::Absent,
            _ => Encoded::Unfit,
        }
    }

    fn load<'a>(
        &'a mut self,
        wire: &'a mut dyn Wire<DB>,
        slots: &'a [usize],
        lookups: &'a [&'a [Value]],
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            for (slot, value) in slots.iter().zip(self.loader.load(wire, lookups).await?) {
                self.values[*slot] = Some(value);
            }
            Ok(())
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    New,
    Asking(Option<Mode>),
    Done,
}

type Taken<K, V> = (Vec<K>, Vec<Option<V>>);

pub(super) struct Batch<DB: Backend, L: Loader<DB>> {
    keys: Vec<KeyOf<DB, L>>,
    /// A slot for each key.
    slots: Results<DB, L>,
    wish: Mode,
    stage: Stage,
    lookups: Vec<(usize, Lookup)>,
    /// Keys that repeat an earlier one, each with that one.
    repeats: Vec<(usize, usize)>,
    notes: Vec<(usize, Note)>,
}

impl<DB: Backend, L: Loader<DB>> Batch<DB, L> {
    pub(super) fn new(loader: L, keys: Vec<KeyOf<DB, L>>, wish: Mode) -> Self {
        let slots = Results { loader, values: vec![None; keys.len()] };
        Self { keys, slots, wish, stage: Stage::New, lookups: Vec::new(), repeats: Vec::new(), notes: Vec::new() }
    }

    /// The keys, and their values. Only a peek leaves any of those empty.
    pub(super) fn take(&mut self) -> Taken<KeyOf<DB, L>, L::Value> {
        self.slots.values.truncate(self.keys.len());
        (std::mem::take(&mut self.keys), std::mem::take(&mut self.slots.values))
    }

    fn tier<'c>(&self, context: &Context<'c, DB>) -> Option<&'c ModelTier<L::Model>> {
        let usable = context.access != Access::Bypass && self.slots.loader.is_stored();
        context.cache.0.common.tiers.of().filter(|_| usable)
    }

    fn prepare(&mut self, context: &Context<'_, DB>) -> Result<Option<Mode>> {
        let (loader, view, tier) = (self.slots.loader, &context.cache.0, self.tier(context));
        let mode = match (context.access, self.wish) {
            _ if !loader.is_stored() || tier.is_some_and(|tier| tier.kept.options.pass_through) => None,
            (Access::Bypass, _) | (Access::ReadOnly, Mode::Replace) => None,
            (Access::ReadOnly, Mode::Fill) => Some(Mode::ReadOnly),
            (_, wish) => Some(wish),
        };
        if mode.is_none() && self.wish == Mode::Peek {
            return Ok(None);
        }
        let (family, several) = (loader.family(), self.keys.len() > 1);
        let mut seen = HashMap::with_hasher(quick_cache::DefaultHashBuilder::default());
        seen.reserve(if several && tier.is_none() { self.keys.len() } else { 0 });
        self.lookups.reserve(if tier.is_none() { self.keys.len() } else { 0 });
        for (slot, key) in self.keys.iter().enumerate() {
            let local = tier.and_then(|_| LocalKey::new(view.namespace, family, key));
            if let (Some(tier), Some(local), false) = (tier, &local, self.wish == Mode::Replace) {
                self.slots.values[slot] = local_hit(loader, context.link, tier, local, key);
                if self.slots.values[slot].is_some() {
                    continue;
                }
            }
            let values = L::Key::values(key)?;
            if several {
                match seen.entry(values.clone()) {
                    Entry::Vacant(first) => _ = first.insert(slot),
                    Entry::Occupied(first) => {
                        self.repeats.push((slot, *first.get()));
                        continue;
                    }
                }
            }
            let lookup = view.entries.lookup(family, values);
            // What a replica says may be older than the tier would take it to be.
            if let Some(local) = local.filter(|_| context.access == Access::Fill) {
                self.notes.push((slot, Note::take(&view.entries, family, &lookup, local)));
            }
            self.lookups.push((slot, lookup));
        }
        Ok(mode)
    }

    fn conclude(&mut self, context: &mut Context<'_, DB>) -> Result<()> {
        let (loader, tier) = (self.slots.loader, self.tier(context));
        if let Some(tier) = tier {
            keep(&self.slots, tier, std::mem::take(&mut self.notes));
        }
        if context.failure.is_some() && self.wish != Mode::Peek {
            for (slot, _) in &self.lookups {
                if self.slots.values[*slot].is_some() {
                    continue;
                }
                let local = LocalKey::new(context.cache.0.namespace, loader.family(), &self.keys[*slot]);
                let last = tier
                    .filter(|_| self.wish == Mode::Fill)
                    .zip(local)
                    .and_then(|(tier, key)| tier.kept.last_known(&key));
                let Some((value, age)) = last.and_then(|(kept, age)| Some((loader.restore(&kept.value)?, age))) else {
                    return Err(context.failure.take().unwrap_or(Error::NotFound));
                };
                context.cache.0.entries.shared.meter.count(Count::StaleAnswer, loader.family().model, 1);
                context.stale_age = context.stale_age.max(Some(age));
                self.slots.values[*slot] = Some(value);
            }
        }
        for (slot, first) in &self.repeats {
            self.slots.values[*slot] = self.slots.values[*first].clone();
        }
        Ok(())
    }
}

impl<DB: Backend, L: Loader<DB>> Steps<DB> for Batch<DB, L> {
    fn advance(&mut self, context: &mut Context<'_, DB>) -> Result<bool> {
        match std::mem::replace(&mut self.stage, Stage::Done) {
            Stage::New => {
                let mode = self.prepare(context)?;
                self.stage = if self.lookups.is_empty() { Stage::Done } else { Stage::Asking(mode) };
            }
            Stage::Asking(_) => self.conclude(context)?,
            Stage::Done => {}
        }
        Ok(self.stage != Stage::Done)
    }

    fn jobs<'a>(&'a mut self, jobs: &mut Jobs<'a, DB>) {
        if let Stage::Asking(mode) = self.stage {
            // The memo may hold what is older than the tier's age limit, so the tier's models skip it.
            let (family, memoize) = (self.slots.loader.family(), self.notes.is_empty());
            jobs.push(Job {
                family,
                mode,
                memoize,
                alone: self.wish == Mode::Replace,
                lookups: &self.lookups,
                slots: &mut self.slots,
            });
        }
    }
}

fn keep<DB: Backend, L: Loader<DB>>(slots: &Results<DB, L>, tier: &ModelTier<L::Model>, notes: Vec<(usize, Note)>) {
    for (slot, note) in notes {
        if let Some(held) = slots.values[slot].as_ref().and_then(|value| slots.loader.keep(value)) {
            tier.kept.put(note, held);
        }
    }
    tier.kept.report();
}

/// Answers from the local tier, and starts a refresh if one is due.
#[inline]
pub(super) fn local_hit<DB: Backend, L: Loader<DB>>(
    loader: L,
    link: &dyn Link<DB>,
    tier: &ModelTier<L::Model>,
    local: &LocalKey,
    key: &KeyOf<DB, L>,
) -> Option<L::Value> {
    let found = tier.kept.get(local)?;
    if found.due
        && link.access() == Access::Fill
        && let (Some(source), Ok(values)) = (link.downgrade(), L::Key::values(key))
        && let Some(group) = LocalKey::new(link.cache().0.namespace, loader.family(), &())
    {
        tier.refresher.ask(link.front(), group, (local.clone(), values), || refresh(loader, source));
    }
    loader.restore(&found.kept.value)
}

fn refresh<DB: Backend, L: Loader<DB>>(loader: L, source: Weak<dyn Link<DB>>) -> Runner<(LocalKey, Values)> {
    Box::new(move |due| {
        Box::pin(async move {
            let Some(link) = source.upgrade() else { return Ok(()) };
            let (view, family) = (&link.cache().0, loader.family());
            let Some(tier) = view.common.tiers.of::<L::Model>() else { return Ok(()) };
            let mut slots = Results { loader, values: Vec::new() };
            let (mut lookups, mut notes) = (Vec::new(), Vec::new());
            for (local, values) in HashMap::<_, _>::from_iter(due) {
                let (slot, lookup) = (slots.add(), view.entries.lookup(family, values));
                notes.push((slot, Note::take(&view.entries, family, &lookup, local)));
                lookups.push((slot, lookup));
            }
            let mode = Some(Mode::Refresh(tier.kept.options.reload_age()));
            let job = Job { family, mode, memoize: false, alone: true, lookups: &lookups, slots: &mut slots };
            round(&*link, &view.entries, &mut [job]).await?;
            keep(&slots, tier, notes);
            Ok(())
        })
    })
}
