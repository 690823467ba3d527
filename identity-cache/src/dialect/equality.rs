//! Which SQL equality tests can be mapped to a single cache key.
//!
//! A value is *folded* (normalized) to make its key. A query with `column = value` may depend on that one key only if
//! every value that the database considers equal folds to the same key. That fails once the database converts between
//! types: on MySQL, `1 = '1st'`.

use crate::key::{PgType, Value};

const PG_BYTES: u32 = 17;
const PG_NUMERIC: u32 = 1700;
const PG_PADDED_TEXT: u32 = 1042;
const PG_FIRST_CUSTOM: u32 = 16384;

/// A kind of column within which equal values fold to the same key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Equality {
    /// Integers and decimals. Floats are left out, since comparing with one rounds the other side.
    Number,
    /// Text under a collation that the fold covers, and PostgreSQL's enums.
    Text,
    /// A binary string of MySQL, which is folded as text if it is valid as that.
    Bytes,
    /// A PostgreSQL type that is compared only with itself, by its id.
    Exactly(u32),
    /// Any column of SQLite. SQLite may compare numeric text as a number, so such text is folded as that number.
    Loose,
}

impl Equality {
    /// Whether every value in such a column that equals `value` folds to the same key as `value`.
    #[cfg_attr(not(feature = "queries"), allow(dead_code))]
    pub(crate) fn equal_values_share_key(self, value: &Value) -> bool {
        match (self, value) {
            // Some of MySQL's collations take all characters past U+FFFF for U+FFFD.
            (Self::Text, Value::Text(text)) => text.chars().all(|letter| letter < char::REPLACEMENT_CHARACTER),
            (Self::Number, Value::Int(_) | Value::Decimal(_))
            | (Self::Bytes, Value::Bytes(_) | Value::Text(_))
            | (Self::Exactly(PG_BYTES), Value::Bytes(_))
            | (Self::Loose, Value::Int(_) | Value::Bytes(_)) => true,
            // `NOCASE` stops at a NUL, and a text with a decimal point is rounded to a float.
            (Self::Loose, Value::LooseText(text)) => {
                let is_rounded =
                    text.contains('.') && text.trim().parse::<f64>().is_ok_and(|number| number.abs() > 9e15);
                !is_rounded && !text.contains('\0')
            }
            (_, Value::Pg(datum)) => match datum.ty {
                PgType::Oid(PG_NUMERIC) => self == Self::Number,
                PgType::Oid(PG_PADDED_TEXT | PG_FIRST_CUSTOM..) | PgType::Named { .. } => self == Self::Text,
                PgType::Oid(oid) => self == Self::Exactly(oid),
                PgType::ArrayOf { .. } => false,
            },
            _ => false,
        }
    }

    /// For a PostgreSQL column, from the id of its base type. That is zero for a custom type.
    pub(super) fn of_postgres(base_type: u32, is_textual: bool, has_plain_collation: bool) -> Option<Self> {
        match base_type {
            _ if is_textual => has_plain_collation.then_some(Self::Text),
            20 | 21 | 23 | PG_NUMERIC => Some(Self::Number),
            // bool, date, timestamp, timestamptz and uuid
            16 | 1082 | 1114 | 1184 | 2950 => Some(Self::Exactly(base_type)),
            PG_BYTES => Some(Self::Exactly(PG_BYTES)),
            _ => None,
        }
    }

    pub(super) fn of_mysql(data_type: &str, collation: &str) -> Option<Self> {
        const COVERED: [&str; 8] = [
            "bin",
            "general_ci",
            "general_nopad_ci",
            "unicode_ci",
            "unicode_520_ci",
            "uca1400_ai_ci",
            "0900_ai_ci",
            "0900_bin",
        ];
        let (character_set, rules) = collation.split_once('_').unwrap_or_default();
        let is_covered = (character_set.starts_with("utf8") || character_set == "ascii") && COVERED.contains(&rules);
        match data_type {
            "tinyint" | "smallint" | "mediumint" | "int" | "bigint" | "decimal" => Some(Self::Number),
            "char" | "varchar" | "tinytext" | "text" | "mediumtext" | "longtext" => is_covered.then_some(Self::Text),
            "binary" | "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob" => Some(Self::Bytes),
            _ => None,
        }
    }
}
