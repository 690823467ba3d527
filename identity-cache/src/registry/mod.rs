//! What is cached, and what a write to each table must expire.

mod named;
mod plans;
mod query_tables;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

pub(crate) use named::{KeyColumns, NamedTables, VERSION_DIGITS};
use parking_lot::Mutex;
pub(crate) use query_tables::QueryTable;

use crate::expiry_plan::ExpiryPlan;
use crate::key::TableName;
use crate::model::{Description, registered};

/// A registry is never freed, so their number is bounded.
const MOST_REGISTRIES: usize = 1024;

/// The cached tables with their plans, as a program's models describe them or as a database has stored them.
#[derive(Default)]
pub(crate) struct Registry {
    /// Sorted by name.
    tables: Vec<TableName>,
    /// The plan of each of `tables`.
    plans: Vec<Arc<ExpiryPlan>>,
    models: Vec<&'static Description>,
    query_tables: Vec<QueryTable>,
    /// For each table, the name of its model with the most fields.
    model_names: BTreeMap<TableName, &'static str>,
}

impl Registry {
    /// The registry of the models that are linked into this program.
    pub(crate) fn of_models() -> &'static Self {
        static LINKED: LazyLock<Registry> = LazyLock::new(|| Registry::describing(&NamedTables::default()));
        &LINKED
    }

    /// The registry of the linked models and of `named`. `None` if this process has already seen too many different
    /// lists of named tables.
    pub(crate) fn with_named(named: &NamedTables) -> Option<&'static Self> {
        static KNOWN: Mutex<Vec<(NamedTables, &'static Registry)>> = Mutex::new(Vec::new());
        if named.0.is_empty() {
            return Some(Self::of_models());
        }
        let mut known = KNOWN.lock();
        if let Some((_, registry)) = known.iter().find(|(tables, _)| tables == named) {
            return Some(registry);
        }
        let has_room = known.len() < MOST_REGISTRIES;
        has_room.then(|| known.push_mut((named.clone(), Box::leak(Box::new(Self::describing(named))))).1)
    }

    /// As [`with_named`](Self::with_named), but builds an owned registry, which is not leaked and does not count
    /// towards the limit.
    pub(crate) fn describing(named: &NamedTables) -> Self {
        let mut models = Vec::from_iter(registered());
        let query_tables = query_tables::query_tables_of(&models, named);
        let planned = Self::of_plans(plans::plans_of(&models, &query_tables));
        models.sort_by_key(|model| (model.fields.len(), model.name));
        let model_names = models.iter().map(|model| (model.schema().table.clone(), model.name)).collect();
        Self { models, query_tables, model_names, ..planned }
    }

    /// Adds the `plans` of tables that this registry does not have yet.
    pub(crate) fn with_other_tables(self, mut plans: Vec<Arc<ExpiryPlan>>) -> Self {
        plans.extend(self.plans.iter().cloned());
        let Self { tables, plans, .. } = Self::of_plans(plans);
        Self { tables, plans, ..self }
    }

    /// Of several plans for one table, the last counts.
    fn of_plans(plans: Vec<Arc<ExpiryPlan>>) -> Self {
        let by_table: BTreeMap<_, _> = plans.into_iter().map(|plan| (plan.table.clone(), plan)).collect();
        let (tables, plans): (_, Vec<_>) = by_table.into_iter().unzip();
        Self { tables, plans, ..Self::default() }
    }

    pub(crate) fn tables(&self) -> &[TableName] {
        &self.tables
    }

    pub(crate) fn plans(&self) -> impl Iterator<Item = &Arc<ExpiryPlan>> + Clone {
        self.plans.iter()
    }

    /// The expiry plan of `table`. `None` if no entry depends on the table's rows.
    pub(crate) fn plan_of(&self, table: &TableName) -> Option<&Arc<ExpiryPlan>> {
        self.plans.get(self.tables.binary_search(table).ok()?)
    }

    /// The columns of the secret fields of the models of `table`.
    pub(crate) fn secret_fields<'a>(&'a self, table: &'a TableName) -> impl Iterator<Item = &'static str> + 'a {
        query_tables::secret_fields(&self.models, table)
    }

    pub(crate) fn models(&self) -> &[&'static Description] {
        &self.models
    }

    /// The label of a table's metrics.
    pub(crate) fn model_of(&self, table: &TableName) -> &'static str {
        self.model_names.get(table).copied().unwrap_or_default()
    }

    pub(crate) fn query_tables(&self) -> &[QueryTable] {
        &self.query_tables
    }
}
