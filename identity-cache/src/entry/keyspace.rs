use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Encoded, Entries};
use crate::key::{KeyspaceName, Names, Spelling, TableName, Value, Values, spell};
use crate::store::{Key, StoreId, StoreRouter};

/// Something about a model's queries that makes caching the model unsafe, now or possibly later.
pub(crate) trait Hazard: Sync {
    /// Says why the model is not cached, if it must not be now.
    fn warning(&self) -> Option<&str>;
}

/// A [`KeyspaceName`], with the schema hash and the settings that this build uses to fill and read its entries.
pub struct Keyspace {
    pub(crate) name: KeyspaceName,
    pub(crate) stem: String,
    pub(crate) stem_hash: u64,
    /// Distinguishes this keyspace from every other in this process, even one of the same name.
    id: u64,
    /// The schema hash: builds that agree on it can read each other's values.
    pub(crate) schema_hash: u64,
    /// A second schema hash that is accepted, but only for entries which say that there is no such row.
    pub(crate) absence_schema_hash: u64,
    /// The label of its metrics.
    pub(crate) model: &'static str,
    pub(crate) ttl: Option<Duration>,
    pub(crate) cache_absence: bool,
    /// Its entries may be kept only in this process.
    pub(crate) is_secret: bool,
    /// A warning for each field in its entries that is named like a secret, but not declared as either secret or not
    /// secret.
    pub(crate) undeclared_secrets: Vec<String>,
    /// The hazards of every model that its entries hold.
    pub(crate) hazards: Vec<&'static dyn Hazard>,
    /// For a query's keyspace, one keyspace for each table that the query reads. A restriction on caching any of them
    /// applies to this keyspace too.
    pub(crate) restricted_as: Vec<&'static Keyspace>,
    /// The last read of this keyspace missed, so the next one asks for its lease in its first exchange.
    pub(super) cold: AtomicBool,
}

impl Keyspace {
    pub(crate) fn new(name: KeyspaceName, schema_hash: u64, model: &'static str) -> Self {
        static MADE: AtomicU64 = AtomicU64::new(0);
        let stem = name.stem();
        let cold = AtomicBool::new(false);
        Self {
            name,
            stem_hash: Self::hash_stem(&stem),
            id: xxh3_64_with_seed(&MADE.fetch_add(1, Ordering::Relaxed).to_le_bytes(), 0),
            stem,
            schema_hash,
            absence_schema_hash: schema_hash,
            model,
            ttl: None,
            cache_absence: true,
            is_secret: false,
            undeclared_secrets: Vec::new(),
            hazards: Vec::new(),
            restricted_as: Vec::new(),
            cold,
        }
    }

    /// Whether a value that was encoded with this outcome is one to keep.
    pub(crate) fn stores(&self, encoded: Encoded) -> bool {
        encoded != Encoded::Unfit && (encoded != Encoded::Absent || self.cache_absence)
    }

    pub(crate) fn hash_stem(stem: &str) -> u64 {
        xxh3_64_with_seed(stem.as_bytes(), 0)
    }
}

impl fmt::Debug for Keyspace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keyspace").field("name", &self.name).finish_non_exhaustive()
    }
}

/// Keeps apart the values that sessions with different settings have read. A scope is mixed into an entry's schema hash
/// and not into its key. So all scopes share one main key and one expiry, as different builds do during a deploy.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Scope(u64);

impl Scope {
    pub(crate) const NONE: Self = Self(0);

    /// Set in every scope but [`NONE`](Self::NONE).
    const SCOPED: u64 = 2;
    /// Set in the scope of an *ordinary* session: one in UTC that has not changed its role. Such a scope also accepts
    /// values with no scope, which are all that the first release stores.
    const ORDINARY: u64 = 1;
    /// Set in a replica's scope, which also accepts the values of ordinary sessions that use other database schemas.
    const ANY_DB_SCHEMAS: u64 = 4;
    const FLAGS: u64 = 7;
    /// The bits of an ordinary scope that hold the hash of the session's database schemas.
    const DB_SCHEMA_BITS: u64 = !0 << 40;

    /// The scope of sessions that agree on all of `settings`.
    pub(crate) fn of(settings: &[&str]) -> Self {
        let hash = settings.iter().fold(0, |seed, setting| xxh3_64_with_seed(setting.as_bytes(), seed));
        Self(hash & !Self::FLAGS | Self::SCOPED)
    }

