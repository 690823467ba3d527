//! The state that the connections of one pool share: which tables are safe to cache, and which settings the pool's
//! sessions have. A connection outside a pool has its own.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use xxhash_rust::xxh3::xxh3_64;

use super::agreement::Agreement;
use super::check::Baseline;
use super::permit::Restriction;
use super::presence::FileClaim;
use super::restricted::RestrictedStems;
use super::{CacheUse, Permit, Profile, QueryCatalog, Relations, SharedScope};
use crate::capture::barrier::{Barrier, Barriers};
use crate::clock::millis;
use crate::dialect::{Fingerprint, Format, OutboxState, Settings};
use crate::entry::Keyspace;
use crate::key::TableName;
use crate::model::Schema;
use crate::registry::Registry;

/// What the last inspection of the database found.
#[derive(Clone)]
pub(crate) struct Findings {
    pub(crate) registry: &'static Registry,
    pub(crate) relations: Relations,
    pub(crate) format: Format,
    pub(crate) outbox: OutboxState,
    /// Each keyspace's restrictions, by the stem of its keys.
    pub(crate) restrictions: HashMap<String, Restriction>,
    pub(crate) row_security: BTreeSet<TableName>,
    /// The tables that have a time among their keys.
    pub(crate) zoned: BTreeSet<TableName>,
    /// The tables whose writes may go unrecorded.
    pub(crate) lapsed: BTreeSet<TableName>,
    /// Some part of capture is missing or outdated.
    pub(crate) needs_install: bool,
    pub(crate) fingerprints: BTreeMap<TableName, Fingerprint>,
    /// As [`Stamp::grants`](crate::dialect::Stamp::grants).
    pub(crate) grants: Option<u64>,
    pub(super) agreement: Agreement,
    /// `None` before the first inspection.
    #[cfg_attr(not(feature = "queries"), allow(dead_code))]
    pub(crate) query_catalog: Option<Arc<QueryCatalog>>,
}

impl Findings {
    fn restriction(&self, keyspace: &Keyspace) -> Restriction {
        let all = keyspace.restricted_as.iter().copied().chain([keyspace]);
        let of_database = Restriction { grants: self.grants, ..Restriction::default() };
        all.filter_map(|one| self.restrictions.get(&one.stem).copied()).fold(of_database, Restriction::and)
    }
}

impl Default for Findings {
    fn default() -> Self {
        Self {
            registry: Registry::of_models(),
            relations: Relations::default(),
            format: Format::Outbox,
            outbox: OutboxState::Incomplete,
            restrictions: HashMap::new(),
            row_security: BTreeSet::new(),
            zoned: BTreeSet::new(),
            lapsed: BTreeSet::new(),
            fingerprints: BTreeMap::new(),
            needs_install: false,
            grants: None,
            agreement: Agreement::default(),
            query_catalog: None,
        }
    }
}

/// The part of a [`SourceState`] that is behind its lock.
#[derive(Default)]
struct Known {
    findings: Arc<Findings>,
    /// How many open connections have each profile.
    sessions: HashMap<Profile, usize>,
    /// The stems of the row keyspaces whose model has a key other than the primary key of its `table!`, once that key
    /// has been confirmed to be unique.
    unique_keys: HashSet<String>,
}

/// What is known of one source's database and sessions, which decides what a fetch may cache.
pub struct SourceState {
    /// The settings of the first connection that opened.
    pub(crate) home: OnceLock<Arc<Settings>>,
    /// The barrier of the source's database. It is not set without capture, or on a replica.
    pub(crate) barrier: OnceLock<Arc<Barrier>>,
    pub(crate) file_claim: OnceLock<FileClaim>,
    known: RwLock<Known>,
    /// `None` if the next check is to be an inspection.
    pub(super) baseline: Mutex<Option<Baseline>>,
    /// The keyspaces that may be restricted. A fetch of any other keyspace need not lock `known`.
    restricted: RestrictedStems,
    /// The hash of the findings' relations.
    relations: AtomicU64,
    /// The sessions' common scope, if all of them have the same scope and all may fill.
    uniform_scope: SharedScope,
    /// When a source of plain connections last failed its first inspection.
    pub(crate) refused_at: Mutex<Option<Instant>>,
    /// When an attempt to repair capture for this source last failed.
    pub(crate) repair_failed_at: Mutex<Option<Instant>>,
    /// How many inspections have found a column changed.
    pub(crate) redefinitions: AtomicUsize,
    /// The last inspection failed, and has left every table uncached.
    pub(super) is_distrusted: AtomicBool,
    /// A hash of the [`Settings::database`] of the session that made the last check.
    checked_on: AtomicU64,
    started: Instant,
    /// When the last check began, in milliseconds after `started`, plus one. Zero means that a new check has been
    /// requested.
    checked_at: AtomicU64,
    /// The count of this process's schema changes at the start of the last check that began (`claimed_changes`), and at
    /// the start of the last check that finished (`checked_changes`).
    claimed_changes: AtomicU64,
    checked_changes: AtomicU64,
}

