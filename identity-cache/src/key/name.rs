//! The names of entries: `ic:<namespace>:<table>:<kind>:<columns>:<folded values>`.

use std::fmt::{self, Write};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use super::fold::fold;
use super::stored::KeyText;
use super::value::Value;

// With these limits, a key stays under memcached's 250 bytes even with the suffix of a side entry or a chunk.
const LONGEST_NAMESPACE: usize = 40;
const LONGEST_KEYSPACE: usize = 80;
const LONGEST_VALUES: usize = 64;

/// The suffix of a generation's key. No escaped name or folded value ends in it, so no entry's key does.
pub(super) const GENERATION: &str = "!";

/// A table's name, with its schema if `table!` gives one.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[doc(hidden)]
pub struct TableName {
    pub(crate) schema: Option<String>,
    pub(crate) name: String,
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.schema {
            Some(schema) => write!(f, "{schema}.{}", self.name),
            None => f.write_str(&self.name),
        }
    }
}

/// What the entries of a keyspace hold.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Row,
    Index,
    Attribute(String),
    All,
    /// A random value that computed values and queries depend on. Deleting it invalidates them.
    Mark,
    /// A computed value. The keyspace's `table` holds the name that the user chose.
    Computed,
    Group,
    /// The rows of a query. The keyspace's `columns` hold the names of the other tables that the query reads. This kind
    /// never appears in a stored expiry plan.
    Query,
}

/// Names a keyspace: the entries whose keys differ only in their lookup values.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct KeyspaceName {
    pub(crate) table: TableName,
    pub(crate) kind: Kind,
    pub(crate) columns: Vec<String>,
}

impl KeyspaceName {
    /// The part of a key between the namespace and the values.
    pub(crate) fn stem(&self) -> String {
        let mut stem = String::new();
        if let Some(schema) = &self.table.schema {
            escape(schema, &mut stem);
            stem.push('.');
        }
        escape(&self.table.name, &mut stem);
        stem.push_str(match self.kind {
            Kind::Row => ":r",
            Kind::Index => ":i",
            Kind::Attribute(_) => ":a.",
            Kind::All => ":t",
            Kind::Mark => ":m",
            Kind::Computed => ":c",
            Kind::Group => ":g",
            Kind::Query => ":q",
        });
        if let Kind::Attribute(column) = &self.kind {
            escape(column, &mut stem);
        }
        stem.push(':');
        for (position, column) in self.columns.iter().enumerate() {
            if position > 0 {
                stem.push(',');
            }
            escape(column, &mut stem);
        }
        shorten(&mut stem, 0, LONGEST_KEYSPACE);
        stem.push(':');
        stem
    }
}

/// A namespace's name, and the prefix that it gives to keys.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Namespace {
    name: String,
    prefix: String,
}

impl Namespace {
    pub(crate) fn new(name: &str) -> Self {
        let mut prefix = String::from("ic:");
        escape(name, &mut prefix);
        shorten(&mut prefix, 3, LONGEST_NAMESPACE);
        prefix.push(':');
        Self { name: name.into(), prefix }
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// What every key of a keyspace starts with.
    pub(crate) fn prefix(&self, stem: &str) -> String {
        let mut key = String::with_capacity(self.prefix.len() + stem.len() + 24);
        key.push_str(&self.prefix);
        key.push_str(stem);
        key
    }

    pub(crate) fn names(&self, stem: &str) -> Names {
        let key = self.prefix(stem);
        Names { start: key.len(), key }
    }

    /// The generation of a keyspace or, for an empty stem, of the namespace.
    pub(crate) fn generation(&self, stem: &str) -> KeyText {
        KeyText::joined([&self.prefix, stem, GENERATION])
    }
}

/// Builds the keys of one keyspace in a reused buffer, so each key overwrites the previous one.
pub(crate) struct Names {
    key: String,
    start: usize,
}

impl Names {
    pub(crate) fn of(&mut self, values: &[Value]) -> &str {
        self.key.truncate(self.start);
        for (position, value) in values.iter().enumerate() {
            if position > 0 {
                self.key.push('/');
            }
            fold(value, &mut self.key);
        }
        shorten(&mut self.key, self.start, LONGEST_VALUES);
        &self.key
    }
}

pub(crate) fn is_generation(key: &str) -> bool {
    key.ends_with(GENERATION)
}

/// Whether an untrusted text is safe to send to a store as a key.
pub(crate) fn is_sound(key: &str) -> bool {
    key.len() <= 250 && key.bytes().all(|byte| byte.is_ascii_graphic())
}

fn escape(name: &str, out: &mut String) {
    for byte in name.bytes() {
        if byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-' {
            out.push(byte.into());
        } else {
            let _ = write!(out, "%{byte:02x}");
        }
    }
}

/// Replaces the tail of `key` by its hash if it is long or not ASCII.
fn shorten(key: &mut String, start: usize, longest: usize) {
    let tail = &key.as_bytes()[start..];
    if tail.len() > longest || !tail.is_ascii() {
        let hash = xxh3_128(tail);
        key.truncate(start);
        let _ = write!(key, "={hash:032x}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::key::spelling::tests::random_values;

    fn stem(name: &str) -> String {
        let table = TableName { schema: Some(name.into()), name: name.into() };
        KeyspaceName { table, kind: Kind::Attribute(name.into()), columns: vec![name.into()] }.stem()
    }

    #[test]
    fn keys_are_short_and_hold_nothing_that_a_store_would_parse() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..3000 {
            let name: String = (0..random.usize(..60)).map(|_| random.char('\0'..'ÿ')).collect();
            let key = Namespace::new(&name).names(&stem(&name)).of(&random_values(&mut random)).to_owned();
            assert!(key.len() <= 200, "{key}");
            assert!(key.bytes().all(|byte| byte.is_ascii_graphic()), "{key}");
            assert!(!key.contains(['{', '}', '#', '!']), "{key}");
        }
    }

    #[test]
    fn null_empty_and_shifted_values_have_keys_of_their_own() {
        let text = |text: &str| Value::Text(text.into());
        let lookups =
            [[text("a"), Value::Null], [text("a"), text("")], [text("a/b"), text("c")], [text("a"), text("b/c")]];
        let key = |values: &[Value; 2]| Namespace::new("").names(&stem("t")).of(values).to_owned();
        assert_eq!(lookups.iter().map(key).collect::<std::collections::HashSet<_>>().len(), 4);
    }
}
