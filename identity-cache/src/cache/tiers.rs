//! The local tiers of a cache's models.

use std::any::Any;
use std::sync::Arc;

use bytes::Bytes;

use crate::entry::Shared;
use crate::key::Values;
use crate::local::{Local, LocalKey, Refresher, Tier};
use crate::model::{Id, Model};

pub(crate) enum Held<M: Model> {
    Row(Option<M::Cached>),
    All(Vec<M::Cached>),
    Ids(Vec<(Id<M>, u64)>),
    /// Attributes, which have a type each.
    Encoded(Bytes),
}

pub(crate) struct ModelTier<M: Model> {
    pub(crate) kept: Tier<Held<M>>,
    pub(crate) refresher: Arc<Refresher<(LocalKey, Values)>>,
}

/// Each tier has the type of its model, and no one type can name an open set of those.
type AnyTier = Box<dyn Any + Send + Sync>;

#[derive(Clone, Copy)]
pub(super) struct Recipe {
    pub(super) model: &'static str,
    pub(super) options: Local,
    make: fn(Local, Arc<Shared>) -> AnyTier,
}

impl Recipe {
    pub(super) fn of<M: Model>(options: Local) -> Self {
        let make = |options, shared: Arc<Shared>| {
            let model = M::description().name;
            let refresher = Arc::new(Refresher::new(options, shared.clone(), model));
            Box::new(ModelTier::<M> { kept: Tier::new(options, shared, model), refresher }) as _
        };
        Self { model: M::description().name, options, make }
    }
}

pub(crate) struct Tiers(Vec<AnyTier>);

impl Tiers {
    /// A later recipe for a model overrides an earlier one.
    pub(super) fn new(recipes: &[Recipe], shared: &Arc<Shared>) -> Self {
        Self(recipes.iter().rev().map(|recipe| (recipe.make)(recipe.options, shared.clone())).collect())
    }

    #[inline]
    pub(crate) fn of<M: Model>(&self) -> Option<&ModelTier<M>> {
        self.0.iter().find_map(|tier| tier.downcast_ref())
    }
}
