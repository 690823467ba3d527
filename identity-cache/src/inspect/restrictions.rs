//! Which tables may be cached, and for whom, by what an inspection has found. No I/O happens here.

use std::collections::BTreeMap;

use super::Findings;
use crate::capture::installation::Verification;
use crate::dialect::{Dialect, TableInfo, Tables, VIEW};
use crate::expiry_plan::ExpiryPlan;
use crate::key::TableName;
use crate::registry::Registry;

const ROW_SECURITY: &str =
    "it has row-level security, so each role or tenant sees other rows; see `CacheBuilder::row_security_by`";
const UNREADABLE: &str = "this role may not select all of it";

/// The tables that must not be cached, each with the reason.
pub(super) type Reasons = BTreeMap<TableName, String>;

/// What an inspection has found, with the configuration needed to decide what may be cached.
pub(super) struct Evidence<'a> {
    pub(super) dialect: &'static dyn Dialect,
    pub(super) registry: &'static Registry,
    pub(super) tables: &'a Tables,
    pub(super) capture: Option<&'a Verification>,
    /// The application has named the settings that row-level security policies read.
    pub(super) caches_per_tenant: bool,
    /// The database is checked periodically, so a table or a column that is missing now will be noticed once it exists.
    pub(super) is_rechecked: bool,
}

impl Evidence<'_> {
    /// Adds each keyspace's restrictions to `findings`. Returns the tables that must not be cached.
    pub(super) fn restrict(&self, findings: &mut Findings) -> Reasons {
        let mut reasons = Reasons::new();
        for plan in self.registry.plans() {
            let table = self.tables.get(&plan.table);
            let has_row_security = table.is_some_and(|table| table.row_security);
            let keys = plan.keys();
            let is_zoned = keys.iter().filter_map(|key| table?.column(self.dialect, key)).any(|key| key.zoned);
            findings.zoned.extend(is_zoned.then(|| plan.table.clone()));
            for target in &plan.targets {
                let restriction = findings.restrictions.entry(target.keyspace.stem()).or_default();
                // A table that was not found may be hidden from this role, or be made later with no triggers.
                restriction.uncached |= table.is_none() && self.is_rechecked;
                restriction.per_tenant |= has_row_security;
                restriction.utc_only |= is_zoned;
            }
            reasons.extend(table.and_then(|table| self.objection(plan, table)).map(|why| (plan.table.clone(), why)));
        }
        findings
            .row_security
            .extend(self.tables.iter().filter(|(_, table)| table.row_security).map(|(name, _)| name.clone()));
        reasons
    }

    fn objection(&self, plan: &ExpiryPlan, table: &TableInfo) -> Option<String> {
        let lapse = self.capture.and_then(|capture| capture.lapses.get(&plan.table));
        let objections = [
            lapse.map(|lapse| lapse.message.as_str()),
            table.is_view().then_some(VIEW),
            (table.row_security && !self.caches_per_tenant).then_some(ROW_SECURITY),
            (!table.readable).then_some(UNREADABLE),
        ];
        objections.into_iter().flatten().next().map(str::to_owned).or_else(|| self.objection_to_column(plan, table))
    }

    /// Why the table cannot be cached, if the cause is one of the columns that its models and keys read.
    fn objection_to_column(&self, plan: &ExpiryPlan, table: &TableInfo) -> Option<String> {
        let models = self.registry.models().iter().filter(|model| model.schema().table == plan.table);
        let fields = models.flat_map(|model| model.fields).filter(|field| !field.column.is_empty());
        let keys = plan.keys();
        fields.map(|field| field.column).chain(keys.iter().map(|key| key.as_str())).find_map(|name| {
            let Some(column) = table.column(self.dialect, name) else {
                return self.dialect.hides_columns().then(|| format!("this role sees no column `{name}` in it"));
            };
            let function = column.mutable_function.as_ref()?;
            Some(format!("its virtual column `{name}` calls `{function}`, which is not known to be immutable"))
        })
    }
}
