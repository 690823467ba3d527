//! Whether an SQL expression depends on nothing but the row that it is worked out for.
//!
//! Only such an expression may be cached, since only a write to that row expires it. Whatever is not
//! listed here is taken to read another table, the clock or the session.

use crate::database::{Placed, QueryText};
use crate::dialect::Token;
use crate::key::TableName;

#[rustfmt::skip]
const KEYWORDS: &[&str] = &[
    "all", "and", "any", "array", "as", "asc", "between", "case", "desc", "distinct", "div", "else", "end", "escape",
    "false", "first", "from", "ilike", "in", "is", "last", "like", "mod", "not", "null", "nulls", "or", "similar",
    "then", "to", "true", "when", "xor",
    // The types of casts. A cast of text to a time could read the clock.
    "bigint", "binary", "blob", "bool", "boolean", "bytea", "char", "decimal", "double", "float", "float4", "float8",
    "int", "int2", "int4", "int8", "integer", "json", "jsonb", "numeric", "precision", "real", "signed", "smallint",
    "text", "unsigned", "uuid", "varchar",
];

#[rustfmt::skip]
const FUNCTIONS: &[&str] = &[
    "abs", "array_length", "array_to_string", "btrim", "cardinality", "cast", "ceil", "ceiling", "char_length",
    "character_length", "coalesce", "concat", "concat_ws", "encode", "floor", "greatest", "hex", "if", "ifnull", "iif",
    "instr", "json_array_length", "json_extract", "json_unquote", "jsonb_array_length", "least", "left", "length",
    "lower", "lpad", "ltrim", "md5", "nlevel", "nullif", "octet_length", "replace", "reverse", "right", "round",
    "rpad", "rtrim", "sign", "split_part", "substr", "substring", "trim", "upper",
];

#[rustfmt::skip]
const NILADIC_FUNCTIONS: &[&str] = &[
    "current_date", "current_role", "current_time", "current_timestamp", "current_user", "localtime", "localtimestamp",
    "session_user", "user", "utc_date", "utc_time", "utc_timestamp",
];

/// PostgreSQL reads these strings as times.
const MOMENTS: [&str; 4] = ["now", "today", "tomorrow", "yesterday"];

/// The table whose rows an expression may read.
pub(super) struct OwnRow<'a> {
    pub(super) table: &'a TableName,
    pub(super) columns: &'a [String],
}

impl OwnRow<'_> {
    /// The columns that `tokens` of `text` read. The error says what else they may read, with no value in it.
    pub(super) fn columns_in(&self, text: &QueryText, mut tokens: &[Placed<'_>]) -> Result<Vec<String>, String> {
        let mut columns = Vec::new();
        while let [first, rest @ ..] = tokens {
            let next = rest.first().map(|placed| placed.token);
            match first.token {
                Token::Word(word) if word.starts_with(|c: char| c.is_ascii_digit()) => {}
                Token::Word(_) | Token::Name(_) => {
                    let (path, after) = path_at(text, tokens);
                    let is_call = after.first().is_some_and(|placed| placed.token == Token::Mark(b'('));
                    columns.extend(self.judge_name(first.token, path, is_call)?);
                    tokens = after;
                    continue;
                }
                Token::Mark(b'@') if matches!(next, Some(Token::Word(_) | Token::Name(_) | Token::Literal)) => {
                    return Err("may read a variable".into());
                }
                Token::Literal => {
                    let literal = text.sql[first.bytes.clone()].to_ascii_lowercase();
                    let mut words = literal.split(|c: char| !c.is_ascii_alphabetic());
                    if literal.starts_with("/*") || words.any(|word| MOMENTS.contains(&word)) {
                        return Err("may read the clock".into());
                    }
                }
                Token::Bind | Token::Mark(_) => {}
            }
            tokens = rest;
        }
        Ok(columns)
    }

    /// The column that `path` names, or `None` for a harmless word of SQL.
    fn judge_name(&self, first: Token<'_>, mut path: Vec<String>, is_call: bool) -> Result<Option<String>, String> {
        let name = path.pop().unwrap_or_default();
        let own_column = self.columns.iter().find(|column| column.eq_ignore_ascii_case(&name));
        match (path.is_empty(), is_call, own_column) {
            (false, false, _) if self.is_table(&path) => Ok(Some(own_column.cloned().unwrap_or(name))),
            (false, false, _) => Err(format!("reads `{}`", path.join("."))),
            // Without its quotes, a column called `user` or `localtime` is the function of that name.
            (true, false, Some(column)) if !first.is_any(NILADIC_FUNCTIONS) => Ok(Some(column.clone())),
            (true, ..) if first.is_any(KEYWORDS) || (is_call && first.is_any(FUNCTIONS)) => Ok(None),
            _ if first.is("SELECT") => Err("has a subquery".into()),
            _ => Err(format!("uses `{name}`, which may read more than the row")),
        }
    }

    pub(super) fn is_table(&self, path: &[String]) -> bool {
        match path {
            [name] => *name == self.table.name,
            [schema, name] => *name == self.table.name && self.table.schema.as_ref() == Some(schema),
            _ => false,
        }
    }

    /// The column that `tokens` name, if that is all they do.
    pub(super) fn only_column(&self, text: &QueryText, tokens: &[Placed<'_>]) -> Option<String> {
        let (mut path, rest) = path_at(text, tokens);
        path.pop().filter(|_| rest.is_empty() && self.is_table(&path))
    }
}

/// The names of `a.b.c` at the start of `tokens`, and what follows them.
pub(super) fn path_at<'t, 'a>(text: &QueryText, mut tokens: &'t [Placed<'a>]) -> (Vec<String>, &'t [Placed<'a>]) {
    let mut path = Vec::new();
    while let [first, rest @ ..] = tokens
        && let Some(name) = first.token.name(text.dialect)
    {
        path.push(name);
        match rest {
            [dot, more @ ..] if dot.token == Token::Mark(b'.') => tokens = more,
            _ => return (path, rest),
        }
    }
    (path, tokens)
}
