//! The local tiers of a cache's models.

use std::any::{Any, TypeId};
use std::sync::Arc;

use crate::entry::Shared;
use crate::key::Values;
use crate::local::{Keeper, Local, LocalKey, Refresher, Tier};
use crate::model::{Id, Model};

/// What the local tier of `M` holds for one entry. Its lists are shared, so that it is cheap to clone.
pub(crate) enum LocalValue<M: Model> {
    Row(Option<M::Cached>),
    All(Arc<[M::Cached]>),
    Ids(Arc<[(Id<M>, u64)]>),
    /// The first ids of a long list, and its length.
    Head(Arc<[(Id<M>, u64)]>, usize),
    /// Attributes, which have a type each.
    Encoded(Arc<[u8]>),
}

impl<M: Model> Clone for LocalValue<M> {
    #[inline]
    fn clone(&self) -> Self {
        match self {
            Self::Row(record) => Self::Row(record.clone()),
            Self::All(records) => Self::All(records.clone()),
            Self::Ids(ids) => Self::Ids(ids.clone()),
            Self::Head(ids, length) => Self::Head(ids.clone(), *length),
            Self::Encoded(bytes) => Self::Encoded(bytes.clone()),
        }
    }
}

/// The local tier of one model, with what refreshes it.
pub(crate) struct ModelTier {
    model: TypeId,
    pub(crate) options: Local,
    pub(crate) refresher: Arc<Refresher<(LocalKey, Values)>>,
    kept: AnyKeeper,
    #[cfg(feature = "queries")]
    queries: Option<QueryTier>,
}

/// The local tier for the stored rows of queries on one table. It has its model's options, and room of its own.
#[cfg(feature = "queries")]
pub(crate) struct QueryTier {
    table: &'static crate::key::TableName,
    pub(crate) options: Local,
    pub(crate) kept: Box<dyn Keeper<Arc<[u8]>>>,
}

#[cfg(feature = "queries")]
impl QueryTier {
    fn new(model: &'static crate::model::Description, options: Local, shared: &Arc<Shared>) -> Option<Self> {
        // Only a query's caller can run it, so nothing refreshes it in the background.
        let kept = || Box::new(Tier::new(Local { refresh_after: None, ..options }, shared.clone(), model.name));
        model.has_queries.then(|| Self { table: &model.schema().table, options, kept: kept() })
    }
}

/// Each tier has the type of its model, and no one type can name an open set of those.
type AnyKeeper = Box<dyn Any + Send + Sync>;

/// Behind a trait, a tier's map is compiled only for the models that are given one.
type KeeperOf<M> = Box<dyn Keeper<LocalValue<M>>>;

impl ModelTier {
    #[inline]
    pub(crate) fn kept<M: Model>(&self) -> Option<&KeeperOf<M>> {
        self.kept.downcast_ref()
    }
}

/// How to make one model's local tier, once the cache is built.
#[derive(Clone, Copy)]
pub(super) struct Recipe {
    pub(super) model: &'static str,
    pub(super) options: Local,
    make: fn(Local, &Arc<Shared>) -> ModelTier,
}

impl Recipe {
    pub(super) fn of<M: Model>(options: Local) -> Self {
        let make = |options, shared: &Arc<Shared>| {
            let name = M::description().name;
            let kept: KeeperOf<M> = Box::new(Tier::new(options, shared.clone(), name));
            let refresher = Arc::new(Refresher::new(options, shared.clone(), name));
            ModelTier {
                model: TypeId::of::<M>(),
                options,
                refresher,
                kept: Box::new(kept),
                #[cfg(feature = "queries")]
                queries: QueryTier::new(M::description(), options, shared),
            }
        };
        Self { model: M::description().name, options, make }
    }
}

/// The local tiers of the models that have one.
pub(crate) struct Tiers(Vec<ModelTier>);

impl Tiers {
    /// A later recipe for a model overrides an earlier one.
    pub(super) fn new(recipes: &[Recipe], shared: &Arc<Shared>) -> Self {
        Self(recipes.iter().rev().map(|recipe| (recipe.make)(recipe.options, shared)).collect())
    }

    #[cfg(feature = "queries")]
    pub(crate) fn of_queries(&self, table: &crate::key::TableName) -> Option<&QueryTier> {
        self.0.iter().filter_map(|tier| tier.queries.as_ref()).find(|tier| tier.table == table)
    }

    #[inline]
    pub(crate) fn of(&self, model: TypeId) -> Option<&ModelTier> {
        self.0.iter().find(|tier| tier.model == model)
    }
}
