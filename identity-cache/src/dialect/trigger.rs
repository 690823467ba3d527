//! Capture's triggers: those that the models need, those that a database has, and the parts of
//! their text that all databases share.

use std::fmt;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::catalog::UniqueIndex;
use super::{ColumnInfo, Format};
use crate::expiry_plan::ExpiryPlan;
use crate::key::TableName;

pub(super) const PREFIX: &str = "identity_cache_";

/// Stands for the plan id in the name of a trigger that records other tables' rows, as MySQL's cascade triggers do.
pub(super) const NO_PLAN: &str = "0";

/// Follows the signature in the name of a trigger that writes to the log.
const LOG_SUFFIX: char = '3';

/// The outbox columns that a trigger fills, on the databases whose outbox has a `record` column.
pub(super) const COLUMNS: &str = "(writer, plan, old_keys, new_keys, record)";

/// The name of one of our triggers: `identity_cache_<outbox>_<plan>_<signature>`, each part a hash.
///
/// For an outbox trigger, the signature is the hash of the SQL that format 1 of capture used for it, even if its SQL
/// has changed since. Releases that use format 1 start only if they find triggers with those names.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct TriggerName {
    /// Tenants that share a table each have their own triggers on it.
    pub(super) outbox: String,
    pub(crate) plan: String,
    /// A trigger that does not exist in format 1 has `_` and one character appended, so that releases of that format
    /// leave it alone.
    signature: String,
}

impl TriggerName {
    /// `statements` are those by which format 1 creates the trigger, with its name left empty.
    pub(super) fn new(outbox: String, plan: &str, statements: &str) -> Self {
        Self { outbox, plan: plan.into(), signature: format!("{:016x}", xxh3_64(statements.as_bytes())) }
    }

    pub(super) fn parse(name: &str) -> Option<Self> {
        // Names are written into SQL unquoted.
        let plain = name.bytes().all(|byte| byte == b'_' || byte.is_ascii_alphanumeric());
        let mut parts = name.strip_prefix(PREFIX).filter(|_| plain)?.splitn(3, '_').map(String::from);
        Some(Self { outbox: parts.next()?, plan: parts.next()?, signature: parts.next()? })
    }

    /// The name of a trigger that writes to the log. `statements` are those that create it.
    pub(super) fn for_log(outbox: String, plan: &str, statements: &str) -> Self {
        Self::new(outbox, plan, statements).suffixed(LOG_SUFFIX)
    }

    pub(crate) fn format(&self) -> Format {
        if self.signature.split('_').any(|part| part.chars().eq([LOG_SUFFIX])) { Format::Log } else { Format::Outbox }
    }

    pub(super) fn suffixed(&self, letter: char) -> Self {
        Self { signature: format!("{}_{letter}", self.signature), ..self.clone() }
    }
}

impl fmt::Display for TriggerName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX}{}_{}_{}", self.outbox, self.plan, self.signature)
    }
}

/// How an installed trigger compares with the one that is needed, from best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Condition {
    Current,
    /// The trigger records every write, but `install` would improve it.
    Dated,
    /// The trigger may miss some writes.
    Weakened,
    /// The trigger is not there, or never fires.
    Missing,
}

/// A trigger that the models need.
pub struct Trigger {
    pub(crate) table: TableName,
    pub(crate) name: TriggerName,
    /// The plans whose rows it records.
    pub(crate) serves: Vec<String>,
    /// The condition to report if no trigger of this name is installed.
    pub(super) condition_if_missing: Condition,
    /// When it fires and what it does, as [`InstalledTrigger::text`] gives it.
    pub(super) text: String,
    /// The text that this trigger had in format 1, if that version also records every write. A trigger installed with
    /// it is only `Dated`.
    pub(super) format_1_text: Option<String>,
    pub(super) create: Vec<String>,
}

/// One of our triggers, as the database has it.
pub struct InstalledTrigger {
    /// `None` for the function that a dropped table has left behind.
    pub(crate) table: Option<TableName>,
    pub(crate) name: TriggerName,
    /// `None` if this role may not read it.
    pub(super) text: Option<String>,
    /// The trigger's condition as far as the catalog shows, such as being disabled. Its text is compared separately.
    pub(crate) condition: Condition,
    /// Changes when the trigger is altered or made anew, and so may have been off for a while.
    /// Empty where the database does not tell.
    pub(crate) version: String,
}

impl Trigger {
    pub(crate) fn find_among<'a>(&self, installed: &'a [InstalledTrigger]) -> Option<&'a InstalledTrigger> {
        installed.iter().find(|one| one.name == self.name && one.table.as_ref() == Some(&self.table))
    }

    pub(crate) fn condition_among(&self, installed: &[InstalledTrigger]) -> Condition {
        let Some(found) = self.find_among(installed) else { return self.condition_if_missing };
        let Some(text) = &found.text else { return found.condition };
        let by_text = if words(text).eq(words(&self.text)) {
            Condition::Current
        } else if [&self.text].into_iter().chain(&self.format_1_text).any(|known| code(known).eq(code(text))) {
            Condition::Dated
        } else {
            Condition::Weakened
        };
        by_text.max(found.condition)
    }
}

