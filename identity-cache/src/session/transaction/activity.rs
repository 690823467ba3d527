//! What an open transaction has done, and what that leaves it free to share with other sessions through the cache.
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

/// These take a lock that may stand for any row.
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
pub(crate) struct Standing {
    /// The handle of the cache that it was learned through.
    pub(crate) view: ViewId,
    pub(crate) source: Arc<SourceState>,
    pub(crate) settings: Arc<Settings>,
    pub(crate) profile: Profile,
}

/// The settings inside a transaction.
#[derive(Clone, Default)]
pub(crate) enum LocalSettings {
    /// They are those that the session had before it.
    #[default]
    Unchanged,
    /// A statement may have changed them, and they have not been read since.
    Changed,
    Read(Standing),
}

/// The statements of one transaction, as far as they bear on its use of the cache.
#[derive(Clone, Default)]
pub(crate) struct Activity {
    /// `None` leaves it to the session's settings.
    isolation: Option<Isolation>,
    /// What its writes and its locking reads have named.
    written: Mentions,
    /// What its other reads have named, since those may call a function that writes.
    read: Mentions,
    pub(crate) settings: LocalSettings,
    /// It has changed a setting at some time.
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

    /// They have turned out to be in no transaction. An isolation level that one chose may still apply to the next.
    pub(super) fn forget_statements(&mut self) {
        *self = Self { isolation: self.isolation, ..Self::default() };
    }

    /// Whether the settings that are read now will also be those of the session after the transaction.
    pub(crate) fn has_session_defaults(&self) -> bool {
        !self.has_set && self.isolation.is_none()
    }

    /// Whether reading its settings could let it use the cache. `known` are those that the session had before it.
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

    /// Whether it may get a hit under some settings. `known` are the session's, if those are known.
    fn may_share(&self, cache: &Cache, dialect: &dyn Dialect, known: Option<&Settings>) -> bool {
        cache.policy().reads_in_transactions
            && !dialect.has_one_writer()
            && !self.written.is_anything()
            && match self.isolation {
                Some(isolation) => isolation == Isolation::ReadCommitted,
                None => known.is_none_or(|settings| settings.reads_committed),
            }
    }

    /// What it may do with `keyspace`. `profile` is that of `settings`, which are in force.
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
            // Nothing can be checked from in here. A relay does that, and is given one interval to be late.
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
