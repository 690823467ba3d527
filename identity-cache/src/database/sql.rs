//! A statement put together at run time. Names are quoted and values are bound.

use std::any::TypeId;
use std::sync::OnceLock;

use diesel::QueryResult;
use diesel::query_builder::{AstPass, Query, QueryBuilder, QueryFragment, QueryId};

use super::column_types::ExpectedColumns;
use super::{Backend, Excerpt, Fragment};
use crate::dialect::BIND;
use crate::key::{TableName, Value};

/// The most lookups in one query.
pub(crate) const CHUNK: usize = 1000;

/// One piece of an [`Sql`] statement.
enum Part<'a, DB> {
    Text(String),
    Value(Value),
    Among(Vec<i64>),
    Fragment(&'a Fragment<'a, DB>),
}

/// A statement that the library builds from text, bound values and Diesel's fragments.
pub struct Sql<'a, DB> {
    parts: Vec<Part<'a, DB>>,
    /// The SQL varies from call to call, so keeping it prepared would fill the statement cache.
    one_off: bool,
    pub(crate) writes: bool,
    /// The text of a statement that the application wrote, which may do anything.
    pub(crate) foreign_text: Option<&'a str>,
    pub(crate) column_types: &'a [u8],
}

impl<'a, DB: Backend> Sql<'a, DB> {
    pub(crate) fn read(text: &str) -> Self {
        let mut start = String::with_capacity(512);
        start.push_str(text);
        Self { parts: vec![Part::Text(start)], one_off: false, writes: false, foreign_text: None, column_types: &[] }
    }

    pub(crate) fn write(text: &str) -> Self {
        Self { writes: true, ..Self::read(text) }
    }

    pub(crate) fn one_off(&mut self) -> &mut Self {
        self.one_off = true;
        self
    }

    /// The same statement, to be prepared for one use.
    pub(super) fn as_one_off(&self) -> Self {
        Self { one_off: true, ..self.indented(0) }
    }

    /// The same statement with leading spaces, so that a connection prepares it again instead of reusing a cached
    /// statement.
    pub(crate) fn indented(&self, blanks: usize) -> Self {
        let copy = |part: &Part<'a, DB>| match part {
            Part::Text(text) => Part::Text(text.clone()),
            Part::Value(value) => Part::Value(value.clone()),
            Part::Among(numbers) => Part::Among(numbers.clone()),
            Part::Fragment(fragment) => Part::Fragment(*fragment),
        };
        let indent = Part::Text(" ".repeat(blanks));
        Self { parts: [indent].into_iter().chain(self.parts.iter().map(copy)).collect(), ..*self }
    }

    pub(crate) fn push(&mut self, text: &str) -> &mut Self {
        match self.parts.last_mut() {
            Some(Part::Text(last)) => last.push_str(text),
            _ => self.parts.push(Part::Text(text.into())),
        }
        self
    }

    pub(crate) fn name(&mut self, name: &str) -> &mut Self {
        let mark = DB::DIALECT.quotation_mark();
        if name.bytes().any(|byte| mark.as_bytes() == [byte]) {
            return self.push(&DB::DIALECT.quote(name));
        }
        self.push(mark).push(name).push(mark)
    }

    pub(crate) fn names(&mut self, names: &[String]) -> &mut Self {
        self.list(names, ", ", |sql, name| sql.name(name))
    }

    pub(crate) fn table(&mut self, table: &TableName) -> &mut Self {
        if let Some(schema) = &table.schema {
            self.name(schema).push(".");
        }
        self.name(&table.name)
    }

    pub(crate) fn value(&mut self, value: &Value) -> &mut Self {
        if value.is_null() {
            return self.push("NULL");
        }
        self.parts.push(Part::Value(value.clone()));
        self
    }

    /// Completes `column …` to a test for `value`.
    pub(crate) fn equals(&mut self, value: &Value) -> &mut Self {
        self.push(if value.is_null() { " IS " } else { " = " }).value(value)
    }

    /// Completes `column …` to a test for any of `numbers`, of which there is at least one.
    pub(crate) fn among(&mut self, numbers: Vec<i64>) -> &mut Self {
        self.parts.push(Part::Among(numbers));
        self
    }

    pub(crate) fn fragment(&mut self, fragment: &'a Fragment<'a, DB>) -> &mut Self {
        self.parts.push(Part::Fragment(fragment));
        self
    }

    pub(crate) fn excerpt(&mut self, excerpt: &Excerpt) -> &mut Self {
        self.template(&excerpt.sql, &excerpt.binds)
    }

    /// `text`, with one of `values` in the place of each [`BIND`].
    pub(crate) fn template(&mut self, text: &str, values: &[Value]) -> &mut Self {
        let mut pieces = text.split(BIND);
        self.push(pieces.next().unwrap_or_default());
        pieces.zip(values).for_each(|(piece, value)| _ = self.value(value).push(piece));
        self
    }

    pub(crate) fn list<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        between: &str,
        mut each: impl FnMut(&mut Self, T) -> &mut Self,
    ) -> &mut Self {
        for (position, item) in items.into_iter().enumerate() {
            each(self.push(if position > 0 { between } else { "" }), item);
        }
        self
    }

    /// A test that `columns` equal one of `rows`, of which there is at least one.
    pub(crate) fn matching(&mut self, columns: &[String], rows: &[&[Value]]) -> &mut Self {
        if let [row] = rows {
            let pairs = columns.iter().zip(*row);
            return self.list(pairs, " AND ", |sql, (name, value)| sql.name(name).equals(value));
        }
        if let Some(numbers) = integers(rows.iter().copied()) {
            return self.names(columns).among(numbers);
        }
        let (open, close) = DB::DIALECT.row_list();
        self.one_off().push("(").names(columns).push(") IN ").push(open);
        self.list(rows, ", ", |sql, row| sql.push("(").list(*row, ", ", Self::value).push(")"));
        self.push(close)
    }
}

