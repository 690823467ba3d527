//! What the database says about the tables to capture, and about the triggers that it has.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::OUTBOX;
use super::stored_plan::{self, PlanId};
use super::triggers::{Captured, ColumnType, Home, PREFIX, TriggerName, UniqueKey};
use crate::database::{Backend, Engine, Wire, foreign_keys, locate_table, query_texts};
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

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// It uses the outbox that it can see. The others go to the current schema.
    Verify,
    Add,
    /// On MySQL it looks in every database, which is slow: a foreign key that led to one may be gone.
    Remove,
}

impl Survey {
    pub(super) async fn take<DB: Backend>(wire: &mut dyn Wire<DB>, purpose: Purpose) -> Result<Self> {
        let dialect = DB::DIALECT.engine();
        let current = match dialect {
            Engine::Postgres => "SELECT current_schema()::text, 'UTF-8'",
            Engine::Mysql => "SELECT DATABASE(), 'UTF-8'",
            Engine::Sqlite => "SELECT 'main', encoding FROM pragma_encoding",
        };
        let [mut schema, encoding] = query_texts(wire, current).await?.pop().unwrap_or_default();
        if schema.is_empty() || encoding != "UTF-8" {
            return Err(Error::Capture("capture needs a current schema and, on SQLite, a UTF-8 database".into()));
        }
        let outbox = TableName { schema: (purpose != Purpose::Verify).then(|| schema.clone()), name: OUTBOX.into() };
        let outbox = locate_table(wire, &outbox).await?;
        let has_outbox = outbox.is_some();
        schema = outbox.and_then(|(table, _)| table.schema).unwrap_or(schema);
        let home = Home { dialect, schema };

        let listing = match dialect {
            Engine::Postgres => {
                "SELECT n.nspname::text, c.relname::text, t.tgname::text AS name, (t.tgenabled IN ('O', 'A'))::int \
                 FROM pg_trigger t JOIN pg_class c ON c.oid = t.tgrelid \
                 JOIN pg_namespace n ON n.oid = c.relnamespace WHERE t.tgparentid = 0 AND t.tgname"
            }
            Engine::Mysql => {
                "SELECT event_object_schema, event_object_table, trigger_name, 1 \
                 FROM information_schema.triggers WHERE $schemas AND trigger_name"
            }
            Engine::Sqlite => "SELECT 'main', tbl_name, name, 1 FROM sqlite_master WHERE type = 'trigger' AND name",
        };
        let plans = if has_outbox { stored_plan::load(wire).await? } else { BTreeMap::new() };
        let mut schemas = BTreeSet::from([home.schema.clone()]);
        schemas.extend(
            plans.values().chain(Vec::from_iter(crate::expiry::plans())).filter_map(|plan| plan.table.schema.clone()),
        );
        if dialect == Engine::Mysql && purpose != Purpose::Remove {
            // A cascade may start in a database that has no model.
            let keys = foreign_keys(wire, &schemas).await?;
            schemas.extend(keys.into_iter().filter_map(|key| key.parent.schema));
        }
        let schemas: Vec<_> = schemas.iter().map(|schema| dialect.literal(schema)).collect();
        let among = if purpose == Purpose::Remove {
            "TRUE".into()
        } else {
            format!("trigger_schema IN ({})", schemas.join(", "))
        };
        let listing = listing.replace("$schemas", &among);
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
    if DB::DIALECT.engine() == Engine::Sqlite && table.schema.as_deref() != Some("main") {
        return refuse("SQLite's triggers cannot reach the outbox from an attached database".into());
    }
    let literal = |text: &str| DB::DIALECT.engine().literal(text);
    if DB::DIALECT.engine() == Engine::Postgres {
        let heirs = format!(
            "SELECT 1 FROM pg_inherits i JOIN pg_class c ON c.oid = i.inhparent AND c.relkind = 'r' \
             WHERE c.oid = to_regclass({})",
            literal(&DB::DIALECT.engine().table(&table))
        );
        if !query_texts::<_, 1>(wire, &heirs).await?.is_empty() {
            return refuse("its triggers would miss the tables that inherit from it; use partitions".into());
        }
    }
    let (schema, name) = (literal(table.schema.as_deref().unwrap_or_default()), literal(&table.name));
    if DB::DIALECT.engine() == Engine::Mysql {
        let lacks_rollback = format!(
            "SELECT 1 FROM information_schema.tables t JOIN information_schema.engines e ON e.engine = t.engine \
             WHERE t.table_schema = {schema} AND t.table_name = {name} AND e.transactions <> 'YES'"
        );
        if !query_texts::<_, 1>(wire, &lacks_rollback).await?.is_empty() {
            return refuse("a rollback would undo its outbox rows and not its writes; use InnoDB".into());
        }
    }
    // Each column's name, its type, how it is sent, and whether it is part of the primary key.
    let columns = match DB::DIALECT.engine() {
        Engine::Postgres => format!(
            "WITH RECURSIVE c(name, ty, own) AS (
               SELECT attname, atttypid, EXISTS (
                 SELECT 1 FROM pg_constraint k WHERE k.conrelid = attrelid AND k.contype = 'p' AND attnum = ANY(k.conkey))
               FROM pg_attribute
               WHERE attrelid = to_regclass({}) AND attnum > 0 AND NOT attisdropped
               UNION ALL SELECT c.name, t.typbasetype, c.own FROM c JOIN pg_type t ON t.oid = c.ty AND t.typtype = 'd')
             SELECT c.name::text, CASE WHEN t.oid < 16384 THEN t.oid::text ELSE '0' END,
               CASE WHEN t.typcategory IN ('S', 'E') THEN '' ELSE format('%I.%I', n.nspname, p.proname) END, c.own::int
             FROM c JOIN pg_type t ON t.oid = c.ty AND t.typtype <> 'd'
             JOIN pg_proc p ON p.oid = t.typsend JOIN pg_namespace n ON n.oid = p.pronamespace",
            literal(&DB::DIALECT.engine().table(&table))
        ),
        Engine::Mysql => format!(
            "SELECT column_name, data_type, '', column_key = 'PRI' FROM information_schema.columns \
             WHERE table_schema = {schema} AND table_name = {name}"
        ),
        Engine::Sqlite => format!("SELECT name, '', '', pk > 0 FROM pragma_table_xinfo({name})"),
    };
    let mut found: Vec<[String; 4]> = query_texts(wire, &columns).await?;
    found.sort();
    let mut types = Vec::new();
    for column in &plan.columns {
        let same = |[name, ..]: &&[String; 4]| {
            name == column || (DB::DIALECT.engine() != Engine::Postgres && name.eq_ignore_ascii_case(column))
        };
        let Some([_, name, send, _]) = found.iter().find(same) else {
            return refuse(format!(
                "it has no column `{column}`; run its migrations or, if the column is gone for good, \
                 `identity_cache::capture::prune`"
            ));
        };
        types.push(ColumnType { name: name.clone(), send: send.clone() });
    }
    found.retain(|[.., in_key]| in_key == "1");
    let primary_key = found.into_iter().map(|[column, name, send, _]| (column, ColumnType { name, send })).collect();
    let unique_keys =
        if DB::DIALECT.engine() == Engine::Sqlite { sqlite_unique_keys(wire, &name).await? } else { Vec::new() };
    Ok(Some(Captured { id: stored_plan::write(&plan).0, plan, table, types, primary_key, unique_keys }))
}