/// The letters and digits of `sql`. Databases and dump tools change its blanks and quotes.
fn words(sql: &str) -> impl Iterator<Item = u8> {
    sql.bytes().filter(u8::is_ascii_alphanumeric)
}

/// As [`words`], without the lines that are comments.
fn code(sql: &str) -> impl Iterator<Item = u8> {
    sql.lines().filter(|line| !line.starts_with("--")).flat_map(words)
}

/// The kind of write that a row trigger fires on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Event {
    Insert,
    Update,
    Delete,
}

pub(super) const EVENTS: [(Event, &str); 3] =
    [(Event::Insert, "INSERT"), (Event::Update, "UPDATE"), (Event::Delete, "DELETE")];

/// A table, with its plan and what the catalog says of the plan's columns.
pub struct CapturedTable {
    pub(crate) plan: Arc<ExpiryPlan>,
    pub(crate) plan_id: String,
    pub(crate) table: TableName,
    /// One for each of the plan's columns, under the plan's spelling of its name.
    pub(crate) columns: Vec<ColumnInfo>,
    pub(crate) primary_key: Vec<ColumnInfo>,
    pub(crate) unique_indexes: Vec<UniqueIndex>,
    pub(crate) all_columns: Vec<ColumnInfo>,
    /// As [`TableInfo::has_relatives`](super::TableInfo::has_relatives).
    pub(crate) has_relatives: bool,
}

/// How a database's triggers write values to the outbox. Each function gives an SQL expression.
pub(super) trait Encoding {
    /// The value of `column` in the row that is called `row`.
    fn value(&self, row: &str, column: &ColumnInfo) -> String;

    /// Encodes a value of `column` as a *token*: a letter for its type, followed by the value as text or in hex.
    fn token(&self, value: &str, column: &ColumnInfo) -> String;

    /// One or more tokens, with commas between them.
    fn join(&self, tokens: &[String]) -> String;

    /// Whether two values differ in any bit.
    fn differs(&self, old: &str, new: &str) -> String;

    /// A number for the row whose primary key has these tokens, in the table with this hash.
    fn record(&self, tokens: &[String], table: u64) -> String;
}

/// The expressions for what an outbox row says of one changed row.
pub(super) struct Change {
    pub(super) old: String,
    pub(super) new: String,
    pub(super) record: String,
}

impl Change {
    pub(super) fn whole_table() -> Self {
        Self { old: "NULL".into(), new: "NULL".into(), record: "NULL".into() }
    }

    /// The three expressions, separated by commas, and laid out exactly as in the triggers of format 1.
    pub(super) fn list(&self) -> String {
        match (self.old.as_str(), self.new.as_str()) {
            ("NULL", "NULL") => "NULL, NULL, NULL".into(),
            (old, new) => format!("{old},\n    {new},\n    {}", self.record),
        }
    }
}

impl CapturedTable {
    /// The SQL for a row's *image*: its tokens before or after a change. Only key columns have their values recorded.
    /// For the other columns, which are only watched for changes, the token is 1 if the `changed` test holds, and 0
    /// otherwise.
    pub(super) fn image(
        &self,
        encoding: &dyn Encoding,
        value: impl Fn(&ColumnInfo) -> String,
        changed: impl Fn(&ColumnInfo) -> Option<String>,
    ) -> String {
        let token = |(at, column): (usize, &ColumnInfo)| match changed(column) {
            _ if at < self.plan.key_count => encoding.token(&value(column), column),
            Some(test) => format!("CASE WHEN {test} THEN 'i1' ELSE 'i0' END"),
            None => "'i0'".into(),
        };
        let tokens: Vec<_> = self.columns.iter().enumerate().map(token).collect();
        if tokens.is_empty() { "''".into() } else { encoding.join(&tokens) }
    }

    /// The SQL for a hash of the table and the row's primary key. A writer uses it to find other writers' committed
    /// changes to the same rows' keys that have not been expired yet.
    pub(super) fn record(&self, encoding: &dyn Encoding, value: impl Fn(&ColumnInfo) -> String) -> String {
        let tokens: Vec<_> = self.primary_key.iter().map(|column| encoding.token(&value(column), column)).collect();
        if tokens.is_empty() {
            "NULL".into()
        } else {
            encoding.record(&tokens, xxh3_64(self.table.name.as_bytes()) >> 33)
        }
    }

    /// What a row trigger records on `event`.
    pub(super) fn change(&self, encoding: &dyn Encoding, event: Event) -> Change {
        let old = |column: &ColumnInfo| encoding.value("OLD", column);
        let new = |column: &ColumnInfo| encoding.value("NEW", column);
        let changed =
            |column: &ColumnInfo| (event == Event::Update).then(|| encoding.differs(&old(column), &new(column)));
        Change {
            old: if event == Event::Insert { "NULL".into() } else { self.image(encoding, old, |_| None) },
            new: if event == Event::Delete { "NULL".into() } else { self.image(encoding, new, changed) },
            record: if event == Event::Delete { self.record(encoding, old) } else { self.record(encoding, new) },
        }
    }
}
