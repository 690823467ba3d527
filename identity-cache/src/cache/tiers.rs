//! The local tiers of a cache's models and queries.

use std::any::TypeId;
use std::sync::Arc;
use std::time::Duration;

use crate::entry::Shared;
use crate::key::{TableName, Values};
use crate::local::{Limit, Local, LocalKey, Map, Refresher, Tier};
use crate::model::{Description, Id, Model};

/// What a local tier holds for one entry of `M`.
pub(crate) enum LocalValue<M: Model> {
    Row(Option<M::Cached>),
    All(Box<[M::Cached]>),
    Ids(Box<[(Id<M>, u64)]>),
    /// The first ids of a long list, and its length.
    Head(Box<[(Id<M>, u64)]>, usize),
    /// The values of a `cache_attribute`. They are kept encoded, since each attribute has a different type.
    Encoded(Box<[u8]>),
}

/// The tier that one model has been given, with what refreshes it.
struct ModelTier {
    model: TypeId,
    tier: Tier,
    refresher: Arc<Refresher<(LocalKey, Values)>>,
    /// The tier for the stored rows of queries on its table. It has the same options, and room of its own.
    #[cfg_attr(not(feature = "queries"), expect(dead_code))]
    queries: Option<(&'static TableName, Tier)>,
}

/// How to make one model's local tier, once the cache is built.
#[derive(Clone, Copy)]
pub(super) struct Recipe {
    model: TypeId,
    pub(super) description: &'static Description,
    pub(super) options: Local,
}

impl Recipe {
    pub(super) fn of<M: Model>(options: Local) -> Self {
        Self { model: TypeId::of::<M>(), description: M::description(), options }
    }

    fn make(&self, shared: &Arc<Shared>) -> ModelTier {
        let Self { model, description, options } = *self;
        let tier = |options| Tier::new(options, shared.clone(), description.name);
        // Only a query's caller can run it, so nothing refreshes it in the background.
        let queries = || (&description.schema().table, tier(Local { refresh_after: None, ..options }));
        let refresher = Arc::new(Refresher::new(options, shared.clone(), description.name));
        ModelTier { model, tier: tier(options), refresher, queries: description.has_queries.then(queries) }
    }
}

/// The local tiers of a cache.
pub(crate) struct Tiers {
    own: Vec<ModelTier>,
    /// The tier that `in_process` makes, for every model, query and computed value that has no tier of its own.
    for_all: Option<Tier>,
}

impl Tiers {
    /// A later recipe for a model overrides an earlier one.
    pub(super) fn new(recipes: &[Recipe], bytes_for_all: Option<usize>, shared: &Arc<Shared>) -> Self {
        let own = recipes.iter().rev().map(|recipe| recipe.make(shared)).collect();
        let options = Local::new(1, Duration::MAX).stale_on_error(Duration::MAX);
        let tier = |bytes| Tier::within(Map::new(Limit::Bytes(bytes), shared.clone(), Some("")), options);
        Self { own, for_all: bytes_for_all.map(tier) }
    }

    pub(crate) fn for_all(&self) -> Option<&Tier> {
        self.for_all.as_ref()
    }

    #[inline]
    fn own(&self, model: TypeId) -> Option<&ModelTier> {
        self.own.iter().find(|tier| tier.model == model)
    }

    #[inline]
    pub(crate) fn of(&self, model: TypeId) -> Option<&Tier> {
        self.own(model).map(|own| &own.tier).or(self.for_all())
    }

    pub(crate) fn refresher(&self, model: TypeId) -> Option<&Arc<Refresher<(LocalKey, Values)>>> {
        self.own(model).map(|own| &own.refresher)
    }

    /// The tier for a query. If each of its `tables` has a tier of its own, this is the one with the shortest
    /// `max_age`. Otherwise it is the `in_process` tier, if any.
    #[cfg(feature = "queries")]
    pub(crate) fn of_query<'a>(&self, tables: impl Iterator<Item = &'a TableName>) -> Option<&Tier> {
        let own = self.own.iter().filter_map(|own| own.queries.as_ref());
        let mut tiers = tables.map(|table| own.clone().find(|(name, _)| *name == table).map(|(_, tier)| tier));
        let stricter =
            |one, other: Option<_>| Some(std::cmp::min_by_key(one, other?, |tier: &&Tier| tier.options.max_age));
        tiers.next().flatten().and_then(|first| tiers.try_fold(first, stricter)).or(self.for_all())
    }
}