/// A rowid that is the primary key has no index, and so is listed apart.
async fn sqlite_unique_keys<DB: Backend>(wire: &mut dyn Wire<DB>, table: &str) -> Result<Vec<UniqueKey>> {
    let sql = format!(
        "SELECT l.name, i.name, i.coll, (SELECT sql FROM sqlite_master m WHERE l.partial AND m.name = l.name AND m.type = 'index'), i.seqno
         FROM pragma_index_list({table}) l, pragma_index_xinfo(l.name) i WHERE l.`unique` AND i.key
         UNION ALL SELECT '', name, 'BINARY', NULL, 0 FROM pragma_table_info({table})
         WHERE pk AND NOT EXISTS (SELECT 1 FROM pragma_index_list({table}) WHERE origin = 'pk')
         ORDER BY 1, 5"
    );
    let rows: Vec<[String; 4]> = query_texts(wire, &sql).await?;
    let key = |parts: &[[String; 4]]| {
        let column =
            |[_, name, collation, _]: &[String; 4]| (!name.is_empty()).then(|| (name.clone(), collation.clone()));
        let partial = (!parts[0][3].is_empty()).then(|| test_of(&parts[0][3]).unwrap_or("1".into()));
        Some(UniqueKey::Columns(parts.iter().map(column).collect::<Option<_>>()?, partial))
    };
    Ok(rows.chunk_by(|one, next| one[0] == next[0]).map(|parts| key(parts).unwrap_or(UniqueKey::Expression)).collect())
}

/// The `WHERE` of a partial index, without which a trigger could not use that index and would scan
/// the table. `None` if it may name its table or hold a comment, and so not mean the same elsewhere.
fn test_of(index: &str) -> Option<String> {
    let after_columns = |at: &usize| index[..*at].trim_end().ends_with(')');
    let at = index.to_ascii_lowercase().match_indices("where").map(|(at, _)| at).find(after_columns)?;
    let test = index[at + "where".len()..].trim();
    [".", "--", "/*"].iter().all(|sign| !test.contains(sign)).then(|| test.into())
}
