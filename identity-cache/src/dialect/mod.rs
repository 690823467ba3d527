//! All that differs between PostgreSQL, MySQL and SQLite.
//!
//! The traits here say what the rest of the library needs from a database. Each database has a
//! module that implements them, and no code outside those modules asks which database it is on.

// What all databases share is unused in a build that lacks one of them.
#![cfg_attr(not(all(feature = "postgres", feature = "mysql", feature = "sqlite")), allow(dead_code, unused_imports))]

mod catalog;
mod cursor;
mod definitions;
mod equality;
mod executor;
mod fingerprint;
pub(crate) mod functions;
mod installation;
mod lexer;
mod log;
#[cfg(any(feature = "mysql", feature = "mariadb", test))]
pub(crate) mod mysql;
mod outbox;
#[cfg(any(feature = "postgres", test))]
pub(crate) mod postgres;
mod session;
mod side_effects;
#[cfg(any(feature = "sqlite", test))]
pub(crate) mod sqlite;
mod stamp;
mod syntax;
mod trigger;
mod unusual;

pub(crate) use catalog::{Catalog, ColumnInfo, ForeignKey, OnChange, TableInfo, Tables, VIEW, reachable};
pub(crate) use cursor::LogCursor;
pub(crate) use definitions::{Definitions, Routine, UniqueCall, View, ViewBody};
pub(crate) use equality::Equality;
pub(crate) use executor::{BIND, Executor};
pub(crate) use fingerprint::{Aspect, Fingerprint};
pub(crate) use installation::{Home, InstallLock, Installation, NAMESPACES, OUTBOX, OutboxState, PLANS, Privilege};
pub(crate) use lexer::{Token, located_tokens, tokens};
pub(crate) use log::{ChangeLog, Format, LOG, LogPage, LogReader, LoggedChange};
pub(crate) use outbox::{Bookmark, Deleter, Deletion, Outbox, OutboxRow, OutboxRowId, PAGE, Page};
pub(crate) use session::{
    Diagnostics, LogPosition, Presence, Question, RunningStatement, SessionOverride, Sessions, Settings,
    TransactionRules,
};
#[cfg(test)]
pub(crate) use side_effects::SideEffect;
pub(crate) use side_effects::{Access, Consequence, SideEffects};
pub(crate) use stamp::{History, Stamp, StampQuery};
pub(crate) use syntax::{Grammar, LexicalRules, RowLock, Syntax};
pub(crate) use trigger::{CapturedTable, Condition, InstalledTrigger, Trigger, TriggerName};

/// One kind of database, as SQL and as behaviour. Diesel's side of it is [`Backend`](crate::database::Backend).
pub trait Dialect: Syntax + Catalog + Sessions + Installation + Outbox + Sync {
    fn change_log(&self) -> &'static dyn ChangeLog;
}

/// The databases of this build.
pub(crate) const ALL: &[&dyn Dialect] = &[
    #[cfg(feature = "postgres")]
    &postgres::Postgres,
    #[cfg(any(feature = "mysql", feature = "mariadb"))]
    &mysql::Mysql,
    #[cfg(feature = "sqlite")]
    &sqlite::Sqlite,
];