impl Default for SourceState {
    fn default() -> Self {
        Self {
            home: OnceLock::new(),
            barrier: OnceLock::new(),
            file_claim: OnceLock::new(),
            known: RwLock::default(),
            baseline: Mutex::default(),
            refused_at: Mutex::default(),
            repair_failed_at: Mutex::default(),
            restricted: RestrictedStems::default(),
            relations: 0.into(),
            uniform_scope: SharedScope::default(),
            redefinitions: 0.into(),
            is_distrusted: false.into(),
            checked_on: 0.into(),
            started: Instant::now(),
            checked_at: 1.into(),
            claimed_changes: 0.into(),
            checked_changes: 0.into(),
        }
    }
}

impl SourceState {
    pub(crate) fn findings(&self) -> Arc<Findings> {
        self.known.read().findings.clone()
    }

    #[cfg(feature = "queries")]
    pub(crate) fn query_catalog(&self) -> Option<Arc<QueryCatalog>> {
        self.known.read().findings.query_catalog.clone()
    }

    pub(crate) fn publish(&self, findings: Findings) {
        let mut known = self.known.write();
        let restricted = findings.restrictions.iter().filter(|(_, one)| one.uncached || one.per_tenant);
        self.restricted.replace(restricted.map(|(stem, _)| stem));
        self.relations.store(findings.relations.hash, Ordering::SeqCst);
        known.findings = Arc::new(findings);
    }

    /// Whether the cacheable tables and views have changed since the settings of `session` were read. If so, one of its
    /// temporary tables may hide one of them unnoticed.
    #[inline]
    pub(crate) fn has_relations_unknown_to(&self, session: &Settings) -> bool {
        self.relations.load(Ordering::SeqCst) != session.relations
    }

    pub(crate) fn confirm_key(&self, schema: &Schema) {
        self.known.write().unique_keys.insert(schema.rows.keyspace.stem.clone());
    }

    pub(crate) fn has_confirmed_key(&self, schema: &Schema) -> bool {
        self.known.read().unique_keys.contains(&schema.rows.keyspace.stem)
    }

    fn now(&self) -> u64 {
        millis(self.started.elapsed()) + 1
    }

    pub(crate) fn is_older_than(&self, age: Duration) -> bool {
        let checked_at = self.checked_at.load(Ordering::Relaxed);
        checked_at == 0 || self.now().saturating_sub(checked_at) >= millis(age)
    }

    /// Whether this process has changed a schema, and no check has begun since.
    #[inline]
    pub(crate) fn awaits_check(&self, barriers: &Barriers) -> bool {
        self.claimed_changes.load(Ordering::SeqCst) < barriers.schema_changes()
    }

    /// Whether this process has changed a schema, and no check has ended since. No entry can be trusted then.
    #[inline]
    pub(crate) fn is_behind(&self, barriers: &Barriers) -> bool {
        self.checked_changes.load(Ordering::SeqCst) < barriers.schema_changes()
    }

    /// Whether a check has failed or been abandoned. Another must follow, even for a database that is not checked
    /// periodically.
    #[inline]
    pub(crate) fn needs_another_check(&self, barriers: &Barriers) -> bool {
        self.is_distrusted.load(Ordering::Relaxed) || self.is_behind(barriers)
    }

    /// Whether the last check was made on the server that `session` leads to.
    pub(crate) fn was_checked_on(&self, session: &Settings) -> bool {
        self.checked_on.load(Ordering::Relaxed) == xxh3_64(session.database.as_bytes())
    }

