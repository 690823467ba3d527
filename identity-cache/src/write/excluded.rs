//! `excluded` in the changes of an upsert: the value that the row would have been inserted with.

use diesel::expression::ValidGrouping;
use diesel::query_builder::{AstPass, QueryFragment, QueryId};
use diesel::{AppearsOnTable, Column, Expression, QueryResult};

use crate::database::{Backend, Fragment, Placed, QueryText, Sql};
use crate::dialect::Token;

/// The value that `column` has in the row given to
/// [`upsert_and_expire`](crate::IdentityCache::upsert_and_expire), for use in its changes.
///
/// Diesel's own `excluded` works there too, but does not compile for MySQL.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # let mut conn = connect(&Cache::in_memory())?;
/// let row = (products::shop_id.eq(1), products::handle.eq("mug"), products::title.eq("Big mug"));
/// let changes = products::title.eq(identity_cache::excluded(products::title));
/// assert_eq!(Product::upsert_and_expire(&mut conn, row, products::handle, changes)?.title, "Big mug");
/// # Ok(()) }
/// ```
pub fn excluded<C: Column>(column: C) -> Excluded<C> {
    Excluded(column)
}

/// What [`excluded`] returns.
#[derive(Debug, Clone, Copy, QueryId, ValidGrouping)]
pub struct Excluded<C>(C);

impl<C: Column> Expression for Excluded<C> {
    type SqlType = C::SqlType;
}

impl<C: Column> AppearsOnTable<C::Table> for Excluded<C> {}

impl<C: Column, DB: Backend> QueryFragment<DB> for Excluded<C> {
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        pass.push_sql("excluded.");
        pass.push_identifier(C::NAME)
    }
}

fn starts_with_excluded(tokens: &[Placed<'_>]) -> bool {
    matches!(tokens, [word, dot, _, ..] if word.token.is("excluded") && dot.token == Token::Mark(b'.'))
}

pub(super) fn has_excluded<DB: Backend>(assignments: &Fragment<'_, DB>) -> QueryResult<bool> {
    let text = QueryText::of(assignments)?;
    Ok(text.tokens().windows(3).any(starts_with_excluded))
}

/// `assignments`, with each `excluded` replaced by the value that `insert` gives that column. This is for MySQL, whose
/// own upsert is not used because it acts on a conflict in any unique index, and so might update another row.
pub(super) fn with_inserted_values<DB: Backend>(
    assignments: &Fragment<'_, DB>,
    insert: &Fragment<'_, DB>,
) -> QueryResult<Sql<'static, DB>> {
    let changes = QueryText::of(assignments)?;
    let insert = QueryText::of(insert)?;
    let tokens = changes.tokens();
    let insert_tokens = insert.tokens();
    let lists = bracketed_lists(&insert_tokens);
    let mut sql = Sql::read("");
    let mut copied = 0;
    for at in (0..tokens.len()).filter(|at| starts_with_excluded(&tokens[*at..])) {
        let name = tokens[at + 2].token.name(DB::DIALECT).unwrap_or_default();
        let is_named = |item: &Item| insert_tokens[item.start].token.name(DB::DIALECT).as_ref() == Some(&name);
        let value = match &lists[..] {
            [names, values] => names.iter().position(is_named).and_then(|place| values.get(place)),
            _ => None,
        };
        sql.excerpt(&changes.excerpt(&tokens, copied..at));
        match value.filter(|value| value.len() > 1 || !insert_tokens[value.start].token.is("DEFAULT")) {
            Some(value) => sql.push(" (").excerpt(&insert.excerpt(&insert_tokens, value.clone())),
            None => sql.push(" DEFAULT(").name(&name),
        };
        sql.push(") ");
        copied = at + 3;
    }
    sql.excerpt(&changes.excerpt(&tokens, copied..tokens.len())).one_off();
    Ok(sql)
}

/// The places of the tokens of one item of a list.
type Item = std::ops::Range<usize>;

/// The items of each outermost pair of brackets: for an `INSERT`, its columns and then its values.
fn bracketed_lists(tokens: &[Placed<'_>]) -> Vec<Vec<Item>> {
    let mut lists = Vec::new();
    let mut items = Vec::new();
    let mut start = 0;
    for (at, placed) in tokens.iter().enumerate() {
        let closes = placed.depth == 0 && placed.token == Token::Mark(b')');
        if closes || placed.is_comma_at(1) {
            items.push(start..at);
        }
        if closes {
            lists.push(std::mem::take(&mut items));
        }
        if placed.depth == 0 || placed.is_comma_at(1) {
            start = at + 1;
        }
    }
    lists
}
