//! What the database says about the tables to capture, and about the triggers that it has.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::OUTBOX;
use super::stored_plan::{self, PlanId};
use super::triggers::{Captured, ColumnType, Home, PREFIX, TriggerName, UniqueKey};
use crate::database::{Backend, Dialect, Wire, locate_table, query_texts};
use crate::error::{Error, Result};
use crate::expiry::Plan;
use crate::key::TableName;

pub(super) struct Installed {
    pub(super) table: TableName,
    pub(super) name: TriggerName,
    pub(super) enabled: bool,
}

/// The state of capture, as this connection sees it.
pub(super) struct Survey {
    pub(super) home: Home,
    pub(super) has_outbox: bool,
    pub(super) triggers: Vec<Installed>,
    pub(super) plans: BTreeMap<PlanId, Arc<Plan>>,
}

impl Survey {
    /// An install goes to the current schema. Anyone else uses the outbox that they can see.
    pub(super) async fn take<DB: Backend>(wire: &mut dyn Wire<DB>, installing: bool) -> Result<Self> {
        let dialect = DB::DIALECT;
        let current = match dialect {
            Dialect::Postgres => "SELECT current_schema()::text, 'UTF-8'",
            Dialect::Mysql => "SELECT DATABASE(), 'UTF-8'",
            Dialect::Sqlite => "SELECT 'main', encoding FROM pragma_encoding",
        };
        let [mut schema, encoding] = query_texts(wire, current).await?.pop().unwrap_or_default();
        if schema.is_empty() || encoding != "UTF-8" {
            return Err(Error::Capture("capture needs a current schema and, on SQLite, a UTF-8 database".into()));
        }
        let outbox = TableName { schema: installing.then(|| schema.clone()), name: OUTBOX.into() };
        let outbox = locate_table(wire, &outbox).await?;
        let has_outbox = outbox.is_some();
        schema = outbox.and_then(|(table, _)| table.schema).unwrap_or(schema);
        let home = Home { dialect, schema };

        let listing = match dialect {
            Dialect::Postgres => {
                "SELECT n.nspname::text, c.relname::text, t.tgname::text AS name, (t.tgenabled IN ('O', 'A'))::int \
                 FROM pg_trigger t JOIN pg_class c ON c.oid = t.tgrelid \
                 JOIN pg_namespace n ON n.oid = c.relnamespace WHERE t.tgparentid = 0 AND t.tgname"
            }
            Dialect::Mysql => {
                "SELECT event_object_schema, event_object_table, trigger_name, 1 \
                 FROM information_schema.triggers WHERE trigger_schema IN ($schemas) AND trigger_name"
            }
            Dialect::Sqlite => "SELECT 'main', tbl_name, name, 1 FROM sqlite_master WHERE type = 'trigger' AND name",
        };
        let plans = if has_outbox { stored_plan::load(wire).await? } else { BTreeMap::new() };
        let mut schemas = std::collections::BTreeSet::from([dialect.literal(&home.schema)]);
        let mut add = |plan: &Arc<Plan>| schemas.extend(plan.table.schema.as_ref().map(|name| dialect.literal(name)));
        plans.values().for_each(&mut add);
        crate::expiry::plans().for_each(add);
        let listing = listing.replace("$schemas", &Vec::from_iter(schemas).join(", "));
        let rows = query_texts(wire, &format!("{listing} LIKE '{PREFIX}%'")).await?;
        let ours = |[schema, name, trigger, enabled]: [String; 4]| {
            let table = TableName { schema: Some(schema), name };
            let name = TriggerName::parse(&trigger).filter(|name| name.outbox == home.tag(&table))?;
            Some(Installed { table, name, enabled: enabled == "1" })
        };
        Ok(Self { triggers: rows.into_iter().filter_map(ours).collect(), home, has_outbox, plans })
    }

    /// The plans that triggers follow now.
    pub(super) fn active_plans(&self) -> impl Iterator<Item = &Arc<Plan>> {
        self.triggers.iter().filter_map(|trigger| self.plans.get(&trigger.name.plan))
    }

    pub(super) fn has(&self, table: &TableName, name: &TriggerName) -> bool {
        self.triggers.iter().any(|trigger| trigger.enabled && trigger.name == *name && trigger.table == *table)
    }
}

