//! Saying whether a query is cached, and what expires it.

use std::fmt;

use super::marks::Mark;
use super::plan::{Admission, admit};
use super::statement::Statement;
use crate::database::Backend;
use crate::error::Result;
use crate::key::Value;
use crate::loader::DynSource;

const BYPASSED: &str = "its source is inside a transaction, or reads are turned off, or the log says why that source \
                        or one of its tables is not cached";
const SECRET: &str = "it reads a secret field, which may not go into a shared store";

/// What [`explain_cached`](crate::FetchQuery::explain_cached) found. It prints as one sentence.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct QueryExplanation {
    reason: Option<String>,
    dependencies: Vec<QueryDependency>,
}

/// Rows of one table, a write to which expires a query.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueryDependency {
    /// The table's name, with its schema if `table!` gives one.
    pub table: String,
    /// The columns that pick the rows. Empty if a write to any row expires the query.
    pub columns: Vec<String>,
    /// What those columns hold before or after the write, written for people to read.
    pub values: Vec<String>,
}

impl QueryExplanation {
    /// Whether the query is cached.
    #[must_use]
    pub fn is_cached(&self) -> bool {
        self.reason.is_none()
    }

    /// Why the query is read from the database, if it is.
    #[must_use]
    pub fn reason(&self) -> Option<&str> {
        self.reason.as_deref()
    }

    /// What expires the query, besides its time to live. Empty if it is not cached.
    #[must_use]
    pub fn dependencies(&self) -> &[QueryDependency] {
        &self.dependencies
    }
}

pub(super) async fn explain<DB: Backend>(
    source: &dyn DynSource<DB>,
    statement: &Statement<DB>,
) -> Result<QueryExplanation> {
    if source.is_check_due() {
        source.checkout().await?.connection().recheck().await;
    }
    let reason = match admit(statement, source) {
        Admission::Cached(shape, bound, _) if source.cache().entries().may_store(shape.keyspace) => {
            return Ok(QueryExplanation { reason: None, dependencies: bound.marks.iter().map(dependency).collect() });
        }
        Admission::Cached(..) => SECRET.into(),
        Admission::Refused(refusal) => refusal.to_string(),
        Admission::Bypassed => BYPASSED.into(),
    };
    Ok(QueryExplanation { reason: Some(reason), dependencies: Vec::new() })
}

fn dependency(mark: &Mark) -> QueryDependency {
    let name = &mark.keyspace.name;
    let written = |value: &Value| match value {
        Value::Null => "NULL".into(),
        Value::Int(number) => number.to_string(),
        Value::Real(bits) => f64::from_bits(*bits).to_string(),
        Value::Decimal(digits) => digits.clone(),
        Value::Text(text) | Value::LooseText(text) => format!("{text:?}"),
        Value::Bytes(bytes) => format!("0x{}", hex::encode(bytes)),
        Value::Pg(datum) => format!("0x{}", hex::encode(&datum.bytes)),
    };
    QueryDependency {
        table: name.table.to_string(),
        columns: name.columns.clone(),
        values: mark.values.iter().map(written).collect(),
    }
}

impl fmt::Display for QueryExplanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let dependencies: Vec<_> = self.dependencies.iter().map(ToString::to_string).collect();
        match &self.reason {
            Some(reason) => write!(f, "not cached, because {reason}"),
            None if dependencies.is_empty() => f.write_str("cached, and no write can change it"),
            None => write!(f, "cached until a write to {}", dependencies.join(", or to ")),
        }
    }
}

impl fmt::Display for QueryDependency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}`", self.table)?;
        for (position, (column, value)) in self.columns.iter().zip(&self.values).enumerate() {
            write!(f, " {} {column} = {value}", if position == 0 { "where" } else { "and" })?;
        }
        Ok(())
    }
}
