//! Inserting rows, with one statement for each chunk of them.

use diesel::QueryResult;
use diesel::internal::derives::multiconnection::AstPassHelper;
use diesel::query_builder::{AstPass, QueryFragment};

use super::inserted_value::{InsertedValue, inserted};
use super::writer::{Keep, Writer};
use crate::database::{
    AnyRow, Backend, CHUNK, Column, Excerpt, Fragment, Pick, QueryText, Sql, SqlExecutor, query_values,
};
use crate::dialect::Token;
use crate::error::Result;
use crate::key::{Value, Values};

/// SQLite and the async driver of PostgreSQL allow about 32,000 bound values in a statement.
const MOST_BINDS: usize = 30_000;
/// Well under the packet that a MySQL server accepts by default.
const MOST_BYTES: usize = 1 << 20;

/// Diesel's `INSERT` of one row, taken apart so that its values can be appended to another row's `INSERT`.
struct RowInsert<'a, DB> {
    whole: &'a Fragment<'a, DB>,
    /// `INSERT INTO t (a, b) VALUES`, or `None` if the row needs a statement of its own.
    start: Option<String>,
    /// `(?, DEFAULT)`
    values: Excerpt,
    /// The values that the row gives to the primary key's columns. Empty if the database has `RETURNING`.
    key: Vec<InsertedValue>,
}

impl<'a, DB: Backend> RowInsert<'a, DB> {
    fn of(whole: &'a Fragment<'a, DB>, primary_key: &[String]) -> QueryResult<Self> {
        let text = QueryText::of(whole)?;
        let tokens = text.tokens();
        let keyword =
            tokens.windows(2).position(|pair| pair[0].token.is("VALUES") && pair[1].token == Token::Mark(b'('));
        // A row with a subquery gets its own statement, since the subquery would not see rows that the same statement
        // inserts.
        let keyword = keyword.filter(|_| !tokens.iter().any(|placed| placed.token.is("SELECT")));
        Ok(Self {
            whole,
            start: keyword.map(|at| text.sql[..tokens[at].bytes.end].into()),
            values: text.excerpt(&tokens, keyword.map_or(0..0, |at| at + 1..tokens.len())),
            key: if DB::DIALECT.has_returning() { Vec::new() } else { inserted(whole, primary_key)? },
        })
    }

    /// Whether this row can join the statement that starts with `first`. MySQL's `AUTO_INCREMENT` ids are predictable
    /// only if all the rows of a statement leave the same key columns to be generated.
    fn can_follow(&self, first: &Self) -> bool {
        let alike = |(one, other): (&InsertedValue, &InsertedValue)| {
            one == other || !(one.is_generated() || other.is_generated())
        };
        self.start.is_some() && self.start == first.start && self.key.iter().zip(&first.key).all(alike)
    }
}

/// Writes only the row's list of values. They are bound by the statement that Diesel built, so their types are exactly
/// Diesel's.
impl<DB: Backend> QueryFragment<DB> for RowInsert<'_, DB> {
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        if pass.bind_collector().is_some() || pass.debug_binds().is_some() {
            return self.whole.walk_ast(pass);
        }
        self.values.write_text(pass)
    }
}

/// How many of `rows`, from the first, go into one statement.
fn chunk_length<DB: Backend>(rows: &[RowInsert<'_, DB>]) -> usize {
    let mut binds = 0;
    let mut bytes = 0;
    let fits = |row: &&RowInsert<'_, DB>| {
        binds += row.values.bind_count();
        bytes += row.values.size();
        row.can_follow(&rows[0]) && binds <= MOST_BINDS && bytes <= MOST_BYTES
    };
    rows.iter().take(CHUNK).take_while(fits).count().max(1)
}

