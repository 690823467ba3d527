//! A statement's *shape*: what is known of it regardless of its bound values. Shapes are remembered, so that each
//! statement is parsed once.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::analysis::{Probe, Reads, TableRead, analyze};
use super::refusal::Refusal;
use super::statement::Text;
use crate::database::Backend;
use crate::entry::{Keyspace, LONGEST_SPELLING};
use crate::inspect::QueryCatalog;
use crate::key::{KeyspaceName, Kind, TableName};
use crate::registry::QueryTable;

/// A process remembers this many statements.
const MOST_SHAPES: usize = 4096;

/// The keyspaces of queries are leaked, so their number must be bounded.
const MOST_KEYSPACES: usize = 4096;

/// Increment this when the stored layout of a query's rows changes, or the rules for what a query depends on.
const LAYOUT: u32 = 1;

/// A statement that is safe to cache.
pub(super) struct Shape {
    pub(super) keyspace: &'static Keyspace,
    /// Its tables, each once.
    pub(super) tables: Vec<&'static QueryTable>,
    pub(super) reads: Vec<TableRead>,
    pub(super) probes: Vec<Probe>,
    /// If set, the statement is cached only with `cache_for`, and this is the refusal without it.
    pub(super) needs_age: Option<Refusal>,
    /// As [`Keyspace::undeclared_secrets`]. They are kept here because statements that read different columns share one
    /// keyspace.
    pub(super) undeclared_secrets: Vec<String>,
    /// A hash of its tables' columns and their types, and of the views, routines and indexes that it relies on. A migration
    /// that changes them leads to other entries.
    pub(super) columns_hash: u64,
    /// A hash of the statement's text and of what `columns_hash` covers, for keys that must be short. It is valid only
    /// in this process.
    pub(super) id: u128,
}

/// What came of analyzing a statement, with the text that it is for.
type Analyzed = (Arc<Text>, Result<Arc<Shape>, Refusal>);

pub(super) fn shape_of<DB: Backend>(text: &Arc<Text>, catalog: &QueryCatalog) -> Result<Arc<Shape>, Refusal> {
    type Shapes = quick_cache::sync::Cache<(u128, u64, usize), Analyzed>;
    static SHAPES: LazyLock<Shapes> = LazyLock::new(|| Shapes::new(MOST_SHAPES));

    if text.sql.len() > LONGEST_SPELLING {
        return Err(Refusal::TooLong);
    }
    let key = (text.hash, catalog.hash, DB::PLACE);
    if let Some((known, shape)) = SHAPES.get(&key)
        && (Arc::ptr_eq(&known, text) || known.sql == text.sql)
    {
        return shape;
    }
    let shape = analyze(&text.sql, DB::DIALECT, catalog).and_then(|reads| Shape::new(&text.sql, reads, catalog));
    SHAPES.insert(key, (text.clone(), shape.clone()));
    shape
}

impl Shape {
    fn new(sql: &str, reads: Reads, catalog: &QueryCatalog) -> Result<Arc<Self>, Refusal> {
        let by_name: BTreeMap<_, _> = reads.tables.iter().map(|read| (&read.table.name, read.table)).collect();
        let tables: Vec<_> = by_name.into_values().collect();
        let mut columns: String = tables.iter().map(|table| catalog.columns_text(&table.name)).collect();
        columns += &reads.definitions;
        // Older builds put this query under other marks. If they shared its entry, each build would take the other's
        // value for expired, so the entry gets another key.
        if reads.has_new_marks {
            columns.extend(["pins 2"].into_iter().chain(reads.probes.iter().map(|probe| probe.rows.sql.as_str())));
        }
        Ok(Arc::new(Self {
            keyspace: keyspace_of(&tables, reads.materialized_view, reads.has_secret)?,
            tables,
            reads: reads.tables,
            probes: reads.probes,
            needs_age: reads.needs_age,
            undeclared_secrets: reads.undeclared_secrets,
            columns_hash: xxh3_64(columns.as_bytes()),
            id: id_of(sql, &columns),
        }))
    }
}

/// The hash is keyed, so that nobody can choose two statements that share one.
fn id_of(sql: &str, columns: &str) -> u128 {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    let [high, low] = [0_u8, 1].map(|half| u128::from(KEY.hash_one((half, sql, columns))));
    high << 64 | low
}

/// The keyspace of the queries that read exactly `tables`. It is named after the first of them, or after
/// `materialized_view` if `tables` is empty.
fn keyspace_of(
    tables: &[&'static QueryTable],
    materialized_view: Option<TableName>,
    is_secret: bool,
) -> Result<&'static Keyspace, Refusal> {
    type Keyspaces = BTreeMap<(TableName, Vec<usize>, bool), &'static Keyspace>;
    static KEYSPACES: Mutex<Keyspaces> = Mutex::new(BTreeMap::new());

    let table = tables.first().map(|first| first.name.clone()).or(materialized_view).ok_or(Refusal::NoTable)?;
    // Tables are compared by address, because tables of the same name can have different keys in different databases.
    let key = (table.clone(), tables.iter().map(|table| std::ptr::from_ref(*table).addr()).collect(), is_secret);
    let mut keyspaces = KEYSPACES.lock();
    if keyspaces.len() >= MOST_KEYSPACES && !keyspaces.contains_key(&key) {
        return Err(Refusal::TooManyTableSets);
    }
    Ok(keyspaces.entry(key).or_insert_with(|| {
        let columns = tables.iter().skip(1).map(|table| table.name.to_string()).collect();
        let name = KeyspaceName { table, kind: Kind::Query, columns };
        // A build that declares other keys for these tables pins the same query to other marks, and so must not share
        // its entry. The keys therefore go into the schema hash.
        let keys: Vec<_> = tables.iter().flat_map(|table| &table.key_marks).map(|marks| marks.stem.as_str()).collect();
        let model = tables.first().map_or("", |first| first.model);
        let mut keyspace = Keyspace::new(name, xxh3_64(format!("{LAYOUT} {}", keys.concat()).as_bytes()), model);
        keyspace.ttl = tables.iter().filter_map(|table| table.ttl_seconds).min().map(Duration::from_secs);
        keyspace.cache_absence = tables.iter().all(|table| table.cache_absence);
        keyspace.is_secret = is_secret;
        keyspace.restricted_as = tables.iter().map(|table| &table.table_mark).collect();
        Box::leak(Box::new(keyspace))
    }))
}

/// The keyspace under which the statements that are not cached are counted.
pub(super) fn uncached_keyspace() -> &'static Keyspace {
    static UNCACHED: LazyLock<Keyspace> = LazyLock::new(|| {
        let table = TableName { schema: None, name: String::new() };
        Keyspace::new(KeyspaceName { table, kind: Kind::Query, columns: Vec::new() }, 0, "")
    });
    &UNCACHED
}