    /// The scope of a session in UTC that has kept the role which it opened with.
    pub(crate) fn ordinary(schemas: &str, formats: &str) -> Self {
        if schemas.is_empty() && formats.is_empty() {
            return Self::NONE;
        }
        Self(
            Self::of(&[schemas]).0 & Self::DB_SCHEMA_BITS
                | Self::of(&[formats]).0 & !Self::DB_SCHEMA_BITS
                | Self::ORDINARY,
        )
    }

    /// This scope, combined with `grants`, a hash of the role's privileges. Values that were read under other
    /// privileges then no longer match.
    pub(crate) fn under_grants(self, grants: u64) -> Self {
        Self(self.0 ^ (grants & !Self::FLAGS))
    }

    /// The same scope for a replica, whose database may have another name than its primary's.
    pub(crate) fn of_replica(self) -> Self {
        if self.0 & Self::ORDINARY == 0 { self } else { Self(self.0 | Self::ANY_DB_SCHEMAS) }
    }

    pub(crate) fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    pub(crate) fn bits(self) -> u64 {
        self.0
    }

    /// The schema hash that a value of `keyspace` is stored with.
    pub(crate) fn schema_hash(self, keyspace: &Keyspace) -> u64 {
        keyspace.schema_hash ^ (self.0 & !Self::ANY_DB_SCHEMAS)
    }

    /// The id under which the values of `keyspace` in this scope are kept inside this process.
    #[inline]
    pub(crate) fn local_id(self, keyspace: &Keyspace) -> u64 {
        keyspace.id ^ (self.0 & !Self::ANY_DB_SCHEMAS)
    }

    pub(super) fn accepts(self, keyspace: &Keyspace, schema_hash: u64) -> bool {
        let compared = if self.0 & Self::ANY_DB_SCHEMAS == 0 { !0 } else { !Self::DB_SCHEMA_BITS };
        (schema_hash ^ self.schema_hash(keyspace)) & compared == 0
            || (self.0 & Self::ORDINARY != 0 && schema_hash == keyspace.schema_hash)
    }
}

/// One entry of a keyspace.
#[derive(Debug, Clone)]
pub struct Lookup {
    pub(crate) values: Values,
    pub(crate) key: Key,
    /// Tells apart the lookups that fold to one key.
    pub(crate) spelling: Spelling,
    /// Further generations, besides those of its namespace and keyspace, whose deletion invalidates the entry: its
    /// marks, for example.
    pub(crate) generations: Box<[Key]>,
    /// The initial value of the digest of its generations. An entry that was loaded under another seed is invalid.
    pub(crate) seed: u64,
    pub(crate) scope: Scope,
}

/// Finds the entries of one keyspace.
pub(crate) struct Locator<'a> {
    router: &'a StoreRouter,
    store: StoreId,
    names: Names,
}

impl Locator<'_> {
    pub(crate) fn key(&mut self, values: &[Value]) -> Key {
        self.router.locate(self.store, self.names.of(values))
    }

    #[inline]
    pub(crate) fn lookup(&mut self, values: Values, scope: Scope) -> Lookup {
        Lookup { key: self.key(&values), spelling: spell(&values), values, generations: Box::default(), seed: 0, scope }
    }
}

impl Entries {
    /// Whether the store of `keyspace` may hold its entries.
    pub(crate) fn may_store(&self, keyspace: &Keyspace) -> bool {
        let router = &self.shared.router;
        !keyspace.is_secret || router.is_private(router.store_of(&keyspace.name.table))
    }

    pub(crate) fn locator(&self, keyspace: &Keyspace) -> Locator<'_> {
        self.locator_of(&keyspace.name.table, &keyspace.stem)
    }

    pub(super) fn locator_of(&self, table: &TableName, stem: &str) -> Locator<'_> {
        let router = &self.shared.router;
        Locator { router, store: router.store_of(table), names: self.namespace.names(stem) }
    }

    /// Adds to `generations` the key of a mark, and the namespace and keyspace generations that govern the mark.
    pub(crate) fn add_mark(&self, marks: &Keyspace, values: &[Value], generations: &mut Vec<Key>) {
        let mark = self.locator(marks).key(values);
        for generation in self.generations(marks, &mark) {
            if !generations.contains(&generation) {
                generations.push(generation);
            }
        }
        generations.push(mark);
    }

    /// The generations that govern the entries of `keyspace` on the shard of `key`.
    pub(crate) fn generations(&self, keyspace: &Keyspace, key: &Key) -> [Key; 2] {
        ["", &keyspace.stem].map(|stem| key.beside(self.namespace.generation(stem)))
    }
}
