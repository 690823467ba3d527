//! The tables whose writes expire cached queries, and the marks by which they do.
//!
//! A write deletes its table's mark and, for each of the table's keys, the marks of the row's old and new values.

#![cfg_attr(not(feature = "queries"), allow(dead_code))]

use std::collections::BTreeSet;

use crate::entry::Keyspace;
use crate::key::{Kind, TableName};
use crate::model::Description;

/// A table that has a model with `#[identity_cache(queries)]`.
pub(crate) struct QueryTable {
    pub(crate) name: TableName,
    /// The label of its queries' metrics.
    pub(crate) model: &'static str,
    pub(crate) table_mark: Keyspace,
    /// The marks of its primary key, and then those of its indexes from the widest to the narrowest.
    pub(crate) key_marks: Vec<Keyspace>,
    pub(crate) ttl_seconds: Option<u64>,
    pub(crate) cache_absence: bool,
    /// The columns of any of its models' secret fields. An empty name stands for one that may be any column.
    pub(crate) secret_columns: Vec<&'static str>,
}

pub(super) fn query_tables_of(all_models: &[&'static Description]) -> Vec<QueryTable> {
    let mut models: Vec<_> = all_models.iter().copied().filter(|model| model.has_queries).collect();
    models.sort_by_key(|model| (&model.schema().table, model.name));
    let by_table = models.chunk_by(|one, next| one.schema().table == next.schema().table);
    by_table.map(|of_table| QueryTable::of(of_table, all_models)).collect()
}

impl QueryTable {
    /// `models` are those of one table that have opted in. There is at least one.
    fn of(models: &[&'static Description], all_models: &[&'static Description]) -> Self {
        let first = models[0];
        let name = first.schema().table.clone();
        let mut keys = BTreeSet::new();
        for schema in models.iter().map(|model| model.schema()) {
            keys.insert(schema.primary_key.clone());
            keys.extend(
                schema.indexes.iter().map(|index| index.selection.by.iter().map(|by| by.name.clone()).collect()),
            );
        }
        let mut keys = Vec::from_iter(keys.into_iter().filter(|key| !key.is_empty()));
        keys.sort_by_key(|key| (*key != first.schema().primary_key, std::cmp::Reverse(key.len())));
        let all_fields = all_models.iter().filter(|model| model.schema().table == name).flat_map(|model| model.fields);
        Self {
            model: first.name,
            table_mark: first.keyspace(Kind::Mark, Vec::new(), ""),
            key_marks: keys.into_iter().map(|key| first.keyspace(Kind::Mark, key, "")).collect(),
            ttl_seconds: models.iter().filter_map(|model| model.ttl_seconds).min(),
            cache_absence: models.iter().all(|model| model.cache_absence),
            secret_columns: all_fields.filter(|field| field.is_secret).map(|field| field.column).collect(),
            name,
        }
    }
}
