//! The SQL of the outbox and its triggers.
//!
//! A trigger's name holds a hash of its text, so comparing names shows what is missing or outdated.

mod cascades;
mod mysql;
mod postgres;
mod sqlite;

use std::fmt;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::stored_plan::PlanId;
use super::{NAMESPACES, OUTBOX, PLANS};
use crate::database::Engine;
use crate::dialect::ForeignKey;
use crate::expiry::Plan;
use crate::key::TableName;

pub(super) const PREFIX: &str = "identity_cache_";

/// The plan in the name of a trigger that records other tables' rows.
const NO_PLAN: &str = "0";

pub(super) struct ColumnType {
    /// MySQL's name for it, or PostgreSQL's id, with 0 for a custom type.
    pub(super) name: String,
    /// The function that gives a PostgreSQL value's binary form. Empty where that is its text.
    pub(super) send: String,
}

pub(super) enum UniqueKey {
    /// Each with its collation, and then the test of a partial index.
    Columns(Vec<(String, String)>, Option<String>),
    Expression,
}

/// A table, with its plan and what the catalog says of the plan's columns.
pub(super) struct Captured {
    pub(super) plan: Arc<Plan>,
    pub(super) id: PlanId,
    pub(super) table: TableName,
    pub(super) types: Vec<ColumnType>,
    pub(super) primary_key: Vec<(String, ColumnType)>,
    pub(super) unique_keys: Vec<UniqueKey>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct TriggerName {
    /// Tenants that share a table each have their own triggers on it.
    pub(super) outbox: String,
    pub(super) plan: PlanId,
    text: String,
}

impl TriggerName {
    pub(super) fn parse(name: &str) -> Option<Self> {
        match name.strip_prefix(PREFIX)?.split('_').collect::<Vec<_>>()[..] {
            [outbox, plan, text] => Some(Self { outbox: outbox.into(), plan: plan.into(), text: text.into() }),
            _ => None,
        }
    }

    pub(super) fn has_plan(&self) -> bool {
        self.plan != NO_PLAN
    }
}

impl fmt::Display for TriggerName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX}{}_{}_{}", self.outbox, self.plan, self.text)
    }
}

pub(super) struct Trigger {
    pub(super) table: TableName,
    pub(super) name: TriggerName,
    pub(super) create: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Event {
    Insert,
    Update,
    Delete,
}

const EVENTS: [(Event, &str); 3] = [(Event::Insert, "INSERT"), (Event::Update, "UPDATE"), (Event::Delete, "DELETE")];

/// Where the outbox lives.
pub(super) struct Home {
    pub(super) dialect: Engine,
    pub(super) schema: String,
}

impl Home {
    /// A MySQL database has another name in each environment, so its SQL leaves the name out.
    fn is_implied(&self, table: &TableName) -> bool {
        self.dialect != Engine::Postgres && table.schema.as_ref() == Some(&self.schema)
    }

    pub(super) fn tag(&self, table: &TableName) -> String {
        let schema = if self.is_implied(table) { "" } else { &self.schema };
        format!("{:08x}", xxh3_64(schema.as_bytes()) >> 32)
    }

    /// `name`, in the schema of `table`.
    fn beside(&self, table: &TableName, name: &str) -> String {
        let schema = table.schema.clone().filter(|_| !self.is_implied(table));
        self.dialect.table(&TableName { schema, name: name.into() })
    }

    fn table(&self, table: &TableName) -> String {
        self.beside(table, &table.name)
    }

    /// One of our own objects, as a trigger on `table` must name it.
    fn own_from(&self, table: &TableName, name: &str) -> String {
        if self.is_implied(table) { name.into() } else { format!("{}.{name}", self.dialect.quote(&self.schema)) }
    }

    fn own(&self, name: &str) -> String {
        self.own_from(&TableName { schema: Some(self.schema.clone()), name: String::new() }, name)
    }

    /// `create` gets the trigger's name.
    fn trigger(&self, table: &TableName, plan: &str, create: impl Fn(&str) -> Vec<String>) -> Trigger {
        let text = format!("{:016x}", xxh3_64(create("").concat().as_bytes()));
        let name = TriggerName { outbox: self.tag(table), plan: plan.into(), text };
        Trigger { table: table.clone(), create: create(&name.to_string()), name }
    }

    pub(super) fn create_tables(&self) -> Vec<String> {
        let mut statements = match self.dialect {
            Engine::Postgres => postgres::create_outbox(self),
            Engine::Mysql => vec![mysql::create_outbox()],
            Engine::Sqlite => vec![sqlite::create_outbox()],
        };
        let (text, options) = match self.dialect {
            Engine::Mysql => ("LONGTEXT CHARACTER SET utf8mb4", mysql::TABLE_OPTIONS),
            Engine::Postgres | Engine::Sqlite => ("TEXT", ""),
        };
        let (plans, namespaces) = (self.own(PLANS), self.own(NAMESPACES));
        let create = "CREATE TABLE IF NOT EXISTS";
        // The outbox comes last, since whoever sees it counts on the other two.
        statements.insert(
            0,
            format!("{create} {plans} (id VARCHAR(16) NOT NULL PRIMARY KEY, body {text} NOT NULL){options}"),
        );
        statements.insert(1, format!("{create} {namespaces} (name VARCHAR(510) NOT NULL PRIMARY KEY){options}"));
        statements
    }

