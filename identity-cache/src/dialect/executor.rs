//! Running plain SQL text on any backend, without Diesel's query types.

use diesel::QueryResult;

use crate::io_mode::BoxFuture;
use crate::key::{Value, Values};

/// Stands in a statement's text for the next bound value. No name or literal can hold it.
pub(crate) const BIND: char = '\0';

/// A connection whose backend is not in its type, so that code which uses it is compiled once.
pub trait Executor: Send {
    /// Runs statements that bind nothing.
    fn script<'a>(&'a mut self, sql: &'a str) -> BoxFuture<'a, QueryResult<()>>;

    /// Runs a query that will come again, and keeps it prepared. Each [`BIND`] takes one of `values`.
    fn prepared<'a>(&'a mut self, sql: &'a str, values: &'a [Value]) -> BoxFuture<'a, QueryResult<Vec<Values>>>;

    /// Runs a query without keeping it prepared.
    fn rows<'a>(&'a mut self, sql: &'a str) -> BoxFuture<'a, QueryResult<Vec<Values>>>;
}

impl dyn Executor + '_ {
    /// The first `N` columns of each row as text, with NULL as the empty string.
    pub(crate) async fn texts<const N: usize>(&mut self, sql: &str) -> QueryResult<Vec<[String; N]>> {
        Ok(self.rows(sql).await?.iter().map(|row| texts_of(row)).collect())
    }

    /// As [`texts`](Self::texts), for a query that gives one row.
    pub(crate) async fn text_row<const N: usize>(&mut self, sql: &str) -> QueryResult<[String; N]> {
        self.texts(sql).await?.pop().ok_or(diesel::NotFound)
    }

    /// As [`text_row`](Self::text_row), for a query that will come again.
    pub(crate) async fn prepared_text_row<const N: usize>(&mut self, sql: &str) -> QueryResult<[String; N]> {
        self.prepared(sql, &[]).await?.first().map(|row| texts_of(row)).ok_or(diesel::NotFound)
    }
}

pub(super) fn texts_of<const N: usize>(row: &[Value]) -> [String; N] {
    std::array::from_fn(|at| match row.get(at) {
        Some(Value::Int(number)) => number.to_string(),
        Some(Value::Decimal(digits)) => digits.clone(),
        value => value.and_then(Value::as_text).unwrap_or_default().into(),
    })
}
