//! The built-in functions and casts whose results depend only on their arguments, and on the session settings that are
//! part of a cache entry's scope.
//!
//! A name is listed only for the databases that have it built in, since elsewhere it would be the application's own.

#![cfg_attr(not(feature = "queries"), allow(dead_code))]

use super::{ColumnInfo, Dialect, Grammar, Token, tokens};

const EVERYWHERE: &str = "count sum avg min max abs round sign coalesce nullif lower upper length ltrim rtrim trim \
    replace substr substring row_number rank dense_rank percent_rank cume_dist ntile lag lead first_value last_value \
    nth_value";

const POSTGRES: &str = "array array_agg array_append array_cat array_length array_lower array_ndims array_position \
    array_positions array_prepend array_remove array_replace array_to_json array_to_string array_upper ascii bit_and \
    bit_or bool_and bool_or btrim cardinality ceil ceiling char_length concat concat_ws date_part date_trunc \
    daterange decode div encode every exp floor greatest grouping host initcap int4range int8range isempty json_agg \
    json_array_length json_build_array json_build_object json_extract_path json_extract_path_text json_object_agg \
    json_typeof jsonb_agg jsonb_array_length jsonb_build_array jsonb_build_object jsonb_extract_path \
    jsonb_extract_path_text jsonb_object_agg jsonb_set jsonb_strip_nulls jsonb_typeof least left ln log lpad masklen \
    md5 mod mode numrange octet_length percentile_cont percentile_disc plainto_tsquery power repeat reverse right \
    row rpad split_part sqrt starts_with stddev stddev_pop stddev_samp string_agg string_to_array strpos to_char \
    to_json to_jsonb to_tsquery to_tsvector translate trunc ts_rank tsrange tstzrange unnest var_pop var_samp \
    variance websearch_to_tsquery phraseto_tsquery row_to_json ts_headline";

/// `GROUP_CONCAT` and the JSON aggregates are missing, since a session's `group_concat_max_len` cuts them short.
const MYSQL: &str = "ascii bit_and bit_or ceil ceiling char_length concat concat_ws date date_add date_format \
    date_sub datediff day exp field floor greatest hex hour if ifnull instr lcase ucase isnull json_array json_contains \
    json_extract json_length json_object json_unquote least left ln locate log lpad md5 minute mod month pow power \
    repeat reverse right rpad second sqrt stddev stddev_pop stddev_samp substring_index truncate unhex var_pop \
    var_samp variance year";

/// The date functions are missing, since any text that they are given may be 'now'.
const SQLITE: &str = "format group_concat hex ifnull iif instr json json_array json_array_length json_extract \
    json_group_array json_group_object json_object json_patch json_quote json_remove json_set json_type json_valid \
    jsonb jsonb_array jsonb_extract jsonb_object printf total typeof unicode";

/// Those of the lists above that take many rows, or are only used over a window.
const AGGREGATES: &str = "count sum avg min max total group_concat array_agg string_agg bit_and bit_or bool_and bool_or \
    every grouping mode percentile_cont percentile_disc json_agg jsonb_agg json_object_agg jsonb_object_agg \
    json_group_array json_group_object stddev stddev_pop stddev_samp var_pop var_samp variance rank dense_rank \
    percent_rank cume_dist";

/// The functions that follow from their arguments and the clock.
const CLOCK_EVERYWHERE: &str = "current_date current_time current_timestamp date";
const POSTGRES_CLOCK: &str =
    "age clock_timestamp localtime localtimestamp now statement_timestamp transaction_timestamp";
const MYSQL_CLOCK: &str =
    "curdate curtime localtime localtimestamp now sysdate unix_timestamp utc_date utc_time utc_timestamp";
const SQLITE_CLOCK: &str = "datetime julianday strftime time timediff unixepoch";

/// Keywords that may precede an opening parenthesis in a stored function's body without being a function call.
const KEYWORDS: &str = "and case cast else elseif in not or return then until when while";

/// The words that call a function with no brackets, even where a column has the same name.
const WITHOUT_BRACKETS: &str = "current_catalog current_date current_role current_schema current_time \
    current_timestamp current_user localtime localtimestamp session_user system_user user utc_date utc_time \
    utc_timestamp";

/// System columns, which can change without a write, as when the table is vacuumed.
const SYSTEM_COLUMNS: &str = "ctid cmax cmin tableoid xmax xmin oid rowid _rowid_";

const PLAIN_TYPES: &str = "bigint binary blob bool boolean bytea char character cidr dec decimal double float float4 \
    float8 inet int int2 int4 int8 integer interval json jsonb numeric real signed smallint text unsigned uuid \
    varchar tsquery tsvector";

