//! The SQL of a [`Selection`].

use std::collections::HashMap;

use diesel::QueryResult;
use smallvec::SmallVec;

use super::base_query::BaseQuery;
use super::sql::{CHUNK, integers};
use super::{Backend, Column, Pick, Piece, Selection, Sql};
use crate::key::{TableName, Value};

const LOOKUPS: &str = "identity_cache_lookups";

/// Each lookup with a limit is one part of a `UNION`, and SQLite allows 500.
const MOST_LIMITED_LOOKUPS: usize = 250;

/// How the last column of a result row identifies the lookups that the row matches.
pub(super) enum Tag {
    /// There is one lookup, and no such column.
    OnlyOne,
    /// The last column is the integer key itself, since integers compare without a collation. The map gives the indexes
    /// of the lookups for each key.
    Integer(HashMap<i64, SmallVec<[usize; 1]>>),
    Number,
}

/// Writes the statements of one run of a selection.
pub(super) struct Statements<'s> {
    pub(super) selection: &'s Selection,
    pub(super) base: BaseQuery,
    /// The join model's base query. Only its `FROM` and `WHERE` clauses are used.
    join_base: BaseQuery,
    is_reusable: bool,
}

impl<'s> Statements<'s> {
    pub(super) fn of<DB: Backend>(selection: &'s Selection) -> QueryResult<Self> {
        let (mut base, is_reusable) = BaseQuery::of::<DB>(selection.base)?;
        let (join_base, join_is_reusable) = BaseQuery::of::<DB>(selection.join.as_ref().and_then(|join| join.base))?;
        if selection.ignores_base_condition {
            base.condition = Default::default();
        }
        Ok(Self { selection, base, join_base, is_reusable: is_reusable && join_is_reusable })
    }

    pub(super) fn lookups_at_once(&self) -> usize {
        match (self.base.needs_a_query_for_each_lookup(), self.selection.limit) {
            (true, _) => 1,
            (false, Some(_)) => MOST_LIMITED_LOOKUPS,
            (false, None) => CHUNK,
        }
    }

