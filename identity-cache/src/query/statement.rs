//! One of the application's queries, as its text and a copy of its bound values.

use std::any::TypeId;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use diesel::QueryResult;
use diesel::expression::QueryMetadata;
use diesel::query_builder::{AstPass, QueryFragment};
use xxhash_rust::xxh3::xxh3_128;

use super::aged::max_age_in;
use crate::database::{Backend, ColumnTypes, Fragment, RawRow, render};
use crate::dialect::{Dialect, Grammar, Token, located_tokens};
use crate::io_mode::IoMode;
use crate::key::{Value, spell};

/// A process remembers the text of this many of Diesel's static queries.
const MOST_TEXTS: usize = 4096;

/// How many of a query's rows the caller wants.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[doc(hidden)]
pub enum Extent {
    All,
    First,
}

/// The SQL of a statement.
pub(super) struct Text {
    pub(super) sql: String,
    pub(super) hash: u128,
    /// How old an answer may be, if the caller has said.
    pub(super) max_age: Option<Duration>,
    /// Diesel considers it safe to cache as a prepared statement.
    is_reusable: bool,
}

/// A query's SQL and bound values, in an owned form.
pub struct Statement<DB> {
    pub(super) text: Arc<Text>,
    pub(super) extent: Extent,
    pub(super) column_types: ColumnTypes,
    binds: Box<Fragment<'static, DB>>,
}

impl<DB: Backend> Statement<DB> {
    /// `id` is the query's [`QueryId`](diesel::query_builder::QueryId), if its type decides its text.
    pub(crate) fn of(query: &dyn QueryFragment<DB>, id: Option<TypeId>, extent: Extent) -> QueryResult<Self> {
        type Texts = quick_cache::sync::Cache<(TypeId, usize, Extent), Arc<Text>>;
        static TEXTS: LazyLock<Texts> = LazyLock::new(|| Texts::new(MOST_TEXTS));

        let key = id.map(|id| (id, DB::PLACE, extent));
        let text = match key.and_then(|key| TEXTS.get(&key)) {
            Some(text) => text,
            None => {
                let mut sql = render(query)?;
                if let Some(place) = (extent == Extent::First).then(|| place_for_limit(&sql, DB::DIALECT)).flatten() {
                    sql.insert_str(place, " LIMIT 1");
                }
                let is_reusable = query.is_safe_to_cache_prepared(&DB::default())?;
                let text =
                    Arc::new(Text { hash: xxh3_128(sql.as_bytes()), max_age: max_age_in(&sql), sql, is_reusable });
                key.filter(|_| is_reusable).inspect(|key| TEXTS.insert(*key, text.clone()));
                text
            }
        };
        Ok(Self { text, extent, column_types: ColumnTypes::new(), binds: DB::detach(query)? })
    }

    /// Records the column types of the SQL type `ST`, so that a blocking driver converts the columns as it would for
    /// the original query.
    pub(crate) fn typed<ST>(self) -> Self
    where
        DB: QueryMetadata<ST>,
    {
        Self { column_types: DB::column_types(<DB as QueryMetadata<ST>>::row_metadata), ..self }
    }

    /// The bound values, in the form that keys are made from.
    pub(super) fn values(&self) -> QueryResult<Vec<Value>> {
        let mut values = Vec::new();
        DB::binds(&*self.binds, &mut |value| values.push(value))?;
        Ok(values)
    }

    /// As [`Backend::typed_binds`]. Empty if the values cannot be serialized.
    pub(super) fn typed_values(&self) -> Vec<Value> {
        let mut values = Vec::new();
        DB::typed_binds(&*self.binds, &mut |value| values.push(value)).map(|()| values).unwrap_or_default()
    }

    /// As [`Backend::inexact_binds`].
    pub(super) fn inexact_binds(&self) -> QueryResult<Vec<usize>> {
        DB::inexact_binds(&*self.binds)
    }

    /// Appends to `out` the bytes that distinguish this statement from any other with the same text, chiefly its exact
    /// bound values. Returns false if those have no stored form.
    pub(super) fn spell_binds(&self, values: &[Value], io_mode: IoMode, out: &mut Vec<u8>) -> QueryResult<bool> {
        let mut exact = RawRow::new::<DB>();
        DB::keep_binds(&*self.binds, &mut exact)?;
        let Some(exact) = exact.as_bytes() else { return Ok(false) };
        out.push(u8::from(self.extent == Extent::First));
        out.extend_from_slice(exact);
        // `exact` does not hold the names of custom types, so add the values of such types again, with their names.
        for value in values.iter().filter(|value| value.named_type().is_some()) {
            out.extend_from_slice(&spell(std::slice::from_ref(value)));
        }
        if values.iter().any(Value::is_null) {
            DB::null_types(&*self.binds, out)?;
        }
        if io_mode == IoMode::Blocking {
            out.extend_from_slice(&self.column_types);
        }
        Ok(true)
    }
}

