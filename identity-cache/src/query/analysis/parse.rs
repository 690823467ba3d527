//! From SQL to a syntax tree, in which every bound value is numbered.

use sqlparser::ast::{Ident, Query, Statement};
use sqlparser::dialect::{Dialect, MySqlDialect, PostgreSqlDialect, SQLiteDialect};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, Tokenizer, Whitespace};

use super::Refusal;
use crate::dialect::{BIND, Grammar};

/// The most levels of brackets, operators and subqueries. Diesel adds two for each `filter`.
pub(super) const DEEPEST: usize = 128;

pub(super) fn parse(sql: &str, grammar: Grammar) -> Result<Box<Query>, Refusal> {
    let Statement::Query(query) = statement(sql, grammar)? else { return Err(Refusal::NotAQuery) };
    Ok(query)
}

/// The query of a view, and the names that its `CREATE VIEW` gives to the columns.
pub(super) fn parse_view(sql: &str, grammar: Grammar) -> Result<(Box<Query>, Vec<Ident>), Refusal> {
    match statement(sql, grammar)? {
        Statement::Query(query) => Ok((query, Vec::new())),
        Statement::CreateView(view) => Ok((view.query, view.columns.into_iter().map(|column| column.name).collect())),
        _ => Err(Refusal::NotAQuery),
    }
}

fn statement(sql: &str, grammar: Grammar) -> Result<Statement, Refusal> {
    let dialect: &dyn Dialect = match grammar {
        Grammar::Postgres => &PostgreSqlDialect {},
        Grammar::Mysql => &MySqlDialect {},
        Grammar::Sqlite => &SQLiteDialect {},
    };
    if sql.contains('\\') && grammar != Grammar::Sqlite {
        return Err(Refusal::DependsOnMode("a backslash"));
    }
    if sql.contains(BIND) {
        return Err(Refusal::NotAQuery);
    }
    // MySQL executes the contents of these comments.
    if grammar == Grammar::Mysql && (sql.contains("/*!") || sql.contains("/*M!")) {
        return Err(Refusal::Unsupported("a comment"));
    }
    let mut tokens = Tokenizer::new(dialect, sql).tokenize().map_err(|_| Refusal::NotAQuery)?;
    let mut highest = 0;
    for token in &mut tokens {
        check(token, grammar)?;
        if let Token::Placeholder(name) = token {
            let number = number_of(name, highest, grammar).ok_or(Refusal::Variable)?;
            highest = highest.max(number);
            *name = format!("${number}");
        }
    }
    let parsed = Parser::new(dialect).with_recursion_limit(DEEPEST).with_tokens(tokens).parse_statements();
    match parsed.map(<[Statement; 1]>::try_from) {
        Ok(Ok([statement])) => Ok(statement),
        Err(ParserError::RecursionLimitExceeded) => Err(Refusal::TooDeep),
        _ => Err(Refusal::NotAQuery),
    }
}

/// Refuses the tokens that the parser and the server might take differently.
fn check(token: &Token, grammar: Grammar) -> Result<(), Refusal> {
    match (token, grammar) {
        (Token::StringConcat, Grammar::Mysql) => Err(Refusal::DependsOnMode("`||`")),
        (Token::DoubleQuotedString(_), _) => Err(Refusal::DependsOnMode("a text in double quotes")),
        (Token::AtSign | Token::AtAt, Grammar::Mysql | Grammar::Sqlite) | (Token::Colon, Grammar::Sqlite) => {
            Err(Refusal::Variable)
        }
        (Token::Word(word), _) if word.quote_style.is_none() && word.value.starts_with(['@', '$']) => {
            Err(Refusal::Variable)
        }
        // The parser and the servers disagree on whether a carriage return ends a single-line comment.
        (Token::Whitespace(Whitespace::SingleLineComment { comment, .. }), _) if comment.trim_end().contains('\r') => {
            Err(Refusal::Unsupported("a comment"))
        }
        _ => Ok(()),
    }
}

/// Which bound value a placeholder stands for, counted from one.
fn number_of(placeholder: &str, highest: u16, grammar: Grammar) -> Option<u16> {
    match (placeholder.split_at_checked(1)?, grammar) {
        (("?", ""), Grammar::Mysql | Grammar::Sqlite) => highest.checked_add(1),
        (("?", digits), Grammar::Sqlite) | (("$", digits), Grammar::Postgres) => digits.parse().ok(),
        _ => None,
    }
}