/// `None` if the table is not in this database: a program may have models for several.
pub(super) async fn describe<DB: Backend>(wire: &mut dyn Wire<DB>, plan: Arc<Plan>) -> Result<Option<Captured>> {
    let Some((table, is_view)) = locate_table(wire, &plan.table).await? else { return Ok(None) };
    let refuse = |why: String| Err(Error::Capture(format!("`{}` cannot be captured: {why}", plan.table)));
    if is_view {
        return refuse("it is a view or a foreign table; derive `IdentityCache` on the tables behind it".into());
    }
    if DB::DIALECT == Dialect::Sqlite && table.schema.as_deref() != Some("main") {
        return refuse("SQLite's triggers cannot reach the outbox from an attached database".into());
    }
    let literal = |text: &str| DB::DIALECT.literal(text);
    if DB::DIALECT == Dialect::Postgres {
        let heirs = format!(
            "SELECT 1 FROM pg_inherits i JOIN pg_class c ON c.oid = i.inhparent AND c.relkind = 'r' \
             WHERE c.oid = to_regclass({})",
            literal(&DB::DIALECT.table(&table))
        );
        if !query_texts::<_, 1>(wire, &heirs).await?.is_empty() {
            return refuse("its triggers would miss the tables that inherit from it; use partitions".into());
        }
    }
    let (schema, name) = (literal(table.schema.as_deref().unwrap_or_default()), literal(&table.name));
    let columns = match DB::DIALECT {
        Dialect::Postgres => format!(
            "WITH RECURSIVE c(name, ty) AS (
               SELECT attname, atttypid FROM pg_attribute
               WHERE attrelid = to_regclass({}) AND attnum > 0 AND NOT attisdropped
               UNION ALL SELECT c.name, t.typbasetype FROM c JOIN pg_type t ON t.oid = c.ty AND t.typtype = 'd')
             SELECT c.name::text, CASE WHEN t.oid < 16384 THEN t.oid::text ELSE '0' END,
               CASE WHEN t.typcategory IN ('S', 'E') THEN '' ELSE format('%I.%I', n.nspname, p.proname) END
             FROM c JOIN pg_type t ON t.oid = c.ty AND t.typtype <> 'd'
             JOIN pg_proc p ON p.oid = t.typsend JOIN pg_namespace n ON n.oid = p.pronamespace",
            literal(&DB::DIALECT.table(&table))
        ),
        Dialect::Mysql => format!(
            "SELECT column_name, data_type, '' FROM information_schema.columns \
             WHERE table_schema = {schema} AND table_name = {name}"
        ),
        Dialect::Sqlite => format!("SELECT name, '', '' FROM pragma_table_xinfo({name})"),
    };
    let found: Vec<[String; 3]> = query_texts(wire, &columns).await?;
    let mut types = Vec::new();
    for column in &plan.columns {
        let same = |[name, ..]: &&[String; 3]| {
            name == column || (DB::DIALECT != Dialect::Postgres && name.eq_ignore_ascii_case(column))
        };
        let Some([_, name, send]) = found.iter().find(same) else {
            return refuse(format!(
                "it has no column `{column}`; run its migrations or, if the column is gone for good, \
                 `identity_cache::capture::prune`"
            ));
        };
        types.push(ColumnType { name: name.clone(), send: send.clone() });
    }
    let unique_keys = if DB::DIALECT == Dialect::Sqlite { sqlite_unique_keys(wire, &name).await? } else { Vec::new() };
    Ok(Some(Captured { id: stored_plan::write(&plan).0, plan, table, types, unique_keys }))
}

/// A rowid that is the primary key has no index, and so is listed apart.
async fn sqlite_unique_keys<DB: Backend>(wire: &mut dyn Wire<DB>, table: &str) -> Result<Vec<UniqueKey>> {
    let sql = format!(
        "SELECT l.name, i.name, i.coll, i.seqno FROM pragma_index_list({table}) l, pragma_index_xinfo(l.name) i
         WHERE l.`unique` AND i.key
         UNION ALL SELECT '', name, 'BINARY', 0 FROM pragma_table_info({table})
         WHERE pk AND NOT EXISTS (SELECT 1 FROM pragma_index_list({table}) WHERE origin = 'pk')
         ORDER BY 1, 4"
    );
    let rows: Vec<[String; 3]> = query_texts(wire, &sql).await?;
    let key = |parts: &[[String; 3]]| {
        let column = |[_, name, collation]: &[String; 3]| (!name.is_empty()).then(|| (name.clone(), collation.clone()));
        parts.iter().map(column).collect::<Option<_>>().map_or(UniqueKey::Expression, UniqueKey::Columns)
    };
    Ok(rows.chunk_by(|one, next| one[0] == next[0]).map(key).collect())
}
