//! What a fetch may do with the cache, given its table and the settings of its session.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::dialect::Settings;
use crate::entry::Scope;

/// How far the cache may be used, from least to most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum CacheUse {
    Bypass,
    ReadOnly,
    Fill,
}

/// How the entries of one keyspace may be used, and the scope that they belong to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Permit {
    pub(crate) cache_use: CacheUse,
    pub(crate) scope: Scope,
}

impl Permit {
    pub(crate) const BYPASS: Self = Self { cache_use: CacheUse::Bypass, scope: Scope::NONE };

    pub(crate) fn at_most(self, cache_use: CacheUse) -> Self {
        Self { cache_use: self.cache_use.min(cache_use), ..self }
    }
}

/// The limits on caching one keyspace that follow from its tables.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Restriction {
    pub(crate) uncached: bool,
    /// Row-level security shows different rows to each tenant.
    pub(crate) per_tenant: bool,
    /// The keys contain timestamps, which only a session in UTC formats as the triggers do.
    pub(crate) utc_only: bool,
    /// As [`Stamp::grants`](crate::dialect::Stamp::grants).
    pub(crate) grants: Option<u64>,
}

impl Restriction {
    /// Combines two restrictions that apply to the same keyspace.
    pub(crate) fn and(self, other: Self) -> Self {
        Self {
            uncached: self.uncached || other.uncached,
            per_tenant: self.per_tenant || other.per_tenant,
            utc_only: self.utc_only || other.utc_only,
            grants: self.grants.or(other.grants),
        }
    }
}

/// What a session's settings mean for the cache.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Profile {
    pub(crate) cache_use: CacheUse,
    pub(crate) scope: Scope,
    /// The scope for tables with row-level security.
    tenant: Scope,
    pub(crate) utc: bool,
    /// The session's role differs from the one whose rights the source has inspected.
    pub(crate) has_other_role: bool,
}

impl Profile {
    pub(crate) const UNKNOWN: Self = Self {
        cache_use: CacheUse::Bypass,
        scope: Scope::NONE,
        tenant: Scope::NONE,
        utc: false,
        has_other_role: false,
    };

    /// `home` are the settings that the source opened with, under which its tables were inspected.
    /// The error says why nothing may be cached.
    pub(crate) fn of(now: &Settings, home: &Settings) -> Result<Self, &'static str> {
        if now.schemas != home.schemas {
            return Err("its `search_path` or database has changed since it was opened; choose that in the URL or \
                        with `ConnectionManager::with_connector`");
        }
        // A different role gets its own scope. It may lack rights that the source's role has, and must then get the
        // database's refusal and not a hit.
        let other_role = if now.role == home.role { "" } else { now.role.as_str() };
        let scope = match now.utc && now.role == home.role && !now.refuses_unscoped {
            true => Scope::ordinary(&now.schemas, &now.formats),
            false => Scope::of(&[&now.schemas, &now.formats, other_role]),
        };
        let profile = Self {
            cache_use: if now.standby { CacheUse::ReadOnly } else { CacheUse::Fill },
            scope,
            tenant: Scope::of(&[&now.schemas, &now.formats, &now.role, &now.tenant]),
            utc: now.utc,
            has_other_role: now.role != home.role,
        };
        now.unfit.map_or(Ok(profile), Err)
    }

    pub(crate) fn permit(self, restriction: Restriction) -> Permit {
        let scope = if restriction.per_tenant { self.tenant } else { self.scope };
        let refused = restriction.uncached || (restriction.utc_only && !self.utc);
        let permit = Permit { cache_use: if refused { CacheUse::Bypass } else { self.cache_use }, scope };
        match restriction.grants {
            _ if !self.has_other_role => permit,
            // This role's entries were loaded under the grants of that time, so they are valid only while the grants
            // stay the same.
            Some(grants) => Permit { scope: scope.under_grants(grants), ..permit },
            None => permit.at_most(CacheUse::Bypass),
        }
    }

    /// The session's scope, if the session may fill every table that has no restriction.
    pub(crate) fn scope_if_unrestricted(self) -> Option<Scope> {
        (self.cache_use == CacheUse::Fill && self.is_ordinary()).then_some(self.scope)
    }

    /// Whether the session is in UTC and has the source's role, so that only a table's own restrictions can limit it.
    #[inline]
    pub(crate) fn is_ordinary(self) -> bool {
        self.utc && !self.has_other_role
    }
}

/// A scope, or none, that can be read without a lock.
pub(crate) struct SharedScope(AtomicU64);

impl SharedScope {
    /// No scope has these bits.
    const NONE: u64 = 1;

    #[inline]
    pub(super) fn get(&self) -> Option<Scope> {
        Some(self.0.load(Ordering::SeqCst)).filter(|bits| *bits != Self::NONE).map(Scope::from_bits)
    }

    pub(crate) fn set(&self, scope: Option<Scope>) {
        self.0.store(scope.map_or(Self::NONE, Scope::bits), Ordering::SeqCst);
    }
}

impl Default for SharedScope {
    fn default() -> Self {
        Self(Self::NONE.into())
    }
}
