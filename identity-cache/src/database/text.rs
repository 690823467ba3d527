//! One of Diesel's queries as text and values, so that it can be read, and its parts used in another.

use std::ops::Range;

use diesel::QueryResult;
use diesel::query_builder::{AstPass, QueryFragment};

use super::{Backend, render};
use crate::dialect::{BIND, Dialect, Token, located_tokens};
use crate::key::{Value, spell};

/// A query or a part of one, written out for one backend.
#[derive(Clone)]
pub struct QueryText {
    pub(crate) dialect: &'static dyn Dialect,
    pub(crate) sql: String,
    binds: Vec<Value>,
    /// Building it again is known to give the same text and values.
    pub(crate) is_constant: bool,
    /// Diesel would keep it prepared.
    pub(super) is_reusable: bool,
}

/// A token, with the bytes that it takes up and the number of brackets around it.
pub(crate) struct Placed<'a> {
    pub(crate) token: Token<'a>,
    pub(crate) bytes: Range<usize>,
    pub(crate) depth: usize,
}

/// A stretch of a [`QueryText`], with [`BIND`] in the place of each of its values.
#[derive(Default)]
pub(crate) struct Excerpt {
    pub(super) sql: String,
    pub(super) binds: Vec<Value>,
}

impl QueryText {
    pub(crate) fn of<DB: Backend>(query: &dyn QueryFragment<DB>) -> QueryResult<Self> {
        let mut binds = Vec::new();
        DB::typed_binds(query, &mut |value| binds.push(value))?;
        let is_reusable = query.is_safe_to_cache_prepared(&DB::default())?;
        let is_constant = is_reusable && binds.is_empty();
        Ok(Self { dialect: DB::DIALECT, sql: render(query)?, binds, is_constant, is_reusable })
    }

    pub(crate) fn tokens(&self) -> Vec<Placed<'_>> {
        let mut depth = 0usize;
        let place = |(token, bytes)| {
            depth = depth.saturating_sub(usize::from(matches!(token, Token::Mark(b')' | b']'))));
            let placed = Placed { token, bytes, depth };
            depth += usize::from(matches!(token, Token::Mark(b'(' | b'[')));
            placed
        };
        located_tokens(&self.sql, self.dialect).map(place).collect()
    }

    /// The SQL and bound values of `tokens[wanted]`. `tokens` must be all the tokens of this query.
    pub(crate) fn excerpt(&self, tokens: &[Placed<'_>], wanted: Range<usize>) -> Excerpt {
        let is_bind = |placed: &&Placed<'_>| placed.token == Token::Bind;
        let mut excerpt = Excerpt::default();
        let Some(inside @ [first, ..]) = tokens.get(wanted.clone()) else { return excerpt };
        let mut binds = self.binds.iter().skip(tokens[..wanted.start].iter().filter(is_bind).count());
        let mut copied = first.bytes.start;
        for bind in inside.iter().filter(is_bind) {
            excerpt.sql.push_str(&self.sql[copied..bind.bytes.start]);
            excerpt.sql.push(BIND);
            excerpt.binds.extend(binds.next().cloned());
            copied = bind.bytes.end;
        }
        excerpt.sql.push_str(&self.sql[copied..inside[inside.len() - 1].bytes.end]);
        excerpt
    }

    /// The text and the values, for a schema hash.
    pub(crate) fn schema_text(&self) -> String {
        format!("{} with {};", self.sql, String::from_utf8_lossy(&spell(&self.binds)))
    }
}

impl PartialEq for QueryText {
    fn eq(&self, other: &Self) -> bool {
        self.sql == other.sql && self.binds == other.binds
    }
}

impl Placed<'_> {
    /// Whether it is a comma with `depth` brackets around it.
    pub(crate) fn is_comma_at(&self, depth: usize) -> bool {
        self.depth == depth && self.token == Token::Mark(b',')
    }
}

impl Excerpt {
    pub(crate) fn is_empty(&self) -> bool {
        self.sql.is_empty()
    }

    pub(crate) fn bind_count(&self) -> usize {
        self.binds.len()
    }

    /// About how many bytes it takes to send.
    pub(crate) fn size(&self) -> usize {
        let size = |value: &Value| match value {
            Value::Null | Value::Int(_) | Value::Real(_) => 8,
            Value::Decimal(text) | Value::Text(text) | Value::LooseText(text) => text.len(),
            Value::Bytes(bytes) => bytes.len(),
            Value::Pg(datum) => datum.bytes.len(),
        };
        self.sql.len() + self.binds.iter().map(size).sum::<usize>()
    }

    /// Writes the SQL with a placeholder for each value. It binds dummy values, so it must not be used in the pass that
    /// collects binds.
    pub(crate) fn write_text<DB: Backend>(&self, mut pass: AstPass<'_, '_, DB>) -> QueryResult<()> {
        for (position, piece) in self.sql.split(BIND).enumerate() {
            if position > 0 {
                DB::bind(&Value::Int(0), pass.reborrow())?;
            }
            pass.push_sql(piece);
        }
        Ok(())
    }
}