/// The numbers, if each row is one integer.
pub(super) fn integers<'v>(rows: impl Iterator<Item = &'v [Value]>) -> Option<Vec<i64>> {
    rows.map(|row| if let [Value::Int(number)] = row { Some(*number) } else { None }).collect()
}

pub(crate) fn render<DB>(fragment: &dyn QueryFragment<DB>) -> QueryResult<String>
where
    DB: Backend,
{
    let mut builder = DB::QueryBuilder::default();
    fragment.to_sql(&mut builder, &DB::default())?;
    Ok(builder.finish())
}

/// The text of a model's columns on each backend, which Diesel would write anew for each query.
#[derive(Debug, Default)]
pub(crate) struct Rendered([OnceLock<(TypeId, Option<String>)>; 4]);

impl Rendered {
    /// The SQL of `columns`. `None` if they bind values, or if their SQL may vary.
    pub(super) fn text<DB: Backend>(&self, columns: &Fragment<'_, DB>) -> Option<&str> {
        let render_once = || {
            let mut fixed = columns.is_safe_to_cache_prepared(&DB::default()).unwrap_or(false);
            let bound = DB::binds(columns, &mut |_| fixed = false);
            (TypeId::of::<DB>(), render(columns).ok().filter(|_| fixed && bound.is_ok()))
        };
        // Each backend uses the first slot that no other backend has filled.
        let mut places = self.0.iter().map(|place| place.get_or_init(render_once));
        places.find(|(backend, _)| *backend == TypeId::of::<DB>())?.1.as_deref()
    }
}

impl<DB: Backend> QueryFragment<DB> for Sql<'_, DB> {
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        if self.one_off {
            pass.unsafe_to_cache_prepared();
        }
        for part in &self.parts {
            match part {
                Part::Text(text) => pass.push_sql(text),
                Part::Value(value) => DB::bind(value, pass.reborrow())?,
                Part::Among(numbers) => DB::among(numbers, pass.reborrow())?,
                Part::Fragment(fragment) => fragment.walk_ast(pass.reborrow())?,
            }
        }
        Ok(())
    }
}

impl<DB> QueryId for Sql<'_, DB> {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl<DB> Query for Sql<'_, DB> {
    type SqlType = ExpectedColumns;
}
