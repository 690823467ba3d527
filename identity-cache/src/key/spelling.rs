//! A *spelling* is an exact serialization of values. Entries record their lookup in this form, and triggers write
//! values to the outbox in it.

use smallvec::SmallVec;

use super::value::{PgType, Value, Values};

/// A lookup's exact values, which tell apart the lookups that fold to one key.
pub(crate) type Spelling = SmallVec<[u8; 24]>;

pub(crate) fn spell(values: &[Value]) -> Spelling {
    let mut out = Spelling::new();
    for value in values {
        if !out.is_empty() {
            out.push(b',');
        }
        match value {
            Value::Null => out.push(b'n'),
            Value::Int(number) => plain(&mut out, b'i', itoa::Buffer::new().format(*number)),
            Value::Real(bits) => plain(&mut out, b'r', &format!("{:e}", f64::from_bits(*bits))),
            Value::Decimal(text) => plain(&mut out, b'd', text),
            Value::Text(text) => hexed(&mut out, b't', text.as_bytes()),
            Value::LooseText(text) => hexed(&mut out, b'l', text.as_bytes()),
            Value::Bytes(bytes) => hexed(&mut out, b'b', bytes),
            Value::Pg(datum) => {
                match &datum.ty {
                    PgType::Oid(oid) => plain(&mut out, b'p', itoa::Buffer::new().format(*oid)),
                    PgType::Named { schema, name } | PgType::ArrayOf { schema, name } => {
                        hexed(&mut out, b'c', schema.as_deref().unwrap_or("").as_bytes());
                        hexed(&mut out, b':', name.as_bytes());
                    }
                }
                hexed(&mut out, b':', &datum.bytes);
            }
        }
    }
    out
}

fn plain(out: &mut Spelling, tag: u8, text: &str) {
    out.push(tag);
    out.extend_from_slice(text.as_bytes());
}

fn hexed(out: &mut Spelling, tag: u8, bytes: &[u8]) {
    out.push(tag);
    let start = out.len();
    out.resize(start + 2 * bytes.len(), 0);
    let _ = hex::encode_to_slice(bytes, &mut out[start..]);
}

pub(crate) fn parse(spelling: &str) -> Option<Values> {
    if spelling.is_empty() {
        return Some(Values::new());
    }
    spelling.split(',').map(token).collect()
}

fn token(token: &str) -> Option<Value> {
    let (tag, rest) = token.split_at_checked(1)?;
    let bytes = |digits: &str| hex::decode(digits).ok();
    let text = |digits: &str| String::from_utf8(bytes(digits)?).ok();
    Some(match tag {
        "n" if rest.is_empty() => Value::Null,
        // MySQL's unsigned integers go past `i64`.
        "i" => match rest.parse() {
            Ok(number) => Value::Int(number),
            Err(_) => Value::Decimal(rest.parse::<u64>().ok()?.to_string()),
        },
        "r" => Value::real(rest.parse().ok()?),
        "d" => rest.parse::<f64>().map(|_| Value::Decimal(rest.into())).ok()?,
        "t" => Value::string(bytes(rest)?),
        "l" => Value::LooseText(String::from_utf8_lossy(&bytes(rest)?).into_owned()),
        "b" => Value::Bytes(bytes(rest)?),
        "p" => {
            let (oid, digits) = rest.split_once(':')?;
            Value::pg(PgType::Oid(oid.parse().ok()?), bytes(digits)?)
        }
        "c" => {
            let (schema, rest) = rest.split_once(':')?;
            let (name, digits) = rest.split_once(':')?;
            let schema = Some(text(schema)?).filter(|schema| !schema.is_empty());
            Value::pg(PgType::Named { schema, name: text(name)? }, bytes(digits)?)
        }
        _ => return None,
    })
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub(in crate::key) fn random_values(random: &mut fastrand::Rng) -> Values {
        let text = |random: &mut fastrand::Rng| -> String {
            let letters = [' ', '\r', '\n', '\0', '/', ',', ':', '#', 'a', 'É', '7', '🍣', '語'];
            let length = if random.u8(..10) == 0 { 400 } else { 6 };
            (0..random.usize(..length)).filter_map(|_| random.choice(letters)).collect()
        };
        let value = |random: &mut fastrand::Rng| match random.u8(..9) {
            0 => Value::Null,
            1 => Value::Int(random.i64(..)),
            2 => Value::real((random.f64() - 0.5) * 10f64.powi(random.i32(-30..30))),
            3 => Value::Decimal(format!("{}.{}", random.i32(..), random.u8(..))),
            4 => Value::Text(text(random)),
            5 => Value::LooseText(text(random)),
            6 => Value::Bytes(text(random).into()),
            7 => Value::pg(PgType::Oid(2950), random.u128(..).to_be_bytes().into()),
            _ => Value::pg(PgType::Named { schema: None, name: text(random) }, text(random).into()),
        };
        (0..random.usize(..4)).map(|_| value(random)).collect()
    }

    #[test]
    fn values_come_back_exactly() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..3000 {
            let values = random_values(&mut random);
            assert_eq!(parse(std::str::from_utf8(&spell(&values)).unwrap()), Some(values));
        }
    }

    #[test]
    fn malformed_tokens_are_refused() {
        for spelling in [",", "x1", "i", "i1.5", "t6", "tzz", "p25", "nn", "é", "d1;", "i1,"] {
            assert_eq!(parse(spelling), None, "{spelling}");
        }
    }
}
