//! Reading one window (a page) of a long list, in time that does not depend on the list's length.

use diesel::QueryResult;

use super::statement::{Statements, column};
use super::{AnyRow, Backend, Column, Pick, Selection, Sink, Sql, SqlExecutor, query_values};
use crate::key::{Value, Values};

/// Where a window begins.
pub(crate) enum Start {
    Offset(usize),
    /// After the row that has these values in the columns of the list's order and then of its primary key.
    After(Values),
    /// After the row with this primary key, whose sort values a subquery looks up. The window is empty if that row is
    /// not in the list. Only for a list where [`supports_after_id`](Selection::supports_after_id) is true.
    AfterId(Values),
}

/// A range of consecutive rows of a list.
pub(crate) struct Window {
    pub(crate) start: Start,
    pub(crate) limit: usize,
}

impl Selection {
    /// Whether the list can be read in windows. One with a limit of its own is short, and is read whole.
    pub(crate) fn has_windows<DB: Backend>(&self) -> QueryResult<bool> {
        Ok(self.limit.is_none() && !Statements::of::<DB>(self)?.base.needs_a_query_for_each_lookup())
    }

    pub(crate) async fn count<DB: Backend>(
        &self,
        executor: &mut dyn SqlExecutor<DB>,
        lookup: &[Value],
    ) -> QueryResult<usize> {
        let statements = Statements::of::<DB>(self)?;
        let mut sql = statements.select(&Pick::columns(&[]));
        statements.rows_of(sql.push("count(*)"), lookup);
        let count = query_values(executor, &sql).await?.iter().flatten().find_map(Value::as_int);
        count.and_then(|count| count.try_into().ok()).ok_or(diesel::NotFound)
    }

    /// Hands `sink` what `pick` selects of each row in `window`.
    pub(crate) async fn run_window<DB: Backend>(
        &self,
        executor: &mut dyn SqlExecutor<DB>,
        pick: &Pick<'_, DB>,
        lookup: &[Value],
        window: &Window,
        sink: &mut Sink<'_, DB>,
    ) -> QueryResult<()> {
        let statements = Statements::of::<DB>(self)?;
        let mut sql = statements.select(pick);
        statements.rows_of(&mut sql, lookup);
        let keys = self.sort_keys();
        match &window.start {
            Start::Offset(_) => {}
            Start::After(values) => follows(sql.push(" AND "), &keys, &mut |sql, at, or_equal| {
                sorts_after(sql, keys[at], values.get(at).unwrap_or(&Value::Null), or_equal);
            }),
            Start::AfterId(id) => follows(sql.push(" AND "), &keys, &mut |sql, at, or_equal| {
                column(comparison(sql, keys[at], or_equal).push("(SELECT "), keys[at].0);
                self.row_of(statements.rows_of(sql, lookup), id).push(")");
            }),
        }
        // Capped at half of the largest integer, since the databases add the limit to the offset.
        let number = |number: usize| Value::Int(i64::try_from(number).unwrap_or(i64::MAX).min(i64::MAX / 2));
        statements.group_and_order(&mut sql).push(" LIMIT ");
        // PostgreSQL plans a query again on each run if its limit is a bound value. But each literal limit makes
        // another prepared statement, so only small limits are written as literals.
        match window.limit {
            usual @ ..=100 => sql.push(&usual.to_string()),
            other => sql.value(&number(other)),
        };
        if let Start::Offset(offset @ 1..) = window.start {
            sql.push(" OFFSET ").value(&number(offset));
        }
        executor.query(&sql, sink).await
    }

    /// Whether `Start::AfterId` can be used: `<` and `>` against any one row's sort columns find exactly the rows that
    /// follow it.
    pub(crate) fn supports_after_id<DB: Backend>(&self) -> bool {
        let is_plain = self.base.is_none() && self.join.is_none();
        is_plain && DB::ALWAYS_COMPARES_AS_IT_SORTS && self.sort_keys().iter().all(|(by, _)| !by.is_nullable)
    }

    /// Narrows a test to the row with the primary key `id`.
    fn row_of<'q, 'a, DB: Backend>(&self, sql: &'q mut Sql<'a, DB>, id: &[Value]) -> &'q mut Sql<'a, DB> {
        sql.list(self.tie_break.iter().zip(id), "", |sql, (key, value)| column(sql.push(" AND "), key).equals(value))
    }

