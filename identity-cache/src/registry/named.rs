//! The tables that have been named for cached queries, with no model. The database stores this list, so its serialized
//! text is part of the stored format.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::key::TableName;

const FORMAT: u32 = 1;

/// The stored text starts with this many hex digits of its own hash, so that a check need not read the rest.
pub(crate) const VERSION_DIGITS: usize = 16;

/// The columns of one key.
pub(crate) type KeyColumns = Vec<String>;

/// One named table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NamedTable {
    pub(crate) table: TableName,
    /// Empty if the table has no primary key that a query can be pinned to.
    pub(crate) primary_key: KeyColumns,
    /// The keys found in the catalog at the last installation, and those of `chosen_keys` whose columns were usable
    /// then.
    pub(crate) keys: BTreeSet<KeyColumns>,
    /// Those of `keys` that no two rows share.
    pub(crate) unique_keys: BTreeSet<KeyColumns>,
    /// The keys that the application has asked for.
    pub(crate) chosen_keys: BTreeSet<KeyColumns>,
    pub(crate) secret_columns: BTreeSet<String>,
    /// The columns that have been declared not to be secret.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) plain_columns: BTreeSet<String>,
}

/// All the named tables of one database, in the order of their names.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct NamedTables(pub(crate) Vec<NamedTable>);

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    format: u32,
    tables: Vec<NamedTable>,
}

impl NamedTables {
    pub(crate) fn to_text(&self) -> String {
        let json = serde_json::to_string(&Stored { format: FORMAT, tables: self.0.clone() }).unwrap_or_default();
        format!("{:016x}{json}", xxh3_64(json.as_bytes()))
    }

    /// Parses the stored text. `None` if it is from a later release, or is malformed. An empty text is an empty list.
    pub(crate) fn from_text(text: &str) -> Option<Self> {
        if text.is_empty() {
            return Some(Self::default());
        }
        let stored: Stored = serde_json::from_str(text.get(VERSION_DIGITS..)?).ok()?;
        (stored.format == FORMAT).then_some(Self(stored.tables))
    }

    pub(crate) fn get(&self, table: &TableName) -> Option<&NamedTable> {
        self.0.iter().find(|named| named.table == *table)
    }

    /// The entry for `table`, which is added if it is not there.
    pub(crate) fn entry(&mut self, table: &TableName) -> &mut NamedTable {
        let place = self.0.binary_search_by(|named| named.table.cmp(table)).unwrap_or_else(|place| {
            let new = NamedTable {
                table: table.clone(),
                primary_key: Vec::new(),
                keys: BTreeSet::new(),
                unique_keys: BTreeSet::new(),
                chosen_keys: BTreeSet::new(),
                secret_columns: BTreeSet::new(),
                plain_columns: BTreeSet::new(),
            };
            self.0.insert(place, new);
            place
        });
        &mut self.0[place]
    }
}
