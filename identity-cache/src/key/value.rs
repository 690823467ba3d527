//! A column's value as the database sees it.
//!
//! Keys are built from these and not from Rust values, so a fetch, a row that was read back and a
//! trigger all arrive at the same key, whichever Rust type stands for the column.

use smallvec::SmallVec;

/// The values of a key's columns, in order.
#[doc(hidden)]
pub type Values = SmallVec<[Value; 1]>;

/// One column's value, in the same form whether Rust or a trigger wrote it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Value {
    Null,
    Int(i64),
    /// The bits of an `f64`.
    Real(u64),
    Decimal(String),
    Text(String),
    /// SQLite's text, which a column's affinity may turn into a number.
    LooseText(String),
    Bytes(Vec<u8>),
    /// Any other PostgreSQL value.
    Pg(Box<PgDatum>),
}

/// A value in PostgreSQL's binary form.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct PgDatum {
    pub(crate) ty: PgType,
    pub(crate) bytes: Vec<u8>,
}

/// A PostgreSQL type: a built-in one by its OID, or any other by its name.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum PgType {
    /// Zero leaves the type to the server.
    Oid(u32),
    Named {
        schema: Option<String>,
        name: String,
    },
    /// An array of a named type. Only an application's own query binds one; no key is of this type.
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    ArrayOf {
        schema: Option<String>,
        name: String,
    },
}

impl Value {
    /// The type of a PostgreSQL value that was bound by its type's name.
    pub(crate) fn named_type(&self) -> Option<&PgType> {
        let Self::Pg(datum) = self else { return None };
        matches!(datum.ty, PgType::Named { .. }).then_some(&datum.ty)
    }

    pub(crate) fn real(number: f64) -> Self {
        Self::Real(number.to_bits())
    }

    /// `Text` if the bytes are valid UTF-8, and otherwise `Bytes`. MySQL does not say reliably which of the two a
    /// string is.
    pub(crate) fn string(bytes: Vec<u8>) -> Self {
        String::from_utf8(bytes).map_or_else(|error| Self::Bytes(error.into_bytes()), Self::Text)
    }

    pub(crate) fn pg(ty: PgType, bytes: Vec<u8>) -> Self {
        let plain = match ty {
            PgType::Oid(17) => return Self::Bytes(bytes),
            PgType::Oid(25 | 1043) => return Self::string(bytes),
            PgType::Oid(20 | 21 | 23) => signed(&bytes).map(Self::Int),
            PgType::Oid(700) => array(&bytes).map(|raw| Self::real(f32::from_be_bytes(raw).into())),
            PgType::Oid(701) => array(&bytes).map(|raw| Self::real(f64::from_be_bytes(raw))),
            _ => None,
        };
        plain.unwrap_or_else(|| Self::Pg(Box::new(PgDatum { ty, bytes })))
    }

    /// The elements of a PostgreSQL array of one dimension.
    #[cfg(feature = "queries")]
    pub(crate) fn elements(&self) -> Option<Vec<Self>> {
        let Self::Pg(datum) = self else { return None };
        let mut rest = datum.bytes.as_slice();
        let word = |rest: &mut &[u8]| array(rest.split_off(..4)?).map(u32::from_be_bytes);
        let dimensions = word(&mut rest)?;
        let _has_nulls = word(&mut rest)?;
        let element_type = word(&mut rest)?;
        // Each dimension has a length and a lower bound.
        rest = rest.get(8 * dimensions.min(1) as usize..).filter(|_| dimensions <= 1)?;
        let mut elements = Vec::new();
        while !rest.is_empty() {
            elements.push(match word(&mut rest)? {
                u32::MAX => Self::Null,
                length => Self::pg(PgType::Oid(element_type), rest.split_off(..length as usize)?.into()),
            });
        }
        Some(elements)
    }

    pub(crate) fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub(crate) fn as_int(&self) -> Option<i64> {
        match self {
            Self::Int(number) => Some(*number),
            Self::Decimal(text) | Self::Text(text) | Self::LooseText(text) => text.parse().ok(),
            _ => None,
        }
    }

    pub(crate) fn as_text(&self) -> Option<&str> {
        match self {
            Self::Text(text) | Self::LooseText(text) => Some(text),
            Self::Pg(datum) => std::str::from_utf8(&datum.bytes).ok(),
            _ => None,
        }
    }
}

fn array<const N: usize>(bytes: &[u8]) -> Option<[u8; N]> {
    bytes.try_into().ok()
}

/// A big-endian integer of any of PostgreSQL's widths.
pub(super) fn signed(bytes: &[u8]) -> Option<i64> {
    match bytes.len() {
        1 => array(bytes).map(|raw| i8::from_be_bytes(raw).into()),
        2 => array(bytes).map(|raw| i16::from_be_bytes(raw).into()),
        4 => array(bytes).map(|raw| i32::from_be_bytes(raw).into()),
        _ => array(bytes).map(i64::from_be_bytes),
    }
}
