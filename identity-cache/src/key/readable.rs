//! Values as people write them, for explanations.

use std::fmt;

use super::fold::numeric;
use super::value::{PgDatum, PgType, Value, signed};

/// A longer text is cut short.
const MOST_LETTERS: usize = 64;

const MICROSECONDS_A_DAY: i64 = 86_400_000_000;

/// Shows a value.
pub(crate) struct Readable<'a>(pub(crate) &'a Value);

impl fmt::Display for Readable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Value::Null => f.write_str("NULL"),
            Value::Int(number) => write!(f, "{number}"),
            Value::Real(bits) => write!(f, "{}", f64::from_bits(*bits)),
            Value::Decimal(digits) => f.write_str(digits),
            Value::Text(text) | Value::LooseText(text) => write_text(text, f),
            Value::Bytes(bytes) => write_bytes(bytes, f),
            Value::Pg(datum) => write_postgres(datum, f),
        }
    }
}

fn write_text(text: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    match text.char_indices().nth(MOST_LETTERS) {
        Some((end, _)) => write!(f, "{:?}…", &text[..end]),
        None => write!(f, "{text:?}"),
    }
}

fn write_bytes(bytes: &[u8], f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let shown = &bytes[..bytes.len().min(MOST_LETTERS / 2)];
    write!(f, "0x{}{}", hex::encode(shown), if shown.len() < bytes.len() { "…" } else { "" })
}

fn write_postgres(PgDatum { ty, bytes }: &PgDatum, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    match (ty, signed(bytes)) {
        (PgType::Oid(16), Some(flag)) => write!(f, "{}", flag != 0),
        (PgType::Oid(1082), Some(days)) if bytes.len() == 4 => write_date(days, f),
        (PgType::Oid(oid @ (1114 | 1184)), Some(microseconds)) => {
            write_date(microseconds.div_euclid(MICROSECONDS_A_DAY), f)?;
            let of_day = microseconds.rem_euclid(MICROSECONDS_A_DAY);
            let (seconds, fraction) = (of_day / 1_000_000, of_day % 1_000_000);
            write!(f, " {:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)?;
            let fraction = if fraction == 0 { String::new() } else { format!(".{fraction:06}") };
            write!(f, "{fraction}{}", if *oid == 1184 { " UTC" } else { "" })
        }
        (PgType::Oid(1700), _) if let Some(digits) = numeric(bytes) => {
            let (sign, digits) = digits.split_at(usize::from(digits.starts_with('-')));
            let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
            let (whole, fraction) = (whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
            write!(f, "{sign}{whole:0>1}{}{fraction}", if fraction.is_empty() { "" } else { "." })
        }
        (PgType::Oid(2950), _) if let Ok(uuid) = uuid::Uuid::from_slice(bytes) => write!(f, "{uuid}"),
        _ => match std::str::from_utf8(bytes) {
            Ok(text) if !text.contains('\0') => write_text(text, f),
            _ => write_bytes(bytes, f),
        },
    }
}

/// `days` are counted from the first of January 2000, where a cycle of 400 years begins.
fn write_date(days: i64, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    const DAYS_A_CYCLE: i64 = 146_097;
    let leap_days = |year: i64| i64::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0));
    let (mut year, mut left) = (2000 + 400 * days.div_euclid(DAYS_A_CYCLE), days.rem_euclid(DAYS_A_CYCLE));
    while left >= 365 + leap_days(year) {
        left -= 365 + leap_days(year);
        year += 1;
    }
    let mut month = 1;
    for length in [31, 28 + leap_days(year), 31, 30, 31, 30, 31, 31, 30, 31, 30] {
        if left < length {
            break;
        }
        left -= length;
        month += 1;
    }
    write!(f, "{year:04}-{month:02}-{:02}", left + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn postgres_values_are_shown_as_they_are_written() {
        let words = |words: &[i16]| words.iter().flat_map(|word| word.to_be_bytes()).collect();
        let cases: [(u32, Vec<u8>, &str); 8] = [
            (16, vec![1], "true"),
            (1082, 8825_i32.to_be_bytes().into(), "2024-02-29"),
            (1082, (-1_i32).to_be_bytes().into(), "1999-12-31"),
            (1184, 3_661_500_000_i64.to_be_bytes().into(), "2000-01-01 01:01:01.500000 UTC"),
            (1700, words(&[2, 0, 0x4000, 2, 10, 5000]), "-10.5"),
            (1700, words(&[0, 0, 0, 0]), "0"),
            (2950, (1..=16).collect(), "01020304-0506-0708-090a-0b0c0d0e0f10"),
            (70_000, b"calm".into(), "\"calm\""),
        ];
        for (oid, bytes, expected) in cases {
            assert_eq!(Readable(&Value::pg(PgType::Oid(oid), bytes)).to_string(), expected);
        }
        assert_eq!(Readable(&Value::Text("é".repeat(500))).to_string().chars().count(), MOST_LETTERS + 3);
    }
}
