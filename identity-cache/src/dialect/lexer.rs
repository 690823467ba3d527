//! Just enough of SQL's lexical rules to tell words from strings and comments.

use std::ops::Range;

use super::{Dialect, LexicalRules};

/// One token of SQL text.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Token<'a> {
    Word(&'a str),
    /// The inside of a quoted name, with its quotes still doubled.
    Name(&'a str),
    Bind,
    Literal,
    Mark(u8),
}

impl Token<'_> {
    pub(crate) fn is(&self, keyword: &str) -> bool {
        matches!(self, Self::Word(word) if word.eq_ignore_ascii_case(keyword))
    }

    pub(crate) fn is_any(&self, keywords: &[&str]) -> bool {
        keywords.iter().any(|keyword| self.is(keyword))
    }

    pub(crate) fn name(&self, dialect: &dyn Dialect) -> Option<String> {
        let mark = dialect.quotation_mark();
        match self {
            Self::Word(word) => Some((*word).into()),
            Self::Name(name) => Some(name.replace(&mark.repeat(2), mark)),
            _ => None,
        }
    }
}

pub(crate) fn tokens<'a>(sql: &'a str, dialect: &dyn Dialect) -> impl Iterator<Item = Token<'a>> + use<'a> {
    located_tokens(sql, dialect).map(|(token, _)| token)
}

/// The tokens of `sql`, each with the bytes that it takes up.
pub(crate) fn located_tokens<'a>(
    sql: &'a str,
    dialect: &dyn Dialect,
) -> impl Iterator<Item = (Token<'a>, Range<usize>)> + use<'a> {
    let rules = dialect.lexical_rules();
    let mut end = 0;
    std::iter::from_fn(move || {
        loop {
            let start = end;
            let (token, length) = first(sql.get(start..)?, rules)?;
            end += length;
            if let Some(token) = token {
                return Some((token, start..end));
            }
        }
    })
}

/// The first token, if it is not blank or a comment, and its length.
fn first(sql: &str, rules: LexicalRules) -> Option<(Option<Token<'_>>, usize)> {
    let bytes = sql.as_bytes();
    let LexicalRules { backslash_escapes, dollar_syntax, nested_comments, mysql_comments, bracketed_names } = rules;
    let wordy = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | 0x80..);
    let run = |from: usize, test: &dyn Fn(&u8) -> bool| from + bytes[from..].iter().take_while(|b| test(b)).count();
    let past = |from: usize, end: &str| sql[from..].find(end).map_or(sql.len(), |at| from + at + end.len());
    Some(match bytes {
        [] => return None,
        [blank, ..] if blank.is_ascii_whitespace() => (None, 1),
        [b'-', b'-', next, ..] if mysql_comments && !next.is_ascii_whitespace() => (Some(Token::Mark(b'-')), 1),
        [b'-', b'-', ..] => (None, past(2, "\n")),
        [b'#', ..] if mysql_comments => (None, past(1, "\n")),
        // MySQL executes the contents of such a comment, so it is not skipped.
        [b'/', b'*', b'!', ..] | [b'/', b'*', b'M', b'!', ..] if mysql_comments => {
            (Some(Token::Literal), past(2, "*/"))
        }
        [b'/', b'*', ..] if nested_comments => (None, nested_comment(bytes)),
        [b'/', b'*', ..] => (None, past(2, "*/")),
        [b'e' | b'E', b'\'', ..] if dollar_syntax => (Some(Token::Literal), 1 + quoted(&bytes[1..], true)),
        [b'\'', ..] => (Some(Token::Literal), quoted(bytes, backslash_escapes)),
        [quote @ (b'"' | b'`'), ..] => {
            let length = quoted(bytes, backslash_escapes && *quote == b'"');
            (Some(Token::Name(sql.get(1..length - 1).unwrap_or_default())), length)
        }
        [b'[', ..] if bracketed_names => {
            let length = past(1, "]");
            (Some(Token::Name(sql.get(1..length - 1).unwrap_or_default())), length)
        }
        [b'?', ..] if !dollar_syntax => (Some(Token::Bind), 1),
        [b'$', b'0'..=b'9', ..] if dollar_syntax => (Some(Token::Bind), run(1, &u8::is_ascii_digit)),
        [b'$', ..] if dollar_syntax && bytes.get(run(1, &wordy)) == Some(&b'$') => {
            let tag = &sql[..=run(1, &wordy)];
            (Some(Token::Literal), past(tag.len(), tag))
        }
        [start, ..] if wordy(start) => {
            let length = run(0, &|byte| wordy(byte) || *byte == b'$');
            (Some(Token::Word(&sql[..length])), length)
        }
        [mark, ..] => (Some(Token::Mark(*mark)), 1),
    })
}

fn quoted(bytes: &[u8], backslashes: bool) -> usize {
    let mut at = 1;
    while let Some(byte) = bytes.get(at) {
        let escaped = (backslashes && *byte == b'\\') || (*byte == bytes[0] && bytes.get(at + 1) == Some(byte));
        if !escaped && *byte == bytes[0] {
            return at + 1;
        }
        at += if escaped { 2 } else { 1 };
    }
    bytes.len()
}

fn nested_comment(bytes: &[u8]) -> usize {
    let mut depth = 0;
    let mut at = 0;
    while let Some(pair) = bytes.get(at..at + 2) {
        match pair {
            b"/*" => (depth, at) = (depth + 1, at + 2),
            b"*/" if depth == 1 => return at + 2,
            b"*/" => (depth, at) = (depth - 1, at + 2),
            _ => at += 1,
        }
    }
    bytes.len()
}