const TIME_TYPES: &str = "date datetime time timestamp timestamptz timetz";

/// What PostgreSQL reads as a time relative to the clock.
const RELATIVE_TIMES: &str = "now today tomorrow yesterday";

pub(crate) fn lists(list: &str, name: &str) -> bool {
    list.split_ascii_whitespace().any(|listed| listed.eq_ignore_ascii_case(name))
}

pub(crate) fn is_immutable(name: &str, grammar: Grammar) -> bool {
    let own = match grammar {
        Grammar::Postgres => POSTGRES,
        Grammar::Mysql => MYSQL,
        Grammar::Sqlite => SQLITE,
    };
    lists(EVERYWHERE, name) || lists(own, name)
}

pub(crate) fn is_aggregate(name: &str) -> bool {
    lists(AGGREGATES, name)
}

pub(crate) fn reads_only_the_clock(name: &str, grammar: Grammar) -> bool {
    let own = match grammar {
        Grammar::Postgres => POSTGRES_CLOCK,
        Grammar::Mysql => MYSQL_CLOCK,
        Grammar::Sqlite => SQLITE_CLOCK,
    };
    lists(CLOCK_EVERYWHERE, name) || lists(own, name)
}

/// Whether the body of a stored function has no query and no variable, and calls only immutable built-in functions.
pub(super) fn is_self_contained(body: &str, dialect: &dyn Dialect) -> bool {
    let tokens = Vec::from_iter(tokens(body, dialect));
    let is_harmless = |(place, token): (usize, &Token<'_>)| match token.name(dialect) {
        Some(name) if tokens.get(place + 1) == Some(&Token::Mark(b'(')) => {
            lists(KEYWORDS, &name) || lists(PLAIN_TYPES, &name) || is_immutable(&name, dialect.grammar())
        }
        Some(name) => !lists("call delete insert next nextval select table update", &name) && !needs_no_brackets(&name),
        None => *token != Token::Mark(b'@'),
    };
    !body.contains("/*!") && !body.contains("/*M!") && tokens.iter().enumerate().all(is_harmless)
}

pub(crate) fn needs_no_brackets(word: &str) -> bool {
    lists(WITHOUT_BRACKETS, word)
}

pub(crate) fn is_system_column(name: &str) -> bool {
    lists(SYSTEM_COLUMNS, name)
}

/// Sets `mutable_function` on each column whose value depends on a function that is not known to be immutable. Each
/// column is paired with its expression if it is a virtual column, or else with an empty string.
pub(super) fn find_mutable(columns: &mut [(ColumnInfo, &str)], dialect: &dyn Dialect) {
    // One such column can be computed from another, so each round follows one more step.
    while let Some((at, function)) = columns.iter().enumerate().find_map(|(at, (column, expression))| {
        let tokens: Vec<_> = tokens(expression, dialect).filter(|_| column.mutable_function.is_none()).collect();
        let calls =
            tokens.windows(2).filter(|pair| pair[1] == Token::Mark(b'(')).filter_map(|pair| pair[0].name(dialect));
        let is_mutable = |name: &String| !lists("and cast in not or", name) && !is_immutable(name, dialect.grammar());
        let of_column = |name: String| {
            columns.iter().find(|(other, _)| dialect.same_column(&other.name, &name))?.0.mutable_function.clone()
        };
        let by_other_column = || tokens.iter().filter_map(|token| token.name(dialect)).find_map(of_column);
        Some((at, calls.into_iter().find(is_mutable).or_else(by_other_column)?))
    }) {
        columns[at].0.mutable_function = Some(function);
    }
}

/// The kind of type that a value is cast to.
pub(crate) enum TypeKind {
    Plain,
    /// A date or a time. Casting a text such as `'today'` to it reads the clock.
    Time,
    /// Casting to it may read the catalog, or call the application's code.
    Other,
}

pub(crate) fn kind_of_type(written: &str) -> TypeKind {
    match written.split([' ', '(', '[']).next().filter(|_| !written.contains('.')) {
        Some(name) if lists(PLAIN_TYPES, name) => TypeKind::Plain,
        Some(name) if lists(TIME_TYPES, name) => TypeKind::Time,
        _ => TypeKind::Other,
    }
}

pub(crate) fn may_be_relative_time(text: &str) -> bool {
    text.split(|c: char| !c.is_ascii_alphabetic()).any(|word| lists(RELATIVE_TIMES, word))
}
