//! What an open transaction has done, and which entries it may therefore still read and fill.
//!
//! Under `READ COMMITTED` each statement sees what has been committed, as it would outside a transaction. So a table
//! that the transaction has not written reads the same to it as to anyone. No I/O happens here.

use std::sync::Arc;

use crate::cache::Cache;
use crate::capture::barrier::Mentions;
use crate::dialect::{Dialect, Settings};
use crate::entry::Keyspace;
use crate::inspect::{CacheUse, Permit, Profile, SourceState, ViewId};
use crate::session::Isolation;

/// A read with one of these words locks rows, and what follows it must see them as they are under the lock.
const LOCKING_CLAUSES: &[&str] = &["update", "share"];

/// These functions take an advisory lock, which the application may be using to guard any row.
const LOCKING_FUNCTIONS: &[&str] = &[
    "get_lock",
    "pg_advisory_lock",
    "pg_advisory_lock_shared",
    "pg_advisory_xact_lock",
    "pg_advisory_xact_lock_shared",
    "pg_try_advisory_lock",
    "pg_try_advisory_lock_shared",
    "pg_try_advisory_xact_lock",
    "pg_try_advisory_xact_lock_shared",
];

/// A session's settings, with the source that they lead to and what they let it cache.
#[derive(Clone)]
pub(crate) struct ResolvedSettings {
    /// Identifies the cache handle through which the settings were read.
    pub(crate) view: ViewId,
    pub(crate) source: Arc<SourceState>,
    pub(crate) settings: Arc<Settings>,
    pub(crate) profile: Profile,
}

/// The settings inside a transaction.
#[derive(Clone, Default)]
pub(crate) enum LocalSettings {
    /// The same as the session had before the transaction.
    #[default]
    Unchanged,
    /// A statement may have changed them, and they have not been read since.
    Changed,
    Read(ResolvedSettings),
}

/// The statements of one transaction, as far as they bear on its use of the cache.
#[derive(Clone, Default)]
pub(crate) struct Activity {
    /// The isolation level that a statement has chosen. `None` if the session's default applies.
    isolation: Option<Isolation>,
    /// What its writes and its locking reads have named.
    written: Mentions,
    /// What its other reads have named, since those may call a function that writes.
    read: Mentions,
    pub(crate) settings: LocalSettings,
    /// The transaction has changed a setting at some point.
    has_set: bool,
}

impl Activity {
    pub(crate) fn note_write(&mut self, mentions: &Mentions) {
        self.written.add(mentions);
    }

    pub(crate) fn note_read(&mut self, mentions: &Mentions) {
        if mentions.has_any(LOCKING_FUNCTIONS) {
            self.written = Mentions::anything();
        } else if mentions.has_any(LOCKING_CLAUSES) {
            self.written.add(&mentions.as_write());
        } else {
            self.read.add(mentions);
        }
    }

    pub(crate) fn note_setting(&mut self) {
        self.settings = LocalSettings::Changed;
        self.has_set = true;
    }

    /// A rollback to a savepoint undoes the settings that were made after it.
    pub(crate) fn note_partial_rollback(&mut self) {
        if self.has_set {
            self.note_setting();
        }
    }

    /// `is_in_force` says that the statement has succeeded, and has left a transaction open.
    pub(super) fn note_isolation(&mut self, isolation: Isolation, is_in_force: bool) {
        self.isolation = match isolation {
            Isolation::ReadCommitted if is_in_force => Some(isolation),
            Isolation::NewDefault if !is_in_force => return,
            _ => Some(Isolation::Other),
        };
    }

    /// Forgets the statements seen so far, which have turned out to be outside any transaction. An isolation level that
    /// one of them chose is kept, since it may apply to the next transaction.
    pub(super) fn forget_statements(&mut self) {
        *self = Self { isolation: self.isolation, ..Self::default() };
    }

    /// Whether the settings that are read now will also be those of the session after the transaction.
    pub(crate) fn has_session_defaults(&self) -> bool {
        !self.has_set && self.isolation.is_none()
    }

    /// Whether reading the transaction's settings could let it use the cache. `known` are the session's settings from
    /// before the transaction.
    pub(crate) fn lacks_settings(
        &self,
        cache: &Cache,
        dialect: &dyn Dialect,
        known: Option<&Settings>,
        distrusts_session: bool,
    ) -> bool {
        let is_unknown = match &self.settings {
            LocalSettings::Unchanged => distrusts_session,
            LocalSettings::Changed => true,
            LocalSettings::Read(standing) => standing.view != cache.view_id(),
        };
        is_unknown && self.may_share(cache, dialect, known)
    }

    /// Whether the transaction could get a hit under suitable settings. `known` are the session's settings, if those
    /// are known.
    fn may_share(&self, cache: &Cache, dialect: &dyn Dialect, known: Option<&Settings>) -> bool {
        cache.policy().reads_in_transactions
            && !dialect.has_one_writer()
            && !self.written.is_anything()
            && match self.isolation {
                Some(isolation) => isolation == Isolation::ReadCommitted,
                None => known.is_none_or(|settings| settings.reads_committed),
            }
    }

    /// What the transaction may do with `keyspace`. `settings` are those in force, and `profile` is derived from them.
    pub(crate) fn permit(
        &self,
        cache: &Cache,
        dialect: &dyn Dialect,
        (source, settings, profile): (&SourceState, &Settings, Profile),
        keyspace: &Keyspace,
    ) -> Permit {
        let permit = cache.limit(source.permit(profile, keyspace), source, keyspace);
        let is_followed = self.may_share(cache, dialect, Some(settings))
            && !settings.chains
            && !source.has_relations_unknown_to(settings)
            // The database cannot be checked from inside a transaction. A relay checks it, and may be one interval
            // late.
            && !cache.is_check_due_after(source, dialect, cache.policy().check_interval * 2);
        let is_on_checked_server = || settings.standby || source.was_checked_on(settings);
        let has_changed = || source.barrier.get()?.may_have_changed([&self.written, &self.read], keyspace);
        permit.at_most(match is_followed.then(has_changed) {
            Some(Some(false)) if is_on_checked_server() => CacheUse::Fill,
            // Without capture, nothing says what a function or a trigger writes.
            Some(None) if self.written.is_of_query() => CacheUse::ReadOnly,
            _ => CacheUse::Bypass,
        })
    }
}
