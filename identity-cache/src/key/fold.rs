//! Folding: values that a database may call equal become the same text.
//!
//! The folded text goes into the cache key. If two unequal values fold alike, that costs only a second round trip,
//! since the entry also keeps the exact values. If two equal values fold differently, an expiry is lost. So any value
//! that is not understood folds to one constant.

use std::fmt::Write;

use super::text;
use super::value::{PgDatum, PgType, Value, signed};

const NULL: char = '~';
const OPAQUE: char = '*';
const FIRST_CUSTOM_OID: u32 = 16384;

pub(super) fn fold(value: &Value, out: &mut String) {
    match value {
        Value::Null => out.push(NULL),
        Value::Int(number) => integer(*number, out),
        Value::Real(bits) => real(f64::from_bits(*bits), out),
        Value::Text(text) => text::fold(text, out),
        Value::Decimal(text) | Value::LooseText(text) => number_or_text(text, out),
        Value::Bytes(bytes) => out.push_str(&hex::encode(bytes)),
        Value::Pg(datum) => postgres(datum, out),
    }
}

/// Whether the database could call `value` equal to `text`.
pub(crate) fn same_text(value: &Value, text: &str) -> bool {
    let folded = |text: &str| {
        let mut out = String::new();
        text::fold(text, &mut out);
        out
    };
    match value.as_text() {
        Some(held) => folded(held) == folded(text),
        None => !value.is_null(),
    }
}

fn integer(number: i64, out: &mut String) {
    out.push_str(itoa::Buffer::new().format(number));
}

fn real(number: f64, out: &mut String) {
    if number.fract() == 0.0 && (i64::MIN as f64..=i64::MAX as f64).contains(&number) {
        integer(number as i64, out);
    } else if number.is_nan() {
        out.push(OPAQUE);
    } else {
        let _ = write!(out, "x{:016x}", number.to_bits());
    }
}

fn number_or_text(text: &str, out: &mut String) {
    let trimmed = text.trim_matches(|c: char| c.is_ascii_whitespace() || c == '\x0b');
    // Parse whole numbers as integers. An `f64` would round 9007199254740993.0, which would then fold differently from
    // the equal integer.
    let whole = match trimmed.split_once('.') {
        Some((whole, fraction)) if fraction.bytes().all(|digit| digit == b'0') => whole,
        _ => trimmed,
    };
    if let Ok(number) = whole.parse() {
        integer(number, out);
    } else if let Some(number) = trimmed.parse().ok().filter(|_| has_digit(trimmed)) {
        real(number, out);
    } else {
        text::fold(text, out);
    }
}

fn has_digit(text: &str) -> bool {
    text.bytes().any(|byte| byte.is_ascii_digit())
}

fn postgres(datum: &PgDatum, out: &mut String) {
    let bytes = datum.bytes.as_slice();
    let textual = |out: &mut String| match std::str::from_utf8(bytes) {
        // Text never holds a NUL. Arrays, records and ranges do, and also hold type ids, so they are treated as opaque.
        Ok(text) if !text.contains('\0') => text::fold(text, out),
        _ => out.push(OPAQUE),
    };
    match datum.ty {
        // bool, oid, money, date, time, timestamp and timestamptz
        PgType::Oid(16 | 26 | 790 | 1082 | 1083 | 1114 | 1184) => match signed(bytes) {
            Some(number) => integer(number, out),
            None => out.push(OPAQUE),
        },
        // macaddr8, macaddr and uuid
        PgType::Oid(774 | 829 | 2950) => out.push_str(&hex::encode(bytes)),
        // cidr and inet, without the header that tells them apart
        PgType::Oid(650 | 869) => out.push_str(&hex::encode(bytes.get(4..).unwrap_or_default())),
        PgType::Oid(1700) => match numeric(bytes) {
            Some(text) => number_or_text(&text, out),
            None => out.push(OPAQUE),
        },
        // "char", name and bpchar; then enums and the types of extensions
        PgType::Oid(18 | 19 | 1042 | 0 | FIRST_CUSTOM_OID..) | PgType::Named { .. } => textual(out),
        PgType::Oid(_) | PgType::ArrayOf { .. } => out.push(OPAQUE),
    }
}

/// Writes out a finite `numeric`: a header of four words, then digits in base 10,000.
pub(super) fn numeric(bytes: &[u8]) -> Option<String> {
    let words: Vec<i64> = bytes.chunks(2).map(signed).collect::<Option<_>>()?;
    let [_, weight, sign, _, digits @ ..] = words.as_slice() else {
        return None;
    };
    let mut text = String::from(match sign {
        0 => "0",
        0x4000 => "-0",
        _ => return None,
    });
    let last = (*weight + 1 - digits.len() as i64).min(0);
    for place in (last..=(*weight).max(0)).rev() {
        let digit = usize::try_from(weight - place).ok().and_then(|at| digits.get(at));
        let _ = write!(text, "{:04}", digit.unwrap_or(&0));
        if place == 0 {
            text.push('.');
        }
    }
    Some(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn folded(value: &Value) -> String {
        let mut out = String::new();
        fold(value, &mut out);
        out
    }

    fn pg_numeric(words: &[i16]) -> Value {
        let bytes = words.iter().flat_map(|word| word.to_be_bytes()).collect();
        Value::pg(PgType::Oid(1700), bytes)
    }

    #[test]
    fn every_form_of_a_number_folds_alike() {
        let decimal = |text: &str| Value::Decimal(text.into());
        let groups = [
            vec![Value::real(1.5), decimal("1.50"), pg_numeric(&[2, 0, 0, 2, 1, 5000])],
            vec![Value::Int(0), Value::real(-0.0), decimal("-0.00"), pg_numeric(&[0, 0, 0, 0])],
            vec![Value::Int(7), Value::LooseText(" 007 ".into()), Value::LooseText("0.7e1".into())],
            vec![Value::Int(-20000), pg_numeric(&[1, 1, 0x4000, 0, 2])],
            vec![decimal("0.00000005"), pg_numeric(&[1, -2, 0, 8, 5])],
            vec![Value::Int(9_007_199_254_740_993), decimal("9007199254740993.00")],
        ];
        let mut seen = std::collections::HashSet::new();
        for group in groups {
            let key = folded(&group[0]);
            assert!(group.iter().all(|value| folded(value) == key), "{group:?}");
            assert!(seen.insert(key));
        }
    }

    #[test]
    fn arbitrary_postgres_bytes_fold_without_a_panic() {
        let mut random = fastrand::Rng::with_seed(1);
        for oid in [16, 20, 650, 700, 1042, 1114, 1700, 2950, 3802, 70_000] {
            for _ in 0..300 {
                let bytes = (0..random.usize(..14)).map(|_| random.u8(..4) * 64).collect();
                assert!(!folded(&Value::pg(PgType::Oid(oid), bytes)).contains([' ', '/']));
            }
        }
    }
}
