//! Learning a database's named tables, and keeping the names that a session's temporary tables must not hide.

use xxhash_rust::xxh3::xxh3_64;

use crate::capture::installation::{self, LATER_LIST};
use crate::dialect::{Dialect, Executor, PLANS};
use crate::error::Result;
use crate::key::TableName;
use crate::registry::{NamedTables, Registry, VERSION_DIGITS};
use crate::warnings::Warnings;

/// What is cached in one database: the linked models, and its named tables.
pub(crate) struct Listed {
    pub(crate) registry: &'static Registry,
    /// As [`Stamp::named`](crate::dialect::Stamp::named). `None` if the database has no place for the list.
    pub(crate) version: Option<u64>,
    /// The list of named tables cannot be used. It might declare any column secret, so no query is cached.
    pub(crate) is_unusable: bool,
}

impl Listed {
    pub(crate) fn models_only() -> Self {
        Self { registry: Registry::of_models(), version: None, is_unusable: false }
    }

    pub(crate) async fn read(db: &mut dyn Executor, dialect: &dyn Dialect, warnings: &Warnings) -> Result<Self> {
        if db.rows(&dialect.locate(&TableName { schema: None, name: PLANS.into() })).await?.is_empty() {
            return Ok(Self::models_only());
        }
        let text = installation::read_list(db, PLANS).await?;
        let version = text.get(..VERSION_DIGITS).and_then(|digits| u64::from_str_radix(digits, 16).ok());
        let registry = NamedTables::from_text(&text).ok_or(LATER_LIST).and_then(|named| {
            Registry::with_named(&named).ok_or("this process has met too many different lists of named tables")
        });
        let is_unusable = registry.is_err();
        let registry = registry.unwrap_or_else(|why| {
            warnings.once(format!("queries are read from the database: {why}"));
            Registry::of_models()
        });
        Ok(Self { registry, version: Some(version.unwrap_or(0)), is_unusable })
    }
}

/// The tables and views whose rows may be cached, besides the tables of the linked models.
#[derive(Clone, Default)]
pub(crate) struct Relations {
    pub(crate) names: Vec<TableName>,
    /// A hash of `names`, or zero if there are none.
    pub(crate) hash: u64,
}

impl Relations {
    pub(super) fn of(all: impl Iterator<Item = TableName>) -> Self {
        let names = Vec::from_iter(all.filter(|name| Registry::of_models().plan_of(name).is_none()));
        Self { hash: if names.is_empty() { 0 } else { xxh3_64(format!("{names:?}").as_bytes()) }, names }
    }
}
