//! The columns of the tables that cached queries may read, as the last inspection found them.

#![cfg_attr(not(feature = "queries"), allow(dead_code))]

use std::collections::BTreeSet;

use xxhash_rust::xxh3::xxh3_64;

use crate::dialect::{ColumnInfo, Tables};
use crate::key::TableName;
use crate::registry::{QueryTable, Registry};

/// What one database says of the tables that have opted in to cached queries.
pub(crate) struct QueryCatalog {
    /// All of them, whether or not this database has them.
    pub(crate) opted_in: &'static [QueryTable],
    pub(crate) tables: Tables,
    /// As [`Catalog::mutable_routines`](crate::dialect::Catalog::mutable_routines).
    pub(crate) mutable_routines: BTreeSet<String>,
    /// Two catalogs with the same hash lead to the same analysis of any statement.
    pub(crate) hash: u64,
}

impl QueryCatalog {
    pub(crate) fn of(registry: &'static Registry, all: &Tables, mutable_routines: BTreeSet<String>) -> Self {
        let found = registry.query_tables().iter().filter_map(|table| all.get_key_value(&table.name));
        let mut catalog = Self {
            opted_in: registry.query_tables(),
            tables: found.map(|(name, info)| (name.clone(), info.clone())).collect(),
            mutable_routines,
            hash: 0,
        };
        let text: String = (catalog.tables.iter())
            .map(|(name, info)| format!("{name} {} {} {:?}", info.name, info.is_view(), info.columns))
            .chain([format!("{:?} {registry:p}", catalog.mutable_routines)])
            .collect();
        catalog.hash = xxh3_64(text.as_bytes());
        catalog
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
