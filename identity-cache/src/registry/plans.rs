//! Deriving the plan of every table from the models.
//!
//! Plans are made for each table and not for each struct. So a process that never reads a parent still expires it, and
//! a write through one struct expires the entries of another struct over the same table.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::QueryTable;
use crate::database::{Column, Piece, Selection};
use crate::expiry_plan::{ExpiryPlan, Hop, Target};
use crate::key::{KeyspaceName, TableName};
use crate::model::Description;

/// What each table's writes must expire, while the plans are being put together.
type Targets = BTreeMap<TableName, BTreeSet<Target>>;

pub(super) fn plans_of(models: &[&'static Description], query_tables: &[QueryTable]) -> Vec<Arc<ExpiryPlan>> {
    let mut targets = Targets::new();
    models.iter().for_each(|model| add_model(model, &mut targets));
    for table in query_tables {
        let marks = table.key_marks.iter().chain([&table.table_mark]).map(|marks| marks.name.clone());
        let target = |keyspace: KeyspaceName| Target {
            from: keyspace.columns.clone(),
            keyspace,
            hops: Vec::new(),
            watch: None,
            only: None,
            refers: false,
        };
        targets.entry(table.name.clone()).or_default().extend(marks.map(target));
    }
    targets.into_iter().map(|(table, targets)| Arc::new(ExpiryPlan::new(table, targets))).collect()
}

fn add_model(model: &'static Description, targets: &mut Targets) {
    let schema = model.schema();
    let mut add = |keyspace: &KeyspaceName, from: Vec<String>, watch| {
        let target = Target { keyspace: keyspace.clone(), from, hops: Vec::new(), watch, only: None, refers: false };
        targets.entry(schema.table.clone()).or_default().insert(target);
    };
    for index in &schema.indexes {
        let mut watch = deciding(&index.selection, &index.columns, &schema.table);
        watch.extend(model.base_columns());
        add(&index.keyspace.name, index.selection.by.iter().map(|by| by.name.clone()).collect(), Some(watch));
    }
    let trees = [
        (model.has_entry, &schema.rows.keyspace),
        (model.all_limit.is_some(), &schema.all.keyspace),
        (model.has_dependents, &schema.record_marks),
        (model.has_dependents, &schema.table_mark),
    ];
    let trees = trees.into_iter().filter(|(used, _)| *used).map(|(_, keyspace)| &keyspace.name);
    trees.clone().for_each(|keyspace| add(keyspace, keyspace.columns.clone(), None));
    trees.for_each(|keyspace| add_descendants(model, keyspace, &[], targets));
}

/// Adds targets for the tables of `model`'s associations, so that a write to an associated row expires the entry in
/// `keyspace` that holds it. `upwards` are the hops from `model`'s primary key to that entry's key.
fn add_descendants(model: &'static Description, keyspace: &KeyspaceName, upwards: &[Hop], targets: &mut Targets) {
    for (association, (selection, ids)) in model.associations.iter().zip(&model.schema().associations) {
        let child = (association.target)();
        let holder = association.holder();
        let child_table = &child.schema().table;
        let child_key = &child.schema().primary_key;
        let foreign_key: Vec<String> = selection.by.iter().map(|by| by.name.clone()).collect();
        let only = association.owner_type.map(|(field, name)| (holder.column(field).name, name.into()));
        let mut add = |table: &TableName, from: &[String], hops: &[Hop], whole: bool, only| {
            let mut watch = (!whole).then(|| deciding(selection, ids, table));
            for model in [child, holder].into_iter().filter(|model| model.schema().table == *table) {
                watch.iter_mut().for_each(|watch| watch.extend(model.base_columns()));
            }
            // A keyspace with no key columns has only one entry, so no lookup is needed to find it.
            let (from, hops) = if keyspace.columns.is_empty() { (&[][..], &[][..]) } else { (from, hops) };
            let watch = watch.map(|watch| watch.into_iter().filter(|name| !from.contains(name)).collect());
            let keyspace = keyspace.clone();
            let from = from.into();
            let hops = hops.into();
            let target = Target { keyspace, from, hops, watch, only, refers: true };
            targets.entry(table.clone()).or_default().insert(target);
        };
        let mut from_child = upwards.to_vec();
        if let Some(join) = &selection.join {
            add(&join.table, &foreign_key, upwards, false, only);
            let by = join.on.iter().map(|(own, _)| own.name.clone()).collect();
            from_child.insert(0, Hop { table: join.table.clone(), by, take: foreign_key });
            add(child_table, child_key, &from_child, association.embed, None);
        } else {
            add(child_table, &foreign_key, upwards, association.embed, only);
            from_child.insert(0, Hop { table: child_table.clone(), by: child_key.clone(), take: foreign_key });
        }
        if association.embed {
            add_descendants(child, keyspace, &from_child, targets);
        }
    }
}

/// The columns of `table` that decide what a selection of `columns` returns.
fn deciding(selection: &Selection, columns: &[Column], table: &TableName) -> BTreeSet<String> {
    let filtered = selection.filter.iter().filter_map(|piece| match piece {
        Piece::Column(column) => Some(column),
        Piece::Sql(_) => None,
    });
    let joined = selection.join.iter().flat_map(|join| &join.on).map(|(own, _)| own);
    let ordered = selection.order.iter().map(|(column, _)| column).chain(&selection.tie_break);
    let all = columns.iter().chain(&selection.by).chain(filtered).chain(joined).chain(ordered);
    all.filter(|column| column.table == *table).map(|column| column.name.clone()).collect()
}
