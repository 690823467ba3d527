//! Answering many lookups with one query.
//!
//! Only the database knows its collations, so it says which row answers which lookup: the lookups
//! are joined in as a table, and each row comes back with its lookup's number.

use std::collections::HashMap;

use diesel::QueryResult;
use smallvec::SmallVec;

use super::sql::{CHUNK, Rendered, integers};
use super::{AnyRow, Backend, Fragment, Sql, Wire, query_values};
use crate::dialect::RowLock;
use crate::key::{TableName, Value, Values};

const LOOKUPS: &str = "identity_cache_lookups";

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Column {
    pub(crate) table: TableName,
    pub(crate) name: String,
}

#[derive(Debug)]
pub(crate) struct Join {
    pub(crate) table: TableName,
    pub(crate) on: Vec<(Column, Column)>,
}

#[derive(Debug)]
pub(crate) enum Piece {
    Sql(String),
    Column(Column),
}

/// Which rows answer a lookup, and in what order.
#[derive(Debug)]
pub struct Selection {
    pub(crate) table: TableName,
    pub(crate) join: Option<Join>,
    pub(crate) by: Vec<Column>,
    pub(crate) filter: Vec<Piece>,
    /// Each with whether it descends. It ends in the primary key, so the order is total.
    pub(crate) order: Vec<(Column, bool)>,
    pub(crate) limit: Option<usize>,
}

/// What to select of each row.
pub(crate) struct Pick<'a, DB> {
    /// A model's own selection, with where its text is kept.
    pub(crate) model: Option<(&'a Fragment<'a, DB>, &'a Rendered)>,
    /// The columns that follow it.
    pub(crate) columns: &'a [Column],
}

impl<'a, DB: Backend> Pick<'a, DB> {
    pub(crate) fn columns(columns: &'a [Column]) -> Self {
        Self { model: None, columns }
    }

    fn write(&self, sql: &mut Sql<'a, DB>) {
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

/// How a row's last column names its lookups.
enum Tag {
    OnlyOne,
    /// Equality of integers is no matter of collation, so the column itself will do.
    Integer(HashMap<i64, SmallVec<[usize; 1]>>),
    Number,
}

impl Selection {
    /// Hands `sink` what `pick` selects of each row, with the place of the lookup that the row answers.
    pub(crate) async fn run<DB: Backend>(
        &self,
        wire: &mut dyn Wire<DB>,
        pick: &Pick<'_, DB>,
        lookups: &[&[Value]],
        sink: &mut (dyn FnMut(usize, &AnyRow<'_, DB>) -> QueryResult<()> + Send),
    ) -> QueryResult<()> {
        for (nth, chunk) in lookups.chunks(CHUNK).enumerate() {
            let (sql, tag) = self.sql(pick, chunk);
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
                places.into_iter().try_for_each(|place| sink(nth * CHUNK + place, &picked))
            };
            wire.query(&sql, &mut route).await?;
        }
        Ok(())
    }

    fn sql<'a, DB: Backend>(&self, pick: &Pick<'a, DB>, lookups: &[&[Value]]) -> (Sql<'a, DB>, Tag) {
        let mut sql = Sql::read("SELECT ");
        pick.write(&mut sql);
        let tag = if let [only] = lookups {
            self.from(sql.push(" FROM ")).push(" WHERE ").push(if only.is_empty() { "TRUE" } else { "" });
            sql.list(self.by.iter().zip(*only), " AND ", |sql, (by, value)| column(sql, by).equals(value));
            Tag::OnlyOne
        } else if let Some(numbers) = integers(lookups.iter().copied()) {
            let mut places: HashMap<_, SmallVec<_>> = HashMap::with_capacity(numbers.len());
            numbers.iter().enumerate().for_each(|(at, number)| places.entry(*number).or_default().push(at));
            self.from(column(sql.push(", "), &self.by[0]).push(" FROM "));
            column(sql.push(" WHERE "), &self.by[0]).among(numbers);
            Tag::Integer(places)
        } else {
            sql.one_off().push(&format!(", {LOOKUPS}.column1 FROM ("));
            self.lookup_table(&mut sql, lookups);
            self.from(sql.push(&format!(") AS {LOOKUPS} CROSS JOIN "))).push(" WHERE ");
            sql.list(self.by.iter().enumerate(), " AND ", |sql, (at, by)| answers(sql, by, at, lookups));
            Tag::Number
        };
        if !self.filter.is_empty() {
            sql.push(" AND (").list(&self.filter, " ", |sql, piece| match piece {
                Piece::Sql(text) => sql.push(text),
                Piece::Column(name) => column(sql, name),
            });
            sql.push(")");
        }
        sql.push(if self.order.is_empty() { "" } else { " ORDER BY " });
        sql.list(&self.order, ", ", |sql, (by, down)| column(sql, by).push(if *down { " DESC" } else { "" }));
        if let Some(limit) = self.limit {
            sql.push(&format!(" LIMIT {limit}"));
        }
        (sql, tag)
    }

    fn from<'s, 'a, DB: Backend>(&self, sql: &'s mut Sql<'a, DB>) -> &'s mut Sql<'a, DB> {
        let Some(join) = &self.join else { return sql.table(&self.table) };
        sql.table(&join.table).push(" JOIN ").table(&self.table).push(" ON ");
        sql.list(&join.on, " AND ", |sql, (one, other)| column(column(sql, one).push(" = "), other))
    }

    fn lookup_table<DB: Backend>(&self, sql: &mut Sql<'_, DB>, lookups: &[&[Value]]) {
        let (open, close, between) = if !DB::DIALECT.joins_values() {
            // An empty first part lends the columns' collations to the values.
            sql.push("SELECT 0 AS column1");
            for (at, by) in self.by.iter().enumerate() {
                column(sql.push(", "), by).push(&format!(" AS column{}", at + 2));
            }
            sql.push(" FROM ").table(&self.by[0].table).push(" WHERE FALSE");
            (" UNION ALL SELECT ", "", "")
        } else {
            sql.push("VALUES ");
            ("(", ")", ", ")
        };
        sql.list(lookups.iter().enumerate(), between, |sql, (number, values)| {
            sql.push(&format!("{open}{number}, ")).list(*values, ", ", Sql::value).push(close)
        });
    }
}

fn column<'s, 'a, DB: Backend>(sql: &'s mut Sql<'a, DB>, column: &Column) -> &'s mut Sql<'a, DB> {
    sql.table(&column.table).push(".").name(&column.name)
}

/// The test of one column. It allows for NULL only where it must, as that can cost the index.
fn answers<'s, 'a, DB: Backend>(
    sql: &'s mut Sql<'a, DB>,
    by: &Column,
    at: usize,
    lookups: &[&[Value]],
) -> &'s mut Sql<'a, DB> {
    let wanted = format!("{LOOKUPS}.column{}", at + 2);
    match lookups.iter().filter(|values| values[at].is_null()).count() {
        0 => column(sql, by).push(&format!(" = {wanted}")),
        all if all == lookups.len() => column(sql, by).push(" IS NULL"),
        _ => {
            column(sql.push("("), by).push(&format!(" = {wanted} OR ("));
            column(sql, by).push(&format!(" IS NULL AND {wanted} IS NULL))"))
        }
    }
}

/// The `take` columns of the rows whose `by` columns equal one of `wanted`.
pub(crate) async fn rows_where<DB: Backend>(
    wire: &mut dyn Wire<DB>,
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
        rows.extend(query_values(wire, &sql).await?);
    }
    Ok(rows)
}