    /// Records the start of a check. Returns the count of schema changes to give to [`end_check`](Self::end_check).
    pub(crate) fn begin_check(&self, barriers: &Barriers, session: Option<&Settings>) -> u64 {
        session.inspect(|session| self.checked_on.store(xxh3_64(session.database.as_bytes()), Ordering::Relaxed));
        let schema_changes = barriers.schema_changes();
        self.claimed_changes.fetch_max(schema_changes, Ordering::SeqCst);
        self.checked_at.store(self.now(), Ordering::Relaxed);
        schema_changes
    }

    pub(crate) fn end_check(&self, schema_changes: u64) {
        self.checked_changes.fetch_max(schema_changes, Ordering::SeqCst);
    }

    /// Restarts the check interval, unless a check has been explicitly requested.
    pub(super) fn note_checked(&self) {
        let _ = self.checked_at.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |at| (at != 0).then(|| self.now()));
    }

    pub(crate) fn ask_for_check(&self) {
        self.checked_at.store(0, Ordering::Relaxed);
    }

    /// Records that one session's profile has changed. `None` is before it opens, or after it closes.
    pub(crate) fn replace_session(&self, old: Option<Profile>, new: Option<Profile>) {
        let sessions = &mut self.known.write().sessions;
        if let Some(count) = old.and_then(|old| sessions.get_mut(&old)) {
            *count -= 1;
        }
        if let Some(new) = new {
            *sessions.entry(new).or_default() += 1;
        }
        sessions.retain(|_, count| *count > 0);
        let mut scopes = sessions.keys().map(|one| one.scope_if_unrestricted());
        let first = scopes.next().flatten();
        let uniform = first.filter(|_| scopes.all(|scope| scope == first));
        self.uniform_scope.set(uniform);
    }

    /// Whether two of the sessions would read the same table differently.
    pub(crate) fn sessions_disagree(&self) -> bool {
        let known = self.known.read();
        let mut scopes = known.sessions.keys().filter(|one| one.cache_use != CacheUse::Bypass).map(|one| one.scope);
        scopes.next().is_some_and(|first| scopes.any(|scope| scope != first))
    }

    #[inline]
    pub(crate) fn permit(&self, profile: Profile, keyspace: &Keyspace) -> Permit {
        if profile.is_ordinary() && !self.restricted.may_include(keyspace) {
            return profile.permit(Restriction::default());
        }
        profile.permit(self.known.read().findings.restriction(keyspace))
    }

    /// Whether one of the tables of `keyspace` must not be cached.
    #[cfg(feature = "queries")]
    pub(crate) fn is_uncached(&self, keyspace: &Keyspace) -> bool {
        self.restricted.may_include(keyspace) && self.known.read().findings.restriction(keyspace).uncached
    }

    /// Whether each tenant sees other rows in `keyspace`.
    #[inline]
    pub(crate) fn is_per_tenant(&self, keyspace: &Keyspace) -> bool {
        self.restricted.may_include(keyspace) && self.known.read().findings.restriction(keyspace).per_tenant
    }

    #[inline]
    pub(crate) fn permit_if_unrestricted(&self, scope: &SharedScope, keyspace: &Keyspace) -> Option<Permit> {
        let scope = scope.get().filter(|_| !self.restricted.may_include(keyspace))?;
        Some(Permit { cache_use: CacheUse::Fill, scope })
    }

    /// The permit for a fetch that could use any of the sessions. The fetch gets a hit only if they would all give the
    /// same answer. Whether it may fill is decided once it has a connection.
    #[inline]
    pub(crate) fn permit_for_any(&self, keyspace: &Keyspace) -> Permit {
        if let Some(permit) = self.permit_if_unrestricted(&self.uniform_scope, keyspace) {
            return permit;
        }
        let known = self.known.read();
        let restriction = known.findings.restriction(keyspace);
        let agree = |one: Permit, other: Permit| match one.cache_use.min(other.cache_use) {
            CacheUse::ReadOnly | CacheUse::Fill if one.scope == other.scope => {
                Permit { cache_use: one.cache_use.max(other.cache_use), ..one }
            }
            _ => Permit::BYPASS,
        };
        // With no connection open, assume that the next will have the same settings as the first.
        let next = || Some(Profile::of(self.home.get()?, self.home.get()?).ok()?.permit(restriction));
        known
            .sessions
            .keys()
            .map(|profile| profile.permit(restriction))
            .reduce(agree)
            .or_else(next)
            .unwrap_or(Permit::BYPASS)
    }
}
