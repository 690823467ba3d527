//! Queries on any of Diesel's backends, blocking or async, without a type for each query.

mod backend;
mod base_query;
mod column_types;
mod executor;
#[cfg(any(feature = "mysql", feature = "mariadb"))]
mod mysql;
mod owned;
mod plain;
#[cfg(feature = "postgres")]
mod postgres;
mod probe;
mod raw;
mod replayed;
mod row;
mod select;
mod sql;
#[cfg(feature = "sqlite")]
mod sqlite;
mod statement;
mod text;
mod window;

pub use backend::{Backend, Fragment};
pub(crate) use backend::{keep_bound, value_of};
pub(crate) use base_query::Clauses;
#[cfg(feature = "queries")]
pub(crate) use column_types::ColumnTypes;
pub(crate) use column_types::expecting;
pub use executor::{Sink, SqlExecutor};
pub(crate) use executor::{Unprepared, foreign_keys, locate_table, query_values};
pub use owned::Owned;
pub(crate) use plain::GREETING;
pub use plain::{Bare, PlainConnection};
pub(crate) use probe::{AllAnswers, Render};
pub use probe::{Answers, Ask, Unanswered, backends};
pub use raw::RawRow;
pub(crate) use raw::replay;
pub use replayed::ReplayedRow;
#[cfg(feature = "queries")]
pub(crate) use replayed::{ColumnNames, replay_named};
pub use row::AnyRow;
pub(crate) use row::visit;
pub use select::Selection;
pub(crate) use select::{Column, Join, Pick, Piece, rows_where};
pub use sql::Sql;
pub(crate) use sql::{CHUNK, Rendered, render};
pub use text::QueryText;
pub(crate) use text::{Excerpt, Placed};
pub(crate) use window::{Start, Window};