impl<DB: Backend> Writer<'_, '_, DB> {
    /// Inserts the rows in the order given, reads them back with `selection`, and hands each to `keep`. They may be
    /// read back in another order, so this returns the index in `inserts` of each row, in the order handed over.
    pub(super) async fn insert(
        &mut self,
        inserts: &[&Fragment<'_, DB>],
        selection: &Fragment<'_, DB>,
        keep: &mut Keep<'_, DB>,
    ) -> Result<Vec<usize>> {
        let mut rows = Vec::with_capacity(inserts.len());
        for insert in inserts {
            rows.push(RowInsert::of(*insert, &self.schema.primary_key)?);
        }
        let mut keys = Vec::new();
        let mut rest = &rows[..];
        while !rest.is_empty() {
            let (chunk, later) = rest.split_at(chunk_length(rest));
            keys.extend(self.insert_chunk(chunk).await?);
            rest = later;
        }
        self.read_inserted(&keys, selection, keep).await
    }

    /// Returns the primary keys of the rows.
    async fn insert_chunk(&mut self, chunk: &[RowInsert<'_, DB>]) -> Result<Vec<Values>> {
        let mut sql = Sql::write("");
        sql.fragment(chunk[0].whole);
        for row in &chunk[1..] {
            sql.one_off().push(", ").fragment(row);
        }
        if DB::DIALECT.has_returning() {
            return Ok(query_values(self.conn, sql.push(" RETURNING ").names(&self.schema.primary_key)).await?);
        }
        let mut numbering = None;
        if chunk[0].key.iter().any(InsertedValue::is_generated) {
            // Reset the last id first. Otherwise a table with no AUTO_INCREMENT would report the id of an earlier
            // insert.
            query_values(self.conn, &Sql::read("SELECT LAST_INSERT_ID(0)")).await?;
            self.conn.execute(&sql).await?;
            let found =
                query_values(self.conn, &Sql::read("SELECT LAST_INSERT_ID(), @@auto_increment_increment")).await?;
            numbering = found.first().and_then(|row| Numbering::of(row));
        } else {
            self.conn.execute(&sql).await?;
        }
        let key = |(nth, row): (usize, &RowInsert<'_, DB>)| {
            let mut id = numbering.map(|numbering| numbering.id(nth));
            let part = |given: &InsertedValue| match given {
                _ if given.is_generated() && id.is_some() => id.take(),
                InsertedValue::Value(value) => Some(value.clone()),
                InsertedValue::Default | InsertedValue::Expression => None,
            };
            row.key.iter().map(part).collect::<Option<Values>>()
        };
        chunk.iter().enumerate().map(key).collect::<Option<_>>().ok_or_else(|| self.unknown_key())
    }

    /// Reads the rows back, so that changes made by the application's triggers are seen too.
    async fn read_inserted(
        &mut self,
        keys: &[Values],
        selection: &Fragment<'_, DB>,
        keep: &mut Keep<'_, DB>,
    ) -> Result<Vec<usize>> {
        let schema = self.schema;
        let column = |name: &String| Column { table: schema.table.clone(), name: name.clone(), is_nullable: true };
        let columns: Vec<_> = self.layout.columns.iter().map(column).collect();
        let mut places = Vec::new();
        let mut rows = Vec::new();
        let mut is_read = vec![false; keys.len()];
        let mut sink = |place: usize, row: &AnyRow<'_, DB>| {
            if std::mem::replace(&mut is_read[place], true) {
                return Ok(());
            }
            let width = row.len().saturating_sub(columns.len());
            places.push(place);
            rows.push(row.values(width..row.len()));
            keep(&row.first(width), 0)
        };
        let pick = Pick { model: Some((selection, &schema.columns)), columns: &columns };
        let lookups = self.keys(keys);
        schema.written.run(self.conn, &pick, &lookups, &mut sink).await?;
        if rows.len() != keys.len() {
            return Err(self.unknown_key());
        }
        self.record(&[], &rows);
        Ok(places)
    }
}

/// The `AUTO_INCREMENT` ids that MySQL gave the rows of one statement. They are evenly spaced, because MySQL reserves
/// them together when it knows the number of rows.
#[derive(Clone, Copy)]
struct Numbering {
    first: i128,
    step: i128,
}

impl Numbering {
    fn of(row: &[Value]) -> Option<Self> {
        let number = |value: &Value| match value {
            Value::Decimal(digits) => digits.parse::<u64>().ok().map(i128::from),
            other => other.as_int().map(i128::from),
        };
        let [first, step] = row else { return None };
        Some(Self { first: number(first).filter(|first| *first != 0)?, step: number(step)? })
    }

    fn id(self, nth: usize) -> Value {
        let id = self.first + self.step * nth as i128;
        id.try_into().map_or_else(|_| Value::Decimal(id.to_string()), Value::Int)
    }
}