    /// Where the list goes on after the row with the primary key `id`. `None` if that row is not in it.
    pub(crate) async fn start_after<DB: Backend>(
        &self,
        executor: &mut dyn SqlExecutor<DB>,
        lookup: &[Value],
        id: &[Value],
    ) -> QueryResult<Option<Start>> {
        let statements = Statements::of::<DB>(self)?;
        let columns: Vec<Column> = self.sort_keys().into_iter().map(|(by, _)| by.clone()).collect();
        let mut sql = statements.select(&Pick::columns(&columns));
        self.row_of(statements.rows_of(&mut sql, lookup), id);
        let mut found = None;
        let mut is_comparable = statements.base.order.is_empty();
        let mut sink = |row: &AnyRow<'_, DB>| {
            is_comparable &= (0..row.len()).filter_map(|at| row.raw(at)).all(DB::compares_as_it_sorts);
            found = Some(row.values(0..row.len()));
            Ok(())
        };
        executor.query(&sql, &mut sink).await?;
        match found {
            Some(values) if !is_comparable => self.offset_after(executor, lookup, &values[self.order.len()..]).await,
            found => Ok(found.map(Start::After)),
        }
    }

    /// Finds the offset after the row `id` by reading all the list's ids. It is the fallback for an order that `<` and
    /// `>` cannot express.
    async fn offset_after<DB: Backend>(
        &self,
        executor: &mut dyn SqlExecutor<DB>,
        lookup: &[Value],
        id: &[Value],
    ) -> QueryResult<Option<Start>> {
        let mut seen = 0;
        let mut start = None;
        let mut sink = |_, row: &AnyRow<'_, DB>| {
            seen += 1;
            if start.is_none() && *row.values(0..row.len()) == *id {
                start = Some(Start::Offset(seen));
            }
            Ok(())
        };
        self.run(executor, &Pick::columns(&self.tie_break), &[lookup], &mut sink).await?;
        Ok(start)
    }

    /// The columns that order a list, each with whether it descends.
    fn sort_keys(&self) -> Vec<(&Column, bool)> {
        let declared = self.order.iter().map(|(by, descending)| (by, *descending));
        declared.chain(self.tie_break.iter().map(|key| (key, false))).collect()
    }
}

/// Writes the condition that a row sorts after the starting row in the sort key with the given index. If the flag is
/// set, being equal in that key also passes.
type SortsAfter<'f, 'a, DB> = dyn FnMut(&mut Sql<'a, DB>, usize, bool) + 'f;

/// A test that a row sorts after another. For two keys it is `a >= 1 AND (a > 1 OR b > 2)`, whose first part
/// lets an index find the start.
fn follows<'a, DB: Backend>(sql: &mut Sql<'a, DB>, keys: &[(&Column, bool)], sorts_after: &mut SortsAfter<'_, 'a, DB>) {
    let Some(last) = keys.len().checked_sub(1) else { return };
    for at in 0..last {
        sorts_after(sql, at, true);
        sorts_after(sql.push(" AND ("), at, false);
        sql.push(" OR ");
    }
    sorts_after(sql, last, false);
    sql.push(&")".repeat(last));
}

/// `a > `, or whichever comparison the key's direction asks for.
fn comparison<'q, 'a, DB: Backend>(
    sql: &'q mut Sql<'a, DB>,
    (by, descending): (&Column, bool),
    or_equal: bool,
) -> &'q mut Sql<'a, DB> {
    column(sql, by).push(if descending { " <" } else { " >" }).push(if or_equal { "= " } else { " " })
}

fn sorts_after<DB: Backend>(sql: &mut Sql<'_, DB>, (by, descending): (&Column, bool), value: &Value, or_equal: bool) {
    let null_is_last = DB::DIALECT.sorts_null_last() != descending;
    match (value.is_null(), null_is_last, or_equal) {
        (true, true, true) => column(sql, by).push(" IS NULL"),
        (true, true, false) => sql.push("FALSE"),
        (true, false, true) => sql.push("TRUE"),
        (true, false, false) => column(sql, by).push(" IS NOT NULL"),
        (false, ..) => {
            comparison(sql.push("("), (by, descending), or_equal).value(value);
            if null_is_last && by.is_nullable {
                column(sql.push(" OR "), by).push(" IS NULL");
            }
            sql.push(")")
        }
    };
}
