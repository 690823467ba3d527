//! Analysing SQL text as an application would, using the tables that the database has registered for cached queries.

use std::fmt;

use super::{Admin, Outline, naming};
use crate::capture::{Table, installation};
use crate::dialect::Dialect;
use crate::error::{Error, Result};
use crate::expiry_plan::ExpiryPlan;
use crate::inspect::QueryCatalog;
use crate::io_mode::block_on;
use crate::key::Kind;
use crate::query::outline;
use crate::registry::{NamedTables, Registry};

/// A database's catalog, from [`Admin::analyzer`]. It sends nothing to the database.
pub struct Analyzer {
    dialect: &'static dyn Dialect,
    catalog: QueryCatalog,
}

impl Analyzer {
    /// Whether `sql` is cached, and what it depends on. Its parameters need no values.
    #[must_use]
    pub fn outline(&self, sql: &str) -> Outline {
        outline(sql, self.dialect, &self.catalog)
    }
}

impl fmt::Debug for Analyzer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Analyzer").finish_non_exhaustive()
    }
}

/// If `plan` expires marks of its own table, adds that table to `named` with the marks' keys. This stands in for a
/// model with `queries`, which this program does not link.
fn add_marked_table(named: &mut NamedTables, plan: &ExpiryPlan) {
    let keyspaces = plan.targets.iter().map(|target| &target.keyspace);
    for marks in keyspaces.filter(|keyspace| keyspace.kind == Kind::Mark && keyspace.table == plan.table) {
        let table = named.entry(&plan.table);
        if !marks.columns.is_empty() {
            table.chosen_keys.insert(marks.columns.clone());
        }
    }
}

impl Admin<'_> {
    /// Reads the catalog of the tables whose queries are cached, and of `also` as if those had been named too. It changes
    /// nothing, and works where capture is not installed.
    pub fn analyzer(&mut self, also: impl IntoIterator<Item = impl Into<Table>>) -> Result<Analyzer> {
        let (db, dialect, also) = (&mut *self.db, self.dialect, naming(also));
        block_on(async {
            let (mut named, plans) = installation::registered(db, dialect).await?;
            plans.iter().for_each(|plan| add_marked_table(&mut named, plan));
            let named = also.applied_to(named, db, dialect).await?;
            let too_many = || Error::Invalid("this process has met too many different lists of named tables".into());
            let registry = Registry::with_named(&named).ok_or_else(too_many)?;
            let described = dialect.describe(db, &registry.tables().iter().cloned().collect()).await?;
            let tables = QueryCatalog::tables_among(registry, &described);
            let names = Vec::from_iter(tables.values().map(|table| table.name.clone()));
            let definitions = match names.is_empty() {
                true => Default::default(),
                false => dialect.definitions(db, &names, false).await?,
            };
            Ok(Analyzer { dialect, catalog: QueryCatalog::new(registry, tables, definitions) })
        })
    }
}
