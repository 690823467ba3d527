//! The tables, views and routines that cached queries may read, as the last inspection found them.

#![cfg_attr(not(feature = "queries"), allow(dead_code))]

use xxhash_rust::xxh3::xxh3_64;

use crate::dialect::{ColumnInfo, Definitions, Tables};
use crate::key::TableName;
use crate::registry::Registry;

/// What one database says of the tables that have opted in to cached queries.
pub(crate) struct QueryCatalog {
    /// Lists every table that has opted in, whether or not this database has it.
    pub(crate) registry: &'static Registry,
    pub(crate) tables: Tables,
    pub(crate) definitions: Definitions,
    /// Two catalogs with the same hash lead to the same analysis of any statement.
    pub(crate) hash: u64,
}

impl QueryCatalog {
    /// Those of `all` that have opted in.
    pub(crate) fn tables_among(registry: &Registry, all: &Tables) -> Tables {
        let found = registry.query_tables().iter().filter_map(|table| all.get_key_value(&table.name));
        found.map(|(name, info)| (name.clone(), info.clone())).collect()
    }

    pub(crate) fn new(registry: &'static Registry, tables: Tables, definitions: Definitions) -> Self {
        let text: String = (tables.iter())
            .map(|(name, info)| {
                format!("{name} {} {} {} {:?}", info.name, info.is_view(), info.row_security, info.columns)
            })
            .chain([format!("{definitions:?} {registry:p}")])
            .collect();
        Self { registry, tables, definitions, hash: xxh3_64(text.as_bytes()) }
    }

    /// The names by which statements can reach the views.
    pub(crate) fn view_names(&self) -> impl Iterator<Item = TableName> {
        let visible = self.definitions.views.iter().filter(|view| view.is_visible);
        visible.map(|view| TableName { schema: None, name: view.name.name.clone() })
    }

    /// The names and types of a table's columns, for a hash.
    pub(crate) fn columns_text(&self, table: &TableName) -> String {
        let text = |column: &ColumnInfo| {
            format!("{}:{}:{}:{},", column.name, column.base_type, column.declared_type, column.collation)
        };
        let columns: String = self.tables.get(table).into_iter().flat_map(|info| &info.columns).map(text).collect();
        format!("{table}({columns})")
    }
}
