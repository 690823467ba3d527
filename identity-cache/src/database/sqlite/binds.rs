//! Finding the values that a query binds.
//!
//! Diesel 2.4 exposes the bound values. Diesel 2.3 does not, so there they are read back by selecting them on an
//! in-memory database. A crate cannot test the version of its dependency, so the names that 2.3 lacks have fallback
//! definitions here. Diesel's own take precedence when they exist.

use diesel::QueryResult;
use diesel::connection::LoadConnection;
use diesel::query_builder::{AstPass, CollectedQuery, MoveableBindCollector, Query, QueryFragment, QueryId};
use diesel::sql_types::Untyped;
use diesel::sqlite::{Sqlite, SqliteType};

use super::raw::with_scratch;
use crate::database::visit;
use crate::key::Value;

/// A statement that selects more values than this is not kept prepared.
const MOST_PREPARED_VALUES: usize = 32;

type Collector<'a> = <Sqlite as diesel::backend::Backend>::BindCollector<'a>;

#[allow(dead_code, reason = "it stands in for Diesel 2.4's")]
enum SqliteBindValueRef<'a> {
    BorrowedString(&'a str),
    String(Box<str>),
    BorrowedBinary(&'a [u8]),
    Binary(Box<[u8]>),
    I32(i32),
    I64(i64),
    F64(f64),
    Null,
}

#[allow(dead_code, reason = "it stands in for a method of Diesel 2.4")]
trait HiddenBinds {
    fn binds(&self) -> impl Iterator<Item = (&SqliteBindValueRef<'_>, SqliteType)> {
        std::iter::empty()
    }
}

impl HiddenBinds for Collector<'_> {}

pub(super) fn collect<'a>(fragment: &'a dyn QueryFragment<Sqlite>) -> QueryResult<Collector<'a>> {
    let mut collected = Collector::default();
    fragment.collect_binds(&mut collected, &mut (), &Sqlite)?;
    Ok(collected)
}

pub(super) fn visit_values(fragment: &dyn QueryFragment<Sqlite>, each: &mut dyn FnMut(Value)) -> QueryResult<()> {
    #[allow(unused_imports, reason = "Diesel 2.3 has no `SqliteBindValueRef`")]
    use diesel::sqlite::*;

    let collected = collect(fragment)?;
    if collected.binds().next().is_none() {
        return select_values(&collected, each);
    }
    for (bind, _) in collected.binds() {
        each(match bind {
            SqliteBindValueRef::BorrowedString(text) => Value::LooseText((*text).into()),
            SqliteBindValueRef::String(text) => Value::LooseText(text.to_string()),
            SqliteBindValueRef::BorrowedBinary(bytes) => Value::Bytes(bytes.to_vec()),
            SqliteBindValueRef::Binary(bytes) => Value::Bytes(bytes.to_vec()),
            SqliteBindValueRef::I32(number) => Value::Int((*number).into()),
            SqliteBindValueRef::I64(number) => Value::Int(*number),
            SqliteBindValueRef::F64(number) => Value::real(*number),
            SqliteBindValueRef::Null => Value::Null,
        });
    }
    Ok(())
}

fn select_values(collected: &Collector<'_>, each: &mut dyn FnMut(Value)) -> QueryResult<()> {
    let data = collected.moveable();
    let mut listed = Vec::new();
    Collector::push_debug_binds(&data, &mut listed);
    let count = listed.len();
    if count == 0 {
        return Ok(());
    }
    let query = SelectValues { count, binds: CollectedQuery::new(String::new(), count <= MOST_PREPARED_VALUES, data) };
    let mut values = Vec::with_capacity(count);
    with_scratch(|connection| {
        connection.load(&query)?.try_for_each(|row| {
            visit(&row?, &mut |row| {
                values.extend(row.values(0..1));
                Ok(())
            })
        })
    })?;
    values.into_iter().for_each(each);
    Ok(())
}

/// `VALUES (?), (?), …`
struct SelectValues<B> {
    count: usize,
    binds: B,
}

impl<B: QueryFragment<Sqlite>> QueryFragment<Sqlite> for SelectValues<B> {
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, Sqlite>) -> QueryResult<()> {
        (0..self.count).for_each(|position| pass.push_sql(if position == 0 { "VALUES (?)" } else { ",(?)" }));
        self.binds.walk_ast(pass)
    }
}

impl<B> QueryId for SelectValues<B> {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl<B> Query for SelectValues<B> {
    type SqlType = Untyped;
}
