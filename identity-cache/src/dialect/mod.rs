//! All that differs between PostgreSQL, MySQL and SQLite.
//!
//! The traits here say what the rest of the library needs from a database. Each database has a
//! module that implements them, and no code outside those modules asks which database it is on.

mod catalog;
mod executor;
pub(crate) mod mysql;
pub(crate) mod postgres;
pub(crate) mod sqlite;
mod syntax;

pub(crate) use catalog::{Catalog, ForeignKey, OnChange, reachable};
pub(crate) use executor::{BIND, Executor};
pub(crate) use syntax::{LexicalRules, RowLock, Syntax};

/// One kind of database, as SQL and as behaviour. Diesel's side of it is [`Backend`](crate::database::Backend).
pub trait Dialect: Syntax + Catalog + Sync {
    fn engine(&self) -> crate::database::Engine;
}
