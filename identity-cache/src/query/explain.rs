//! Saying whether a query is cached, and what expires it.

use std::fmt;
use std::time::Duration;

use super::admission::{Admitted, admit};
use super::joins::Joins;
use super::marks::{Locator, Mark};
use super::refusal::QueryRefusal;
use super::statement::Statement;
use crate::database::Backend;
use crate::error::Result;
use crate::key::Readable;
use crate::loader::DynSource;

/// A printed explanation lists up to this many values of one key, and gives only the number of the rest.
const MOST_SHOWN: usize = 3;

/// What [`explain_cached`](crate::FetchQuery::explain_cached) found. It prints as one sentence.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct QueryExplanation {
    refusal: Option<(QueryRefusal, String)>,
    dependencies: Vec<QueryDependency>,
    max_age: Option<Duration>,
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
        self.refusal.is_none()
    }

    /// Why the query is read from the database, if it is.
    #[must_use]
    pub fn refusal(&self) -> Option<QueryRefusal> {
        self.refusal.as_ref().map(|(kind, _)| *kind)
    }

    /// Why the query is not cached, in words that name the table or the function at fault.
    #[must_use]
    pub fn reason(&self) -> Option<&str> {
        self.refusal.as_ref().map(|(_, words)| words.as_str())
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
    let Admitted { shape, bound, permit } = match admit(statement, source) {
        Ok(admitted) => admitted,
        Err(refusal) => {
            let refusal = Some((refusal.kind(), refusal.to_string()));
            return Ok(QueryExplanation { refusal, dependencies: Vec::new(), max_age: None });
        }
    };
    let locator = Locator { shape: &shape, entries: source.cache().entries(), scope: permit.scope };
    let mut joins = Joins::new(&shape, statement.typed_values(), &[]);
    while let reads = joins.next_reads(&bound, locator)
        && !reads.is_empty()
    {
        let mut checkout = source.checkout().await?;
        for mut read in reads {
            read.buffer.run(&mut checkout.connection()).await?;
            if let Some(found) = read.buffer.found.take() {
                joins.take(&shape, &read, found);
            }
        }
    }
    let dependencies = joins.dependencies(&bound, &shape).0.iter().map(dependency).collect();
    Ok(QueryExplanation { refusal: None, dependencies, max_age: statement.text.max_age })
}

fn dependency(mark: &Mark) -> QueryDependency {
    let name = &mark.keyspace.name;
    QueryDependency {
        table: name.table.to_string(),
        columns: name.columns.clone(),
        values: mark.values.iter().map(|value| Readable(value).to_string()).collect(),
    }
}

impl fmt::Display for QueryExplanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(reason) = self.reason() {
            return write!(f, "not cached, because {reason}");
        }
        let mut parts = Vec::new();
        for (place, one) in self.dependencies.iter().enumerate() {
            let has_same_key = |other: &&QueryDependency| (&other.table, &other.columns) == (&one.table, &one.columns);
            match self.dependencies[..place].iter().filter(has_same_key).count() {
                ..MOST_SHOWN => parts.push(one.to_string()),
                MOST_SHOWN => {
                    let more = self.dependencies[place..].iter().filter(has_same_key).count();
                    parts.push(format!("`{}` with {more} more of {}", one.table, one.columns.join(" and ")));
                }
                _ => {}
            }
        }
        let age = self.max_age.map(|age| format!(" for at most {age:?}")).unwrap_or_default();
        match parts.is_empty() {
            true => write!(f, "cached{age}, and no write can change it"),
            false => write!(f, "cached{age} until a write to {}", parts.join(", or to ")),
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