impl<DB: Backend> QueryFragment<DB> for Statement<DB> {
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        if !self.text.is_reusable {
            pass.unsafe_to_cache_prepared();
        }
        pass.push_sql(&self.text.sql);
        self.binds.walk_ast(pass)
    }
}

impl Text {
    /// About the first `length` bytes of the SQL, without comments, and with `?` in place of each string or number.
    pub(super) fn excerpt(&self, dialect: &dyn Dialect, length: usize) -> String {
        let mut excerpt = String::new();
        let mut last_end = 0;
        for (token, bytes) in located_tokens(&self.sql, dialect) {
            if excerpt.len() >= length {
                return excerpt + " …";
            }
            excerpt.extend((bytes.start > last_end).then_some(' '));
            last_end = bytes.end;
            let written = &self.sql[bytes];
            let may_be_value = token == Token::Literal
                || written.starts_with(|first: char| first.is_ascii_digit())
                || (written.starts_with('"') && dialect.grammar() != Grammar::Postgres);
            excerpt.push_str(if may_be_value { "?" } else { written });
        }
        excerpt
    }
}

/// Where `LIMIT 1` can go in a query that has no limit. Without it, the rows after the first are sent and dropped.
fn place_for_limit(sql: &str, dialect: &dyn Dialect) -> Option<usize> {
    let mut depth = 0usize;
    let mut outermost = Vec::new();
    for (token, bytes) in located_tokens(sql, dialect) {
        depth = depth.saturating_sub(usize::from(token == Token::Mark(b')')));
        outermost.extend((depth == 0).then_some((token, bytes.end)));
        depth += usize::from(token == Token::Mark(b'('));
    }
    // A query that is all in brackets may have its limit inside them.
    if !outermost.iter().any(|(token, _)| token.is_any(&["SELECT", "UNION", "INTERSECT", "EXCEPT"])) {
        return None;
    }
    let rules_out = ["LIMIT", "FETCH", "INTO", "VALUES", "SET", "DELETE", "PROCEDURE"];
    let mut place = None;
    for (position, (token, end)) in outermost.iter().enumerate() {
        let [next, after_next] =
            [1, 2].map(|ahead| outermost.get(position + ahead).map_or(Token::Literal, |(later, _)| *later));
        let locks = (token.is("FOR") && next.is_any(&["UPDATE", "SHARE", "NO", "KEY"]))
            || (token.is("LOCK") && next.is("IN") && after_next.is("SHARE"));
        if token.is_any(&rules_out) || (token.is("OFFSET") && dialect.grammar() != Grammar::Postgres) {
            return None;
        } else if locks || *token == Token::Mark(b';') {
            return place.filter(|_| !outermost[position..].iter().any(|(later, _)| later.is_any(&["LIMIT", "FETCH"])));
        } else if position == 0 && !token.is_any(&["SELECT", "WITH"]) && *token != Token::Mark(b'(') {
            return None;
        }
        place = Some(*end);
    }
    place
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dialect::postgres::Postgres;

    #[test]
    fn a_limit_goes_before_a_lock_and_only_into_a_query_that_has_none() {
        let cases = [
            "SELECT a FROM t WHERE b IN (SELECT b FROM u LIMIT 3)^ -- note",
            "(SELECT a FROM t) UNION (SELECT a FROM u)^;",
            "SELECT a FROM t OFFSET $1^ FOR NO KEY UPDATE SKIP LOCKED",
            "SELECT a FROM t FOR UPDATE LIMIT 5",
            "SELECT a FROM t LIMIT $1",
            "WITH u AS (SELECT 1) UPDATE t SET a = 1 RETURNING a",
            "SHOW ALL",
            "SELECT a FROM t WHERE lock IN (1, 2)^",
            "(SELECT a FROM t ORDER BY a LIMIT 5)",
        ];
        for case in cases {
            assert_eq!(place_for_limit(&case.replace('^', ""), &Postgres), case.find('^'), "{case}");
        }
    }
}
