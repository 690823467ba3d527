//! Sharing what has been inspected among the plain connections that lead to one database.

use std::sync::Arc;

use super::SourceState;
use crate::dialect::Settings;

/// A cache remembers its findings for this many combinations of database, schemas and role.
const MOST_SOURCES: usize = 1024;

/// What tells apart the handles of one cache that cannot share a [`SourceState`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ViewId {
    pub(crate) namespace: u32,
    pub(crate) replica: bool,
}

/// The sessions for which one inspection of the database holds.
#[derive(PartialEq, Eq, Hash, Clone)]
struct SourceId {
    view: ViewId,
    database: String,
    schemas: String,
    role: String,
    account: String,
}

/// The state of each source that plain connections lead to, so that one connection can reuse another's inspection.
pub(crate) struct KnownSources(quick_cache::sync::Cache<SourceId, Arc<SourceState>>);

impl Default for KnownSources {
    fn default() -> Self {
        Self(quick_cache::sync::Cache::new(MOST_SOURCES))
    }
}

impl KnownSources {
    /// `None` for a database that no other connection can reach.
    fn id(view: ViewId, settings: &Settings) -> Option<SourceId> {
        let Settings { database, schemas, role, account, .. } = settings;
        (!database.is_empty()).then(|| SourceId {
            view,
            database: database.clone(),
            schemas: schemas.clone(),
            role: role.clone(),
            account: account.clone(),
        })
    }

    pub(crate) fn find_or_add(&self, view: ViewId, settings: &Settings) -> Arc<SourceState> {
        let find = |id| self.0.get_or_insert_with(&id, || Ok::<_, ()>(Arc::default())).ok();
        Self::id(view, settings).and_then(find).unwrap_or_default()
    }

    /// An inspected source for a session that is inside a transaction, and may have taken another role there.
    pub(crate) fn find_inspected(&self, view: ViewId, settings: &Settings) -> Option<Arc<SourceState>> {
        let id = Self::id(view, settings)?;
        let is_inspected = |source: &Arc<SourceState>| source.home.get().is_some();
        let differs_only_in_role = |other: &SourceId| *other == SourceId { role: other.role.clone(), ..id.clone() };
        let of_any_role = || self.0.iter().find(|(other, source)| differs_only_in_role(other) && is_inspected(source));
        self.0.get(&id).filter(is_inspected).or_else(|| Some(of_any_role()?.1))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn add(&self, view: ViewId, settings: &Settings, source: &Arc<SourceState>) {
        if let Some(id) = Self::id(view, settings) {
            self.0.insert(id, source.clone());
        }
    }
}
