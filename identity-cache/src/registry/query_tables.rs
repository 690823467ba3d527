//! The tables whose writes expire cached queries, and the marks by which they do.
//!
//! A write deletes its table's mark and, for each of the table's keys, the marks of the row's old and new values.

#![cfg_attr(not(feature = "queries"), allow(dead_code))]

use std::collections::BTreeSet;

use super::named::{KeyColumns, NamedTable, NamedTables};
use crate::entry::Keyspace;
use crate::key::{KeyspaceName, Kind, TableName};
use crate::model::secret_names::{is_named_like_secret, undeclared_column, undeclared_field};
use crate::model::{Description, Field};

/// A table that has been named for queries, or has a model with `#[identity_cache(queries)]`.
pub(crate) struct QueryTable {
    pub(crate) name: TableName,
    /// The label of its queries' metrics.
    pub(crate) model: &'static str,
    pub(crate) table_mark: Keyspace,
    /// The marks of its primary key, and then those of its other keys from the widest to the narrowest.
    pub(crate) key_marks: Vec<Keyspace>,
    /// The table's keys that are known to be unique. They affect only how narrowly a query is pinned, and not
    /// correctness.
    pub(crate) unique_keys: BTreeSet<KeyColumns>,
    pub(crate) ttl_seconds: Option<u64>,
    pub(crate) cache_absence: bool,
    /// The columns that were named as secret, and those of its models' secret fields. An empty name stands for a secret
    /// field whose column is not known, and so may be any.
    pub(crate) secret_columns: Vec<String>,
    /// The columns that have been declared to be secret, or not to be.
    declared_columns: Vec<String>,
    /// The fields of the table's models that are declared neither secret nor plain, each with its model's name.
    undeclared_fields: Vec<(&'static str, &'static Field)>,
}

/// The tables that have opted in to cached queries, through a model or by being named, sorted by name.
pub(super) fn query_tables_of(all_models: &[&'static Description], named: &NamedTables) -> Vec<QueryTable> {
    let opted_in = all_models.iter().filter(|model| model.has_queries).map(|model| &model.schema().table);
    let names: BTreeSet<_> = opted_in.chain(named.0.iter().map(|named| &named.table)).collect();
    names.into_iter().map(|name| QueryTable::of(name, all_models, named.get(name))).collect()
}

/// The columns of the secret fields of the models of `table`.
pub(super) fn secret_fields<'a>(
    all_models: &'a [&'static Description],
    table: &'a TableName,
) -> impl Iterator<Item = &'static str> + 'a {
    // One table can be spelled with its schema and without, and on some databases in either case.
    let may_be_same = move |other: &TableName| {
        other.name.eq_ignore_ascii_case(&table.name)
            && other.schema.as_ref().zip(table.schema.as_ref()).is_none_or(|(one, other)| one == other)
    };
    let fields =
        all_models.iter().filter(move |model| may_be_same(&model.schema().table)).flat_map(|model| model.fields);
    fields.filter(|field| field.is_secret).map(|field| field.column)
}

impl QueryTable {
    /// The warning for `column`, if that is named like a secret and not declared either way.
    pub(crate) fn warning_of_secret(&self, column: &str) -> Option<String> {
        let is_it = |other: &str| other.eq_ignore_ascii_case(column);
        if !is_named_like_secret(column)
            || self.secret_columns.iter().chain(&self.declared_columns).any(|one| is_it(one))
        {
            return None;
        }
        Some(match self.undeclared_fields.iter().find(|(_, field)| is_it(field.column)) {
            Some((model, field)) => undeclared_field(model, field.name),
            None => undeclared_column(&self.name, column),
        })
    }

    fn of(name: &TableName, all_models: &[&'static Description], named: Option<&NamedTable>) -> Self {
        let has_opted_in = |model: &&'static Description| model.has_queries && model.schema().table == *name;
        let mut models = Vec::from_iter(all_models.iter().copied().filter(has_opted_in));
        models.sort_by_key(|model| model.name);

        let mut keys = BTreeSet::from_iter(named.into_iter().flat_map(|named| named.keys.iter().cloned()));
        for schema in models.iter().map(|model| model.schema()) {
            keys.insert(schema.primary_key.clone());
            keys.extend(
                schema.indexes.iter().map(|index| index.selection.by.iter().map(|by| by.name.clone()).collect()),
            );
        }
        let of_model = models.first().map(|model| &model.schema().primary_key);
        let primary_key = of_model.or(named.map(|named| &named.primary_key));
        let mut keys = Vec::from_iter(keys.into_iter().filter(|key| !key.is_empty()));
        keys.sort_by_key(|key| (Some(key) != primary_key, std::cmp::Reverse(key.len())));

        let label = models.first().map_or_else(|| &*name.to_string().leak(), |model| model.name);
        let marks = |columns| Keyspace::new(KeyspaceName { table: name.clone(), kind: Kind::Mark, columns }, 0, label);
        let named_secrets = named.into_iter().flat_map(|named| named.secret_columns.iter().cloned());
        let of_table = all_models.iter().filter(|model| model.schema().table == *name);
        let fields = of_table.flat_map(|model| model.fields.iter().map(|field| (model.name, field)));
        let (declared_fields, undeclared_fields): (Vec<_>, _) =
            fields.partition(|(_, field)| field.has_declared_secrecy);
        let plain_columns = named.into_iter().flat_map(|named| named.plain_columns.iter().cloned());
        Self {
            declared_columns: declared_fields
                .iter()
                .map(|(_, field)| field.column.into())
                .chain(plain_columns)
                .collect(),
            undeclared_fields,
            name: name.clone(),
            model: label,
            table_mark: marks(Vec::new()),
            key_marks: keys.into_iter().map(marks).collect(),
            unique_keys: named.into_iter().flat_map(|named| &named.unique_keys).chain(primary_key).cloned().collect(),
            ttl_seconds: models.iter().filter_map(|model| model.ttl_seconds).min(),
            cache_absence: models.iter().all(|model| model.cache_absence),
            secret_columns: secret_fields(all_models, name).map(String::from).chain(named_secrets).collect(),
        }
    }
}