    /// The query for the rows of all of `lookups`.
    pub(super) fn lookups<'a, DB: Backend>(&self, pick: &Pick<'a, DB>, lookups: &[&[Value]]) -> (Sql<'a, DB>, Tag) {
        let by = &self.selection.by;
        let mut sql = self.select(pick);
        let tag = if let [only] = lookups {
            self.rows_of(&mut sql, only);
            Tag::OnlyOne
        } else if let Some(limit) = self.selection.limit {
            sql.one_off().push(&format!(", {LOOKUPS}.column1 FROM ("));
            let keys = self.first_rows(&mut sql, lookups, limit);
            self.tables(sql.push(&format!(") AS {LOOKUPS} CROSS JOIN "))).push(" WHERE ");
            self.conditions(sql.list(keys.into_iter().enumerate(), " AND ", |sql, (at, key)| {
                column(sql, key).push(&format!(" = {LOOKUPS}.column{}", at + 2))
            }));
            Tag::Number
        } else if let Some(numbers) = integers(lookups.iter().copied()) {
            let mut places: HashMap<_, SmallVec<_>> = HashMap::with_capacity(numbers.len());
            numbers.iter().enumerate().for_each(|(at, number)| places.entry(*number).or_default().push(at));
            self.tables(column(sql.push(", "), &by[0]).push(" FROM "));
            self.conditions(column(sql.push(" WHERE "), &by[0]).among(numbers));
            Tag::Integer(places)
        } else {
            sql.one_off().push(&format!(", {LOOKUPS}.column1 FROM ("));
            self.lookup_table(&mut sql, lookups);
            self.tables(sql.push(&format!(") AS {LOOKUPS} CROSS JOIN "))).push(" WHERE ");
            self.conditions(sql.list(0..by.len(), " AND ", |sql, at| self.answers(sql, at, lookups)));
            Tag::Number
        };
        self.group_and_order(&mut sql);
        if !self.base.tail.is_empty() {
            sql.push(" ").excerpt(&self.base.tail);
        } else if let (Some(limit), Tag::OnlyOne) = (self.selection.limit, &tag) {
            sql.push(&format!(" LIMIT {limit}"));
        }
        (sql, tag)
    }

    pub(super) fn select<'a, DB: Backend>(&self, pick: &Pick<'a, DB>) -> Sql<'a, DB> {
        let mut sql = Sql::read("SELECT ");
        if !self.is_reusable {
            sql.one_off();
        }
        if !self.base.distinct.is_empty() {
            sql.excerpt(&self.base.distinct).push(" ");
        }
        pick.write(&mut sql);
        sql
    }

    /// `FROM … WHERE …` for the rows of one lookup.
    pub(super) fn rows_of<'q, 'a, DB: Backend>(
        &self,
        sql: &'q mut Sql<'a, DB>,
        lookup: &[Value],
    ) -> &'q mut Sql<'a, DB> {
        self.tables(sql.push(" FROM ")).push(" WHERE ").push(if lookup.is_empty() { "TRUE" } else { "" });
        sql.list(self.selection.by.iter().zip(lookup), " AND ", |sql, (by, value)| {
            match self.selection.lowered.contains(by) && !value.is_null() {
                true => column(sql.push("lower("), by).push(") = lower(").value(value).push(")"),
                false => column(sql, by).equals(value),
            }
        });
        self.conditions(sql)
    }

    fn tables<'q, 'a, DB: Backend>(&self, sql: &'q mut Sql<'a, DB>) -> &'q mut Sql<'a, DB> {
        let source = |sql: &mut Sql<'a, DB>, table: &TableName, base: &BaseQuery| match base.from.is_empty() {
            true => _ = sql.table(table),
            false => _ = sql.excerpt(&base.from),
        };
        let Some(join) = &self.selection.join else {
            source(sql, &self.selection.table, &self.base);
            return sql;
        };
        source(sql, &join.table, &self.join_base);
        source(sql.push(" JOIN "), &self.selection.table, &self.base);
        sql.push(" ON ").list(&join.on, " AND ", |sql, (one, other)| column(column(sql, one).push(" = "), other))
    }

    /// Appends the selection's filter and the base queries' conditions, each after an `AND`.
    fn conditions<'q, 'a, DB: Backend>(&self, sql: &'q mut Sql<'a, DB>) -> &'q mut Sql<'a, DB> {
        if !self.selection.filter.is_empty() {
            sql.push(" AND (").list(&self.selection.filter, " ", |sql, piece| match piece {
                Piece::Sql(text) => sql.push(text),
                Piece::Column(name) => column(sql, name),
            });
            sql.push(")");
        }
        for base in [&self.base, &self.join_base].into_iter().filter(|base| !base.condition.is_empty()) {
            sql.push(" AND (").excerpt(&base.condition).push(")");
        }
        sql
    }

    pub(super) fn group_and_order<'q, 'a, DB: Backend>(&self, sql: &'q mut Sql<'a, DB>) -> &'q mut Sql<'a, DB> {
        if !self.base.grouping.is_empty() {
            sql.push(" ").excerpt(&self.base.grouping);
        }
        let mut separator = " ORDER BY ";
        let mut next = || std::mem::replace(&mut separator, ", ");
        // `DISTINCT` allows only some orders, and under `DISTINCT ON` the order decides which rows there are.
        let is_ours_to_order = self.base.distinct.is_empty();
        for (by, descending) in self.selection.order.iter().filter(|_| is_ours_to_order) {
            column(sql.push(next()), by).push(if *descending { " DESC" } else { "" });
        }
        if !self.base.order.is_empty() {
            sql.push(next()).excerpt(&self.base.order);
        }
        for by in self.selection.tie_break.iter().filter(|_| is_ours_to_order) {
            column(sql.push(next()), by);
        }
        sql
    }

    /// Writes a derived table that identifies the first `limit` rows of each lookup: the lookup's number, then the
    /// row's key columns. Returns those key columns. The full rows are joined to this table, since a `UNION` of them
    /// would lose their order and could change their types.
    fn first_rows<DB: Backend>(&self, sql: &mut Sql<'_, DB>, lookups: &[&[Value]], limit: usize) -> Vec<&Column> {
        let of_join_model = self.selection.by.iter().filter(|_| self.selection.join.is_some());
        let keys: Vec<_> = self.selection.tie_break.iter().chain(of_join_model).collect();
        sql.list(lookups.iter().enumerate(), " UNION ALL ", |sql, (number, lookup)| {
            sql.push(&format!("SELECT DISTINCT * FROM (SELECT {number} AS column1"));
            for (at, key) in keys.iter().enumerate() {
                column(sql.push(", "), key).push(&format!(" AS column{}", at + 2));
            }
            self.group_and_order(self.rows_of(sql, lookup)).push(&format!(" LIMIT {limit}) AS first_rows"))
        });
        keys
    }

    /// The lookups as a table: each one's number, then its values.
    fn lookup_table<DB: Backend>(&self, sql: &mut Sql<'_, DB>, lookups: &[&[Value]]) {
        let (open, close, between) = if !DB::DIALECT.joins_values() {
            // The first `SELECT` of the `UNION` has no rows. It makes the values take the collations of the real
            // columns.
            sql.push("SELECT 0 AS column1");
            for (at, by) in self.selection.by.iter().enumerate() {
                column(sql.push(", "), by).push(&format!(" AS column{}", at + 2));
            }
            sql.push(" FROM ").table(&self.selection.by[0].table).push(" WHERE FALSE");
            (" UNION ALL SELECT ", "", "")
        } else {
            sql.push("VALUES ");
            ("(", ")", ", ")
        };
        sql.list(lookups.iter().enumerate(), between, |sql, (number, values)| {
            sql.push(&format!("{open}{number}, ")).list(*values, ", ", Sql::value).push(close)
        });
    }

    /// Writes the condition that compares one column with the table of lookups. It tests for NULL only if a lookup has
    /// one, since that can keep the database from using an index.
    fn answers<'q, 'a, DB: Backend>(
        &self,
        sql: &'q mut Sql<'a, DB>,
        at: usize,
        lookups: &[&[Value]],
    ) -> &'q mut Sql<'a, DB> {
        let by = &self.selection.by[at];
        let wanted = format!("{LOOKUPS}.column{}", at + 2);
        let equals = |sql: &mut Sql<'a, DB>| match self.selection.lowered.contains(by) {
            true => _ = column(sql.push("lower("), by).push(&format!(") = lower({wanted})")),
            false => _ = column(sql, by).push(&format!(" = {wanted}")),
        };
        match lookups.iter().filter(|values| values[at].is_null()).count() {
            0 => {
                equals(sql);
                sql
            }
            all if all == lookups.len() => column(sql, by).push(" IS NULL"),
            _ => {
                equals(sql.push("("));
                column(sql.push(" OR ("), by).push(&format!(" IS NULL AND {wanted} IS NULL))"))
            }
        }
    }
}

pub(super) fn column<'q, 'a, DB: Backend>(sql: &'q mut Sql<'a, DB>, column: &Column) -> &'q mut Sql<'a, DB> {
    sql.table(&column.table).push(".").name(&column.name)
}
