//! Answering many lookups with one query.
//!
//! Only the database knows its collations, so it says which row answers which lookup: the lookups
//! are joined in as a table, and each row comes back with its lookup's number.

use diesel::QueryResult;
use smallvec::SmallVec;

use super::sql::{CHUNK, Rendered};
use super::statement::{Statements, Tag, column};
use super::{AllAnswers, AnyRow, Backend, Fragment, Sql, SqlExecutor, query_values};
use crate::dialect::RowLock;
use crate::key::{TableName, Value, Values};

/// A column, with the table that it is of.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Column {
    pub(crate) table: TableName,
    pub(crate) name: String,
    pub(crate) is_nullable: bool,
}

/// A table that a selection is joined to, and the columns that join them.
#[derive(Debug)]
pub(crate) struct Join {
    pub(crate) table: TableName,
    /// As [`Selection::base`], for the join model.
    pub(crate) base: Option<&'static AllAnswers>,
    pub(crate) on: Vec<(Column, Column)>,
}

/// A piece of an expression: SQL text, or a column that is still to be quoted.
#[derive(Debug)]
pub(crate) enum Piece {
    Sql(String),
    Column(Column),
}

/// Which rows answer a lookup, and in what order.
#[derive(Debug)]
pub struct Selection {
    pub(crate) table: TableName,
    /// Set if the model's `base_query` may do more than select from its table.
    pub(crate) base: Option<&'static AllAnswers>,
    /// Also select the rows that the base query's `WHERE` clause excludes.
    pub(crate) ignores_base_condition: bool,
    pub(crate) join: Option<Join>,
    pub(crate) by: Vec<Column>,
    /// The columns of `by` that are compared in lower case, on both sides.
    pub(crate) lowered: Vec<Column>,
    pub(crate) filter: Vec<Piece>,
    /// The `ORDER BY` columns, each with `true` for descending. The base query's order comes next, and then
    /// `tie_break`.
    pub(crate) order: Vec<(Column, bool)>,
    /// The primary key, which makes the order total. Empty where the order does not matter.
    pub(crate) tie_break: Vec<Column>,
    /// The most rows for each lookup.
    pub(crate) limit: Option<usize>,
}

/// What to select of each row.
pub(crate) struct Pick<'a, DB> {
    /// A model's `Selectable` columns, with the cache of their rendered SQL.
    pub(crate) model: Option<(&'a Fragment<'a, DB>, &'a Rendered)>,
    /// The columns that follow it.
    pub(crate) columns: &'a [Column],
}

impl<'a, DB: Backend> Pick<'a, DB> {
    pub(crate) fn columns(columns: &'a [Column]) -> Self {
        Self { model: None, columns }
    }

    pub(super) fn write(&self, sql: &mut Sql<'a, DB>) {
        if let Some((selection, rendered)) = self.model {
            match rendered.text(selection) {
                Some(text) => sql.push(text),
                None => sql.fragment(selection),
            };
            sql.push(if self.columns.is_empty() { "" } else { ", " });
        }
        sql.list(self.columns, ", ", column);
    }
}

impl Selection {
    /// The rows of `table` whose columns `by` have a lookup's values, in any order.
    pub(crate) fn new(table: TableName, by: Vec<Column>) -> Self {
        Self {
            table,
            base: None,
            ignores_base_condition: false,
            join: None,
            by,
            lowered: Vec::new(),
            filter: Vec::new(),
            order: Vec::new(),
            tie_break: Vec::new(),
            limit: None,
        }
    }

    /// Passes `sink` the `pick` columns of each row, with the index in `lookups` of the lookup that the row matches.
    pub(crate) fn run<'a, DB: Backend>(
        &'a self,
        executor: &'a mut dyn SqlExecutor<DB>,
        pick: &'a Pick<'_, DB>,
        lookups: &'a [&[Value]],
        sink: &'a mut crate::precompiled::LookupSink<'_, DB>,
    ) -> crate::io_mode::BoxFuture<'a, QueryResult<()>> {
        DB::select(self, executor, pick, lookups, sink)
    }

    pub(crate) async fn run_in_chunks<DB: Backend>(
        &self,
        executor: &mut dyn SqlExecutor<DB>,
        pick: &Pick<'_, DB>,
        lookups: &[&[Value]],
        sink: &mut (dyn FnMut(usize, &AnyRow<'_, DB>) -> QueryResult<()> + Send),
    ) -> QueryResult<()> {
        let statements = Statements::of::<DB>(self)?;
        let at_once = statements.lookups_at_once();
        for (nth, chunk) in lookups.chunks(at_once).enumerate() {
            let (sql, tag) = statements.lookups(pick, chunk);
            // The limit is enforced here too: a base query's own LIMIT replaces ours, and duplicate rows in a join
            // table can exceed it.
            let mut room = self.limit.map(|limit| vec![limit; chunk.len()]);
            let mut take_room = move |place: &usize| {
                room.as_mut().is_none_or(|room| room[*place].checked_sub(1).map(|left| room[*place] = left).is_some())
            };
            let mut route = |row: &AnyRow<'_, DB>| {
                let number = || row.value(row.len().saturating_sub(1)).as_int();
                let places = match &tag {
                    Tag::OnlyOne => Some([0].into()),
                    Tag::Integer(places) => number().and_then(|number| places.get(&number).cloned()),
                    Tag::Number => number()
                        .and_then(|number| usize::try_from(number).ok())
                        .filter(|place| *place < chunk.len())
                        .map(|place| [place].into()),
                };
                let places: SmallVec<[usize; 1]> = places.ok_or_else(|| {
                    let why = "a key column does not hold the type that its `table!` declares";
                    diesel::result::Error::DeserializationError(why.into())
                })?;
                let picked = row.first(row.len().saturating_sub(usize::from(!matches!(tag, Tag::OnlyOne))));
                places.into_iter().filter(&mut take_room).try_for_each(|place| sink(nth * at_once + place, &picked))
            };
            executor.query(&sql, &mut route).await?;
        }
        Ok(())
    }
}

/// The `take` columns of the rows whose `by` columns equal one of `wanted`.
pub(crate) async fn rows_where<DB: Backend>(
    executor: &mut dyn SqlExecutor<DB>,
    table: &TableName,
    take: &[String],
    by: &[String],
    wanted: &[&[Value]],
    lock: RowLock,
) -> QueryResult<Vec<Values>> {
    let mut rows = Vec::new();
    for chunk in wanted.chunks(CHUNK) {
        let mut sql = Sql::read("SELECT ");
        sql.names(take).push(" FROM ").table(table).push(" WHERE ").matching(by, chunk);
        sql.push(DB::DIALECT.lock_clause(lock));
        rows.extend(query_values(executor, &sql).await?);
    }
    Ok(rows)
}
