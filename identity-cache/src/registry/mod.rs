//! What is cached, and what a write to each table must expire.

mod plans;
mod query_tables;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, LazyLock};

pub(crate) use query_tables::QueryTable;

use crate::entry::Keyspace;
use crate::expiry_plan::ExpiryPlan;
use crate::key::TableName;
use crate::model::{Description, registered};

/// The cached tables with their plans, as a program's models describe them or as a database has stored them.
#[derive(Default)]
pub(crate) struct Registry {
    /// In the order of their names.
    tables: Vec<TableName>,
    /// The plan of each of `tables`.
    plans: Vec<Arc<ExpiryPlan>>,
    /// The places in `tables` of those whose writes expire a keyspace, by the stem of its keys.
    writers: HashMap<String, Vec<usize>>,
    models: Vec<&'static Description>,
    query_tables: Vec<QueryTable>,
    /// The name of each table's widest model.
    model_names: BTreeMap<TableName, &'static str>,
}

impl Registry {
    /// The registry of the models that are linked into this program.
    pub(crate) fn of_models() -> &'static Self {
        static LINKED: LazyLock<Registry> = LazyLock::new(|| Registry::describing(registered().collect()));
        &LINKED
    }

    fn describing(mut models: Vec<&'static Description>) -> Self {
        let query_tables = query_tables::query_tables_of(&models);
        let planned = Self::of_plans(plans::plans_of(&models, &query_tables));
        models.sort_by_key(|model| (model.fields.len(), model.name));
        let model_names = models.iter().map(|model| (model.schema().table.clone(), model.name)).collect();
        Self { models, query_tables, model_names, ..planned }
    }

    /// A registry with no models, as it is read from a database. Of several plans for one table, the last counts.
    pub(crate) fn of_plans(plans: Vec<Arc<ExpiryPlan>>) -> Self {
        let by_table: BTreeMap<_, _> = plans.into_iter().map(|plan| (plan.table.clone(), plan)).collect();
        let (tables, plans): (_, Vec<_>) = by_table.into_iter().unzip();
        let mut writers = HashMap::<_, Vec<_>>::new();
        for (place, plan) in plans.iter().enumerate() {
            plan.targets.iter().for_each(|target| writers.entry(target.keyspace.stem()).or_default().push(place));
        }
        Self { tables, plans, writers, ..Self::default() }
    }

    pub(crate) fn tables(&self) -> &[TableName] {
        &self.tables
    }

    pub(crate) fn plans(&self) -> impl Iterator<Item = &Arc<ExpiryPlan>> + Clone {
        self.plans.iter()
    }

    /// A table whose rows no entry holds has none.
    pub(crate) fn plan_of(&self, table: &TableName) -> Option<&Arc<ExpiryPlan>> {
        self.plans.get(self.tables.binary_search(table).ok()?)
    }

    /// The places in [`tables`](Self::tables) of those that the entries of `keyspace` depend on. All, if in doubt.
    pub(crate) fn tables_under(&self, keyspace: &Keyspace) -> impl Iterator<Item = usize> {
        let marks = if keyspace.restricted_as.is_empty() { None } else { Some(&keyspace.restricted_as) };
        let parts = marks.into_iter().flatten().copied().chain(marks.is_none().then_some(keyspace));
        parts.flat_map(|part| {
            let known = self.writers.get(&part.stem);
            known.into_iter().flatten().copied().chain(0..if known.is_some() { 0 } else { self.tables.len() })
        })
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
