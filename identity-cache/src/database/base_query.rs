//! The clauses of a model's `base_query`, to which a lookup adds its own `WHERE` condition.

use std::ops::Range;

use diesel::QueryResult;

use super::{AllAnswers, Backend, Excerpt, Placed, QueryText};
use crate::dialect::Token;

/// The clauses of a `SELECT`, but for its list of columns. Any of them may be empty.
#[derive(Default)]
pub(crate) struct Clauses<T> {
    /// `DISTINCT`, with its `ON (…)`.
    pub(crate) distinct: T,
    /// What follows `FROM`.
    pub(crate) from: T,
    /// What follows `WHERE`.
    pub(crate) condition: T,
    /// `GROUP BY` and `HAVING`, with their keywords.
    pub(crate) grouping: T,
    /// What follows `ORDER BY`.
    pub(crate) order: T,
    /// `LIMIT`, `OFFSET` and `FOR`, with their keywords.
    pub(crate) tail: T,
}

/// The clauses of a model's `base_query`, each as SQL with its bound values.
pub(crate) type BaseQuery = Clauses<Excerpt>;

impl Clauses<Range<usize>> {
    /// Finds the clauses among the tokens of a `SELECT` that Diesel wrote.
    pub(crate) fn find(tokens: &[Placed<'_>]) -> Self {
        let is = |at: usize, keyword: &str| tokens.get(at).is_some_and(|placed| placed.token.is(keyword));
        let find = |start: usize, keywords: &[&str]| {
            // The `FROM` of `IS DISTINCT FROM` starts no clause.
            let starts_clause = |at: &usize| {
                tokens[*at].depth == 0 && tokens[*at].token.is_any(keywords) && !is(at.wrapping_sub(1), "DISTINCT")
            };
            (start..tokens.len()).find(starts_clause).unwrap_or(tokens.len())
        };
        let closes = |placed: &Placed<'_>| placed.depth == 0 && placed.token == Token::Mark(b')');
        let columns = match (is(1, "DISTINCT"), is(2, "ON")) {
            (true, true) => tokens.iter().position(closes).map_or(1, |at| at + 1),
            (true, false) => 2,
            (false, _) => 1,
        };
        const LATER: [&str; 7] = ["WHERE", "GROUP", "HAVING", "ORDER", "LIMIT", "OFFSET", "FOR"];
        let from = find(columns, &["FROM"]);
        let condition = find(from, &LATER);
        let grouping = find(condition, &LATER[1..]);
        let order = find(grouping, &LATER[3..]);
        let tail = find(order, &LATER[4..]);
        Self {
            distinct: 1..columns,
            from: from + 1..condition,
            condition: condition + 1..grouping,
            grouping: grouping..order,
            order: order + 2..tail,
            tail: tail..tokens.len(),
        }
    }
}

impl BaseQuery {
    /// Builds the model's query anew, since its values may differ each time. Also says whether it may be
    /// kept prepared.
    pub(super) fn of<DB: Backend>(answers: Option<&AllAnswers>) -> QueryResult<(Self, bool)> {
        let Some(render) = answers.and_then(|answers| answers[DB::PLACE].base_query) else {
            return Ok((Self::default(), true));
        };
        let text: QueryText = render()?;
        let tokens = text.tokens();
        let Clauses { distinct, from, condition, grouping, order, tail } = Clauses::find(&tokens);
        let excerpt = |wanted| text.excerpt(&tokens, wanted);
        let clauses = Self {
            distinct: excerpt(distinct),
            from: excerpt(from),
            condition: excerpt(condition),
            grouping: excerpt(grouping),
            order: excerpt(order),
            tail: excerpt(tail),
        };
        Ok((clauses, text.is_reusable))
    }

    /// Whether the rows of one lookup would affect those of another in the same query.
    pub(super) fn needs_a_query_for_each_lookup(&self) -> bool {
        !(self.distinct.is_empty() && self.grouping.is_empty() && self.tail.is_empty())
    }
}
