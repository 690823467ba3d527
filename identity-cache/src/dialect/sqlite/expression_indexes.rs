//! Finding the existing row that a new row conflicts with in a unique index on expressions. `REPLACE` deletes that row
//! without firing a trigger.
//!
//! `PRAGMA recursive_triggers` would make the delete triggers fire, but only on connections that set it, and it changes
//! how the application's own triggers run.

use super::Sqlite;
use super::triggers::partial_test;
use crate::dialect::catalog::UniqueIndex;
use crate::dialect::{ColumnInfo, Syntax, Token, located_tokens, tokens};

/// A test that the row in scope conflicts with `NEW`. `None` if the index's statement cannot be reused.
pub(super) fn conflict(index: &UniqueIndex, table_columns: &[ColumnInfo]) -> Option<String> {
    let expressions = expressions(&index.sql).filter(|found| found.len() == index.parts.len())?;
    let partial = if index.partial { partial_test(&index.sql)? } else { "1" };
    // Only the columns that the index uses are named, so that the others can still be dropped.
    let texts = expressions.iter().copied().chain([partial]);
    let names: Vec<_> = texts.flat_map(|text| tokens(text, &Sqlite)).filter_map(|token| token.name(&Sqlite)).collect();
    let used = table_columns.iter().map(|column| &column.name);
    let used = used.filter(|column| names.iter().any(|name| name.eq_ignore_ascii_case(column)));
    let new_row: String = used.map(|column| format!(", NEW.{0} AS {0}", Sqlite.quote(column))).collect();
    let equal = |(expression, (_, collation)): (&&str, &(String, String))| {
        let of_new = format!("(SELECT CASE WHEN {partial} THEN {expression} END FROM (SELECT 1{new_row}))");
        format!("({expression}) COLLATE {} = {of_new}", Sqlite.quote(collation))
    };
    let tests: Vec<_> = expressions.iter().zip(&index.parts).map(equal).collect();
    Some(format!("({partial}) AND {}", tests.join(" AND ")))
}

/// The parts between the brackets of a `CREATE INDEX`, without their `ASC` or `DESC`.
fn expressions(create_index: &str) -> Option<Vec<&str>> {
    let mut found = Vec::new();
    let mut part: Option<std::ops::Range<usize>> = None;
    let mut depth = 0;
    for (token, place) in
        located_tokens(create_index, &Sqlite).skip_while(|(token, _)| *token != Token::Mark(b'(')).skip(1)
    {
        match token {
            Token::Mark(end @ (b',' | b')')) if depth == 0 => {
                found.push(create_index.get(part.take()?)?);
                if end == b')' {
                    return Some(found);
                }
            }
            _ if depth == 0 && (token.is("ASC") || token.is("DESC")) => {}
            _ => {
                depth += i32::from(token == Token::Mark(b'(')) - i32::from(token == Token::Mark(b')'));
                part.get_or_insert(place.clone()).end = place.end;
            }
        }
    }
    None
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_index_is_split_into_its_expressions() {
        let sql = "CREATE UNIQUE INDEX \"a(\" ON t (substr(a, 1, 2) DESC, -- b,\n b || ',)' COLLATE NOCASE) WHERE (c)";
        assert_eq!(super::expressions(sql), Some(vec!["substr(a, 1, 2)", "b || ',)' COLLATE NOCASE"]));
    }
}