    pub(super) fn drop_tables(&self) -> Vec<String> {
        let tables = [OUTBOX, NAMESPACES, PLANS].map(|table| format!("DROP TABLE IF EXISTS {}", self.own(table)));
        let functions = if self.dialect == Engine::Postgres { postgres::drop_functions(self) } else { Vec::new() };
        functions.into_iter().chain(tables).collect()
    }

    fn insert_unless_there(&self, table: &str, key: &str, values: &str) -> String {
        let table = self.own(table);
        match self.dialect {
            Engine::Mysql => format!("INSERT INTO {table} VALUES ({values}) ON DUPLICATE KEY UPDATE {key} = {key}"),
            _ => format!("INSERT INTO {table} VALUES ({values}) ON CONFLICT DO NOTHING"),
        }
    }

    pub(super) fn store_plan(&self, plan: &Plan) -> String {
        let (id, text) = super::stored_plan::write(plan);
        self.insert_unless_there(PLANS, "id", &format!("'{id}', {}", self.dialect.literal(&text)))
    }

    /// In hex, so that no collation makes two names one.
    pub(super) fn store_namespace(&self, name: &str) -> String {
        self.insert_unless_there(NAMESPACES, "name", &format!("'{}'", hex::encode(name)))
    }

    /// Has the relay expire everything of a table.
    pub(super) fn record_whole_table(&self, plan: &str) -> String {
        format!("INSERT INTO {} (writer, plan) VALUES (0, '{plan}')", self.own(OUTBOX))
    }

    pub(super) fn triggers(&self, tables: &[Captured], foreign_keys: &[ForeignKey]) -> Vec<Trigger> {
        let of_table = match self.dialect {
            Engine::Postgres => postgres::triggers,
            Engine::Mysql => mysql::triggers,
            Engine::Sqlite => sqlite::triggers,
        };
        let own = tables.iter().flat_map(|captured| of_table(self, captured));
        own.chain(cascades::triggers(self, tables, foreign_keys)).collect()
    }

    pub(super) fn drop_trigger(&self, table: &TableName, name: &TriggerName) -> String {
        match self.dialect {
            Engine::Postgres => format!("DROP FUNCTION IF EXISTS {}() CASCADE", self.own(&name.to_string())),
            _ => format!("DROP TRIGGER IF EXISTS {}", self.beside(table, &name.to_string())),
        }
    }
}

impl Captured {
    /// An expression for one side of a change. `value` gives a column's expression. A column that
    /// is only watched stays out of the outbox: in its place stands 1 where it `changed`, else 0.
    fn image(
        &self,
        dialect: Engine,
        value: impl Fn(&str) -> String,
        changed: impl Fn(&str) -> Option<String>,
    ) -> String {
        let token = |(at, (column, ty)): (usize, (&String, &ColumnType))| match dialect {
            _ if at >= self.plan.key_count => match changed(column) {
                Some(test) => format!("CASE WHEN {test} THEN 'i1' ELSE 'i0' END"),
                None => "'i0'".into(),
            },
            Engine::Postgres => postgres::token(&value(column), ty),
            Engine::Mysql => mysql::token(&value(column), ty),
            Engine::Sqlite => sqlite::token(&value(column)),
        };
        let tokens: Vec<_> = self.plan.columns.iter().zip(&self.types).enumerate().map(token).collect();
        match dialect {
            _ if tokens.is_empty() => "''".into(),
            Engine::Mysql => format!("CONCAT_WS(',', {})", tokens.join(", ")),
            Engine::Postgres | Engine::Sqlite => tokens.join(" || ',' || "),
        }
    }

    /// An expression that is the same for all the changes to one row. By it a writer finds the moves
    /// of its rows that others have committed and not yet expired.
    fn record(&self, dialect: Engine, value: impl Fn(&str) -> String) -> String {
        let token = if dialect == Engine::Postgres { postgres::token } else { mysql::token };
        let tokens: Vec<_> = self.primary_key.iter().map(|(column, ty)| token(&value(column), ty)).collect();
        let table = xxh3_64(self.table.name.as_bytes()) >> 33;
        match dialect {
            _ if tokens.is_empty() => "NULL".into(),
            Engine::Postgres => format!("hashtextextended(({}) COLLATE \"C\", {table})", tokens.join(" || ")),
            _ => format!("CRC32(CONCAT({})) + ({table} << 32)", tokens.join(", ")),
        }
    }

    /// The old side, the new side and, but for SQLite, the record of a row trigger's change. `differs`
    /// compares two values bit by bit.
    fn sides(&self, dialect: Engine, event: Event, differs: fn(&str, &str) -> String) -> String {
        let of = |row: &'static str| move |column: &str| format!("{row}.{}", dialect.quote(column));
        let changed = |column: &str| (event == Event::Update).then(|| differs(&of("OLD")(column), &of("NEW")(column)));
        let old = if event == Event::Insert { "NULL".into() } else { self.image(dialect, of("OLD"), |_| None) };
        let new = if event == Event::Delete { "NULL".into() } else { self.image(dialect, of("NEW"), changed) };
        if dialect == Engine::Sqlite {
            return format!("{old},\n    {new}");
        }
        format!(
            "{old},\n    {new},\n    {}",
            self.record(dialect, of(if event == Event::Delete { "OLD" } else { "NEW" }))
        )
    }
}

const COLUMNS: &str = "(writer, plan, old_keys, new_keys, record)";
