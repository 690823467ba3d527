//! Parsing the SQL that Diesel has built, since Diesel's types do not say which column gets which value.

use diesel::QueryResult;

use crate::database::{Backend, Fragment, render};
use crate::dialect::{Token, tokens};
use crate::key::Value;

/// What an `INSERT` gives one column.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum InsertedValue {
    Default,
    Value(Value),
    /// An expression, whose value only the database can compute.
    Expression,
}

impl InsertedValue {
    /// Whether MySQL would put the next `AUTO_INCREMENT` value in its place.
    pub(super) fn is_generated(&self) -> bool {
        matches!(self, Self::Default | Self::Value(Value::Null | Value::Int(0)))
    }
}

/// What an `INSERT INTO t (a, b) VALUES (?, DEFAULT)` gives each of `wanted`.
pub(super) fn inserted<DB: Backend>(insert: &Fragment<'_, DB>, wanted: &[String]) -> QueryResult<Vec<InsertedValue>> {
    let sql = render(insert)?;
    let mut binds = Vec::new();
    DB::binds(insert, &mut |value| binds.push(value))?;
    let mut binds = binds.into_iter();
    let mut names = Vec::new();
    let mut values = Vec::new();
    let mut item = Vec::new();
    let mut depth = 0usize;
    let mut in_values = false;
    for token in tokens(&sql, DB::DIALECT) {
        depth -= usize::from(token == Token::Mark(b')') && depth > 0);
        match (token, depth) {
            (Token::Mark(b')'), 0) | (Token::Mark(b','), 1) if in_values => {
                let mut bound = binds.by_ref().take(item.iter().filter(|token| **token == Token::Bind).count());
                values.push(match (&item[..], bound.next()) {
                    ([Token::Bind], Some(value)) => InsertedValue::Value(value),
                    ([only], _) if only.is("DEFAULT") => InsertedValue::Default,
                    _ => InsertedValue::Expression,
                });
                bound.for_each(drop);
                item.clear();
            }
            (_, 0) => in_values |= token.is("VALUES"),
            _ if in_values => item.push(token),
            _ => names.extend(token.name(DB::DIALECT)),
        }
        depth += usize::from(token == Token::Mark(b'('));
    }
    let given = |column: &String| names.iter().position(|name| name == column).and_then(|at| values.get(at)).cloned();
    Ok(wanted.iter().map(|column| given(column).unwrap_or(InsertedValue::Default)).collect())
}

/// The columns of a list `t.a, t.b`, or those that a changeset `a = ?, b = f(c, d)` assigns.
pub(super) fn listed<DB: Backend>(list: &Fragment<'_, DB>) -> QueryResult<Vec<String>> {
    let sql = render(list)?;
    let mut names = Vec::new();
    let mut depth = 0usize;
    let mut at_start = true;
    let mut named = false;
    for token in tokens(&sql, DB::DIALECT) {
        names.extend(token.name(DB::DIALECT).filter(|_| at_start));
        match token {
            // The name before the dot was a table's, and not a column's.
            Token::Mark(b'.') if named => _ = names.pop(),
            Token::Mark(b'(') => depth += 1,
            Token::Mark(b')') => depth = depth.saturating_sub(1),
            _ => {}
        }
        (named, at_start) =
            (at_start, (depth == 0 && token == Token::Mark(b',')) || (named && token == Token::Mark(b'.')));
    }
    Ok(names)
}
