//! Reading one stretch of a long list, in time that does not depend on the list's length.

use diesel::QueryResult;

use super::statement::{Statements, column};
use super::{AnyRow, Backend, Column, Pick, Selection, Sink, Sql, Wire, query_values};
use crate::key::{Value, Values};

/// Where a stretch of a list begins.
pub(crate) enum Start {
    Offset(usize),
    /// After the row that has these values in the columns of the list's order and then of its primary key.
    After(Values),
}

/// A stretch of a list.
pub(crate) struct Window {
    pub(crate) start: Start,
    pub(crate) limit: usize,
}

impl Selection {
    /// Whether a list can be read in stretches. One with a limit of its own is short, and is read whole.
    pub(crate) fn has_windows<DB: Backend>(&self) -> QueryResult<bool> {
        Ok(self.limit.is_none() && !Statements::of::<DB>(self)?.base.needs_a_query_for_each_lookup())
    }

    pub(crate) async fn count<DB: Backend>(&self, wire: &mut dyn Wire<DB>, lookup: &[Value]) -> QueryResult<usize> {
        let statements = Statements::of::<DB>(self)?;
        let mut sql = statements.select(&Pick::columns(&[]));
        statements.rows_of(sql.push("count(*)"), lookup);
        let count = query_values(wire, &sql).await?.iter().flatten().find_map(Value::as_int);
        count.and_then(|count| count.try_into().ok()).ok_or(diesel::NotFound)
    }

    /// Hands `sink` what `pick` selects of each row in `window`.
    pub(crate) async fn run_window<DB: Backend>(
        &self,
        wire: &mut dyn Wire<DB>,
        pick: &Pick<'_, DB>,
        lookup: &[Value],
        window: &Window,
        sink: &mut Sink<'_, DB>,
    ) -> QueryResult<()> {
        let statements = Statements::of::<DB>(self)?;
        let mut sql = statements.select(pick);
        statements.rows_of(&mut sql, lookup);
        if let Start::After(values) = &window.start {
            follows(sql.push(" AND "), &self.sort_keys(), values);
        }
        // Half of the largest integer, since the databases add the two.
        let number = |number: usize| Value::Int(i64::try_from(number).unwrap_or(i64::MAX).min(i64::MAX / 2));
        statements.group_and_order(&mut sql).push(" LIMIT ").value(&number(window.limit));
        if let Start::Offset(offset @ 1..) = window.start {
            sql.push(" OFFSET ").value(&number(offset));
        }
        wire.query(&sql, sink).await
    }

    /// Where the list goes on after the row with the primary key `id`. `None` if that row is not in it.
    pub(crate) async fn start_after<DB: Backend>(
        &self,
        wire: &mut dyn Wire<DB>,
        lookup: &[Value],
        id: &[Value],
    ) -> QueryResult<Option<Start>> {
        let statements = Statements::of::<DB>(self)?;
        let columns: Vec<Column> = self.sort_keys().into_iter().map(|(by, _)| by.clone()).collect();
        let mut sql = statements.select(&Pick::columns(&columns));
        statements.rows_of(&mut sql, lookup).push(" AND ");
        sql.list(self.tie_break.iter().zip(id), " AND ", |sql, (key, value)| column(sql, key).equals(value));
        let mut found = None;
        let mut is_comparable = statements.base.order.is_empty();
        let mut sink = |row: &AnyRow<'_, DB>| {
            is_comparable &= (0..row.len()).filter_map(|at| row.raw(at)).all(DB::compares_as_it_sorts);
            found = Some(row.values(0..row.len()));
            Ok(())
        };
        wire.query(&sql, &mut sink).await?;
        match found {
            Some(values) if !is_comparable => self.offset_after(wire, lookup, &values[self.order.len()..]).await,
            found => Ok(found.map(Start::After)),
        }
    }

    /// For an order that no comparison can stand for, it reads all the list's ids.
    async fn offset_after<DB: Backend>(
        &self,
        wire: &mut dyn Wire<DB>,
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
        self.run(wire, &Pick::columns(&self.tie_break), &[lookup], &mut sink).await?;
        Ok(start)
    }

    /// The columns that order a list, each with whether it descends.
    fn sort_keys(&self) -> Vec<(&Column, bool)> {
        let declared = self.order.iter().map(|(by, descending)| (by, *descending));
        declared.chain(self.tie_break.iter().map(|key| (key, false))).collect()
    }
}

/// A test that a row sorts after the one that has `values`. For two columns it is `a >= 1 AND (a > 1 OR b > 2)`,
/// whose first part lets an index find the start.
fn follows<DB: Backend>(sql: &mut Sql<'_, DB>, keys: &[(&Column, bool)], values: &[Value]) {
    let ([key, later_keys @ ..], [value, later_values @ ..]) = (keys, values) else { return };
    if later_keys.is_empty() {
        return sorts_after(sql, *key, value, false);
    }
    sorts_after(sql, *key, value, true);
    sorts_after(sql.push(" AND ("), *key, value, false);
    follows(sql.push(" OR "), later_keys, later_values);
    sql.push(")");
}

fn sorts_after<DB: Backend>(sql: &mut Sql<'_, DB>, (by, descending): (&Column, bool), value: &Value, or_equal: bool) {
    let null_is_last = DB::DIALECT.sorts_null_last() != descending;
    match (value.is_null(), null_is_last, or_equal) {
        (true, true, true) => column(sql, by).push(" IS NULL"),
        (true, true, false) => sql.push("FALSE"),
        (true, false, true) => sql.push("TRUE"),
        (true, false, false) => column(sql, by).push(" IS NOT NULL"),
        (false, ..) => {
            column(sql.push("("), by).push(if descending { " <" } else { " >" });
            sql.push(if or_equal { "= " } else { " " }).value(value);
            if null_is_last && by.is_nullable {
                column(sql.push(" OR "), by).push(" IS NULL");
            }
            sql.push(")")
        }
    };
}
