//! A table's fingerprint: a summary of everything that can change query results without firing a trigger, such as a
//! migration or a truncation.

use std::collections::BTreeMap;
use std::fmt;

use xxhash_rust::xxh3::xxh3_64;

use super::TriggerName;

/// One part of a fingerprint. Roles differ in what they can see, so two fingerprints are compared only in the aspects
/// that both have.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Aspect {
    /// What every role sees of the table's definition.
    Definition,
    /// One column, where a role sees only some.
    Column(String),
    /// What the catalog shows to the named role.
    SeenBy(String),
    /// The files that hold its rows.
    Storage,
    /// When one of capture's triggers was last made or altered. It may have been off before that.
    Trigger(TriggerName),
    /// When the table was last altered, as recorded by `install`. Used on MySQL, where a migration can leave the other
    /// aspects unchanged.
    Installed,
    /// The files that hold the outbox. If they have been replaced, the changes recorded in the old ones are lost.
    Outbox,
    /// As [`History::lineage`](super::History::lineage).
    Lineage,
    /// The number of schema changes in the whole database. Used on SQLite, which does not record which table a change
    /// was for.
    SchemaEdits,
}

impl Aspect {
    pub(crate) fn has_changed(&self, before: u64, now: u64) -> bool {
        match self {
            // A single schema change is either maintenance or visible in a table's definition. It takes two to change
            // rows and leave the definition as it was, as when a column is dropped and added again. Dropping a whole
            // object counts as two.
            Self::SchemaEdits => now.wrapping_sub(before) > 1,
            _ => now != before,
        }
    }
}

/// These names are part of the stored format.
impl fmt::Display for Aspect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Definition => f.write_str("definition"),
            Self::Column(name) => write!(f, "column {name}"),
            Self::SeenBy(role) => write!(f, "seen by {role}"),
            Self::Storage => f.write_str("storage"),
            Self::Trigger(name) => write!(f, "trigger {name}"),
            Self::Installed => f.write_str("installed"),
            Self::Outbox => f.write_str("outbox"),
            Self::Lineage => f.write_str("lineage"),
            Self::SchemaEdits => f.write_str("schema edits"),
        }
    }
}

/// A number for each aspect that is known. Routine upkeep changes none.
#[derive(Debug, Clone, Default)]
pub struct Fingerprint(BTreeMap<Aspect, u64>);

impl Fingerprint {
    pub(crate) fn set(&mut self, aspect: Aspect, number: u64) {
        self.0.insert(aspect, number);
    }

    /// An empty `text` says that the aspect is not known.
    pub(crate) fn set_text(&mut self, aspect: Aspect, text: &str) {
        if !text.is_empty() {
            self.set(aspect, xxh3_64(text.as_bytes()));
        }
    }

    /// Two replicas of one database may each have storage and triggers of their own.
    pub(crate) fn keep_what_replicas_share(&mut self) {
        self.0.retain(|aspect, _| {
            !matches!(aspect, Aspect::Storage | Aspect::Outbox | Aspect::Trigger(_) | Aspect::Lineage)
        });
    }

    pub(crate) fn get(&self, aspect: &Aspect) -> Option<u64> {
        self.0.get(aspect).copied()
    }

    pub(crate) fn aspects(&self) -> impl Iterator<Item = (&Aspect, u64)> {
        self.0.iter().map(|(aspect, number)| (aspect, *number))
    }

    /// Whether an aspect has changed from the number that `before` gives for it.
    pub(crate) fn differs(&self, before: impl Fn(&Aspect) -> Option<u64>) -> bool {
        self.aspects().any(|(aspect, now)| before(aspect).is_some_and(|before| aspect.has_changed(before, now)))
    }
}
